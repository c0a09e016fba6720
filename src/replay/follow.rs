//! The replay policy: each turn of a schedule in order, whatever its kind.

use std::iter::Peekable;
use std::rc::Rc;

use super::divergence;
use super::exact::{Difference, Exact};
use super::script::Scripted;
use crate::engine::{Choice, Decision, Engine, Point, Policy, SliceView, View};
use crate::error::{Message, Result};
use crate::machine::EndReason;
use crate::model::{Awaited, FutexKey};
use crate::policy::{PauseLimit, Stepper, SyncPosition};
use crate::schedule::{
    Directive, Outcome, Schedule, Slice, ThreadId, Turn, Turns, Until, describe_until,
};

/// Sleeps cost nothing here, so a step goes through very many before it counts as polling.
const PAUSE_LIMIT: PauseLimit = PauseLimit { pauses: 10_000, sleep: u64::MAX };

#[derive(Clone)]
enum Current {
    Between,
    Slice(Box<Exact>),
    Script(Scripted),
    Step(ThreadId),
}

#[derive(Clone)]
pub struct Follow {
    pub schedule: Rc<Schedule>,
    turns: Peekable<Turns>,
    current: Current,
    stepper: Stepper,
    /// How many turns have been begun.
    taken: u64,
    skipped: Vec<u64>,
    /// Which bits of a state's fingerprint must agree, for a position that has no count.
    pub resemblance: u64,
    pub other_arguments: bool,
    /// A recorded time-out is only the end of the schedule, not of the run.
    pub outlasts_timeout: bool,
    /// The schedule has ended and the program has not.
    pub exhausted: bool,
    /// Why the run cannot go on.
    pub failure: Option<Message>,
}

impl Follow {
    pub fn new(schedule: Rc<Schedule>) -> Self {
        Self {
            turns: schedule.turns().peekable(),
            schedule,
            current: Current::Between,
            stepper: Stepper::new(PAUSE_LIMIT),
            taken: 0,
            skipped: Vec::new(),
            resemblance: u64::MAX,
            other_arguments: false,
            outlasts_timeout: false,
            exhausted: false,
            failure: None,
        }
    }

    /// The slice that is running, if it is a recorded one.
    pub fn slice(&self) -> Option<&Slice> {
        match &self.current {
            Current::Slice(exact) => Some(&exact.expected),
            _ => None,
        }
    }

    /// The turns that have not been begun.
    pub fn upcoming(&self) -> impl Iterator<Item = Turn> + use<> {
        self.turns.clone()
    }

    /// The turn that is running, if it is one that a person wrote.
    pub fn directive(&self) -> Option<Directive> {
        match &self.current {
            Current::Script(scripted) => Some(scripted.directive.clone()),
            Current::Step(thread) => Some(Directive { thread: *thread, until: Until::Step }),
            _ => None,
        }
    }

    pub fn stand(&self, thread: ThreadId) -> SyncPosition {
        self.stepper.stand(thread)
    }

    /// The number of turns that have been begun, and how many of those were skipped steps.
    pub fn progress(&self) -> (u64, usize) {
        (self.taken, self.skipped.len())
    }

    /// Takes out everything of this policy's, for another to go on.
    pub fn withdraw(&mut self, engine: &mut Engine) -> Result<()> {
        self.end_turn(engine)?;
        self.stepper.withdraw(engine)?;
        engine.leave_recording();
        Ok(())
    }

    fn end_turn(&mut self, view: &mut View) -> Result<()> {
        match std::mem::replace(&mut self.current, Current::Between) {
            Current::Slice(mut exact) => exact.withdraw(view),
            Current::Script(mut scripted) => scripted.withdraw(view),
            Current::Step(thread) if tracing::enabled!(tracing::Level::INFO) => {
                let place = match view.thread(thread).has_exited() {
                    true => "finished".to_owned(),
                    false => format!(
                        "{} at {}",
                        self.stepper.stand(thread).phrase(),
                        view.site(thread)?.source
                    ),
                };
                tracing::info!("step {}: {} is now {place}", self.taken, self.name(thread));
                Ok(())
            }
            _ => Ok(()),
        }
    }

    /// In a step list main is 0, so its threads are given both their numbers.
    pub fn name(&self, thread: ThreadId) -> String {
        match (self.schedule.is_step_list, thread) {
            (true, ThreadId::MAIN) => "thread 0 (main; GDB's thread 1)".to_owned(),
            (true, _) => format!("thread {} (GDB's thread {thread})", thread.index()),
            (false, _) => format!("thread {thread}"),
        }
    }

    fn fail(&mut self, view: &mut View, message: Message) -> Choice {
        let recorded = !self.schedule.has_directives || matches!(self.current, Current::Slice(_));
        self.failure.get_or_insert(if recorded {
            divergence::with_help(message, view, self.other_arguments)
        } else {
            message
        });
        view.conclude(Outcome::Diverged);
        Choice::End(Outcome::Diverged)
    }

    fn differ(&mut self, view: &mut SliceView, difference: Difference) -> Result<()> {
        if let (Some(expected), None) = (self.slice(), &self.failure) {
            let message = divergence::of_slice(view, &self.schedule, expected, difference)?;
            self.fail(view, message);
        }
        Ok(())
    }

    fn cannot_follow(&mut self, view: &mut View, directive: &Directive, why: String) -> Choice {
        let message =
            Message::new(format!("turn {} of the schedule cannot be followed", self.taken))
                .detail(
                    "expected",
                    format!("thread {} {}", directive.thread, describe_until(&directive.until)),
                )
                .detail("but", why);
        self.fail(view, message)
    }

    fn begin_slice(&mut self, view: &mut View, mut slice: Slice) -> Result<Choice> {
        let thread = slice.thread;
        let obstacle = match view.threads().get(thread.index()) {
            None => Some("it has not been created".to_owned()),
            Some(state) if state.has_exited() => Some("it has exited".to_owned()),
            Some(state) => {
                let needs_wake = state.wait().is_some_and(|wait| {
                    match wait.what {
                        // A recording also ends such a wait when its word changes, whether this run's files are private or not.
                        Awaited::Futex {
                            key: FutexKey::Shared(..), address, shared: None, ..
                        } => {
                            let word = view.word_of(thread, address).map(|word| word as u32);
                            word == wait.call.map(|(call, _)| call[2] as u32)
                        }
                        Awaited::Futex { shared, .. } => shared.is_none(),
                        Awaited::Lock { .. } | Awaited::Vfork(_) => true,
                        _ => false,
                    }
                });
                let blocked = needs_wake && !slice.timed_out && slice.signal.is_none();
                blocked
                    .then(|| view.blockage(thread))
                    .flatten()
                    .map(|blockage| format!("it still waits for {blockage}"))
            }
        };
        if let Some(obstacle) = obstacle {
            let message = divergence::headline(view, &self.schedule, Some(thread))
                .detail(
                    "expected",
                    format!(
                        "thread {thread} to run, and to {}",
                        divergence::expectation(&self.schedule, &slice)
                    ),
                )
                .detail("but", obstacle);
            return Ok(self.fail(view, message));
        }
        let inputs = std::mem::take(&mut slice.inputs);
        self.current = Current::Slice(Exact::new(slice.clone(), self.resemblance).into());
        Ok(Choice::Replay(Box::new(Slice { inputs, ..slice })))
    }

    /// No choice means that the step is spent or skipped.
    fn begin_step(&mut self, view: &mut View, thread: ThreadId) -> Result<Option<Choice>> {
        view.refresh(true)?;
        let able = |view: &View| {
            view.live()
                .iter()
                .copied()
                .filter(|&other| self.stepper.can_step(view, other))
                .collect::<Vec<_>>()
        };
        if thread.index() >= view.threads().len() {
            let able: Vec<String> =
                able(view).into_iter().map(|other| other.index().to_string()).collect();
            let message =
                Message::new(format!("step {} of the list cannot be followed", self.taken))
                    .detail("expected", format!("{} to run", self.name(thread)))
                    .detail("but", "it does not exist yet")
                    .detail(
                        "help",
                        format!(
                            "threads that could have run: {} (in a step list main is 0)",
                            if able.is_empty() { "none".to_owned() } else { able.join(", ") }
                        ),
                    );
            return Ok(Some(self.fail(view, message)));
        }
        if view.thread(thread).has_exited() {
            tracing::info!(
                "step {}: skipped, because {} has finished",
                self.taken,
                self.name(thread)
            );
            self.skipped.push(self.taken);
            return Ok(None);
        }
        self.current = Current::Step(thread);
        let is_only_way = || {
            !view.runnable().any(|other| !self.stepper.is_held_up(view, other))
                && self.stepper.last_resort(view) == Some(thread)
        };
        Ok((self.stepper.can_step(view, thread) || is_only_way())
            .then(|| self.stepper.begin(thread)))
    }

    fn at_end(&mut self, view: &mut View) -> Result<Choice> {
        if self.schedule.has_directives {
            // Threads that are only held up may be a deadlock, which shows once they are in their calls.
            view.refresh(true)?;
            let stuck = view.runnable().all(|thread| self.stepper.is_held_up(view, thread));
            let last_resort = self
                .stepper
                .last_resort(view)
                .filter(|&thread| stuck && !self.stepper.stand(thread).is_timed());
            if let Some(thread) = last_resort {
                self.current = Current::Step(thread);
                return Ok(self.stepper.begin(thread));
            }
            if view.is_in_deadlock() {
                return Ok(Choice::End(Outcome::Deadlock));
            }
        }
        Ok(match self.schedule.outcome().filter(|_| !self.schedule.has_directives) {
            Some(Outcome::Deadlock)
                if view.live().iter().all(|&thread| view.blockage(thread).is_some()) =>
            {
                Choice::End(Outcome::Deadlock)
            }
            // The processes that had outlived the first were ended.
            Some(outcome) if view.first_outcome() == Some(outcome) => Choice::End(outcome),
            // Nothing in the program causes these.
            Some(outcome @ (Outcome::Signal(9) | Outcome::Misuse(_))) => Choice::End(outcome),
            Some(Outcome::Timeout) if !self.outlasts_timeout => Choice::End(Outcome::Timeout),
            Some(outcome @ (Outcome::Deadlock | Outcome::Exit(_) | Outcome::Signal(_))) => {
                let message =
                    divergence::of_outcome(view, &self.schedule, outcome, "it can still run");
                self.fail(view, message)
            }
            _ => {
                self.exhausted = true;
                Choice::End(Outcome::Stopped)
            }
        })
    }

    /// Once the run has ended: checks the outcome and everything that came before it.
    pub fn judge(&mut self, view: &mut View) {
        if !self.skipped.is_empty() {
            let some: Vec<String> = self.skipped.iter().take(10).map(u64::to_string).collect();
            let more = if self.skipped.len() > some.len() { ", ..." } else { "" };
            view.note(format!(
                "skipped {} step(s) for threads that had finished: step {}{more}",
                self.skipped.len(),
                some.join(", ")
            ));
        }
        let Some(actual @ (Outcome::Exit(_) | Outcome::Signal(_) | Outcome::Deadlock)) =
            view.outcome()
        else {
            return;
        };
        if let Current::Script(scripted) = &self.current
            && !scripted.is_done()
            && matches!(actual, Outcome::Exit(_))
        {
            let (directive, why) = (
                scripted.directive.clone(),
                scripted.shortfall(&format!("the program ended with {actual}")),
            );
            self.cannot_follow(view, &directive, why);
        } else if self.schedule.has_directives {
            let left = self.upcoming().count();
            if left > 0 && actual != Outcome::Deadlock {
                view.note(format!(
                    "the program ended with {left} step(s) or turn(s) of the schedule left over"
                ));
            }
        } else if let Some(ending) = self.schedule.ending {
            let but = match ending.check {
                _ if ending.outcome != actual || self.turns.peek().is_some() => {
                    format!("it ended with {actual}")
                }
                Some(check) if check != view.check() => {
                    "its system calls or its output were not the recorded ones".to_owned()
                }
                _ => return,
            };
            let message = divergence::of_outcome(view, &self.schedule, ending.outcome, &but);
            self.fail(view, message);
        }
    }
}

impl Policy for Follow {
    fn choose(&mut self, view: &mut View) -> Result<Choice> {
        loop {
            let going_on = match &mut self.current {
                Current::Step(_) => self.stepper.go_on(view)?,
                Current::Script(scripted) => match scripted.choose(view)? {
                    Ok(choice) => choice,
                    Err(why) => {
                        let directive = scripted.directive.clone();
                        Some(self.cannot_follow(view, &directive, why))
                    }
                },
                _ => None,
            };
            if let Some(choice) = going_on {
                return Ok(choice);
            }
            self.end_turn(view)?;
            let Some(turn) = self.turns.next() else { return self.at_end(view) };
            self.taken += 1;
            if !matches!(turn, Turn::Directive(Directive { until: Until::Step, .. })) {
                self.stepper.withdraw(view)?;
            }
            if let Turn::Directive(_) = turn {
                view.stop_replaying();
            }
            match turn {
                Turn::Slice(slice) => return self.begin_slice(view, slice),
                Turn::Directive(Directive { thread, until: Until::Step }) => {
                    if let Some(choice) = self.begin_step(view, thread)? {
                        return Ok(choice);
                    }
                }
                Turn::Directive(directive) => {
                    self.current = Current::Script(Scripted::new(directive))
                }
            }
        }
    }

    fn review(&mut self, view: &mut SliceView, point: Point) -> Result<Decision> {
        match &mut self.current {
            Current::Between => {}
            Current::Step(_) => return self.stepper.review(view, point),
            Current::Slice(exact) => match exact.review(view, &self.schedule, point)? {
                Ok(decision) => return Ok(decision),
                Err(difference) => self.differ(view, difference)?,
            },
            Current::Script(scripted) => match scripted.review(view, point)? {
                Ok(decision) => return Ok(decision),
                Err(why) => {
                    let directive = scripted.directive.clone();
                    self.cannot_follow(view, &directive, why);
                }
            },
        }
        Ok(Decision::Go)
    }

    fn closed(&mut self, view: &mut SliceView, slice: &mut Slice, address: u64) -> Result<()> {
        match &mut self.current {
            Current::Between => {}
            Current::Step(_) => self.stepper.closed(view, slice)?,
            Current::Script(scripted) => scripted.closed(slice),
            Current::Slice(exact) => {
                let troubled = matches!(
                    view.end_reason(),
                    Some(
                        EndReason::Starving(_) | EndReason::Unanswered(_) | EndReason::OtherCall(_)
                    )
                );
                let interrupted =
                    matches!(view.outcome(), Some(Outcome::Stopped | Outcome::Timeout))
                        || view.was_killed();
                let difference =
                    exact.compare(view, &self.schedule, slice, address).filter(|_| !interrupted);
                if let Some(difference) = difference.or(troubled.then_some(Difference::Overdue)) {
                    self.differ(view, difference)?;
                }
                self.end_turn(view)?;
            }
        }
        Ok(())
    }
}
