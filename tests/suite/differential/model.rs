//! The rights rules and the heap rule of `docs/policy.md`, as an interpreter.

use std::fmt;

use super::generate::{Access, BLOCKS, Heap, Program, Route, Step};

/// What one probe sees: each partition's variable, then each heap block.
pub struct Probe {
    function: usize,
    accesses: Vec<Access>,
}

impl Probe {
    pub fn unprotected(&self) -> Self {
        Self { function: self.function, accesses: vec![Access::ReadWrite; self.accesses.len()] }
    }

    /// Each target's position with an access that must be denied.
    pub fn forbidden(&self) -> impl Iterator<Item = (usize, &'static str)> {
        self.accesses.iter().enumerate().filter_map(|(target, access)| match access {
            Access::None => Some((target, "read")),
            Access::Read => Some((target, "write")),
            Access::ReadWrite => None,
        })
    }
}

impl fmt::Display for Probe {
    fn fmt(&self, f: &mut fmt::Formatter) -> fmt::Result {
        write!(f, "f{} ", self.function)?;
        self.accesses.iter().try_for_each(|&it| f.write_str(["-", "r", "w"][it as usize]))
    }
}

/// What a caller hands to its callee. Passing it by value is rule 5: every way back restores it.
#[derive(Clone)]
struct Context {
    rights: Vec<Access>,
    heap: Heap,
    rule: Option<Heap>,
    stack: Option<usize>,
    can_throw: bool,
    can_longjmp: bool,
}

impl Context {
    /// Rule 4, and `allocations`.
    fn with(mut self, grant: Option<(usize, Access)>, rule: Option<Heap>) -> Self {
        if let Some((partition, access)) = grant {
            self.rights[partition] = self.rights[partition].max(access);
        }
        Self { rule: rule.or(self.rule), ..self }
    }
}

enum Escape {
    Throw,
    Longjmp,
}

struct Machine<'a> {
    program: &'a Program,
    block_owners: [Heap; BLOCKS],
    probes: Vec<Probe>,
}

/// The probes that a protected run makes, in order.
pub fn run(program: &Program) -> Vec<Probe> {
    let mut machine = Machine { program, block_owners: [None; BLOCKS], probes: Vec::new() };
    assert!(
        machine.call_by(Route::Direct, 0, machine.start()).is_ok(),
        "nothing escapes from the first function"
    );
    machine.probes
}

impl Machine<'_> {
    /// Rules 1 and 6.
    fn start(&self) -> Context {
        let rights = self.program.partitions.iter().map(|partition| partition.default).collect();
        Context {
            rights,
            heap: None,
            rule: None,
            stack: None,
            can_throw: false,
            can_longjmp: false,
        }
    }

    /// Rule 2. Rule 3 is that nothing happens otherwise.
    fn enter(&self, partition: usize, inlined: bool, mut context: Context) -> Context {
        let settings = &self.program.partitions[partition];
        context.rights = self.start().rights;
        context.rights[partition] = Access::ReadWrite;
        context.heap = settings.private_heap.then_some(partition);
        context.rule = None;
        if !inlined {
            context.stack = settings.private_stack.then_some(partition);
        }
        // An inlined copy shares its host's stack, and so the partition that holds it.
        if let Some(owner) = context.stack {
            context.rights[owner] = Access::ReadWrite;
        }
        context
    }

    fn call(&mut self, index: usize, inlined: bool, mut context: Context) -> Result<(), Escape> {
        let function = &self.program.functions[index];
        if let Some(partition) = function.partition {
            context = self.enter(partition, inlined, context);
        }
        let context = context.with(function.grant, function.rule);
        for line in &function.lines {
            let context = context.clone().with(line.grant, line.rule);
            match line.step {
                Step::Probe => self.probe(index, &context.rights),
                Step::Allocate(block) => {
                    self.block_owners[block] = context.rule.unwrap_or(context.heap)
                }
                Step::Keep(block, partition) => {
                    let stored =
                        self.program.partitions[partition].private_heap.then_some(partition);
                    self.block_owners[block] = context.rule.unwrap_or(stored.or(context.heap));
                }
                Step::Call(route, callee) => self.call_by(route, callee, context)?,
                Step::Throw if context.can_throw => return Err(Escape::Throw),
                Step::Longjmp if context.can_longjmp => return Err(Escape::Longjmp),
                Step::Grow(_) | Step::Throw | Step::Longjmp => {}
            }
        }
        Ok(())
    }

    fn call_by(&mut self, route: Route, callee: usize, caller: Context) -> Result<(), Escape> {
        let context = match route {
            Route::Direct | Route::Pointer => caller,
            Route::Catching => Context { can_throw: true, ..caller },
            Route::Setjmp => Context { can_longjmp: true, ..caller },
            Route::Callback => Context { can_throw: false, can_longjmp: false, ..caller },
            // A coroutine's stack is the program's own memory, in no partition.
            Route::Coroutine => {
                Context { can_throw: false, can_longjmp: false, stack: None, ..caller }
            }
            Route::Signal | Route::Thread => self.start(),
            Route::Library { partition, .. } => self.enter(partition, false, caller),
        };
        let inlined = self.program.functions[callee].inlined
            && matches!(route, Route::Direct | Route::Catching);
        match (route, self.call(callee, inlined, context)) {
            (Route::Catching, Err(Escape::Throw)) | (Route::Setjmp, Err(Escape::Longjmp)) => Ok(()),
            (_, outcome) => outcome,
        }
    }

    fn probe(&mut self, function: usize, rights: &[Access]) {
        let blocks =
            self.block_owners.map(|owner| owner.map_or(Access::ReadWrite, |it| rights[it]));
        self.probes.push(Probe { function, accesses: [rights, &blocks].concat() });
    }
}
