//! Gates for functions that libc calls later, when the rights in force are the wrong ones.

use core::mem::offset_of;

use polytope_abi::module::Gate;

use super::address;
use crate::sealed;
use crate::state::Row;

/// How many distinct callbacks there can be.
pub const COUNT: usize = 256;
pub(super) const STUB_SIZE: usize = 4;

/// What one stub of `gate.s` calls.
#[repr(C)]
pub struct Callback {
    gate: Gate,
    row: Row,
    /// Zero while the stub is unused.
    pub(super) function: usize,
}

/// The callbacks, by stub.
pub type Tables = [Callback; COUNT];

/// Calls its fourth argument, with the first three.
pub type Invoker = unsafe extern "C" fn(usize, usize, usize, usize);

/// A function that applies `row` and has `invoker` call `function`, if a stub is left for it.
pub fn bind(function: usize, row: Row, invoker: Invoker) -> Option<usize> {
    let search = || {
        let mut callbacks = sealed::get().gate.callbacks.iter();
        callbacks.position(|it| it.function == 0 || (it.function == function && it.row == row))
    };
    let mut index = search()?;
    if sealed::get().gate.callbacks[index].function == 0 {
        index = sealed::update(|tables| {
            let index = search()?;
            let callback = &mut tables.gate.callbacks[index];
            let here = &raw const callback.gate as usize;
            callback.gate.target = address!(invoker).wrapping_sub(here) as i32;
            (callback.gate.row, callback.row) = (offset_of!(Callback, row) as i32, row);
            core::sync::atomic::fence(core::sync::atomic::Ordering::Release);
            callback.function = function;
            Some(index)
        })?;
    }
    Some(address!(super::polytope_callback_stubs) + index * STUB_SIZE)
}

/// Whether [`bind`] may have returned `address`.
pub fn is_stub(address: usize) -> bool {
    address.wrapping_sub(address!(super::polytope_callback_stubs)) < COUNT * STUB_SIZE
}
