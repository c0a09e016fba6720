//! The results of `check`, as JUnit XML.

use std::path::Path;
use std::time::Duration;

use quick_junit::{NonSuccessKind, Report, TestCase, TestCaseStatus, TestSuite};

use super::printable;
use crate::error::{Context, Result};
use crate::schedule::{OutputFile, Witness};

/// One schedule's result.
pub struct Case {
    pub name: String,
    /// `passes`, `fails` or `stale`.
    pub verdict: &'static str,
    pub reason: String,
    pub details: String,
    pub saved: Option<std::path::PathBuf>,
    pub took: Duration,
    pub deciding: Vec<Witness>,
}

impl Case {
    pub fn stale(schedule: &Path, reason: String) -> Self {
        let (name, details) = (schedule.display().to_string(), String::new());
        Self {
            name,
            verdict: "stale",
            reason,
            details,
            saved: None,
            took: Duration::ZERO,
            deciding: Vec::new(),
        }
    }
}

/// XML cannot hold these two characters in any form.
fn xml_text(text: &str) -> String {
    printable(text).replace(['\u{fffe}', '\u{ffff}'], "\u{fffd}")
}

pub fn save(program: &str, cases: &[Case], path: &Path) -> Result<()> {
    let mut suite = TestSuite::new(xml_text(program));
    for case in cases {
        let mut status = if case.verdict == "passes" {
            TestCaseStatus::success()
        } else {
            TestCaseStatus::non_success(NonSuccessKind::Failure)
        };
        status
            .set_type(case.verdict)
            .set_message(xml_text(&case.reason))
            .set_description(xml_text(&case.details));
        let mut test = TestCase::new(xml_text(&case.name), status);
        test.set_classname(xml_text(program))
            .set_time(case.took)
            .set_system_out(xml_text(&case.reason));
        suite.add_test_case(test);
    }
    let mut report = Report::new("prep-gdb check");
    report.add_test_suite(suite);
    OutputFile::save(path, report.to_string().context("cannot make the JUnit report")?.as_bytes())
}
