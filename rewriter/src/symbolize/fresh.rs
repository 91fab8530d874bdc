//! The library calls that hand out fresh memory, and where their caller puts it.

use iced_x86::{FlowControl, Mnemonic, OpKind, Register};

use super::facts::Exit;
use super::library::returns_first_argument;
use super::routines::{Callee, Point};
use super::trace::{ARGUMENTS, Place, Tracer};

/// Library functions that return fresh memory, besides every `operator new`.
const RETURN_MEMORY: &[&str] = &[
    "malloc",
    "calloc",
    "realloc",
    "reallocarray",
    "aligned_alloc",
    "memalign",
    "valloc",
    "pvalloc",
    "strdup",
    "strndup",
    "__strdup",
    "__strndup",
    "wcsdup",
    "realpath",
    "canonicalize_file_name",
    "getcwd",
    "get_current_dir_name",
    "tempnam",
];

/// Library functions that store fresh memory through an argument, and its position.
const STORE_MEMORY: &[(&str, u8)] = &[
    ("posix_memalign", 0),
    ("asprintf", 0),
    ("vasprintf", 0),
    ("__asprintf", 0),
    ("__asprintf_chk", 0),
    ("__vasprintf_chk", 0),
    ("getline", 0),
    ("getdelim", 0),
    ("__getdelim", 0),
    ("scandir", 1),
    ("scandir64", 1),
];

/// What a function does with a fresh block.
#[derive(Default)]
pub struct Fate {
    /// The instructions that store its address.
    pub stores: Vec<u64>,
    pub is_returned: bool,
}

/// Whether the library function returns fresh memory.
pub fn is_allocator(name: &str) -> bool {
    RETURN_MEMORY.contains(&name) || name.starts_with("_Znwm") || name.starts_with("_Znam")
}

/// The position of the argument through which the library function stores fresh memory.
pub fn stores_memory_through(name: &str) -> Option<u8> {
    STORE_MEMORY.iter().find(|it| it.0 == name).map(|it| it.1)
}

impl Tracer<'_> {
    /// Follows what the call at `site` returns, or stores in a local variable.
    pub(super) fn fate_of_block(&mut self, site: u64) -> Fate {
        let routines = self.routines;
        let import = |point| match routines.callee(routines.instruction(point)) {
            Callee::Import(name) => name,
            _ => "",
        };
        let result = Place::Register(Register::RAX);
        let place =
            routines.point(site).and_then(|call| match stores_memory_through(import(call)) {
                Some(position) => self.local_behind(call, ARGUMENTS[usize::from(position)]),
                None => Some(result),
            });
        let (mut fate, mut sources) = (Fate::default(), Vec::from_iter(place.map(|it| (site, it))));
        let mut next = 0;
        while let Some(&(call, place)) = sources.get(next) {
            for escape in self.left_in(call, place).escapes {
                let passing =
                    routines.point(escape.at).filter(|&it| returns_first_argument(import(it)));
                match (escape.exit, passing.map(|it| routines.instruction(it).mnemonic())) {
                    (Exit::Store, _) => fate.stores.push(escape.at),
                    (Exit::Library(0), Some(Mnemonic::Call))
                        if sources.contains(&(escape.at, result)) => {}
                    (Exit::Library(0), Some(Mnemonic::Call)) => sources.push((escape.at, result)),
                    (Exit::Return, _) | (Exit::Library(0), Some(_)) => fate.is_returned = true,
                    _ => {}
                }
            }
            next += 1;
        }
        fate
    }

    /// The stack slot whose address `register` holds at `call`.
    fn local_behind(&self, call: Point, mut register: Register) -> Option<Place> {
        let before = &self.routines.get(call.part).instructions[..call.index as usize];
        for it in before.iter().rev() {
            let is_call =
                matches!(it.flow_control(), FlowControl::Call | FlowControl::IndirectCall);
            if is_call && ARGUMENTS.contains(&register) {
                return None;
            }
            if it.op0_kind() != OpKind::Register || it.op0_register().full_register() != register {
                continue;
            }
            match (it.mnemonic(), it.op1_register(), it.memory_base()) {
                (Mnemonic::Lea, _, base @ (Register::RSP | Register::RBP)) => {
                    return Some(Place::Stack(base, it.memory_displacement64() as i64));
                }
                (Mnemonic::Mov, Register::RSP, _) => return Some(Place::Stack(Register::RSP, 0)),
                (Mnemonic::Mov, source, _) if source.is_gpr64() => register = source,
                (Mnemonic::Cmp | Mnemonic::Test | Mnemonic::Push, ..) => {}
                _ => return None,
            }
        }
        None
    }
}
