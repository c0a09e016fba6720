//! Catch2, in versions 2 and 3.

use super::wildcards::matches;
use super::{Framework, TestEntry, TestProgram, has_text};
use crate::error::Result;
use crate::suite::test::RunOutput;

pub const FRAMEWORK: Framework = Framework {
    is_in: |image| {
        (has_text(image, "--list-reporters") && has_text(image, "--list-tags"))
            || image.dynamic_name("_ZN5Catch7AutoRegC").is_some()
    },
    list,
    has_harness: false,
    read_output: |output| match () {
        () if output.contains("No test cases matched") => RunOutput::NotFound,
        () if output.contains("test cases: 1 | 1 skipped") => RunOutput::SkippedItself,
        () => RunOutput::Ran,
    },
};

/// Version 3 also fails when all its tests have skipped themselves, unless it is told not to.
const ALLOW_SKIPS: &str = "--allow-running-no-tests";

fn is_version_2(program: &TestProgram) -> bool {
    has_text(program.image, "--list-test-names-only")
}

fn names(program: &TestProgram, selection: &[&str]) -> Result<Vec<String>> {
    let listing = match is_version_2(program) {
        // Its exit status is the number of tests.
        true => program.ask_if(
            &[selection, &["--list-test-names-only"]].concat(),
            |status, listing| {
                usize::from(status) == listing.lines().count().min(255)
                    || (status > 0 && !listing.is_empty())
            },
        )?,
        false => program.ask(&[selection, &["--list-tests", "--verbosity", "quiet"]].concat())?,
    };
    // A name that begins with `#` is printed in quotes.
    let name = |line: &str| {
        line.strip_prefix("\"#")
            .and_then(|rest| rest.strip_suffix('"'))
            .map_or_else(|| line.to_owned(), |rest| format!("#{rest}"))
    };
    Ok(listing.lines().filter(|line| !line.is_empty()).map(name).collect())
}

fn escaped(name: &str) -> String {
    let escape =
        |(index, c): (usize, char)| match "\\,[]\"~".contains(c) || (index == 0 && c == '-') {
            true => format!("\\{c}"),
            false => c.to_string(),
        };
    name.chars().enumerate().map(escape).collect()
}

/// A star at either end of a name is a wildcard even if it is escaped, and case is ignored.
fn selects(name: &str, other: &str) -> bool {
    (name.starts_with('*') || name.ends_with('*'))
        && matches(name.to_lowercase().as_bytes(), other.to_lowercase().as_bytes())
}

fn list(program: &TestProgram) -> Result<Option<Vec<TestEntry>>> {
    let (wanted, hidden) = (names(program, &[])?, names(program, &["[.]"])?);
    let entry = |name: &String, skipped: Option<&'static str>| {
        let others = wanted
            .iter()
            .chain(&hidden)
            .filter(|other| selects(name, other) && !selects(other, name));
        let excluded = others.map(|other| format!("~\"{}\"", escaped(other)));
        let words = [format!("\"{}\"", escaped(name))].into_iter().chain(excluded);
        let arguments = program
            .arguments_with(words.chain((!is_version_2(program)).then(|| ALLOW_SKIPS.to_owned())));
        TestEntry { name: name.clone(), arguments, skipped }
    };
    let hidden = hidden.iter().map(|name| entry(name, Some("hidden")));
    Ok(Some(wanted.iter().map(|name| entry(name, None)).chain(hidden).collect()))
}
