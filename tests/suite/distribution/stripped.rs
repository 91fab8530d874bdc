//! Policies for files without DWARF, and debug info from elsewhere.

use std::io::{BufRead, BufReader, Write};
use std::net::TcpListener;
use std::path::Path;

use polytope_tests::{Backend, Build, End, Job, Outcome, Scratch, fixture, rewrite};

use crate::keeper::{shell, verify};

/// Builds `source` as `full`, and a stripped copy as `app`.
fn stripped(source: &str, build: &str, flags: &[&str]) -> Scratch {
    let scratch = Scratch::new("stripped");
    let flags = [flags, &["-Wl,--build-id"]].concat();
    Build::named(build).compile(&[fixture(source)], &scratch.join("full"), &flags);
    shell(r#"cd "$1"; strip full -o app"#, &[&scratch]);
    scratch
}

fn build_id(file: &Path) -> String {
    shell(r#"readelf -n "$1" | sed -n 's/.*Build ID: //p'"#, &[file]).trim().to_owned()
}

fn address(file: &Path, symbol: &str) -> u64 {
    let line = shell(&format!(r#"nm "$1" | grep ' {symbol}$'"#), &[file]);
    u64::from_str_radix(&line[..16], 16).unwrap()
}

fn job(scratch: &Scratch, policy: &str) -> Job {
    let policy = scratch.write("policy.yaml", format!("version: 1\n{policy}"));
    rewrite(&scratch.join("app"), &policy, &scratch.join("protected"))
}

/// The output behaves as the input does, and is denied the `attempt` that the input gets through.
fn expect_protected(scratch: &Scratch, job: &Job, attempt: &str) -> Outcome {
    let (original, protected) = (scratch.join("app"), scratch.join("protected"));
    Job::new(&original).arg(attempt).run().expect_success();
    let told = Backend::selected().into_iter().map(|backend| {
        let told = job.clone().args(["--backend", backend.name()]).run().expect_success();
        verify(&protected).expect_success();
        Job::new(&protected).run_on(backend).expect_same(&Job::new(&original).run());
        Job::new(&protected).arg(attempt).run_on(backend).expect_denied();
        told
    });
    Vec::from_iter(told).remove(0)
}

#[track_caller]
fn expect_refusal(job: Job, words: &[&str]) {
    let outcome = job.run();
    let has_words = words.iter().all(|it| outcome.stderr.contains(it));
    assert!(outcome.end == End::Exit(1) && has_words, "{outcome}");
}

const ZLIB: &str = "partitions: {z: {libraries: libz.so.1}}\n";
const VAULT: &str = "partitions: {vault: {data: [key, session], code: [sign, open_session]}}";

#[test]
fn functions_and_instructions_are_named_by_address() {
    for build in ["gcc-O2", "gcc-nopie", "clang-lld"] {
        let scratch = stripped("distribution/zipper.c", build, &["-lz"]);
        let (id, inspect) =
            (build_id(&scratch.join("app")), address(&scratch.join("full"), "inspect"));
        let call = r#"objdump -d "$1" | awk '/call.*<inspect>/ { print $1 }' | tr -d :"#;
        let call = shell(call, &[&scratch.join("full")]);
        for rule in [
            format!("{ZLIB}grants: [{{code: {:#x}, partition: z, rights: read}}]", inspect + 1),
            format!("{ZLIB}grants: [{{lines: 0x{}, partition: z, rights: read}}]", call.trim()),
            format!(
                "{ZLIB}grants: [{{lines: {inspect:#x}-{:#x}, partition: z, rights: read}}]",
                inspect + 24
            ),
            format!("partitions: {{z: {{libraries: libz.so.1, code: {inspect:#x}}}}}"),
        ] {
            expect_protected(&scratch, &job(&scratch, &format!("build_id: '{id}'\n{rule}")), "pry");
        }
    }
}

#[test]
fn an_address_holds_for_one_build() {
    let scratch = stripped("distribution/zipper.c", "gcc-O2", &["-lz"]);
    let (id, inspect) = (build_id(&scratch.join("app")), address(&scratch.join("full"), "inspect"));
    let grant =
        |subject: &str| format!("{ZLIB}grants: [{{{subject}, partition: z, rights: read}}]\n");
    let sound = grant(&format!("code: {inspect:#x}"));
    expect_refusal(job(&scratch, &sound), &[&format!("build_id: \"{id}\"")]);
    expect_refusal(
        job(&scratch, &format!("{sound}build_id: 0a1b")),
        &["another build", &id, "`learn`"],
    );
    for (subject, cause) in [
        ("code: 0x10".to_owned(), "is in no function"),
        (format!("lines: {:#x}", inspect + 0x10_0000), "no instruction starts here"),
        ("lines: 0x20-0x10".to_owned(), "lower address first"),
        ("lines: zipper.c:6".to_owned(), "needs the input's debug info"),
    ] {
        expect_refusal(job(&scratch, &format!("{}build_id: '{id}'", grant(&subject))), &[cause]);
    }
}

#[test]
fn symbols_name_functions_and_say_what_they_miss() {
    for (flags, script) in [(&[][..], "strip -g full -o app"), (&["-rdynamic"], "true")] {
        let scratch = stripped("cases/vault.c", "gcc-O2", flags);
        Job::script(script).in_folder(&scratch).run().expect_success();
        let told = expect_protected(&scratch, &job(&scratch, VAULT), "data");
        assert!(told.stderr.contains("inlined copies are unseen"), "{told}");
    }
}

#[test]
fn mini_debug_info_is_read_and_brought_up_to_date() {
    let scratch = stripped("cases/vault.c", "gcc-O2", &[]);
    let script = "objcopy --only-keep-debug full mini; objcopy -S -K key -K session -K sign -K open_session mini
        xz mini; objcopy --add-section .gnu_debugdata=mini.xz app";
    Job::script(script).in_folder(&scratch).run().expect_success();
    expect_protected(&scratch, &job(&scratch, VAULT), "data");
    let gdb = Job::new("gdb").args(["-nx", "-batch", "-ex", "x/s &key", "-ex", "info symbol &key"]);
    let shown = gdb.arg(scratch.join("protected")).run().expect_success().stdout;
    assert!(
        shown.contains("initialised secret") && shown.contains(".polytope.data.vault"),
        "{shown}"
    );
}

#[test]
fn debug_info_comes_from_a_debuginfod_server_and_then_from_its_cache() {
    let scratch = stripped("cases/vault.c", "gcc-O2", &[]);
    let (id, file) = (build_id(&scratch.join("app")), std::fs::read(scratch.join("full")).unwrap());
    let listener = TcpListener::bind("127.0.0.1:0").unwrap();
    let url = format!("http://{}", listener.local_addr().unwrap());
    let server = std::thread::spawn(move || {
        let (mut stream, _) = listener.accept().unwrap();
        let lines = BufReader::new(&stream).lines().map(Result::unwrap);
        let request = Vec::from_iter(lines.take_while(|line| !line.is_empty()));
        write!(stream, "HTTP/1.1 200 OK\r\nContent-Length: {}\r\n\r\n", file.len()).unwrap();
        stream.write_all(&file).unwrap();
        request[0].clone()
    });
    let policy = "partitions: {vault: {units: vault.c, data: pepper}}\nshared: {code: [main, peek, poke, attempting], data: [requests, chosen]}";
    let job = job(&scratch, policy)
        .env("DEBUGINFOD_CACHE_PATH", scratch.join("cache"))
        .env("no_proxy", "127.0.0.1");
    expect_refusal(job.clone().env("DEBUGINFOD_URLS", ""), &["has no debug info"]);
    job.clone().env("DEBUGINFOD_URLS", &url).run().expect_success();
    assert_eq!(server.join().unwrap(), format!("GET /buildid/{id}/debuginfo HTTP/1.1"));
    expect_protected(&scratch, &job.env("DEBUGINFOD_URLS", ""), "data");
}
