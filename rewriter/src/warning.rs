//! Warnings, each with a stable name by which a policy can accept it.

use std::fmt;
use std::ops::Deref;

macro_rules! kinds {
    ($($(#[$meaning:meta])* $kind:ident $name:literal,)*) => {
        /// What a warning is about. A released name keeps its meaning; `docs/policy.md` lists them.
        #[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
        pub enum Kind {
            $($(#[$meaning])* $kind,)*
        }

        impl Kind {
            /// Every kind with its name.
            pub const NAMES: &[(&str, Self)] = &[$(($name, Self::$kind),)*];
        }
    };
}

kinds! {
    /// Something was decided without proof.
    Assumption "assumption",
    /// The program has a garbage collector that scans memory for pointers.
    Collector "conservative-collector",
    /// The toolchain folded two items into one, and the policy names only one of them.
    Folded "folded",
    /// Code calls a function that is not among its partition's `entries`.
    ForbiddenEntry "forbidden-entry",
    /// A function that many unrelated callers use has a grant.
    HelperGrant "helper-grant",
    /// An audit log lacks records.
    IncompleteLog "incomplete-log",
    /// An inlined copy stays on its host's stack.
    InlinedStack "inlined-stack",
    /// Another module may supply the live copy of a moved variable.
    Interposable "interposable",
    /// A wildcard, a unit or `rest` claims something that cannot move.
    LeftBehind "left-behind",
    /// Code can run without the rights that it needs.
    MissingRights "missing-rights",
    /// An address may mean the dynamic array, which has moved.
    MovedDynamic "moved-dynamic",
    /// The program headers have moved to where some tools cannot keep them.
    MovedHeaders "moved-headers",
    /// Bytes after the ELF image are at another offset now.
    MovedPayload "moved-payload",
    /// A partition's variable may point into open memory.
    OpenPointee "open-pointee",
    /// What `secrets` names was seen in open memory.
    OpenSecret "open-secret",
    /// A library's thread-local variables stay open.
    OpenThreadLocal "open-thread-local",
    /// Some of the input's own allocator functions serve no partition.
    OwnAllocator "own-allocator",
    /// The program installs a system call filter of its own.
    OwnFilter "own-filter",
    /// A library's exceptions are allocated in its partition.
    PrivateExceptions "private-exceptions",
    /// A library that holds keys allocates from the ordinary heap.
    SharedKeyHeap "shared-key-heap",
    /// Code switches stacks without libc.
    StackSwitch "stack-switch",
    /// Executable bytes spell an instruction that can raise rights.
    StraySequence "stray-sequence",
    /// Functions are named by symbols alone, which show no inlined copies.
    SymbolsOnly "symbols-only",
    /// A call or jump leads to code that could not be identified.
    UnknownCallee "unknown-callee",
    /// The input does not link against one of the `libraries`.
    UnlinkedLibrary "unlinked-library",
    /// An access cannot be shown to belong to a partition's code, and so gets no rights.
    UnplacedAccess "unplaced-access",
    /// Some GOT slots stay writable.
    WritableGot "writable-got",
    /// None of the above.
    Other "other",
}

impl Kind {
    /// Its name in messages and policies.
    pub fn name(self) -> &'static str {
        Self::NAMES[self as usize].0
    }
}

/// What the user should know although the work can go ahead. It dereferences to its message.
#[derive(Clone, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct Warning {
    /// What it is about.
    pub kind: Kind,
    /// The place, the cause and the way out.
    pub message: String,
}

impl Warning {
    /// A warning of this kind.
    pub fn new(kind: Kind, message: impl Into<String>) -> Self {
        Self { kind, message: message.into() }
    }

    /// Whether the message has `name` in it, and not just as part of a longer name.
    pub fn mentions(&self, name: &str) -> bool {
        let is_word = |letter: char| letter.is_alphanumeric() || letter == '_';
        self.message.match_indices(name).any(|(start, _)| {
            !self.message[..start].ends_with(is_word)
                && !self.message[start + name.len()..].starts_with(is_word)
        })
    }
}

impl From<String> for Warning {
    fn from(message: String) -> Self {
        Self::new(Kind::Other, message)
    }
}

impl Deref for Warning {
    type Target = str;

    fn deref(&self) -> &str {
        &self.message
    }
}

impl fmt::Display for Warning {
    fn fmt(&self, f: &mut fmt::Formatter) -> fmt::Result {
        write!(f, "{} [{}]", self.message, self.kind.name())
    }
}
