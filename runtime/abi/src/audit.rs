//! The log that an audit build appends to.
//!
//! Each line is one record, written in one piece, with fields that single spaces separate.
//! Records that differ only in COUNT add up, whichever process wrote them.
//!
//! ```text
//! v1 denied   COUNT ACCESS PARTITION RUNNING TARGET VIA STACK
//! v1 granted  COUNT ACCESS PARTITION RUNNING TARGET VIA STACK
//! v1 crossing COUNT RUNNING ENTERED CALLEE
//! v1 entry    COUNT RUNNING ENTERED CALLEE
//! ```
//!
//! | field | content |
//! |---|---|
//! | kind | `denied`: an enforcing build would have stopped. `granted`: only a grant allowed it; after one such access the rest go unlogged until rights next change. `crossing`: a call through a gate. `entry`: a call that `entries` forbids |
//! | COUNT | decimal |
//! | ACCESS | `read` or `write` |
//! | PARTITION | the name of the partition that owns the memory |
//! | RUNNING | the partition entered last, or `-` |
//! | ENTERED | the partition that the callee runs in, or `-` |
//! | TARGET | `data=PLACE`, `heap=STACK` (where the block was allocated), `library=NAME`, `stack` or `mapping` |
//! | VIA | the library that the access was made in, or `-` for a protected module |
//! | CALLEE | a PLACE, or `-` for a library's function |
//! | STACK | PLACEs with commas between them, innermost first, or `-`. Each lies inside the instruction that made the access or the call. Only protected modules' frames appear, up to the nearest gate |
//! | PLACE | `MODULE:ADDRESS`, both hexadecimal with `0x`: the header's fingerprint, and an address in that module's input file |
//!
//! In names, `%XX` stands for a byte that is not printable ASCII, a space, `%`, or a leading `-`.

/// The first field of every record.
pub const FORMAT: &str = "v1";
/// The environment variable that names the log.
pub const LOG_VARIABLE: &str = "POLYTOPE_AUDIT_LOG";
/// The most frames in a STACK.
pub const MAX_FRAMES: usize = 16;
