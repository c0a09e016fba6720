//! Running a stored schedule of any kind, and judging it as a search would.

use std::rc::Rc;
use std::time::{Duration, Instant};

use super::bug::Bug;
use super::delays::Delays;
use super::failure::Verdict;
use super::runner::Runner;
use super::search::Search;
use crate::engine::{Choice, Decision, Point, Policy, SliceView, VIRTUAL_PID, View};
use crate::error::{Message, Result};
use crate::replay::Follow;
use crate::schedule::{Provenance, Schedule, Slice};

pub enum Rerun {
    Passed,
    Failed(Box<Bug>),
    /// It was interrupted, or did not end in time.
    Unjudged,
    /// Why it could not be followed.
    Diverged(Message),
}

/// Follows a schedule, and adds up its delays.
struct Timed {
    follow: Follow,
    delays: Delays,
}

impl Policy for Timed {
    fn choose(&mut self, view: &mut View) -> Result<Choice> {
        let choice = self.follow.choose(view)?;
        if let Choice::Replay(slice) = &choice
            && slice.timed_out
        {
            self.delays.note(view, slice.thread, &Vec::from_iter(view.runnable()))?;
        }
        Ok(choice)
    }

    fn review(&mut self, view: &mut SliceView, point: Point) -> Result<Decision> {
        self.follow.review(view, point)
    }

    fn closed(&mut self, view: &mut SliceView, slice: &mut Slice, address: u64) -> Result<()> {
        self.follow.closed(view, slice, address)
    }
}

impl Search {
    /// Follows a schedule, and lets the program run on if that ends first.
    pub fn rerun(&mut self, schedule: &Rc<Schedule>) -> Result<Rerun> {
        if self.judge.criteria.expect_same_output && self.judge.reference.is_none() {
            self.judge.reference = Self { runs: Some(1), ..self.clone() }.run(&mut ())?.reference;
        }
        let mut limits = self.limits(&self.knowledge);
        limits.backstop +=
            Duration::from_secs(10 * self.setup.options.recorded_seconds.min(1 << 30));
        let mut runner = Runner::new(&self.setup, self.judge.clone(), limits)?;
        let mut timed =
            Timed { follow: Follow::new(Rc::clone(schedule)), delays: Delays::default() };
        let mut engine = runner.for_replay(schedule)?;
        let mut verdict = runner.finish_replay(&mut engine, &mut timed)?;
        let Timed { mut follow, delays } = timed;
        follow.judge(&mut engine);
        if follow.exhausted {
            follow.withdraw(&mut engine)?;
            engine.reopen();
            engine.set_timeout(Some(Instant::now() + limits.backstop));
            verdict = runner.finish(&mut engine, &mut runner.pacer())?;
        }
        Ok(match (follow.failure, &verdict) {
            (Some(why), _) => Rerun::Diverged(why),
            (_, Verdict::Passed) => Rerun::Passed,
            (_, Verdict::Failed(failure)) => {
                // In a recording, time really passed while the other threads ran.
                let is_virtual =
                    schedule.header.as_ref().is_some_and(|header| header.start.pid == VIRTUAL_PID);
                let measured = || Provenance {
                    delay: delays.longest(&engine).filter(|_| is_virtual),
                    ..Provenance::default()
                };
                let provenance = Provenance {
                    confirmed: true,
                    ..schedule.provenance().cloned().unwrap_or_else(measured)
                };
                let bug = Bug::of_run(&runner, &mut engine, failure, provenance)?;
                Rerun::Failed(
                    bug.explained_by(schedule.finding.clone().unwrap_or_default())?.into(),
                )
            }
            _ => Rerun::Unjudged,
        })
    }
}
