//! Wildcard patterns for names and for paths.

use std::fmt;

use crate::input::program::names::join_path;

/// Text in which `*` stands for any run of characters, `?` for one, and `\` quotes the next.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Pattern(Vec<Token>);

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
enum Token {
    Literal(char),
    One,
    Any,
}

impl Pattern {
    /// Reads a pattern. The star of `operator*` and `operator->*` is no wildcard.
    pub fn new(text: &str) -> Self {
        let mut tokens = Vec::new();
        let mut characters = text.char_indices();
        while let Some((position, character)) = characters.next() {
            let is_operator = || {
                let last = text[..position].rsplit(':').next();
                matches!(last, Some("operator" | "operator->"))
            };
            tokens.push(match character {
                '\\' => Token::Literal(characters.next().map_or('\\', |(_, quoted)| quoted)),
                '*' if !is_operator() => Token::Any,
                '?' => Token::One,
                _ => Token::Literal(character),
            });
        }
        Self(tokens)
    }

    /// `text` with its wildcards quoted.
    pub fn escape(text: &str) -> String {
        text.replace('\\', "\\\\").replace('*', "\\*").replace('?', "\\?")
    }

    /// The only text that it matches, if it has no wildcard.
    pub fn literal(&self) -> Option<String> {
        let literal = |token: &Token| match token {
            Token::Literal(character) => Some(*character),
            _ => None,
        };
        self.0.iter().map(literal).collect()
    }

    /// The runs of plain characters between its wildcards.
    pub fn literals(&self) -> Vec<String> {
        let runs = self.0.split(|token| !matches!(token, Token::Literal(_)));
        runs.filter(|run| !run.is_empty()).filter_map(|run| Self(run.to_vec()).literal()).collect()
    }

    /// Whether it matches all of `text`.
    pub fn matches(&self, text: &str) -> bool {
        self.matches_tokens(text.chars().map(Token::Literal))
    }

    /// Whether it plainly matches whatever `other` does.
    pub fn covers(&self, other: &Self) -> bool {
        self.matches_tokens(other.0.iter().copied())
    }

    /// Only the last `*` ever needs to take more, so the time is at most quadratic.
    fn matches_tokens<I: Iterator<Item = Token> + Clone>(&self, mut text: I) -> bool {
        let mut position = 0;
        let mut retry: Option<(usize, I)> = None;
        loop {
            if self.0.get(position) == Some(&Token::Any) {
                position += 1;
                retry = Some((position, text.clone()));
                continue;
            }
            match (self.0.get(position), text.next()) {
                (None, None) => return true,
                (Some(Token::One), Some(next)) if next != Token::Any => position += 1,
                (Some(wanted), Some(next)) if *wanted == next => position += 1,
                _ => {
                    let Some((after_star, rest)) = &mut retry else { return false };
                    if rest.next().is_none() {
                        return false;
                    }
                    (position, text) = (*after_star, rest.clone());
                }
            }
        }
    }
}

/// A pattern for the end of a path, in whole components.
#[derive(Clone, Debug)]
pub struct PathPattern {
    text: String,
    pattern: Pattern,
}

impl PathPattern {
    /// Reads a path pattern. The error is the way out.
    pub fn parse(text: &str) -> Result<Self, &'static str> {
        // The compiler's working folder is not the user's, so a leading `..` says nothing.
        let text = join_path("", text.trim()).trim_start_matches("../").to_owned();
        match text.is_empty() {
            true => Err("name a source file, such as `src/keystore.c`"),
            false => Ok(Self { pattern: Pattern::new(&text), text }),
        }
    }

    /// Whether it can only match one spelling.
    pub fn is_exact(&self) -> bool {
        self.pattern.literal().is_some()
    }

    /// Its last component, if that has no wildcard.
    pub fn file_name(&self) -> Option<String> {
        Pattern::new(self.text.rsplit('/').next()?).literal()
    }

    /// Whether it matches `path` or some last components of it.
    pub fn matches(&self, path: &str) -> bool {
        let tails = path.match_indices('/').map(|(slash, _)| &path[slash + 1..]);
        tails.chain([path]).any(|tail| self.pattern.matches(tail))
    }
}

impl fmt::Display for PathPattern {
    fn fmt(&self, formatter: &mut fmt::Formatter) -> fmt::Result {
        formatter.write_str(&self.text)
    }
}
