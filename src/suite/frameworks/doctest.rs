//! doctest, for C++.

use std::sync::Arc;

use super::wildcards::matches;
use super::{Framework, TestEntry, TestProgram, has_text, number_after};
use crate::error::Result;
use crate::suite::test::Test;
use crate::suite::test::Word;
use crate::suite::together::Together;

pub const FRAMEWORK: Framework = Framework {
    is_in: |image| {
        (has_text(image, "[doctest] ") && has_text(image, "dt-list-test-cases"))
            || image.dynamic_name("_ZN7doctest6detail7regTest").is_some()
    },
    list,
    has_harness: false,
    unset: &[],
    insisting: None,
    together: Some(Together {
        arguments: together,
        is_at_once: false,
        has_failed: |name, output| output.contains(&format!("TEST CASE:  {name}\n")),
    }),
};

fn together(tests: &[&Test], order: u32) -> Vec<Vec<u8>> {
    let is_kept = |word: &&Vec<u8>| {
        !["--dt-test-case=", "--dt-first=", "--dt-last="]
            .iter()
            .any(|start| word.starts_with(start.as_bytes()))
    };
    let names = Vec::from_iter(tests.iter().map(|test| test.name.replace([',', '\\', '*'], "?")));
    let shuffle = ["--dt-order-by=rand".to_owned(), format!("--dt-rand-seed={order}")]
        .into_iter()
        .filter(|_| order > 0);
    let words = [format!("--dt-test-case={}", names.join(","))].into_iter().chain(shuffle);
    tests[0]
        .launch
        .arguments
        .iter()
        .filter(is_kept)
        .cloned()
        .chain(words.map(String::into_bytes))
        .collect()
}

/// The options that change what doctest says, and those that choose among the tests of a listing. Each has two names.
const REPORTING: [&str; 12] = [
    "reporters",
    "r",
    "out",
    "o",
    "minimal",
    "m",
    "quiet",
    "q",
    "duration",
    "d",
    "no-exitcode",
    "ne",
];
const CHOOSING: [&str; 8] = ["test-case", "tc", "first", "f", "last", "l", "order-by", "ob"];

fn without(arguments: impl Iterator<Item = String>, options: &[&str]) -> Vec<String> {
    let is_one = |word: &String| {
        let option = word.trim_start_matches('-').trim_start_matches("dt-").split('=').next();
        option.is_some_and(|option| options.contains(&option))
    };
    arguments.filter(|word| !is_one(word)).collect()
}

/// The names stand between two rules.
fn names(program: &TestProgram, given: &[String], more: &[&str]) -> Result<Option<Vec<String>>> {
    let listing = program
        .ask(given, &[&["--dt-list-test-cases", "--dt-reporters=console"], more].concat())?;
    let is_rule = |line: &&str| line.len() > 70 && line.bytes().all(|byte| byte == b'=');
    let mut lines =
        listing.lines().skip_while(|line| !line.contains("listing all test case names"));
    Ok(lines
        .find(is_rule)
        .map(|_| lines.take_while(|line| !is_rule(line)).map(String::from).collect()))
}

/// With `--duration`, each test that has run gets a line such as `0.000012 s: name`.
fn word(name: &str, output: &str) -> Word {
    let timed = output.lines().filter_map(|line| line.split_once(" s: "));
    let is_duration = |time: &str| {
        time.rsplit_once('.')
            .is_some_and(|(_, digits)| digits.len() == 6 && digits.parse::<u32>().is_ok())
    };
    let ran = Vec::from_iter(timed.filter(|(time, _)| is_duration(time)).map(|(_, name)| name));
    match number_after(output, "[doctest] test cases:") {
        _ if ran.contains(&name) && ran.iter().all(|other| *other == name) => Word::Ran,
        Some(0) => Word::RanOthers(0),
        Some(_) if !ran.is_empty() => Word::RanOthers(ran.len()),
        _ => Word::Nothing,
    }
}

fn list(program: &TestProgram) -> Result<Option<Vec<TestEntry>>> {
    let given = without(program.arguments(), &REPORTING);
    let Some(wanted) = names(program, &given, &[])? else { return Ok(None) };
    let kept = without(given.iter().cloned(), &CHOOSING);
    let pool = if kept == given {
        wanted.clone()
    } else {
        names(program, &kept, &[])?.unwrap_or_default()
    };
    let mut entries: Vec<TestEntry> = Vec::new();
    for (index, name) in wanted.iter().enumerate() {
        let pattern = name.replace([',', '\\', '*'], "?");
        let filter = format!("--dt-test-case={pattern}");
        let mut arguments =
            [&kept[..], &[filter.clone(), "--dt-duration".into(), "--dt-reporters=console".into()]]
                .concat();
        // A filter ignores case, has wildcards, and takes tests of one name together. Its place among those tells it apart.
        let (pattern, nth) = (
            pattern.to_ascii_lowercase(),
            wanted[..index].iter().filter(|other| *other == name).count(),
        );
        if pool
            .iter()
            .filter(|other| matches(pattern.as_bytes(), other.to_ascii_lowercase().as_bytes()))
            .count()
            > 1
        {
            let alike = names(program, &kept, &[&filter])?.unwrap_or_default();
            let place = (1..)
                .zip(alike)
                .filter(|(_, other)| other == name)
                .nth(nth)
                .map_or(1, |(place, _)| place);
            arguments.extend([format!("--dt-first={place}"), format!("--dt-last={place}")]);
        }
        let (own, name) =
            (name.clone(), if nth == 0 { name.clone() } else { format!("{name} #{}", nth + 1) });
        entries.push(TestEntry {
            name,
            arguments,
            skipped: None,
            read_word: Arc::new(move |output| word(&own, output)),
        });
    }
    let has_range = given.len() > without(given.iter().cloned(), &CHOOSING[2..6]).len();
    let with_skipped = if has_range { None } else { names(program, &given, &["--dt-no-skip"])? };
    let skipped = with_skipped.into_iter().flatten().filter(|name| !wanted.contains(name));
    Ok(Some(
        entries
            .into_iter()
            .chain(skipped.map(|name| TestEntry::skipped(name, "marked as skipped")))
            .collect(),
    ))
}
