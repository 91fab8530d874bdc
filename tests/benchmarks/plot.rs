//! Draws the comparisons as an SVG bar chart.

use crate::report::{Basis, Comparison};

const WIDTH: f64 = 940.0;
const LABELS_END: f64 = 400.0;
const BARS: [f64; 2] = [415.0, 860.0];
const TOP: f64 = 64.0;
const ROW: f64 = 26.0;
const MET: &str = "#3d7ab8";
const MISSED: &str = "#d9822b";
const NO_TARGET: &str = "#9aa0a6";

pub fn draw(comparisons: &[Comparison]) -> String {
    // A logarithmic axis keeps a few percent visible beside a factor of two.
    let extremes = comparisons.iter().flat_map(|it| {
        [it.ratios.quantile(0.25), it.ratios.quantile(0.75), it.limit.unwrap_or(1.0)]
    });
    let (low, high) =
        extremes.fold((0.95f64, 1.1f64), |(low, high), it| (low.min(it), high.max(it)));
    let x = |ratio: f64| BARS[0] + (BARS[1] - BARS[0]) * (ratio / low).ln() / (high / low).ln();
    let bottom = TOP + ROW * comparisons.len() as f64;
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
        text(388.0, 47.0, "start", "quartiles", ""),
    ]);
    for tick in [0.25, 0.5, 0.8, 1.0, 1.2, 1.5, 2.0, 3.0, 5.0, 10.0] {
        if (low..=high).contains(&tick) {
            shapes.push(line(
                [x(tick); 2],
                [TOP, bottom],
                if tick == 1.0 { "black" } else { "#ddd" },
            ));
            shapes.push(text(x(tick), bottom + 18.0, "middle", &format!("{tick}×"), ""));
        }
    }
    for (index, row) in comparisons.iter().enumerate() {
        let y = TOP + ROW * (index as f64 + 0.5);
        let ratio = row.ratios.median();
        let colour = row.limit.map_or(NO_TARGET, |limit| if ratio <= limit { MET } else { MISSED });
        let basis = if row.basis == Basis::StandIn { " (stand-in)" } else { "" };
        let (left, width) = (x(ratio.min(1.0)), (x(ratio) - x(1.0)).abs());
        shapes.extend([
            text(LABELS_END, y + 4.0, "end", &(row.what.replace('`', "") + basis), ""),
            format!(
                "<rect x='{left:.1}' y='{}' width='{width:.1}' height='16' fill='{colour}'/>",
                y - 8.0
            ),
            line([0.25, 0.75].map(|it| x(row.ratios.quantile(it))), [y; 2], "black"),
            text(WIDTH - 12.0, y + 4.0, "end", &format!("{:+.1}%", 100.0 * (ratio - 1.0)), ""),
        ]);
        shapes.extend(row.limit.map(|limit| marker(x(limit), y)));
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
