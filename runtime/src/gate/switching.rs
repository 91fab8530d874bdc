//! The steps of a crossing that changes stacks.
//!
//! Each direction has a step on either stack, and `gate.s` moves between them. The callee gets a copy
//! of the caller's [`Frame`] and stack arguments. The caller gets its own frame back, with the results.
//!
//! Where only one side is inside a hardened partition, that side does the work, and trusts nothing
//! of the other's: on the way in after an admission, and on the way out before the keys close.

use polytope_abi::module::Gate;
use polytope_abi::rights::{Exchange, PartitionId, Rights};

use super::{ARGUMENT_ALIGNMENT, Frame, RCX, RDI, RDX, arguments, callbacks, row_of, unwinding};
use crate::backend::stacks::Head;
use crate::backend::{self, hardening, strands, transitions};
use crate::base::{address, sys};
use crate::model::regions::stack_owner;
use crate::model::state::{self, StateId};
use crate::objects::{modules, thunks};
use crate::report::denial;

/// What a [`Step`] has for its stack to ask for an admission.
pub const ADMISSION: usize = 1;
/// Set in a [`Call`] while it goes from inside a hardened partition to outside.
pub const LEAVES_BIT: u32 = 63;

/// Ends backtraces at a caller on a private stack, which the callee cannot read.
static HIDDEN_CALLER: [usize; size_of::<Frame>() / 8] = [0; _];

/// What both ends must know of a call. It fits a register.
#[derive(Clone, Copy)]
#[repr(C)]
pub struct Call {
    caller: StateId,
    callee: StateId,
    argument_bytes: u16,
    /// The gate's flags, above them the size of a result that needs room, and [`LEAVES_BIT`].
    rest: u32,
}

impl Call {
    const LEAVES: u32 = 1 << (LEAVES_BIT - 32);

    fn has(self, flag: u8) -> bool {
        self.rest as u8 & flag != 0
    }

    fn result_bytes(self) -> usize {
        (self.rest & !Self::LEAVES) as usize >> 8
    }

    fn leaves(self) -> bool {
        self.rest & Self::LEAVES != 0
    }

    fn leaving(self, leaves: bool) -> Self {
        Self { rest: self.rest & !Self::LEAVES | if leaves { Self::LEAVES } else { 0 }, ..self }
    }

    fn word(self) -> usize {
        // SAFETY: it has no padding.
        unsafe { core::mem::transmute(self) }
    }

    fn of(word: usize) -> Self {
        // SAFETY: any bits are valid.
        unsafe { core::mem::transmute(word) }
    }

    /// Above the callee's `frame` lie the arguments, room for the result, and the receipt.
    fn result_room(self, frame: usize) -> usize {
        let end = frame + size_of::<Frame>() + usize::from(self.argument_bytes);
        if self.result_bytes() == 0 { end } else { end.next_multiple_of(ARGUMENT_ALIGNMENT) }
    }

    fn receipt(self, frame: usize) -> usize {
        (self.result_room(frame) + self.result_bytes()).next_multiple_of(8)
    }

    /// The most that all of those take.
    fn size(self) -> usize {
        self.receipt(0) + ARGUMENT_ALIGNMENT + size_of::<Receipt>()
    }
}

/// What the callee's side keeps of a call. `rbx` points to it meanwhile.
#[repr(C)]
struct Receipt {
    /// The frame at which an unwinder goes on.
    visible: usize,
    frame: *mut Frame,
    call: Call,
}

/// What a step tells the assembly: the stack to go on with, and a word for the next step.
#[repr(C)]
pub struct Step {
    stack: usize,
    word: usize,
}

impl Step {
    pub const SAME_STACK: Self = Self { stack: 0, word: 0 };

    fn admission(partition: PartitionId) -> Self {
        let state = transitions::after(StateId::DEFAULT, transitions::entering(partition));
        let number = strands::current().stack(partition).number;
        Self { stack: ADMISSION, word: usize::from(state.0) | usize::from(number) << 16 }
    }
}

fn address_of(frame: &Frame) -> usize {
    core::ptr::from_ref(frame) as usize
}

/// The call through `gate` from `frame`, with this many bytes of arguments.
unsafe fn describe(
    frame: &Frame,
    gate: &Gate,
    states: [StateId; 2],
    argument_bytes: usize,
) -> Call {
    let [caller, callee] = states;
    let from = caller.get().stack.get();
    // The callee could not write its result into another private stack, so it gets room on its own.
    let needs_room = gate.flags & Gate::KIND == Gate::CROSSING
        && gate.arguments & Gate::RETURNS_BY_POINTER != 0
        && from.is_some()
        && from != callee.get().stack.get()
        && from == stack_owner(frame.arguments[RDI]);
    // SAFETY: the rewriter puts the result's size before such a callee.
    let size = needs_room
        .then(|| unsafe { ((super::target_of(gate) - 4) as *const u32).read_unaligned() });
    let result_bytes = size.filter(|&it| it < Call::LEAVES >> 8).unwrap_or(0);
    Call {
        caller,
        callee,
        argument_bytes: argument_bytes as u16,
        rest: u32::from(gate.flags) | result_bytes << 8,
    }
}

/// Where the callee's frame goes. Its arguments keep the alignment that they have at `old`.
fn place(old: usize, call: Call) -> usize {
    let highest =
        strands::current().free_below(call.callee.get().stack.get()).wrapping_sub(call.size());
    highest.wrapping_sub(highest.wrapping_sub(old) % ARGUMENT_ALIGNMENT)
}

/// On the caller's stack, starts a call.
///
/// # Safety
/// The frame is the one that `gate.s` made for this gate.
pub unsafe fn start(frame: &mut Frame, gate: &Gate, mut caller: StateId, callee: StateId) -> Step {
    let (from, to, strand) =
        (stack_owner(address_of(frame)), callee.get().stack.get(), strands::current());
    if caller.get().stack.get() != from {
        // A signal has caught a gate between two stacks, or a thread is ending on a private one.
        caller = transitions::on_stack_of(caller, from);
    }
    if hardening::covers(from) && !hardening::covers(to) {
        hardening::lift(callee.rights(), "switches contexts");
    }
    let argument_bytes = arguments::bound(gate.argument_bytes, frame.return_address);
    // SAFETY: the caller's contract. The link is the frame's lowest part, and this function is about
    // to return. The new frame's place is free stack.
    unsafe {
        let call = describe(frame, gate, [caller, callee], argument_bytes);
        let call = call.leaving(hardening::covers(from) && !hardening::covers(to));
        frame.flags = call.word();
        strand.push(from, &raw mut frame.link);
        if let Some(partition) = to.filter(|_| hardening::bars(to)) {
            return Step::admission(partition);
        }
        backend::set_with(caller, state::rights_to(to));
        let new = place(address_of(frame), call);
        if call.leaves() {
            hardening::require_outside(new, call.size());
            strand.reserve(to, new as *mut _);
            transfer(frame, new as *mut Frame, call, gate);
        }
        Step { stack: new, word: call.word() }
    }
}

/// Whether a record is one that the rewriter or the runtime made.
fn is_genuine(gate: *const Gate) -> bool {
    let is_in = |records: &[Gate]| {
        let offset = (gate as usize).wrapping_sub(records.as_ptr() as usize);
        offset < size_of_val(records) && offset.is_multiple_of(size_of::<Gate>())
    };
    modules::at(gate as usize).is_some_and(|module| is_in(module.gates()))
        || thunks::is_record(gate)
        || callbacks::function_of(gate).is_some()
}

/// Just inside a hardened partition, starts a call from outside. Both arguments may be forged.
///
/// # Safety
/// The thread has been admitted.
pub unsafe extern "C" fn admit(old: *const Frame, gate: *const Gate) -> Step {
    let Some(partition) = stack_owner(sys::stack_pointer()).filter(|_| is_genuine(gate)) else {
        hardening::deny()
    };
    hardening::require_outside(old as usize, size_of::<Frame>());
    // SAFETY: the record is genuine, and reading the frame can only fault.
    unsafe {
        let (gate, row) = (&*gate, row_of(&*gate));
        let callee = transitions::after(StateId::DEFAULT, row);
        // The frame may lie on the private stack of a partition that is not hardened.
        backend::set_with(callee, state::rights_to(stack_owner(old as usize)));
        let caller = Call::of((&raw const (*old).flags).read_volatile()).caller;
        if row.entry().internal {
            denial::report_transfer(
                "entry",
                super::target_of(gate),
                partition,
                (*old).return_address,
            );
        }
        if [row.entry().effect.exchange, row.entry().stack] != [Exchange::Enter(partition); 2]
            || caller.rights().0 & hardening::all().0 != 0
        {
            hardening::deny();
        }
        let call = describe(&*old, gate, [caller, callee], gate.argument_bytes.into());
        Step { stack: place(old as usize, call), word: call.word() }
    }
}

/// On the callee's stack, finishes the way in.
///
/// # Safety
/// The arguments are what the step before was given and returned.
pub unsafe extern "C" fn arrive(old: *mut Frame, new: *mut Frame, call: Call, gate: &Gate) {
    // SAFETY: the caller's contract.
    unsafe {
        match call.leaves() {
            true => strands::current().release(call.callee.get().stack.get(), new.cast()),
            false => transfer(old, new, call, gate),
        }
    }
    backend::set(call.callee);
}

/// Copies the registers and the stack arguments. Both stacks are open.
unsafe fn transfer(old: *mut Frame, new: *mut Frame, call: Call, gate: &Gate) {
    let (from, mut size) = (old as usize + size_of::<Frame>(), usize::from(call.argument_bytes));
    let is_hidden =
        call.caller.get().stack.get().is_some_and(|it| Some(it) != call.callee.get().stack.get());
    // SAFETY: the step before reserved the room. The copy may read past the last argument, but stops
    // at the end of the caller's stack.
    unsafe {
        let mut frame = old.read();
        if size != 0 {
            if hardening::covers(call.callee.get().stack.get())
                && !hardening::covers(call.caller.get().stack.get())
            {
                // The callee must take neither old locals nor its own memory for arguments.
                sys::erase(new.add(1) as usize, size);
                size = hardening::bytes_outside(from..from + size);
            }
            super::polytope_copy_arguments(new.add(1).cast(), from as *const u8, 0, size);
        }
        frame.rbx = call.receipt(new as usize);
        let visible = if is_hidden { HIDDEN_CALLER.as_ptr() as usize } else { old as usize };
        (frame.rbx as *mut Receipt).write(Receipt { visible, frame: old, call });
        if call.result_bytes() != 0 {
            frame.arguments[RDI] = call.result_room(new as usize);
        }
        if is_hidden {
            frame.preserved = [0; 5];
            let (integers, vectors) = gate.argument_registers().unwrap_or((6, 8));
            frame.arguments[integers..].fill(0);
            frame.vectors[vectors..].fill([0; 2]);
            if gate.argument_registers().is_some() {
                (frame.rax, frame.r10) = (0, 0);
            }
        }
        frame.arguments[RCX] = callbacks::function_of(gate).unwrap_or(frame.arguments[RCX]);
        frame.jump = super::target_of(gate);
        if is_hidden
            && gate.argument_registers().is_some_and(|it| it.1 == 0)
            && !call.has(Gate::KEEPS_VECTORS)
        {
            super::scrub_vectors(true);
        }
        frame.call_from_stub(address!(super::polytope_other_stack_stubs), call.caller);
        // The link may be in use.
        let start = core::mem::offset_of!(Frame, vectors);
        new.byte_add(start)
            .cast::<u8>()
            .copy_from((&raw const frame).byte_add(start).cast(), size_of::<Frame>() - start);
    }
}

/// On the callee's stack, starts the way back.
///
/// # Safety
/// The frame is the one that `gate.s` made at a return stub, which named `caller`.
pub unsafe extern "C" fn depart(results: &mut Frame, caller: StateId) -> Step {
    let (from, to) = (stack_owner(address_of(results)), caller.get().stack.get());
    // SAFETY: the callee preserved rbx. Only a receipt on a private stack decides where bytes go; a
    // private stack's innermost link opens the frame that `start` left there.
    unsafe {
        let receipt = &*(results.rbx as *const Receipt);
        if from.is_some() && !receipt.call.has(Gate::KEEPS_VECTORS) {
            super::scrub_vectors(receipt.call.has(Gate::DEAD_XMM0));
        }
        if let Some(partition) = to.filter(|_| hardening::bars(to)) {
            strands::current().reserve(from, &raw mut results.link);
            return Step::admission(partition);
        }
        backend::set_with(caller, Rights::NONE);
        let (frame, call) = match to {
            Some(_) if !hardening::covers(from) => {
                let frame = strands::current().link(to) as *mut Frame;
                (frame, Call::of((*frame).flags))
            }
            _ => (receipt.frame, receipt.call),
        };
        // Code outside may have had the call dropped meanwhile.
        let is_waiting =
            |(head, _): (&Head, _)| head.is_own() && head.free_below() == frame as usize;
        if hardening::covers(to)
            && !(Head::above(frame as usize).is_some_and(is_waiting)
                && (*frame).flags == call.word())
        {
            hardening::deny();
        }
        let call = call.leaving(hardening::covers(from) && !hardening::covers(to));
        merge(results, &mut *frame, call);
        unwinding::hand_over(&mut *frame, hardening::covers(from), hardening::covers(to));
        Step { stack: frame as usize, word: call.word() }
    }
}

/// Just inside a hardened partition, resumes the call that left it last. `results` may be forged.
///
/// # Safety
/// The thread has been admitted.
pub unsafe extern "C" fn readmit(results: *const Frame) -> Step {
    // The strand is open memory, and may name another stack by now.
    let head = Head::above(sys::stack_pointer()).map(|it| it.0).filter(|it| it.used.get() != 0);
    let head = head.unwrap_or_else(|| hardening::deny());
    let frame = head.free_below() as *mut Frame;
    // SAFETY: a link on a hardened stack opens a frame, and reading the results can only fault.
    unsafe {
        let call = Call::of((*frame).flags);
        if !call.leaves() {
            hardening::deny();
        }
        hardening::require_outside(results as usize, call.size());
        backend::set_with(call.caller, state::rights_to(call.callee.get().stack.get()));
        merge(&*results, &mut *frame, call);
        strands::current().release(call.callee.get().stack.get(), &raw const (*results).link);
        unwinding::hand_over(&mut *frame, false, true);
        Step { stack: frame as usize, word: call.leaving(false).word() }
    }
}

/// Hands the results over. The caller gets all its other registers back as it left them, so nothing
/// of the callee's stays in them.
unsafe fn merge(results: &Frame, frame: &mut Frame, call: Call) {
    // SAFETY: the copy of the arguments and the room for the result lie above the callee's frame, and
    // the caller passed as much room.
    unsafe {
        if call.caller.get().stack.get().is_some() {
            // More than the arguments may have been copied from the private stack.
            sys::erase(address_of(results) + size_of::<Frame>(), call.argument_bytes.into());
        } else {
            frame.preserved = results.preserved;
        }
        if let size @ 1.. = call.result_bytes() {
            let (room, wanted) = (
                call.result_room(address_of(results)),
                (&raw const frame.arguments[RDI]).read_volatile(),
            );
            if call.leaves() {
                hardening::require_outside(wanted, size);
            }
            (wanted as *mut u8).copy_from_nonoverlapping(room as *const u8, size);
            sys::erase(room, size);
            frame.rax = wanted;
        } else if !call.has(Gate::DEAD_RAX) {
            frame.rax = results.rax;
        }
    }
    let is_wide = call.has(Gate::WIDE_RETURN);
    for (index, is_result) in [(RDX, !call.has(Gate::DEAD_RDX)), (RCX, is_wide)] {
        if is_result {
            frame.arguments[index] = results.arguments[index];
        }
    }
    let is_result = [!call.has(Gate::DEAD_XMM0), !call.has(Gate::DEAD_XMM1), is_wide, is_wide];
    for index in (0..is_result.len()).filter(|&index| is_result[index]) {
        frame.vectors[index] = results.vectors[index];
    }
    frame.jump = address!(super::polytope_return);
}

/// Back on the caller's stack, closes the callee's.
///
/// # Safety
/// The frame and the call are what the step before returned.
pub unsafe extern "C" fn come_back(_: *const Frame, frame: &mut Frame, call: Call) {
    let stack = call.caller.get().stack.get();
    // SAFETY: `start` pushed this link.
    unsafe { strands::current().pop(stack, &raw const frame.link) };
    backend::set(call.caller);
    if !hardening::covers(stack) {
        unwinding::throw_if_pending(frame);
    }
}
