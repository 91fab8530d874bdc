//! Turns protection on for a module: its partitions, its link table and its pages.

mod link;
mod module;
pub mod strings;

use core::ops::Range;

use polytope_abi::MAX_PARTITIONS;
use polytope_abi::extras::Extra;
use polytope_abi::inspect::{MAX_PARTITION_NAME, Partition};
use polytope_abi::module::{self as abi, Backend, Header};
use polytope_abi::rights::{Access, PartitionId, Rights};

use crate::backend::{self, keys, pages};
use crate::line::Line;
use crate::regions::{self, Kind, Region};
use crate::sealed::{self, List};
use crate::state::{self, StateId};
use crate::{IS_AUDIT, exit, loader, signal, stacks, sys, threads};

pub use module::Module;

/// The modules' part of the sealed tables.
pub struct Tables {
    attached: List<Module, 1024>,
}

#[cfg(feature = "audit")]
unsafe extern "C" {
    static environ: *const *const core::ffi::c_char;
}

/// Every module's `DT_INIT` calls this. Usually the runtime has found the module by then.
/// Another copy of the runtime calls it too, with or without a header.
#[unsafe(no_mangle)]
extern "C" fn polytope_attach_v1(header: Option<&'static Header>) {
    let address = header.map_or(0, |header| core::ptr::from_ref(header) as usize);
    if !loader::is_known(address) || module_at(address).is_none() {
        loader::refresh(header);
    }
    #[cfg(feature = "audit")]
    // SAFETY: this is libc's environment.
    unsafe {
        crate::audit::start(environ)
    };
}

/// The protected modules.
pub fn modules() -> &'static [Module] {
    &sealed::get().modules.attached
}

/// The protected module that holds `address`.
pub fn module_at(address: usize) -> Option<Module> {
    modules().iter().find(|module| (module.start..module.end).contains(&address)).copied()
}

/// Forgets the module that lay in `range`.
pub fn forget(range: Range<usize>) {
    sealed::update(|tables| {
        tables.modules.attached.retain(|module| !range.contains(&module.start))
    });
}

/// Creates the partitions of the modules that are new, and returns those for [`protect`].
pub fn register(found: impl Iterator<Item = Module>) -> &'static [Module] {
    sealed::update(|tables| {
        let (old_modules, old_partitions) =
            (tables.modules.attached.len(), tables.partitions.len());
        for mut module in found.filter(|module| module_at(module.start).is_none()) {
            for (index, partition) in module.partitions().iter().enumerate() {
                module.ids[index] = join(&module, partition);
            }
            tables.modules.attached.push(module, "protected modules");
        }
        let new = &sealed::get().modules.attached[old_modules..];
        if new.is_empty() {
            return new;
        }
        let is_first = backend::chosen() == Backend::Auto;
        if is_first {
            const HWCAP2_FSGSBASE: u64 = 2;
            // SAFETY: takes no pointer.
            tables.has_base_instructions =
                unsafe { libc::getauxval(libc::AT_HWCAP2) } & HWCAP2_FSGSBASE != 0;
        }
        if new.iter().any(|module| module.header.audit != IS_AUDIT) {
            let mut line = Line::new();
            line.text("audit builds and enforcing builds cannot share a process or a runtime");
            if !IS_AUDIT {
                line.text("; an audit build of the first release runs with LD_PRELOAD=");
                line.text(polytope_abi::AUDIT_RUNTIME_SONAME);
            }
            line.refuse();
        }
        for extra in new.iter().flat_map(Module::extras) {
            match extra {
                Extra::WipeFreed if tables.next.cannot_measure => Line::new()
                    .text("`wipe_freed` needs an allocator that has malloc_usable_size")
                    .refuse(),
                Extra::WipeFreed => tables.wipes_freed = true,
                Extra::Locked(id) => tables.partitions[id.index()].is_locked = true,
                Extra::Takes(id, _) => pages::populate(&mut tables.backend.pages, id),
            }
        }
        crate::locking::renew();
        let has_threads = !loader::is_starting() && !sys::is_single_threaded();
        let their_rights = has_threads.then(keys::snapshot).flatten();
        provide_backend(new, old_partitions);
        if is_first {
            regions::initialise(tables);
            threads::initialise(tables);
            signal::initialise();
            exit::watch();
        }
        if backend::chosen() == Backend::Keys && their_rights.is_some_and(keys::is_outdated) {
            signal::announce_keys();
        }
        // The first state with given rights is the fast one, so the common ones go first.
        for id in tables.partition_ids() {
            state::after(StateId::DEFAULT, state::entering(id));
        }
        backend::set(backend::current());
        new
    })
}

/// The process's partition of this name, which is created if it is new.
fn join(module: &Module, partition: &abi::Partition) -> PartitionId {
    let (name, settings) = (module.bytes(partition.name), partition.settings);
    let refuse = |reason| Line::new().text("partition ").text(name).text(reason).refuse();
    sealed::update(|tables| {
        let (mut short_name, name_hash) = ([0; MAX_PARTITION_NAME], loader::hash(name));
        short_name.iter_mut().zip(name).for_each(|(to, from)| *to = *from);
        let known = tables
            .partitions
            .iter()
            .position(|other| other.name_hash == name_hash && other.short_name == short_name);
        let index = known.or_else(|| {
            tables.partitions.try_push(Partition {
                short_name,
                name_hash,
                settings,
                is_locked: false,
            })
        });
        let id = PartitionId(
            index.unwrap_or_else(|| refuse(" is one more than the 14 that a process can hold"))
                as u8,
        );
        if tables.partition(id).settings != settings {
            refuse(" has different settings in two modules: give it the same in both policies");
        }
        let all_rights = Rights::only(id, Access::ReadWrite);
        tables.defaults = tables.defaults.union(Rights::only(id, settings.default));
        if settings.private_stack {
            stacks::allow(tables, id);
        }
        let libraries = module.bytes(partition.libraries);
        for library in libraries.split(|&byte| byte == 0).filter(|library| !library.is_empty()) {
            tables.with_libraries = tables.with_libraries.union(all_rights);
            loader::claim(library, id);
        }
        if partition.owns_memory || settings.private_stack || !libraries.is_empty() {
            pages::populate(&mut tables.backend.pages, id);
        }
        id
    })
}

/// Chooses the backend if none is chosen, and has it cover the partitions from `first_new` on.
fn provide_backend(modules: &[Module], first_new: usize) {
    let asks_for = |backend| modules.iter().any(|module| module.header.backend == backend);
    let (chosen, needs_keys) = (backend::chosen(), asks_for(Backend::Keys));
    if chosen == Backend::Pages && needs_keys {
        Line::new()
            .text("a module needs the keys backend, but the process already uses pages")
            .refuse();
    }
    sealed::update(|tables| {
        let is_first = chosen == Backend::Auto;
        let new = first_new..tables.partitions.len();
        if chosen == Backend::Keys || (is_first && (needs_keys || !asks_for(Backend::Pages))) {
            let count = new.len() + usize::from(is_first);
            match keys::allocate(count) {
                Ok(taken) => {
                    if is_first {
                        keys::initialise(&mut tables.backend.keys, taken[count - 1]);
                        tables.backend.chosen = Backend::Keys;
                    }
                    return keys::assign(new.map(|index| PartitionId(index as u8)).zip(taken));
                }
                Err(error) if needs_keys || !is_first => refuse_without_keys(count, error),
                Err(_) => {}
            }
        }
        if is_first {
            tables.backend.chosen = Backend::Pages;
        }
        pages::notice_threads();
    });
}

fn refuse_without_keys(count: usize, error: i32) -> ! {
    let mut line = Line::new();
    line.text("the keys backend cannot start: ");
    match error {
        libc::ENOSPC | libc::EINVAL if !sys::has_protection_keys() => {
            line.text("this processor or kernel has no protection keys")
        }
        libc::ENOSPC => line
            .text("fewer than the ")
            .decimal(count)
            .text(" protection keys that it needs are free"),
        _ => line.text("pkey_alloc is blocked (error ").decimal(error as usize).text(")"),
    };
    line.text("; a build with --backend auto or pages would use page protections").refuse()
}

/// Links registered modules to the runtime, and closes their pages.
pub fn protect(modules: &[Module]) {
    const _: () = assert!(MAX_PARTITIONS == 14, "a message above gives the number");
    for module in modules {
        link::fill(module);
        let sealed = module.range(module.header.sealed);
        let mut is_protected = sys::protect(sealed.start, sealed.len(), libc::PROT_READ);
        for (entry, partition) in module.partitions().iter().zip(module.ids) {
            for (span, protection) in
                [(entry.constants, libc::PROT_READ), (entry.variables, sys::READ_WRITE)]
            {
                let Range { start, end } = module.range(span);
                is_protected &=
                    regions::add(Region { start, end, protection, partition, kind: Kind::Static });
            }
        }
        if !is_protected {
            Line::new().text("the kernel refused to protect a module's pages").refuse();
        }
    }
}
