//! The one loop behind recording, replay, experiments and search.
//!
//! One thread runs at a time. The engine carries it from point to point, and a [`Policy`] says who
//! runs next and where to stop. Whatever runs is written down as a schedule, so any run can be replayed.

mod advance;
mod close;
mod debugging;
mod dispatch;
mod inspect;
mod journal;
mod launch;
mod liveness;
mod owner;
mod policy;
mod position;
mod probes;
mod setup;
mod slice;
mod slice_view;
mod store_buffer;
mod view;

pub use self::debugging::FrozenEngine;
pub use self::inspect::{RunReport, SiteKey, ThreadReport};
pub use self::journal::Journal;
pub use self::launch::Launched;
use self::liveness::idle;
pub use self::policy::{Choice, Decision, Observed, Point, Policy};
pub use self::setup::{Live, Setup, VIRTUAL_PID};
use self::slice::{Executor, Happened, OpenSlice};
pub use self::slice_view::SliceView;
pub use self::view::View;
use crate::error::Result;
use crate::schedule::{End, Outcome, ThreadId};

/// What one step of the engine has led to.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Advance {
    Running,
    /// A slice has ended, and the next has not begun.
    Closed(End),
    /// The program has called `exec` before it had threads: it was only a wrapper.
    Replaced,
    Ended(Outcome),
}

#[derive(Clone)]
enum Phase {
    Between {
        /// This thread's slice was ended only to deliver a signal or to bound its size, so it goes on
        /// without the policy being asked.
        continuing: Option<ThreadId>,
    },
    Inside(Box<OpenSlice>),
}

/// A run, for its owner. The owner can do all that a policy can, through the [`View`].
pub struct Engine {
    view: View,
    phase: Phase,
    journal: Journal,
    /// How many wrappers came before this program.
    execs: u32,
}

deref_to!(Engine => view: View);

impl Engine {
    /// Runs to the end, or to an `exec` that replaces a wrapper.
    pub fn run(&mut self, policy: &mut dyn Policy) -> Result<Advance> {
        loop {
            if let advance @ (Advance::Ended(_) | Advance::Replaced) = self.step(policy)? {
                return Ok(advance);
            }
        }
    }

    /// Goes on to the next point, or across the next switch.
    pub fn step(&mut self, policy: &mut dyn Policy) -> Result<Advance> {
        if let Some(outcome) = self.outcome() {
            return Ok(Advance::Ended(outcome));
        }
        let advance = match self.try_step(policy) {
            Ok(advance) => advance,
            Err(error) => {
                let outcome = self.view.machine.death().ok_or(error)?;
                self.note_death(policy, outcome)?;
                Advance::Running
            }
        };
        Ok(self.outcome().map_or(advance, Advance::Ended))
    }

    fn try_step(&mut self, policy: &mut dyn Policy) -> Result<Advance> {
        self.view.machine.bury()?;
        self.stop_if_due()?;
        let happened = match self.slice() {
            None => self.begin_next(policy)?,
            Some(slice) if slice.outcome().is_some() => Happened::Nothing,
            Some(mut slice) => match slice.slice.buffers_for.take() {
                Some(loads) => slice.run_buffered(loads)?,
                None => slice.executor().advance()?,
            },
        };
        self.place_need()?;
        self.write_news()?;
        if happened == Happened::At(Point::Halted) {
            self.journal.flush_if_stale(self.view.machine.roughly_now())?;
        }
        let Some(mut slice) = self.slice() else { return Ok(Advance::Running) };
        let ending = match happened {
            Happened::Replaced => return Ok(Advance::Replaced),
            Happened::Over(end) => Some(end.into()),
            Happened::At(point) if slice.outcome().is_none() => {
                let decision = policy.review(&mut slice, point)?;
                slice.executor().obey(point, decision)?
            }
            _ => None,
        };
        let ending = match ending {
            None if slice.outcome().is_some() => slice.executor().cut_here()?.into(),
            None => return Ok(Advance::Running),
            Some(ending) => ending,
        };
        self.close(policy, ending)?;
        Ok(Advance::Closed(ending.end))
    }

    /// Says where the running thread is, if one of the run's choices has just had an effect on it.
    fn place_need(&mut self) -> Result<()> {
        if let Some((mut need, thread)) =
            self.view.machine.state.choices.unplaced.take().zip(self.current())
        {
            need.text +=
                &format!(" in thread {thread} at {}", self.described_site(thread)?.whereabouts());
            let needs = &mut self.view.machine.state.choices.needs;
            // The last signal is the likeliest to matter.
            needs.retain(|earlier| earlier.kind != need.kind);
            needs.push(need);
        }
        Ok(())
    }

    fn stop_if_due(&mut self) -> Result<()> {
        // A search takes several steps for each stop, and never waits for the user between two.
        if !self.view.machine.options.isolated || matches!(self.phase, Phase::Between { .. }) {
            self.view.machine.look_at_time();
        }
        let timed_out = self.view.machine.stop_if_overdue() == Some(Outcome::Timeout);
        if timed_out
            && self.view.machine.options.isolated
            && let Some(mut slice) = self.slice().filter(SliceView::has_stalled)
        {
            slice.declare_starvation()?;
        }
        Ok(())
    }

    fn begin_next(&mut self, policy: &mut dyn Policy) -> Result<Happened> {
        let choice = match &mut self.phase {
            _ if self.view.outcome().is_some() => return Ok(Happened::Nothing),
            Phase::Between { continuing } if continuing.is_some() => {
                continuing.take().map(Choice::Run)
            }
            _ => None,
        };
        let (thread, recorded) = match choice.map_or_else(|| policy.choose(&mut self.view), Ok)? {
            Choice::Run(thread) => (thread, None),
            Choice::Replay(slice) => (slice.thread, Some(*slice)),
            Choice::Idle => {
                return idle(&mut self.view.wakeups(), &mut self.journal)
                    .map(|()| Happened::Nothing);
            }
            Choice::End(outcome) => {
                self.conclude(outcome);
                return Ok(Happened::Nothing);
            }
        };
        self.view.note_stall(thread)?;
        let machine = &mut self.view.machine;
        let mut slice = OpenSlice::begin(machine, thread, recorded, self.journal.is_kept())?;
        let happened = Executor::new(&mut self.view, &mut slice).enter();
        self.phase = Phase::Inside(slice);
        happened
    }

    /// The slice in progress, if there is one.
    pub fn slice(&mut self) -> Option<SliceView<'_>> {
        match &mut self.phase {
            Phase::Inside(slice) => Some(SliceView { view: &mut self.view, slice }),
            Phase::Between { .. } => None,
        }
    }

    /// Whether the next step asks the policy who runs.
    pub fn is_between_turns(&self) -> bool {
        matches!(self.phase, Phase::Between { continuing: None }) && self.outcome().is_none()
    }
}
