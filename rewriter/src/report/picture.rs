//! Draws a report as a self-contained SVG.
//!
//! Partitions stand in one column. Grants point at them from the left. Each crossing leaves its
//! caller's box to the right, runs along a lane of its own and enters the callee's box under its
//! label, so that no label is ever crossed, whatever the policy.

use std::collections::BTreeMap;
use std::fmt::{self, Display, Formatter, Write};

use super::{Crossing, Grant, Partition, Report};
use crate::advise::words::counted;
use crate::input::program::names;

const MARGIN: usize = 20;
const TOP: usize = 72;
const LINE: usize = 18;
/// The width of a letter, in the monospaced font at 12 pixels.
const LETTER: f64 = 7.3;
const BOX_WIDTH: usize = 330;
const GAP: usize = 24;
const GRANT_WIDTH: usize = 300;
const GRANT_ARROW: usize = 100;
const GRANT_PITCH: usize = 30;
/// How many grants to one partition are drawn.
const GRANTS_SHOWN: usize = 12;
const LABEL_WIDTH: usize = 300;
const ENTRY_PITCH: usize = 44;
const EXIT_PITCH: usize = 14;
const LANE_PITCH: usize = 18;

/// From never seen in a log to hottest.
const HEAT: [(&str, f64); 4] =
    [("#64748b", 1.2), ("#2563eb", 1.8), ("#d97706", 3.0), ("#dc2626", 4.5)];

/// A report that displays as SVG.
pub struct Picture<'a>(pub &'a Report);

/// A partition's box, or that of the code in none.
struct Node<'a> {
    partition: Option<&'a Partition>,
    lines: Vec<String>,
    grants: Vec<&'a Grant>,
    top: usize,
    height: usize,
}

/// All crossings from one node to another.
struct Edge<'a> {
    from: usize,
    to: usize,
    crossings: Vec<&'a Crossing>,
    exit_y: usize,
    entry_y: usize,
}

impl Edge<'_> {
    fn count(&self) -> Option<u64> {
        self.crossings.iter().filter_map(|it| it.count).reduce(u64::saturating_add)
    }
}

impl Display for Picture<'_> {
    fn fmt(&self, f: &mut Formatter) -> fmt::Result {
        let report = self.0;
        let (mut nodes, mut edges) = (nodes(report), edges(report));
        let height = arrange(&mut nodes, &mut edges);
        let left = MARGIN + if report.grants.is_empty() { 0 } else { GRANT_WIDTH + GRANT_ARROW };
        let right = left + BOX_WIDTH;
        let lanes = if edges.is_empty() { 0 } else { LABEL_WIDTH + LANE_PITCH * edges.len() };
        let width = (right + lanes + MARGIN).max(680);
        let counts =
            edges.iter().filter_map(Edge::count).chain(report.grants.iter().filter_map(weight));
        let hottest = counts.max();

        writeln!(
            f,
            r##"<svg xmlns="http://www.w3.org/2000/svg" width="{width}" height="{height}" viewBox="0 0 {width} {height}" font-family="'DejaVu Sans Mono', Menlo, Consolas, monospace" font-size="12" fill="#0f172a">"##
        )?;
        let title = format!("{} under {}", file_name(&report.input), file_name(&report.policy));
        writeln!(f, "<title>{}</title>", Escaped(&title))?;
        writeln!(f, r#"<rect width="100%" height="100%" fill="white"/>"#)?;
        text(f, (MARGIN, 30), r#"font-size="15" font-weight="bold""#, &fit(&title, width * 3 / 4))?;
        let heat = if hottest.is_some() { " Hotter ones are thicker and redder." } else { "" };
        text(
            f,
            (MARGIN, 50),
            MUTED,
            &format!("Solid arrows are crossings, dashed ones grants.{heat}"),
        )?;
        for node in &nodes {
            draw_node(f, node, left)?;
            draw_grants(f, node, left, hottest)?;
        }
        edges.sort_by_key(|edge| edge.exit_y.abs_diff(edge.entry_y));
        for (lane, edge) in edges.iter().enumerate() {
            draw_edge(f, edge, (right, right + LABEL_WIDTH + LANE_PITCH * lane), hottest)?;
        }
        writeln!(f, "</svg>")
    }
}

fn nodes(report: &Report) -> Vec<Node<'_>> {
    let shared = Node {
        partition: None,
        lines: vec!["runs with its caller's rights".into()],
        grants: Vec::new(),
        top: 0,
        height: 0,
    };
    let partitions = report.partitions.iter().map(|partition| {
        let bytes: u64 = partition.data.iter().map(|it| it.size).sum();
        let mut lines = vec![format!("default {}, heap {}", partition.default, partition.heap)];
        lines.extend((partition.stack == "private").then(|| "stack private".to_owned()));
        let lists: [(_, Vec<_>); 3] = [
            ("data", partition.data.iter().map(|it| &*it.name).collect()),
            ("code", partition.code.iter().map(|it| &**it).collect()),
            ("libs", partition.libraries.iter().map(|it| &**it).collect()),
        ];
        lines.extend(
            lists
                .iter()
                .filter(|it| !it.1.is_empty())
                .map(|(label, names)| format!("{label}: {}", fitting(names, BOX_WIDTH - 68))),
        );
        lines.extend((bytes > 0).then(|| format!("moved: {}", counted(bytes, "byte"))));
        let mut grants = Vec::from_iter(report.grants.iter());
        grants.retain(|grant| grant.partition == partition.name);
        grants.sort_by_key(|grant| std::cmp::Reverse(weight(grant)));
        Node { partition: Some(partition), lines, grants, top: 0, height: 0 }
    });
    [shared].into_iter().chain(partitions).collect()
}

fn edges(report: &Report) -> Vec<Edge<'_>> {
    let index = |name: &Option<String>| {
        report
            .partitions
            .iter()
            .position(|it| Some(&it.name) == name.as_ref())
            .map_or(0, |it| it + 1)
    };
    let mut groups: BTreeMap<_, Vec<_>> = BTreeMap::new();
    for crossing in report.crossings.iter().filter(|it| it.to.is_some() && it.to != it.from) {
        groups.entry((index(&crossing.to), index(&crossing.from))).or_default().push(crossing);
    }
    let edges = groups.into_iter().map(|((to, from), mut crossings)| {
        crossings.sort_by_key(|it| std::cmp::Reverse((it.count, it.calls.len())));
        Edge { from, to, crossings, exit_y: 0, entry_y: 0 }
    });
    edges.collect()
}

/// Stacks the boxes, each tall enough for its text and its arrows. Returns the picture's height.
fn arrange(nodes: &mut [Node], edges: &mut [Edge]) -> usize {
    let mut top = TOP;
    for (index, node) in nodes.iter_mut().enumerate() {
        let mut y = top;
        for edge in edges.iter_mut().filter(|edge| edge.to == index) {
            y += ENTRY_PITCH;
            edge.entry_y = y;
        }
        y += EXIT_PITCH / 2;
        for edge in edges.iter_mut().filter(|edge| edge.from == index) {
            y += EXIT_PITCH;
            edge.exit_y = y;
        }
        let grants = node.grants.len().min(GRANTS_SHOWN + 1) * GRANT_PITCH + 8;
        (node.top, node.height) =
            (top, (y - top + EXIT_PITCH).max(grants).max((node.lines.len() + 2) * LINE + 2));
        top += node.height + GAP;
    }
    top
}

const MUTED: &str = r##"fill="#475569""##;

fn draw_node(f: &mut Formatter, node: &Node, left: usize) -> fmt::Result {
    let Node { top, height, .. } = *node;
    let (name, fill, stroke) = node
        .partition
        .map_or(("no partition", "#f8fafc", "#94a3b8"), |it| (&it.name, "#eff6ff", "#1e3a8a"));
    writeln!(
        f,
        r#"<rect x="{left}" y="{top}" width="{BOX_WIDTH}" height="{height}" rx="8" fill="{fill}" stroke="{stroke}" stroke-width="1.5"/>"#
    )?;
    text(f, (left + 12, top + LINE + 4), r#"font-size="14" font-weight="bold""#, name)?;
    for (line, row) in node.lines.iter().zip(2..) {
        text(f, (left + 12, top + row * LINE + 6), if row == 2 { MUTED } else { "" }, line)?;
    }
    Ok(())
}

fn draw_grants(f: &mut Formatter, node: &Node, left: usize, hottest: Option<u64>) -> fmt::Result {
    let end = MARGIN + GRANT_WIDTH;
    for (row, grant) in node.grants.iter().enumerate() {
        let y = node.top + row * GRANT_PITCH + 19;
        if row == GRANTS_SHOWN {
            return text(
                f,
                (MARGIN + 10, y + 4),
                MUTED,
                &format!("and {} more", node.grants.len() - row),
            );
        }
        let (colour, width) = heat(weight(grant), hottest);
        let noun = if grant.count.is_some() { "call" } else { "use" };
        let count = weight(grant).map_or(String::new(), |it| format!(" ({})", counted(it, noun)));
        let names = Vec::from_iter(grant.code.iter().chain(&grant.lines).map(|it| &**it));
        let room = GRANT_WIDTH.saturating_sub(20 + (count.len() as f64 * LETTER) as usize);
        writeln!(
            f,
            r##"<rect x="{MARGIN}" y="{}" width="{GRANT_WIDTH}" height="22" rx="11" fill="#fefce8" stroke="#a16207"/>"##,
            y - 11
        )?;
        text(f, (MARGIN + 10, y + 4), "", &(fitting(&names, room) + &count))?;
        writeln!(
            f,
            r#"<path d="M{end} {y}H{}" stroke="{colour}" stroke-width="{width}" stroke-dasharray="5 4"/>"#,
            left - 10
        )?;
        writeln!(f, r#"<path d="M{left} {y}l-11 -6v12z" fill="{colour}"/>"#)?;
        text(f, (end + 8, y - 6), MUTED, grant.rights)?;
    }
    Ok(())
}

fn draw_edge(
    f: &mut Formatter,
    edge: &Edge,
    (right, lane): (usize, usize),
    hottest: Option<u64>,
) -> fmt::Result {
    let Edge { exit_y, entry_y, .. } = *edge;
    let (colour, width) = heat(edge.count(), hottest);
    let path = format!("M{right} {exit_y}H{lane}V{entry_y}H{}", right + 10);
    // The white edge shows which line is which where two cross.
    writeln!(
        f,
        r#"<path d="M{} {exit_y}H{lane}V{entry_y}H{0}" fill="none" stroke="white" stroke-width="{}"/>"#,
        right + 12,
        width + 5.0
    )?;
    writeln!(
        f,
        r#"<path d="{path}" fill="none" stroke="{colour}" stroke-width="{width}" stroke-linejoin="round"/>"#
    )?;
    writeln!(f, r#"<circle cx="{right}" cy="{exit_y}" r="3.5" fill="{colour}"/>"#)?;
    writeln!(f, r#"<path d="M{right} {entry_y}l12 -7v14z" fill="{colour}"/>"#)?;
    let callees: Vec<_> = edge.crossings.iter().map(|it| &*it.callee).collect();
    let sites: usize = edge.crossings.iter().map(|it| it.calls.len() + it.inlined.len()).sum();
    let facts = [
        edge.count().map(|count| counted(count, "call")),
        (sites > 0).then(|| counted(sites, "site")),
        edge.crossings.iter().any(|it| it.by_pointer).then(|| "pointers".to_owned()),
    ];
    text(f, (right + 20, entry_y - 22), "", &fitting(&callees, LABEL_WIDTH - 30))?;
    text(
        f,
        (right + 20, entry_y - 8),
        &format!(r#"fill="{colour}""#),
        &Vec::from_iter(facts.into_iter().flatten()).join(", "),
    )
}

/// The logged calls of a grant. A log from before the grant has only the accesses that led to it.
fn weight(grant: &Grant) -> Option<u64> {
    grant.count.or(grant.accesses)
}

/// A colour and a width, on a logarithmic scale up to the hottest count.
fn heat(count: Option<u64>, hottest: Option<u64>) -> (&'static str, f64) {
    let share =
        |(count, hottest): (u64, u64)| (count as f64).ln() / (hottest.max(1000) as f64).ln();
    HEAT[count.zip(hottest).map(share).map_or(0, |share| 1 + ((share * 3.0) as usize).min(2))]
}

fn text(f: &mut Formatter, (x, y): (usize, usize), style: &str, content: &str) -> fmt::Result {
    writeln!(f, r#"<text x="{x}" y="{y}" {style}>{}</text>"#, Escaped(content))
}

fn file_name(path: &str) -> &str {
    path.rsplit('/').next().unwrap_or(path)
}

/// As many of `names` as fit in `width` pixels, and how many do not.
fn fitting(names: &[&str], width: usize) -> String {
    let rest = |count: usize| {
        if count < names.len() { format!(" +{}", names.len() - count) } else { String::new() }
    };
    let lists =
        (1..=names.len().min(16)).rev().map(|count| names[..count].join(", ") + &rest(count));
    { lists }.find(|list| fit(list, width) == *list).unwrap_or_else(|| {
        let room = width.saturating_sub((rest(1).len() as f64 * LETTER) as usize);
        fit(&without_arguments(names.first().unwrap_or(&"")), room) + &rest(1)
    })
}

/// A name without its template arguments and parameters.
fn without_arguments(name: &str) -> String {
    let name = names::without_template_arguments(name);
    let open = name.rfind(')').and_then(|close| names::opening_parenthesis(&name[..=close]));
    let bare = open.map(|open| &name[..open]).filter(|it| !it.ends_with("operator"));
    bare.unwrap_or(&name).to_owned()
}

/// `content`, cut at the front if it is wider than `width` pixels: a name's end says most.
fn fit(content: &str, width: usize) -> String {
    let (room, length) = (((width as f64 / LETTER) as usize).max(2), content.chars().count());
    match length <= room {
        true => content.to_owned(),
        false => format!("\u{2026}{}", String::from_iter(content.chars().skip(length + 1 - room))),
    }
}

struct Escaped<'a>(&'a str);

impl Display for Escaped<'_> {
    fn fmt(&self, f: &mut Formatter) -> fmt::Result {
        self.0.chars().try_for_each(|letter| match letter {
            '<' | '>' | '&' => write!(f, "&#{};", letter as u32),
            _ if letter.is_control() || matches!(letter, '\u{fffe}' | '\u{ffff}') => {
                f.write_char('\u{fffd}')
            }
            _ => f.write_char(letter),
        })
    }
}
