//! Says what an address of a process is in: a variable, a heap, a stack or a mapping.

use std::ops::Range;
use std::path::Path;

use object::{Object, ObjectSegment, ObjectSymbol};
use polytope_abi::inspect::Kind;

use super::process::{self, Mapping, Process};
use crate::input::program::names::source_name;
use crate::passes::InputFile;

/// glibc aligns the heaps of further threads to this.
const ARENA_SIZE: u64 = 64 << 20;

pub struct Locator<'p> {
    process: &'p Process,
    /// Where the kernel put the arguments, and the environment.
    strings: [Range<u64>; 2],
    /// Each waiting thread with its stack pointer.
    threads: Vec<(u32, u64)>,
    modules: Vec<Module<'p>>,
}

struct Module<'p> {
    first: &'p Mapping,
    /// None if its file cannot be read.
    file: Option<InputFile>,
}

impl<'p> Locator<'p> {
    pub fn new(process: &'p Process) -> Self {
        let (pid, status) = (process.pid, process::status(&process.pid.to_string()));
        let field =
            |number: usize| status.get(number - 3).and_then(|it| it.parse().ok()).unwrap_or(0);
        let stack_pointer = |thread: u32| {
            let call =
                std::fs::read_to_string(format!("/proc/{pid}/task/{thread}/syscall")).ok()?;
            let digits = call.split_whitespace().nth_back(1)?.strip_prefix("0x")?;
            Some((thread, u64::from_str_radix(digits, 16).ok()?))
        };
        let threads = process::threads(pid).into_iter().filter_map(stack_pointer).collect();
        Self {
            process,
            strings: [field(48)..field(49), field(50)..field(51)],
            threads,
            modules: Vec::new(),
        }
    }

    /// The kind of memory, and a name for it. `region` is what the runtime says that it is.
    pub fn locate(&mut self, address: u64, region: Option<Kind>) -> (&'static str, Option<String>) {
        let Some(mapping) = self.process.mapping_at(address) else { return ("mapping", None) };
        let thread = self.threads.iter().find(|it| mapping.range.contains(&it.1));
        let thread = thread.map(|it| format!("of thread {}", it.0));
        match (region, &*mapping.name) {
            (Some(Kind::Heap), _) | (_, "[heap]") => ("heap", None),
            _ if self.strings[0].contains(&address) => ("arguments", None),
            _ if self.strings[1].contains(&address) => ("environment", None),
            (Some(Kind::Stack), _) | (_, "[stack]") => ("stack", None),
            _ if thread.is_some() => ("stack", thread),
            (_, name) => match self.variable(address) {
                Some(variable) => ("variable", Some(variable)),
                None if name.is_empty()
                    && region.is_none()
                    && mapping.range.start % ARENA_SIZE == 0 =>
                {
                    ("heap", None)
                }
                None => ("mapping", Some(name.to_owned()).filter(|it| !it.is_empty())),
            },
        }
    }

    /// The symbol at `address`, or else its place in a module.
    fn variable(&mut self, address: u64) -> Option<String> {
        let mut mappings = self.process.mappings.iter();
        let first =
            mappings.rfind(|it| it.is_module && it.offset == 0 && it.range.start <= address)?;
        let pid = self.process.pid;
        let known = self.modules.iter().position(|it| it.first.range == first.range);
        let index = known.unwrap_or_else(|| {
            let Range { start, end } = first.range;
            let paths = [
                format!("/proc/{pid}/map_files/{start:x}-{end:x}"),
                format!("/proc/{pid}/root{}", first.name),
            ];
            let file = paths.iter().find_map(|path| InputFile::open(Path::new(path)).ok());
            self.modules.push(Module { first, file });
            self.modules.len() - 1
        });
        let file = object::File::parse(self.modules[index].file.as_ref()?.bytes()).ok()?;
        let place = address - first.range.start + (file.segments().next()?.address() & !0xfff);
        let holds = |start: u64, size: u64| (start..start.saturating_add(size)).contains(&place);
        file.segments().find(|it| holds(it.address(), it.size()))?;
        let symbol =
            file.symbols().chain(file.dynamic_symbols()).find(|it| holds(it.address(), it.size()));
        Some(
            match symbol.and_then(|it| Some((source_name(it.name().ok()?), place - it.address()))) {
                Some((name, 0)) => name,
                Some((name, offset)) => format!("{name}+{offset:#x}"),
                None => format!("at {place:#x} of {}", first.file_name()),
            },
        )
    }
}
