//! `polytope-rewrite symbols`.

use std::path::Path;

use polytope_tests::{End, Scratch};
use serde_json::{Value, json};

use super::{command, compile, expect_all};

const UNITS: [&str; 2] = ["names/keystore.c", "names/server.c"];

fn listed(program: &Path, pattern: &str) -> Vec<Value> {
    let outcome = command("symbols", program).args([pattern, "--json"]).run().expect_success();
    serde_json::from_str(&outcome.stdout).unwrap()
}

#[test]
fn each_has_its_type_size_line_and_users() {
    let scratch = Scratch::new("symbols");
    let program = compile(&scratch, "gcc-O2", &["tutorial/tokens.c"]);
    let [key] = &listed(&program, "master")[..] else { panic!("one name holds `master`") };
    assert_eq!([&key["type"], &key["size"]], [&json!("char[32]"), &json!(32)]);
    assert!(key["source"].as_str().unwrap().ends_with("tutorial/tokens.c:16"), "{key}");
    assert_eq!(key["referenced_by"], json!(["load_key", "rotate_key", "service"]));

    let table = command("symbols", &program).run().expect_success().stdout;
    let row = table.lines().find(|row| row.contains(" mix ")).unwrap();
    expect_all(row, &["code", "(unsigned int, const char *)", "tokens.c:30", "token_for"]);
    assert!(!table.contains("frame_dummy"), "{table}");

    let nothing = command("symbols", &program).arg("mastre").run();
    assert_eq!(nothing.end, End::Exit(1));
    expect_all(&nothing.stderr, &["no variable or function matches `mastre`"]);
}

#[test]
fn each_selector_picks_its_item_alone() {
    let scratch = Scratch::new("symbols");
    for (build, sources, pattern, expected) in [
        ("gcc-O2", &UNITS[..], "counter", &["keystore.c:counter", "server.c:counter"][..]),
        (
            "clang-lld",
            &["cases/objects.cc"],
            "vault::overloaded",
            &["vault::overloaded(const char *)", "vault::overloaded(int)"],
        ),
    ] {
        let program = compile(&scratch, build, sources);
        let found = listed(&program, pattern);
        assert_eq!(Vec::from_iter(found.iter().map(|it| &it["selector"])), expected);
        for (symbol, selector) in found.iter().zip(expected) {
            assert_eq!(listed(&program, selector), std::slice::from_ref(symbol));
        }
    }
}

#[test]
fn a_nameless_function_has_its_address_and_what_it_calls() {
    let scratch = Scratch::new("symbols");
    let program = compile(&scratch, "gcc-O2", &["advice/ledger.c"]);
    let listing = |pattern| -> serde_json::Value {
        let job = command("symbols", &program).args([pattern, "--json"]);
        serde_json::from_str(&job.run().expect_success().stdout).unwrap()
    };
    let address = listing("open_ledger")[0]["address"].as_u64().unwrap();
    polytope_tests::Job::new("strip").arg(&program).run().expect_success();
    let found = listing("calloc");
    assert_eq!(found[0]["selector"], format!("{address:#x}"), "{found}");
    assert_eq!(found[0]["description"], "calls `calloc`");
}
