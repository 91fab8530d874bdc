//! Exported variables, of which the loader picks one copy for the whole process.

use polytope_abi::rights::PartitionId;

use super::{R_X86_64_64, R_X86_64_GLOB_DAT, word_at};
use crate::base::line::Line;
use crate::base::sys;
use crate::objects::modules::{self, Module};
use crate::objects::object::Object;
use crate::objects::patch::Patcher;

/// Whether `address` is among the pages that `module` gives to `partition`.
fn holds(module: Module, partition: PartitionId, address: usize) -> bool {
    let own = module.partitions().iter().zip(module.ids).filter(|it| it.1 == partition);
    own.flat_map(|(it, _)| [it.constants, it.variables])
        .any(|it| module.range(it).contains(&address))
}

/// Ends the process if a variable that `module` exports from `partition` has its live copy outside.
pub fn check(object: &Object, module: Module, partition: PartitionId) {
    const R_X86_64_COPY: u32 = 5;
    let symbols = object.symbols();
    let refuse = |name| {
        let mut line = Line::new();
        line.text("the live copy of ")
            .text(name)
            .text(", a protected variable of ")
            .text(object.name());
        line.text(", is open in another module: protect that too, with the variable in the same partition").refuse()
    };
    let is_closed = |address| modules::at(address).is_some_and(|it| holds(it, partition, address));
    for relocation in
        object.relocations().filter(|it| matches!(it.kind, R_X86_64_64 | R_X86_64_GLOB_DAT))
    {
        let symbol = symbols.get(relocation.symbol);
        let bound =
            word_at(object.bias.wrapping_add(relocation.offset)).wrapping_sub(relocation.addend);
        if symbol.st_shndx != 0
            && holds(module, partition, symbols.address(symbol))
            && !is_closed(bound)
        {
            refuse(symbols.name(symbol));
        }
    }
    // A module that binds to itself has no such relocation, but the program may still hold a copy.
    let Some(program) = crate::objects::object::find_map(Some) else { return };
    for copy in program.relocations().filter(|it| it.kind == R_X86_64_COPY) {
        let name = program.symbols().name(program.symbols().get(copy.symbol));
        let is_ours = symbols.find(name).is_some_and(|it| holds(module, partition, it));
        if is_ours && !is_closed(program.bias.wrapping_add(copy.offset)) {
            refuse(name);
        }
    }
}

/// Moves the variable `name` out of `library` into open memory, and points its `users` there.
pub fn share(library: &Object, name: &[u8], users: &[Object]) {
    const DT_SYMBOLIC: usize = 16;
    let symbols = library.symbols();
    let Some(symbol) = symbols.lookup(name).filter(|it| it.st_shndx != 0) else { return };
    let old = symbols.address(symbol)..symbols.address(symbol) + symbol.st_size as usize;
    let refuse = |reason| {
        Line::new()
            .text("cannot share ")
            .text(name)
            .text(" of ")
            .text(library.name())
            .text(reason)
            .refuse()
    };
    // A constant is open already, and so is a variable that has moved under another name.
    let is_writable = library.segment_at(old.start).is_some_and(|it| it.1 & libc::PF_W != 0);
    if !is_writable || library.relro().contains(&old.start) {
        return;
    }
    if symbol.st_other & 3 != 0 || library.value(DT_SYMBOLIC).is_some() {
        refuse(": the library binds to its own copy");
    }
    let offset = old.start % sys::PAGE;
    let new = sys::map(offset + old.len()).unwrap_or_else(|| refuse(": out of memory")) + offset;
    // SAFETY: both ranges are mapped, and nothing has run the library.
    unsafe { (new as *mut u8).copy_from_nonoverlapping(old.start as *const u8, old.len()) };
    let follow = |address: usize| address - old.start + new;
    for user in users.iter().filter(|it| !it.is_runtime()) {
        let mut patcher = Patcher::new(user);
        for relocation in
            user.relocations().filter(|it| matches!(it.kind, R_X86_64_64 | R_X86_64_GLOB_DAT))
        {
            let place = user.bias.wrapping_add(relocation.offset);
            let base = word_at(place).wrapping_sub(relocation.addend);
            if old.contains(&base) {
                let value = follow(base).wrapping_add(relocation.addend);
                // SAFETY: the word is data that points to the variable, which may hold it itself.
                unsafe {
                    patcher.write(place, value);
                    old.contains(&place)
                        .then(|| (follow(place) as *mut usize).write_unaligned(value));
                }
            }
        }
    }
    // Objects that come later look it up here.
    let mut patcher = Patcher::new(library);
    for alias in
        symbols.defined().filter(|it| it.st_size != 0 && old.contains(&symbols.address(it)))
    {
        // SAFETY: the word is the symbol's value.
        unsafe {
            patcher.write(
                &raw const alias.st_value as usize,
                follow(symbols.address(alias)).wrapping_sub(library.bias),
            )
        };
    }
}
