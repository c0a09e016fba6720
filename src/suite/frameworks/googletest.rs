//! GoogleTest.

use std::sync::Arc;

use super::wildcards::isolate;
use super::{Framework, TestEntry, TestProgram, has_text, number_after};
use crate::error::Result;
use crate::suite::test::Test;
use crate::suite::test::Word;
use crate::suite::together::Together;

const SHARD: [&str; 2] = ["GTEST_SHARD_INDEX", "GTEST_TOTAL_SHARDS"];

pub const FRAMEWORK: Framework = Framework {
    is_in: |image| {
        (has_text(image, "--gtest_list_tests") && has_text(image, "GTEST_SHARD_INDEX"))
            || image.dynamic_name("_ZN7testing8internal23MakeAndRegisterTestInfo").is_some()
    },
    list,
    has_harness: false,
    unset: &SHARD,
    insisting: Some("--gtest_output=xml:/dev/stdout"),
    together: Some(Together {
        arguments: together,
        is_at_once: false,
        has_failed: |name, output| output.contains(&format!("[  FAILED  ] {name}\n")),
    }),
};

fn together(tests: &[&Test], order: u32) -> Vec<Vec<u8>> {
    let names = Vec::from_iter(tests.iter().map(|test| test.name.replace([':', '-'], "?")));
    let shuffle = ["--gtest_shuffle".to_owned(), format!("--gtest_random_seed={order}")]
        .into_iter()
        .filter(|_| order > 0);
    let words = [format!("--gtest_filter={}", names.join(":"))].into_iter().chain(shuffle);
    tests[0].launch.arguments.iter().cloned().chain(words.map(String::into_bytes)).collect()
}

/// A suite's line ends in a dot, and its tests follow, indented. Either may have a comment.
fn names(listing: &str) -> Vec<String> {
    let (mut suite, mut names) = (None, Vec::new());
    for line in listing.lines().filter_map(|line| line.split("  # ").next()) {
        match line.strip_prefix("  ") {
            Some(test) => names.extend(suite.map(|suite| format!("{suite}{test}"))),
            None => suite = line.ends_with('.').then_some(line),
        }
    }
    names
}

fn is_disabled(name: &str) -> bool {
    name.split(['.', '/']).any(|part| part.starts_with("DISABLED_"))
}

fn word(name: &str, output: &str) -> Word {
    let has_line = |label: &str| {
        ["\n", " (", ","].iter().any(|end| output.contains(&format!("{label} {name}{end}")))
    };
    let mut cases = output.split("<testcase ").skip(1).filter_map(|case| case.split('>').next());
    let (suite, case) = name.split_once('.').unwrap_or_default();
    match (number_after(output, "[==========] Running "), cases.next(), cases.count()) {
        (Some(1), ..) if has_line("[  SKIPPED ]") => Word::Skipped,
        (Some(1), ..) if has_line("[       OK ]") || has_line("[  FAILED  ]") => Word::Ran,
        (Some(count @ (0 | 2..)), ..) => Word::RanOthers(count),
        (_, Some(only), 0)
            if only.starts_with(&format!("name=\"{case}\""))
                && only.contains(&format!("classname=\"{suite}\"")) =>
        {
            match () {
                () if only.contains("result=\"skipped\"") => Word::Skipped,
                () if only.contains("status=\"run\"") => Word::Ran,
                () => Word::RanOthers(0),
            }
        }
        (_, Some(_), more) => Word::RanOthers(1 + more),
        _ => Word::Nothing,
    }
}

/// The value of a flag, such as `filter`: the last argument's, or else its variable's.
fn flag(program: &TestProgram, name: &str) -> Option<String> {
    let value = |word: String| {
        let rest = word.trim_start_matches('-').strip_prefix("gtest_")?.strip_prefix(name)?;
        rest.strip_prefix('=').or(rest.is_empty().then_some("1")).map(str::to_owned)
    };
    let variable = || program.variable(&format!("GTEST_{}", name.to_uppercase()));
    program.arguments().filter_map(value).last().or_else(variable)
}

fn list(program: &TestProgram) -> Result<Option<Vec<TestEntry>>> {
    let given = Vec::from_iter(program.arguments());
    let names = names(&program.ask(&given, &["--gtest_list_tests"])?);
    let is_filtered = flag(program, "filter")
        .or(flag(program, "flagfile"))
        .or(program.variable("TESTBRIDGE_TEST_ONLY"));
    if names.is_empty() && is_filtered.is_none() {
        return Ok(None);
    }
    let all: Vec<&str> = names.iter().map(String::as_str).collect();
    let runs_disabled = flag(program, "also_run_disabled_tests")
        .is_some_and(|value| !value.starts_with(['0', 'f', 'F']));
    let is_off = |name: &str| is_disabled(name) && !runs_disabled;
    // The listing ignores shards. They get the tests that can run in turn.
    let [part, parts] =
        SHARD.map(|name| program.variable(name).and_then(|value| value.parse::<usize>().ok()));
    let mut turns = (0..parts.unwrap_or(1).max(1)).cycle();
    let is_ours = |name: &&&str| is_off(name) || turns.next() == Some(part.unwrap_or(0));
    let entry = |&name: &&str| {
        let ((pattern, excluded), own) = (isolate(name, &all, &[':', '-']), name.to_owned());
        let excluded =
            if excluded.is_empty() { String::new() } else { format!("-{}", excluded.join(":")) };
        TestEntry {
            name: name.to_owned(),
            // Of two filters, the last counts.
            arguments: [&given[..], &[format!("--gtest_filter={pattern}{excluded}")]].concat(),
            skipped: is_off(name).then_some("disabled"),
            read_word: Arc::new(move |output| word(&own, output)),
        }
    };
    Ok(Some(all.iter().filter(is_ours).map(entry).collect()))
}

#[cfg(test)]
mod tests {
    #[test]
    fn comments_and_the_programs_own_lines_are_no_tests() {
        let listing = "Running main() from gtest_main.cc\n  noise\nA.\n  b\nOn/C/0.  # TypeParam = int\n  d/1  # GetParam() = 2\n";
        assert_eq!(super::names(listing), ["A.b", "On/C/0.d/1"]);
    }
}
