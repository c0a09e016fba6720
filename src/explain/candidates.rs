//! The pairs of operations that could decide a failure, the likeliest first.
//!
//! A shrunk schedule needs each of its preemptions. So most likely a thread has been overtaken in what it was about
//! to do, or else another has seen what it had just done. Holding a thread back reverses all that lies between two
//! operations, so of those that can be reversed with success the closest pair is the true one, and it must be tried first.

use std::cmp::Reverse;

use rustc_hash::{FxHashMap, FxHashSet};

use super::history::History;
use super::history_writer::LAST_TURNS;
use crate::schedule::ThreadId;

/// How many conflicting operations are taken from each end of a turn, and how many of those may be one instruction's.
const PER_END: usize = 24;
const PER_PLACE: usize = 6;
const MAX_CANDIDATES: usize = 200;

/// An event, and the earlier ones that it may have to overtake, in their order.
#[derive(Clone)]
pub struct Candidate {
    pub firsts: Vec<usize>,
    pub second: usize,
}

/// The first few of these events for which there is a contest.
fn some_of(
    history: &History,
    events: impl Iterator<Item = usize>,
    contest: impl Fn(usize) -> Candidate,
) -> Vec<Candidate> {
    let (mut counts, mut found) = (FxHashMap::default(), Vec::new());
    for index in events {
        let count: &mut usize = counts.entry(history.events[index].at.place).or_default();
        if found.len() == PER_END {
            break;
        } else if let Some(contest) = (*count < PER_PLACE)
            .then(|| contest(index))
            .filter(|contest| !contest.firsts.is_empty())
        {
            *count += 1;
            found.push(contest);
        }
    }
    found
}

/// What a thread has done last in a turn, and another has come to after that.
pub fn after_turn(history: &History, turn: usize) -> Vec<Candidate> {
    some_of(history, history.of_turn(turn).rev(), |first| {
        let second = history
            .neighbours(first, true)
            .into_iter()
            .find(|&later| history.events[first].competes_with(&history.events[later]));
        Candidate { firsts: Vec::from_iter(second.map(|_| first)), second: second.unwrap_or(first) }
    })
}

/// The writes of a history's sequel, with the reads of the failing thread that have not waited for them. Where
/// others write that memory too, one write more or less says little.
pub fn awaited_writes(history: &History) -> Vec<Candidate> {
    let (events, sequel) = (&history.events, history.segments.len() - 1);
    let writes = history
        .of_turn(sequel)
        .filter(|&index| events[index].op.writes() && !events[index].is_sync());
    some_of(history, writes, |second| {
        let mut firsts = history.rivals(second);
        let is_shared = firsts.iter().any(|&first| events[first].op.writes());
        firsts.retain(|&first| !is_shared && events[first].turn + 1 == sequel);
        Candidate { firsts, second }
    })
}

/// With `is_early`, a thread is known to have been held up between two things that belong together.
pub fn candidates(history: &History, is_early: bool) -> Vec<Candidate> {
    let turns = || (0..history.segments.len()).rev();
    // With `since`, only what has come after that turn can be overtaken.
    let overtaken = |second: usize, since: Option<usize>| {
        let mut firsts = history.rivals(second);
        firsts.retain(|&first| since.is_none_or(|turn| history.events[first].turn > turn));
        Candidate { firsts, second }
    };
    let mut ranked = Vec::new();
    // A worker that fails as it wakes has also been able to run for a while.
    let is_failing_worker = |turn: usize| {
        !is_early
            && turn + 1 == history.segments.len()
            && history.segments[turn].thread != ThreadId::MAIN
    };
    let resumed = turns().filter_map(|turn| {
        Some((
            turn,
            history
                .previous_turn(turn)
                .filter(|&last| history.is_preempted(last) || is_failing_worker(turn))?,
        ))
    });
    for (turn, since) in resumed.take(LAST_TURNS) {
        let found =
            some_of(history, history.of_turn(turn), |second| overtaken(second, Some(since)));
        ranked.extend(
            found.into_iter().enumerate().map(|(nth, contest)| ((0, nth, Reverse(turn)), contest)),
        );
    }
    for turn in turns().filter(|&turn| history.is_preempted(turn)).take(LAST_TURNS) {
        ranked.extend(
            after_turn(history, turn)
                .into_iter()
                .enumerate()
                .map(|(nth, contest)| ((1, nth, Reverse(turn)), contest)),
        );
    }
    // The order can also have come about where a thread blocked, or began.
    for (age, turn) in turns().take(LAST_TURNS).enumerate() {
        let early = some_of(history, history.of_turn(turn), |second| overtaken(second, None));
        let late = some_of(history, history.of_turn(turn).rev(), |second| overtaken(second, None));
        ranked.extend(
            early
                .into_iter()
                .chain(late.into_iter().rev())
                .map(|contest| ((2, age, Reverse(turn)), contest)),
        );
    }
    ranked.sort_by_key(|(rank, _)| *rank);
    let mut seen = FxHashSet::default();
    let all = ranked.into_iter().map(|(_, contest)| contest);
    all.filter(|contest| seen.insert((contest.second, contest.firsts[0])))
        .take(MAX_CANDIDATES)
        .collect()
}
