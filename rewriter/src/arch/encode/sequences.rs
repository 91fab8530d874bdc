//! The byte sequences that write PKRU.

/// Whether `bytes` start with WRPKRU, or with XRSTOR, which can load PKRU from memory.
fn starts_sequence(bytes: &[u8]) -> bool {
    match *bytes {
        [0x0f, 0x01, 0xef, ..] => true,
        [0x0f, 0xae, operand, ..] => operand >> 3 & 7 == 5 && operand >> 6 != 3,
        _ => false,
    }
}

/// Whether appending `next` to `code` would make a sequence that straddles the two.
pub fn would_form(code: &[u8], next: &[u8]) -> bool {
    let tail = &code[code.len().saturating_sub(2)..];
    tail.contains(&0x0f) && {
        let joined = [tail, next].concat();
        (0..tail.len()).any(|start| starts_sequence(&joined[start..]))
    }
}

/// The offsets in `bytes` at which a sequence starts, inside an instruction or not.
pub fn offsets(bytes: &[u8]) -> impl Iterator<Item = usize> {
    memchr::memchr_iter(0x0f, bytes).filter(|&at| starts_sequence(&bytes[at..]))
}
