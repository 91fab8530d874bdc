//! Reads audit logs, in the format of [`polytope_abi::audit`].

use std::collections::BTreeMap;
use std::io::{BufRead, BufReader, Read};
use std::path::Path;

use anyhow::{Context, Result, bail, ensure};
use polytope_abi::audit::FORMAT;
use polytope_abi::rights::Access;

use super::trace::Trace;
use crate::advise::words::counted;
use crate::warning::{Kind, Warning};

/// The longest record, in bytes.
pub const LINE_LIMIT: usize = 16 << 10;
/// The most distinct records.
pub const RECORD_LIMIT: usize = 1_000_000;

/// What some audit logs say of one input.
#[derive(Debug, Default)]
pub struct Log {
    /// How often each access was made.
    pub accesses: BTreeMap<Accessed, u64>,
    /// How often each gate was called.
    pub crossings: BTreeMap<Crossed, u64>,
    /// What the tracer added.
    pub trace: Trace,
    /// What was odd about the logs.
    pub warnings: Vec<Warning>,
    /// How many logs were read.
    pub files: usize,
}

/// An access that the partition entered last, and the defaults, did not allow.
#[derive(Clone, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub struct Accessed {
    /// Whether a grant allowed it.
    pub is_granted: bool,
    /// What it took.
    pub access: Access,
    /// The partition that owns the memory.
    pub partition: String,
    /// The partition entered last.
    pub running: Option<String>,
    /// What was touched.
    pub memory: Memory,
    /// The library that made the access, unless the input did.
    pub via: Option<String>,
    /// The input's frames, innermost first, as addresses inside instructions.
    pub stack: Vec<u64>,
}

/// The memory behind an access.
#[derive(Clone, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub enum Memory {
    /// The input's data at this address.
    Data(u64),
    /// A block that these frames of the input allocated.
    Heap(Vec<u64>),
    /// Anything else, in words.
    Other(String),
}

/// A call through a gate.
#[derive(Clone, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub struct Crossed {
    /// Whether `entries` forbids it.
    pub is_forbidden: bool,
    /// The partition that the caller ran in.
    pub from: Option<String>,
    /// The partition that the callee runs in.
    pub to: Option<String>,
    /// The callee, if it is in the input.
    pub callee: Option<u64>,
}

impl Log {
    /// Adds up the logs at `paths`, for the input that has this fingerprint.
    pub fn load(paths: &[impl AsRef<Path>], fingerprint: u64) -> Result<Self> {
        let mut log = Self::default();
        for path in paths.iter().map(AsRef::as_ref) {
            let file = std::fs::File::open(path).with_context(|| {
                format!(
                    "{}: cannot read the audit log that POLYTOPE_AUDIT_LOG named",
                    path.display()
                )
            })?;
            log.add(&path.display().to_string(), file, fingerprint)?;
        }
        Ok(log)
    }

    /// Adds one log. Messages call it `name`.
    pub fn add(&mut self, name: &str, content: impl Read, fingerprint: u64) -> Result<()> {
        let mut content = BufReader::new(content);
        let mut parser = Parser { fingerprint, has_own: false, has_foreign: false };
        let mut line = Vec::new();
        self.files += 1;
        for number in 1u64.. {
            line.clear();
            let mut limited = content.by_ref().take(LINE_LIMIT as u64);
            if limited.read_until(b'\n', &mut line).with_context(|| name.to_owned())? == 0 {
                break;
            }
            ensure!(line.len() < LINE_LIMIT, "{name}:{number}: {NO_RECORD}");
            let text = String::from_utf8_lossy(&line);
            let text = text.trim_start_matches('\u{feff}');
            let fields: Vec<_> = text.split_ascii_whitespace().collect();
            // A writer that was killed, or met a full disk, can leave half a line.
            if !line.ends_with(b"\n")
                && fields.first() == Some(&FORMAT)
                && parser.clone().record(&fields, &mut Trace::default()).is_none()
            {
                let message = format!("{name}:{number}: the last record is cut short");
                self.warnings.push(Warning::new(Kind::IncompleteLog, message));
                break;
            }
            let (total, count) = match parser.record(&fields, &mut self.trace) {
                Some((Record::Lost, count)) => {
                    let message = format!(
                        "{name}:{number}: the program could not log {}; audit again",
                        counted(count, "record")
                    );
                    self.warnings.push(Warning::new(Kind::IncompleteLog, message));
                    continue;
                }
                Some((Record::Traced, count)) => (&mut 0, count),
                Some((Record::Access(it), count)) => (self.accesses.entry(it).or_default(), count),
                Some((Record::Crossing(it), count)) => {
                    (self.crossings.entry(it).or_default(), count)
                }
                None if fields.is_empty() => continue,
                None => bail!("{name}:{number}: {NO_RECORD}"),
            };
            *total = total.saturating_add(count);
            ensure!(
                self.accesses.len() + self.crossings.len() + self.trace.size() <= RECORD_LIMIT,
                "{name}: the logs hold over {RECORD_LIMIT} distinct records; audit a smaller workload"
            );
        }
        ensure!(
            parser.has_own || !parser.has_foreign,
            "{name}: this log is from another program or build; pass the very file that was \
             rewritten with --audit"
        );
        Ok(())
    }
}

const NO_RECORD: &str =
    "this is no audit record; pass a log that an --audit build of this release wrote";

enum Record {
    Access(Accessed),
    Crossing(Crossed),
    /// One of the tracer's, or an access that it made.
    Traced,
    Lost,
}

#[derive(Clone)]
struct Parser {
    fingerprint: u64,
    /// Whether any place was in the input.
    has_own: bool,
    /// Whether any was in another module.
    has_foreign: bool,
}

impl Parser {
    fn record(&mut self, fields: &[&str], trace: &mut Trace) -> Option<(Record, u64)> {
        let [FORMAT, kind, count, rest @ ..] = fields else { return None };
        let count = count.parse().ok()?;
        let record = match (*kind, rest) {
            ("lost", []) => Record::Lost,
            ("denied" | "granted", [.., via, _]) if via.starts_with(polytope_tracer::NAME) => {
                Record::Traced
            }
            ("denied" | "granted", &[access, partition, running, target, via, stack]) => {
                let (stack, is_foreign) = self.stack(stack)?;
                Record::Access(Accessed {
                    is_granted: *kind == "granted",
                    access: match access {
                        "read" => Access::Read,
                        "write" => Access::ReadWrite,
                        _ => return None,
                    },
                    partition: name(partition)?,
                    running: name(running),
                    memory: self.memory(target)?,
                    via: name(via).or(is_foreign.then(|| "another protected module".to_owned())),
                    stack,
                })
            }
            ("crossing" | "entry", &[from, to, callee]) => Record::Crossing(Crossed {
                is_forbidden: *kind == "entry",
                from: name(from),
                to: name(to),
                callee: self.stack(callee)?.0.first().copied(),
            }),
            _ => {
                trace.add(kind, count, rest, &mut |text| Some(self.stack(text)?.0))?;
                Record::Traced
            }
        };
        Some((record, count))
    }

    fn memory(&mut self, target: &str) -> Option<Memory> {
        Some(match target.split_once('=').unwrap_or((target, "")) {
            ("data", place) => match self.stack(place)?.0[..] {
                [address] => Memory::Data(address),
                _ => Memory::Other("another module's data".into()),
            },
            ("heap", stack) => Memory::Heap(self.stack(stack)?.0),
            ("library", "-") => Memory::Other("a thread-local variable".into()),
            ("library", library) => Memory::Other(format!("the data of {}", name(library)?)),
            ("stack", "") => Memory::Other("a private stack".into()),
            ("mapping", "") => Memory::Other("a private mapping".into()),
            _ => return None,
        })
    }

    /// The input's places, and whether the first place is another module's.
    fn stack(&mut self, text: &str) -> Option<(Vec<u64>, bool)> {
        let number = |text: &str| u64::from_str_radix(text.strip_prefix("0x")?, 16).ok();
        let (mut own, mut starts_elsewhere) = (Vec::new(), false);
        for place in text.split(',').filter(|_| text != "-") {
            let (module, address) = place.split_once(':')?;
            let (is_own, address) = (number(module)? == self.fingerprint, number(address)?);
            starts_elsewhere |= own.is_empty() && !is_own;
            (self.has_own, self.has_foreign) =
                (self.has_own || is_own, self.has_foreign || !is_own);
            own.extend(is_own.then_some(address));
        }
        Some((own, starts_elsewhere))
    }
}

/// A name with its `%XX` decoded, or none for `-`.
pub(super) fn name(field: &str) -> Option<String> {
    let mut parts = field.split('%');
    let mut bytes = parts.next().filter(|_| field != "-")?.as_bytes().to_vec();
    for part in parts {
        let byte = part.get(..2).and_then(|digits| u8::from_str_radix(digits, 16).ok());
        bytes.push(byte.unwrap_or(b'%'));
        bytes.extend(&part.as_bytes()[if byte.is_some() { 2 } else { 0 }..]);
    }
    Some(String::from_utf8_lossy(&bytes).into_owned())
}

#[cfg(test)]
mod tests {
    use proptest::prelude::*;

    use super::*;

    const SAMPLE: &str = "v1 denied 2 read vault - data=0x7:0x4010 lib%20c.so 0x9:0x1,0x7:0x1100\n\
                          v1 crossing 5 - vault 0x7:0x1200\r\n\n\
                          v1 denied 3 read vault - data=0x7:0x4010 lib%20c.so 0x7:0x1100\n";

    fn read(text: &[u8], fingerprint: u64) -> Result<Log> {
        let mut log = Log::default();
        log.add("log", text, fingerprint).map(|()| log)
    }

    #[test]
    fn records_add_up() {
        let log = read(SAMPLE.as_bytes(), 7).unwrap();
        assert_eq!(Vec::from_iter(log.accesses.values()), [&5]);
        let access = log.accesses.into_keys().next().unwrap();
        assert_eq!((access.memory, access.stack), (Memory::Data(0x4010), vec![0x1100]));
        assert_eq!(access.via.as_deref(), Some("lib c.so"));
        assert_eq!(Vec::from_iter(log.crossings.values()), [&5]);
    }

    #[test]
    fn bad_logs_are_refused_with_their_cause() {
        let refusal = |text: &[u8]| read(text, 8).unwrap_err().to_string();
        assert!(refusal(SAMPLE.as_bytes()).contains("another program or build"));
        assert!(refusal(b"\nversion: 1\n").starts_with("log:2: this is no audit record"));
        assert!(refusal(&[b' '; 2 * LINE_LIMIT]).starts_with("log:1:"));
        let cut = read(format!("{SAMPLE}v1 denied 1 re").as_bytes(), 7).unwrap();
        assert_eq!((cut.accesses.len(), cut.warnings.len()), (1, 1));
    }

    proptest! {
        #![proptest_config(crate::policy::tests::seeded())]

        #[test]
        fn a_damaged_log_is_read_or_refused_by_name(at in 0..SAMPLE.len(), text in "[-%,:= \né0x9]{0,4}") {
            let mut bytes = SAMPLE.as_bytes().to_vec();
            bytes.splice(at..=at, text.bytes());
            prop_assert!(read(&bytes, 7).err().is_none_or(|error| error.to_string().starts_with("log:")));
        }
    }
}
