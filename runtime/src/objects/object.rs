//! A loaded ELF object, read from its own memory. The loader has checked all of it.

use core::ffi::{CStr, c_char, c_int, c_void};
use core::ops::{ControlFlow, Range};
use core::slice;

use libc::{Elf64_Phdr, Elf64_Sym, PF_X, PT_DYNAMIC, PT_GNU_EH_FRAME, PT_GNU_RELRO, PT_LOAD};

use crate::base::sys::PAGE;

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
const DT_NEEDED: usize = 1;
const DT_FLAGS_1: usize = 0x6fff_fffb;
const DT_VERDEF: usize = 0x6fff_fffc;
const DT_VERNEED: usize = 0x6fff_fffe;
/// The address and size tags of the arrays of constructors and destructors.
pub const INIT_ARRAY: (usize, usize) = (25, 27);
pub const FINI_ARRAY: (usize, usize) = (26, 28);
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

/// The last part of a path.
pub fn file_name(path: &CStr) -> &[u8] {
    path.to_bytes().rsplit(|&byte| byte == b'/').next().unwrap_or_default()
}

/// The loaded object with this soname.
pub fn named(name: &[u8]) -> Option<Object> {
    find_map(|object| (object.name() == name).then_some(object))
}

/// The C library.
pub fn libc() -> Option<Object> {
    named(b"libc.so.6")
}

/// The object that holds `address`, by the loader's own list.
pub fn holding(address: usize) -> Option<Object> {
    find_map(|object| object.segment_at(address).map(|_| object))
}

/// Whether the loader finds the runtime's definitions before libc's.
pub fn runtime_precedes_libc() -> bool {
    let decides = |object: &Object| object.is_runtime() || object.name() == b"libc.so.6";
    find_map(|object| decides(&object).then(|| object.is_runtime())) == Some(true)
}

/// How many objects the process has unloaded.
pub fn unloads() -> u64 {
    find_map(|object| Some(object.unloads)).unwrap_or(0)
}

/// The name that the program was started by. It is empty until libc's constructor has run.
pub fn program_name() -> &'static CStr {
    unsafe extern "C" {
        static program_invocation_name: *const c_char;
    }
    // SAFETY: libc's variable is null or a C string.
    unsafe { program_invocation_name.as_ref().map_or(c"?", |name| CStr::from_ptr(name)) }
}

/// Whether no constructor has run yet, not even libc's.
pub fn is_starting() -> bool {
    program_name().is_empty()
}

impl Object {
    /// Whether it is the program.
    pub fn is_program(&self) -> bool {
        self.path().is_empty()
    }

    /// Whether it is a copy of the runtime. Modules in different folders each load their own.
    pub fn is_runtime(&self) -> bool {
        let name = self.name();
        name.starts_with(b"libpolytope.so.") || name.starts_with(b"libpolytope-audit.so.")
    }

    /// Whether it is the dynamic loader.
    pub fn is_loader(&self) -> bool {
        self.name().starts_with(b"ld-linux")
    }

    /// Whether it is the C library or one that a compiler brings.
    pub fn is_system_library(&self) -> bool {
        polytope_abi::is_system_library(self.name())
            || self.path().to_bytes().windows(7).any(|part| part == b"/gconv/")
    }

    /// Whether it was linked with `-z nodelete`.
    pub fn is_never_unloaded(&self) -> bool {
        const DF_1_NODELETE: usize = 8;
        self.value(DT_FLAGS_1).is_some_and(|flags| flags & DF_1_NODELETE != 0)
    }

    /// Whether it links against the library with this soname.
    pub fn needs(&self, name: &[u8]) -> bool {
        let mut entries = self.dynamic().iter().take_while(|entry| entry[0] != 0);
        entries.any(|entry| entry[0] == DT_NEEDED && self.symbols().string(entry[1]) == name)
    }

    /// Its executable segments.
    pub fn code(&self) -> impl Iterator<Item = Range<usize>> + use<> {
        self.segments(PT_LOAD).filter(|(_, flags)| flags & PF_X != 0).map(|(range, _)| range)
    }

    /// The path that it was loaded from. The program's is empty.
    pub fn path(&self) -> &'static CStr {
        // SAFETY: the loader keeps the name for as long as the object.
        unsafe { CStr::from_ptr(self.path) }
    }

    /// Its soname, or else its file's name.
    pub fn name(&self) -> &'static [u8] {
        match self.value(DT_SONAME) {
            Some(offset) => self.symbols().string(offset),
            None => file_name(self.path()),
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
            defined_versions: address(DT_VERDEF),
            needed_versions: address(DT_VERNEED),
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
    defined_versions: usize,
    needed_versions: usize,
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
        self.definition(name, &|index| self.version_number(index) & OLD_VERSION == 0)
    }

    /// The address of the definition that serves a reference to this version of `name`.
    pub fn find_version(&self, name: &[u8], version: Option<&[u8]>) -> Option<usize> {
        let Some(version) = version else { return self.find(name) };
        let serves = |index| self.version(index).is_none_or(|own| own == version);
        self.definition(name, &serves).map(|symbol| self.address(symbol))
    }

    fn definition(&self, name: &[u8], fits: &dyn Fn(u32) -> bool) -> Option<&'static Elf64_Sym> {
        let mut candidates = if self.gnu_hash.is_null() {
            0..self.count()
        } else {
            let buckets = self.buckets();
            self.chain(buckets[(hash(name) as usize).checked_rem(buckets.len())?])
        };
        let is_it = |&index: &u32| {
            self.get(index).st_shndx != 0 && self.is_named(self.get(index), name) && fits(index)
        };
        candidates.find(is_it).map(|index| self.get(index))
    }

    fn is_named(&self, symbol: &Elf64_Sym, name: &[u8]) -> bool {
        // SAFETY: the comparison stops at the zero that ends the string.
        let letter = |at: usize| unsafe { *self.strings.add(symbol.st_name as usize + at) as u8 };
        name.iter().chain(&[0]).enumerate().all(|(at, &wanted)| letter(at) == wanted)
    }

    /// The symbols that the object imports.
    pub fn imports(&self) -> impl Iterator<Item = &'static Elf64_Sym> {
        // SAFETY: the table's second word is the index of the first symbol that it covers.
        let unhashed = if self.gnu_hash.is_null() { 0 } else { unsafe { *self.gnu_hash.add(1) } };
        // A program without PIE lists its imports among the definitions.
        let count =
            if self.bias == 0 || unhashed == 0 { self.count().max(unhashed) } else { unhashed };
        (1..count).map(|index| self.get(index)).filter(|it| it.st_shndx == 0)
    }

    /// The exported symbol that holds `address`, given where each symbol's value leads.
    pub fn around(&self, address: usize, behind: fn(usize) -> usize) -> Option<&'static Elf64_Sym> {
        const STT_TLS: u8 = 6;
        self.defined().filter(|symbol| symbol.st_info & 15 != STT_TLS).find(|symbol| {
            address.wrapping_sub(behind(self.address(symbol))) < symbol.st_size as usize
        })
    }

    fn version_number(&self, index: u32) -> u16 {
        // SAFETY: the version table has an entry for each symbol.
        if self.versions.is_null() { 0 } else { unsafe { *self.versions.add(index as usize) } }
    }

    /// The version that a symbol defines or asks for.
    pub fn version(&self, index: u32) -> Option<&'static [u8]> {
        let number = usize::from(self.version_number(index) & !OLD_VERSION);
        // SAFETY: the offsets below are those of Elf64_Verdef, Verdaux, Verneed and Vernaux.
        let word = |at: usize| unsafe { *(at as *const u32) } as usize;
        let linked = |first: usize, next: usize| {
            let step =
                move |&entry: &usize| Some(entry + word(entry + next)).filter(|&it| it != entry);
            core::iter::successors((first != 0 && number > 1).then_some(first), step)
        };
        let defined =
            linked(self.defined_versions, 16).find(|entry| word(entry + 4) & 0xffff == number);
        let name = defined.map(|entry| word(entry + word(entry + 12))).or_else(|| {
            let mut needed =
                linked(self.needed_versions, 12).flat_map(|file| linked(file + word(file + 8), 12));
            needed
                .find(|entry| word(entry + 4) >> 16 & 0x7fff == number)
                .map(|entry| word(entry + 8))
        });
        name.map(|offset| self.string(offset))
    }
}

/// The hash function of GNU symbol tables.
pub fn hash(name: &[u8]) -> u32 {
    name.iter().fold(5381, |hash: u32, &byte| hash.wrapping_mul(33).wrapping_add(byte.into()))
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn each_version_of_a_symbol_is_found() {
        let symbols = libc().unwrap().symbols();
        let version = |version: &[u8]| symbols.find_version(b"realpath", Some(version));
        assert_eq!(version(b"GLIBC_2.3"), Some(libc::realpath as *const () as usize));
        assert_eq!(version(b"GLIBC_2.3"), symbols.find(b"realpath"));
        assert!(version(b"GLIBC_2.2.5").is_some_and(|old| Some(old) != symbols.find(b"realpath")));
        assert_eq!((version(b"GLIBC_2.4"), symbols.find(b"realpat")), (None, None));

        let program = find_map(Some).unwrap().symbols();
        let import = (1..).find(|&index| program.name(program.get(index)) == b"realpath").unwrap();
        assert_eq!(program.version(import), Some(&b"GLIBC_2.3"[..]));
        assert!(program.imports().any(|it| program.name(it) == b"realpath"));
    }
}
