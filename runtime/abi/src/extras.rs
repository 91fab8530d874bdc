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
    /// Under lockdown, the runtime delivers signals itself.
    RelaysSignals,
    /// The partition holds against outside code that has been taken over.
    Hardened(PartitionId),
    /// The partition holds most of the module's code.
    UsualCaller(PartitionId),
    /// The bytes of [`crate::quick::QuickCall`]s.
    QuickCalls(&'a [u8]),
    /// One of the settings in [`crate::libraries`], by its tag.
    Library(u8, PartitionId, &'a [u8]),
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

impl Strings<'_> {
    /// If it picks `text`, how many of its first bytes are no secret. `text` is at `index` in the
    /// environment or among the arguments, after `previous`.
    pub fn open_part(
        self,
        is_environment: bool,
        index: usize,
        previous: &[u8],
        text: &[u8],
    ) -> Option<usize> {
        match (self, is_environment) {
            (Self::Variable(name), true) => {
                text.strip_prefix(name)?.starts_with(b"=").then_some(name.len() + 1)
            }
            (Self::Position(position), false) => (index == position as usize).then_some(0),
            (Self::After(word), false) => (index > 1 && previous == word).then_some(0),
            (Self::Prefix(start), false) => {
                (index > 0 && text.starts_with(start)).then_some(start.len())
            }
            _ => None,
        }
    }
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
            Self::RelaysSignals => with(6, PartitionId(0), b""),
            Self::Hardened(id) => with(7, id, b""),
            Self::UsualCaller(id) => with(8, id, b""),
            Self::QuickCalls(bytes) => with(9, PartitionId(0), bytes),
            Self::Library(tag, id, bytes) => with(tag, id, bytes),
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
            6 => Self::RelaysSignals,
            7 => Self::Hardened(id),
            8 => Self::UsualCaller(id),
            9 => Self::QuickCalls(text()?),
            crate::libraries::LOAN..=crate::libraries::SHARED_VARIABLE => {
                Self::Library(tag, id, text()?)
            }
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
    fn only_the_named_strings_are_picked() {
        let variable = |text| Strings::Variable(b"KEY").open_part(true, 0, b"", text);
        assert_eq!([&b"KEY=1"[..], b"KEYS=1", b"KEY"].map(variable), [Some(4), None, None]);
        assert_eq!(Strings::Variable(b"KEY").open_part(false, 1, b"", b"KEY=1"), None);
        assert_eq!(Strings::After(b"-k").open_part(false, 2, b"-k", b"1"), Some(0));
        assert_eq!(Strings::After(b"-k").open_part(false, 2, b"-kk", b"1"), None);
        assert_eq!(Strings::Prefix(b"-k=").open_part(false, 1, b"", b"-k=1"), Some(3));
        assert_eq!(Strings::Position(2).open_part(true, 2, b"", b"A=1"), None);
    }

    #[test]
    fn settings_come_back_as_written_and_a_cut_one_does_not() {
        let id = PartitionId(13);
        let strings = [
            Strings::Position(70_000),
            Strings::After(b""),
            Strings::Prefix(b"--key="),
            Strings::Variable(b"K"),
        ];
        let mut all = std::vec![Extra::WipeFreed, Extra::Locked(id), Extra::RelaysSignals];
        all.extend([Extra::Hardened(id), Extra::UsualCaller(id), Extra::QuickCalls(b"12345678")]);
        all.extend(strings.map(|strings| Extra::Takes(id, strings)));
        let mut bytes = std::vec::Vec::new();
        all.iter().for_each(|extra| extra.encode(&mut bytes));
        let decoded = |mut bytes| core::iter::from_fn(move || Extra::decode(&mut bytes));
        assert!(decoded(&bytes[..]).eq(all.iter().copied()));
        assert_eq!(decoded(&bytes[..bytes.len() - 1]).count(), all.len() - 1);
    }
}
