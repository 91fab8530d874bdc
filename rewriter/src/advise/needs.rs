//! The rights that the code's own references to partition data call for.

use std::collections::HashMap;

use polytope_abi::rights::{Access, PartitionId};

use super::Study;
use crate::arch::ARGUMENTS;
use crate::input::program::names;
use crate::ir::libc::Argument;
use crate::ir::{AddressOperand, Callee, Function, Op, Usage, UseKind, Value};
use crate::symbolize::Block;

/// How many functions deep a pointer argument is followed.
const DEPTH_LIMIT: u8 = 8;

/// An instruction that touches a partition's memory, or a call that has it touched.
#[derive(Clone, Debug)]
pub struct Need {
    /// The instruction.
    pub site: u64,
    /// Whose memory it is.
    pub partition: PartitionId,
    /// What it takes.
    pub access: Access,
    /// The variable, or the kind of memory.
    pub memory: String,
    /// The function that the call hands the pointer to.
    pub through: Option<String>,
    /// How it is known.
    pub evidence: Evidence,
}

/// How a need is known.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub enum Evidence {
    /// The pointer goes to an unknown function, which is taken to read through it.
    Guess,
    /// The code shows it.
    Code,
    /// An audit log counts it this often.
    Log(u64),
}

/// What code does with a pointer, in the rights that it borrows.
#[derive(Clone, Copy, Default)]
struct Use {
    certain: Access,
    possible: Access,
}

impl Use {
    fn certain(access: Access) -> Self {
        Self { certain: access, possible: access }
    }

    fn and(self, other: Self) -> Self {
        Self {
            certain: self.certain.max(other.certain),
            possible: self.possible.max(other.possible),
        }
    }
}

/// A use at an instruction, with the callee if that is a call.
type Uses = Vec<(u64, Use, Option<String>)>;

impl Study<'_> {
    /// What the references to moved data need, whether or not the policy allows it, sorted by site.
    pub fn static_needs(&self) -> Vec<Need> {
        self.needs_of(self.code.operands.iter())
    }

    /// The instructions that name moved data and can run without rights to it, sorted by site.
    /// Unlike [`Self::static_needs`] it follows no pointer, so it is quick.
    pub fn plain_denials(&self) -> Vec<Need> {
        let operands = &self.code.operands;
        let accesses = self.analysis.references.iter().filter_map(|reference| {
            let operand =
                operands[..operands.partition_point(|it| it.site < reference.place)].last()?;
            let partition = self.analysis.blocks[reference.block].partition;
            let is_plain = operand.usage == Usage::Access
                && operand.site + u64::from(operand.field_offset) == reference.place;
            (is_plain && self.assured(operand.site, partition) < Access::ReadWrite)
                .then_some(operand)
        });
        self.unmet(self.needs_of(accesses))
    }

    fn needs_of<'o>(&self, operands: impl Iterator<Item = &'o AddressOperand>) -> Vec<Need> {
        let mut finder = Finder { study: self, arguments: HashMap::new(), inner: Vec::new() };
        let mut needs = Vec::new();
        for operand in operands {
            let Some((block, target)) = self.block_behind(operand) else { continue };
            let target = target.clamp(block.range.start, block.range.end - 1);
            let variable = self.program.variable_at(target).map(|id| self.program.variable(id));
            let memory = variable.map_or_else(|| format!("{target:#x}"), |it| it.name.clone());
            let is_writable = self.toolchain.is_writable(&block.range);
            let most = if is_writable { Access::ReadWrite } else { Access::Read };
            let mut uses = finder.uses_of_operand(operand, target);
            uses.append(&mut finder.inner);
            for (site, Use { certain, possible }, through) in uses {
                let mut add = |access: Access, evidence| {
                    let (partition, memory, through) =
                        (block.partition, memory.clone(), through.clone());
                    needs.push(Need {
                        site,
                        partition,
                        access: access.min(most),
                        memory,
                        through,
                        evidence,
                    });
                };
                if certain > Access::None {
                    add(certain, Evidence::Code);
                }
                if possible.min(most) > certain {
                    add(possible, Evidence::Guess);
                }
            }
        }
        needs.sort_by_key(|need| need.site);
        needs
    }

    /// The block that an operand leads to, at once or through a GOT slot, and the address there.
    fn block_behind(&self, operand: &AddressOperand) -> Option<(&Block, u64)> {
        let (tiers, blocks) = (&self.analysis.tiers, &self.analysis.blocks);
        let key = (operand.site, operand.site + u64::from(operand.field_offset));
        if let Ok(index) = tiers.binary_search_by_key(&key, |it| (it.site, it.place)) {
            return Some((&blocks[tiers[index].block?], operand.target));
        }
        let target = self.in_got_slot(operand)?;
        let block = blocks.get(blocks.partition_point(|block| block.range.end <= target))?;
        block.range.contains(&target).then_some((block, target))
    }

    fn in_got_slot(&self, operand: &AddressOperand) -> Option<u64> {
        self.toolchain.in_got_slot(operand.target).filter(|_| operand.usage == Usage::Access)
    }
}

struct Finder<'s, 'a> {
    study: &'s Study<'a>,
    /// What the function at an entry does with an argument: in its caller's rights, and in others.
    arguments: HashMap<(u64, usize), (Use, Uses)>,
    /// Uses inside callees that have rights of their own, which no caller can help.
    inner: Uses,
}

impl Finder<'_, '_> {
    fn uses_of_operand(&mut self, operand: &AddressOperand, target: u64) -> Uses {
        let (study, site) = (self.study, operand.site);
        let Some(function) = study.ir().function_at(site) else { return Vec::new() };
        let is_field = |op| matches!(op, Op::Field(index) if std::ptr::eq(&study.code.operands[index as usize], operand));
        let is_slot = study.in_got_slot(operand) == Some(target);
        let is_source = |op| if is_slot { op == Op::Load(8) } else { is_field(op) };
        // An instruction that reads and then writes forms its address twice.
        let nodes = function.cfg.index_of(site).into_iter().flat_map(|it| function.made_by(it));
        let sources = nodes.filter(|it| is_source(function.op(*it)));
        sources.flat_map(|source| self.uses(&function, source, 0)).collect()
    }

    /// What `function` does with the pointer `source`.
    fn uses(&mut self, function: &Function, source: Value, depth: u8) -> Uses {
        let study = self.study;
        let mut uses = Uses::new();
        for it in study.uses_of(function, source) {
            let site = function.site(it.user);
            let position = match it.kind {
                UseKind::Argument(position) => position,
                UseKind::Access { is_write, .. } => {
                    // One instruction may read and then write.
                    uses.pop_if(|it| it.0 == site && it.2.is_none());
                    uses.push((site, Use::certain(access(is_write)), None));
                    continue;
                }
                _ => continue,
            };
            let unknown = Use { certain: Access::None, possible: Access::Read };
            let (usage, callee) = match study.callee_at(site) {
                Callee::Import(name) => {
                    let usage = match study.library_use(function, site, name, position) {
                        Some(Argument::Reads) => Use::certain(Access::Read),
                        Some(Argument::Writes) => Use::certain(Access::ReadWrite),
                        Some(_) => Use::default(),
                        None => unknown,
                    };
                    (usage, names::source_name(name))
                }
                Callee::Local(entry) => {
                    (self.argument(entry, position, depth + 1), study.program.locate(entry))
                }
                Callee::Unknown => (unknown, "a function pointer".to_owned()),
            };
            uses.push((site, usage, Some(callee)));
        }
        uses
    }

    fn argument(&mut self, entry: u64, position: usize, depth: u8) -> Use {
        let key = (entry, position);
        if !self.arguments.contains_key(&key) && depth <= DEPTH_LIMIT {
            self.arguments.insert(key, Default::default());
            let outer = std::mem::take(&mut self.inner);
            let function = self.study.ir().function_at(entry);
            let uses = function.and_then(|function| {
                Some(self.uses(&function, function.parameter(ARGUMENTS[position])?, depth))
            });
            let (borrowed, mut own): (Uses, Uses) =
                uses.into_iter().flatten().partition(|it| self.study.inherits(it.0));
            own.append(&mut std::mem::replace(&mut self.inner, outer));
            own.sort_by_key(|it| (it.0, it.1.possible));
            own.dedup_by_key(|it| (it.0, it.1.possible));
            let borrowed = borrowed.iter().fold(Use::default(), |all, it| all.and(it.1));
            self.arguments.insert(key, (borrowed, own));
        }
        let Some((borrowed, own)) = self.arguments.get(&key) else { return Use::default() };
        self.inner.extend_from_slice(own);
        *borrowed
    }
}

pub(super) fn access(is_write: bool) -> Access {
    if is_write { Access::ReadWrite } else { Access::Read }
}
