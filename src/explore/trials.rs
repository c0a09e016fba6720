//! Finding out which waits the threads loop for.
//!
//! In `sleep(5); stop = true;` the workers loop until the sleep ends, so time skips. But a loop that computes
//! beside a watchdog looks just the same. So the first skips to a kind of wait are *trials*. A run that passes
//! all the same has its verdict. If one fails, another sits through the wait, which settles it for good.

use crate::core::liveness::{Outlook, Spent, Trust};
use crate::core::threads::{Deadline, WaitKind};
use crate::engine::View;
use crate::observe::{CLOCK, Knowledge, TIMERS, WaitFindings};

/// Which trials a run may make.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum TrialMode {
    Any,
    /// Those that a run has made and passed.
    Repeat,
    /// None: it sits through each such wait.
    SitThrough,
}

/// A wait that is being given its full length.
#[derive(Clone, Copy)]
struct Sitting {
    kind: WaitKind,
    deadline: u64,
    /// What the run has spent once its threads have looped for about that long. A loop takes up to half as long
    /// again under its probe.
    enough: Spent,
}

#[derive(Clone)]
pub struct Trials {
    mode: TrialMode,
    sitting: Option<Sitting>,

    pub found: WaitFindings,
}

fn next_kind(view: &View) -> WaitKind {
    view.first_sleeper().and_then(|(_, wait)| wait.timing()).map_or(TIMERS, Deadline::kind)
}

/// See [`Outlook::is_lone_sleep`]. Skips to such sleeps never use up another wait.
fn is_lone_sleep(view: &View) -> bool {
    const FAR: u64 = 4;
    let Some((sleeper, Some(Deadline { at, is_sleep: true, .. }))) =
        view.first_sleeper().map(|(thread, wait)| (thread, wait.timing()))
    else {
        return false;
    };
    let others = view
        .sleepers()
        .filter(|&(thread, ..)| thread != sleeper)
        .map(|(_, _, deadline)| deadline.at);
    others
        .chain(view.next_timer())
        .all(|other| other.saturating_sub(view.now()) / FAR > at.saturating_sub(view.now()))
}

impl Trials {
    pub fn new(mode: TrialMode) -> Self {
        Self { mode, sitting: None, found: WaitFindings::default() }
    }

    fn trust(&self, knowledge: &Knowledge, kind: WaitKind) -> Trust {
        let is_settled = self.found.settled.contains(&(kind, Trust::Awaited));
        match (knowledge.waits.get(&kind), self.mode) {
            _ if is_settled => Trust::Awaited,
            (None | Some(Trust::Untried), TrialMode::Any) => Trust::Untried,
            (Some(Trust::Untried), TrialMode::Repeat) => Trust::Untried,
            (Some(Trust::Awaited), _) => Trust::Awaited,
            _ => Trust::Firm,
        }
    }

    /// Ends the sitting, if its wait has lasted long enough.
    pub fn settle(&mut self, view: &View, spent: Spent) {
        let is_over = |sitting: &mut Sitting| {
            view.now() >= sitting.deadline || spent.processor >= sitting.enough.processor
        };
        if let Some(Sitting { kind, deadline, enough }) = self.sitting.take_if(is_over) {
            let is_awaited = spent.work >= enough.work || view.now() < deadline;
            self.found.settled.extend(is_awaited.then_some((kind, Trust::Awaited)));
        }
    }

    pub fn outlook(
        &mut self,
        view: &View,
        knowledge: &Knowledge,
        all_loop: bool,
        spent: Spent,
    ) -> Outlook {
        self.settle(view, spent);
        let is_lone_sleep = is_lone_sleep(view);
        let deadline = view.next_deadline().map(|next| {
            let (kind, left) = (next_kind(view), next.at.saturating_sub(view.now()));
            let trust = self.trust(knowledge, kind);
            if self.mode == TrialMode::SitThrough
                && (all_loop || is_lone_sleep)
                && trust == Trust::Firm
            {
                let (work, processor) = (spent.work + left / 2, spent.processor + left + left / 2);
                let enough = Spent { work, processor, ..spent };
                let first = self.sitting.take().filter(|sitting| sitting.deadline <= next.at);
                self.sitting = first.or(Some(Sitting { kind, deadline: next.at, enough }));
            }
            (left, trust)
        });
        Outlook {
            deadline,
            is_lone_sleep,
            clock: self.trust(knowledge, CLOCK),
            has_peers: view.awaits_peers(),
        }
    }

    pub fn note_skip(&mut self, view: &View, length: u64, is_trial: bool) {
        let next = view.next_deadline().filter(|_| is_trial);
        let is_short = is_trial && next.is_none_or(|next| view.now() + length < next.at);
        self.found
            .tried
            .extend(next.map(|_| next_kind(view)).into_iter().chain(is_short.then_some(CLOCK)));
    }
}
