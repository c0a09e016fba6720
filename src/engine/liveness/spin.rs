//! Loops that have neither a clock nor a probe, such as those of libc's spin locks.
//!
//! A loop that changes nothing is in the same state after any number of rounds, so "spinning there"
//! is a position although nobody counted the rounds. A loop that changes something cannot be named.
//! If none of its branches depends on what it changes, it will never end while it alone runs.

use std::time::{Duration, Instant};

use rustc_hash::FxHashMap;

use crate::arch::{Instruction, Registers, Round, trace_step};
use crate::engine::policy::Point;
use crate::engine::slice::{Executor, Happened};
use crate::error::Result;
use crate::machine::EndReason;
use crate::model::{Awaited, Owners, Restart, State, Wait};
use crate::schedule::{Clock, End, Outcome};
use crate::tracee::{Breakpoint, Resume};

/// A look costs a few stops, so it waits this long at first, and then twice as long each time.
const FIRST_LOOK: Duration = Duration::from_micros(500);
/// Where no spin is expected. A sooner look would interrupt most slices that compute, and keep the
/// alarm's thread awake beside the shortest.
const FIRST_UNLIKELY_LOOK: Duration = Duration::from_millis(8);
/// Under GDB, each of those stops takes about a millisecond.
const FIRST_LOOK_UNDER_GDB: Duration = Duration::from_millis(10);
/// In a program that computes, looks find nothing. After each so many of those the first look comes
/// later by [`FIRST_LOOK`], up to a few of the kernel's time slices.
const FAILURES_PER_STEP: u32 = 8;
const LATEST_FIRST_LOOK: Duration = Duration::from_millis(16);
/// The longest pause between looks, and so the longest that a late spin keeps others waiting.
const LAST_LOOK: Duration = Duration::from_millis(100);
/// A thread that keeps others waiting this long has its loop analysed, and again as often. That takes
/// thousands of single steps, which must stay a small part of its time.
const STALL: Duration = Duration::from_secs(1);
/// Where nothing outside can end the loop, the first analysis comes this soon.
const FIRST_ISOLATED_STALL: Duration = Duration::from_millis(60);
/// A loop that may yet end is given this long, unless the user has set a time limit.
const STARVATION: Duration = Duration::from_secs(20);
/// The most instructions in a loop that is analysed. Each is a single step, so this takes under 0.1 s.
const MAX_ROUND: usize = 4096;

#[derive(Clone, Default)]
pub struct SpinCheck {
    /// Look for a spin even if nobody is waiting for the slice to end.
    pub eager: bool,
    pub is_unlikely: bool,
    /// The policy wants the loop analysed before the thread goes on.
    pub is_requested: bool,
    /// When its clock was first seen standing still.
    still_since: Option<Instant>,
    pause: Duration,
    next: Option<Instant>,
    stalls: u32,
    /// A breakpoint is waiting for the thread to come round to this state.
    expected: Option<(Clock, Registers)>,
    /// The thread has run since that breakpoint was planted.
    pub moved: bool,
}

impl SpinCheck {
    pub fn note_progress(&mut self) {
        (self.still_since, self.stalls) = (None, 0);
    }

    pub fn note_call(&mut self) {
        self.note_progress();
        (self.pause, self.next) = (Duration::ZERO, None);
    }

    /// Whether the thread has long been in code that no position can name.
    pub fn has_stalled(&self) -> bool {
        self.still_since.is_some_and(|since| since.elapsed() > STALL)
    }

    /// When to stop the thread for the next look, if anybody wants one.
    pub fn due(&self, seeking: bool, first_look: Instant) -> Option<Instant> {
        (self.eager || seeking).then(|| self.next.unwrap_or(first_look))
    }
}

impl Executor<'_> {
    pub fn first_look(&mut self) -> Duration {
        if self.machine.target().has_slow_stops() {
            return FIRST_LOOK_UNDER_GDB;
        }
        if self.slice.spin_check.is_unlikely && !self.slice.seeking {
            return FIRST_UNLIKELY_LOOK;
        }
        let in_vain =
            if self.slice.spin_check.eager { 0 } else { self.machine.state.failed_spin_checks };
        (FIRST_LOOK * (1 + in_vain / FAILURES_PER_STEP)).min(LATEST_FIRST_LOOK)
    }

    pub fn cancel_spin_check(&mut self) -> Result<()> {
        match self.slice.spin_check.expected.take() {
            Some((_, registers)) => self.machine.lift(registers.pc(), Owners::SPIN_CHECK),
            None => Ok(()),
        }
    }

    /// Called when the thread has been halted.
    pub fn look_for_spin(&mut self) -> Result<Happened> {
        let halted = Happened::At(Point::Halted);
        let (clock, now) = (self.own().clock, Instant::now());
        let registers = self.registers()?;
        let first_look = self.first_look();
        let expected = self.slice.spin_check.expected.filter(|_| self.slice.spin_check.moved);
        let seeking = self.slice.seeking;
        let isolated = self.machine.options.isolated && !self.machine.world.has_outside_peers();
        let spin_check = &mut self.slice.spin_check;
        if !spin_check.eager && !seeking {
            return Ok(halted);
        }
        let still_for = now - *spin_check.still_since.get_or_insert(now);
        let stalled = still_for
            > STALL * spin_check.stalls + if isolated { FIRST_ISOLATED_STALL } else { STALL };
        spin_check.stalls += u32::from(stalled);
        let look = spin_check.next.is_none_or(|next| now >= next);
        if look {
            spin_check.pause = (spin_check.pause * 2).clamp(first_look, LAST_LOOK);
            spin_check.next = Some(now + spin_check.pause);
        }
        let came_round = expected.filter(|(_, then)| then.pc() == registers.pc());
        if came_round.is_some() || look {
            self.cancel_spin_check()?;
        }
        let same = came_round.is_some_and(|(at, then)| at == clock && then.same_state(&registers));
        if same || (stalled && self.keeps_others_waiting()?) {
            let happened = self.analyse_loop(stalled.then_some(still_for));
            // Under GDB this can take longer than a stall, and would then be all that the thread does.
            let spin_check = &mut self.slice.spin_check;
            spin_check.still_since = spin_check.still_since.map(|since| since + now.elapsed());
            return happened;
        }
        let pc = registers.pc();
        let plain = self.space().runtime_at(pc).is_none() && self.space().locate(pc).is_some();
        let steppable = self.space().instruction(pc).is_some_and(|next| next.is_one_step());
        if look && came_round.is_none() && plain && steppable {
            let spin_check = &mut self.slice.spin_check;
            (spin_check.expected, spin_check.moved) = (Some((clock, registers)), false);
            self.machine.state.failed_spin_checks =
                self.machine.state.failed_spin_checks.saturating_add(1);
            self.machine.plant(Breakpoint::at(pc), Owners::SPIN_CHECK)?;
        }
        Ok(halted)
    }

    /// Whether anything else could happen if the running thread stopped.
    pub fn holds_others_back(&mut self) -> Result<bool> {
        self.wakeups().look_at_waits()?;
        Ok(self.machine.world.others_can_run(self.slice.thread)
            || self.machine.world.next_deadline().is_some()
            || self.machine.holds_any_signal()
            || self.machine.world.awaits_peers())
    }

    /// Ends the run if the running thread holds others back. Returns whether it does.
    pub fn declare_starvation(&mut self) -> Result<bool> {
        let starves = self.holds_others_back()?;
        if starves {
            self.machine.give_up(Outcome::Timeout, EndReason::Starving(self.slice.thread));
        }
        Ok(starves)
    }

    fn keeps_others_waiting(&mut self) -> Result<bool> {
        if self.machine.state.replaying
            || self.machine.options.isolated
            || self.machine.holds_any_signal()
        {
            return Ok(true);
        }
        self.wakeups().refresh(true)?;
        Ok(self.machine.world.others_can_run(self.slice.thread))
    }

    /// Parks a thread whose loop changes nothing, and ends the run if a stalled one can never stop.
    pub fn analyse_loop(&mut self, stalled_for: Option<Duration>) -> Result<Happened> {
        let thread = self.slice.thread;
        let round = match self.trace_round()? {
            Ok(round) => Some(round),
            Err(Happened::Nothing) => None,
            Err(happened) => return Ok(happened),
        };
        if let Some(round) = round.as_ref().filter(|round| round.is_idle())
            && let Some(landmark) = round.landmark()
        {
            for _ in 0..round.steps.len() {
                if self.pc()? == landmark {
                    self.own_mut().state = State::Waiting(Box::new(self.spin_wait(round)));
                    self.machine.state.failed_spin_checks = 0;
                    return Ok(Happened::Over(End::Spinning));
                }
                if let Some(happened) = self.quiet_step()? {
                    return Ok(happened);
                }
            }
        }
        let overdue = |stalled_for: Duration| {
            stalled_for > STARVATION
                && self.machine.limits.timeout.is_none()
                && !self.machine.state.replaying
        };
        if stalled_for.is_some_and(|stalled_for| {
            round.is_some_and(|round| round.is_endless()) || overdue(stalled_for)
        }) {
            if !self.machine.options.isolated || self.machine.state.replaying {
                self.machine.give_up(Outcome::Timeout, EndReason::Starving(thread));
            } else if !self.declare_starvation()? {
                self.machine.give_up(Outcome::Timeout, EndReason::Livelock);
            }
        }
        Ok(Happened::At(Point::Halted))
    }

    fn spin_wait(&self, round: &Round) -> Wait {
        let mut reads: Vec<_> =
            round.steps.iter().flat_map(|step| step.reads.iter().copied()).collect();
        reads.sort_unstable();
        reads.dedup();
        let read = |(address, size)| (address, self.machine.procfs().read_some(address, size));
        Wait::new(Awaited::Memory(reads.into_iter().map(read).collect()), None, Restart::Never)
    }

    /// Takes one step. Anything that the policy must hear of is returned.
    fn quiet_step(&mut self) -> Result<Option<Happened>> {
        let before = self.registers()?;
        loop {
            match self.run_once(Resume::Step)? {
                Happened::Nothing => return Ok(None),
                Happened::At(Point::Halted)
                    if self.registers()?.same_state(&before)
                        && crate::sys::requests::pending().is_none()
                        && !self.machine.has_signal(self.slice.thread) => {}
                happened => return Ok(Some(happened)),
            }
        }
    }

    /// Steps once round the loop. The error is what happened instead, if anything did.
    fn trace_round(&mut self) -> Result<Result<Round, Happened>> {
        let first = self.registers()?;
        let (mut steps, mut original) = (Vec::new(), FxHashMap::default());
        let mut registers = first;
        while steps.is_empty() || (registers.pc(), registers.sp()) != (first.pc(), first.sp()) {
            let pc = registers.pc();
            let ordinary =
                |next: &Instruction| next.is_one_step() && !next.reads_processor_number();
            let clear = steps.len() < MAX_ROUND
                && self.space().runtime_at(pc).is_none()
                && !self.space().starts_tick(pc)
                && self.machine.watches().owners(pc).is_empty();
            let Some(step) = self
                .space()
                .instruction(pc)
                .filter(|next| clear && ordinary(next))
                .and_then(|next| trace_step(next, &registers))
            else {
                return Ok(Err(Happened::Nothing));
            };
            for &(address, size) in &step.writes {
                for (byte, value) in (address..).zip(self.machine.procfs().read_some(address, size))
                {
                    original.entry(byte).or_insert(value);
                }
            }
            steps.push(step);
            if let Some(happened) = self.quiet_step()? {
                return Ok(Err(happened));
            }
            registers = self.registers()?;
        }

        let differs =
            |(byte, value): &(u64, u8)| self.machine.procfs().read_some(*byte, 1) != [*value];
        let bytes = original.into_iter().filter(differs).map(|(byte, _)| byte).collect();
        Ok(Ok(Round::new(steps, [&first, &registers], bytes)))
    }
}
