//! A partition's `secrets`.

use polytope_tests::{Backend, End, Job, Outcome, protect, rewrite, rewriter};

use super::{PASSWORD, Warden, expect_all, hex, tally};

impl Warden {
    fn seed(&self, secrets: &str) {
        self.scratch.write(
            "policy.yaml",
            format!("version: 1\npartitions:\n  vault:\n    secrets: [{secrets}]\n"),
        );
    }

    /// Runs a subcommand under `policy.yaml`.
    fn advise(&self, command: &str, options: &[&str]) -> Outcome {
        let job = Job::new(rewriter()).arg(command).arg(&self.program).args(["-p", "policy.yaml"]);
        job.args(options).in_folder(&self.scratch).run()
    }

    /// Replaces `log` by that of an audit under `policy.yaml`.
    fn audit(&self, way: &str) {
        let [policy, audited, log] =
            ["policy.yaml", "audited", "log"].map(|it| self.scratch.join(it));
        _ = std::fs::remove_file(&log);
        rewrite(&self.program, &policy, &audited).arg("--audit").run().expect_success();
        self.session(&audited, way).env("POLYTOPE_AUDIT_LOG", log).run().expect_success();
    }

    /// How many open and closed copies of the password there are under a policy.
    fn copies_under(&self, policy: &str, way: &str) -> (usize, usize) {
        let protected = self.scratch.join("protected");
        protect(&self.program, &self.scratch.join(policy), &protected, Backend::Pages);
        let script = format!("\"$0\" \"$SERVER\" {}", hex(PASSWORD));
        let job = self.session(&protected, way).args(["sh", "-c", &script]).arg(&self.scanner);
        let outcome = job.run().expect_success();
        (tally(&outcome).0, tally(&outcome).1)
    }
}

#[test]
fn learn_closes_what_the_program_generates() {
    let warden = Warden::new("gcc-O2", &[]);
    for name in ["account.password", "server.accounts.password"] {
        warden.seed(name);
        let said = warden.learn(&["--policy", "policy.yaml"], "generated").expect_success().stdout;
        expect_all(&said, &[&format!("{name} in blocks from generate")]);
        expect_all(&warden.learnt(), &["{code: [generate], partition: vault}"]);

        // A debugger says where the password is, and the bug goes there.
        let find = r#"gdb -q -batch -p "$SERVER" -ex 'printf "ask PEEK %lx\n", server.accounts->password' | grep ^ask"#;
        let attack = |program| warden.session(program, "generated").args(["sh", "-c", find]).run();
        let leaked = attack(&warden.program).expect_success().stdout;
        assert!(leaked.lines().last().is_some_and(|it| it.len() == 16), "{leaked}");
        let protected = warden.scratch.join("protected");
        protect(&warden.program, &warden.scratch.join("learnt.yaml"), &protected, Backend::Pages);
        expect_all(&attack(&protected).stderr, &["polytope: denied read of heap"]);
    }
}

#[test]
fn check_fails_until_suggest_has_closed_it() {
    let warden = Warden::new("gcc-O2", &[]);
    warden.seed("account.password");
    expect_all(&warden.advise("check", &[]).stderr, &["account.password may be unprotected"]);
    warden.audit("request");
    let review = warden.advise("check", &["--log", "log", "--strict"]);
    assert_eq!(review.end, End::Exit(1));
    expect_all(&review.stderr, &["was seen in open memory: blocks from ", "[open-secret]"]);

    let suggest =
        || warden.advise("suggest", &["--log", "log", "-o", "policy.yaml"]).expect_success().stdout;
    expect_all(&suggest(), &["{code: [set_password], partition: vault}", "audit again"]);
    warden.audit("request");
    expect_all(&suggest(), &["{code: [is_password], partition: vault, rights: read}"]);
    warden.audit("request");
    warden.advise("check", &["--log", "log", "--strict"]).expect_success();
    // What `sign` leaves on its stack is another copy, which only a value can show.
    assert_eq!(warden.copies_under("policy.yaml", "request"), (1, 1));
}

#[test]
fn a_member_in_place_takes_its_object_along() {
    let warden = Warden::new("gcc-O2", &[]);
    warden.seed("server.requests, account.pin, fixed_password");
    let said = warden.advise("check", &[]).expect_success().stdout;
    let said = Vec::from_iter(said.split_whitespace()).join(" ");
    expect_all(
        &said,
        &[
            "server.requests (stored in place: it takes server along)",
            "account.pin (stored in place: it takes its object along)",
            "fixed_password (128 bytes)",
        ],
    );
    warden.seed("account.pin");
    warden.learn(&["--policy", "policy.yaml"], "file").expect_success();
    expect_all(&warden.learnt(), &["add_account allocates for account.pin"]);
}

#[test]
fn a_wrong_name_is_refused_with_the_nearest() {
    let warden = Warden::new("gcc-O2", &[]);
    for (name, words) in [("account.pasword", "`password`"), ("nothing.key", "no variable or type")]
    {
        warden.seed(name);
        let refusal = warden.advise("check", &[]);
        assert_eq!(refusal.end, End::Exit(1));
        expect_all(&refusal.stderr, &[words]);
    }
}
