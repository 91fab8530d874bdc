//! The two ways of enforcing a policy.

use std::fmt;

/// A value of `--backend` that leaves no choice to the runtime.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Backend {
    /// `mprotect`, which runs anywhere.
    Pages,
    /// Protection keys, which run under emulation where the machine has none.
    Keys,
}

impl Backend {
    /// Both backends, or those that `POLYTOPE_TEST_BACKEND` names.
    pub fn selected() -> Vec<Self> {
        let Some(names) = crate::selection("POLYTOPE_TEST_BACKEND") else {
            return vec![Self::Pages, Self::Keys];
        };
        let parse = |name: &String| match name.as_str() {
            "pages" => Self::Pages,
            "keys" => Self::Keys,
            _ => panic!("POLYTOPE_TEST_BACKEND: `{name}` is neither `pages` nor `keys`"),
        };
        names.iter().map(parse).collect()
    }

    /// The name on the command line.
    pub fn name(self) -> &'static str {
        match self {
            Self::Pages => "pages",
            Self::Keys => "keys",
        }
    }

    /// Whether the backend runs without emulation. `POLYTOPE_TEST_NO_KEYS` hides this CPU's keys.
    pub fn is_native(self) -> bool {
        let hidden = crate::selection("POLYTOPE_TEST_NO_KEYS").is_some();
        self == Self::Pages || (!hidden && can_allocate_key())
    }
}

impl fmt::Display for Backend {
    fn fmt(&self, f: &mut fmt::Formatter) -> fmt::Result {
        f.write_str(self.name())
    }
}

/// Asks the kernel rather than the CPU, since a container may block the call.
fn can_allocate_key() -> bool {
    // SAFETY: neither call takes a pointer, and no page ever carries the key.
    unsafe {
        let key = libc::syscall(libc::SYS_pkey_alloc, 0, 0);
        key >= 0 && libc::syscall(libc::SYS_pkey_free, key) == 0
    }
}
