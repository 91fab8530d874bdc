//! Lends buffers to a library for one call.
//!
//! Rights cover whole pages, so a buffer that the callee could not reach is copied to the ordinary
//! heap, and back if it is writable. All of that happens with the caller's own rights, in a stub
//! that takes the function's place among the module's imports. What decides where bytes go stays
//! on the caller's stack.

use core::arch::global_asm;
use core::mem::offset_of;
use core::ops::Range;
use core::sync::atomic::{AtomicPtr, Ordering};

use polytope_abi::libraries::{Buffer, MAX_BORROWERS, MAX_BUFFERS, Operand, Size, Use};
use polytope_abi::module::UNKNOWN_ARGUMENT_BYTES;
use polytope_abi::rights::{Access, PartitionId, Rights};

use super::{slots_of, word_at};
use crate::base::line::{self, Line};
use crate::base::sealed::{Table, Writer};
use crate::base::{Pointer, address, sealed_statics, sys};
use crate::gate;
use crate::model::{partitions, regions};
use crate::objects::modules;
use crate::objects::next::next;
use crate::objects::object::Object;
use crate::objects::patch::Patcher;
use crate::report::denial;

const STUB_SIZE: usize = 16;
/// A copy is aligned as its original is, up to this.
const ALIGNMENT: usize = 64;
/// The room for stack arguments. A gate that changes stacks copies whole cache lines of it.
const ARGUMENT_ROOM: usize = UNKNOWN_ARGUMENT_BYTES as usize + 64;

/// One import that borrows.
#[derive(Clone, Copy)]
struct Borrower {
    function: usize,
    name: &'static [u8],
    buffers: &'static [[u8; Buffer::SIZE]],
    partition: PartitionId,
}

sealed_statics! { large
    /// By the number of their stubs.
    static BORROWERS: Table<Borrower, MAX_BORROWERS> = Table::new();
}

/// One call, on its caller's stack.
#[repr(C)]
struct Call {
    vectors: [u128; 8],
    /// The six argument registers, and then `rax`. Afterwards the first two hold the results.
    registers: [usize; 7],
    borrower: usize,
    /// The return address, for a report.
    caller: usize,
    /// The arguments as the caller gave them.
    given: [usize; 6],
    lent: [Lent; MAX_BUFFERS],
}

#[derive(Clone, Copy, Default)]
struct Lent {
    original: usize,
    size: usize,
    /// What the callee sees: a copy, or the original.
    seen: usize,
    /// The allocation to free afterwards, or 0.
    block: usize,
}

global_asm!(
    include_str!("loans.s"),
    count = const MAX_BORROWERS,
    stub_size = const STUB_SIZE,
    room = const ARGUMENT_ROOM,
    frame = const ARGUMENT_ROOM + size_of::<Call>(),
    vectors = const ARGUMENT_ROOM + offset_of!(Call, vectors),
    registers = const ARGUMENT_ROOM + offset_of!(Call, registers),
    borrower = const ARGUMENT_ROOM + offset_of!(Call, borrower),
    prepare = sym prepare,
    finish = sym finish,
);

unsafe extern "C" {
    fn polytope_loan_stubs();
}

/// Puts a stub in place of an import of `module`. `bytes` are those of its setting.
pub fn arrange(module: &Object, partition: PartitionId, bytes: &'static [u8]) {
    let (name, buffers) = bytes.split_at(bytes.iter().position(|&it| it == 0).unwrap_or(0));
    let (buffers, mut patcher) =
        (buffers.get(1..).unwrap_or_default().as_chunks().0, Patcher::new(module));
    for slot in slots_of(module, name).filter(|&slot| word_at(slot) != 0) {
        let (borrower, writer) =
            (Borrower { function: word_at(slot), name, buffers, partition }, Writer::new());
        let is_vacant = |it: &Borrower| {
            it.name.as_ptr() == name.as_ptr() || modules::at(it.name.as_ptr() as usize).is_none()
        };
        let number = match BORROWERS.search(is_vacant) {
            Some((number, _)) => (BORROWERS.set(&writer, number, borrower), number).1,
            None => BORROWERS.push(&writer, borrower, "functions that borrow"),
        };
        // SAFETY: the word is data, and the stub leads to what it held.
        unsafe { patcher.write(slot, address!(polytope_loan_stubs) + number * STUB_SIZE) };
    }
}

impl Borrower {
    fn of(call: &Call) -> Self {
        BORROWERS.get(call.borrower).unwrap_or_else(|| line::fatal("a loan's number is corrupt"))
    }

    fn buffers(self) -> impl DoubleEndedIterator<Item = (usize, Buffer)> {
        let all = self.buffers.iter().take(MAX_BUFFERS).enumerate();
        all.filter_map(|(index, bytes)| Some((index, Buffer::decode(bytes)?)))
    }

    /// Whether the callee has `access` to `range` by its own rights.
    fn reaches(self, range: Range<usize>, access: Access) -> bool {
        let rights = partitions::defaults().union(Rights::only(self.partition, Access::ReadWrite));
        if let Some((partition, _)) = regions::in_home(range.start)
            && rights.get(partition) < access
        {
            return false;
        }
        let is_closed = |it: &regions::Region| {
            it.start < range.end && range.start < it.end && rights.get(it.partition) < access
        };
        regions::ALL.find(is_closed).is_none()
    }

    fn deny(self, what: &str) -> ! {
        Line::new().text("cannot lend to ").text(self.name).text(": ").text(what).abort()
    }
}

fn span(start: usize, size: usize) -> Range<usize> {
    start..start.saturating_add(size)
}

/// An argument, or the member that it points to; 0 for that of a null pointer.
///
/// # Safety
/// `arguments` are a call's, and the policy describes them rightly.
unsafe fn value(operand: Operand, arguments: &[usize; 6]) -> usize {
    let (argument, mut value) = (&arguments[usize::from(operand.argument)], 0usize);
    let place = match operand.member {
        Some(_) if *argument == 0 => return 0,
        Some(offset) => argument + offset as usize,
        None => core::ptr::from_ref(argument) as usize,
    };
    // SAFETY: the caller's contract; a width is at most a word's.
    unsafe { sys::store(&raw mut value as usize, place, operand.width.into()) };
    value
}

/// Makes the copies, fills in the stack arguments, and returns the function.
///
/// # Safety
/// `room` is [`ARGUMENT_ROOM`] bytes, and the caller's stack arguments follow `return_address`.
unsafe extern "C" fn prepare(call: &mut Call, room: usize, return_address: &usize) -> usize {
    let borrower = Borrower::of(call);
    call.caller = *return_address;
    call.given.copy_from_slice(&call.registers[..6]);
    // SAFETY: the policy says what the arguments point to, as a prototype does for a compiler.
    unsafe {
        let errno = *libc::__errno_location();
        for (index, Buffer { pointer, size, rights }) in borrower.buffers() {
            let original = value(pointer, &call.given);
            let length = match size {
                _ if original == 0 => 0,
                Size::Bytes(count) => count as usize,
                Size::Given(given) => value(given, &call.given),
                Size::String => libc::strlen(original as *const _) + 1,
            };
            let mut lent = Lent { original, size: length, seen: original, block: 0 };
            let access = if rights == Use::Read { Access::Read } else { Access::ReadWrite };
            if rights != Use::Withheld
                && length != 0
                && !borrower.reaches(span(original, length), access)
            {
                let is_structure = pointer.member.is_none()
                    && rights == Use::ReadWrite
                    && matches!(size, Size::Bytes(_));
                let block = if is_structure {
                    stand_in(borrower, original, length)
                } else {
                    allocate(borrower, length)
                };
                lent.block = if is_structure { 0 } else { block };
                lent.seen = block + original.wrapping_sub(block) % ALIGNMENT;
                if rights != Use::Append {
                    (lent.seen as *mut u8).copy_from_nonoverlapping(original as *const u8, length);
                }
                let argument = usize::from(pointer.argument);
                match pointer.member {
                    None => call.registers[argument] = lent.seen,
                    Some(offset) => {
                        let parent = parent(call, borrower, argument);
                        if parent.is_some_and(|(it, _)| offset as usize + 8 > it.size) {
                            borrower.deny("a member lies beyond the structure that is lent");
                        }
                        ((call.registers[argument] + offset as usize) as *mut usize)
                            .write_unaligned(lent.seen);
                    }
                }
            }
            call.lent[index] = lent;
        }
        sys::erase(room, ARGUMENT_ROOM);
        let arguments = core::ptr::from_ref(return_address).add(1);
        gate::polytope_copy_arguments(
            room as *mut u8,
            arguments.cast(),
            0,
            gate::arguments::bound(UNKNOWN_ARGUMENT_BYTES, *return_address),
        );
        sys::set_errno(errno);
    }
    borrower.function
}

/// The copy of the structure that an argument points to, if it has one.
fn parent(call: &Call, borrower: Borrower, argument: usize) -> Option<(Lent, Use)> {
    let is_it = |it: &(usize, Buffer)| {
        it.1.pointer.member.is_none() && usize::from(it.1.pointer.argument) == argument
    };
    let (index, buffer) = borrower.buffers().find(is_it)?;
    Some((call.lent[index], buffer.rights)).filter(|(it, _)| it.seen != it.original)
}

/// Takes the bytes back, arguments before members, and wipes the copies.
///
/// # Safety
/// [`prepare`] has filled `call` in.
unsafe extern "C" fn finish(call: &mut Call) {
    let borrower = Borrower::of(call);
    // SAFETY: every range is one that `prepare` found in the caller's arguments, or its copy.
    unsafe {
        let errno = *libc::__errno_location();
        for (index, buffer) in borrower.buffers() {
            let Lent { original, size, seen, block } = call.lent[index];
            let advance = buffer
                .pointer
                .member
                .map_or(0, |_| take_back_member(call, borrower, index, buffer));
            if seen == original {
                continue;
            }
            let changed = match buffer.rights {
                Use::ReadWrite => size,
                Use::Append => advance,
                Use::Read | Use::Withheld => 0,
            };
            (original as *mut u8).copy_from_nonoverlapping(seen as *const u8, changed);
            sys::erase(seen, if buffer.rights == Use::Append { advance } else { size });
            // A function may return a pointer into what it was given.
            if call.registers[0].wrapping_sub(seen) <= size {
                call.registers[0] = call.registers[0] - seen + original;
            }
            next!(free)(block as Pointer);
        }
        sys::set_errno(errno);
    }
}

/// Points a member at the original again, and returns how far the callee has moved it.
///
/// The member and its length say what the next call borrows. So the callee may only shrink the
/// range that they span, or make it one that it can reach anyway.
unsafe fn take_back_member(call: &Call, borrower: Borrower, index: usize, buffer: Buffer) -> usize {
    let (Lent { original, size, seen, .. }, argument) =
        (call.lent[index], usize::from(buffer.pointer.argument));
    if call.given[argument] == 0
        || parent(call, borrower, argument).is_some_and(|it| it.1 == Use::Read)
    {
        return 0;
    }
    // SAFETY: as in `finish`, which has copied the structure back.
    unsafe {
        let pointer = value(buffer.pointer, &call.given);
        let advance = Some(pointer.wrapping_sub(seen)).filter(|&it| it <= size && seen != 0);
        let length = match buffer.size {
            Size::Given(given) if given.member.is_some() => value(given, &call.given),
            Size::Bytes(count) => count as usize,
            _ => size - advance.unwrap_or(0),
        };
        match advance.filter(|advance| length <= size - advance) {
            Some(advance) if seen != original => {
                let place = call.given[argument] + buffer.pointer.member.unwrap_or(0) as usize;
                (place as *mut usize).write_unaligned(original + advance);
                advance
            }
            Some(advance) => advance,
            None if pointer == 0
                || advance.is_none()
                    && borrower.reaches(span(pointer, length.max(1)), Access::ReadWrite) =>
            {
                0
            }
            None if seen == original
                && borrower.reaches(span(pointer, length), Access::ReadWrite) =>
            {
                0
            }
            None => denial::report_transfer(
                "wider loan",
                borrower.function,
                borrower.partition,
                call.caller,
            ),
        }
    }
}

/// Open memory for `size` bytes at any alignment. The callee can write the heap's own records, so
/// the result is checked.
fn allocate(borrower: Borrower, size: usize) -> usize {
    let size = size.saturating_add(ALIGNMENT);
    // SAFETY: takes no pointer.
    match unsafe { next!(malloc)(size) } as usize {
        0 => borrower.deny("no memory is left for a copy of this length"),
        block => checked(borrower, block, size),
    }
}

fn checked(borrower: Borrower, block: usize, size: usize) -> usize {
    match borrower.reaches(span(block, size), Access::ReadWrite) {
        true => block,
        false => borrower.deny("the ordinary heap is corrupt"),
    }
}

/// The same for a structure, whose copy keeps its address from call to call: zlib, for one,
/// remembers where its stream is.
fn stand_in(borrower: Borrower, original: usize, size: usize) -> usize {
    /// Its bytes follow.
    struct StandIn {
        next: *mut StandIn,
        original: Range<usize>,
    }
    static BUCKETS: [AtomicPtr<StandIn>; 4096] =
        [const { AtomicPtr::new(core::ptr::null_mut()) }; _];
    let bucket = &BUCKETS
        [original.wrapping_mul(0x9e37_79b9_7f4a_7c15) >> (usize::BITS - BUCKETS.len().ilog2())];
    let (first, whole) = (bucket.load(Ordering::Acquire), size_of::<StandIn>() + size);
    // SAFETY: entries are never freed. The list is open memory, so what it yields is checked.
    unsafe {
        let mut entries = core::iter::successors(first.as_ref(), |it| it.next.as_ref());
        if let Some(found) = entries.find(|it| it.original == span(original, size)) {
            return checked(borrower, core::ptr::from_ref(found) as usize, whole + ALIGNMENT)
                + size_of::<StandIn>();
        }
        let new = allocate(borrower, whole) as *mut StandIn;
        new.write(StandIn { next: first, original: span(original, size) });
        while let Err(other) =
            bucket.compare_exchange((*new).next, new, Ordering::Release, Ordering::Acquire)
        {
            (*new).next = other;
        }
        new.add(1) as usize
    }
}
