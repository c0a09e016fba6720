//! GLib's test framework.

use std::sync::Arc;

use super::{Framework, TestEntry, TestProgram, has_text};
use crate::error::Result;
use crate::suite::test::Word;

pub const FRAMEWORK: Framework = Framework {
    is_in: |image| image.dynamic_name("g_test_run").is_some() || has_text(image, "--GTestLogFD"),
    list,
    has_harness: false,
    unset: &[],
    insisting: None,
    together: None,
};

/// From lines of the Test Anything Protocol, such as `ok 1 /queue/drains # SKIP no room`.
fn word(name: &str, output: &str) -> Word {
    let results = output
        .lines()
        .filter_map(|line| line.trim_start_matches("not ").strip_prefix("ok ")?.split_once(' '));
    let (own, others): (Vec<&str>, Vec<&str>) =
        results.map(|(_, rest)| rest).partition(|rest| rest.split(" # ").next() == Some(name));
    let others = others.iter().filter(|rest| !rest.contains(" # SKIP")).count();
    match own[..] {
        [only] if others == 0 && only.contains(" # SKIP") => Word::Skipped,
        [_] if others == 0 => Word::Ran,
        [] if others == 0 => Word::Nothing,
        _ => Word::RanOthers(own.len() + others),
    }
}

fn list(program: &TestProgram) -> Result<Option<Vec<TestEntry>>> {
    let (given, mut is_value) = (Vec::from_iter(program.arguments()), false);
    let listing = program.ask(&given, &["-l"])?;
    let names = Vec::from_iter(listing.lines().filter(|line| line.starts_with('/')));
    // The user's own paths have chosen the tests, and would choose more here.
    let is_kept = |word: &&String| {
        !std::mem::replace(&mut is_value, ["-p", "-r"].contains(&word.as_str()))
            && !word.starts_with("-p")
            && !word.starts_with("-r")
    };
    let kept = Vec::from_iter(given.iter().filter(is_kept).cloned());
    let entry = |&name: &&str| {
        let below = names
            .iter()
            .filter(|other| other.strip_prefix(name).is_some_and(|rest| rest.starts_with('/')));
        let words = ["--tap", "-p", name].into_iter().chain(below.flat_map(|other| ["-s", other]));
        let own = name.to_owned();
        TestEntry {
            name: name.to_owned(),
            arguments: kept.iter().cloned().chain(words.map(String::from)).collect(),
            skipped: None,
            read_word: Arc::new(move |output| word(&own, output)),
        }
    };
    Ok((!names.is_empty()).then(|| names.iter().map(entry).collect()))
}
