//! The command line. The comments on its items are the help text and the manual.

use std::ffi::OsString;
use std::path::PathBuf;

use clap::builder::{PathBufValueParser, TypedValueParser};
use clap::{Args, Parser, Subcommand, ValueEnum, ValueHint};

const EXIT_STATUS: &str = "Exit status: 0 done, 1 refused (nothing is written), 2 wrong usage.";
const LEARN_STATUS: &str = "Exit status: 0 the enforcing build passed the workload with no stored \
    copy open, 1 it did not (nothing is written), 2 wrong usage.";
const SCAN_STATUS: &str =
    "Exit status: 0 all copies are closed, 1 one is open or none was found, 2 wrong usage.";

/// Splits a linked x86-64 ELF program into memory partitions that protection keys enforce
///
/// INPUT is never changed, and only `learn` runs it. The runtime, a shared object, is written beside OUTPUT.
/// A denied access ends the protected program with one line on standard error and SIGSEGV.
#[derive(Parser)]
#[command(
    name = "polytope-rewrite",
    version,
    after_help = EXIT_STATUS,
    arg_required_else_help = true,
    args_conflicts_with_subcommands = true,
    subcommand_negates_reqs = true
)]
pub struct Arguments {
    #[command(flatten)]
    pub protect: Protect,
    #[command(subcommand)]
    pub command: Option<Command>,
}

/// The main job. The three paths are absent only with a subcommand.
#[derive(Args)]
#[command(about = None, long_about = None)]
pub struct Protect {
    /// The program or shared object to protect
    #[arg(required = true, value_hint = ValueHint::FilePath)]
    pub input: Option<PathBuf>,
    /// The policy, in YAML
    #[arg(short, long, required = true, value_hint = ValueHint::FilePath)]
    pub policy: Option<PathBuf>,
    /// Where to write the protected file; it may be INPUT
    #[arg(short, long, required = true, value_hint = ValueHint::FilePath)]
    pub output: Option<PathBuf>,
    /// What enforces the policy
    #[arg(long, value_enum, default_value_t)]
    pub backend: Backend,
    /// INPUT's debug info, if its build id or .gnu_debuglink does not lead there
    #[arg(long, value_name = "FILE", value_hint = ValueHint::FilePath)]
    pub debug_file: Option<PathBuf>,
    /// The absolute folder where OUTPUT looks for the runtime, instead of its own
    #[arg(long, value_name = "DIR", value_hint = ValueHint::DirPath, value_parser = absolute())]
    pub runtime_dir: Option<PathBuf>,
    /// Do not write the runtime beside OUTPUT, since a package ships it
    #[arg(long)]
    pub no_runtime: bool,
    /// Write all that was decided to FILE, as JSON
    #[arg(long, value_name = "FILE", value_hint = ValueHint::FilePath)]
    pub report: Option<PathBuf>,
    /// Protect nothing: let denied accesses through, and log them to $POLYTOPE_AUDIT_LOG
    #[arg(long)]
    pub audit: bool,
    /// Print only warnings and errors
    #[arg(short, long)]
    pub quiet: bool,
}

#[derive(Clone, Copy, Default, ValueEnum)]
pub enum Backend {
    /// Protection keys where they work, else pages
    #[default]
    Auto,
    /// Protection keys, per thread; OUTPUT refuses to start without them
    Keys,
    /// mprotect, per process
    Pages,
}

#[derive(Subcommand)]
pub enum Command {
    /// Write the policy that closes a secret, by watching a workload use a throwaway value
    ///
    /// It runs COMMAND several times in the current folder: on audit builds until the policy is
    /// stable, and then on the enforcing build. The policy covers what the workload did.
    #[command(after_help = LEARN_STATUS)]
    Learn(Learn),
    /// List the copies of a secret in a running process, and say which are open
    #[command(after_help = SCAN_STATUS)]
    Scan(Scan),
    /// List the variables and functions that a policy can name
    Symbols(Symbols),
    /// Show what a policy would do, and where code lacks rights; rewrite nothing
    Check(Check),
    /// Complete a policy with the least rights that keep the program working
    Suggest(Suggest),
    /// Check a protected file with an independent reader, and print its policy
    Verify(Verify),
    /// Write the runtime into a folder, for a package to ship
    Runtime {
        /// The folder, which is made if need be
        #[arg(short, long, value_name = "DIR", value_hint = ValueHint::DirPath)]
        output: PathBuf,
        /// Write the runtime of audit builds instead
        #[arg(long)]
        audit: bool,
    },
    /// Print the policy's JSON Schema, for editors
    Schema,
    /// Print completions for a shell
    Completions {
        /// The shell
        shell: clap_complete::Shell,
    },
    /// Print the manual page
    Man,
}

#[derive(Args)]
pub struct Input {
    /// The program or shared object
    #[arg(value_hint = ValueHint::FilePath)]
    pub input: PathBuf,
    /// INPUT's debug info, if its build id or .gnu_debuglink does not lead there
    #[arg(long, value_name = "FILE", value_hint = ValueHint::FilePath)]
    pub debug_file: Option<PathBuf>,
}

#[derive(Args)]
pub struct Learn {
    #[command(flatten)]
    pub input: Input,
    /// A file with a throwaway secret: raw bytes, a line of text, or a private key
    #[arg(long, required_unless_present = "policy", num_args = 1.., value_name = "FILE", value_hint = ValueHint::FilePath)]
    pub secret: Vec<PathBuf>,
    /// A policy to start from; with `secrets` in it, no --secret is needed
    #[arg(short, long, value_name = "SEED", value_hint = ValueHint::FilePath)]
    pub policy: Option<PathBuf>,
    /// Where to write the policy; it may be SEED
    #[arg(short, long, value_name = "POLICY", value_hint = ValueHint::FilePath)]
    pub output: PathBuf,
    /// The workload: it starts {}, which stands for the build under trial, gives it work, stops it,
    /// and exits with 0 if all went well
    #[arg(last = true, required = true, value_hint = ValueHint::CommandWithArguments)]
    pub command: Vec<OsString>,
}

#[derive(Args)]
pub struct Scan {
    /// The process; its descendants are searched too
    pub pid: u32,
    /// A file with the secret: raw bytes, a line of text, or a private key
    #[arg(long, required = true, num_args = 1.., value_name = "FILE", value_hint = ValueHint::FilePath)]
    pub secret: Vec<PathBuf>,
    /// Print JSON
    #[arg(long)]
    pub json: bool,
}

#[derive(Args)]
pub struct Symbols {
    #[command(flatten)]
    pub input: Input,
    /// A selector, or part of a name
    pub pattern: Option<String>,
    /// Print JSON, with whole paths and every reference
    #[arg(long)]
    pub json: bool,
}

#[derive(Args)]
pub struct Check {
    #[command(flatten)]
    pub input: Input,
    /// The policy, in YAML
    #[arg(short, long, value_hint = ValueHint::FilePath)]
    pub policy: PathBuf,
    /// An audit log to count crossings from; repeat it for several
    #[arg(long, value_hint = ValueHint::FilePath)]
    pub log: Vec<PathBuf>,
    /// Draw the partitions, grants and crossings in FILE
    #[arg(long, value_name = "FILE", value_hint = ValueHint::FilePath)]
    pub svg: Option<PathBuf>,
    /// Print JSON, in the form of --report
    #[arg(long)]
    pub json: bool,
    /// Exit with 1 if there is any warning
    #[arg(long)]
    pub strict: bool,
}

#[derive(Args)]
pub struct Suggest {
    #[command(flatten)]
    pub input: Input,
    /// The policy to start from; it need only name the data
    #[arg(short, long, value_name = "SEED", value_hint = ValueHint::FilePath)]
    pub policy: PathBuf,
    /// A log from an --audit build of INPUT; repeat it for several
    #[arg(long, value_hint = ValueHint::FilePath)]
    pub log: Vec<PathBuf>,
    /// Where to write the new policy; it may be SEED
    #[arg(short, long, value_name = "NEW", value_hint = ValueHint::FilePath)]
    pub output: PathBuf,
    /// Name only whole functions, which is wider but survives edits to the source
    #[arg(long)]
    pub no_lines: bool,
}

#[derive(Args)]
pub struct Verify {
    /// The protected file
    #[arg(value_hint = ValueHint::FilePath)]
    pub output: PathBuf,
    /// Print JSON
    #[arg(long)]
    pub json: bool,
    /// Exit with 1 on warnings too
    #[arg(long)]
    pub strict: bool,
}

fn absolute() -> impl TypedValueParser<Value = PathBuf> {
    PathBufValueParser::new().try_map(|path| match path.is_absolute() {
        true => Ok(path),
        false => Err("give the folder from the root, such as /usr/lib/myapp"),
    })
}
