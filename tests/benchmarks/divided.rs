//! The worst case: Debian's programs in one partition, and all their libraries in another.

use std::fs;
use std::path::Path;
use std::process::Command;

use polytope_tests::{Backend, Job, fixture, programs};

use crate::Bench;
use crate::measure::{race, usage};
use crate::programs::{counted, counter};
use crate::report::Report;
use crate::row::Row;

/// The rights must differ between the two sides, or a crossing would execute no `WRPKRU`.
const CLOSED: &str = "default: none";
/// For a program that writes to its libraries' blocks.
const READABLE: &str = "default: read, heap: shared";

const PROGRAMS: [(&str, &str, &[&str]); 5] = [
    ("xz", CLOSED, &["-2", "--threads=1", "--stdout", "text"]),
    ("bzip2", CLOSED, &["--stdout", "text"]),
    // With its output in /dev/null grep stops at the first match, which is the last line.
    ("grep", CLOSED, &["-P", r"^(\w+) \1 \1$", "long"]),
    ("xmllint", READABLE, &["--format", "tree.xml"]),
    ("sqlite3", READABLE, &[":memory:", ".read query.sql"]),
];

/// The libraries that `program` names, less glibc's, which cannot be in a partition.
fn libraries(program: &Path) -> String {
    let bytes = fs::read(program).unwrap();
    let mut names = goblin::elf::Elf::parse(&bytes).unwrap().libraries;
    names.retain(|name| !["libc.so", "libm.so", "ld-linux"].iter().any(|it| name.starts_with(it)));
    names.join(", ")
}

pub fn programs(bench: &Bench, report: &mut Report) {
    let folder = bench.scratch.folder("divided");
    let prepare = r#"
        head -c 4000000 "$1/sqlite3.c" >text
        { cat text text text text text text; printf '\nend end end\n'; } >long
        cp "$2" query.sql
        { echo '<rows>'; seq 150000 | sed 's|.*|<row id="&"><name>row &</name></row>|'; echo '</rows>'; } >tree.xml"#;
    let inputs = [programs::sqlite_amalgamation(), fixture("benchmarks/query.sql")];
    Job::script(prepare).args(inputs).in_folder(&folder).run().expect_success();
    for (name, access, arguments) in PROGRAMS {
        let original = Path::new("/usr/bin").join(name);
        // The programs pass their own buffers to the libraries.
        let policy = format!(
            "{{version: 1, partitions: {{app: {{rest: true, default: read-write}}, \
             libraries: {{libraries: [{}], {access}}}}}}}",
            libraries(&original)
        );
        let protected = bench.protect(&original, &policy, Backend::Keys);
        let [[before, ..], [after, ..]] = race(bench.budget(20.0), [&original, &protected], |it| {
            usage(Command::new(it).args(arguments).current_dir(&folder))
        });
        let what = format!("{name}, divided from its libraries");
        report.rows.push(Row::new(&what, bench.keys, "ms", [&before, &after]));

        let job = Job::new(bench.stand_in(&original, &policy)).args(arguments).in_folder(&folder);
        let writes = counted(&job.env("LD_PRELOAD", counter(bench)).run().expect_success());
        report.imply(&format!("{name}, one run"), writes, before.median() / 1e3);
    }
}
