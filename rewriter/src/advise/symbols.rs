//! Lists what a policy can name.

use std::collections::{BTreeSet, HashMap};
use std::fmt;

use anyhow::{Result, anyhow};
use rayon::prelude::*;
use serde::Serialize;

use crate::advise::words::{Printable, few};
use crate::input::program::{FunctionId, SourceMap, VariableId, names};
use crate::ir::{Callee, Ir};
use crate::passes::Binary;
use crate::policy::Selector;
use crate::resolve::{Kind, Selectors, Toolchain, describe_function, function_around};

/// Variables, then functions, each in the order of their selectors. It displays as a table.
#[derive(Debug, Serialize)]
pub struct Symbols(pub Vec<Symbol>);

/// One variable or function.
#[derive(Debug, Serialize)]
pub struct Symbol {
    /// The policy key that it goes under: `data` or `code`.
    pub kind: &'static str,
    /// The simplest selector that picks it alone.
    pub selector: String,
    /// A variable's type, or a function's parameters.
    #[serde(rename = "type")]
    pub type_name: Option<String>,
    /// Its bytes of storage, or of out-of-line code.
    pub size: u64,
    /// Where it starts, unless it is thread-local or only inlined.
    pub address: Option<u64>,
    /// Where it is declared.
    pub source: Option<String>,
    /// The functions and variables that hold its address, call it or inline it.
    pub referenced_by: Vec<String>,
    /// For a function without a name, what it calls and the text that it uses.
    pub description: Option<String>,
}

#[derive(Clone, Copy, PartialEq, Eq, Hash)]
enum Item {
    Variable(VariableId),
    Function(FunctionId),
}

/// The items that `pattern` matches as a selector or, if it has no wildcard, is part of the name of.
pub fn symbols(binary: &Binary, pattern: &str) -> Result<Symbols> {
    let Binary { elf, program, code, .. } = binary;
    let selector =
        Selector::parse(pattern).map_err(|help| anyhow!("`{pattern}` is no selector: {help}"))?;
    let is_word = selector.exact_name() == Some(pattern);
    let containing = Selector::parse(&format!("*{pattern}*")).ok().filter(|_| is_word);
    let (selectors, toolchain) = (Selectors::new(program), Toolchain::new(elf, program, code));
    let patterns = || containing.iter().chain([&selector]);
    let variables = BTreeSet::from_iter(patterns().flat_map(|it| selectors.variables(it)));
    let functions = BTreeSet::from_iter(patterns().flat_map(|it| selectors.functions(it)));
    let variables = variables.into_iter().filter(|id| !toolchain.is_plumbing(Kind::Data, id.0));
    let functions = functions.into_iter().filter(|id| !toolchain.is_plumbing(Kind::Code, id.0));
    let items: Vec<_> =
        variables.map(Item::Variable).chain(functions.map(Item::Function)).collect();

    let map = program.source_map()?;
    let sites = reference_sites(binary, &toolchain, &map);
    let describe = |item: &Item| {
        let referrer = |site: &u64| {
            let frames = map.frames(*site).into_iter().map(|frame| frame.function);
            let mut outside = frames.filter(|id| Item::Function(*id) != *item).peekable();
            let innermost = outside.peek().copied();
            let own = outside.find(|id| !toolchain.is_library(Kind::Code, id.0));
            let function = own.or(innermost).map(|id| &program.function(id).name);
            function.or_else(|| Some(&program.variable(program.variable_at(*site)?).name))
        };
        let referrers =
            BTreeSet::from_iter(sites.get(item).into_iter().flatten().flat_map(referrer));
        let referenced_by = referrers.into_iter().cloned().collect();
        let source = |details| program.source_line(details).map(|line| line.to_string());
        match *item {
            Item::Variable(id) => {
                let variable = program.variable(id);
                Symbol {
                    kind: "data",
                    selector: selectors.variable(id),
                    type_name: program.type_name(id),
                    size: variable.size(),
                    address: variable.pieces.first().map(|piece| piece.start),
                    source: source(&variable.details),
                    referenced_by,
                    description: None,
                }
            }
            Item::Function(id) => {
                let function = program.function(id);
                Symbol {
                    kind: "code",
                    selector: selectors.function(id),
                    type_name: program.signature(id),
                    size: function.size(),
                    address: function.bodies.first().map(|body| body.entry),
                    source: source(&function.details),
                    referenced_by,
                    description: None,
                }
            }
        }
    };
    let mut symbols: Vec<_> = items.par_iter().map(describe).collect();
    symbols.sort_by(|a, b| b.kind.cmp(a.kind).then_with(|| a.selector.cmp(&b.selector)));
    if !program.has_local_symbols {
        symbols.extend(nameless(binary, &selector, containing.as_ref()));
    }
    Ok(Symbols(symbols))
}

/// The functions that only an address names: the one that `selector` gives, or those that call a
/// function that it or `containing` matches.
fn nameless(binary: &Binary, selector: &Selector, containing: Option<&Selector>) -> Vec<Symbol> {
    let Binary { elf, program, code, .. } = binary;
    let ir = Ir::new(elf, program, code);
    let name = |site: u64| {
        let entry = function_around(ir, site)?.entry;
        Some(
            program
                .function_at(entry)
                .map_or(format!("{entry:#x}"), |id| program.function(id).name.clone()),
        )
    };
    let describe = |start: u64| {
        let body = function_around(ir, start).filter(|it| it.entry == start)?;
        let is_match =
            |name: &str| containing.into_iter().chain([selector]).any(|it| it.matches_name(name));
        let calls_match = || {
            ir.calls_of(start)
                .iter()
                .any(|it| matches!(it.callee, Callee::Import(name) if is_match(name)))
        };
        let is_wanted = match selector.address() {
            Some(address) => body.ranges.iter().any(|it| it.contains(&address)),
            None => is_match("") || calls_match(),
        };
        is_wanted.then(|| Symbol {
            kind: "code",
            selector: format!("{start:#x}"),
            type_name: None,
            size: body.ranges.iter().map(|it| it.end - it.start).sum(),
            address: Some(start),
            source: None,
            referenced_by: Vec::from_iter(BTreeSet::from_iter(
                ir.callers(start).into_iter().filter_map(name),
            )),
            description: Some(describe_function(ir, start)),
        })
    };
    let starts = code.parts.par_iter().map(|part| part.start);
    starts
        .filter(|it| program.function_at(*it).is_none() && !code.is_in_plt(*it))
        .filter_map(describe)
        .collect()
}

/// The instructions and data words that refer to each item.
fn reference_sites(
    Binary { elf, program, code, .. }: &Binary,
    toolchain: &Toolchain,
    map: &SourceMap,
) -> HashMap<Item, Vec<u64>> {
    let through_slot = |target| match program.variable_at(target) {
        Some(_) => target,
        None => toolchain.stored_at(code.plt_slot(elf, target).unwrap_or(target)).unwrap_or(target),
    };
    let operands = code.operands.iter().map(|it| (it.site, through_slot(it.target)));
    let branches = code.branches.iter().map(|it| (it.site, through_slot(it.target)));
    let relocated =
        elf.relocations.iter().flat_map(|it| Some((it.place, toolchain.stored_at(it.place)?)));
    let mut sites: HashMap<_, Vec<_>> = HashMap::new();
    for (site, target) in operands.chain(branches).chain(relocated) {
        let is_entry = program.body_at(target).is_some_and(|body| body.entry == target);
        let function = program.function_at(target).filter(|_| is_entry).map(Item::Function);
        if let Some(item) = function.or(program.variable_at(target).map(Item::Variable)) {
            sites.entry(item).or_default().push(site);
        }
    }
    for copy in map.inlined_copies() {
        sites.entry(Item::Function(copy.function)).or_default().push(copy.ranges[0].start);
    }
    sites
}

/// A type in at most `width` letters. Template arguments are the first to go.
fn shortened(type_name: &str, width: usize) -> String {
    let fits = |text: &str| text.chars().count() <= width;
    match names::without_template_arguments(type_name) {
        _ if fits(type_name) => type_name.to_owned(),
        bare if fits(&bare) => bare.into_owned(),
        bare => String::from_iter(bare.chars().take(width - 3)) + "...",
    }
}

impl fmt::Display for Symbols {
    fn fmt(&self, f: &mut fmt::Formatter) -> fmt::Result {
        /// A longer cell pushes the rest of its row along, and leaves the other rows narrow.
        const WIDEST: usize = 40;
        let row = |symbol: &Symbol| {
            let source = symbol.source.as_deref().and_then(|path| path.rsplit('/').next());
            let description = symbol.description.as_ref().map(|it| format!(" ({it})"));
            let type_name = symbol.type_name.as_deref().unwrap_or("-");
            let users = symbol.referenced_by.iter().map(|it| names::without_template_arguments(it));
            [
                symbol.kind,
                &symbol.selector,
                &symbol.size.to_string(),
                &shortened(type_name, WIDEST),
                source.unwrap_or("-"),
                &(few(BTreeSet::from_iter(users), 8) + &description.unwrap_or_default()),
            ]
            .map(|cell| Printable(cell).to_string())
        };
        let head =
            ["KIND", "SELECTOR", "SIZE", "TYPE", "SOURCE", "REFERENCED BY"].map(String::from);
        let rows: Vec<_> = [head].into_iter().chain(self.0.iter().map(row)).collect();
        let [a, b, c, d] = [1, 2, 3, 4].map(|column| {
            let widths = rows.iter().map(|row| row[column].chars().count());
            widths.filter(|width| *width <= WIDEST).max().unwrap_or(0)
        });
        rows.iter().try_for_each(|[kind, selector, size, type_name, source, users]| {
            let line =
                format!("{kind}  {selector:a$}  {size:>b$}  {type_name:c$}  {source:d$}  {users}");
            writeln!(f, "{}", line.trim_end())
        })
    }
}
