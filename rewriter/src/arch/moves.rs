//! Tells the instructions that only copy a value, and where one holds a given number.

use iced_x86::Mnemonic::*;
use iced_x86::{Decoder, DecoderOptions, Instruction};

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

/// Where the instruction that `bytes` encode has a 32-bit displacement or immediate of this value.
pub fn field_holding(bytes: &[u8], number: i64) -> Option<u64> {
    let mut decoder = Decoder::new(64, bytes, DecoderOptions::NONE);
    let instruction = decoder.decode();
    let (at, wanted) = (decoder.get_constant_offsets(&instruction), i32::try_from(number).ok()?);
    let fields = [
        (at.displacement_offset(), at.displacement_size()),
        (at.immediate_offset(), at.immediate_size()),
    ];
    let holds = |&(start, size): &_| bytes.get(start..start + size) == Some(&wanted.to_le_bytes());
    fields.into_iter().find(holds).map(|(start, _)| start as u64)
}
