//! The state of one run of a search, in one block of memory.

use core::mem::MaybeUninit;

use super::choice::{Choice, Draw, Random};
use super::list::List;
use super::liveness::{Liveness, Rules, Spent};
use super::looks::Looks;
use super::meetings::{MAX_MEETINGS, Meeting};
use super::script::{self, Counts, MAX_SWITCHES, Moment, Switch};
use super::strategies::{Candidate, Strategy};
use super::threads::{Thread, Threads};
use super::window::{Coasting, Due, Glance, Mark, Phase, Window};
use super::{Buffering, MAX_THREADS, Op, ThreadId};

/// Only this many operations of a run are kept for the planners to learn from.
const MAX_TRACE: usize = 1 << 13;
/// Later choices are made, and not logged.
const MAX_CHOICES: usize = 1 << 20;

/// How soon threads yield.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Pace {
    /// After so many rounds in which they have read nothing new, or so much work.
    Fixed { patience: u32, quantum: u32 },
    /// The run draws both, from the size of a whole run in which no thread waits in a loop.
    Drawn { steps: u64, work: u64 },
}

impl Pace {
    /// From a quarter of a millisecond to a time slice of the kernel's.
    pub const QUANTUM: (u32, u32) = (1 << 18, 1 << 23);
    /// A thread is taken to wait for another only after about a second of calls that yield, or of work.
    pub const UNPREEMPTED: Self = Self::Fixed { patience: 100_000, quantum: 1 << 30 };
    /// The most patience of a run that yields soon.
    pub(super) const SHORT_PATIENCE: u32 = 32;

    /// One at which a thread can do all the work of such a run before another takes a step.
    pub fn patient(steps: u64, work: u64) -> Self {
        let twice = |size: u64| size.saturating_mul(2).min(u32::MAX.into()) as u32;
        Self::Fixed { patience: twice(steps), quantum: twice(work).max(Self::QUANTUM.0) }
    }

    /// Most runs yield soon, since a thread that really waits wastes its rounds. But a loop that only seems to
    /// wait may be at work, so one run in three is patient.
    fn choice(self, random: &mut Random) -> Choice {
        match self {
            Self::Fixed { patience, quantum } => Choice::Pace { patience, quantum },
            Self::Drawn { steps, work } if random.one_in(3) => {
                Self::patient(steps.max(2 * random.any_size(1024)), work).choice(random)
            }
            Self::Drawn { work, .. } => {
                let (least, most) = Self::QUANTUM;
                let quanta = random.any_size(work.min(most.into()) / u64::from(least));
                Choice::Pace {
                    patience: 4 * random.any_size((Self::SHORT_PATIENCE / 8).into()) as u32,
                    quantum: least * quanta as u32,
                }
            }
        }
    }
}

/// All of a run's state but its lists.
#[derive(Clone, Copy)]
pub struct Run {
    /// The kinds of wait that have run their full length in a run that passed, and in this one.
    pub expiring: u128,
    pub expired: u128,
    /// The main thread belongs to a test harness.
    pub has_harness: bool,
    /// The most that any thread may be delayed.
    pub max_delay: u64,
    pub buffering: Buffering,
    /// The time at which the engine has a timer to set off.
    pub next_timer: u64,
    pub switches: u64,
    pub calls: u64,
    /// Its steps, with its other decisions, and its arrivals at probes that count work.
    pub steps: u64,
    pub(super) work: u64,
    /// A wait with a time-out has been ended by another thread.
    pub beats_time_out: bool,

    /// The thread that has been picked, until it begins.
    pub next: Option<ThreadId>,

    pub(super) now: u64,
    pub(super) busy: Option<u64>,
    /// No wait has an earlier deadline.
    pub(super) soonest: u64,
    /// The thread that runs or has run last, its process, and the run's work when its turn began.
    pub(super) running: ThreadId,
    pub(super) process: usize,
    pub(super) turn_began: u64,
    /// The steps up to the last time that two threads could run.
    pub contested: u64,
    /// Where the last thread to block has done so.
    pub(super) left_at: Moment,
    /// The load of an instruction has been picked, and its store has not.
    pub(super) between_halves: bool,

    pub(super) window: Window,
    pub(super) coasting: Coasting,
    pub(super) phase: Phase,
    pub(super) ask: Due,
    pub(super) glance: Glance,
    pub(super) steps_alone: u32,
    /// A gap is over, so another thread is to go next.
    pub(super) preempts: bool,
    /// The next preemption keeps its thread out for this much work, if others can run; and the sum of those so far.
    pub(super) holds: u64,
    pub(super) held: u64,
    /// The work at which the last hold began, and at which all have ended.
    pub(super) last_hold: (u64, u64),
    pub(super) looks: Looks,
    pub(super) script: script::Progress,

    /// The sources of its draws before its window, and from there on.
    pub(super) lead: Random,
    pub(super) random: Random,
    /// How many choices there have been, and how many of those were of a thread.
    chosen: usize,
    pub(super) picks: usize,
    pub(super) strategy: Strategy,
    pub(super) liveness: Liveness,
}

/// Declares the scheduler with its lists, which are too large to be moved or copied whole.
macro_rules! scheduler {
    ($($(#[$doc:meta])* $visible:vis $name:ident: $list:ty,)+) => {
        pub struct Scheduler {
            pub run: Run,
            $($(#[$doc])* $visible $name: $list,)+
        }

        impl Scheduler {
            fn with_empty_lists<'a>(memory: &'a mut MaybeUninit<Self>, run: &Run) -> &'a mut Self {
                let block = memory.as_mut_ptr();
                // SAFETY: each field is initialised here.
                #[allow(unsafe_code)]
                unsafe {
                    (&raw mut (*block).run).copy_from_nonoverlapping(run, 1);
                    $(List::empty(&raw mut (*block).$name);)+
                    memory.assume_init_mut()
                }
            }

            /// Makes a copy of it in this memory.
            pub fn copy_to<'a>(&self, memory: &'a mut MaybeUninit<Self>) -> &'a mut Self {
                let copy = Self::with_empty_lists(memory, &self.run);
                $(copy.$name.set(&self.$name);)+
                copy
            }
        }
    };
}

scheduler! {
    pub threads: Threads,
    /// The lists of threads are in order of number. These can run, and these wait with a deadline.
    pub(super) ready: List<ThreadId, MAX_THREADS>,
    pub(super) sleepers: List<ThreadId, MAX_THREADS>,
    /// At the last choice: those that were not held up, those that could go next, and the same for the strategy.
    pub able: List<ThreadId, MAX_THREADS>,
    pub free: List<ThreadId, MAX_THREADS>,
    pub(super) candidates: List<Candidate, MAX_THREADS>,
    /// Those that the last early wake has delayed, besides sleepers.
    pub at_work: List<ThreadId, MAX_THREADS>,
    /// Its choices, and after them any that it has been given.
    log: List<Choice, MAX_CHOICES>,
    /// The operations in its window, as they were carried out.
    pub trace: List<(ThreadId, Op), MAX_TRACE>,
    pub marks: List<Mark, MAX_TRACE>,
    pub meetings: List<Meeting, MAX_MEETINGS>,
    pub(super) script: List<Switch, MAX_SWITCHES>,
    pub taken: List<Switch, MAX_SWITCHES>,
    pub(super) counts: Counts,
}

impl Scheduler {
    /// Makes one in this memory, without threads, that coasts all the way.
    pub fn place(memory: &mut MaybeUninit<Self>, coasting: Coasting, budget: Spent) -> &mut Self {
        let (lead, never) = (Random::new(coasting.seed, 0), u64::MAX);
        let (expiring, expired, has_harness, switches, steps, work, beats_time_out, now) =
            Default::default();
        let (process, turn_began, left_at, between_halves, ask, glance, steps_alone) =
            Default::default();
        let (preempts, holds, held, script, chosen, picks, next, busy, calls) = Default::default();
        let run = Run {
            expiring,
            expired,
            has_harness,
            switches,
            steps,
            work,
            beats_time_out,
            now,
            process,
            turn_began,
            contested: 0,
            left_at,
            between_halves,
            ask,
            glance,
            steps_alone,
            preempts,
            holds,
            held,
            last_hold: (0, 0),
            script,
            chosen,
            picks,
            next,
            busy,
            calls,
            coasting,
            lead,
            max_delay: never,
            buffering: Buffering::default(),
            next_timer: never,
            soonest: never,
            running: ThreadId::MAIN,
            window: Window::NONE,
            phase: Phase::Before,
            looks: Looks::START,
            random: lead,
            strategy: Strategy::Unpreempted,
            liveness: Liveness::new(budget),
        };
        Self::with_empty_lists(memory, &run)
    }

    /// Gives it a window that has not opened yet. That begins with the `given` choices, as far as they fit.
    pub fn aim(
        &mut self,
        window: Window,
        (random, strategy, given): (Random, &Strategy, &[Choice]),
    ) {
        (self.run.window, self.run.random, self.run.strategy) = (window, random, *strategy);
        self.log.set(given);
        if window.from == 0 {
            self.move_window();
        }
    }

    pub fn set_pace(&mut self, pace: Pace) {
        let mut choice = pace.choice(&mut self.run.random);
        self.run.liveness.is_drawn = matches!(pace, Pace::Drawn { .. });
        if self.run.liveness.is_drawn {
            choice = self.choose(choice, |_, given| matches!(given, Choice::Pace { .. }));
        }
        if let Choice::Pace { patience, quantum } = choice {
            (self.run.liveness.patience, self.run.liveness.quantum) = (patience, quantum.into());
        }
    }

    /// Logs the next choice: the given one if that `fits`, and otherwise the run's own.
    #[inline]
    fn choose(&mut self, own: Choice, fits: impl Fn(&Self, Choice) -> bool) -> Choice {
        self.run.chosen += 1;
        if let Some(&given) = self.log.get(self.run.chosen - 1).filter(|&&given| fits(self, given))
        {
            return given;
        }
        self.log.truncate(self.run.chosen - 1);
        self.log.push_or_drop(own);
        own
    }

    #[inline]
    pub(super) fn choose_thread(&mut self, own: ThreadId) -> ThreadId {
        let fits = |all: &Self, given: Choice| matches!(given, Choice::Thread(thread) if all.free.contains(&thread));
        match self.choose(Choice::Thread(own), fits) {
            Choice::Thread(thread) => thread,
            Choice::Pace { .. } => own,
        }
    }

    pub fn log(&self) -> &[Choice] {
        &self.log[..self.run.chosen.min(self.log.len())]
    }

    #[inline]
    pub fn rules(&mut self) -> Rules<'_> {
        Rules { run: &mut self.run.liveness, threads: &mut self.threads }
    }

    /// The same, with the threads that were able at the last choice.
    pub fn rules_for_able(&mut self) -> (Rules<'_>, &[ThreadId]) {
        (Rules { run: &mut self.run.liveness, threads: &mut self.threads }, &self.able)
    }

    pub fn spent(&self) -> Spent {
        self.run.liveness.spent
    }

    /// The thread that runs, or that has run last.
    #[inline]
    pub(super) fn own(&mut self) -> &mut Thread {
        self.threads.get_mut(self.run.running)
    }
}
