//! `polytope-rewrite learn`, from a secret's value.

use polytope_tests::{Backend, Build, End, Job, Scratch, fixture, protect, rewriter};

use super::{PASSWORD, Warden, expect_all, hex, learning, scanner, tally};

const SECRET: [&str; 2] = ["--secret", "password"];

impl Warden {
    /// Learns, and then tries the policy on another password: with the scanner, and with the bug.
    /// Returns what `learn` said, and the policy.
    fn close(&self, way: &str, backends: &[Backend]) -> String {
        self.scratch.write("password", format!("{PASSWORD}\n"));
        let outcome = self.learn(&SECRET, way).expect_success();
        let said = outcome.stdout + &outcome.stderr + &self.learnt();
        assert!(!said.contains(&PASSWORD[..8]) && !said.contains(&PASSWORD[20..]), "{said}");

        let another = "another-and-much-longer-password-0123456789-ABCDEFGHIJ";
        self.scratch.write("password", format!("{another}\n"));
        let probe = |program, tail: &str| {
            let script = format!("\"$0\" \"$SERVER\" {} {tail}", hex(&another[..20]));
            self.session(program, way).args(["sh", "-c", &script]).arg(&self.scanner)
        };
        let attack = "| sed -n '1s/.* /ask PEEK /p'";
        let original = probe(&self.program, "").run().expect_success();
        assert!(tally(&original).0 > 0, "{original}");
        expect_all(&probe(&self.program, attack).run().stdout, &[&another[..16]]);
        let protected = self.scratch.join("protected");
        for &backend in backends {
            protect(&self.program, &self.scratch.join("learnt.yaml"), &protected, backend);
            let outcome = probe(&protected, "").run_on(backend).expect_success();
            let (open, closed, answers) = tally(&outcome);
            assert!(open == 0 && closed > 0 && answers == tally(&original).2, "{said}\n{outcome}");
            let outcome = probe(&protected, attack).run_on(backend);
            assert!(outcome.stderr.contains("polytope: denied read"), "{said}\n{outcome}");
        }
        said
    }
}

const WAYS: [(&str, &[&str]); 11] = [
    (
        "file",
        &["- from_file  # has password on its stack", "{code: [set_password], partition: vault}"],
    ),
    ("config", &["wipe_freed: true", "open briefly"]),
    ("variable", &["- fixed_password  # holds password"]),
    ("thread-local", &["- own_password  # holds password"]),
    ("mapping", &["mappings: private"]),
    ("thread", &["- in_thread  # has password on its stack"]),
    ("argument", &["- \"--password\""]),
    ("environment", &["- WARDEN_PASSWORD"]),
    ("request", &["{code: [set_password], partition: vault}"]),
    ("input", &["{code: [from_stream], partition: vault}", "the C library's buffer for "]),
    ("local", &["- main  # has password on its stack", "- serve  # serves requests, without"]),
];

#[test]
fn it_closes_a_password_however_it_arrives() {
    let warden = Warden::new("gcc-O2", &[]);
    for (way, lines) in WAYS {
        let is_basic = ["file", "local"].contains(&way);
        let backends = if is_basic { Backend::selected() } else { vec![Backend::Pages] };
        let said = warden.close(way, &backends);
        expect_all(&said, lines);
        expect_all(
            &said,
            &["among ordinary traffic", "the locals of serve", "crossings: ", "run 1 "],
        );
        for helper in ["xmalloc", "string_new", "mix", "serve", "main"] {
            let is_listed = way != "local" && said.contains(&format!("- {helper}"));
            assert!(!said.contains(&format!("[{helper}]")) && !is_listed, "{said}");
        }
        let check = Job::new(rewriter()).arg("check").arg(&warden.program);
        check
            .args(["--strict", "-p", "learnt.yaml"])
            .in_folder(&warden.scratch)
            .run()
            .expect_success();
    }
}

#[test]
#[ignore = "learns some fifty times"]
fn it_does_so_in_every_build() {
    for build in ["gcc-O0", "gcc-nopie", "gcc-lto", "gcc-hardened", "clang-lld", "clang-O0"] {
        let warden = Warden::new(build, &[]);
        WAYS.iter().for_each(|(way, _)| _ = warden.close(way, &[Backend::Pages]));
    }
}

#[test]
fn it_closes_a_cxx_servers_password_to_its_own_request_handler() {
    let (scratch, script) = (Scratch::new("gatehouse"), fixture("secrets/gatehouse-session"));
    let (program, protected) = (scratch.join("gatehouse"), scratch.join("protected"));
    scratch.write("password", PASSWORD);
    let attack = format!("./copies \"$SERVER\" {} | sed -n '1s/.* /PEEK /p'", hex(PASSWORD));
    let attack = |program| {
        Job::new(&script).arg(program).args(["sh", "-c", &attack]).in_folder(&scratch).run()
    };
    scanner(&scratch);
    for build in ["gcc-O2", "clang-O0"] {
        Build::named(build).compile(&[fixture("secrets/gatehouse.cc")], &program, &[]);
        let said = learning(&scratch, &program).args(SECRET).arg("--").arg(&script).arg("{}").run();
        expect_all(&said.expect_success().stdout, &["blocks from ", "among ordinary traffic"]);
        protect(&program, &scratch.join("learnt.yaml"), &protected, Backend::Pages);
        expect_all(&attack(&program).stdout, &[&PASSWORD[..16]]);
        expect_all(&attack(&protected).stderr, &["polytope: denied read of heap"]);
    }
}

#[test]
fn it_follows_the_blocks_of_other_allocators() {
    for allocator in ["jemalloc.so.2", "tcmalloc_minimal.so.4", "mimalloc.so.2"] {
        let warden = Warden::new("gcc-O2", &[&format!("-l:lib{allocator}")]);
        let said = warden.close("thread", &[Backend::Pages]);
        expect_all(&said, &["{code: [set_password], partition: vault}"]);
    }
}

#[test]
fn its_policy_survives_a_rebuild() {
    let (first, second) = (Warden::new("gcc-O2", &[]), Warden::new("clang-lld", &[]));
    first.learn(&SECRET, "file").expect_success();
    let protected = second.scratch.join("protected");
    protect(&second.program, &first.scratch.join("learnt.yaml"), &protected, Backend::Pages);
    let script = format!("\"$0\" \"$SERVER\" {}", hex(PASSWORD));
    let outcome =
        second.session(&protected, "file").args(["sh", "-c", &script]).arg(&second.scanner).run();
    assert!(matches!(tally(&outcome.clone().expect_success()), (0, 1.., _)), "{outcome}");
}

#[test]
fn it_names_code_by_address_in_a_stripped_program() {
    let said = Warden::new("gcc-O2", &["-s"]).close("file", &[Backend::Pages]);
    expect_all(&said, &["build_id: ", "- \"0x", "(calls "]);
}

#[test]
fn it_fails_and_writes_nothing_unless_all_went_well() {
    let warden = Warden::new("gcc-O2", &[]);
    warden.scratch.write("unused", "no-program-has-this-0123456789\n");
    let with = |workload: &[&str]| {
        learning(&warden.scratch, &warden.program).args(SECRET).arg("--").args(workload).run()
    };
    for (outcome, status, words) in [
        (warden.learn(&SECRET, "unclosed"), 1, "until the stream is closed"),
        // Nothing but the password arrives there, so that is no traffic.
        (with(&["sh", "-c", "cat password | {} input"]), 1, "until the stream is closed"),
        // With no requests to keep out, all the program would get the rights of `main`.
        (with(&["{}", "local"]), 1, "password in the locals of main, put there by read_line"),
        (warden.learn(&["--secret", "password", "unused"], "file"), 1, "unused was never seen"),
        (with(&["sh", "-c", "cat password; echo sorry; exit 3", "{}"]), 1, "exit status: 3"),
        (with(&["true", "{}"]), 1, "never started the build under trial"),
        (with(&["true"]), 2, "put {} where its path goes"),
        (warden.learn(&[], "file"), 2, "--secret"),
    ] {
        let said = format!("{}{}", outcome.stdout, outcome.stderr);
        assert!(outcome.end == End::Exit(status) && !said.contains(PASSWORD), "{outcome}");
        expect_all(&said, &[words]);
        assert!(!warden.scratch.join("learnt.yaml").exists(), "{outcome}");
    }
}

#[test]
fn it_keeps_the_seed_and_never_overrides_it() {
    let warden = Warden::new("gcc-O2", &[]);
    let seed = "# mine\nversion: 1\npartitions:\n  own: {}\n";
    warden.scratch.write("seed.yaml", seed);
    let options = ["--secret", "password", "--policy", "seed.yaml"];
    warden.learn(&options, "file").expect_success();
    expect_all(&warden.learnt(), &["# mine\n", "partition: own"]);

    warden.scratch.write(
        "seed.yaml",
        format!("{seed}allocations: [{{code: [xmalloc], partition: shared}}]\n"),
    );
    let outcome = warden.learn(&options, "file");
    assert_eq!(outcome.end, End::Exit(1), "{outcome}");
    expect_all(&outcome.stdout, &["OPEN AT REST", "the policy's own `allocations` rules"]);
}

#[test]
fn it_copes_with_a_bare_environment_and_a_program_that_is_left_running() {
    let warden = Warden::new("gcc-O2", &[]);
    let script = r#"env -i "$0" "$1" file 2>errors && ! test -s errors
        tail -f /dev/null | "$1" file & echo $! >left; sleep 0.2"#;
    let job =
        learning(&warden.scratch, &warden.program).args(SECRET).args(["--", "sh", "-ec", script]);
    job.arg(fixture("secrets/warden-session")).arg("{}").run().expect_success();
    assert_eq!(std::fs::read_to_string(warden.scratch.join("errors")).unwrap(), "");
    let left = std::fs::read_to_string(warden.scratch.join("left")).unwrap();
    assert!(!std::path::Path::new("/proc").join(left.trim()).exists());
}

#[test]
fn it_says_so_when_the_program_keeps_no_copy() {
    let warden = Warden::new("gcc-O2", &[]);
    let outcome = warden.learn(&SECRET, "generated").expect_success();
    expect_all(&outcome.stderr, &["no copy of password is closed"]);
}

#[test]
fn it_sees_what_a_signals_frame_takes_from_the_registers() {
    let scratch = Scratch::new("lingering");
    let program = scratch.join("lingering");
    Build::named("gcc-O2").compile(&[fixture("secrets/lingering.c")], &program, &[]);
    scratch.write("password", PASSWORD);
    learning(&scratch, &program).args(SECRET).args(["--", "{}"]).run().expect_success();
    let probe = format!("./copies $PPID {}", hex(&PASSWORD[..16]));
    let copies = |program| Job::new(program).arg(&probe).in_folder(&scratch);
    scanner(&scratch);
    assert!(tally(&copies(&program).run()).0 > 1);
    let protected = scratch.join("protected");
    protect(&program, &scratch.join("learnt.yaml"), &protected, Backend::Pages);
    let outcome = copies(&protected).run().expect_success();
    assert!(matches!(tally(&outcome), (0, 1.., _)), "{outcome}");
}

#[test]
fn a_late_library_with_the_programs_allocator_goes_into_the_partition() {
    let (scratch, build) = (Scratch::new("keyring"), Build::named("gcc-O2"));
    let (program, protected) = (scratch.join("user"), scratch.join("protected"));
    let library = scratch.join("libkeyring.so");
    build.compile_library(
        &[fixture("secrets/keyring.c")],
        &library,
        &["-Wl,-soname,libkeyring.so"],
    );
    build.compile(&[fixture("secrets/keyring-user.c")], &program, &["-s"]);
    scratch.write("password", PASSWORD);
    learning(&scratch, &program).args(SECRET).args(["--", "{}"]).run().expect_success();
    let policy = std::fs::read_to_string(scratch.join("learnt.yaml")).unwrap();
    assert!(policy.contains("libkeyring.so") && !policy.contains("allocations:"), "{policy}");
    let check = Job::new(rewriter()).args(["check", "user", "--strict", "-p", "learnt.yaml"]);
    check.in_folder(&scratch).run().expect_success();

    scanner(&scratch);
    let probe = format!("./copies $PPID {}", hex(PASSWORD));
    let copies = |program| Job::new(program).arg(&probe).in_folder(&scratch).run().expect_success();
    protect(&program, &scratch.join("learnt.yaml"), &protected, Backend::Pages);
    assert!(matches!(tally(&copies(&program)), (1.., 0, _)));
    assert!(matches!(tally(&copies(&protected)), (0, 1.., _)));
}

#[test]
fn a_header_that_waits_for_the_rest_of_its_request_is_traffic() {
    let scratch = Scratch::new("headers");
    let program = scratch.join("headers");
    Build::named("gcc-O2").compile(&[fixture("secrets/headers.c")], &program, &[]);
    scratch.write("password", PASSWORD);
    let script = r#"for line in wrong other '' "$(cat password)" other more ''; do
        echo "$line"; sleep 0.05; done | {}"#;
    let job = learning(&scratch, &program).args(SECRET).args(["--", "sh", "-c", script]);
    let said = job.run().expect_success().stdout;
    expect_all(said.split_once("among ordinary traffic").unwrap().1, &["blocks from keep"]);
    let policy = std::fs::read_to_string(scratch.join("learnt.yaml")).unwrap();
    assert!(policy.contains("[load]") && !policy.contains("keep"), "{policy}");
}

#[test]
fn a_watched_block_keeps_its_spare_room_when_it_is_resized() {
    let scratch = Scratch::new("roomy");
    let program = scratch.join("roomy");
    Build::named("gcc-O2").compile(&[fixture("secrets/roomy.c")], &program, &[]);
    scratch.write("password", PASSWORD);
    let said = learning(&scratch, &program).args(SECRET).args(["--", "{}"]).run().expect_success();
    expect_all(&said.stdout, &["closed:\n  password in blocks from load"]);
}
