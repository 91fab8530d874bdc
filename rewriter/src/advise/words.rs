//! Counts, lists and names, as messages spell them.

use std::fmt::{self, Display, Write};

use polytope_abi::rights::Access;

/// Text from the input, with nothing left in it that a terminal would act on.
pub struct Printable<'a>(pub &'a str);

impl Display for Printable<'_> {
    fn fmt(&self, f: &mut fmt::Formatter) -> fmt::Result {
        self.0.chars().try_for_each(|letter| match letter.is_control() {
            true => write!(f, "{}", letter.escape_default()),
            false => f.write_char(letter),
        })
    }
}

/// Up to `limit` of `items`, and how many more there are.
pub fn few(items: impl IntoIterator<Item = impl Display>, limit: usize) -> String {
    let mut items = items.into_iter();
    let shown = Vec::from_iter(items.by_ref().take(limit).map(|item| item.to_string())).join(", ");
    match items.count() {
        0 => shown,
        more => format!("{shown} and {more} more"),
    }
}

/// Such as `1 byte` or `4,096 bytes`.
pub fn counted(count: impl TryInto<u64>, noun: &str) -> String {
    let mut digits = count.try_into().unwrap_or(u64::MAX).to_string();
    for position in (1..digits.len()).rev().skip(2).step_by(3) {
        digits.insert(position, ',');
    }
    format!("{digits} {noun}{}", if digits == "1" { "" } else { "s" })
}

/// Rights as a policy spells them.
pub fn access_name(access: Access) -> &'static str {
    match access {
        Access::None => "none",
        Access::Read => "read",
        Access::ReadWrite => "read-write",
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn numbers_and_lists_read_well() {
        let counts = [0, 1, 999, 1000, 1_234_567u64].map(|count| counted(count, "byte"));
        assert_eq!(counts, ["0 bytes", "1 byte", "999 bytes", "1,000 bytes", "1,234,567 bytes"]);
        assert_eq!([few(["a", "b"], 2), few(["a", "b", "c"], 2)], ["a, b", "a, b and 1 more"]);
        assert_eq!(Printable("a\x1b[2J\né").to_string(), "a\\u{1b}[2J\\né");
    }
}
