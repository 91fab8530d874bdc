//! `learn` on real programs, with no hand edit.

use std::fs;
use std::path::{Path, PathBuf};

use polytope_tests::{Backend, Build, Job, Scratch, fixture, programs, protect, rewriter};

use super::{expect_all, hex, learning, scanner, tally};

/// A program, and the script under `fixtures/studies` that gives it work.
struct Study {
    scratch: Scratch,
    original: PathBuf,
    script: PathBuf,
    environment: Vec<(&'static str, String)>,
}

impl Study {
    /// `tools` holds the clients that the script needs.
    fn new(name: &str, original: PathBuf, tools: &Path) -> Self {
        let (scratch, script) = (Scratch::new(name), fixture(&format!("studies/{name}-session")));
        scanner(&scratch);
        let path = format!("{}:{}", tools.display(), std::env::var("PATH").unwrap());
        Self { scratch, original, script, environment: vec![("PATH", path)] }
    }

    fn prepared(&self, job: Job) -> Job {
        let job = self.environment.iter().fold(job, |job, (name, value)| job.env(name, value));
        job.in_folder(&self.scratch).hung_after(1800)
    }

    fn shell(&self, script: &str) -> Job {
        self.prepared(Job::script(script))
    }

    /// Returns the policy.
    fn learn(&self, options: &[&str], words: &[&str]) -> String {
        let job = learning(&self.scratch, &self.original).args(options).arg("--");
        self.prepared(job.arg(&self.script).arg("{}").args(words)).run().expect_success();
        fs::read_to_string(self.scratch.join("learnt.yaml")).unwrap()
    }

    /// The output keeps the input's name, by which some programs choose what to be.
    fn protected(&self, backend: Backend) -> PathBuf {
        let output = self.scratch.folder(backend.name()).join(self.original.file_name().unwrap());
        protect(&self.original, &self.scratch.join("learnt.yaml"), &output, backend);
        output
    }

    /// The same for a program's own tests, which are too long for emulation.
    fn protected_natively(&self) -> PathBuf {
        self.protected(if Backend::Keys.is_native() { Backend::Keys } else { Backend::Pages })
    }

    /// Checks that the output answers as the original, which alone has open copies of the byte
    /// strings that `wanted`, a shell word, gives in hex.
    fn compare(&self, words: &[&str], wanted: &str, backends: &[Backend]) {
        let probe = format!("./copies \"$SERVER\" {wanted}");
        let session = |program: &Path| {
            self.prepared(
                Job::new(&self.script).arg(program).args(words).args(["bash", "-c", &probe]),
            )
        };
        let original = session(&self.original).run().expect_success();
        assert!(tally(&original).0 > 0, "{original}");
        for &backend in backends {
            let outcome = session(&self.protected(backend)).run_on(backend).expect_success();
            let (open, closed, answers) = tally(&outcome);
            assert!(open == 0 && closed > 0 && answers == tally(&original).2, "{outcome}");
        }
    }

    fn private_hex(&self, keys: &[&str]) -> String {
        let job = self.prepared(Job::new(fixture("studies/private-hex")).args(keys));
        job.run().expect_success().stdout.replace('\n', " ")
    }
}

const SSH_KEYS: [&str; 3] = ["rsa", "ecdsa", "ed25519"];

fn ssh_agent() -> Study {
    let tree = programs::openssh_tree();
    let study = Study::new("ssh-agent", tree.join("ssh-agent"), &tree);
    study.scratch.write(
        "seed.yaml",
        "version: 1\npartitions:\n  keys:\n    secrets: [sshkey.shield_prekey]\n",
    );
    let generate = r#"for key; do ssh-keygen -q -t "$key" -N '' -f "$key"; done"#;
    study.shell(generate).args(SSH_KEYS).run().expect_success();
    let policy =
        study.learn(&[&["--policy", "seed.yaml", "--secret"], &SSH_KEYS[..]].concat(), &[]);
    expect_all(
        &policy,
        &["libcrypto.so", "sshkey_shield_private allocates for sshkey.shield_prekey"],
    );
    study
}

#[test]
fn ssh_agents_keys_are_closed() {
    let mut study = ssh_agent();
    let other_keys = "rm rsa ecdsa ed25519
        ssh-keygen -q -t rsa -b 2048 -N '' -f rsa
        ssh-keygen -q -t ecdsa -b 521 -N '' -f ecdsa
        ssh-keygen -q -t ed25519 -N '' -C 'with a longer comment than before' -f ed25519";
    study.shell(other_keys).run().expect_success();
    let recorder = study.scratch.join("prekeys.so");
    Build::named("gcc-O2").compile_library(&[fixture("studies/prekeys.c")], &recorder, &[]);
    let keys = study.private_hex(&SSH_KEYS);
    study.environment.push(("LD_PRELOAD", recorder.display().to_string()));
    study.compare(&[], &format!("{keys} $(tail -3 prekeys)"), &Backend::selected());
}

#[test]
#[ignore = "builds all of OpenSSH"]
fn ssh_agent_passes_opensshs_tests() {
    let study = ssh_agent();
    let script = r#"
        cp -a "$1" tree
        sed -i "s|$1|$PWD/tree|" tree/Makefile
        make -C tree -j2 all regress-prep regress-binaries &>/dev/null
        cp "$2" "${2%/*}"/libpolytope.so.1 tree
        make -C tree t-exec LTESTS='agent agent-timeout agent-restrict agent-subprocess' TEST_SSH_PORT="$3" \
            TEST_SSH_UNSAFE_PERMISSIONS=1"#;
    let job = study.shell(script).arg(programs::openssh_tree()).arg(study.protected_natively());
    let said = job.arg(programs::free_port().to_string()).run().expect_success().stdout;
    expect_all(&said, &["ok simple agent test", "ok agent timeout test", "ok agent restrictions"]);
}

const REDIS_PASSWORDS: [(&str, &str); 2] =
    [("default", "Xk3-throwaway-9fPq27Lm-default"), ("alice", "a71Bq-throwaway-Zz04-alice-Wm")];

#[test]
#[ignore = "builds Redis"]
fn redis_passwords_are_closed_and_its_tests_pass() {
    let tree = programs::redis_tree();
    let study = Study::new("redis", tree.join("src/redis-server"), &tree.join("src"));
    REDIS_PASSWORDS.iter().for_each(|(user, password)| _ = study.scratch.write(user, password));
    let port = programs::free_port().to_string();
    study.learn(&["--secret", "default", "alice"], &["clients", &port]);

    let others =
        REDIS_PASSWORDS.map(|(user, _)| format!("quite-another-password-for-{user}-0123456789"));
    REDIS_PASSWORDS
        .iter()
        .zip(&others)
        .for_each(|(it, other)| _ = study.scratch.write(it.0, other));
    study.compare(
        &["strangers", &port],
        &others.map(|it| hex(&it)).join(" "),
        &Backend::selected(),
    );

    let script = r#"
        mkdir -p tree/src
        cp -a "$1"/{tests,runtest} tree
        cp "$1/src/redis-cli" "$2" "${2%/*}"/libpolytope.so.1 tree/src
        cd tree
        ./runtest --single unit/auth --single unit/acl --single unit/acl-v2 --clients 1 --baseport "$3""#;
    let job = study.shell(script).arg(&tree).arg(study.protected_natively());
    let said = job
        .arg((programs::free_port() % 10_000 + 20_000).to_string())
        .run()
        .expect_success()
        .stdout;
    expect_all(&said, &["All tests passed without errors"]);
}

/// Learns from a short session, and compares on a long one with another key.
fn check_stripped(name: &str, tree: PathBuf, path: &str, backends: &[Backend]) {
    let mut study = Study::new(name, tree.join(path), &tree);
    study
        .environment
        .push(("LD_LIBRARY_PATH", tree.join("usr/lib/x86_64-linux-gnu").display().to_string()));
    programs::make_certificate(&study.scratch);
    programs::make_certificate(&study.scratch.folder("other"));
    let port = programs::free_port().to_string();
    let policy = study.learn(&["--secret", "key.pem"], &[&port, "short"]);
    expect_all(&policy, &["libssl.so.3", "libcrypto.so.3", "build_id: "]);
    programs::make_certificate(&study.scratch);
    study.compare(&[&port, "long"], &study.private_hex(&["key.pem"]), backends);

    let session = Job::new(&study.script).arg(study.protected(backends[0])).args([&port, "short"]);
    let scan =
        session.args(["sh", "-c", r#""$0" scan "$SERVER" --secret key.pem"#]).arg(rewriter());
    expect_all(
        &study.prepared(scan).run_on(backends[0]).expect_success().stdout,
        &["\n0 open and "],
    );
}

#[test]
#[ignore = "downloads packages, and is slow under emulation"]
fn debians_haproxy_cannot_read_its_tls_key() {
    check_stripped(
        "haproxy",
        programs::haproxy_packages(),
        "usr/sbin/haproxy",
        &Backend::selected(),
    );
}

#[test]
#[ignore = "downloads a package, and is slow under emulation"]
fn debians_curl_cannot_read_its_client_key() {
    // It waits inside a call that has rights, and pages are then open to the whole process.
    check_stripped("curl", programs::unpacked("curl"), "usr/bin/curl", &[Backend::Keys]);
}
