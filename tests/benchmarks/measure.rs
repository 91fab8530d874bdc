//! Runs contenders in turn and sums up their samples.

use std::mem::MaybeUninit;
use std::process::{Command, Stdio};
use std::time::Instant;

use polytope_tests::Job;

/// One figure from each round.
#[derive(Clone)]
pub struct Samples(pub Vec<f64>);

impl Samples {
    pub fn quantile(&self, fraction: f64) -> f64 {
        let mut sorted = self.0.clone();
        sorted.sort_by(f64::total_cmp);
        sorted[((sorted.len() - 1) as f64 * fraction).round() as usize]
    }

    pub fn median(&self) -> f64 {
        self.quantile(0.5)
    }

    /// The ratio within each round, in which slow drifts of the machine cancel.
    pub fn over(&self, baseline: &Self) -> Self {
        Self(self.0.iter().zip(&baseline.0).map(|(ours, theirs)| ours / theirs).collect())
    }
}

/// Measures each contender once a round, after a round of warming up, and in rotating order.
/// The result has samples for each contender and each of the figures that `measure` gives.
pub fn race<T, const N: usize, const FIGURES: usize>(
    rounds: usize,
    contenders: [T; N],
    measure: impl Fn(&T) -> [f64; FIGURES],
) -> [[Samples; FIGURES]; N] {
    let mut samples = [(); N].map(|()| [(); FIGURES].map(|()| Samples(Vec::new())));
    for round in 0..=rounds {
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

/// The seconds that a command takes, and its peak resident memory in MiB.
pub fn usage(command: &mut Command) -> [f64; 2] {
    command.env_remove("LD_LIBRARY_PATH").stdout(Stdio::null()).stderr(Stdio::null());
    let start = Instant::now();
    let child = command.spawn().map(|child| child.id()).unwrap();
    let (mut status, mut usage) = (0, MaybeUninit::<libc::rusage>::zeroed());
    // SAFETY: both pointers are to live values, and zeros are a valid `rusage`.
    let usage = unsafe {
        libc::wait4(child as libc::pid_t, &mut status, 0, usage.as_mut_ptr());
        usage.assume_init()
    };
    let seconds = start.elapsed().as_secs_f64();
    assert_eq!(status, 0, "{command:?} failed");
    [seconds, usage.ru_maxrss as f64 / 1024.0]
}

/// The CPU's clock in Hz, from a chain of additions that each take one cycle.
pub fn clock_rate() -> f64 {
    const LOOPS: u64 = 2_000_000;
    let rates = (0..9).map(|_| {
        let start = Instant::now();
        // SAFETY: only the named registers and the flags change.
        unsafe {
            std::arch::asm!("2:", ".rept 50", "add {sum}, {left}", ".endr", "dec {left}", "jnz 2b",
                sum = inout(reg) 0u64 => _, left = inout(reg) LOOPS => _, options(nomem, nostack));
        }
        (50 * LOOPS) as f64 / start.elapsed().as_secs_f64()
    });
    Samples(rates.collect()).median()
}
