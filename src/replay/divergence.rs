//! Saying how a run has left its schedule.

use super::exact::Difference;
use crate::engine::{SliceView, View};
use crate::error::{Message, Result};
use crate::machine::{EndReason, VariableChange};
use crate::report::count;
use crate::schedule::{Clock, End, Outcome, Schedule, Site, Slice, ThreadId};

/// How many changed files, and how many changed variables, are named. More would bury the likeliest.
const MAX_CAUSES: usize = 5;

/// ` in pthread_mutex_lock (queue.lock)`, or nothing.
fn operation(site: &Site) -> String {
    match (site.operation.as_str(), site.variable.as_str()) {
        ("", _) => String::new(),
        (operation, "") => format!(" in {operation}"),
        (operation, variable) => format!(" in {operation} on `{variable}`"),
    }
}

/// Follows "expected thread 3 to".
pub fn expectation(schedule: &Schedule, slice: &Slice) -> String {
    let site = &schedule.sites[slice.site as usize];
    let what = match slice.end {
        End::Blocked => format!("block{}", operation(site)),
        End::Spinning => "spin".to_owned(),
        End::Exited => "exit".to_owned(),
        End::Finished => schedule.outcome().map_or_else(
            || "end the program".to_owned(),
            |outcome| format!("end the program with {outcome}"),
        ),
        _ => "be preempted".to_owned(),
    };
    format!("{what} at {}", site.source)
}

pub fn headline(view: &View, schedule: &Schedule, thread: Option<ThreadId>) -> Message {
    let tally = view.tally();
    let switching = thread.zip(tally.last_thread()).is_some_and(|(next, last)| next != last);
    let (number, total) = (tally.switches + u64::from(switching), schedule.tally.switches);
    Message::new(match (number, total) {
        (0, 0) => "the run left the schedule, which has no switch".to_owned(),
        (0, _) => format!("the run left the schedule before switch 1 of {total}"),
        _ => format!("the run left the schedule at switch {number} of {total}"),
    })
}

/// `after 2 fewer ticks of the clock`: how a slice that ends in the expected way is still another.
fn other_length(span: Clock, wanted: Clock) -> Option<String> {
    let compare = |actual: u64, recorded: u64, noun: &str| {
        let than = if actual < recorded { "fewer" } else { "more" };
        let difference = actual.abs_diff(recorded);
        (difference > 0).then(|| count(difference, &format!("{than} {noun}")))
    };
    let parts = [
        compare(span.calls, wanted.calls, "system call"),
        compare(span.ticks, wanted.ticks, "tick"),
    ];
    let parts: Vec<String> = parts.into_iter().flatten().collect();
    (!parts.is_empty()).then(|| format!("after {}", parts.join(" and ")))
}

pub fn of_slice(
    view: &mut SliceView,
    schedule: &Schedule,
    expected: &Slice,
    difference: Difference,
) -> Result<Message> {
    let site = view.site(expected.thread)?;
    let (at, (span, wanted)) = (&site.source, (view.span(), expected.span));
    let recorded = &schedule.sites[expected.site as usize];
    let is_other_outcome = expected.end == End::Finished && view.outcome() != schedule.outcome();
    let looks_alike = |end: End| {
        let same_end = end == expected.end || (end.is_preemption() && expected.end.is_preemption());
        same_end && site.source == recorded.source && !is_other_outcome
    };
    if let Some(EndReason::OtherCall(what)) = view.end_reason() {
        let expected_call = format!(
            "thread {} to make the recorded call, with the same output and paths",
            expected.thread
        );
        return Ok(headline(view, schedule, Some(expected.thread))
            .detail("expected", expected_call)
            .detail("but", format!("it {what}, at {at}")));
    }
    let but = match (view.end_reason(), difference) {
        (Some(EndReason::Unanswered(what)), _) => format!("{what}, at {at}"),
        (Some(EndReason::Starving(_)), _) => format!("it is in a loop that never ends, at {at}"),
        (_, Difference::Overdue) => {
            format!("it was still running long after it should have got there, at {at}")
        }
        (_, Difference::Contents) => {
            "on the way there, it made other system calls or wrote other output".to_owned()
        }
        (_, Difference::Ended(end)) if looks_alike(end) => match other_length(span, wanted) {
            Some(length) => format!("it got there another way, {length} than in the recording"),
            None => format!(
                "it stopped at another instruction, not at {}",
                schedule.place_name(recorded.place)
            ),
        },
        (_, Difference::Ended(End::Blocked)) => format!("it blocked{} at {at}", operation(&site)),
        (_, Difference::Ended(End::Spinning)) => format!("it is spinning at {at}"),
        (_, Difference::Ended(End::Exited)) => format!("it exited at {at}"),
        (_, Difference::Ended(End::Finished)) => match view.outcome() {
            Some(outcome) => format!("it ended the program with {outcome} at {at}"),
            None => format!("it called exec at {at}"),
        },
        _ => format!("it went on to {at}{}", operation(&site)),
    };
    let mut message = headline(view, schedule, Some(expected.thread))
        .detail(
            "expected",
            format!("thread {} to {}", expected.thread, expectation(schedule, expected)),
        )
        .detail("but", but);
    if span != wanted {
        let counts = format!(
            "{} calls and {} ticks into the slice, against {} and {} recorded",
            span.calls, span.ticks, wanted.calls, wanted.ticks
        );
        message = message.detail("clock", counts);
    }
    Ok(message)
}

pub fn of_outcome(view: &mut View, schedule: &Schedule, expected: Outcome, but: &str) -> Message {
    let last = view.tally().last_thread().filter(|last| view.live().contains(last));
    let at = last
        .and_then(|last| view.site(last).ok())
        .map(|site| format!(", at {}", site.source))
        .unwrap_or_default();
    headline(view, schedule, None)
        .detail("expected", format!("the program to end with {expected}"))
        .detail("but", format!("{but}{at}"))
}

/// The variables that may be the cause. If the program's own code names any, only those.
fn suspect_variables(view: &View) -> Vec<String> {
    let mut changed = view.evidence().changed_variables(view.space());
    if changed.iter().any(|(.., is_named)| *is_named) {
        changed.retain(|(.., is_named)| *is_named);
    }
    changed.sort_by_key(|(_, change, _)| *change);
    let describe = |(name, change, _): (String, VariableChange, bool)| match change {
        VariableChange::Value => {
            format!("the variable {name} has another value than in the recording")
        }
        VariableChange::Unset => {
            format!("the variable {name} was set in the recording, and is not now")
        }
        VariableChange::Set => format!("the variable {name} is set, and was not in the recording"),
    };
    changed.into_iter().take(MAX_CAUSES).map(describe).collect()
}

/// Adds the likely causes.
pub fn with_help(message: Message, view: &View, other_arguments: bool) -> Message {
    let files = view.evidence().changed_files().iter().rev().take(MAX_CAUSES);
    let mut causes: Vec<String> = files
        .map(|file| {
            format!("{file} has changed since it was recorded; restore it, or record again")
        })
        .collect();
    causes.extend(other_arguments.then(|| "the arguments are not the recorded ones".to_owned()));
    causes.extend(view.evidence().changed_results().iter().rev().cloned());
    let variables = suspect_variables(view);
    let remedy = match (variables.is_empty(), causes.is_empty()) {
        (false, _) => Some("a schedule keeps a variable's value only if it is given with `--env`"),
        (true, true) => Some(
            "the contents of files, the network and the environment are live; keep a variable that the program reads with `record --env`",
        ),
        (true, false) => None,
    };
    let lines = causes.into_iter().chain(variables).chain(remedy.map(str::to_owned));
    lines.fold(message, |message, line| message.detail("help", line))
}
