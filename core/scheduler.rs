//! The state of one run of a search, in one block of memory.

use core::mem::MaybeUninit;

use super::choice::{Choice, Draw, Random};
use super::list::List;
use super::liveness::{Account, Liveness, Rules, Spent};
use super::strategies::{Candidate, ChoicePoint, Memo, Strategy};
use super::{MAX_THREADS, Op, ThreadId};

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

#[derive(Clone, Copy)]
pub(super) struct Thread {
    id: ThreadId,
    pub account: Account,
    pub memo: Memo,
}

/// The threads that are alive, in order of number.
#[repr(transparent)]
pub(super) struct Threads(List<Thread, MAX_THREADS>);

impl Threads {
    #[inline]
    fn index(&self, thread: ThreadId) -> usize {
        self.0.binary_search_by_key(&thread, |known| known.id).expect("the thread has been added")
    }

    pub fn get(&self, thread: ThreadId) -> &Thread {
        &self.0[self.index(thread)]
    }

    #[inline]
    pub fn get_mut(&mut self, thread: ThreadId) -> &mut Thread {
        let index = self.index(thread);
        &mut self.0[index]
    }

    pub fn accounts(&mut self) -> impl Iterator<Item = &mut Account> {
        self.0.iter_mut().map(|thread| &mut thread.account)
    }

    pub fn memos(&mut self) -> impl Iterator<Item = &mut Memo> {
        self.0.iter_mut().map(|thread| &mut thread.memo)
    }
}

pub struct Scheduler {
    /// The source of all the run's draws.
    pub random: Random,
    pub strategy: Strategy,
    liveness: Liveness,
    /// How many choices there have been, and how many of those were of a thread.
    chosen: usize,
    picks: usize,
    threads: Threads,
    /// Those choices, and after them any that the run has been given.
    log: List<Choice, MAX_CHOICES>,
}

impl Scheduler {
    /// Makes one without threads in this memory. Its run begins with the `given` choices, as far as they fit it.
    pub fn place<'a>(
        memory: &'a mut MaybeUninit<Self>,
        (random, strategy, given): (Random, &Strategy, &[Choice]),
        pace: Pace,
        budget: Spent,
    ) -> &'a mut Self {
        let block = memory.as_mut_ptr();
        // SAFETY: each field is initialised here. `Threads` is a transparent wrapper.
        #[allow(unsafe_code)]
        let scheduler = unsafe {
            (&raw mut (*block).random).write(random);
            (&raw mut (*block).strategy).write(*strategy);
            (&raw mut (*block).liveness).write(Liveness::new(budget));
            (&raw mut (*block).chosen).write(0);
            (&raw mut (*block).picks).write(0);
            List::<Thread, MAX_THREADS>::place(&mut *(&raw mut (*block).threads).cast());
            List::<Choice, MAX_CHOICES>::place(&mut *(&raw mut (*block).log).cast());
            memory.assume_init_mut()
        };
        given.iter().take(MAX_CHOICES).for_each(|&choice| scheduler.log.push(choice));
        let mut choice = pace.choice(&mut scheduler.random);
        if let Pace::Drawn { .. } = pace {
            choice = scheduler.choose(choice, |given| matches!(given, Choice::Pace { .. }));
        }
        if let Choice::Pace { patience, quantum } = choice {
            (scheduler.liveness.patience, scheduler.liveness.quantum) = (patience, quantum.into());
        }
        scheduler
    }

    /// Logs the next choice: the given one if that `fits`, and otherwise the run's own.
    fn choose(&mut self, own: Choice, fits: impl Fn(Choice) -> bool) -> Choice {
        self.chosen += 1;
        if let Some(&given) = self.log.get(self.chosen - 1).filter(|&&given| fits(given)) {
            return given;
        }
        self.log.truncate(self.chosen - 1);
        if !self.log.is_full() {
            self.log.push(own);
        }
        own
    }

    pub fn log(&self) -> &[Choice] {
        &self.log[..self.chosen.min(self.log.len())]
    }

    /// Makes these the threads that are alive. They are in order, and new ones come last. Returns whether that is news.
    pub fn set_threads(&mut self, live: &[ThreadId]) -> bool {
        let (known, mut kept) = (&mut self.threads.0, 0);
        if known.len() == live.len() && known.last().map(|last| &last.id) == live.last() {
            return false;
        }
        for index in 0..known.len() {
            if live.get(kept) == Some(&known[index].id) {
                known[kept] = known[index];
                kept += 1;
            }
        }
        known.truncate(kept);
        for &id in &live[kept..] {
            known.push(Thread { id, account: Account::default(), memo: Memo::default() });
        }
        true
    }

    pub fn rules(&mut self) -> Rules<'_> {
        Rules { run: &mut self.liveness, threads: &mut self.threads }
    }

    /// Chooses among two or more, of which `running` is one. The strategy does, unless `guide` answers.
    pub fn pick(
        &mut self,
        running: Option<ThreadId>,
        candidates: &[Candidate],
        guide: impl FnOnce(&ChoicePoint) -> Option<ThreadId>,
    ) -> ThreadId {
        let point = ChoicePoint { index: self.picks, running, candidates };
        self.picks += 1;
        let own = guide(&point)
            .unwrap_or_else(|| self.strategy.pick(&point, &mut self.threads, &mut self.random));
        let fits = |given: Choice| {
            candidates.iter().any(|candidate| given == Choice::Thread(candidate.thread))
        };
        match self.choose(Choice::Thread(own), fits) {
            Choice::Thread(thread) => thread,
            Choice::Pace { .. } => own,
        }
    }

    /// A thread carries out an operation, whether it had a rival or not.
    pub fn ran(&mut self, thread: ThreadId, op: &Op) {
        self.strategy.ran(thread, op, &mut self.threads);
    }

    /// A thread yields, and so loses any priority that the strategy has given it.
    pub fn gave_way(&mut self, thread: ThreadId) {
        self.strategy.gave_way(thread, &mut self.threads);
    }
}
