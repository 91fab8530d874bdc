//! Unwind rules for the added code.
//!
//! Copied code gets no rules or exception tables of its own. Each copy is instead a frame of size
//! zero whose "caller" is the original instruction, where the input's rules still hold. libgcc
//! tells frames apart by their address, and accepts an empty one only as a signal frame. gdb
//! shows no source for those, so `.debug_frame` has an ordinary frame that returns one byte later.

use anyhow::{Context, Result};
use gimli::write::{
    Address, CallFrameInstruction as Rule, CommonInformationEntry, DebugFrame, EhFrame, EndianVec,
    Expression, FrameDescriptionEntry, FrameTable,
};
use gimli::{
    BaseAddresses, CieOrFde, DwEhPe, Encoding, Format, LittleEndian, UnwindSection, X86_64,
};

const RELATIVE: DwEhPe = DwEhPe(gimli::DW_EH_PE_pcrel.0 | gimli::DW_EH_PE_sdata4.0);

/// The rules of one run of added code.
pub struct Frame {
    start: u64,
    end: u64,
    personality: Option<u64>,
    is_copy: bool,
    rules: Vec<(u64, Change)>,
    /// The distance from the stack pointer to the frame's address.
    depth: i32,
    /// The distance from the instruction pointer to the original.
    distance: Option<i64>,
}

/// A new value for one of [`Frame`]'s last two fields.
enum Change {
    Depth(i32),
    Distance(i64),
}

impl Frame {
    /// Code that starts with the return address on top of the stack.
    pub fn plain(start: u64) -> Self {
        let rules = Vec::new();
        Self {
            start,
            end: start,
            personality: None,
            is_copy: false,
            rules,
            depth: 8,
            distance: None,
        }
    }

    pub fn with_personality(start: u64, personality: u64) -> Self {
        Self { personality: Some(personality), ..Self::plain(start) }
    }

    pub fn copy(start: u64) -> Self {
        Self { is_copy: true, depth: 0, ..Self::plain(start) }
    }

    /// From `address` on, the frame's address lies `depth` bytes above the stack pointer.
    pub fn set_depth(&mut self, address: u64, depth: i32) {
        if std::mem::replace(&mut self.depth, depth) != depth {
            self.rules.push((address, Change::Depth(depth)));
        }
    }

    /// The instruction at `address` stands for the one at `original`.
    pub fn set_origin(&mut self, address: u64, original: u64) {
        self.set_distance(address, original.wrapping_sub(address) as i64);
    }

    /// The call at `call` stands for the instruction that holds `original`. An unwinder looks a
    /// return address up less one, but does not do so again for the caller of a signal frame.
    pub fn set_call_origin(&mut self, call: std::ops::Range<u64>, original: u64) {
        self.set_distance(call.start + 1, original.wrapping_sub(call.end) as i64);
    }

    fn set_distance(&mut self, address: u64, distance: i64) {
        if self.distance.replace(distance) != Some(distance) {
            self.rules.push((address, Change::Distance(distance)));
        }
    }

    pub fn until(self, end: u64) -> Self {
        Self { end, ..self }
    }
}

/// The frames in the forms that the unwinder and debuggers read.
pub struct Encoded {
    pub eh_frame: Vec<u8>,
    /// (code address, FDE address) pairs.
    pub index: Vec<(u64, u64)>,
    pub debug_frame: Vec<u8>,
}

/// Encodes `frames` for a section at `address`.
pub fn encode(frames: &[Frame], address: u64) -> Result<Encoded> {
    const FAILED: &str = "internal error: cannot encode the gates' unwind rules";
    let mut eh_frame = EhFrame(EndianVec::new(LittleEndian));
    table(frames, Some(address)).write_eh_frame(&mut eh_frame).context(FAILED)?;
    let mut debug_frame = DebugFrame(EndianVec::new(LittleEndian));
    table(frames, None).write_debug_frame(&mut debug_frame).context(FAILED)?;
    let eh_frame = [eh_frame.0.into_vec(), vec![0; 4]].concat();
    let index = index(&eh_frame, address).context(FAILED)?;
    Ok(Encoded { eh_frame, index, debug_frame: debug_frame.0.into_vec() })
}

/// `section` is the address of `.eh_frame`, from which gimli counts; `.debug_frame` has none.
fn table(frames: &[Frame], section: Option<u64>) -> FrameTable {
    let address = |it: u64| Address::Constant(it.wrapping_sub(section.unwrap_or(0)));
    let mut table = FrameTable::default();
    for frame in frames.iter().filter(|frame| frame.start < frame.end) {
        let encoding = Encoding { format: Format::Dwarf32, version: 1, address_size: 8 };
        let mut common = CommonInformationEntry::new(encoding, 1, -8, X86_64::RA);
        common.signal_trampoline = frame.is_copy && section.is_some();
        if section.is_some() {
            common.fde_address_encoding = RELATIVE;
            common.personality = frame.personality.map(|it| (RELATIVE, address(it)));
        }
        if frame.is_copy {
            common.add_instruction(Rule::Cfa(X86_64::RSP, 0));
        } else {
            common.add_instruction(Rule::Cfa(X86_64::RSP, 8));
            common.add_instruction(Rule::Offset(X86_64::RA, -8));
        }
        let mut entry =
            FrameDescriptionEntry::new(address(frame.start), (frame.end - frame.start) as u32);
        for (from, change) in &frame.rules {
            let rule = match *change {
                Change::Depth(depth) => Rule::CfaOffset(depth),
                Change::Distance(distance) => {
                    let mut original = Expression::new();
                    original.op_breg(X86_64::RA, distance + i64::from(section.is_none()));
                    Rule::ValExpression(X86_64::RA, original)
                }
            };
            entry.add_instruction((from - frame.start) as u32, rule);
        }
        let common = table.add_cie(common);
        table.add_fde(common, entry);
    }
    table
}

fn index(bytes: &[u8], address: u64) -> gimli::Result<Vec<(u64, u64)>> {
    let section = gimli::EhFrame::new(bytes, LittleEndian);
    let bases = BaseAddresses::default().set_eh_frame(address);
    let (mut entries, mut index) = (section.entries(&bases), Vec::new());
    while let Some(entry) = entries.next()? {
        if let CieOrFde::Fde(partial) = entry {
            let entry = partial.parse(gimli::EhFrame::cie_from_offset)?;
            index.push((entry.initial_address(), address + entry.offset() as u64));
        }
    }
    Ok(index)
}
