//! The size of the output, and the rewriter's own time and memory.

use std::fs;
use std::path::{Path, PathBuf};
use std::process::Command;

use polytope_tests::{Backend, Build, Job, cached, policy_example, programs, protect, rewriter};

use crate::Bench;
use crate::measure::{race, usage};
use crate::report::{Basis, Report};
use crate::row::{Row, Target};
use crate::samples::Samples;

const PYTHON: &str = "/usr/bin/python3.11d";
const PYTHON_POLICY: &str = "version: 1
partitions:
  hashing:
    data: [_Py_HashSecret]
    code: [_Py_HashRandomization_Init, pysiphash]
";

pub fn size(bench: &Bench, report: &mut Report) {
    let kilobytes = |file: &Path| fs::metadata(file).unwrap().len() as f64 / 1e3;
    let folder = bench.scratch.folder("size");
    let (original, protected) = (programs::nginx_tree().join("objs/nginx"), folder.join("nginx"));
    protect(&original, &policy_example("nginx.yaml"), &protected, Backend::Keys);
    let [before, after] = [original, protected].map(|program| {
        let stripped = folder.join("stripped");
        Job::new("strip").arg(program).arg("-o").arg(&stripped).run().expect_success();
        Samples(vec![kilobytes(&stripped)])
    });
    let what = "size of stripped nginx, without the runtime";
    let row = Row::new(what, Basis::Native, "KB", [&before, &after]);
    report.rows.push(row.aiming_at(Target::Ratio(1.03)));
    report.rows.push(Row {
        what: "size of the runtime".to_owned(),
        basis: Basis::Native,
        unit: "KB",
        baseline: None,
        ours: Samples(vec![kilobytes(&folder.join("libpolytope.so.1"))]),
        target: Target::Absolute(300.0),
    });
}

pub fn speed(bench: &Bench, report: &mut Report) {
    let output = bench.scratch.folder("rewriting").join("output");
    let produce = |command: &mut Command| {
        let figures = usage(command.arg(&output));
        fs::remove_file(&output).unwrap();
        figures
    };
    let rewrite = |input: &Path, policy: &str| {
        let policy = bench.scratch.write("rewriting.yaml", policy);
        produce(Command::new(rewriter()).arg(input).arg("--policy").arg(policy).arg("-o"))
    };
    let mut add = |what: &str, pair: [[Samples; 3]; 2], [time, memory]: [Target; 2]| {
        for (index, figure, unit, target) in [(1, "time", "ms", time), (2, "memory", "MiB", memory)]
        {
            let what = format!("rewriting {figure}, {what}");
            let row = Row::new(&what, Basis::Native, unit, pair.each_ref().map(|it| &it[index]));
            report.rows.push(row.aiming_at(target));
        }
    };

    let arguments = ["--add-needed", "libpolytope.so.1", PYTHON, "--output"];
    let patchelf = || produce(Command::new("patchelf").args(arguments));
    let python = || rewrite(Path::new(PYTHON), PYTHON_POLICY);
    let contenders: [&dyn Fn() -> [f64; 3]; 2] = [&patchelf, &python];
    let pair = race(bench.budget(8.0), contenders, |run| run());
    add("python3.11d, against patchelf", pair, [Target::Ratio(2.0), Target::Absolute(100.0)]);

    let policy = "{version: 1, partitions: {vault: {data: ['v*7'], code: ['f*7']}}}";
    let pair = race(bench.budget(10.0), [5, 50].map(generated), |it| rewrite(it, policy));
    add("ten times the input", pair, [Target::Ratio(10.0); 2]);
}

/// A program of so many units. Each has 500 functions and 500 variables, and calls the one before.
fn generated(units: usize) -> PathBuf {
    let unit = |unit: usize| {
        let mut text = String::new();
        for n in 500 * unit..500 * (unit + 1) {
            let callee = n.saturating_sub(501);
            text += &format!(
                "long v{n}[4], f{callee}(long);\n__attribute__((noinline)) \
                 long f{n}(long i) {{ return i ? f{callee}(i - 1) * 3 + v{n}[i & 3]++ : 0; }}\n"
            );
        }
        text
    };
    let main = "long f9(long);\nint main(int count, char **words) { return f9(count); }\n";
    let folder = cached("generated", &format!("{main}{}", unit(units - 1)), |folder| {
        let sources: Vec<_> = (0..=units).map(|n| folder.join(format!("{n}.c"))).collect();
        (0..units).for_each(|n| fs::write(&sources[n], unit(n)).unwrap());
        fs::write(&sources[units], main).unwrap();
        Build::named("gcc-O2").compile(&sources, &folder.join("program"), &["-O1"]);
    });
    folder.join("program")
}
