//! Writes a generated program as C++ over `fixtures/differential/routes.h`, and its policy as YAML.

use super::generate::{Access, BLOCKS, Heap, Program, Route, Step};

/// The file of this partition's library, which is built from `fixtures/differential/relay.cc`.
pub fn library_name(partition: usize) -> String {
    format!("librelay{partition}.so")
}

/// The text of `program.cc`, and that of its policy.
pub fn render(program: &Program) -> (String, String) {
    let count = program.partitions.len();
    let mut source = vec![
        format!("#define SIGNATURE {}", program.signature),
        format!("enum {{ VARIABLES = {count}, BLOCKS = {BLOCKS} }};"),
        "#include \"routes.h\"".to_owned(),
    ];
    source.extend((0..count).map(|n| format!("USED char v{n}[{}] = {{1}}, *kept{n};", 3 + 40 * n)));
    source.extend(
        program.libraries().map(|n| format!("extern \"C\" Function relay{n}, tail_relay{n};")),
    );
    let addresses: String = (0..count).map(|n| format!("v{n}, ")).collect();
    source.push(format!("char *volatile targets[VARIABLES + BLOCKS] = {{{addresses}}};"));

    let mut extras = Extras::default();
    for (index, function) in program.functions.iter().enumerate().rev() {
        let kind = if function.inlined { "INLINE" } else { "KEEP" };
        source.push(format!("{kind} void f{index}(Exits exits PARAMETERS) {{"));
        extras.add(&format!("code: f{index}"), function.grant, function.rule);
        for line in &function.lines {
            source.push(format!("    {};", statement(index, line.step)));
            extras.add(&format!("lines: 'program.cc:{}'", source.len()), line.grant, line.rule);
        }
        source.push("}".to_owned());
    }
    source
        .push("int main(int argc, char **argv) { start(argc, argv); f0({} FRESH); }\n".to_owned());
    let Extras { grants, rules } = extras;
    let policy =
        format!("{}grants: [{grants}\n  ]\nallocations: [{rules}\n  ]\n", partitions(program));
    (source.join("\n"), policy)
}

fn statement(function: usize, step: Step) -> String {
    match step {
        Step::Probe => format!("probe({function}, SUM)"),
        Step::Allocate(block) => format!("targets[VARIABLES + {block}] = (char *)calloc(9, 1)"),
        Step::Keep(block, partition) => {
            format!("targets[VARIABLES + {block}] = kept{partition} = (char *)calloc(9, 1)")
        }
        Step::Grow(block) => format!("grow(VARIABLES + {block})"),
        Step::Throw => "if (exits.can_throw) throw 1".to_owned(),
        Step::Longjmp => "if (exits.jump) longjmp(*exits.jump, 1)".to_owned(),
        Step::Call(route, callee) => match route {
            Route::Direct => format!("f{callee}(exits PASSED_ON)"),
            Route::Pointer => format!("hide(f{callee})(exits PASSED_ON)"),
            Route::Callback => format!("by_callback(f{callee})"),
            Route::Catching => {
                format!("try {{ f{callee}({{true, exits.jump}} PASSED_ON); }} catch (int) {{}}")
            }
            Route::Setjmp => format!("by_setjmp(f{callee}, exits)"),
            Route::Signal => format!("by_signal(f{callee})"),
            Route::Coroutine => format!("by_coroutine(f{callee})"),
            Route::Thread => format!("by_thread(f{callee})"),
            Route::Library { partition, by_pointer, is_tail } => {
                let relay = format!("{}relay{partition}", if is_tail { "tail_" } else { "" });
                let relay = if by_pointer { format!("hide({relay})") } else { relay };
                format!("next_function = f{callee}, {relay}(exits PASSED_ON)")
            }
        },
    }
}

fn word(access: Access) -> &'static str {
    ["none", "read", "read-write"][access as usize]
}

fn partitions(program: &Program) -> String {
    let kind = |private| if private { "private" } else { "shared" };
    let mut text = format!("version: 1\nlockdown: {}\npartitions:\n", program.is_hardened);
    for (index, partition) in program.partitions.iter().enumerate() {
        let functions = program.functions.iter().enumerate();
        let members = functions.filter(|(_, function)| function.partition == Some(index));
        text += &format!(
            "  p{index}: {{data: [v{index}, kept{index}], code: [{}], libraries: [{}], default: {}, heap: {}, stack: {}, cfi: {}}}\n",
            members.map(|(n, _)| format!("f{n}")).collect::<Vec<_>>().join(", "),
            if partition.has_library { library_name(index) } else { String::new() },
            word(partition.default),
            kind(partition.private_heap),
            kind(partition.private_stack),
            program.is_hardened && index % 2 == 0,
        );
    }
    text
}

/// The entries of `grants` and of `allocations`.
#[derive(Default)]
struct Extras {
    grants: String,
    rules: String,
}

impl Extras {
    fn add(&mut self, place: &str, grant: Option<(usize, Access)>, rule: Option<Heap>) {
        if let Some((partition, access)) = grant {
            let rights = word(access);
            self.grants += &format!("\n  {{{place}, partition: p{partition}, rights: {rights}}},");
        }
        if let Some(heap) = rule {
            let heap = heap.map_or("shared".to_owned(), |partition| format!("p{partition}"));
            self.rules += &format!("\n  {{{place}, partition: {heap}}},");
        }
    }
}
