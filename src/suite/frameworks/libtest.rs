//! Rust's own test harness.

use rustc_hash::FxHashSet;

use super::{Framework, TestEntry, TestProgram, has_text};
use crate::error::Result;
use crate::suite::test::RunOutput;

pub const FRAMEWORK: Framework = Framework {
    is_in: |image| has_text(image, "RUST_TEST_THREADS") && has_text(image, "RUST_TEST_NOCAPTURE"),
    list,
    has_harness: true,
    read_output: |output| {
        if output.starts_with("\nrunning 0 tests") { RunOutput::NotFound } else { RunOutput::Ran }
    },
};

fn names(listing: &str) -> impl Iterator<Item = &str> {
    listing
        .lines()
        .filter_map(|line| line.strip_suffix(": test").or(line.strip_suffix(": benchmark")))
}

fn list(program: &TestProgram) -> Result<Option<Vec<TestEntry>>> {
    let runs_ignored =
        program.has_argument("--ignored") || program.has_argument("--include-ignored");
    let ignored =
        if runs_ignored { String::new() } else { program.ask(&["--list", "--ignored"])? };
    let ignored: FxHashSet<&str> = names(&ignored).collect();
    // The user's arguments have chosen the tests, and a filter among them would choose more here.
    let entry = |name: &str| {
        let words = ["--exact", name, "--test-threads=1", "--nocapture"].into_iter();
        TestEntry {
            name: name.to_owned(),
            arguments: words
                .chain(runs_ignored.then_some("--include-ignored"))
                .map(Vec::from)
                .collect(),
            skipped: ignored.contains(name).then_some("ignored"),
        }
    };
    Ok(Some(names(&program.ask(&["--list"])?).map(entry).collect()))
}
