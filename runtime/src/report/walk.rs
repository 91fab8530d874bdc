//! Finds the callers of a denied access.

use libc::ucontext_t;

use crate::base::sys;
use crate::objects::frames::FrameIndex;
use crate::objects::rules::{RBP, RBX, RETURN_ADDRESS, RSP, Rules};
use crate::objects::{known, modules};

const MAX_FRAMES: usize = 64;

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
        let frames = known::at(instruction).and_then(|object| FrameIndex::of(&object));
        let Rules { base, offset, saved, .. } =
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
            if modules::at(self.position.instruction).is_some() {
                return Some(self.position.instruction);
            }
        }
        None
    }
}
