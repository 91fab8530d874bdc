//! Collects the figures, and writes them as the tables of `docs/performance.md`.

use std::{fmt, fs};

use polytope_tests::{Job, root};

use crate::measure::Samples;
use crate::plot;

const START: &str = "<!-- Written by tests/benchmark, from here -->\n";
const END: &str = "<!-- to here. -->\n";

/// What a figure was measured on.
#[derive(Clone, Copy, PartialEq)]
pub enum Basis {
    Hardware,
    StandIn,
    Pages,
    /// No backend is involved.
    Native,
}

impl fmt::Display for Basis {
    fn fmt(&self, f: &mut fmt::Formatter) -> fmt::Result {
        f.write_str(match self {
            Self::Hardware => "hardware keys",
            Self::StandIn => "stand-in",
            Self::Pages => "pages",
            Self::Native => "",
        })
    }
}

/// A figure beside its baseline.
pub struct Comparison {
    pub what: String,
    pub basis: Basis,
    pub ratios: Samples,
    pub limit: Option<f64>,
    medians: [String; 2],
}

impl Comparison {
    pub fn new(what: &str, basis: Basis, unit: &str, baseline: &Samples, ours: &Samples) -> Self {
        let medians = [baseline, ours].map(|samples| quantity(samples.median(), unit));
        Self { what: what.to_owned(), basis, ratios: ours.over(baseline), limit: None, medians }
    }

    /// Sets the target for the ratio.
    pub fn at_most(self, limit: f64) -> Self {
        Self { limit: Some(limit), ..self }
    }
}

/// Three significant digits, or all before the point.
fn quantity(value: f64, unit: &str) -> String {
    let decimals = (2.0 - value.abs().log10().floor()).clamp(0.0, 3.0) as usize;
    format!("{value:.decimals$} {unit}")
}

/// A cell that gives a target and says whether it is met.
pub fn verdict(target: &str, is_met: bool) -> String {
    format!("{target}: {}", if is_met { "met" } else { "**missed**" })
}

pub struct Table {
    title: String,
    rows: Vec<String>,
}

impl Table {
    pub fn new(title: &str, headings: &[&str]) -> Self {
        let mut table = Self { title: title.to_owned(), rows: Vec::new() };
        table.add(headings.iter().map(|&heading| heading.to_owned()));
        table.rows.push("|---".repeat(headings.len()) + "|");
        table
    }

    pub fn add(&mut self, cells: impl IntoIterator<Item = String>) {
        self.rows.push(format!("| {} |", cells.into_iter().collect::<Vec<_>>().join(" | ")));
    }
}

impl fmt::Display for Table {
    fn fmt(&self, f: &mut fmt::Formatter) -> fmt::Result {
        let has_figures = self.rows.len() > 2;
        if has_figures {
            writeln!(f, "\n### {}\n\n{}", self.title, self.rows.join("\n"))?;
        }
        Ok(())
    }
}

pub struct Report {
    setting: String,
    comparisons: Vec<Comparison>,
    absolutes: Table,
    pub tables: Vec<Table>,
}

impl Report {
    pub fn new(rounds: usize, keys: Basis) -> Self {
        let describe = r#"
            . /etc/os-release
            cpu() { sed -n "s/^$1\s*: //p" /proc/cpuinfo | sed -n 1p; }
            echo -n "$(cpu 'model name') (family $(cpu 'cpu family'), model $(cpu model)), $(nproc) CPUs"
            if grep -qw hypervisor /proc/cpuinfo; then echo -n " in a virtual machine"; fi
            echo -n ", Linux $(uname -r | cut -d. -f1,2), $NAME $VERSION_ID, gcc $(gcc -dumpfullversion)""#;
        let machine = Job::script(describe).run().expect_success().stdout;
        let keys = match keys {
            Basis::StandIn => "has no protection keys, so times for the keys backend are stand-ins",
            _ => "has protection keys",
        };
        Self {
            setting: format!("{machine}. This machine {keys}. Medians of {rounds} rounds."),
            comparisons: Vec::new(),
            absolutes: Table::new("Other figures", &["what", "backend", "figure", "target"]),
            tables: Vec::new(),
        }
    }

    pub fn compare(&mut self, comparison: Comparison) {
        self.comparisons.push(comparison);
    }

    /// Adds a figure whose target is not a ratio.
    pub fn state(&mut self, what: &str, basis: Basis, value: f64, unit: &str, limit: f64) {
        let target = verdict(&format!("{limit} {unit}"), value <= limit);
        self.absolutes.add([what.to_owned(), basis.to_string(), quantity(value, unit), target]);
    }

    /// Replaces the figures and the plot in the docs.
    pub fn publish(&self) {
        let page = root().join("docs/performance.md");
        let text = fs::read_to_string(&page).unwrap();
        let (before, rest) = text.split_once(START).unwrap();
        let (_, after) = rest.split_once(END).unwrap();
        let picture = "![Each benchmark's cost over its baseline](performance.svg)";
        fs::write(&page, format!("{before}{START}\n{picture}\n\n{self}\n{END}{after}")).unwrap();
        fs::write(page.with_extension("svg"), plot::draw(&self.comparisons)).unwrap();
    }
}

impl fmt::Display for Report {
    fn fmt(&self, f: &mut fmt::Formatter) -> fmt::Result {
        let mut table = Table::new(
            "Against a baseline",
            &["what", "backend", "baseline", "with Polytope", "ratio", "quartiles", "target"],
        );
        for Comparison { what, basis, ratios, limit, medians } in &self.comparisons {
            let [low, ratio, high] = [0.25, 0.5, 0.75].map(|fraction| ratios.quantile(fraction));
            table.add([
                what.clone(),
                basis.to_string(),
                medians[0].clone(),
                medians[1].clone(),
                format!("{ratio:.3}"),
                if ratios.0.len() > 1 { format!("{low:.3} to {high:.3}") } else { String::new() },
                limit.map(|it| verdict(&it.to_string(), ratio <= it)).unwrap_or_default(),
            ]);
        }
        write!(f, "{}\n{table}{}", self.setting, self.absolutes)?;
        self.tables.iter().try_for_each(|table| write!(f, "{table}"))
    }
}
