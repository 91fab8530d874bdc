//! The policies in `policy-examples/`, on the real programs that they are for.

use std::ffi::OsStr;
use std::fs;
use std::path::{Path, PathBuf};

use polytope_tests::{
    Backend, Build, Job, Outcome, Scratch, fixture, policy_example, programs, protect, rewriter,
    root,
};

fn example(name: &str) -> String {
    fs::read_to_string(policy_example(name)).unwrap()
}

/// An example policy without the line that holds `words`.
fn example_without(name: &str, words: &str) -> String {
    let text = example(name);
    assert!(text.contains(words), "{name} has no `{words}`");
    text.split_inclusive('\n').filter(|line| !line.contains(words)).collect()
}

fn protected(scratch: &Scratch, input: &Path, policy: &str, backend: Backend) -> PathBuf {
    let output = scratch.join("protected");
    protect(input, &scratch.write("policy.yaml", policy), &output, backend);
    output
}

/// Separates the lines that count readable copies of a secret from the rest of the output.
fn split_copies(outcome: &Outcome) -> (Vec<i32>, Vec<&str>) {
    let count = |line: &str| line.strip_prefix("copies ").map(|count| count.parse().unwrap());
    let lines = outcome.stdout.lines();
    (lines.clone().filter_map(count).collect(), lines.filter(|it| count(it).is_none()).collect())
}

#[test]
fn the_demo_leaks_the_key_and_then_does_not() {
    let scratch = Scratch::new("demo");
    let demo = Job::new(root().join("tests/demo")).env("POLYTOPE_REWRITE", rewriter());
    let shown = demo.env("CARGO_TARGET_DIR", &*scratch).run().expect_success().stdout;
    let (before, after) = shown.split_once("$ polytope-rewrite").unwrap();
    assert!(before.contains("PRIVATE-KEY-") && !after.contains("PRIVATE-KEY-"), "{shown}");
    assert!(after.contains("denied read of private_key"), "{shown}");
}

#[test]
fn sqlite_shell_gives_the_same_results() {
    let (scratch, shell) = (Scratch::new("sqlite"), programs::sqlite_shell());
    let expected = programs::sqlite_workload(&shell).run();
    for backend in Backend::selected() {
        let shell = protected(&scratch, &shell, &example("sqlite-shell.yaml"), backend);
        programs::sqlite_workload(&shell).run_on(backend).expect_same(&expected);
    }
}

#[test]
fn sqlite_shell_is_denied_its_generator_without_the_code() {
    let (scratch, shell) = (Scratch::new("sqlite"), programs::sqlite_shell());
    let query =
        |shell: &Path| Job::new(shell).args([":memory:", ".shell echo ready", "SELECT random()"]);
    query(&shell).run().expect_success();
    for backend in Backend::selected() {
        let policy = example_without("sqlite-shell.yaml", "code:");
        let outcome = query(&protected(&scratch, &shell, &policy, backend)).run_on(backend);
        let report = outcome.expect_denied();
        assert!(
            report.contains("sqlite3Prng") && report.contains("(partition random)"),
            "{report}"
        );
        assert_eq!(outcome.stdout, "ready\n");
    }
}

#[test]
fn speedtest1_and_its_library_are_closed_to_each_other() {
    let (scratch, driver) = (Scratch::new("speedtest1"), programs::speedtest1());
    let run = |driver: &Path| {
        Job::new(driver).args(["--verify", "--memdb", "--size", "1"]).hung_after(600)
    };
    let hash = |outcome: Outcome| {
        let output = outcome.expect_success().stdout;
        output.lines().find(|line| line.starts_with("Verification Hash")).unwrap().to_owned()
    };
    let (policy, expected) = (example("speedtest1.yaml"), hash(run(&driver).run()));
    for backend in Backend::selected() {
        let under =
            |policy: &str| run(&protected(&scratch, &driver, policy, backend)).run_on(backend);
        assert_eq!(hash(under(&policy)), expected);

        // Each of the policy's two openings is needed, so both walls stand.
        let closed = policy.replace(", default: read", "");
        let outcome = under(&closed);
        assert!(outcome.expect_denied().contains("(partition sqlite)"), "{outcome}");
        let outcome = under(policy.split("shared:").next().unwrap());
        assert!(outcome.expect_denied().contains("(partition driver)"), "{outcome}");
    }
}

/// The policy that `learn` writes in `folder` for the secret in this file.
fn learnt(folder: &Path, input: &Path, secret: &str, workload: &[&OsStr]) -> String {
    let job = Job::new(rewriter()).arg("learn").arg(input).args([
        "--secret",
        secret,
        "-o",
        "learnt.yaml",
        "--",
    ]);
    job.args(workload).in_folder(folder).hung_after(900).run().expect_success();
    fs::read_to_string(folder.join("learnt.yaml")).unwrap()
}

#[test]
fn memcached_workers_cannot_read_the_passwords() {
    check_memcached(&example("memcached.yaml"));
}

#[test]
#[ignore = "runs its workload several times"]
fn learn_closes_memcacheds_passwords() {
    let (scratch, script) = (Scratch::new("memcached"), fixture("studies/memcached-session"));
    scratch.write("secret", "correct-horse-battery-staple");
    check_memcached(&learnt(
        &scratch,
        &programs::memcached(),
        "secret",
        &[script.as_ref(), "{}".as_ref()],
    ));
}

fn check_memcached(policy: &str) {
    let (scratch, server) = (Scratch::new("memcached"), programs::memcached());
    let scanner = scratch.join("scan.so");
    Build::named("gcc-O2").compile_library(&[fixture("studies/memcached_scan.c")], &scanner, &[]);
    let session = |server: &Path, folder: &str| {
        programs::memcached_workload(server, &scratch.folder(folder)).arg(&scanner)
    };
    let original = session(&server, "before").run().expect_success();
    let (copies, replies) = split_copies(&original);
    assert!(matches!(copies[..], [(1..)]) && replies.contains(&"8-9"), "{original}");

    for backend in Backend::selected() {
        let server = protected(&scratch, &server, policy, backend);
        let outcome = session(&server, backend.name()).run_on(backend).expect_success();
        assert_eq!(split_copies(&outcome), (vec![0], replies.clone()), "{outcome}");
    }
}

/// The private key in hex as OpenSSL computes with it, as it is encoded, and as its file has it.
fn forms_of_key(folder: &Path) -> [String; 3] {
    let hex = |bytes: &[u8]| bytes.iter().map(|byte| format!("{byte:02x}")).collect::<String>();
    let convert = Job::script("openssl ec -in key.pem -outform DER -out key.der");
    convert.in_folder(folder).run().expect_success();
    let scalar = fs::read(folder.join("key.der")).unwrap()[7..39].to_vec();
    let limbs: Vec<u8> = scalar.iter().rev().copied().collect();
    // PKCS #8 has the scalar at byte 36, which is the 48th character of the first line of base 64.
    let text = fs::read_to_string(folder.join("key.pem")).unwrap();
    let second_line = text.lines().nth(2).unwrap();
    [hex(&limbs), hex(&scalar), hex(&second_line.as_bytes()[..26])]
}

/// A folder that nginx can serve from, with the module that searches its workers for the key.
struct Site {
    scratch: Scratch,
    original: PathBuf,
    secrets: [String; 3],
}

impl Site {
    fn new() -> Self {
        let (scratch, tree) = (Scratch::new("nginx"), programs::nginx_tree());
        let includes =
            ["objs", "src/core", "src/event", "src/os/unix", "src/http", "src/http/modules"]
                .map(|folder| format!("-I{}", tree.join(folder).display()));
        let (source, module) = (fixture("studies/nginx_scan.c"), scratch.join("scan.so"));
        let flags = includes.each_ref().map(String::as_str);
        Build::named("gcc-O2").compile_library(&[source], &module, &flags);
        programs::make_certificate(&scratch);
        programs::make_certificate(&scratch.folder("other"));
        scratch.write("large", (0..100_000).map(|line| format!("{line}\n")).collect::<String>());
        Self { secrets: forms_of_key(&scratch), original: tree.join("objs/nginx"), scratch }
    }

    fn session(&self, server: &Path) -> Job {
        let job = Job::new(fixture("studies/nginx-session")).arg(server);
        let job = job.arg(programs::free_port().to_string()).args(&self.secrets);
        job.in_folder(&self.scratch).hung_after(600)
    }

    fn under(&self, policy: &str, backend: Backend) -> Outcome {
        self.session(&protected(&self.scratch, &self.original, policy, backend)).run_on(backend)
    }
}

fn check_nginx(policy: &str, backends: &[Backend]) {
    let site = Site::new();
    let original = site.session(&site.original).run().expect_success();
    let (copies, replies) = split_copies(&original);
    assert!(matches!(copies[..], [(1..), _, _, (1..), _, _]), "{original}");
    assert!(replies.contains(&".r shows resumption"), "{original}");

    for &backend in backends {
        let outcome = site.under(policy, backend).expect_success();
        assert_eq!(split_copies(&outcome), (vec![0; 6], replies.clone()), "{outcome}");
        assert_eq!(outcome.stderr, "", "a worker died or complained");
    }
}

#[test]
fn nginx_cannot_read_its_tls_key() {
    let policy = example("nginx.yaml");
    assert!(policy.lines().count() <= 10);
    check_nginx(&policy, &Backend::selected());
}

#[test]
#[ignore = "runs its workload several times"]
fn learn_closes_nginxs_tls_key() {
    let (site, script) = (Site::new(), fixture("studies/nginx-session"));
    let port = programs::free_port().to_string();
    let policy = learnt(
        &site.scratch,
        &site.original,
        "key.pem",
        &[script.as_ref(), "{}".as_ref(), port.as_ref()],
    );
    check_nginx(&policy, &Backend::selected());
}

#[test]
fn nginx_runs_with_every_defence() {
    check_nginx(&programs::defended_nginx_policy(), &[Backend::Keys]);
}

#[test]
#[ignore = "slow under emulation"]
fn nginx_needs_its_grant_and_its_allocations_rule() {
    let (site, policy) = (Site::new(), example("nginx.yaml"));
    let (rest, grants) = policy.split_at(policy.find("grants:").unwrap());
    let outcome = site.under(rest, Backend::Keys);
    assert!(outcome.stderr.contains("(partition tls) by ngx_ssl_error"), "{outcome}");

    let partitions = rest.split("allocations:").next().unwrap();
    let outcome = site.under(&format!("{partitions}{grants}"), Backend::Keys);
    assert!(outcome.stderr.contains("of heap (partition tls) by ngx_"), "{outcome}");
}

#[test]
fn the_pages_quote_the_policies_that_are_tested() {
    for (page, policy) in [
        ("nginx", "nginx"),
        ("memcached", "memcached"),
        ("sqlite", "sqlite-shell"),
        ("sqlite", "speedtest1"),
    ] {
        let text = fs::read_to_string(root().join(format!("docs/case-studies/{page}.md"))).unwrap();
        assert!(text.contains(&example(&format!("{policy}.yaml"))), "{page}.md, {policy}.yaml");
    }
}
