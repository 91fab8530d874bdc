//! What a policy does to a program, as plain data: `--report` stores it, and `check` prints and
//! draws it. Fields may be added within a [`VERSION`], and none changes its meaning.

mod gather;
mod picture;
mod rehearsal;
mod review;
pub mod text;

use std::collections::BTreeSet;

use serde::Serialize;

pub use self::picture::Picture;
pub use self::text::Summary;

/// The version of the JSON.
pub const VERSION: u32 = 1;

/// Everything. Addresses are the input's unless they say otherwise.
#[derive(Debug, Serialize)]
pub struct Report {
    /// [`VERSION`].
    pub version: u32,
    /// The release that wrote it.
    pub release: &'static str,
    /// The input's path.
    pub input: String,
    /// The policy's path.
    pub policy: String,
    /// What was written, if anything.
    pub output: Option<Output>,
    /// Whether the kernel's side doors are closed.
    pub lockdown: bool,
    /// The partitions, in the policy's order.
    pub partitions: Vec<Partition>,
    /// The grants, in the policy's order.
    pub grants: Vec<Grant>,
    /// The edges on which rights, the heap or the stack change.
    pub crossings: Vec<Crossing>,
    /// What the logged crossings cost; absent without any.
    pub cost: Option<Cost>,
    /// The routes around the partitions that one more line of policy would close.
    pub open_routes: Vec<OpenRoute>,
    /// The calls whose memory goes to a partition because a variable there holds it.
    pub stored_allocations: Vec<StoredAllocation>,
    /// Every field that may hold the address of moved data, and how that was settled.
    pub references: Vec<Reference>,
    /// The code that refers to data that it may have no rights to.
    pub missing_rights: Vec<MissingRight>,
    /// What the user should know. Each ends in its name.
    pub warnings: Vec<String>,
    /// The warnings that the policy accepts.
    pub accepted_warnings: Vec<Accepted>,
    /// What was decided without proof.
    pub assumptions: Vec<String>,
}

/// An estimate, from round trips that were timed on one machine.
#[derive(Debug, Serialize)]
pub struct Cost {
    /// How many crossings the logs count.
    pub crossings: u64,
    /// The time that they add with protection keys, in nanoseconds.
    pub keys_ns: u64,
    /// The same on the pages backend.
    pub pages_ns: u64,
    /// The callee that is crossed into most.
    pub hottest: Option<String>,
}

/// A route of the threat model.
#[derive(Debug, Serialize)]
pub struct OpenRoute {
    /// The partition that it leads into, or none for all.
    pub partition: Option<String>,
    /// What it goes through.
    pub route: &'static str,
    /// The line of policy that closes it.
    pub closed_by: &'static str,
}

/// What a confined library can reach, besides its own partition.
#[derive(Debug, Serialize)]
pub struct Reach {
    /// What it can read and write.
    pub writes: Vec<String>,
    /// What it can only read.
    pub reads: Vec<String>,
    /// Its functions that borrow buffers for a call.
    pub borrowers: Vec<String>,
}

/// A warning that the policy accepts.
#[derive(Debug, Serialize)]
pub struct Accepted {
    /// Its text, which ends in its name.
    pub warning: String,
    /// The policy's reason.
    pub reason: String,
}

/// The files of a rewrite.
#[derive(Debug, Serialize)]
pub struct Output {
    /// The protected file.
    pub path: String,
    /// Its size in bytes.
    pub size: u64,
    /// Its build id in hexadecimal; empty if it has none.
    pub build_id: String,
    /// `auto`, `keys` or `pages`.
    pub backend: &'static str,
    /// Whether it only logs.
    pub audit: bool,
    /// Where the runtime was written.
    pub runtime: Option<String>,
    /// Where its debug info was written.
    pub debug_file: Option<String>,
    /// The output's addresses of WRPKRU and XRSTOR bytes outside gates.
    pub stray_sequences: Vec<u64>,
}

/// One partition.
#[derive(Debug, Serialize)]
pub struct Partition {
    /// Its name.
    pub name: String,
    /// Everyone else's rights.
    pub default: &'static str,
    /// `private` or `shared`.
    pub heap: &'static str,
    /// `private` or `shared`.
    pub stack: &'static str,
    /// The storage that moves into it.
    pub data: Vec<Moved>,
    /// Its `secrets`.
    pub secrets: Vec<Secret>,
    /// Its functions.
    pub code: BTreeSet<String>,
    /// Its libraries.
    pub libraries: Vec<String>,
    /// What those can still reach, if another partition takes the rest of the program.
    pub libraries_reach: Option<Reach>,
    /// The code in no partition that can run with rights to it.
    pub unassigned_code: UnassignedCode,
}

/// An entry of `secrets`.
#[derive(Debug, Serialize)]
pub struct Secret {
    /// As the policy spells it.
    pub name: String,
    /// Whether it is a member that is stored in its object, and so takes all of that along.
    pub takes_object: bool,
    /// The variables that move for its sake.
    pub variables: Vec<String>,
    /// Whether the audit logs saw it at all; absent without logs.
    pub seen: Option<bool>,
    /// The open memory that they saw it in.
    pub open_in: BTreeSet<String>,
}

/// Storage that moves.
#[derive(Debug, Serialize)]
pub struct Moved {
    /// The variable, or the address if it has no name.
    pub name: String,
    /// Its size in bytes.
    pub size: u64,
    /// Where it was.
    pub address: u64,
    /// Where it is in the output.
    pub new_address: u64,
}

/// Code that borrows its caller's rights.
#[derive(Debug, Serialize)]
pub struct UnassignedCode {
    /// The input's functions.
    pub functions: BTreeSet<String>,
    /// Other modules' functions.
    pub imports: BTreeSet<String>,
    /// How many calls through pointers can reach further.
    pub indirect_calls: usize,
}

/// One grant.
#[derive(Debug, Serialize)]
pub struct Grant {
    /// Its selectors.
    pub code: Vec<String>,
    /// Its lines.
    pub lines: Vec<String>,
    /// The partition that the rights are on.
    pub partition: String,
    /// `read` or `read-write`.
    pub rights: &'static str,
    /// How many calls of its functions the audit logs count.
    pub count: Option<u64>,
    /// How many accesses they count that it allows, even if the audited policy lacked it.
    pub accesses: Option<u64>,
}

/// The ways from the code of one partition, or of none, into one function.
#[derive(Debug, Default, Serialize)]
pub struct Crossing {
    /// The caller's partition.
    pub from: Option<String>,
    /// The callee's partition.
    pub to: Option<String>,
    /// The function, the host of some lines, or the library.
    pub callee: String,
    /// The direct calls.
    pub calls: Vec<Site>,
    /// The starts of inlined copies and of lines.
    pub inlined: Vec<Site>,
    /// Whether it can be reached through a pointer, from anywhere.
    pub by_pointer: bool,
    /// How often the audit logs saw it.
    pub count: Option<u64>,
}

/// An instruction.
#[derive(Debug, Serialize)]
pub struct Site {
    /// Its address.
    pub address: u64,
    /// The function around it.
    pub function: String,
    /// Its file and line.
    pub source: Option<String>,
}

/// A call that allocates for a partition's variable.
#[derive(Debug, Serialize)]
pub struct StoredAllocation {
    /// The call.
    #[serde(flatten)]
    pub site: Site,
    /// The partition.
    pub partition: String,
}

/// A field of an instruction, or a data word, that may hold the address of moved data.
#[derive(Debug, Serialize)]
pub struct Reference {
    /// The instruction or the word.
    pub address: u64,
    /// The same, as `references` in a policy spells it.
    pub at: String,
    /// `exact`, `proved`, `run-time`, `policy` or `assumed`.
    pub tier: &'static str,
    /// The partition whose data it means, or most likely means; none if it stays as it is.
    pub partition: Option<String>,
    /// Whether the output tests it at run time.
    pub translated: bool,
}

/// A function's first reference to a variable that it may have no rights to.
#[derive(Debug, Serialize)]
pub struct MissingRight {
    /// The instruction.
    #[serde(flatten)]
    pub site: Site,
    /// The variable.
    pub variable: String,
    /// Its partition.
    pub partition: String,
    /// The rights that it takes.
    pub rights: &'static str,
}
