//! Reads `.eh_frame`, the exception tables that it points to, and `.debug_frame`.

use std::ops::Range;

use anyhow::{Context, Result, bail, ensure};
use gimli::{
    BaseAddresses, CfaRule, CieOrFde, DebugFrame, DwEhPe, EhFrame, EhFrameOffset, EndianSlice,
    FrameDescriptionEntry, LittleEndian, Reader, UnwindContext, UnwindSection, constants,
};

use super::{Code, span};
use crate::arch::{Register, STACK_POINTER, from_dwarf};
use crate::input::elf::Elf;

type Bytes<'a> = EndianSlice<'a, LittleEndian>;

/// How to find the canonical frame address (the stack pointer before the call) in some code.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct FrameRow {
    /// The instructions.
    pub range: Range<u64>,
    /// The rule that holds before each of them runs.
    pub rule: FrameRule,
}

/// Where the canonical frame address is.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum FrameRule {
    /// It is `register + offset`.
    Offset(Register, i64),
    /// It is stored at `register + offset`, as in a frame that gcc realigns.
    Stored(Register, i64),
    /// The file does not say, or says it in another way.
    Unknown,
}

/// One row of a function's exception table.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct CallSite {
    /// The instructions that may throw.
    pub range: Range<u64>,
    /// Where the unwinder resumes, if this frame has anything to do.
    pub landing_pad: Option<u64>,
    /// One more than the offset of the first action record, or 0 for a clean-up.
    pub action: u64,
}

/// Every FDE's code range and offset, sorted by address.
#[derive(Default)]
pub(super) struct FrameIndex {
    entries: Vec<(Range<u64>, usize)>,
    /// The personality routines that CIEs point to directly.
    pub(super) personalities: Vec<u64>,
    /// The rows of `.debug_frame`, sorted.
    debug_rows: Vec<FrameRow>,
}

fn open<'a>(elf: &Elf<'a>) -> (EhFrame<Bytes<'a>>, BaseAddresses) {
    let range = elf.section(".eh_frame").map(span).unwrap_or_default();
    let bases = BaseAddresses::default().set_eh_frame(range.start);
    (EhFrame::new(elf.bytes(range).unwrap_or_default(), LittleEndian), bases)
}

impl FrameIndex {
    pub(super) fn read(elf: &Elf, debug_frame: &[u8]) -> Result<Self> {
        let index = Self::try_read(elf)
            .context(".eh_frame is damaged; rewrite an intact copy of the input")?;
        // Code that needs these rows is refused without them, so damage here can be passed over.
        Ok(Self { debug_rows: debug_rows(debug_frame).unwrap_or_default(), ..index })
    }

    fn try_read(elf: &Elf) -> gimli::Result<Self> {
        let (section, bases) = open(elf);
        let mut index = Self::default();
        let mut last_cie: Option<gimli::CommonInformationEntry<_>> = None;
        let mut entries = section.entries(&bases);
        while let Some(entry) = entries.next()? {
            match entry {
                CieOrFde::Cie(cie) => {
                    if let Some(gimli::Pointer::Direct(address)) = cie.personality() {
                        index.personalities.push(address);
                    }
                }
                CieOrFde::Fde(partial) => {
                    let fde = partial.parse(|section, bases, offset| match &last_cie {
                        Some(cie) if cie.offset() == offset.0 => Ok(cie.clone()),
                        _ => Ok(last_cie.insert(section.cie_from_offset(bases, offset)?).clone()),
                    })?;
                    if fde.initial_address() < fde.end_address() {
                        let range = fde.initial_address()..fde.end_address();
                        index.entries.push((range, fde.offset()));
                    }
                }
            }
        }
        index.entries.sort_unstable_by_key(|(range, offset)| (range.start, *offset));
        Ok(index)
    }

    pub(super) fn ranges(&self) -> impl Iterator<Item = Range<u64>> {
        self.entries.iter().map(|(range, _)| range.clone())
    }

    fn overlapping<'a>(
        &self,
        elf: &Elf<'a>,
        range: Range<u64>,
    ) -> impl Iterator<Item = FrameDescriptionEntry<Bytes<'a>>> {
        let (section, bases) = open(elf);
        let first = self.entries.partition_point(|(it, _)| it.start <= range.start);
        self.entries[first.saturating_sub(1)..]
            .iter()
            .take_while(move |(it, _)| it.start < range.end)
            .filter(move |(it, _)| it.end > range.start)
            .filter_map(move |&(_, at)| {
                section.fde_from_offset(&bases, EhFrameOffset(at), EhFrame::cie_from_offset).ok()
            })
    }
}

impl Code {
    /// The frame rules of `range`: sorted rows that cover all of it.
    pub fn frame_rows(&self, elf: &Elf, range: Range<u64>) -> Vec<FrameRow> {
        let (section, bases) = open(elf);
        let mut rows: Vec<FrameRow> = Vec::new();
        let mut extend_to = |end: u64, rule| {
            let start = rows.last().map_or(range.start, |row| row.range.end);
            let end = end.min(range.end);
            match rows.last_mut() {
                _ if end <= start => {}
                Some(last) if last.rule == rule => last.range.end = end,
                _ => rows.push(FrameRow { range: start..end, rule }),
            }
        };
        let mut context = UnwindContext::new();
        for fde in self.frames.overlapping(elf, range.clone()) {
            let Ok(mut table) = fde.rows(&section, &bases, &mut context) else { continue };
            while let Ok(Some(row)) = table.next_row() {
                let rule = frame_rule(row.cfa(), &section).unwrap_or(FrameRule::Unknown);
                extend_to(row.start_address(), FrameRule::Unknown);
                extend_to(row.end_address(), rule);
            }
        }
        let spare = &self.frames.debug_rows;
        let spare = &spare[spare.partition_point(|row| row.range.end <= range.start)..];
        for row in spare.iter().take_while(|row| row.range.start < range.end) {
            extend_to(row.range.start, FrameRule::Unknown);
            extend_to(row.range.end, row.rule);
        }
        extend_to(range.end, FrameRule::Unknown);
        rows
    }

    /// Whether no frame exists yet at `address`. A jump table can lead into a cold part, but there
    /// one does.
    pub fn can_start_a_function(&self, elf: &Elf, address: u64) -> bool {
        let is_bare = |row: &FrameRow| {
            matches!(row.rule, FrameRule::Offset(STACK_POINTER, 8) | FrameRule::Unknown)
        };
        self.frame_rows(elf, address..address + 1).iter().all(is_bare)
    }

    /// The exception-table rows of the functions that overlap `ranges`.
    pub fn call_sites(&self, elf: &Elf, ranges: &[Range<u64>]) -> Result<Vec<CallSite>> {
        let mut sites = Vec::new();
        for fde in ranges.iter().flat_map(|range| self.frames.overlapping(elf, range.clone())) {
            let Some(table) = fde.lsda().map(|it| it.pointer()).filter(|&it| it != 0) else {
                continue;
            };
            read_call_sites(elf, table, fde.initial_address(), &mut sites).with_context(|| {
                format!("{table:#x}: cannot read this exception table; rewrite an intact input")
            })?;
        }
        sites.sort_by_key(|site| site.range.start);
        sites.dedup();
        Ok(sites)
    }

    /// Where the unwinder can resume the function made of `ranges`, sorted.
    pub fn landing_pads(&self, elf: &Elf, ranges: &[Range<u64>]) -> Result<Vec<u64>> {
        let sites = self.call_sites(elf, ranges)?;
        let mut pads: Vec<_> = sites.iter().filter_map(|site| site.landing_pad).collect();
        pads.sort_unstable();
        pads.dedup();
        Ok(pads)
    }
}

fn debug_rows(bytes: &[u8]) -> gimli::Result<Vec<FrameRow>> {
    let (section, bases) = (DebugFrame::new(bytes, LittleEndian), BaseAddresses::default());
    let (mut rows, mut context) = (Vec::new(), UnwindContext::new());
    let mut entries = section.entries(&bases);
    while let Some(entry) = entries.next()? {
        let CieOrFde::Fde(partial) = entry else { continue };
        let fde = partial.parse(DebugFrame::cie_from_offset)?;
        // The linker leaves the entry of a discarded function at 0, or far beyond the file.
        if !(1..crate::input::elf::ADDRESS_LIMIT).contains(&fde.initial_address()) {
            continue;
        }
        let mut table = fde.rows(&section, &bases, &mut context)?;
        while let Some(row) = table.next_row()? {
            let rule = frame_rule(row.cfa(), &section).unwrap_or(FrameRule::Unknown);
            rows.push(FrameRow { range: row.start_address()..row.end_address(), rule });
        }
    }
    rows.sort_by_key(|row| row.range.start);
    Ok(rows)
}

fn frame_rule<'a>(
    rule: &CfaRule<usize>,
    section: &impl UnwindSection<Bytes<'a>>,
) -> Option<FrameRule> {
    match rule {
        CfaRule::RegisterAndOffset { register, offset } => {
            Some(FrameRule::Offset(from_dwarf(register.0)?, *offset))
        }
        CfaRule::Expression(expression) => {
            let mut bytes = expression.get(section).ok()?.0;
            let number = bytes.read_u8().ok()?.checked_sub(constants::DW_OP_breg0.0)?;
            let register = from_dwarf(number.into())?;
            let offset = bytes.read_sleb128().ok()?;
            (bytes.slice() == [constants::DW_OP_deref.0])
                .then_some(FrameRule::Stored(register, offset))
        }
    }
}

fn read_call_sites(elf: &Elf, table: u64, function: u64, sites: &mut Vec<CallSite>) -> Result<()> {
    let mut bytes =
        Bytes::new(elf.bytes_from(table).context("it is not in the file")?, LittleEndian);
    let (start, own_pads) = (bytes, read_pads_start(&mut bytes, table)?);
    if DwEhPe(bytes.read_u8()?) != constants::DW_EH_PE_omit {
        bytes.read_uleb128()?; // Where the type table ends.
    }
    let encoding = DwEhPe(bytes.read_u8()?);
    ensure!(encoding == encoding.format(), "its call sites are not plain offsets");
    let length = bytes.read_uleb128()?;
    let mut rows = bytes.split(usize::try_from(length)?)?;
    // When clang splits a function, each piece's table runs on over those of the later pieces.
    let starts_another = |mut rest: Bytes| {
        let here = table + rest.offset_from(start) as u64;
        let aligned = here.next_multiple_of(4);
        own_pads.is_some()
            && rest
                .split((aligned - here) as usize)
                .is_ok_and(|it| it.iter().all(|&byte| byte == 0))
            && read_pads_start(&mut rest, aligned).ok() == Some(own_pads)
    };
    while !rows.is_empty() && !starts_another(rows) {
        let start = function.wrapping_add(read_number(&mut rows, encoding)?);
        let range = start..start.wrapping_add(read_number(&mut rows, encoding)?);
        let pad = read_number(&mut rows, encoding)?;
        let landing_pad = (pad != 0).then(|| own_pads.unwrap_or(function).wrapping_add(pad));
        sites.push(CallSite { range, landing_pad, action: rows.read_uleb128()? });
    }
    Ok(())
}

/// What the table at `table` counts landing pads from, unless that is its function.
fn read_pads_start(bytes: &mut Bytes, table: u64) -> Result<Option<u64>> {
    Ok(match DwEhPe(bytes.read_u8()?) {
        constants::DW_EH_PE_omit => None,
        encoding if encoding.application() == constants::DW_EH_PE_pcrel => {
            Some(read_number(bytes, encoding)?.wrapping_add(table + 1))
        }
        encoding => Some(read_number(bytes, encoding)?),
    })
}

fn read_number(bytes: &mut Bytes, encoding: DwEhPe) -> Result<u64> {
    use constants::*;
    #[allow(non_upper_case_globals, reason = "the names are DWARF's")]
    Ok(match encoding.format() {
        DW_EH_PE_absptr | DW_EH_PE_udata8 | DW_EH_PE_sdata8 => bytes.read_u64()?,
        DW_EH_PE_uleb128 => bytes.read_uleb128()?,
        DW_EH_PE_sleb128 => bytes.read_sleb128()? as u64,
        DW_EH_PE_udata2 => bytes.read_u16()?.into(),
        DW_EH_PE_udata4 => bytes.read_u32()?.into(),
        DW_EH_PE_sdata2 => bytes.read_i16()? as u64,
        DW_EH_PE_sdata4 => bytes.read_i32()? as u64,
        other => bail!("unknown encoding {:#x}", other.0),
    })
}
