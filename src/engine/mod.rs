//! The one loop behind recording, replay, experiments and search.
//!
//! One thread runs at a time. The engine carries it from point to point, and a [`Policy`] says who
//! runs next and where to stop. What a futex, a sleep, an input or a deadlock means is written here,
//! once, above both targets. Whatever runs is written down as a schedule, so any run can be replayed.

mod advance;
mod blockage;
mod calls;
mod clock;
mod evidence;
mod facts;
mod fingerprint;
mod handover;
mod idle;
mod inputs;
mod inspect;
mod journal;
mod launch;
mod limit;
mod pthreads;
mod reorder;
mod signals;
mod slice;
mod spin;
mod summary;
mod thread;
mod time;
mod watch;

use std::rc::Rc;
use std::time::Instant;

pub use self::calls::{RunOptions, is_polling_call, is_visible_call, reads_clock};
pub use self::evidence::VariableChange;
pub use self::facts::Fact;
pub use self::inputs::{InputSource, SharedStdin};
pub use self::inspect::ThreadReport;
pub use self::journal::{Journal, SiteKey};
pub use self::launch::{Launched, Setup, VIRTUAL_PID};
pub use self::summary::RunReport;
pub use self::thread::{Awaited, Thread, Wait};
pub use self::time::TimeMode;
use crate::arch::Call;
use crate::error::Result;
use crate::mapping::{AddressSpace, SyscallMap};
use crate::schedule::{End, Module, Outcome, Refusal, Slice, Tally, ThreadId, Version};
use crate::tracee::{Alarm, Target};

/// A moment at which the running thread is stopped and the policy is asked.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Point {
    /// The slice has begun. A call that the thread was blocked in has returned.
    Begun,
    BeforeCall(Call),
    AfterCall(Call),
    /// Its clock has reached the deadline.
    Deadline,
    /// It has come to an address that the policy watches.
    Watch(u64),
    /// It was stopped from outside, or has taken a single step. A position may or may not name the
    /// place: see [`Engine::position`].
    Halted,
}

pub enum Choice {
    Run(ThreadId),
    /// Run the slice's thread with the slice's signal and inputs.
    Replay(Box<Slice>),
    /// No thread can run. Wait until one can, or find that none ever will.
    Idle,
    End(Outcome),
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Decision {
    Go,
    /// End the slice here or, if no position names this place, at the next that one does.
    Switch,
    /// End the slice between the load and the store of the next instruction.
    Split,
}

/// Decides who runs next, and until where.
pub trait Policy {
    fn choose(&mut self, engine: &mut Engine) -> Result<Choice>;

    fn review(&mut self, engine: &mut Engine, point: Point) -> Result<Decision>;

    /// The slice is about to be written down. It ended at `address`.
    fn closed(&mut self, _: &mut Engine, _slice: &mut Slice, _address: u64) -> Result<()> {
        Ok(())
    }
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Advance {
    Running,
    /// A slice has ended, and the next has not begun.
    Closed(End),
    /// The program has called `exec` before it had threads: it was only a wrapper.
    Replaced,
    Ended(Outcome),
}

/// Why a run ended as a time-out or a divergence, where the engine knows more than the policy.
#[derive(Clone, Debug, PartialEq, Eq)]
pub enum EndReason {
    /// The thread keeps the others from running, in a loop that no position can name.
    Starving(ThreadId),
    /// Every thread spins, or waits for something that will not come.
    Livelock,
    /// What the recording had from the outside world did not come.
    Unanswered(String),
    /// A call was given other output or another path than in the recording. This follows "it".
    OtherCall(String),
    /// The time limit was reached, which says nothing about whether the run would have ended.
    OutOfTime,
    /// Something else has ended the process.
    Killed,
}

/// What the running thread did when it was last let go.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
enum Happened {
    Nothing,
    At(Point),
    Over(End),
    Replaced,
}

/// The part of the engine that a snapshot copies.
#[derive(Clone, Default)]
struct Model {
    threads: Vec<Thread>,
    /// The threads that have not exited, in order.
    live: Vec<ThreadId>,
    /// The same, less some that wait on a futex without a time limit.
    pollable: Vec<ThreadId>,
    running: Option<slice::Running>,
    /// This thread's slice was ended only to deliver a signal or to bound its size.
    continuing: Option<ThreadId>,
    watches: watch::Watches,
    /// Looks for a spin since one was last found.
    vain_looks: u32,
    futexes: calls::Futexes,
    files: calls::Files,
    ids: calls::Ids,
    time: time::Time,
    signals: signals::Signals,
    inputs: inputs::Inputs,
    evidence: evidence::Evidence,
    facts: std::collections::BTreeSet<Fact>,
    /// The format version whose rules the run follows.
    version: Version,
    /// The calls that the recording's sandbox refused, and so this run does.
    refused: Vec<Refusal>,
    has_clock_slot: bool,
    preload_slot: Option<u64>,
    /// The slices' checks so far, folded together.
    check: u64,
    tally: Tally,
    /// Threads that have exited in the model and not yet in the kernel.
    lingering: Vec<ThreadId>,
}

pub struct Engine {
    pub target: Box<dyn Target>,
    pub space: AddressSpace,
    pub journal: Journal,
    pub options: RunOptions,
    /// What the user should be told, in order.
    pub notes: Vec<String>,
    /// When the run counts as timed out.
    pub time_limit: Option<Instant>,
    /// When the run is stopped, wherever it is: the end of a search's budget.
    pub deadline: Option<Instant>,
    model: Model,
    map: SyscallMap,
    /// The libraries of the recording that is being replayed.
    expected: Rc<Vec<Module>>,
    alarm: Rc<Alarm>,
    outcome: Option<Outcome>,
    end_reason: Option<EndReason>,
    began: Instant,
    stopwatch: limit::Stopwatch,
    /// How many wrappers came before this program.
    execs: u32,
}

impl Engine {
    /// Runs to the end, or to an `exec` that replaces a wrapper.
    pub fn run(&mut self, policy: &mut dyn Policy) -> Result<Advance> {
        loop {
            if let progress @ (Advance::Ended(_) | Advance::Replaced) = self.step(policy)? {
                return Ok(progress);
            }
        }
    }

    /// Goes on to the next point, or across the next switch.
    pub fn step(&mut self, policy: &mut dyn Policy) -> Result<Advance> {
        if let Some(outcome) = self.outcome {
            return Ok(Advance::Ended(outcome));
        }
        let progress = match self.try_step(policy) {
            Ok(progress) => progress,
            Err(error) => {
                self.alarm.clear();
                let outcome = self.target.death().ok_or(error)?;
                self.note_death(policy, outcome)?;
                Advance::Running
            }
        };
        Ok(self.outcome.map_or(progress, Advance::Ended))
    }

    fn try_step(&mut self, policy: &mut dyn Policy) -> Result<Advance> {
        self.stop_if_due()?;
        let happened = match self.model.running {
            _ if self.outcome.is_some() => Happened::Nothing,
            Some(_) => self.advance()?,
            None => self.begin_next(policy)?,
        };
        self.update_stopwatch();
        let end = match happened {
            Happened::Replaced => return Ok(Advance::Replaced),
            Happened::Over(end) => Some(end),
            Happened::At(point) if self.outcome.is_none() => self.consult(policy, point)?,
            _ => None,
        };
        let end = match end {
            None if self.outcome.is_some() && self.model.running.is_some() => self.cut_here()?,
            None => return Ok(Advance::Running),
            Some(end) => end,
        };
        self.close(policy, end)?;
        Ok(Advance::Closed(end))
    }

    fn begin_next(&mut self, policy: &mut dyn Policy) -> Result<Happened> {
        let choice = match self.model.continuing.take() {
            Some(thread) => Choice::Run(thread),
            None => policy.choose(self)?,
        };
        match choice {
            Choice::Run(thread) => return self.begin(thread, None),
            Choice::Replay(slice) => return self.begin(slice.thread, Some(*slice)),
            Choice::Idle => self.idle()?,
            Choice::End(outcome) => self.conclude(outcome),
        }
        Ok(Happened::Nothing)
    }

    /// Ends the run. The process stays as it is until [`Self::finish`].
    pub fn conclude(&mut self, outcome: Outcome) {
        self.outcome = Some(outcome);
    }

    /// Takes back an end that the program can go on from.
    pub fn reopen(&mut self) {
        (self.outcome, self.end_reason) = (None, None);
    }

    /// Whether the next step asks the policy who runs.
    pub fn is_between_turns(&self) -> bool {
        self.model.running.is_none() && self.model.continuing.is_none() && self.outcome.is_none()
    }

    fn give_up(&mut self, outcome: Outcome, end_reason: EndReason) {
        self.conclude(outcome);
        self.end_reason = Some(end_reason);
    }

    fn version(&self) -> Version {
        self.model.version
    }

    pub fn outcome(&self) -> Option<Outcome> {
        self.outcome
    }

    pub fn end_reason(&self) -> Option<&EndReason> {
        self.end_reason.as_ref()
    }

    pub fn was_killed(&self) -> bool {
        self.end_reason == Some(EndReason::Killed)
    }

    pub fn tally(&self) -> Tally {
        let mut tally = self.model.tally;
        tally.threads = self.model.threads.len() as u32;
        tally
    }

    /// A hash of every call and all output so far.
    pub fn check(&self) -> u64 {
        self.model.check
    }

    pub fn note(&mut self, note: impl Into<String>) {
        let note = note.into();
        if !self.notes.contains(&note) {
            self.notes.push(note);
        }
    }

    /// Ends the process.
    pub fn finish(&mut self) {
        self.alarm.clear();
        let ended_itself = matches!(self.outcome, Some(Outcome::Exit(_) | Outcome::Signal(_)));
        let ended = self.target.finish(ended_itself && !self.options.isolated);
        if ended > 0 && ended_itself {
            self.note(format!("{ended} child process(es) outlived the program, and were ended: they cannot run on without prep-gdb"));
        }
    }
}
