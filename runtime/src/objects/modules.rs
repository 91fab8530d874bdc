//! The protected modules, and their tables.

use core::ops::Range;

use polytope_abi::extras::Extra;
use polytope_abi::module::{
    Gate, HEADER_LEA_END, Header, MARK, MARK_OFFSET, Move, Partition, Span, Table, Trap,
};
use polytope_abi::quick::QuickCall;
use polytope_abi::rights::PartitionId;
use polytope_abi::{EXTENDED_VERSION, MAX_PARTITIONS, VERSION};

use crate::base::line::Line;
use crate::base::{sealed, sealed_statics};
use crate::objects::object::{DT_INIT, Object};

sealed_statics! { large
    /// The modules that are attached.
    pub static ALL: sealed::Table<Module, 1024> = sealed::Table::new();
}

/// The protected module that holds `address`.
#[inline(never)]
pub fn at(address: usize) -> Option<Module> {
    ALL.find(|module| (module.start..module.end).contains(&address))
}

/// A protected program or shared object.
#[derive(Clone, Copy)]
pub struct Module {
    pub header: &'static Header,
    pub start: usize,
    pub end: usize,
    /// The process's id for each of the module's partitions.
    pub ids: [PartitionId; MAX_PARTITIONS],
}

impl Module {
    /// The module that `object` is, going by its `DT_INIT` stub or by an `announced` header.
    pub fn of(object: &Object, announced: Option<&'static Header>) -> Option<Self> {
        let Range { start, end } = object.extent();
        let is_inside =
            |header: &&Header| (start..end).contains(&(core::ptr::from_ref(*header) as usize));
        let header = announced.filter(is_inside).or_else(|| marked_header(object))?;
        if ![VERSION, EXTENDED_VERSION].contains(&header.version) {
            let mut line = Line::new();
            line.text(if object.path().is_empty() {
                b"this program"
            } else {
                object.path().to_bytes()
            });
            line.text(" needs version ").decimal(header.version as usize);
            line.text(" of the runtime, but version ").decimal(VERSION as usize);
            line.text(" is loaded: install the runtime of the release that protected it").refuse();
        }
        Some(Self { header, start, end, ids: [PartitionId(0); _] })
    }

    /// What the loader added to the file's addresses.
    pub fn bias(&self) -> usize {
        (core::ptr::from_ref(self.header) as usize).wrapping_sub(self.header.address as usize)
    }

    /// Where a span of the file lies in memory.
    pub fn range(&self, span: Span) -> Range<usize> {
        self.bias() + span.start as usize..self.bias() + span.end as usize
    }

    /// One of the module's arrays.
    ///
    /// # Safety
    /// `table` is the module's, and its elements are `T`s.
    pub unsafe fn table<T>(&self, table: Table) -> &'static [T] {
        let start = core::ptr::from_ref(self.header) as usize + table.offset as usize;
        // SAFETY: the caller's contract.
        unsafe { core::slice::from_raw_parts(start as *const T, table.count as usize) }
    }

    /// One of the module's strings.
    pub fn bytes(&self, table: Table) -> &'static [u8] {
        // SAFETY: any table can be read as bytes.
        unsafe { self.table(table) }
    }

    /// Its partitions, by module-local id.
    pub fn partitions(&self) -> &'static [Partition] {
        // SAFETY: the interface gives this table's type.
        unsafe { self.table(self.header.partitions) }
    }

    /// Its gates' records.
    pub fn gates(&self) -> &'static [Gate] {
        // SAFETY: the interface gives this table's type.
        unsafe { self.table(self.header.gates) }
    }

    /// The calls that may have a quick gate.
    pub fn quick_calls(self) -> impl Iterator<Item = QuickCall> {
        let bytes = self
            .extras()
            .find_map(|it| if let Extra::QuickCalls(bytes) = it { Some(bytes) } else { None });
        bytes.unwrap_or_default().as_chunks().0.iter().filter_map(QuickCall::decode)
    }

    /// Its added settings, with the process's partition ids.
    pub fn extras(self) -> impl Iterator<Item = Extra<'static>> {
        let mut bytes = match self.header.version {
            EXTENDED_VERSION => {
                // SAFETY: in this version the table follows the header.
                self.bytes(unsafe { *core::ptr::from_ref(self.header).add(1).cast() })
            }
            _ => &[],
        };
        core::iter::from_fn(move || {
            let extra = (!bytes.is_empty()).then(|| Extra::decode(&mut bytes))?;
            Some(match extra {
                Some(Extra::Locked(id)) => Extra::Locked(self.ids[id.index()]),
                Some(Extra::Hardened(id)) => Extra::Hardened(self.ids[id.index()]),
                Some(Extra::UsualCaller(id)) => Extra::UsualCaller(self.ids[id.index()]),
                Some(Extra::Takes(id, strings)) => Extra::Takes(self.ids[id.index()], strings),
                Some(Extra::Library(tag, id, bytes)) => {
                    Extra::Library(tag, self.ids[id.index()], bytes)
                }
                Some(other) => other,
                None => {
                    let mut line = Line::new();
                    line.text("a module has a setting that this runtime does not know: ");
                    line.text("install the runtime of the release that protected it").refuse()
                }
            })
        })
    }

    /// Where the `hlt` at `address` leads.
    pub fn trap_target(&self, address: usize) -> Option<usize> {
        // SAFETY: the interface gives this table's type.
        let traps = unsafe { self.table::<Trap>(self.header.traps) };
        let index =
            traps.binary_search_by_key(&((address - self.bias()) as u64), |trap| trap.site).ok()?;
        Some(self.bias() + traps[index].target as usize)
    }

    fn move_at(&self, address: usize) -> Option<&'static Move> {
        // SAFETY: the interface gives this table's type.
        let moves = unsafe { self.table::<Move>(self.header.moves) };
        moves.iter().find(|moved| self.range(moved.new).contains(&address))
    }

    /// Where the bytes at `address` were in the input.
    pub fn before_moving(&self, address: usize) -> usize {
        let distance = |moved: &Move| moved.new.start.wrapping_sub(moved.old.start) as usize;
        address.wrapping_sub(self.move_at(address).map_or(0, distance))
    }
}

fn marked_header(object: &Object) -> Option<&'static Header> {
    let init = object.address(DT_INIT).filter(|&init| object.has_code_at(init))?;
    let stub = object.bytes_from(init)?.get(..HEADER_LEA_END)?;
    let distance = i32::from_le_bytes(*stub.last_chunk()?) as isize;
    let header = (init + HEADER_LEA_END).wrapping_add_signed(distance);
    // SAFETY: only the rewriter writes the mark, and its stub leads to a header.
    stub[MARK_OFFSET..].starts_with(&MARK).then(|| unsafe { &*(header as *const Header) })
}
