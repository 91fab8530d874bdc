//! Assembles and installs seccomp filters.

use core::ops::Range;
use core::sync::atomic::AtomicBool;
use core::sync::atomic::Ordering::Relaxed;

use libc::{
    BPF_ABS, BPF_JA, BPF_JEQ, BPF_JGE, BPF_JGT, BPF_JMP, BPF_LD, BPF_MEM, BPF_RET, sock_filter,
};

use super::{probe, sys};
use crate::base::list::{List, Scratch};
use crate::base::ranges::Ranges;

/// Offsets in the kernel's description of a system call.
pub const NUMBER: u32 = 0;
pub const ARCHITECTURE: u32 = 4;
/// The address after the `syscall` instruction.
pub const CALLER: Wide = Wide::Field(CALLER_OFFSET);
const CALLER_OFFSET: u32 = 8;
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

    /// Runs the instructions that `body` appends if the call was made from one of the `code` ranges.
    /// A range of one address takes one instruction.
    pub fn when_called_from(&mut self, code: &Ranges, body: &mut dyn FnMut(&mut Self)) {
        const AT_ONCE: usize = 200;
        let is_site = |range: &(usize, usize)| range.1 - range.0 == 1;
        // Each match jumps to the next match's jump, so that none needs remembering.
        let mut matched = None;
        let mut on_match = |filter: &mut Self| {
            matched.take().into_iter().for_each(|jump| filter.place(jump));
            matched = Some(filter.jump());
        };
        let groups = code.all().chunk_by(|a, b| is_site(a) && is_site(b) && a.0 >> 32 == b.0 >> 32);
        for group in groups.flat_map(|group| group.chunks(AT_ONCE)) {
            if is_site(&group[0]) {
                self.load(CALLER_OFFSET + 4);
                self.branch(BPF_JEQ, (group[0].0 >> 32) as u32, 0, group.len() as u8 + 2);
                self.load(CALLER_OFFSET);
                for (left, site) in (0..group.len() as u8).rev().zip(group) {
                    self.branch(BPF_JEQ, site.0 as u32, left, u8::from(left == 0));
                }
            } else {
                self.if_overlaps(CALLER, CALLER, &(group[0].0..group[0].1));
            }
            on_match(self);
        }
        let past = self.jump();
        matched.into_iter().for_each(|jump| self.place(jump));
        body(self);
        self.place(past);
    }

    /// Applies the filter to every thread, for good, or returns the error number.
    pub fn install(self) -> Result<(), usize> {
        let code = &self.0[0];
        let program = libc::sock_fprog { len: code.len() as u16, filter: code.as_ptr().cast_mut() };
        let program = &raw const program as usize;
        let flags =
            (libc::SECCOMP_FILTER_FLAG_TSYNC | libc::SECCOMP_FILTER_FLAG_SPEC_ALLOW) as usize;
        // SAFETY: the kernel only reads the program, and rejects a null one.
        unsafe {
            let seccomp = |program| {
                sys::call(
                    libc::SYS_seccomp,
                    [libc::SECCOMP_SET_MODE_FILTER as usize, flags, program],
                )
            };
            // Older versions of systemd allow only `prctl`, which filters one thread.
            static HAS_WORKED: AtomicBool = AtomicBool::new(false);
            let has_seccomp = HAS_WORKED.load(Relaxed)
                || (probe::survives(&|| _ = seccomp(0)) && seccomp(0) == -libc::EFAULT as isize);
            HAS_WORKED.store(has_seccomp, Relaxed);
            let older =
                [libc::PR_SET_SECCOMP as usize, libc::SECCOMP_MODE_FILTER as usize, program];
            let install = || match has_seccomp {
                true => seccomp(program),
                false if sys::is_single_threaded() => sys::call(libc::SYS_prctl, older),
                false => -libc::EPERM as isize,
            };
            // A privileged process need not give up setuid.
            let mut result = install();
            if result == -libc::EACCES as isize {
                sys::call(libc::SYS_prctl, [libc::PR_SET_NO_NEW_PRIVS as usize, 1]);
                result = install();
            }
            if result == 0 { Ok(()) } else { Err(result.unsigned_abs()) }
        }
    }

    /// The verdict on a call, as the kernel would reach it.
    #[cfg(test)]
    pub fn verdict(&self, number: i64, caller: usize, arguments: &[usize]) -> u32 {
        let mut words = vec![number as u32, X86_64];
        let wide = [caller].into_iter().chain((0..6).map(|at| *arguments.get(at).unwrap_or(&0)));
        words.extend(wide.flat_map(|value| [value as u32, (value >> 32) as u32]));
        let (mut a, mut x, mut memory, mut at) = (0u32, 0u32, [0; 16], 0);
        loop {
            let sock_filter { code, jt, jf, k } = self.0[0][at];
            let code = u32::from(code);
            let operand = if code & libc::BPF_X != 0 { x } else { k };
            let skip = |holds| usize::from(if holds { jt } else { jf });
            at += 1;
            match (code & 7, code & 0xf0) {
                (BPF_LD, BPF_ABS) => a = words[k as usize / 4],
                (BPF_LD, BPF_MEM) => a = memory[k as usize],
                (BPF_LD, _) => a = k,
                (libc::BPF_ST, _) => memory[k as usize] = a,
                (libc::BPF_MISC, _) => x = a,
                (libc::BPF_ALU, libc::BPF_ADD) => a = a.wrapping_add(operand),
                (libc::BPF_ALU, libc::BPF_AND) => a &= operand,
                (BPF_JMP, BPF_JA) => at += k as usize,
                (BPF_JMP, BPF_JEQ) => at += skip(a == operand),
                (BPF_JMP, BPF_JGT) => at += skip(a > operand),
                (BPF_JMP, BPF_JGE) => at += skip(a >= operand),
                (BPF_JMP, libc::BPF_JSET) => at += skip(a & operand != 0),
                _ => return k,
            }
        }
    }
}
