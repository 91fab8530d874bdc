//! A program and its policy as plain data, and random ones.

use fastrand::Rng;

/// How many heap blocks a program holds at a time.
pub const BLOCKS: usize = 3;
const SIGNATURES: u8 = 4;

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub enum Access {
    None,
    Read,
    ReadWrite,
}

/// Partition `n` owns the variables `vn` and `keptn`.
pub struct Partition {
    pub default: Access,
    pub private_heap: bool,
    pub private_stack: bool,
    /// Whether it also holds a library, which the route [`Route::Library`] passes through.
    pub has_library: bool,
}

/// Function `n` is `fn`, and calls only later ones.
pub struct Function {
    pub partition: Option<usize>,
    pub grant: Option<(usize, Access)>,
    pub rule: Option<Heap>,
    pub inlined: bool,
    pub lines: Vec<Line>,
}

/// A partition's heap, or the ordinary one.
pub type Heap = Option<usize>;

/// A step, with the grant and the `allocations` rule that name its line.
#[derive(Clone, Copy)]
pub struct Line {
    pub step: Step,
    pub grant: Option<(usize, Access)>,
    pub rule: Option<Heap>,
}

#[derive(Clone, Copy)]
pub enum Step {
    Probe,
    /// Replaces this block by a fresh one.
    Allocate(usize),
    /// The same, stored first in this partition's variable.
    Keep(usize, usize),
    /// Reallocates this block, if it can be written.
    Grow(usize),
    Call(Route, usize),
    /// Leaves for the nearest call on the route [`Route::Catching`].
    Throw,
    /// Leaves for the nearest call on the route [`Route::Setjmp`].
    Longjmp,
}

#[derive(Clone, Copy, PartialEq)]
pub enum Route {
    /// A tail call, where it comes last and the compiler optimises.
    Direct,
    Pointer,
    /// As `qsort`'s comparison function.
    Callback,
    Catching,
    Setjmp,
    Signal,
    /// On a stack of its own, which ends before the caller goes on.
    Coroutine,
    /// In a thread, which ends before the caller goes on.
    Thread,
    /// Through a function of this partition's library, which may call on by a tail call.
    Library {
        partition: usize,
        by_pointer: bool,
        is_tail: bool,
    },
}

pub struct Program {
    pub partitions: Vec<Partition>,
    pub functions: Vec<Function>,
    /// Which of the header's signatures all functions have.
    pub signature: u8,
    pub has_threads: bool,
    /// Whether it runs under lockdown, with its even partitions hardened.
    pub is_hardened: bool,
}

impl Program {
    /// Takes away all that would keep the even partitions from being hardened.
    pub fn harden(&mut self) {
        self.is_hardened = true;
        for partition in self.partitions.iter_mut().step_by(2) {
            (partition.default, partition.private_stack) = (Access::None, true);
        }
        let is_odd = |partition: usize| partition % 2 == 1;
        let keep_others = |grant: &mut Option<(usize, Access)>, rule: &mut Option<Heap>| {
            *grant = grant.filter(|it| is_odd(it.0));
            *rule = rule.filter(|it| it.is_none_or(is_odd));
        };
        for function in &mut self.functions {
            function.inlined &= function.partition.is_none_or(is_odd);
            keep_others(&mut function.grant, &mut function.rule);
            for line in &mut function.lines {
                keep_others(&mut line.grant, &mut line.rule);
                // No exception can enter a hardened partition.
                if matches!(line.step, Step::Throw) {
                    line.step = Step::Probe;
                }
            }
        }
    }

    /// The partitions that hold a library.
    pub fn libraries(&self) -> impl Iterator<Item = usize> {
        (0..self.partitions.len()).filter(|&it| self.partitions[it].has_library)
    }
}

pub fn program(random: &mut Rng) -> Program {
    let partitions: Vec<_> = (0..random.usize(1..=5))
        .map(|_| Partition {
            default: pick(random, &[Access::None, Access::None, Access::None, Access::Read]),
            private_heap: random.u8(..4) != 0,
            private_stack: random.u8(..4) == 0,
            has_library: random.u8(..3) == 0,
        })
        .collect();
    let count = random.usize(6..=12);
    let has_threads = random.u8(..4) == 0;
    let libraries = Vec::from_iter((0..partitions.len()).filter(|&it| partitions[it].has_library));
    let functions = (0..count).map(|index| {
        let partition = (random.u8(..5) < 3).then(|| random.usize(..partitions.len()));
        let (grant, rule) = extras(random, 4, partitions.len());
        let steps = steps(random, index + 1..count, partition, has_threads, &libraries);
        let lines = steps.into_iter().map(|step| {
            // An escape has no effect to observe.
            let is_named = !matches!(step, Step::Throw | Step::Longjmp);
            let (grant, rule) = extras(random, 16, partitions.len());
            Line { step, grant: grant.filter(|_| is_named), rule: rule.filter(|_| is_named) }
        });
        let lines = lines.collect();
        Function { partition, grant, rule, inlined: random.u8(..4) == 0, lines }
    });
    let functions = functions.collect();
    Program {
        partitions,
        functions,
        signature: random.u8(..SIGNATURES),
        has_threads,
        is_hardened: false,
    }
}

/// A grant, one time in `rarity`, and an `allocations` rule half as often.
fn extras(
    random: &mut Rng,
    rarity: u8,
    partitions: usize,
) -> (Option<(usize, Access)>, Option<Heap>) {
    let grant = (random.usize(..partitions), pick(random, &[Access::Read, Access::ReadWrite]));
    let heap = random.usize(..=partitions).checked_sub(1);
    ((random.u8(..rarity) == 0).then_some(grant), (random.u8(..2 * rarity) == 0).then_some(heap))
}

fn steps(
    random: &mut Rng,
    callees: std::ops::Range<usize>,
    partition: Option<usize>,
    has_threads: bool,
    libraries: &[usize],
) -> Vec<Step> {
    use Route::*;
    let mut steps = vec![Step::Probe];
    let block = random.usize(..BLOCKS);
    match (random.u8(..8), partition) {
        (0..3, _) => steps.push(Step::Allocate(block)),
        (3, Some(partition)) => steps.push(Step::Keep(block, partition)),
        (4, _) => steps.push(Step::Grow(block)),
        _ => {}
    }
    // The first call is to the next function, so that every function is used.
    let others = random.choice(callees.clone()).filter(|_| random.bool());
    for callee in callees.take(1).chain(others) {
        let routes = [
            Direct, Direct, Direct, Pointer, Callback, Catching, Setjmp, Signal, Coroutine, Thread,
        ];
        let routes = &routes[..routes.len() - usize::from(!has_threads)];
        let route = match random.choice(libraries).filter(|_| random.u8(..3) == 0) {
            Some(&partition) => {
                Library { partition, by_pointer: random.bool(), is_tail: random.bool() }
            }
            None => pick(random, routes),
        };
        steps.extend([Step::Call(route, callee), Step::Probe]);
    }
    match random.u8(..8) {
        0 => steps.push(Step::Throw),
        1 => steps.push(Step::Longjmp),
        2 | 3 if steps.len() > 2 => drop(steps.pop()),
        _ => {}
    }
    steps
}

fn pick<T: Copy>(random: &mut Rng, choices: &[T]) -> T {
    choices[random.usize(..choices.len())]
}
