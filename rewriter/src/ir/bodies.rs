//! Which function an address belongs to, whether or not it has a name.
//!
//! Without names, a function's cold parts show only in how they are reached: by jumps from one
//! other part, or into their middle.

use std::sync::{Arc, OnceLock};

use super::{Function, Ir};
use crate::arch::Instruction;
use crate::input::program::Body;

/// What is worked out once for each function.
#[derive(Default)]
pub(super) struct Bodies {
    /// The bodies of nameless code, and for each such part the index of its body.
    nameless: OnceLock<(Vec<Body>, Vec<usize>)>,
    /// By the part of a function's entry.
    functions: Vec<OnceLock<Arc<Function>>>,
}

impl Bodies {
    pub fn new(parts: usize) -> Self {
        Self { nameless: OnceLock::new(), functions: vec![OnceLock::new(); parts] }
    }
}

impl<'a> Ir<'a> {
    /// The body that holds `address`.
    pub fn body_at(self, address: u64) -> Option<&'a Body> {
        self.program.body_at(address).or_else(|| {
            let part = self.code.part_index(address)?;
            let (bodies, indices) =
                self.code.bodies.nameless.get_or_init(|| self.nameless_bodies());
            bodies.get(indices[part])
        })
    }

    /// The entry of that body.
    pub fn entry_of(self, address: u64) -> Option<u64> {
        self.body_at(address).map(|body| body.entry)
    }

    /// That body in SSA form, which is kept for the next caller.
    pub fn function_at(self, address: u64) -> Option<Arc<Function>> {
        let body = self.body_at(address)?;
        let make = || Arc::new(Function::new(self, body.clone()));
        let cached =
            self.code.bodies.functions[self.code.part_index(body.entry)?].get_or_init(make);
        Some(if cached.body.entry == body.entry { Arc::clone(cached) } else { make() })
    }

    /// The same for a pass that visits the whole program, and so must not fill the cache.
    pub fn function_for_now(self, body: &Body) -> Arc<Function> {
        let cached =
            self.code.part_index(body.entry).and_then(|it| self.code.bodies.functions[it].get());
        let cached = cached.filter(|it| it.body.entry == body.entry).map(Arc::clone);
        cached.unwrap_or_else(|| Arc::new(Function::new(self, body.clone())))
    }

    /// The instruction that starts at `site`.
    pub fn instruction_at(self, site: u64) -> Option<Instruction> {
        super::decode(self.elf, site..self.code.part_at(site)?.end).next()
    }

    fn nameless_bodies(self) -> (Vec<Body>, Vec<usize>) {
        let (code, count) = (self.code, self.code.parts.len());
        let is_nameless = |part: &usize| {
            let start = code.parts[*part].start;
            self.program.function_at(start).is_none() && !code.is_in_plt(start)
        };
        let index_of = |address| code.part_index(address).filter(is_nameless);
        let mut is_entered = vec![false; count];
        let mut jumps = Vec::new();
        for branch in &code.branches {
            let Some(to) = index_of(branch.target) else { continue };
            match index_of(branch.site).filter(|_| !branch.is_call) {
                Some(from) => jumps.push((to, from, branch.target != code.parts[to].start)),
                None => is_entered[to] = true,
            }
        }
        let taken = code.taken(self.elf);
        for part in (0..count).filter(is_nameless) {
            let start = code.parts[part].start;
            is_entered[part] |=
                taken.binary_search(&start).is_ok() && code.can_start_a_function(self.elf, start);
        }
        jumps.sort_unstable();

        // Each part that is not entered by itself follows one other.
        let mut leaders = Vec::from_iter(0..count);
        let root = |leaders: &[usize], part| {
            std::iter::successors(Some(part), |&it| Some(leaders[it]).filter(|&next| next != it))
                .last()
                .unwrap_or(part)
        };
        for arrivals in jumps.chunk_by(|a, b| a.0 == b.0) {
            let has_one_jumper = arrivals.iter().all(|it| it.1 == arrivals[0].1);
            for &(to, from, is_to_the_middle) in arrivals {
                let (to, from) = (root(&leaders, to), root(&leaders, from));
                match (is_entered[to], is_entered[from]) {
                    (false, _) if has_one_jumper || is_to_the_middle => leaders[to] = from,
                    (true, false) if is_to_the_middle => leaders[from] = to,
                    _ => {}
                }
            }
        }
        let (mut bodies, mut indices) = (Vec::new(), vec![usize::MAX; count]);
        for part in
            (0..count).filter(|&it| self.program.function_at(code.parts[it].start).is_none())
        {
            let first = root(&leaders, part);
            if indices[first] == usize::MAX {
                indices[first] = bodies.len();
                bodies.push(Body { entry: code.parts[first].start, ranges: Vec::new() });
            }
            indices[part] = indices[first];
            bodies[indices[part]].ranges.push(code.parts[part].clone());
        }
        (bodies, indices)
    }
}
