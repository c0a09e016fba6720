//! GoogleTest.

use super::wildcards::isolate;
use super::{Framework, TestEntry, TestProgram, has_text};
use crate::error::Result;
use crate::suite::test::RunOutput;

pub const FRAMEWORK: Framework = Framework {
    is_in: |image| {
        (has_text(image, "--gtest_list_tests") && has_text(image, "GTEST_SHARD_INDEX"))
            || image.dynamic_name("_ZN7testing8internal23MakeAndRegisterTestInfo").is_some()
    },
    list,
    has_harness: false,
    read_output: |output| match () {
        () if output.contains("[==========] 0 tests from 0 test") => RunOutput::NotFound,
        () if output.contains("[  SKIPPED ] 1 test") => RunOutput::SkippedItself,
        () => RunOutput::Ran,
    },
};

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

fn list(program: &TestProgram) -> Result<Option<Vec<TestEntry>>> {
    let names = names(&program.ask(&["--gtest_list_tests"])?);
    let all: Vec<&str> = names.iter().map(String::as_str).collect();
    let runs_disabled = program.has_argument("--gtest_also_run_disabled_tests");
    let entry = |&name: &&str| {
        let (pattern, excluded) = isolate(name, &all, &[':', '-']);
        let excluded =
            if excluded.is_empty() { String::new() } else { format!("-{}", excluded.join(":")) };
        TestEntry {
            name: name.to_owned(),
            // Of two filters, the last counts.
            arguments: program.arguments_with([format!("--gtest_filter={pattern}{excluded}")]),
            skipped: (is_disabled(name) && !runs_disabled).then_some("disabled"),
        }
    };
    let is_filtered =
        program.launch.arguments.iter().any(|word| word.starts_with(b"--gtest_filter"));
    Ok((!all.is_empty() || is_filtered).then(|| all.iter().map(entry).collect()))
}

#[cfg(test)]
mod tests {
    #[test]
    fn comments_and_the_programs_own_lines_are_no_tests() {
        let listing = "Running main() from gtest_main.cc\n  noise\nA.\n  b\nOn/C/0.  # TypeParam = int\n  d/1  # GetParam() = 2\n";
        assert_eq!(super::names(listing), ["A.b", "On/C/0.d/1"]);
    }
}
