//! Flaky programs of every kind, beside a loop in a shell.

use crate::measure::*;
use crate::searching::in_a_loop_for;
use crate::support::*;

/// The seconds after which the native loop gives up.
const PATIENCE: f64 = 5.0;

pub fn flaky(dir: &Dir) {
    println!("  kind       program              native loop     found");
    for (source, name, kind) in FLAKY {
        let program = build(source, "-O2");
        let looped = in_a_loop_for(&[&program, name], PATIENCE);
        dir.run(&format!("explore --no-shrink --report run.json -- {program} {name}"));
        let found = dir.json("run.json")["first_failure_seconds"].as_f64();
        println!("  {kind:<11}{name:<21}{:>11}{:>10}", seconds(looped), seconds(found));
    }
}
