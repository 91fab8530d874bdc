//! Stores the runtime's structures field by field, so that their padding is always zero.

use std::mem::offset_of;

use polytope_abi::module::{
    Backend, EffectEntry, Gate, Header, InlineCrossing, Move, Partition, Settings, Span, Table,
    Trap,
};
use polytope_abi::rights::{Access, Effect, Exchange, Heap, Rights, Steering};

/// A value with a layout that the runtime knows.
pub trait Record {
    /// Writes it over the first of `bytes`, which are zero.
    fn store(&self, bytes: &mut [u8]);
}

macro_rules! numbers {
    ($($kind:ty),*) => {$(
        impl Record for $kind {
            fn store(&self, bytes: &mut [u8]) {
                self.to_le_bytes().store(bytes);
            }
        }
    )*};
}

macro_rules! tags {
    ($($kind:ty),*) => {$(
        impl Record for $kind {
            fn store(&self, bytes: &mut [u8]) {
                bytes[0] = *self as u8;
            }
        }
    )*};
}

/// The pattern names every field, so a new one cannot be forgotten.
macro_rules! structures {
    ($($kind:ident { $($field:ident),* })*) => {$(
        impl Record for $kind {
            fn store(&self, bytes: &mut [u8]) {
                let Self { $($field),* } = self;
                $($field.store(&mut bytes[offset_of!($kind, $field)..]);)*
            }
        }
    )*};
}

numbers!(u8, u16, u32, i32, u64);
tags!(bool, Backend, Access);
structures! {
    Span { start, end }
    Table { offset, count }
    Header {
        mark, version, backend, audit, lockdown, reserved, fingerprint, address, link_table, sealed, partitions,
        effects, inline_crossings, gates, traps, moves, names, policy
    }
    Partition { constants, variables, name, libraries, settings, owns_memory, reserved }
    Settings { default, private_heap, private_stack, private_mappings, core_dumps, cfi }
    Effect { grants, exchange, steering }
    EffectEntry { effect, stack, framed, internal }
    InlineCrossing { caller, callee }
    Gate { target, row, argument_bytes, arguments, flags }
    Trap { site, target }
    Move { new, old }
}

impl<const SIZE: usize> Record for [u8; SIZE] {
    fn store(&self, bytes: &mut [u8]) {
        bytes[..SIZE].copy_from_slice(self);
    }
}

impl Record for Rights {
    fn store(&self, bytes: &mut [u8]) {
        self.0.store(bytes);
    }
}

impl Record for Exchange {
    fn store(&self, bytes: &mut [u8]) {
        if let Self::Enter(id) = self {
            [1, id.0].store(bytes);
        }
    }
}

impl Record for Steering {
    fn store(&self, bytes: &mut [u8]) {
        let (tag, heap) = match *self {
            Self::Keep => return,
            Self::Stored(heap) => (1, heap),
            Self::Rule(heap) => (2, heap),
        };
        match heap {
            Heap::Shared => [tag, 0, 0].store(bytes),
            Heap::Private(id) => [tag, 1, id.0].store(bytes),
        }
    }
}
