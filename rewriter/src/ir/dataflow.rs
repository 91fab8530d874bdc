//! The fixpoint iteration under every data-flow analysis.

use super::cfg::{Block, Cfg};

/// Which way facts travel along the edges.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Direction {
    /// From a block to its successors.
    Forward,
    /// From a block to its predecessors.
    Backward,
}

/// Iterates until nothing changes, and returns the fact where each block is entered: at its start
/// going forward, at its end going backward.
///
/// `facts` holds the initial ones. `transfer` carries a fact through a block. `join` merges one
/// into a neighbour's and says whether that changed; it must do so only finitely often.
pub fn solve<Fact>(
    cfg: &Cfg,
    direction: Direction,
    mut facts: Vec<Fact>,
    mut transfer: impl FnMut(Block, &Fact) -> Fact,
    mut join: impl FnMut(&mut Fact, &Fact) -> bool,
) -> Vec<Fact> {
    let mut order = cfg.order().to_vec();
    if direction == Direction::Backward {
        order.reverse();
    }
    let (mut is_stale, mut has_stale) = (vec![true; facts.len()], true);
    while std::mem::take(&mut has_stale) {
        for &block in &order {
            if !std::mem::take(&mut is_stale[block]) {
                continue;
            }
            let fact = transfer(block, &facts[block]);
            let neighbours = match direction {
                Direction::Forward => cfg.successors(block),
                Direction::Backward => cfg.predecessors(block),
            };
            for &next in neighbours {
                if join(&mut facts[next], &fact) {
                    (is_stale[next], has_stale) = (true, true);
                }
            }
        }
    }
    facts
}
