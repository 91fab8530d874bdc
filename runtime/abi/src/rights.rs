//! Rights, and what entering a piece of code does to them.

use crate::MAX_PARTITIONS;

/// A partition's position in its policy or, inside the runtime, in its process.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
#[repr(transparent)]
pub struct PartitionId(pub u8);

impl PartitionId {
    /// The position as an array index.
    pub const fn index(self) -> usize {
        self.0 as usize
    }
}

/// What code may do with one partition's memory.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord, Hash)]
#[repr(u8)]
pub enum Access {
    /// Nothing.
    #[default]
    None = 0,
    /// Read only.
    Read = 1,
    /// Read and write.
    ReadWrite = 3,
}

/// An [`Access`] for every partition, two bits each.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord, Hash)]
#[repr(transparent)]
pub struct Rights(pub u32);

impl Rights {
    /// No access to any partition.
    pub const NONE: Self = Self(0);

    /// `access` to `partition` and nothing else.
    pub const fn only(partition: PartitionId, access: Access) -> Self {
        Self((access as u32) << (2 * partition.0))
    }

    /// The access to one partition.
    pub const fn get(self, partition: PartitionId) -> Access {
        match (self.0 >> (2 * partition.0)) & 3 {
            0 => Access::None,
            1 => Access::Read,
            _ => Access::ReadWrite,
        }
    }

    /// Whatever either allows.
    pub const fn union(self, other: Self) -> Self {
        Self(self.0 | other.0)
    }

    /// Whether these rights allow all that `other` does.
    pub const fn covers(self, other: Self) -> bool {
        other.0 & !self.0 == 0
    }

    /// The partitions with any access.
    pub fn iter(self) -> impl Iterator<Item = (PartitionId, Access)> {
        (0..MAX_PARTITIONS as u8)
            .map(move |index| (PartitionId(index), self.get(PartitionId(index))))
            .filter(|(_, access)| *access != Access::None)
    }
}

/// Where an allocation goes.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
#[repr(C, u8)]
pub enum Heap {
    /// The ordinary heap.
    Shared,
    /// A partition's heap.
    Private(PartitionId),
}

/// A partition, or none.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord, Hash)]
#[repr(C, u8)]
pub enum Exchange {
    /// The caller's rights carry on.
    #[default]
    Keep,
    /// The caller's rights give way to this partition's.
    Enter(PartitionId),
}

/// What overrides the heap of the partition entered last.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord, Hash)]
#[repr(C, u8)]
pub enum Steering {
    /// Nothing.
    #[default]
    Keep,
    /// The variable that the result is stored in. It yields to a rule that is in force.
    Stored(Heap),
    /// An `allocations` rule.
    Rule(Heap),
}

/// What holds for as long as a function or a run of instructions executes.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord, Hash)]
#[repr(C)]
pub struct Effect {
    /// Rights added, after any exchange.
    pub grants: Rights,
    /// The partition entered.
    pub exchange: Exchange,
    /// Where allocations go.
    pub steering: Steering,
}

impl Effect {
    /// Changes nothing.
    pub const NONE: Self =
        Self { grants: Rights::NONE, exchange: Exchange::Keep, steering: Steering::Keep };

    /// Enters `partition`.
    pub const fn enter(partition: PartitionId) -> Self {
        Self { exchange: Exchange::Enter(partition), ..Self::NONE }
    }

    /// The effect of `inner` running inside `self`.
    pub fn then(self, inner: Self) -> Self {
        if inner.exchange != Exchange::Keep {
            return inner;
        }
        let steering = match (self.steering, inner.steering) {
            (outer, Steering::Keep) | (outer @ Steering::Rule(_), Steering::Stored(_)) => outer,
            (_, inner) => inner,
        };
        Self { grants: self.grants.union(inner.grants), exchange: self.exchange, steering }
    }
}
