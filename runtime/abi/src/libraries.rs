//! The settings that concern libraries and thread-local variables. Each is the tag and the bytes
//! of an [`Extra::Library`](crate::extras::Extra::Library).

/// An import of the module, in the partition's library, borrows buffers. The bytes are its name, a
/// zero, and a [`Buffer`] for each, those in arguments first.
pub const LOAN: u8 = 32;
/// The thread-local variables of the partition's libraries belong to it.
pub const LIBRARY_THREAD_LOCALS: u8 = 33;
/// The same for all those of this module, which is a shared object.
pub const OWN_THREAD_LOCALS: u8 = 34;
/// Pages of each thread's block belong to the partition. The bytes are two little-endian `u32`s:
/// how far below the thread pointer they start, and their size.
pub const THREAD_PAGES: u8 = 35;
/// The module exports variables of the partition, whose live copies must lie in it too.
pub const LIVE_COPIES: u8 = 36;
/// The variable of the partition's libraries that the bytes name is in no partition.
pub const SHARED_VARIABLE: u8 = 37;

/// The most functions that can borrow in one process.
pub const MAX_BORROWERS: usize = 128;
/// The most buffers that one function can borrow.
pub const MAX_BUFFERS: usize = 12;

/// An argument, or a member of the structure that it points to.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub struct Operand {
    /// The member's offset, if it is one.
    pub member: Option<u32>,
    /// Which of the six argument registers.
    pub argument: u8,
    /// Its size in bytes.
    pub width: u8,
}

/// How long a buffer is.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub enum Size {
    /// This many bytes.
    Bytes(u32),
    /// As many as this says.
    Given(Operand),
    /// Up to and including its first zero.
    String,
}

/// What a callee may do with a buffer.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub enum Use {
    /// Nothing. Nor may it change the members that say what other functions borrow.
    Withheld,
    /// Read it.
    Read,
    /// Read and change it.
    ReadWrite,
    /// Write what it moves the pointer past.
    Append,
}

/// One buffer of a loan.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub struct Buffer {
    /// Where its address is.
    pub pointer: Operand,
    /// Its length.
    pub size: Size,
    /// What the callee may do.
    pub rights: Use,
}

impl Buffer {
    /// The size of its encoding.
    pub const SIZE: usize = 16;
    const NO_MEMBER: u32 = u32::MAX;

    /// Its bytes.
    pub fn encode(&self) -> [u8; Self::SIZE] {
        let (kind, given, number) = match self.size {
            Size::Bytes(count) => (0, [0; 2], count),
            Size::Given(it) => (1, [it.argument, it.width], it.member.unwrap_or(Self::NO_MEMBER)),
            Size::String => (2, [0; 2], 0),
        };
        let mut bytes = [0; Self::SIZE];
        bytes[..4].copy_from_slice(&self.pointer.member.unwrap_or(Self::NO_MEMBER).to_le_bytes());
        bytes[4..8].copy_from_slice(&number.to_le_bytes());
        bytes[8..13].copy_from_slice(&[
            self.pointer.argument,
            self.rights as u8,
            kind,
            given[0],
            given[1],
        ]);
        bytes
    }

    /// The reverse, unless the bytes are no encoding.
    pub fn decode(bytes: &[u8; Self::SIZE]) -> Option<Self> {
        let &[a, b, c, d, e, f, g, h, argument, rights, kind, given, width, ..] = bytes;
        let (member, number) = (u32::from_le_bytes([a, b, c, d]), u32::from_le_bytes([e, f, g, h]));
        let operand = |argument, member, width| {
            let member = Some(member).filter(|&it| it != Self::NO_MEMBER);
            (argument < 6 && matches!(width, 1 | 2 | 4 | 8)).then_some(Operand {
                member,
                argument,
                width,
            })
        };
        let size = match kind {
            0 => Size::Bytes(number),
            1 => Size::Given(operand(given, number, width)?),
            2 => Size::String,
            _ => return None,
        };
        let rights =
            *[Use::Withheld, Use::Read, Use::ReadWrite, Use::Append].get(usize::from(rights))?;
        Some(Self { pointer: operand(argument, member, 8)?, size, rights })
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_buffer_comes_back_as_written() {
        let operands =
            [None, Some(0), Some(70_000)].map(|member| Operand { member, argument: 5, width: 8 });
        let given = operands.map(|it| Size::Given(Operand { width: 2, argument: 1, ..it }));
        for size in given.into_iter().chain([Size::Bytes(u32::MAX), Size::String]) {
            for (pointer, rights) in
                operands.into_iter().zip([Use::Withheld, Use::Append, Use::Read])
            {
                let buffer = Buffer { pointer, size, rights };
                assert_eq!(Buffer::decode(&buffer.encode()), Some(buffer));
            }
        }
        assert_eq!(Buffer::decode(&[0xff; Buffer::SIZE]), None);
    }
}
