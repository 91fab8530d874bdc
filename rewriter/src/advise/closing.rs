//! Chooses the lines of a policy that put each copy of a secret in a partition.
//!
//! A rule goes where it takes in the fewest ordinary blocks, and never into an allocator wrapper.
//! Of two that take in the same, one that names a function beats one that names a line.

use std::collections::{BTreeMap, BTreeSet};

use anyhow::Result;
use polytope_abi::rights::{Heap, PartitionId, Steering};

use super::Study;
use super::copies::{Place, Standing, Survey};
use super::frames::{Frame, Routine};
use super::helpers::MANY_CALLERS;
use super::spelling::{Draft, Speller};
use super::trace::{Chain, Holder, Secret, is_separable};
use crate::advise::words::few;
use crate::input::program::VariableId;
use crate::ir::Callee;
use crate::policy::amend::{Addition, scalar};

/// Numbers of blocks that differ by less than this factor count as the same.
const ALIKE: u64 = 8;

/// One entry of a policy.
#[derive(Clone, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub enum Remedy {
    Library(String),
    Data(VariableId),
    Argument(String),
    Environment(String),
    /// A function of the partition, for the sake of its stack.
    Code(Routine),
    /// One for the sake of what it maps.
    Mapper(Routine),
    /// An entry of `allocations`.
    Rule(Frame),
    /// A function that serves requests beneath one of the partition's, and must not have its rights.
    Outside(Routine),
}

/// What a remedy is for.
#[derive(Clone)]
pub struct Purpose {
    pub partition: PartitionId,
    /// Its comment, in which `{}` stands for the secrets.
    words: String,
    secrets: BTreeSet<String>,
}

/// What the trace does not say.
pub struct Terms<'t> {
    /// Where a secret belongs, if it is to be closed, and what to call it.
    pub home: &'t dyn Fn(&Secret) -> Option<(PartitionId, String)>,
    /// The remedies that the rewriter has refused, each with its words.
    pub refused: &'t BTreeMap<Remedy, String>,
    /// The functions whose scratch blocks turned out to be used by others too.
    pub escaped: &'t BTreeSet<Routine>,
    /// Whether what was left on the stack may be put down to the function around it all.
    pub blames_callers: bool,
}

/// The remedies for a trace.
#[derive(Clone, Default)]
pub struct Closing {
    pub remedies: BTreeMap<Remedy, Purpose>,
    /// Why a holder has none.
    pub obstacles: BTreeMap<Holder, String>,
    /// Whether a copy is left in a freed block of the ordinary heap.
    pub wipes_freed: bool,
    /// The lines and functions beneath which the blocks are allocated that it closes.
    pub secret_frames: BTreeSet<Frame>,
    /// The subject of the rule for each holder that has one.
    pub rules: BTreeMap<Holder, Frame>,
    /// The functions whose rules close only brief copies: blocks that they use as scratch space.
    pub scratch: BTreeSet<Routine>,
    /// The functions that allocate ordinary blocks too.
    mixed: BTreeSet<Routine>,
}

struct Chooser<'c, 's, 'a> {
    survey: &'c Survey<'s, 'a>,
    terms: &'c Terms<'c>,
    serving: BTreeSet<Frame>,
    /// How many blocks were allocated beneath each frame, and how many of them held a secret.
    blocks: BTreeMap<Frame, u64>,
    secret_blocks: BTreeMap<Frame, u64>,
    closing: Closing,
}

impl Closing {
    /// These remedies, with those that the survey's copies call for.
    pub fn extended(self, survey: &Survey, terms: &Terms) -> Self {
        let places = survey.places(&survey.trace.copies);
        let is_steerable = |chain: &Chain| {
            survey.library_of(chain).is_none() && survey.libc_keeper(chain).is_none()
        };
        let blocks = survey.trace.blocks.iter().filter(|it| is_steerable(it.0));
        let secret_blocks = blocks.clone().filter_map(|(chain, count)| {
            let place = places.get(&Holder::Heap(chain.clone()))?;
            Some((chain, place.life.made.clamp(1, *count)))
                .filter(|_| place.standing != Standing::Traffic)
        });
        let mut chooser = Chooser {
            survey,
            terms,
            serving: survey.serving(),
            secret_blocks: survey.beneath(secret_blocks),
            blocks: survey.beneath(blocks.map(|it| (it.0, *it.1))),
            closing: self,
        };
        // A function on a private stack takes its callees along, and resets the rules for the heap.
        let mut places = Vec::from_iter(places);
        places.sort_by_key(|(holder, place)| match holder {
            Holder::Frame(chain) | Holder::Stack(chain) | Holder::Mapping(chain) => {
                chain.stack.len()
            }
            _ => usize::MAX - place.standing as usize,
        });
        for (holder, place) in &places {
            chooser.close(holder, place);
        }
        let is_mixed = |frame: &&Frame| frame.line.is_none() && chooser.ordinary(frame) > 0;
        let mixed = chooser.blocks.keys().filter(is_mixed).map(|it| it.function).collect();
        Self { mixed, ..chooser.closing }
    }

    /// Adds a remedy, and returns the secrets that its `words` speak of.
    pub fn add(
        &mut self,
        remedy: Remedy,
        partition: PartitionId,
        words: &str,
    ) -> &mut BTreeSet<String> {
        let new = || Purpose { partition, words: words.to_owned(), secrets: BTreeSet::new() };
        &mut self.remedies.entry(remedy).or_insert_with(new).secrets
    }

    /// Adds the remedies to the policy of the survey's study.
    pub fn write(&self, survey: &Survey, draft: &mut Draft) -> Result<()> {
        let (study, speller) = (survey.study, Speller::new(survey.study));
        let (mut rules, mut outside) = (Vec::new(), Vec::new());
        for (id, partition) in study.policy.all_partitions() {
            let name = &**partition.name;
            let mut lists: BTreeMap<&str, Vec<Addition>> = BTreeMap::new();
            let (mut functions, mut has_stack, mut has_mappings) = (BTreeSet::new(), false, false);
            for (remedy, purpose) in self.remedies.iter().filter(|it| it.1.partition == id) {
                let reason = purpose.words.replace("{}", &few(&purpose.secrets, 3));
                let (key, item) = match remedy {
                    Remedy::Library(soname) => ("libraries", scalar(soname)),
                    Remedy::Data(variable) => ("data", speller.variable(*variable)),
                    Remedy::Argument(words) => ("arguments", scalar(words)),
                    Remedy::Environment(words) => ("environment", scalar(words)),
                    Remedy::Code(function) | Remedy::Mapper(function) => {
                        functions.insert(*function);
                        ("code", speller.function(*function))
                    }
                    Remedy::Outside(function) => {
                        outside.push(Addition { item: speller.function(*function), reason });
                        continue;
                    }
                    Remedy::Rule(frame)
                        if frame.line.is_some()
                            && self
                                .remedies
                                .get(&Remedy::Rule(frame.whole()))
                                .is_some_and(|it| it.partition == id) =>
                    {
                        continue;
                    }
                    Remedy::Rule(frame) => {
                        rules.push(Addition { item: speller.allocation(frame, name), reason });
                        continue;
                    }
                };
                has_stack |= matches!(remedy, Remedy::Code(_) | Remedy::Library(_));
                has_mappings |= matches!(remedy, Remedy::Mapper(_));
                lists.entry(key).or_default().push(Addition { item, reason });
            }
            let mappers = survey.trace.copies.keys().filter_map(|it| match &it.holder {
                Holder::Mapping(chain) => Some(Remedy::Library(chain.library()?.to_owned())),
                _ => None,
            });
            has_mappings |=
                { mappers }.any(|it| self.remedies.get(&it).is_some_and(|it| it.partition == id));
            let has_own_code = lists.contains_key("libraries")
                || !(partition.libraries.is_empty()
                    && partition.code.is_empty()
                    && partition.units.is_empty())
                || partition.rest.is_some();
            for (key, additions) in lists {
                draft.append(&["partitions", name, key], additions)?;
            }
            let mut set = |key, value, reason| draft.set(&["partitions", name, key], value, reason);
            if has_stack {
                set("stack", "private", "what its code leaves in locals stays inside");
            }
            if has_mappings {
                set("mappings", "private", "its code maps memory for a secret");
            }
            functions.retain(|&function| {
                self.mixed.contains(&function)
                    && !self.remedies.contains_key(&Remedy::Rule(Frame { function, line: None }))
            });
            if !has_own_code && !functions.is_empty() {
                set(
                    "heap",
                    "shared",
                    "its code allocates ordinary blocks too; `allocations` picks the secret ones",
                );
            } else if partition.private_heap {
                rules.extend(functions.into_iter().map(|function| {
                    Addition {
                        item: speller.allocation(&Frame { function, line: None }, "shared"),
                        reason:
                            "it is in the partition for its stack, and allocates ordinary blocks"
                                .to_owned(),
                    }
                }));
            }
        }
        let late = self.remedies.keys().filter_map(|it| match it {
            Remedy::Library(soname) if !study.linked.contains(soname) => Some(scalar(soname)),
            _ => None,
        });
        let late = Vec::from_iter(late).join(", ");
        let accepted = Addition {
            item: format!(
                "{{warning: unlinked-library, about: [{late}], reason: \"seen to be loaded\"}}"
            ),
            reason: "the program loads them later".to_owned(),
        };
        draft.append(&["accept"], Some(accepted).filter(|_| !late.is_empty()))?;
        if !outside.is_empty() {
            let mut name = "outside".to_owned();
            while study.partition_named(&name).is_some() {
                name.push('_');
            }
            draft.append(&["partitions", &name, "code"], outside)?;
            let mut set =
                |key, value, reason| draft.set(&["partitions", &name, key], value, reason);
            set(
                "default",
                "read-write",
                "it keeps nothing; entering it only drops the caller's rights",
            );
            set("heap", "shared", "it allocates ordinary blocks");
        }
        if self.wipes_freed {
            draft.set(&["wipe_freed"], "true", "the program frees copies without wiping them");
        }
        draft.append(&["allocations"], rules)
    }
}

impl Study<'_> {
    /// The partition whose `secrets` has this name.
    pub(crate) fn home_of(&self, name: &str) -> Option<PartitionId> {
        let mut partitions = self.policy.all_partitions();
        partitions.find(|it| it.1.secrets.iter().any(|it| it.to_string() == name)).map(|it| it.0)
    }

    /// Whether the policy has what a remedy would add, as it may if a log is older than the policy.
    pub(super) fn has_remedy(&self, remedy: &Remedy, partition: PartitionId) -> bool {
        let is_steered =
            |site| self.effect_at(site).steering == Steering::Rule(Heap::Private(partition));
        match remedy {
            Remedy::Library(name) => {
                self.resolved.partitions[partition.index()].libraries.contains(name)
            }
            Remedy::Data(id) => self.resolved.data.iter().any(|it| it.variable == Some(*id)),
            Remedy::Code(Routine::Named(id))
            | Remedy::Mapper(Routine::Named(id))
            | Remedy::Outside(Routine::Named(id)) => self.resolved.partition_of(*id).is_some(),
            Remedy::Rule(frame) => {
                let mut calls = self.calls_in(&self.copies_of(frame.function).concat());
                calls.retain(|it| frame.line.is_none() || self.frames(it.site).contains(frame));
                calls.iter().all(|it| is_steered(it.site))
            }
            _ => false,
        }
    }
}

impl Chooser<'_, '_, '_> {
    fn close(&mut self, holder: &Holder, place: &Place) {
        let homes = Vec::from_iter(place.secrets.iter().filter_map(self.terms.home));
        let Some(&(partition, _)) = homes.first() else { return };
        let chosen = match place.standing {
            Standing::Traffic => Err("ordinary traffic passes through the same memory".to_owned()),
            _ => self.remedy(holder, place).and_then(|remedy| {
                match remedy.as_ref().and_then(|it| self.terms.refused.get(it)) {
                    Some(refusal) => Err(refusal.clone()),
                    None => Ok(remedy),
                }
            }),
        };
        let remedy = match chosen {
            Ok(Some(remedy)) => remedy,
            Ok(None) => return,
            Err(obstacle) => {
                self.closing.wipes_freed |= place.life.is_freed;
                self.closing.obstacles.insert(holder.clone(), obstacle);
                return;
            }
        };
        let study = self.survey.study;
        // A name is in the entry itself, but an address or a line says little.
        let name = |function| match function {
            Routine::Nameless(_) => format!("{} ", study.name_of(function)),
            Routine::Named(_) => String::new(),
        };
        let words = match &remedy {
            Remedy::Code(function) => name(*function) + "has {} on its stack",
            Remedy::Mapper(function) => name(*function) + "maps memory for {}",
            Remedy::Rule(Frame { function, line: None }) => name(*function) + "allocates for {}",
            Remedy::Rule(frame) => study.name_of(frame.function) + " allocates for {}",
            _ => "holds {}".to_owned(),
        };
        self.closing
            .add(remedy.clone(), partition, &words)
            .extend(homes.into_iter().map(|it| it.1));
        if let Remedy::Code(function) | Remedy::Mapper(function) = remedy
            && self.runs_everything(function)
        {
            let reason =
                format!("serves requests, without the rights of {}", study.name_of(function));
            for server in self.survey.servers_beneath(function).into_iter().flatten() {
                self.closing.add(Remedy::Outside(server), partition, &(name(server) + &reason));
            }
        }
        if let (Remedy::Library(keeper), Holder::Heap(chain)) = (&remedy, holder) {
            for partner in self.partners(keeper, chain) {
                self.closing.add(
                    Remedy::Library(partner),
                    partition,
                    &format!("works through {keeper}"),
                );
            }
        }
        if let (Remedy::Rule(subject), Holder::Heap(chain)) = (&remedy, holder) {
            // The stored copies have come first.
            if place.standing == Standing::Brief
                && self.closing.rules.values().all(|it| it.function != subject.function)
            {
                self.closing.scratch.insert(subject.function);
            }
            self.closing.rules.insert(holder.clone(), subject.clone());
            let frames = self.survey.frames(chain).into_iter();
            self.closing.secret_frames.extend(frames.flat_map(|it| [it.whole(), it]));
        }
    }

    /// The other libraries of a chain that belong with the one that keeps a secret, as libssl does
    /// with libcrypto. The program's own modules do not, nor does one that runs its main loop.
    fn partners(&self, keeper: &str, chain: &Chain) -> Vec<String> {
        let study = self.survey.study;
        let waits = self.survey.trace.rests.keys().filter(|it| it.library() != Some(keeper));
        let listed =
            study.policy.partitions.iter().flat_map(|it| &it.libraries).map(|it| &it.value);
        let taken = BTreeSet::from_iter(waits.flat_map(|it| &it.libraries).chain(listed));
        let is_partner = |name: &&String| {
            *name != keeper
                && is_separable(name)
                && !taken.contains(name)
                && study.linked.contains(*name)
                && !self.terms.refused.contains_key(&Remedy::Library(name.to_string()))
        };
        self.survey.libraries_of(chain).iter().filter(is_partner).cloned().collect()
    }

    /// None if another remedy sees to it.
    fn remedy(&self, holder: &Holder, place: &Place) -> Result<Option<Remedy>, String> {
        let study = self.survey.study;
        let library = |name: &str| {
            let mut listed = study.policy.partitions.iter().flat_map(|it| &it.libraries);
            match listed.any(|it| it.value == name) {
                true if matches!(holder, Holder::Heap(_)) => {
                    Err(format!("the policy shares the heap of {name}"))
                }
                _ => Ok(Some(Remedy::Library(name.to_owned()))),
            }
        };
        match holder {
            Holder::Heap(chain) | Holder::Mapping(chain) | Holder::Frame(chain) | Holder::Stack(chain) => {
                let is_block = matches!(holder, Holder::Heap(_));
                let keeper = if is_block { self.survey.library_of(chain) } else { chain.library() };
                let is_inside = |name: &str| self.closing.remedies.contains_key(&Remedy::Library(name.to_owned()));
                match (keeper, holder) {
                    // A plugin that borrows one of the program's helpers is not worth a partition.
                    (Some(name), _) if chain.library().is_none() && place.standing == Standing::Brief && !is_inside(name) => {
                        Err("it allocates them through the program's own functions".to_owned())
                    }
                    (Some(name), _) => library(name),
                    (_, Holder::Heap(_)) => self.rule(chain, place).map(|it| Some(Remedy::Rule(it))),
                    (_, Holder::Mapping(_)) => self.host(chain, place).map(|it| Some(Remedy::Mapper(it))),
                    _ if self.is_on_private_stack(chain) => Ok(None),
                    (_, Holder::Stack(_)) if !self.terms.blames_callers || place.standing == Standing::Brief => {
                        Err("which function left it there did not show".to_owned())
                    }
                    _ => self.host(chain, place).map(|it| Some(Remedy::Code(it))),
                }
            }
            Holder::Data(_) | Holder::ThreadLocal(_) => match self.survey.variable_of(holder) {
                Some(id) => Ok(Some(Remedy::Data(id))),
                None => Err("it has no name that `data` could take; keep it in a variable, and build with -g".to_owned()),
            },
            Holder::Library(name) if is_separable(name) => library(name),
            Holder::Library(name) => Err(format!("{name} serves all code, and cannot go into a partition")),
            Holder::Argument(words) => Ok(Some(Remedy::Argument(words.clone()))),
            Holder::Environment(name) => Ok(Some(Remedy::Environment(name.clone()))),
            Holder::Partition(_) => Ok(None),
            Holder::Other => Err("no key of a policy takes such memory; have the program read the secret".to_owned()),
        }
    }

    fn is_code(&self, function: Routine) -> bool {
        let remedies = &self.closing.remedies;
        remedies.contains_key(&Remedy::Code(function))
            || remedies.contains_key(&Remedy::Mapper(function))
    }

    fn is_on_private_stack(&self, chain: &Chain) -> bool {
        let has = |remedy| self.closing.remedies.contains_key(&remedy);
        let hosts = chain.stack.iter().filter_map(|site| self.survey.study.routine_at(*site));
        hosts.take_while(|it| !has(Remedy::Outside(*it))).any(|it| has(Remedy::Code(it)))
    }

    /// Whether the program's requests or waits are beneath a function.
    fn runs_everything(&self, function: Routine) -> bool {
        self.survey.study.is_main(function)
            || self.serving.contains(&Frame { function, line: None })
    }

    /// The innermost function of a chain that can go into a partition without serving all comers.
    /// A helper will do if only the program's main loop is above it. The last resort is the function
    /// that starts that loop, if the loop can be kept outside.
    fn host(&self, chain: &Chain, place: &Place) -> Result<Routine, String> {
        let study = self.survey.study;
        let mut best = Err("none of the program's code was running".to_owned());
        for site in chain.stack.iter().copied() {
            let (Some(function), Some(entry)) = (study.routine_at(site), study.entry_of(site))
            else {
                continue;
            };
            if self.runs_everything(function) || study.is_start_up(site) {
                let is_allowed = |remedy| !self.terms.refused.contains_key(&remedy);
                let is_separable = || {
                    let servers = self.survey.servers_beneath(function);
                    servers.is_some_and(|all| all.into_iter().map(Remedy::Outside).all(is_allowed))
                        && is_allowed(Remedy::Code(function))
                        && !self.closing.remedies.contains_key(&Remedy::Outside(function))
                };
                let is_stored = place.standing == Standing::Stored;
                if best.is_err() && is_stored && !study.is_start_up(site) && is_separable() {
                    return Ok(function);
                }
                return best.map_err(|_| format!(
                    "all the program's work runs beneath {}, and would get its rights; wipe the \
                     copy, or keep it in a function of its own that is not inlined",
                    study.name_of(function)
                ));
            }
            let callers = study.callers_of(entry).len();
            match self.terms.refused.get(&Remedy::Code(function)) {
                Some(refusal) => best = best.map_err(|_| refusal.clone()),
                None if study.is_foreign(function) || callers >= 2 * MANY_CALLERS => {}
                None if study.is_helper(entry) => best = Ok(function),
                None => return Ok(function),
            }
        }
        best
    }

    /// How many blocks without a secret a rule for `frame` would take in.
    fn ordinary(&self, frame: &Frame) -> u64 {
        let count = |tally: &BTreeMap<Frame, u64>| tally.get(frame).copied().unwrap_or(0);
        count(&self.blocks).saturating_sub(count(&self.secret_blocks))
    }

    /// The subject of the rule that tells the blocks of a chain from others.
    fn rule(&self, chain: &Chain, place: &Place) -> Result<Frame, String> {
        let study = self.survey.study;
        if self.survey.libc_keeper(chain).is_some() {
            return Err(
                "it stays on the ordinary heap until the stream is closed; close the stream, or \
                 make it unbuffered with setvbuf"
                    .to_owned(),
            );
        }
        let sites = self.survey.sites(chain);
        if sites.iter().any(|it| study.is_shared_by_rule(*it)) {
            return Err("one of the policy's own `allocations` rules shares them".to_owned());
        }
        let mut frames = study.allocating_frames(&sites);
        let entered = frames.iter().position(|it| self.is_code(it.0.function));
        frames.truncate(entered.map_or(usize::MAX, |index| index + 1));
        // Unless all that lies further in serves the whole program.
        let is_buried = frames
            .iter()
            .take_while(|it| {
                !sites.iter().any(|site| {
                    study.callee_at(*site) == Callee::Unknown && study.frames(*site).contains(&it.0)
                })
            })
            .all(|it| it.1 || self.ordinary(&it.0) >= ALIKE * ALIKE);
        let (mut candidates, mut is_dispatch) = (Vec::new(), false);
        for (depth, (frame, is_wrapper)) in frames.iter().enumerate() {
            let keeps =
                |site: &u64| study.frames(*site).contains(frame) && study.keeps_result(*site);
            let is_common =
                study.use_count(frame.function) >= MANY_CALLERS && !sites.iter().any(keeps);
            // A rule around a call through a pointer holds for all that the pointer can be.
            let dispatches = |site: &u64| {
                study.callee_at(*site) == Callee::Unknown && study.frames(*site).contains(frame)
            };
            is_dispatch |= frames[..depth].iter().any(|it| !it.1) && sites.iter().any(dispatches);
            let is_small = !study.is_main(frame.function) && !self.serving.contains(&frame.whole());
            let subjects = is_small.then(|| frame.whole()).into_iter();
            for subject in subjects.chain(frame.line.is_some().then(|| frame.clone())) {
                // Counts that are much alike say more of the workload than of the program.
                let ordinary = self.ordinary(&subject);
                let size = ordinary.checked_ilog(ALIKE).map_or(0, |it| it + 1);
                let is_wide = is_dispatch && !is_buried;
                let rank = (
                    self.serving.contains(&subject),
                    *is_wrapper,
                    is_wide,
                    size,
                    is_common,
                    depth,
                    ordinary,
                );
                candidates.push((rank, subject));
            }
        }
        let refusal = |subject: &Frame| self.terms.refused.get(&Remedy::Rule(subject.clone()));
        let best = candidates.iter().min_by_key(|it| (refusal(&it.1).is_some(), it.0));
        let Some(((_, is_wrapper, .., ordinary), subject)) = best else {
            return Err(
                "none of the program's code was running when they were allocated".to_owned()
            );
        };
        let is_wide = study.is_main(subject.function) || self.serving.contains(&subject.whole());
        match place.standing {
            Standing::Brief if self.closing.rules.values().any(|it| it == subject) => {
                Ok(subject.clone())
            }
            Standing::Brief if *is_wrapper || *ordinary > 0 => {
                Err("other blocks from there hold no secret".to_owned())
            }
            Standing::Brief if is_wide || self.terms.escaped.contains(&subject.function) => {
                Err("they are handed around, and all that code would need rights".to_owned())
            }
            _ => Ok(subject.clone()),
        }
    }
}
