//! Thread-local variables in partitions. Each thread has whole pages for them.
//!
//! A program's lie in its own block, where the rewriter has made room. A shared object asks
//! `__tls_get_addr` for its block, and is given pages of the partition's instead.

use core::ffi::{c_int, c_void};
use core::sync::atomic::{AtomicU16, Ordering::Relaxed};

use polytope_abi::libraries as tags;
use polytope_abi::module::Backend;
use polytope_abi::rights::{Access, PartitionId, Rights};

use super::{settings, slots_of, word_at};
use crate::backend::{self, memory};
use crate::base::line::{self, Line};
use crate::base::sealed::{Table, Word, Writer};
use crate::base::{Pointer, address, sealed_statics, sys};
use crate::model::regions::{Kind, Region};
use crate::objects::modules::{self, Module};
use crate::objects::next::next;
use crate::objects::object::Object;
use crate::objects::patch::Patcher;

const R_X86_64_DTPMOD64: u32 = 16;
const R_X86_64_TPOFF64: u32 = 18;
const R_X86_64_TLSDESC: u32 = 36;
const STT_TLS: u8 = 6;
/// How often libc goes through a thread's destructors: `PTHREAD_DESTRUCTOR_ITERATIONS`.
const DESTRUCTOR_ROUNDS: usize = 4;
/// The module number of pages that lie in the program's own block. The loader counts from 1.
const IN_PLACE: usize = 0;

/// A shared object whose block belongs to a partition.
#[derive(Clone, Copy)]
struct Claim {
    /// The loader's number for it.
    module: usize,
    /// The address of its initial bytes, how many there are, and the size of the block.
    image: usize,
    stored: usize,
    size: usize,
    partition: PartitionId,
}

/// One thread's pages for one module and partition.
#[derive(Clone, Copy)]
struct Block {
    thread: usize,
    module: usize,
    start: usize,
    size: usize,
    partition: PartitionId,
}

sealed_statics! {
    static CLAIMS: Table<Claim, 64> = Table::new();
    /// One more than the key whose destructor sees a thread end.
    static KEY: Word<u32> = Word::new(0);
    /// An address in the program, if its own block has pages in partitions.
    static PROGRAM: Word<usize> = Word::new(0);
    /// The loader's `__tls_get_addr`.
    static LOADERS: Word<usize> = Word::new(0);
}
sealed_statics! { large
    static BLOCKS: Table<Block, 8192> = Table::new();
}
/// Where in [`BLOCKS`] a thread's block was last seen. It is open memory, and only a hint.
static HINTS: [AtomicU16; 1024] = [const { AtomicU16::new(0) }; _];

/// The argument of `__tls_get_addr`.
#[repr(C)]
struct Index {
    module: usize,
    offset: usize,
}

/// Gives the block of `object` to `partition`, unless code finds it without asking for it.
pub fn claim(object: &Object, partition: PartitionId, others: &[Object]) {
    let Some(header) = object.headers.iter().find(|it| it.p_type == libc::PT_TLS) else { return };
    let bypasses = |user: &Object| {
        let symbols = user.symbols();
        let fixed =
            user.relocations().filter(|it| matches!(it.kind, R_X86_64_TPOFF64 | R_X86_64_TLSDESC));
        fixed.into_iter().any(|it| match it.symbol {
            0 => user.bias == object.bias,
            symbol => (object.symbols().lookup(symbols.name(symbols.get(symbol))))
                .is_some_and(|it| it.st_shndx != 0 && it.st_info & 15 == STT_TLS),
        })
    };
    let image = object.bias.wrapping_add(header.p_vaddr as usize);
    if header.p_align as usize > sys::PAGE || others.iter().any(bypasses) {
        // The rewriter warns of such a library. A module's own variables were named one by one.
        if modules::at(image).is_some() {
            let mut line = Line::new();
            line.text("another module names the protected thread-local variables of ")
                .text(object.name());
            line.text(" without __tls_get_addr: build that with -fPIC").refuse();
        }
        return;
    }
    let (stored, size) = (header.p_filesz as usize, header.p_memsz as usize);
    let claim = Claim { module: module_number(object), image, stored, size, partition };
    CLAIMS.push(&Writer::new(), claim, "libraries with thread-local variables");
    create_key();
}

fn module_number(object: &Object) -> usize {
    unsafe extern "C" fn visit(
        info: *mut libc::dl_phdr_info,
        _: usize,
        wanted: *mut c_void,
    ) -> c_int {
        // SAFETY: the loader's record, and the headers that `module_number` looks for.
        unsafe {
            if (*info).dlpi_phdr == wanted.cast() { (*info).dlpi_tls_modid as c_int } else { 0 }
        }
    }
    // SAFETY: the callback only compares the pointer.
    unsafe { libc::dl_iterate_phdr(Some(visit), object.headers.as_ptr() as Pointer) as usize }
}

/// Has `object` ask the runtime for its variables, if any of them is in a claimed block.
pub fn rebind(object: &Object) {
    let mut modules = object.relocations().filter(|it| it.kind == R_X86_64_DTPMOD64);
    let is_claimed = |module| CLAIMS.find(|it| it.module == module).is_some();
    if CLAIMS.len() == 0
        || !modules.any(|it| is_claimed(word_at(object.bias.wrapping_add(it.offset))))
    {
        return;
    }
    const NAME: &[u8] = b"__tls_get_addr";
    let loaders =
        crate::objects::object::find_map(|it| it.is_loader().then(|| it.symbols().find(NAME))?);
    LOADERS.set(
        &Writer::new(),
        loaders.unwrap_or_else(|| line::fatal("the loader has no __tls_get_addr")),
    );
    let mut patcher = Patcher::new(object);
    // SAFETY: the words are data, and both functions do the same job.
    slots_of(object, NAME).for_each(|slot| unsafe { patcher.write(slot, address!(aligned_get)) });
}

/// Forgets the blocks of the objects that lay in `range`.
pub fn forget(range: core::ops::Range<usize>) {
    while let Some(claim) = CLAIMS.find(|it| range.contains(&it.image)) {
        release(&|block| block.module == claim.module);
        CLAIMS.retain(&Writer::new(), |it| it.module != claim.module);
    }
}

/// Older compilers call `__tls_get_addr` with a misaligned stack.
#[unsafe(naked)]
unsafe extern "C" fn aligned_get() {
    core::arch::naked_asm!(
        ".cfi_startproc",
        "endbr64",
        "push rbp",
        ".cfi_def_cfa_offset 16",
        ".cfi_offset rbp, -16",
        "mov rbp, rsp",
        ".cfi_def_cfa_register rbp",
        "and rsp, -16",
        "call {}",
        "leave",
        ".cfi_def_cfa rsp, 8",
        "ret",
        ".cfi_endproc",
        sym get,
    )
}

extern "C" fn get(index: &Index) -> usize {
    let (thread, module) = (sys::thread_pointer(), index.module);
    let is_wanted = |it: &Block| it.thread == thread && it.module == module;
    let hint = &HINTS
        [(thread.wrapping_mul(0x9e37_79b9_7f4a_7c15) >> 40).wrapping_add(module) % HINTS.len()];
    // An entry that another thread is moving may be torn, so it is read until it is steady.
    let hinted = || BLOCKS.get(hint.load(Relaxed).into()).filter(is_wanted).map(|it| it.start);
    if let Some(start) = hinted().filter(|&start| hinted() == Some(start)) {
        return start + index.offset;
    }
    let Some(claim) = CLAIMS.find(|it| it.module == module) else {
        // SAFETY: that is the loader's function, and the caller's argument.
        return unsafe {
            core::mem::transmute::<usize, extern "C" fn(&Index) -> usize>(LOADERS.get())(index)
        };
    };
    let (place, block) = BLOCKS.search(is_wanted).unwrap_or_else(|| create(claim));
    hint.store(place as u16, Relaxed);
    // The block starts where the image does in its page, and so is aligned as that is.
    block.start + index.offset
}

#[cold]
fn create(claim: Claim) -> (usize, Block) {
    let offset = claim.image % sys::PAGE;
    let pages = sys::map(offset + claim.size)
        .unwrap_or_else(|| line::fatal("out of memory for thread-local variables"));
    let (thread, start) = (sys::thread_pointer(), pages + offset);
    let block =
        Block { thread, module: claim.module, start, size: claim.size, partition: claim.partition };
    // SAFETY: the image is the loader's, which may be the partition's, and the pages are fresh.
    with_rights(claim.partition, || unsafe { sys::store(start, claim.image, claim.stored) });
    (close(block), block)
}

/// Runs `work` with rights to the partition, unless it is hardened against the calling thread.
fn with_rights(partition: PartitionId, work: impl FnOnce()) {
    let access =
        if backend::hardening::bars(Some(partition)) { Access::None } else { Access::ReadWrite };
    backend::with_rights(backend::current(), Rights::only(partition, access), work);
}

fn close(block: Block) -> usize {
    let (pages, partition) =
        (sys::pages(&(block.start..block.start + block.size)), block.partition);
    let region = Region {
        start: pages.start,
        end: pages.end,
        protection: sys::READ_WRITE,
        partition,
        kind: Kind::Static,
    };
    if !memory::add(region) {
        line::fatal("cannot protect a thread's variables");
    }
    watch(1);
    BLOCKS.push(&Writer::new(), block, "threads with variables in partitions")
}

/// Wipes the blocks that `is_wanted`, and opens them: libc reuses a thread's memory for the next.
fn release(is_wanted: &dyn Fn(&Block) -> bool) {
    let writer = Writer::new();
    while let Some(block) = BLOCKS.find(is_wanted) {
        BLOCKS.retain(&writer, |it| it.start != block.start);
        let pages = sys::pages(&(block.start..block.start + block.size));
        // SAFETY: the pages hold only variables of a thread or an object that is gone.
        unsafe {
            if !sys::discard_even_if_locked(pages.clone()) {
                with_rights(block.partition, || sys::erase(pages.start, pages.len()));
            }
            memory::release(pages.clone());
            if block.module != IN_PLACE {
                sys::unmap(pages.start, pages.len());
            } else if backend::chosen() == Backend::Keys {
                sys::call(
                    libc::SYS_pkey_mprotect,
                    [pages.start, pages.len(), sys::READ_WRITE as usize, 0],
                );
            }
        }
        _ = block.module == IN_PLACE && sys::advise(&pages, libc::MADV_DODUMP);
    }
}

fn create_key() {
    let mut key = 0;
    // SAFETY: the destructor is never unloaded.
    if KEY.get() == 0 && unsafe { next!(pthread_key_create)(&mut key, address!(end_thread)) } == 0 {
        KEY.set(&Writer::new(), key + 1);
    }
    if KEY.get() == 0 {
        Line::new().text("cannot register the runtime's thread handlers").refuse();
    }
}

fn watch(round: usize) {
    // SAFETY: the key exists, and its value is never followed.
    unsafe { next!(pthread_setspecific)(KEY.get() - 1, round as Pointer) };
}

/// Other destructors may still use the variables, so this waits for libc's last round.
extern "C" fn end_thread(round: usize) {
    match round < DESTRUCTOR_ROUNDS {
        true => watch(round + 1),
        false => release(&|block| block.thread == sys::thread_pointer()),
    }
}

/// From now on, closes the pages that the program has in each thread's block.
pub fn close_programs(program: Module) {
    create_key();
    PROGRAM.set(&Writer::new(), program.start);
    begin_thread();
}

/// Closes the calling thread's pages of the program's block.
pub fn begin_thread() {
    let Some(program) = Some(PROGRAM.get()).filter(|&it| it != 0).and_then(modules::at) else {
        return;
    };
    let thread = sys::thread_pointer();
    if BLOCKS.find(|it| it.thread == thread && it.module == IN_PLACE).is_some() {
        return;
    }
    for (partition, bytes) in settings(program, tags::THREAD_PAGES) {
        let (&[distance, size], true) = (bytes.as_chunks().0, thread.is_multiple_of(sys::PAGE))
        else {
            line::fatal("a thread's variables are not where the rewriter put them")
        };
        let [distance, size] = [distance, size].map(|it| u32::from_le_bytes(it) as usize);
        close(Block { thread, module: IN_PLACE, start: thread - distance, size, partition });
    }
}

/// In the child of a `fork`, where the other threads are gone.
pub fn after_fork() {
    if BLOCKS.len() != 0 {
        release(&|block| block.thread != sys::thread_pointer());
    }
}
