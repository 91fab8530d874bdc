//! Assembles and installs seccomp filters.

use core::ops::Range;

use libc::{
    BPF_ABS, BPF_JA, BPF_JEQ, BPF_JGE, BPF_JGT, BPF_JMP, BPF_LD, BPF_MEM, BPF_RET, sock_filter,
};

use crate::line::Line;
use crate::sealed::List;
use crate::sys::{self, Scratch};

/// Offsets in the kernel's description of a system call.
pub const NUMBER: u32 = 0;
pub const ARCHITECTURE: u32 = 4;
/// The address after the `syscall` instruction.
pub const CALLER: Wide = Wide::Field(8);
/// The value of [`ARCHITECTURE`] for x86-64.
pub const X86_64: u32 = 0xc000_003e;
const MAX_INSTRUCTIONS: usize = 4096;

/// The offset of an argument's low half.
pub const fn argument(index: u32) -> u32 {
    16 + 8 * index
}

/// A 64-bit value, which a filter sees in halves.
#[derive(Clone, Copy)]
pub enum Wide {
    /// At this offset in the system call's description.
    Field(u32),
    /// In the filter's first two words of memory.
    Computed,
}

/// A jump whose target is not placed yet.
#[must_use]
pub struct Jump(usize);

/// A filter under construction.
pub struct Filter(Scratch<List<sock_filter, MAX_INSTRUCTIONS>>);

impl Filter {
    /// An empty filter.
    pub fn new() -> Self {
        // SAFETY: a zeroed list is empty.
        Self(unsafe { Scratch::zeroed(1) })
    }

    /// Appends an instruction that is not a branch.
    pub fn emit(&mut self, code: u32, value: u32) {
        self.push(code, value, 0, 0);
    }

    #[inline(never)]
    fn push(&mut self, code: u32, k: u32, jt: u8, jf: u8) {
        self.0[0]
            .push(sock_filter { code: code as u16, jt, jf, k }, "ranges for a system call filter");
    }

    /// Loads a word of the system call's description.
    pub fn load(&mut self, offset: u32) {
        self.emit(BPF_LD | BPF_ABS, offset);
    }

    /// Skips `if_true` or `if_false` instructions, by how the loaded word compares with `value`.
    pub fn branch(&mut self, comparison: u32, value: u32, if_true: u8, if_false: u8) {
        self.push(BPF_JMP | comparison, value, if_true, if_false);
    }

    /// Ends with a verdict.
    pub fn end(&mut self, verdict: u32) {
        self.emit(BPF_RET, verdict);
    }

    /// Ends with a verdict if the comparison holds.
    pub fn end_if(&mut self, comparison: u32, value: u32, verdict: u32) {
        self.branch(comparison, value, 0, 1);
        self.end(verdict);
    }

    /// Jumps forward.
    pub fn jump(&mut self) -> Jump {
        self.emit(BPF_JMP | BPF_JA, 0);
        Jump(self.0[0].len() - 1)
    }

    /// Makes a jump lead here.
    pub fn place(&mut self, jump: Jump) {
        let code = &mut self.0[0];
        code[jump.0].k = (code.len() - jump.0 - 1) as u32;
    }

    /// Runs the instructions that `body` appends if the loaded word is one of `values`.
    pub fn when(&mut self, values: &[u32], body: &mut dyn FnMut(&mut Self)) {
        for (index, &value) in values.iter().enumerate() {
            self.branch(BPF_JEQ, value, (values.len() - index) as u8, 0);
        }
        let past = self.jump();
        body(self);
        self.place(past);
    }

    /// Goes on if `high >= range.start` and `low < range.end`, and skips one instruction otherwise.
    pub fn if_overlaps(&mut self, low: Wide, high: Wide, range: &Range<usize>) {
        self.compare(high, range.start, 0, 6);
        self.compare(low, range.end, 1, 0);
    }

    /// Five instructions, which then skip some by whether `value >= bound`.
    fn compare(&mut self, value: Wide, bound: usize, if_at_least: u8, if_below: u8) {
        let (load, low, high) = match value {
            Wide::Field(offset) => (BPF_LD | BPF_ABS, offset, offset + 4),
            Wide::Computed => (BPF_LD | BPF_MEM, 0, 1),
        };
        self.emit(load, high);
        self.branch(BPF_JGT, (bound >> 32) as u32, 3 + if_at_least, 0);
        self.branch(BPF_JEQ, (bound >> 32) as u32, 0, 2 + if_below);
        self.emit(load, low);
        self.branch(BPF_JGE, bound as u32, if_at_least, if_below);
    }

    /// Applies the filter to every thread, for good. `purpose` names it in a refusal.
    pub fn install(self, purpose: &str) {
        let code = &self.0[0];
        let program = libc::sock_fprog { len: code.len() as u16, filter: code.as_ptr().cast_mut() };
        let flags =
            (libc::SECCOMP_FILTER_FLAG_TSYNC | libc::SECCOMP_FILTER_FLAG_SPEC_ALLOW) as usize;
        let arguments =
            [libc::SECCOMP_SET_MODE_FILTER as usize, flags, &raw const program as usize];
        // SAFETY: the kernel only reads the program. A privileged process need not give up setuid.
        let result = unsafe {
            match sys::call(libc::SYS_seccomp, arguments) {
                error if error == -libc::EACCES as isize => {
                    sys::call(libc::SYS_prctl, [libc::PR_SET_NO_NEW_PRIVS as usize, 1]);
                    sys::call(libc::SYS_seccomp, arguments)
                }
                result => result,
            }
        };
        if result != 0 {
            let mut line = Line::new();
            line.text("the kernel refused the seccomp filter that ").text(purpose);
            line.text(" needs (error ").decimal(result.unsigned_abs()).text(")").refuse();
        }
    }
}
