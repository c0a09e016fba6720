//! doctest, for C++.

use rustc_hash::FxHashSet;

use super::wildcards::isolate;
use super::{Framework, TestEntry, TestProgram, has_text};
use crate::error::Result;
use crate::suite::test::RunOutput;

pub const FRAMEWORK: Framework = Framework {
    is_in: |image| {
        (has_text(image, "[doctest] ") && has_text(image, "dt-list-test-cases"))
            || image.dynamic_name("_ZN7doctest6detail7regTest").is_some()
    },
    list,
    has_harness: false,
    read_output: |output| {
        let count = output.rsplit_once("[doctest] test cases:").map(|(_, rest)| rest.trim_start());
        if count.is_some_and(|count| count.starts_with("0 |")) {
            RunOutput::NotFound
        } else {
            RunOutput::Ran
        }
    },
};

/// The names stand between two rules.
fn names(listing: &str) -> Option<Vec<&str>> {
    let is_rule = |line: &&str| line.len() > 70 && line.bytes().all(|byte| byte == b'=');
    let mut lines =
        listing.lines().skip_while(|line| !line.contains("listing all test case names"));
    lines.find(is_rule)?;
    Some(lines.take_while(|line| !is_rule(line)).collect())
}

fn list(program: &TestProgram) -> Result<Option<Vec<TestEntry>>> {
    let wanted = program.ask(&["--dt-list-test-cases"])?;
    let Some(wanted) = names(&wanted).map(FxHashSet::from_iter) else { return Ok(None) };
    let all = program.ask(&["--dt-list-test-cases", "--dt-no-skip"])?;
    let all = names(&all).unwrap_or_default();
    // Filters by name add up, so the user's own must go. They have had their say in the listing.
    let is_name_filter = |word: &Vec<u8>| {
        let word = String::from_utf8_lossy(word);
        let option = word.trim_start_matches('-').trim_start_matches("dt-");
        option.starts_with("test-case=") || option.starts_with("tc=")
    };
    let entry = |&name: &&str| {
        let (pattern, excluded) = isolate(name, &all, &[',', '\\']);
        let mut arguments = program.arguments_with(["--dt-case-sensitive"]);
        arguments.retain(|word| !is_name_filter(word));
        arguments.push(format!("--dt-test-case={pattern}").into_bytes());
        arguments.extend(
            (!excluded.is_empty())
                .then(|| format!("--dt-test-case-exclude={}", excluded.join(",")).into_bytes()),
        );
        TestEntry {
            name: name.to_owned(),
            arguments,
            skipped: (!wanted.contains(name)).then_some("marked as skipped"),
        }
    };
    Ok(Some(all.iter().map(entry).collect()))
}
