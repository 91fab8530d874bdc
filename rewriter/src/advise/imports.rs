//! Which of the input's imports lead into a partition's library.
//!
//! The runtime decides that from the libraries that are really loaded. This only looks at the ones
//! on this machine, so that a report can show the calls.

use std::collections::HashMap;

use polytope_abi::rights::PartitionId;

use crate::input::elf::consts::SHN_UNDEF;
use crate::input::installed;
use crate::passes::{Binary, Passes};
use crate::policy::Spanned;
use crate::warning::{Kind, Warning};

/// Libraries that hold keys, whether or not they are installed here.
const KEY_LIBRARIES: [&str; 12] = [
    "libcrypto.",
    "libssl.",
    "libgnutls.",
    "libnettle.",
    "libhogweed.",
    "libgcrypt.",
    "libsodium.",
    "libmbed",
    "libwolfssl.",
    "libnss3.",
    "libkrb5.",
    "libssh",
];
/// What the functions of any other such library are called, without case and underscores.
const KEY_WORDS: [&str; 7] =
    ["privatekey", "privkey", "secretkey", "keypair", "encrypt", "decrypt", "passphrase"];

/// The partition of each symbol that a partition's library defines, as far as they can be found.
pub fn owners(passes: &Passes) -> HashMap<String, PartitionId> {
    let mut owners = HashMap::new();
    for (id, partition) in passes.policy.all_partitions() {
        for soname in &partition.libraries {
            owners.extend(installed_exports(passes, soname).into_iter().map(|name| (name, id)));
        }
    }
    owners
}

/// What the user should know of the partitions' libraries.
pub fn library_warnings(passes: &Passes) -> Vec<Warning> {
    [private_exceptions(passes), shared_key_heaps(passes)].concat()
}

/// A warning for each library that works with keys and allocates them in the open.
fn shared_key_heaps(passes: &Passes) -> Vec<Warning> {
    let holds_keys = |soname: &&Spanned<String>| {
        let is_telling = |name: &String| {
            let name = name.to_ascii_lowercase().replace('_', "");
            KEY_WORDS.iter().any(|word| name.contains(word))
        };
        KEY_LIBRARIES.iter().any(|it| soname.starts_with(it))
            || installed_exports(passes, soname).iter().any(is_telling)
    };
    let warning = |soname: &Spanned<String>| {
        let message = format!(
            "{}: {} keeps keys in what it allocates, and `heap: shared` leaves that open; drop the \
             setting, and share only what other code needs with `allocations` rules",
            passes.policy.source.position(&soname.span),
            soname.value
        );
        Warning::new(Kind::SharedKeyHeap, message)
    };
    let partitions = passes.policy.partitions.iter().filter(|it| !it.private_heap);
    partitions.flat_map(|it| &it.libraries).filter(holds_keys).map(warning).collect()
}

/// A warning for each library whose exceptions go to a private heap. The runtime keeps the C++
/// library's allocations shared by knowing its file, and so misses a copy inside another library.
fn private_exceptions(passes: &Passes) -> Vec<Warning> {
    let symbols = &passes.binary.elf.dynamic_symbols;
    let can_catch = || symbols.iter().any(|it| it.name == "__gxx_personality_v0");
    let partitions = passes.policy.partitions.iter().filter(|it| it.private_heap);
    let has_own_copy = |soname: &&Spanned<String>| {
        !["libstdc++.so", "libc++.so", "libc++abi.so"].iter().any(|it| soname.starts_with(it))
            && can_catch()
            && installed_exports(passes, soname).iter().any(|it| it == "__cxa_allocate_exception")
    };
    let warning = |soname: &Spanned<String>| {
        let message = format!(
            "{}: {} has the C++ library linked in, so catching its exceptions outside the \
             partition is denied; set `heap: shared`, or build it without -static-libstdc++",
            passes.policy.source.position(&soname.span),
            soname.value
        );
        Warning::new(Kind::PrivateExceptions, message)
    };
    partitions.flat_map(|it| &it.libraries).filter(has_own_copy).map(warning).collect()
}

fn installed_exports(passes: &Passes, soname: &str) -> Vec<String> {
    let Binary { elf, file, .. } = passes.binary;
    let libraries = installed::libraries(elf, &file.path, [soname].into_iter());
    let symbols = libraries.iter().find(|it| it.soname == soname).and_then(|it| it.elf());
    let symbols = symbols.into_iter().flat_map(|it| it.dynamic_symbols);
    symbols.filter(|it| it.section != SHN_UNDEF).map(|it| it.name.into_owned()).collect()
}
