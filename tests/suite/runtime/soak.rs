//! Many threads cross for long, with allocation, signals and forks.

use polytope_tests::{Backend, Job, Scratch};

use super::{compile, protected};

/// What a leak of four bytes a crossing would exceed.
const GROWTH_LIMIT_KIB: i64 = 2048;

fn soak(rounds: u32) {
    if !Backend::selected().contains(&Backend::Keys) {
        return;
    }
    let scratch = Scratch::new("soak");
    let original = compile(&scratch, "soak.c");
    for stack in ["shared", "private"] {
        let policy = super::policy(&format!("stack: {stack}"))
            + "  books: {data: [ledger], code: ['other_*']}\n";
        let program = protected(&scratch, &original, stack, &policy, Backend::Keys);
        let job = Job::new(program).arg(rounds.to_string()).hung_after(900);
        let outcome = job.run_on(Backend::Keys).expect_success();
        let figures: Vec<i64> =
            outcome.stdout.split_whitespace().map(|it| it.parse().unwrap()).collect();
        let [crossings, signals, forks, growth] = figures[..] else { panic!("{outcome}") };
        assert!(crossings >= 1_000_000 && signals > 0 && forks > 0, "{outcome}");
        assert!(growth < GROWTH_LIMIT_KIB, "{outcome}");
    }
}

#[test]
fn a_million_crossings_keep_rights_right_and_memory_flat() {
    soak(6_250);
}

#[test]
#[ignore = "takes minutes under emulation"]
fn so_do_thirty_million() {
    soak(187_500);
}
