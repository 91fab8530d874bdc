//! The code that a rule can name: by its source if there is debug info, and else by address.

use std::ops::Range;

use super::Study;
use crate::input::program::{FunctionId, SourceLine, names};
use crate::resolve::{Kind, describe_function, function_around};

/// A function.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub enum Routine {
    /// One that debug info or a symbol names.
    Named(FunctionId),
    /// One that is known only by its entry.
    Nameless(u64),
}

/// The least that `lines` can name.
#[derive(Clone, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub enum Line {
    /// A line of the source.
    Source(SourceLine),
    /// One instruction.
    Address(u64),
}

/// One of the functions that an instruction belongs to, and where it is in that one.
#[derive(Clone, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub struct Frame {
    /// The function.
    pub function: Routine,
    /// The line. As the subject of a rule, a frame without one stands for the whole function.
    pub line: Option<Line>,
}

impl Frame {
    /// All of its function.
    pub fn whole(&self) -> Self {
        Self { function: self.function, line: None }
    }
}

impl Study<'_> {
    /// The innermost inlined copy at `site` first, and the out-of-line host last.
    pub(crate) fn frames(&self, site: u64) -> Vec<Frame> {
        let is_described = |id| self.program.function(id).details.is_described();
        if !self.program.function_at(site).is_some_and(is_described) {
            let frame = |function| Frame { function, line: Some(Line::Address(site)) };
            return Vec::from_iter(self.routine_at(site).map(frame));
        }
        let frames = self.map.frames(site).into_iter();
        frames
            .map(|it| Frame {
                function: Routine::Named(it.function),
                line: it.line.map(Line::Source),
            })
            .collect()
    }

    /// The frames at `site` that a rule can be given to: none outside a copy that enters a partition.
    pub(super) fn open_frames(&self, site: u64) -> Vec<Frame> {
        let mut frames = self.frames(site);
        let enters = |frame: &Frame| {
            matches!(frame.function, Routine::Named(id)
                if self.resolved.partition_of(id).is_some() && !self.is_library(id))
        };
        frames.truncate(frames.iter().position(enters).map_or(usize::MAX, |index| index + 1));
        frames.retain(|frame| {
            !matches!(frame.function, Routine::Named(id) if self.toolchain.is_plumbing(Kind::Code, id.0))
        });
        frames
    }

    /// The out-of-line function that holds `address`.
    pub(crate) fn routine_at(&self, address: u64) -> Option<Routine> {
        let named = self.program.function_at(address).map(Routine::Named);
        let find = || Some(function_around(self.ir(), address)?.entry);
        let entry = || *self.nameless.borrow_mut().entry(address).or_insert_with(find);
        named.or_else(|| entry().map(Routine::Nameless))
    }

    /// The code of each copy of a function, out of line or inlined.
    pub(super) fn copies_of(&self, function: Routine) -> Vec<&[Range<u64>]> {
        match function {
            Routine::Named(id) => self.map.copies_of(id),
            Routine::Nameless(entry) => {
                Vec::from_iter(self.ir().body_at(entry).map(|it| &*it.ranges))
            }
        }
    }

    /// Whether a function is part of a language's library, and not the program's own.
    pub(super) fn is_foreign(&self, function: Routine) -> bool {
        matches!(function, Routine::Named(id) if self.is_library(id))
    }

    pub(crate) fn is_main(&self, function: Routine) -> bool {
        match function {
            Routine::Named(id) => {
                self.program.function(id).name.rsplit("::").next() == Some("main")
            }
            // The start-up code hands it to the C library.
            Routine::Nameless(entry) => self.code.part_at(self.elf.entry).is_some_and(|start| {
                self.code.operands_in(&start).iter().any(|it| it.target == entry)
            }),
        }
    }

    /// Whether `site` is in the code at the input's entry point, above which there is nothing.
    pub(crate) fn is_start_up(&self, site: u64) -> bool {
        self.entry_of(site).is_some_and(|entry| Some(entry) == self.entry_of(self.elf.entry))
    }

    /// What a reader would call a function.
    pub(crate) fn name_of(&self, function: Routine) -> String {
        match function {
            Routine::Named(id) => {
                names::without_template_arguments(&self.program.function(id).name).into_owned()
            }
            Routine::Nameless(_) if self.is_main(function) => "main".to_owned(),
            Routine::Nameless(entry) => {
                let words = describe_function(self.ir(), entry).replace('`', "");
                let first = Vec::from_iter(words.split([',', ';']).take(2)).join(",");
                format!("{entry:#x} ({})", first.split(" and ").next().unwrap_or_default())
            }
        }
    }

    /// Such as `load_key (keys.c:12)`.
    pub(crate) fn words_for(&self, frame: &Frame) -> String {
        match &frame.line {
            Some(Line::Source(line)) => {
                format!("{} ({})", self.name_of(frame.function), line.short())
            }
            _ => self.name_of(frame.function),
        }
    }

    /// The innermost of the program's own functions at `site`.
    pub(crate) fn own_frame(&self, site: u64) -> Option<Frame> {
        let frames = self.frames(site);
        frames.iter().find(|it| !self.is_foreign(it.function)).or(frames.last()).cloned()
    }

    /// The name of that function, and its line there as `file:line`.
    pub(crate) fn describe(&self, site: u64) -> (String, Option<String>) {
        match self.own_frame(site) {
            Some(Frame { function, line: Some(Line::Source(line)) }) => {
                (self.name_of(function), Some(line.short()))
            }
            Some(frame) => (self.name_of(frame.function), None),
            None => (format!("{site:#x}"), None),
        }
    }
}
