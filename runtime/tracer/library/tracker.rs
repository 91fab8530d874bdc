//! Follows blocks, copies and traffic.

use std::collections::BTreeMap;
use std::ffi::{CStr, c_char};
use std::ops::Range;

use crate::chains::{ChainId, Chains};
use crate::channel::Channel;
use crate::matcher::secret_of;
use crate::records::*;
use crate::setup::Setup;
use crate::sys::{self, Budget, Map};

/// How much of a block is searched when it is freed. The rest may never have been touched.
const FREED_LIMIT: usize = 4 << 20;

/// Once time is short, this many steps go unwatched for each that is watched.
const SKIPS: u32 = 255;
/// So many requests are all followed, and after them one in [`REQUEST_STRIDE`].
pub const FIRST_REQUESTS: u64 = 256;
const REQUEST_STRIDE: u64 = 128;

/// What is known of a thread. It starts as zeros.
#[derive(Clone, Default)]
#[repr(C)]
pub struct Thread {
    /// The number of the request without a secret that it is serving, or 0.
    request: u64,
    /// Whether it is serving one with a secret.
    pub route: Route,
    /// Its stack; empty until it is first searched.
    pub stack: Range<usize>,
    /// The lowest stack pointer that it has shown.
    pub lowest: usize,
    /// Its chain when its stack was last searched.
    pub searched_at: ChainId,
    /// How many more steps without a secret go unwatched, because time is short.
    pub skips: u32,
    /// How many more requests without a secret go unwatched, if a `FILE` has them at hand.
    pub spare_requests: u64,
    /// How many have since the tracker last heard of one.
    pub skipped_requests: u64,
    /// The `FILE` that it read last, and whether that is a stream.
    pub last_stream: (usize, bool),
}

/// A block of the ordinary heap, or an anonymous mapping.
#[derive(Clone, Copy)]
pub struct Block {
    /// The end of what was asked for.
    pub end: usize,
    /// The end of what the program may use, which is further once it has asked the allocator.
    pub room: usize,
    pub chain: ChainId,
    pub kind: Kind,
    route: Route,
}

/// A copy that has been recorded.
#[derive(Clone, Copy)]
pub struct Mark {
    pub end: usize,
    pub sighting: Sighting,
    pub has_rested: bool,
    /// How many requests there had been when it first rested, until another has followed.
    pub rested_after: Option<u64>,
}

pub struct Tracker {
    pub setup: Setup,
    pub channel: Option<&'static Channel>,
    pub records: Records,
    pub chains: Chains,
    /// The thread that is being served, and where its chain starts.
    pub thread: Thread,
    pub slot: usize,
    /// By their starts, as are the next three.
    pub blocks: BTreeMap<usize, Block>,
    /// The copies in each block, one for each secret.
    pub held: Map<usize, Vec<Mark>>,
    /// The copies outside blocks.
    pub marks: BTreeMap<usize, Mark>,
    /// The memory outside stacks that streams have been read into or written from.
    buffers: BTreeMap<usize, (usize, Flow)>,
    /// Which secrets the process has had, modulo 64.
    known: u64,
    /// How many requests without a secret it has had.
    pub requests: u64,
    /// The last request in which each site relayed something.
    relayed: Map<Text, u64>,
    /// The chains of which a block has been freed.
    freed: Map<ChainId, ()>,
    /// Counts all that could make a copy.
    pub events: u64,
    /// That count when the process was last scanned.
    pub scanned_at: u64,
    /// Whether a new kind of copy has appeared since.
    pub has_news: bool,
    pub stack_budget: Budget,
    pub rest_budget: Budget,
    pub walk_budget: Budget,
}

impl Tracker {
    pub fn new(setup: Setup, channel: Option<&'static Channel>) -> Self {
        Self {
            setup,
            channel,
            records: Records::new(channel),
            chains: Chains::new(),
            thread: Thread::default(),
            slot: 0,
            blocks: BTreeMap::new(),
            held: Map::default(),
            marks: BTreeMap::new(),
            buffers: BTreeMap::new(),
            known: 0,
            requests: 0,
            relayed: Map::default(),
            freed: Map::default(),
            events: 1,
            scanned_at: 0,
            has_news: false,
            stack_budget: Budget::new(),
            rest_budget: Budget::new(),
            walk_budget: Budget::new(),
        }
    }

    pub fn serve(&mut self, thread: &mut Thread, slot: usize, work: &mut dyn FnMut(&mut Self)) {
        std::mem::swap(&mut self.thread, thread);
        self.slot = slot;
        work(self);
        std::mem::swap(&mut self.thread, thread);
    }

    pub fn chain(&mut self) -> ChainId {
        self.chains.current(self.slot, &mut self.records.texts)
    }

    pub fn site(&mut self) -> Text {
        let chain = self.chain();
        self.chains.get(chain).site
    }

    /// Looks at the strings that the kernel put on the first stack.
    ///
    /// # Safety
    /// Both lists end in a null pointer.
    pub unsafe fn start(
        &mut self,
        arguments: *const *const c_char,
        environment: *const *const c_char,
    ) {
        let mut previous: &[u8] = b"";
        for (kind, list) in [(Kind::Argument, arguments), (Kind::Environment, environment)] {
            // SAFETY: the caller's contract.
            let strings =
                (0..).map(|index| unsafe { *list.add(index) }).take_while(|it| !it.is_null());
            for (index, string) in strings.enumerate() {
                // A string that the runtime has moved into a partition lies below the lists.
                let text = match string as usize > arguments as usize {
                    // SAFETY: it is a C string on the stack.
                    true => unsafe { CStr::from_ptr(string) }.to_bytes(),
                    false => b"",
                };
                let runs = self.setup.matcher.find(text);
                let head = &text[..runs.first().map_or(0, |run| run.0.start)];
                for (run, tag) in &runs {
                    let name =
                        self.records.texts.intern(escaped(&spelling(kind, index, previous, head)));
                    let range = string as usize + run.start..string as usize + run.end;
                    self.mark(range, secret_of(*tag), (kind, name), 0, None);
                }
                previous = if runs.is_empty() { text } else { b"" };
            }
        }
    }

    pub fn after_fork(&mut self) {
        self.records.forget_pending();
        self.events += 1;
    }

    pub fn allocated(&mut self, block: Range<usize>, kind: Kind) {
        let chain = self.chain();
        let (end, route) = (block.end, self.thread.route);
        self.blocks.insert(block.start, Block { end, room: end, chain, kind, route });
        if !self.held.is_empty() {
            self.held.remove(&block.start);
        }
        self.records.count(Record::Blocks(self.chains.get(chain).site));
        // `strdup` and its like fill the block without a call that could be seen.
        self.relay();
        self.step();
    }

    /// A block stays in its heap when it is resized, so its first allocation is what counts.
    pub fn resized(&mut self, old: Block, new: Range<usize>) {
        self.blocks.insert(new.start, Block { end: new.end, room: new.end, ..old });
        self.events += 1;
    }

    /// The block at `start` is about to be freed or resized. Returns it, and whether to wipe it.
    pub fn releasing(&mut self, start: usize) -> Option<(Block, bool)> {
        let block = *self.blocks.get(&start)?;
        self.step();
        if !self.setup.graph.names.is_empty() && self.freed.insert(block.chain, ()).is_none() {
            self.find_named();
        }
        let mut has_copy = false;
        if block.kind == Kind::Heap {
            for (run, secret) in self.search(start..block.room.min(start + FREED_LIMIT)) {
                let sighting = self.sight(run, secret, 0, None).sighting;
                self.records.count(Record::Copy(When::Freed, sighting));
                has_copy = true;
            }
        }
        self.blocks.remove(&start);
        if !self.held.is_empty() {
            self.held.remove(&start);
        }
        while let Some((&inside, _)) = self.buffers.range(start..block.room).next() {
            self.buffers.remove(&inside);
        }
        Some((block, has_copy && self.setup.wipes))
    }

    /// libc has just copied to `range` from `source`.
    pub fn copied(&mut self, range: Range<usize>, source: usize) {
        let runs = self.search(range.clone());
        let serving = self.thread.route;
        if let Some((run, secret)) = runs.first() {
            let start = source + (run.start - range.start);
            self.thread.route = self.route_of(start..start + run.len(), *secret).unwrap_or(serving);
        }
        if runs.is_empty() {
            self.relay();
        }
        self.written(runs, None);
        self.thread.route = serving;
    }

    /// Notes that the current call works on an ordinary request, if one is being followed.
    fn relay(&mut self) {
        if self.thread.request != 0 {
            let site = self.site();
            if self.relayed.insert(site, self.thread.request) != Some(self.thread.request) {
                self.records.count(Record::Relays(site));
            }
        }
    }

    /// Where the copy at `run` came from, if that is known.
    fn route_of(&self, run: Range<usize>, secret: usize) -> Option<Route> {
        if sys::partition_at(run.start).is_some() {
            return Some(Route::Own);
        }
        let is_it = |mark: &&Mark| mark.sighting.secret == Secret::Value(secret);
        let held = self.block_at(run.start).and_then(|it| self.held.get(&it.0)?.iter().find(is_it));
        let marked = || {
            self.marks.range(..run.end).next_back().map(|it| it.1).filter(|it| it.end > run.start)
        };
        match (held.or_else(marked).map(|it| it.sighting), self.flow_at(&run)) {
            (Some(sighting), _) if sighting.maker != 0 => Some(sighting.route),
            // Input that was decrypted in place.
            (_, Some((_, Flow::In))) if self.thread.route == Route::Own => {
                Some(if self.known >> (secret % 64) & 1 == 0 {
                    Route::Request
                } else {
                    Route::Repeat
                })
            }
            _ => None,
        }
    }

    /// libc is about to fill `range`.
    pub fn filling(&mut self, range: Range<usize>) {
        for (run, secret) in self.search(range) {
            self.sight(run, secret, 0, None);
        }
        self.step();
    }

    /// `range` has been read from a descriptor or written to one.
    pub fn transferred(&mut self, range: Range<usize>, flow: Flow, is_stream: bool) {
        let runs = self.search(range.clone());
        if is_stream && !range.is_empty() {
            if flow == Flow::In {
                let is_new = runs.iter().any(|(_, secret)| self.known >> (secret % 64) & 1 == 0);
                let skipped = std::mem::take(&mut self.thread.skipped_requests);
                let before = self.requests / REQUEST_STRIDE;
                self.requests += skipped + u64::from(runs.is_empty());
                let is_followed =
                    self.requests / REQUEST_STRIDE > before || self.requests < FIRST_REQUESTS;
                self.thread.spare_requests = match is_followed || !runs.is_empty() {
                    true => 0,
                    false => REQUEST_STRIDE - 1 - self.requests % REQUEST_STRIDE,
                };
                if is_followed || !runs.is_empty() {
                    self.thread.skips = 0;
                }
                (self.thread.request, self.thread.route) = match (runs.is_empty(), is_new) {
                    (true, _) if !is_followed => (0, Route::Own),
                    (true, _) => (self.requests, Route::Own),
                    (false, true) => (0, Route::Request),
                    (false, false) => (0, Route::Repeat),
                };
                if self.thread.request != 0 {
                    let site = self.site();
                    self.records.count(Record::Requests(site));
                }
            }
            if flow == Flow::Out && runs.is_empty() && self.thread.request != 0 {
                let site = self.site();
                self.records.count(Record::Replies(site));
            }
            if self.thread.request != 0 || !runs.is_empty() || self.requests < FIRST_REQUESTS {
                self.note_buffer(range, flow, runs.is_empty());
            }
        }
        match flow {
            Flow::In => self.written(runs, is_stream.then_some(flow)),
            Flow::Out => self.filling(runs.first().map_or(0..0, |run| run.0.clone())),
        }
    }

    /// Notes that a stream passes through `range`, and whether other things than secrets do.
    pub fn note_buffer(&mut self, range: Range<usize>, flow: Flow, is_ordinary: bool) {
        if sys::partition_at(range.start).is_some() {
            return;
        }
        let memory = self.memory_at(range.start, true);
        if is_ordinary {
            self.records.count(Record::Carries(memory));
        }
        if !matches!(memory.0, Kind::Frame | Kind::Stack)
            && self.flow_at(&range).is_none_or(|it| it.0 < range.end)
        {
            self.buffers.insert(range.start, (range.end, flow));
        }
    }

    /// The end and the direction of a buffer that overlaps `range`.
    fn flow_at(&self, range: &Range<usize>) -> Option<(usize, Flow)> {
        // Buffers nest where a program appends to one, so the nearest need not be the one.
        let nearest = self.buffers.range(..range.end).rev().take(16);
        nearest.map(|it| *it.1).find(|(end, _)| *end > range.start)
    }

    fn written(&mut self, runs: Vec<(Range<usize>, usize)>, flow: Option<Flow>) {
        for (run, secret) in runs {
            let maker = self.site();
            self.marks.remove(&run.start);
            self.sight(run, secret, maker, flow);
        }
        self.step();
    }

    pub fn step(&mut self) {
        self.events += 1;
        match self.thread.skips.checked_sub(1) {
            Some(left) => self.thread.skips = left,
            None if self.stack_budget.begin().is_some() => self.search_stack(false),
            // A request that is followed is followed whole.
            None if self.thread.request == 0 => self.thread.skips = SKIPS,
            None => {}
        }
    }

    /// The copies in open memory that the thread has just used, each with its secret.
    pub fn search(&self, range: Range<usize>) -> Vec<(Range<usize>, usize)> {
        let is_short = range.len() < crate::matcher::SHORTEST;
        if is_short || self.setup.matcher.is_empty() || sys::partition_at(range.start).is_some() {
            return Vec::new();
        }
        // SAFETY: the program has read or written these bytes, or owns them.
        let runs = self.setup.matcher.find(unsafe { sys::bytes(&range) }).into_iter();
        runs.map(|(run, tag)| (range.start + run.start..range.start + run.end, secret_of(tag)))
            .collect()
    }

    pub fn block_at(&self, address: usize) -> Option<(usize, Block)> {
        let (&start, &block) = self.blocks.range(..=address).next_back()?;
        (address < block.room).then_some((start, block))
    }

    /// What holds `address`. `is_fresh` says that the current call has put something there.
    pub fn memory_at(&mut self, address: usize, is_fresh: bool) -> Memory {
        // A thread's variables lie on its stack, or in a block of the loader's.
        if let Some(memory) =
            self.in_thread_local(address).or_else(|| self.on_stack(address, is_fresh))
        {
            return memory;
        }
        if let Some((_, block)) = self.block_at(address) {
            return (block.kind, self.chains.get(block.chain).site);
        }
        let texts = &mut self.records.texts;
        match sys::place(address) {
            Some((module, place)) => (Kind::Data, texts.intern(format!("{module:#x}:{place:#x}"))),
            None => match sys::object_at(address, sys::Object::name).filter(|it| !it.is_empty()) {
                Some(name) => (Kind::Library, texts.intern(escaped(name))),
                None => (Kind::Other, 0),
            },
        }
    }

    fn in_thread_local(&mut self, address: usize) -> Option<Memory> {
        let (kind, detail) = sys::find_object(|object| {
            let offset = object.thread_offset(address)?;
            Some(match self.is_input(object) {
                true => (Kind::Thread, format!("{offset}")),
                false => (Kind::Library, escaped(object.name())),
            })
        })?;
        Some((kind, self.records.texts.intern(detail)))
    }

    /// Records a copy, unless it is known, and returns what is known of it.
    pub fn sight(
        &mut self,
        run: Range<usize>,
        secret: usize,
        maker: Text,
        flow: Option<Flow>,
    ) -> &mut Mark {
        let flow = flow.or(self.flow_at(&run).map(|it| it.1));
        let block = self.block_at(run.start).filter(|_| !self.thread.stack.contains(&run.start));
        if let Some((start, block)) = block {
            let route = if maker == 0 { block.route } else { self.thread.route };
            self.known |= 1 << (secret % 64);
            return self.hold(start, Secret::Value(secret), (route, flow), maker);
        }
        let known = self.marks.range(..run.end).next_back();
        let known = known
            .filter(|(_, it)| it.end > run.start && it.sighting.secret == Secret::Value(secret));
        match known.map(|it| *it.0) {
            Some(start) if maker == 0 => {
                let mark = self.marks.get_mut(&start).expect("it was just found");
                mark.sighting.flow = mark.sighting.flow.or(flow);
                mark
            }
            _ => {
                let memory = self.memory_at(run.start, maker != 0);
                let before = self.chains.get(self.thread.searched_at).site;
                let maker = if memory.0 == Kind::Stack { before } else { maker };
                self.mark(run, secret, memory, maker, flow)
            }
        }
    }

    /// Records that the block at `start` holds a secret.
    pub fn hold(
        &mut self,
        start: usize,
        secret: Secret,
        (route, flow): (Route, Option<Flow>),
        maker: Text,
    ) -> &mut Mark {
        let block = self.blocks[&start];
        let memory = (block.kind, self.chains.get(block.chain).site);
        let sighting = Sighting { secret, route, flow, memory, maker };
        let marks = self.held.entry(start).or_default();
        let index = marks.iter().position(|it| it.sighting.secret == secret).unwrap_or_else(|| {
            self.has_news |= self.records.count(Record::Copy(When::Made, sighting));
            marks.push(Mark { end: block.end, sighting, has_rested: false, rested_after: None });
            marks.len() - 1
        });
        let mark = &mut marks[index];
        // A block can hold a stored copy beside one that is passing through.
        let (route, maker) =
            if maker == 0 { (mark.sighting.route, mark.sighting.maker) } else { (route, maker) };
        let sighting = Sighting { route, maker, ..sighting };
        mark.has_rested &= mark.sighting == sighting;
        mark.sighting = sighting;
        mark
    }

    fn mark(
        &mut self,
        run: Range<usize>,
        secret: usize,
        memory: Memory,
        maker: Text,
        flow: Option<Flow>,
    ) -> &mut Mark {
        self.known |= 1 << (secret % 64);
        let sighting = Sighting {
            secret: Secret::Value(secret),
            route: self.thread.route,
            flow,
            memory,
            maker,
        };
        self.has_news |= self.records.count(Record::Copy(When::Made, sighting));
        self.marks.insert(
            run.start,
            Mark { end: run.end, sighting, has_rested: false, rested_after: None },
        );
        self.marks.get_mut(&run.start).expect("it was just added")
    }

    /// The thread has done with its request.
    pub fn end_request(&mut self) {
        (self.thread.request, self.thread.route) = (0, Route::Own);
    }
}

/// How a policy picks an argument or a variable, given the text before the secret in it.
fn spelling(kind: Kind, index: usize, previous: &[u8], head: &[u8]) -> Vec<u8> {
    let is_option = |word: &[u8]| {
        word.len() > 1
            && word.starts_with(b"-")
            && word.iter().all(|byte| byte.is_ascii_alphanumeric() || b"-_.".contains(byte))
    };
    let name = head.iter().position(|byte| *byte == b'=').map(|end| &head[..end]);
    match name {
        _ if kind == Kind::Environment => name.unwrap_or_default().to_vec(),
        Some(name) if is_option(name) => [name, b"=*"].concat(),
        _ if head.len() == 2 && is_option(head) => [head, b"*"].concat(),
        _ if is_option(previous) && previous != b"--" => previous.to_vec(),
        _ => index.to_string().into_bytes(),
    }
}
