//! The tables that a protected module carries for the runtime.
//!
//! `DT_INIT` leads to the module's [`Header`], which opens `.polytope.meta` and is read-only.
//! What the runtime decides at start-up goes into the [`LinkTable`], which it then seals.
//! All addresses are the file's, before the loader's bias.

use crate::rights::{Access, Effect, Exchange};

/// Marks a protected module. The `DT_INIT` stub holds it [`MARK_OFFSET`] bytes in, as the
/// operand of a `movabs`, and a `lea` of the header follows.
pub const MARK: [u8; 8] = *b"polytope";
/// Where [`MARK`] lies in the `DT_INIT` stub.
pub const MARK_OFFSET: usize = 6;
/// Where the `lea` after the mark ends. Its last four bytes are the distance to the header.
pub const HEADER_LEA_END: usize = MARK_OFFSET + 8 + 7;
/// The bytes below the stack pointer that a function may use without moving it.
pub const RED_ZONE: i32 = 128;
/// The bytes of stack arguments that follow a call to another stack when no bound is known.
pub const UNKNOWN_ARGUMENT_BYTES: u16 = 1024;

/// What enforces the policy.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
#[repr(u8)]
pub enum Backend {
    /// Protection keys where they work, else page protections.
    #[default]
    Auto = 0,
    /// Protection keys.
    Keys = 1,
    /// Page protections.
    Pages = 2,
}

/// A range of addresses.
#[derive(Clone, Copy, Debug, Default)]
#[repr(C)]
pub struct Span {
    /// The first byte.
    pub start: u64,
    /// The byte after the last.
    pub end: u64,
}

/// An array in `.polytope.meta`.
#[derive(Clone, Copy, Debug, Default)]
#[repr(C)]
pub struct Table {
    /// Its distance from the header.
    pub offset: u32,
    /// How many elements it has.
    pub count: u32,
}

/// Describes one protected module.
#[derive(Clone, Copy, Debug, Default)]
#[repr(C)]
pub struct Header {
    /// [`MARK`].
    pub mark: [u8; 8],
    /// The interface version. It stays at this offset in every version.
    pub version: u32,
    /// The backend that was asked for.
    pub backend: Backend,
    /// Whether denied accesses are logged and let through.
    pub audit: bool,
    /// Whether the kernel's side doors are closed.
    pub lockdown: bool,
    /// Zero.
    pub reserved: u8,
    /// Derived from the input file. Audit logs name the module by it.
    pub fingerprint: u64,
    /// The header's own address.
    pub address: u64,
    /// The address of the [`LinkTable`].
    pub link_table: u64,
    /// The pages to make read-only once the link table is filled.
    pub sealed: Span,
    /// [`Partition`] entries, by module-local id.
    pub partitions: Table,
    /// [`EffectEntry`] entries. The link table has a row number for each.
    pub effects: Table,
    /// [`InlineCrossing`] entries. The link table has two PKRU values for each.
    pub inline_crossings: Table,
    /// [`Gate`] entries.
    pub gates: Table,
    /// [`Trap`] entries, sorted by site.
    pub traps: Table,
    /// [`Move`] entries, sorted by new address.
    pub moves: Table,
    /// The bytes of a [`crate::names`] table of moved variables and of functions.
    pub names: Table,
    /// The policy's text.
    pub policy: Table,
}

/// One partition, as far as this module knows it. Modules share partitions by name.
#[derive(Clone, Copy, Debug, Default)]
#[repr(C)]
pub struct Partition {
    /// Pages that become read-only.
    pub constants: Span,
    /// Pages that stay writable.
    pub variables: Span,
    /// The bytes of its name.
    pub name: Table,
    /// The bytes of its libraries' sonames, each ended by a NUL.
    pub libraries: Table,
    /// What must agree between modules.
    pub settings: Settings,
    /// Whether any memory can ever belong to it through this module.
    pub owns_memory: bool,
    /// Zero.
    pub reserved: u8,
}

/// How a partition behaves.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
#[repr(C)]
pub struct Settings {
    /// Everyone else's rights.
    pub default: Access,
    /// Whether its code allocates from its own heap.
    pub private_heap: bool,
    /// Whether its code runs on its own stack.
    pub private_stack: bool,
    /// Whether it owns the anonymous memory that its code maps.
    pub private_mappings: bool,
    /// Whether its memory may appear in core dumps.
    pub core_dumps: bool,
    /// Whether indirect branches made with its rights are checked.
    pub cfi: bool,
}

/// What a gate or a transition does.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord, Hash)]
#[repr(C)]
pub struct EffectEntry {
    /// The change of rights and heap.
    pub effect: Effect,
    /// Whose stack the code runs on. An inlined copy stays on its host's.
    pub stack: Exchange,
    /// Whether the callee must return through the gate even when nothing changes. A host's
    /// transitions learn the caller's rights from that return address.
    pub framed: bool,
    /// Whether the caller must already hold read-write on the partition entered, beyond the default.
    pub internal: bool,
}

/// A crossing that the module makes without the runtime.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
#[repr(C)]
pub struct InlineCrossing {
    /// The index of the effect that leads from the default rights to the caller's.
    pub caller: u32,
    /// The index of the callee's effect.
    pub callee: u32,
}

/// What a stub hands to [`LinkTable::enter`] in `r11`, with the caller's `r11` at `[rsp - 8]`.
#[derive(Clone, Copy, Debug, Default)]
#[repr(C)]
pub struct Gate {
    /// The callee, relative to this record.
    pub target: i32,
    /// The link table's row number for the effect, relative to this record.
    pub row: i32,
    /// How many bytes of stack arguments follow a call to another stack.
    pub argument_bytes: u16,
    /// For an allocator, its arguments' positions: the first in the low four bits. For a crossing,
    /// [`Self::RETURNS_BY_POINTER`] and [`Self::unused`].
    pub arguments: u8,
    /// One of the kinds, and any of the flags, below.
    pub flags: u8,
}

impl Gate {
    /// The bits of `flags` that hold the kind.
    pub const KIND: u8 = 3;
    /// Kind: an ordinary crossing.
    pub const CROSSING: u8 = 0;
    /// Kind: an allocator taking (size, count).
    pub const ALLOCATE: u8 = 1;
    /// Kind: an allocator taking (pointer, size).
    pub const REALLOCATE: u8 = 2;
    /// Kind: an allocator taking (pointer).
    pub const FREE: u8 = 3;
    /// Flag: the callee may return values in `rcx`, `xmm2` and `xmm3`, as LLVM's own convention does.
    pub const WIDE_RETURN: u8 = 4;
    /// Flag: the callee leaves AVX state alone, so its callers may keep values there.
    pub const KEEPS_VECTORS: u8 = 8;
    /// Flag: `rax` holds no result. On leaving a private stack, the caller's value replaces it.
    pub const DEAD_RAX: u8 = 16;
    /// Flag: the same for `rdx`.
    pub const DEAD_RDX: u8 = 32;
    /// Flag: the same for `xmm0`.
    pub const DEAD_XMM0: u8 = 64;
    /// Flag: the same for `xmm1`.
    pub const DEAD_XMM1: u8 = 128;
    /// The position of an argument that does not exist.
    pub const NO_ARGUMENT: u8 = 15;
    /// The callee returns plain bytes through `rdi`. Their count is the `u32` before the callee.
    pub const RETURNS_BY_POINTER: u8 = 1;

    /// The bits of `arguments` for a callee that follows the ABI, and takes at most so many integer and
    /// vector registers.
    pub const fn unused(integers: u8, vectors: u8) -> u8 {
        6u8.saturating_sub(integers) << 1 | 8u8.saturating_sub(vectors) << 4
    }

    /// Those two counts, if the record of a crossing has them.
    pub const fn argument_registers(&self) -> Option<(usize, usize)> {
        let (integers, vectors) =
            ((self.arguments >> 1 & 7) as usize, (self.arguments >> 4) as usize);
        match self.flags & Self::KIND == Self::CROSSING && integers + vectors != 0 {
            true => Some((6usize.saturating_sub(integers), 8usize.saturating_sub(vectors))),
            false => None,
        }
    }
}

/// A `hlt` that stands in for a jump where there was no room for one.
#[derive(Clone, Copy, Debug)]
#[repr(C)]
pub struct Trap {
    /// The `hlt`.
    pub site: u64,
    /// Where to continue.
    pub target: u64,
}

/// Bytes that left their place: data that went into a partition, or code that was copied.
#[derive(Clone, Copy, Debug)]
#[repr(C)]
pub struct Move {
    /// Where they are.
    pub new: Span,
    /// Where they were.
    pub old: Span,
}

/// The words that lead from a module into the runtime. A `u32` row number for each effect
/// follows, then the caller's and the callee's PKRU for each inline crossing.
#[derive(Clone, Copy, Debug)]
#[repr(C)]
pub struct LinkTable {
    /// The runtime's attach function, which takes the header. The loader fills this in.
    pub attach: u64,
    /// The runtime's gate; see [`Gate`].
    pub enter: u64,
    /// Sets the rights inside a host. It takes the address of a row number in `r11`, the old
    /// `r11` at `[rsp - 8]` and the host's return address (or 0, for the default rights) at
    /// `[rsp - 16]`. It preserves everything, and its return also pops [`RED_ZONE`] bytes.
    pub transition: u64,
    /// Nonzero once the inline gates may run.
    pub keys_enabled: u64,
    /// Takes the target of an indirect branch in `r11`, and preserves everything but the flags.
    /// It returns if the target is a function of another object, or if the rights in force do
    /// not ask for the check. Otherwise it denies the branch.
    pub check_branch: u64,
}

impl LinkTable {
    /// The offset of an effect's row number.
    pub const fn row_offset(effect: usize) -> usize {
        size_of::<Self>() + 4 * effect
    }

    /// The offset of an inline crossing's PKRU values, in a module with this many effects.
    pub const fn pkru_offset(effects: usize, crossing: usize) -> usize {
        Self::row_offset(effects) + 8 * crossing
    }

    /// The offset of the word for one of the module's [quick calls](crate::quick).
    pub const fn word_offset(effects: usize, crossings: usize, call: usize) -> usize {
        Self::pkru_offset(effects, crossings).next_multiple_of(8) + 8 * call
    }
}
