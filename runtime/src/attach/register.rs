//! Turns protection on for a module: its partitions, its link table and its pages.

use core::ffi::{CStr, c_char};
use core::ops::Range;
use core::sync::atomic::Ordering::Relaxed;

use polytope_abi::extras::Extra;
use polytope_abi::inspect::Partition;
use polytope_abi::module as abi;
use polytope_abi::module::Backend;
use polytope_abi::rights::{PartitionId, Rights};

use super::{libraries, link};
use crate::backend::keys::Lack;
use crate::backend::{hardening, keys, locking, memory, pages, transitions};
use crate::base::line::Line;
use crate::base::sealed::Writer;
use crate::base::{line, sys};
use crate::gate::lanes;
use crate::hooks::{exit, signal, threads};
use crate::model::regions::{Kind, Region};
use crate::model::state::{Owner, StateId};
use crate::model::{partitions, regions, state};
use crate::objects::modules::Module;
use crate::objects::{modules, next, object};
use crate::report::file;
use crate::{IS_AUDIT, backend, gate, heap, lockdown};

/// Adds the modules that are new to the table, and creates their partitions. Returns whether other
/// threads lack the default rights to those.
pub fn register(writer: &Writer, found: impl Iterator<Item = Module>) -> bool {
    let (old_modules, old_partitions) = (modules::ALL.len(), partitions::ALL.len());
    let is_first = backend::chosen() == Backend::Auto;
    for mut module in found.filter(|module| modules::at(module.start).is_none()) {
        if module.header.audit != IS_AUDIT {
            let mut line = Line::new();
            line.text("audit builds and enforcing builds cannot share a process or a runtime");
            if !IS_AUDIT {
                line.text("; an audit build of the first release runs with LD_PRELOAD=");
                line.text(polytope_abi::AUDIT_RUNTIME_SONAME);
            }
            line.refuse();
        }
        if regions::HOMES.get() == 0 {
            regions::initialise(writer);
        }
        for (index, partition) in module.partitions().iter().enumerate() {
            module.ids[index] = join(writer, &module, partition);
        }
        module.extras().for_each(|extra| apply(writer, extra));
        modules::ALL.push(writer, module, "protected modules");
    }
    if modules::ALL.len() == old_modules {
        return false;
    }
    if is_first {
        join_trial();
    }
    let their_rights = (!sys::is_single_threaded()).then(keys::snapshot).flatten();
    provide_backend(writer, old_modules, old_partitions);
    if is_first {
        threads::initialise();
        signal::initialise();
        exit::watch();
        if !object::is_starting() {
            exit::watch_process();
        }
    }
    // The first state with given rights is the fast one, so the common ones go first.
    for id in partitions::ids() {
        transitions::after(StateId::DEFAULT, transitions::entering(id));
    }
    backend::set(backend::current());
    backend::chosen() == Backend::Keys && their_rights.is_some_and(keys::is_outdated)
}

/// The process's partition of this name, which is created if it is new.
fn join(writer: &Writer, module: &Module, partition: &abi::Partition) -> PartitionId {
    let (name, settings) = (module.bytes(partition.name), partition.settings);
    let id = partitions::join(writer, name, settings).unwrap_or_else(|reason| {
        Line::new().text("partition ").text(name).text(" ").text(reason).refuse()
    });
    if settings.private_stack {
        gate::allow_stacks(writer, id);
    }
    let names = module.bytes(partition.libraries);
    for library in names.split(|&byte| byte == 0).filter(|library| !library.is_empty()) {
        partitions::include(writer, &partitions::WITH_LIBRARIES, id);
        libraries::claim(writer, library, id);
    }
    if partition.owns_memory || settings.private_stack || !names.is_empty() {
        partitions::include(writer, &partitions::POPULATED, id);
    }
    id
}

fn apply(writer: &Writer, extra: Extra) {
    match extra {
        Extra::WipeFreed if next::CANNOT_MEASURE.get() => {
            Line::new().text("`wipe_freed` needs an allocator that has malloc_usable_size").refuse()
        }
        Extra::WipeFreed => heap::WIPES_FREED.set(writer, true),
        Extra::Locked(id) => {
            partitions::ALL.set(
                writer,
                id.index(),
                Partition { is_locked: true, ..partitions::get(id) },
            );
            locking::renew();
        }
        Extra::UsualCaller(id) if lanes::USUAL_CALLER.get().get().is_none() => {
            lanes::USUAL_CALLER.set(writer, Owner::new(Some(id)))
        }
        Extra::UsualCaller(_)
        | Extra::RelaysSignals
        | Extra::Hardened(_)
        | Extra::QuickCalls(_) => {}
        Extra::Library(_, id, _) | Extra::Takes(id, _) => {
            partitions::include(writer, &partitions::POPULATED, id)
        }
    }
}

/// Starts the log of a build that `learn` has under trial. Its tracer names the file.
fn join_trial() {
    let Some(path) = object::find_map(|object| object.symbols().find(b"__polytope_trial_log"))
    else {
        return;
    };
    // SAFETY: the variable holds a C string.
    let path = unsafe { CStr::from_ptr(path as *const c_char) }.to_bytes();
    line::IS_QUIET.store(!path.is_empty(), Relaxed);
    if !path.is_empty() && !file::open(path) {
        Line::new().text("this trial build cannot open its log, ").text(path).refuse();
    }
}

/// Chooses the backend if none is chosen, and has it cover the partitions from `first_new` on.
fn provide_backend(writer: &Writer, first_module: usize, first_new: usize) {
    let asks_for =
        |backend| modules::ALL.iter().skip(first_module).any(|it| it.header.backend == backend);
    let (chosen, needs_keys) = (backend::chosen(), asks_for(Backend::Keys));
    if chosen == Backend::Pages && needs_keys {
        Line::new()
            .text("a module needs the keys backend, but the process already uses pages")
            .refuse();
    }
    let (is_first, new) = (chosen == Backend::Auto, first_new..partitions::ALL.len());
    if chosen == Backend::Keys || (is_first && (needs_keys || !asks_for(Backend::Pages))) {
        let count = new.len() + usize::from(is_first);
        match keys::allocate(count) {
            Ok(taken) => {
                if is_first {
                    keys::initialise(writer, taken[count - 1]);
                }
                keys::assign(writer, new.map(|index| PartitionId(index as u8)).zip(taken));
                hardening::renew(writer);
                return backend::CHOSEN.set(writer, Backend::Keys);
            }
            Err(lack) if needs_keys || !is_first => {
                let mut line = Line::new();
                explain(line.text("the keys backend cannot start: "), lack, count);
                line.text("; a build with --backend auto or pages would use page protections")
                    .refuse()
            }
            Err(Lack::Fatal) => {
                explain(Line::new().text("using page protections, since "), Lack::Fatal, count)
                    .note()
            }
            Err(_) => {}
        }
    }
    backend::CHOSEN.set(writer, Backend::Pages);
    pages::notice_threads();
}

fn explain(line: &mut Line, lack: Lack, count: usize) -> &mut Line {
    match lack {
        Lack::Hardware => line.text("this processor or kernel has no protection keys"),
        Lack::Taken => line
            .text("fewer than the ")
            .decimal(count)
            .text(" protection keys that it needs are free"),
        Lack::Blocked | Lack::Fatal => line.text(
            "pkey_alloc is blocked, or pkey_mprotect (under systemd, add SystemCallFilter=@pkey)",
        ),
    }
}

/// Starts the relay of signals and hardens partitions, where the modules ask for that. Both need the
/// start of a process, and the filters that lockdown is about to install.
pub fn harden(writer: &Writer) {
    let extras = || modules::ALL.iter().flat_map(|module| module.extras());
    if backend::chosen() == Backend::Keys
        && lockdown::is_wanted()
        && extras().any(|it| it == Extra::RelaysSignals)
        && sys::is_single_threaded()
        && lockdown::has_random_addresses()
        && signal::relay::start(writer)
    {
        let hardened =
            extras().filter_map(|it| if let Extra::Hardened(id) = it { Some(id) } else { None });
        let hardened = hardened.fold(Rights::NONE, |all, id| all.union(state::rights_to(Some(id))));
        if hardened != Rights::NONE {
            gate::services::harden(writer, hardened);
        }
    }
}

/// Links a registered module to the runtime, and closes its pages.
pub fn protect(module: Module) {
    link::fill(&module);
    lanes::connect(&module);
    let sealed = module.range(module.header.sealed);
    let mut is_protected = sys::protect(sealed.start, sealed.len(), libc::PROT_READ);
    for (entry, partition) in module.partitions().iter().zip(module.ids) {
        for (span, protection) in
            [(entry.constants, libc::PROT_READ), (entry.variables, sys::READ_WRITE)]
        {
            let Range { start, end } = module.range(span);
            is_protected &=
                memory::add(Region { start, end, protection, partition, kind: Kind::Static });
        }
    }
    if !is_protected {
        Line::new().text("the kernel refused to protect a module's pages").refuse();
    }
}
