//! Services under the policies that `learn` writes for them.

use std::fs;
use std::path::{Path, PathBuf};

use polytope_tests::{Backend, Build, Job, fixture, programs, rewriter};

use crate::Bench;
use crate::measure::race;
use crate::report::Report;
use crate::row::Row;

/// A server, and its script under `fixtures/studies`.
struct Service<'a> {
    name: &'a str,
    original: PathBuf,
    folder: PathBuf,
    /// A variable that names where its clients or libraries are.
    search_path: (&'a str, String),
}

impl Service<'_> {
    fn prepared(&self, job: Job) -> Job {
        job.env(self.search_path.0, &self.search_path.1).in_folder(&self.folder).hung_after(600)
    }

    fn script(&self) -> PathBuf {
        fixture(&format!("studies/{}-session", self.name))
    }

    fn learn(&self, options: &[&str], words: &[&str]) -> String {
        let job = Job::new(rewriter()).arg("learn").arg(&self.original).args(options);
        let job = job.args(["-o", "learnt.yaml", "--"]).arg(self.script()).arg("{}").args(words);
        self.prepared(job).run().expect_success();
        fs::read_to_string(self.folder.join("learnt.yaml")).unwrap()
    }

    /// `load` runs at the end of each session, and prints the server's microseconds for a request.
    fn row(&self, bench: &Bench, what: &str, policy: &str, words: &[&str], load: &str) -> Row {
        let protected = bench.protect(&self.original, policy, Backend::Keys);
        let [[before], [after]] =
            race(bench.budget(45.0), [&self.original, &protected], |server| {
                let job =
                    Job::new(self.script()).arg(server).args(words).args(["bash", "-c", load]);
                let job = self.prepared(job.arg(fixture("benchmarks/server-time")));
                [job.run().expect_success().stdout.lines().last().unwrap().parse().unwrap()]
            });
        Row::new(what, bench.keys, "µs", [&before, &after])
    }
}

fn path_with(tools: &Path) -> (&'static str, String) {
    ("PATH", format!("{}:{}", tools.display(), std::env::var("PATH").unwrap()))
}

pub fn learnt(bench: &Bench, report: &mut Report) {
    report.rows.extend([redis(bench), ssh_agent(bench), haproxy(bench)]);
}

fn redis(bench: &Bench) -> Row {
    let (name, tools) = ("redis", programs::redis_tree().join("src"));
    let (original, folder) = (tools.join("redis-server"), bench.scratch.folder(name));
    fs::write(folder.join("default"), "Xk3-throwaway-9fPq27Lm-default").unwrap();
    fs::write(folder.join("alice"), "a71Bq-throwaway-Zz04-alice-Wm").unwrap();
    let service = Service { name, original, folder, search_path: path_with(&tools) };
    let port = programs::free_port().to_string();
    let policy = service.learn(&["--secret", "default", "alice"], &["clients", &port]);
    let load = format!(
        r#""$0" 400000 redis-benchmark -p {port} -a "$(<default)" -t set,get -n 200000 -r 10000 -P 16 -q"#
    );
    service.row(bench, "Redis command, learnt policy", &policy, &["strangers", &port], &load)
}

fn ssh_agent(bench: &Bench) -> Row {
    let (name, tools) = ("ssh-agent", programs::openssh_tree());
    let (original, folder) = (tools.join(name), bench.scratch.folder(name));
    let seed = "{version: 1, partitions: {keys: {secrets: [sshkey.shield_prekey]}}}";
    fs::write(folder.join("seed.yaml"), seed).unwrap();
    let service = Service { name, original, folder, search_path: path_with(&tools) };
    let generate = r#"for key in rsa ecdsa ed25519; do ssh-keygen -q -t $key -N '' -f $key; done"#;
    service.prepared(Job::script(generate)).run().expect_success();
    let options = ["--policy", "seed.yaml", "--secret", "rsa", "ecdsa", "ed25519"];
    let policy = service.learn(&options, &[]);
    let load = r#""$0" 500 ssh-add -T $(yes ecdsa.pub | head -500)"#;
    service.row(bench, "ssh-agent signature, learnt policy", &policy, &[], load)
}

fn haproxy(bench: &Bench) -> Row {
    let (name, tree) = ("haproxy", programs::haproxy_packages());
    let (original, folder) = (tree.join("usr/sbin/haproxy"), bench.scratch.folder(name));
    programs::make_certificate(&folder);
    programs::make_certificate(&bench.scratch.folder("haproxy/other"));
    let (source, client) = (fixture("benchmarks/https_client.c"), folder.join("https_client"));
    Build::named("gcc-O2").compile(&[source], &client, &["-lssl"]);
    let libraries = tree.join("usr/lib/x86_64-linux-gnu").display().to_string();
    let service = Service { name, original, folder, search_path: ("LD_LIBRARY_PATH", libraries) };
    let port = programs::free_port().to_string();
    let policy = service.learn(&["--secret", "key.pem"], &[&port, "short"]);
    let load = format!("./https_client {port} 9600 $SERVER");
    service.row(bench, "haproxy HTTPS request, learnt policy", &policy, &[&port, "short"], &load)
}
