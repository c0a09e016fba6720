//! The results of a suite, for people and for other programs.

mod annotations;
mod page;
mod text;

use std::path::Path;

use serde_json::{Value, json};

pub use self::annotations::annotations;
pub use self::page::save_page;
pub use self::text::{closing_text, result_line};
use super::result::{TestResult, TestVerdict};
use super::test::Test;
use crate::error::Result;
use crate::report::json::{add_explanation, add_provenance};
use crate::report::junit::{self, Case};

/// A test with its result.
pub struct JudgedTest<'a> {
    pub test: &'a Test,
    pub result: TestResult,
    /// The command that opens its saved failure.
    pub command: Option<String>,
}

impl JudgedTest<'_> {
    /// All that there is to say beyond the reason.
    fn account(&self) -> String {
        let saved = self.result.saved.as_ref().zip(self.command.as_ref());
        let opening = saved.map(|((_, path), command)| {
            format!("Saved {}. To open it in GDB:\n  {command}\n", path.display())
        });
        self.result.details.clone() + &opening.unwrap_or_default()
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
    for judged in with_verdict(all, TestVerdict::Fails) {
        let cause = judged.result.cause();
        match groups.iter_mut().find(|group| !cause.is_empty() && group[0].result.cause() == cause)
        {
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
        let JudgedTest { test, result, command } = judged;
        let mut value = json!({
            "name": test.name, "binary": test.binary, "verdict": result.verdict.word(), "reason": result.reason,
            "runs": result.runs, "total_switches": result.switches, "seconds": result.took.as_secs_f64(), "notes": result.notes, "unwatched": result.unwatched, "command": command, "delay": 0, "needs": [],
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
        verdict: judged.result.verdict.word(),
        reason: judged.result.reason.clone(),
        details: judged.account(),
        took: judged.result.took,
        ..Case::default()
    };
    junit::save("prep-gdb test", &all.iter().map(case).collect::<Vec<_>>(), path)
}
