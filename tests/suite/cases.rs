//! One test for each program in `fixtures/cases`.

use std::fs;

use polytope_tests::case::Case;
use polytope_tests::fixture;

macro_rules! cases {
    ($($name:ident)*) => {
        const LISTED: &[&str] = &[$(stringify!($name)),*];
        $(
            #[test]
            fn $name() {
                Case::load(&fixture("cases"), stringify!($name)).check();
            }
        )*
    };
}

cases! {
    arguments
    branches
    builtin_jumps
    callers
    calls
    cancellation
    classes
    clones
    contexts
    conventions
    coroutines
    cxx_library
    displaced
    entries
    escapes
    exceptions
    fourteen
    heap
    initialisers
    inlined
    jump_tables
    jumps
    libraries
    library
    lifecycle
    live_copies
    loans
    locals
    neighbours
    objects
    own_malloc
    panics
    parallel
    pointers
    preinit
    processes
    promoted
    rights
    signals
    stack_unwinding
    stacks
    statements
    steering
    system_calls
    tail_calls
    thread_locals
    threads
    tiny
    undisplaced
    units
    vault
}

#[test]
fn every_case_is_listed() {
    for entry in fs::read_dir(fixture("cases")).unwrap() {
        let file = entry.unwrap().file_name().into_string().unwrap();
        let name = file.split('.').next().unwrap();
        assert!(file.ends_with(".h") || LISTED.contains(&name), "add {name} to {}", file!());
    }
}
