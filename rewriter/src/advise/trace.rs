//! What the tracer saw, as [`polytope_tracer`] records it.

use std::collections::{BTreeMap, BTreeSet};

use polytope_tracer::setup::STREAM_BUFFER;

use super::log::name;

/// Libraries that serve all code alike, and so never go into a partition.
const COMMON_LIBRARIES: [&str; 13] = [
    STREAM_BUFFER,
    "libc.so",
    "ld-linux",
    "libm.so",
    "libpthread.so",
    "libdl.so",
    "libnss_",
    "libstdc++.so",
    "libc++.so",
    "libc++abi.so",
    "libgcc_s.so",
    "libjemalloc.so",
    "libpolytope",
];

/// The tracer's records, added up.
#[derive(Clone, Debug, Default)]
pub struct Trace {
    /// How many blocks of the ordinary heap each chain allocated.
    pub blocks: BTreeMap<Chain, u64>,
    /// How often each chain read a request that brought no secret.
    pub requests: BTreeMap<Chain, u64>,
    /// In how many such requests each chain copied something.
    pub relays: BTreeMap<Chain, u64>,
    /// How often each chain wrote an answer to one.
    pub replies: BTreeMap<Chain, u64>,
    /// How often each chain waited.
    pub rests: BTreeMap<Chain, u64>,
    /// The memory that ordinary traffic passed through.
    pub carriers: BTreeSet<Holder>,
    /// The input's open words that pointed into a partition at the end.
    pub anchors: BTreeSet<Holder>,
    /// The copies of secrets.
    pub copies: BTreeMap<Sighting, Life>,
}

/// The calls that led to an event.
#[derive(Clone, Debug, Default, PartialEq, Eq, PartialOrd, Ord)]
pub struct Chain {
    /// The libraries between the event and the input's code, innermost first.
    pub libraries: Vec<String>,
    /// The input's frames, innermost first, as addresses inside instructions.
    pub stack: Vec<u64>,
    /// If libraries called back into the input: how many of its frames lie beneath them, and their
    /// names, innermost first.
    pub callers: Option<(usize, Vec<String>)>,
}

/// Memory that can hold a copy.
#[derive(Clone, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub enum Holder {
    /// The blocks that a chain allocates.
    Heap(Chain),
    /// The anonymous memory that it maps.
    Mapping(Chain),
    /// The input's data at this address.
    Data(u64),
    /// Its thread-local data at this offset.
    ThreadLocal(u64),
    /// A library's variables.
    Library(String),
    /// The locals of a chain's first function.
    Frame(Chain),
    /// The stack below that function, where its callees left something.
    Stack(Chain),
    /// An argument, as `arguments` spells it.
    Argument(String),
    /// An environment variable.
    Environment(String),
    /// A partition's memory.
    Partition(String),
    /// Anything else.
    Other,
}

/// Which secret.
#[derive(Clone, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub enum Secret {
    /// The value at this index.
    Value(usize),
    /// This entry of `secrets`.
    Name(String),
}

/// Where a copy came from.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub enum Route {
    /// From a file, the arguments, or a copy that the program keeps.
    Own,
    /// From the request that first brought the secret.
    Request,
    /// From a request that brought it when the program had it already.
    Repeat,
}

/// The direction of a stream.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub enum Flow {
    /// From a peer.
    In,
    /// To a peer.
    Out,
}

/// One kind of copy.
#[derive(Clone, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub struct Sighting {
    /// Where it is.
    pub holder: Holder,
    /// Of what.
    pub secret: Secret,
    /// Where it came from.
    pub route: Route,
    /// Whether a stream was read into these very bytes, or written from them.
    pub flow: Option<Flow>,
    /// The call that made it; empty if that is unknown.
    pub maker: Chain,
}

/// What became of the copies of one kind.
#[derive(Clone, Copy, Debug, Default)]
pub struct Life {
    /// How many were made.
    pub made: u64,
    /// Whether the program waited or ended with one in place.
    pub has_rested: bool,
    /// Whether one outlasted a later request.
    pub is_kept: bool,
    /// Whether one was freed unwiped.
    pub is_freed: bool,
}

impl Life {
    /// Adds what became of others.
    pub fn absorb(&mut self, other: Self) {
        self.made = self.made.saturating_add(other.made);
        self.has_rested |= other.has_rested;
        self.is_kept |= other.is_kept;
        self.is_freed |= other.is_freed;
    }
}

/// Whether a library is one that a partition can take.
pub fn is_separable(library: &str) -> bool {
    !COMMON_LIBRARIES.iter().any(|it| library.starts_with(it))
}

impl Chain {
    /// The innermost of its libraries that a partition can take.
    pub fn library(&self) -> Option<&str> {
        self.libraries.iter().map(String::as_str).find(|it| is_separable(it))
    }
}

/// Reads a STACK field.
type Stacks<'a> = &'a mut dyn FnMut(&str) -> Option<Vec<u64>>;

impl Trace {
    /// Adds a record, if it is one of the tracer's.
    pub(super) fn add(
        &mut self,
        kind: &str,
        count: u64,
        fields: &[&str],
        stacks: Stacks,
    ) -> Option<()> {
        let tally = match (kind, fields) {
            ("blocks", [_]) => &mut self.blocks,
            ("requests", [_]) => &mut self.requests,
            ("relays", [_]) => &mut self.relays,
            ("replies", [_]) => &mut self.replies,
            ("rests", [_]) => &mut self.rests,
            ("anchor", [memory]) => {
                return holder(memory, stacks).map(|it| _ = self.anchors.insert(it));
            }
            ("carries", [memory]) => {
                return holder(memory, stacks).map(|it| _ = self.carriers.insert(it));
            }
            ("copy", &[when, secret, route, flow, memory, maker]) => {
                let sighting = Sighting {
                    holder: holder(memory, stacks)?,
                    secret: match secret.split_once('=')? {
                        ("value", index) => Secret::Value(index.parse().ok()?),
                        (_, text) => Secret::Name(name(text)?),
                    },
                    route: match route {
                        "request" => Route::Request,
                        "repeat" => Route::Repeat,
                        _ => Route::Own,
                    },
                    flow: match flow {
                        "in" => Some(Flow::In),
                        "out" => Some(Flow::Out),
                        _ => None,
                    },
                    maker: chain(maker, stacks)?,
                };
                self.copies.entry(sighting).or_default().absorb(Life {
                    made: if when == "made" { count } else { 0 },
                    has_rested: matches!(when, "rest" | "kept"),
                    is_kept: when == "kept",
                    is_freed: when == "freed",
                });
                return Some(());
            }
            _ => return None,
        };
        let total = tally.entry(chain(fields[0], stacks)?).or_default();
        *total = total.saturating_add(count);
        Some(())
    }

    /// Adds another run of the same workload, in which the same things happened again.
    pub fn merge(&mut self, other: &Self) {
        for (own, other) in [
            (&mut self.blocks, &other.blocks),
            (&mut self.requests, &other.requests),
            (&mut self.relays, &other.relays),
            (&mut self.replies, &other.replies),
            (&mut self.rests, &other.rests),
        ] {
            other.iter().for_each(|(chain, count)| _ = own.entry(chain.clone()).or_insert(*count));
        }
        self.carriers.extend(other.carriers.iter().cloned());
        for (sighting, life) in &other.copies {
            self.copies
                .entry(sighting.clone())
                .and_modify(|it| it.absorb(Life { made: 0, ..*life }))
                .or_insert(*life);
        }
    }

    /// How many distinct records it holds.
    pub(super) fn size(&self) -> usize {
        let tallies = [&self.blocks, &self.requests, &self.relays, &self.replies, &self.rests];
        tallies.iter().map(|it| it.len()).sum::<usize>()
            + self.carriers.len()
            + self.anchors.len()
            + self.copies.len()
    }
}

fn chain(text: &str, stacks: Stacks) -> Option<Chain> {
    let mut parts = text.split('/');
    let names = |list: &str| list.split(',').filter_map(name).collect();
    let (libraries, stack) = (names(parts.next()?), stacks(parts.next()?)?);
    let callers = match parts.next() {
        Some(depth) => Some((depth.parse().ok()?, names(parts.next()?))),
        None => None,
    };
    Some(Chain { libraries, stack, callers })
}

fn holder(text: &str, stacks: Stacks) -> Option<Holder> {
    Some(match text.split_once('=').unwrap_or((text, "")) {
        ("heap", site) => Holder::Heap(chain(site, stacks)?),
        ("mapping", site) => Holder::Mapping(chain(site, stacks)?),
        ("frame", site) => Holder::Frame(chain(site, stacks)?),
        ("stack", site) => Holder::Stack(chain(site, stacks)?),
        ("data", place) => stacks(place)?.first().map_or(Holder::Other, |it| Holder::Data(*it)),
        ("thread", offset) => Holder::ThreadLocal(offset.parse().ok()?),
        ("library", text) => Holder::Library(name(text)?),
        ("argument", text) => Holder::Argument(name(text)?),
        ("environment", text) => Holder::Environment(name(text)?),
        ("partition", text) => Holder::Partition(name(text)?),
        ("other", "") => Holder::Other,
        _ => return None,
    })
}
