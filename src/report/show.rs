//! `show`: a schedule as a table, with a column for each thread.

use std::io::{self, Write};

use rustc_hash::FxHashMap;

use super::run::thread_list;
use super::timeline::{self, Row, RowEnd};
use super::{count, phrases, printable, shell_word};
use crate::schedule::{End, ProcessId, Schedule, ThreadId, signal_name};

/// A longer schedule is summarised, and only its two ends are listed.
const MAX_ROWS: u64 = 200;
const FIRST_ROWS: u64 = 20;
const LAST_ROWS: u64 = 40;
/// More threads than this do not fit side by side in a terminal.
const MAX_COLUMNS: u32 = 16;
/// How many of the most frequent ends of slices a summary lists.
const COMMONEST: usize = 12;

pub fn command_line(schedule: &Schedule) -> Option<String> {
    let header = schedule.header.as_ref()?;
    let invocation = header.wrapper.as_ref().map_or(&header.program, |wrapper| &wrapper.invocation);
    Some(invocation.arguments.iter().map(shell_word).collect::<Vec<_>>().join(" "))
}

pub fn counts(tally: crate::schedule::Tally) -> String {
    format!(
        "{}, {}, {}",
        phrases::threads_and_processes(tally),
        count(tally.switches, "switch"),
        count(tally.preemptions, "preemption")
    )
}

pub fn write(schedule: &Schedule, all: bool, out: &mut dyn Write) -> io::Result<()> {
    let mut line =
        |text: String| writeln!(out, "{}", printable(text.trim_end()).replace('\n', "\\n"));
    if let (Some(header), Some(command)) = (&schedule.header, command_line(schedule)) {
        let seed = header.seed.map(|seed| format!(", seed {seed}")).unwrap_or_default();
        line(format!("command    {command}"))?;
        line(format!("build id   {}", header.program.file.id))?;
        line(format!("scheduler  {}{seed}", header.scheduler))?;
    }
    line(format!("size       {}", counts(schedule.tally)))?;
    line(format!(
        "outcome    {}",
        schedule.outcome().map_or("not recorded".to_owned(), |outcome| outcome.to_string())
    ))?;
    if let Some(provenance) = schedule.provenance() {
        line(format!("failure    {}", phrases::standing(provenance)))?;
        provenance
            .delay
            .iter()
            .try_for_each(|delay| line(format!("delay      {}", phrases::delay(delay))))?;
    }
    process_lines(schedule).try_for_each(&mut line)?;
    if schedule.is_step_list {
        line(
            "threads    numbered as in GDB, where main is 1; in the list itself, main is 0"
                .to_owned(),
        )?;
    }

    let total = timeline::rows(schedule).count() as u64;
    let summarised = !all && total > MAX_ROWS;
    let columns = if schedule.tally.threads <= MAX_COLUMNS { schedule.tally.threads } else { 0 };
    let heads: String = (1..=columns).map(|thread| format!("{thread:>3}")).collect();
    line(String::new())?;
    line(format!("{:>7}{heads}", "switch"))?;
    let (mut exited, mut born) = (vec![false; columns as usize], 1);
    for (row, number) in timeline::rows(schedule).zip(1..) {
        born = born.max(row.thread.0);
        if summarised && number == FIRST_ROWS + 1 {
            line(format!(
                "{:>7}   {} more; --all lists them",
                "...",
                total - FIRST_ROWS - LAST_ROWS
            ))?;
        }
        if !summarised || number <= FIRST_ROWS || number > total - LAST_ROWS {
            let cell = |thread: u32| match thread {
                _ if thread == row.thread.0 => mark(&row),
                _ if thread > born || exited[ThreadId(thread).index()] => ' ',
                _ => '.',
            };
            let cells: String =
                (1..=columns).map(|thread| format!("{:>3}", cell(thread))).collect();
            let number = if number == total && !schedule.has_directives {
                "end".to_owned()
            } else {
                number.to_string()
            };
            line(format!(
                "{number:>7}{cells}   thread {}{} {}",
                row.thread,
                cause(&row),
                row.sentence(schedule)
            ))?;
        }
        if let (RowEnd::Recorded { end: End::Exited, .. }, Some(gone)) =
            (&row.ending, exited.get_mut(row.thread.index()))
        {
            *gone = true;
        }
    }
    if summarised {
        line(String::new())?;
        line("the commonest switches".to_owned())?;
        commonest(schedule)
            .into_iter()
            .try_for_each(|(times, what)| line(format!("{times:>7}   a thread {what}")))?;
    }
    if let Some(finding) = &schedule.finding {
        for (lead, witness) in phrases::in_order(&finding.pair) {
            line(format!("deciding order: {lead:<6} {}", phrases::deciding_operation(witness)))?;
        }
        phrases::diagnosis(&finding.diagnosis).try_for_each(|sentence| line(sentence.clone()))?;
    }
    for witness in schedule.finding.iter().flat_map(|finding| &finding.waits) {
        let holder =
            witness.holder.map(|holder| format!(", for thread {holder}")).unwrap_or_default();
        line(format!(
            "deadlock: thread {} {} at {}{holder}",
            witness.thread,
            timeline::what_happened(End::Blocked, &witness.site),
            witness.site.source
        ))?;
    }
    Ok(())
}

/// Each process's program, threads and end, if there are several.
fn process_lines(schedule: &Schedule) -> impl Iterator<Item = String> {
    let tree = &schedule.processes;
    let mut threads = vec![Vec::new(); tree.all.len()];
    (1..=schedule.tally.threads)
        .map(ThreadId)
        .for_each(|thread| threads[tree.of(thread).0].push(thread));
    tree.all.iter().zip(threads).enumerate().filter(|_| tree.all.len() > 1).map(
        |(index, (record, threads))| {
            let (process, end) =
                (ProcessId(index), record.outcome.map(|outcome| format!(", ends with {outcome}")));
            format!(
                "process {process:<2} {}: {}{}",
                schedule.program_name(process),
                thread_list(&threads),
                end.unwrap_or_default()
            )
        },
    )
}

fn mark(row: &Row) -> char {
    match row.ending {
        RowEnd::Recorded { end, .. } if end.is_preemption() => '!',
        RowEnd::Recorded { end: End::Exited | End::Finished, .. } => 'x',
        _ => 'o',
    }
}

fn cause(row: &Row) -> String {
    let woken = row.woken_by.map(|waker| format!("woken by {waker}"));
    let signals = row.signals.iter().map(|&number| format!("gets {}", signal_name(number)));
    let causes: Vec<String> = woken
        .into_iter()
        .chain(row.timed_out.then(|| "time is up".to_owned()))
        .chain(signals)
        .collect();
    if causes.is_empty() { String::new() } else { format!(" ({})", causes.join(", ")) }
}

fn commonest(schedule: &Schedule) -> Vec<(u64, String)> {
    let mut by_site: FxHashMap<(u32, &str), (u64, Row)> = FxHashMap::default();
    for row in timeline::rows(schedule) {
        if let RowEnd::Recorded { end, site } = row.ending {
            by_site.entry((site, timeline::kind(end))).or_insert((0, row)).0 += 1;
        }
    }
    let mut by_sentence: FxHashMap<String, u64> = FxHashMap::default();
    for (times, row) in by_site.into_values() {
        *by_sentence.entry(row.sentence(schedule)).or_insert(0) += times;
    }
    let mut sorted: Vec<(u64, String)> =
        by_sentence.into_iter().map(|(what, times)| (times, what)).collect();
    sorted.sort_unstable_by(|a, b| b.cmp(a));
    sorted.truncate(COMMONEST);
    sorted
}
