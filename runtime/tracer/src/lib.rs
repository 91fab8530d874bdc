//! The tracer: a shared object that watches where a program puts a secret.
//!
//! A build under trial needs it directly after the runtime. It thus sees every block of the
//! ordinary heap and none of a partition's, along with libc's copies, input and waits. It knows a
//! secret by [hashes of its value](matcher), or by [the way to it](setup::Graph) from the program's
//! variables. Whenever the program is about to wait, `learn` scans it through the [`channel`].
//!
//! It adds these records to those of an audit log. Counts are exact to an eighth, and
//! in a long run requests are sampled.
//!
//! ```text
//! v1 blocks   COUNT SITE
//! v1 requests COUNT SITE
//! v1 relays   COUNT SITE
//! v1 replies  COUNT SITE
//! v1 rests    COUNT SITE
//! v1 carries  COUNT MEMORY
//! v1 anchor   COUNT MEMORY
//! v1 copy     COUNT WHEN SECRET ROUTE FLOW MEMORY SITE
//! ```
//!
//! | field | content |
//! |---|---|
//! | kind | `blocks`: allocations. `requests`: reads from a stream (a socket, a pipe or standard input) that brought no secret. `relays`: such requests during which this call allocated, or copied something else than a secret. `replies`: writes to a stream during one. `rests`: waits. `carries`: traffic without a secret passed through this memory. `anchor`: this open word pointed into a partition when the process ended. `copy`: a secret was there, put by the call at SITE if that is known |
//! | WHEN | `made`: once for each copy. `rest`: the program waited or ended with it there. `kept`: it was still there after a later request. `freed`: its block was freed unwiped |
//! | SECRET | `value=INDEX`, or `name=NAME` for one of a policy's `secrets` |
//! | ROUTE | Where the copy came from, or else what the thread was serving: `request`, input that brought the secret; `repeat`, the same when the process had it already; or `-` |
//! | FLOW | `in` or `out` if a stream was read into or written from these very bytes, or `-` |
//! | MEMORY | `heap=SITE`, `mapping=SITE`, `data=PLACE`, `thread=OFFSET` (in the input's thread-local block), `library=NAME`, `frame=SITE` (a local of the first function), `stack=SITE` (left while that function ran), `argument=NAME` and `environment=NAME` (as a policy spells them), `partition=NAME` or `other` |
//! | SITE | `LIBRARIES/STACK`: the libraries between the event and the first protected frame, innermost first with commas between them, or `-`, led by [`setup::STREAM_BUFFER`] for the buffer of a `FILE`; and a STACK that goes on through gates. If libraries called back into the input, `/DEPTH/LIBRARIES` follows: how many frames of STACK lie beneath them, and their names |

pub mod channel;
pub mod matcher;
pub mod setup;

/// What the tracer's file name starts with.
pub const NAME: &str = "libpolytope-tracer";

/// The shared object, with `setup` where it looks for it. Unless `log` is empty, it tells the
/// runtime that this is a trial, and where to log.
pub fn library(setup: &setup::Setup, log: &[u8]) -> Vec<u8> {
    let mut file = include_bytes!(concat!(env!("OUT_DIR"), "/tracer.so")).to_vec();
    let place = file.windows(setup::LOG_MARK.len()).position(|it| it == setup::LOG_MARK);
    let place = &mut file[place.expect("the library has the mark")..][..setup::LOG_ROOM];
    place.fill(0);
    place
        .iter_mut()
        .zip(log.iter().take(setup::LOG_ROOM - 1))
        .for_each(|(cell, byte)| *cell = *byte);
    setup.append_to(&mut file);
    file
}
