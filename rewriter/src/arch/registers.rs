//! Sets of registers, and the roles that the System V ABI gives them.

use std::ops::{BitAnd, BitOr, BitOrAssign, Sub};

use iced_x86::Register::{self, *};

/// The registers of a call's integer arguments, in order.
pub const ARGUMENTS: [Register; 6] = [RDI, RSI, RDX, RCX, R8, R9];
/// The registers of its integer results, in order.
pub const RESULTS: [Register; 2] = [RAX, RDX];
/// The stack pointer.
pub const STACK_POINTER: Register = RSP;
/// The register that is the frame pointer in functions that keep one.
pub const FRAME_POINTER: Register = RBP;

const FIRST_VECTOR: usize = 16;
const FIRST_MASK: usize = 48;

/// The whole register that has this number in DWARF.
pub fn from_dwarf(number: u16) -> Option<Register> {
    const GENERAL: [Register; 16] =
        [RAX, RDX, RCX, RBX, RSI, RDI, RBP, RSP, R8, R9, R10, R11, R12, R13, R14, R15];
    match number {
        17..=32 => Some(ZMM0 + u32::from(number - 17)),
        _ => GENERAL.get(usize::from(number)).copied(),
    }
}

/// A set of general, vector and mask registers, and perhaps the status flags. A part of a
/// register stands for all of it.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Registers(u64);

impl Registers {
    /// No register.
    pub const NONE: Self = Self(0);
    /// The status flags, which count as one register.
    pub const FLAGS: Self = Self(1 << (Self::CAPACITY - 1));
    /// The sixteen general registers.
    pub const GENERAL: Self = Self(0xffff);
    /// What a call may overwrite: all but `rbx`, `rsp`, `rbp` and `r12` to `r15`.
    pub const CALLER_SAVED: Self = Self(!0xf038);
    /// What can carry arguments: [`ARGUMENTS`], and eight vector registers.
    pub const ARGUMENTS: Self = Self(0xff << FIRST_VECTOR | 0x3c6);
    /// What can carry results: [`RESULTS`], and two vector registers.
    pub const RESULTS: Self = Self(0b11 << FIRST_VECTOR | 0b101);
    /// What else a callee may read: the count of vector arguments in `rax`, the static chain in `r10`.
    pub const HIDDEN_ARGUMENTS: Self = Self(0x401);
    /// What else a caller may read: LLVM's own convention returns a third word in `rcx`.
    pub const HIDDEN_RESULTS: Self = Self(0b10);
    /// Those that no convention but a rare one has a callee keep, unlike `rsi` and `rdi` in Microsoft's.
    pub const VOLATILE: Self = Self(Self::CALLER_SAVED.0 & !0xc0);
    /// Every [`Self::position`] is below this.
    pub const CAPACITY: usize = 64;

    /// The set of this register alone; empty for one that no set can hold.
    pub fn of(register: Register) -> Self {
        Self(Self::position(register).map_or(0, |position| 1 << position))
    }

    /// The register's number among those that a set can hold.
    pub fn position(register: Register) -> Option<usize> {
        match register {
            _ if register.is_gpr() => Some(register.full_register().number()),
            _ if register.is_vector_register() => Some(FIRST_VECTOR + register.number()),
            _ if register.is_k() => Some(FIRST_MASK + register.number()),
            _ => Option::None,
        }
    }

    /// The whole register at this position; none for the flags.
    pub fn at(position: usize) -> Option<Register> {
        match position {
            ..FIRST_VECTOR => Some(RAX + position as u32),
            FIRST_VECTOR..FIRST_MASK => Some(ZMM0 + (position - FIRST_VECTOR) as u32),
            _ => (position < FIRST_MASK + 8).then(|| K0 + (position - FIRST_MASK) as u32),
        }
    }

    /// Whether it holds `register`.
    pub fn contains(self, register: Register) -> bool {
        self.overlaps(Self::of(register))
    }

    /// Whether the two sets share a member.
    pub fn overlaps(self, other: Self) -> bool {
        self.0 & other.0 != 0
    }

    /// The positions of its members, the flags included.
    pub fn positions(self) -> impl Iterator<Item = usize> {
        let rest = |bits: &u64| Some(bits & (bits - 1)).filter(|&bits| bits != 0);
        std::iter::successors(Some(self.0).filter(|&bits| bits != 0), rest)
            .map(|bits| bits.trailing_zeros() as usize)
    }

    /// Its registers, without the flags.
    pub fn iter(self) -> impl Iterator<Item = Register> {
        self.positions().filter_map(Self::at)
    }
}

impl FromIterator<Register> for Registers {
    fn from_iter<T: IntoIterator<Item = Register>>(registers: T) -> Self {
        registers.into_iter().map(Self::of).fold(Self::NONE, BitOr::bitor)
    }
}

impl BitOr for Registers {
    type Output = Self;
    fn bitor(self, other: Self) -> Self {
        Self(self.0 | other.0)
    }
}

impl BitOrAssign for Registers {
    fn bitor_assign(&mut self, other: Self) {
        self.0 |= other.0;
    }
}

impl BitAnd for Registers {
    type Output = Self;
    fn bitand(self, other: Self) -> Self {
        Self(self.0 & other.0)
    }
}

impl Sub for Registers {
    type Output = Self;
    fn sub(self, other: Self) -> Self {
        Self(self.0 & !other.0)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_masks_spell_the_abi() {
        let general = |set: Registers| set & Registers::GENERAL;
        assert_eq!(general(Registers::ARGUMENTS), Registers::from_iter(ARGUMENTS));
        assert_eq!(general(Registers::RESULTS), Registers::from_iter(RESULTS));
        let saved = Vec::from_iter((Registers::GENERAL - Registers::CALLER_SAVED).iter());
        assert_eq!(saved, [RBX, RSP, RBP, R12, R13, R14, R15]);
    }

    #[test]
    fn a_part_stands_for_the_whole_register() {
        let set = Registers::from_iter([AH, R9D, XMM17, K3, RIP]);
        assert_eq!(Vec::from_iter(set.iter()), [RAX, R9, ZMM17, K3]);
    }
}
