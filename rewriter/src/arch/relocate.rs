//! Puts one of the input's instructions at another address.

use iced_x86::{Code, Decoder, DecoderOptions, Mnemonic};

use super::encode::{Assembler, Target};

/// The instruction of one byte that does nothing.
pub const NOP: u8 = 0x90;

/// Appends the instruction that `bytes` encode at `address`. A direct branch leads to `target`.
pub fn relocate(out: &mut Assembler, bytes: &[u8], address: u64, target: Option<Target>) {
    let mut decoder = Decoder::with_ip(64, bytes, address, DecoderOptions::NONE);
    let instruction = decoder.decode();
    let Some(target) = target else {
        out.raw(bytes);
        if instruction.is_ip_rel_memory_operand() {
            let field = decoder.get_constant_offsets(&instruction).displacement_offset();
            out.aim(bytes.len() - field, 4, instruction.ip_rel_memory_address());
        }
        return;
    };
    match instruction.mnemonic() {
        Mnemonic::Call => out.call(target),
        Mnemonic::Jmp => out.jump(target),
        _ if instruction.is_jcc_short_or_near() => {
            out.branch(instruction.code().as_near_branch(), target)
        }
        Mnemonic::Xbegin => {
            out.raw(bytes);
            out.aim(4, 4, target);
        }
        // `jrcxz` and `loop` have only a short form.
        _ => {
            let (taken, onward) = (out.label(), out.label());
            out.raw(bytes);
            out.aim(1, 1, taken);
            out.branch(Code::Jmp_rel8_64, onward);
            out.bind(taken);
            out.jump(target);
            out.bind(onward);
        }
    }
}
