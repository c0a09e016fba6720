//! How a run ended, in words.

use std::fmt::Write;

use super::phrases;
use crate::engine::{RunReport, ThreadReport};
use crate::machine::EndReason;
use crate::mapping::{Frame, portable_path, source_line, without_arguments};
use crate::schedule::{Outcome, ThreadId};
use regex::{Captures, Regex};
use std::collections::{BTreeMap, BTreeSet};
use std::sync::LazyLock;

/// A stack is cut after this many frames, and a report after this many groups of threads.
const MAX_FRAMES: usize = 12;
const MAX_THREADS: usize = 64;

/// The user's frames, and the library call that leads out of the innermost.
pub fn stack(frames: &[Frame], indent: &str) -> String {
    let first = Frame::most_telling(frames).unwrap_or(0);
    let has_own = frames.iter().any(|frame| !frame.is_library());
    let named = |frame: &&Frame| !frame.function.contains("+0x");
    let inner = frames[..first].iter().rev().find(named);
    let outer = frames[first..].iter().filter(|frame| !has_own || !frame.is_library());
    let mut text = String::new();
    for frame in inner.into_iter().chain(outer).take(MAX_FRAMES) {
        let _ = match frame.line {
            0 => writeln!(text, "{indent}in {}", without_arguments(&frame.function)),
            line => writeln!(
                text,
                "{indent}in {} at {}:{line}",
                without_arguments(&frame.function),
                portable_path(&frame.file).display()
            ),
        };
    }
    text
}

/// The text of the line at which a thread stands.
pub fn line_text(frames: &[Frame]) -> Option<String> {
    let frame = &frames[Frame::most_telling(frames)?];
    Some(source_line(&frame.file, frame.line)?.trim().to_owned())
}

/// Follows "thread 2", in a run with several processes.
pub fn process_of(report: &ThreadReport) -> String {
    let name =
        report.process.as_ref().map(|(process, program)| phrases::process_name(*process, program));
    name.map(|name| format!(" ({name})")).unwrap_or_default()
}

fn killed(report: &ThreadReport, outcome: Outcome) -> String {
    format!(
        "thread {}{} was killed by {outcome} at {}\n{}",
        report.thread,
        process_of(report),
        report.site.source,
        stack(&report.stack, "      ")
    )
}

pub fn thread_list(threads: &[ThreadId]) -> String {
    let numbers: Vec<String> = threads.iter().map(ToString::to_string).collect();
    format!("thread{} {}", if threads.len() == 1 { "" } else { "s" }, numbers.join(", "))
}

/// `thread 3 reads` as `thread 3 "worker" reads`, for the first thread in each line that has a name.
pub fn with_names(text: &str, names: &BTreeMap<ThreadId, String>) -> String {
    static THREAD: LazyLock<Regex> = LazyLock::new(|| {
        Regex::new(r"(?m)^( *(?:\d+\. |[a-z]+ +)?thread )(\d+)\b").expect("a valid pattern")
    });
    let named = THREAD.replace_all(text, |found: &Captures| {
        let name = found[2].parse().ok().and_then(|number| names.get(&ThreadId(number)));
        name.map_or_else(|| found[0].to_owned(), |name| format!("{} {name:?}", &found[0]))
    });
    named.into_owned()
}

/// Each thread with what it waits for, and those that are alike together. First come a deadlock's cycle and the threads that
/// others wait for. Of the rest, there are as many as fit into so many lines.
pub fn threads(reports: &[ThreadReport], most_lines: usize) -> String {
    let (cycle, holder) =
        (deadlock_cycle(reports), |report: &ThreadReport| report.blockage.as_ref()?.holder);
    let awaited = BTreeSet::from_iter(reports.iter().filter_map(holder));
    let rank = |report: &ThreadReport| match () {
        () if cycle.contains(&report.thread) => 0,
        () if awaited.contains(&report.thread) => 1,
        () if holder(report).is_some() => 2,
        () if report.stack.iter().any(|frame| frame.function.starts_with("test::"))
            && report.thread == ThreadId::MAIN =>
        {
            4
        }
        () => 3,
    };
    let (mut sorted, mut groups) =
        (Vec::from_iter(reports), Vec::<(Vec<ThreadId>, String, u8)>::new());
    let is_crowded = reports.len() > 12.min(most_lines / 2);
    sorted.sort_by_key(|report| rank(report));
    for report in sorted {
        let state = report
            .blockage
            .as_ref()
            .map_or("is running".to_owned(), |blockage| format!("waits for {blockage}"));
        let text = format!("{} {state}\n{}", process_of(report), stack(&report.stack, "      "));
        match groups.iter_mut().find(|group| group.1 == text).filter(|_| is_crowded) {
            Some(group) => group.0.push(report.thread),
            None => groups.push((vec![report.thread], text, rank(report))),
        }
    }
    let (mut text, mut left_out) = (String::new(), 0);
    for (index, (threads, rest, rank)) in groups.iter().enumerate() {
        let fits = left_out == 0
            && index < MAX_THREADS
            && (*rank == 1 || text.lines().count() + rest.lines().count() <= most_lines);
        if *rank == 0 || index == 0 || fits {
            let _ = write!(text, "  {}{rest}", thread_list(threads));
        } else {
            left_out += threads.len();
        }
    }
    text.extend((left_out > 0).then(|| {
        format!("  and {}; `replay` lists them all\n", super::count(left_out as u64, "more thread"))
    }));
    text
}

/// A chain of threads, each of which waits for the next, that comes back to its start.
pub fn cycle(
    holder: impl Fn(ThreadId) -> Option<ThreadId>,
    threads: impl Iterator<Item = ThreadId>,
) -> Vec<ThreadId> {
    for start in threads {
        let mut chain = vec![start];
        while let Some(next) = chain.last().and_then(|&last| holder(last)) {
            if let Some(index) = chain.iter().position(|&seen| seen == next) {
                return chain.split_off(index);
            }
            chain.push(next);
        }
    }
    Vec::new()
}

pub fn deadlock_cycle(reports: &[ThreadReport]) -> Vec<ThreadId> {
    let holder = |thread: ThreadId| {
        reports.iter().find(|report| report.thread == thread)?.blockage.as_ref()?.holder
    };
    cycle(holder, reports.iter().map(|report| report.thread))
}

/// What there is to say about how a run has ended, and about the children that crashed on the way.
pub fn ending(report: &RunReport) -> Option<String> {
    ending_within(report, usize::MAX)
}

/// The same, with a list of threads cut to about so many lines.
pub fn ending_within(report: &RunReport, most_lines: usize) -> Option<String> {
    crashes(report).chain(last_moment(report, most_lines)).reduce(|text, more| text + &more)
}

pub fn crashes(report: &RunReport) -> impl Iterator<Item = String> {
    let crashes = report.crashes.iter().filter(|_| report.outcome != Outcome::Exit(0));
    crashes.map(|(outcome, thread)| killed(thread, *outcome))
}

/// For an end other than an exit, a divergence or a stop.
pub fn last_moment(report: &RunReport, most_lines: usize) -> Option<String> {
    let of = |thread: ThreadId| report.threads.iter().find(|candidate| candidate.thread == thread);
    Some(match (report.outcome, &report.end_reason) {
        _ if report.outcome == Outcome::Deadlock || report.has_stalled => {
            let cycle = deadlock_cycle(&report.threads);
            let names: Vec<String> = cycle
                .iter()
                .chain(cycle.first())
                .map(|thread| format!("thread {thread}"))
                .collect();
            let cycle = if names.is_empty() {
                String::new()
            } else {
                format!("  the cycle: {}\n", names.join(" -> "))
            };
            let mut blockages = report.threads.iter().filter_map(|thread| thread.blockage.as_ref());
            let headline = match blockages.any(|blockage| blockage.has_deadline) {
                _ if report.has_stalled => {
                    "no thread could run until a signal came, whose handler has ended the program"
                }
                true => "some threads wait for each other, and the rest only wake to wait again",
                false => "no thread can ever run again",
            };
            format!("deadlock: {headline}\n{}{cycle}", threads(&report.threads, most_lines))
        }
        (Outcome::Timeout, Some(EndReason::Starving(thread))) => {
            let at = of(*thread).map(|starver| starver.site.source.to_string()).unwrap_or_default();
            format!(
                "thread {thread} starves the others: it is in a loop at {at} that has no clock, so no position can name a place to preempt it\n{}  help: rebuild with `prep-gdb cc`, `prep-gdb c++` or `prep-gdb cargo`; if the loop does end, give it time with --timeout\n",
                threads(&report.threads, most_lines)
            )
        }
        (Outcome::Timeout, Some(EndReason::Livelock)) => format!(
            "livelock: the threads spin or wait, and none gets anywhere\n{}",
            threads(&report.threads, most_lines)
        ),
        (Outcome::Timeout, _) => {
            format!(
                "time-out: the run did not end in time\n{}",
                threads(&report.threads, most_lines)
            )
        }
        (Outcome::Misuse(_), _) => {
            let last = report.last.and_then(of)?;
            format!(
                "thread {}{} has come to {} at {}\n{}",
                last.thread,
                process_of(last),
                report.outcome,
                last.site.source,
                stack(&last.stack, "      ")
            )
        }
        (Outcome::Signal(_), _) => match report.last.and_then(of) {
            Some(last) => killed(last, report.outcome),
            None => format!("the program was killed by {}, from outside\n", report.outcome),
        },
        _ => return None,
    })
}
