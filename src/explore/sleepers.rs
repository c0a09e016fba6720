//! Letting time pass for threads that sleep while the others stay busy.
//!
//! Virtual time hardly moves while threads run, so `sleep(5); stop = true;` would never stop its
//! workers. After many steps a sleep is therefore let run out, as a guess. The guess was right if the
//! sleeper then changes what a loop was reading. [`super::patience`] deals with a wrong one.

use super::delays::skip_needed;
use super::profile::{Guesses, Knowledge, WaitKind, wait_kind};
use super::watched::Reading;
use crate::engine::View;
use crate::schedule::ThreadId;

/// How many steps a sleep lasts before the first guess of a run. It halves with each guess, down to
/// what a sleep lasts that the program is known to wait for.
pub const STEPS_TO_GUESS: u64 = 1_000;
const STEPS_TO_WAKE: u64 = 200;
/// How many words that loops wait on are remembered. Each is read at every step after a guess.
const MAX_POLLED: usize = 64;

/// Who must go next.
pub enum Due {
    Nobody,
    Sleeper(ThreadId),
    /// The threads that have work to do, because a sleeper is due and would delay them too long.
    Laggards,
}

#[derive(Default)]
pub struct Sleepers {
    /// Steps for which some thread has been asleep, and how many of them had passed at the last look.
    slept: u64,
    looked: u64,
    /// What loops have lately been reading again and again.
    polled: Vec<Reading>,
    /// The thread that the last guess woke, until it waits again.
    woken: Option<(ThreadId, WaitKind)>,
    pub guesses: Guesses,
}

impl Sleepers {
    pub fn pass(&mut self, steps: u64) {
        self.slept += steps;
    }

    pub fn note_polling(&mut self, reading: Reading) {
        if !self.polled.contains(&reading) {
            self.polled.drain(..self.polled.len().saturating_sub(MAX_POLLED));
            self.polled.push(reading);
        }
    }

    /// Sees what the woken thread has changed, if `last` is that thread.
    fn follow_up(&mut self, view: &View, last: Option<ThreadId>) {
        let Some((thread, kind)) = self.woken else { return };
        let before = self.polled.len();
        self.polled.retain(|reading| reading.still_holds(view));
        if self.polled.len() < before && last == Some(thread) {
            self.guesses.answered.push(kind);
        }
        self.woken.take_if(|_| !view.can_run(thread));
    }

    /// Called at each step, with the thread that took the last. Returns a sleeper that must go next.
    /// `permit` says whether time may be skipped up to a deadline.
    pub fn due(
        &mut self,
        view: &View,
        knowledge: &Knowledge,
        last: Option<ThreadId>,
        permit: impl Fn(u64) -> bool,
    ) -> Due {
        self.follow_up(view, last);
        // With nobody to run, time passes by itself.
        if view.next_deadline().is_none() || view.runnable().next().is_none() {
            (self.slept, self.looked) = (0, 0);
        }
        self.slept += 1;
        if self.slept < self.looked + STEPS_TO_WAKE {
            return Due::Nobody;
        }
        let steps_to_guess = STEPS_TO_GUESS >> self.guesses.awaited.len().min(8);
        let is_time = |(_, kind): &(ThreadId, WaitKind)| {
            knowledge.overdue.contains(kind) || self.slept >= steps_to_guess
        };
        let Some(wanted) = likeliest(view, knowledge).filter(is_time) else {
            self.looked = self.slept;
            return Due::Nobody;
        };
        // Where that would delay another sleeper too long, time gets there one deadline after another.
        let first =
            view.first_sleeper().and_then(|(thread, wait)| Some((thread, wait_kind(wait)?)));
        let is_permitted =
            |(thread, _): &(ThreadId, WaitKind)| skip_needed(view, *thread).is_none_or(&permit);
        let Some((thread, kind)) = [Some(wanted), first].into_iter().flatten().find(is_permitted)
        else {
            return Due::Laggards;
        };
        if !knowledge.overdue.contains(&kind) {
            self.polled.retain(|reading| reading.still_holds(view));
            self.guesses.awaited.push(kind);
            self.woken = Some((thread, kind));
        }
        (self.slept, self.looked) = (0, 0);
        Due::Sleeper(thread)
    }
}

/// The first of the long waits, or else the last of the short ones, whose end brings that of the rest.
/// Time passes no timer and no generous time-out.
fn likeliest(view: &View, knowledge: &Knowledge) -> Option<(ThreadId, WaitKind)> {
    let timed = view.sleepers().filter_map(|(thread, wait, deadline)| {
        let kind = wait_kind(wait)?;
        let is_long = !knowledge.may_cut_short(wait) || knowledge.overdue.contains(&kind);
        Some((deadline.at, thread, kind, is_long))
    });
    let mut timed: Vec<_> = timed.collect();
    timed.sort_unstable();
    let timer = view.next_timer().unwrap_or(u64::MAX);
    let open =
        timed.iter().take_while(|(at, _, kind, _)| *at < timer && !knowledge.is_generous(*kind));
    let &(_, thread, kind, _) = open.clone().find(|(.., is_long)| *is_long).or(open.last())?;
    Some((thread, kind))
}
