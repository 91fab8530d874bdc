//! Tells the instructions that only copy a value.

use iced_x86::Instruction;
use iced_x86::Mnemonic::*;

/// Whether it copies a value of any class, at most widening it.
pub fn is_move(it: &Instruction) -> bool {
    #[rustfmt::skip]
    let is_move = matches!(
        it.mnemonic(),
        Mov | Movzx | Movsx | Movsxd | Movd | Movq | Movss | Movsd | Movaps | Movups | Movapd
            | Movupd | Movdqa | Movdqu | Vmovd | Vmovq | Vmovss | Vmovsd | Vmovaps | Vmovups
            | Vmovapd | Vmovupd | Vmovdqa | Vmovdqu
    );
    is_move
}
