//! The command line, and the library behind it.

use std::fs;
use std::path::PathBuf;

use polytope_rewrite::{PolicyError, RUNTIME_SONAME, Rewrite, verify};
use polytope_tests::{Build, End, Job, Scratch, fixture, rewriter};
use serde_json::{Value, json};

/// A folder with the program `app` and its policy `app.yaml`.
struct Desk(Scratch);

impl Desk {
    fn new() -> Self {
        let scratch = Scratch::new("command");
        Build::named("gcc-O2").compile(&[fixture("cases/vault.c")], &scratch.join("app"), &[]);
        fs::copy(fixture("cases/vault.yaml"), scratch.join("app.yaml")).unwrap();
        Self(scratch)
    }

    fn tool(&self, words: &str) -> Job {
        Job::new(rewriter()).args(words.split_whitespace()).in_folder(&self.0)
    }

    fn path(&self, name: &str) -> PathBuf {
        self.0.join(name)
    }

    fn read(&self, name: &str) -> Vec<u8> {
        fs::read(self.path(name)).unwrap()
    }
}

#[test]
fn wrong_usage_is_2_and_a_refusal_is_1() {
    let desk = Desk::new();
    desk.0.write("out", "older");
    let policy = desk.read("app.yaml");
    for (words, status, expected) in [
        ("", 2, "Usage:"),
        ("app -o out", 2, "--policy"),
        ("app --policy app.yaml -o out --backend key", 2, "keys"),
        ("app --policy app.yaml -o out --runtime-dir lib", 2, "from the root"),
        ("check app", 2, "--policy"),
        ("none --policy app.yaml -o out", 1, "none: cannot be read"),
        ("app --policy none.yaml -o out", 1, "none.yaml: cannot read the policy"),
        ("app.yaml --policy app -o out", 1, "the policy is not text"),
        ("app --policy app.yaml -o app.yaml", 1, "one of the inputs"),
        ("app --policy app.yaml -o out --report ./out", 1, "another file"),
        ("app --policy app.yaml -o out --report none/report", 1, "none/report"),
    ] {
        let outcome = desk.tool(words).run();
        assert!(outcome.end == End::Exit(status) && outcome.stderr.contains(expected), "{outcome}");
        assert_eq!((desk.read("out"), &desk.read("app.yaml")), (b"older".to_vec(), &policy));
        assert_eq!(fs::read_dir(&*desk.0).unwrap().count(), 3, "{words}");
    }
}

#[test]
fn one_run_shows_wrong_keys_and_wrong_names() {
    let desk = Desk::new();
    desk.0.write(
        "bad.yaml",
        "version: 1\npartitions:\n  vault:\n    data: [pepepr]\n    haep: shared\n",
    );
    let expected = "\
error: `pepepr` matches no variable
 --> bad.yaml:4:12
  |
4 |     data: [pepepr]
  |            ^^^^^^
  |
  = help: did you mean `pepper`?

error: unknown key `haep`
 --> bad.yaml:5:5
  |
5 |     haep: shared
  |     ^^^^
  |
  = help: did you mean `heap`?
";
    for words in
        ["app -p bad.yaml -o out", "check app -p bad.yaml", "suggest app -p bad.yaml -o out"]
    {
        let outcome = desk.tool(words).run();
        assert_eq!((outcome.end, &*outcome.stderr), (End::Exit(1), expected));
    }
}

#[test]
fn the_way_a_policy_was_saved_does_not_change_the_output() {
    let desk = Desk::new();
    desk.tool("app -p app.yaml -o clean").run().expect_success();
    let text = String::from_utf8(desk.read("app.yaml")).unwrap();
    let windows = format!("\u{feff}{}", text.replace('\n', "\r\n"));
    let utf16 = Vec::from_iter(windows.encode_utf16().flat_map(u16::to_le_bytes));
    for bytes in [windows.into_bytes(), utf16] {
        desk.0.write("saved.yaml", bytes);
        desk.tool("app -p saved.yaml -o out").run().expect_success();
        assert!(desk.read("out") == desk.read("clean"));
    }
}

#[test]
fn the_summary_is_short_and_the_report_has_everything() {
    let desk = Desk::new();
    let outcome = desk.tool("app -p app.yaml -o out --report report").run().expect_success();
    assert!(outcome.stdout.lines().count() <= 4 && outcome.stderr.is_empty(), "{outcome}");
    assert!(outcome.stdout.contains("vault: 6 variables (4,860 bytes), 3 functions"), "{outcome}");
    assert_eq!(desk.tool("app -p app.yaml -o out -q").run().expect_success().stdout, "");

    let report: Value = serde_json::from_slice(&desk.read("report")).unwrap();
    assert_eq!([&report["version"], &report["output"]["size"]], [1, desk.read("out").len()]);
    let vault = &report["partitions"][0];
    assert_eq!(vault["code"], json!(["open_session", "sign", "sign_count"]));
    let key = vault["data"].as_array().unwrap().iter().find(|it| it["name"] == "key").unwrap();
    for (file, field) in [("app", "address"), ("out", "new_address")] {
        let symbols = Job::new("nm").arg(desk.path(file)).run().expect_success().stdout;
        let address = format!("{:016x}", key[field].as_u64().unwrap());
        assert!(
            symbols.lines().any(|it| it.starts_with(&address) && it.ends_with(" key")),
            "{key}"
        );
    }
}

#[test]
fn a_rewrite_warns_of_accesses_that_it_will_deny() {
    let desk = Desk::new();
    desk.0.write("seed.yaml", "{version: 1, partitions: {vault: {data: 'sign_count::count'}}}");
    let outcome = desk.tool("app -p seed.yaml -o out").run().expect_success();
    assert!(outcome.stderr.contains("warning: sign_count writes sign_count::count"), "{outcome}");
    assert!(Job::new(desk.path("out")).run().expect_denied().contains("by sign_count"));
}

#[test]
fn the_runtime_can_be_shipped_apart() {
    let desk = Desk::new();
    let rewrite = desk.tool("app -p app.yaml -o out --no-runtime --runtime-dir");
    rewrite.arg(desk.path("lib/private")).run().expect_success();
    assert!(!Job::new(desk.path("out")).run().succeeded());
    desk.tool("runtime -o lib/private").run().expect_success();
    Job::new(desk.path("out")).run().expect_same(&Job::new(desk.path("app")).run());
    assert!(!desk.path(RUNTIME_SONAME).exists());
}

#[test]
fn a_terminal_sees_progress() {
    // The policy comes through a pipe, and only once progress has been shown.
    let script = r#"
        mkfifo pipe
        TERM=xterm script -qfec "'$1' app -p pipe -o out" screen </dev/null >/dev/null &
        until grep -sq 's] reading' screen; do sleep 0.1; done
        cat app.yaml >pipe
        wait $!
        cat screen"#;
    let desk = Desk::new();
    let screen = Job::script(script).arg(rewriter()).in_folder(&desk.0).run().expect_success();
    assert!(screen.stdout.contains("\r\x1b[Kwrote out"), "{screen}");
}

#[test]
fn the_manual_and_the_completions_know_every_option() {
    let tool = |words: &[&str]| Job::new(rewriter()).args(words).run().expect_success().stdout;
    let page = tool(&["man"]).replace("\\-", "-");
    let reference = fs::read_to_string(polytope_tests::root().join("docs/command.md")).unwrap();
    let scripts = ["bash", "zsh", "fish"].map(|shell| tool(&["completions", shell]));
    for command in ["", "symbols", "check", "suggest", "verify", "runtime"] {
        let help = tool(&Vec::from_iter(command.split_whitespace().chain(["-h"])));
        let options = help.split_whitespace().filter(|it| it.starts_with("--"));
        for option in options.map(|it| it.trim_end_matches(|it: char| !it.is_alphabetic())) {
            assert!(page.contains(option) && reference.contains(option), "{command} {option}");
            assert!(scripts.iter().all(|script| script.contains(&option[2..])), "{option}");
        }
    }
    let complete = r#"source <("$1" completions bash)
        function=$(complete -p polytope-rewrite | sed 's/.*-F //; s/ .*//')
        COMP_WORDS=(polytope-rewrite check --sv) COMP_CWORD=2
        "$function" polytope-rewrite --sv check
        echo "${COMPREPLY[@]}""#;
    let completed = Job::new("bash").args(["-c", complete, "bash"]).arg(rewriter()).run();
    assert_eq!(completed.stdout, "--svg\n", "{completed}");
    let schema: Value = serde_json::from_str(&tool(&["schema"])).unwrap();
    assert_eq!(schema["required"], json!(["version", "partitions"]));
}

#[test]
fn the_library_writes_what_the_command_does() {
    let desk = Desk::new();
    desk.tool("app -p app.yaml -o by-command").run().expect_success();
    let mut rewrite = Rewrite::new(desk.path("app"), desk.path("app.yaml"), desk.path("out"));
    assert_eq!(rewrite.run().unwrap().size, desk.read("out").len() as u64);
    assert!(desk.read("out") == desk.read("by-command"));
    assert!(verify::verify(&desk.read("out")).unwrap().is_sound());
    rewrite.policy = desk.0.write("bad.yaml", "{version: 1, partitions: {vault: {data: kye}}}");
    assert!(rewrite.run().unwrap_err().is::<PolicyError>());
}
