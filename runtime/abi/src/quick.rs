//! The calls for which the rewriter knows enough to allow a quick gate.
//!
//! Each is made by a jump through a word that is sealed after start-up: an import's PLT slot, or a
//! word after the link table that leads to a general gate. The runtime may point it elsewhere.

/// Which registers the callers of a function expect it to overwrite.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Clobbers {
    /// All that the ABI allows.
    Scratch,
    /// Some of the general registers at most, and it touches no others.
    Integers,
    /// They may rely on any.
    Unknown,
}

/// A function that takes no arguments on the stack, in `r11`, or in a vector register beyond the
/// eighth. Unless its clobbers are unknown, it takes none in `rax` or `r10` either.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct QuickCall {
    /// The word's distance from the link table.
    pub slot: i32,
    /// The index of the function's record among the module's gates, unless it is an import.
    pub gate: Option<u16>,
    /// What its callers expect.
    pub clobbers: Clobbers,
    /// The flags of a [`crate::module::Gate`], which say where its results are.
    pub flags: u8,
}

impl QuickCall {
    /// The size of its encoding.
    pub const SIZE: usize = 8;
    /// What stands for the index of an import.
    pub const IMPORT: u16 = u16::MAX;

    /// Its bytes.
    pub fn encode(&self) -> [u8; Self::SIZE] {
        let ([a, b, c, d], [e, f]) =
            (self.slot.to_le_bytes(), self.gate.unwrap_or(Self::IMPORT).to_le_bytes());
        [a, b, c, d, e, f, self.clobbers as u8, self.flags]
    }

    /// The reverse, unless the bytes are no encoding.
    pub fn decode(&[a, b, c, d, e, f, clobbers, flags]: &[u8; Self::SIZE]) -> Option<Self> {
        let all = [Clobbers::Scratch, Clobbers::Integers, Clobbers::Unknown];
        Some(Self {
            slot: i32::from_le_bytes([a, b, c, d]),
            gate: Some(u16::from_le_bytes([e, f])).filter(|&it| it != Self::IMPORT),
            clobbers: *all.get(usize::from(clobbers))?,
            flags,
        })
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_call_comes_back_as_written() {
        for (gate, clobbers) in [(None, Clobbers::Scratch), (Some(300), Clobbers::Unknown)] {
            let call = QuickCall { slot: -70_000, gate, clobbers, flags: 0xe0 };
            assert_eq!(QuickCall::decode(&call.encode()), Some(call));
        }
        assert_eq!(QuickCall::decode(&[0xff; QuickCall::SIZE]), None);
    }
}
