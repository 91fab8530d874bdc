//! The keys of policy version 1, listed once for the reader and for the JSON Schema.

use polytope_abi::MAX_PARTITIONS;
use polytope_abi::rights::Access;
use serde_json::{Value, json};

use super::LoanRights;

/// The longest partition name.
pub const NAME_LIMIT: usize = 31;
/// The word for no partition, and for the ordinary heap.
pub const SHARED: &str = "shared";
/// The values of `default`; a grant takes all but the first.
pub const ACCESS: &[(&str, Access)] =
    &[("none", Access::None), ("read", Access::Read), ("read-write", Access::ReadWrite)];
/// The values of `heap`, `stack` and `mappings`, with whether each means private.
pub const PRIVACY: &[(&str, bool)] = &[("private", true), (SHARED, false)];
/// The values of a loan's `rights`.
pub const LOAN_RIGHTS: &[(&str, LoanRights)] = &[
    ("read", LoanRights::Read),
    ("read-write", LoanRights::ReadWrite),
    ("append", LoanRights::Append),
];
/// How many arguments are passed in registers.
pub const REGISTER_ARGUMENTS: u8 = 6;

/// A key: its name, its value and what it is for.
pub struct Key(pub &'static str, Form, &'static str);

enum Form {
    Version,
    Flag,
    Text,
    Texts,
    Code,
    LoanRights,
    Site,
    Arguments,
    Warning,
    Position,
    Access(&'static [(&'static str, Access)]),
    Privacy,
    Partitions,
    Map(&'static [Key]),
    Rules(&'static [Key], &'static [&'static str]),
}

/// The keys at the top.
pub const POLICY: &[Key] = &[
    Key("version", Form::Version, "The version of the policy format."),
    Key("partitions", Form::Partitions, "The partitions, by name."),
    Key(
        SHARED,
        Form::Map(SHARED_ITEMS),
        "What is in no partition, whatever a broader selector says.",
    ),
    Key(
        "grants",
        Form::Rules(GRANT, &["partition", "rights"]),
        "Rights added while some code runs.",
    ),
    Key(
        "allocations",
        Form::Rules(ALLOCATION, &["partition"]),
        "Where some code's allocations go.",
    ),
    Key("allocators", Form::Rules(ALLOCATOR, &[]), "The program's own allocator functions."),
    Key(
        "references",
        Form::Rules(REFERENCE, &["at", "means"]),
        "What undecidable references mean.",
    ),
    Key(
        "loans",
        Form::Rules(LOAN, &["to", "buffer", "rights"]),
        "Buffers that a library may use during one call.",
    ),
    Key("build_id", Form::Text, "The build of the input that the addresses here belong to."),
    Key("lockdown", Form::Flag, "Close the kernel's side doors to partition memory."),
    Key("wipe_freed", Form::Flag, "Zero blocks of the ordinary heap when they are freed."),
    Key(
        "accept",
        Form::Rules(ACCEPTANCE, &["warning", "reason"]),
        "Warnings that do no harm here.",
    ),
];

/// The keys of a partition.
pub const PARTITION: &[Key] = &[
    Key("default", Form::Access(ACCESS), "Everyone else's rights here (default: none)."),
    Key("data", Form::Texts, "Selectors of its variables."),
    Key(
        "secrets",
        Form::Texts,
        "Variables and members that must lie in it, with what they point to.",
    ),
    Key("code", Form::Code, "Selectors of its functions."),
    Key("units", Form::Texts, "Source files whose functions and writable variables it takes."),
    Key("libraries", Form::Texts, "Sonames of shared libraries that it takes."),
    Key("rest", Form::Flag, "Take the functions and writable variables that nothing else names."),
    Key("heap", Form::Privacy, "Where its code allocates (default: private)."),
    Key("stack", Form::Privacy, "Which stack its code runs on (default: shared)."),
    Key(
        "mappings",
        Form::Privacy,
        "Who owns anonymous memory that its code maps (default: shared).",
    ),
    Key("core_dumps", Form::Flag, "Let its memory appear in core dumps."),
    Key("entries", Form::Code, "Selectors of the only functions that other code may call."),
    Key("cfi", Form::Flag, "Check indirect calls and jumps made with its rights."),
    Key("locked", Form::Flag, "Keep its memory out of swap."),
    Key("environment", Form::Texts, "Environment variables whose values it takes at start-up."),
    Key("arguments", Form::Arguments, "Arguments that it takes at start-up: 2, --key or --key=*."),
];

/// The keys of `shared`.
pub const SHARED_ITEMS: &[Key] = &[
    Key("data", Form::Texts, "Selectors of variables."),
    Key("code", Form::Code, "Selectors of functions."),
];

const CODE: Key = Key("code", Form::Code, "Selectors of functions.");
const LINES: Key =
    Key("lines", Form::Code, "Source lines, such as server.c:120-124, or instructions by address.");

/// The keys of a grant.
pub const GRANT: &[Key] = &[
    CODE,
    LINES,
    Key("partition", Form::Text, "The partition that the rights are on."),
    Key("rights", Form::Access(ACCESS.split_at(1).1), "The rights."),
];

/// The keys of an allocation rule.
pub const ALLOCATION: &[Key] =
    &[CODE, LINES, Key("partition", Form::Text, "A partition, or shared for the ordinary heap.")];

/// The keys of an allocator.
pub const ALLOCATOR: &[Key] = &[
    Key("allocate", Form::Site, "A function like malloc or calloc."),
    Key("reallocate", Form::Site, "A function like realloc."),
    Key("free", Form::Site, "A function like free."),
    Key("size", Form::Position, "Which argument is the size, from 1."),
    Key("count", Form::Position, "Which argument the size is multiplied by, from 1."),
    Key("pointer", Form::Position, "Which argument is the block, from 1."),
];

/// The keys of a loan.
pub const LOAN: &[Key] = &[
    Key("to", Form::Texts, "Imported functions that borrow it."),
    Key("buffer", Form::Text, "The pointer: arg2, or a member such as arg1->next_in."),
    Key(
        "size",
        Form::Site,
        "Bytes, an argument or a member, or string (default: its type's size).",
    ),
    Key("rights", Form::LoanRights, "What the callee may do with it."),
];

/// The keys of a reference.
pub const REFERENCE: &[Key] = &[
    Key("at", Form::Site, "An instruction or data word: name+0x1c, or an address."),
    Key("means", Form::Text, "The selector of the variable it refers to, or none."),
];

/// The keys of an accepted warning.
pub const ACCEPTANCE: &[Key] = &[
    Key("warning", Form::Warning, "The name in brackets at the warning's end."),
    Key("about", Form::Texts, "Accept only those that mention one of these names."),
    Key("reason", Form::Text, "Why it does no harm."),
];

/// A JSON Schema of the policy, for editors.
pub fn json_schema() -> String {
    let mut schema = map_schema(POLICY, &["version", "partitions"]);
    schema["$schema"] = json!("http://json-schema.org/draft-07/schema#");
    schema["title"] = json!("Polytope policy, version 1");
    format!("{schema:#}\n")
}

fn map_schema(keys: &[Key], required: &[&str]) -> Value {
    let properties = keys.iter().map(|Key(name, form, description)| {
        let mut schema = form.schema();
        schema["description"] = json!(description);
        (name.to_string(), schema)
    });
    json!({
        "type": if required.is_empty() { json!(["object", "null"]) } else { json!("object") },
        "properties": serde_json::Map::from_iter(properties),
        "required": required,
        "additionalProperties": false,
    })
}

impl Form {
    fn schema(&self) -> Value {
        fn words<T>(choices: &[(&str, T)]) -> Value {
            json!({"enum": Vec::from_iter(choices.iter().map(|choice| choice.0))})
        }
        let one_or_many =
            |one: Value| json!({"anyOf": [{"type": "array", "items": one}, one, {"type": "null"}]});
        match self {
            Self::Version => json!({"const": 1}),
            Self::Flag => json!({"type": "boolean"}),
            Self::Text => json!({"type": "string"}),
            Self::Texts => one_or_many(Self::Text.schema()),
            Self::Site => json!({"type": ["string", "integer"]}),
            Self::LoanRights => words(LOAN_RIGHTS),
            Self::Code | Self::Arguments => one_or_many(Self::Site.schema()),
            Self::Position => {
                json!({"type": "integer", "minimum": 1, "maximum": REGISTER_ARGUMENTS})
            }
            Self::Access(choices) => words(choices),
            Self::Warning => words(crate::warning::Kind::NAMES),
            Self::Privacy => words(PRIVACY),
            Self::Map(keys) => map_schema(keys, &[]),
            Self::Rules(keys, required) => one_or_many(map_schema(keys, required)),
            Self::Partitions => json!({
                "type": "object",
                "minProperties": 1,
                "maxProperties": MAX_PARTITIONS,
                "propertyNames": {
                    "pattern": "^[A-Za-z_][A-Za-z0-9_-]*$",
                    "maxLength": NAME_LIMIT,
                    "not": {"const": SHARED},
                },
                "additionalProperties": map_schema(PARTITION, &[]),
            }),
        }
    }
}
