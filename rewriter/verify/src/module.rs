//! Reads the tables that the file carries, by the route that the runtime takes.

use std::borrow::Cow;
use std::mem::offset_of;
use std::ops::Range;

use anyhow::{Context, Result, ensure};
use goblin::elf::dynamic::DT_INIT;
use polytope_abi::extras::Extra;
use polytope_abi::module::{
    self as abi, Backend, EffectEntry, Gate, HEADER_LEA_END, Header, InlineCrossing, LinkTable,
    MARK, MARK_OFFSET, Trap,
};
use polytope_abi::quick::QuickCall;
use polytope_abi::{EXTENDED_VERSION, MAX_PARTITIONS, VERSION};

use super::file::{File, encloses};

const DAMAGED: &str = "the runtime's tables are damaged";

/// What the file says of itself.
pub struct Module<'a> {
    /// The addresses of the header and of its tables.
    pub tables: Vec<Range<u64>>,
    pub backend: &'static str,
    pub audit: bool,
    pub lockdown: bool,
    pub link_table: Range<u64>,
    pub sealed: Range<u64>,
    pub partitions: Vec<Partition<'a>>,
    pub effects: Vec<Record<'a>>,
    pub inline_crossings: Vec<Record<'a>>,
    pub gates: Vec<Record<'a>>,
    /// The calls that the runtime may give a quick gate.
    pub quick_calls: Vec<QuickCall>,
    /// Where the words for those start, at the end of the link table.
    pub quick_words: u64,
    pub traps: Vec<Record<'a>>,
    /// Sorted by new address, in a sound file.
    pub moves: Vec<Move>,
    /// The moves of data, sorted by old address.
    pub data_moves: Vec<Move>,
    pub names: &'a [u8],
    pub policy: &'a [u8],
    /// The (site, target) pairs of `.polytope.waivers`, sorted.
    pub waivers: Vec<(u64, u64)>,
    /// The bytes of executable sections that `.polytope.embedded` declares to be data, sorted.
    pub embedded_data: Vec<Range<u64>>,
    /// The sites in `.polytope.assumed`. The first release did not record them.
    pub assumed: Option<Vec<u64>>,
}

pub struct Partition<'a> {
    pub name: Cow<'a, str>,
    /// Its constants and its variables.
    pub spans: [Range<u64>; 2],
}

#[derive(Clone)]
pub struct Move {
    pub old: Range<u64>,
    pub new: Range<u64>,
}

/// The bytes of one of the interface's structures, read field by field because not every bit
/// pattern is a valid value.
#[derive(Clone, Copy)]
pub struct Record<'a> {
    pub address: u64,
    bytes: &'a [u8],
}

impl Record<'_> {
    fn field<const SIZE: usize>(&self, offset: usize) -> [u8; SIZE] {
        std::array::from_fn(|index| self.bytes[offset + index])
    }

    pub fn u8(&self, offset: usize) -> u8 {
        self.bytes[offset]
    }

    pub fn u32(&self, offset: usize) -> u32 {
        u32::from_le_bytes(self.field(offset))
    }

    pub fn u64(&self, offset: usize) -> u64 {
        u64::from_le_bytes(self.field(offset))
    }

    /// The address that a field gives as a distance from the record.
    pub fn relative(&self, offset: usize) -> u64 {
        self.address.wrapping_add_signed(i32::from_le_bytes(self.field(offset)).into())
    }

    fn span(&self, offset: usize) -> Result<Range<u64>> {
        let span = self.u64(offset)..self.u64(offset + offset_of!(abi::Span, end));
        ensure!(span.start <= span.end && span.end < 1 << 47, DAMAGED);
        Ok(span)
    }
}

/// Reads the tables behind a header, and notes where they lie.
struct Tables<'r, 'a> {
    file: &'r File<'a>,
    header: Record<'a>,
    seen: Vec<Range<u64>>,
}

impl<'a> Tables<'_, 'a> {
    /// The table of `T` that `owner` describes at `offset`, as one record.
    fn whole<T>(&mut self, owner: Record, offset: usize) -> Result<Record<'a>> {
        let address = self.header.address + u64::from(owner.u32(offset));
        let count = owner.u32(offset + offset_of!(abi::Table, count));
        let size = u64::from(count) * size_of::<T>() as u64;
        if size == 0 {
            return Ok(Record { address, bytes: &[] });
        }
        self.seen.push(address..address + size);
        Ok(Record { address, bytes: self.file.bytes(address, size).context(DAMAGED)? })
    }

    fn records<T>(&mut self, offset: usize) -> Result<Vec<Record<'a>>> {
        let table = self.whole::<T>(self.header, offset)?;
        let addresses = (table.address..).step_by(size_of::<T>());
        let records = table.bytes.chunks(size_of::<T>()).zip(addresses);
        Ok(records.map(|(bytes, address)| Record { address, bytes }).collect())
    }

    fn partition(&mut self, record: Record) -> Result<Partition<'a>> {
        let name = self.whole::<u8>(record, offset_of!(abi::Partition, name))?;
        let constants = record.span(offset_of!(abi::Partition, constants))?;
        let variables = record.span(offset_of!(abi::Partition, variables))?;
        Ok(Partition { name: String::from_utf8_lossy(name.bytes), spans: [constants, variables] })
    }
}

impl<'a> Module<'a> {
    pub fn read(file: &File<'a>) -> Result<Self> {
        let header = find_header(file)?;
        let own = header.address..header.address + header.bytes.len() as u64;
        let mut tables = Tables { file, header, seen: vec![own] };
        let mut quick_calls = Vec::new();
        if header.bytes.len() > size_of::<Header>() {
            let mut extras = tables.whole::<u8>(header, size_of::<Header>())?.bytes;
            while !extras.is_empty() {
                if let Extra::QuickCalls(bytes) = Extra::decode(&mut extras).context(DAMAGED)? {
                    let calls = bytes.as_chunks().0.iter().map(QuickCall::decode);
                    quick_calls = calls.collect::<Option<_>>().context(DAMAGED)?;
                }
            }
        }
        let partitions = tables.records::<abi::Partition>(offset_of!(Header, partitions))?;
        ensure!(partitions.len() <= MAX_PARTITIONS, DAMAGED);
        let partitions = partitions.into_iter().map(|record| tables.partition(record));
        let partitions = partitions.collect::<Result<Vec<_>>>()?;

        let moves = tables.records::<abi::Move>(offset_of!(Header, moves))?;
        let moves = moves.iter().map(|record| {
            let old = record.span(offset_of!(abi::Move, old))?;
            Ok(Move { old, new: record.span(offset_of!(abi::Move, new))? })
        });
        let moves = moves.collect::<Result<Vec<_>>>()?;
        let spans = || partitions.iter().flat_map(|partition| &partition.spans);
        let is_data =
            |it: &&Move| !it.old.is_empty() && spans().any(|span| encloses(span, &it.new));
        let mut data_moves: Vec<_> = moves.iter().filter(is_data).cloned().collect();
        data_moves.sort_by_key(|it| it.old.start);

        let effects = tables.records::<EffectEntry>(offset_of!(Header, effects))?;
        let inline_crossings =
            tables.records::<InlineCrossing>(offset_of!(Header, inline_crossings))?;
        let link_table = header.u64(offset_of!(Header, link_table));
        ensure!(link_table < 1 << 47, DAMAGED);
        let values_end = LinkTable::pkru_offset(effects.len(), inline_crossings.len()) as u64;
        let link_size = match quick_calls.iter().filter(|it| it.gate.is_some()).count() {
            0 => values_end,
            count => LinkTable::word_offset(effects.len(), inline_crossings.len(), count) as u64,
        };
        let backends =
            [(Backend::Auto, "auto"), (Backend::Keys, "keys"), (Backend::Pages, "pages")];
        let backend =
            backends.iter().find(|it| it.0 as u8 == header.u8(offset_of!(Header, backend)));
        Ok(Self {
            backend: backend.context(DAMAGED)?.1,
            audit: header.u8(offset_of!(Header, audit)) != 0,
            lockdown: header.u8(offset_of!(Header, lockdown)) != 0,
            link_table: link_table..link_table + link_size,
            sealed: header.span(offset_of!(Header, sealed))?,
            gates: tables.records::<Gate>(offset_of!(Header, gates))?,
            quick_calls,
            quick_words: link_table + values_end,
            traps: tables.records::<Trap>(offset_of!(Header, traps))?,
            names: tables.whole::<u8>(header, offset_of!(Header, names))?.bytes,
            policy: tables.whole::<u8>(header, offset_of!(Header, policy))?.bytes,
            waivers: read_pairs(file, ".polytope.waivers"),
            embedded_data: read_pairs(file, ".polytope.embedded")
                .iter()
                .map(|it| it.0..it.1)
                .collect(),
            assumed: read_assumed(file)?,
            tables: tables.seen,
            partitions,
            effects,
            inline_crossings,
            moves,
            data_moves,
        })
    }

    /// The move that vacated any of the `size` bytes at `address`.
    pub fn vacating(&self, address: u64, size: u64) -> Option<&Move> {
        let index = self.data_moves.partition_point(|it| it.old.end <= address);
        self.data_moves.get(index).filter(|it| it.old.start < address.saturating_add(size))
    }

    /// Where the byte at `address` was in the input.
    pub fn origin(&self, address: u64) -> u64 {
        let moved = self.moves.iter().find(|it| it.new.contains(&address));
        moved.map_or(address, |it| it.old.start + (address - it.new.start))
    }

    /// The address of the byte at `offset` in the link table.
    pub fn link(&self, offset: usize) -> u64 {
        self.link_table.start + offset as u64
    }

    pub fn is_waived(&self, site: u64, target: u64) -> bool {
        self.waivers.binary_search(&(site, target)).is_ok()
    }
}

fn find_header<'a>(file: &File<'a>) -> Result<Record<'a>> {
    let is_marked = |init: &u64| {
        file.bytes(*init, HEADER_LEA_END as u64)
            .is_some_and(|it| it[MARK_OFFSET..].starts_with(&MARK))
    };
    let init = file.value(DT_INIT).filter(is_marked).with_context(|| {
        match file.sections.iter().any(|it| it.name.starts_with(".polytope.")) {
            true => "DT_INIT does not start the runtime, so the file would run unprotected",
            false => "not protected; name the output of polytope-rewrite",
        }
    })?;
    let end = init + HEADER_LEA_END as u64;
    let address = file.relative(end - 4, end).context(DAMAGED)?;
    let start = file.bytes(address, 12).filter(|it| it.starts_with(&MARK)).context(DAMAGED)?;
    let version = Record { address, bytes: start }.u32(offset_of!(Header, version));
    ensure!(
        [VERSION, EXTENDED_VERSION].contains(&version),
        "protected for interface version {version}, and this tool knows {VERSION} and {EXTENDED_VERSION}; \
         verify it with the release that protected it"
    );
    let extension = if version == EXTENDED_VERSION { size_of::<abi::Table>() } else { 0 };
    let bytes = file.bytes(address, (size_of::<Header>() + extension) as u64).context(DAMAGED)?;
    let header = Record { address, bytes };
    ensure!(header.u64(offset_of!(Header, address)) == address, DAMAGED);
    Ok(header)
}

/// A section's pairs of addresses, sorted.
fn read_pairs(file: &File, section: &str) -> Vec<(u64, u64)> {
    let range = file.section(section).map_or(0..0, |it| it.range.clone());
    let pair = |at| Some((file.relative(at, range.start)?, file.relative(at + 4, range.start)?));
    let mut pairs: Vec<_> = range.clone().step_by(8).map_while(pair).collect();
    pairs.sort_unstable();
    pairs
}

fn read_assumed(file: &File) -> Result<Option<Vec<u64>>> {
    let Some(Range { start, end }) = file.section(".polytope.assumed").map(|it| it.range.clone())
    else {
        return Ok(None);
    };
    let sites =
        Vec::from_iter((start + 4..end).step_by(4).map_while(|at| file.relative(at, start)));
    ensure!(file.relative(start, 0) == Some(sites.len() as u64), DAMAGED);
    Ok(Some(sites))
}
