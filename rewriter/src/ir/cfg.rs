//! The control-flow graph of one function, with its dominators.

use std::ops::Range;

use super::Ir;
use crate::arch::{Decoded, Flow, Instruction, Target};
use crate::input::program::{Body, coalesce};

/// The number of a basic block.
pub type Block = usize;

/// An empty block that leads to the entry, and to any code that nothing else is seen to reach.
pub const ROOT: Block = 0;
/// An empty block between the indirect jumps whose tables are unknown and all that they may reach.
const DISPATCH: Block = 1;

/// A function's instructions, and the ways between them. Exceptions and jump tables are edges too.
pub struct Cfg {
    /// Sorted by address.
    pub instructions: Vec<Instruction>,
    /// Where each instruction leads, seen through retpolines.
    pub flows: Vec<Flow>,
    /// The block that calls arrive in.
    pub entry: Block,
    blocks: Vec<Node>,
    block_of: Vec<u32>,
    order: Vec<Block>,
}

#[derive(Clone, Default)]
struct Node {
    instructions: Range<usize>,
    successors: Vec<Block>,
    predecessors: Vec<Block>,
    /// Its position in `order`, unless it is padding that nothing reaches.
    rank: Option<usize>,
    dominator: Block,
    /// The numbers that a walk of the dominator tree gives to it and to all below it.
    subtree: Range<usize>,
}

impl Cfg {
    /// The graph of `body`.
    pub fn new(ir: Ir, body: &Body) -> Self {
        let ranges = coalesce(body.ranges.clone());
        let decode = |range: &Range<u64>| ir.code.instructions(ir.elf, range.clone());
        let instructions = Vec::from_iter(ranges.iter().flat_map(decode));
        let flows = Vec::from_iter(instructions.iter().map(|it| ir.flow(it)));
        let (blocks, block_of, order) = Default::default();
        let mut cfg = Self { instructions, flows, entry: DISPATCH, blocks, block_of, order };

        // A damaged exception table is refused where the function is copied.
        let call_sites = ir.code.call_sites(ir.elf, &ranges).unwrap_or_default();
        let landing_pad = |address: u64| {
            let site =
                call_sites[..call_sites.partition_point(|it| it.range.start <= address)].last();
            site.filter(|it| it.range.contains(&address))?.landing_pad
        };
        let tables = ir.code.jump_tables(ir.elf, &ranges, &cfg.instructions);
        let (mut edges, mut dispatchers) = (Vec::new(), Vec::new());
        let mut falls = vec![false; cfg.instructions.len()];
        for (index, (it, flow)) in cfg.instructions.iter().zip(&cfg.flows).enumerate() {
            let mut lead_to = |address| edges.extend(cfg.index_of(address).map(|to| (index, to)));
            falls[index] = cfg.index_after(index).is_some() && ir.continues(*flow);
            match *flow {
                Flow::Branch(target) | Flow::Jump(Target::Direct(target)) => lead_to(target),
                Flow::Call(_) => landing_pad(it.next_ip() - 1).into_iter().for_each(lead_to),
                Flow::Jump(Target::Register(_) | Target::Memory) => {
                    match tables.cases_of(ir.code, &cfg.instructions[..=index]) {
                        Some(cases) => cases.iter().copied().for_each(lead_to),
                        None => dispatchers.push(index),
                    }
                }
                _ => {}
            }
        }
        let cases = tables.all().into_iter().filter(|&case| case != body.entry);
        let cases = Vec::from_iter(cases.filter_map(|case| cfg.index_of(case)));
        let entry = cfg.index_of(body.entry);

        let ends =
            (0..falls.len()).filter(|&it| !falls[it] || matches!(cfg.flows[it], Flow::Branch(_)));
        let leaders =
            edges.iter().flat_map(|&(from, to)| [from + 1, to]).chain(ends.map(|it| it + 1));
        cfg.cut(Vec::from_iter(leaders.chain(cases.iter().copied()).chain(entry)));
        for block in DISPATCH + 1..cfg.blocks.len() {
            if falls[cfg.blocks[block].instructions.end - 1] {
                cfg.blocks[block].successors.push(block + 1);
            }
        }
        for (from, to) in edges {
            let (from, to) = (cfg.block_of(from), cfg.block_of(to));
            cfg.blocks[from].successors.push(to);
        }
        for from in dispatchers.into_iter().filter(|_| !cases.is_empty()) {
            let from = cfg.block_of(from);
            cfg.blocks[from].successors.push(DISPATCH);
        }
        cfg.blocks[DISPATCH].successors = cases.iter().map(|&it| cfg.block_of(it)).collect();
        cfg.entry = entry.map_or(DISPATCH, |it| cfg.block_of(it));
        cfg.connect();
        cfg.find_dominators();
        cfg
    }

    /// A run of at least `size` bytes around the instruction at `index` that control enters only at
    /// its start, so that a jump can take its place.
    pub fn window_around(&self, index: usize, size: u64) -> Option<Range<u64>> {
        let follows = |next: usize| {
            let (from, to) = (self.block_of(next - 1), self.block_of(next));
            let is_jumped_to =
                |it: &Instruction| it.direct_target() == Some(self.instructions[next].ip());
            self.index_after(next - 1) == Some(next)
                && !self.instructions[next - 1].is_landing()
                && !self.instructions[next].is_landing()
                && self.instructions[next - 1].falls_through()
                && (from == to
                    || self.predecessors(to) == [from]
                        && !is_jumped_to(&self.instructions[next - 1]))
        };
        let (mut first, mut last) = (index, index);
        loop {
            let range = self.instructions[first].ip()..self.instructions[last].next_ip();
            match () {
                _ if range.end - range.start >= size => return Some(range),
                _ if last + 1 < self.instructions.len() && follows(last + 1) => last += 1,
                _ if first > 0 && follows(first) => first -= 1,
                _ => return None,
            }
        }
    }

    /// The position of the instruction that starts at `address`.
    pub fn index_of(&self, address: u64) -> Option<usize> {
        self.instructions.binary_search_by_key(&address, Instruction::ip).ok()
    }

    /// The position of the instruction that starts where the one at `index` ends.
    pub fn index_after(&self, index: usize) -> Option<usize> {
        let next = self.instructions.get(index + 1)?;
        (next.ip() == self.instructions[index].next_ip()).then_some(index + 1)
    }

    /// How many blocks there are.
    pub fn block_count(&self) -> usize {
        self.blocks.len()
    }

    /// The block that holds the instruction at `index`.
    pub fn block_of(&self, index: usize) -> Block {
        self.block_of[index] as Block
    }

    /// The positions of a block's instructions.
    pub fn indices(&self, block: Block) -> Range<usize> {
        self.blocks[block].instructions.clone()
    }

    /// The blocks that can run next.
    pub fn successors(&self, block: Block) -> &[Block] {
        &self.blocks[block].successors
    }

    /// The blocks that can run just before.
    pub fn predecessors(&self, block: Block) -> &[Block] {
        &self.blocks[block].predecessors
    }

    /// The blocks in reverse postorder: each before its successors, but along back edges.
    pub fn order(&self) -> &[Block] {
        &self.order
    }

    /// Whether every path to `block` leads through `dominator`. A block dominates itself.
    pub fn dominates(&self, dominator: Block, block: Block) -> bool {
        self.blocks[dominator].subtree.contains(&self.blocks[block].subtree.start)
            && self.blocks[block].rank.is_some()
    }

    /// The blocks that dominate `block`, from itself up to the root.
    pub fn dominators(&self, block: Block) -> impl Iterator<Item = Block> {
        std::iter::successors(Some(block), |&it| (it != ROOT).then(|| self.blocks[it].dominator))
    }

    /// Whether the instruction at `index` can leave the function as a call does, never to return.
    pub fn is_tail_call(&self, index: usize) -> bool {
        match self.flows[index] {
            Flow::Branch(target) | Flow::Jump(Target::Direct(target)) => {
                self.index_of(target).is_none()
            }
            Flow::Jump(_) => self.successors(self.block_of(index)).iter().all(|&it| it == DISPATCH),
            _ => false,
        }
    }

    /// For each block, the header of the innermost loop around it; and for a header, that of the
    /// loop around its own.
    pub fn loop_headers(&self) -> Vec<Option<Block>> {
        let mut headers = vec![None; self.blocks.len()];
        for &header in self.order.iter().rev() {
            let mut pending = self.predecessors(header).to_vec();
            while let Some(block) = pending.pop().map(|it| outermost(&headers, it)) {
                if block != header && self.dominates(header, block) {
                    headers[block] = Some(header);
                    pending.extend(self.predecessors(block));
                }
            }
        }
        headers
    }

    /// The loops that are left if only the blocks that `is_kept` accepts count: the strongly
    /// connected components that hold a cycle, by Kosaraju's method.
    pub fn cycles(&self, is_kept: impl Fn(Block) -> bool) -> Vec<Vec<Block>> {
        let mut is_free = Vec::from_iter((0..self.blocks.len()).map(is_kept));
        let (mut is_unseen, mut finished) = (is_free.clone(), Vec::new());
        for &start in &self.order {
            let mut path =
                Vec::from_iter(std::mem::take(&mut is_unseen[start]).then_some((start, 0)));
            while let Some((block, edge)) = path.pop() {
                let Some(&next) = self.successors(block).get(edge) else {
                    finished.push(block);
                    continue;
                };
                path.push((block, edge + 1));
                path.extend(std::mem::take(&mut is_unseen[next]).then_some((next, 0)));
            }
        }
        let component = |start: Block| {
            let (mut pending, mut members) = (vec![start], Vec::new());
            while let Some(block) = pending.pop() {
                if std::mem::take(&mut is_free[block]) {
                    members.push(block);
                    pending.extend(self.predecessors(block));
                }
            }
            let has_cycle =
                members.len() > 1 || members == [start] && self.successors(start).contains(&start);
            has_cycle.then_some(members)
        };
        finished.into_iter().rev().filter_map(component).collect()
    }

    fn cut(&mut self, mut leaders: Vec<usize>) {
        leaders.extend([0, self.instructions.len()]);
        leaders.sort_unstable();
        leaders.dedup();
        self.blocks = vec![Node::default(); DISPATCH + 1];
        for pair in leaders.windows(2) {
            self.block_of.resize(pair[1], self.blocks.len() as u32);
            self.blocks.push(Node { instructions: pair[0]..pair[1], ..Node::default() });
        }
    }

    /// Orders the blocks, and gives the root an edge to each piece of code that has no other.
    fn connect(&mut self) {
        for node in &mut self.blocks {
            node.successors.sort_unstable();
            node.successors.dedup();
        }
        let mut is_seen = vec![false; self.blocks.len()];
        for start in [self.entry].into_iter().chain(DISPATCH + 1..self.blocks.len()) {
            let is_padding =
                || self.instructions[self.indices(start)].iter().all(Decoded::is_padding);
            if is_seen[start] || start != self.entry && is_padding() {
                continue;
            }
            is_seen[start] = true;
            self.blocks[ROOT].successors.push(start);
            let mut path = vec![(start, 0)];
            while let Some((block, edge)) = path.pop() {
                let Some(&next) = self.successors(block).get(edge) else {
                    self.order.push(block);
                    continue;
                };
                path.push((block, edge + 1));
                path.extend((!std::mem::replace(&mut is_seen[next], true)).then_some((next, 0)));
            }
        }
        self.order.push(ROOT);
        self.order.reverse();
        for (rank, block) in self.order.clone().into_iter().enumerate() {
            self.blocks[block].rank = Some(rank);
            for edge in 0..self.successors(block).len() {
                let next = self.successors(block)[edge];
                self.blocks[next].predecessors.push(block);
            }
        }
    }

    /// The iteration of Cooper, Harvey and Kennedy.
    fn find_dominators(&mut self) {
        let mut dominators = vec![None; self.blocks.len()];
        dominators[ROOT] = Some(ROOT);
        let mut has_changed = true;
        while std::mem::take(&mut has_changed) {
            for &block in &self.order[1..] {
                let common = |mut a: Block, mut b: Block| {
                    while a != b {
                        let later =
                            if self.blocks[a].rank > self.blocks[b].rank { &mut a } else { &mut b };
                        *later = dominators[*later].unwrap_or(ROOT);
                    }
                    a
                };
                let known = self.predecessors(block).iter().filter(|&&it| dominators[it].is_some());
                let found = known.copied().reduce(common);
                has_changed |= std::mem::replace(&mut dominators[block], found) != found;
            }
        }
        let mut sizes = vec![1; self.blocks.len()];
        for &block in self.order[1..].iter().rev() {
            self.blocks[block].dominator = dominators[block].unwrap_or(ROOT);
            sizes[self.blocks[block].dominator] += sizes[block];
        }
        let mut next = vec![1; self.blocks.len()];
        self.blocks[ROOT].subtree = 0..sizes[ROOT];
        for &block in &self.order[1..] {
            let parent = self.blocks[block].dominator;
            let start = next[parent];
            (next[parent], next[block]) = (start + sizes[block], start + 1);
            self.blocks[block].subtree = start..start + sizes[block];
        }
    }
}

fn outermost(headers: &[Option<Block>], block: Block) -> Block {
    std::iter::successors(Some(block), |&it| headers[it]).last().unwrap_or(block)
}
