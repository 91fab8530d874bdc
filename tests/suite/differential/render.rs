//! Writes a generated program as C++ over `fixtures/differential/routes.h`, and its policy as YAML.

use super::generate::{Access, BLOCKS, Program, Route, Step};

pub fn source(program: &Program) -> String {
    let variables = 0..program.partitions.len();
    let mut text = format!("enum {{ VARIABLES = {}, BLOCKS = {BLOCKS} }};\n", variables.len());
    text += "#include \"routes.h\"\n";
    text.extend(variables.clone().map(|n| format!("char v{n}[{}] = {{1}};\n", 3 + 40 * n)));
    let addresses: String = variables.map(|n| format!("v{n}, ")).collect();
    text += &format!("char *volatile targets[VARIABLES + BLOCKS] = {{{addresses}}};\n");
    for (index, function) in program.functions.iter().enumerate().rev() {
        let kind = if function.inlined { "INLINE" } else { "KEEP" };
        text += &format!("{kind} void f{index}(Exits exits) {{\n");
        text.extend(
            function.steps.iter().map(|&step| format!("    {};\n", statement(index, step))),
        );
        text += "}\n";
    }
    text + "int main(int argc, char **argv) { start(argc, argv); f0({}); }\n"
}

fn statement(function: usize, step: Step) -> String {
    match step {
        Step::Probe => format!("probe({function})"),
        Step::Allocate(block) => format!("targets[VARIABLES + {block}] = (char *)calloc(9, 1)"),
        Step::Throw => "if (exits.can_throw) throw 1".to_owned(),
        Step::Longjmp => "if (exits.jump) longjmp(*exits.jump, 1)".to_owned(),
        Step::Call(route, callee) => match route {
            Route::Direct => format!("f{callee}(exits)"),
            Route::Pointer => format!("hide(f{callee})(exits)"),
            Route::Callback => format!("by_callback(f{callee})"),
            Route::Catching => {
                format!("try {{ f{callee}({{true, exits.jump}}); }} catch (int) {{}}")
            }
            Route::Setjmp => format!("by_setjmp(f{callee}, exits)"),
            Route::Signal => format!("by_signal(f{callee})"),
            Route::Coroutine => format!("by_coroutine(f{callee})"),
        },
    }
}

pub fn policy(program: &Program) -> String {
    let word = |access| ["none", "read", "read-write"][access as Access as usize];
    let kind = |private| if private { "private" } else { "shared" };
    let functions = || program.functions.iter().enumerate();
    let mut text = String::from("version: 1\npartitions:\n");
    for (index, partition) in program.partitions.iter().enumerate() {
        let members = functions().filter(|(_, function)| function.partition == Some(index));
        text += &format!(
            "  p{index}: {{data: [v{index}], code: [{}], default: {}, heap: {}, stack: {}}}\n",
            members.map(|(n, _)| format!("f{n}")).collect::<Vec<_>>().join(", "),
            word(partition.default),
            kind(partition.private_heap),
            kind(partition.private_stack),
        );
    }
    let grants = functions().filter_map(|(n, function)| {
        let (partition, access) = function.grant?;
        Some(format!("\n  {{code: [f{n}], partition: p{partition}, rights: {}}},", word(access)))
    });
    text + "grants: [" + &grants.collect::<String>() + "\n  ]\n"
}
