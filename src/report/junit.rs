//! The results of `check` and `test`, as JUnit XML.

use std::collections::BTreeMap;
use std::path::Path;
use std::time::Duration;

use quick_junit::{NonSuccessKind, Report, TestCase, TestCaseStatus, TestSuite};

use super::printable;
use crate::error::{Context, Result};
use crate::schedule::{Finding, OutputFile};

/// The result of one schedule, or of one test.
#[derive(Default)]
pub struct Case {
    pub program: String,
    pub name: String,
    /// As the JSON spells it.
    pub verdict: &'static str,
    pub reason: String,
    pub details: String,
    pub findings: String,
    pub saved: Option<std::path::PathBuf>,
    pub took: Duration,
    pub finding: Option<Finding>,
}

impl Case {
    pub fn stale(program: &Path, schedule: &Path, reason: String) -> Self {
        let (program, name) = (program.display().to_string(), schedule.display().to_string());
        Self { program, name, verdict: "stale", reason, ..Self::default() }
    }
}

/// XML cannot hold these two characters in any form.
fn xml_text(text: &str) -> String {
    printable(text).replace(['\u{fffe}', '\u{ffff}'], "\u{fffd}")
}

pub fn save(title: &str, cases: &[Case], path: &Path) -> Result<()> {
    let mut suites: BTreeMap<&str, TestSuite> = BTreeMap::new();
    for case @ Case { program, .. } in cases {
        let suite = suites.entry(program).or_insert_with(|| TestSuite::new(xml_text(program)));
        let mut status = match case.verdict {
            "passes" | "timing" | "fragile" | "known" => TestCaseStatus::success(),
            "skipped" => TestCaseStatus::skipped(),
            "unjudged" => TestCaseStatus::non_success(NonSuccessKind::Error),
            _ => TestCaseStatus::non_success(NonSuccessKind::Failure),
        };
        status
            .set_type(case.verdict)
            .set_message(xml_text(&case.reason))
            .set_description(xml_text(&case.details));
        let mut test = TestCase::new(xml_text(&case.name), status);
        test.set_classname(xml_text(program))
            .set_time(case.took)
            .set_system_out(xml_text(&format!("{}{}", case.reason, case.findings)));
        suite.add_test_case(test);
    }
    let mut report = Report::new(title);
    report.add_test_suites(suites.into_values());
    OutputFile::save(path, report.to_string().context("cannot make the JUnit report")?.as_bytes())
}
