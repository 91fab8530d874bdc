//! Loans: buffers that a library may use for the length of one call.

use super::keys::{self, LOAN_RIGHTS, REGISTER_ARGUMENTS};
use super::values::Reader;
use super::yaml::Node;
use super::{Diagnostic, Pattern, Spanned};

/// One entry of `loans`.
#[derive(Clone, Debug)]
pub struct Loan {
    /// The imported functions that borrow it.
    pub to: Vec<Spanned<Pattern>>,
    /// Where its address is.
    pub buffer: Spanned<Operand>,
    /// How long it is, or none for the size of the type that it points to.
    pub size: Option<Spanned<LoanSize>>,
    /// What the borrower may do.
    pub rights: LoanRights,
}

/// What a borrower may do with a buffer.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum LoanRights {
    /// Read it.
    Read,
    /// Read and change it.
    ReadWrite,
    /// Fill it from the start, and move the member that points to it past what it wrote.
    Append,
}

/// An argument, or a member of the structure that an argument points to.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Operand {
    /// The position among the integer and pointer arguments, from 0.
    pub argument: u8,
    /// The member's name, or its offset as a number.
    pub member: Option<String>,
    /// Its size in bytes, if the policy gives that.
    pub width: Option<u8>,
}

/// The length of a buffer.
#[derive(Clone, Debug)]
pub enum LoanSize {
    /// This many bytes.
    Bytes(u32),
    /// As many as this says at the call.
    Given(Operand),
    /// Up to and including its first zero byte.
    String,
}

impl Reader<'_> {
    pub(super) fn loan(&mut self, node: &Node) -> Option<Loan> {
        let fields = self.fields(node, keys::LOAN);
        let to = self.require(&fields, "to", "FUNCTION");
        let to = self.list(to, "a function", |name| Ok(Pattern::new(name)));
        let size = fields.get("size").map(|node| self.parsed(node, "a size", size));
        let rights = self.require(&fields, "rights", "read");
        let rights = self.choice(rights, LOAN_RIGHTS);
        let buffer = self.require(&fields, "buffer", "arg1")?;
        let buffer = self.parsed(buffer, "an argument or a member of one", operand)?;
        if rights == Some(LoanRights::Append) && buffer.member.is_none() {
            let message = "a callee cannot move an argument to say how much it appended";
            return self.fail(Diagnostic::new(&buffer.span, message).help("use `read-write`"));
        }
        Some(Loan {
            to,
            buffer,
            size: size.map_or(Some(None), |it| it.map(Some))?,
            rights: rights?,
        })
    }
}

fn operand(text: &str) -> Result<Operand, &'static str> {
    const FORM: &str = "write arg1 to arg6, a member as arg1->name or by its offset as arg1->8, \
                        and after either its width if that is not 8 bytes, as in arg3:4";
    let (text, width) = match text.trim().split_once(':') {
        Some((text, width @ ("1" | "2" | "4" | "8"))) => (text, width.parse().ok()),
        Some(_) => return Err(FORM),
        None => (text.trim(), None),
    };
    let (head, member) = text.split_once("->").map_or((text, None), |it| (it.0, Some(it.1)));
    let is_word =
        |it: &str| !it.is_empty() && it.chars().all(|it| it.is_alphanumeric() || it == '_');
    match head.strip_prefix("arg").map(str::parse) {
        Some(Ok(position @ 1..=REGISTER_ARGUMENTS)) if member.is_none_or(is_word) => {
            Ok(Operand { argument: position - 1, member: member.map(str::to_owned), width })
        }
        _ => Err(FORM),
    }
}

fn size(text: &str) -> Result<LoanSize, &'static str> {
    match text.trim() {
        "string" => Ok(LoanSize::String),
        text if text.starts_with("arg") => operand(text).map(LoanSize::Given),
        text => text.parse().map(LoanSize::Bytes).map_err(|_| {
            "give a number of bytes, an argument or a member such as arg3 or arg1->length, or `string`"
        }),
    }
}
