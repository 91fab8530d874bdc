//! The roles of a program's own allocator functions.

/// What an allocator function does. Arguments count from 0 and are among the first six.
#[derive(Clone, Copy, Debug)]
#[allow(missing_docs, reason = "each field is the position of the argument it names")]
pub enum AllocatorRole {
    /// Returns a new block of `size` bytes, times `count` if there is one.
    Allocate { size: u8, count: Option<u8> },
    /// Resizes `pointer` to `size` bytes.
    Reallocate { pointer: u8, size: u8 },
    /// Releases `pointer`.
    Free { pointer: u8 },
}
