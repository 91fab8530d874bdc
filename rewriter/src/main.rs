//! The command.

fn main() -> anyhow::Result<()> {
    use polytope_rewrite::{Backend, Rewrite};
    let arguments: Vec<String> = std::env::args().collect();
    let value = |flag: &str| arguments.windows(2).find(|it| it[0] == flag).map(|it| it[1].as_str());
    let mut rewrite =
        Rewrite::new(&arguments[1], value("--policy").unwrap_or(""), value("-o").unwrap_or(""));
    rewrite.backend = match value("--backend") {
        Some("keys") => Backend::Keys,
        Some("pages") => Backend::Pages,
        _ => Backend::Auto,
    };
    rewrite.run().map(drop)
}
