//! A bug on one screen.

use std::fmt::Write;

use super::silent::SilentBug;
use crate::explore::Bug;
use crate::mapping::{Image, source_line};
use crate::report::complaint::complaint;
use crate::report::phrases::{self, telling_line, thread_name};
use crate::report::timeline::{self, Row, RowEnd};
use crate::report::{count, run, show};
use crate::schedule::Outcome;
use crate::schedule::Witness;
use crate::schedule::{Schedule, Site, ThreadId};

/// Together these keep the explanation to about one screen.
const OUTPUT_LINES: usize = 5;
const STORY_ROWS: usize = 7;
const FAILURE_LINES: usize = 14;
const LINE_WIDTH: usize = 160;

fn clipped(line: &str) -> String {
    line.chars().take(LINE_WIDTH).collect()
}

fn quoted_line(site: &Site, images: &[Option<&'static Image>]) -> String {
    let text =
        telling_line(site, images).and_then(|(file, line)| Some((line, source_line(&file, line)?)));
    text.map(|(line, text)| format!("      {line:>4} | {}\n", clipped(text.trim())))
        .unwrap_or_default()
}

fn story(schedule: &Schedule, images: &[Option<&'static Image>]) -> String {
    let rows: Vec<Row> = timeline::rows(schedule).take(100_000).collect();
    let is_preempted =
        |row: &Row| matches!(row.ending, RowEnd::Recorded { end, .. } if end.is_preemption());
    let involved: Vec<ThreadId> = schedule
        .finding
        .iter()
        .flat_map(|finding| &finding.pair)
        .map(|witness| witness.thread)
        .collect();
    let importance = |index: usize| match () {
        () if index + 1 == rows.len() => 0,
        () if is_preempted(&rows[index]) => 1,
        () if involved.contains(&rows[index].thread) => 2,
        () if index > 0 && is_preempted(&rows[index - 1]) => 3,
        () => 4,
    };
    let mut shown: Vec<usize> = (0..rows.len()).rev().collect();
    shown.sort_by_key(|&index| importance(index));
    shown.truncate(STORY_ROWS);
    shown.sort_unstable();
    let (mut text, mut next) = (String::new(), 0);
    for index in shown {
        if index > next {
            let _ = writeln!(text, "      ({})", count((index - next) as u64, "more switch"));
        }
        let row = &rows[index];
        let _ = writeln!(
            text,
            "  {:>2}. {} {}",
            index + 1,
            thread_name(schedule, row.thread),
            row.sentence(schedule)
        );
        text.extend(
            row.site(schedule).filter(|_| is_preempted(row)).map(|site| quoted_line(site, images)),
        );
        next = index + 1;
    }
    text
}

/// The failure with its stack, and what the program has said.
pub fn failure_on_one_screen(Bug { report, output, .. }: &Bug) -> String {
    let ending = run::with_names(
        &run::ending_within(report, FAILURE_LINES).unwrap_or_default(),
        &report.names,
    );
    let mut text: String = ending.lines().map(|line| format!("  {line}\n")).collect();
    let output = String::from_utf8_lossy(output);
    let said = complaint(&output);
    // A check that aborts without a word is named by its line.
    if let ([only], None) = (&report.threads[..], &said)
        && let Some(line) =
            run::line_text(&only.stack).filter(|_| matches!(report.outcome, Outcome::Signal(_)))
    {
        let _ = writeln!(text, "      {:>4} | {}", only.site.source.line, clipped(&line));
    }
    let last = said.clone().unwrap_or_else(|| {
        let lines: Vec<&str> = output.lines().filter(|line| !line.trim().is_empty()).collect();
        lines[lines.len().saturating_sub(OUTPUT_LINES)..].to_vec()
    });
    if !last.is_empty() {
        text += if said.is_some() { "The program said:\n" } else { "The program's last output:\n" };
        text.extend(last.into_iter().map(|line| format!("  | {}\n", clipped(line))));
    }
    text
}

/// Each with the word that leads it in, its line, and the callers that tell it from the others.
fn operations<'a>(
    all: impl Iterator<Item = (&'static str, &'a Witness)>,
    images: &[Option<&'static Image>],
) -> String {
    let (all, mut text, mut quoted) = (Vec::from_iter(all), String::new(), Vec::new());
    let witnesses = Vec::from_iter(all.iter().map(|(_, witness)| *witness));
    for (lead, witness) in all {
        let _ = writeln!(text, "  {lead:<6} {}", phrases::deciding_operation(witness));
        let callers = phrases::callers(witness, &witnesses)
            .iter()
            .map(|caller| format!("           called from {caller}\n"));
        let lines = quoted_line(&witness.site, images) + &callers.collect::<String>();
        if !quoted.contains(&lines) {
            text += &lines;
            quoted.push(lines);
        }
    }
    text
}

pub fn finding_on_one_screen(bug: &SilentBug, images: &[Option<&'static Image>]) -> String {
    let all = ["", "while"].into_iter().zip(&bug.finding.pair);
    format!("{}{}\n", operations(all, images), bug.finding.diagnosis.summary)
}

/// The failure, with its story and the deciding operations.
pub fn bug_on_one_screen(bug: &Bug, images: &[Option<&'static Image>]) -> String {
    let (mut text, schedule) = (failure_on_one_screen(bug), &bug.schedule);
    let _ = write!(
        text,
        "The schedule ({}):\n{}",
        show::counts(schedule.tally),
        run::with_names(&story(schedule, images), &bug.report.names)
    );
    let pair = bug.deciding();
    if !pair.is_empty() {
        text += "The order that decides it:\n";
    } else if schedule.tally.preemptions > 0
        && bug.provenance.needs.is_empty()
        && bug.provenance.delay.is_none()
        && schedule.finding.iter().all(|finding| finding.diagnosis.summary.is_empty())
    {
        text += "No one order of two operations could be shown to decide it.\n";
    }
    text += &run::with_names(&operations(phrases::in_order(pair), images), &bug.report.names);
    let sentences =
        schedule.finding.iter().flat_map(|finding| phrases::diagnosis(&finding.diagnosis));
    text.extend(sentences.map(|sentence| format!("{sentence}\n")));
    text.extend(
        phrases::needs(&bug.provenance, schedule.tally).map(|needs| format!("It {needs}.\n")),
    );
    if let Some(delay) = &bug.provenance.delay {
        let _ = writeln!(
            text,
            "It {}: a wait runs out while others could still run, as on a busy machine.",
            phrases::delay(delay)
        );
    }
    text
}
