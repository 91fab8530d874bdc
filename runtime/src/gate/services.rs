//! The gates through which code outside a hardened partition has the runtime work inside it.

use polytope_abi::rights::Rights;

use super::callbacks;
use crate::backend::hardening::{self, Server, Service};
use crate::backend::{strands, transitions};
use crate::base::address;
use crate::base::sealed::Writer;
use crate::heap;

/// Hardens partitions, before any of their code has run.
pub fn harden(writer: &Writer, partitions: Rights) {
    hardening::begin(writer, partitions, &|partition| {
        let row = transitions::entering(partition);
        let stub = callbacks::bind(address!(serve), row, super::polytope_call_fourth)?;
        // SAFETY: the stub passes its arguments on to that function, and its result back.
        Some(unsafe { core::mem::transmute::<usize, Server>(stub) })
    });
}

extern "C" fn serve(service: usize, argument: usize) -> usize {
    match hardening::inside().zip(Service::numbered(service)) {
        Some((partition, Service::DropLinks)) => strands::current().drop_from(partition, argument),
        Some((partition, service)) => return heap::serve(partition, service, argument),
        None => hardening::deny(),
    }
    0
}
