//! Seeded programs whose arrays touch, and which use them in the ways of `fixtures/data/idioms.*`.
//! Each has arrays named `array_N`, and prints what every use returns.

use std::fs;
use std::path::PathBuf;

use fastrand::Rng;
use polytope_tests::{Job, cached, fixture, root};

const READERS: &str = "FORWARD BACKWARD COUNT_UP COUNT_DOWN COUNT_FROM_ONE REST SEARCH INDEX \
    FROM_ONE FROM_END FOLLOWING LETTER POSITION CONTAINS REMAINING RANGE_CALL END_CALL ACCESSORS \
    BUMP RING SPAN LIMIT OPEN_SPAN ALIAS PASS WINDOW YEARS DIGIT HASH BISECT FIND_LAST STRIDE \
    LARGEST";
const WRITERS: &str = "FILL SHIFT DIGITS STACK CLEAR REVERSE INSERT PREFIX SLIDE PAD PUSH";
const PAIRS: &str = "COPY MIRROR DRAIN DOT DIFFER EITHER FLIP";

const CXX_READERS: &str = "RANGE_FOR RANGE_BACK ACCUMULATE FIND LOWER_BOUND MAXIMUM INDEX FROM_ONE";
const CXX_WRITERS: &str = "SORT ROTATE TURN MAKE_ROOM FILL_REST";

const RUST_READERS: &str = "FORWARD BACKWARD REST INDEX FROM_ONE FROM_END LETTER SEARCH BISECT \
    WINDOWS CHUNKS ITERATOR FORMAT";
const RUST_WRITERS: &str = "FILL REVERSE ROTATE SHIFT";

/// An element type, the member that holds its number, and an initialiser for that.
const ELEMENTS: [[&str; 3]; 6] = [
    ["unsigned char", "", "#"],
    ["short", "", "#"],
    ["int", "", "#"],
    ["long", "", "#"],
    ["struct pair", ".value", "{#, 0}"],
    ["struct triple", ".value", "{0, #, 0}"],
];

const LENGTHS: [usize; 8] = [8, 16, 26, 32, 32, 64, 100, 256];

struct Writer {
    rng: Rng,
    data: Vec<String>,
    code: Vec<String>,
    calls: Vec<String>,
}

/// The cached folder of this seed's `program`, and the command that built it.
pub fn compiled(seed: u64) -> (PathBuf, String) {
    let mut builds = builds();
    let (extension, command) = builds.swap_remove(seed as usize % builds.len());
    let (name, text) = (format!("program.{extension}"), program(extension, seed));
    let script = root().join("tests/attribution/compile");
    let idioms = ["h", "hh", "rs"].map(|it| fixture(&format!("data/idioms.{it}")));
    let inputs = idioms.iter().chain([&script]).map(|it| fs::read_to_string(it).unwrap());
    let recipe = format!("{command}{text}{}", String::from_iter(inputs));
    let folder = cached("idioms", &recipe, |folder| {
        fs::write(folder.join(&name), &text).unwrap();
        let job = Job::new(&script).arg(&name).args(command.split_whitespace());
        job.in_folder(folder).hung_after(1200).run().expect_success();
    });
    (folder, command)
}

/// The program in the language that has this file name extension.
fn program(extension: &str, seed: u64) -> String {
    let rng = Rng::with_seed(seed);
    let mut writer = Writer { rng, data: Vec::new(), code: Vec::new(), calls: Vec::new() };
    match extension {
        "c" => (0..32).for_each(|number| writer.c_array(number)),
        "cc" => (0..20).for_each(|number| writer.cxx_array(number)),
        _ => (0..20).for_each(|number| writer.rust_array(number)),
    }
    let [data, code, calls] = [writer.data, writer.code, writer.calls].map(|it| it.join("\n"));
    let c_main = "int main(void) { for (long n = 1; n <= hide(3); n++)";
    let (head, main) = match extension {
        "c" => ("#include \"idioms.h\"", c_main),
        "cc" => ("#include \"idioms.hh\"", c_main),
        _ => ("include!(\"idioms.rs\");", "fn main() { for n in 1..=black_box(3)"),
    };
    format!("{head}\n{data}\n{code}\n{main} {{\n{calls}\n}} }}\n")
}

impl Writer {
    fn c_array(&mut self, number: usize) {
        let [kind, member, initialiser] = self.rng.choice(ELEMENTS).unwrap();
        let length = self.rng.choice(LENGTHS).unwrap();
        let linkage = self.rng.choice(["", "static "]).unwrap();
        let values = format!(" = {{{}}}", self.values(initialiser, length));
        let (qualifier, values) =
            self.rng.choice([("", ""), ("", &values), ("const ", &values)]).unwrap();
        let declare = |name: &str| format!("{linkage}{qualifier}{kind} {name}[{length}]{values};");
        let (array, twin) = (format!("array_{number}"), format!("twin_{number}"));
        let writers = if qualifier.is_empty() { WRITERS } else { "" };

        self.data.push(declare(&array));
        self.use_in_c(&[READERS, writers], &array, member);
        match self.rng.u8(..6) {
            0 => {
                let value = self.rng.choice(["", " = 1"]).unwrap();
                self.data.push(format!("{linkage}long count_{number}{value};"));
                self.print(&format!("*(long *)hide((long)&count_{number})"));
            }
            1 => {
                self.data.push(format!("{linkage}struct buffer buffer_{number};"));
                self.print(&format!("(long)++buffer_{number}.bytes[n]"));
            }
            2 | 3 if qualifier.is_empty() => {
                self.data.push(declare(&twin));
                self.use_in_c(&[PAIRS], &array, &format!("{member}, {twin}"));
                self.use_in_c(&[WRITERS], &twin, member);
            }
            _ => {}
        }
    }

    fn cxx_array(&mut self, number: usize) {
        let elements = ELEMENTS.into_iter().chain([["object", ".value", "#"]]);
        let [kind, member, initialiser] = self.rng.choice(Vec::from_iter(elements)).unwrap();
        let length = self.rng.choice(LENGTHS).unwrap();
        let values = self.values(initialiser, length);
        let (qualifier, values) =
            self.rng.choice([("", ""), ("static ", &values), ("const ", &values)]).unwrap();
        let array = format!("array_{number}");
        self.data.push(match self.rng.bool() {
            true => format!("{qualifier}{kind} {array}[{length}]{{{values}}};"),
            false => format!("{qualifier}std::array<{kind}, {length}> {array}{{{{{values}}}}};"),
        });
        let writers = if qualifier == "const " { "" } else { CXX_WRITERS };
        self.use_in_c(&[CXX_READERS, writers], &array, member);
    }

    fn rust_array(&mut self, number: usize) {
        let kind = self.rng.choice(["u8", "u16", "u32", "u64"]).unwrap();
        let length = self.rng.choice(LENGTHS).unwrap();
        let (zeros, values) = (format!("0; {length}"), self.values("#", length));
        let (qualifier, values) =
            self.rng.choice([("mut ", &zeros), ("mut ", &values), ("", &values)]).unwrap();
        self.data
            .push(format!("static {qualifier}array_{number}: [{kind}; {length}] = [{values}];"));
        let writers = if qualifier.is_empty() { "" } else { RUST_WRITERS };
        for idiom in self.idioms(&[RUST_READERS, writers]) {
            let name = format!("{}_{number}", idiom.to_lowercase());
            let body = format!("unsafe {{ {idiom}!(array_{number}, n) }}");
            self.code.push(format!("#[inline(never)] fn {name}(n: usize) -> usize {{ {body} }}"));
            self.calls.push(format!("println!(\"{name} {{}}\", {name}(n));"));
        }
    }

    fn use_in_c(&mut self, lists: &[&'static str], array: &str, arguments: &str) {
        for idiom in self.idioms(lists) {
            let name = format!("{}_{array}", idiom.to_lowercase());
            self.code.push(format!("{idiom}({name}, {array}, {arguments})"));
            self.print(&format!("{name}(n)"));
        }
    }

    fn print(&mut self, number: &str) {
        self.calls.push(format!("printf(\"%s %ld\\n\", {number:?}, {number});"));
    }

    /// One to three different words of these lists.
    fn idioms(&mut self, lists: &[&'static str]) -> Vec<&'static str> {
        let mut idioms: Vec<_> = lists.iter().flat_map(|it| it.split_whitespace()).collect();
        self.rng.shuffle(&mut idioms);
        idioms.truncate(self.rng.usize(1..4));
        idioms
    }

    fn values(&mut self, initialiser: &str, length: usize) -> String {
        let values =
            (0..length).map(|_| initialiser.replace('#', &self.rng.u8(1..100).to_string()));
        values.collect::<Vec<_>>().join(", ")
    }
}

/// The language and command of each way to build a generated program. The seed picks one.
fn builds() -> Vec<(&'static str, String)> {
    const LEVELS: [&str; 7] =
        ["-O2", "-O0", "-O3 -mavx2", "-Os", "-O1", "-O3 -funroll-loops", "-O2 -mcmodel=medium"];
    const FIXED: &str = "-fno-pie -no-pie";
    let mut builds = Vec::new();
    for level in LEVELS {
        for (compiler, placement) in [("gcc", ""), ("clang", FIXED), ("gcc", FIXED), ("clang", "")]
        {
            builds.push(("c", format!("{compiler} {level} {placement}")));
        }
    }
    let others = [
        ("c", "gcc -O2 -flto".into()),
        ("c", format!("gcc -O3 -flto {FIXED}")),
        ("c", "gcc -O2 -mcmodel=medium -mlarge-data-threshold=100".into()),
        ("c", "gcc -O2 -mcmodel=large".into()),
        ("c", "gcc -O2 -fPIC".into()),
        ("cc", "g++ -O2".into()),
        ("cc", format!("g++ -O3 {FIXED}")),
        ("cc", "g++ -O0".into()),
        ("cc", "clang++ -O2".into()),
        ("cc", format!("clang++ -Os {FIXED}")),
        ("rs", "rustc -O".into()),
        ("rs", "rustc -O -Crelocation-model=static".into()),
        ("rs", "rustc".into()),
    ];
    builds.extend(others);
    builds
}
