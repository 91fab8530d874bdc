//! The steps of a crossing that `gate.s` leaves to Rust. Each edits a [`Frame`], which the assembly
//! then loads and continues from.

use polytope_abi::module::{Backend, Gate};

use super::records::Record;
use super::switching::{self, Step};
use super::{Frame, records, row_of, state_behind, target_of, unwinding};
use crate::backend::{hardening, transitions};
use crate::base::address;
use crate::model::regions;
use crate::model::state::{Row, StateId};
use crate::report::denial;
use crate::{IS_AUDIT, backend, heap};

/// Starts a call.
///
/// # Safety
/// `gate` is a record that the rewriter or the runtime made.
pub unsafe extern "C" fn enter(frame: &mut Frame, gate: &Gate) -> Step {
    // SAFETY: the caller's contract.
    let (record, mut row) = (*gate, unsafe { row_of(gate) });
    frame.jump = target_of(gate);
    if record.flags & Gate::KIND != Gate::CROSSING {
        if heap::custom::serve(record, frame.arguments, frame.return_address, &mut frame.rax) {
            frame.jump = address!(super::polytope_return);
            return Step::SAME_STACK;
        }
        // The program's function may pass the request on to the runtime's `malloc`.
        row = Row::SHARED_HEAP;
    }

    let caller = backend::current();
    let callee = transitions::after(caller, row);
    let forbidden = transitions::forbidden_entry(caller, row);
    #[cfg(feature = "audit")]
    if caller != callee && record.flags & Gate::KIND == Gate::CROSSING {
        crate::report::audit::record::crossing(forbidden.is_some(), caller, callee, frame.jump);
    }
    if let Some(partition) = forbidden.filter(|_| !IS_AUDIT) {
        denial::report_transfer("entry", frame.jump, partition, frame.return_address);
    }
    let slot = &raw const frame.return_address as usize;
    let stack = callee.get().stack.get();
    // After a tail call the gate that is already waiting restores the rights.
    let is_tail_call = state_behind(frame.return_address).is_some();
    let must_return = row.entry().framed || (caller != callee && !is_tail_call);
    // Records are open memory, so a hardened stack keeps a frame instead.
    if stack != regions::stack_owner(slot) || (must_return && hardening::covers(stack)) {
        // SAFETY: the caller's contract.
        return unsafe { switching::start(frame, gate, caller, callee) };
    }
    if must_return {
        let slot_is_taken =
            is_tail_call && frame.return_address < address!(super::polytope_other_stack_stubs);
        let saved = records::claim(if slot_is_taken { frame.rbx } else { slot });
        (saved.slot, saved.return_address) = (slot, frame.return_address);
        (saved.rbx, saved.r11) = (frame.rbx, frame.r11);
        saved.is_slow =
            usize::from(!backend::is_primary(caller) || caller.get().stack.get() != stack);
        frame.rbx = core::ptr::from_mut(saved) as usize;
        frame.call_from_stub(address!(super::polytope_same_stack_stubs), caller);
    }
    if caller != callee {
        backend::set(callee);
    }
    Step::SAME_STACK
}

/// Ends a call on the caller's own stack.
///
/// # Safety
/// The frame's `rbx` points to the call's record.
pub unsafe extern "C" fn leave(frame: &mut Frame, caller: StateId) {
    // SAFETY: the callee preserved rbx.
    let saved = unsafe { &mut *(frame.rbx as *mut Record) };
    (frame.rbx, frame.r11) = (saved.rbx, saved.r11);
    saved.release();
    backend::set(caller);
    frame.jump = address!(super::polytope_return);
    unwinding::throw_if_pending(frame);
}

/// Inside a host, applies an effect to the state of the host's caller.
pub extern "C" fn transition(host_return_address: usize, row: Row) {
    let caller = state_behind(host_return_address).unwrap_or(StateId::DEFAULT);
    let wanted = transitions::after(caller, row);
    if backend::chosen() == Backend::Keys || backend::current() != wanted {
        backend::set(wanted);
    }
}
