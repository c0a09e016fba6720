//! Where a run stands, in words.

use super::policy::DebugPolicy;
use crate::engine::Engine;
use crate::error::Result;
use crate::replay::expectation;
use crate::report::{phrases, timeline};
use crate::schedule::{End, Schedule, ThreadId, Turn, describe_until};

/// How many turns `info schedule` looks ahead.
const LOOK_AHEAD: usize = 3;

fn of_total(total: Option<u64>) -> String {
    total.map(|total| format!(" of {total}")).unwrap_or_default()
}

/// `thread 2`, or `thread 4 (process 2, server; GDB's thread 1)`.
pub fn thread_label(engine: &Engine, thread: ThreadId) -> String {
    let Some((process, program)) = engine.process_label(thread) else {
        return format!("thread {thread}");
    };
    let in_gdb = engine.threadnum(thread).map(|number| format!("; GDB's thread {number}"));
    format!(
        "thread {thread} ({}{})",
        phrases::process_name(process, &program),
        in_gdb.unwrap_or_default()
    )
}

/// `Switch 3 of 7: thread 2 blocks in ...`. `total` is the schedule's number of switches.
pub fn switch_line(
    engine: &mut Engine,
    policy: &DebugPolicy,
    total: Option<u64>,
) -> Result<String> {
    let stopped = match policy.last {
        Some((thread, End::Exited)) => {
            format!("thread {thread} exits at {}", policy.exited_at.clone().unwrap_or_default())
        }
        Some((thread, end)) => {
            let site = engine.site(thread)?;
            let holder = engine
                .blockage(thread)
                .and_then(|blockage| blockage.holder)
                .map(|holder| format!(", waiting for thread {holder}"));
            format!(
                "thread {thread} {} at {}{}",
                timeline::what_happened(end, &site),
                site.source,
                holder.unwrap_or_default()
            )
        }
        None => String::new(),
    };
    Ok(format!("Switch {}{}: {stopped}", policy.switch, of_total(total)))
}

/// What `goto race` has stopped at.
pub fn race_lines(schedule: &Schedule) -> String {
    let pair = schedule.finding.iter().flat_map(|finding| &finding.pair);
    let leads = std::iter::once("Next, ").chain(std::iter::repeat("That comes before "));
    pair.zip(leads)
        .map(|(witness, lead)| format!("{lead}{}.\n", phrases::deciding_operation(witness)))
        .collect()
}

/// Leaves out each slice after which its thread just goes on.
fn without_cuts(turns: impl Iterator<Item = Turn>) -> impl Iterator<Item = Turn> {
    let mut turns = turns.peekable();
    std::iter::from_fn(move || {
        let mut turn = turns.next()?;
        while matches!(&turn, Turn::Slice(slice) if slice.end.is_preemption())
            && let Some(next) = turns.next_if(|next| next.thread() == turn.thread())
        {
            turn = next;
        }
        Some(turn)
    })
}

pub fn info_schedule(
    engine: &mut Engine,
    policy: &DebugPolicy,
    total: Option<u64>,
    is_on_schedule: bool,
) -> Result<String> {
    let position = match (engine.outcome(), policy.switch) {
        (Some(outcome), switch) => format!("At the end ({outcome}), after switch {switch}"),
        (None, switch) if policy.at_switch => format!("At switch {switch}"),
        (None, 0) => "At the start, after switch 0".to_owned(),
        (None, switch) => format!("After switch {switch}"),
    };
    let mut text = format!(
        "{position}{}, {} the schedule.\n",
        of_total(total),
        if is_on_schedule { "on" } else { "off" }
    );
    if let Some(follow) = &policy.follow {
        let current =
            follow.slice().cloned().map(Turn::Slice).or(follow.directive().map(Turn::Directive));
        let turns = without_cuts(current.into_iter().chain(follow.upcoming()));
        for (index, turn) in turns.take(LOOK_AHEAD).enumerate() {
            let what = match &turn {
                Turn::Slice(slice) => format!("is to {}", expectation(&follow.schedule, slice)),
                Turn::Directive(directive) => format!("runs: {}", describe_until(&directive.until)),
            };
            text += &format!(
                "{} thread {} {what}\n",
                if index == 0 { "Next:" } else { "Then:" },
                turn.thread()
            );
        }
    }
    let next = engine.current().or(policy.chosen());
    for thread in (0..engine.threads().len()).map(ThreadId::from_index) {
        let state = match engine.blockage(thread).filter(|_| !engine.can_run(thread)) {
            _ if engine.thread(thread).has_exited() => "has finished".to_owned(),
            Some(blockage) => format!("waits for {blockage}, at {}", engine.site(thread)?.source),
            None => format!("can run, at {}", engine.site(thread)?.source),
        };
        text += &format!(
            "{} {} {state}\n",
            if next == Some(thread) { '*' } else { ' ' },
            thread_label(engine, thread)
        );
    }
    Ok(text)
}

/// The thread that follows `switch`, and what to tell the user of its running next. The inner error says why it cannot.
pub fn next_thread(
    engine: &mut Engine,
    policy: &DebugPolicy,
    argument: &str,
) -> Result<Result<(ThreadId, String), String>> {
    let Ok(thread) = argument.parse().map(ThreadId) else {
        return Ok(Err("Usage: switch THREAD".to_owned()));
    };
    let Some(state) = engine.threads().get(thread.index()) else {
        return Ok(Err(format!(
            "Thread {thread} does not exist. `info schedule` lists the threads."
        )));
    };
    if state.has_exited() {
        return Ok(Err(format!("Thread {thread} cannot run: it has finished.")));
    }
    let is_timed = state.wait().is_some_and(|wait| wait.deadline.is_some());
    if let Some(blockage) =
        engine.blockage(thread).filter(|_| !is_timed && policy.chosen() != Some(thread))
    {
        return Ok(Err(format!(
            "Thread {thread} cannot run: it is blocked. It waits for {blockage}, at {}.",
            engine.site(thread)?.source
        )));
    }
    if let Some(outcome) = engine.outcome() {
        return Ok(Err(format!("The run has ended with {outcome}. Go `back` first.")));
    }
    let left = if policy.follow.is_some() { "Leaving the schedule. " } else { "" };
    let expires = if is_timed && !engine.can_run(thread) { ", once its time is up" } else { "" };
    Ok(Ok((thread, format!("{left}Thread {thread} runs next{expires}."))))
}
