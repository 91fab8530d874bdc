//! Rust names, under both manglings and with split debug info.

use std::collections::BTreeSet;

use polytope_rewrite::policy::Selector;
use polytope_rewrite::resolve::Selectors;

use crate::build::*;

fn check(flags: &str) -> Built {
    let built = Built::new(&format!("rustc -g {flags} modules.rs"));
    let named = |part: &str| built.symbols(|name| name.contains(part));
    let sign = named("6Signer4sign");
    let drop =
        built.symbols(|it| it.contains("Signer") && it.contains("Drop") && !it.contains("DROPS"));
    assert_eq!((sign.len(), drop.len()), (2, 1));

    // Loading takes a while, with the standard library's debug info.
    let program = built.load(None).unwrap();
    let selectors = Selectors::new(&program);
    let parse = |selector: &str| Selector::parse(selector).unwrap();
    let code = |selector: &str| {
        let functions = selectors.functions(&parse(selector)).into_iter();
        BTreeSet::from_iter(
            functions.flat_map(|id| &program.function(id).bodies).map(|it| it.entry),
        )
    };
    for (selector, expected) in [
        ("modules::vault::Signer::sign", &sign),
        ("modules.rs:*::s?gn", &sign),
        ("modules::vault::Signer::drop", &drop),
        ("<modules::vault::Signer as core::ops::drop::Drop>::drop", &drop),
        ("modules::vault::Signer::*", &(&sign | &drop)),
    ] {
        assert_eq!(&code(selector), expected, "{selector}");
    }
    let instance = code("modules::vault::Signer::sign<u8>");
    assert!(instance.len() == 1 && instance.is_subset(&sign));
    assert!(code("modules::vault::*").is_superset(&(&sign | &drop)));

    let dropper = program.function_at(*drop.first().unwrap()).unwrap();
    assert_eq!(selectors.function(dropper), "modules::vault::Signer::drop");
    let drops = program.variable_at(*named("5DROPS").first().unwrap()).unwrap();
    assert_eq!(selectors.variable(drops), "modules::vault::Signer::drop::DROPS");
    built
}

#[test]
fn optimised() {
    let built = check("-O");
    let resolved = built.resolve("partitions: {vault: {data: 'modules::*'}}");
    assert_eq!(
        BTreeSet::from_iter(resolved.data.iter().map(|it| it.range.start)),
        built.symbols(|name| name.contains("5vault3KEY") || name.contains("5DROPS"))
    );
    for part in ["_print", "panic_with_hook"] {
        let first = *built.symbols(|name| name.ends_with(part)).first().unwrap();
        assert_eq!(effect_at(&resolved, first), SHARES, "{part}");
    }
    let resolved = built.resolve("partitions: {vault: {data: modules::vault::DEPTH}}");
    assert!(!resolved.thread_locals.variables.is_empty());
    built.refuses("partitions: {vault: {data: '<usize as *'}}", &["`<usize as *` matches no"]);
}

#[test]
fn newer_mangling_in_a_package() {
    check("-Csymbol-mangling-version=v0 -Csplit-debuginfo=packed");
}

#[test]
fn in_split_files() {
    check("-Copt-level=1 -Csplit-debuginfo=unpacked");
}
