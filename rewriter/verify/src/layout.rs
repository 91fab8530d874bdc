//! Checks that the loader and the runtime will set memory up as the policy needs.

use std::mem::offset_of;
use std::ops::Range;

use goblin::elf::ProgramHeader;
use goblin::elf::dynamic::*;
use goblin::elf::program_header::{PF_R, PF_W, PF_X, PT_DYNAMIC, PT_GNU_STACK, PT_PHDR};
use goblin::elf::reloc::{R_X86_64_GLOB_DAT, R_X86_64_JUMP_SLOT, R_X86_64_NONE, R_X86_64_RELATIVE};
use goblin::elf::section_header::SHT_NOBITS;
use polytope_abi::module::LinkTable;
use polytope_abi::{ATTACH_SYMBOL, AUDIT_RUNTIME_SONAME, RUNTIME_SONAME};

use super::Check::Layout;
use super::Verification;
use super::file::{File, PAGE, encloses, overlap, pages, span};
use super::module::Module;

pub fn check(file: &File, module: &Module, out: &mut Verification) {
    if module.audit {
        out.fault(Layout, None, "this is an audit build, which denies nothing");
    }
    check_segments(file, out);
    check_sections(file, module, out);
    check_loading(file, module, out);
    check_partitions(file, module, out);
    check_link_table(file, module, out);
    check_moves(file, module, out);
    if module.tables.iter().any(|table| !has_flags(file, table, PF_R)) {
        out.fault(Layout, module.tables[0].start, "the runtime's tables are not read-only");
    }
    if !file.unwind_starts().is_sorted() {
        out.fault(Layout, None, "the unwinder's search table is not sorted");
    }
}

fn has_flags(file: &File, range: &Range<u64>, flags: u32) -> bool {
    file.load_of(range).is_some_and(|load| load.p_flags & (PF_R | PF_W | PF_X) == flags)
}

fn is_added(file: &File, address: u64) -> bool {
    file.section_at(address).is_some_and(|it| it.name.starts_with(".polytope."))
}

fn is_whole_pages(range: &Range<u64>) -> bool {
    pages(range) == *range
}

fn check_segments(file: &File, out: &mut Verification) {
    let mut end = 0;
    for load in file.loads() {
        let at = load.p_vaddr;
        if at < end || load.p_filesz > load.p_memsz || at % PAGE != load.p_offset % PAGE {
            out.fault(Layout, at, "this segment overlaps another or does not fit the file");
        }
        if load.is_write() && load.is_executable() {
            out.warn(Layout, at, "this segment is both writable and executable");
        }
        end = span(load).end;
    }
    for table in [PT_PHDR, PT_DYNAMIC].into_iter().filter_map(|kind| file.segment(kind)) {
        let mapped = file.bytes(table.p_vaddr, table.p_filesz).map(<[u8]>::as_ptr);
        if mapped != file.content.get(table.file_range()).map(<[u8]>::as_ptr) {
            out.fault(Layout, table.p_vaddr, "a header's address and file offset disagree");
        }
    }
    if file.segment(PT_GNU_STACK).is_none_or(|stack| stack.is_executable()) {
        out.warn(Layout, None, "the stack is executable; link with -z noexecstack");
    }
}

/// Later checks go by sections, and so does `strip`, so they must show what the loader maps.
fn check_sections(file: &File, module: &Module, out: &mut Verification) {
    const UNCOVERED: &str = "these bytes are in no section, so strip would drop them";
    let mut end = 0;
    for section in &file.sections {
        let (at, header) = (section.range.start, &section.header);
        let agrees = file.loads().any(|load| {
            encloses(&span(load), &section.range)
                && (header.sh_type == SHT_NOBITS
                    || (header.sh_offset == load.p_offset + (at - load.p_vaddr)
                        && section.range.end <= load.p_vaddr + load.p_filesz))
                && (load.is_executable() || !header.is_executable())
        });
        if !agrees || at < end {
            out.fault(Layout, at, format!("{} disagrees with the segments", section.name));
        }
        end = section.range.end;
    }
    // Elsewhere, patchelf leaves filler where a table of the loader's was.
    for load in file.loads().filter(|load| load.is_executable() && is_added(file, load.p_vaddr)) {
        let mut covered = load.p_vaddr;
        let inside = file.sections.iter().filter(|it| span(load).contains(&it.range.start));
        let end = span(load).end..span(load).end;
        for range in inside.map(|it| &it.range).chain([&end]) {
            if file.stored(&(covered..range.start)).iter().any(|&byte| byte != 0) {
                out.fault(Layout, covered, UNCOVERED);
            }
            covered = range.end;
        }
    }
    let data = module.data_moves.iter().map(|it| &it.new);
    for range in module.tables.iter().chain([&module.link_table]).chain(data) {
        if !file.section_at(range.start).is_some_and(|it| encloses(&it.range, range)) {
            out.fault(Layout, range.start, UNCOVERED);
        }
    }
}

fn check_loading(file: &File, module: &Module, out: &mut Verification) {
    let needed = file.dynamic.iter().filter(|entry| entry.d_tag == DT_NEEDED);
    let needed: Vec<_> = needed.map(|entry| file.string(entry.d_val)).collect();
    let position = |name| needed.iter().position(|path| path.rsplit('/').next() == Some(name));
    let audit_runtime = position(AUDIT_RUNTIME_SONAME).filter(|_| module.audit);
    match audit_runtime.or(position(RUNTIME_SONAME)) {
        None => out.fault(Layout, None, format!("no DT_NEEDED entry names {RUNTIME_SONAME}")),
        Some(0) => {}
        Some(index) if position("libc.so.6").is_some_and(|libc| libc < index) => {
            out.fault(Layout, None, "libc is loaded before the runtime, whose allocator it hides");
        }
        Some(_) => out.warn(Layout, None, format!("{} is loaded before the runtime", needed[0])),
    }
    let is_code = |at| file.section_at(at).is_some_and(|it| it.header.is_executable());
    if let Some(fini) = file.value(DT_FINI).filter(|&at| !is_code(at)) {
        out.fault(Layout, fini, "DT_FINI leads outside the code");
    }
    let has = |tag, bit| file.value(tag).is_some_and(|flags| flags & bit != 0);
    if !has(DT_FLAGS, DF_BIND_NOW)
        && !has(DT_FLAGS_1, DF_1_NOW)
        && file.value(DT_BIND_NOW).is_none()
    {
        out.fault(Layout, None, "symbols are bound lazily");
    }
    let has_text_relocations = has(DT_FLAGS, DF_TEXTREL) || file.value(DT_TEXTREL).is_some();
    let relro = file.relro();
    for entry in file.relocations.iter().filter(|entry| entry.r_type != R_X86_64_NONE) {
        let place = entry.r_offset;
        let load = file.load_of(&(place..place.saturating_add(1)));
        if load.is_none_or(|load| !load.is_write()) {
            let is_harmless = |load: &ProgramHeader| {
                !(is_added(file, load.p_vaddr) || (module.lockdown && load.is_executable()))
            };
            if has_text_relocations && load.is_some_and(is_harmless) {
                out.warn(Layout, place, "a text relocation; compile with -fPIC");
            } else {
                out.fault(Layout, place, "a relocation writes outside the writable segments");
            }
        } else if entry.r_type == R_X86_64_JUMP_SLOT
            && !relro.contains(&place)
            && !module.sealed.contains(&place)
        {
            out.fault(Layout, place, "this PLT slot stays writable");
        }
    }
}

fn check_partitions(file: &File, module: &Module, out: &mut Verification) {
    let mut taken = vec![module.sealed.clone(), file.relro()];
    for partition in &module.partitions {
        let name = &partition.name;
        for range in partition.spans.iter().filter(|range| !range.is_empty()) {
            let is_own = |section: &str| {
                let rest = section.strip_prefix(".polytope.").and_then(|it| it.split_once('.'));
                rest.is_some_and(|(_, owner)| owner == name)
            };
            let mut inside = file.sections.iter().filter(|it| overlap(&it.range, range));
            let problem = if !is_whole_pages(range) {
                "is not made of whole pages"
            } else if !has_flags(file, range, PF_R | PF_W) {
                "is not in a data segment"
            } else if taken.iter().any(|it| overlap(it, range))
                || inside.any(|it| !is_own(&it.name))
            {
                "shares a page with something else"
            } else {
                taken.push(range.clone());
                continue;
            };
            out.fault(Layout, range.start, format!("partition {name} {problem}"));
        }
    }
    let spans = || module.partitions.iter().flat_map(|partition| &partition.spans);
    for section in &file.sections {
        let stems = [".polytope.rodata.", ".polytope.data.", ".polytope.bss."];
        if stems.iter().any(|stem| section.name.starts_with(stem))
            && !spans().any(|span| encloses(span, &section.range))
        {
            let what = format!("{} reaches outside its partition's pages", section.name);
            out.fault(Layout, section.range.start, what);
        }
    }
}

fn check_link_table(file: &File, module: &Module, out: &mut Verification) {
    let (table, sealed) = (&module.link_table, &module.sealed);
    if !is_whole_pages(sealed) || !encloses(sealed, table) || !has_flags(file, sealed, PF_R | PF_W)
    {
        out.fault(Layout, table.start, "the link table is not in the pages that get sealed");
    }
    // Until the runtime attaches, its entry points and the quick calls' words lead to gates.
    let switch = module.link(offset_of!(LinkTable, keys_enabled));
    let is_stand_in = |place: u64, value: u64| {
        ((table.start + 8..module.link(size_of::<LinkTable>())).contains(&place)
            || place >= module.quick_words)
            && place != switch
            && file.section_at(value).is_some_and(|it| it.name == ".polytope.text")
    };
    for (place, bytes) in (table.start..).step_by(8).zip(file.stored(table).chunks(8)) {
        let value = bytes.iter().rfold(0, |value, &byte| value << 8 | u64::from(byte));
        if value != 0 && !is_stand_in(place, value) {
            out.fault(Layout, place, "the link table holds a value before the runtime fills it");
        }
    }
    let writers = file.relocations.iter().filter(|it| {
        let is_harmless = it.r_type == R_X86_64_RELATIVE
            && is_stand_in(it.r_offset, it.r_addend.unwrap_or(0) as u64);
        table.contains(&it.r_offset) && !is_harmless
    });
    let writers: Vec<_> = writers.collect();
    let imports_attach = matches!(writers[..], [entry] if entry.r_offset == table.start
    && entry.r_type == R_X86_64_GLOB_DAT
    && file.dynamic_symbols.get(entry.r_sym).is_some_and(|symbol| {
        symbol.st_shndx == 0 && file.string(symbol.st_name as u64) == ATTACH_SYMBOL
    }));
    if !imports_attach {
        let what = format!("the loader must fill the link table with {ATTACH_SYMBOL} alone");
        out.fault(Layout, table.start, what);
    }
}

fn check_moves(file: &File, module: &Module, out: &mut Verification) {
    let is_code = |range| file.load_of(range).is_some_and(|load| load.is_executable());
    let spans = || module.partitions.iter().flat_map(|partition| &partition.spans);
    let size = |range: &Range<u64>| range.end - range.start;
    let mut end = 0;
    for moved in &module.moves {
        let is_sound = match spans().any(|span| encloses(span, &moved.new)) {
            true => size(&moved.old) == size(&moved.new) && file.load_of(&moved.old).is_some(),
            false => is_code(&moved.new) && is_code(&moved.old),
        };
        if !is_sound || moved.new.start < end {
            out.fault(Layout, moved.new.start, "the table of moves is wrong about these bytes");
        }
        end = moved.new.end;
    }
}
