//! Boost.Test.

use std::sync::Arc;

use super::{Framework, TestEntry, TestProgram, has_text, number_after};
use crate::error::Result;
use crate::suite::test::{Test, Word};
use crate::suite::together::Together;

const FILTERS: &str = "BOOST_TEST_RUN_FILTERS";

pub const FRAMEWORK: Framework = Framework {
    is_in: |image| {
        has_text(image, FILTERS) || image.dynamic_name("libboost_unit_test_framework").is_some()
    },
    list,
    has_harness: false,
    unset: &[FILTERS],
    insisting: None,
    together: Some(Together {
        arguments: together,
        is_at_once: false,
        has_failed: |name, output| output.contains(&format!("error: in \"{name}\"")),
    }),
};

/// Several filters choose all that any of them does.
fn together(tests: &[&Test], order: u32) -> Vec<Vec<u8>> {
    let filters = tests[1..].iter().flat_map(|test| test.launch.arguments.last().cloned());
    // The seed 1 would take the time of day.
    let shuffle = (order > 0).then(|| format!("--random={}", order + 1).into_bytes());
    tests[0].launch.arguments.iter().cloned().chain(filters).chain(shuffle).collect()
}

/// Each level of the tree is indented by four more spaces. A star marks what is enabled, and a description may follow a colon.
fn cases(listing: &str) -> Vec<(String, bool)> {
    let units =
        Vec::from_iter(listing.lines().filter(|line| !line.trim().is_empty()).map(|line| {
            let (name, depth) = (line.trim_start(), (line.len() - line.trim_start().len()) / 4);
            let name = name.split(": ").next().unwrap_or_default().trim_end();
            (depth, name.trim_end_matches('*'), name.ends_with('*'))
        }));
    let (mut path, mut cases) = (Vec::new(), Vec::new());
    for (index, &(depth, name, is_enabled)) in units.iter().enumerate() {
        path.truncate(depth);
        path.push(name);
        cases.extend(
            units
                .get(index + 1)
                .is_none_or(|next| next.0 <= depth)
                .then(|| (path.join("/"), is_enabled)),
        );
    }
    cases
}

fn word(output: &str) -> Word {
    let has_ended = output.contains("*** No errors detected")
        || output.contains(" detected in the test module");
    match Word::of(number_after(output, "Running "), 1) {
        Word::Ran if !has_ended => Word::Nothing,
        word => word,
    }
}

fn list(program: &TestProgram) -> Result<Option<Vec<TestEntry>>> {
    let given = Vec::from_iter(program.arguments());
    let is_chosen = |word: &String| {
        ["-t", "--run_test", "--log_", "--report_", "--output_", "--"]
            .iter()
            .any(|start| word == start || (start.len() > 2 && word.starts_with(start)))
    };
    // Its listing ignores filters, so with the user's own the program is one test.
    if given.iter().any(is_chosen) || program.variable(FILTERS).is_some() {
        return Ok(None);
    }
    let cases = cases(&program.ask(&given, &["--list_content", "--report_sink=stdout"])?);
    let entry = |(name, is_enabled): (String, bool)| TestEntry {
        arguments: [&given[..], &[format!("--run_test={name}")]].concat(),
        name,
        skipped: (!is_enabled).then_some("disabled"),
        read_word: Arc::new(word),
    };
    Ok((!cases.is_empty()).then(|| cases.into_iter().map(entry).collect()))
}

#[cfg(test)]
mod tests {
    #[test]
    fn only_the_leaves_of_the_tree_are_tests() {
        let cases = super::cases(
            "alone*\nqueue*\n    drains*: to its end\n    deep*\n        fills \n    last*\n",
        );
        let expected = [
            ("alone", true),
            ("queue/drains", true),
            ("queue/deep/fills", false),
            ("queue/last", true),
        ];
        assert_eq!(cases, expected.map(|(name, is_enabled)| (name.to_owned(), is_enabled)));
    }
}
