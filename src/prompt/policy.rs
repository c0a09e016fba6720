//! The prompt's policy: the schedule for as long as it is followed, then the user's choices.

use super::incidents::Incidents;
use crate::engine::{Choice, Decision, Engine, Point, Policy, SliceView, View};
use crate::error::Result;
use crate::policy::RoundRobin;
use crate::replay::Follow;
use crate::schedule::{End, Outcome, Slice, ThreadId};

pub struct PromptPolicy {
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
}

impl PromptPolicy {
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
            incidents,
        }
    }

    fn policy(&mut self) -> &mut dyn Policy {
        match &mut self.follow {
            Some(follow) => follow,
            None => &mut self.round_robin,
        }
    }

    /// Who runs next. The engine must be between turns.
    pub fn peek(&mut self, view: &mut View) -> Result<Option<ThreadId>> {
        if self.pending.is_none() {
            self.pending = Some(self.policy().choose(view)?);
        }
        Ok(self.chosen())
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

impl Policy for PromptPolicy {
    fn choose(&mut self, view: &mut View) -> Result<Choice> {
        self.pending.take().map_or_else(|| self.policy().choose(view), Ok)
    }

    fn review(&mut self, view: &mut SliceView, point: Point) -> Result<Decision> {
        self.incidents.review(view, point)?;
        self.policy().review(view, point)
    }

    fn closed(&mut self, view: &mut SliceView, slice: &mut Slice, address: u64) -> Result<()> {
        self.last = Some((slice.thread, slice.end));
        if slice.end == End::Exited {
            self.exited_at = Some(view.site(slice.thread)?.source.to_string());
        }
        self.policy().closed(view, slice, address)
    }
}
