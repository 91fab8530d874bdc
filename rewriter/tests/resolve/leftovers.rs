//! What compilers and linkers leave behind: stale entries, empty and uncalled functions, Go.

use std::collections::BTreeSet;

use polytope_abi::rights::Effect;

use crate::build::*;

#[test]
fn a_discarded_copy_does_not_describe_the_kept_one() {
    for linker in ["bfd", "gold"] {
        let built = Built::new(&format!(
            "g++ -g -O2 -c comdat.cc -DFIRST -o first.o; g++ -g -O2 -c comdat.cc -o second.o
             g++ -fuse-ld={linker} first.o second.o"
        ));
        let resolved = built.resolve("partitions: {vault: {code: inner}}");
        assert_eq!(built.effect_at_access(&resolved, "inner_mark"), Effect::enter(FIRST));
        assert_eq!(built.effect_at_access(&resolved, "outer_mark"), Effect::NONE, "{linker}");
    }
}

#[test]
fn a_discarded_copy_in_another_order_does_not_claim_its_neighbour() {
    let built = Built::new(
        r#"printf '.section .text._Z5outerv,"axG",@progbits,_Z5outerv,comdat\n.type thunk,@function
           thunk: .fill 15,1,0x90\n ret\n.size thunk,16\n' > thunk.s
           g++ -O2 -S comdat.cc -DFIRST -o first.s; g++ -g -O2 -S comdat.cc -o second.s
           cat thunk.s first.s > a.s; cat second.s thunk.s > b.s; g++ a.s b.s"#,
    );
    let resolved = built.resolve("partitions: {vault: {code: outer}}");
    assert_eq!(entries(&resolved, FIRST), BTreeSet::from([built.symbol("_Z5outerv")]));
}

#[test]
fn an_empty_function_has_no_claim_on_the_next() {
    for compiler in ["gcc -fno-reorder-functions -fno-toplevel-reorder", "clang"] {
        let built = Built::new(&format!("{compiler} -g -O2 empty.c"));
        assert_eq!(built.symbol("never"), built.symbol("next"));
        let resolved = built.resolve("partitions: {a: {code: next}, b: {code: never}}");
        assert_eq!(entries(&resolved, FIRST), BTreeSet::from([built.symbol("next")]));
        let resolved = built.resolve("partitions: {a: {code: never}}");
        assert!(resolved.code.is_empty() && resolved.warnings.is_empty(), "{resolved:?}");
    }
}

#[test]
fn regions_within_regions_belong_to_their_function() {
    for flags in ["-O2", "-O2 -flto"] {
        let built = Built::new(&format!("g++ -g {flags} -fopenmp regions.cc"));
        let resolved = built.resolve("partitions: {vault: {code: mix}}");
        assert_eq!(entries(&resolved, FIRST), built.symbols(|it| it.contains("3mix")), "{flags}");
        assert!(resolved.warnings.is_empty(), "{resolved:?}");
    }
}

#[test]
fn rest_takes_functions_that_nothing_calls() {
    let built = Built::new("gcc -O2 uncalled.c");
    built.run("strip app");
    let resolved = built.resolve("partitions: {app: {rest: true}}");
    for mark in ["leaf_mark", "hot_mark", "cold_mark"] {
        assert_eq!(built.effect_at_access(&resolved, mark), Effect::enter(FIRST), "{mark}");
    }
}

#[test]
fn rest_says_what_it_leaves_to_a_stripped_malloc() {
    let built = Built::new("gcc -O2 own_malloc.c");
    built.run("strip app");
    let resolved = built.resolve("partitions: {app: {rest: true, heap: shared}}");
    assert_eq!(owner(&resolved, built.symbol("pool")), None);
    assert!(
        resolved.warnings.iter().any(|it| it.contains("not protecting `.bss`")),
        "{resolved:?}"
    );
}

#[test]
fn go_code_is_refused_and_the_c_beside_it_is_not() {
    // The marks of Go's linker, around a function without debug info.
    let built = Built::new(&format!(
        r#"printf '.section .go.buildinfo,"aw"\n.byte 0\n.text\nruntime.text:\n.type main.sign,@function
           main.sign: ret\n.size main.sign,1\nruntime.etext:\n.section .note.GNU-stack,""\n' > go.s
           gcc -c go.s; gcc -g -O2 {C_SOURCES} go.o"#
    ));
    for partition in ["code: main.sign", "code: \"main*\"", "rest: true"] {
        let policy = format!("partitions: {{a: {{{partition}}}}}");
        built.refuses(&policy, &["`main.sign` is Go code", "name only C functions"]);
    }
    assert!(!built.resolve("partitions: {a: {code: keystore.c:sign}}").code.is_empty());
    built.run("strip app");
    built.refuses("partitions: {a: {rest: true}}", &["is Go code"]);
}

#[test]
fn thousands_of_wildcards_and_lines_each_find_their_own() {
    const COUNT: usize = 2000;
    let built = Built::new(&format!(
        "seq {COUNT} | sed 's/.*/int v_&_x; int f_&_x(void) {{ return v_&_x++; }}/' > many.c
         gcc -g -shared -fPIC many.c"
    ));
    let list = |first: usize, item: fn(usize) -> String| {
        Vec::from_iter((first..=COUNT).step_by(2).map(item)).join(", ")
    };
    let resolved = built.resolve(&format!(
        "partitions: {{a: {{data: [{}], code: [{}]}}}}\n\
         grants: [{{partition: a, rights: read, lines: [{}]}}]",
        list(1, |n| format!("\"*_{n}_?\"")),
        list(1, |n| format!("\"many.c:f_{n}_*\"")),
        list(2, |n| format!("\"many.c:{n}\"")),
    ));
    let with = |stem: &str, parity: usize| {
        built.symbols(|name| {
            let number = name.strip_prefix(stem).and_then(|it| it.strip_suffix("_x"));
            number.is_some_and(|it| it.parse::<usize>().unwrap() % 2 == parity)
        })
    };
    assert_eq!(BTreeSet::from_iter(resolved.data.iter().map(|it| it.range.start)), with("v_", 1));
    assert_eq!(entries(&resolved, FIRST), with("f_", 1));
    let hosts = resolved.code.iter().filter(|rule| !rule.regions.is_empty());
    assert_eq!(BTreeSet::from_iter(hosts.map(|rule| rule.body.entry)), with("f_", 0));
}
