//! Tests of reading policies and of matching names.

use proptest::prelude::*;
use proptest::test_runner::{Config, RngSeed};

use super::*;

/// Property tests that run the same cases every time.
pub fn seeded() -> Config {
    Config { rng_seed: RngSeed::Fixed(1), failure_persistence: None, ..Config::default() }
}

const SAMPLE: &str = "version: 1
partitions:
  vault: {data: [key], code: [sign], stack: private}  # caf\u{e9}
  other: {code: [no], stack: private}
grants:
  - {lines: [\"a.c:1-2\"], partition: vault, rights: read}
";

/// A policy without the places of things.
fn meaning(bytes: &[u8]) -> String {
    let policy = Policy::from_bytes("p.yaml", bytes).unwrap_or_else(|error| panic!("{error:#}"));
    let text = format!("{:#?}", (policy.partitions, policy.grants));
    text.lines().filter(|line| !line.contains("span: ")).collect()
}

fn refusal(text: &str) -> String {
    format!("{:#}", Policy::from_bytes("p.yaml", text.as_bytes()).expect_err(text))
}

#[test]
fn the_way_it_was_saved_changes_nothing() {
    let marked = format!("\u{feff}{}", SAMPLE.replace('\n', "\r\n"));
    let utf16 =
        |text: &str, bytes: fn(u16) -> [u8; 2]| Vec::from_iter(text.encode_utf16().flat_map(bytes));
    let latin1 = SAMPLE.chars().map(|character| character as u8).collect();
    let anchored = "---
version: '1'
partitions:
  vault: &base
    data: key
    code: sign
    stack: Private
  other: {<<: *base, data: , code: no}
grants: {lines: 'a.c: 1 - 2', partition: vault, rights: read}";
    let variants: [Vec<u8>; 7] = [
        SAMPLE.replace(' ', "\u{a0}").into(),
        marked.clone().into(),
        utf16(&marked, u16::to_le_bytes),
        utf16(&marked, u16::to_be_bytes),
        utf16(SAMPLE, u16::to_le_bytes),
        latin1,
        anchored.into(),
    ];
    for variant in variants {
        assert_eq!(meaning(&variant), meaning(SAMPLE.as_bytes()));
    }
}

#[test]
fn all_mistakes_come_in_one_run() {
    let expected = "\
error: unknown key `dta`
 --> p.yaml:3:11
  |
3 |   vault: {dta: [key], default: reed}
  |           ^^^
  |
  = help: did you mean `data`?

error: unknown value `reed`
 --> p.yaml:3:32
  |
3 |   vault: {dta: [key], default: reed}
  |                                ^^^^
  |
  = help: did you mean `read`?";
    assert_eq!(
        refusal("version: 1\npartitions:\n  vault: {dta: [key], default: reed}\n"),
        expected
    );
}

#[test]
fn mistakes_name_their_cause() {
    let many = Vec::from_iter((0..15).map(|index| format!("p{index}: {{}}"))).join(", ");
    for (text, expected) in [
        ("partitions: {a: {}, a: {}}", "duplicate key `a`"),
        ("partitions: {shared: {}}", "cannot name a partition"),
        ("partitions: {\"a b\": {}}", "cannot name a partition"),
        ("partitions: {}", "no partition"),
        (&format!("partitions: {{{many}}}"), "too many partitions"),
        ("partitions: {a: {rest: true}, b: {rest: true}}", "two partitions take the rest"),
        ("partitions: {a: {libraries: libz.so.1}, b: {libraries: libz.so.1}}", "in two partitions"),
        ("partitions: {a: {libraries: ld-linux-x86-64.so.2}}", "the loader"),
        ("partitions: {a: {data: [*_key]}}", "in quotes"),
        ("partitions: {a: {code: [f(int, char)]}}", "in quotes"),
        ("partitions: {a: {code: [a.c: f]}}", "no space after its colon"),
        ("partitions:\n\ta: {}", "not tabs"),
        ("partitions: {a: {}}\n---\nlockdown: true", "one YAML document"),
        ("partitions: {a: {}}\ngrants: {code: f, partition: a}", "missing `rights`"),
        (
            "partitions: {a: {}}\ngrants: {code: f, partition: a, rights: none}",
            "`read`, `read-write`",
        ),
        ("partitions: {a: {}}\nallocations: {code: f, partition: b}", "unknown partition `b`"),
        (
            "partitions: {a: {}}\nallocations: {lines: \"a.c:9-2\", partition: a}",
            "lower line first",
        ),
        ("partitions: {a: {}}\nallocators: {free: f, size: 2}", "does not go with"),
        ("partitions: {a: {}}\nallocators: {reallocate: f, size: 1}", "two meanings"),
        ("partitions: {a: {}}\nallocators: {allocate: f, size: 7}", "first six"),
        ("partitions: {a: {}}\nreferences: {at: 0xzz, means: none}", "not a place"),
    ] {
        let message = refusal(&format!("version: 1\n{text}"));
        assert!(message.contains(expected), "{expected:?} not in:\n{message}");
    }
    assert!(refusal(&format!("```yaml\n{SAMPLE}```\n")).contains("Markdown"));
    assert!(refusal("").contains("missing `version`"));
    assert!(refusal("version: 2\npartitions: {a: {}}").contains("not a known policy version"));
}

#[test]
fn limits_stop_hostile_policies() {
    let doubling = (1..40).map(|n| format!("a{n}: &a{n} [*a{0}, *a{0}]\n", n - 1));
    assert!(
        refusal(&format!("a0: &a0 x\n{}", String::from_iter(doubling))).contains("expands to over")
    );
    assert!(refusal(&format!("{}{}", "[".repeat(100), "]".repeat(100))).contains("levels deep"));
    assert!(refusal(&" ".repeat(SIZE_LIMIT + 1)).contains("over 16 MiB"));
}

#[test]
fn the_schema_lists_the_keys_that_are_read() {
    let schema: serde_json::Value = serde_json::from_str(&json_schema()).unwrap();
    let partition = &schema["properties"]["partitions"]["additionalProperties"];
    assert_eq!(partition["properties"]["stack"]["enum"], serde_json::json!(["private", "shared"]));
    assert_eq!(partition["properties"].as_object().unwrap().len(), keys::PARTITION.len());
    assert_eq!(partition["additionalProperties"], false);
}

#[test]
fn selectors_know_how_names_are_spelt() {
    for (selector, name, is_match) in [
        ("Box::get", "Box<int>::get<2>", true),
        ("Box<*>::get", "Box<char const*>::get", true),
        (r"Box<const char \*>::get", "Box<char const*>::get", true),
        ("Box<unsigned long>::get", "Box<long unsigned int>::get", true),
        ("*Key*", "std::vector<Key>::push_back", false),
        ("A::operator*", "A::operator+", false),
        ("A::operator()", "A::operator()", true),
        ("::(anonymous namespace)::key", "key", true),
        ("count", "sign::count", false),
    ] {
        assert_eq!(Selector::parse(selector).unwrap().matches_name(name), is_match, "{selector}");
    }
    let selector =
        Selector::parse("a.c:f(const std::vector<const int> &, unsigned) const").unwrap();
    assert_eq!(selector.exact_name(), Some("f"));
    assert!(selector.matches_signature("(std::vector<int const> const&, unsigned int) const"));
    assert!(!selector.matches_signature("(std::vector<int const> const&, unsigned int)"));
    assert!(!Selector::parse("*key*").unwrap().matches_alias("_Z4signP3key"));
    let path = PathPattern::parse("./src/key.c").unwrap();
    assert!(path.matches("/build/src/key.c") && !path.matches("/build/mysrc/key.c"));
}

/// The definition of wildcards, at exponential cost.
fn matches_by_definition(pattern: &[char], text: &[char]) -> bool {
    match (pattern, text) {
        (['*', rest @ ..], _) => {
            (0..=text.len()).any(|taken| matches_by_definition(rest, &text[taken..]))
        }
        ([wanted, rest @ ..], [next, text @ ..]) => {
            (*wanted == '?' || wanted == next) && matches_by_definition(rest, text)
        }
        _ => pattern.is_empty() && text.is_empty(),
    }
}

proptest! {
    #![proptest_config(Config { cases: 2000, ..seeded() })]

    #[test]
    fn wildcards_follow_their_definition(pattern in "[aé*?]{0,6}", text in "[aé]{0,7}") {
        let characters = |text: &str| Vec::from_iter(text.chars());
        let expected = matches_by_definition(&characters(&pattern), &characters(&text));
        prop_assert_eq!(Pattern::new(&pattern).matches(&text), expected);
    }

    #[test]
    fn a_covering_pattern_matches_no_less(wide in "[ab*?]{0,4}", narrow in "[ab*?]{0,4}", text in "[ab]{0,4}") {
        let (wide, narrow) = (Pattern::new(&wide), Pattern::new(&narrow));
        prop_assert!(!(wide.covers(&narrow) && narrow.matches(&text)) || wide.matches(&text));
    }

    #[test]
    fn an_escaped_name_selects_itself_exactly(name in r"[a-c]{1,3}(<[a-c*?]{1,3}(, const int \*)?>)?(::[a-c*\\]{1,3})?") {
        let selector = Selector::parse(&Pattern::escape(&name)).unwrap();
        prop_assert!(selector.matches_name(&name));
        prop_assert_eq!(Selector::key(selector.exact_name().unwrap()), Selector::key(&name));
    }

    #[test]
    fn a_damaged_policy_is_read_or_refused_with_its_place(
        edits in prop::collection::vec((0..SAMPLE.len(), r#"[\[\]{}*&:,"'<>()\\ \n\té#!|-]{0,3}"#), 1..4),
    ) {
        let mut bytes = SAMPLE.as_bytes().to_vec();
        for (position, text) in edits {
            let position = position.min(bytes.len() - 1);
            bytes.splice(position..=position, text.bytes());
        }
        if let Err(error) = Policy::from_bytes("p.yaml", &bytes) {
            prop_assert!(error.to_string().contains("--> p.yaml:"), "{error:#}");
        }
    }
}
