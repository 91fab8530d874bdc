//! Builds a [`Policy`] from YAML nodes, with every check that needs no look at the program.

use std::collections::HashMap;

use polytope_abi::MAX_PARTITIONS;
use polytope_abi::rights::{Heap, PartitionId};

use super::keys::{self, ACCESS, NAME_LIMIT, PRIVACY, REGISTER_ARGUMENTS, SHARED};
use super::values::{Fields, Reader, items, quoted};
use super::yaml::{Node, Value};
use super::*;

const SELECTOR: &str = "a selector";

/// Reads the whole policy. The result is complete only if nothing was reported.
pub fn policy(root: &Node, diagnostics: &mut Diagnostics) -> Policy {
    let reader = &mut Reader(diagnostics);
    let top = reader.fields(root, keys::POLICY);
    if let Some(version) = reader.require(&top, "version", "1") {
        let known = |text: &str| match text {
            "1" | "1.0" => Ok(()),
            _ => Err("this release reads `version: 1`"),
        };
        reader.parsed(version, "a known policy version", known);
    }
    let partitions = reader.require(&top, "partitions", "{vault: {data: [NAME], code: [NAME]}}");
    let partitions = partitions.map(|node| reader.partitions(node)).unwrap_or_default();
    let shared = top.get(SHARED).map(|node| reader.fields(node, keys::SHARED_ITEMS));
    let mut shared = |key| {
        reader.list(shared.as_ref().and_then(|fields| fields.get(key)), SELECTOR, Selector::parse)
    };
    let rules = |key| top.get(key).map_or(&[][..], items).iter();
    Policy {
        source: Source::default(),
        mistakes: Diagnostics::default(),
        shared_data: shared("data"),
        shared_code: shared("code"),
        grants: rules("grants").filter_map(|node| reader.grant(node, &partitions)).collect(),
        allocations: rules("allocations")
            .filter_map(|it| reader.allocation(it, &partitions))
            .collect(),
        allocators: rules("allocators").filter_map(|node| reader.allocator(node)).collect(),
        references: rules("references").filter_map(|node| reader.reference(node)).collect(),
        loans: rules("loans").filter_map(|node| reader.loan(node)).collect(),
        build_id: top.get("build_id").and_then(|it| reader.parsed(it, "a build id", build_id)),
        lockdown: reader.flag(top.get("lockdown")),
        wipe_freed: reader.flag(top.get("wipe_freed")),
        accept: rules("accept").filter_map(|node| reader.acceptance(node)).collect(),
        partitions,
    }
}

impl Reader<'_> {
    fn partitions(&mut self, node: &Node) -> Vec<Partition> {
        let Some(entries) = self.entries(node) else { return Vec::new() };
        if entries.is_empty() {
            let mistake = Diagnostic::new(&node.span, "the policy has no partition");
            self.0.push(mistake.help("add one, such as `vault: {data: [NAME], code: [NAME]}`"));
        }
        if let Some((name, _)) = entries.get(MAX_PARTITIONS) {
            let message = format!("too many partitions: {}", entries.len());
            let help = format!("the CPU's protection keys allow {MAX_PARTITIONS}; join some");
            self.0.push(Diagnostic::new(&name.span, message).help(help));
        }
        let partitions: Vec<_> = (entries.iter().take(u8::MAX.into()))
            .map(|(name, node)| self.partition(name, node))
            .collect();

        let mut rests = partitions.iter().filter_map(|partition| partition.rest.as_ref());
        if let (Some(first), Some(second)) = (rests.next(), rests.next()) {
            let mistake = Diagnostic::new(second, "two partitions take the rest");
            self.0.push(mistake.related(first, "the other").help("keep `rest: true` in one"));
        }
        let mut owners = HashMap::new();
        for (index, partition) in partitions.iter().enumerate() {
            for library in &partition.libraries {
                let (owner, first) =
                    *owners.entry(&library.value).or_insert((index, &library.span));
                if owner != index {
                    let message = format!("`{}` is in two partitions", library.value);
                    let mistake =
                        Diagnostic::new(&library.span, message).related(first, "the other");
                    self.0.push(mistake.help("keep it in one"));
                }
            }
        }
        partitions
    }

    fn partition(&mut self, name: &Spanned<&str>, node: &Node) -> Partition {
        if let Err(help) = check_name(name) {
            let message = format!("`{}` cannot name a partition", name.value);
            self.0.push(Diagnostic::new(&name.span, message).help(help));
        }
        let fields = self.fields(node, keys::PARTITION);
        let rest = fields.get("rest").filter(|node| self.flag(Some(node)));
        let mut selectors = |node| self.list(node, SELECTOR, Selector::parse);
        let mut partition = Partition {
            name: Spanned { value: name.value.to_owned(), span: name.span.clone() },
            data: selectors(fields.get("data")),
            code: selectors(fields.get("code")),
            entries: fields.get("entries").map(|node| selectors(Some(node))),
            secrets: self.list(fields.get("secrets"), "a variable or a member", secret_name),
            units: self.list(fields.get("units"), "a source file", PathPattern::parse),
            libraries: self.list(
                fields.get("libraries"),
                "a library that a partition can take",
                soname,
            ),
            rest: rest.map(|node| node.span.clone()),
            default: self.choice(fields.get("default"), ACCESS).unwrap_or_default(),
            private_heap: self.choice(fields.get("heap"), PRIVACY).unwrap_or(true),
            private_stack: self.choice(fields.get("stack"), PRIVACY).unwrap_or(false),
            private_mappings: self.choice(fields.get("mappings"), PRIVACY).unwrap_or(false),
            core_dumps: self.flag(fields.get("core_dumps")),
            cfi: self.flag(fields.get("cfi")),
            locked: self.flag(fields.get("locked")),
            environment: self.list(fields.get("environment"), "a variable's name", variable_name),
            arguments: self.list(fields.get("arguments"), "an argument", command_argument),
        };
        let mut seen = std::collections::HashSet::new();
        partition.libraries.retain(|library| seen.insert(library.value.clone()));
        partition
    }

    fn subject(&mut self, fields: &Fields) -> Subject {
        if ["code", "lines"].iter().all(|key| fields.get(key).is_none_or(|it| items(it).is_empty()))
        {
            self.missing::<()>(fields, "`code` or `lines`", "code: [FUNCTION]");
        }
        let code = self.list(fields.get("code"), SELECTOR, Selector::parse);
        let mut subject = Subject { code, ..Subject::default() };
        let either = |text: &str| match text.starts_with("0x") && !text.contains(':') {
            true => addresses(text).map(Err),
            false => lines(text).map(Ok),
        };
        for Spanned { value, span } in self.list(fields.get("lines"), "a range of lines", either) {
            match value {
                Ok(value) => subject.lines.push(Spanned { value, span }),
                Err(value) => subject.sites.push(Spanned { value, span }),
            }
        }
        subject
    }

    fn partition_named(&mut self, node: &Node, partitions: &[Partition]) -> Option<PartitionId> {
        let name = self.text(node)?;
        let names = || partitions.iter().map(|partition| partition.name.as_str());
        let index = names().position(|known| known == name.value);
        index.map(|index| PartitionId(index as u8)).or_else(|| {
            let mistake =
                Diagnostic::new(&name.span, format!("unknown partition `{}`", name.value))
                    .help(format!("the partitions are {}", quoted(names())));
            self.fail(mistake.suggest(closest(&name, names())))
        })
    }

    fn grant(&mut self, node: &Node, partitions: &[Partition]) -> Option<Grant> {
        let fields = self.fields(node, keys::GRANT);
        let subject = self.subject(&fields);
        let rights = self.require(&fields, "rights", "read");
        let rights = self.choice(rights, &ACCESS[1..]);
        let partition = self.require(&fields, "partition", "NAME")?;
        let partition = self.partition_named(partition, partitions)?;
        Some(Grant { subject, partition, rights: rights?, span: fields.span })
    }

    fn allocation(&mut self, node: &Node, partitions: &[Partition]) -> Option<Allocation> {
        let fields = self.fields(node, keys::ALLOCATION);
        let subject = self.subject(&fields);
        let heap = match self.require(&fields, "partition", SHARED)? {
            Node { value: Value::Text(name), .. } if &**name == SHARED => Heap::Shared,
            name => Heap::Private(self.partition_named(name, partitions)?),
        };
        Some(Allocation { subject, heap, span: fields.span })
    }

    fn allocator(&mut self, node: &Node) -> Option<Allocator> {
        let fields = self.fields(node, keys::ALLOCATOR);
        let roles = ["allocate", "reallocate", "free"];
        let Some((role, function)) = roles.iter().find_map(|role| Some((*role, fields.get(role)?)))
        else {
            return self.missing(
                &fields,
                "`allocate`, `reallocate` or `free`",
                "allocate: FUNCTION",
            );
        };
        let mut used = vec![role];
        let mut position = |key| {
            used.push(key);
            Some(self.parsed(fields.get(key)?, "an argument's position", argument)?.value)
        };
        let (parsed, is_distinct) = match role {
            "allocate" => {
                let (size, count) = (position("size").unwrap_or(0), position("count"));
                (AllocatorRole::Allocate { size, count }, count != Some(size))
            }
            "reallocate" => {
                let (pointer, size) =
                    (position("pointer").unwrap_or(0), position("size").unwrap_or(1));
                (AllocatorRole::Reallocate { pointer, size }, pointer != size)
            }
            _ => (AllocatorRole::Free { pointer: position("pointer").unwrap_or(0) }, true),
        };
        if !is_distinct {
            let mistake = Diagnostic::new(&fields.span, "one argument is given two meanings");
            self.0.push(mistake.help(format!("give both {}", quoted(used[1..].iter().copied()))));
        }
        for key in keys::ALLOCATOR.iter().map(|key| key.0).filter(|key| !used.contains(key)) {
            if let Some(node) = fields.get(key) {
                let mistake =
                    Diagnostic::new(&node.span, format!("`{key}` does not go with `{role}`"));
                self.0.push(mistake.help("give each function an entry of its own"));
            }
        }
        Some(Allocator {
            function: self.parsed(function, SELECTOR, Selector::parse)?,
            role: parsed,
        })
    }

    fn acceptance(&mut self, node: &Node) -> Option<Acceptance> {
        let fields = self.fields(node, keys::ACCEPTANCE);
        let kind = self.require(&fields, "warning", "NAME");
        let kind = self.choice(kind, Kind::NAMES);
        let about = self.list(fields.get("about"), "a name", |name| Ok(name.to_owned()));
        let reason = self.require(&fields, "reason", "WHY IT DOES NO HARM")?;
        let reason = self.text(reason)?.value.to_owned();
        Some(Acceptance { kind: kind?, about, reason })
    }

    fn reference(&mut self, node: &Node) -> Option<Reference> {
        let fields = self.fields(node, keys::REFERENCE);
        let at = self.require(&fields, "at", "FUNCTION+0x1c");
        let at = at.and_then(|node| self.parsed(node, "a place in the input", site));
        let means = match self.require(&fields, "means", "VARIABLE")? {
            Node { value: Value::Text(word), .. } if &**word == "none" => None,
            variable => Some(self.parsed(variable, SELECTOR, Selector::parse)?),
        };
        Some(Reference { at: at?, means })
    }
}

/// Partition names become parts of section names, reports and file names.
fn check_name(name: &str) -> Result<(), String> {
    let is_plain = name.bytes().all(|byte| byte.is_ascii_alphanumeric() || b"_-".contains(&byte))
        && name.starts_with(|first: char| first.is_ascii_alphabetic() || first == '_');
    if name == SHARED {
        Err("`shared` means in no partition; move it to the top level, or pick another name".into())
    } else if !is_plain || name.len() > NAME_LIMIT {
        Err(format!("use a letter, then letters, digits, `_` and `-`, {NAME_LIMIT} at most in all"))
    } else {
        Ok(())
    }
}

fn soname(text: &str) -> Result<String, &'static str> {
    let stem = text.split(".so").next().unwrap_or_default();
    if text.contains(['/', '*', '?']) || text.contains(char::is_control) {
        Err("give its soname, as `ldd` shows it, such as `libcrypto.so.3`")
    } else if ["libc", "ld", "libpolytope", "linux-vdso"].contains(&stem)
        || stem.starts_with("ld-linux")
    {
        Err("the C library, the loader and the runtime serve every partition; remove it")
    } else {
        Ok(text.to_owned())
    }
}

fn secret_name(text: &str) -> Result<SecretName, &'static str> {
    let text = text.trim().replace("->", ".");
    // A file before the name has dots of its own.
    let name = text.rfind(':').map_or(0, |colon| colon + 1);
    let (head, members) =
        text.split_at(text[name..].find('.').map_or(text.len(), |dot| name + dot));
    let members = Vec::from_iter(members.split('.').skip(1).map(str::to_owned));
    if members.iter().any(|member| member.is_empty() || member.contains(['*', '?', '[', ' '])) {
        return Err("write `VARIABLE`, `VARIABLE.MEMBER` or `TYPE.MEMBER`, with no index");
    }
    Ok(SecretName { head: Selector::parse(head)?, members })
}

fn variable_name(text: &str) -> Result<String, &'static str> {
    match text.contains(['=', '\0']) {
        true => Err("give the name alone, such as `API_TOKEN`"),
        false => Ok(text.to_owned()),
    }
}

fn command_argument(text: &str) -> Result<Argument, &'static str> {
    let is_number = text.bytes().all(|byte| byte.is_ascii_digit());
    match (text.parse(), text.strip_suffix('*')) {
        (Ok(position @ 1..), _) if is_number => Ok(Argument::Position(position)),
        _ if is_number || text == "*" || text.contains('\0') => {
            Err("give its position from 1, the option before it, or its start as in \"--key=*\"")
        }
        (_, Some(prefix)) => Ok(Argument::Prefix(prefix.to_owned())),
        (_, None) => Ok(Argument::After(text.to_owned())),
    }
}

fn lines(text: &str) -> Result<Lines, &'static str> {
    const FORM: &str = "write \"file.c:120\" or \"file.c:120-124\", with the lower line first";
    let (file, numbers) = text.rsplit_once(':').ok_or(FORM)?;
    let (first, last) = numbers.split_once(['-', '\u{2013}']).unwrap_or((numbers, numbers));
    match (first.trim().parse(), last.trim().parse()) {
        (Ok(first @ 1..), Ok(last)) if first <= last => {
            Ok(Lines { file: PathPattern::parse(file)?, range: first..=last })
        }
        _ => Err(FORM),
    }
}

fn addresses(text: &str) -> Result<RangeInclusive<u64>, &'static str> {
    let number = |text: &str| u64::from_str_radix(text.trim().strip_prefix("0x")?, 16).ok();
    let (first, last) = text.split_once('-').unwrap_or((text, text));
    let range = number(first).zip(number(last)).map(|(first, last)| first..=last);
    range
        .filter(|it| !it.is_empty())
        .ok_or("write \"0x1234\" or \"0x1234-0x1260\", with the lower address first")
}

fn build_id(text: &str) -> Result<String, &'static str> {
    match text.bytes().all(|byte| byte.is_ascii_hexdigit()) {
        true => Ok(text.to_owned()),
        false => Err("give the hexadecimal digits that `readelf -n INPUT` prints"),
    }
}

fn argument(text: &str) -> Result<u8, &'static str> {
    match text.parse::<u8>() {
        Ok(position @ 1..=REGISTER_ARGUMENTS) => Ok(position - 1),
        _ => Err("count the integer and pointer arguments from 1; only the first six will do"),
    }
}

fn site(text: &str) -> Result<Site, &'static str> {
    let number = |text: &str| match text.trim().strip_prefix("0x") {
        Some(digits) => u64::from_str_radix(digits, 16).ok(),
        None => text.trim().parse().ok(),
    };
    let split = text.rsplit_once('+').and_then(|(name, offset)| Some((name, number(offset)?)));
    let (name, offset) = split.unwrap_or((text, 0));
    match number(name) {
        Some(offset) if split.is_none() => Ok(Site { base: None, offset }),
        _ if name.starts_with(|first: char| first.is_ascii_digit()) && !name.contains(':') => {
            Err("write \"name+0x1c\" or an address such as \"0x401234\"")
        }
        _ => Ok(Site { base: Some(Selector::parse(name)?), offset }),
    }
}
