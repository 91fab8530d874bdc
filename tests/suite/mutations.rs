//! Seeded damage to each kind of input gets a result or a refusal, and never a panic. These are
//! the paths that `tests/fuzz/run` explores at length.

#[path = "../fuzz/paths.rs"]
mod paths;

use std::fs;
use std::panic::{AssertUnwindSafe, catch_unwind};

use fastrand::Rng;
use polytope_rewrite::passes::{Binary, InputFile};
use polytope_tests::{Job, Scratch, fixture, root};

/// A folder of sound inputs.
fn seeds() -> Scratch {
    let scratch = Scratch::new("mutations");
    Job::new(root().join("tests/fuzz/seeds")).arg(&*scratch).run().expect_success();
    scratch
}

/// Tries damaged copies of `sound`, of which some must be accepted and some refused.
fn withstands(
    scratch: &Scratch,
    sound: &[u8],
    rounds: u64,
    damage: impl Fn(&mut Vec<u8>, &mut Rng),
    path: impl Fn(&[u8]) -> anyhow::Result<()>,
) {
    path(sound).expect("the sound input is accepted");
    let rounds = rounds * std::env::var("POLYTOPE_TEST_EFFORT").map_or(1, |it| it.parse().unwrap());
    let mut refused = 0;
    for seed in 0..rounds {
        let (mut bytes, mut rng) = (sound.to_vec(), Rng::with_seed(seed));
        (0..rng.u8(1..4)).for_each(|_| damage(&mut bytes, &mut rng));
        let Ok(result) = catch_unwind(AssertUnwindSafe(|| path(&bytes))) else {
            panic!("seed {seed} panics: {}", scratch.write("panics", &bytes).display());
        };
        refused += u64::from(result.is_err_and(|error| !format!("{error:#}").is_empty()));
    }
    assert!((1..rounds).contains(&refused), "{refused} of {rounds} were refused");
}

fn damaged_programs(folder: &str, is_debug: bool) {
    let scratch = seeds();
    let damage = |bytes: &mut Vec<u8>, rng: &mut Rng| {
        let window = paths::window(bytes, is_debug, rng);
        match (rng.u8(..4), &mut bytes[window]) {
            (0, window) => window.fill(rng.choice([0, 0x7f, 0x80, 0xff]).unwrap()),
            (1, [first, ..]) => *first = rng.u8(..),
            (_, [first, ..]) => *first ^= 1 << rng.u8(..8),
            _ => {}
        }
    };
    for program in fs::read_dir(scratch.join(folder)).unwrap() {
        let sound = fs::read(program.unwrap().path()).unwrap();
        withstands(&scratch, &sound, 50, damage, paths::program);
    }
}

fn damaged_text(name: &str, path: fn(&Binary, &[u8]) -> anyhow::Result<()>) {
    let scratch = seeds();
    let file = InputFile::open(&scratch.join("elf/gcc")).unwrap();
    let binary = Binary::load(&file, None, &|_| {}).unwrap();
    let sound = fs::read(fixture(name)).unwrap();
    let damage = |bytes: &mut Vec<u8>, rng: &mut Rng| {
        let (at, from) = (rng.usize(..bytes.len()), rng.usize(..sound.len() - 16));
        let new = match rng.u8(..3) {
            0 => &sound[from..from + rng.usize(..16)],
            1 => &[rng.u8(..)],
            _ => &[*rng.choice(b"[]{}&*?:,-\"'%=\\\t\n 09f").unwrap()][..],
        };
        bytes.splice(at..bytes.len().min(at + rng.usize(..3)), new.iter().copied());
    };
    withstands(&scratch, &sound, 300, damage, |bytes| path(&binary, bytes));
}

#[test]
fn elf() {
    damaged_programs("elf", false);
}

#[test]
fn dwarf() {
    damaged_programs("dwarf", true);
}

#[test]
fn policy() {
    damaged_text("fuzz/subject.yaml", paths::policy);
}

#[test]
fn audit_log() {
    damaged_text("fuzz/subject.log", paths::audit_log);
}
