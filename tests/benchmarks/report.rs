//! Collects the figures, and writes them as the tables of `docs/performance.md`.

use std::{fmt, fs};

use polytope_tests::{Job, root};

use crate::row::{Row, change};
use crate::{cpu, plot};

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
            Self::Hardware => "keys",
            Self::StandIn => "stand-in",
            Self::Pages => "pages",
            Self::Native => "",
        })
    }
}

pub struct Table {
    title: String,
    rows: Vec<String>,
}

impl Table {
    pub fn new(title: &str, headings: &[impl ToString]) -> Self {
        let mut table = Self { title: title.to_owned(), rows: Vec::new() };
        table.add(headings.iter().map(ToString::to_string));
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
    pub rows: Vec<Row>,
    pub tables: Vec<Table>,
    /// Seconds for a `WRPKRU`, or for its stand-in.
    pub write_time: f64,
    clock: f64,
    /// Cycles for a `WRPKRU`: the range among CPUs, then this one's.
    prices: Vec<f64>,
    implied: Table,
}

impl Report {
    pub fn new(keys: Basis) -> Self {
        let describe = r#"
            . /etc/os-release
            cpu() { sed -n "s/^$1\s*: //p" /proc/cpuinfo | sed -n 1p; }
            echo -n "$(cpu 'model name') (family $(cpu 'cpu family'), model $(cpu model)), $(nproc) CPUs"
            if grep -qw hypervisor /proc/cpuinfo; then echo -n " in a virtual machine"; fi
            echo -n ", Linux $(uname -r | cut -d. -f1,2), $NAME $VERSION_ID, gcc $(gcc -dumpfullversion)""#;
        let machine = Job::script(describe).run().expect_success().stdout;
        let (seconds, clock) = (cpu::write_time(keys), cpu::clock_rate());
        let cost = format!("{:.1} ns, or {:.0} cycles", seconds * 1e9, seconds * clock);
        let own_price = (keys == Basis::Hardware).then_some(seconds * clock);
        let keys = match keys {
            Basis::StandIn => "Times for the keys backend are stand-ins, whose `lfence` takes",
            _ => "The CPU has protection keys, and a `WRPKRU` takes",
        };
        let prices: Vec<_> = [25.0, 100.0, 260.0].into_iter().chain(own_price).collect();
        let mut headings = vec!["work".to_owned(), "`WRPKRU` executed".to_owned()];
        headings.extend(prices.iter().map(|price| format!("at {price:.0} cycles")));
        let implied = Table::new(
            &format!("What `WRPKRU` alone would add, calculated for {:.1} GHz", clock / 1e9),
            &headings,
        );
        let setting = format!("{machine}. {keys} {cost}.");
        Self {
            setting,
            rows: Vec::new(),
            tables: Vec::new(),
            write_time: seconds,
            clock,
            prices,
            implied,
        }
    }

    /// Adds what so many `writes` of PKRU would cost work that takes `seconds` unprotected.
    pub fn imply(&mut self, work: &str, writes: f64, seconds: f64) {
        let shares = self.prices.iter().map(|it| change(1.0 + writes * it / self.clock / seconds));
        self.implied.add([work.to_owned(), format!("{writes:.0}")].into_iter().chain(shares));
    }

    /// Replaces the figures and the plot in the docs.
    pub fn publish(&self) {
        let page = root().join("docs/performance.md");
        let text = fs::read_to_string(&page).unwrap();
        let (before, rest) = text.split_once(START).unwrap();
        let (_, after) = rest.split_once(END).unwrap();
        let picture = "![Each benchmark's cost over its baseline](performance.svg)";
        fs::write(&page, format!("{before}{START}\n{picture}\n\n{self}\n{END}{after}")).unwrap();
        fs::write(page.with_extension("svg"), plot::draw(&self.rows)).unwrap();
    }
}

impl fmt::Display for Report {
    fn fmt(&self, f: &mut fmt::Formatter) -> fmt::Result {
        let mut table = Table::new("Against a baseline", &Row::HEADINGS);
        self.rows.iter().for_each(|row| table.add(row.cells()));
        write!(f, "{}\n{table}", self.setting)?;
        self.tables.iter().chain([&self.implied]).try_for_each(|table| write!(f, "{table}"))
    }
}
