/* Gathers every subsystem's sealed statics in whole pages. Start-up pays for each page that it
   touches, so the small ones lie together. */
SECTIONS {
    .sealed (NOLOAD) : ALIGN(4096) {
        HIDDEN(polytope_sealed_start = .);
        *(.bss.sealed.small)
        *(.bss.sealed.large)
        . = ALIGN(4096);
        HIDDEN(polytope_sealed_end = .);
    }
} INSERT AFTER .bss;
