//! Skipping time while every thread that can run only loops.
//!
//! In `sleep(5); stop = true;` the workers loop until the sleep ends, and every run would take five
//! seconds. But a loop that computes beside a watchdog looks just the same. So the wait is let run out
//! *on trial*. A run that passes all the same has its verdict. One that fails is made again without the
//! trial, and shows whether the threads really loop until the wait ends. That is then known for good.

use std::time::Duration;

use crate::engine::View;
use crate::explore::profile::{Knowledge, TIMERS, WaitFindings, WaitKind, wait_kind};

/// The work that a run does before a trial: some ten milliseconds, which most tests never reach.
const EFFORT_BEFORE_TRIAL: u64 = 1 << 22;
/// The work between two skips, so that loops get somewhere meanwhile.
const EFFORT_BETWEEN_SKIPS: u64 = 1 << 18;

/// A loop takes up to this many times as long under its probe.
const PROBED_SLOWDOWN: f64 = 1.5;

/// Which waits a run may let run out on trial.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Trials {
    Any,
    /// Those that have been, in a run that passed.
    Harmless,
    /// None: it is the run that checks a trial.
    Verifying,
}

/// A wait that is being given its full length. It is awaited if the other threads stay busy meanwhile.
struct Verification {
    kind: WaitKind,
    deadline: u64,
    /// The busy logical time after half of the wait.
    busy_enough: u64,
    /// The processor time after all of it. That ends it too, since logical time is only an estimate.
    used_enough: Duration,
}

pub struct Skips {
    trials: Trials,
    /// The run's effort when it last skipped, or when some thread did more than loop.
    since: u64,
    verifying: Option<Verification>,
    pub found: WaitFindings,
}

impl Skips {
    pub fn new(trials: Trials) -> Self {
        Self { trials, since: 0, verifying: None, found: WaitFindings::default() }
    }

    /// To be called at each step. Returns whether time is to skip to the next deadline.
    pub fn is_due(
        &mut self,
        view: &View,
        knowledge: &Knowledge,
        effort: u64,
        all_loop: bool,
    ) -> bool {
        let used = || view.processor_times()[0];
        if let Some(wait) =
            self.verifying.take_if(|wait| view.now() >= wait.deadline || used() >= wait.used_enough)
        {
            self.found.verified.push((
                wait.kind,
                view.now() < wait.deadline || view.time.busy() >= wait.busy_enough,
            ));
        }
        let Some(next) = view.next_deadline().filter(|_| all_loop) else {
            // In shrinking, a thread counts as looping only after a whole quantum, and a further turn would
            // cost a preemption.
            if self.trials != Trials::Harmless {
                self.since = effort;
            }
            return false;
        };
        let kind = view.first_sleeper().and_then(|(_, wait)| wait_kind(wait)).unwrap_or(TIMERS);
        let verified = self
            .found
            .verified
            .iter()
            .find(|(known, _)| *known == kind)
            .map(|(_, awaited)| awaited);
        let skips = match (verified.or(knowledge.awaited.get(&kind)), self.trials) {
            _ if effort < self.since + EFFORT_BETWEEN_SKIPS => false,
            (Some(&is_awaited), _) => is_awaited,
            (None, _) if effort < EFFORT_BEFORE_TRIAL => false,
            (None, Trials::Verifying) => {
                let left = next.at.saturating_sub(view.now());
                self.verifying.get_or_insert_with(|| Verification {
                    kind,
                    deadline: next.at,
                    busy_enough: view.time.busy() + left / 2,
                    used_enough: used() + Duration::from_nanos(left).mul_f64(PROBED_SLOWDOWN),
                });
                false
            }
            (None, Trials::Harmless) => knowledge.harmless.contains(&kind),
            (None, Trials::Any) => {
                self.found.skipped.push(kind);
                true
            }
        };
        self.since = if skips { effort } else { self.since };
        skips
    }

    /// What the run has shown. A wait that it ended before is one that nothing was looping for.
    pub fn finish(mut self) -> WaitFindings {
        self.found.verified.extend(self.verifying.map(|wait| (wait.kind, false)));
        self.found
    }
}
