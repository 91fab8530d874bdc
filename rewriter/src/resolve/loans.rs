//! Looks up the imports, members and sizes in a policy's `loans`, and proposes loans from DWARF.

use std::collections::BTreeMap;

use polytope_abi::libraries::{self as abi, Buffer, MAX_BORROWERS, MAX_BUFFERS, Size, Use};
use polytope_abi::rights::PartitionId;

use super::Resolver;
use crate::input::elf::consts::SHN_UNDEF;
use crate::input::program::{Pointee, Program, Word};
use crate::policy::{Diagnostic, Loan, LoanRights, LoanSize, Operand, Span};

/// What one import borrows.
#[derive(Clone, Debug)]
pub struct Borrower {
    /// Its symbol name.
    pub name: String,
    /// The partition of its library.
    pub partition: PartitionId,
    /// The buffers, those in arguments first.
    pub buffers: Vec<Buffer>,
}

impl Resolver<'_> {
    pub(super) fn borrowers(&mut self) -> Vec<Borrower> {
        let (policy, installed) = (self.policy, &self.installed);
        let imports = self.elf.dynamic_symbols.iter().filter(|it| it.section == SHN_UNDEF);
        let imports = Vec::from_iter(imports.map(|it| &*it.name).filter(|it| !it.is_empty()));
        let is_listed =
            |name: &str| policy.loans.iter().flat_map(|it| &it.to).any(|it| it.matches(name));
        let prototypes = if policy.loans.is_empty() {
            BTreeMap::new()
        } else {
            self.program.prototypes(is_listed)
        };
        let with_libraries = policy.all_partitions().filter(|it| !it.1.libraries.is_empty());
        let with_libraries = Vec::from_iter(with_libraries.map(|it| it.0));
        let partition_of = |name: &str| match (installed.definer(name), &with_libraries[..]) {
            (Some(definition), _) => definition.partition,
            (None, &[only]) => Some(only),
            (None, _) => None,
        };

        let mut all: BTreeMap<&str, (Borrower, &Span)> = BTreeMap::new();
        // The imports that each loan of a whole structure goes to, with its argument.
        let mut families = Vec::new();
        for loan in &policy.loans {
            let mut names = Vec::new();
            for pattern in &loan.to {
                let fitting = imports.iter().filter(|name| pattern.matches(name));
                let fitting =
                    Vec::from_iter(fitting.filter_map(|&name| Some((name, partition_of(name)?))));
                if fitting.is_empty() {
                    let message = "this matches no function that the input imports from a partition's library";
                    let help = "list its library under `libraries`, and install it where the input is rewritten";
                    self.diagnostics.push(Diagnostic::new(&pattern.span, message).help(help));
                }
                for (name, partition) in fitting {
                    match buffer(loan, prototypes.get(name).map_or(&[], Vec::as_slice)) {
                        Ok(buffer) => {
                            let new = || {
                                (
                                    Borrower {
                                        name: name.to_owned(),
                                        partition,
                                        buffers: Vec::new(),
                                    },
                                    &loan.buffer.span,
                                )
                            };
                            all.entry(name).or_insert_with(new).0.buffers.push(buffer);
                            names.push(name);
                        }
                        Err((span, problem, help)) => {
                            self.diagnostics.push(
                                Diagnostic::new(span, format!("`{name}`: {problem}")).help(help),
                            );
                            break;
                        }
                    }
                }
            }
            families.extend(loan.buffer.member.is_none().then_some((loan.buffer.argument, names)));
        }
        // A function that may write a structure could choose what its relatives borrow through it.
        for (argument, names) in families {
            let members = names.iter().flat_map(|name| all[name].0.buffers.clone());
            let members = Vec::from_iter(
                members.filter(|it| it.pointer.argument == argument && it.pointer.member.is_some()),
            );
            for (Borrower { buffers, .. }, _) in
                all.values_mut().filter(|it| names.contains(&&*it.0.name))
            {
                for member in &members {
                    let is_in_structure =
                        |it: abi::Operand| it.argument == argument && it.member.is_some();
                    let size = match member.size {
                        Size::Given(given) if is_in_structure(given) => member.size,
                        _ => Size::Bytes(0),
                    };
                    if buffers.iter().all(|it| it.pointer != member.pointer) {
                        buffers.push(Buffer { rights: Use::Withheld, size, ..*member });
                    }
                }
            }
        }
        for (Borrower { name, buffers, .. }, span) in all.values_mut() {
            buffers.sort_unstable();
            buffers.dedup();
            if buffers.len() > MAX_BUFFERS
                || buffers.windows(2).any(|it| it[0].pointer == it[1].pointer)
            {
                let message =
                    format!("`{name}` borrows one buffer in two ways, or more than {MAX_BUFFERS}");
                self.diagnostics
                    .push(Diagnostic::new(span, message).help("keep one loan for each pointer"));
            }
        }
        if let Some((_, span)) = all.values().nth(MAX_BORROWERS) {
            let message = format!("more than {MAX_BORROWERS} functions borrow");
            self.diagnostics
                .push(Diagnostic::new(span, message).help("list only those that need to"));
        }
        all.into_values().map(|it| it.0).collect()
    }
}

/// Where the policy is at fault, what is wrong, and the way out.
type Mistake<'p> = (&'p Span, &'static str, &'static str);

fn buffer<'p>(loan: &'p Loan, parameters: &[Word]) -> Result<Buffer, Mistake<'p>> {
    let (pointer, word) = operand(&loan.buffer, &loan.buffer.span, parameters)?;
    if pointer.width != 8 || word.is_some_and(|it| it.target.is_none()) {
        return Err((
            &loan.buffer.span,
            "this is no pointer to data",
            "count only integers and pointers, from 1",
        ));
    }
    let size = match loan.size.as_ref().map(|it| (&it.value, &it.span)) {
        Some((LoanSize::Bytes(count), _)) => Size::Bytes(*count),
        Some((LoanSize::String, _)) => Size::String,
        Some((LoanSize::Given(given), span)) => Size::Given(operand(given, span, parameters)?.0),
        None => {
            let size = word
                .and_then(|it| it.target.as_ref())
                .filter(|it| !it.is_bytes)
                .and_then(|it| it.size);
            let size = size.and_then(|it| u32::try_from(it).ok());
            Size::Bytes(size.ok_or((
                &loan.buffer.span,
                "no debug info tells the size of this buffer",
                "give `size`",
            ))?)
        }
    };
    let rights = match loan.rights {
        LoanRights::Read => Use::Read,
        LoanRights::ReadWrite => Use::ReadWrite,
        LoanRights::Append => Use::Append,
    };
    Ok(Buffer { pointer, size, rights })
}

/// The operand, with its type if that is known.
fn operand<'p, 'w>(
    written: &Operand,
    span: &'p Span,
    parameters: &'w [Word],
) -> Result<(abi::Operand, Option<&'w Word>), Mistake<'p>> {
    let parameter = parameters.get(usize::from(written.argument));
    let mut members =
        parameter.and_then(|it| it.target.as_ref()).into_iter().flat_map(|it| &it.members);
    let (member, word) = match written.member.as_ref().map(|it| (it, it.parse::<u16>())) {
        None => (None, parameter),
        Some((_, Ok(offset))) => {
            (Some(offset.into()), members.find(|it| it.offset == u64::from(offset)))
        }
        Some((name, Err(_))) => {
            let word = members.find(|it| it.name == *name).ok_or((
                span,
                "no debug info shows such a member",
                "give its offset in bytes, as in arg1->8, and for a length its width, as in arg1->8:4",
            ))?;
            (Some(word.offset as u32), Some(word))
        }
    };
    let width = written.width.or(word.map(|it| it.width as u8)).unwrap_or(8);
    Ok((abi::Operand { member, argument: written.argument, width }, word))
}

/// Whether a member that follows a pointer is its length, and not just the next member.
fn names_a_length(name: &str) -> bool {
    const WORDS: [&str; 11] =
        ["len", "size", "avail", "count", "bytes", "room", "left", "remain", "cap", "max", "num"];
    let name = name.to_ascii_lowercase();
    name == "n" || WORDS.iter().any(|it| name.contains(it))
}

/// Whether a function may be given a structure whose pointers are not yet, or no longer, valid.
fn sets_up_or_ends(function: &str) -> bool {
    let lower = function.to_ascii_lowercase();
    ["init", "reset", "free", "destroy"].iter().any(|it| lower.contains(it))
        || ["End", "_end"].iter().any(|it| function.ends_with(it))
}

/// Entries for `loans` that the prototypes of `imports` suggest, in YAML's flow style.
///
/// Bytes are taken to be as long as the integer after their pointer says, or else a string if they
/// are `const`. Any other type that is complete is lent whole.
pub fn propose_loans(program: &Program, imports: &[&str]) -> Vec<String> {
    let mut entries: BTreeMap<String, Vec<String>> = BTreeMap::new();
    for (name, parameters) in program.prototypes(|name| imports.contains(&name)) {
        let parameters = &parameters[..parameters.len().min(6)];
        let mut lend =
            |words: &[Word], index: usize, spell: &dyn Fn(usize) -> String, is_member: bool| {
                let Some(Pointee { size, is_bytes, is_constant, .. }) = words[index].target else {
                    return;
                };
                let has_length = words.get(index + 1).is_some_and(|it| {
                    it.target.is_none() && it.width >= 4 && (!is_member || names_a_length(&it.name))
                });
                let has_length_behind = !is_member
                    && words.get(index + 1).and_then(|it| it.target.as_ref()).is_some_and(|it| {
                        it.members.is_empty() && !it.is_bytes && matches!(it.size, Some(4 | 8))
                    });
                let size = match () {
                    _ if is_bytes && has_length => format!(", size: {}", spell(index + 1)),
                    _ if is_bytes && has_length_behind => {
                        let width =
                            words[index + 1].target.as_ref().and_then(|it| it.size).unwrap_or(8);
                        format!(", size: {}->0:{width}", spell(index + 1))
                    }
                    _ if is_bytes && is_constant && !is_member && size.is_some() => {
                        ", size: string".to_owned()
                    }
                    _ if is_bytes || is_member || size.is_none() => return,
                    _ => String::new(),
                };
                let rights = if is_constant { "read" } else { "read-write" };
                let entry = format!("buffer: {}{size}, rights: {rights}", spell(index));
                entries.entry(entry).or_default().push(format!("{name:?}"));
            };
        for (index, parameter) in parameters.iter().enumerate() {
            lend(parameters, index, &|it| format!("arg{}", it + 1), false);
            let members = parameter.target.as_ref().map_or(&[][..], |it| &it.members);
            for member in (0..members.len()).filter(|_| !sets_up_or_ends(&name)) {
                lend(
                    members,
                    member,
                    &|it| format!("arg{}->{}", index + 1, members[it].name),
                    true,
                );
            }
        }
    }
    entries
        .into_iter()
        .map(|(entry, names)| format!("{{to: [{}], {entry}}}", names.join(", ")))
        .collect()
}
