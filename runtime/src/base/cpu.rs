//! What the processor offers.

use core::arch::asm;
use core::arch::x86_64::{__cpuid_count, CpuidResult};

use super::{sealed_statics, sys};
use crate::base::sealed::{Word, Writer};

sealed_statics! {
    static HAS_BASE_INSTRUCTIONS: Word<bool> = Word::new(false);
}

/// Asks the kernel what it allows.
pub fn initialise(writer: &Writer) {
    const HWCAP2_FSGSBASE: u64 = 2;
    // SAFETY: takes no pointer.
    let features = unsafe { libc::getauxval(libc::AT_HWCAP2) };
    HAS_BASE_INSTRUCTIONS.set(writer, features & HWCAP2_FSGSBASE != 0);
}

/// Whether the kernel lets programs read and write the FS and GS bases.
#[inline(always)]
pub fn has_base_instructions() -> bool {
    HAS_BASE_INSTRUCTIONS.get()
}

/// The thread pointer: from its register where the kernel allows, since its copy is open memory.
#[inline(always)]
pub fn thread_pointer() -> usize {
    if !has_base_instructions() {
        return sys::thread_pointer();
    }
    let pointer;
    // SAFETY: the kernel announced the instruction.
    unsafe { asm!("rdfsbase {}", out(reg) pointer, options(nomem, nostack, preserves_flags)) };
    pointer
}

/// Asks the processor about itself. That is slow in a virtual machine.
#[allow(unused_unsafe, reason = "older compilers call the intrinsic unsafe")]
pub fn cpuid(leaf: u32, subleaf: u32) -> CpuidResult {
    // SAFETY: every x86-64 processor has the instruction.
    unsafe { __cpuid_count(leaf, subleaf) }
}

/// Whether the calling thread has a shadow stack.
pub fn has_shadow_stack() -> bool {
    let mut pointer = 0usize;
    // SAFETY: without one, the instruction does nothing.
    unsafe { asm!("rdsspq {}", inout(reg) pointer, options(nomem, nostack, preserves_flags)) };
    pointer != 0
}

/// Whether the kernel has turned protection keys on.
pub fn has_protection_keys() -> bool {
    const OSPKE: u32 = 1 << 4;
    cpuid(7, 0).ecx & OSPKE != 0
}

/// The bits in a vector register.
pub fn vector_width() -> u32 {
    const OSXSAVE_AND_AVX: u32 = 3 << 27;
    if cpuid(1, 0).ecx & OSXSAVE_AND_AVX != OSXSAVE_AND_AVX {
        return 128;
    }
    let enabled: u32;
    // SAFETY: the processor announced the instruction.
    unsafe {
        asm!("xgetbv", in("ecx") 0, out("eax") enabled, out("edx") _, options(nomem, nostack))
    };
    match enabled & 0xe6 {
        0xe6 => 512,
        6 => 256,
        _ => 128,
    }
}
