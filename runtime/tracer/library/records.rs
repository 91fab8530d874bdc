//! Counts what happens, and words it.

use std::fmt::Write;

use crate::channel::Channel;
use crate::sys::{self, Map};

/// An index into [`Texts`]. 0 is the SITE that is unknown.
pub type Text = u32;

/// Fields of records, each kept once.
pub struct Texts {
    all: Vec<String>,
    index: Map<String, Text>,
}

impl Texts {
    pub fn intern(&mut self, text: String) -> Text {
        *self.index.entry(text).or_insert_with_key(|text| {
            self.all.push(text.clone());
            self.all.len() as Text - 1
        })
    }
}

/// A name as the log spells it.
pub fn escaped(name: &[u8]) -> String {
    name.iter().fold(String::new(), |mut text, &byte| {
        match byte.is_ascii_alphanumeric() || b"._+".contains(&byte) {
            true => text.push(byte.into()),
            false => _ = write!(text, "%{byte:02x}"),
        }
        text
    })
}

/// A MEMORY field: its kind, and what follows the `=`.
pub type Memory = (Kind, Text);

#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub enum Kind {
    Heap,
    Mapping,
    Data,
    Thread,
    Library,
    Frame,
    Stack,
    Argument,
    Environment,
    Partition,
    Other,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub enum When {
    Made,
    Rest,
    Kept,
    Freed,
}

/// Zero is `Own`, as a new thread's state needs.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Hash)]
#[repr(u8)]
pub enum Route {
    #[default]
    Own,
    Request,
    Repeat,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub enum Flow {
    In,
    Out,
}

#[derive(Clone, Copy, PartialEq, Eq, Hash)]
pub enum Secret {
    Value(usize),
    Name(Text),
}

/// A copy of a secret.
#[derive(Clone, Copy, PartialEq, Eq, Hash)]
pub struct Sighting {
    pub secret: Secret,
    pub route: Route,
    pub flow: Option<Flow>,
    pub memory: Memory,
    pub maker: Text,
}

#[derive(Clone, Copy, PartialEq, Eq, Hash)]
pub enum Record {
    Blocks(Text),
    Requests(Text),
    Relays(Text),
    Replies(Text),
    Rests(Text),
    Carries(Memory),
    Anchor(Memory),
    Copy(When, Sighting),
}

pub struct Records {
    pub texts: Texts,
    /// How often each record was written, and how often it has happened since.
    counts: Map<Record, (u64, u64)>,
    channel: Option<&'static Channel>,
}

impl Records {
    pub fn new(channel: Option<&'static Channel>) -> Self {
        let mut texts = Texts { all: Vec::new(), index: Map::default() };
        texts.intern("-/-".to_owned());
        Self { texts, counts: Map::default(), channel }
    }

    /// Counts one, and says whether it is the first. The process may be killed at any time, so
    /// a count is written whenever it has grown by an eighth.
    pub fn count(&mut self, record: Record) -> bool {
        let (written, pending) = self.counts.entry(record).or_default();
        let is_first = *written == 0;
        *pending += 1;
        if *pending > *written / 8 {
            *written += *pending;
            let count = std::mem::take(pending);
            self.write(record, count);
        }
        is_first
    }

    /// Leaves to the parent what happened before a fork.
    pub fn forget_pending(&mut self) {
        self.counts.values_mut().for_each(|count| count.1 = 0);
    }

    fn write(&self, record: Record, count: u64) {
        let text = |text: Text| &self.texts.all[text as usize];
        let lower = |word: &dyn std::fmt::Debug| format!("{word:?}").to_ascii_lowercase();
        let memory = |(kind, detail): Memory| match kind {
            Kind::Other => lower(&kind),
            _ => format!("{}={}", lower(&kind), text(detail)),
        };
        let line = match record {
            Record::Blocks(site) => format!("v1 blocks {count} {}\n", text(site)),
            Record::Requests(site) => format!("v1 requests {count} {}\n", text(site)),
            Record::Relays(site) => format!("v1 relays {count} {}\n", text(site)),
            Record::Replies(site) => format!("v1 replies {count} {}\n", text(site)),
            Record::Rests(site) => format!("v1 rests {count} {}\n", text(site)),
            Record::Carries(place) => format!("v1 carries {count} {}\n", memory(place)),
            Record::Anchor(place) => format!("v1 anchor {count} {}\n", memory(place)),
            Record::Copy(when, copy) => format!(
                "v1 copy {count} {} {} {} {} {} {}\n",
                lower(&when),
                match copy.secret {
                    Secret::Value(index) => format!("value={index}"),
                    Secret::Name(name) => format!("name={}", text(name)),
                },
                if copy.route == Route::Own { "-".to_owned() } else { lower(&copy.route) },
                copy.flow.map_or("-".to_owned(), |flow| lower(&flow)),
                memory(copy.memory),
                text(copy.maker),
            ),
        };
        match self.channel {
            Some(channel) => channel.append(line.as_bytes()),
            None => sys::append_to_log(line.as_bytes()),
        }
    }
}
