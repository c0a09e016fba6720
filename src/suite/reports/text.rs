//! The lines that a person reads.

use std::collections::BTreeSet;
use std::fmt::Write;
use std::time::Duration;

use super::{JudgedTest, by_cause, tally, with_verdict};
use crate::report::{console, count, printable};
use crate::suite::result::{TestResult, TestVerdict};
use crate::suite::settings::{FILE, Known};
use crate::suite::test::Test;

/// A name may hold a new line, and must not begin a line of its own.
fn one_line(text: &str) -> String {
    printable(text).replace('\n', "\\n")
}

pub fn result_line(test: &Test, result: &TestResult) -> String {
    let (label, colour) = match result.verdict {
        _ if result.is_known => ("KNOWN", console::YELLOW),
        TestVerdict::Passes => ("PASS", console::GREEN),
        TestVerdict::Fails => ("FAIL", console::RED),
        TestVerdict::AlwaysFails => ("ALWAYS FAILS", console::RED),
        TestVerdict::Timing => ("TIMING", console::YELLOW),
        TestVerdict::Fragile => ("FRAGILE", console::YELLOW),
        TestVerdict::Unjudged => ("UNJUDGED", console::YELLOW),
        TestVerdict::Skipped => ("SKIP", console::YELLOW),
    };
    let label = console::paint(&format!("{label:>12}"), colour, &std::io::stdout());
    let notes: String =
        result.notes.iter().map(|note| format!("{:>24}{}\n", "", one_line(note))).collect();
    format!(
        "{label} [{:>7.3}s] {} ({})\n{notes}",
        result.took.as_secs_f64(),
        one_line(&test.title()),
        one_line(&result.reason)
    )
}

fn section(judged: &JudgedTest) -> String {
    let JudgedTest { test, result, .. } = judged;
    let head = format!("---- {}: {} ----", one_line(&test.title()), result.verdict.word());
    format!(
        "\n{}\n{}\n{}",
        console::paint(&head, console::BOLD, &std::io::stdout()),
        one_line(&result.reason),
        printable(&judged.account())
    )
}

/// Each failure in full, the tests that trust a sleep, and the counts.
pub fn closing_text(all: &[JudgedTest], gone: &[&Known], took: Duration) -> String {
    let mut text = String::new();
    for group in by_cause(all) {
        text += &section(group[0]);
        text.extend((group.len() > 1).then(|| {
            format!("The same lines decide {}:\n", count(group.len() as u64 - 1, "more test"))
        }));
        for other in &group[1..] {
            let _ = writeln!(
                text,
                "  {}\n    {}",
                one_line(&other.test.title()),
                printable(other.command().unwrap_or_default())
            );
        }
    }
    let others =
        with_verdict(all, TestVerdict::AlwaysFails).chain(with_verdict(all, TestVerdict::Unjudged));
    text.extend(
        others
            .filter(|judged| !judged.result.details.is_empty() && !judged.result.is_known)
            .map(section),
    );
    let mild = [
        (
            TestVerdict::Timing,
            "\nThese tests trust a sleep, and fail only on a machine that is slow enough:\n",
        ),
        (
            TestVerdict::Fragile,
            "\nThese tests fail only on what a specification allows, and Linux seldom does:\n",
        ),
    ];
    let each = |(verdict, heading)| {
        with_verdict(all, verdict)
            .enumerate()
            .map(move |(index, judged)| ((index == 0).then_some(heading), judged))
    };
    for (heading, judged) in mild.into_iter().flat_map(each) {
        text.extend(heading);
        let command = printable(judged.command().unwrap_or_default());
        let _ = writeln!(
            text,
            "  {} {}\n    {command}",
            one_line(&judged.test.title()),
            one_line(&judged.result.reason)
        );
    }
    let findings = Vec::from_iter(all.iter().flat_map(|judged| &judged.findings));
    for finding in findings.iter().filter(|finding| !finding.is_known) {
        let head = console::paint(
            &format!("---- finding: {} ----", one_line(&finding.headline)),
            console::BOLD,
            &std::io::stdout(),
        );
        let _ = write!(text, "\n{head}\n{}", printable(&finding.account));
    }
    text.extend((!gone.is_empty()).then(|| format!("\n{FILE} lists these as known, and they were not seen. If they are mended, take them out:\n")));
    text.extend(
        gone.iter()
            .map(|known| format!("  - {}: {}\n", one_line(&known.subject), one_line(&known.cause))),
    );
    let unwatched = BTreeSet::from_iter(all.iter().flat_map(|judged| &judged.result.unwatched));
    text.extend((!unwatched.is_empty()).then_some("\nThese ran without being searched:\n"));
    for what in unwatched {
        let tests = all.iter().filter(|judged| judged.result.unwatched.contains(what)).count();
        let _ = writeln!(text, "  - {} (in {})", one_line(what), count(tests as u64, "test"));
    }
    let mut counts = tally(all.iter().map(|judged| judged.result.verdict));
    counts.extend(
        (!findings.is_empty()).then(|| format!("; {}", count(findings.len() as u64, "finding"))),
    );
    let known = all.iter().filter(|judged| judged.result.is_known).count()
        + findings.iter().filter(|finding| finding.is_known).count();
    counts.extend((known > 0).then(|| format!(" ({known} known)")));
    let label = console::paint(&format!("{:>12}", "Summary"), console::BOLD, &std::io::stdout());
    let _ = writeln!(
        text,
        "\n{label} [{:>7.3}s] {}{}{counts}",
        took.as_secs_f64(),
        count(all.len() as u64, "test"),
        if all.is_empty() { "" } else { ": " }
    );
    for verdict in [TestVerdict::Fails, TestVerdict::AlwaysFails] {
        text.extend(
            with_verdict(all, verdict).map(|judged| result_line(judged.test, &judged.result)),
        );
    }
    text
}
