//! Loops that wait for another thread and compute meanwhile, such as `while (!stop) work();`.
//!
//! Until a profile has seen the flag written, its read is no scheduling point, and the loop starves
//! the thread that would write it. Nor does anything tell whether a long sleep is what the loop waits
//! for, or a watchdog. A run that goes wrong for either reason is not judged. It gives a [`Lesson`]
//! for the runs after it, and there are only so many, so in the end a run's verdict stands.

use std::collections::BTreeSet;
use std::time::{Duration, Instant};

use super::code::functions_on_stack;
use super::discoveries::{Targets, WaitKind, wait_kind};
use super::knowledge::Knowledge;
use super::profiler::Profiler;
use crate::engine::{Choice, Decision, Engine, Point, Policy, SliceView, View};
use crate::error::Result;
use crate::explore::failure::{Failure, Verdict};
use crate::explore::op::Kind;
use crate::machine::EndReason;
use crate::schedule::{Outcome, Place, ThreadId};

/// How long a starving loop is watched to see what it reads: enough for some thousands of stops.
const LOOK: Duration = Duration::from_millis(200);

/// What a run has assumed about the program's waits. If it fails, one of these may be to blame.
#[derive(Clone, Default)]
pub struct Guesses {
    /// The waits that were let run out because the other threads seemed to wait for them.
    pub awaited: Vec<WaitKind>,
    /// Those whose thread then changed what a loop was reading.
    pub answered: Vec<WaitKind>,
    /// It was given up because a loop seemed to wait.
    pub gave_up: bool,
}

#[derive(Clone, Debug)]
pub enum Lesson {
    /// A starving loop makes these reads.
    Reads(BTreeSet<Place>),
    /// A starving loop reads nothing that is watched. It may wait on a local variable of one of these
    /// functions, so their stack accesses are watched from now on.
    Locals(BTreeSet<Place>),
    /// The loop that was given up on reads nothing new, so it may simply be a long computation. Later
    /// runs let such a loop go on.
    Computes,
    /// A starving loop makes these reads. No profile has seen their memory written, but they become
    /// scheduling points all the same.
    Races(BTreeSet<Place>),
    /// The program gets no further until a wait of this kind runs out.
    Overdue(WaitKind),
    /// The program failed after a wait of this kind ran out, and nothing shows that it would have.
    Generous(WaitKind),
}

impl Lesson {
    /// What a finished run teaches, if its verdict is not to be believed. It may let the program run on.
    pub fn of(
        engine: &mut Engine,
        verdict: &Verdict,
        guesses: &Guesses,
        known: &Knowledge,
    ) -> Result<Option<Self>> {
        let overdue = engine
            .first_sleeper()
            .and_then(|(_, wait)| wait_kind(wait))
            .filter(|kind| !known.overdue.contains(kind))
            .map(Self::Overdue);
        let generous = guesses.awaited.last().copied().map(Self::Generous);
        Ok(match verdict {
            Verdict::Passed | Verdict::Interrupted => None,
            Verdict::TooSlow => overdue,
            Verdict::Failed(Failure::Timeout) => generous.or(overdue),
            Verdict::Failed(_) => generous,
            Verdict::Starved(_) => {
                let Some(&EndReason::Starving(thread)) = engine.end_reason() else {
                    return Ok(None);
                };
                let mut functions = functions_on_stack(engine, thread)?;
                functions.retain(|function| !known.escaping.contains(function));
                let reads = reads_of_loop(engine, thread, known)?;
                match () {
                    () if !reads.is_subset(&known.loop_reads) => Some(Self::Reads(reads)),
                    () if reads.is_empty() && !functions.is_empty() => {
                        Some(Self::Locals(functions))
                    }
                    () if guesses.gave_up => Some(Self::Computes),
                    () if overdue.is_some() => overdue,
                    () => (!reads.is_subset(&known.racing)).then_some(Self::Races(reads)),
                }
            }
        })
    }

    pub fn teach(self, knowledge: &mut Knowledge) {
        match self {
            Self::Reads(reads) => knowledge.loop_reads.extend(reads),
            Self::Locals(functions) => knowledge.escaping.extend(functions),
            Self::Computes => knowledge.computes = true,
            Self::Races(reads) => knowledge.racing.extend(reads),
            Self::Overdue(kind) => knowledge.overdue.extend([kind]),
            Self::Generous(kind) => *knowledge.wrong_guesses.entry(kind).or_default() += 1,
        }
    }
}

/// Lets one thread run on, and notes the reads that it makes again and again.
struct Look<'a> {
    thread: Option<ThreadId>,
    profiler: Profiler,
    known: &'a Knowledge,
    reads: BTreeSet<Place>,
}

impl Policy for Look<'_> {
    fn choose(&mut self, _: &mut View) -> Result<Choice> {
        Ok(self.thread.take().map_or(Choice::End(Outcome::Timeout), Choice::Run))
    }

    fn review(&mut self, view: &mut SliceView, point: Point) -> Result<Decision> {
        match (point, view.current()) {
            (Point::Begun, _) => {
                self.profiler.survey(view, self.known, 0)?;
                view.set_timeout(Some(Instant::now() + LOOK));
            }
            (Point::Watch(address), Some(thread)) => {
                let repeated = self.profiler.visit(view, self.known, thread, address)?;
                if repeated.is_some_and(|op| matches!(op.kind, Kind::Read | Kind::Atomic)) {
                    self.reads.insert(view.space().place(address));
                }
                if !self.profiler.wants(address) {
                    view.unwatch(address)?;
                }
            }
            _ => {}
        }
        Ok(Decision::Go)
    }
}

/// The shared memory reads of the loop in which a run has ended. The run is spoilt afterwards.
pub fn reads_of_loop(
    engine: &mut Engine,
    thread: ThreadId,
    known: &Knowledge,
) -> Result<BTreeSet<Place>> {
    let profiler = Profiler::new(true, Targets::default());
    let mut look = Look { thread: Some(thread), profiler, known, reads: BTreeSet::new() };
    if engine.can_run(thread) {
        engine.reopen();
        engine.set_timeout(None);
        engine.run(&mut look)?;
    }
    Ok(look.reads)
}
