//! Collects a policy's mistakes and shows them all at once, each under the line that holds it.

use std::fmt;

use annotate_snippets::{AnnotationKind, Level, Renderer, Snippet};

use super::{Policy, Source, Span};

/// How many mistakes are shown. Past that, they tend to share a cause.
const SHOWN_LIMIT: usize = 50;

/// One mistake.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Diagnostic {
    span: Span,
    message: String,
    related: Vec<(Span, String)>,
    help: Option<String>,
}

impl Diagnostic {
    /// The mistake that `message` describes, at `span`.
    pub fn new(span: &Span, message: impl Into<String>) -> Self {
        Self { span: span.clone(), message: message.into(), related: Vec::new(), help: None }
    }

    /// Points at another place that has a part in it.
    pub fn related(mut self, span: &Span, label: impl Into<String>) -> Self {
        self.related.push((span.clone(), label.into()));
        self
    }

    /// Gives the way out.
    pub fn help(self, help: impl Into<String>) -> Self {
        Self { help: Some(help.into()), ..self }
    }

    /// Replaces the way out with a likely spelling, if there is one.
    pub fn suggest(self, spelling: Option<impl fmt::Display>) -> Self {
        match spelling {
            Some(spelling) => self.help(format!("did you mean `{spelling}`?")),
            None => self,
        }
    }

    fn render(&self, source: &Source) -> String {
        // A span that runs over many lines is shown by its first.
        let clip = |span: &Span| {
            let text = source.text.get(span.clone()).unwrap_or_default();
            let mut start = span.start.min(source.text.trim_end().len());
            while !source.text.is_char_boundary(start) {
                start -= 1;
            }
            start..start + text.lines().next().filter(|_| start == span.start).map_or(0, str::len)
        };
        let related = (self.related.iter())
            .map(|(span, label)| AnnotationKind::Context.span(clip(span)).label(label));
        let snippet = Snippet::source(&source.text)
            .path(&source.name)
            .annotation(AnnotationKind::Primary.span(clip(&self.span)))
            .annotations(related);
        // Help quotes names from the input, which must not reach the terminal as control codes.
        let help = (self.help.iter())
            .map(|help| Level::HELP.message(help.replace(char::is_control, "\u{fffd}")));
        let report = Level::ERROR.primary_title(&self.message).element(snippet).elements(help);
        Renderer::plain().render(&[report])
    }
}

/// The mistakes found so far.
#[derive(Clone, Debug, Default)]
pub struct Diagnostics {
    shown: Vec<Diagnostic>,
    hidden: usize,
}

impl Diagnostics {
    /// Adds a mistake, unless one is known at the same places.
    pub fn push(&mut self, mistake: Diagnostic) {
        let is_same = |known: &Diagnostic| {
            let places = |it: &Diagnostic| Vec::from_iter(it.related.iter().map(|it| it.0.clone()));
            known == &mistake
                || known.span == mistake.span
                    && !known.related.is_empty()
                    && places(known) == places(&mistake)
        };
        if self.is_full() {
            self.hidden += 1;
        } else if !self.shown.iter().any(is_same) {
            self.shown.push(mistake);
        }
    }

    /// Whether further mistakes are only counted, so that explaining them is wasted work.
    pub fn is_full(&self) -> bool {
        self.shown.len() >= SHOWN_LIMIT
    }

    /// Fails with every mistake, in the order of the text, if there is any.
    pub fn finish(mut self, source: &Source) -> Result<(), PolicyError> {
        if self.shown.is_empty() {
            return Ok(());
        }
        self.shown.sort_by_key(|mistake| mistake.span.start);
        let mut reports: Vec<_> = self.shown.iter().map(|mistake| mistake.render(source)).collect();
        reports.extend((self.hidden > 0).then(|| format!("error: and {} more", self.hidden)));
        Err(PolicyError { reports: reports.join("\n\n"), draft: None })
    }
}

/// All that is wrong with a policy. It displays as finished reports, each opening with `error:`.
#[derive(Debug)]
pub struct PolicyError {
    reports: String,
    pub(super) draft: Option<Box<Policy>>,
}

impl PolicyError {
    /// The parts of the policy that could be read. Resolving it fails with these mistakes and
    /// with those that only the program shows.
    #[doc(hidden)]
    #[doc(hidden)]
    pub fn draft(&self) -> Option<&Policy> {
        self.draft.as_deref()
    }
}

impl fmt::Display for PolicyError {
    fn fmt(&self, formatter: &mut fmt::Formatter) -> fmt::Result {
        formatter.write_str(&self.reports)
    }
}

impl std::error::Error for PolicyError {}

/// The candidate that `typed` is most likely a slip for.
pub fn closest<'a>(typed: &str, candidates: impl IntoIterator<Item = &'a str>) -> Option<&'a str> {
    const LENGTH_LIMIT: usize = 256;
    let typed = Some(typed.to_lowercase()).filter(|typed| typed.len() <= LENGTH_LIMIT)?;
    let tolerance = typed.len().div_ceil(3);
    (candidates.into_iter())
        .filter(|candidate| candidate.len().abs_diff(typed.len()) <= tolerance)
        .map(|candidate| (strsim::osa_distance(&typed, &candidate.to_lowercase()), candidate))
        .filter(|(distance, _)| *distance <= tolerance)
        .min()
        .map(|(_, candidate)| candidate)
}
