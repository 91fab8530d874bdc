//! Anonymous memory that a partition owns, and the calls that change a partition's pages.

use core::ffi::c_int;
use core::ops::Range;
use core::ptr::null_mut;
use core::sync::atomic::AtomicUsize;
use core::sync::atomic::Ordering::Relaxed;

use libc::{MAP_FAILED, off_t};
use polytope_abi::rights::PartitionId;

use crate::backend::{locking, memory, stacks};
use crate::base::lock::Exclusive;
use crate::base::sys::{HUGE_PAGE, PAGE};
use crate::base::{Pointer, alias, sys};
use crate::model::regions;
use crate::model::regions::{Kind, Region};
use crate::objects::next::{Name, next};
use crate::objects::{modules, next, thunks};
use crate::{backend, heap, lockdown};

fn pages(start: Pointer, size: usize) -> Range<usize> {
    let size = size.checked_next_multiple_of(sys::PAGE).unwrap_or(usize::MAX);
    start as usize..(start as usize).saturating_add(size)
}

/// Holds the process lock if `range` has pages of a partition.
fn lock_if_owned(range: &Range<usize>) -> Option<Exclusive> {
    regions::overlaps(range).then(Exclusive::acquire)
}

/// Whether lockdown keeps the calling thread from changing these pages. Its filter guards what
/// stays, but cannot follow a mapping at a fixed address, or a module that may be unloaded.
fn is_forbidden(range: &Range<usize>) -> bool {
    let touches = |start, end| start < range.end && range.start < end;
    let is_closed = |it: &Region| {
        touches(it.start, it.end)
            && (it.kind == Kind::Static || !heap::may_write(backend::current(), it.partition))
    };
    lockdown::is_on()
        && (regions::ALL.find(is_closed).is_some()
            || modules::ALL.find(|it| touches(it.start, it.end)).is_some()
            || thunks::overlap(range))
}

/// Whether a new mapping there would lie among the partitions' heaps and stacks, without being one.
fn is_intruding(range: &Range<usize>) -> bool {
    let homes = regions::all_homes();
    range.start < homes.end
        && homes.start < range.end
        && !is_at_home(range)
        && regions::find(range.start).is_none_or(|it| it.end < range.end)
}

/// Whether `range` lies where a partition that the calling thread can write keeps its mappings under
/// lockdown. The filter stops every call there but the runtime's own.
fn is_at_home(range: &Range<usize>) -> bool {
    regions::in_home(range.start).is_some_and(|(partition, offset)| {
        regions::MAPPINGS.contains(&offset)
            && range.len() <= regions::MAPPINGS.end - offset
            && heap::may_write(backend::current(), partition)
    })
}

/// Vacant addresses for such a mapping. The process lock must be held.
fn place_at_home(partition: PartitionId, size: usize) -> Option<usize> {
    /// Where the last search ended. Any value is safe.
    static NEXT: AtomicUsize = AtomicUsize::new(0);
    let (home, size) = (regions::home(partition), size.checked_next_multiple_of(PAGE)?);
    let alignment = if size >= HUGE_PAGE { HUGE_PAGE } else { PAGE };
    [NEXT.load(Relaxed) % regions::MAPPINGS.len(), 0].into_iter().find_map(|first| {
        let mut start = home + regions::MAPPINGS.start + first;
        loop {
            start = start.next_multiple_of(alignment);
            let end = start.checked_add(size).filter(|&end| end <= home + regions::MAPPINGS.end)?;
            match regions::ALL.find(|it| it.start < end && start < it.end) {
                Some(taken) => start = taken.end,
                None => break NEXT.store(end - home - regions::MAPPINGS.start, Relaxed),
            }
        }
        Some(start)
    })
}

/// Makes a call on the pages in `range`: from the runtime if they are at home, else from libc.
unsafe fn change(range: &Range<usize>, number: i64, name: Name, arguments: [usize; 6]) -> isize {
    // SAFETY: the caller passes the program's own arguments.
    unsafe {
        match is_at_home(range) {
            true => sys::with_errno(sys::call(number, arguments)),
            false if number == libc::SYS_mmap || number == libc::SYS_mremap => {
                next::call(name, arguments) as isize
            }
            false => next::call(name, arguments) as c_int as isize,
        }
    }
}

fn refuse() -> c_int {
    sys::set_errno(libc::EPERM);
    -1
}

/// Gives fresh pages to a partition, or unmaps them.
fn adopt(range: Range<usize>, like: Region) -> Pointer {
    if memory::add(Region { start: range.start, end: range.end, ..like }) {
        return range.start as Pointer;
    }
    // SAFETY: the program has not seen the pages yet.
    unsafe { sys::unmap(range.start, range.len()) };
    sys::set_errno(libc::ENOMEM);
    MAP_FAILED
}

/// `mmap` has no free argument register, so its return address is passed on the stack.
#[unsafe(naked)]
#[unsafe(no_mangle)]
unsafe extern "C" fn mmap() {
    core::arch::naked_asm!(
        ".cfi_startproc",
        "endbr64",
        "push qword ptr [rsp]",
        ".cfi_adjust_cfa_offset 8",
        "call {}",
        "pop rcx",
        ".cfi_adjust_cfa_offset -8",
        "ret",
        ".cfi_endproc",
        sym mmap_for,
    )
}

alias! {
    mmap64 => mmap;
}

unsafe extern "C" fn mmap_for(
    mut hint: Pointer,
    size: usize,
    protection: c_int,
    flags: c_int,
    file: c_int,
    offset: off_t,
    caller: usize,
) -> Pointer {
    let is_fixed = flags & libc::MAP_FIXED != 0;
    if is_intruding(&pages(hint, size)) {
        if flags & (libc::MAP_FIXED | libc::MAP_FIXED_NOREPLACE) != 0 {
            return sys::with_errno(-(if is_fixed { libc::ENOMEM } else { libc::EEXIST }) as isize)
                as Pointer;
        }
        hint = null_mut();
    }
    if lockdown::is_on() {
        if is_fixed && is_forbidden(&pages(hint, size)) {
            return refuse() as Pointer;
        }
        if protection & libc::PROT_EXEC != 0 {
            // SAFETY: the program's own arguments, and then the pages that they mapped.
            unsafe {
                let start = mmap_for(
                    hint,
                    size,
                    protection & !libc::PROT_EXEC,
                    flags,
                    file,
                    offset,
                    caller,
                );
                if start == MAP_FAILED || lockdown::make_executable(pages(start, size), protection)
                {
                    return start;
                }
                munmap(start, size);
                return refuse() as Pointer;
            }
        }
    }
    let replaced = is_fixed.then(|| lock_if_owned(&pages(hint, size))).flatten();
    let is_own_data = flags & libc::MAP_ANONYMOUS != 0
        && flags & libc::MAP_STACK == 0
        && !heap::is_system_code(caller);
    let owner =
        backend::current().get().mappings.get().filter(|_| is_own_data && replaced.is_none());
    let is_free_to_lie =
        flags & (libc::MAP_FIXED | libc::MAP_FIXED_NOREPLACE | libc::MAP_32BIT) == 0;
    let homed =
        owner.filter(|_| is_free_to_lie && lockdown::is_on()).map(|it| (Exclusive::acquire(), it));
    if let Some((_, partition)) = &homed {
        let Some(place) = place_at_home(*partition, size) else {
            return sys::with_errno(-libc::ENOMEM as isize) as Pointer;
        };
        hint = place as Pointer;
    }
    let arguments =
        [hint as usize, size, protection as usize, flags as usize, file as usize, offset as usize];
    // SAFETY: the program's own arguments.
    let start =
        unsafe { change(&pages(hint, size), libc::SYS_mmap, Name::mmap, arguments) } as Pointer;
    if start == MAP_FAILED {
        return start;
    }
    let range = pages(start, size);
    // A fresh mapping has lost its key and its marks, but the addresses still belong to their partition.
    if replaced.is_some() {
        memory::renew(range.clone(), Some(protection));
    }
    match owner {
        Some(partition) => {
            adopt(range, Region { start: 0, end: 0, protection, partition, kind: Kind::Mapping })
        }
        None => start,
    }
}

#[unsafe(no_mangle)]
unsafe extern "C" fn munmap(start: Pointer, size: usize) -> c_int {
    if is_forbidden(&pages(start, size)) {
        return refuse();
    }
    let owned = lock_if_owned(&pages(start, size));
    // SAFETY: the program's own arguments.
    let result = unsafe {
        change(
            &pages(start, size),
            libc::SYS_munmap,
            Name::munmap,
            [start as usize, size, 0, 0, 0, 0],
        )
    } as c_int;
    if result == 0 && owned.is_some() {
        memory::remove(pages(start, size));
    }
    result
}

#[unsafe(no_mangle)]
unsafe extern "C" fn mprotect(start: Pointer, size: usize, protection: c_int) -> c_int {
    if is_forbidden(&pages(start, size)) {
        return refuse();
    }
    if lockdown::is_on() && protection & libc::PROT_EXEC != 0 {
        let is_done = !regions::overlaps(&pages(start, size))
            && lockdown::make_executable(pages(start, size), protection);
        return if is_done { 0 } else { refuse() };
    }
    let owned = lock_if_owned(&pages(start, size));
    // SAFETY: the program's own arguments.
    let result = unsafe {
        change(
            &pages(start, size),
            libc::SYS_mprotect,
            Name::mprotect,
            [start as usize, size, protection as usize, 0, 0, 0],
        )
    } as c_int;
    if result == 0 && owned.is_some() {
        memory::renew(pages(start, size), Some(protection));
    }
    result
}

#[unsafe(no_mangle)]
unsafe extern "C" fn mremap(
    old: Pointer,
    old_size: usize,
    size: usize,
    flags: c_int,
    wanted: Pointer,
) -> Pointer {
    if is_forbidden(&pages(old, old_size))
        || (flags & libc::MREMAP_FIXED != 0
            && (is_forbidden(&pages(wanted, size)) || is_intruding(&pages(wanted, size))))
    {
        return refuse() as Pointer;
    }
    let owned = lock_if_owned(&pages(old, old_size))
        .and_then(|lock| Some((lock, regions::find(old as usize)?)));
    let (mut flags, mut wanted) = (flags, wanted as usize);
    if let Some((_, region)) = owned.as_ref().filter(|_| is_at_home(&pages(old, old_size))) {
        let rest = pages(old, old_size).end..pages(old, size).end;
        let stays = flags & libc::MREMAP_DONTUNMAP == 0
            && (rest.is_empty() || (is_at_home(&rest) && !regions::overlaps(&rest)));
        if flags & libc::MREMAP_FIXED != 0 && !is_at_home(&pages(wanted as Pointer, size)) {
            return refuse() as Pointer;
        } else if flags & (libc::MREMAP_MAYMOVE | libc::MREMAP_FIXED) == libc::MREMAP_MAYMOVE
            && !stays
        {
            let Some(place) = place_at_home(region.partition, size) else {
                return sys::with_errno(-libc::ENOMEM as isize) as Pointer;
            };
            (flags, wanted) = (flags | libc::MREMAP_FIXED, place);
        }
    }
    let arguments = [old as usize, old_size, size, flags as usize, wanted, 0];
    // SAFETY: the program's own arguments.
    let start = unsafe { change(&pages(old, old_size), libc::SYS_mremap, Name::mremap, arguments) }
        as Pointer;
    match owned {
        Some((_lock, region)) if start != MAP_FAILED => {
            if flags & libc::MREMAP_DONTUNMAP == 0 {
                memory::remove(pages(old, old_size));
            }
            memory::remove(pages(start, size));
            adopt(pages(start, size), region)
        }
        // Pages that were moved over a partition's become the partition's.
        _ if start != MAP_FAILED && regions::overlaps(&pages(start, size)) => {
            memory::renew(pages(start, size), None);
            start
        }
        _ => start,
    }
}

#[unsafe(no_mangle)]
unsafe extern "C" fn madvise(start: Pointer, size: usize, advice: c_int) -> c_int {
    if is_forbidden(&pages(start, size)) {
        return refuse();
    }
    // SAFETY: the program's own arguments.
    let result = unsafe {
        change(
            &pages(start, size),
            libc::SYS_madvise,
            Name::madvise,
            [start as usize, size, advice as usize, 0, 0, 0],
        )
    } as c_int;
    if advice == libc::MADV_DODUMP && regions::overlaps(&pages(start, size)) {
        memory::renew(pages(start, size), None);
    }
    result
}

#[unsafe(no_mangle)]
unsafe extern "C" fn munlock(start: Pointer, size: usize) -> c_int {
    // SAFETY: the program's own arguments.
    let result = unsafe { next!(munlock)(start, size) };
    if regions::overlaps(&(start as usize..(start as usize).saturating_add(size))) {
        locking::renew();
    }
    result
}

#[unsafe(no_mangle)]
extern "C" fn munlockall() -> c_int {
    // SAFETY: takes no argument.
    let result = unsafe { next!(munlockall)() };
    locking::renew();
    result
}

#[unsafe(no_mangle)]
extern "C" fn mlockall(flags: c_int) -> c_int {
    // SAFETY: takes no pointer.
    let attempt = || unsafe { next!(mlockall)(flags) };
    let mut result = attempt();
    if result != 0 && stacks::shrink() {
        result = attempt();
    }
    if result == 0 && flags & libc::MCL_FUTURE != 0 {
        locking::LOCKS_ALL.store(true, Relaxed);
    }
    result
}
