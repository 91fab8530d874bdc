//! The policy file: decoded, checked, and kept with its text so that later errors can point into it.

pub mod allocator;
pub(crate) mod amend;
mod diagnostics;
mod keys;
mod loans;
mod pattern;
mod read;
mod selector;
#[cfg(test)]
pub(crate) mod tests;
mod values;
mod yaml;

use std::io::Read;
use std::ops::{Deref, Range, RangeInclusive};
use std::path::Path;

use anyhow::{Context, Result};
use polytope_abi::MAX_PARTITIONS;
use polytope_abi::rights::{Access, Heap, PartitionId};

use crate::warning::{Kind, Warning};
pub use diagnostics::{Diagnostic, Diagnostics, PolicyError, closest};
pub use keys::json_schema;
pub use loans::{Loan, LoanRights, LoanSize, Operand};
pub use pattern::{PathPattern, Pattern};
pub use selector::Selector;
pub use yaml::{NESTING_LIMIT, NODE_LIMIT, SIZE_LIMIT};

/// A range of bytes in [`Source::text`].
pub type Span = Range<usize>;

/// A value with the place where the policy writes it.
#[derive(Clone, Debug)]
pub struct Spanned<T> {
    /// The value.
    pub value: T,
    /// The place.
    pub span: Span,
}

impl<T> Deref for Spanned<T> {
    type Target = T;

    fn deref(&self) -> &T {
        &self.value
    }
}

/// A policy's text.
#[derive(Clone, Debug, Default)]
pub struct Source {
    /// What messages call it.
    pub name: String,
    /// The text, as UTF-8 with `\n` line ends and no byte-order mark.
    pub text: String,
}

/// A policy of version 1.
#[derive(Clone, Debug, Default)]
pub struct Policy {
    /// Its text.
    pub source: Source,
    /// The partitions in the order written, indexed by [`PartitionId`].
    pub partitions: Vec<Partition>,
    /// Variables that are in no partition.
    pub shared_data: Vec<Spanned<Selector>>,
    /// Functions that are in no partition.
    pub shared_code: Vec<Spanned<Selector>>,
    /// Rights that some code adds.
    pub grants: Vec<Grant>,
    /// Where some code's allocations go.
    pub allocations: Vec<Allocation>,
    /// The program's own allocator functions.
    pub allocators: Vec<Allocator>,
    /// Answers for references that analysis cannot attribute.
    pub references: Vec<Reference>,
    /// The buffers that libraries borrow.
    pub loans: Vec<Loan>,
    /// The build that its addresses belong to, in hexadecimal.
    pub build_id: Option<Spanned<String>>,
    /// Whether to close the kernel's side doors.
    pub lockdown: bool,
    /// Whether blocks of the ordinary heap are zeroed when they are freed or moved.
    pub wipe_freed: bool,
    /// The warnings that it accepts.
    pub accept: Vec<Acceptance>,
    /// What is wrong with it; nothing, except in a [`PolicyError::draft`].
    pub mistakes: Diagnostics,
}

/// One entry of `partitions`.
#[derive(Clone, Debug)]
pub struct Partition {
    /// Its name.
    pub name: Spanned<String>,
    /// Everyone else's rights.
    pub default: Access,
    /// Its variables.
    pub data: Vec<Spanned<Selector>>,
    /// What must lie in it, with all that it points to.
    pub secrets: Vec<Spanned<SecretName>>,
    /// Its functions.
    pub code: Vec<Spanned<Selector>>,
    /// Its compile units.
    pub units: Vec<Spanned<PathPattern>>,
    /// The sonames of its libraries.
    pub libraries: Vec<Spanned<String>>,
    /// Where it says `rest: true`, if it does.
    pub rest: Option<Span>,
    /// The only functions that other code may call, if it lists any.
    pub entries: Option<Vec<Spanned<Selector>>>,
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
    /// Whether its memory is kept out of swap.
    pub locked: bool,
    /// The environment variables whose values move into it at start-up.
    pub environment: Vec<Spanned<String>>,
    /// The arguments that move into it at start-up.
    pub arguments: Vec<Spanned<Argument>>,
}

/// One entry of `secrets`.
#[derive(Clone, Debug)]
pub struct SecretName {
    /// A variable, or a type if members follow.
    pub head: Selector,
    /// The members, from the outside in.
    pub members: Vec<String>,
}

impl std::fmt::Display for SecretName {
    fn fmt(&self, f: &mut std::fmt::Formatter) -> std::fmt::Result {
        write!(f, "{}", self.head)?;
        self.members.iter().try_for_each(|member| write!(f, ".{member}"))
    }
}

/// One entry of `accept`.
#[derive(Clone, Debug)]
pub struct Acceptance {
    /// The kind of warning.
    pub kind: Kind,
    /// Names of which the warning must mention one, unless there are none.
    pub about: Vec<Spanned<String>>,
    /// Why it does no harm.
    pub reason: String,
}

/// Picks some of a program's command-line arguments.
#[derive(Clone, Debug, PartialEq, Eq)]
pub enum Argument {
    /// The one at this index of `argv`, from 1.
    Position(u32),
    /// Each one that follows this word.
    After(String),
    /// The rest of each one that starts with this text. The policy puts a `*` after it.
    Prefix(String),
}

/// The code that a grant or an allocation rule is about.
#[derive(Clone, Debug, Default)]
pub struct Subject {
    /// Whole functions.
    pub code: Vec<Spanned<Selector>>,
    /// Ranges of source lines.
    pub lines: Vec<Spanned<Lines>>,
    /// The instructions that start at these addresses.
    pub sites: Vec<Spanned<RangeInclusive<u64>>>,
}

/// A range of source lines.
#[derive(Clone, Debug)]
pub struct Lines {
    /// The file.
    pub file: PathPattern,
    /// The first line and the last.
    pub range: RangeInclusive<u64>,
}

/// One entry of `grants`.
#[derive(Clone, Debug)]
pub struct Grant {
    /// The code that gets the rights.
    pub subject: Subject,
    /// The partition they are on.
    pub partition: PartitionId,
    /// The rights.
    pub rights: Access,
    /// The whole entry.
    pub span: Span,
}

/// One entry of `allocations`.
#[derive(Clone, Debug)]
pub struct Allocation {
    /// The code that allocates.
    pub subject: Subject,
    /// Where its blocks go.
    pub heap: Heap,
    /// The whole entry.
    pub span: Span,
}

/// One entry of `allocators`.
#[derive(Clone, Debug)]
pub struct Allocator {
    /// The function.
    pub function: Spanned<Selector>,
    /// What it does, with arguments counted from 0.
    pub role: AllocatorRole,
}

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

/// One entry of `references`.
#[derive(Clone, Debug)]
pub struct Reference {
    /// The instruction or data word.
    pub at: Spanned<Site>,
    /// The variable that it refers to, or none if it must stay as it is.
    pub means: Option<Spanned<Selector>>,
}

/// A place in the input.
#[derive(Clone, Debug)]
pub struct Site {
    /// The function or variable that `offset` counts from, or none for a plain address.
    pub base: Option<Selector>,
    /// The offset or address.
    pub offset: u64,
}

impl Policy {
    /// Reads and checks the policy at `path`. Mistakes in it come as one [`PolicyError`].
    pub fn load(path: &Path) -> Result<Self> {
        let mut bytes = Vec::new();
        std::fs::File::open(path)
            .and_then(|file| file.take(SIZE_LIMIT as u64 + 1).read_to_end(&mut bytes))
            .with_context(|| format!("{}: cannot read the policy", path.display()))?;
        Self::from_bytes(&path.display().to_string(), &bytes)
    }

    /// Checks a policy that is already in memory. Messages call it `name`.
    pub fn from_bytes(name: &str, bytes: &[u8]) -> Result<Self> {
        let text = yaml::decode(bytes).with_context(|| name.to_owned())?;
        let source = Source { name: name.to_owned(), text };
        let mut diagnostics = Diagnostics::default();
        let policy = match yaml::parse(&source.text) {
            Ok(root) => read::policy(&root, &mut diagnostics),
            Err(mistake) => {
                diagnostics.push(mistake);
                Self::default()
            }
        };
        let policy = Self { source, mistakes: diagnostics.clone(), ..policy };
        let Err(mut error) = diagnostics.finish(&policy.source) else { return Ok(policy) };
        let can_resolve = (1..=MAX_PARTITIONS).contains(&policy.partitions.len());
        error.draft = can_resolve.then(|| Box::new(policy));
        Err(error.into())
    }

    /// The partitions with their ids.
    pub fn all_partitions(&self) -> impl Iterator<Item = (PartitionId, &Partition)> {
        (0..).map(PartitionId).zip(&self.partitions)
    }

    /// The reason for which it accepts `warning`, if it does.
    pub fn accepts(&self, warning: &Warning) -> Option<&str> {
        let fits = |it: &&Acceptance| {
            it.kind == warning.kind
                && (it.about.is_empty() || it.about.iter().any(|name| warning.mentions(name)))
        };
        self.accept.iter().find(fits).map(|it| &*it.reason)
    }

    /// Those of `warnings` that it does not accept, as the user sees them.
    pub fn unaccepted<'w>(&self, warnings: impl IntoIterator<Item = &'w Warning>) -> Vec<String> {
        let open = warnings.into_iter().filter(|warning| self.accepts(warning).is_none());
        open.map(Warning::to_string).collect()
    }

    fn subjects(&self) -> impl Iterator<Item = &Subject> {
        let grants = self.grants.iter().map(|grant| &grant.subject);
        grants.chain(self.allocations.iter().map(|rule| &rule.subject))
    }

    /// Every selector of functions.
    pub fn code_selectors(&self) -> impl Iterator<Item = &Spanned<Selector>> {
        (self.partitions.iter())
            .flat_map(|it| it.code.iter().chain(it.entries.iter().flatten()))
            .chain(&self.shared_code)
            .chain(self.subjects().flat_map(|subject| &subject.code))
            .chain(self.allocators.iter().map(|allocator| &allocator.function))
    }

    /// The first place where it names code by address.
    pub fn first_address(&self) -> Option<Span> {
        let functions =
            self.code_selectors().filter(|it| it.address().is_some()).map(|it| &it.span);
        let sites = self.subjects().flat_map(|subject| &subject.sites).map(|it| &it.span);
        functions.chain(sites).min_by_key(|span| span.start).cloned()
    }

    /// The first place where it names what only debug info knows: a unit, a line or a member. With
    /// `counts_symbols`, the names of variables and functions count too.
    pub fn first_source_name(&self, counts_symbols: bool) -> Option<Span> {
        let data = self.partitions.iter().flat_map(|it| &it.data).chain(&self.shared_data);
        let symbols =
            data.chain(self.code_selectors()).filter(|it| counts_symbols && it.address().is_none());
        (symbols.map(|selector| &selector.span))
            .chain(self.partitions.iter().flat_map(|it| &it.units).map(|unit| &unit.span))
            .chain(self.partitions.iter().flat_map(|it| &it.secrets).map(|name| &name.span))
            .chain(self.subjects().flat_map(|subject| &subject.lines).map(|lines| &lines.span))
            .min_by_key(|span| span.start)
            .cloned()
    }
}

impl Source {
    /// `name:line` for the start of `span`.
    pub fn position(&self, span: &Span) -> String {
        let line = self.text.bytes().take(span.start).filter(|byte| *byte == b'\n').count() + 1;
        format!("{}:{line}", self.name)
    }
}
