//! What an input does that the runtime is known to get along with badly.

use crate::input::elf::Elf;
use crate::policy::Policy;
use crate::warning::{Kind, Warning};

/// Functions that install a seccomp filter.
const FILTER_LOADERS: [&str; 3] = ["seccomp_load", "minijail_enter", "minijail_use_seccomp_filter"];
/// Functions of collectors that find pointers by scanning memory.
const COLLECTORS: [&str; 5] =
    ["GC_malloc", "GC_init", "GC_malloc_kind", "scm_init_guile", "scm_with_guile"];
/// How nearly every filter starts: `ld [4]`, the architecture, and `jeq AUDIT_ARCH_X86_64`. The two
/// bytes between the parts are the jump's distances.
const FILTER_START: [&[u8]; 2] = [b"\x20\0\0\0\x04\0\0\0\x15\0", b"\x3e\0\0\xc0"];

/// The warnings for this input under this policy.
pub(super) fn warnings(elf: &Elf, policy: &Policy) -> Vec<Warning> {
    let names = || elf.dynamic_symbols.iter().chain(&elf.symbols).map(|symbol| &*symbol.name);
    let mut warnings = Vec::new();
    let loader =
        names().find(|name| FILTER_LOADERS.contains(name)).map(|name| format!("calls `{name}`"));
    if let Some(sign) =
        loader.or_else(|| has_filter(elf).then(|| "holds a seccomp filter".to_owned()))
    {
        let message = format!(
            "the input {sign}, and a filter that lacks the runtime's system calls stops the \
             program; allow those that docs/runtime.md lists under Sandboxes"
        );
        warnings.push(Warning::new(Kind::OwnFilter, message));
    }
    if let Some(name) = names().find(|name| COLLECTORS.contains(name))
        && !policy.partitions.is_empty()
    {
        let message = format!(
            "the input uses a conservative garbage collector (`{name}`), which is denied when it \
             scans a partition's variables and misses pointers in its heap and stack; keep \
             collected pointers out of partitions, and give the collector's code a grant"
        );
        warnings.push(Warning::new(Kind::Collector, message));
    }
    warnings
}

fn has_filter(elf: &Elf) -> bool {
    let [load, architecture] = FILTER_START;
    let data = elf.sections.iter().filter(|it| it.is_loaded() && it.has_bytes());
    data.map(|section| elf.section_bytes(section)).any(|bytes| {
        memchr::memmem::find_iter(bytes, load).any(|at| {
            bytes.get(at + load.len() + 2..).is_some_and(|rest| rest.starts_with(architecture))
        })
    })
}
