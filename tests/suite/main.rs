//! End-to-end tests, against real GDB and real programs. `PREP_GDB_GDB` chooses the GDB.

#[path = "../support/mod.rs"]
mod support;

/// One test for each name, calling `$check` with it, and one that no program has been forgotten.
macro_rules! for_each_program {
    ($folder:literal, $check:ident, $($name:ident)+) => {
        $(#[test]
        fn $name() {
            let wanted = concat!($folder, "/", stringify!($name), ".");
            $check(crate::support::programs_in($folder).iter().find(|source| source.starts_with(wanted)).unwrap());
        })+

        #[test]
        fn every_program_has_a_test() {
            assert_eq!(crate::support::programs_in($folder).len(), [$(stringify!($name)),+].len());
        }
    };
}

mod behaviour;
mod blame;
mod bugs;
mod check;
mod checkpoints;
mod choices;
mod clock;
mod command_line;
mod divergence;
mod explanations;
mod explore;
mod files;
mod findings;
mod formats;
mod gate;
mod interruptions;
mod kernel;
mod languages;
mod layout;
mod like_gdb;
mod machines;
mod page;
mod peers;
mod probes;
mod processes;
mod prompt;
mod prompt_reverse;
mod real_programs;
mod recipes;
mod replay;
mod reverse;
mod runners;
mod stepping_over;
mod steps;
mod stress;
mod suites;
mod terminal;
mod verdicts;
mod world;
mod writes;
