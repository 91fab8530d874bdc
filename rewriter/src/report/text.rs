//! Results as text for a terminal.

use std::fmt::{self, Display};
use std::time::Duration;

use polytope_abi::audit::LOG_VARIABLE;
use polytope_abi::rights::Exchange;

use super::{Cost, Crossing, MissingRight, Partition, Report};
use crate::advise::words::{Printable, counted, few};
use crate::passes::Passes;
use crate::symbolize::Tier;
use crate::{Backend, Outcome, Rewrite};

/// How many items of one list `check` prints.
const SHOWN: usize = 40;
/// The columns that its lists fill.
const WIDTH: usize = 100;

/// A backend as `--backend` spells it.
pub fn backend_name(backend: Backend) -> &'static str {
    match backend {
        Backend::Auto => "auto",
        Backend::Keys => "keys",
        Backend::Pages => "pages",
    }
}

/// The few lines that end a rewrite.
pub struct Summary<'a>(pub &'a Rewrite, pub &'a Passes<'a>, pub &'a Outcome);

impl Display for Summary<'_> {
    fn fmt(&self, f: &mut fmt::Formatter) -> fmt::Result {
        let Self(rewrite, Passes { policy, resolved, plan, binary, .. }, outcome) = self;
        let path = |path: &std::path::Path| Printable(&path.to_string_lossy()).to_string();
        let runtime = crate::runtime::library(rewrite.audit).0;
        let runtime = match (&rewrite.runtime_dir, &outcome.runtime) {
            (Some(folder), _) => {
                format!("; it loads {runtime} from {}", path(folder))
            }
            (None, Some(_)) => format!(" and {runtime} beside it"),
            (None, None) => String::new(),
        };
        writeln!(
            f,
            "wrote {} (backend {}){runtime}",
            path(&rewrite.output),
            backend_name(rewrite.backend)
        )?;
        for (id, partition) in policy.all_partitions() {
            let data = || resolved.data.iter().filter(|it| it.partition == id);
            let bytes: u64 = data().map(|it| it.range.end - it.range.start).sum();
            let named = binary
                .program
                .all_functions()
                .filter(|(it, _)| resolved.partition_of(*it) == Some(id));
            let nameless = resolved
                .code
                .iter()
                .filter(|it| it.function.is_none() && it.effect.exchange == Exchange::Enter(id));
            let grants = policy.grants.iter().filter(|grant| grant.partition == id).count();
            let mut parts = vec![format!(
                "{} ({})",
                counted(data().count(), "variable"),
                counted(bytes, "byte")
            )];
            parts.push(counted(named.count() + nameless.count(), "function"));
            parts.extend((grants > 0).then(|| counted(grants, "grant")));
            parts.extend(partition.libraries.iter().map(|it| it.value.clone()));
            writeln!(f, "  {}: {}", partition.name.value, parts.join(", "))?;
        }
        let (gates, calls) =
            (counted(plan.functions.len(), "gated function"), plan.crossings().count());
        write!(f, "  {gates}, {} patched", counted(calls, "call"))?;
        match outcome.assumptions.len() {
            0 => writeln!(f)?,
            count => writeln!(f, "; {}, which --report lists", counted(count, "assumption"))?,
        }
        if let Some(debug_file) = &outcome.debug_file {
            writeln!(f, "  its debug info is in {}", path(debug_file))?;
        }
        if rewrite.audit {
            writeln!(f, "  this audit build protects nothing; run it with {LOG_VARIABLE}=FILE")?;
        }
        Ok(())
    }
}

impl Display for MissingRight {
    fn fmt(&self, f: &mut fmt::Formatter) -> fmt::Result {
        let Self { site, variable, partition, rights } = self;
        site.source.iter().try_for_each(|source| write!(f, "{source}: "))?;
        let verb = if *rights == "read" { "reads" } else { "writes" };
        write!(
            f,
            "{} {verb} {variable}, but can run without {rights} rights to {partition}",
            site.function
        )
    }
}

fn row(f: &mut fmt::Formatter, label: &str, content: &str) -> fmt::Result {
    match content {
        "" => Ok(()),
        _ => wrapped(f, &format!("  {label:<11}"), content),
    }
}

/// `head`, then a list that is broken after its commas to fit [`WIDTH`].
fn wrapped(f: &mut fmt::Formatter, head: &str, list: &str) -> fmt::Result {
    const INDENT: usize = 13;
    let mut line = head.to_owned();
    for (index, item) in Printable(list).to_string().split_inclusive(", ").enumerate() {
        if index > 0 && line.len() + item.len() > WIDTH {
            writeln!(f, "{}", line.trim_end())?;
            line = " ".repeat(INDENT);
        }
        line += item;
    }
    writeln!(f, "{line}")
}

impl Display for Partition {
    fn fmt(&self, f: &mut fmt::Formatter) -> fmt::Result {
        let Self { name, default, heap, stack, unassigned_code: unassigned, .. } = self;
        writeln!(f, "partition {name} (default {default}, heap {heap}, stack {stack})")?;
        let data = self.data.iter().map(|it| format!("{} ({})", it.name, counted(it.size, "byte")));
        row(f, "data", &few(data, SHOWN))?;
        let secrets = self.secrets.iter().map(|it| match (it.takes_object, &it.variables[..]) {
            (false, _) => it.name.clone(),
            (true, []) => format!("{} (stored in place: it takes its object along)", it.name),
            (true, all) => format!("{} (stored in place: it takes {} along)", it.name, few(all, 3)),
        });
        row(f, "secrets", &few(secrets, SHOWN))?;
        row(f, "code", &few(&self.code, SHOWN))?;
        row(f, "libraries", &few(&self.libraries, SHOWN))?;
        if let Some(reach) = &self.libraries_reach {
            row(f, "can write", &reach.writes.join(", "))?;
            row(f, "can read", &reach.reads.join(", "))?;
            row(f, "borrows in", &few(&reach.borrowers, SHOWN))?;
        }
        let pointers = counted(unassigned.indirect_calls, "indirect call");
        let pointers =
            (unassigned.indirect_calls > 0).then(|| format!("the targets of {pointers}"));
        let lists = [few(&unassigned.functions, SHOWN), few(&unassigned.imports, SHOWN)];
        let lists: Vec<_> = lists.into_iter().chain(pointers).filter(|it| !it.is_empty()).collect();
        match lists.is_empty() {
            true => Ok(()),
            false => {
                wrapped(f, "  unassigned code that can run with its rights: ", &lists.join("; "))
            }
        }
    }
}

impl Display for Crossing {
    fn fmt(&self, f: &mut fmt::Formatter) -> fmt::Result {
        let callers = |sites: &[super::Site]| {
            few(std::collections::BTreeSet::from_iter(sites.iter().map(|it| &it.function)), 4)
        };
        let ways = [
            (!self.calls.is_empty()).then(|| {
                format!("{} in {}", counted(self.calls.len(), "call"), callers(&self.calls))
            }),
            (!self.inlined.is_empty()).then(|| format!("inline in {}", callers(&self.inlined))),
            self.by_pointer.then(|| "through pointers".to_owned()),
            self.count.map(|count| format!("logged {}", counted(count, "time"))),
        ];
        let (from, callee) = (self.from.as_deref().unwrap_or("shared"), &self.callee);
        let ways = Vec::from_iter(ways.into_iter().flatten()).join("; ");
        match &self.to {
            Some(to) => write!(f, "{from} -> {to}: {callee}: {ways}"),
            None => write!(f, "{from} -> a rule for {callee}: {ways}"),
        }
    }
}

/// All but the warnings, which go to another stream.
impl Display for Report {
    fn fmt(&self, f: &mut fmt::Formatter) -> fmt::Result {
        fn list(f: &mut fmt::Formatter, title: &str, items: Vec<String>) -> fmt::Result {
            if !items.is_empty() {
                writeln!(f, "{title}")?;
            }
            items.iter().take(SHOWN).try_for_each(|item| writeln!(f, "  {}", Printable(item)))?;
            match items.len().saturating_sub(SHOWN) {
                0 => Ok(()),
                more => writeln!(f, "  and {more} more, which --json lists"),
            }
        }
        self.partitions.iter().try_for_each(|partition| partition.fmt(f))?;
        let grants = (self.grants.iter()).map(|it| {
            let subjects = few(it.code.iter().chain(&it.lines), SHOWN);
            let uses = it.accesses.map(|count| format!("; used {}", counted(count, "time")));
            format!("{} on {}: {subjects}{}", it.rights, it.partition, uses.unwrap_or_default())
        });
        list(f, "grants", grants.collect())?;
        let mut crossings: Vec<_> = self.crossings.iter().collect();
        crossings.sort_by_key(|crossing| std::cmp::Reverse((crossing.count, crossing.calls.len())));
        list(f, "crossings", crossings.iter().map(ToString::to_string).collect())?;
        if let Some(Cost { crossings, keys_ns, pages_ns, hottest }) = &self.cost {
            let [keys, pages] = [keys_ns, pages_ns].map(|it| Duration::from_nanos(*it));
            let hottest = hottest
                .as_ref()
                .map(|it| format!("; most into {}", Printable(it)))
                .unwrap_or_default();
            let crossings = counted(*crossings, "logged crossing");
            writeln!(
                f,
                "estimated cost of {crossings}: {keys:.1?} with keys, {pages:.1?} with pages{hottest}"
            )?;
        }
        let routes = self.open_routes.iter().map(|it| {
            format!(
                "{}: {} ({} closes that)",
                it.partition.as_deref().unwrap_or("all"),
                it.route,
                it.closed_by
            )
        });
        list(f, "open routes", routes.collect())?;
        let stored = self.stored_allocations.iter().map(|it| {
            format!(
                "{} ({}) -> {}",
                it.site.function,
                it.site.source.as_deref().unwrap_or("no line"),
                it.partition
            )
        });
        list(f, "allocations that follow their variable", stored.collect())?;
        let tiers = Tier::ALL.iter().filter_map(|tier| {
            let count = self.references.iter().filter(|it| it.tier == tier.name()).count();
            (count > 0).then(|| format!("{count} {}", tier.name()))
        });
        if !self.references.is_empty() {
            writeln!(f, "references: {}", Vec::from_iter(tiers).join(", "))?;
        }
        let accepted =
            self.accepted_warnings.iter().map(|it| format!("{}: {}", it.warning, it.reason));
        list(f, "accepted warnings", accepted.collect())?;
        list(f, "assumptions", self.assumptions.clone())
    }
}
