//! Cases for what programs do to the runtime. The compiler matters little, so most have one build.

use polytope_tests::case::Case;
use polytope_tests::{Build, fixture};

macro_rules! cases {
    ($($name:ident $(: $($build:literal)+)?;)*) => {$(
        #[test]
        fn $name() {
            let builds = ["gcc-O2", $($($build),+)?].map(Build::named);
            Case::load(&fixture("runtime"), stringify!($name)).check_in(&builds);
        }
    )*};
}

cases! {
    allocators;
    churn;
    destructors: "gcc-nopie";
    fibers;
    large_model: "gcc-O0" "clang-lld";
    late_host: "gcc-hardened";
    lent_memory;
    library_exit: "gcc-nopie";
    linked_host: "gcc-nopie";
    mappings;
    notifications;
    old_versions;
    openmp;
    operators;
    own_operators;
    private_contexts;
    private_library: "gcc-O0";
    requests;
    routes: "gcc-hardened";
    signal_masks;
    thread_stacks;
    ways_in: "gcc-nopie" "gcc-hardened";
    wide_arguments: "gcc-O0" "clang-lld";
}
