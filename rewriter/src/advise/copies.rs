//! Sorts the copies of a secret that a trace shows: those that the program keeps, those that it
//! makes in passing, and those that arrive among ordinary traffic.

use std::collections::{BTreeMap, BTreeSet};

use polytope_abi::rights::PartitionId;
use polytope_tracer::setup::STREAM_BUFFER;

use super::Study;
use super::charge::Charger;
use super::dispatch::RequestPath;
use super::frames::{Frame, Routine};
use super::helpers::MANY_CALLERS;
use super::scope::Traffic;
use super::trace::{Chain, Flow, Holder, Life, Route, Secret, Sighting, Trace, is_separable};
use crate::input::program::{VariableId, names};
use crate::ir::{Callee, libc};

/// A call that copies something in over one in this many requests serves them all.
const RELAYING_SHARE: u64 = 4;

/// What a copy is to the program.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub enum Standing {
    /// It lies where all requests or answers pass, so closing it would take in the code for those.
    Traffic,
    /// It is gone before the program next waits, or only left in a freed block.
    Brief,
    /// It is there while the program waits.
    Stored,
}

/// The copies in one holder.
#[derive(Clone, Debug)]
pub struct Place {
    pub standing: Standing,
    pub secrets: BTreeSet<Secret>,
    pub life: Life,
    /// The calls that made them, where those are known.
    pub makers: BTreeSet<Chain>,
}

/// A trace, read against the program.
pub struct Survey<'s, 'a> {
    pub study: &'s Study<'a>,
    pub trace: &'s Trace,
    charger: Charger<'s, 'a>,
}

impl<'s, 'a> Survey<'s, 'a> {
    pub fn new(study: &'s Study<'a>, trace: &'s Trace) -> Self {
        Self { study, trace, charger: Charger::new(study, &[]) }
    }

    /// The instructions of a chain, with the frames that tail calls took off it.
    pub fn sites(&self, chain: &Chain) -> Vec<u64> {
        self.charger.complete(&chain.stack, true, PartitionId(0))
    }

    /// Its frames, innermost first.
    pub fn frames(&self, chain: &Chain) -> Vec<Frame> {
        self.sites(chain).into_iter().flat_map(|site| self.study.frames(site)).collect()
    }

    /// The open memory that held a secret, among `copies`.
    pub fn places(&self, copies: &BTreeMap<Sighting, Life>) -> BTreeMap<Holder, Place> {
        let carriers = BTreeSet::from_iter(self.trace.carriers.iter().map(|it| self.widened(it)));
        let flows = self.trace.copies.keys().filter(|it| it.flow.is_some());
        let flows = BTreeSet::from_iter(flows.map(|it| (&it.holder, &it.maker)));
        let holders = |is_wanted: fn(&Sighting, &Life) -> bool| {
            BTreeSet::from_iter(
                self.trace.copies.iter().filter(|it| is_wanted(it.0, it.1)).map(|it| &it.0.holder),
            )
        };
        let answers =
            &holders(|it, _| it.flow == Some(Flow::Out)) - &holders(|_, life| life.has_rested);
        let relayed = |it: &Sighting| {
            let allocator = if let Holder::Heap(chain) = &it.holder { Some(chain) } else { None };
            allocator
                .into_iter()
                .chain([&it.maker])
                .filter_map(|it| self.trace.relays.get(it))
                .max()
                .copied()
        };
        let requests = self.trace.requests.values().fold(0u64, |sum, it| sum.saturating_add(*it));
        // What one kind of request keeps is stored, even if that request also keeps other things.
        let relays = |it: &Sighting| {
            let is_kept = self.trace.copies.get(it).is_some_and(|life| life.is_kept);
            relayed(it).is_some_and(|count| !is_kept || count > requests / RELAYING_SHARE)
        };
        let is_buffer = |it: &Sighting| {
            let is_in_flow = flows.contains(&(&it.holder, &it.maker));
            let is_carrier = carriers.contains(&self.widened(&it.holder));
            match it.route {
                _ if answers.contains(&it.holder) => true,
                Route::Own => is_in_flow && is_carrier,
                Route::Request => is_carrier,
                Route::Repeat => is_in_flow || is_carrier,
            }
        };
        let is_on_stack = |it: &Sighting| matches!(it.holder, Holder::Frame(_) | Holder::Stack(_));
        let is_stored = |it: &Sighting, life: &Life| {
            life.has_rested
                && !is_buffer(it)
                && !is_on_stack(it)
                && (it.route == Route::Own || !relays(it))
        };
        let stored = self.trace.copies.iter().filter(|(it, life)| is_stored(it, life));
        let stored = BTreeSet::from_iter(stored.map(|it| &it.0.secret));
        let repeats = self.trace.copies.keys().filter(|it| it.route == Route::Repeat);
        let repeated = BTreeSet::from_iter(repeats.map(|it| &it.secret));
        // A line of a request may be copied, by `strdup` or `realloc`, after the next has been read.
        // Such a copy has no known source, but lies in a block like those of ordinary requests.
        let is_passing = |it: &Sighting, life: &Life| {
            let Holder::Heap(chain) = &it.holder else { return false };
            it.maker.stack.is_empty()
                && life.is_freed
                && repeated.contains(&it.secret)
                && self.trace.relays.get(chain).is_some_and(|count| *count > 1)
                && self.trace.blocks.get(chain).is_some_and(|all| *all / 2 > life.made)
        };
        let is_traffic = |it: &Sighting, life: &Life| match it.route {
            _ if matches!(it.secret, Secret::Name(_)) => false,
            _ if is_buffer(it) => true,
            Route::Own => is_passing(it, life),
            // A store may keep the very block that a request was parsed into.
            Route::Request if relays(it) && !is_on_stack(it) => {
                !life.is_kept || stored.contains(&it.secret)
            }
            Route::Request => is_on_stack(it) && self.takes_traffic(&it.holder),
            Route::Repeat => relays(it) || is_on_stack(it) || !life.is_kept,
        };
        let mut places = BTreeMap::new();
        for (it, life) in copies.iter().filter(|it| !matches!(it.0.holder, Holder::Partition(_))) {
            let known = self.trace.copies.get(it).unwrap_or(life);
            let standing = match life.has_rested {
                _ if is_traffic(it, known) => Standing::Traffic,
                true => Standing::Stored,
                false => Standing::Brief,
            };
            let (secrets, none, makers) = Default::default();
            let place = places.entry(it.holder.clone()).or_insert(Place {
                standing,
                secrets,
                life: none,
                makers,
            });
            place.standing = place.standing.max(standing);
            place.secrets.insert(it.secret.clone());
            place.life.absorb(*life);
            place.makers.extend(Some(it.maker.clone()).filter(|it| !it.stack.is_empty()));
        }
        places
    }

    /// A holder, with all the frames of one function and all of one variable taken as one.
    fn widened(&self, holder: &Holder) -> Holder {
        let program = self.study.program;
        match holder {
            Holder::Frame(chain) | Holder::Stack(chain) => {
                let stack =
                    Vec::from_iter(chain.stack.first().and_then(|it| self.study.entry_of(*it)));
                Holder::Frame(Chain { libraries: chain.libraries.clone(), stack, callers: None })
            }
            Holder::Data(address) => {
                let first = program
                    .variable_at(*address)
                    .and_then(|id| program.variable(id).pieces.first());
                Holder::Data(first.map_or(*address, |piece| piece.start))
            }
            Holder::ThreadLocal(offset) => {
                let storage = |id| program.variable(id).thread_storage.clone();
                let storage = self.variable_of(holder).and_then(storage);
                Holder::ThreadLocal(storage.map_or(*offset, |it| it.start))
            }
            other => other.clone(),
        }
    }

    /// The input's variable that a holder is in, if it has a name.
    pub fn variable_of(&self, holder: &Holder) -> Option<VariableId> {
        let program = self.study.program;
        match holder {
            Holder::Data(address) => program.variable_at(*address),
            Holder::ThreadLocal(offset) => {
                let mut all = program.all_variables();
                let found = all.find(|it| it.1.thread_storage.iter().any(|it| it.contains(offset)));
                found.map(|it| it.0)
            }
            _ => None,
        }
    }

    /// Whether ordinary requests are worked on beneath the function whose stack this is.
    fn takes_traffic(&self, holder: &Holder) -> bool {
        let (Holder::Frame(chain) | Holder::Stack(chain)) = holder else { return false };
        let entry = chain.stack.first().and_then(|it| self.study.entry_of(*it));
        let Trace { requests, relays, replies, .. } = self.trace;
        let mut sites = [requests, relays, replies]
            .into_iter()
            .flat_map(|it| it.keys())
            .flat_map(|it| &it.stack);
        matches!(holder, Holder::Stack(_)) || sites.any(|site| self.study.entry_of(*site) == entry)
    }

    /// How many of the events in `tally` happened beneath each line and each whole function.
    pub fn beneath<'c>(
        &self,
        tally: impl IntoIterator<Item = (&'c Chain, u64)>,
    ) -> BTreeMap<Frame, u64> {
        let mut sums = BTreeMap::new();
        for (chain, count) in tally {
            let frames = self.frames(chain).into_iter().flat_map(|it| [it.whole(), it]);
            for frame in BTreeSet::from_iter(frames) {
                let sum: &mut u64 = sums.entry(frame).or_default();
                *sum = sum.saturating_add(count);
            }
        }
        sums
    }

    /// The functions and lines beneath which the program reads most of its requests, or does most
    /// of its waiting. To give one of them rights is to give them to the program.
    pub fn serving(&self) -> BTreeSet<Frame> {
        let most = |tally: &BTreeMap<Chain, u64>| {
            let all = tally.values().fold(0u64, |sum, it| sum.saturating_add(*it));
            let sums = self.beneath(tally.iter().map(|it| (it.0, *it.1))).into_iter();
            sums.filter(move |it| it.1 > all / 2 && it.1 > 1).map(|it| it.0)
        };
        most(&self.trace.requests).chain(most(&self.trace.rests)).collect()
    }

    /// Whether ordinary traffic passes through the locals of the function at `site`.
    pub fn has_buffer_on_stack(&self, site: u64) -> bool {
        let frame = self.widened(&Holder::Frame(Chain { stack: vec![site], ..Chain::default() }));
        self.trace.carriers.iter().any(|it| self.widened(it) == frame)
    }

    /// Where ordinary requests go.
    pub fn traffic(&self) -> Traffic {
        let chains = self.trace.requests.keys().chain(self.trace.replies.keys());
        let mut lines: BTreeMap<_, BTreeSet<_>> = BTreeMap::new();
        for Frame { function, line } in chains.flat_map(|it| self.frames(it)).chain(self.serving())
        {
            lines.entry(function).or_default().extend(line);
        }
        let sites =
            |tally: &BTreeMap<Chain, u64>| tally.keys().flat_map(|it| self.sites(it)).collect();
        Traffic {
            lines,
            path: RequestPath::new(
                self.study,
                sites(&self.trace.requests),
                sites(&self.trace.relays),
            ),
        }
    }

    /// The functions that may have left something below the first one of `chain`: those that it
    /// leads to, and those of `maker`, which was running shortly before.
    pub fn functions_near(&self, chain: &Chain, maker: &Chain) -> Vec<Routine> {
        let ir = self.study.ir();
        let callees = |entry| {
            ir.calls_of(entry).into_iter().filter_map(|it| match it.callee {
                Callee::Local(callee) => Some(callee),
                _ => None,
            })
        };
        let entries = ir
            .reachable(chain.stack.first().copied(), callees)
            .chain(self.sites(maker))
            .chain(self.sites(chain));
        entries.filter_map(|it| self.study.routine_at(it)).collect()
    }

    /// The libraries that a chain works for: those that it ends in, or else those that were given
    /// one of the program's functions as their allocator.
    pub fn libraries_of<'c>(&self, chain: &'c Chain) -> &'c [String] {
        let is_allocator = |(depth, libraries): &&(usize, Vec<String>)| {
            let mut inner = chain.stack.iter().take(*depth);
            let is_loop = |it: &Chain| libraries.iter().any(|name| it.library() == Some(name));
            libraries.iter().any(|it| is_separable(it))
                && inner.all(|it| {
                    let site = self.study.instruction_around(*it);
                    site.is_some_and(|it| self.study.passes_result_on(it))
                })
                && !self.trace.rests.keys().any(is_loop)
        };
        let callers = chain.callers.as_ref().filter(|_| chain.library().is_none());
        callers.filter(is_allocator).map_or(&chain.libraries, |it| &it.1)
    }

    /// The innermost of those that a partition can take.
    pub fn library_of<'c>(&self, chain: &'c Chain) -> Option<&'c str> {
        self.libraries_of(chain).iter().map(String::as_str).find(|it| is_separable(it))
    }

    /// The function of the C library that allocates for itself on this chain, as for a stream.
    pub fn libc_keeper(&self, chain: &Chain) -> Option<String> {
        let first = chain.libraries.first();
        let first = first.filter(|it| it.starts_with("libc.") || it.starts_with("ld-"))?;
        let is_kept = |name| first == STREAM_BUFFER || libc::allocation(name).is_none();
        match self.study.callee_at(*self.sites(chain).first()?) {
            Callee::Import(name) if chain.library().is_none() && is_kept(name) => {
                Some(names::source_name(name))
            }
            _ => None,
        }
    }

    /// The innermost frame of a chain that is more than a wrapper or a helper, in words.
    pub fn author(&self, chain: &Chain) -> Option<String> {
        let study = self.study;
        let mut frames = study.allocating_frames(&self.sites(chain));
        frames.retain(|it| !study.is_foreign(it.0.function));
        let is_common =
            |it: &(Frame, bool)| it.1 || study.use_count(it.0.function) >= 2 * MANY_CALLERS;
        let skipped = frames.iter().take_while(|it| it.1).count();
        let common = frames.iter().take(skipped + MANY_CALLERS).rposition(is_common);
        frames.get(common.map_or(0, |it| it + 1)).or(frames.last()).map(|it| study.words_for(&it.0))
    }

    /// A holder, in words.
    pub fn words_for(&self, holder: &Holder) -> String {
        let study = self.study;
        let by = |chain: &Chain| {
            let library = self.library_of(chain).map(str::to_owned);
            library.or_else(|| self.author(chain)).unwrap_or_else(|| "the C library".to_owned())
        };
        let host = |chain: &Chain| {
            let function = chain.stack.first().and_then(|it| study.routine_at(*it));
            let name = chain.library().map(str::to_owned).or(function.map(|it| study.name_of(it)));
            name.unwrap_or_else(|| "the C library".to_owned())
        };
        match holder {
            Holder::Heap(chain) => match self.libc_keeper(chain) {
                Some(keeper) => format!("the C library's buffer for {keeper} in {}", by(chain)),
                None => format!("blocks from {}", by(chain)),
            },
            Holder::Mapping(chain) => format!("memory that {} maps", by(chain)),
            Holder::Data(address) | Holder::ThreadLocal(address) => {
                match self.variable_of(holder) {
                    Some(id) => format!("the variable {}", study.program.variable(id).name),
                    None => format!("the data at {address:#x}"),
                }
            }
            Holder::Library(name) => format!("the variables of {name}"),
            Holder::Frame(chain) => format!("the locals of {}", host(chain)),
            Holder::Stack(chain) => format!("the stack below {}", host(chain)),
            Holder::Argument(name) => format!("the argument {name}"),
            Holder::Environment(name) => format!("the environment variable {name}"),
            Holder::Partition(name) => format!("the partition {name}"),
            Holder::Other => "a mapped file, or memory whose origin was not seen".to_owned(),
        }
    }
}
