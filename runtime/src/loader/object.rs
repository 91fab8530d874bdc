//! A loaded ELF object, read from its own memory. The loader has checked all of it.

use core::ffi::{CStr, c_char, c_int, c_void};
use core::ops::{ControlFlow, Range};
use core::slice;

use libc::{Elf64_Phdr, Elf64_Sym, PF_X, PT_DYNAMIC, PT_GNU_EH_FRAME, PT_GNU_RELRO, PT_LOAD};

use crate::sys::PAGE;

const DT_PLTRELSZ: usize = 2;
const DT_HASH: usize = 4;
const DT_STRTAB: usize = 5;
const DT_SYMTAB: usize = 6;
const DT_RELA: usize = 7;
const DT_RELASZ: usize = 8;
/// The tag of the initialisation function.
pub const DT_INIT: usize = 12;
const DT_SONAME: usize = 14;
const DT_JMPREL: usize = 23;
const DT_GNU_HASH: usize = 0x6fff_fef5;
const DT_VERSYM: usize = 0x6fff_fff0;
const OLD_VERSION: u16 = 0x8000;

/// An entry of a relocation table.
#[repr(C)]
pub struct Relocation {
    pub offset: usize,
    pub kind: u32,
    pub symbol: u32,
    pub addend: usize,
}

/// One object. Its memory stays valid until the program unloads it.
#[derive(Clone, Copy)]
pub struct Object {
    pub bias: usize,
    pub headers: &'static [Elf64_Phdr],
    path: *const c_char,
    /// How many objects the process had unloaded when this one was listed.
    pub unloads: u64,
}

/// Visits the objects in load order, with the loader's list locked.
pub fn each<R>(mut visit: impl FnMut(Object) -> ControlFlow<R>) -> Option<R> {
    type Visitor<'a> = &'a mut dyn FnMut(Object) -> bool;
    unsafe extern "C" fn step(
        info: *mut libc::dl_phdr_info,
        _: usize,
        visit: *mut c_void,
    ) -> c_int {
        // SAFETY: libc describes a loaded object, and passes the visitor through.
        unsafe {
            let info = &*info;
            let headers = slice::from_raw_parts(info.dlpi_phdr, info.dlpi_phnum.into());
            let (bias, path) = (info.dlpi_addr as usize, info.dlpi_name);
            (*visit.cast::<Visitor>())(Object { bias, headers, path, unloads: info.dlpi_subs })
                .into()
        }
    }
    let mut result = None;
    let mut visitor: Visitor = &mut |object| {
        result = visit(object).break_value();
        result.is_some()
    };
    // SAFETY: `step` takes this visitor, which outlives the call.
    unsafe { libc::dl_iterate_phdr(Some(step), (&raw mut visitor).cast()) };
    result
}

/// The first answer that an object gives, in load order.
pub fn find_map<R>(mut ask: impl FnMut(Object) -> Option<R>) -> Option<R> {
    each(|object| ask(object).map_or(ControlFlow::Continue(()), ControlFlow::Break))
}

impl Object {
    /// The path that it was loaded from. The program's is empty.
    pub fn path(&self) -> &'static CStr {
        // SAFETY: the loader keeps the name for as long as the object.
        unsafe { CStr::from_ptr(self.path) }
    }

    /// Its soname, or else its file's name.
    pub fn name(&self) -> &'static [u8] {
        match self.value(DT_SONAME) {
            Some(offset) => self.symbols().string(offset),
            None => super::file_name(self.path()),
        }
    }

    /// The addresses and flags of the segments of one type.
    pub fn segments(&self, kind: u32) -> impl Iterator<Item = (Range<usize>, u32)> + use<> {
        let bias = self.bias;
        self.headers.iter().filter(move |header| header.p_type == kind).map(move |header| {
            let start = bias.wrapping_add(header.p_vaddr as usize);
            (start..start + header.p_memsz as usize, header.p_flags)
        })
    }

    fn first(&self, kind: u32) -> Option<Range<usize>> {
        self.segments(kind).next().map(|(range, _)| range)
    }

    /// From its first byte to its last.
    pub fn extent(&self) -> Range<usize> {
        let ranges = self.segments(PT_LOAD).map(|(range, _)| range);
        ranges.reduce(|all, one| all.start.min(one.start)..all.end.max(one.end)).unwrap_or(0..0)
    }

    /// The loaded segment that holds `address`.
    pub fn segment_at(&self, address: usize) -> Option<(Range<usize>, u32)> {
        self.segments(PT_LOAD).find(|(range, _)| range.contains(&address))
    }

    /// Whether `address` is in one of its executable segments.
    pub fn has_code_at(&self, address: usize) -> bool {
        self.segment_at(address).is_some_and(|(_, flags)| flags & PF_X != 0)
    }

    /// The pages that the loader made read-only after relocation.
    pub fn relro(&self) -> Range<usize> {
        let range = self.first(PT_GNU_RELRO).unwrap_or(0..0);
        range.start & !(PAGE - 1)..range.end & !(PAGE - 1)
    }

    /// The (tag, value) pairs of the dynamic section.
    pub fn dynamic(&self) -> &'static [[usize; 2]] {
        // SAFETY: the segment is mapped and holds such pairs.
        self.first(PT_DYNAMIC).map_or(&[], |range| unsafe { array(range.start, range.len()) })
    }

    /// The value of a dynamic tag, where it lies.
    pub fn entry(&self, tag: usize) -> Option<&'static usize> {
        let mut entries = self.dynamic().iter().take_while(|entry| entry[0] != 0);
        entries.find(|entry| entry[0] == tag).map(|entry| &entry[1])
    }

    /// The value of a dynamic tag.
    pub fn value(&self, tag: usize) -> Option<usize> {
        self.entry(tag).copied()
    }

    /// The address that a dynamic tag holds. The loader has added the bias to some of them.
    pub fn address(&self, tag: usize) -> Option<usize> {
        let value = self.value(tag)?;
        Some(if self.segment_at(value).is_some() { value } else { value.wrapping_add(self.bias) })
    }

    /// The array of `T` that two dynamic tags give the address and the size of.
    ///
    /// # Safety
    /// The tags describe an array of `T`.
    pub unsafe fn table<T>(&self, address_tag: usize, size_tag: usize) -> &'static [T] {
        match (self.address(address_tag), self.value(size_tag)) {
            // SAFETY: the caller's contract.
            (Some(start), Some(size @ 1..)) => unsafe { array(start, size) },
            _ => &[],
        }
    }

    /// Its relocations, apart from the packed ones.
    pub fn relocations(&self) -> impl Iterator<Item = &'static Relocation> + use<> {
        // SAFETY: on x86-64 both tables have this form.
        unsafe { self.table(DT_RELA, DT_RELASZ).iter().chain(self.table(DT_JMPREL, DT_PLTRELSZ)) }
    }

    /// Its dynamic symbols.
    pub fn symbols(&self) -> Symbols {
        let address = |tag| self.address(tag).unwrap_or(0);
        Symbols {
            table: address(DT_SYMTAB) as _,
            strings: address(DT_STRTAB) as _,
            versions: address(DT_VERSYM) as _,
            gnu_hash: address(DT_GNU_HASH) as _,
            old_hash: address(DT_HASH) as _,
            bias: self.bias,
        }
    }

    /// Whether `address` is a PLT entry that stands for another object's function.
    pub fn imports_at(&self, address: usize) -> bool {
        let symbols = self.symbols();
        let mut imports = self.relocations().map(|relocation| symbols.get(relocation.symbol));
        self.bias == 0 && imports.any(|it| it.st_shndx == 0 && it.st_value as usize == address)
    }

    /// The bytes of `.eh_frame_hdr`.
    pub fn unwind_index(&self) -> Option<&'static [u8]> {
        let range = self.first(PT_GNU_EH_FRAME)?;
        // SAFETY: the segment is mapped.
        Some(unsafe { array(range.start, range.len()) })
    }

    /// The bytes from `address` to the end of its segment.
    pub fn bytes_from(&self, address: usize) -> Option<&'static [u8]> {
        let (range, _) = self.segment_at(address)?;
        // SAFETY: the segment is mapped.
        Some(unsafe { array(address, range.end - address) })
    }
}

unsafe fn array<T>(start: usize, size: usize) -> &'static [T] {
    // SAFETY: the caller knows that the bytes are mapped and hold `T`s.
    unsafe { slice::from_raw_parts(start as *const T, size / size_of::<T>()) }
}

/// An object's dynamic symbol table.
pub struct Symbols {
    table: *const Elf64_Sym,
    strings: *const c_char,
    versions: *const u16,
    gnu_hash: *const u32,
    old_hash: *const u32,
    bias: usize,
}

impl Symbols {
    /// The symbol that one of the object's relocations or hash chains names.
    pub fn get(&self, index: u32) -> &'static Elf64_Sym {
        // SAFETY: the object's own indices are within its table.
        unsafe { &*self.table.add(index as usize) }
    }

    fn string(&self, offset: usize) -> &'static [u8] {
        // SAFETY: the object's own offsets are within its string table.
        unsafe { CStr::from_ptr(self.strings.add(offset)).to_bytes() }
    }

    /// A symbol's name.
    pub fn name(&self, symbol: &Elf64_Sym) -> &'static [u8] {
        self.string(symbol.st_name as usize)
    }

    /// A defined symbol's address.
    pub fn address(&self, symbol: &Elf64_Sym) -> usize {
        self.bias.wrapping_add(symbol.st_value as usize)
    }

    /// The GNU hash table's buckets, each the index of its first symbol.
    fn buckets(&self) -> &[u32] {
        // SAFETY: four header words and the Bloom filter's 64-bit words precede the buckets.
        unsafe {
            let [count, _, filter_words] = *self.gnu_hash.cast::<[u32; 3]>();
            slice::from_raw_parts(self.gnu_hash.add(4 + 2 * filter_words as usize), count as usize)
        }
    }

    /// The indices in the bucket that starts at `first`.
    fn chain(&self, first: u32) -> Range<u32> {
        // SAFETY: a word for each hashed symbol follows the buckets; the last of a bucket is odd.
        let is_last = |index: &u32| unsafe {
            let hashes = self.buckets().as_ptr_range().end;
            *hashes.add((index - *self.gnu_hash.add(1)) as usize) & 1 != 0
        };
        if first == 0 { 0..0 } else { first..(first..).find(is_last).map_or(0, |last| last + 1) }
    }

    /// How many symbols there are, up to the last that can be looked up.
    pub fn count(&self) -> u32 {
        if !self.gnu_hash.is_null() {
            self.chain(self.buckets().iter().copied().max().unwrap_or(0)).end
        } else if !self.old_hash.is_null() {
            // SAFETY: the table's second word is the number of symbols.
            unsafe { *self.old_hash.add(1) }
        } else {
            0
        }
    }

    /// The symbols that the object defines.
    pub fn defined(&self) -> impl Iterator<Item = &'static Elf64_Sym> {
        (0..self.count()).map(|index| self.get(index)).filter(|symbol| symbol.st_shndx != 0)
    }

    /// The address of the current version of `name`, if the object defines it.
    pub fn find(&self, name: &[u8]) -> Option<usize> {
        self.lookup(name).map(|symbol| self.address(symbol))
    }

    /// The current version of `name`, if the object defines it.
    pub fn lookup(&self, name: &[u8]) -> Option<&'static Elf64_Sym> {
        let mut candidates = if self.gnu_hash.is_null() {
            0..self.count()
        } else {
            let buckets = self.buckets();
            self.chain(buckets[(hash(name) as usize).checked_rem(buckets.len())?])
        };
        let index = candidates.find(|&index| {
            // SAFETY: the version table has an entry for each symbol.
            let is_old = !self.versions.is_null()
                && unsafe { *self.versions.add(index as usize) } & OLD_VERSION != 0;
            self.get(index).st_shndx != 0 && !is_old && self.name(self.get(index)) == name
        })?;
        Some(self.get(index))
    }
}

/// The hash function of GNU symbol tables.
pub fn hash(name: &[u8]) -> u32 {
    name.iter().fold(5381, |hash: u32, &byte| hash.wrapping_mul(33).wrapping_add(byte.into()))
}
