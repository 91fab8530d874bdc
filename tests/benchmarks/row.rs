//! A figure beside its baseline, and whether it meets its target.

use crate::report::Basis;
use crate::samples::Samples;

/// What a figure should be, at most.
#[derive(Clone, Copy)]
pub enum Target {
    None,
    /// So many times the baseline.
    Ratio(f64),
    /// So much more than the baseline.
    Added(f64),
    /// So much.
    Absolute(f64),
    /// A ratio whose interval reaches down to this one, which noise alone gave.
    Noise(f64),
}

pub struct Row {
    pub what: String,
    pub basis: Basis,
    pub unit: &'static str,
    pub baseline: Option<Samples>,
    pub ours: Samples,
    pub target: Target,
}

impl Row {
    pub const HEADINGS: [&str; 8] =
        ["what", "backend", "baseline", "Polytope", "change", "95% interval", "rounds", "target"];

    pub fn new(what: &str, basis: Basis, unit: &'static str, pair: [&Samples; 2]) -> Self {
        let (baseline, ours) = (Some(pair[0].clone()), pair[1].clone());
        Self { what: what.to_owned(), basis, unit, baseline, ours, target: Target::None }
    }

    pub fn aiming_at(self, target: Target) -> Self {
        Self { target, ..self }
    }

    /// Each round's figure, in the terms of the target.
    pub fn judged(&self) -> Samples {
        match (self.target, &self.baseline) {
            (Target::Absolute(_), _) | (_, None) => self.ours.clone(),
            (Target::Added(_), Some(baseline)) => self.ours.less(baseline),
            (_, Some(baseline)) => self.ours.over(baseline),
        }
    }

    pub fn is_met(&self) -> Option<bool> {
        match self.target {
            Target::None => None,
            Target::Noise(limit) => Some(self.judged().interval()[0] <= limit),
            Target::Ratio(limit) | Target::Added(limit) | Target::Absolute(limit) => {
                Some(self.judged().median() <= limit)
            }
        }
    }

    pub fn cells(&self) -> [String; 8] {
        let amount = |value| format!("{} {}", rounded(value), self.unit);
        let in_terms = |value: f64| match self.target {
            Target::Absolute(_) => amount(value),
            Target::Added(_) => format!("{value:+.2} {}", self.unit),
            _ => change(value),
        };
        let (judged, rounds) = (self.judged(), self.ours.0.len());
        let target = match self.target {
            Target::Ratio(limit) | Target::Added(limit) | Target::Absolute(limit) => {
                in_terms(limit)
            }
            _ => "noise".to_owned(),
        };
        [
            self.what.clone(),
            self.basis.to_string(),
            self.baseline.as_ref().map(|it| amount(it.median())).unwrap_or_default(),
            amount(self.ours.median()),
            match self.target {
                Target::Absolute(_) => String::new(),
                _ => in_terms(judged.median()),
            },
            if rounds > 1 { judged.interval().map(in_terms).join(" to ") } else { String::new() },
            rounds.to_string(),
            self.is_met().map(|is_met| verdict(&target, is_met)).unwrap_or_default(),
        ]
    }
}

/// A ratio as a percentage, or as a factor if it is far from one.
pub fn change(ratio: f64) -> String {
    if ratio < 2.0 { format!("{:+.1}%", 100.0 * (ratio - 1.0)) } else { format!("{ratio:.1}×") }
}

/// Three significant digits, or all before the point.
fn rounded(value: f64) -> String {
    let decimals = (2.0 - value.abs().log10().floor()).clamp(0.0, 3.0) as usize;
    format!("{value:.decimals$}")
}

/// A cell that gives a target and says whether it is met.
pub fn verdict(target: &str, is_met: bool) -> String {
    format!("{target}: {}", if is_met { "met" } else { "**missed**" })
}
