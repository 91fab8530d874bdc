//! What a verification found, and how it reads.

use std::fmt::{self, Display, Write};

use polytope_abi::names;
use serde::Serialize;

use super::module::Module;

/// How many findings of one check are printed, and given a name.
const SHOWN: usize = 20;

/// The result of [`verify`](super::verify).
#[derive(Clone, Debug, Default, Serialize)]
#[non_exhaustive]
pub struct Verification {
    /// The policy that the file was protected with.
    pub policy: String,
    /// The partitions' names.
    pub partitions: Vec<String>,
    /// `auto`, `keys` or `pages`.
    pub backend: &'static str,
    /// Whether the policy asks for lockdown.
    pub lockdown: bool,
    /// How many bytes of data left their place.
    pub vacated_bytes: u64,
    /// How many instructions were decoded.
    pub instructions: usize,
    /// How many addresses in vacated bytes the rewriter declared to be numbers, or to belong to
    /// a neighbour. These are taken on trust.
    pub waived_references: usize,
    /// How many references the rewriter attributed without proof, if the file says. Each is among
    /// the warnings.
    pub assumed_references: Option<usize>,
    /// How many gates lead into the runtime.
    pub gates: usize,
    /// How many `WRPKRU` instructions lie in gates, each followed by its check.
    pub checked_writes: usize,
    /// Why the file must not be relied on.
    pub faults: Vec<Finding>,
    /// Weaknesses that the policy does not ask to close, and the rewriter's assumptions.
    pub warnings: Vec<Finding>,
    /// What the file alone cannot show, and so no check covers.
    pub unchecked: Vec<&'static str>,
}

/// One thing that is wrong.
#[derive(Clone, Debug, Serialize)]
#[non_exhaustive]
pub struct Finding {
    /// The check that found it.
    pub check: Check,
    /// Where it is, if it has a place.
    pub address: Option<u64>,
    /// The function or variable there, if the file names one.
    pub name: Option<String>,
    /// What it is.
    pub message: String,
}

/// The groups of checks.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Serialize)]
#[serde(rename_all = "lowercase")]
pub enum Check {
    /// Segments, dynamic entries and the runtime's tables.
    Layout,
    /// Anything that still leads to vacated bytes, or through a writable GOT slot.
    References,
    /// The code that changes rights.
    Gates,
    /// `WRPKRU` and `XRSTOR` bytes outside the gates.
    Sequences,
}

impl Finding {
    fn new(check: Check, address: Option<u64>, message: impl Display) -> Self {
        Self { check, address, name: None, message: message.to_string() }
    }
}

impl Verification {
    /// Whether the checks found no fault. That says nothing of what is [`unchecked`](Self::unchecked).
    pub fn is_sound(&self) -> bool {
        self.faults.is_empty()
    }

    pub(super) fn of(module: &Module) -> Self {
        Self {
            policy: String::from_utf8_lossy(module.policy).into(),
            partitions: module.partitions.iter().map(|it| it.name.to_string()).collect(),
            backend: module.backend,
            lockdown: module.lockdown,
            assumed_references: module.assumed.as_ref().map(Vec::len),
            unchecked: unchecked(module),
            ..Self::default()
        }
    }

    pub(super) fn fault(&mut self, check: Check, at: impl Into<Option<u64>>, what: impl Display) {
        self.faults.push(Finding::new(check, at.into(), what));
    }

    pub(super) fn warn(&mut self, check: Check, at: impl Into<Option<u64>>, what: impl Display) {
        self.warnings.push(Finding::new(check, at.into(), what));
    }

    /// Sorts the findings, and names the places of those that are printed.
    pub(super) fn name_places(&mut self, module: &Module) {
        let mut buffer = [0; names::MAX_NAME];
        for findings in [&mut self.faults, &mut self.warnings] {
            findings.sort_by_key(|finding| (finding.check, finding.address));
            let groups = findings.chunk_by_mut(|a, b| a.check == b.check);
            for finding in groups.flat_map(|group| group.iter_mut().take(SHOWN)) {
                let found = finding
                    .address
                    .and_then(|at| names::find(module.names, module.origin(at), &mut buffer));
                finding.name = found
                    .map(|(name, offset)| format!("{}+{offset:#x}", String::from_utf8_lossy(name)));
            }
        }
    }
}

fn unchecked(module: &Module) -> Vec<&'static str> {
    let has_moves = !module.data_moves.is_empty();
    let topics = [
        (true, "that gates and rights stand where the policy says"),
        (has_moves, "addresses that code computes from a constant outside the vacated bytes"),
        (has_moves, "that each reference which was changed or waived means the right variable"),
        (has_moves && module.assumed.is_none(), "what the rewriter assumed, which this file omits"),
        (!module.embedded_data.is_empty(), "that the bytes declared to be data in code are such"),
        (true, "the runtime and other libraries"),
    ];
    topics.into_iter().filter(|it| it.0).map(|it| it.1).collect()
}

/// Text from the file, with nothing in it that a terminal would act on.
struct Printable<'a>(&'a str);

impl Display for Printable<'_> {
    fn fmt(&self, f: &mut fmt::Formatter) -> fmt::Result {
        self.0.chars().try_for_each(|letter| match letter.is_control() && letter != '\t' {
            true => write!(f, "{}", letter.escape_default()),
            false => f.write_char(letter),
        })
    }
}

impl Display for Finding {
    fn fmt(&self, f: &mut fmt::Formatter) -> fmt::Result {
        match (self.address, &self.name) {
            (Some(address), Some(name)) => write!(f, "{address:#x} ({}): ", Printable(name))?,
            (Some(address), None) => write!(f, "{address:#x}: ")?,
            (None, _) => {}
        }
        Printable(&self.message).fmt(f)
    }
}

impl Display for Verification {
    fn fmt(&self, f: &mut fmt::Formatter) -> fmt::Result {
        writeln!(f, "policy:")?;
        self.policy.lines().try_for_each(|line| writeln!(f, "    {}", Printable(line)))?;
        let lockdown = if self.lockdown { ", with lockdown" } else { "" };
        writeln!(f, "backend:      {}{lockdown}", self.backend)?;
        writeln!(f, "partitions:   {}", Printable(&self.partitions.join(", ")))?;
        writeln!(f, "instructions: {}", self.instructions)?;
        let (bytes, waived) = (self.vacated_bytes, self.waived_references);
        let assumed = self.assumed_references.map_or("unknown".into(), |count| count.to_string());
        writeln!(
            f,
            "vacated:      {bytes} bytes; references waived: {waived}; assumed: {assumed}"
        )?;
        writeln!(f, "gates:        {}; checked WRPKRU: {}", self.gates, self.checked_writes)?;
        for (label, findings) in [("warning", &self.warnings), ("fault", &self.faults)] {
            for group in findings.chunk_by(|a, b| a.check == b.check) {
                group.iter().take(SHOWN).try_for_each(|it| writeln!(f, "{label}: {it}"))?;
                if group.len() > SHOWN {
                    writeln!(f, "{label}: ... and {} more like these", group.len() - SHOWN)?;
                }
            }
        }
        self.unchecked.iter().try_for_each(|topic| writeln!(f, "not checked:  {topic}"))?;
        match self.faults.len() {
            0 => writeln!(f, "no fault found in layout, checksum, references, gates and sequences"),
            1 => writeln!(f, "not sound: 1 fault"),
            count => writeln!(f, "not sound: {count} faults"),
        }
    }
}
