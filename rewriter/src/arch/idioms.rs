//! Short sequences that toolchains use in place of one branch: PLT entries and retpolines.

use iced_x86::{Code, Instruction, Mnemonic, OpKind, Register};

use super::{Decoded, Flow, Target, decode};

/// The GOT slot that the PLT entry at the start of `bytes` leads through.
///
/// An entry may begin with `endbr64` or by loading its number. It then jumps through the slot,
/// or loads the slot into `r11` for a retpoline.
pub fn plt_slot(bytes: &[u8], address: u64) -> Option<u64> {
    let is_preamble = |it: &Instruction| {
        it.is_landing() || it.code() == Code::Mov_r32_imm32 && it.op0_register() == Register::R11D
    };
    let first = decode(bytes, address).take(3).find(|it| !is_preamble(it))?;
    let loads = first.code() == Code::Mov_r64_rm64 && first.op0_register() == Register::R11;
    first.fixed_address().filter(|_| loads || first.code() == Code::Jmp_rm64)
}

/// What the retpoline thunk at `address` stands for: a jump through a register, or a return.
///
/// A thunk calls a stub of its own, which replaces or drops that return address and returns.
pub fn thunk<'a>(bytes_from: impl Fn(u64) -> Option<&'a [u8]>, address: u64) -> Option<Flow> {
    let &[0xe8, distance @ ..0x20, 0, 0, 0] = bytes_from(address)?.first_chunk()? else {
        return None;
    };
    let stub = address + 5 + u64::from(distance);
    let mut stub = decode(bytes_from(stub)?, stub);
    let (first, second) = (stub.next()?, stub.next()?);
    match (first.code(), first.memory_base(), first.memory_displacement64()) {
        _ if second.flow() != Flow::Return => None,
        (Code::Mov_rm64_r64, Register::RSP, 0) => {
            Some(Flow::Jump(Target::Register(first.op1_register())))
        }
        (Code::Lea_r64_m, Register::RSP, 8) => Some(Flow::Return),
        _ => None,
    }
}

/// The first `ret` that is an indirect branch, since the instruction before supplies its address.
pub fn retpoline(instructions: &[Instruction]) -> Option<u64> {
    let supplies_address = |it: &Instruction| match it.mnemonic() {
        Mnemonic::Push => true,
        Mnemonic::Mov => {
            it.op0_kind() == OpKind::Memory
                && (it.memory_base(), it.memory_displacement64()) == (Register::RSP, 0)
        }
        _ => false,
    };
    let is_branch =
        |pair: &&[Instruction]| pair[1].mnemonic() == Mnemonic::Ret && supplies_address(&pair[0]);
    instructions.windows(2).find(is_branch).map(|pair| pair[1].ip())
}
