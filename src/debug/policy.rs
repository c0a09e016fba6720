//! A debugger's policy: the schedule for as long as it is followed, then the user's choices.

use super::incidents::Incidents;
use crate::engine::{Choice, Decision, Engine, Point, Policy, SliceView, View};
use crate::error::Result;
use crate::policy::RoundRobin;
use crate::replay::Follow;
use crate::schedule::SignalInfo;
use crate::schedule::{End, Outcome, Slice, ThreadId};

#[derive(Clone)]
pub struct DebugPolicy {
    /// `None` once the schedule has been left.
    pub follow: Option<Follow>,
    round_robin: RoundRobin,
    /// A choice that has been made and not yet carried out.
    pending: Option<Choice>,
    /// The thread of the last slice, and how that ended.
    pub last: Option<(ThreadId, End)>,
    /// Where a thread was when it exited, since it can no longer be asked.
    pub exited_at: Option<String>,
    pub incidents: Incidents,
    /// How many switches have been reached.
    pub switch: u64,
    /// The engine stands at that switch: the next thread has not begun.
    pub at_switch: bool,
    pub slices_closed: u64,
}

impl DebugPolicy {
    pub fn new(follow: Option<Follow>) -> Self {
        let passes = |follow: &Follow| {
            follow.schedule.outcome() == Some(Outcome::Exit(0)) && follow.schedule.finding.is_none()
        };
        let mut incidents = Incidents::default();
        incidents.enabled = !follow.as_ref().is_some_and(passes);
        Self {
            follow,
            round_robin: RoundRobin::default(),
            pending: None,
            last: None,
            exited_at: None,
            switch: 0,
            at_switch: false,
            slices_closed: 0,
            incidents,
        }
    }

    fn policy(&mut self) -> &mut dyn Policy {
        match &mut self.follow {
            Some(follow) => follow,
            None => &mut self.round_robin,
        }
    }

    /// If the engine is between turns, has the next thread chosen. Counts a switch if that is a new one, and returns whether it is.
    pub fn notice_switch(&mut self, engine: &mut Engine) -> Result<bool> {
        if !engine.is_between_turns() {
            self.at_switch = false;
            return Ok(false);
        }
        if self.pending.is_none() {
            self.pending = Some(self.policy().choose(engine)?);
        }
        let arrived = !self.at_switch
            && self
                .chosen()
                .zip(engine.tally().last_thread())
                .is_some_and(|(next, last)| next != last);
        if arrived {
            (self.switch, self.at_switch) = (engine.tally().switches + 1, true);
        }
        Ok(arrived)
    }

    /// The thread that has been chosen, if its slice begins with a signal.
    pub fn next_signal(&self) -> Option<(ThreadId, SignalInfo)> {
        let Some(Choice::Replay(slice)) = &self.pending else { return None };
        Some((slice.thread, slice.signal?))
    }

    /// If the schedule has ended before the program, lets that go on: with `next`, or else with a thread that was
    /// cut off. Returns whether it has.
    pub fn go_on(&mut self, engine: &mut Engine, next: Option<ThreadId>) -> Result<bool> {
        if !self.follow.as_ref().is_some_and(|follow| follow.exhausted) {
            return Ok(false);
        }
        engine.reopen();
        self.leave_schedule(engine)?;
        self.pending = next
            .or(self.last.filter(|(_, end)| end.is_preemption()).map(|(thread, _)| thread))
            .map(Choice::Run);
        Ok(true)
    }

    pub fn chosen(&self) -> Option<ThreadId> {
        match self.pending.as_ref()? {
            Choice::Run(thread) => Some(*thread),
            Choice::Replay(slice) => Some(slice.thread),
            Choice::Idle | Choice::End(_) => None,
        }
    }

    pub fn leave_schedule(&mut self, engine: &mut Engine) -> Result<()> {
        self.pending = None;
        self.incidents.enabled = true;
        self.follow.take().map_or(Ok(()), |mut follow| follow.withdraw(engine))
    }

    pub fn force(&mut self, thread: ThreadId) {
        self.pending = Some(Choice::Run(thread));
    }
}

impl Policy for DebugPolicy {
    fn choose(&mut self, view: &mut View) -> Result<Choice> {
        self.pending.take().map_or_else(|| self.policy().choose(view), Ok)
    }

    fn review(&mut self, view: &mut SliceView, point: Point) -> Result<Decision> {
        self.incidents.review(view, point)?;
        self.policy().review(view, point)
    }

    fn closed(&mut self, view: &mut SliceView, slice: &mut Slice, address: u64) -> Result<()> {
        (self.last, self.slices_closed) = (Some((slice.thread, slice.end)), self.slices_closed + 1);
        if slice.end == End::Exited {
            self.exited_at = Some(view.site(slice.thread)?.source.to_string());
        }
        self.policy().closed(view, slice, address)
    }
}
