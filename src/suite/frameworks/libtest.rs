//! Rust's own test harness.

use std::sync::Arc;

use rustc_hash::FxHashSet;

use super::{Framework, TestEntry, TestProgram, has_text, number_after};
use crate::error::Result;
use crate::suite::test::Test;
use crate::suite::test::Word;
use crate::suite::together::Together;

pub const FRAMEWORK: Framework = Framework {
    is_in: |image| {
        ["RUST_TEST_THREADS", "RUST_TEST_NOCAPTURE", "List all tests and benchmarks"]
            .iter()
            .all(|text| has_text(image, text))
    },
    list,
    has_harness: true,
    unset: &[],
    insisting: None,
    together: Some(Together {
        arguments: together,
        is_at_once: true,
        has_failed: |name, output| output.contains(&format!("test {name} ... FAILED")),
    }),
};

fn together(tests: &[&Test], _: u32) -> Vec<Vec<u8>> {
    let own = tests[0]
        .launch
        .arguments
        .iter()
        .filter(|word| !word.starts_with(b"--test-threads"))
        .cloned();
    let others = tests[1..]
        .iter()
        .map(|test| test.name.clone())
        .chain([format!("--test-threads={}", tests.len())]);
    own.chain(others.map(String::into_bytes)).collect()
}

fn names(listing: &str) -> impl Iterator<Item = &str> {
    listing
        .lines()
        .filter_map(|line| line.strip_suffix(": test").or(line.strip_suffix(": benchmark")))
}

fn word(name: &str, output: &str) -> Word {
    match Word::of(number_after(output, "\nrunning "), 1) {
        Word::Ran if !output.contains(&format!("\ntest {name} ")) => Word::RanOthers(1),
        Word::Ran if !output.contains("\ntest result: ") => Word::Nothing,
        Word::Ran if output.contains("0 passed; 0 failed; 1 ignored;") => Word::Skipped,
        word => word,
    }
}

/// The user's arguments, without those that change the form of a listing.
fn choosing(program: &TestProgram) -> Vec<String> {
    let mut is_value = false;
    let chooses = |word: &String| {
        let is_format = word == "-q" || word == "--quiet" || word.starts_with("--format");
        !std::mem::replace(&mut is_value, word == "--format") && !is_format
    };
    program.arguments().filter(chooses).collect()
}

fn list(program: &TestProgram) -> Result<Option<Vec<TestEntry>>> {
    let given = choosing(program);
    let listing = program.ask(&given, &["--list"])?;
    // It ends with the counts, unless the program has only linked the harness.
    if !listing.lines().any(|line| line.ends_with(" benchmarks") || line.ends_with(" benchmark")) {
        return Ok(None);
    }
    let runs_ignored = given.iter().any(|word| word == "--ignored" || word == "--include-ignored");
    let ignored =
        if runs_ignored { String::new() } else { program.ask(&given, &["--list", "--ignored"])? };
    let ignored: FxHashSet<&str> = names(&ignored).collect();
    // The user's arguments have chosen the tests, and a filter among them would choose more here.
    let entry = |name: &str| {
        let (words, own) = (["--exact", name, "--test-threads=1", "--nocapture"], name.to_owned());
        TestEntry {
            name: name.to_owned(),
            arguments: words
                .into_iter()
                .chain(runs_ignored.then_some("--include-ignored"))
                .map(String::from)
                .collect(),
            skipped: ignored.contains(name).then_some("ignored"),
            read_word: Arc::new(move |output| word(&own, output)),
        }
    };
    Ok(Some(names(&listing).map(entry).collect()))
}
