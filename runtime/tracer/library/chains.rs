//! Call chains. libgcc unwinds each one once; after that it is known by its return addresses.

use std::ffi::c_int;
use std::fmt::Write;

use crate::records::{Text, Texts, escaped};
use crate::setup::STREAM_BUFFER;
use crate::sys::{self, Map};

const MAX_FRAMES: usize = 64;
/// The libraries whose frames say nothing of the program.
const OWN: &[u8] = b"libpolytope";

unsafe extern "C" {
    fn _Unwind_Backtrace(
        each: extern "C" fn(usize, &mut Vec<Frame>) -> c_int,
        frames: &mut Vec<Frame>,
    ) -> c_int;
    fn _Unwind_GetIPInfo(context: usize, is_interrupted: &mut c_int) -> usize;
    fn _Unwind_GetCFA(context: usize) -> usize;
    fn _Unwind_FindEnclosingFunction(address: usize) -> usize;
    fn _IO_file_doallocate();
}

/// A call in progress. The caller's locals lie above `slot`.
#[derive(Clone, Copy, PartialEq, Eq, Hash)]
pub struct Frame {
    /// Where the return address is.
    pub slot: usize,
    pub address: usize,
}

/// An index into [`Chains`]. No chain has 0.
pub type ChainId = u32;

#[derive(Default)]
pub struct Chain {
    /// Innermost first.
    pub frames: Vec<Frame>,
    pub site: Text,
    /// The innermost addresses in the input.
    pub places: Vec<u64>,
}

/// What follows a frame in the tree of known chains, whose root is the innermost frame.
#[derive(Clone, Copy)]
enum Next {
    Slot { node: u32, slot: usize },
    End(ChainId),
}

pub struct Chains {
    all: Vec<Chain>,
    tree: Map<(u32, Frame), Next>,
    /// What a return address is: a place in a protected module, or else in a library.
    addresses: Map<usize, Result<(u64, u64), String>>,
    nodes: u32,
}

impl Chains {
    pub fn new() -> Self {
        let (tree, addresses) = Default::default();
        Self { all: vec![Chain::default()], tree, addresses, nodes: 0 }
    }

    pub fn get(&self, id: ChainId) -> &Chain {
        &self.all[id as usize]
    }

    /// The chain whose innermost return address is at `first`.
    pub fn current(&mut self, first: usize, texts: &mut Texts) -> ChainId {
        let (mut node, mut slot) = (0, first);
        loop {
            // SAFETY: this slot was on the stack above the same frames before.
            let address = unsafe { *(slot as *const usize) };
            match self.tree.get(&(node, Frame { slot, address })) {
                Some(Next::End(id)) => return *id,
                Some(&Next::Slot { node: inner, slot: outer }) => (node, slot) = (inner, outer),
                None => return self.unwind(first, texts),
            }
        }
    }

    #[cold]
    fn unwind(&mut self, first: usize, texts: &mut Texts) -> ChainId {
        extern "C" fn each(context: usize, frames: &mut Vec<Frame>) -> c_int {
            let mut is_interrupted = 0;
            // SAFETY: libgcc passes a live context.
            let (address, above) = unsafe {
                (_Unwind_GetIPInfo(context, &mut is_interrupted), _Unwind_GetCFA(context))
            };
            // What a signal interrupted may be on a stack that its handler has no rights to.
            if is_interrupted != 0 || address == 0 || frames.len() == MAX_FRAMES {
                return 1;
            }
            if !crate::entry::own_stack().contains(&(above - 8)) {
                frames.push(Frame { slot: above - 8, address });
            }
            0
        }
        let mut frames = Vec::new();
        // SAFETY: `each` gets the pointer that is passed here.
        unsafe { _Unwind_Backtrace(each, &mut frames) };

        let id = self.all.len() as ChainId;
        // SAFETY: libgcc has read these frames. A gate may keep its return address elsewhere.
        let is_plain = |it: &&Frame| unsafe { *(it.slot as *const usize) } == it.address;
        let mut plain = frames.iter().filter(is_plain).skip_while(|it| it.slot != first).peekable();
        let mut node = 0;
        while let Some(&frame) = plain.next() {
            let next = match (plain.peek(), self.tree.get(&(node, frame))) {
                (None, _) => Next::End(id),
                (Some(outer), Some(&Next::Slot { node, .. })) => {
                    Next::Slot { node, slot: outer.slot }
                }
                (Some(outer), _) => {
                    self.nodes += 1;
                    Next::Slot { node: self.nodes, slot: outer.slot }
                }
            };
            self.tree.insert((node, frame), next);
            if let Next::Slot { node: inner, .. } = next {
                node = inner;
            }
        }
        let site = self.site(&frames, texts);
        let places =
            frames.iter().filter_map(|it| Some(self.addresses[&it.address].as_ref().ok()?.1));
        self.all.push(Chain { places: places.take(4).collect(), site, frames });
        id
    }

    /// The SITE of a chain from one of its frames outward.
    pub fn site_from(&mut self, id: ChainId, depth: usize, texts: &mut Texts) -> Text {
        let frames = self.get(id).frames.get(depth..).unwrap_or_default().to_vec();
        self.site(&frames, texts)
    }

    fn site(&mut self, frames: &[Frame], texts: &mut Texts) -> Text {
        let (mut libraries, mut stack) = (Vec::new(), String::new());
        // The first libraries above the input's frames, and how many of those lie beneath them.
        let (mut callers, mut depth, mut places) = (Vec::new(), 0, 0);
        for &Frame { address, .. } in frames {
            let library = || {
                // `getline` allocates both its caller's block and the stream's, from one site.
                // SAFETY: libgcc only looks the address up.
                let function = unsafe { _Unwind_FindEnclosingFunction(address) };
                if function == _IO_file_doallocate as *const () as usize {
                    return STREAM_BUFFER.to_owned();
                }
                let name = sys::object_at(address, sys::Object::name);
                name.filter(|it| !it.starts_with(OWN)).map(escaped).unwrap_or_default()
            };
            let look_up = || sys::place(address - 1).ok_or_else(library);
            match self.addresses.entry(address).or_insert_with(look_up) {
                Ok((module, place)) => {
                    _ = write!(stack, ",{module:#x}:{place:#x}");
                    places += 1;
                }
                Err(name) if name.is_empty() => {}
                Err(name) if places == 0 && !libraries.contains(name) => {
                    libraries.push(name.clone())
                }
                Err(name)
                    if places > 0 && [0, places].contains(&depth) && !callers.contains(name) =>
                {
                    callers.push(name.clone());
                    depth = places;
                }
                Err(_) => {}
            }
        }
        let libraries = if libraries.is_empty() { "-".to_owned() } else { libraries.join(",") };
        let mut site = format!("{libraries}/{}", stack.get(1..).unwrap_or("-"));
        // libc is above every chain.
        if callers.iter().any(|it| !it.starts_with("libc.")) {
            _ = write!(site, "/{depth}/{}", callers.join(","));
        }
        texts.intern(site)
    }
}
