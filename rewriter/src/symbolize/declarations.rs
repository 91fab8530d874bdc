//! What the debug info and the dynamic symbols declare, remembered because it is asked so often.

use std::hash::Hash;
use std::ops::Range;
use std::sync::{Mutex, OnceLock, PoisonError};

use foldhash::HashMap;

use crate::input::program::{FunctionId, RegisterSignature, WordKind};
use crate::ir::Ir;

/// What a word is declared as, and the size of its pointee.
type Word = Option<(WordKind, Option<u64>)>;

#[derive(Default)]
pub struct Declarations {
    signatures: Mutex<HashMap<FunctionId, Option<RegisterSignature>>>,
    arguments: Mutex<HashMap<(FunctionId, usize), Word>>,
    imported: Mutex<HashMap<(FunctionId, String, usize), Word>>,
    /// Sorted.
    exported: OnceLock<Vec<u64>>,
}

impl Declarations {
    pub fn signature(&self, ir: Ir, id: FunctionId) -> Option<RegisterSignature> {
        remember(&self.signatures, id, || ir.program.register_signature(id))
    }

    pub fn argument(&self, ir: Ir, id: FunctionId, position: usize) -> Word {
        remember(&self.arguments, (id, position), || ir.program.argument_word(id, position))
    }

    pub fn imported(&self, ir: Ir, caller: FunctionId, name: &str, position: usize) -> Word {
        let key = (caller, name.to_owned(), position);
        remember(&self.imported, key, || ir.program.imported_word(caller, name, position))
    }

    /// Whether another module can name something in `range`.
    pub fn is_exported(&self, ir: Ir, range: &Range<u64>) -> bool {
        let all = self.exported.get_or_init(|| {
            let mut all = Vec::from_iter(ir.elf.dynamic_symbols.iter().map(|it| it.address));
            all.sort_unstable();
            all
        });
        all.get(all.partition_point(|&it| it < range.start)).is_some_and(|it| range.contains(it))
    }
}

fn remember<K: Hash + Eq, V: Copy>(
    known: &Mutex<HashMap<K, V>>,
    key: K,
    find: impl FnOnce() -> V,
) -> V {
    let lock = || known.lock().unwrap_or_else(PoisonError::into_inner);
    let found = lock().get(&key).copied();
    found.unwrap_or_else(|| {
        let value = find();
        lock().insert(key, value);
        value
    })
}
