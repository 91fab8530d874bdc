//! What a crossing executes. These are counts, so they are the same on every machine.

use polytope_tests::Scratch;
use polytope_tests::crossings::{self, Counts, Route};

#[test]
fn a_round_trip_writes_the_rights_twice_and_other_calls_are_untouched() {
    let scratch = Scratch::new("costs");
    let program = crossings::build(&scratch);
    let count = |route| crossings::count(&scratch, &program, route);

    let direct = count(Route::DIRECT);
    assert!(direct.writes == 2 && direct.instructions <= 24, "{direct:?}");
    assert_eq!(count(Route::NESTED), direct);
    assert_eq!(count(Route::HELPER), Counts { instructions: 0, writes: 0 });
    for (route, most) in [
        (Route::POINTER, 24),
        (Route::INLINED, 24),
        (Route::LIBRARY, 60),
        (Route::PRIVATE_LIBRARY, 180),
    ] {
        let counts = count(route);
        assert!(counts.writes == 2 && counts.instructions <= most, "{}: {counts:?}", route.title);
    }
}
