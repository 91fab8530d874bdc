//! Precedence, refusals, and the keys beyond `data` and `code`.

use polytope_abi::rights::{Access, Effect, Heap, Rights, Steering};

use crate::build::*;

fn c_program() -> Built {
    Built::new(&format!("gcc -g -O2 {C_SOURCES}"))
}

#[test]
fn the_more_precise_claim_wins() {
    let built = c_program();
    let resolved = built.resolve(
        r#"
partitions:
  exact: {data: key_alias, code: sign_alias}
  wild: {data: ["k*", "gr?d"], code: ["s*", "bump_*"]}
  unit: {units: keystore.c}
  app: {rest: true}
shared: {data: banner, code: variadic}"#,
    );
    let data =
        ["key", "grid", "table", "sink", "banner", "pepper", "stderr", "completed", "__dso_handle"];
    let owners = data.map(|name| owner(&resolved, built.symbol(name)).map(|it| it.0));
    assert_eq!(owners, [Some(0), Some(1), Some(2), Some(3), None, None, None, None, None]);
    for (partition, name) in (0..).zip(["sign", "bump_keystore", "eight", "main"]) {
        let partition = polytope_abi::rights::PartitionId(partition);
        assert_eq!(effect_at(&resolved, built.symbol(name)), Effect::enter(partition), "{name}");
    }
    for name in ["variadic", "_start", "_init", "frame_dummy"] {
        assert_eq!(effect_at(&resolved, built.symbol(name)), Effect::NONE, "{name}");
    }
    assert_eq!(resolved.warnings, []);
    assert!(resolved.thread_locals.size > 0);
}

#[test]
fn refusals_name_the_cause_and_the_way_out() {
    let built = c_program();
    for (partition, expected) in [
        ("data: kye", &["matches no variable", "did you mean `key`", "app.yaml:2:"][..]),
        ("data: calls", &["did you mean `sign::calls`"]),
        ("data: sign", &["it is a function"]),
        ("data: counter", &["unrelated statics", "`keystore.c:counter`", "`server.c:counter`"]),
        ("data: \"server.c:key\"", &["did you mean `key`"]),
        ("data: stderr", &["copy relocation"]),
        ("data: table.number", &["struct member"]),
        ("data: folded_away", &["optimised out"]),
        ("data: completed", &["plumbing"]),
        ("code: abort", &["shared library defines it"]),
        ("code: \"nothing_*\"", &["matches no function"]),
        ("units: keystor.c", &["did you mean `keystore.c`"]),
        ("libraries: libc.so.6", &["serve every partition"]),
        ("code: sign, entries: main", &["not in partition `vault`"]),
        ("data: kye, code: sing", &["`kye`", "`sing`"]),
        ("data: \"k*\"}, other: {data: \"*y\"", &["`vault` and `other` both claim `key`"]),
        ("code: sign}, other: {code: sign_alias", &["both claim `sign`"]),
    ] {
        built.refuses(&format!("partitions: {{vault: {{{partition}}}}}"), expected);
    }
    let grant = "partitions: {vault: {}}\ngrants: {partition: vault, rights: read, lines:";
    built.refuses(
        &format!("{grant} \"server.c:2-3\"}}"),
        &["no code", "nearest line with code is 9"],
    );
    built.refuses(&format!("{grant} \"srever.c:19\"}}"), &["did you mean `server.c`"]);
}

#[test]
fn a_function_can_have_a_partition_grants_and_a_heap() {
    let built = c_program();
    let resolved = built.resolve(
        r#"
partitions: {vault: {code: main}, second: {code: inner}}
shared: {code: outer}
grants: {code: main, partition: second, rights: read}
allocations:
  - {code: "m*", partition: second}
  - {code: main, partition: shared}
  - {lines: "server.c:19", partition: second}"#,
    );
    let (grants, steering) = (Rights::only(SECOND, Access::Read), Steering::Rule(Heap::Shared));
    let main = Effect { grants, steering, ..Effect::enter(FIRST) };
    let steered = Effect { steering: Steering::Rule(Heap::Private(SECOND)), ..main };
    let effects = ["before", "outer_mark", "inner_mark", "line_mark"]
        .map(|it| built.effect_at_access(&resolved, it));
    assert_eq!(effects, [main, main, Effect::enter(SECOND), steered]);
}

#[test]
fn entries_allocators_and_references_become_addresses() {
    let built = c_program();
    let resolved = built.resolve(
        r#"
partitions: {vault: {code: [sign, eight], entries: sign}}
allocators: {allocate: eight, size: 2, count: 1}
references: [{at: "main+0x10", means: key}, {at: "table+8", means: none}]"#,
    );
    assert_eq!(resolved.partitions[0].entries, Some(vec![built.symbol("sign")]));
    assert_eq!(resolved.allocators[0].body.entry, built.symbol("eight"));
    assert_eq!(
        format!("{:?}", resolved.allocators[0].role),
        "Allocate { size: 1, count: Some(0) }"
    );
    let key = built.load(None).unwrap().variable_at(built.symbol("key"));
    let overrides = Vec::from_iter(resolved.overrides.iter().map(|it| (it.site, it.variable)));
    assert_eq!(overrides, [(built.symbol("main") + 0x10, key), (built.symbol("table") + 8, None)]);
    built.refuses(
        "partitions: {vault: {}}\nallocators: {free: helper}",
        &["inlined into", "`main`"],
    );
}

#[test]
fn inlining_cannot_get_round_entries_or_a_private_stack_unnoticed() {
    let built = c_program();
    let policy = |rest| format!("partitions: {{vault: {{code: [outer, inner], {rest}}}}}");
    assert!(built.resolve(&policy("entries: outer")).warnings.is_empty());
    built.refuses(&policy("entries: inner"), &["`outer` is no entry", "inlined into `main`"]);
    let warnings = built.resolve(&policy("stack: private")).warnings;
    assert!(
        matches!(&warnings[..], [only] if only.contains("`outer` into `main`")),
        "{warnings:?}"
    );
}

#[test]
fn folded_twins_cannot_be_parted() {
    const PARTED_CODE: &str = "partitions: {one: {code: first}, two: {code: second}}";
    for linker in ["gcc -fuse-ld=gold -fno-ipa-icf", "clang -fuse-ld=lld", "clang -fuse-ld=mold"] {
        let built =
            Built::new(&format!("{linker} -g -O1 -ffunction-sections -Wl,--icf=all folded.c"));
        built.refuses(PARTED_CODE, &["folded into one", "--icf"]);
        let resolved = built.resolve("partitions: {one: {code: second}}");
        assert_eq!((resolved.code.len(), resolved.warnings.len()), (1, 1));
        assert!(built.resolve("partitions: {one: {code: [first, second]}}").warnings.is_empty());
    }
    let built = Built::new("gcc -g -O2 -fmerge-all-constants folded.c");
    built.refuses("partitions: {one: {data: left}, two: {data: right}}", &["share their storage"]);
    assert_eq!(built.resolve("partitions: {one: {data: [left, right]}}").data.len(), 1);
    // gcc keeps two addresses here, but only one has debug info.
    let resolved = built.resolve(PARTED_CODE);
    assert_eq!(entries(&resolved, SECOND), [built.symbol("second")].into());
}

#[test]
fn rest_needs_neither_debug_info_nor_symbols() {
    for script in ["true", "strip app"] {
        let built = Built::new(&format!("gcc -O2 {C_SOURCES}"));
        built.run(script);
        let resolved = built.resolve("partitions: {app: {rest: true}}");
        let owners =
            ["key", "calls", "stderr", "pepper"].map(|name| owner(&resolved, built.symbol(name)));
        assert_eq!(owners, [Some(FIRST), Some(FIRST), None, None]);
        let sign =
            resolved.code.iter().find(|rule| rule.body.entry == built.symbol("sign")).unwrap();
        let starts = Vec::from_iter(sign.body.ranges.iter().map(|range| range.start));
        assert_eq!(
            starts,
            Vec::from_iter(built.symbols(|name| name == "sign" || name == "sign.cold"))
        );
        assert_eq!(effect_at(&resolved, built.symbol("main")), Effect::enter(FIRST));
        assert_eq!(effect_at(&resolved, built.symbol("_start")), Effect::NONE);
    }
}
