//! What `prep-gdb test` costs where there is nothing to search.

use crate::measure::*;
use crate::support::*;

const TESTS: usize = 2000;

pub fn sequential(dir: &Dir) {
    dir.write(
        "many.rs",
        (0..TESTS).map(|index| format!("#[test]\nfn test_{index}() {{}}\n")).collect::<String>(),
    );
    once(dir, "rustc --test -g many.rs");
    let natively = format!(
        "for index in $(seq 0 {}); do ./many --exact test_$index > /dev/null; done",
        TESTS - 1
    );
    let [ours, native] = [0, 1].map(|which| {
        median((0..3).map(|_| once(dir, ["prep-gdb test -- ./many", &natively][which])))
    });
    ratio("2,000 tests without threads / each run once as a process", ours, native, Some(3.0));
}
