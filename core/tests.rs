//! The rules of liveness on made-up programs, under every strategy and many seeds. No process runs.

use std::collections::BTreeMap;

use super::choice::{Choice, Draw, Random};
use super::liveness::{Next, Outlook, Spent, Trust};
use super::log::Site;
use super::strategies::Strategy;
use super::strategies::ambush::Ambush;
use super::strategies::pct::{Change, Pct};
use super::strategies::reads_from::{Constraint, ReadsFrom};
use super::strategies::surw::{Surw, User};
use super::threads;
use super::time::{Clock, SECOND};
use super::window::{Coasting, Window};
use super::{Host, Kind, Op, Pace, Scheduler, Step, ThreadId};

/// What an instruction takes, in nanoseconds. It is long, so that a quantum has few.
const COST: u64 = 2000;
const SEEDS: u64 = 70;

/// Words have small numbers, and begin as 0. Jumps are to the index of an instruction.
#[derive(Clone, Copy, Debug)]
enum Do {
    Set(u64, u32),
    Add(u64),
    /// Jumps unless the word has this value.
    Unless(u64, u32, usize),
    /// Jumps unless the word's remainder by the second number is the third.
    UnlessTurn(u64, u32, u32, usize),
    /// Sets the word to 1, and jumps if it was that already.
    TestAndSet(u64, usize),
    /// Writes to memory that nobody has used yet.
    Allocate,
    /// Jumps until the thread has come here so often.
    Repeat(u32, usize),
    /// Jumps until the clock reads this.
    Until(u64, usize),
    Jump(usize),
    /// Blocks while the word has this value.
    Wait(u64, u32),
    Sleep(u64),
    Yield,
    Abort,
    /// Ends the program.
    Exit,
}
use Do::*;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
enum End {
    Exited,
    Aborted,
    Hung,
    Deadlock,
}

/// A made-up program has neither probes nor locks of glibc's.
struct NoHost;

impl Host for NoHost {
    fn site(&self, _: u32) -> Site {
        unreachable!()
    }

    fn object(&self, address: u64) -> u64 {
        address
    }

    fn int(&mut self, _: u64) -> u32 {
        unreachable!()
    }

    fn argument(&mut self, _: usize) -> u64 {
        unreachable!()
    }

    fn place(&mut self) -> u64 {
        unreachable!()
    }
}

impl Scheduler {
    /// For a made-up program with so many threads, all of whose steps are steered.
    pub fn made_up(
        threads: usize,
        course: (Random, &Strategy, &[Choice]),
        pace: Pace,
        budget: Spent,
    ) -> Box<Self> {
        let mut scheduler =
            crate::sys::boxed(|memory| Self::place(memory, Coasting::default(), budget));
        scheduler.aim(Window::whole(u64::MAX), course);
        scheduler.set_pace(pace);
        scheduler.set_threads(&Vec::from_iter((0..threads).map(ThreadId::from_index)), |_| 0);
        scheduler
    }

    /// Tells it the next operation of each thread that can run.
    pub fn stand_before(&mut self, ops: impl Iterator<Item = Option<Op>>) {
        for (index, op) in ops.enumerate() {
            let thread = ThreadId::from_index(index);
            self.set_wait(thread, op.is_none().then(threads::Wait::default));
            self.threads.get_mut(thread).pending = op.unwrap_or(Op::plain(Kind::Resume, 0));
        }
        self.find_able(&mut NoHost, true);
    }

    pub fn take_turn(&mut self, last: Option<ThreadId>) -> Option<ThreadId> {
        self.run.running =
            self.pick(&mut NoHost, last.is_some_and(|last| self.able.contains(&last)))?;
        Some(self.run.running)
    }
}

struct Run<'a> {
    program: &'a [Vec<Do>],
    scheduler: Box<Scheduler>,
    clock: Clock,
    words: BTreeMap<u64, u32>,
    /// By thread: its next instruction, and the end of its sleep.
    next: Vec<(usize, u64)>,
    rounds: BTreeMap<(usize, usize), u32>,
    steps: u64,
    trust: Trust,
    trials: u32,
}

fn strategy(random: &mut Random, threads: usize) -> Strategy {
    let place = |random: &mut Random| 100 * random.below(threads as u64) + random.below(5);
    let user = |index| User { thread: ThreadId::from_index(index), accesses: 50, likeness: 0 };
    let (read, write, sees) = (place(random), place(random), random.one_in(2));
    let constraint = Constraint { read, write, sees, skip: 0, writer: None };
    match random.below(8) {
        7 => Strategy::Ambush(Ambush::new(random.any_size(100))),
        0 => Strategy::Unpreempted,
        1 => Strategy::InOrder,
        2 => Strategy::Walk { stickiness: random.any_size(1000) },
        3 => Strategy::Pct(Pct([
            Some(Change::AtStep(random.any_size(100) as usize)),
            None,
            None,
            None,
        ])),
        4 => Strategy::Pos { by_place: random.one_in(2) },
        5 => Strategy::Surw(Surw::new(8 * (1 + random.below(2)), (0..threads).map(user))),
        _ => {
            Strategy::ReadsFrom(ReadsFrom { constraints: [Some(constraint); 4], by_priority: sees })
        }
    }
}

impl<'a> Run<'a> {
    fn new(program: &'a [Vec<Do>], seed: u64, budget: Spent, given: &[Choice]) -> Self {
        let mut random = Random::new(seed, 0);
        let (strategy, pace) =
            (strategy(&mut random, program.len()), Pace::Drawn { steps: 0, work: 0 });
        let scheduler = Scheduler::made_up(program.len(), (random, &strategy, given), pace, budget);
        let (words, rounds, steps, trials) = Default::default();
        let (next, trust) = (vec![(0, 0); program.len()], Trust::Untried);
        Self { program, scheduler, clock: Clock::START, words, next, rounds, steps, trust, trials }
    }

    fn word(&self, word: u64) -> u32 {
        self.words.get(&word).copied().unwrap_or(0)
    }

    fn can_run(&self, index: usize) -> bool {
        let (at, asleep_until) = self.next[index];
        let is_blocked = |next: &Do| matches!(*next, Wait(word, value) if self.word(word) == value);
        asleep_until <= self.clock.now()
            && self.program[index].get(at).is_some_and(|next| !is_blocked(next))
    }

    fn op(&self, index: usize) -> Op {
        let at = self.next[index].0;
        let (kind, word) = match self.program[index].get(at) {
            Some(&Set(word, _)) => (Kind::Write, word),
            Some(&(Add(word) | TestAndSet(word, _))) => (Kind::Atomic, word),
            Some(&(Unless(word, ..) | UnlessTurn(word, ..) | Wait(word, _))) => (Kind::Read, word),
            Some(Allocate) => (Kind::Write, (1 << 20) + self.steps),
            _ => (Kind::Resume, 0),
        };
        Op { kind, place: (100 * index + at) as u64, object: 8 * word, size: 4 }
    }

    fn step(&mut self, thread: ThreadId) -> Option<End> {
        let (index, op) = (thread.index(), self.op(thread.index()));
        let (at, value) = (self.next[index].0, self.word(op.object / 8));

        self.clock.spend(COST);
        self.steps += 1;
        let mut rules = self.scheduler.rules();
        rules.worked(Some(thread), COST);
        if op.object != 0 {
            rules.stepped(&Step { thread, op, value });
        }
        let mut jump = None;
        match self.program[index][at] {
            Set(word, new) => _ = self.words.insert(word, new),
            Add(word) => _ = self.words.insert(word, value + 1),
            Unless(_, wanted, to) => jump = (value != wanted).then_some(to),
            UnlessTurn(_, players, own, to) => jump = (value % players != own).then_some(to),
            TestAndSet(word, to) => jump = (self.words.insert(word, 1) == Some(1)).then_some(to),
            Repeat(times, to) => {
                let rounds =
                    self.rounds.entry((index, at)).and_modify(|rounds| *rounds += 1).or_insert(1);
                jump = (*rounds < times).then_some(to);
            }
            Until(time, to) => {
                rules.read_clock(thread);
                jump = (self.clock.now() < time).then_some(to);
            }
            Jump(to) => jump = Some(to),
            Sleep(length) => self.next[index].1 = self.clock.now() + length,
            Yield => rules.offered(thread),
            Abort => return Some(End::Aborted),
            Exit => return Some(End::Exited),
            Allocate | Wait(..) => {}
        }
        self.next[index].0 = jump.unwrap_or(at + 1);
        if !self.can_run(index) {
            self.scheduler.rules().blocked(thread);
        } else if self.scheduler.rules().yields(thread, op.place, false) {
            self.scheduler.gave_way(thread);
        }
        None
    }

    fn finish(&mut self) -> End {
        let mut running = None;
        loop {
            let ops =
                (0..self.program.len()).map(|index| self.can_run(index).then(|| self.op(index)));
            let ops = Vec::from_iter(ops);
            self.scheduler.stand_before(ops.into_iter());
            let (able, now) = (self.scheduler.able.to_vec(), self.clock.now());
            let left = self.next.iter().filter(|next| next.1 > now).map(|next| next.1 - now).min();
            let (deadline, mut rules) =
                (left.map(|left| (left, self.trust)), self.scheduler.rules());
            match (
                rules.next(
                    &able,
                    Outlook { deadline, is_lone_sleep: false, clock: self.trust, has_peers: false },
                ),
                left,
            ) {
                (Next::Hang | Next::Livelock | Next::TooSlow, _) => return End::Hung,
                (Next::Skip { length, is_trial }, _) => {
                    self.clock.jump_to(now + length);
                    self.trials += u32::from(is_trial);
                    continue;
                }
                (Next::Step, None) if able.is_empty() => return End::Deadlock,
                (Next::Step, Some(left)) if able.is_empty() => {
                    self.clock.jump_to(now + left);
                    rules.idled(left);
                    continue;
                }
                (Next::Step, _) => {}
            }
            let thread = self.scheduler.take_turn(running).unwrap();
            running = Some(thread);
            if let Some(end) = self.step(thread) {
                return end;
            }
        }
    }
}

fn usual_budget() -> Spent {
    Spent::budget(Some(Spent::default()), None)
}

/// Checks each of many runs, which must all come to this end.
#[track_caller]
fn always(program: &[Vec<Do>], end: End, check: impl Fn(&Run) -> bool) {
    for seed in 0..SEEDS {
        let mut run = Run::new(program, seed, usual_budget(), &[]);
        assert_eq!(run.finish(), end, "seed {seed}");
        assert!(check(&run), "seed {seed}: {} steps, {} ns", run.steps, run.clock.now());
    }
}

fn watchdog() -> Vec<Do> {
    vec![Sleep(30 * SECOND), Abort]
}

#[test]
fn threads_that_hand_over_by_spinning_set_no_watchdog_off() {
    let player = |own| vec![UnlessTurn(1, 2, own, 0), Add(1), Repeat(300, 0)];
    let program = [watchdog(), player(0), [player(1), vec![Exit]].concat()];
    // Threads that a strategy switches at every step never have to yield, and so can look like loops that
    // compute. A search checks such a run again without the trial.
    let mut with_trials = 0;
    for seed in 0..SEEDS {
        let mut run = Run::new(&program, seed, usual_budget(), &[]);
        if run.finish() != End::Exited {
            assert!(run.trials > 0, "seed {seed}");
            with_trials += 1;
            run = Run { trust: Trust::Firm, ..Run::new(&program, seed, usual_budget(), &[]) };
            assert_eq!(run.finish(), End::Exited, "seed {seed}");
        }
    }
    assert!(with_trials < SEEDS / 10, "{with_trials}");
}

#[test]
fn great_patience_makes_no_hang_of_many_real_waits() {
    let player =
        |own| vec![UnlessTurn(1, 2, own, 3), Add(1), Jump(5), Yield, Jump(0), Repeat(3000, 0)];
    let program = [player(0), [player(1), vec![Exit]].concat()];
    for seed in 0..8 {
        let mut run = Run::new(&program, seed, usual_budget(), &[]);
        run.scheduler.set_pace(Pace::patient(1 << 20, SECOND / 40));
        assert_eq!(run.finish(), End::Exited, "seed {seed}");
    }
}

#[test]
fn a_run_that_is_far_longer_than_those_that_passed_takes_short_turns() {
    let usual = Spent { work: SECOND, ..Spent::default() };
    for seed in 0..SEEDS {
        let mut run = Run::new(&[], seed, Spent::budget(Some(usual), None), &[]);
        run.scheduler.set_pace(Pace::Drawn { steps: 1 << 20, work: SECOND });
        run.scheduler.rules().worked(None, 3 * SECOND);
        assert_eq!(run.scheduler.run.liveness.quantum, u64::from(Pace::QUANTUM.0));
    }
}

#[test]
fn a_thread_gives_way_to_one_that_it_wakes_but_not_at_each_later_wake() {
    let mut run = Run::new(&[], 0, usual_budget(), &[]);
    let both @ [producer, consumer] = [ThreadId(1), ThreadId(2)];
    run.scheduler.set_threads(&both, |_| 0);
    let mut rules = run.scheduler.rules();
    rules.chosen(producer, &[producer]);
    rules.worked(Some(producer), SECOND);
    assert!(rules.yields(producer, 0, false));
    for _ in 0..2 {
        rules.chosen(producer, &[producer]);
        assert_eq!(Vec::from_iter(rules.free(&both)), [consumer]);
        rules.chosen(consumer, &both);
        rules.blocked(consumer);
    }
    rules.chosen(producer, &[producer]);
    assert_eq!(Vec::from_iter(rules.free(&both)), both);
}

#[test]
fn a_loop_that_polls_under_a_lock_starves_nobody() {
    let (lock, unlock) = ([Wait(1, 1), TestAndSet(1, 0)], Set(1, 0));
    let poller = [&lock[..], &[Unless(2, 1, 4), Exit, unlock, Jump(0)]].concat();
    let program = [poller, [&lock[..], &[Set(2, 1), unlock]].concat()];
    always(&program, End::Exited, |run| run.steps < 5000);
}

#[test]
fn a_loop_that_allocates_or_counts_while_it_waits_is_a_wait() {
    let producer = vec![Allocate, TestAndSet(1, 0), Repeat(10, 0), Exit];
    let consumer = vec![Add(2), Unless(1, 1, 0), Set(1, 0), Jump(0)];
    let steps = |seed| {
        let program = [producer.clone(), consumer.clone()];
        let mut run = Run::new(
            &program,
            seed,
            usual_budget(),
            &[Choice::Pace { patience: 4, quantum: u32::MAX }],
        );
        (run.finish(), run.steps < 500)
    };
    assert!((0..SEEDS).all(|seed| steps(seed) == (End::Exited, true)));
}

#[test]
fn time_passes_in_small_steps_for_a_spin_on_the_clock() {
    for length in [SECOND / 1000, SECOND] {
        let program = [watchdog(), vec![Until(length, 0), Exit]];
        always(&program, End::Exited, |run| {
            run.clock.now() < length / 8 * 10 && run.steps < 30_000
        });
    }
}

#[test]
fn time_skips_to_a_sleep_that_threads_loop_for_unless_it_is_firm() {
    let worker = vec![Add(2), Unless(1, 1, 0)];
    let reader = vec![Unless(2, 0, 1), Unless(1, 1, 0)];
    let program = [vec![Sleep(SECOND / 10), Set(1, 1), Exit], worker.clone(), worker, reader];
    always(&program, End::Exited, |run| run.trials <= 1 && run.clock.now() < SECOND / 9);
    for (trust, steps) in
        [(Trust::Awaited, 0..4000), (Trust::Untried, 4000..8000), (Trust::Firm, 50_000..52_000)]
    {
        let mut run = Run { trust, ..Run::new(&program, 0, usual_budget(), &[]) };
        assert!(
            run.finish() == End::Exited
                && (run.trials == 1) == (trust == Trust::Untried)
                && steps.contains(&run.steps),
            "{}",
            run.steps
        );
    }
}

#[test]
fn two_threads_that_wake_each_other_starve_no_third() {
    let player = |own: u32| vec![Wait(1, 1 - own), Set(1, 1 - own), Jump(0)];
    always(&[player(0), player(1), vec![Add(2), Add(2), Exit]], End::Exited, |run| {
        run.steps < 5000
    });
}

#[test]
fn a_hang_is_a_budget_that_passing_runs_raise() {
    let spend = |program: &[Vec<Do>], budget| {
        let mut run = Run::new(program, 1, budget, &[]);
        (run.finish(), run.scheduler.spent())
    };
    let naps = [vec![Sleep(30 * SECOND), Repeat(400, 0), Exit]];
    let (end, usual) = spend(&naps, Spent::budget(None, None));
    assert_eq!((end, spend(&naps, usual_budget()).0), (End::Exited, End::Hung));
    assert_eq!(spend(&naps, Spent::budget(Some(usual), None)).0, End::Exited);

    let (computes, timeout) = ([vec![Add(1), Jump(0)]], SECOND / 100);
    let (end, spent) = spend(&computes, Spent::budget(None, Some(timeout)));
    assert!(end == End::Hung && (2 * timeout..=2 * timeout + COST).contains(&spent.work));
    assert_eq!(spend(&[vec![Yield, Jump(0)]], Spent::budget(None, None)).0, End::Hung);
}

#[test]
fn a_watchdog_is_heard_before_a_run_is_called_a_hang() {
    let program = [watchdog(), vec![Add(1), Jump(0)]];
    let budget = Spent::budget(None, Some(SECOND / 100));
    let mut run = Run { trust: Trust::Firm, ..Run::new(&program, 0, budget, &[]) };
    assert_eq!((run.finish(), run.trials), (End::Aborted, 0));
}

/// Each thread waits in some way for the one before it, and works under a spin lock that all share.
fn made_up_program(random: &mut Random) -> Vec<Vec<Do>> {
    let threads = 2 + random.below(4);
    let thread = |number: u64| {
        let (awaited, mut code) = (10 + number, Vec::new());
        code.extend(match if number == 0 { 0 } else { 1 + random.below(5) } {
            0 => vec![Sleep(random.any_size(SECOND))],
            1 => vec![Wait(awaited, 0)],
            2 => vec![Unless(awaited, 1, 0)],
            3 => vec![Yield, Add(20 + number), Unless(awaited, 1, 0)],
            4 => vec![Allocate, Add(3), Unless(awaited, 1, 0)],
            _ => vec![Sleep(SECOND / 100), Unless(awaited, 1, 0)],
        });
        let top = code.len();
        code.extend([
            TestAndSet(1, top),
            Add(2),
            Set(1, 0),
            Repeat(random.any_size(100) as u32, top),
        ]);
        code.push(if number + 1 == threads { Exit } else { Set(awaited + 1, 1) });
        code
    };
    let mut program: Vec<Vec<Do>> = (0..threads).map(thread).collect();
    program.rotate_left(random.below(threads) as usize);
    program
}

#[test]
fn every_correct_program_ends_under_every_strategy() {
    for seed in 0..10 * SEEDS {
        let program = made_up_program(&mut Random::new(seed, 1));
        assert_eq!(
            Run::new(&program, seed, usual_budget(), &[]).finish(),
            End::Exited,
            "{seed}: {program:?}"
        );
    }
}

#[test]
fn a_log_repeats_its_run_under_any_strategy() {
    for seed in 0..SEEDS {
        let program = made_up_program(&mut Random::new(seed, 2));
        let mut first = Run::new(&program, seed, usual_budget(), &[]);
        first.finish();
        let mut second = Run::new(&program, !seed, usual_budget(), first.scheduler.log());
        second.finish();
        assert_eq!((first.steps, first.scheduler.log()), (second.steps, second.scheduler.log()));
    }
}
