//! The main job: from an input and a policy to files on disk.

use std::path::{Path, PathBuf};

use anyhow::{Result, bail};
use polytope_abi::module::Backend;

use crate::advise;
use crate::advise::words::few;
use crate::codegen::{self, Gates, Lowered, Variation};
use crate::input::program::DebugSource;
use crate::layout::{self, Layout, Needs};
use crate::passes::{Binary, InputFile, Passes, Progress};
use crate::policy::Policy;
use crate::runtime;
use crate::warning::{Kind, Warning};
use crate::write::{self, DebugFile, Mode, Protected, Staging};

/// How many layouts are tried before a stray WRPKRU is taken to be part of the program's meaning.
const ATTEMPTS: usize = 12;

/// One rewrite.
///
/// ```no_run
/// let outcome = polytope_rewrite::Rewrite::new("app.elf", "app.yaml", "app.protected").run()?;
/// outcome.warnings.iter().for_each(|warning| eprintln!("{warning}"));
/// # anyhow::Ok(())
/// ```
#[derive(Clone, Debug)]
#[non_exhaustive]
pub struct Rewrite {
    /// The program or shared object to protect.
    pub input: PathBuf,
    /// The policy file.
    pub policy: PathBuf,
    /// Where the result goes. It may be `input`.
    pub output: PathBuf,
    /// What enforces the policy.
    pub backend: Backend,
    /// The input's debug info, if it cannot be found by itself.
    pub debug_file: Option<PathBuf>,
    /// The absolute folder where the output looks for the runtime, instead of its own.
    pub runtime_dir: Option<PathBuf>,
    /// Whether the runtime is written beside the output.
    pub writes_runtime: bool,
    /// Whether denied accesses are logged and let through, so that nothing is protected.
    pub audit: bool,
    /// The tracer of a build that `learn` tries.
    #[doc(hidden)]
    pub tracer: Option<Vec<u8>>,
}

/// What a rewrite did.
#[derive(Debug)]
#[non_exhaustive]
pub struct Outcome {
    /// What the user should know, apart from what the policy accepts. Each ends in its name.
    pub warnings: Vec<String>,
    /// Every warning, accepted or not.
    #[doc(hidden)]
    pub all_warnings: Vec<Warning>,
    /// What was decided without proof.
    pub assumptions: Vec<String>,
    /// The new address of each block of [`Passes::analysis`].
    #[doc(hidden)]
    pub block_addresses: Vec<u64>,
    /// How many gates execute WRPKRU themselves. Other crossings go through the runtime's.
    pub inline_gates: usize,
    /// The addresses of WRPKRU and XRSTOR byte sequences outside gates.
    pub stray_sequences: Vec<u64>,
    /// The output's size in bytes.
    pub size: u64,
    /// Its build id; empty if the input has none.
    pub build_id: Vec<u8>,
    /// Where the runtime was written.
    pub runtime: Option<PathBuf>,
    /// Where the debug info was written, if the input's is in a separate file.
    pub debug_file: Option<PathBuf>,
}

impl Rewrite {
    /// A rewrite with the defaults of the command.
    pub fn new(
        input: impl Into<PathBuf>,
        policy: impl Into<PathBuf>,
        output: impl Into<PathBuf>,
    ) -> Self {
        Self {
            input: input.into(),
            policy: policy.into(),
            output: output.into(),
            backend: Backend::Auto,
            debug_file: None,
            runtime_dir: None,
            writes_runtime: true,
            audit: false,
            tracer: None,
        }
    }

    /// Does it all. On an error, nothing has been written.
    pub fn run(&self) -> Result<Outcome> {
        let quiet: Progress = &|_| {};
        let policy = Policy::load(&self.policy)?;
        let file = InputFile::open(&self.input)?;
        let binary = Binary::load(&file, self.debug_file.as_deref(), quiet)?;
        let mut staging = Staging::default();
        let outcome = self.stage(&Passes::run(&binary, &policy, quiet)?, &mut staging, quiet)?;
        staging.commit()?;
        Ok(outcome)
    }

    /// Builds the files for `passes`. They appear when `staging` is committed.
    #[doc(hidden)]
    pub fn stage(
        &self,
        passes: &Passes,
        staging: &mut Staging,
        progress: Progress,
    ) -> Result<Outcome> {
        let Binary { file, program, .. } = passes.binary;
        file.attributes.check_runtime_dir(self.runtime_dir.as_deref())?;
        // `$ORIGIN` is the folder of the real file. A device has no folder of its own.
        let real = self.output.canonicalize().unwrap_or_else(|_| self.output.clone());
        let is_file = real.is_file() || !real.exists();
        let old_debug_file = match &program.debug_source {
            Some(DebugSource::Separate(path)) if is_file => Some(InputFile::open(path)?),
            _ => None,
        };
        let mut debug_name = real.file_name().unwrap_or_default().to_owned();
        debug_name.push(".debug");
        let options = write::Options {
            runtime_dir: self.runtime_dir.as_deref(),
            debug_file: old_debug_file
                .as_ref()
                .map(|it| DebugFile { data: it.bytes(), name: &debug_name }),
        };
        progress("building gates");
        let tracer = self.tracer.clone().or_else(|| self.audit.then(|| advise::tracer(passes))?);
        // Audit builds of several programs may share a folder.
        let tracer = tracer
            .map(|it| (format!("{}-{:08x}.so", polytope_tracer::NAME, crc32fast::hash(&it)), it));
        let Built { protected, layout, lowered, stray_sequences } =
            self.build(passes, &options, tracer.as_ref().map(|it| &*it.0))?;

        progress("writing");
        let (runtime_name, runtime_bytes) = runtime::library(self.audit);
        let runtime = (self.writes_runtime && is_file).then(|| real.with_file_name(runtime_name));
        let debug_file = protected.debug_file.as_ref().map(|_| real.with_file_name(&debug_name));
        if let Some(path) = runtime.as_deref().filter(|path| !holds(path, runtime_bytes)) {
            staging.stage(path, Mode::Masked(runtime::MODE), &runtime_bytes.into())?;
        }
        if let Some((path, (name, bytes))) = runtime.as_ref().zip(tracer.as_ref()) {
            staging.stage(
                &path.with_file_name(name),
                Mode::Masked(runtime::MODE),
                &(&**bytes).into(),
            )?;
        }
        if let Some((path, content)) = debug_file.as_ref().zip(protected.debug_file.as_ref()) {
            staging.stage(path, Mode::Masked(0o644), content)?;
        }
        staging.stage(&self.output, Mode::Kept(&file.attributes), &protected.program)?;

        let slow = |&site: &u64| {
            format!(
                "{}: no jump fits here, so arriving through a pointer costs a signal",
                program.locate(site)
            )
        };
        let mut all_warnings = passes.warnings();
        all_warnings.extend(layout.warnings.iter().cloned());
        all_warnings.extend(advise::rewrite_warnings(passes));
        let warnings = passes.policy.unaccepted(&all_warnings);
        all_warnings.extend(stray_warning(&stray_sequences));
        Ok(Outcome {
            warnings,
            all_warnings,
            assumptions: passes
                .assumptions()
                .cloned()
                .chain(lowered.traps.iter().map(slow))
                .collect(),
            block_addresses: layout.block_addresses,
            inline_gates: lowered.inline_gates,
            stray_sequences,
            size: protected.program.size(),
            build_id: protected.build_id,
            runtime,
            debug_file,
        })
    }

    /// Builds the output in memory; under lockdown, again until it has no stray sequence.
    fn build<'a>(
        &self,
        passes: &Passes<'a>,
        options: &write::Options<'a>,
        tracer: Option<&str>,
    ) -> Result<Built<'a>> {
        let Passes { binary, policy, resolved, analysis, plan } = passes;
        let Binary { elf, program, code, .. } = *binary;
        let gates = Gates::new(codegen::Input {
            elf,
            program,
            code,
            resolved,
            analysis,
            plan,
            policy_text: &policy.source.text,
            backend: self.backend,
            audit: self.audit.then(|| binary.fingerprint()),
        });
        let libraries =
            [runtime::library(self.audit).0].into_iter().chain(tracer).map(str::to_owned).collect();
        let needs = Needs { link_table_size: gates.link_table_size(), libraries };
        let layout = Layout::new(elf, code, resolved, analysis, needs)?;
        let mut variation = Variation::default();
        loop {
            let image = layout::move_data(elf, code, analysis, &layout)?;
            let lowered = gates.lower(&layout, &image, &variation)?;
            let protected = write::write(elf, image, &layout, &lowered.additions, options)?;
            let stray_sequences =
                write::stray_sequences(&protected.program, &lowered.rights_writes)?;
            let Some(&first) = stray_sequences.first().filter(|_| resolved.lockdown) else {
                return Ok(Built { protected, layout, lowered, stray_sequences });
            };
            if variation.padding == ATTEMPTS {
                bail!(
                    "{}: these executable bytes spell WRPKRU or XRSTOR, which can raise rights, and \
                     moving them does not help; drop `lockdown`, or have that code rebuilt",
                    program.locate(lowered.origin(first))
                );
            }
            variation.padding += 1;
            // The sequence may start in the padding before a function, or end in it.
            variation.copied.extend(stray_sequences.iter().flat_map(|&start| [start, start + 2]));
        }
    }
}

struct Built<'a> {
    protected: Protected<'a>,
    layout: Layout,
    lowered: Lowered,
    stray_sequences: Vec<u64>,
}

fn stray_warning(sequences: &[u64]) -> Option<Warning> {
    let places = few(sequences.iter().map(|it| format!("{it:#x}")), 3);
    let message = format!(
        "stray WRPKRU or XRSTOR bytes are executable at {places}; `lockdown: true` removes them"
    );
    (!sequences.is_empty()).then(|| Warning::new(Kind::StraySequence, message))
}

/// Whether `path` has this content already, so that it need not be replaced.
fn holds(path: &Path, content: &[u8]) -> bool {
    InputFile::open(path).is_ok_and(|file| file.bytes() == content)
}
