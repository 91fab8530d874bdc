//! Compiles the fixtures and resolves policies against them.

use std::collections::BTreeSet;
use std::path::{Path, PathBuf};
use std::process::Command;

use polytope_abi::rights::{Effect, Heap, PartitionId, Steering};
use polytope_rewrite::input::elf::Elf;
use polytope_rewrite::input::program::Program;
use polytope_rewrite::ir::Code;
use polytope_rewrite::policy::Policy;
use polytope_rewrite::resolve::{Resolved, resolve};
use polytope_rewrite::rights;

/// The first partition of a policy.
pub const FIRST: PartitionId = PartitionId(0);
/// The second.
pub const SECOND: PartitionId = PartitionId(1);
/// The effect of a runtime's function whose allocations stay on the ordinary heap.
pub const SHARES: Effect = Effect { steering: Steering::Rule(Heap::Shared), ..Effect::NONE };
/// The two units of the C fixture.
pub const C_SOURCES: &str = "keystore.c server.c";

/// A folder in which a script has built `app`.
pub struct Built {
    folder: tempfile::TempDir,
    /// `app` as linked, with all its symbols.
    linked: Vec<u8>,
}

impl Built {
    /// Runs `compile -o app` among copies of the fixtures.
    pub fn new(compile: &str) -> Self {
        let mut built = Self { folder: tempfile::tempdir().unwrap(), linked: Vec::new() };
        let fixtures = Path::new(env!("CARGO_MANIFEST_DIR")).join("../fixtures/names");
        for file in fixtures.read_dir().unwrap().map(Result::unwrap) {
            std::fs::copy(file.path(), built.folder.path().join(file.file_name())).unwrap();
        }
        built.run(&format!("{compile} -o app"));
        built.linked = std::fs::read(built.path("app")).unwrap();
        built
    }

    /// Runs a shell script in the folder.
    pub fn run(&self, script: &str) {
        let output =
            Command::new("sh").args(["-ec", script]).current_dir(&self.folder).output().unwrap();
        assert!(output.status.success(), "{script}: {}", String::from_utf8_lossy(&output.stderr));
    }

    /// A file in the folder.
    pub fn path(&self, name: &str) -> PathBuf {
        self.folder.path().join(name)
    }

    /// Loads `app`.
    pub fn load(&self, debug_file: Option<&str>) -> anyhow::Result<Program> {
        let (bytes, debug_file) =
            (std::fs::read(self.path("app"))?, debug_file.map(|it| self.path(it)));
        Program::load(&Elf::parse(&bytes)?, &self.path("app"), debug_file.as_deref())
    }

    /// Resolves a policy, given without its `version`.
    pub fn try_resolve(&self, policy: &str) -> anyhow::Result<Resolved> {
        let policy = Policy::from_bytes("app.yaml", format!("version: 1\n{policy}").as_bytes())?;
        let bytes = std::fs::read(self.path("app"))?;
        let (elf, program) = (Elf::parse(&bytes)?, self.load(None)?);
        let code = Code::scan(&elf, &program)?;
        rights::assign(resolve(&policy, &elf, &program, &code)?, &policy, &elf, &program, &code)
    }

    /// Resolves a policy that must be accepted.
    #[track_caller]
    pub fn resolve(&self, policy: &str) -> Resolved {
        self.try_resolve(policy).unwrap_or_else(|error| panic!("{error:#}"))
    }

    /// Checks that a policy is refused with all of `expected` in the message.
    #[track_caller]
    pub fn refuses(&self, policy: &str, expected: &[&str]) {
        let message = format!("{:#}", self.try_resolve(policy).expect_err(policy));
        assert!(
            expected.iter().all(|part| message.contains(part)),
            "{expected:?} not in:\n{message}"
        );
    }

    /// The addresses of the symbols that `accepts`.
    pub fn symbols(&self, accepts: impl Fn(&str) -> bool) -> BTreeSet<u64> {
        let symbols = Elf::parse(&self.linked).unwrap().symbols.into_iter();
        symbols.filter(|it| it.address != 0 && accepts(&it.name)).map(|it| it.address).collect()
    }

    /// The address of the one symbol called `name`, with or without a compiler's additions.
    #[track_caller]
    pub fn symbol(&self, name: &str) -> u64 {
        let found = self.symbols(|it| {
            // clang writes a function's static as `function.name`.
            let mut words = it.split('@').next().unwrap().rsplit('.');
            words.find(|word| word.len() > 1 && *word != "lto_priv") == Some(name)
        });
        assert_eq!(found.len(), 1, "symbols called {name}");
        *found.first().unwrap()
    }

    /// What holds at the one instruction that accesses the variable `mark`.
    #[track_caller]
    pub fn effect_at_access(&self, resolved: &Resolved, mark: &str) -> Effect {
        effect_at(resolved, self.access_to(mark))
    }

    /// The one instruction that accesses the variable `mark`.
    #[track_caller]
    pub fn access_to(&self, mark: &str) -> u64 {
        let (elf, target) = (Elf::parse(&self.linked).unwrap(), self.symbol(mark));
        let code = Code::scan(&elf, &Program::default()).unwrap();
        let sites = Vec::from_iter(code.operands.iter().filter(|operand| operand.target == target));
        assert_eq!(sites.len(), 1, "accesses to {mark}");
        sites[0].site
    }
}

/// What holds at an instruction.
pub fn effect_at(resolved: &Resolved, address: u64) -> Effect {
    let rule =
        resolved.code.iter().find(|it| it.body.ranges.iter().any(|it| it.contains(&address)));
    rule.map_or(Effect::NONE, |rule| {
        let region = rule.regions.iter().find(|region| region.range.contains(&address));
        region.map_or(rule.effect, |region| region.effect)
    })
}

/// The partition that a byte goes into.
pub fn owner(resolved: &Resolved, address: u64) -> Option<PartitionId> {
    resolved.data.iter().find(|it| it.range.contains(&address)).map(|it| it.partition)
}

/// The entries of the bodies in a partition.
pub fn entries(resolved: &Resolved, partition: PartitionId) -> BTreeSet<u64> {
    let rules = resolved.code.iter().filter(|rule| rule.effect == Effect::enter(partition));
    rules.map(|rule| rule.body.entry).collect()
}
