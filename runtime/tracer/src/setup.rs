//! What one build's tracer is told. It follows the shared object in its file.

use crate::matcher::Matcher;

/// What the shared object is compiled with where the path of a trial's log goes. The runtime reads
/// that path before any constructor has run.
pub const LOG_MARK: &[u8] = b"\0the path of the log";
/// The room for it.
pub const LOG_ROOM: usize = 4096;
/// What stands among a chain's libraries when libc allocates the buffer of a `FILE`.
pub const STREAM_BUFFER: &str = "libc.stream";

/// Everything.
#[derive(Clone, Debug, Default, PartialEq)]
pub struct Setup {
    /// The input's fingerprint.
    pub fingerprint: u64,
    /// The path of the [`channel`](crate::channel). If empty, records go to the audit log.
    pub channel: Vec<u8>,
    /// Whether a freed copy is wiped once it is recorded, so that it misleads no later search.
    pub wipes: bool,
    /// The values to look for.
    pub matcher: Matcher,
    /// The way to the secrets that are named.
    pub graph: Graph,
}

/// The types that lead to a named secret, and those that it leads to.
#[derive(Clone, Debug, Default, PartialEq)]
pub struct Graph {
    /// The secrets' names.
    pub names: Vec<Vec<u8>>,
    /// The types.
    pub types: Vec<Type>,
    /// The variables, as fields of the module.
    pub roots: Vec<Field>,
    /// For objects that no typed pointer leads to.
    pub makers: Vec<Maker>,
}

impl Graph {
    /// The first type: one of which nothing is known.
    pub const UNKNOWN: u32 = 0;
    /// The second: a pointer to that.
    pub const ANY_POINTER: u32 = 1;
}

/// A type, as far as it holds pointers or secrets.
#[derive(Clone, Debug, Default, PartialEq)]
pub struct Type {
    /// Its size in bytes, or 0 if nothing is known of it.
    pub size: u64,
    /// Its members.
    pub fields: Vec<Field>,
}

/// A member, or an array of them.
#[derive(Clone, Copy, Debug, Default, PartialEq)]
pub struct Field {
    /// Where it starts.
    pub offset: u64,
    /// How many there are.
    pub count: u64,
    /// Whether it points to `target`, rather than being one.
    pub is_pointer: bool,
    /// An index into [`Graph::types`].
    pub target: u32,
    /// An index into [`Graph::names`], if the target is secret.
    pub secret: Option<u32>,
}

/// Code that handles pointers to a type. A block of that size which it allocates is such an object.
#[derive(Clone, Copy, Debug, Default, PartialEq)]
pub struct Maker {
    /// The code's first address in the input.
    pub start: u64,
    /// Its end.
    pub end: u64,
    /// An index into [`Graph::types`].
    pub target: u32,
}

impl Setup {
    /// Writes it at the end of a file.
    pub fn append_to(&self, file: &mut Vec<u8>) {
        let start = file.len() as u64;
        self.write(file);
        start.write(file);
    }

    /// Reads it from the end of a file.
    pub fn at_end_of(file: &[u8]) -> Option<Self> {
        let start = u64::from_le_bytes(*file.last_chunk()?);
        Self::read(&mut file.get(start as usize..)?)
    }
}

/// Both sides are built from this source, so the encoding needs no version.
trait Encoded: Sized {
    fn write(&self, out: &mut Vec<u8>);
    fn read(bytes: &mut &[u8]) -> Option<Self>;
}

macro_rules! numbers {
    ($($number:ty),*) => {$(
        impl Encoded for $number {
            fn write(&self, out: &mut Vec<u8>) {
                out.extend(self.to_le_bytes());
            }

            fn read(bytes: &mut &[u8]) -> Option<Self> {
                let (first, rest) = bytes.split_first_chunk()?;
                *bytes = rest;
                Some(Self::from_le_bytes(*first))
            }
        }
    )*};
}
numbers!(u8, u32, u64);

macro_rules! records {
    ($($record:ident { $($field:ident),* })*) => {$(
        impl Encoded for $record {
            fn write(&self, out: &mut Vec<u8>) {
                $(self.$field.write(out);)*
            }

            fn read(bytes: &mut &[u8]) -> Option<Self> {
                Some(Self { $($field: Encoded::read(bytes)?),* })
            }
        }
    )*};
}
records! {
    Setup { fingerprint, channel, wipes, matcher, graph }
    Matcher { lengths, filter, windows }
    Graph { names, types, roots, makers }
    Type { size, fields }
    Field { offset, count, is_pointer, target, secret }
    Maker { start, end, target }
}

impl Encoded for bool {
    fn write(&self, out: &mut Vec<u8>) {
        out.push((*self).into());
    }

    fn read(bytes: &mut &[u8]) -> Option<Self> {
        Some(u8::read(bytes)? != 0)
    }
}

impl<A: Encoded, B: Encoded> Encoded for (A, B) {
    fn write(&self, out: &mut Vec<u8>) {
        self.0.write(out);
        self.1.write(out);
    }

    fn read(bytes: &mut &[u8]) -> Option<Self> {
        Some((A::read(bytes)?, B::read(bytes)?))
    }
}

impl<T: Encoded> Encoded for Option<T> {
    fn write(&self, out: &mut Vec<u8>) {
        self.is_some().write(out);
        self.iter().for_each(|value| value.write(out));
    }

    fn read(bytes: &mut &[u8]) -> Option<Self> {
        if bool::read(bytes)? { T::read(bytes).map(Some) } else { Some(None) }
    }
}

impl<T: Encoded> Encoded for Vec<T> {
    fn write(&self, out: &mut Vec<u8>) {
        (self.len() as u64).write(out);
        self.iter().for_each(|item| item.write(out));
    }

    fn read(bytes: &mut &[u8]) -> Option<Self> {
        (0..u64::read(bytes)?).map(|_| T::read(bytes)).collect()
    }
}
