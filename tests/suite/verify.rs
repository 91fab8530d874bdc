//! `verify` accepts what the rewriter writes, and catches each kind of damage.

use std::fs;
use std::ops::Range;

use goblin::elf::{Elf, dynamic, program_header};
use polytope_tests::{Backend, End, Job, protect, rewrite, rewriter};

use crate::keeper::{FIXED_ADDRESS, Keeper, LINKINGS, Linking, PLAIN, shell, verify};

const WRPKRU: [u8; 3] = [0x0f, 0x01, 0xef];
const XRSTOR: [u8; 3] = [0x0f, 0xae, 0x2f];

/// A file's bytes, and where things are in it.
struct Bytes(Vec<u8>);

impl Bytes {
    fn elf(&self) -> Elf<'_> {
        Elf::parse(&self.0).unwrap()
    }

    fn symbol(&self, name: &str) -> u64 {
        let elf = self.elf();
        let symbol = elf.syms.iter().find(|it| &elf.strtab[it.st_name] == name);
        symbol.unwrap_or_else(|| panic!("no symbol {name}")).st_value
    }

    fn section(&self, name: &str) -> Range<u64> {
        let elf = self.elf();
        let section = elf.section_headers.iter().find(|it| &elf.shdr_strtab[it.sh_name] == name);
        section.map(|it| it.sh_addr..it.sh_addr + it.sh_size).unwrap()
    }

    fn offset(&self, address: u64) -> usize {
        let mut loads = self.elf().program_headers.into_iter();
        let load = loads.find(|it| address.wrapping_sub(it.p_vaddr) < it.p_filesz).unwrap();
        (load.p_offset + address - load.p_vaddr) as usize
    }

    /// The first address in a section at which `matches` holds for the bytes from there on.
    #[track_caller]
    fn find(&self, section: &str, matches: impl Fn(u64, &[u8]) -> bool) -> u64 {
        let range = self.section(section);
        let start = self.offset(range.start);
        range.zip(start..).find(|&(address, at)| matches(address, &self.0[at..])).unwrap().0
    }

    #[track_caller]
    fn find_bytes(&self, section: &str, wanted: &[u8]) -> u64 {
        self.find(section, |_, bytes| bytes.starts_with(wanted))
    }

    /// The displacement of the first instruction with this opcode whose operand is `target`.
    #[track_caller]
    fn find_operand(&self, section: &str, opcode: &[u8], target: u64) -> u64 {
        let size = opcode.len() as u64;
        let encoded = |address| [opcode, &distance(address + size, target)].concat();
        self.find(section, |address, bytes| bytes.starts_with(&encoded(address))) + size
    }

    fn dynamic_entry(&self, tag: u64) -> u64 {
        self.find(".dynamic", |at, bytes| at % 8 == 0 && bytes.starts_with(&tag.to_le_bytes()))
    }
}

/// The displacement at `field` that leads to `target`.
fn distance(field: u64, target: u64) -> [u8; 4] {
    (target.wrapping_sub(field + 4) as u32).to_le_bytes()
}

/// A sound output, of which each check damages a copy.
struct Subject {
    keeper: Keeper,
    old: Bytes,
    new: Bytes,
}

impl Subject {
    fn new(linking: Linking) -> Self {
        let keeper = Keeper::new(linking);
        let protected = keeper.protect(Backend::Keys);
        verify(&protected).expect_success();
        let [old, new] = [&keeper.original, &protected].map(|it| Bytes(fs::read(it).unwrap()));
        Self { keeper, old, new }
    }

    #[track_caller]
    fn expect_caught(&self, address: u64, bytes: &[u8], complaint: &str) {
        self.expect_caught_at_offset(self.new.offset(address), bytes, complaint);
    }

    #[track_caller]
    fn expect_caught_at_offset(&self, offset: usize, bytes: &[u8], complaint: &str) {
        let mut damaged = self.new.0.clone();
        damaged[offset..][..bytes.len()].copy_from_slice(bytes);
        let outcome = verify(&self.keeper.scratch.write("damaged", damaged));
        assert_eq!(outcome.end, End::Exit(1), "expected {complaint:?}\n{outcome}");
        let said = [&*outcome.stdout, &outcome.stderr].concat();
        assert!(said.contains(complaint), "expected {complaint:?}\n{outcome}");
    }
}

#[test]
fn accepts_every_layout_and_prints_the_policy() {
    for linking in LINKINGS {
        let keeper = Keeper::new(linking);
        let protected = keeper.protect(Backend::Keys);
        for edit in ["true", "strip", "patchelf --set-rpath /some/other/folder"] {
            shell(&format!(r#"{edit} "$1""#), &[&protected]);
            let outcome = verify(&protected).expect_success();
            let policy = fs::read_to_string(&keeper.policy).unwrap();
            assert!(policy.lines().all(|line| outcome.stdout.contains(line)), "{outcome}");
        }
    }
}

#[test]
fn rejects_what_protects_nothing() {
    let keeper = Keeper::new(PLAIN);
    let audit = keeper.scratch.join("audit");
    rewrite(&keeper.original, &keeper.policy, &audit).arg("--audit").run().expect_success();
    for (file, complaint) in [
        (&keeper.original, "not protected"),
        (&keeper.policy, "not an ELF"),
        (&audit, "audit build"),
    ] {
        let outcome = verify(file);
        assert!(
            outcome.end == End::Exit(1) && outcome.to_string().contains(complaint),
            "{outcome}"
        );
    }
}

#[test]
fn catches_a_damaged_layout() {
    let subject = Subject::new(PLAIN);
    let Subject { old, new, .. } = &subject;
    let init = old.section(".init").start.to_le_bytes();
    subject.expect_caught(new.dynamic_entry(dynamic::DT_INIT) + 8, &init, "would run unprotected");
    subject.expect_caught(new.dynamic_entry(dynamic::DT_FINI) + 8, &[0; 8], "outside the code");
    subject.expect_caught(new.dynamic_entry(dynamic::DT_NEEDED) + 8, &[0; 8], "no DT_NEEDED");
    subject.expect_caught(new.dynamic_entry(dynamic::DT_RELASZ) + 8, &[0; 8], "link table");
    let slot = old.section(".got.plt").start + 24;
    subject.expect_caught(new.section(".rela.plt").start, &slot.to_le_bytes(), "stays writable");
    subject.expect_caught(new.section(".polytope.link").end - 1, &[1], "holds a value");
    let import = new.find_bytes(".dynstr", b"polytope_attach");
    subject.expect_caught(import, b"P", "must fill the link table");
    subject.expect_caught(new.section(".eh_frame_hdr").start + 12, &[0, 0, 0, 1], "not sorted");

    let meta = new.section(".polytope.meta").start;
    let segment = new.elf().program_headers.iter().position(|it| it.p_vaddr == meta).unwrap();
    let writable = (program_header::PF_R | program_header::PF_W) as u8;
    subject.expect_caught_at_offset(64 + 56 * segment + 4, &[writable], "not read-only");
    subject.expect_caught(meta + 8, &[99], "interface version 99");
    let start = new.section(".polytope.rodata.vault").start;
    let field =
        new.find_bytes(".polytope.meta", &[start, start + 4096].map(u64::to_le_bytes).concat());
    subject.expect_caught(field, &(start + 8).to_le_bytes(), "not made of whole pages");
    subject.expect_caught(field + 8, &start.to_le_bytes(), "outside its partition's pages");
    subject.expect_caught(field + 8, &(start + 8192).to_le_bytes(), "shares a page");
}

#[test]
fn catches_references_to_vacated_bytes() {
    let subject = Subject::new(("gcc-O0", &[]));
    let Subject { old, new, .. } = &subject;
    let (lea, load) = ([0x48, 0x8d, 0x15], [0x48, 0x8b, 0x05]);
    for (opcode, name, complaint) in [
        (lea, "key", "takes the address of the vacated"),
        (load, "cursor", "reads or writes the vacated"),
    ] {
        let field = new.find_operand(".text", &opcode, new.symbol(name));
        subject.expect_caught(field, &distance(field, old.symbol(name)), complaint);
    }
    let [from, to] = [new, old].map(|it| (it.symbol("key") + 1).to_le_bytes());
    subject.expect_caught(new.find_bytes(".rela.dyn", &from), &to, ", once key");
    let [from, to] = [new, old].map(|it| it.symbol("cursor").to_le_bytes());
    subject.expect_caught(new.find_bytes(".rela.dyn", &from), &to, "fills vacated bytes");
    subject.expect_caught(old.symbol("key") + 3, b"secret", "(key+0x3): vacated bytes are not");
    let plt = new.section(".plt").start + 16;
    subject.expect_caught(plt, &old.0[old.offset(plt)..][..6], "branches through the GOT slot");

    let subject = Subject::new((FIXED_ADDRESS.0, &["-rdynamic"]));
    let Subject { old, new, .. } = &subject;
    let [from, to] = [new, old].map(|it| it.symbol("key").to_le_bytes());
    subject.expect_caught(new.find_bytes(".text", &from[..4]), &to[..4], "takes the address");
    subject.expect_caught(new.symbol("outside"), &to, "points to the vacated");
    subject.expect_caught(new.symbol("cursor"), &to, "points to the vacated");
    subject.expect_caught(new.find_bytes(".dynsym", &from), &to, "a symbol names vacated");
}

#[test]
fn catches_damaged_gates() {
    let subject = Subject::new(PLAIN);
    let new = &subject.new;
    let raise = new.find_bytes(".polytope.text", &WRPKRU);
    let lower = new.find(".polytope.text", |at, bytes| at > raise && bytes.starts_with(&WRPKRU));
    subject.expect_caught(raise + 3, &[0x90; 8], "no check of the value");
    subject.expect_caught(raise + 9, &[0x74], "no check of the value");
    subject.expect_caught(lower, &[0x90; 3], "does not restore");
    subject.expect_caught(
        new.find_bytes(".polytope.text", &[0x0f, 0x01, 0xee]),
        &[0x90; 3],
        "does not test",
    );
    let open = new.symbol("outside");
    let from_open_memory =
        [&distance(raise - 4, open)[..], &WRPKRU, &[0x3b, 0x05], &distance(raise + 5, open)];
    subject.expect_caught(raise - 4, &from_open_memory.concat(), "not from the link table");

    let call = new.find_operand(".text", &[0xe8], new.symbol("sign.inline_gate"));
    subject.expect_caught(call, &distance(call, raise), "past the start of a gate");
    subject.expect_caught(call, &distance(call, raise + 1), "middle of an instruction");
    let record = new.symbol("sign.gate") + 8;
    subject.expect_caught(record, &distance(record, open), "hands over no gate record");
    let attach =
        new.find_operand(".polytope.text", &[0xff, 0x15], new.section(".polytope.link").start);
    subject.expect_caught(attach - 2, &[0x90; 6], "does not call the runtime");
}

#[test]
fn catches_damage_that_leaves_the_file_well_formed() {
    let subject = Subject::new(PLAIN);
    let new = &subject.new;
    let call = new.find_operand(".text", &[0xe8], new.symbol("sign.inline_gate"));
    subject.expect_caught(call, &distance(call, new.symbol("sign")), "the checksum is wrong");
    let policy = new.find_bytes(".polytope.meta", b"pepper]");
    subject.expect_caught(policy, b"papers", "the checksum is wrong");

    let mut random = fastrand::Rng::with_seed(11);
    for name in [".text", ".plt", ".polytope.text", ".polytope.meta", ".polytope.eh_frame"] {
        for _ in 0..10 {
            let address = random.u64(new.section(name));
            let flipped = new.0[new.offset(address)] ^ 1 << random.u8(..8);
            subject.expect_caught(address, &[flipped], "");
        }
    }
}

#[test]
fn catches_a_missing_landing_under_ibt() {
    let subject = Subject::new(("gcc-hardened", &["-Wl,-z,ibt"]));
    for name in ["polytope.init", "polytope.unattached", "sign"] {
        subject.expect_caught(subject.new.symbol(name), &[0x90; 4], "has no ENDBR64");
    }
}

#[test]
fn catches_rights_writes_at_any_offset() {
    let subject = Subject::new(("clang-lld", &[]));
    let new = &subject.new;
    let hidden = [&[0xb8][..], &WRPKRU, &[0]].concat();
    let last = new.section(".plt").end - 1;
    let places = [
        new.symbol("main"),
        new.symbol("polytope.unattached") + 4,
        new.section(".rodata").start,
        last,
    ];
    for place in places {
        subject.expect_caught(place, &hidden, "bytes of WRPKRU lie outside a gate");
        subject.expect_caught(place, &XRSTOR, "bytes of XRSTOR lie outside a gate");
    }
    subject.expect_caught(new.symbol("main"), &WRPKRU, "(main+0x0): the bytes of WRPKRU");
}

#[test]
fn waives_only_what_the_input_had() {
    let keeper = Keeper::new(PLAIN);
    let source = keeper.scratch.write(
        "neighbours.c",
        "int before[8] = {1}, key[8] = {2};
         __attribute__((noinline)) int sum(int *from, int *to) { return from < to ? *from + sum(from + 1, to) : 0; }
         int main(int count, char **words) { return count > 5 ? 0xef010f : sum(before, before + 8) + key[count] - 1; }",
    );
    let policy = "version: 1\npartitions: {vault: {data: [key], code: [main]}}";
    let policy = keeper.scratch.write("neighbours.yaml", policy);
    let (input, output) = (keeper.scratch.join("input"), keeper.scratch.join("output"));
    let flags = ["-fno-toplevel-reorder"];
    polytope_tests::Build::named("gcc-O0").compile(&[source], &input, &flags);
    protect(&input, &policy, &output, Backend::Pages);
    Job::new(&output).run().expect_success();
    let outcome = verify(&output).expect_success();
    assert!(outcome.stdout.contains("references waived: 2"), "{outcome}");
    assert!(
        outcome.stdout.contains("warning: ") && outcome.stdout.contains("WRPKRU lie"),
        "{outcome}"
    );
    assert_eq!(
        Job::new(rewriter()).args(["verify", "--strict"]).arg(&output).run().end,
        End::Exit(1)
    );
}

#[test]
fn survives_random_damage() {
    let subject = Subject::new(FIXED_ADDRESS);
    let (new, mut random) = (&subject.new, fastrand::Rng::with_seed(7));
    let headers = new.elf().header.e_shoff as usize..new.0.len();
    let tables = [".dynamic", ".polytope.meta", ".polytope.text", ".rela.dyn", ".eh_frame_hdr"]
        .map(|name| new.section(name))
        .map(|it| new.offset(it.start)..new.offset(it.end - 1));
    let regions: Vec<_> = tables.into_iter().chain([0..1024, headers]).collect();
    for round in 0..300 {
        let mut damaged = new.0.clone();
        for _ in 0..4 {
            let at = random.usize(regions[round % regions.len()].clone());
            let (size, byte) = [(1, random.u8(..)), (8, 0xff), (4, 0)][random.usize(..3)];
            damaged[at..].iter_mut().take(size).for_each(|it| *it = byte);
        }
        let outcome = verify(&subject.keeper.scratch.write("damaged", damaged));
        assert!(matches!(outcome.end, End::Exit(0 | 1)), "round {round}\n{outcome}");
    }
}
