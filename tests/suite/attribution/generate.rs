//! Seeded C programs whose arrays touch, and which use them in the ways of `fixtures/data/idioms.h`.

use std::fmt::Write;

use fastrand::Rng;

const READERS: &str = "FORWARD BACKWARD COUNT_UP COUNT_DOWN COUNT_FROM_ONE REST SEARCH INDEX \
    FROM_ONE FROM_END FOLLOWING LETTER POSITION CONTAINS REMAINING RANGE_CALL END_CALL ACCESSORS \
    BUMP RING SPAN LIMIT OPEN_SPAN ALIAS PASS";
const WRITERS: &str = "FILL SHIFT DIGITS STACK CLEAR";

/// An element type, the member that holds its number, and an initialiser for that.
const ELEMENTS: [[&str; 3]; 6] = [
    ["unsigned char", "", "#"],
    ["short", "", "#"],
    ["int", "", "#"],
    ["long", "", "#"],
    ["struct pair", ".value", "{#, 0}"],
    ["struct triple", ".value", "{0, #, 0}"],
];

/// A program with this many arrays, named `array_N`. It prints what each use returns.
pub fn program(seed: u64, arrays: usize) -> String {
    let mut rng = Rng::with_seed(seed);
    let (mut data, mut code, mut calls) = (String::new(), String::new(), String::new());
    for number in 0..arrays {
        let [kind, member, initialiser] = rng.choice(ELEMENTS).unwrap();
        let length = rng.choice([8, 16, 26, 32, 32, 64, 100, 256]).unwrap();
        let linkage = rng.choice(["", "static "]).unwrap();
        let values = (0..length).map(|_| initialiser.replace('#', &rng.u8(1..100).to_string()));
        let values = format!(" = {{{}}}", values.collect::<Vec<_>>().join(", "));
        let (qualifier, values) =
            rng.choice([("", ""), ("", &values), ("const ", &values)]).unwrap();
        writeln!(data, "{linkage}{qualifier}{kind} array_{number}[{length}]{values};").unwrap();

        let mut idioms: Vec<_> = READERS.split_whitespace().collect();
        idioms.extend(WRITERS.split_whitespace().filter(|_| qualifier.is_empty()));
        rng.shuffle(&mut idioms);
        for idiom in &idioms[..rng.usize(1..4)] {
            let name = format!("{}_{number}", idiom.to_lowercase());
            writeln!(code, "{idiom}({name}, array_{number}, {member})").unwrap();
            writeln!(calls, "        printf(\"{name} %ld\\n\", {name}(n));").unwrap();
        }
        match rng.u8(..6) {
            0 => {
                writeln!(
                    data,
                    "{linkage}long count_{number}{};",
                    rng.choice(["", " = 1"]).unwrap()
                )
                .unwrap();
                writeln!(calls, "        printf(\"%ld\\n\", *(long *)hide((long)&count_{number}));")
            }
            1 => {
                writeln!(data, "{linkage}struct buffer buffer_{number};").unwrap();
                writeln!(calls, "        printf(\"%d\\n\", ++buffer_{number}.bytes[n]);")
            }
            _ => Ok(()),
        }
        .unwrap();
    }
    format!(
        "#include \"idioms.h\"\n{data}{code}int main(void) {{\n    for (long n = 1; n <= hide(3); n++) {{\n{calls}    }}\n}}\n"
    )
}
