//! Saying how a run has left its schedule.

use super::exact::Difference;
use crate::engine::{Engine, Trouble};
use crate::error::{Message, Result};
use crate::schedule::{End, Outcome, Schedule, Site, Slice, ThreadId};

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

pub fn headline(engine: &Engine, schedule: &Schedule, thread: Option<ThreadId>) -> Message {
    let tally = engine.tally();
    let switching = thread.zip(tally.last_thread()).is_some_and(|(next, last)| next != last);
    let (number, total) = (tally.switches + u64::from(switching), schedule.tally.switches);
    Message::new(match (number, total) {
        (0, 0) => "the run left the schedule, which has no switch".to_owned(),
        (0, _) => format!("the run left the schedule before switch 1 of {total}"),
        _ => format!("the run left the schedule at switch {number} of {total}"),
    })
}

pub fn of_slice(
    engine: &mut Engine,
    schedule: &Schedule,
    expected: &Slice,
    difference: Difference,
) -> Result<Message> {
    let site = engine.site(expected.thread)?;
    let (at, (span, wanted)) = (&site.source, (engine.span(), expected.span));
    let but = match (engine.trouble(), difference) {
        (Some(Trouble::Unanswered(what)), _) => format!("{what}, at {at}"),
        (Some(Trouble::Starving(_)), _) => format!("it is in a loop that never ends, at {at}"),
        (_, Difference::Overdue) => {
            format!("it was still running long after it should have got there, at {at}")
        }
        (_, Difference::Contents) => {
            "on the way there, it made other system calls or wrote other output".to_owned()
        }
        (_, Difference::Ended(End::Blocked)) => format!("it blocked{} at {at}", operation(&site)),
        (_, Difference::Ended(End::Spinning)) => format!("it is spinning at {at}"),
        (_, Difference::Ended(End::Exited)) => format!("it exited at {at}"),
        (_, Difference::Ended(End::Finished)) => match engine.outcome() {
            Some(outcome) => format!("it ended the program with {outcome} at {at}"),
            None => format!("it called exec at {at}"),
        },
        _ => format!("it went on to {at}{}", operation(&site)),
    };
    let mut message = headline(engine, schedule, Some(expected.thread))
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

pub fn of_outcome(
    engine: &mut Engine,
    schedule: &Schedule,
    expected: Outcome,
    but: &str,
) -> Message {
    let last = engine.tally().last_thread().filter(|last| engine.live().contains(last));
    let at = last
        .and_then(|last| engine.site(last).ok())
        .map(|site| format!(", at {}", site.source))
        .unwrap_or_default();
    headline(engine, schedule, None)
        .detail("expected", format!("the program to end with {expected}"))
        .detail("but", format!("{but}{at}"))
}

/// Adds the likeliest cause.
pub fn with_help(mut message: Message, engine: &Engine, other_arguments: bool) -> Message {
    let mut changed = engine.changed_files().to_vec();
    changed.dedup();
    for file in changed.iter().rev().take(5) {
        message = message.detail(
            "help",
            format!("{file} has changed since it was recorded; restore it, or record again"),
        );
    }
    if other_arguments {
        message.detail("help", "the arguments are not the recorded ones")
    } else if changed.is_empty() {
        message.detail("help", "files, the network, child processes and the environment are live; keep a variable that the program reads with `record --env`")
    } else {
        message
    }
}
