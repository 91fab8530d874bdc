//! Seeded programs whose arrays touch, and which use them in the ways of `fixtures/data/idioms.*`.
//! Types, lengths, alignments, what lies between, and the offsets in indices are all drawn at random.
//! Each has arrays named `array_N`, and prints what every use returns.

use std::fs;
use std::path::PathBuf;

use fastrand::Rng;
use polytope_tests::{Job, cached, fixture, root};

const READERS: &str = "FORWARD BACKWARD COUNT_UP COUNT_DOWN COUNT_FROM_ONE REST SEARCH INDEX \
    FROM_ONE FROM_END FOLLOWING LETTER POSITION CONTAINS REMAINING RANGE_CALL END_CALL ACCESSORS \
    BUMP RING SPAN LIMIT OPEN_SPAN ALIAS PASS WINDOW YEARS DIGIT HASH BISECT FIND_LAST STRIDE \
    LARGEST OFFSET NARROW_OFFSET OFFSET_BACK OFFSET_LOOP OFFSET_DOWN OFFSET_SUM OFFSET_RESULT \
    OFFSET_ARGUMENT OFFSET_STORE OFFSET_LOCAL OFFSET_POSITION OFFSET_COPY DISTANCE SEVENTH \
    LISTED";
const WRITERS: &str = "FILL SHIFT DIGITS STACK CLEAR REVERSE INSERT PREFIX SLIDE PAD PUSH \
    OFFSET_WRITE";
const PAIRS: &str = "COPY MIRROR DRAIN DOT DIFFER EITHER FLIP";

const CXX_READERS: &str = "RANGE_FOR RANGE_BACK ACCUMULATE FIND LOWER_BOUND MAXIMUM INDEX FROM_ONE \
    OFFSET OFFSET_LOOP";
const CXX_WRITERS: &str = "SORT ROTATE TURN MAKE_ROOM FILL_REST";

const RUST_READERS: &str = "FORWARD BACKWARD REST INDEX FROM_ONE FROM_END LETTER SEARCH BISECT \
    WINDOWS CHUNKS ITERATOR FORMAT";
const RUST_WRITERS: &str = "FILL REVERSE ROTATE SHIFT";

const NUMBERS: [&str; 5] = ["unsigned char", "short", "int", "unsigned", "long"];

/// An element type, the member that holds its number, and an initialiser for that.
type Element = [String; 3];

struct Writer {
    rng: Rng,
    data: Vec<String>,
    code: Vec<String>,
    calls: Vec<String>,
    /// The sizes of the arrays so far, in elements.
    lengths: Vec<usize>,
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
    let mut writer =
        Writer { rng, data: Vec::new(), code: Vec::new(), calls: Vec::new(), lengths: Vec::new() };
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
    fn element(&mut self, number: usize) -> Element {
        let kind = self.rng.choice(NUMBERS).unwrap();
        if self.rng.u8(..3) > 0 {
            return [kind, "", "#"].map(String::from);
        }
        let [before, after] = [(); 2].map(|()| self.rng.usize(..5));
        let mut filler = |name: &str, count: usize| {
            let members =
                (0..count).map(|it| format!("{} {name}{it};", self.rng.choice(NUMBERS).unwrap()));
            String::from_iter(members)
        };
        let members =
            format!("{} {kind} value; {}", filler("before", before / 2), filler("after", after));
        self.data.push(format!("struct element_{number} {{ {members} }};"));
        let initialiser = format!("{{{}#}}", "0, ".repeat(before / 2));
        [format!("struct element_{number}"), ".value".into(), initialiser]
    }

    fn length(&mut self) -> usize {
        let most = 8 << self.rng.u8(..6);
        let length = match self.rng.u8(..4) {
            0 => most,
            _ => self.rng.usize(6..=most),
        };
        self.lengths.push(length);
        length
    }

    /// A number for an index to be offset by. Some lead exactly to a neighbour's start.
    fn offset(&mut self) -> i64 {
        let neighbours = self.lengths.iter().rev().take(3);
        let size = match self.rng.u8(..3) {
            0 => *self.rng.choice(neighbours).unwrap() as i64,
            _ => {
                let most = 2 << self.rng.u8(..17);
                self.rng.i64(1..=most)
            }
        };
        if self.rng.u8(..4) == 0 { -size } else { size }
    }

    fn c_array(&mut self, number: usize) {
        let [kind, member, initialiser] = &self.element(number);
        let length = self.length();
        let linkage = self.rng.choice(["", "static "]).unwrap();
        let values = format!("{{{}}}", self.values(initialiser, length));
        let (qualifier, values) =
            self.rng.choice([("", None), ("", Some(&values)), ("const ", Some(&values))]).unwrap();
        // Without this, compilers align an array so widely that padding mostly follows.
        let packed = format!("__attribute__((aligned(__alignof__({kind}))))");
        let alignment = self.rng.choice(["", &packed]).unwrap();
        let is_member = self.rng.u8(..6) == 0;
        let declare = |name: &str| match (is_member, values) {
            (false, None) => format!("{linkage}{kind} {name}[{length}] {alignment};"),
            (false, Some(it)) => {
                format!("{linkage}{qualifier}{kind} {name}[{length}] {alignment} = {it};")
            }
            (true, _) => format!(
                "{linkage}{qualifier}struct {{ {kind} head, items[{length}]; }} {name}_in {alignment}{};\n\
                 #define {name} {name}_in.items",
                values.map_or(String::new(), |it| format!(" = {{.items = {it}}}"))
            ),
        };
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
        let [kind, member, initialiser] = &match self.rng.u8(..7) {
            0 => ["object", ".value", "#"].map(String::from),
            _ => self.element(number),
        };
        let length = self.length();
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
        let length = self.length();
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
            let offset = self.offset();
            self.code.push(format!(
                "#undef K\n#define K ({offset})\n{idiom}({name}, {array}, {arguments})"
            ));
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

pub fn build_count() -> u64 {
    builds().len() as u64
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
        ("c", "gcc -O2 -Wl,-q".into()),
        ("c", format!("clang -O2 -Wl,-q {FIXED}")),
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
