//! Real programs, built from Debian's sources with `-O2 -g` and kept in the user's cache.

use std::net::TcpListener;
use std::path::{Path, PathBuf};

use crate::{Job, cached, fixture, root};

/// The unpacked source of a Debian package. It is shared: build elsewhere.
pub fn source(package: &str) -> PathBuf {
    let fetch = Job::new(root().join("tests/tools/fetch-source")).arg(package).hung_after(900);
    PathBuf::from(fetch.run().expect_success().stdout.trim_end())
}

/// A cached folder in which `script` has run, with the source of `package` as `$1`.
pub fn built(package: &str, script: &str) -> PathBuf {
    cached(package, script, |folder| {
        let job = Job::script(script).arg(source(package)).in_folder(folder);
        job.hung_after(1800).run().expect_success();
    })
}

/// A folder with SQLite's amalgamation: `sqlite3.c`, `sqlite3.h` and `shell.c`.
pub fn sqlite_amalgamation() -> PathBuf {
    built("sqlite3", r#""$1/configure" --disable-tcl --disable-readline; make sqlite3.c shell.c"#)
}

/// The SQLite shell, with the library linked in.
pub fn sqlite_shell() -> PathBuf {
    let amalgamation = sqlite_amalgamation();
    let script = format!("gcc -O2 -g -pthread {amalgamation:?}/{{shell,sqlite3}}.c -o sqlite3 -lm");
    built("sqlite3", &script).join("sqlite3")
}

/// SQLite's benchmark, linked against the system's library.
pub fn speedtest1() -> PathBuf {
    built("sqlite3", r#"gcc -O2 -g "$1/test/speedtest1.c" -o speedtest1 -lsqlite3"#)
        .join("speedtest1")
}

/// The memcached server.
pub fn memcached() -> PathBuf {
    let script = r#"
        cp -a "$1/." .
        ./configure --disable-docs --disable-dependency-tracking CFLAGS='-O2 -g -Wno-error'
        make -j2 memcached"#;
    built("memcached", script).join("memcached")
}

/// nginx's build tree, linked against the system's OpenSSL. The server is `objs/nginx`.
pub fn nginx_tree() -> PathBuf {
    let script = r#"
        cp -a "$1/." .
        ./configure --with-http_ssl_module --with-cc-opt='-O2 -g -Wno-error'
        make -j2"#;
    built("nginx", script)
}

/// OpenSSH's build tree, with `ssh-agent`, `ssh-add` and `ssh-keygen`.
pub fn openssh_tree() -> PathBuf {
    let script = r#"
        cp -a "$1/." .
        ./configure --without-zlib --with-privsep-user=nobody --with-privsep-path="$PWD" CFLAGS='-O2 -g'
        make -j2 ssh-agent ssh-add ssh-keygen"#;
    built("openssh", script)
}

/// Redis's build tree, with `redis-server`, `redis-cli` and `redis-benchmark` in `src`.
pub fn redis_tree() -> PathBuf {
    let script = r#"
        cp -a "$1/." .
        make -C src -j2 redis-server redis-cli redis-benchmark MALLOC=libc"#;
    built("redis", script)
}

/// A folder in which Debian's own builds of these packages are unpacked.
pub fn unpacked(packages: &str) -> PathBuf {
    let script =
        format!("apt-get -qq download {packages}; for deb in *.deb; do dpkg -x \"$deb\" .; done");
    cached("packages", &script, |folder| {
        _ = Job::script(&script).in_folder(folder).hung_after(600).run().expect_success()
    })
}

/// Debian's stripped haproxy, unpacked with the libraries that a plain system lacks.
pub fn haproxy_packages() -> PathBuf {
    unpacked("haproxy liblua5.3-0 libopentracing-c-wrapper0 libopentracing1")
}

/// A SQL workload for a SQLite shell. Its output is the same on every run.
pub fn sqlite_workload(shell: &Path) -> Job {
    let sql = std::fs::read(fixture("studies/workload.sql")).unwrap();
    Job::new(shell).args(["-bail", "-init", "/dev/null", ":memory:"]).input(sql)
}

/// Runs a memcached server in `folder` through logins, concurrent clients and a reload.
/// Its output is the same on every run.
pub fn memcached_workload(server: &Path, folder: &Path) -> Job {
    Job::new(fixture("studies/memcached-session")).arg(server).in_folder(folder).hung_after(300)
}

/// Writes a new P-256 key and a certificate for `localhost` as `key.pem` and `certificate.pem`.
pub fn make_certificate(folder: &Path) {
    let script = "openssl req -x509 -newkey ec -pkeyopt ec_paramgen_curve:P-256 -nodes \
        -subj /CN=localhost -keyout key.pem -out certificate.pem";
    Job::script(script).in_folder(folder).run().expect_success();
}

/// A loopback port that was free a moment ago.
pub fn free_port() -> u16 {
    TcpListener::bind("127.0.0.1:0").and_then(|socket| socket.local_addr()).unwrap().port()
}

/// nginx's example policy with every defence. Its one grant would keep the partition from being
/// hardened, so that function goes into the partition instead.
pub fn defended_nginx_policy() -> String {
    let example = std::fs::read_to_string(crate::policy_example("nginx.yaml")).unwrap();
    let (policy, _) = example.split_once("grants:").unwrap();
    policy.replace("stack: private", "code: [ngx_ssl_error], stack: private, cfi: true")
        + "lockdown: true\n"
}
