//! Gates for functions that libc calls later, when the rights in force are the wrong ones.

use core::mem::offset_of;
use core::ops::Range;

use polytope_abi::module::Gate;

use crate::base::sealed::{Word, Writer};
use crate::base::{address, sealed_statics};
use crate::model::state::Row;

/// How many distinct callbacks there can be.
pub const COUNT: usize = 256;
pub(super) const STUB_SIZE: usize = 4;

/// What one stub of `gate.s` calls.
#[repr(C)]
pub struct Callback {
    gate: Word<Gate>,
    row: Word<Row>,
    /// Zero while the stub is unused.
    pub(super) function: Word<usize>,
}

const UNUSED: Gate = Gate { target: 0, row: 0, argument_bytes: 0, arguments: 0, flags: 0 };

sealed_statics! { large
    /// The callbacks, by stub.
    pub(super) static ALL: [Callback; COUNT] =
        [const { Callback { gate: Word::new(UNUSED), row: Word::new(Row::RESET), function: Word::new(0) } }; _];
}

/// Calls its fourth argument, with the first three.
pub type Invoker = unsafe extern "C" fn(usize, usize, usize, usize);

/// A function that applies `row` and has `invoker` call `function`, if a stub is left for it.
pub fn bind(function: usize, row: Row, invoker: Invoker) -> Option<usize> {
    let target = |it: &Callback| address!(invoker).wrapping_sub(&raw const it.gate as usize) as i32;
    let is_it = |it: &Callback| {
        it.function.get() == function && it.row.get() == row && it.gate.get().target == target(it)
    };
    let index = ALL.iter().position(is_it).or_else(|| {
        let writer = Writer::new();
        let index = ALL.iter().position(|it| it.function.get() == 0)?;
        let callback = &ALL[index];
        callback.gate.set(
            &writer,
            Gate { target: target(callback), row: offset_of!(Callback, row) as i32, ..UNUSED },
        );
        callback.row.set(&writer, row);
        callback.function.set(&writer, function);
        Some(index)
    })?;
    Some(address!(super::polytope_callback_stubs) + index * STUB_SIZE)
}

/// The function that a gate calls, if it is a callback's.
pub(super) fn function_of(gate: *const Gate) -> Option<usize> {
    let offset = (gate as usize).wrapping_sub(ALL.as_ptr() as usize + offset_of!(Callback, gate));
    let callback = ALL
        .get(offset / size_of::<Callback>())
        .filter(|_| offset.is_multiple_of(size_of::<Callback>()));
    callback.map(|it| it.function.get()).filter(|&it| it != 0)
}

/// Whether at least half of the stubs are unused.
pub fn are_plenty() -> bool {
    ALL.iter().filter(|it| it.function.get() == 0).count() >= COUNT / 2
}

/// Frees the stubs of functions that are gone.
pub fn forget(writer: &Writer, code: &Range<usize>) {
    ALL.iter()
        .filter(|it| code.contains(&it.function.get()))
        .for_each(|it| it.function.set(writer, 0));
}

/// Whether [`bind`] may have returned `address`.
pub fn is_stub(address: usize) -> bool {
    address.wrapping_sub(address!(super::polytope_callback_stubs)) < COUNT * STUB_SIZE
}
