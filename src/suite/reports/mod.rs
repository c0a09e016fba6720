//! The results of a suite, for people and for other programs.

mod annotations;
mod findings;
mod page;
mod text;

use std::path::Path;

use serde_json::{Value, json};

pub use self::annotations::annotations;
pub use self::findings::{ToldFinding, tell_findings};
pub use self::page::save_page;
pub use self::text::{closing_text, result_line};
use super::result::{TestResult, TestVerdict};
use super::settings::Known;
use super::test::Test;
use crate::error::Result;
use crate::report::json::{add_explanation, add_provenance};
use crate::report::junit::{self, Case};

/// A test with its result.
pub struct JudgedTest<'a> {
    pub test: &'a Test,
    pub result: TestResult,
    /// The commands that open its saved failures, in their order.
    pub commands: Vec<Option<String>>,
    /// Those that no earlier test has.
    pub findings: Vec<ToldFinding>,
}

impl JudgedTest<'_> {
    fn command(&self) -> Option<&str> {
        self.commands.first()?.as_deref()
    }

    /// All that there is to say of its failures, beyond the reason.
    fn account(&self) -> String {
        let all = [&self.result].into_iter().chain(&self.result.others).zip(&self.commands);
        let one = |(index, (result, command)): (usize, (&TestResult, &Option<String>))| {
            let lead = (index > 0).then(|| {
                format!(
                    "\nIt also has another failure ({}{}): {}\n",
                    result.verdict.word(),
                    if result.is_known { ", known" } else { "" },
                    result.reason
                )
            });
            let saved = result.saved.as_ref().zip(command.as_ref());
            let opening = saved.map(|((_, path), command)| {
                format!("Saved {}. To open it in GDB:\n  {command}\n", path.display())
            });
            lead.unwrap_or_default() + &result.details + &opening.unwrap_or_default()
        };
        all.enumerate().map(one).collect()
    }

    /// Those of its failures and findings that the settings do not list.
    pub fn news(&self) -> impl Iterator<Item = Known> {
        let failure = |failure: &TestResult| {
            Some(Known {
                is_finding: false,
                subject: self.test.title(),
                cause: failure.cause.clone().filter(|_| !failure.is_known)?,
            })
        };
        let findings = self
            .findings
            .iter()
            .filter(|finding| !finding.is_known)
            .filter_map(|finding| finding.entries.first().cloned());
        self.result.failures().filter_map(failure).chain(findings)
    }
}

fn with_verdict<'a, 'b>(
    all: &'a [JudgedTest<'b>],
    verdict: TestVerdict,
) -> impl Iterator<Item = &'a JudgedTest<'b>> {
    all.iter().filter(move |judged| judged.result.verdict == verdict)
}

/// The tests that fail, in groups that have one cause each.
fn by_cause<'a, 'b>(all: &'a [JudgedTest<'b>]) -> Vec<Vec<&'a JudgedTest<'b>>> {
    let mut groups: Vec<Vec<&JudgedTest>> = Vec::new();
    for judged in with_verdict(all, TestVerdict::Fails).filter(|judged| !judged.result.is_known) {
        let cause = judged.result.lines();
        match groups.iter_mut().find(|group| {
            !cause.is_empty() && judged.result.others.is_empty() && group[0].result.lines() == cause
        }) {
            Some(group) => group.push(judged),
            None => groups.push(vec![judged]),
        }
    }
    groups
}

/// `3 passed, 1 failed`
pub fn tally(verdicts: impl Iterator<Item = TestVerdict> + Clone) -> String {
    let counted = TestVerdict::ALL
        .map(|verdict| (verdicts.clone().filter(|&other| other == verdict).count(), verdict));
    let words = counted.iter().filter(|(number, _)| *number > 0).map(|(number, verdict)| {
        let word = match verdict {
            TestVerdict::Passes => "passed",
            TestVerdict::Fails => "failed",
            TestVerdict::AlwaysFails => "always failed",
            other => other.word(),
        };
        format!("{number} {word}")
    });
    words.collect::<Vec<_>>().join(", ")
}

pub fn suite_json(all: &[JudgedTest]) -> Value {
    let groups = by_cause(all);
    let one = |judged: &JudgedTest| {
        let (JudgedTest { test, result, findings, .. }, command) = (judged, judged.command());
        let other = |other: &TestResult| json!({"verdict": other.verdict.word(), "reason": other.reason, "known": other.is_known, "with": other.with, "schedule": other.saved.as_ref().map(|(_, path)| path.to_string_lossy())});
        let mut value = json!({
            "name": test.name, "binary": test.binary, "verdict": result.verdict.word(), "reason": result.reason,
            "runs": result.runs, "total_switches": result.switches, "seconds": result.took.as_secs_f64(), "notes": result.notes, "total_runs": result.total_runs,
            "known": result.is_known, "with": result.with, "other_failures": Vec::from_iter(result.others.iter().map(other)),
            "findings": Vec::from_iter(findings.iter().map(ToldFinding::json)), "unwatched": result.unwatched, "command": command, "delay": 0, "needs": [],
            "schedule": result.saved.as_ref().map(|(_, path)| path.to_string_lossy()),

            "cause": groups.iter().position(|group| group.iter().any(|other| std::ptr::eq(*other, judged))).map(|index| index + 1),
        });
        add_explanation(&mut value, result.bug().and_then(|bug| bug.schedule.finding.as_ref()));
        result.bug().into_iter().for_each(|bug| add_provenance(&mut value, &bug.provenance));
        value
    };
    json!({"tests": all.iter().map(one).collect::<Vec<_>>()})
}

pub fn save_junit(all: &[JudgedTest], path: &Path) -> Result<()> {
    let case = |judged: &JudgedTest| Case {
        program: judged.test.binary.clone(),
        name: judged.test.name.clone(),
        verdict: if judged.result.is_known { "known" } else { judged.result.verdict.word() },
        reason: judged.result.reason.clone(),
        findings: judged
            .findings
            .iter()
            .map(|finding| format!("\n{}\n{}", finding.headline, finding.account))
            .collect(),
        details: judged.account(),
        took: judged.result.took,
        ..Case::default()
    };
    junit::save("prep-gdb test", &all.iter().map(case).collect::<Vec<_>>(), path)
}
