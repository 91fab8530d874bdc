//! Draws the ratios as an SVG bar chart.

use crate::report::Basis;
use crate::row::{Row, Target, change};

const WIDTH: f64 = 940.0;
const LABELS_END: f64 = 400.0;
const BARS: [f64; 2] = [415.0, 860.0];
const TOP: f64 = 64.0;
const ROW: f64 = 26.0;
const MET: &str = "#3d7ab8";
const MISSED: &str = "#d9822b";
const NO_TARGET: &str = "#9aa0a6";

/// The ratio that a row aims at.
fn limit(row: &Row) -> Option<f64> {
    if let Target::Ratio(limit) = row.target { Some(limit) } else { None }
}

pub fn draw(rows: &[Row]) -> String {
    // Factors would dwarf the percentages, so they stay in the table.
    let is_drawn = |row: &&Row| match row.target {
        Target::None | Target::Noise(_) => true,
        Target::Ratio(limit) => limit < 2.0,
        Target::Added(_) | Target::Absolute(_) => false,
    };
    let rows: Vec<_> = rows.iter().filter(is_drawn).collect();
    let extremes =
        rows.iter().flat_map(|row| row.judged().interval().into_iter().chain(limit(row)));
    let (low, high) =
        extremes.fold((0.95f64, 1.1f64), |(low, high), it| (low.min(it), high.max(it)));
    let x = |ratio: f64| BARS[0] + (BARS[1] - BARS[0]) * (ratio / low).ln() / (high / low).ln();
    let bottom = TOP + ROW * rows.len() as f64;
    let height = bottom + 34.0;

    let mut shapes = vec![
        format!("<rect width='{WIDTH}' height='{height}' fill='white'/>"),
        text(
            12.0,
            24.0,
            "start",
            "Cost over the baseline (shorter is better)",
            "font-weight='bold'",
        ),
    ];
    for (at, colour, meaning) in
        [(12.0, MET, "target met"), (112.0, MISSED, "missed"), (194.0, NO_TARGET, "no target")]
    {
        shapes.push(format!("<rect x='{at}' y='36' width='12' height='12' fill='{colour}'/>"));
        shapes.push(text(at + 17.0, 47.0, "start", meaning, ""));
    }
    shapes.extend([marker(296.0, 42.0), text(306.0, 47.0, "start", "target", "")]);
    shapes.extend([
        line([362.0, 382.0], [42.0; 2], "black"),
        text(388.0, 47.0, "start", "95% interval", ""),
    ]);
    for tick in [0.25, 0.5, 0.7, 0.8, 0.9, 1.0, 1.1, 1.2, 1.3, 1.5, 2.0, 3.0, 5.0, 10.0] {
        if (low..=high).contains(&tick) {
            shapes.push(line(
                [x(tick); 2],
                [TOP, bottom],
                if tick == 1.0 { "black" } else { "#ddd" },
            ));
            shapes.push(text(x(tick), bottom + 18.0, "middle", &format!("{tick}×"), ""));
        }
    }
    for (index, row) in rows.iter().enumerate() {
        let y = TOP + ROW * (index as f64 + 0.5);
        let ratio = row.judged().median();
        let colour = row.is_met().map_or(NO_TARGET, |is_met| if is_met { MET } else { MISSED });
        let basis = match row.basis {
            Basis::StandIn | Basis::Pages => format!(" ({})", row.basis),
            Basis::Hardware | Basis::Native => String::new(),
        };
        let (left, width) = (x(ratio.min(1.0)), (x(ratio) - x(1.0)).abs());
        shapes.extend([
            text(LABELS_END, y + 4.0, "end", &(row.what.replace('`', "") + &basis), ""),
            format!(
                "<rect x='{left:.1}' y='{}' width='{width:.1}' height='16' fill='{colour}'/>",
                y - 8.0
            ),
            line(row.judged().interval().map(x), [y; 2], "black"),
            text(WIDTH - 12.0, y + 4.0, "end", &change(ratio), ""),
        ]);
        shapes.extend(limit(row).map(|limit| marker(x(limit), y)));
    }
    format!(
        "<svg xmlns='http://www.w3.org/2000/svg' viewBox='0 0 {WIDTH} {height}' \
         font-family='Helvetica, Arial, sans-serif' font-size='13'>\n{}\n</svg>\n",
        shapes.join("\n")
    )
}

fn text(x: f64, y: f64, anchor: &str, words: &str, style: &str) -> String {
    let words = words.replace('&', "&amp;").replace('<', "&lt;");
    format!("<text x='{x:.1}' y='{y}' text-anchor='{anchor}' {style}>{words}</text>")
}

fn line([x1, x2]: [f64; 2], [y1, y2]: [f64; 2], colour: &str) -> String {
    format!("<line x1='{x1:.1}' x2='{x2:.1}' y1='{y1}' y2='{y2}' stroke='{colour}'/>")
}

fn marker(x: f64, y: f64) -> String {
    format!("<path d='M{x:.1} {} l4 6 l-4 6 l-4 -6 z' fill='white' stroke='black'/>", y - 6.0)
}
