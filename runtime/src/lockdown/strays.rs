//! Removes the bytes of WRPKRU and XRSTOR that a library's code holds by chance.
//!
//! They lie in a distance, or straddle two instructions. A branch is pointed at a jump nearby, an
//! `add` of two registers is spelt the other way, and any other instruction that is long enough moves
//! out of line. Bytes in a constant, in data or in a real instruction stay, and are reported.

use core::ops::Range;

use super::code::{changes_rights, sequences};
use super::lengths::{self, Shape};
use crate::base::line::Line;
use crate::base::list::List;
use crate::base::sys;
use crate::base::sys::PAGE;
use crate::objects::frames::FrameIndex;
use crate::objects::object::Object;
use crate::objects::patch::Patcher;
use crate::objects::thunks;

const JUMP: u8 = 0xe9;
const JUMP_SIZE: usize = 5;
const INT3: u8 = 0xcc;
/// The room for one instruction and a jump back, at any of several offsets.
const SLOT: usize = 32;

type Bytes = List<u8, SLOT>;

/// Mends what it can of an object whose code no thread is running, and returns the page of what moved.
pub fn remove(object: &Object) -> Option<Range<usize>> {
    let mut sites = List::<usize, { PAGE / SLOT }>::new();
    object.code().flat_map(sequences).for_each(|site| _ = sites.try_push(site));
    sites.first()?;
    let page = thunks::map_near(object.extent(), PAGE).map(|start| start..start + PAGE);
    if let Some((page, frames)) = page.as_ref().zip(FrameIndex::of(object)) {
        let mut patcher = Patcher::new(object);
        for (&site, slot) in sites.iter().zip(page.clone().step_by(SLOT)) {
            let function = frames.code_around(site).filter(|it| object.has_code_at(it.end - 1));
            function.and_then(|it| mend(&it, site, slot, &mut patcher));
        }
    }
    // SAFETY: the page is fresh.
    if page.as_ref().is_some_and(|it| !unsafe { sys::make_code(it) }) {
        Line::new().text("the system forbids the executable memory that `lockdown` needs").refuse();
    }
    if let Some(site) = object.code().flat_map(sequences).next() {
        let mut line = Line::new();
        line.text("lockdown: the bytes of WRPKRU or XRSTOR stay executable at ")
            .text(object.name());
        line.text("+").hex(site - object.bias).note();
    }
    page
}

fn code(range: Range<usize>) -> &'static [u8] {
    // SAFETY: callers pass part of a loaded segment.
    unsafe { core::slice::from_raw_parts(range.start as *const u8, range.len()) }
}

fn mend(function: &Range<usize>, site: usize, slot: usize, patcher: &mut Patcher) -> Option<()> {
    // Decoding that ends exactly with the function has kept in step.
    let (mut at, mut around) = (function.start, List::<(usize, Shape), 3>::new());
    while at < function.end {
        let shape = lengths::shape(code(at..function.end))?;
        if at < site + 3 && site < at + shape.length {
            around.try_push((at, shape));
        }
        at += shape.length;
    }
    let mut attempts =
        around.iter().flat_map(|&(at, shape)| (0..8).map(move |shift| (at, shape, slot + shift)));
    attempts.find_map(|(at, shape, copy)| {
        let (in_place, moved) = replacement(at, shape, copy)?;
        // A sequence can reach two bytes into either neighbour.
        let mut context = Bytes::truncated(code(at - 2..at + shape.length + 2));
        context[2..2 + shape.length].copy_from_slice(&in_place);
        let is_clean = |bytes: &[u8]| {
            !changes_rights(bytes.as_ptr() as usize..bytes.as_ptr() as usize + bytes.len())
        };
        (is_clean(&context) && is_clean(&moved)).then(|| {
            // SAFETY: the slot is unused, and the new bytes do what the old ones did.
            unsafe {
                sys::store(copy, moved.as_ptr() as usize, moved.len());
                in_place.iter().zip(at..).for_each(|(&byte, place)| patcher.write(place, byte));
            }
        })
    })
}

/// What stands in the place of the instruction at `at`, and what goes to `copy`.
fn replacement(at: usize, shape: Shape, copy: usize) -> Option<(Bytes, Bytes)> {
    let end = at + shape.length;
    let (mut in_place, mut moved) = (Bytes::truncated(code(at..end)), Bytes::new());
    let set = |bytes: &mut [u8], offset: usize, distance: usize| {
        bytes[offset..offset + 4].copy_from_slice(&(distance as u32).to_le_bytes());
    };
    let jump = |bytes: &mut Bytes, start: usize, to: usize| {
        let offset = bytes.len();
        [JUMP, 0, 0, 0, 0].into_iter().for_each(|byte| _ = bytes.try_push(byte));
        set(bytes, offset + 1, to.wrapping_sub(start + offset + JUMP_SIZE));
    };
    let stored =
        |offset: usize| Some(i32::from_le_bytes(*in_place.get(offset..)?.first_chunk()?) as isize);
    let target =
        shape.distance.and_then(|offset| Some((offset, end.wrapping_add_signed(stored(offset)?))));
    // A call would leave a return address that no unwinder knows.
    let is_call = (shape.map, in_place[shape.opcode]) == (0, 0xff)
        && in_place[shape.opcode + 1] >> 4 & 3 == 1;
    match target {
        _ if in_place[..] == [0x01, 0xef] => in_place.copy_from_slice(&[0x03, 0xfd]), // add edi, ebp
        Some((offset, target)) if shape.is_branch => {
            set(&mut in_place, offset, copy.wrapping_sub(end));
            jump(&mut moved, copy, target);
        }
        _ if shape.length < JUMP_SIZE || is_call => return None,
        _ => {
            moved = core::mem::replace(&mut in_place, Bytes::new());
            if let Some((offset, target)) = target {
                set(&mut moved, offset, target.wrapping_sub(copy + shape.length));
            }
            jump(&mut moved, copy, end);
            jump(&mut in_place, at, copy);
            (JUMP_SIZE..shape.length).for_each(|_| _ = in_place.try_push(INT3));
        }
    }
    Some((in_place, moved))
}
