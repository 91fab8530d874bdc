//! Finds the bytes of `WRPKRU` and `XRSTOR` outside the gates.
//!
//! Either can rewrite the rights register, and a hijacked jump can land in the middle of an
//! instruction, so every offset counts. So do the bytes that merely share a page of the file with
//! code, since the loader maps whole pages.

use goblin::elf::section_header::SHT_PROGBITS;

use super::Check::Sequences;
use super::Verification;
use super::file::{File, PAGE, pages};
use super::module::Module;

/// Reports every sequence but those at `checked`, which is sorted.
pub fn check(file: &File, module: &Module, checked: &[u64], out: &mut Verification) {
    for (start, bytes) in executable_runs(file) {
        for (address, window) in (start..).zip(bytes.windows(3)) {
            let name = match *window {
                [0x0f, 0x01, 0xef] if checked.binary_search(&address).is_err() => "WRPKRU",
                [0x0f, 0xae, 0x28..=0x2f | 0x68..=0x6f | 0xa8..=0xaf] => "XRSTOR",
                _ => continue,
            };
            // `strip` and `patchelf` rewrite the loader's tables, so no waiver can cover them.
            let is_in_table = file
                .section_at(address)
                .is_some_and(|it| it.header.sh_type != SHT_PROGBITS || it.name == ".eh_frame_hdr");
            let what = format!("the bytes of {name} lie outside a gate");
            if module.lockdown {
                out.fault(Sequences, address, format!("{what}, which lockdown forbids"));
            } else if is_in_table || module.is_waived(address, address) {
                out.warn(Sequences, address, format!("{what}; `lockdown: true` rules this out"));
            } else {
                out.fault(
                    Sequences,
                    address,
                    format!("{what}, and the rewriter did not leave them"),
                );
            }
        }
    }
}

/// The executable pages, joined where they touch, each run with its address.
fn executable_runs(file: &File) -> Vec<(u64, Vec<u8>)> {
    let mut runs: Vec<(u64, Vec<u8>)> = Vec::new();
    let mut budget = 2 * file.content.len();
    for load in file.loads().filter(|load| load.is_executable()) {
        let mapped = pages(&(load.p_offset..load.p_offset + load.p_filesz));
        let end = file.content.len().min(mapped.end as usize);
        let bytes = file.content.get(mapped.start as usize..end).unwrap_or_default();
        // Only a crafted file maps the same bytes over and over.
        let bytes = &bytes[..bytes.len().min(budget)];
        budget -= bytes.len();
        let address = load.p_vaddr / PAGE * PAGE;
        match runs.last_mut() {
            Some((start, run)) if *start + run.len() as u64 == address => run.extend(bytes),
            _ => runs.push((address, bytes.to_vec())),
        }
    }
    runs
}
