//! One policy must mean the same under every form of debug info.

use polytope_abi::rights::{Access, Effect, Rights};
use polytope_rewrite::input::elf::Elf;
use polytope_rewrite::input::program::{DebugSource, Program, WordKind};
use polytope_rewrite::resolve::Selectors;

use crate::build::*;

const POLICY: &str = r#"
partitions:
  vault: {data: [key, "keystore.c:counter", "sign::calls", pepper], code: [sign, outer]}
  second: {code: [inner, from_header]}
grants:
  - {lines: "server.c:19-20", partition: vault, rights: read}
"#;

fn check(built: &Built) {
    let resolved = built.resolve(POLICY);
    let size_at = |name| {
        let placement = resolved.data.iter().find(|it| it.range.start == built.symbol(name));
        placement.map(|it| it.range.end - it.range.start)
    };
    assert_eq!(["key", "calls", "pepper"].map(size_at), [Some(32), Some(4), Some(16)]);
    let counters = built.symbols(|name| name.starts_with("counter"));
    assert_eq!(counters.iter().filter(|it| owner(&resolved, **it).is_some()).count(), 1);
    assert_eq!(resolved.data.len(), 4);

    assert_eq!(entries(&resolved, FIRST), [built.symbol("sign")].into());
    assert_eq!(entries(&resolved, SECOND), built.symbols(|name| name.starts_with("from_header")));
    for cold in built.symbols(|name| name == "sign.cold") {
        assert_eq!(effect_at(&resolved, cold), Effect::enter(FIRST));
    }
    let granted = Effect { grants: Rights::only(FIRST, Access::Read), ..Effect::NONE };
    for (mark, expected) in [
        ("before", Effect::NONE),
        ("outer_mark", Effect::enter(FIRST)),
        ("inner_mark", Effect::enter(SECOND)),
        ("line_mark", granted),
        ("helper_mark", granted),
        ("after", Effect::NONE),
    ] {
        assert_eq!(built.effect_at_access(&resolved, mark), expected, "at {mark}");
    }
    check_types(built, &built.load(None).unwrap());
}

fn check_types(built: &Built, program: &Program) {
    use WordKind::*;
    let start = built.symbol("table");
    let table = program.variable_at(start).unwrap();
    let kinds = [0, 8, 16, 24, 32, 56, 64].map(|offset| program.word_kind(table, start + offset));
    assert_eq!(kinds, [Integer, Pointer, NotPointer, Unknown, Unknown, NotPointer, Pointer]);
    let layout = program.layout_at(table, start + 66).unwrap();
    assert_eq!(layout.arrays, [(start + 40..start + 72, 16)]);
    assert_eq!((layout.leaf, layout.pointee_size), (Some(start + 64..start + 72), Some(72)));
    assert_eq!(program.layout_at(table, start + 44).unwrap().leaf, None);

    let grid = program.variable_at(built.symbol("grid")).unwrap();
    assert_eq!(program.element_size(grid), Some(20));
    assert_eq!(program.type_name(grid).as_deref(), Some("int[3][5]"));
    let line = program.source_line(&program.variable(grid).details).unwrap();
    assert!(line.to_string().ends_with("/keystore.c:12"), "{line}");

    let function = |name| program.function_at(built.symbol(name)).unwrap();
    let calls = program.variable(program.variable_at(built.symbol("calls")).unwrap());
    assert_eq!(calls.function, Some(function("sign")));
    assert!(program.stack_argument_bound(function("eight")) >= Some(16));
    assert_eq!(program.stack_argument_bound(function("variadic")), None);
    let registers = program.register_signature(function("sign"));
    assert!(registers.is_none_or(|it| (it.integer_arguments, it.integer_results) == (1, 1)));
    assert_eq!(registers.is_none(), program.may_use_llvm_convention(function("sign")));

    let frames = program.source_map().unwrap().frames(built.access_to("inner_mark"));
    let frames = frames
        .iter()
        .map(|it| (&*program.function(it.function).name, it.line.as_ref().unwrap().line));
    assert_eq!(Vec::from_iter(frames), [("inner", 9), ("outer", 12), ("main", 18)]);

    let selectors = Selectors::new(program);
    let counters = built.symbols(|name| name.starts_with("counter")).into_iter();
    let mut counters =
        Vec::from_iter(counters.map(|it| selectors.variable(program.variable_at(it).unwrap())));
    counters.sort();
    assert_eq!(counters, ["keystore.c:counter", "server.c:counter"]);
}

const SEPARATE: &str = "objcopy --only-keep-debug --compress-debug-sections app app.debug
    strip app; objcopy --add-gnu-debuglink=app.debug app";

macro_rules! forms {
    ($($name:ident: $compiler:literal $(, $script:expr)?;)*) => {$(
        #[test]
        fn $name() {
            let built = Built::new(&format!("{} {C_SOURCES}", $compiler));
            $(built.run($script);)?
            check(&built);
        }
    )*};
}

forms! {
    gcc_unoptimised: "gcc -g -O0";
    gcc_dwarf_4: "gcc -gdwarf-4 -O2 -no-pie -fno-pie";
    gcc_dwarf_64: "gcc -g -gdwarf64 -O2";
    gcc_link_time: "gcc -g -O3 -flto";
    gcc_profile_guided: "gcc -O2 -fprofile-generate keystore.c server.c -o app; ./app || true
        gcc -g -O2 -fprofile-use -Werror=missing-profile -freorder-blocks-and-partition";
    clang_block_sections: "clang -g -O2 -fbasic-block-sections=all -fuse-ld=lld";
    gcc_type_units: "gcc -gdwarf-4 -fdebug-types-section -O2";
    gold_discards: "gcc -g -O2 -ffunction-sections -fdata-sections -fuse-ld=gold -Wl,--gc-sections,-u,table,-u,grid,-u,pepper,-u,eight,-u,variadic";
    lld_discards: "clang -g -O2 -ffunction-sections -fdata-sections -fuse-ld=lld -Wl,--gc-sections,-u,table,-u,grid,-u,pepper,-u,eight,-u,variadic";
    clang_dwarf_4: "clang -gdwarf-4 -O2 -fuse-ld=mold";
    clang_link_time: "clang -g -O2 -flto -fuse-ld=lld";
    clang_thin_link_time: "clang -g -O2 -flto=thin -fuse-ld=lld";
    zlib: "gcc -g -gz -O2";
    zstd: "gcc -g -O2", "objcopy --compress-debug-sections=zstd app";
    old_zlib: "gcc -g -O2", "objcopy --compress-debug-sections=zlib-gnu app";
    debuglink: "gcc -g -O2", SEPARATE;
    debuglink_by_checksum: "gcc -g -O2 -Wl,--build-id=none", SEPARATE;
    dwz: "gcc -g -O2", "cp app twin; dwz -m common.debug app twin";
    dwz_dwarf_5: "gcc -g -O2", "cp app twin; dwz -5 -m common.debug app twin";
    dwz_then_stripped: "gcc -g -O2", &format!("cp app twin; dwz -m common.debug app twin; {SEPARATE}");
    gcc_split: "gcc -g -gsplit-dwarf -O2";
    gcc_split_dwarf_4: "gcc -gdwarf-4 -gsplit-dwarf -O2";
    gcc_package: "gcc -gdwarf-4 -gsplit-dwarf -O2", "dwp -e app; rm *.dwo";
    clang_split: "clang -g -gsplit-dwarf -O2 -c keystore.c server.c; clang keystore.o server.o -o app #";
    clang_package: "clang -g -gsplit-dwarf -O2 -c keystore.c server.c; clang keystore.o server.o -o app #",
        "llvm-dwp -e app -o app.dwp; rm *.dwo";
}

#[test]
fn missing_debug_info_says_how_to_get_it() {
    Built::new(&format!("gcc -O2 {C_SOURCES}"))
        .refuses(POLICY, &["no debug info", "-g", "--debug-file"]);
    let split = Built::new(&format!("gcc -g -gsplit-dwarf {C_SOURCES}"));
    split.run("rm *server.dwo");
    split.refuses(POLICY, &["server.dwo", "missing"]);
    let shared = Built::new(&format!("gcc -g {C_SOURCES}"));
    shared.run("cp app twin; dwz -m common.debug app twin; rm common.debug");
    shared.refuses(POLICY, &["common.debug", "missing"]);
}

#[test]
fn another_builds_debug_file_is_refused() {
    for (flags, cause) in [("", "build ids differ"), ("-Wl,--build-id=none", "checksum")] {
        let built = Built::new(&format!("gcc -g -O2 {flags} {C_SOURCES}"));
        built.run(&format!(
            "{SEPARATE}; mv app.debug right; gcc -g -O1 {flags} {C_SOURCES} -o app.debug"
        ));
        built.refuses(POLICY, &["no debug info", cause]);
        assert!(format!("{:#}", built.load(Some("app.debug")).err().unwrap()).contains(cause));
        let source = built.load(Some("right")).unwrap().debug_source;
        assert_eq!(source, Some(DebugSource::Separate(built.path("right"))));
    }
}

#[test]
fn a_decompression_bomb_is_refused() {
    let built = Built::new(&format!("gcc -g -gz {C_SOURCES}"));
    let mut bytes = std::fs::read(built.path("app")).unwrap();
    let size_field =
        Elf::parse(&bytes).unwrap().section(".debug_info").unwrap().offset as usize + 8;
    bytes[size_field..][..8].copy_from_slice(&(1u64 << 32).to_le_bytes());
    std::fs::write(built.path("app"), bytes).unwrap();
    built.refuses(POLICY, &[".debug_info", "past the limit"]);
}

#[test]
fn damaged_debug_info_never_panics() {
    let rounds = std::env::var("POLYTOPE_MUTATIONS").map_or(150, |text| text.parse().unwrap());
    let mut state = 1u64;
    let mut random = |bound: u64| {
        state = state.wrapping_mul(6364136223846793005).wrapping_add(1442695040888963407);
        (state >> 33) % bound
    };
    for compiler in ["gcc", "clang"] {
        let built = Built::new(&format!("{compiler} -g -O2 {C_SOURCES}"));
        let intact = std::fs::read(built.path("app")).unwrap();
        let mut sections = Elf::parse(&intact).unwrap().sections;
        sections.retain(|it| it.name.starts_with(".debug_") || it.name.ends_with("tab"));
        let mut refused = 0;
        for _ in 0..rounds {
            let mut bytes = intact.clone();
            let section = &sections[random(sections.len() as u64) as usize];
            for _ in 0..=random(6) {
                bytes[(section.offset + random(section.size)) as usize] = random(256) as u8;
            }
            std::fs::write(built.path("app"), bytes).unwrap();
            refused += usize::from(built.try_resolve(POLICY).is_err());
            let _ = built.try_resolve("partitions: {app: {rest: true}}");
            let Ok(program) = built.load(None) else { continue };
            for (id, variable) in program.all_variables() {
                program.type_name(id);
                program.element_size(id);
                variable.pieces.iter().for_each(|piece| drop(program.layout_at(id, piece.end - 1)));
            }
            program.all_functions().for_each(|(id, _)| _ = program.stack_argument_bound(id));
        }
        assert!(0 < refused && refused < rounds, "{refused} of {rounds} refused");
    }
}
