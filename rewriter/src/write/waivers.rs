//! Records what looks like a fault in the output but was seen and left on purpose: the layout's
//! addresses in vacated bytes, and the bytes of `WRPKRU` that the input's code holds by chance.

use anyhow::{Context, Result};

use super::bytes::push;
use super::{Additions, Layout};
use crate::input::elf::Elf;
use crate::input::elf::consts::*;

/// An instruction or data word and the vacated address that it holds; for a stray sequence,
/// its own address twice.
pub(super) type Waiver = (u64, u64);

/// The `WRPKRU` and `XRSTOR` sequences in the executable pages of `file` and in the gates' code.
///
/// A gate's own, which a comparison follows, are left out.
pub(super) fn sequences(
    elf: &Elf,
    file: &[u8],
    layout: &Layout,
    additions: &Additions,
) -> Vec<Waiver> {
    let pages = elf.loads().filter(|load| load.flags & PF_X != 0).map(|load| {
        let end = (load.offset + load.file_size).next_multiple_of(PAGE).min(file.len() as u64);
        let bytes = file.get((load.offset / PAGE * PAGE) as usize..end as usize);
        (load.address / PAGE * PAGE, bytes.unwrap_or_default())
    });
    let mut waivers = Vec::new();
    for (address, bytes) in pages.chain([(layout.text, &additions.text[..])]) {
        let is_restore = |at: &usize| {
            bytes.get(at + 2).is_some_and(|operand| operand >> 3 & 7 == 5 && operand >> 6 != 3)
        };
        let is_checked =
            |at: &usize| address == layout.text && bytes.get(at + 3..at + 5) == Some(&[0x3b, 0x05]);
        let writes = memchr::memmem::find_iter(bytes, b"\x0f\x01\xef").filter(|at| !is_checked(at));
        let restores = memchr::memmem::find_iter(bytes, b"\x0f\xae").filter(is_restore);
        let sites = writes.chain(restores).map(|at| address + at as u64);
        waivers.extend(sites.map(|site| (site, site)));
    }
    waivers
}

/// The content of `.polytope.waivers` at `address`: sorted pairs of 32-bit distances from there.
pub(super) fn encode(mut waivers: Vec<Waiver>, address: u64) -> Result<Vec<u8>> {
    waivers.sort_unstable();
    waivers.dedup();
    let distance = |to: u64| {
        i32::try_from(to.wrapping_sub(address) as i64)
            .context("the output spans more than 2 GiB; allocate its largest arrays at run time")
    };
    let mut bytes = Vec::with_capacity(8 * waivers.len());
    for (site, target) in waivers {
        push!(bytes, distance(site)?, distance(target)?);
    }
    Ok(bytes)
}
