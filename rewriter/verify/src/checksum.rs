//! Checks that the code and the tables that decide rights are as the rewriter left them.

use super::Check::Layout;
use super::Verification;
use super::file::File;

pub fn check(file: &File, out: &mut Verification) {
    let Some(stored) = file.section(".polytope.checksum") else {
        return out.fault(Layout, None, "the section .polytope.checksum is missing");
    };
    let mut covered: Vec<_> = file.sections.iter().collect();
    covered.retain(|it| {
        it.header.is_executable()
            || matches!(
                it.name.strip_prefix(".polytope."),
                Some("meta" | "eh_frame" | "waivers" | "assumed" | "embedded")
            )
    });
    // Only a crafted file lists the same bytes over and over.
    covered.dedup_by(|next, kept| next.range.start < kept.range.end);
    let mut checksum = crc32fast::Hasher::new();
    covered.iter().for_each(|it| checksum.update(file.stored(&it.range)));
    if file.stored(&stored.range) != checksum.finalize().to_le_bytes() {
        let what = "the checksum is wrong: code or the runtime's tables changed after the rewrite";
        out.fault(Layout, None, what);
    }
}
