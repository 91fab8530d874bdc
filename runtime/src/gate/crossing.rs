//! The steps of a crossing that `gate.s` leaves to Rust.
//!
//! Each step edits a [`Frame`], which the assembly then loads and continues from. A change of
//! stacks takes two steps in each direction, one on either stack, with both open in between.
//! Nothing is ever staged below a stack's link or pointer, so a signal may arrive at any point.

use polytope_abi::module::{Backend, Gate};
use polytope_abi::rights::{PartitionId, Rights};

use super::records::Record;
use super::{
    ARGUMENT_ALIGNMENT, Frame, RCX, RDI, RDX, arguments, records, state_behind, unwinding,
};
use crate::backend::{stacks, transitions};
use crate::base::{address, line, sys};
use crate::model::state::{Row, StateId};
use crate::model::{partitions, regions, state};
use crate::report::denial;
use crate::{IS_AUDIT, backend, heap};

/// What a crossing's `arguments` hold if its callee returns a structure through `rdi`.
const RETURNS_BY_POINTER: u8 = 1;

/// Ends backtraces at a caller on a private stack, which the callee cannot read.
static HIDDEN_CALLER: [usize; size_of::<Frame>() / 8] = [0; _];

/// What [`enter`] tells the assembly: the frame on the callee's stack, if that is another.
#[repr(C)]
pub struct Entered {
    frame: usize,
    /// For [`arrive`]: both states, and above them the number of argument bytes.
    details: usize,
}

/// Starts a call.
///
/// # Safety
/// `gate` is a record that the rewriter or the runtime made.
pub unsafe extern "C" fn enter(frame: &mut Frame, gate: *const Gate) -> Entered {
    const SAME_STACK: Entered = Entered { frame: 0, details: 0 };
    // SAFETY: the caller's contract; the record says where its row number is.
    let (record, mut row) =
        unsafe { (*gate, gate.byte_offset((*gate).row as isize).cast::<Row>().read()) };
    frame.jump = (gate as usize).wrapping_add_signed(record.target as isize);
    if record.flags & Gate::KIND != Gate::CROSSING {
        if heap::custom::serve(record, frame.arguments, frame.return_address, &mut frame.rax) {
            frame.jump = address!(super::polytope_return);
            return SAME_STACK;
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
    if stack != regions::stack_owner(slot) {
        backend::set_with(caller, state::rights_to(stack));
        let argument_bytes = arguments::bound(record.argument_bytes, frame.return_address);
        // The callee could not write its result into a private stack, so it gets room on its own.
        let returns_by_pointer =
            record.flags & Gate::KIND == Gate::CROSSING && record.arguments == RETURNS_BY_POINTER;
        let result_bytes = match regions::stack_owner(frame.arguments[RDI]) {
            // SAFETY: the rewriter puts the result's size before such a callee.
            Some(owner) if returns_by_pointer && Some(owner) == regions::stack_owner(slot) => unsafe {
                ((frame.jump - 4) as *const u32).read_unaligned() as usize
            },
            _ => 0,
        };
        frame.flags = usize::from(record.flags) | argument_bytes << 16 | result_bytes << 32;
        let strand = stacks::strand();
        // SAFETY: the link is the frame's lowest part, and this function is about to return.
        unsafe { strand.push(&raw mut frame.link) };
        let highest = strand.free_below(stack)
            - argument_bytes
            - 8
            - if result_bytes != 0 { result_bytes + ARGUMENT_ALIGNMENT } else { 0 };
        let new_slot = highest - highest.wrapping_sub(slot) % ARGUMENT_ALIGNMENT;
        return Entered {
            frame: new_slot + 8 - size_of::<Frame>(),
            details: usize::from_le_bytes([caller.0, callee.0, 0, 0, 0, 0, 0, 0])
                | argument_bytes << 16,
        };
    }

    // After a tail call the gate that is already waiting restores the rights.
    let is_tail_call = state_behind(frame.return_address).is_some();
    if row.entry().framed || (caller != callee && !is_tail_call) {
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
    SAME_STACK
}

/// On the callee's stack, copies the registers and the stack arguments.
///
/// # Safety
/// The arguments are what [`enter`] was given and returned.
pub unsafe extern "C" fn arrive(old: *const Frame, new: *mut Frame, details: usize) -> *mut Frame {
    let (caller, callee) = (StateId(details as u8), StateId((details >> 8) as u8));
    // SAFETY: `enter` reserved the room and opened both stacks. The copy may read past the last
    // argument, but stops at the end of the caller's stack.
    let frame = unsafe {
        new.write(old.read());
        let (from, to) = (old.add(1).cast::<u8>(), new.add(1).cast::<u8>());
        if details >> 16 != 0 {
            super::polytope_copy_arguments(to, from, 0, details >> 16);
        }
        &mut *new
    };
    frame.rbx = old as usize;
    if frame.flags >> 32 != 0 {
        frame.arguments[RDI] = result_room(frame, frame.flags);
    }
    if regions::stack_owner(old as usize).is_some() {
        frame.preserved = [0; 5];
        frame.rbx = HIDDEN_CALLER.as_ptr() as usize;
        frame.vectors[8..].fill([0; 2]);
    }
    frame.call_from_stub(address!(super::polytope_other_stack_stubs), caller);
    backend::set(callee);
    new
}

/// Where a result lies on the callee's stack: above its frame and its arguments.
fn result_room(frame: &Frame, flags: usize) -> usize {
    (core::ptr::from_ref(frame) as usize + size_of::<Frame>() + (flags >> 16 & 0xffff))
        .next_multiple_of(ARGUMENT_ALIGNMENT)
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
    unwinding::throw_pending(frame);
}

/// On the callee's stack, hands the results over. The caller gets all its other registers back
/// as it left them, so nothing of the callee's stays in them.
pub extern "C" fn depart(results: &Frame, caller: StateId) -> *mut Frame {
    backend::set_with(caller, Rights::NONE);
    let link = stacks::strand().link(stack_behind(results, caller));
    // SAFETY: the stack's innermost link opens the frame that `enter` left there.
    let frame = unsafe { &mut *(link as *mut Frame) };
    if regions::stack_owner(link).is_some() {
        // More than the arguments may have been copied from the private stack.
        // SAFETY: the copy lies right above the callee's return address.
        unsafe {
            sys::erase(core::ptr::from_ref(results).add(1) as usize, frame.flags >> 16 & 0xffff)
        };
    } else {
        frame.preserved = results.preserved;
    }
    let flags = frame.flags as u8;
    let has = |flag: u8| flags & flag != 0;
    if !has(Gate::DEAD_RAX) {
        frame.rax = results.rax;
    }
    if let size @ 1.. = frame.flags >> 32 {
        let room = result_room(results, frame.flags);
        frame.rax = frame.arguments[RDI];
        // SAFETY: the caller passed room for the result, and `enter` reserved as much.
        unsafe {
            (frame.rax as *mut u8).copy_from_nonoverlapping(room as *const u8, size);
            sys::erase(room, size);
        }
    }
    if !has(Gate::DEAD_RDX) {
        frame.arguments[RDX] = results.arguments[RDX];
    }
    if has(Gate::WIDE_RETURN) {
        frame.arguments[RCX] = results.arguments[RCX];
    }
    let is_wide = has(Gate::WIDE_RETURN);
    let is_result = [!has(Gate::DEAD_XMM0), !has(Gate::DEAD_XMM1), is_wide, is_wide];
    for index in (0..is_result.len()).filter(|&index| is_result[index]) {
        frame.vectors[index] = results.vectors[index];
    }
    let was_private = regions::stack_owner(core::ptr::from_ref(results) as usize).is_some();
    frame.jump = match was_private && !has(Gate::KEEPS_VECTORS) {
        true => super::SCRUBBERS[usize::from(has(Gate::DEAD_XMM0))].get(),
        false => address!(super::polytope_return),
    };
    frame
}

/// The stack that a call came from. It is the state's, unless a signal caught a gate between two
/// stacks; the strand then knows which stack was left last.
fn stack_behind(results: &Frame, caller: StateId) -> Option<PartitionId> {
    if results.rbx != HIDDEN_CALLER.as_ptr() as usize {
        return None;
    }
    let strand = stacks::strand();
    let expected = caller.get().stack.get();
    if expected.is_some() && strand.was_left_last(expected) {
        return expected;
    }
    backend::set_with(caller, partitions::WITH_STACKS.get());
    let found = strand.private_stacks().find(|&id| strand.was_left_last(Some(id)));
    found.or_else(|| line::fatal("a thread's record of its private stacks is corrupt"))
}

/// Back on the caller's stack, closes the callee's.
///
/// # Safety
/// `frame` is what [`depart`] returned.
pub unsafe extern "C" fn come_back(frame: &mut Frame, caller: StateId) {
    // SAFETY: `depart` found the frame through this link.
    unsafe { stacks::strand().pop(&raw const frame.link) };
    backend::set(caller);
    unwinding::throw_pending(frame);
}

/// Inside a host, applies an effect to the state of the host's caller.
pub extern "C" fn transition(host_return_address: usize, row: Row) {
    let caller = state_behind(host_return_address).unwrap_or(StateId::DEFAULT);
    let wanted = transitions::after(caller, row);
    if backend::chosen() == Backend::Keys || backend::current() != wanted {
        backend::set(wanted);
    }
}
