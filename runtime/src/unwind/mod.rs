//! Reads unwind tables: to find a library's functions, and the callers of a denied access.

mod rules;

use libc::ucontext_t;

use crate::loader::{self, Object};
use crate::{attach, sys};
use rules::{RBP, RBX, RETURN_ADDRESS, RSP, Rules};

/// The start of every linker's `.eh_frame_hdr`: the version, and how its three fields are encoded.
const INDEX_FORMAT: [u8; 4] = [1, 0x1b, 0x03, 0x3b];
const MAX_FRAMES: usize = 64;

/// An object's sorted table of frame descriptions.
pub struct FrameIndex {
    /// What the entries are relative to.
    base: usize,
    /// The start of the code, and its description.
    entries: &'static [[i32; 2]],
    frames: &'static [u8],
}

impl FrameIndex {
    /// The index of `object`, if it has one.
    pub fn of(object: &Object) -> Option<Self> {
        let bytes = object.unwind_index().filter(|bytes| bytes.starts_with(&INDEX_FORMAT))?;
        let field = |offset: usize| Some(i32::from_le_bytes(*bytes.get(offset..)?.first_chunk()?));
        let base = bytes.as_ptr() as usize;
        let frames = object.bytes_from((base + 4).wrapping_add_signed(field(4)? as isize))?;
        // SAFETY: any bytes are valid integers.
        let entries =
            unsafe { bytes.get(12..)?.align_to::<[i32; 2]>().1 }.get(..field(8)? as usize)?;
        Some(Self { base, entries, frames })
    }

    /// How many pieces of code it describes.
    pub fn len(&self) -> usize {
        self.entries.len()
    }

    /// The start and the description of the last piece of code that starts at or before `address`.
    fn entry(&self, address: usize) -> Option<[usize; 2]> {
        let absolute = |offset: i32| self.base.wrapping_add_signed(offset as isize);
        let index =
            self.entries.partition_point(|entry| absolute(entry[0]) <= address).checked_sub(1)?;
        Some(self.entries[index].map(absolute))
    }

    fn rules(&self, address: usize) -> Option<Rules> {
        let [start, description] = self.entry(address)?;
        let offset = description.checked_sub(self.frames.as_ptr() as usize)?;
        rules::evaluate(self.frames, offset, address - start)
    }

    /// The bytes between the stack pointer and the return address at `address`, if that is fixed.
    pub fn frame_size(&self, address: usize) -> Option<usize> {
        let rules = self.rules(address)?;
        let is_plain = rules.base == RSP && rules.saved[RETURN_ADDRESS] == -8 && rules.offset > 8;
        is_plain.then(|| rules.offset as usize - 8)
    }

    /// Whether a function starts at `address`. A cold part starts inside its function's frame.
    pub fn starts_function(&self, address: usize) -> bool {
        let Some([start, description]) = self.entry(address) else { return false };
        let offset = description.wrapping_sub(self.frames.as_ptr() as usize);
        start == address
            && (rules::opens_as_usual(self.frames, offset) == Some(true)
                || self.rules(address).is_some_and(|rules| (rules.base, rules.offset) == (RSP, 8)))
    }
}

/// A place on the call stack, with the registers that unwind rules start from.
#[derive(Clone, Copy)]
pub struct Position {
    pub instruction: usize,
    rsp: usize,
    rbp: usize,
    rbx: usize,
}

impl Position {
    /// Where a signal interrupted.
    pub fn of(context: &ucontext_t) -> Self {
        let register = |index: i32| context.uc_mcontext.gregs[index as usize] as usize;
        Self {
            instruction: register(libc::REG_RIP),
            rsp: register(libc::REG_RSP),
            rbp: register(libc::REG_RBP),
            rbx: register(libc::REG_RBX),
        }
    }

    /// Where the calling function is.
    #[cfg(feature = "audit")]
    #[inline(always)]
    pub fn here() -> Self {
        let (instruction, rsp, rbp, rbx);
        // SAFETY: only reads registers.
        unsafe {
            core::arch::asm!("lea rax, [rip]", "mov rcx, rsp", "mov rdx, rbp", "mov rsi, rbx",
                out("rax") instruction, out("rcx") rsp, out("rdx") rbp, out("rsi") rbx, options(nomem, nostack));
        }
        Self { instruction, rsp, rbp, rbx }
    }

    /// Inside the instruction that ends here.
    #[cfg(feature = "audit")]
    pub fn before(self) -> Self {
        Self { instruction: self.instruction - 1, ..self }
    }

    /// The instructions on the call stack that lie in protected modules, innermost first.
    pub fn protected_frames(self, memo: &mut [Step]) -> Frames<'_> {
        Frames { position: self, depth: 0, readable_page: 0, memo }
    }
}

/// How to get from one instruction to its caller. It is for no instruction when zeroed.
#[derive(Clone, Copy, Default)]
pub struct Step {
    instruction: usize,
    base: usize,
    offset: isize,
    /// Where the return address, `rbp` and `rbx` are saved, or 0.
    saved: [isize; 3],
}

impl Step {
    fn at(instruction: usize) -> Self {
        let frames = loader::object_at(instruction).and_then(|object| FrameIndex::of(&object));
        let Rules { base, offset, saved } =
            frames.and_then(|frames| frames.rules(instruction)).unwrap_or_default();
        Self { instruction, base, offset, saved: [saved[RETURN_ADDRESS], saved[RBP], saved[RBX]] }
    }
}

/// A walk up the call stack by the plain unwind rules that compilers emit. It stops at a gate.
pub struct Frames<'a> {
    position: Position,
    depth: usize,
    /// The number of the page that was read last, from 1.
    readable_page: usize,
    /// Steps from earlier walks, by instruction.
    memo: &'a mut [Step],
}

impl Frames<'_> {
    fn saved(&mut self, frame: usize, offset: isize) -> Option<usize> {
        let address = frame.wrapping_add_signed(offset);
        if offset == 0 || !address.is_multiple_of(8) {
            return None;
        }
        if address / sys::PAGE + 1 != self.readable_page {
            sys::read_word(address)?;
            self.readable_page = address / sys::PAGE + 1;
        }
        // SAFETY: the kernel could read this page.
        Some(unsafe { *(address as *const usize) })
    }

    fn caller(&mut self) -> Option<Position> {
        let Position { instruction, rsp, rbp, rbx } = self.position;
        let mut unkept = Step::default();
        let step = match instruction.checked_rem(self.memo.len()) {
            Some(index) => &mut self.memo[index],
            None => &mut unkept,
        };
        if step.instruction != instruction {
            *step = Step::at(instruction);
        }
        let Step { base, offset, saved, .. } = *step;
        let frame = match base {
            RSP => rsp,
            RBP => rbp,
            RBX => rbx,
            _ => return None,
        };
        let frame = frame.wrapping_add_signed(offset);
        Some(Position {
            instruction: self.saved(frame, saved[0])?.checked_sub(1)?,
            rsp: frame,
            rbp: self.saved(frame, saved[1]).unwrap_or(rbp),
            rbx: self.saved(frame, saved[2]).unwrap_or(rbx),
        })
    }
}

impl Iterator for Frames<'_> {
    type Item = usize;

    fn next(&mut self) -> Option<usize> {
        while self.depth < MAX_FRAMES {
            if self.depth > 0 {
                self.position = self.caller()?;
            }
            self.depth += 1;
            if attach::module_at(self.position.instruction).is_some() {
                return Some(self.position.instruction);
            }
        }
        None
    }
}
