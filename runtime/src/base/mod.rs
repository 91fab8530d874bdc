//! What knows nothing of partitions.

pub mod cpu;
pub mod filter;
pub mod line;
pub mod list;
pub mod local;
pub mod lock;
pub mod probe;
pub mod ranges;
pub mod sealed;
pub mod sys;

use core::ffi::c_void;

/// A block of memory, as C passes it.
pub type Pointer = *mut c_void;

/// The address of a function.
macro_rules! address {
    ($function:expr) => {
        $function as *const () as usize
    };
}
pub(crate) use address;

/// Exports functions under further names.
macro_rules! alias {
    ($($name:ident => $target:path;)*) => {$(
        #[unsafe(naked)]
        #[unsafe(no_mangle)]
        unsafe extern "C" fn $name() {
            core::arch::naked_asm!(".cfi_startproc", "endbr64", "jmp {}", ".cfi_endproc", sym $target)
        }
    )*};
}
pub(crate) use alias;

/// Declares statics in the sealed pages. They start as zeros.
macro_rules! sealed_statics {
    (large $($rest:tt)*) => { $crate::base::sealed_statics!(@ ".bss.sealed.large" $($rest)*); };
    (@ $section:literal $($(#[$note:meta])* $seen:vis static $name:ident: $kind:ty = $zeros:expr;)*) => {$(
        $(#[$note])*
        #[unsafe(link_section = $section)]
        $seen static $name: $kind = $zeros;
    )*};
    ($($rest:tt)*) => { $crate::base::sealed_statics!(@ ".bss.sealed.small" $($rest)*); };
}
pub(crate) use sealed_statics;

/// Defines functions that pass their return address on as one more argument, in `$register`.
macro_rules! with_caller {
    ($($name:ident => $body:path, $register:literal $(, $setup:literal)*;)*) => {$(
        #[unsafe(naked)]
        #[unsafe(no_mangle)]
        unsafe extern "C" fn $name() {
            core::arch::naked_asm!(
                ".cfi_startproc",
                "endbr64",
                $($setup,)*
                concat!("mov ", $register, ", [rsp]"),
                "jmp {}",
                ".cfi_endproc",
                sym $body,
            )
        }
    )*};
}
pub(crate) use with_caller;
