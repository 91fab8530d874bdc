//! Makes an unmodified shared library part of a partition, in memory, before its code runs.
//!
//! Control can reach a library only through an address that the library gave out: in a symbol, in
//! a relocated word, or from a `lea`. Each of those that names a function gets that function's
//! one thunk instead, so pointers still compare equal and calls within the library stay direct.

use core::ops::Range;

use libc::{PF_W, PF_X, PT_LOAD};
use polytope_abi::rights::PartitionId;

use super::rebind::{R_X86_64_64, R_X86_64_GLOB_DAT, R_X86_64_JUMP_SLOT};
use crate::backend::{memory, transitions};
use crate::base::line::Line;
use crate::base::list::List;
use crate::base::sealed::{Table, Writer};
use crate::base::{sealed_statics, sys};
use crate::gate;
use crate::model::partitions;
use crate::model::regions::{Kind, Region};
use crate::objects::frames::FrameIndex;
use crate::objects::object::{DT_INIT, Object, Relocation};
use crate::objects::patch::Patcher;
use crate::objects::thunks::Thunks;
use crate::objects::{modules, object, thunks};

const DT_FINI: usize = 13;
/// The address and size tags of packed relocations.
const RELR: (usize, usize) = (36, 35);
const R_X86_64_COPY: u32 = 5;
const R_X86_64_RELATIVE: u32 = 8;
const R_X86_64_IRELATIVE: u32 = 37;
const STT_FUNC: u8 = 2;
const STT_GNU_IFUNC: u8 = 10;
const STT_NOTYPE: u8 = 0;
const LEA: u8 = 0x8d;
const UNHEARD: &str = "it was linked without start files, so it must be loaded at start-up";

sealed_statics! { large
    /// The libraries that policies name, and their partitions.
    static CLAIMS: Table<(List<u8, 255>, PartitionId), 256> = Table::new();
}

fn refuse(library: &[u8], reason: &str) -> ! {
    Line::new().text("cannot put ").text(library).text(" in a partition: ").text(reason).refuse()
}

/// Records that a library belongs to a partition, now or whenever it is loaded.
pub fn claim(writer: &Writer, name: &[u8], partition: PartitionId) {
    match CLAIMS.find(|claim| *claim.0 == *name) {
        Some(claim) if claim.1 != partition => refuse(name, "two modules put it in different ones"),
        Some(_) => {}
        None => {
            _ = CLAIMS.push(writer, (List::truncated(name), partition), "libraries in partitions")
        }
    }
}

/// The partition that a policy puts `object` in.
fn partition_of(object: &Object) -> Option<PartitionId> {
    let names = [object.name(), object::file_name(object.path())];
    CLAIMS.find(|claim| names.contains(&&*claim.0)).map(|claim| claim.1)
}

/// Adopts the libraries that are claimed. Objects from `first_fresh` on have not run yet,
/// which for a batch that `is_late` holds only if they announce themselves.
pub fn adopt_claimed(objects: &[Object], first_fresh: usize, is_late: bool) {
    let mut adopted = List::<(&Object, PartitionId), 256>::new();
    for (index, library) in objects.iter().enumerate().filter(|_| partitions::have_libraries()) {
        let Some(partition) =
            partition_of(library).filter(|_| thunks::area(library.extent().start).is_none())
        else {
            continue;
        };
        if library.is_system_library() || library.is_runtime() {
            refuse(library.name(), "every partition's code depends on it");
        } else if modules::at(library.extent().start).is_some() {
            refuse(library.name(), "it is protected by a policy of its own");
        } else if index < first_fresh {
            refuse(library.name(), "it was in use before the module that names it was loaded");
        } else if is_late && !announces_itself(library) {
            refuse(library.name(), UNHEARD);
        }
        bind_within(library, partition, objects, first_fresh);
        redirect(library, partition, &objects[first_fresh..]);
        adopted.push((library, partition), "libraries in partitions");
    }
    crate::libraries::bind(&objects[first_fresh..], partition_of);
    adopted.iter().for_each(|&(library, partition)| take_data(library, partition));
}

/// Whether its `_init` calls the runtime's hook.
fn announces_itself(library: &Object) -> bool {
    let symbols = library.symbols();
    let mut imports = library.relocations().filter(|it| it.kind == R_X86_64_GLOB_DAT);
    imports.any(|import| symbols.name(symbols.get(import.symbol)) == b"__gmon_start__")
}

/// Ends the process if a claimed library was loaded without the runtime hearing of it.
pub fn refuse_unheard() {
    object::find_map(|library| {
        let is_missed =
            partition_of(&library).is_some() && thunks::area(library.extent().start).is_none();
        (is_missed && !announces_itself(&library)).then(|| refuse(library.name(), UNHEARD))
    });
}

fn take_data(library: &Object, partition: PartitionId) {
    let relro = library.relro();
    if !relro.contains(&(library.dynamic().as_ptr() as usize)) {
        refuse(
            library.name(),
            "the loader's data shares its writable pages; link it with -z relro",
        );
    }
    for (segment, flags) in library.segments(PT_LOAD).filter(|(_, flags)| flags & PF_W != 0) {
        let whole = sys::pages(&segment);
        let protection = sys::READ_WRITE | if flags & PF_X != 0 { libc::PROT_EXEC } else { 0 };
        for (start, end) in
            [(whole.start, whole.end.min(relro.start)), (whole.start.max(relro.end), whole.end)]
        {
            if start < end
                && !memory::add(Region { start, end, protection, partition, kind: Kind::Static })
            {
                refuse(library.name(), "the kernel refused to protect its data");
            }
        }
    }
}

/// Binds the partition's own lazy calls of a library's functions now. Later the loader would find
/// their thunks. A name that an earlier object defines too is left to the loader.
fn bind_within(library: &Object, partition: PartitionId, objects: &[Object], first_fresh: usize) {
    let earlier = || objects.iter().take_while(|it| it.bias != library.bias);
    let symbols = library.symbols();
    for user in objects[first_fresh..].iter().filter(|it| partition_of(it) == Some(partition)) {
        let (imports, mut patcher) = (user.symbols(), Patcher::new(user));
        for slot in user.relocations().filter(|it| it.kind == R_X86_64_JUMP_SLOT) {
            let (place, name) =
                (user.bias.wrapping_add(slot.offset), imports.name(imports.get(slot.symbol)));
            let is_lazy = !user.relro().contains(&place) && user.has_code_at(word_at(place));
            if let Some(symbol) = is_lazy.then(|| symbols.lookup(name)).flatten()
                && symbol.st_info & 15 == STT_FUNC
                && symbols.find_version(name, imports.version(slot.symbol))
                    == Some(symbols.address(symbol))
                && earlier().all(|it| it.symbols().lookup(name).is_none())
            {
                // SAFETY: the loader would bind the slot to that function.
                unsafe { patcher.write(place, symbols.address(symbol)) };
            }
        }
    }
}

/// Replaces the addresses of one library's functions.
struct Redirector<'a> {
    library: &'a Object,
    /// From its first executable byte to its last.
    code: Range<usize>,
    frames: FrameIndex,
    thunks: Thunks,
}

fn redirect(library: &Object, partition: PartitionId, users: &[Object]) {
    let Some(frames) = FrameIndex::of(library) else {
        refuse(library.name(), "it has no .eh_frame_hdr to find its functions by")
    };
    // SAFETY: both arrays hold addresses.
    let [constructors, destructors] = [object::INIT_ARRAY, object::FINI_ARRAY]
        .map(|tags| unsafe { library.table::<usize>(tags.0, tags.1) });
    let symbols = library.symbols();
    let capacity =
        frames.len() + symbols.count() as usize + constructors.len() + destructors.len() + 2;
    let mut thunks = Thunks::new(
        library,
        capacity,
        gate::lanes::library_entry(partition),
        transitions::entering(partition).0,
    );
    let mut patcher = Patcher::new(library);
    let mut code = library.extent().end..0;
    for segment in library.code() {
        code = code.start.min(segment.start)..code.end.max(segment.end);
    }

    let functions = symbols.defined().filter(|symbol| match symbol.st_info & 15 {
        STT_NOTYPE => frames.starts_function(symbols.address(symbol)),
        kind => matches!(kind, STT_FUNC | STT_GNU_IFUNC),
    });
    let unbiased = functions.map(|symbol| &raw const symbol.st_value as usize);
    let unbiased = unbiased.chain(
        [DT_INIT, DT_FINI]
            .into_iter()
            .filter_map(|tag| Some(core::ptr::from_ref(library.entry(tag)?) as usize)),
    );
    let biased =
        constructors.iter().chain(destructors).map(|word| core::ptr::from_ref(word) as usize);
    for (place, bias) in
        unbiased.map(|place| (place, library.bias)).chain(biased.map(|place| (place, 0)))
    {
        let function = word_at(place).wrapping_add(bias);
        if code.contains(&function) {
            // SAFETY: the word names a function, and so does the thunk. Nothing runs the library.
            unsafe { patcher.write(place, thunks.get(function).wrapping_sub(bias)) };
        }
    }

    let mut redirector = Redirector { library, code, frames, thunks };
    redirector.instructions(&mut patcher);
    redirector.packed_relocations(&mut patcher);
    drop(patcher);
    for user in users.iter().filter(|user| !user.is_runtime()) {
        let mut patcher = Patcher::new(user);
        let is_inside = partition_of(user) == Some(partition);
        for relocation in user.relocations() {
            redirector.relocation(user, relocation, is_inside, &mut patcher);
        }
    }
    redirector.thunks.finish();
}

fn word_at(place: usize) -> usize {
    // SAFETY: callers pass places that the loader has read or written.
    unsafe { (place as *const usize).read_unaligned() }
}

impl Redirector<'_> {
    /// The thunk for `address`, unless that is no function: data, a label or a cold part.
    fn thunk(&mut self, address: usize) -> Option<usize> {
        if !self.code.contains(&address) {
            return None;
        }
        self.thunks
            .find(address)
            .or_else(|| self.frames.starts_function(address).then(|| self.thunks.get(address)))
    }

    fn word(&mut self, place: usize, patcher: &mut Patcher) {
        if let Some(thunk) = self.thunk(word_at(place)) {
            // SAFETY: the word points to the function that the thunk leads to.
            unsafe { patcher.write(place, thunk) };
        }
    }

    fn relocation(
        &mut self,
        user: &Object,
        relocation: &Relocation,
        is_inside: bool,
        patcher: &mut Patcher,
    ) {
        let place = user.bias.wrapping_add(relocation.offset);
        match relocation.kind {
            R_X86_64_JUMP_SLOT if is_inside => {}
            R_X86_64_RELATIVE | R_X86_64_IRELATIVE if user.bias != self.library.bias => {}
            R_X86_64_64 | R_X86_64_GLOB_DAT | R_X86_64_JUMP_SLOT | R_X86_64_RELATIVE
            | R_X86_64_IRELATIVE => {
                self.word(place, patcher);
            }
            // A copied table, such as a vtable, holds the addresses from before.
            R_X86_64_COPY => {
                let words = user.symbols().get(relocation.symbol).st_size as usize / 8;
                (0..words).for_each(|index| self.word(place + 8 * index, patcher));
            }
            _ => {}
        }
    }

    /// An even entry is an address, and an odd one a bitmap of the 63 words that follow.
    fn packed_relocations(&mut self, patcher: &mut Patcher) {
        let mut next = 0;
        // SAFETY: the table holds words.
        for &entry in unsafe { self.library.table::<usize>(RELR.0, RELR.1) } {
            let (start, bits, covered) = match entry & 1 {
                0 => (self.library.bias.wrapping_add(entry), 1, 1),
                _ => (next, entry >> 1, 63),
            };
            (0..covered)
                .filter(|bit| bits >> bit & 1 != 0)
                .for_each(|bit| self.word(start + 8 * bit, patcher));
            next = start + 8 * covered;
        }
    }

    /// Finds `lea r64, [rip + function]` without decoding: three fixed bytes and a displacement
    /// that hits the start of a function do not occur by chance.
    fn instructions(&mut self, patcher: &mut Patcher) {
        for segment in self.library.code() {
            // SAFETY: the segment is mapped.
            let opcodes =
                unsafe { sys::each_byte(segment.start + 1..segment.end.saturating_sub(5), LEA) };
            opcodes.for_each(|opcode| self.lea(opcode, patcher));
        }
    }

    /// Whether a function takes its own address only to add the distance to its GOT, as code of the
    /// large model does with a `movabs` near its start.
    fn is_base_of_large_model(&self, target: usize, lea_end: usize) -> bool {
        const NEAR: usize = 64;
        if lea_end.wrapping_sub(target) > NEAR {
            return false;
        }
        let bytes = self.library.bytes_from(target).unwrap_or_default();
        bytes.windows(10).take(2 * NEAR).any(|bytes| {
            let sum = target.wrapping_add(word_at(bytes.as_ptr() as usize + 2));
            bytes[0] & 0xfe == 0x48
                && bytes[1] & 0xf8 == 0xb8
                && (self.code.end..=self.library.extent().end).contains(&sum)
        })
    }

    fn lea(&mut self, opcode: usize, patcher: &mut Patcher) {
        // SAFETY: the caller checked that the seven bytes are in the segment.
        let [prefix, _, operands, displacement @ ..] = unsafe { *((opcode - 1) as *const [u8; 7]) };
        if prefix & 0xfb != 0x48 || operands & 0xc7 != 5 {
            return;
        }
        let end = opcode + 6;
        let target = end.wrapping_add_signed(i32::from_le_bytes(displacement) as isize);
        if !self.is_base_of_large_model(target, end)
            && let Some(thunk) = self.thunk(target)
        {
            // SAFETY: nothing runs the library yet, and its thunks are within reach.
            unsafe { patcher.write(opcode + 2, thunk.wrapping_sub(end) as i32) };
        }
    }
}
