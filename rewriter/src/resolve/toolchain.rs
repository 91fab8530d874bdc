//! Tells the program's own items from what the toolchain put there.
//!
//! Plumbing is used by the loader, the unwinder or the C library at times when nobody has rights,
//! so it stays open and ungated. Library code comes from system headers or Rust's standard
//! library: it is compiled into the program, but like libc it serves whoever calls it.

use std::ops::Range;
use std::sync::OnceLock;

use super::allocators;
use super::lookup::Kind;
use super::runtimes::StaticRuntime;
use crate::input::elf::consts::*;
use crate::input::elf::{Elf, Section};
use crate::input::program::{Details, FunctionId, Program, VariableId, names};
use crate::ir::Code;

const PLUMBING_DATA: [&str; 14] = [
    "__dso_handle",
    "get_global::global",
    "completed",
    "dtor_idx",
    "__TMC_END__",
    "__TMC_LIST__",
    "std::__ioinit",
    "_IO_stdin_used",
    "__abi_tag",
    "_DYNAMIC",
    "_GLOBAL_OFFSET_TABLE_",
    "__FRAME_END__",
    "__cpu_model",
    "__cpu_features2",
];
/// Exception slots, virtual tables, type info, guards, and profilers' counters.
const PLUMBING_DATA_PREFIXES: [&str; 10] =
    ["DW.ref.", "_ZTV", "_ZTI", "_ZTS", "_ZTT", "_ZTC", "_ZGV", "__gcov", "__prof", "__llvm_"];
/// Constants that the compiler makes for a function's own use.
const GENERATED_DATA: [&str; 4] = ["__func__", "__FUNCTION__", "__PRETTY_FUNCTION__", "CSWTCH"];
const PLUMBING_CODE: [&str; 17] = [
    "_start",
    "_init",
    "_fini",
    "deregister_tm_clones",
    "register_tm_clones",
    "__do_global_dtors_aux",
    "__do_global_ctors_aux",
    "frame_dummy",
    "__libc_csu_init",
    "__libc_csu_fini",
    "_dl_relocate_static_pie",
    "__stack_chk_fail_local",
    "__cpu_indicator_init",
    "__clang_call_terminate",
    "rust_eh_personality",
    "__rust_probestack",
    "__morestack",
];
const PLUMBING_CODE_PREFIXES: [&str; 4] =
    ["__x86_indirect_thunk", "__x86_return_thunk", "__x86.get_pc_thunk", "__llvm_retpoline"];
/// What libc links into the program statically.
const LIBRARY_FUNCTIONS: [&str; 4] =
    ["atexit", "at_quick_exit", "pthread_atfork", "__pthread_atfork"];
const LIBRARY_FOLDERS: [&str; 6] = [
    "/usr/include/",
    "/usr/local/include/",
    "/usr/lib/gcc/",
    "/usr/lib/llvm",
    "/rustc/",
    "/rust/deps/",
];

/// Classifies one program's items.
pub struct Toolchain<'a> {
    elf: &'a Elf<'a>,
    program: &'a Program,
    code: &'a Code,
    static_runtime: OnceLock<StaticRuntime>,
    /// The functions that the loader calls to choose an implementation, sorted.
    resolvers: Vec<u64>,
}

impl<'a> Toolchain<'a> {
    /// Prepares to classify the items of `program`.
    pub fn new(elf: &'a Elf, program: &'a Program, code: &'a Code) -> Self {
        let relocations = elf.relocations.iter().filter(|it| it.kind == R_X86_64_IRELATIVE);
        let symbols = elf.dynamic_symbols.iter().chain(&elf.symbols);
        let symbols = symbols.filter(|it| it.kind == STT_GNU_IFUNC && it.section != SHN_UNDEF);
        let mut resolvers: Vec<_> =
            relocations.map(|it| it.addend as u64).chain(symbols.map(|it| it.address)).collect();
        resolvers.sort_unstable();
        Self { elf, program, code, static_runtime: OnceLock::new(), resolvers }
    }

    /// Whether the item must stay open or ungated.
    pub fn is_plumbing(&self, kind: Kind, index: u32) -> bool {
        match kind {
            Kind::Data => {
                let variable = self.program.variable(VariableId(index));
                let symbol = variable.aliases.first().unwrap_or(&variable.name);
                // `completed` is a fine name for a variable of the program's own.
                let is_own = variable.details.is_described() && !variable.name.contains("__");
                let name = variable.name.rsplit('.').next().unwrap_or_default();
                let is_ours_by_symbol = name == "completed" && variable.aliases.is_empty();
                PLUMBING_DATA.contains(&name) && !is_own && !is_ours_by_symbol
                    || PLUMBING_DATA_PREFIXES.iter().any(|prefix| symbol.starts_with(prefix))
                    || variable.name.ends_with("::{vtable}")
            }
            Kind::Code => {
                let function = self.program.function(FunctionId(index));
                PLUMBING_CODE.contains(&function.name.as_str())
                    || function.aliases.iter().any(|alias| alias == "rust_eh_personality")
                    || PLUMBING_CODE_PREFIXES.iter().any(|prefix| function.name.starts_with(prefix))
                    || !function.bodies.is_empty()
                        && function.bodies.iter().all(|body| self.is_plumbing_at(body.entry))
            }
        }
    }

    /// Whether the code that starts at `entry` is the loader's to call, or part of a PLT.
    pub fn is_plumbing_at(&self, entry: u64) -> bool {
        let is_glue = |section: &Section| {
            [".init", ".fini", ".iplt"].contains(&&*section.name)
                || section.name.starts_with(".plt")
        };
        entry == self.elf.entry && self.elf.is_executable
            || self.resolvers.binary_search(&entry).is_ok()
            || self.elf.section_at(entry).is_none_or(is_glue)
    }

    /// Whether the item stands in for part of a shared C or C++ library, so that `units` and
    /// `rest` leave it in no partition.
    pub fn is_runtime(&self, kind: Kind, index: u32) -> bool {
        let runtime =
            self.static_runtime.get_or_init(|| StaticRuntime::find(self.program, self.code));
        match kind {
            Kind::Data => runtime.variables.contains(&VariableId(index)),
            Kind::Code => {
                runtime.functions.contains(&FunctionId(index))
                    || allocators::replaces_libc(self.program.function(FunctionId(index)))
            }
        }
    }

    /// Whether a wildcard passes over the item.
    pub fn hides_from_wildcards(&self, kind: Kind, index: u32) -> bool {
        let is_incidental = match kind {
            Kind::Data => {
                let name = &self.program.variable(VariableId(index)).name;
                GENERATED_DATA.contains(&name.rsplit([':', '.']).next().unwrap_or_default())
            }
            // libc's headers wrap `memcpy` and the like in inline functions of the same name.
            Kind::Code => {
                let function = self.program.function(FunctionId(index));
                function.bodies.is_empty()
                    && !function.name.contains("::")
                    && self.is_library(kind, index)
            }
        };
        is_incidental || self.is_plumbing(kind, index) || self.is_runtime(kind, index)
    }

    /// Whether the item comes from a system header or a language's standard library.
    pub fn is_library(&self, kind: Kind, index: u32) -> bool {
        let (name, aliases, details): (_, _, &Details) = match kind {
            Kind::Data => {
                let variable = self.program.variable(VariableId(index));
                (&variable.name, &variable.aliases, &variable.details)
            }
            Kind::Code => {
                let function = self.program.function(FunctionId(index));
                (&function.name, &function.aliases, &function.details)
            }
        };
        if let Some(line) = self.program.source_line(details) {
            return LIBRARY_FOLDERS.iter().any(|folder| line.path.starts_with(folder))
                || line.path.contains("/include/c++/")
                || line.path.contains("/lib/rustlib/src/");
        }
        let starts = |prefixes: &[&str]| {
            prefixes.iter().any(|it| name.trim_start_matches(['<', '&']).starts_with(it))
        };
        let is_rust = || aliases.iter().any(|alias| names::is_rust(alias));
        starts(&["std::", "__gnu_cxx::", "__rust", "__rdl_"])
            || starts(&["core::", "alloc::"]) && is_rust()
            || LIBRARY_FUNCTIONS.contains(&name.as_str())
    }

    /// The address in this file that the loader stores at `place`.
    pub fn stored_at(&self, place: u64) -> Option<u64> {
        let relocation = self.elf.relocation_at(place).filter(|it| it.kind != R_X86_64_COPY)?;
        if relocation.kind == R_X86_64_RELATIVE {
            return Some(relocation.addend as u64);
        }
        let symbol = self.elf.dynamic_symbols.get(relocation.symbol as usize)?;
        (symbol.section != SHN_UNDEF).then(|| symbol.address.wrapping_add_signed(relocation.addend))
    }

    /// The same, if `place` is a slot of the GOT.
    pub fn in_got_slot(&self, place: u64) -> Option<u64> {
        let target = self.stored_at(place)?;
        self.elf.section_at(place)?.name.starts_with(".got").then_some(target)
    }

    /// Whether the program can write these bytes once the loader is done.
    pub fn is_writable(&self, range: &Range<u64>) -> bool {
        let relro = self.elf.segment(PT_GNU_RELRO).map(|segment| segment.range());
        self.elf.section_at(range.start).is_some_and(|section| {
            section.flags & SHF_WRITE != 0
                && !section.name.contains(".rel.ro")
                && !relro.is_some_and(|relro| relro.contains(&range.start))
        })
    }
}
