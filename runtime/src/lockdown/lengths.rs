//! Tells where x86-64 instructions end. A full decoder would double the runtime.

/// As much of an instruction as moving it takes.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Shape {
    pub length: usize,
    /// The opcode's offset, and its map: 0 for one byte, 1 after `0f`, and so on.
    pub opcode: usize,
    pub map: u8,
    /// The offset of a 32-bit distance from the instruction's end: to an operand, or to a target.
    pub distance: Option<usize>,
    /// Whether that is a branch's.
    pub is_branch: bool,
}

/// The instruction at the start of `bytes`, if that is a valid one.
pub fn shape(bytes: &[u8]) -> Option<Shape> {
    let is_prefix = |it: &u8| matches!(it, 0x26 | 0x2e | 0x36 | 0x3e | 0x40..=0x4f | 0x64..=0x67 | 0xf0 | 0xf2 | 0xf3);
    let (prefixes, rest) = bytes.split_at(bytes.iter().position(|it| !is_prefix(it))?);
    let is_wide = prefixes.last().is_some_and(|it| it & 0xf8 == 0x48);
    let full = if prefixes.contains(&0x66) && !is_wide { 2 } else { 4 };
    let (escape, map) = match *rest {
        [0x0f, 0x38, ..] => (2, 2),
        [0x0f, 0x3a, ..] => (2, 3),
        [0x0f, ..] => (1, 1),
        [0xc5, ..] => (2, 1),
        [0xc4, selector, ..] => (3, selector & 31),
        [0x8f, selector, ..] if selector & 31 >= 8 => (3, selector & 31),
        [0x62, selector, ..] => (4, selector & 7),
        _ => (0, 0),
    };
    let opcode = prefixes.len() + escape;
    let (code, operands) = (*bytes.get(opcode)?, bytes.get(opcode + 1).copied().unwrap_or(0));
    let is_branch = matches!((map, code), (0, 0xe8 | 0xe9) | (1, 0x80..=0x8f));
    let has_operands = match map {
        0 if code < 0x40 => code & 4 == 0,
        0 => {
            matches!(code, 0x63 | 0x69 | 0x6b | 0x80..=0x8f | 0xc0 | 0xc1 | 0xc6 | 0xc7 | 0xd0..=0xdf | 0xf6 | 0xf7 | 0xfe | 0xff)
                && code != 0xd7
        }
        1 => {
            !matches!(code, 5..=9 | 0x0b | 0x0e | 0x30..=0x37 | 0x77 | 0x80..=0x8f | 0xa0..=0xa2 | 0xa8..=0xaa | 0xc8..=0xcf)
        }
        _ => true,
    };
    let immediate = match (map, code) {
        _ if is_branch => 4,
        (0, ..0x40) if code & 6 == 4 => [1, full][usize::from(code & 1)],
        (0, 0xf6 | 0xf7) if operands & 0x30 == 0 => [1, full][usize::from(code & 1)],
        (
            0,
            0x6a
            | 0x6b
            | 0x70..=0x80
            | 0x83
            | 0xa8
            | 0xb0..=0xb7
            | 0xc0
            | 0xc1
            | 0xc6
            | 0xcd
            | 0xe0..=0xe7
            | 0xeb,
        ) => 1,
        (0, 0xb8..=0xbf) if is_wide => 8,
        (0, 0x68 | 0x69 | 0x81 | 0xa9 | 0xb8..=0xbf | 0xc7) => full,
        (0, 0xa0..=0xa3) => 8 >> u8::from(prefixes.contains(&0x67)),
        (0, 0xc2 | 0xca) => 2,
        (0, 0xc8) => 3,
        (1, 0x0f | 0x70..=0x73 | 0xa4 | 0xac | 0xba | 0xc2 | 0xc4..=0xc6) | (3 | 8, _) => 1,
        (10, _) => 4,
        _ => 0,
    };
    let (mut end, mut distance) = (opcode + 1, is_branch.then_some(opcode + 1));
    if has_operands {
        let (mode, has_index) = (operands >> 6, operands < 0xc0 && operands & 7 == 4);
        let base = if has_index { *bytes.get(end + 1)? } else { operands } & 7;
        end += 1 + usize::from(has_index);
        distance = (operands & 0xc7 == 5).then_some(end);
        end += [if base == 5 { 4 } else { 0 }, 1, 4, 0][usize::from(mode)];
    }
    let length = end + immediate;
    (length <= bytes.len().min(15)).then_some(Shape { length, opcode, map, distance, is_branch })
}

#[cfg(test)]
mod tests {
    use iced_x86::{Decoder, DecoderOptions, Mnemonic};

    use super::*;

    proptest::proptest! {
        #![proptest_config(proptest::prelude::ProptestConfig::with_cases(30_000))]

        #[test]
        fn it_agrees_with_a_full_decoder(start in 0..9usize, random: [u8; 15]) {
            let starts: [&[u8]; _] = [b"", b"\x48", b"\x66", b"\x0f", b"\x66\x0f", b"\x66\x0f\x3a", b"\xc5", b"\xc4\xe2", b"\x62\xf1"];
            let bytes = [starts[start], &random].concat();
            let mut decoder = Decoder::new(64, &bytes, DecoderOptions::NONE);
            let full = decoder.decode();
            // Only the kernel moves to control registers, and only AMD has two immediates after `0f 78`.
            let is_exotic = [Mnemonic::Extrq, Mnemonic::Insertq].contains(&full.mnemonic()) || full.is_privileged();
            if !full.is_invalid() && !is_exotic {
                let ours = shape(&bytes).unwrap();
                assert_eq!(ours.length, full.len(), "{bytes:x?}");
                let operand = full.is_ip_rel_memory_operand().then(|| decoder.get_constant_offsets(&full).displacement_offset());
                assert_eq!(ours.distance.filter(|_| !ours.is_branch), operand, "{bytes:x?}");
            }
        }
    }
}
