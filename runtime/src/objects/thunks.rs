//! Gates for a library's functions, made at run time in pages near it.

use core::mem::offset_of;
use core::ops::Range;

use polytope_abi::module::{Gate, UNKNOWN_ARGUMENT_BYTES};

use crate::base::line::Line;
use crate::base::list::Scratch;
use crate::base::sealed::{Table, Writer};
use crate::base::sys::PAGE;
use crate::base::{sealed_statics, sys};
use crate::objects::object::Object;

/// How far a 32-bit displacement reaches.
const REACH: usize = i32::MAX as usize;
/// The area's first slot holds the address of the runtime's gate, and then these.
const LIBRARY_OFFSET: usize = 8;
const ROW_OFFSET: usize = 16;

#[repr(C, align(8))]
struct Thunk {
    code: [u8; 44],
    record: Gate,
}

/// A call from the library itself has its rights already. As in a PLT, `r11` is free.
#[rustfmt::skip]
const CODE: [u8; 44] = [
    0xf3, 0x0f, 0x1e, 0xfa,        // endbr64
    0x4c, 0x8b, 0x1c, 0x24,        // mov r11, [rsp]
    0x4c, 0x2b, 0x1d, 0, 0, 0, 0,  // sub r11, [the library's first address]
    0x49, 0x81, 0xfb, 0, 0, 0, 0,  // cmp r11, the library's size
    0x0f, 0x82, 0, 0, 0, 0,        // jb function
    0x4c, 0x8d, 0x1d, 9, 0, 0, 0,  // lea r11, [record]
    0x3e, 0xff, 0x25, 0, 0, 0, 0,  // notrack jmp [the runtime's gate]
    INT3, INT3,
];
/// Where the instructions with a blank end.
const ENDS: [usize; 4] = [15, 22, 28, 42];
const INT3: u8 = 0xcc;

sealed_statics! { large
    /// Each library's first address, and its thunks.
    static AREAS: Table<(usize, usize, usize), 256> = Table::new();
}

/// One library's thunks, while they are being made.
pub struct Thunks {
    library: Range<usize>,
    area: Range<usize>,
    count: usize,
    /// A hash table of thunk numbers, by function.
    numbers: Scratch<u32>,
}

impl Thunks {
    /// Room for `capacity` thunks that have the gate at `enter` apply `row`.
    pub fn new(library: &Object, capacity: usize, enter: usize, row: u32) -> Self {
        let size = ((capacity + 1) * size_of::<Thunk>()).next_multiple_of(PAGE);
        let Some(start) = map_near(library.extent(), size) else {
            Line::new().text("no memory for the gates of ").text(library.name()).refuse()
        };
        // Most exported symbols are functions.
        sys::populate(start, library.symbols().count() as usize * size_of::<Thunk>());
        // SAFETY: the area is fresh and writable, and zero is a valid number.
        let numbers: Scratch<u32> = unsafe {
            (start as *mut usize).write(enter);
            ((start + LIBRARY_OFFSET) as *mut usize).write(library.extent().start);
            ((start + ROW_OFFSET) as *mut u32).write(row);
            Scratch::zeroed((capacity + capacity / 4 + 1).next_power_of_two())
        };
        sys::populate(numbers.as_ptr() as usize, size_of_val(&*numbers));
        Self { library: library.extent(), area: start..start + size, count: 0, numbers }
    }

    /// The thunk of `function`, or else the free place for its number.
    fn search(&self, function: usize) -> Result<usize, usize> {
        let mask = self.numbers.len() - 1;
        let mut index = (function.wrapping_mul(0x9e37_79b9_7f4a_7c15) >> 32) & mask;
        while self.numbers[index] != 0 {
            let thunk = self.area.start + self.numbers[index] as usize * size_of::<Thunk>();
            if target(thunk) == function {
                return Ok(thunk);
            }
            index = (index + 1) & mask;
        }
        Err(index)
    }

    /// The thunk of `function`, if it has one.
    pub fn find(&self, function: usize) -> Option<usize> {
        self.search(function).ok()
    }

    /// The one thunk of `function`.
    pub fn get(&mut self, function: usize) -> usize {
        let index = match self.search(function) {
            Ok(thunk) => return thunk,
            Err(index) => index,
        };
        self.count += 1;
        self.numbers[index] = self.count as u32;
        let thunk = self.area.start + self.count * size_of::<Thunk>();
        assert!(thunk + size_of::<Thunk>() <= self.area.end);
        let distance = |to: usize, offset: usize| to.wrapping_sub(thunk + offset) as i32;
        let record = Gate {
            target: distance(function, offset_of!(Thunk, record)),
            row: distance(self.area.start + ROW_OFFSET, offset_of!(Thunk, record)),
            argument_bytes: UNKNOWN_ARGUMENT_BYTES,
            ..Gate::default()
        };
        let blanks = [
            distance(self.area.start + LIBRARY_OFFSET, ENDS[0]),
            self.library.len() as i32,
            distance(function, ENDS[2]),
            distance(self.area.start, ENDS[3]),
        ];
        // SAFETY: the slot is unused and inside the area.
        unsafe {
            (thunk as *mut Thunk).write(Thunk { code: CODE, record });
            for index in 0..ENDS.len() {
                ((thunk + ENDS[index] - 4) as *mut i32).write_unaligned(blanks[index]);
            }
        }
        thunk
    }

    /// Makes the thunks executable.
    pub fn finish(self) {
        // SAFETY: the area is this value's own.
        if !unsafe { sys::make_code(&self.area) } {
            Line::new()
                .text("the system forbids the executable memory that `libraries` needs")
                .refuse();
        }
        let area = (self.library.start, self.area.start, self.area.end);
        AREAS.push(&Writer::new(), area, "libraries in partitions");
    }
}

/// Maps memory from which all of `library` is within reach.
pub fn map_near(library: Range<usize>, size: usize) -> Option<usize> {
    let is_near = |start: usize| library.end.max(start + size) - library.start.min(start) < REACH;
    let anywhere = sys::map(size)?;
    if is_near(anywhere) {
        return Some(anywhere);
    }
    // SAFETY: nothing has used the pages.
    unsafe { sys::unmap(anywhere, size) };
    let lowest = library.end.saturating_sub(REACH).next_multiple_of(PAGE);
    let mut places =
        (lowest..library.start + REACH).step_by(1 << 20).filter(|&start| is_near(start));
    places.find(|&start| sys::map_at(start, size, sys::READ_WRITE))
}

fn target(thunk: usize) -> usize {
    let record = thunk + offset_of!(Thunk, record);
    // SAFETY: callers pass a slot of a mapped area.
    record.wrapping_add_signed(unsafe { (*(record as *const Gate)).target } as isize)
}

/// The record of the thunk at `address`, if there is one.
pub fn record(address: usize) -> Option<&'static Gate> {
    AREAS.find(|&(_, start, end)| {
        (start + 1..=end - size_of::<Thunk>()).contains(&address)
            && (address - start).is_multiple_of(size_of::<Thunk>())
    })?;
    // SAFETY: the slot lies in a mapped area. An unused one is zeros.
    Some(unsafe { &(*(address as *const Thunk)).record }).filter(|it| it.target != 0)
}

/// Whether a record is a thunk's.
pub fn is_record(gate: *const Gate) -> bool {
    record((gate as usize).wrapping_sub(offset_of!(Thunk, record))).is_some()
}

/// The function that `address` is the thunk of, or else `address`.
pub fn function_behind(address: usize) -> usize {
    record(address).map_or(address, |_| target(address))
}

/// The pages that hold the thunks of the library that starts at `library`.
pub fn area(library: usize) -> Option<Range<usize>> {
    AREAS.find(|area| area.0 == library).map(|(_, start, end)| start..end)
}

/// Whether any pages of thunks lie in `range`.
pub fn overlap(range: &Range<usize>) -> bool {
    AREAS.find(|&(_, start, end)| start < range.end && range.start < end).is_some()
}

/// The name and the value of the exported symbol that holds `address`. The value may be a thunk.
pub fn symbol_at(object: &Object, address: usize) -> Option<(&'static [u8], usize)> {
    let symbols = object.symbols();
    let found = symbols.around(address, function_behind)?;
    Some((symbols.name(found), symbols.address(found)))
}

/// Unmaps the thunks of a library that is gone.
pub fn forget(writer: &Writer, library: usize) {
    if let Some(area) = area(library) {
        AREAS.retain(writer, |area| area.0 != library);
        // SAFETY: the functions that they lead to no longer exist.
        unsafe { sys::unmap(area.start, area.len()) };
    }
}
