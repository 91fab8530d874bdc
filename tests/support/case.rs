//! Cases: small programs that carry their own expectations.
//!
//! A case is `NAME.c`, `NAME.cc` or `NAME.rs`. Run without arguments, the protected
//! program must print what the original prints. Run with the name of an `ATTEMPT` in
//! its sources, it must get as far as that attempt and be denied there. A
//! `KEYS_ATTEMPT` is checked on the keys backend only.
//!
//! | file beside it | meaning |
//! |---|---|
//! | `NAME.yaml` | the program's policy; without one the program stays unprotected |
//! | `NAME.X.unit.c` | another compile unit of the program |
//! | `NAME.lib.c`, `NAME.X.lib.c` | built as `libNAME.so` or `libX.so`, and linked |
//! | `NAME.X.plugin.c` | built as `libX.so`, for `dlopen` |
//! | `NAME.X.yaml` | the policy of `libX.so` |
//!
//! | line in the source | meaning |
//! |---|---|
//! | `// flags: -fexceptions` | more compiler flags |
//! | `// also: gcc-pgo` | builds beyond the standard seven |

use std::fs;
use std::path::{Path, PathBuf};

use crate::{Backend, Build, Job, Outcome, Scratch, rewrite, rewriter};

const PROGRAM: &str = "program";

/// A case, as read from its files.
pub struct Case {
    name: String,
    source: PathBuf,
    other_units: Vec<PathBuf>,
    libraries: Vec<Library>,
    /// The text of all its sources, the program's first.
    text: String,
    /// Compiler flags beyond its own.
    flags: Vec<String>,
    /// The tool that protects it, if that is not the one whose runtime it runs with.
    other_tool: Option<PathBuf>,
    /// Whether its policy is made to harden the partition `vault`.
    has_every_defence: bool,
}

struct Attempt<'a> {
    name: &'a str,
    needs_keys: bool,
    /// What the program prints up to the access.
    output: String,
}

struct Library {
    name: String,
    source: PathBuf,
    linked: bool,
}

impl Library {
    fn file(&self) -> String {
        format!("lib{}.so", self.name)
    }
}

impl Case {
    /// Reads the case called `name` in `folder`.
    pub fn load(folder: &Path, name: &str) -> Self {
        let mut sources =
            ["c", "cc", "rs"].into_iter().map(|end| folder.join(format!("{name}.{end}")));
        let source =
            sources.find(|path| path.exists()).unwrap_or_else(|| panic!("no case is named {name}"));
        let mut text = fs::read_to_string(&source).unwrap();
        let mut files: Vec<_> =
            fs::read_dir(folder).unwrap().map(|entry| entry.unwrap().path()).collect();
        files.sort();
        let (mut other_units, mut libraries) = (Vec::new(), Vec::new());
        for file in files {
            let parts: Vec<_> = file.file_name().unwrap().to_str().unwrap().split('.').collect();
            if let [case, .., kind @ ("unit" | "lib" | "plugin"), "c" | "cc"] = parts[..]
                && case == name
            {
                text += &fs::read_to_string(&file).unwrap();
                if kind == "unit" {
                    other_units.push(file.clone());
                } else {
                    let name = parts[parts.len() - 3].to_owned();
                    libraries.push(Library { name, source: file.clone(), linked: kind == "lib" });
                }
            }
        }
        Self {
            name: name.to_owned(),
            source,
            other_units,
            libraries,
            text,
            flags: Vec::new(),
            other_tool: None,
            has_every_defence: false,
        }
    }

    /// Adds compiler flags.
    pub fn with_flags(self, flags: &[String]) -> Self {
        Self { flags: flags.to_vec(), ..self }
    }

    /// Has another release protect the case. It still runs with this one's runtime.
    pub fn protected_by(self, tool: &Path) -> Self {
        Self { other_tool: Some(tool.to_owned()), ..self }
    }

    /// Adds `lockdown` to its policy, and `stack: private` and `cfi` to the partition `vault`.
    pub fn with_every_defence(self) -> Self {
        Self { has_every_defence: true, ..self }
    }

    /// Checks the case in its builds on both backends, and panics with all that failed.
    pub fn check(&self) {
        let is_rust = self.source.extension().is_some_and(|end| end == "rs");
        let mut builds = if is_rust { Build::RUST.to_vec() } else { Build::STANDARD.to_vec() };
        builds.extend(self.directive("also").map(Build::named));
        self.check_in(&builds);
    }

    /// Like [`check`](Self::check), in these builds only.
    pub fn check_in(&self, builds: &[Build]) {
        let scratch = Scratch::new(&self.name);
        let mut failures = Vec::new();
        for build in Build::selected(builds) {
            let original = scratch.folder(&format!("{}/original", build.name));
            self.compile(build, &original);
            let expected = Job::new(original.join(PROGRAM)).run().expect_success();
            let attempts = self.attempts(&original);
            for backend in Backend::selected() {
                let protected = scratch.folder(&format!("{}/{backend}", build.name));
                let verdict = self.protect(&original, &protected, backend);
                if let Err(why) =
                    verdict.and_then(|()| judge(&protected, backend, &expected, &attempts))
                {
                    failures.push(format!("FAIL {} {} {backend}: {why}", self.name, build.name));
                }
            }
        }
        assert!(failures.is_empty(), "\n{}", failures.join("\n"));
    }

    fn directive(&self, name: &str) -> impl Iterator<Item = &str> {
        let prefix = format!("// {name}:");
        self.text
            .lines()
            .filter_map(move |line| line.strip_prefix(&prefix))
            .flat_map(str::split_whitespace)
    }

    /// Finds the attempts in the sources, and sees the original get through each.
    fn attempts(&self, original: &Path) -> Vec<Attempt<'_>> {
        let found = self.text.match_indices("ATTEMPT(\"").map(|(at, call)| {
            let name = self.text[at + call.len()..].split('"').next().unwrap_or_default();
            let unhindered = Job::new(original.join(PROGRAM)).arg(name).run().expect_success();
            let marker = format!("attempt {name}\n");
            let Some((before, _)) = unhindered.stdout.split_once(&marker) else {
                panic!("the case never reaches its attempt\n{unhindered}");
            };
            let needs_keys = self.text[..at].ends_with("KEYS_");
            Attempt { name, needs_keys, output: before.to_owned() + &marker }
        });
        found.collect()
    }

    fn compile(&self, build: Build, folder: &Path) {
        let mut flags: Vec<String> = self.directive("flags").map(str::to_owned).collect();
        flags.extend(self.flags.iter().cloned());
        if !self.libraries.is_empty() {
            flags.extend([format!("-L{}", folder.display()), "-Wl,-rpath,$ORIGIN".to_owned()]);
        }
        // Each library can use those before it in the alphabet.
        for library in &self.libraries {
            let so_far: Vec<_> = flags.iter().map(String::as_str).collect();
            build.compile_library(
                std::slice::from_ref(&library.source),
                &folder.join(library.file()),
                &so_far,
            );
            flags.extend(library.linked.then(|| format!("-l{}", library.name)));
        }
        let flags: Vec<_> = flags.iter().map(String::as_str).collect();
        let sources = [std::slice::from_ref(&self.source), &self.other_units].concat();
        build.compile(&sources, &folder.join(PROGRAM), &flags);
    }

    fn protect(&self, from: &Path, to: &Path, backend: Backend) -> Result<(), String> {
        let libraries =
            self.libraries.iter().map(|library| (library.file(), format!("{}.yaml", library.name)));
        for (file, ending) in libraries.chain([(PROGRAM.to_owned(), "yaml".to_owned())]) {
            let mut policy = self.source.with_extension(ending);
            if self.has_every_defence && policy.exists() {
                let text = fs::read_to_string(&policy).unwrap().replace(", stack: private", "");
                assert!(text.contains("vault: {"), "{text}");
                policy = to.join("policy.yaml");
                let text = text.replace("vault: {", "vault: {stack: private, cfi: true, ");
                fs::write(&policy, text + "lockdown: true\n").unwrap();
            }
            if policy.exists() {
                let job = match &self.other_tool {
                    None => rewrite(&from.join(&file), &policy, &to.join(&file)),
                    Some(tool) => {
                        Job::new(rewriter()).args(["runtime", "-o"]).arg(to).run().expect_success();
                        let job = Job::new(tool).arg(from.join(&file)).arg("--no-runtime");
                        job.arg("--policy").arg(&policy).arg("-o").arg(to.join(&file))
                    }
                };
                let outcome = job.args(["--backend", backend.name()]).run();
                if !outcome.succeeded() {
                    return Err(format!("was not rewritten\n{outcome}"));
                }
                let outcome = Job::new(rewriter()).arg("verify").arg(to.join(&file)).run();
                if !outcome.succeeded() {
                    return Err(format!("does not verify\n{outcome}"));
                }
            } else {
                fs::copy(from.join(&file), to.join(&file)).unwrap();
            }
        }
        Ok(())
    }
}

fn judge(
    protected: &Path,
    backend: Backend,
    expected: &Outcome,
    attempts: &[Attempt],
) -> Result<(), String> {
    let job = Job::new(protected.join(PROGRAM)).hung_after(60);
    let outcome = job.run_on(backend);
    if let Some(difference) = outcome.difference(expected) {
        return Err(format!("{difference}\n{outcome}"));
    }
    let mut wrong = String::new();
    for attempt in attempts.iter().filter(|it| backend == Backend::Keys || !it.needs_keys) {
        let outcome = job.clone().arg(attempt.name).run_on(backend);
        let why = if outcome.succeeded() {
            "was allowed"
        } else if outcome.stdout != attempt.output {
            "did not stop at the attempt"
        } else if outcome.denial().is_none() {
            "stopped without a denial"
        } else {
            continue;
        };
        wrong += &format!("{} {why}\n{outcome}", attempt.name);
    }
    if wrong.is_empty() { Ok(()) } else { Err(wrong) }
}
