//! Finds the memory behind a policy's `secrets`, by following typed pointers.

use std::ops::Range;
use std::time::Instant;

use crate::records::{Kind, Record, Route, Secret, Sighting, When, escaped};
use crate::setup::{Field, Graph};
use crate::sys::{self, Map};
use crate::tracker::Tracker;

/// Some objects in a row.
#[derive(Clone, Copy, PartialEq, Eq, Hash)]
struct Objects {
    start: usize,
    /// The end of the memory that is known to be there.
    limit: usize,
    kind: u32,
    /// The secret that they are part of.
    secret: Option<u32>,
}

/// The input's segments, each with whether it is writable.
type Segments = Vec<(Range<usize>, bool)>;

struct Walk<'a> {
    tracker: &'a mut Tracker,
    graph: &'a Graph,
    segments: Segments,
    pending: Vec<Objects>,
    seen: Map<(usize, u32, Option<u32>), ()>,
}

impl Tracker {
    /// The input's bias, and its segments with whether they are writable.
    pub fn module(&self) -> Option<(usize, Segments)> {
        sys::find_object(|object| {
            self.is_input(object).then(|| (object.bias, Vec::from_iter(object.segments())))
        })
    }

    pub fn is_input(&self, object: &sys::Object) -> bool {
        let mut places = object.segments().filter_map(|it| sys::place(it.0.end - 1));
        places.any(|it| it.0 == self.setup.fingerprint)
    }

    /// Records where each named secret is now.
    pub fn find_named(&mut self) {
        if self.setup.graph.names.is_empty() {
            return;
        }
        let Some((bias, segments)) = self.module() else { return };
        let (begun, graph) = (Instant::now(), std::mem::take(&mut self.setup.graph));
        let mut walk = Walk {
            tracker: self,
            graph: &graph,
            segments,
            pending: Vec::new(),
            seen: Map::default(),
        };
        graph.roots.iter().for_each(|root| walk.field(root, bias, usize::MAX, None));
        walk.add_made_objects();
        while let Some(objects) = walk.pending.pop() {
            walk.visit(objects);
        }
        self.setup.graph = graph;
        self.walk_budget.end(begun);
    }
}

impl Walk<'_> {
    fn size(&self, kind: u32) -> usize {
        self.graph.types[kind as usize].size as usize
    }

    fn add_made_objects(&mut self) {
        let Self { graph, tracker, pending, .. } = self;
        let sizes =
            Vec::from_iter(graph.makers.iter().map(|it| graph.types[it.target as usize].size));
        let mut kinds = Map::default();
        for (&start, block) in tracker.blocks.iter().take_while(|_| !sizes.is_empty()) {
            let size = (block.end - start) as u64;
            let kind = *kinds.entry((block.chain, size)).or_insert_with(|| {
                let places = &tracker.chains.get(block.chain).places;
                let makers =
                    graph.makers.iter().zip(&sizes).filter(|it| *it.1 == size).map(|it| it.0);
                let mut makers =
                    makers.filter(|it| places.iter().any(|at| (it.start..it.end).contains(at)));
                makers.next().map(|maker| maker.target)
            });
            pending.extend(kind.map(|kind| Objects {
                start,
                limit: block.end,
                kind,
                secret: None,
            }));
        }
    }

    fn visit(&mut self, Objects { start, limit, kind, secret }: Objects) {
        if self.seen.insert((start, kind, secret), ()).is_none() {
            let fields = &self.graph.types[kind as usize].fields;
            fields.iter().for_each(|field| self.field(field, start, limit, secret));
        }
    }

    fn field(&mut self, field: &Field, object: usize, limit: usize, outer: Option<u32>) {
        let (start, secret) = (object + field.offset as usize, field.secret.or(outer));
        let stride = if field.is_pointer { 8 } else { self.size(field.target).max(1) };
        if let Some(secret) = field.secret.filter(|_| !field.is_pointer && start < limit) {
            self.record(start, secret);
        }
        if !field.is_pointer && self.graph.types[field.target as usize].fields.is_empty() {
            return;
        }
        let places = (0..field.count as usize).map(|index| start + index * stride);
        for place in places.take_while(|place| *place < limit) {
            if !field.is_pointer {
                self.pending.push(Objects { start: place, limit, kind: field.target, secret });
            } else if place + 8 <= limit {
                // SAFETY: the word is in a variable, a live block or a partition. In an audit
                // build, which alone has a graph, reading a partition is let through.
                let pointer = unsafe { (place as *const usize).read_unaligned() };
                self.follow(pointer, field.target, secret, field.secret.is_some());
            }
        }
    }

    /// Goes to what a pointer leads to, if that is known to exist.
    fn follow(&mut self, pointer: usize, kind: u32, secret: Option<u32>, is_named: bool) {
        let size = self.size(kind);
        let block = self.tracker.block_at(pointer);
        let segment = self.segments.iter().find(|it| it.0.contains(&pointer)).cloned();
        let end = pointer.saturating_add(size.max(1));
        let limit = match (block, segment) {
            (Some((_, block)), _) => block.end,
            // A secret's pointers to constant tables and the like are no part of it.
            // SAFETY: the pointer leads into a readable segment. An empty literal stands for no secret.
            (_, Some((_, false))) if size == 1 && unsafe { *(pointer as *const u8) } == 0 => return,
            (_, Some((range, is_writable)))
                if secret.is_none() || is_named || is_writable && size == 1 =>
            {
                range.end.min(end)
            }
            _ if [pointer, end - 1].iter().all(|it| sys::partition_at(*it).is_some()) => end,
            _ => return,
        };
        if self.seen.insert((pointer, !kind, secret), ()).is_some() {
            return;
        }
        secret.into_iter().for_each(|secret| self.record(pointer, secret));
        let is_array = block.is_some_and(|it| it.0 == pointer)
            && size > 0
            && (limit - pointer).is_multiple_of(size);
        if !self.graph.types[kind as usize].fields.is_empty() {
            let starts = (pointer..if is_array { limit } else { pointer + 1 }).step_by(size.max(1));
            self.pending.extend(starts.map(|start| Objects { start, limit, kind, secret }));
        }
        // What the type leaves unsaid, as for `void` or a container's node, may hold pointers too.
        let is_opaque =
            size == 0 || size >= 8 && !self.graph.types[kind as usize].fields.is_empty();
        if secret.is_some() && is_opaque && block.is_some_and(|it| it.1.kind == Kind::Heap) {
            for place in ((pointer + size).next_multiple_of(8)..limit.saturating_sub(7)).step_by(8)
            {
                self.pending.push(Objects {
                    start: place,
                    limit,
                    kind: Graph::ANY_POINTER,
                    secret,
                });
            }
        }
    }

    fn record(&mut self, address: usize, secret: u32) {
        let tracker = &mut *self.tracker;
        let secret =
            Secret::Name(tracker.records.texts.intern(escaped(&self.graph.names[secret as usize])));
        let sighting =
            |memory| Sighting { secret, route: Route::Own, flow: None, memory, maker: 0 };
        let sighting = match (sys::partition_at(address), tracker.block_at(address)) {
            (Some(name), _) => {
                sighting((Kind::Partition, tracker.records.texts.intern(escaped(name))))
            }
            (None, None) => sighting(tracker.memory_at(address, false)),
            (None, Some((start, _))) => {
                let mark = tracker.hold(start, secret, (Route::Own, None), 0);
                if std::mem::replace(&mut mark.has_rested, true) {
                    return;
                }
                mark.sighting
            }
        };
        tracker.records.count(Record::Copy(When::Rest, sighting));
    }
}
