//! What a search has and has not shown, in words.

use std::time::Duration;

use super::bug::Bug;
use super::found::Found;
use super::native::Native;
use super::progress::Progress;
use super::search::Search;
use crate::error::Message;
use crate::machine::Fact;
use crate::report::phrases::{self, threads_and_processes};
use crate::report::{count, seconds};

pub fn pace(progress: &Progress) -> String {
    let seconds = progress.elapsed.as_secs_f64();
    let rate = progress.runs as f64 / seconds.max(1e-3);
    format!(
        "{} in {seconds:.1} s, {rate:.0} runs/s, {}",
        count(progress.runs, "run"),
        count(progress.interleavings(), "distinct interleaving")
    )
}

/// Why runs came to no verdict, a line for each reason.
pub fn unjudged(found: &Found) -> Vec<String> {
    let progress = &found.progress;
    let at = found.starved_at.clone().unwrap_or_default();
    let reasons = [
        (
            progress.too_slow,
            "too slow to judge: still making progress when the limit came; raise --timeout"
                .to_owned(),
        ),
        (
            progress.starved,
            format!(
                "a loop at {at} starved the other threads, and has no probe or tick to preempt it by"
            ),
        ),
    ];
    let lines = reasons.into_iter().filter(|(runs, _)| *runs > 0);
    lines.map(|(runs, why)| format!("{} could not be judged: {why}", count(runs, "run"))).collect()
}

/// Why a search that has found no failure has not shown anything either, if that is so.
pub fn unsearched(search: &Search, found: &Found, interrupted: bool) -> Option<Message> {
    let Progress { runs, judged, searched, overdue, cut_short, .. } = found.progress;
    let has_all_runs =
        found.exhausted || search.runs.is_some_and(|most| runs >= most / search.shard.1);
    if judged == 0 {
        let cut = (cut_short || found.progress.cut > 0).then(|| match interrupted {
            true => "the search was interrupted during a run".to_owned(),
            false => "too slow to judge: a run was still going when the search's time was up; raise --time".to_owned(),
        });
        let lines = unjudged(found).into_iter().chain(cut);
        Some(
            lines.fold(Message::new("no run could be judged"), |message, line| {
                message.detail("", line)
            }),
        )
    } else if overdue > 0 {
        let headline = format!(
            "{} went on far longer than the {judged} that passed, and may have hung",
            count(overdue, "run")
        );
        Some(Message::new(headline).detail("help", "--timeout says how long a run may take"))
    } else if searched == 0 && found.has_concurrency() && !has_all_runs {
        let why = if interrupted { "interrupted" } else { "too slow to search in this --time" };
        Some(Message::new(format!(
            "{why}: only {} to profile it, which passed",
            count(judged, "run")
        )))
    } else {
        None
    }
}

/// What must be said before "no failure found", if that says little.
pub fn caveat(found: &Found) -> Option<String> {
    let Progress { runs, judged, searched, cut, .. } = found.progress;
    if 2 * judged < runs - cut {
        Some(format!("most runs were dropped: only {judged} of {runs} came to a verdict"))
    } else if searched == 0 && found.has_concurrency() {
        Some(format!(
            "only profiling runs were made ({judged} judged), so the search itself has not begun; give it more --runs"
        ))
    } else {
        None
    }
}

/// Whether an exhaustive search has left nothing out.
pub fn is_complete(found: &Found, unwatched: &[String]) -> bool {
    found.exhausted && unwatched.is_empty() && found.progress.too_slow + found.progress.starved == 0
}

pub fn no_failure(
    found: &Found,
    unwatched: &[String],
    max_delay: Option<Duration>,
    interrupted: bool,
) -> String {
    let mut lines = vec![
        format!(
            "{}no failure found: {}",
            if interrupted { "interrupted; " } else { "" },
            pace(&found.progress)
        ),
        format!(
            "switched among {} at synchronisation, system calls and {}",
            threads_and_processes(found.progress.size),
            count(found.knowledge.racing.len() as u64, "racing instruction")
        ),
    ];
    let (pairs, both) = found.orders.coverage();
    lines.extend((pairs > 0).then(|| {
        format!(
            "{both} of {} of conflicting operations came in both orders",
            count(pairs as u64, "pair")
        )
    }));
    let Progress { cut, passes, .. } = found.progress;
    lines.extend((cut > 0).then(|| format!("{passes} of those went to the program's end, and {cut} only as far as the stretch that they searched")));
    lines.extend(unjudged(found));
    if let Some(coverage) = found.coverage {
        let what = match coverage.everything {
            true => "every schedule".to_owned(),
            false => {
                format!("every schedule with at most {}", count(coverage.preemptions, "preemption"))
            }
        };
        let whole = if is_complete(found, unwatched) {
            "the exhaustive search is complete: it covered"
        } else {
            "tried"
        };
        lines.push(format!("{whole} {what} at those points"));
    }
    lines.extend(
        max_delay.map(|most| format!("no thread was delayed by more than {}", seconds(most))),
    );
    lines.extend(
        (!found.has_concurrency())
            .then(|| "the program started no thread, so there was nothing to schedule".to_owned()),
    );
    lines.extend((!unwatched.is_empty()).then(|| "these ran without being searched:".to_owned()));
    lines.extend(unwatched.iter().map(|what| format!("  - {what}")));
    lines.push(
        "other schedules, other inputs or a processor with weaker ordering may still fail"
            .to_owned(),
    );
    lines.join("\n  ")
}

/// The same, for a bug whose size before shrinking is known.
pub fn standing_of(bug: &Bug) -> String {
    let (before, standing) = (bug.found_with.switches, phrases::standing(&bug.provenance));
    match (before > bug.schedule.tally.switches, bug.provenance.shrunk) {
        (true, true) => {
            standing.replacen("shrunk", &format!("shrunk from {}", count(before, "switch")), 1)
        }
        (false, false) if bug.found_with == bug.schedule.tally => {
            standing.replacen("not fully shrunk", "as found, not shrunk", 1)
        }
        _ => standing,
    }
}

/// What the native run has shown about a program whose runs have all failed.
pub fn second_opinion(native: &Native, found: &Found, is_ours: bool) -> Message {
    let all =
        format!("every schedule that was tried failed ({})", count(found.progress.judged, "run"));
    let no_race = match found.fails_unpreempted && !found.is_sequential {
        true => {
            ". One of them had no preemption at all, so this does not look like a scheduling bug"
        }
        false => "",
    };
    match native {
        Native::Passes(causes) => {
            let headline = format!(
                "the program behaves differently under prep-gdb: {all}, but a native run passed"
            );
            causes
                .iter()
                .fold(Message::new(headline), |message, cause| message.detail("likely", cause))
        }
        Native::Fails(failure) => {
            Message::new(format!("{all}, and so did a native run, with {failure}{no_race}"))
        }
        Native::LacksPeer(fifo) => Message::new(format!(
            "{all}, but each had its own copy of the FIFO {}, which no other process can open",
            fifo.display()
        ))
        .detail("help", "--live-files lets every run use the real files"),
        Native::RunsOn(limit) if is_ours => Message::new(format!(
            "the program behaves differently under prep-gdb: {all}, but a native run was still going after {}",
            seconds(*limit)
        )),
        Native::RunsOn(limit) => Message::new(format!(
            "{all}, and a native run had not ended after {}{no_race}",
            seconds(*limit)
        )),
        Native::Stopped(causes) if is_ours => causes.iter().fold(
            Message::new(format!("the program behaves differently under prep-gdb: {all}, but a native run got further")),
            |message, cause| message.detail("likely", cause),
        ),
        Native::Stopped(_) => Message::new(format!(
            "{all}{no_race}. A native run was stopped before it could change a file or use the network; run it once yourself"
        )),
        Native::Unsafe(harm) => Message::new(format!(
            "{all}{no_race}. It was not run natively to compare, because it {harm}, which could do harm twice; run it once yourself"
        )),
    }
}

/// All that ran without being searched.
pub fn unwatched(found: &Found) -> Vec<String> {
    let of_fact = |fact: &Fact| match fact {
        Fact::LeavesChildOutside => Some("child processes: they run outside the schedule"),
        Fact::ReplacesItself => Some("the program that it replaced itself with, by a late exec"),
        Fact::GeneratesCode => Some("generated code: its memory accesses are not watched"),
        Fact::BeatsTimeOut => {
            Some("whether work is done before its time-out: computing takes almost no time here")
        }
        _ => None,
    };
    let mut all: Vec<String> = found.facts.iter().filter_map(of_fact).map(str::to_owned).collect();
    if found.has_concurrency() {
        all.extend(found.unwatched_code.iter().cloned());
        all.extend(found.has_coasted.then(|| {
            "some steps of each run: it is long, so each run searches another stretch".to_owned()
        }));
        all.extend(found.cut_loops.then(|| {
            "many rounds in a row of a loop that seemed to wait: the default strategy tries those".to_owned()
        }));
    }
    all
}
