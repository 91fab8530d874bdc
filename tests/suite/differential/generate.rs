//! A program and its policy as plain data, and random ones.

use fastrand::Rng;

/// How many heap blocks a program holds at a time.
pub const BLOCKS: usize = 3;

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub enum Access {
    None,
    Read,
    ReadWrite,
}

/// Partition `n` owns the variable `vn`.
pub struct Partition {
    pub default: Access,
    pub private_heap: bool,
    pub private_stack: bool,
}

/// Function `n` is `fn`, and calls only later ones.
pub struct Function {
    pub partition: Option<usize>,
    pub grant: Option<(usize, Access)>,
    pub inlined: bool,
    pub steps: Vec<Step>,
}

#[derive(Clone, Copy)]
pub enum Step {
    Probe,
    /// Replaces this block by a fresh one.
    Allocate(usize),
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
}

pub struct Program {
    pub partitions: Vec<Partition>,
    pub functions: Vec<Function>,
}

pub fn program(random: &mut Rng) -> Program {
    let partitions: Vec<_> = (0..random.usize(1..=5))
        .map(|_| Partition {
            default: pick(random, &[Access::None, Access::None, Access::None, Access::Read]),
            private_heap: random.u8(..4) != 0,
            private_stack: random.u8(..4) == 0,
        })
        .collect();
    let count = random.usize(6..=12);
    let functions = (0..count)
        .map(|index| Function {
            partition: (random.u8(..5) < 3).then(|| random.usize(..partitions.len())),
            grant: (random.u8(..4) == 0).then(|| {
                (random.usize(..partitions.len()), pick(random, &[Access::Read, Access::ReadWrite]))
            }),
            inlined: random.u8(..4) == 0,
            steps: steps(random, index + 1..count),
        })
        .collect();
    Program { partitions, functions }
}

fn steps(random: &mut Rng, callees: std::ops::Range<usize>) -> Vec<Step> {
    use Route::*;
    let mut steps = vec![Step::Probe];
    if random.u8(..3) == 0 {
        steps.push(Step::Allocate(random.usize(..BLOCKS)));
    }
    // The first call is to the next function, so that every function is used.
    let others = random.choice(callees.clone()).filter(|_| random.bool());
    for callee in callees.take(1).chain(others) {
        let routes =
            [Direct, Direct, Direct, Pointer, Callback, Catching, Setjmp, Signal, Coroutine];
        steps.extend([Step::Call(pick(random, &routes), callee), Step::Probe]);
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
