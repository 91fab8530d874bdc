//! Settings that the first runtime of this interface does not know.
//!
//! That runtime would ignore them, so a module that has any carries [`crate::EXTENDED_VERSION`],
//! which it refuses. A [`crate::module::Table`] of their bytes then follows the module's header.
//! Each is a tag, a module-local partition id, a little-endian `u32`, and for some tags as many
//! bytes of text as that number says.

use crate::rights::PartitionId;

/// One setting.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Extra<'a> {
    /// Blocks of the ordinary heap are zeroed when they are freed.
    WipeFreed,
    /// The partition's memory stays out of swap.
    Locked(PartitionId),
    /// Strings that the program starts with move into the partition.
    Takes(PartitionId, Strings<'a>),
}

/// Picks among a program's arguments and environment.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Strings<'a> {
    /// The value of this environment variable.
    Variable(&'a [u8]),
    /// The argument at this index.
    Position(u32),
    /// Each argument that follows this one.
    After(&'a [u8]),
    /// The rest of each argument that starts with this.
    Prefix(&'a [u8]),
}

impl<'a> Extra<'a> {
    /// Appends the setting's bytes.
    pub fn encode(self, out: &mut impl Extend<u8>) {
        let with = |tag, id, text: &'a [u8]| (tag, id, text.len() as u32, text);
        let (tag, id, number, text) = match self {
            Self::WipeFreed => with(0, PartitionId(0), b""),
            Self::Locked(id) => with(1, id, b""),
            Self::Takes(id, Strings::Position(index)) => (2, id, index, &[][..]),
            Self::Takes(id, Strings::Variable(name)) => with(3, id, name),
            Self::Takes(id, Strings::After(word)) => with(4, id, word),
            Self::Takes(id, Strings::Prefix(start)) => with(5, id, start),
        };
        out.extend([tag, id.0].into_iter().chain(number.to_le_bytes()).chain(text.iter().copied()));
    }

    /// Takes one setting off the front of `bytes`, unless it is cut short or of an unknown kind.
    pub fn decode(bytes: &mut &'a [u8]) -> Option<Self> {
        let (&[tag, id, number @ ..], mut rest) = bytes.split_first_chunk::<6>()?;
        let (id, number) = (PartitionId(id), u32::from_le_bytes(number));
        let mut text = || rest.split_off(..number as usize);
        let extra = match tag {
            0 => Self::WipeFreed,
            1 => Self::Locked(id),
            2 => Self::Takes(id, Strings::Position(number)),
            3 => Self::Takes(id, Strings::Variable(text()?)),
            4 => Self::Takes(id, Strings::After(text()?)),
            5 => Self::Takes(id, Strings::Prefix(text()?)),
            _ => return None,
        };
        *bytes = rest;
        Some(extra)
    }
}

#[cfg(test)]
mod tests {
    extern crate std;

    use super::*;

    #[test]
    fn settings_come_back_as_written_and_a_cut_one_does_not() {
        let id = PartitionId(13);
        let strings = [
            Strings::Position(70_000),
            Strings::After(b""),
            Strings::Prefix(b"--key="),
            Strings::Variable(b"K"),
        ];
        let mut all = std::vec![Extra::WipeFreed, Extra::Locked(id)];
        all.extend(strings.map(|strings| Extra::Takes(id, strings)));
        let mut bytes = std::vec::Vec::new();
        all.iter().for_each(|extra| extra.encode(&mut bytes));
        let decoded = |mut bytes| core::iter::from_fn(move || Extra::decode(&mut bytes));
        assert!(decoded(&bytes[..]).eq(all.iter().copied()));
        assert_eq!(decoded(&bytes[..bytes.len() - 1]).count(), all.len() - 1);
    }
}
