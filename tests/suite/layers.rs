//! The rewriter's folders import one way, and one of them holds all that is known of x86.

use std::fs;
use std::path::{Path, PathBuf};

use polytope_tests::root;

/// Each may import those before it.
const LAYERS: [&str; 21] = [
    "warning",
    "arch",
    "input",
    "ir",
    "policy",
    "resolve",
    "symbolize",
    "rights",
    "plan",
    "layout",
    "codegen",
    "write",
    "runtime",
    "passes",
    "advise",
    "rewrite",
    "report",
    "scan",
    "learn",
    "cli",
    "main",
];

fn sources(path: &Path) -> Vec<PathBuf> {
    match fs::read_dir(path) {
        Ok(entries) => entries.flat_map(|it| sources(&it.unwrap().path())).collect(),
        Err(_) => vec![path.to_owned()],
    }
}

/// Each file with its layer and its code, comments and unit tests apart.
fn files() -> Vec<(PathBuf, String, String)> {
    let folder = root().join("rewriter/src");
    let file = |path: PathBuf| {
        let first = Path::new(path.strip_prefix(&folder).unwrap().iter().next().unwrap());
        let layer = first.file_stem().unwrap().to_str().unwrap().to_owned();
        let text = fs::read_to_string(&path).unwrap();
        let product = text.split("#[cfg(test)]\nmod tests {").next().unwrap();
        let code = Vec::from_iter(product.lines().filter(|it| !it.trim_start().starts_with("//")));
        (path.clone(), layer, code.join("\n"))
    };
    sources(&folder).into_iter().map(file).filter(|it| it.1 != "lib").collect()
}

/// The first word of each path that starts at the crate's root.
fn imports(code: &str) -> Vec<&str> {
    let is_word = |it: char| it.is_alphanumeric() || it == '_';
    let mut found = Vec::new();
    for rest in code.split("crate::").skip(1) {
        match rest.strip_prefix('{') {
            Some(list) => found.extend(list.split(';').next().unwrap().split(|it| !is_word(it))),
            None => found.extend(rest.split(|it| !is_word(it)).next()),
        }
    }
    found
}

#[test]
fn folders_import_one_way() {
    let rank = |name: &str| LAYERS.iter().position(|it| *it == name);
    let (mut faults, mut seen) = (Vec::new(), 0);
    for (path, layer, code) in files() {
        let own = rank(&layer).unwrap_or_else(|| panic!("give `{layer}` a place among the layers"));
        for import in imports(&code) {
            seen += usize::from(rank(import).is_some());
            faults.extend(
                (rank(import) > Some(own)).then(|| format!("{}: {import}", path.display())),
            );
        }
    }
    assert!(seen > LAYERS.len(), "the imports were not found");
    assert!(faults.is_empty(), "these imports run backward:\n{}", faults.join("\n"));
}

#[test]
fn only_arch_decodes_and_encodes() {
    let users = files().into_iter().filter(|it| it.2.contains("iced_x86"));
    let (inside, outside): (Vec<_>, Vec<_>) = users.partition(|it| it.1 == "arch");
    assert!(!inside.is_empty());
    assert_eq!(Vec::from_iter(outside.into_iter().map(|it| it.0)), [] as [PathBuf; 0]);
}
