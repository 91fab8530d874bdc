//! Runs the commands in the guides under `docs`, and compares what they print with each page.

use std::{env, fs};

use polytope_tests::{Job, Scratch, fixture, rewriter, root};

/// Whether `lines` are those that the page shows, where `...` ends a line early.
fn is_shown(lines: &[&str], shown: &[&str]) -> bool {
    lines.len() == shown.len()
        && lines.iter().zip(shown).all(|(line, shown)| match shown.strip_suffix("...") {
            Some(start) => line.starts_with(start),
            None => line == shown,
        })
}

#[test]
fn the_tutorial_is_true() {
    follow("docs/tutorial.md");
}

#[test]
fn the_guide_to_confining_is_true() {
    follow("docs/confining.md");
}

#[test]
fn the_guide_to_denials_is_true() {
    follow("docs/denials.md");
}

fn follow(page: &str) {
    let scratch = Scratch::new("tutorial");
    for file in fixture("tutorial").read_dir().unwrap().map(Result::unwrap) {
        fs::copy(file.path(), scratch.join(file.file_name())).unwrap();
    }
    let tools = scratch.folder("bin");
    std::os::unix::fs::symlink(rewriter(), tools.join("polytope-rewrite")).unwrap();
    let path = format!("{}:{}", tools.display(), env::var("PATH").unwrap());

    let page = fs::read_to_string(root().join(page)).unwrap();
    let blocks = page.split("```console").skip(1).map(|it| it.split("\n```").next().unwrap());
    let steps = Vec::from_iter(blocks.flat_map(|block| block.split("\n$ ").skip(1)));
    assert!(steps.iter().any(|step| step.contains("polytope: denied")), "the page shows no denial");
    for step in steps {
        let [command, shown @ ..] = &Vec::from_iter(step.lines())[..] else { unreachable!() };
        let job = Job::new("sh").args(["-c", &format!("exec 2>&1; {command}")]);
        let outcome = job.env("PATH", &path).in_folder(&scratch).run();
        let lines = Vec::from_iter(outcome.stdout.lines());
        assert!(is_shown(&lines, shown), "the page shows:\n{step}\n{outcome}");
    }
}
