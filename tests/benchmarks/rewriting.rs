//! The size of the output, and the rewriter's own time and memory.

use std::fs;
use std::path::{Path, PathBuf};
use std::process::Command;

use polytope_tests::{Backend, Build, Job, cached, policy_example, programs, protect, rewriter};

use crate::Bench;
use crate::measure::{Samples, race, usage};
use crate::report::{Basis, Comparison, Report};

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
    report.compare(Comparison::new(what, Basis::Native, "KB", &before, &after).at_most(1.03));
    let runtime = kilobytes(&folder.join("libpolytope.so.1"));
    report.state("size of the runtime", Basis::Native, runtime, "KB", 150.0);
}

pub fn speed(bench: &Bench, report: &mut Report) {
    let output = bench.scratch.folder("rewriting").join("output");
    let rewrite = |input: &Path, policy: &str| {
        let mut command = Command::new(rewriter());
        command.arg(input).arg("--policy").arg(bench.scratch.write("rewriting.yaml", policy));
        usage(command.arg("-o").arg(&output))
    };
    let patchelf = || {
        let arguments = ["--add-needed", "libpolytope.so.1", PYTHON, "--output"];
        usage(Command::new("patchelf").args(arguments).arg(&output))
    };
    let python = || rewrite(Path::new(PYTHON), PYTHON_POLICY);
    let contenders: [&dyn Fn() -> [f64; 2]; 2] = [&patchelf, &python];
    let [[theirs, _], [ours, memory]] = race(bench.rounds, contenders, |run| run());
    let what = "rewriting python3.11d, against `patchelf --add-needed`";
    report.compare(Comparison::new(what, Basis::Native, "s", &theirs, &ours).at_most(2.0));
    report.state("memory for rewriting python3.11d", Basis::Native, memory.median(), "MiB", 100.0);

    let policy = "{version: 1, partitions: {vault: {data: ['v*7'], code: ['f*7']}}}";
    let [small, large] = race(bench.rounds, [10, 100].map(generated), |it| rewrite(it, policy));
    for (index, (figure, unit)) in [("time", "s"), ("memory", "MiB")].into_iter().enumerate() {
        let what = format!("rewriting {figure} for ten times the input");
        let growth = large[index].over(&small[index]).median();
        let sizes = format!("{what} ({:.2} {unit} for the larger)", large[index].median());
        report.state(&sizes, Basis::Native, growth, "times", 10.0);
    }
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
    let mut texts: Vec<_> = (0..units).map(unit).collect();
    texts.push("long f9(long);\nint main(int count, char **words) { return f9(count); }\n".into());
    let folder = cached("generated", &texts.concat(), |folder| {
        let sources: Vec<_> = (0..texts.len()).map(|n| folder.join(format!("{n}.c"))).collect();
        sources.iter().zip(&texts).for_each(|(file, text)| fs::write(file, text).unwrap());
        Build::named("gcc-O2").compile(&sources, &folder.join("program"), &["-O1"]);
    });
    folder.join("program")
}
