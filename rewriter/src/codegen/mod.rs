//! Lowers the plan to machine code, patches and tables.
//!
//! Gates belong to callees. Each gated function gets a short stub that hands it to the runtime's
//! general gate ([`stubs`]), and plain calls get a faster gate of their own ([`inline`]). Direct
//! branches are pointed at them. A function that is reached through pointers gets a jump at its
//! entry instead, and the instructions under it move ([`extent`], [`copy`], [`patches`]).

mod additions;
mod cfi;
mod copy;
mod extent;
mod hoist;
mod inline;
mod links;
mod patches;
mod quick;
mod record;
mod rights;
mod space;
mod steering;
mod stubs;
mod tables;
mod transitions;
mod translate;
mod wrappers;

use std::cell::OnceCell;
use std::collections::{BTreeMap, BTreeSet};

use anyhow::Result;
use polytope_abi::module::{Backend, Move};

pub use self::additions::{Additions, Placed};
use self::links::Links;
use self::patches::{Patches, Redirection};
use crate::arch::Instruction;
use crate::arch::encode::{self, Assembler, Frame, Label, Target, assembler, frames};
use crate::input::elf::Elf;
use crate::input::elf::consts::PAGE;
use crate::input::program::Program;
use crate::ir::{Code, Ir};
use crate::layout::{Image, Layout};
use crate::plan::{Context, Plan};
use crate::resolve::Resolved;
use crate::symbolize::Analysis;

/// With copies in more units than this, their lines would take longer to write than all the rest.
const LINE_TABLE_LIMIT: usize = 128;

/// The results of the earlier passes, and the user's choices.
#[derive(Clone, Copy)]
pub struct Input<'a> {
    pub elf: &'a Elf<'a>,
    pub program: &'a Program,
    pub code: &'a Code,
    pub resolved: &'a Resolved,
    pub analysis: &'a Analysis,
    pub plan: &'a Plan,
    /// The policy, which the output carries.
    pub policy_text: &'a str,
    pub backend: Backend,
    /// For an audit build, the input's fingerprint.
    pub audit: Option<u64>,
}

impl<'a> Input<'a> {
    fn ir(&self) -> Ir<'a> {
        Ir::new(self.elf, self.program, self.code)
    }
}

/// The gates before they have addresses.
pub struct Gates<'a> {
    input: Input<'a>,
    inline: BTreeSet<(Context, usize)>,
}

/// Ways to vary the code until it holds no unwanted bytes.
#[derive(Clone, Debug, Default)]
pub struct Variation {
    /// Input addresses whose functions are copied.
    pub copied: Vec<u64>,
    /// Changes the distances between the pieces.
    pub padding: usize,
}

/// The finished gates.
pub struct Lowered {
    /// What the output gains.
    pub additions: Additions,
    /// The addresses of the gates' own WRPKRU instructions, sorted.
    pub rights_writes: Vec<u64>,
    /// How many gates execute WRPKRU themselves.
    pub inline_gates: usize,
    /// The input addresses where no jump fits, so that each arrival costs a signal.
    pub traps: Vec<u64>,
}

impl Lowered {
    /// The input address of the code at `address` in the output.
    pub fn origin(&self, address: u64) -> u64 {
        let moved =
            self.additions.moves.iter().find(|it| (it.new.start..it.new.end).contains(&address));
        moved.map_or(address, |it| address - it.new.start + it.old.start)
    }
}

/// The ways into a gated function.
#[derive(Clone, Copy)]
struct Entries {
    /// Through the best gate for an unknown caller.
    front: Label,
    /// Through its general gate.
    outer: Label,
    /// Past it.
    inner: Target,
}

/// The section under construction. Each kind of code adds its methods in a file of its own.
struct Builder<'a> {
    input: &'a Input<'a>,
    image: &'a Image,
    links: Links,
    /// Where each of the analysis's blocks has gone.
    block_addresses: &'a [u64],
    out: Assembler,
    /// Whether the input is marked for indirect branch tracking.
    tracks_branches: bool,
    padding: usize,
    /// By the plan's function index.
    entries: Vec<Entries>,
    /// The branches that lead elsewhere now, by site. Copying one takes it out.
    redirections: BTreeMap<u64, Redirection>,
    patches: Patches,
    records: Vec<stubs::Record>,
    quick_words: Vec<quick::Word>,
    thunks: Vec<stubs::Thunk>,
    /// The wrappers that are yet to be emitted.
    wrapped: Vec<(Label, encode::stubs::Wrapped)>,
    /// For each host with an inline gate, where it returns to in that gate.
    resumptions: BTreeMap<usize, u64>,
    /// How many integer registers each declared import takes.
    import_arguments: OnceCell<BTreeMap<String, u8>>,
    checker: Option<cfi::Checker>,
    /// The routines that convert addresses, by direction, once code calls them.
    searches: [Option<Label>; 2],
    hoisted: hoist::Hoisted,
    frames: Vec<Frame>,
    moves: Vec<Move>,
    symbols: Vec<(String, std::ops::Range<u64>)>,
}

impl<'a> Gates<'a> {
    /// Chooses the kind of gate for each crossing.
    pub fn new(input: Input<'a>) -> Self {
        Self { input, inline: inline::choose(&input) }
    }

    /// How many bytes the layout must reserve for the link table.
    pub fn link_table_size(&self) -> u64 {
        Links::new(&self.input, &self.inline, 0).size()
    }

    /// Builds the gates at the layout's addresses, for an image whose data has moved.
    pub fn lower(&self, layout: &Layout, image: &Image, variation: &Variation) -> Result<Lowered> {
        let input = &self.input;
        let steered = steering::branches(input, image)?;
        let is_short = |it: &&Instruction| (it.len() as u64) < patches::JUMP_SIZE;
        let forced = steered.iter().filter(is_short).map(Instruction::ip);
        let loads = input.plan.functions.iter().flat_map(|it| &it.return_address_loads);
        let forced = forced.chain(loads.copied());
        let extents =
            extent::choose(input, &Vec::from_iter(forced.chain(variation.copied.clone())))?;

        let links = Links::new(input, &self.inline, layout.link_table);
        let mut builder = Builder::new(input, image, links, layout, variation.padding);
        let inline: BTreeMap<_, _> =
            self.inline.iter().map(|&it| (it, builder.out.label())).collect();
        builder.label_entries(&extents, &inline);
        builder.redirect_calls(&inline);
        let (header, complaint) = (builder.out.label(), builder.out.label());
        let init = builder.init_stub(header, complaint);

        let leaves = Frame::plain(builder.out.here());
        let mut pointers = builder.pass_throughs();
        (0..input.plan.functions.len()).for_each(|index| builder.general_gate(index));
        pointers.extend(builder.quick_words.iter().map(|word| word.pointer));
        builder.steer(&steered, layout);
        builder.frames.push(leaves.until(builder.out.here()));
        builder.wrappers(layout);
        builder.inline_gates(&inline);
        builder.hoist_tests()?;
        builder.copies(&extents)?;
        builder.bind_exits();
        builder.search_routines();
        builder.check_routine();
        let leaves = Frame::plain(builder.out.here());
        builder.thunks();
        builder.frames.push(leaves.until(builder.out.here()));

        let (patches, traps) = std::mem::take(&mut builder.patches).encode(
            input,
            &builder.redirections,
            &builder.out,
        )?;
        let meta_address = builder.out.here().next_multiple_of(PAGE);
        builder.out.bind_to(header, meta_address);
        let mut meta =
            Placed { address: meta_address, bytes: builder.meta(layout, meta_address, &traps)? };
        builder.out.bind_to(complaint, meta_address + meta.bytes.len() as u64);
        meta.bytes.extend(stubs::wrong_runtime().bytes());
        let frames_address = (meta.address + meta.bytes.len() as u64).next_multiple_of(8);
        let frames = frames::encode(&builder.frames, frames_address)?;
        let rights_writes = std::mem::take(&mut builder.out.rights_writes);
        let text = builder.out.finish()?;
        Ok(Lowered {
            additions: Additions {
                text,
                meta,
                frames: Placed { address: frames_address, bytes: frames.eh_frame },
                frame_index: frames.index,
                debug_frames: frames.debug_frame,
                patches,
                pointers,
                init,
                symbols: builder.symbols,
                line_tables: input
                    .program
                    .line_tables(extents.iter().map(|it| it.entry), LINE_TABLE_LIMIT),
                moves: builder.moves,
            },
            rights_writes,
            inline_gates: inline.len(),
            traps: traps.iter().map(|trap| trap.site).collect(),
        })
    }
}

impl<'a> Builder<'a> {
    fn new(
        input: &'a Input<'a>,
        image: &'a Image,
        links: Links,
        layout: &'a Layout,
        padding: usize,
    ) -> Self {
        Self {
            input,
            image,
            links,
            block_addresses: &layout.block_addresses,
            out: Assembler::new(layout.text),
            tracks_branches: (input.elf.section(".note.gnu.property"))
                .is_some_and(|it| encode::stubs::tracks_branches(input.elf.section_bytes(it))),
            padding,
            entries: Vec::new(),
            redirections: BTreeMap::new(),
            patches: Patches::default(),
            records: Vec::new(),
            quick_words: Vec::new(),
            thunks: Vec::new(),
            wrapped: Vec::new(),
            resumptions: BTreeMap::new(),
            import_arguments: OnceCell::new(),
            checker: None,
            searches: [None; 2],
            hoisted: hoist::Hoisted::default(),
            frames: Vec::new(),
            moves: Vec::new(),
            symbols: Vec::new(),
        }
    }

    fn label_entries(
        &mut self,
        extents: &[extent::Extent],
        inline: &BTreeMap<(Context, usize), Label>,
    ) {
        for (index, function) in self.input.plan.functions.iter().enumerate() {
            let outer = self.out.label();
            let front = inline.get(&(Context::default(), index)).copied().unwrap_or(outer);
            self.entries.push(Entries { front, outer, inner: function.body.entry.into() });
        }
        for index in extents.iter().filter_map(|extent| extent.gated) {
            self.entries[index].inner = self.out.label().into();
        }
    }

    fn redirect_calls(&mut self, inline: &BTreeMap<(Context, usize), Label>) {
        for call in &self.input.plan.calls {
            let entries = self.entries(call.callee);
            let target = match call.crosses {
                true if inline::is_eligible(self.input, call) => {
                    inline[&(call.caller, call.callee)].into()
                }
                true => entries.outer.into(),
                false => entries.inner,
            };
            // A short jump finds the gate at the callee's entry.
            if !call.branch.is_short && target != call.branch.target.into() {
                let redirection =
                    Redirection { length: call.branch.length, target, indirect_is_call: None };
                self.redirections.insert(call.branch.site, redirection);
            }
        }
    }

    /// Starts a function-sized piece of code.
    fn align(&mut self) {
        let size = self.out.here().wrapping_neg() as usize % 16;
        self.out.pad(size + 16 * self.padding);
    }

    /// Gives the code from `start` to here a symbol.
    fn name(&mut self, name: String, start: u64) {
        if start < self.out.here() {
            self.symbols.push((name, start..self.out.here()));
        }
        self.out.pad(self.padding);
    }

    fn function_name(&self, entry: u64) -> String {
        self.input.program.locate(entry)
    }

    /// The ways into the plan's function at `index`.
    fn entries(&self, index: usize) -> Entries {
        self.entries[index]
    }
}
