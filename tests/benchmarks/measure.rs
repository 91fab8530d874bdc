//! Runs contenders in turn and measures them.

use std::mem::MaybeUninit;
use std::process::{Command, Stdio};
use std::time::{Duration, Instant};

use polytope_tests::Job;

use crate::samples::Samples;

/// Fewer rounds give no 95% interval for a median.
const FEWEST_ROUNDS: usize = 6;

/// Measures each contender once a round, in rotating order, until `budget` is spent. The first
/// round only warms up. The result has samples for each contender and each figure of `measure`.
pub fn race<T, const N: usize, const FIGURES: usize>(
    budget: Duration,
    contenders: [T; N],
    measure: impl Fn(&T) -> [f64; FIGURES],
) -> [[Samples; FIGURES]; N] {
    let mut samples = [(); N].map(|()| [(); FIGURES].map(|()| Samples(Vec::new())));
    let start = Instant::now();
    for round in (0..).take_while(|&round| round <= FEWEST_ROUNDS || start.elapsed() < budget) {
        for index in (0..N).map(|turn| (turn + round) % N) {
            for (samples, figure) in samples[index].iter_mut().zip(measure(&contenders[index])) {
                samples.0.extend((round > 0).then_some(figure));
            }
        }
    }
    samples
}

/// The numbers that a job prints.
pub fn printed<const N: usize>(job: &Job) -> [f64; N] {
    let output = job.run().expect_success().stdout;
    let numbers: Vec<f64> = output.split_whitespace().map(|it| it.parse().unwrap()).collect();
    numbers.try_into().unwrap()
}

/// A command's CPU time and elapsed time in milliseconds, and its peak resident memory in MiB.
/// Linux counts this process's own peak towards the child's, so this process must stay small.
pub fn usage(command: &mut Command) -> [f64; 3] {
    command.env_remove("LD_LIBRARY_PATH").stdout(Stdio::null()).stderr(Stdio::null());
    let start = Instant::now();
    let child = command.spawn().map(|child| child.id()).unwrap();
    let (mut status, mut usage) = (0, MaybeUninit::<libc::rusage>::zeroed());
    // SAFETY: both pointers are to live values, and zeros are a valid `rusage`.
    let usage = unsafe {
        libc::wait4(child as libc::pid_t, &mut status, 0, usage.as_mut_ptr());
        usage.assume_init()
    };
    let elapsed = 1e3 * start.elapsed().as_secs_f64();
    assert_eq!(status, 0, "{command:?} failed");
    let milliseconds = |time: libc::timeval| 1e3 * time.tv_sec as f64 + time.tv_usec as f64 / 1e3;
    let cpu = milliseconds(usage.ru_utime) + milliseconds(usage.ru_stime);
    [cpu, elapsed, usage.ru_maxrss as f64 / 1024.0]
}
