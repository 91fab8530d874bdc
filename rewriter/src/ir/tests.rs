//! The core's answers about small functions in assembly language.

use std::process::Command;
use std::sync::Arc;
use std::sync::atomic::{AtomicU32, Ordering};
use std::{env, fs};

use super::*;
use crate::arch::{ARGUMENTS, RESULTS, Registers};

/// Links `code`, whose labels that start with a letter are functions, beside an array `table`.
fn with_program(code: &str, check: impl FnOnce(Subject)) {
    static NEXT: AtomicU32 = AtomicU32::new(0);
    let name =
        format!("polytope-ir-{}-{}", std::process::id(), NEXT.fetch_add(1, Ordering::Relaxed));
    let (source, path) = (env::temp_dir().join(format!("{name}.s")), env::temp_dir().join(name));
    let mut text =
        String::from(".data\n.type table,@object\ntable: .zero 400\n.size table,400\n.text\n");
    for function in code.split('|').map(str::trim) {
        let name = function.split(':').next().unwrap();
        text += &format!(".type {name},@function\n{function}\n.size {name},.-{name}\n");
    }
    fs::write(&source, text).unwrap();
    let mut gcc = Command::new("gcc");
    assert!(
        gcc.args(["-shared", "-nostartfiles", "-o"])
            .args([&path, &source])
            .status()
            .unwrap()
            .success()
    );
    let data = fs::read(&path).unwrap();
    let elf = Elf::parse(&data).unwrap();
    let program = Program::load(&elf, &path, None).unwrap();
    [source, path].iter().for_each(|it| fs::remove_file(it).unwrap());
    check(Subject(Ir::new(&elf, &program, &Code::scan(&elf, &program).unwrap())));
}

struct Subject<'a>(Ir<'a>);

impl Subject<'_> {
    fn address(&self, name: &str) -> u64 {
        self.0.elf.symbols.iter().find(|it| it.name == name).unwrap().address
    }

    fn function(&self, name: &str) -> Arc<Function> {
        self.0.function_at(self.address(name)).unwrap()
    }

    /// The uses of the first address that `f` takes, each with its offsets from `table`: all that
    /// it can have, and those that it has at some time.
    fn uses(&self) -> Vec<(UseKind, [(i64, i64); 2])> {
        let (function, table) = (self.function("f"), self.address("table") as i64);
        let operand = self.0.code.first_operand_from(function.body.entry);
        let source =
            function.find(self.0.code.operands[operand].site, |it| matches!(it.op, Op::Field(_)));
        let trace = self.0.trace(&function, source.unwrap());
        let mut ranges =
            Ranges::along(self.0, &function, &trace, self.0.field_range(operand as u32));
        let offset =
            |bound: i64| if bound == i64::MIN || bound == i64::MAX { bound } else { bound - table };
        let describe = |it: &Use| {
            let (value, block) = (it.input.value, function.block(it.user));
            let both = [ranges.of(value, block), ranges.sometime(value, block)];
            (it.kind, both.map(|it| (offset(it.low), offset(it.high))))
        };
        trace.uses.iter().map(describe).collect()
    }
}

/// The offsets of the one access in `f`.
fn accessed(code: &str) -> [(i64, i64); 2] {
    let mut found = Vec::new();
    with_program(code, |it| found = it.uses());
    found.retain(|it| matches!(it.0, UseKind::Access { .. }));
    assert_eq!(found.len(), 1, "{found:?}");
    found[0].1
}

const UNKNOWN: (i64, i64) = (i64::MIN, i64::MAX);

#[test]
fn an_index_is_bounded_by_its_width_a_mask_or_a_branch() {
    let read = "lea table-8(%rip),%rcx; mov (%rcx,%rdi,4),%eax; 1: ret";
    assert_eq!(accessed(&format!("f: {read}"))[0], UNKNOWN);
    assert_eq!(accessed(&format!("f: movzbl %dil,%edi; {read}"))[0], (-8, 1012));
    assert_eq!(accessed(&format!("f: and $7,%edi; {read}"))[0], (-8, 20));
    assert_eq!(accessed(&format!("f: cmp $9,%rdi; ja 1f; {read}"))[0], (-8, 28));
    assert_eq!(accessed(&format!("f: lea -2(%rdi),%rax; cmp $9,%rax; ja 1f; {read}"))[0], (0, 36));
}

#[test]
fn a_branch_that_can_be_bypassed_bounds_nothing() {
    let code = "f: test %esi,%esi; je 2f; cmp $9,%rdi; ja 1f; 2: lea table(%rip),%rcx; mov (%rcx,%rdi,4),%eax; 1: ret";
    assert_eq!(accessed(code)[0], UNKNOWN);
}

#[test]
fn a_loop_is_known_on_its_first_turn() {
    let code = "f: lea table-4(%rip),%rcx; mov $1,%edx; 1: add (%rcx,%rdx,4),%eax; inc %rdx; cmp %rdi,%rdx; jl 1b; ret";
    let [all, first] = accessed(code);
    assert_eq!((all.0, first), (0, (0, 0)));
    assert!(all.1 > 400);
}

#[test]
fn a_turn_that_may_skip_the_access_says_nothing_of_it() {
    let code = "f: lea table-4(%rip),%rcx; xor %edx,%edx; 1: test %rdx,%rsi; je 2f; add (%rcx,%rdx,4),%eax; \
        2: inc %rdx; cmp $10,%rdx; jne 1b; ret";
    assert_eq!(accessed(code), [(-4, 32); 2]);
}

#[test]
fn a_value_is_followed_through_a_stack_slot_and_a_call() {
    let code = "f: sub $24,%rsp; lea table+16(%rip),%rax; mov %rax,8(%rsp); xor %eax,%eax; call puts@PLT; \
        mov 8(%rsp),%rdx; movb $0,1(%rdx); xor %edx,%edx; add $24,%rsp; ret";
    assert_eq!(accessed(code)[0], (17, 17));
}

#[test]
fn a_spent_budget_gives_unknown() {
    let steps = "add $1,%rcx; ".repeat(2000);
    assert_eq!(
        accessed(&format!("f: lea table(%rip),%rcx; {steps} mov (%rcx),%al; ret"))[0],
        UNKNOWN
    );
}

#[test]
fn uses_are_told_apart() {
    let code = "f: lea table(%rip),%rsi; mov %rsi,(%rdi); cmp 8(%rdi),%rsi; je 1f; jmp g; 1: mov %rsi,%rax; ret | g: ret";
    with_program(code, |it| {
        let kinds = Vec::from_iter(it.uses().into_iter().map(|it| it.0));
        for kind in [UseKind::Store, UseKind::Comparison(0), UseKind::Argument(1), UseKind::Return]
        {
            assert!(kinds.contains(&kind), "{kind:?} is not among {kinds:?}");
        }
    });
}

#[test]
fn a_pushed_argument_escapes_though_its_slot_is_popped() {
    let code = "f: lea table(%rip),%rax; push %rax; xor %eax,%eax; call puts@PLT; pop %rcx; ret";
    with_program(code, |it| assert!(it.uses().iter().any(|it| it.0 == UseKind::Spill)));
}

#[test]
fn a_register_survives_a_callee_that_leaves_it_alone() {
    let caller = "f: lea table(%rip),%r8; call g; mov (%r8),%eax; ret";
    assert_eq!(accessed(&format!("{caller} | g: mov $1,%eax; ret"))[0], (0, 0));
    with_program(
        "f: call g; ret | g: mov $1,%eax; jmp h | h: xor %edi,%edi; ret | i: jmp puts@PLT",
        |it| {
            let summary = it.0.clobber_summary(it.address("f"));
            let expected = Registers::from_iter([RESULTS[0], ARGUMENTS[0]]);
            assert_eq!((summary.writes & Registers::GENERAL, summary.calls_out), (expected, false));
            assert!(it.0.clobber_summary(it.address("i")).calls_out);
        },
    );
}

#[test]
fn calls_are_seen_through_the_plt_the_got_and_registers() {
    let code = "f: call puts@PLT; call *free@GOTPCREL(%rip); mov malloc@GOTPCREL(%rip),%rax; call *%rax; \
        call *(%rbx); jmp g | g: ret";
    with_program(code, |it| {
        let callees = Vec::from_iter(it.0.calls_of(it.address("f")).iter().map(|it| it.callee));
        let imports = ["puts", "free", "malloc"].map(Callee::Import);
        assert_eq!(
            callees,
            [&imports[..], &[Callee::Unknown, Callee::Local(it.address("g"))]].concat()
        );
        assert_eq!(it.0.callers(it.address("g")).len(), 1);
    });
}

#[test]
fn nothing_follows_a_call_that_never_returns() {
    let code =
        "f: test %edi,%edi; jne 1f; lea table(%rip),%rbx; call abort@PLT; 1: mov (%rbx),%eax; ret";
    with_program(code, |it| assert!(it.uses().is_empty()));
}

#[test]
fn data_in_code_is_not_decoded() {
    // Read as code, the last byte of the data would swallow the instruction after it.
    let code = "f: jmp 1f; .byte 0x06,0x07,0x48,0xb8; 1: mov table+4(%rip),%eax; ret";
    with_program(code, |it| {
        let targets = Vec::from_iter(it.0.code.operands.iter().map(|it| it.target));
        assert!(targets.contains(&(it.address("table") + 4)), "{targets:x?}");
        let entry = it.address("f");
        assert!(it.0.code.embedded_data.contains(&(entry + 2..entry + 6)));
    });
}

#[test]
fn a_cycle_needs_all_its_blocks() {
    let code = "f: 1: dec %esi; 2: dec %edi; jne 2b; test %edx,%edx; js 1b; ret";
    with_program(code, |it| {
        let cfg = &it.function("f").cfg;
        let (outer, inner) = (cfg.block_of(0), cfg.block_of(1));
        assert_eq!(Vec::from_iter(cfg.cycles(|_| true).iter().map(Vec::len)), [3]);
        assert_eq!(cfg.cycles(|it| it != outer), [[inner]]);
        assert!(cfg.cycles(|it| it != inner).is_empty());
    });
}

#[test]
fn a_window_holds_no_way_in() {
    with_program("f: xor %eax,%eax; 1: inc %eax; 2: dec %edi; jne 1b; js 2b; ret", |it| {
        let (function, entry) = (it.function("f"), it.address("f"));
        assert_eq!(function.cfg.window_around(1, 5), None);
        assert_eq!(function.cfg.window_around(3, 5), Some(entry + 6..entry + 11));
    });
}
