//! How much memory a partition's heap holds on to.

use polytope_tests::{Backend, Job, Scratch};

use super::{compile, policy, protected};

#[test]
fn freed_and_untouched_memory_is_not_resident_and_the_statistics_are_true() {
    let scratch = Scratch::new("residence");
    let original = compile(&scratch, "residence.c");
    for backend in Backend::selected().into_iter().filter(|it| it.is_native()) {
        let outcome = Job::new(protected(&scratch, &original, "heap", &policy(""), backend)).run();
        let figures =
            Vec::from_iter(outcome.stdout.split_whitespace().map(|it| it.parse::<u32>().unwrap()));
        let [untouched, large, small, trimmed, used, left, moves, kept] = figures[..] else {
            panic!("{outcome}")
        };
        assert!(untouched <= 10 && large <= 16 && small <= 20 && trimmed <= 10, "{outcome}");
        assert!(used == 10 && left == 0 && moves <= 3 && kept == 8, "{outcome}");
    }
}
