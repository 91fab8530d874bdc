//! Finds the files that hold a program's DWARF, checks that they belong to it, and reads them.

use std::borrow::Cow;
use std::collections::BTreeMap;
use std::ffi::OsStr;
use std::fs::File;
use std::ops::{Deref, Range};
use std::os::unix::ffi::OsStrExt;
use std::path::{Path, PathBuf};
use std::sync::Arc;

use anyhow::{Context, Result, bail, ensure};
use gimli::{LittleEndian, Reader, SectionId};
use memmap2::Mmap;
use object::{Object, ObjectSection};
use rayon::prelude::*;

use super::debuginfod;
use super::dwarf::{Slice, text};
use crate::input::elf::{Elf, consts::SHF_ALLOC, hex};

/// The most DWARF that is read for one program, in bytes after decompression.
pub const DEBUG_SIZE_LIMIT: u64 = 8 << 30;
/// No compiler's DWARF shrinks this much, so a section that claims to is a decompression bomb.
const COMPRESSION_RATIO_LIMIT: u64 = 1000;
/// Where distributions install debug files.
const DEBUG_ROOT: &str = "/usr/lib/debug";
/// The sections that are read.
const WANTED: [SectionId; 15] = [
    SectionId::DebugInfo,
    SectionId::DebugAbbrev,
    SectionId::DebugAddr,
    SectionId::DebugFrame,
    SectionId::DebugLine,
    SectionId::DebugLineStr,
    SectionId::DebugLoc,
    SectionId::DebugLocLists,
    SectionId::DebugRanges,
    SectionId::DebugRngLists,
    SectionId::DebugStr,
    SectionId::DebugStrOffsets,
    SectionId::DebugTypes,
    SectionId::DebugCuIndex,
    SectionId::DebugTuIndex,
];
/// A package's index cuts these into each unit's share, so they must be there though unread.
const INDEXED: [SectionId; 2] = [SectionId::DebugMacinfo, SectionId::DebugMacro];

type ObjectFile<'a> = object::read::elf::ElfFile64<'a, object::LittleEndian>;

/// What the search for debug info found.
pub struct Found {
    /// The separate debug file, if one is used.
    pub separate: Option<MappedFile>,
    /// The DWARF, if there is any.
    pub dwarf: Option<DwarfFiles>,
    /// What is missing, and how to get it.
    pub problem: Option<String>,
    /// Whether there is no DWARF at all, as opposed to some that is incomplete.
    pub is_absent: bool,
}

/// A file in memory.
pub struct MappedFile {
    /// Where it is.
    pub path: PathBuf,
    /// Its content.
    pub bytes: Arc<Mmap>,
}

/// The DWARF sections of every file involved.
#[derive(Default)]
pub struct DwarfFiles {
    /// Those of the input or its debug file.
    pub main: Sections,
    /// Those that dwz moved into a file shared between programs.
    pub supplement: Option<Sections>,
    /// Those of the `.dwp` file.
    pub package: Option<Sections>,
    /// Those of each `.dwo` file, by its unit's id.
    pub split: BTreeMap<u64, Sections>,
}

/// One file's DWARF sections, decompressed.
#[derive(Default)]
pub struct Sections(Vec<(SectionId, Bytes)>);

/// A section's content.
enum Bytes {
    Owned(Vec<u8>),
    Mapped(Arc<Mmap>, Range<usize>),
}

impl Bytes {
    /// Keeps `bytes`, without a copy if they lie in `map`.
    fn keep(bytes: Cow<[u8]>, map: Option<&Arc<Mmap>>) -> Self {
        match map.filter(|map| map.as_ptr_range().contains(&bytes.as_ptr())) {
            Some(map) => {
                let start = bytes.as_ptr().addr() - map.as_ptr().addr();
                Self::Mapped(Arc::clone(map), start..start + bytes.len())
            }
            None => Self::Owned(bytes.into_owned()),
        }
    }
}

impl Deref for Bytes {
    type Target = [u8];

    fn deref(&self) -> &[u8] {
        match self {
            Self::Owned(bytes) => bytes,
            Self::Mapped(map, range) => &map[range.clone()],
        }
    }
}

impl Sections {
    fn read(
        file: &ObjectFile,
        map: Option<&Arc<Mmap>>,
        is_split: bool,
        budget: &mut u64,
    ) -> Result<Self> {
        let mut stored = Vec::new();
        for section in file.sections() {
            let name = section.name().unwrap_or_default().replacen(".zdebug", ".debug", 1);
            let is_named = |id: &SectionId| match is_split {
                true => id.dwo_name() == Some(&name),
                false => id.name() == name,
            };
            let mut wanted = WANTED.into_iter().chain(INDEXED.into_iter().filter(|_| is_split));
            let Some(id) = wanted.find(is_named) else { continue };
            let data = section.compressed_data().with_context(|| format!("section {name}"))?;
            let size = data.uncompressed_size;
            ensure!(
                size <= *budget && size / COMPRESSION_RATIO_LIMIT <= data.data.len() as u64,
                "section {name} claims {size} bytes, past the limit of {} GiB of debug info or \
                 of {COMPRESSION_RATIO_LIMIT} times its compressed size",
                DEBUG_SIZE_LIMIT >> 30
            );
            *budget -= size;
            stored.push((id, data));
        }
        let expanded: Vec<_> = (stored.into_par_iter())
            .map(|(id, data)| (id, data.decompress().map(|bytes| Bytes::keep(bytes, map))))
            .collect();
        let mut sections = Self::default();
        for (id, bytes) in expanded {
            let bytes = bytes.with_context(|| format!("section {}", id.name()))?;
            // gcc gives each type unit of a .dwo file a section of its own.
            match sections.0.iter_mut().find(|(known, _)| *known == id) {
                Some((_, Bytes::Owned(known))) => known.extend_from_slice(&bytes),
                Some((_, known)) => *known = Bytes::Owned([&known[..], &bytes].concat()),
                None => sections.0.push((id, bytes)),
            }
        }
        Ok(sections)
    }

    /// One section, empty if the file lacks it.
    pub fn get(&self, id: SectionId) -> gimli::Result<Slice<'_>> {
        let section = self.0.iter().find(|(known, _)| *known == id);
        Ok(Slice::new(section.map_or(&[], |(_, bytes)| &bytes[..]), LittleEndian))
    }

    /// A reader of these sections.
    pub fn dwarf(&self) -> gimli::Result<gimli::Dwarf<Slice<'_>>> {
        gimli::Dwarf::load(|id| self.get(id))
    }

    /// A reader of these sections as a `.dwp` file.
    pub fn package(&self) -> gimli::Result<gimli::DwarfPackage<Slice<'_>>> {
        gimli::DwarfPackage::load(|id| self.get(id), Slice::new(&[], LittleEndian))
    }
}

impl MappedFile {
    fn open(path: &Path) -> Result<Self> {
        // The input supplies most of these paths, and opening a pipe or device could block.
        ensure!(path.metadata()?.is_file(), "it is not a regular file");
        // SAFETY: the mapping is only read, as untrusted bytes. As with any tool that maps its
        // inputs, another process must not change the file meanwhile.
        let bytes = unsafe { Mmap::map(&File::open(path)?) }?;
        Ok(Self { path: path.to_owned(), bytes: Arc::new(bytes) })
    }

    fn parse(&self) -> Result<ObjectFile<'_>> {
        ObjectFile::parse(&self.bytes[..]).context("it is not a 64-bit ELF file")
    }
}

/// Looks in `debug_file`, in the input, by build id, by debuglink and in debuginfod, in that order.
pub fn find(
    elf: &Elf,
    map: Option<&Arc<Mmap>>,
    input: &Path,
    debug_file: Option<&Path>,
) -> Result<Found> {
    let program = ObjectFile::parse(elf.data)
        .with_context(|| format!("{}: the ELF file is damaged; rebuild it", input.display()))?;
    let mut rejected = String::new();
    let separate = match debug_file {
        Some(path) => Some(open_debug_file(path, elf, &program).with_context(|| {
            format!("{}: cannot be the debug file of {}", path.display(), input.display())
        })?),
        None if has_dwarf(&program) => None,
        None => {
            let served =
                std::iter::once_with(|| debuginfod::find(build_id(&program).unwrap_or_default()));
            let paths = candidates(&program, input).into_iter().map(Ok);
            paths.chain(served.filter_map(Result::transpose)).find_map(|path| {
                let open = |path: PathBuf| {
                    let unfit = |error| format!("{} is no use: {error}", path.display());
                    open_debug_file(&path, elf, &program).map_err(unfit)
                };
                path.and_then(open).map_err(|why| rejected += &format!(" ({why})")).ok()
            })
        }
    };
    if separate.is_none() && !has_dwarf(&program) {
        let problem = format!(
            "{} has no debug info{rejected}; build it with -g, install its debug package \
             (-dbgsym or -debuginfo), or pass --debug-file",
            input.display()
        );
        return Ok(Found { separate, dwarf: None, problem: Some(problem), is_absent: true });
    }
    let holder = separate.as_ref().map_or(input, |file| &file.path);
    let parsed = separate.as_ref().map(MappedFile::parse).transpose()?;
    let map = separate.as_ref().map(|file| &file.bytes).or(map);
    let (dwarf, problem) = read_dwarf(parsed.as_ref().unwrap_or(&program), map, holder, input)
        .with_context(|| format!("{}: cannot read the debug info; rebuild it", holder.display()))?;
    Ok(Found { separate, dwarf, problem, is_absent: false })
}

fn has_dwarf(file: &ObjectFile) -> bool {
    let section = file.section_by_name(".debug_info").or(file.section_by_name(".zdebug_info"));
    section.and_then(|section| section.file_range()).is_some_and(|(_, size)| size > 0)
}

fn build_id<'a>(file: &ObjectFile<'a>) -> Option<&'a [u8]> {
    file.build_id().ok().flatten()
}

fn by_build_id(id: &[u8]) -> Option<PathBuf> {
    let hex = hex(id);
    let (folder, name) = hex.split_at_checked(2)?;
    Some(format!("{DEBUG_ROOT}/.build-id/{folder}/{name}.debug").into())
}

fn folder_of(file: &Path) -> PathBuf {
    let real = file.canonicalize().unwrap_or_else(|_| file.to_owned());
    real.parent().map(Path::to_owned).unwrap_or_default()
}

/// The existing files among those where gdb would look.
fn candidates(program: &ObjectFile, input: &Path) -> Vec<PathBuf> {
    let mut paths = Vec::from_iter(build_id(program).and_then(by_build_id));
    if let Ok(Some((name, _))) = program.gnu_debuglink() {
        let folder = folder_of(input);
        let mirrored = Path::new(DEBUG_ROOT).join(folder.strip_prefix("/").unwrap_or(&folder));
        let folders = [folder.clone(), folder.join(".debug"), mirrored];
        paths.extend(folders.map(|folder| folder.join(OsStr::from_bytes(name))));
    }
    paths.retain(|path| path.exists());
    paths
}

fn open_debug_file(path: &Path, elf: &Elf, program: &ObjectFile) -> Result<MappedFile> {
    const WAY_OUT: &str = "use the debug file that was made with this very binary";
    let file = MappedFile::open(path)?;
    let debug = file.parse()?;
    ensure!(has_dwarf(&debug), "it holds no DWARF; {WAY_OUT}");
    match (build_id(program), build_id(&debug), program.gnu_debuglink()) {
        (Some(ours), Some(theirs), _) => ensure!(ours == theirs, "the build ids differ; {WAY_OUT}"),
        (.., Ok(Some((_, checksum)))) => ensure!(
            crc32fast::hash(&file.bytes) == checksum,
            "its checksum is not the one in .gnu_debuglink; {WAY_OUT}"
        ),
        (None, None, _) => ensure!(
            has_same_layout(elf, &Elf::parse_debug_file(&file.bytes)?),
            "its sections are laid out differently; {WAY_OUT}"
        ),
        _ => bail!("only one of the two has a build id; {WAY_OUT}"),
    }
    drop(debug);
    Ok(file)
}

/// The only evidence left when there is neither a build id nor a checksum.
fn has_same_layout(ours: &Elf, theirs: &Elf) -> bool {
    let layout = |elf: &Elf| -> Vec<_> {
        let loaded = elf.sections.iter().filter(|section| section.flags & SHF_ALLOC != 0);
        loaded.map(|section| (section.address, section.size)).collect()
    };
    layout(ours) == layout(theirs)
}

/// Reads `file` and the files that it refers to, and says which of those are missing.
fn read_dwarf(
    file: &ObjectFile,
    map: Option<&Arc<Mmap>>,
    holder: &Path,
    input: &Path,
) -> Result<(Option<DwarfFiles>, Option<String>)> {
    let budget = &mut { DEBUG_SIZE_LIMIT };
    let mut files =
        DwarfFiles { main: Sections::read(file, map, false, budget)?, ..Default::default() };
    if let Some((name, id)) = supplement_link(file) {
        let name = Path::new(OsStr::from_bytes(name));
        files.supplement = read_supplement(name, id, holder, budget)?;
        if files.supplement.is_none() {
            let problem = format!(
                "{} shares debug info with {}, which is missing or from another build; install \
                 it, or put it beside that file",
                holder.display(),
                name.display()
            );
            return Ok((None, Some(problem)));
        }
    }
    let problem = read_split_units(&mut files, holder, input, budget)?;
    Ok((Some(files), problem))
}

/// The name and identity of the file that dwz moved shared entries into.
fn supplement_link<'a>(file: &ObjectFile<'a>) -> Option<(&'a [u8], &'a [u8])> {
    file.gnu_debugaltlink().ok().flatten().or_else(|| debug_sup(file))
}

/// DWARF 5's `.debug_sup`: a version, a flag, a file name and a checksum.
fn debug_sup<'a>(file: &ObjectFile<'a>) -> Option<(&'a [u8], &'a [u8])> {
    let bytes = file.section_by_name(".debug_sup")?.data().ok()?;
    let mut reader = Slice::new(bytes.get(3..)?, LittleEndian);
    let name = reader.read_null_terminated_slice().ok()?;
    let length = reader.read_uleb128().ok()?;
    Some((name.slice(), reader.slice().get(..length as usize)?))
}

fn read_supplement(
    name: &Path,
    id: &[u8],
    holder: &Path,
    budget: &mut u64,
) -> Result<Option<Sections>> {
    let folder = folder_of(holder);
    let beside = name.file_name().map(|name| folder.join(name));
    // A debug package that was unpacked somewhere else keeps its files' relative places.
    let unpacked =
        folder.ancestors().filter_map(|root| Some(root.join(name.strip_prefix("/").ok()?)));
    let near = [Some(folder.join(name)), by_build_id(id), beside].into_iter().flatten();
    let served = std::iter::once_with(|| debuginfod::find(id).ok().flatten()).flatten();
    for path in near.chain(unpacked).chain(served) {
        let Ok(file) = MappedFile::open(&path) else { continue };
        let Ok(parsed) = file.parse() else { continue };
        if build_id(&parsed) == Some(id) || debug_sup(&parsed).is_some_and(|link| link.1 == id) {
            return Sections::read(&parsed, Some(&file.bytes), false, budget).map(Some);
        }
    }
    Ok(None)
}

fn read_split_file(path: &Path, budget: &mut u64) -> Result<Sections> {
    // A program can have more `.dwo` files than a process can have mappings.
    Sections::read(&MappedFile::open(path)?.parse()?, None, true, budget)
}

/// Finds each skeleton unit's other half in a `.dwp` or `.dwo` file.
fn read_split_units(
    files: &mut DwarfFiles,
    holder: &Path,
    input: &Path,
    budget: &mut u64,
) -> Result<Option<String>> {
    // Split units keep their addresses here, so most programs need no look at their units.
    if files.main.get(SectionId::DebugAddr)?.is_empty() {
        return Ok(None);
    }
    let dwarf = files.main.dwarf()?;
    let mut skeletons = Vec::new();
    for header in dwarf.units() {
        let header = header?;
        if header.version() >= 5 && !matches!(header.type_(), gimli::UnitType::Skeleton(_)) {
            continue;
        }
        // A unit that needs the supplement's strings is no skeleton: dwz leaves those alone.
        let Ok(unit) = dwarf.unit(header) else { continue };
        if let (Some(id), Some(name)) = (unit.dwo_id, unit.dwo_name()?) {
            let name = PathBuf::from(&*text(dwarf.attr_string(&unit, name)?));
            let folder = PathBuf::from(&*unit.comp_dir.map(text).unwrap_or_default());
            skeletons.push((id, folder, name));
        }
    }
    if skeletons.is_empty() {
        return Ok(None);
    }

    let mut packages =
        [input, holder, &holder.with_extension("")].map(|path| path.as_os_str().to_owned());
    packages.iter_mut().for_each(|path| path.push(".dwp"));
    if let Some(path) = packages.iter().map(Path::new).find(|path| path.is_file()) {
        let sections = read_split_file(path, budget).with_context(|| path.display().to_string())?;
        files.package = Some(sections);
    }
    let package = files.package.as_ref().map(Sections::package).transpose()?;
    let beside = folder_of(input);
    for (id, folder, name) in skeletons {
        if package.as_ref().is_some_and(|package| package.cu_index.find(id.0).is_some()) {
            continue;
        }
        let bare = name.file_name().unwrap_or_default();
        let paths = [folder.join(&name), beside.join(&name), beside.join(bare)];
        let mut readable = paths.iter().filter_map(|path| read_split_file(path, budget).ok());
        let Some(sections) = readable.find(|sections| holds_unit(sections, &dwarf, id)) else {
            return Ok(Some(format!(
                "part of the debug info is in {}, which is missing or from another build; put it, \
                 or {}.dwp, beside the input",
                paths[0].display(),
                input.display()
            )));
        };
        files.split.insert(id.0, sections);
    }
    Ok(None)
}

fn holds_unit(sections: &Sections, parent: &gimli::Dwarf<Slice>, id: gimli::DwoId) -> bool {
    let Ok(mut dwarf) = sections.dwarf() else { return false };
    dwarf.make_dwo(parent);
    let mut units =
        dwarf.units().map_while(Result::ok).filter_map(|header| dwarf.unit(header).ok());
    units.any(|unit| unit.dwo_id == Some(id))
}
