//! Checks that each folder imports only from those that `lib.rs` declares before it.

use std::fs;
use std::path::Path;

fn text_under(path: &Path) -> String {
    match fs::read_dir(path) {
        Ok(entries) => entries.map(|entry| text_under(&entry.unwrap().path())).collect(),
        Err(_) => fs::read_to_string(path).unwrap(),
    }
}

#[test]
fn folders_import_one_way() {
    let source = Path::new(env!("CARGO_MANIFEST_DIR")).join("src");
    let declared =
        include_str!("lib.rs").lines().filter_map(|it| it.strip_prefix("mod ")?.strip_suffix(';'));
    let layers = Vec::from_iter(declared.filter(|name| source.join(name).is_dir()));
    assert!(layers.len() >= 10);
    for (index, layer) in layers.iter().enumerate() {
        for path in text_under(&source.join(layer)).split("crate::").skip(1) {
            let first = match path.strip_prefix('{') {
                Some(list) => list.split('}').next(),
                None => path.split(|it: char| !it.is_alphanumeric() && it != '_').next(),
            };
            let mut names = first.unwrap_or_default().split(',').map(str::trim);
            assert_eq!(names.find(|name| layers[index + 1..].contains(name)), None, "in {layer}");
        }
    }
}
