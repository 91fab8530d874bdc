//! The passes in order, for callers that want their results and not only the output.

use std::fs::File;
use std::path::{Path, PathBuf};
use std::sync::Arc;

use anyhow::{Context, Result, ensure};
use memmap2::Mmap;

use crate::input::elf::Elf;
use crate::input::elf::consts::PF_X;
use crate::input::program::Program;
use crate::ir::Code;
use crate::plan::{Plan, plan};
use crate::policy::Policy;
use crate::resolve::secrets::NamedSecrets;
use crate::resolve::{Resolved, resolve};
use crate::rights;
use crate::symbolize::{Analysis, analyse};
use crate::warning::Warning;
use crate::write::Attributes;

/// Called with a few words as each pass starts.
pub type Progress<'a> = &'a dyn Fn(&str);

/// A file, mapped for reading.
pub struct InputFile {
    /// Where it was opened.
    pub path: PathBuf,
    /// Its mode, owner and capabilities.
    pub attributes: Attributes,
    bytes: Arc<Mmap>,
}

impl InputFile {
    /// Maps the file at `path`.
    pub fn open(path: &Path) -> Result<Self> {
        let cannot_read = || format!("{}: cannot be read", path.display());
        // Opening a pipe would wait for a writer.
        let is_file = std::fs::metadata(path).with_context(cannot_read)?.is_file();
        ensure!(is_file, "{}: this is not a regular file; name the program itself", path.display());
        let file = File::open(path).with_context(cannot_read)?;
        let attributes = Attributes::of(&file).with_context(cannot_read)?;
        // SAFETY: the map is only read, and outputs replace files by renaming. Like a linker, this
        // relies on nobody else rewriting the input meanwhile.
        let bytes = unsafe { Mmap::map(&file) }.with_context(cannot_read)?;
        Ok(Self { path: path.to_owned(), attributes, bytes: Arc::new(bytes) })
    }

    /// Its content.
    pub fn bytes(&self) -> &[u8] {
        &self.bytes
    }
}

/// All that is known about the input before a policy is applied.
pub struct Binary<'a> {
    /// The file.
    pub file: &'a InputFile,
    /// Its ELF structures.
    pub elf: Elf<'a>,
    /// Its variables and functions.
    pub program: Program,
    /// Its machine code.
    pub code: Code,
}

impl<'a> Binary<'a> {
    /// Reads `file`, with the debug info that it holds, names, or that `debug_file` has.
    pub fn load(
        file: &'a InputFile,
        debug_file: Option<&Path>,
        progress: Progress,
    ) -> Result<Self> {
        let name = || file.path.display().to_string();
        let elf = Elf::parse(file.bytes()).with_context(name)?;
        progress("reading debug info");
        let program = Program::load_mapped(&elf, Some(&file.bytes), &file.path, debug_file)?;
        progress("decoding");
        let code = Code::scan(&elf, &program).with_context(name)?;
        Ok(Self { file, elf, program, code })
    }

    /// Looks up the names in `policy`, and gives each instruction its rights.
    pub fn resolve(&self, policy: &Policy) -> Result<Resolved> {
        let Self { elf, program, code, .. } = self;
        let policy = &*NamedSecrets::find(policy, program)?.claimed_in(policy, program);
        rights::assign(resolve(policy, elf, program, code)?, policy, elf, program, code)
    }

    /// The number by which audit logs name this input. It depends on the code alone.
    pub fn fingerprint(&self) -> u64 {
        let mut hasher = blake3::Hasher::new();
        for segment in self.elf.loads().filter(|segment| segment.flags & PF_X != 0) {
            hasher.update(self.elf.bytes_from(segment.address).unwrap_or_default());
        }
        let mut first = [0; 8];
        hasher.finalize_xof().fill(&mut first);
        u64::from_le_bytes(first)
    }
}

/// A policy applied to a binary. Nothing has been written.
pub struct Passes<'a> {
    /// The input.
    pub binary: &'a Binary<'a>,
    /// The policy.
    pub policy: &'a Policy,
    /// What it names.
    pub resolved: Resolved,
    /// What moves, and what follows.
    pub analysis: Analysis,
    /// Where rights change.
    pub plan: Plan,
}

impl<'a> Passes<'a> {
    /// Resolves, analyses and plans.
    pub fn run(binary: &'a Binary<'a>, policy: &'a Policy, progress: Progress) -> Result<Self> {
        let Binary { elf, program, code, .. } = binary;
        let (resolved, analysis) = rayon::in_place_scope(|scope| {
            // `code` keeps this for the plan, and the passes before that leave a core idle.
            scope.spawn(|_| _ = code.address_taken(elf));
            progress("looking up names");
            let resolved = binary.resolve(policy)?;
            progress("following references");
            analyse(elf, program, code, &resolved).map(|analysis| (resolved, analysis))
        })?;
        progress("finding crossings");
        let plan = plan(elf, program, code, &resolved, &analysis)?;
        Ok(Self { binary, policy, resolved, analysis, plan })
    }

    /// The policy's `secrets`.
    pub fn secrets(&self) -> Result<NamedSecrets> {
        NamedSecrets::find(self.policy, &self.binary.program)
    }

    /// What the user should know although the rewrite can go ahead.
    pub fn warnings(&self) -> Vec<Warning> {
        [&*self.resolved.warnings, &self.analysis.warnings, &self.plan.warnings].concat()
    }

    /// What was decided without proof.
    pub fn assumptions(&self) -> impl Iterator<Item = &String> {
        [&self.resolved.assumptions, &self.analysis.assumptions, &self.plan.assumptions]
            .into_iter()
            .flatten()
    }
}
