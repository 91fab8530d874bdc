//! The displacements and immediates that are wide enough to hold an address.

use iced_x86::{Code, Decoder, DecoderOptions, Instruction, Mnemonic, OpKind, Register};

use super::Decoded;
use super::decode::is_thread_local;

/// In bytes.
pub const LONGEST_INSTRUCTION: u64 = 15;

/// A displacement or an immediate of four or eight bytes.
#[derive(Clone, Copy, Debug)]
pub struct Field {
    /// Its number; for one that counts from the instruction, the address that results.
    pub value: u64,
    /// Where it starts in the instruction.
    pub offset: u8,
    /// Its size in bytes.
    pub size: u8,
    /// What the instruction does with it.
    pub kind: FieldKind,
}

/// What an instruction does with a field.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum FieldKind {
    /// Reads or writes exactly there.
    Access,
    /// Calls or jumps through the word there.
    BranchSlot,
    /// Puts exactly that address in a register.
    Materialise,
    /// Adds a base register to it, and perhaps an index.
    Offset,
    /// Adds only a scaled index to it.
    Table,
    /// Copies it or adds it, as a pointer can be.
    Term,
    /// Copies it from eight bytes, though four would do: the linker filled it in.
    LinkedTerm,
    /// Computes with it in another way.
    Immediate,
}

/// Decodes `bytes`, which lie at `address`, and shows `visit` each instruction with its fields.
/// Fields that do not count from the instruction are listed only if `is_wanted` accepts them.
pub fn decode_fields(
    bytes: &[u8],
    address: u64,
    is_wanted: impl Fn(u64, FieldKind) -> bool,
    mut visit: impl FnMut(&Instruction, [Option<Field>; 2]),
) {
    let mut decoder = Decoder::with_ip(64, bytes, address, DecoderOptions::NONE);
    let mut it = Instruction::default();
    while decoder.can_decode() {
        decoder.decode_out(&mut it);
        let is_relative = it.memory_base() == Register::RIP;
        let displacement = displacement(&it).filter(|it| is_relative || is_wanted(it.0, it.1));
        let immediate = immediate(&it).filter(|it| is_wanted(it.0, it.1));
        if displacement.is_none() && immediate.is_none() {
            visit(&it, [None, None]);
            continue;
        }
        let at = decoder.get_constant_offsets(&it);
        let field = |found: Option<(u64, FieldKind)>, offset: usize, size: usize| {
            let (value, kind) = found.filter(|_| size >= 4)?;
            Some(Field { value, offset: offset as u8, size: size as u8, kind })
        };
        let displacement = field(displacement, at.displacement_offset(), at.displacement_size());
        visit(&it, [displacement, field(immediate, at.immediate_offset(), at.immediate_size())]);
    }
}

/// The place and the target of each displacement that would count from its instruction, if an
/// instruction could start at any of `bytes`, which lie at `address`.
pub fn relative_fields(bytes: &[u8], address: u64) -> impl Iterator<Item = (u64, u64)> {
    (0..bytes.len()).filter_map(move |start| {
        let ip = address + start as u64;
        let mut decoder = Decoder::with_ip(64, &bytes[start..], ip, DecoderOptions::NONE);
        let it = Some(decoder.decode()).filter(|it| it.memory_base() == Register::RIP)?;
        let offset = decoder.get_constant_offsets(&it).displacement_offset();
        it.could_run().then(|| (ip + offset as u64, it.memory_displacement64()))
    })
}

fn displacement(it: &Instruction) -> Option<(u64, FieldKind)> {
    if it.memory_displ_size() < 4 || it.mnemonic() == Mnemonic::Nop || is_thread_local(it) {
        return None;
    }
    let kind = match (it.memory_base(), it.memory_index(), it.mnemonic()) {
        (Register::RIP | Register::None, Register::None, mnemonic) => match mnemonic {
            Mnemonic::Lea => FieldKind::Materialise,
            Mnemonic::Call | Mnemonic::Jmp => FieldKind::BranchSlot,
            _ => FieldKind::Access,
        },
        (Register::None, _, mnemonic) if mnemonic != Mnemonic::Lea => FieldKind::Table,
        _ => FieldKind::Offset,
    };
    Some((it.memory_displacement64(), kind))
}

fn immediate(it: &Instruction) -> Option<(u64, FieldKind)> {
    let value = match it.op_kind(it.op_count().checked_sub(1)?) {
        OpKind::Immediate32 => u64::from(it.immediate32()),
        OpKind::Immediate32to64 => it.immediate32to64() as u64,
        OpKind::Immediate64 => it.immediate64(),
        _ => return None,
    };
    let kind = match it.code() {
        Code::Mov_r64_imm64 if i32::try_from(value as i64).is_ok() => FieldKind::LinkedTerm,
        Code::Mov_r64_imm64 | Code::Mov_r32_imm32 | Code::Mov_rm64_imm32 => FieldKind::Term,
        Code::Add_rm64_imm32 | Code::Add_RAX_imm32 => FieldKind::Term,
        _ => FieldKind::Immediate,
    };
    Some((value, kind))
}
