//! Checks the code that changes rights, and the records that it hands to the runtime.
//!
//! A gate either loads the address of its read-only record and jumps to the runtime, or does the
//! work itself, with both values taken from the sealed link table:
//!
//! ```text
//!         rdpkru
//!         cmp    eax, [caller]     ; so the rights to restore are known
//!         jne    elsewhere
//! raise:  mov    eax, [callee]
//!         wrpkru
//!         cmp    eax, [callee]     ; so a jump straight to WRPKRU gains nothing else
//!         jne    raise
//!         call   function
//! lower:  mov    eax, [caller]
//!         wrpkru
//!         cmp    eax, [caller]
//!         jne    lower
//! ```
//!
//! Inside a function, a *transition* is the first half of that, with `cmp [expected], eax` as its
//! test. Its two values belong to one crossing, in either order.

use std::mem::offset_of;
use std::ops::Range;

use capstone::arch::x86::X86Insn::{self, *};
use capstone::arch::x86::X86Reg::{self, X86_REG_EAX, X86_REG_R11};
use goblin::elf::dynamic::DT_INIT;
use goblin::elf::reloc::{R_X86_64_JUMP_SLOT, R_X86_64_RELATIVE};
use polytope_abi::module::{Gate, InlineCrossing, LinkTable, Trap};

use super::Check::Gates;
use super::Verification;
use super::decode::{Instruction, Operand};
use super::file::File;
use super::module::Module;

const HLT: u8 = 0xf4;

/// Whether [`check`] needs to see this instruction: it is in the `added` code, or leads there.
pub fn concerns(added: &Range<u64>, instruction: &Instruction) -> bool {
    added.contains(&instruction.address)
        || target(instruction).is_some_and(|it| added.contains(&it))
}

/// Returns the addresses of the `WRPKRU` instructions that lie in gates, sorted.
pub fn check(
    file: &File,
    module: &Module,
    added: &Range<u64>,
    code: &[Instruction],
    out: &mut Verification,
) -> Vec<u64> {
    let position = |address| code.partition_point(|it| it.address < address);
    let own = &code[position(added.start)..position(added.end)];
    check_records(file, module, out);
    check_init(file, module, own, out);
    check_stubs(module, own, out);
    check_quick_calls(file, module, own, out);
    let raised = check_inline_gates(module, own, out);

    for (branch, to) in code.iter().filter_map(|it| Some((it, target(it)?))) {
        let around = raised.get(raised.partition_point(|it| it.end <= to));
        // A copied function that never returns still ends with a jump to what followed it.
        let problem = if !is_code(file, to) && !is_code(file, to.saturating_sub(1)) {
            "outside the code"
        } else if added.contains(&to) && own.binary_search_by_key(&to, |it| it.address).is_err() {
            "into the middle of an instruction"
        } else if around.is_some_and(|it| it.contains(&to) && !it.contains(&branch.address)) {
            "past the start of a gate"
        } else {
            continue;
        };
        // Copied code may call a weak function that is absent, behind a test.
        if to != 0 {
            out.fault(Gates, branch.address, format!("this branch leads {problem}, to {to:#x}"));
        }
    }
    let writes = own.iter().filter(|it| it.is(X86_INS_WRPKRU));
    writes.map(|it| it.address).collect()
}

fn is_code(file: &File, address: u64) -> bool {
    file.section_at(address).is_some_and(|it| it.header.is_executable())
}

/// Where a direct call or jump leads.
fn target(instruction: &Instruction) -> Option<u64> {
    match instruction.operands[..] {
        [Operand::Target(target)] => Some(target),
        _ => None,
    }
}

/// The address in `KIND register, [address]`.
fn source(instruction: &Instruction, kind: X86Insn, register: X86Reg::Type) -> Option<u64> {
    match instruction.operands[..] {
        [Operand::Register(it), Operand::Relative(address)]
            if it == register && instruction.is(kind) =>
        {
            Some(address)
        }
        _ => None,
    }
}

fn leaves(instruction: &Instruction) -> bool {
    instruction.is(X86_INS_RET) || instruction.is(X86_INS_JMP)
}

/// Whether `address` is one of the 32-bit words of `range`.
fn is_slot(range: &Range<u64>, address: u64) -> bool {
    range.contains(&address) && (address - range.start).is_multiple_of(4)
}

/// The link table's row numbers. The PKRU values follow them.
fn rows(module: &Module) -> Range<u64> {
    module.link(LinkTable::row_offset(0))..module.link(LinkTable::row_offset(module.effects.len()))
}

fn check_init(file: &File, module: &Module, own: &[Instruction], out: &mut Verification) {
    let init = file.value(DT_INIT).unwrap_or(0);
    let attach = [Operand::Relative(module.link(offset_of!(LinkTable, attach)))];
    let mut stub = own.iter().skip_while(|it| it.address != init).take_while(|it| !leaves(it));
    if !stub.any(|it| it.is(X86_INS_CALL) && it.operands == attach) {
        out.fault(Gates, init, "DT_INIT does not call the runtime");
    }
}

/// Whatever jumps to the runtime must hand it a record or a row that nobody can write.
fn check_stubs(module: &Module, own: &[Instruction], out: &mut Verification) {
    let through = |field| [Operand::Relative(module.link(field))];
    let mut is_used = vec![false; module.gates.len()];
    for (load, jump) in own.iter().zip(own.iter().skip(1)).filter(|(_, it)| it.is(X86_INS_JMP)) {
        let handed = source(load, X86_INS_LEA, X86_REG_R11).unwrap_or(0);
        if jump.operands == through(offset_of!(LinkTable, enter)) {
            match module.gates.binary_search_by_key(&handed, |it| it.address) {
                Ok(index) => is_used[index] = true,
                Err(_) => out.fault(Gates, jump.address, "this gate hands over no gate record"),
            }
        } else if jump.operands == through(offset_of!(LinkTable, transition))
            && !is_slot(&rows(module), handed)
        {
            out.fault(Gates, jump.address, "this gate hands over no row of the link table");
        }
    }
    for (gate, _) in module.gates.iter().zip(is_used).filter(|(_, is_used)| !is_used) {
        out.fault(Gates, gate.address, "no gate hands this record to the runtime");
    }
}

/// The runtime replaces each such call's word by a gate for the same function. So the word must be an
/// import's, or lead to the gate of the record that the call names, with the same results.
fn check_quick_calls(file: &File, module: &Module, own: &[Instruction], out: &mut Verification) {
    let by_place = file.relocations.iter().map(|it| (it.r_offset, it));
    let relocations = std::collections::HashMap::<_, _>::from_iter(by_place);
    for call in &module.quick_calls {
        let word = module.link_table.start.wrapping_add_signed(call.slot.into());
        let relocation = |kind| relocations.get(&word).filter(|it| it.r_type == kind);
        let leads_to_record = |index: u16| {
            let stored = u64::from_le_bytes(file.bytes(word, 8)?.try_into().ok()?);
            let stub =
                relocation(R_X86_64_RELATIVE).map_or(stored, |it| it.r_addend.unwrap_or(0) as u64);
            let load = own.get(own.binary_search_by_key(&stub, |it| it.address).ok()? + 1)?;
            let record = module.gates.get(usize::from(index))?;
            Some(
                (module.quick_words..module.link_table.end).contains(&word)
                    && source(load, X86_INS_LEA, X86_REG_R11)? == record.address
                    && record.u8(offset_of!(Gate, flags)) == call.flags,
            )
        };
        let is_sound = match call.gate {
            Some(index) => leads_to_record(index) == Some(true),
            None => relocation(R_X86_64_JUMP_SLOT).is_some(),
        };
        if !is_sound {
            out.fault(
                Gates,
                word,
                "this word does not lead to the function whose quick gate replaces it",
            );
        }
    }
}

/// Returns, for each sound gate, the code from its test of the caller to its last check.
fn check_inline_gates(
    module: &Module,
    own: &[Instruction],
    out: &mut Verification,
) -> Vec<Range<u64>> {
    let values = rows(module).end..module.quick_words;
    let mut writes = Vec::new();
    for (index, write) in own.iter().enumerate().filter(|(_, it)| it.is(X86_INS_WRPKRU)) {
        match checked_slot(own, index) {
            Some(slot) if is_slot(&values, slot) => writes.push((index, slot)),
            Some(_) => {
                out.fault(Gates, write.address, "this WRPKRU's value is not from the link table")
            }
            None => out.fault(Gates, write.address, "no check of the value follows this WRPKRU"),
        }
    }
    out.checked_writes = writes.len();

    let mut sound = Vec::new();
    let mut writes = writes.into_iter().peekable();
    while let Some((raise, callee)) = writes.next() {
        let twin = values.start + ((callee - values.start) ^ 4);
        if let Some([read, compare, branch, _]) = own[..raise].last_chunk()
            && compare.operands == [Operand::Relative(twin), Operand::Register(X86_REG_EAX)]
            && read.is(X86_INS_RDPKRU)
            && compare.is(X86_INS_CMP)
            && branch.is(X86_INS_JNE)
        {
            sound.push(compare.address..own[raise + 2].end);
            continue;
        }
        let is_raise = (callee - values.start) % 8 == 4;
        let lower = writes.next_if(|&(_, slot)| is_raise && slot + 4 == callee).map(|it| it.0);
        let lower = lower.filter(|&lower| !own[raise..lower].iter().any(leaves));
        match (lower, own[..raise].last_chunk()) {
            (None, _) => out.fault(
                Gates,
                own[raise].address,
                "this gate does not restore its caller's rights",
            ),
            (Some(lower), Some([read, compare, branch, _]))
                if read.is(X86_INS_RDPKRU)
                    && source(compare, X86_INS_CMP, X86_REG_EAX) == Some(callee - 4)
                    && branch.is(X86_INS_JNE) =>
            {
                sound.push(compare.address..own[lower + 2].end);
            }
            _ => {
                out.fault(Gates, own[raise].address, "this gate does not test its caller's rights")
            }
        }
    }
    sound
}

/// Where the value comes from, if the `WRPKRU` at `index` is repeated until it has written that.
fn checked_slot(own: &[Instruction], index: usize) -> Option<u64> {
    let [load, _, compare, branch] = own.get(index.checked_sub(1)?..)?.first_chunk()?;
    let slot = source(load, X86_INS_MOV, X86_REG_EAX)?;
    let is_checked = source(compare, X86_INS_CMP, X86_REG_EAX) == Some(slot)
        && branch.is(X86_INS_JNE)
        && target(branch) == Some(load.address);
    is_checked.then_some(slot)
}

fn check_records(file: &File, module: &Module, out: &mut Verification) {
    let (effects, rows) = (module.effects.len(), rows(module));
    out.gates = module.gates.len();
    for gate in &module.gates {
        if !is_code(file, gate.relative(offset_of!(Gate, target))) {
            out.fault(Gates, gate.address, "this gate's callee is not code");
        }
        if !is_slot(&rows, gate.relative(offset_of!(Gate, row))) {
            out.fault(
                Gates,
                gate.address,
                "this gate does not take its rights from the link table",
            );
        }
    }
    for crossing in &module.inline_crossings {
        let fields = [offset_of!(InlineCrossing, caller), offset_of!(InlineCrossing, callee)];
        if fields.iter().any(|&field| crossing.u32(field) as usize >= effects) {
            out.fault(Gates, crossing.address, "this crossing names an effect that does not exist");
        }
    }
    let mut previous = 0;
    for trap in &module.traps {
        let site = trap.u64(offset_of!(Trap, site));
        let is_sound = site > previous
            && file.bytes(site, 1) == Some(&[HLT])
            && is_code(file, trap.u64(offset_of!(Trap, target)));
        if !is_sound {
            out.fault(Gates, site, "the table of traps is wrong about this instruction");
        }
        previous = site;
    }
}
