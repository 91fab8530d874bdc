//! C++ names, and runtimes that are linked into the input.

use std::collections::BTreeSet;

use polytope_abi::rights::Effect;
use polytope_rewrite::policy::Selector;
use polytope_rewrite::resolve::Selectors;

use crate::build::*;

fn picked(built: &Built, selector: &str) -> BTreeSet<u64> {
    entries(&built.resolve(&format!("partitions: {{vault: {{code: {selector:?}}}}}")), FIRST)
}

fn moved(built: &Built, selector: &str) -> BTreeSet<u64> {
    let resolved = built.resolve(&format!("partitions: {{vault: {{data: {selector:?}}}}}"));
    resolved.data.iter().map(|placement| placement.range.start).collect()
}

fn check_cpp(compiler: &str) {
    let built = Built::new(&format!("{compiler} -g classes.cc"));
    // Each part is in the mangled names of just the wanted functions, thunks included.
    for (selector, parts) in [
        ("vault::mix", &["5vault3mix"][..]),
        ("vault::mix(int)", &["5vault3mixEi"]),
        ("vault::mix(const char *, unsigned long)", &["5vault3mixEPKcm"]),
        ("_ZN5vault3mixEi", &["5vault3mixEi"]),
        ("vault::Box::get", &["5vault3BoxI"]),
        ("vault::Box<long>::get", &["5vault3BoxIl"]),
        ("vault::Session::sign", &["7Session4sign"]),
        ("vault::Session::Session", &["7SessionC1", "7SessionC2"]),
        ("vault::Session::~Session", &["7SessionD"]),
        ("vault::Number::get", &["6Number3get"]),
        ("vault::Number::get() const", &["K5vault6Number3get"]),
        ("vault::Number::operator*", &["6NumbermlEi"]),
        ("vault::Number::operator()", &["6NumberclEi"]),
        ("vault::Number::operator<", &["6NumberltEi"]),
        ("vault::m?x", &["5vault3mix"]),
        ("classes.cc:vault::mix(int)", &["5vault3mixEi"]),
    ] {
        let expected = built
            .symbols(|name| !name.contains(".cold") && parts.iter().any(|it| name.contains(it)));
        assert!(!expected.is_empty(), "{selector}");
        assert_eq!(picked(&built, selector), expected, "{selector}");
    }

    let cached = |kind: &str| built.symbols(|name| name.contains(&format!("6cachedI{kind}")));
    assert_eq!(moved(&built, "store::cached<long>"), cached("l"));
    assert_eq!(moved(&built, "store::cached"), cached(""));
    assert_eq!(moved(&built, "vault::Session::master_*").len(), 1);
    for (data, expected) in [
        ("store::pair.first_half", "struct member"),
        ("store::Pair::first_half", "struct member"),
        ("master_key", "did you mean `vault::Session::master_key`"),
        ("_ZTVN5vault7SessionE", "plumbing"),
    ] {
        built.refuses(&format!("partitions: {{vault: {{data: {data:?}}}}}"), &[expected]);
    }
    built.refuses(
        "partitions: {one: {code: 'vault::mix'}, two: {code: 'vault::mix(int)'}}",
        &["both claim `vault::mix`"],
    );
    let resolved =
        built.resolve("partitions: {one: {code: 'vault::*'}, two: {code: 'vault::mix(int)'}}");
    assert_eq!(entries(&resolved, SECOND), [built.symbol("_ZN5vault3mixEi")].into());

    let guard = built.symbol("_ZGVZN5vault7sessionEvE8instance");
    let resolved =
        built.resolve(r#"partitions: {vault: {data: ["vault::*", hidden], code: "vault::*"}}"#);
    for name in [
        "_ZN5vault7Session10master_keyE",
        "_ZZN5vault7sessionEvE8instance",
        "_ZN12_GLOBAL__N_16hiddenE",
    ] {
        assert_eq!(owner(&resolved, built.symbol(name)), Some(FIRST), "{name}");
    }
    assert_eq!((owner(&resolved, guard), resolved.data.len()), (Some(FIRST), 4));
    assert_eq!(owner(&built.resolve(r#"partitions: {vault: {data: "vault::*"}}"#), guard), None);

    // The lambda and the library code that the vault calls must keep the vault's rights.
    let resolved = built.resolve("partitions: {vault: {code: vault::fill}, app: {rest: true}}");
    for entry in
        built.symbols(|name| name.starts_with("_ZZN5vault4fill") || name.contains("_M_realloc_"))
    {
        assert_eq!(effect_at(&resolved, entry), Effect::NONE);
    }
    assert_eq!(effect_at(&resolved, built.symbol("main")), Effect::enter(SECOND));

    let program = built.load(None).unwrap();
    let selectors = Selectors::new(&program);
    for (id, function) in
        program.all_functions().filter(|(_, it)| it.name.starts_with("vault::") && it.size() > 0)
    {
        let selector = selectors.function(id);
        assert_eq!(
            selectors.functions(&Selector::parse(&selector).unwrap()),
            [id],
            "{}: {selector}",
            function.name
        );
    }
}

#[test]
fn gcc_unoptimised() {
    check_cpp("g++ -O0");
}

#[test]
fn gcc_link_time() {
    check_cpp("g++ -O2 -flto");
}

#[test]
fn gcc_type_units() {
    check_cpp("g++ -O2 -fdebug-types-section");
}

#[test]
fn clang() {
    check_cpp("clang++ -O2");
}

#[test]
fn rest_of_a_stripped_program_leaves_the_unwinders_slots() {
    let built = Built::new("g++ -O2 classes.cc");
    built.run("strip app");
    let resolved = built.resolve("partitions: {app: {rest: true}}");
    let slots = built.symbols(|name| name.starts_with("DW.ref."));
    assert!(slots.len() >= 2 && slots.iter().all(|slot| owner(&resolved, *slot).is_none()));
    assert_eq!(owner(&resolved, built.symbol("_ZN5vault7Session10master_keyE")), Some(FIRST));
    let main = resolved.code.iter().find(|rule| rule.body.entry == built.symbol("main")).unwrap();
    let starts = Vec::from_iter(main.body.ranges.iter().map(|range| range.start));
    assert_eq!(starts, Vec::from_iter(built.symbols(|name| name == "main" || name == "main.cold")));
}

#[test]
fn a_static_cxx_runtime_stays_outside_and_shares_its_exceptions() {
    let built = Built::new("g++ -g -O2 -static-libstdc++ -static-libgcc classes.cc");
    let resolved = built.resolve("partitions: {vault: {code: vault::fill}, app: {rest: true}}");
    for name in ["__cxa_allocate_exception", "_ZNSt13runtime_errorC1EPKc"] {
        assert_eq!(effect_at(&resolved, built.symbol(name)), SHARES, "{name}");
    }
    for name in ["__cxa_throw", "_Unwind_Resume", "uw_frame_state_for", "_Znwm"] {
        assert_eq!(effect_at(&resolved, built.symbol(name)), Effect::NONE, "{name}");
    }
    assert_eq!(owner(&resolved, built.symbol("dwarf_reg_size_table")), None);
    assert_eq!(owner(&resolved, built.symbol("sink")), Some(SECOND));
    let resolved = built.resolve("partitions: {vault: {code: vault::fill, heap: shared}}");
    assert!(resolved.code.iter().all(|rule| rule.effect != SHARES));
}

#[test]
fn the_inputs_own_malloc_is_an_allocator() {
    const POLICY: &str = "partitions: {vault: {code: main}}";
    let built = Built::new("gcc -g -O2 own_malloc.c");
    let resolved = built.resolve(POLICY);
    let entries = BTreeSet::from_iter(resolved.allocators.iter().map(|it| it.body.entry));
    assert_eq!(entries, [built.symbol("malloc"), built.symbol("free")].into());
    assert!(matches!(&resolved.warnings[..], [only] if only.contains("`memalign`")));

    let inlined = Built::new("gcc -g -O2 -fno-builtin -DKEEP= own_malloc.c");
    inlined.refuses(POLICY, &["`malloc` is inlined into", "`heap: shared`"]);
    let shared = inlined.resolve("partitions: {vault: {code: main, heap: shared}}");
    assert!(shared.allocators.is_empty());
}
