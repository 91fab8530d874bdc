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
    assert_eq!(count(Route::WITHIN), count(Route::LIBRARY));
    // Clearing AVX-512's further registers takes an instruction for each.
    let wide = if std::is_x86_feature_detected!("avx512f") { 28 } else { 0 };
    for (route, most) in [
        (Route::POINTER, 24),
        (Route::INLINED, 24),
        (Route::LIBRARY, 30),
        (Route::PRIVATE, 80),
        (Route::PRIVATE_CALLING, 80 + wide),
        (Route::PRIVATE_LIBRARY, 80 + wide),
    ] {
        let counts = count(route);
        assert!(counts.writes == 2 && counts.instructions <= most, "{}: {counts:?}", route.title);
    }
}
