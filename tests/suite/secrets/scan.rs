//! `polytope-rewrite scan`.

use std::path::Path;

use polytope_tests::{Backend, Build, End, Job, Scratch, fixture, protect, rewriter};
use serde_json::Value;

use super::{PASSWORD, Warden, expect_all};

#[test]
fn it_says_where_each_copy_is_and_whether_it_is_closed() {
    let warden = Warden::new("gcc-O2", &[]);
    let scan = |program: &Path, way, options| {
        let script = format!("\"$0\" scan \"$SERVER\" --secret password {options}");
        warden.session(program, way).args(["sh", "-c", &script]).arg(rewriter())
    };
    for (way, place) in [
        ("file", "heap"),
        ("file", "stack"),
        ("variable", "variable fixed_password"),
        ("mapping", "mapping"),
        ("argument", "arguments"),
        ("environment", "environment"),
    ] {
        let said = scan(&warden.program, way, "").run().expect_success().stdout;
        expect_all(&said, &["status 1", &format!("open    {place}: password (raw, 28 bytes)")]);
        assert!(!said.contains(&PASSWORD[..8]), "{said}");
    }
    expect_all(
        &scan(&warden.program, "generated", "").run().stdout,
        &["status 1", "no copy of password"],
    );

    let policy = "version: 1\npartitions:\n  vault:\n    data: [fixed_password]\n    \
        code: [into_variable, is_password, sign]\n    stack: private\n";
    let (policy, protected) =
        (warden.scratch.write("policy.yaml", policy), warden.scratch.join("protected"));
    for backend in Backend::selected() {
        protect(&warden.program, &policy, &protected, backend);
        let said = scan(&protected, "variable", "").run_on(backend).expect_success().stdout;
        expect_all(
            &said,
            &[
                "closed  variable fixed_password in partition vault",
                "closed  stack in partition vault",
            ],
        );
        assert!(!said.contains("status"), "{said}");
        let said = scan(&protected, "variable", "--json").run_on(backend).stdout;
        let json: Value = serde_json::from_str(&said[said.find('{').unwrap()..]).unwrap();
        assert_eq!((&json["open"], &json["closed"]), (&0.into(), &2.into()));
        assert_eq!(json["copies"][0]["partition"], "vault");
    }
}

#[test]
fn it_knows_the_forms_of_keys_and_looks_into_children() {
    let scratch = Scratch::new("scan");
    Build::named("gcc-O2").compile(&[fixture("secrets/holder.c")], &scratch.join("holder"), &[]);
    // OpenSSL's own listing of the key says which bytes the holder gets.
    let script = r#"
        openssl genpkey -quiet $2 -out key.pem
        openssl pkey -in key.pem -outform DER -out key.der
        openssl pkey -in key.pem -traditional -out old.pem 2>/dev/null || cp key.pem old.pem
        for hex in $("$1" key.pem); do
            for file in key.pem key.der old.pem; do ./holder "$hex" "$3" --secret "$file" || true; done
        done"#;
    for (algorithm, number) in [
        ("-algorithm RSA -pkeyopt rsa_keygen_bits:1024", "RSA p"),
        ("-algorithm EC -pkeyopt ec_paramgen_curve:P-256", "private scalar"),
        ("-algorithm ED25519", "seed"),
    ] {
        let job =
            Job::script(script).arg(fixture("studies/private-hex")).arg(algorithm).arg(rewriter());
        let said = job.in_folder(&scratch).run().expect_success().stdout;
        for form in ["raw", "little-endian"] {
            let found = said.lines().filter(|it| {
                it.starts_with("open    heap: part of")
                    && it.contains(&format!("({number}, {form}, 24 bytes)"))
            });
            assert_eq!(found.count(), 3, "{said}");
        }
        expect_all(&said, &["in 2 processes"]);
    }
}

#[test]
fn wrong_usage_and_bad_input_are_told_apart() {
    let scratch = Scratch::new("scan");
    scratch.write("short", "abc\n");
    scratch.write("fine", PASSWORD);
    for (arguments, status, words) in [
        (&["4294967295"][..], 2, "--secret"),
        (&["process", "--secret", "fine"], 2, "invalid value"),
        (&["4294967295", "--secret", "fine"], 1, "there is no process"),
        (&["4294967295", "--secret", "short"], 1, "by chance"),
        (&["4294967295", "--secret", "absent"], 1, "cannot read the secret"),
    ] {
        let outcome = Job::new(rewriter()).arg("scan").args(arguments).in_folder(&scratch).run();
        assert!(outcome.end == End::Exit(status) && outcome.stderr.contains(words), "{outcome}");
    }
}
