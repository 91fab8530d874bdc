//! The bytes that replace instructions of the input.

use anyhow::Result;

use super::assembler::displacement;

pub const JUMP_SIZE: u64 = 5;
pub const SHORT_JUMP_SIZE: u64 = 2;
/// How far a short jump reaches from its end, either way.
pub const SHORT_REACH: u64 = 128;
/// `hlt`, which faults.
pub const TRAP: u8 = 0xf4;
/// `int3`.
pub const BREAKPOINT: u8 = 0xcc;

const JUMP: u8 = 0xe9;
const SHORT_JUMP: u8 = 0xeb;
const CALL: u8 = 0xe8;
/// `addr32`, which a direct branch ignores.
const IDLE_PREFIX: u8 = 0x67;

fn branch(address: u64, opcode: &[u8], size: usize, target: u64) -> Result<Vec<u8>> {
    let distance = displacement(address + (opcode.len() + size) as u64, target, size)?;
    Ok([opcode, &distance[..size]].concat())
}

/// A jump of [`JUMP_SIZE`] bytes at `address`.
pub fn jump(address: u64, target: u64) -> Result<Vec<u8>> {
    branch(address, &[JUMP], 4, target)
}

/// One of [`SHORT_JUMP_SIZE`].
pub fn short_jump(address: u64, target: u64) -> Result<Vec<u8>> {
    branch(address, &[SHORT_JUMP], 1, target)
}

/// The last bytes of the direct branch that ends at `end`, once it leads to `target`.
pub fn retarget(end: u64, target: u64) -> Result<Vec<u8>> {
    branch(end - 4, &[], 4, target)
}

/// A direct branch of `length` bytes. It replaces an indirect one and keeps that one's end, which
/// exception tables know as a return address.
pub fn direct(address: u64, length: u8, is_call: bool, target: u64) -> Result<Vec<u8>> {
    let mut opcode = vec![IDLE_PREFIX; usize::from(length).saturating_sub(JUMP_SIZE as usize)];
    opcode.push(if is_call { CALL } else { JUMP });
    branch(address, &opcode, 4, target)
}
