//! Checks that a file marked for indirect branch tracking still deserves the mark.
//!
//! The loader and the runtime reach added code through pointers, so each such place must start
//! with `ENDBR64`.

use std::mem::offset_of;

use goblin::elf::dynamic::DT_INIT;
use polytope_abi::module::{Gate, LinkTable};

use super::Check::Gates;
use super::Verification;
use super::file::File;
use super::module::Module;

const ENDBR64: [u8; 4] = [0xf3, 0x0f, 0x1e, 0xfa];
const X86_FEATURE_1_AND: u64 = 0xc000_0002;
const IBT: u64 = 1;

pub fn check(file: &File, module: &Module, out: &mut Verification) {
    if features(file).unwrap_or(0) & IBT == 0 {
        return;
    }
    let stand_ins = (8..size_of::<LinkTable>()).step_by(8).map(|at| file.word(module.link(at)));
    let callees = module.gates.iter().map(|gate| gate.relative(offset_of!(Gate, target)));
    let targets = stand_ins.chain([file.value(DT_INIT)]).flatten().chain(callees);
    for target in targets.filter(|&it| it != 0 && file.bytes(it, 4) != Some(&ENDBR64)) {
        out.fault(Gates, target, "the file is marked for IBT, but this target has no ENDBR64");
    }
}

/// The CET features that the property note claims.
fn features(file: &File) -> Option<u64> {
    const NOTE_HEADER: u64 = 16;
    let note = file.section(".note.gnu.property")?.range.start;
    let (mut at, end) = (note + NOTE_HEADER, note + NOTE_HEADER + (file.word(note)? >> 32));
    while at < end {
        let (kind, size) = file.word(at).map(|word| (word & 0xffff_ffff, word >> 32))?;
        if kind == X86_FEATURE_1_AND {
            return file.word(at + 8);
        }
        at += 8 + size.next_multiple_of(8);
    }
    None
}
