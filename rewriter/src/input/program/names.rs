//! What symbol names say: mangling, and the suffixes that compilers give to clones and parts.

use cpp_demangle::DemangleOptions;

/// Suffixes of a copy whose parameters may differ from the source's.
const CLONE_SUFFIXES: [&str; 6] =
    ["isra", "constprop", "part", "specialized", "argprom", "argelim"];
/// Suffixes of code that is jumped to from its function, never called.
const PART_SUFFIXES: [&str; 3] = ["cold", "__part", "eh"];
/// Suffixes that only make a name unique.
const RENAMING_SUFFIXES: [&str; 4] = ["lto_priv", "llvm", "localalias", "__uniq"];

/// `symbol` without what the compiler appended: `sign.isra.0` and `count.1` lose their suffixes.
pub fn base_name(mut symbol: &str) -> &str {
    while let Some(dot) = memchr::memrchr(b'.', symbol.as_bytes()) {
        let (stem, suffix) = (&symbol[..dot], &symbol[dot + 1..]);
        let is_known = suffix.bytes().all(|byte| byte.is_ascii_digit())
            || [&CLONE_SUFFIXES[..], &PART_SUFFIXES, &RENAMING_SUFFIXES]
                .iter()
                .any(|list| list.contains(&suffix));
        if stem.is_empty() || !is_known {
            break;
        }
        symbol = stem;
    }
    symbol
}

fn suffixes(symbol: &str) -> impl Iterator<Item = &str> {
    symbol[base_name(symbol).len()..].split_terminator('.')
}

/// Whether `symbol` names a copy whose parameters may differ from the source's.
pub fn is_clone(symbol: &str) -> bool {
    suffixes(symbol).any(|suffix| CLONE_SUFFIXES.contains(&suffix))
}

/// Whether link-time optimisation renamed `symbol` so that other units can reach it.
pub fn is_promoted(symbol: &str) -> bool {
    suffixes(symbol).any(|suffix| suffix == "llvm" || suffix == "lto_priv")
}

/// The symbol of the body that `symbol` is a cold part of.
pub fn owner_of_part(symbol: &str) -> Option<&str> {
    let mut end = base_name(symbol).len();
    for suffix in suffixes(symbol).skip(1) {
        if PART_SUFFIXES.contains(&suffix) {
            return Some(&symbol[..end]);
        }
        end += 1 + suffix.len();
    }
    None
}

/// Whether `symbol` is in C++'s or Rust's encoding.
pub fn is_mangled(symbol: &str) -> bool {
    symbol.starts_with("_Z")
        || symbol.starts_with("_R") && rustc_demangle::try_demangle(symbol).is_ok()
}

/// The method that a C++ thunk adjusts `this` for.
pub fn thunk_target(symbol: &str) -> Option<String> {
    // An adjustment is `h<offset>_` or `v<offset>_<offset>_`; a covariant thunk has two.
    fn skip_adjustment(text: &str) -> Option<&str> {
        match text.split_at_checked(1)? {
            ("h", rest) => Some(rest.split_once('_')?.1),
            ("v", rest) => rest.splitn(3, '_').nth(2),
            _ => None,
        }
    }
    let rest = symbol.strip_prefix("_ZT")?;
    let rest = rest.strip_prefix('c').map_or(Some(rest), skip_adjustment)?;
    Some(format!("_Z{}", skip_adjustment(rest)?))
}

/// Whether `symbol` is in one of Rust's encodings.
pub fn is_rust(symbol: &str) -> bool {
    demangle_rust(base_name(symbol)).is_some()
}

fn demangle_rust(symbol: &str) -> Option<String> {
    let demangled = rustc_demangle::try_demangle(symbol).ok()?;
    let short = format!("{demangled:#}");
    // Rust's older encoding is C++'s with a hash at the end.
    (symbol.starts_with("_R") || short != demangled.to_string()).then_some(short)
}

fn demangle_cpp(symbol: &str, options: DemangleOptions) -> Option<String> {
    /// Substitutions let a short hostile symbol stand for an enormous name.
    struct Bounded(String);
    impl std::fmt::Write for Bounded {
        fn write_str(&mut self, text: &str) -> std::fmt::Result {
            self.0.push_str(text);
            if self.0.len() > 1 << 16 { Err(std::fmt::Error) } else { Ok(()) }
        }
    }
    let mut name = Bounded(String::new());
    let parsed = cpp_demangle::Symbol::new(symbol.as_bytes()).ok()?;
    parsed.structured_demangle(&mut name, &options.no_return_type()).ok()?;
    Some(name.0.replace("(anonymous namespace)::", ""))
}

/// The qualified source name behind `symbol`, as far as the symbol tells.
pub fn source_name(symbol: &str) -> String {
    let base = base_name(symbol);
    if !is_mangled(base) {
        return base.to_owned();
    }
    let cpp = || demangle_cpp(base, DemangleOptions::new().no_params()).map(tidy);
    demangle_rust(base).or_else(cpp).unwrap_or_else(|| base.to_owned())
}

/// A Rust item's name with the type in place of the number that DWARF gives its `impl` block:
/// `app::{impl#0}::sign<u8>` as `app::Key::sign<u8>`. `demangled` is what its symbol says.
pub fn with_implementing_type(name: &str, demangled: &str) -> Option<String> {
    let own = components(name);
    let block = own.iter().rposition(|it| it.starts_with("{impl#"))?;
    let inside = &own[block + 1..];
    let mut path = components(demangled);
    // The newer encoding gives a function's generic arguments as a component of their own.
    let mut is_first = true;
    path.retain(|it| std::mem::take(&mut is_first) || !it.starts_with('<') || it.contains("impl "));
    let path = &path[..path.len().checked_sub(inside.len())?];
    let owner = match path.last()?.strip_prefix('<').and_then(|it| it.strip_suffix('>')) {
        Some(header) => {
            let header = without_template_arguments(header.trim_start_matches("impl "));
            header.rsplit(" for ").next()?.split(" as ").next()?.to_owned()
        }
        None => without_template_arguments(&path.join("::")).into_owned(),
    };
    let is_path = owner.chars().all(|it| it.is_alphanumeric() || it == '_' || it == ':');
    (is_path && owner.contains("::")).then(|| format!("{owner}::{}", inside.join("::")))
}

/// The parts of a qualified name. A `::` inside angle brackets separates none.
fn components(name: &str) -> Vec<&str> {
    let (mut parts, mut start, mut depth) = (Vec::new(), 0, 0usize);
    for (position, byte) in name.bytes().enumerate() {
        match byte {
            b'<' => depth += 1,
            b'>' if !name[..position].ends_with('-') => depth = depth.saturating_sub(1),
            b':' if depth == 0 && position >= start && name[position..].starts_with("::") => {
                parts.push(&name[start..position]);
                start = position + 2;
            }
            _ => {}
        }
    }
    parts.push(&name[start..]);
    parts
}

/// Drops ABI tags, and the parameters of a function around a static, as DWARF names do.
fn tidy(mut name: String) -> String {
    while let Some(start) = name.find("[abi:") {
        let Some(length) = name[start..].find(']') else { break };
        name.replace_range(start..=start + length, "");
    }
    if let Some(end) = name.rfind(")::").or(name.rfind(") const::"))
        && let Some(start) = opening_parenthesis(&name[..=end])
        && !name[..start].contains('<')
        && let Some(length) = name[end..].find("::")
    {
        name.replace_range(start..end + length, "");
    }
    name
}

/// The position of the `(` that matches the `)` at the end of `text`.
pub fn opening_parenthesis(text: &str) -> Option<usize> {
    let mut depth = 0usize;
    for (position, byte) in text.bytes().enumerate().rev() {
        match byte {
            b')' => depth += 1,
            b'(' if depth == 1 => return Some(position),
            b'(' => depth = depth.checked_sub(1)?,
            _ => {}
        }
    }
    None
}

/// A C++ function's name with its parameters and qualifiers.
pub fn full_name(symbol: &str) -> Option<String> {
    let base = base_name(symbol);
    (base.starts_with("_Z") && demangle_rust(base).is_none())
        .then(|| demangle_cpp(base, DemangleOptions::new()))?
}

/// Whether a qualified name is a constructor's or a destructor's.
pub fn is_constructor_or_destructor(name: &str) -> bool {
    let name = without_template_arguments(name);
    let mut parts = name.rsplit("::");
    let own = parts.next().unwrap_or_default();
    own.starts_with('~') || parts.next() == Some(own)
}

/// Whether a qualified name is a destructor's.
pub fn is_destructor(name: &str) -> bool {
    without_template_arguments(name).rsplit("::").next().is_some_and(|own| own.starts_with('~'))
}

/// `Box<int>::get<2>` as `Box::get`. The brackets of an operator's name stay.
pub fn without_template_arguments(name: &str) -> std::borrow::Cow<'_, str> {
    // Rust's `<T as Trait>::method` has brackets that are not arguments.
    if memchr::memchr(b'<', name.as_bytes()).is_none() || name.starts_with('<') {
        return name.into();
    }
    let mut bare = String::with_capacity(name.len());
    let (mut depth, mut at) = (0usize, 0);
    while at < name.len() {
        let (before, rest) = name.split_at(at);
        let operators = ["<=>", "<<=", ">>=", "->*", "<<", ">>", "<=", ">=", "->", "<", ">"];
        let operator = match before.ends_with("operator") {
            true => operators.into_iter().find(|it| rest.starts_with(it)),
            false => rest.starts_with("->").then_some("->"),
        };
        let plain = || memchr::memchr3(b'<', b'>', b'-', rest.as_bytes()).unwrap_or(rest.len());
        let token = operator.unwrap_or_else(|| &rest[..plain().max(1)]);
        match token {
            "<" if operator.is_none() => depth += 1,
            ">" if operator.is_none() => depth = depth.saturating_sub(1),
            _ if depth == 0 => bare.push_str(token),
            _ => {}
        }
        at += token.len();
    }
    bare.truncate(bare.trim_end().len());
    bare.into()
}

/// `path` from `folder`, with `.` and `..` worked out.
pub fn join_path(folder: &str, path: &str) -> String {
    let folder = if path.starts_with('/') { "" } else { folder };
    let mut parts: Vec<&str> = Vec::new();
    for part in folder.split('/').chain(path.split('/')) {
        match part {
            "" | "." => {}
            ".." if parts.last().is_some_and(|last| *last != "..") => drop(parts.pop()),
            _ => parts.push(part),
        }
    }
    let root = if path.starts_with('/') || folder.starts_with('/') { "/" } else { "" };
    root.to_owned() + &parts.join("/")
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn suffixes_are_told_from_names() {
        assert_eq!(base_name("sign.part.0.isra.0"), "sign");
        assert_eq!(base_name("sign_count.count"), "sign_count.count");
        assert_eq!(base_name("_GLOBAL__sub_I_main.cc"), "_GLOBAL__sub_I_main.cc");
        assert_eq!(owner_of_part("sign.part.0.cold"), Some("sign.part.0"));
        assert_eq!(owner_of_part("sign.cold.12"), Some("sign"));
        assert_eq!(owner_of_part("cold"), None);
        assert!(is_clone("sign.constprop.1") && !is_clone("sign.lto_priv.0") && !is_clone("part"));
    }

    #[test]
    fn symbols_give_source_names() {
        assert_eq!(source_name("_ZN5vault4Hmac4signEi.cold"), "vault::Hmac::sign");
        assert_eq!(source_name("_ZZN5vault5storeEvE8instance"), "vault::store::instance");
        assert_eq!(source_name("_ZN12_GLOBAL__N_13keyB5cxx11E"), "key");
        assert_eq!(source_name("_ZN3app4sign17h0123456789abcdefE"), "app::sign");
        assert_eq!(thunk_target("_ZThn16_N1A1fEv").as_deref(), Some("_ZN1A1fEv"));
        assert_eq!(thunk_target("_ZTch0_v0_n24_N1A1fEv").as_deref(), Some("_ZN1A1fEv"));
        assert_eq!(thunk_target("_ZTV1A"), None);
    }

    #[test]
    fn an_impl_block_is_named_by_its_type() {
        for (demangled, expected) in [
            ("<app::Key<T> as app::Sign>::sign", Some("app::Key::sign<fn() -> u8>")),
            ("<app::Key<a::B> as a::From<a::C>>::sign::<u8>", Some("app::Key::sign<fn() -> u8>")),
            ("app::<impl app::Sign for app::Key>::sign", Some("app::Key::sign<fn() -> u8>")),
            ("app::Key<T>::sign", Some("app::Key::sign<fn() -> u8>")),
            ("<&app::Key as app::Sign>::sign", None),
            ("<T as app::Sign>::sign", None),
            ("sign", None),
        ] {
            let name = with_implementing_type("app::{impl#3}::sign<fn() -> u8>", demangled);
            assert_eq!(name.as_deref(), expected, "{demangled}");
        }
    }

    #[test]
    fn template_arguments_go_and_operators_stay() {
        for (name, bare) in [
            ("Box<std::pair<int, char> >::get<2>", "Box::get"),
            ("Box<int>::operator<< <char>", "Box::operator<<"),
            ("Box<int>::operator->", "Box::operator->"),
            ("call<fn(u8) -> u8>", "call"),
        ] {
            assert_eq!(without_template_arguments(name), bare);
        }
    }
}
