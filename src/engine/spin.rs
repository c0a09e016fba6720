//! Loops in code that has no clock.
//!
//! A loop that changes nothing is in the same state after any number of rounds, so "spinning there"
//! is a position although nobody counted the rounds. A loop that changes something cannot be named.
//! If none of its branches depends on what it changes, it will never end while it alone runs.

use std::time::{Duration, Instant};

use rustc_hash::FxHashMap;

use super::thread::{Awaited, Restart, State, Wait};
use super::watch::SPIN_CHECK;
use super::{EndReason, Engine, Happened, Point};
use crate::arch::{Instruction, Registers, Round, trace_step};
use crate::error::Result;
use crate::schedule::{Clock, End, Outcome};
use crate::tracee::{Breakpoint, Resume};

/// A look costs a few stops, so it waits this long at first, and then twice as long each time.
const FIRST_LOOK: Duration = Duration::from_micros(500);
const FIRST_LOOK_UNDER_GDB: Duration = Duration::from_millis(10);
/// In a program that computes, the first look comes later, by a step after so many looks in vain.
const VAIN_LOOKS_PER_STEP: u32 = 8;
const LATEST_FIRST_LOOK: Duration = Duration::from_millis(16);
const LAST_LOOK: Duration = Duration::from_millis(100);
/// How often a thread that keeps others waiting has its loop analysed.
const STALL: Duration = Duration::from_secs(1);
/// Where nothing outside can end the loop, the first analysis comes this soon.
const FIRST_ISOLATED_STALL: Duration = Duration::from_millis(60);
/// A loop that may yet end is given this long, unless the user has set a time limit.
const STARVATION: Duration = Duration::from_secs(20);
const MAX_ROUND: usize = 4096;

#[derive(Clone, Default)]
pub(super) struct SpinCheck {
    /// Look for a spin even if nobody is waiting for the slice to end.
    eager: bool,
    /// When its clock was first seen standing still.
    still_since: Option<Instant>,
    pause: Duration,
    next: Option<Instant>,
    stalls: u32,
    /// A breakpoint is waiting for the thread to come round to this state.
    expected: Option<(Clock, Registers)>,
    /// It has run since then.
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

    pub fn due(&self, seeking: bool, first_look: Duration) -> Option<Instant> {
        (self.eager || seeking).then(|| self.next.unwrap_or_else(|| Instant::now() + first_look))
    }
}

impl Engine {
    /// Ends the slice with [`End::Spinning`] if the thread is found in a loop that changes nothing.
    pub fn look_for_spins(&mut self) {
        self.running_mut().spin_check.eager = true;
    }

    pub(super) fn first_look(&mut self) -> Duration {
        if self.target.has_slow_stops() {
            return FIRST_LOOK_UNDER_GDB;
        }
        let in_vain = if self.running().spin_check.eager { 0 } else { self.model.vain_looks };
        (FIRST_LOOK * (1 + in_vain / VAIN_LOOKS_PER_STEP)).min(LATEST_FIRST_LOOK)
    }

    pub(super) fn cancel_spin_check(&mut self) -> Result<()> {
        match self.running_mut().spin_check.expected.take() {
            Some((_, registers)) => self.lift(registers.pc(), SPIN_CHECK),
            None => Ok(()),
        }
    }

    /// Called when the thread has been halted.
    pub(super) fn look_for_spin(&mut self) -> Result<Happened> {
        let halted = Happened::At(Point::Halted);
        let (thread, clock, now) = (self.running().thread, self.clock(), Instant::now());
        let registers = self.registers(thread)?;
        let first_look = self.first_look();
        let expected =
            self.running().spin_check.expected.filter(|_| self.running().spin_check.moved);
        let seeking = self.running().seeking;
        let isolated = self.options.isolated && !self.model.files.has_outside_peers();
        let spin_check = &mut self.running_mut().spin_check;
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
            let spin_check = &mut self.running_mut().spin_check;
            spin_check.still_since = spin_check.still_since.map(|since| since + now.elapsed());
            return happened;
        }
        let pc = registers.pc();
        let plain = self.space.runtime_at(pc).is_none() && self.space.locate(pc).is_some();
        let steppable = self.space.instruction(pc).is_some_and(|next| next.is_one_step());
        if look && came_round.is_none() && plain && steppable {
            let spin_check = &mut self.running_mut().spin_check;
            (spin_check.expected, spin_check.moved) = (Some((clock, registers)), false);
            self.model.vain_looks = self.model.vain_looks.saturating_add(1);
            self.plant(Breakpoint::at(pc), SPIN_CHECK)?;
        }
        Ok(halted)
    }

    /// Whether anything else could happen if the running thread stopped.
    pub fn holds_others_back(&mut self) -> Result<bool> {
        self.look_at_waits()?;
        Ok(self.others_can_run(self.running().thread)
            || self.next_deadline().is_some()
            || self.model.signals.any_held()
            || self.awaits_peers())
    }

    /// Ends the run if the running thread holds others back. Returns whether it does.
    pub fn declare_starvation(&mut self) -> Result<bool> {
        let starves = self.holds_others_back()?;
        if starves {
            self.give_up(Outcome::Timeout, EndReason::Starving(self.running().thread));
        }
        Ok(starves)
    }

    /// Whether the running thread has long been in code that no position can name.
    pub fn has_stalled(&self) -> bool {
        let since = self.model.running.as_ref().and_then(|running| running.spin_check.still_since);
        since.is_some_and(|since| since.elapsed() > STALL)
    }

    fn keeps_others_waiting(&mut self) -> Result<bool> {
        if self.is_replaying() || self.options.isolated || self.model.signals.any_held() {
            return Ok(true);
        }
        self.refresh(true)?;
        Ok(self.others_can_run(self.running().thread))
    }

    fn analyse_loop(&mut self, stalled_for: Option<Duration>) -> Result<Happened> {
        let thread = self.running().thread;
        let round = match self.trace_round()? {
            Ok(round) => Some(round),
            Err(Happened::Nothing) => None,
            Err(happened) => return Ok(happened),
        };
        if let Some(round) = round.as_ref().filter(|round| round.is_idle())
            && let Some(landmark) = round.landmark()
        {
            for _ in 0..round.steps.len() {
                if self.pc(thread)? == landmark {
                    self.thread_mut(thread).state = State::Waiting(Box::new(self.spin_wait(round)));
                    self.model.vain_looks = 0;
                    return Ok(Happened::Over(End::Spinning));
                }
                if let Some(happened) = self.quiet_step()? {
                    return Ok(happened);
                }
            }
        }
        let overdue = |stalled_for: Duration| {
            stalled_for > STARVATION && self.time_limit.is_none() && !self.is_replaying()
        };
        if stalled_for.is_some_and(|stalled_for| {
            round.is_some_and(|round| round.is_endless()) || overdue(stalled_for)
        }) {
            if !self.options.isolated || self.is_replaying() {
                self.give_up(Outcome::Timeout, EndReason::Starving(thread));
            } else if !self.declare_starvation()? {
                self.declare_livelock();
            }
        }
        Ok(Happened::At(Point::Halted))
    }

    fn spin_wait(&self, round: &Round) -> Wait {
        let mut reads: Vec<_> =
            round.steps.iter().flat_map(|step| step.reads.iter().copied()).collect();
        reads.sort_unstable();
        reads.dedup();
        let read = |(address, size)| (address, self.target.procfs().read_some(address, size));
        Wait::new(Awaited::Memory(reads.into_iter().map(read).collect()), None, Restart::Never)
    }

    /// Takes one step. Anything that the policy must hear of is returned.
    fn quiet_step(&mut self) -> Result<Option<Happened>> {
        let thread = self.running().thread;
        let before = self.registers(thread)?;
        loop {
            match self.run_once(Resume::Step)? {
                Happened::Nothing => return Ok(None),
                Happened::At(Point::Halted)
                    if self.registers(thread)?.same_state(&before)
                        && crate::sys::requests::pending().is_none() => {}
                happened => return Ok(Some(happened)),
            }
        }
    }

    /// Steps once round the loop. The error is what happened instead, if anything did.
    fn trace_round(&mut self) -> Result<Result<Round, Happened>> {
        let thread = self.running().thread;
        let first = self.registers(thread)?;
        let (mut steps, mut original) = (Vec::new(), FxHashMap::default());
        let mut registers = first;
        while steps.is_empty() || (registers.pc(), registers.sp()) != (first.pc(), first.sp()) {
            let pc = registers.pc();
            let ordinary =
                |next: &Instruction| next.is_one_step() && !next.reads_processor_number();
            let clear = steps.len() < MAX_ROUND
                && self.space.runtime_at(pc).is_none()
                && !self.space.starts_tick(pc)
                && self.model.watches.owners(pc) == 0;
            let Some(step) = self
                .space
                .instruction(pc)
                .filter(|next| clear && ordinary(next))
                .and_then(|next| trace_step(next, &registers))
            else {
                return Ok(Err(Happened::Nothing));
            };
            for &(address, size) in &step.writes {
                for (byte, value) in (address..).zip(self.target.procfs().read_some(address, size))
                {
                    original.entry(byte).or_insert(value);
                }
            }
            steps.push(step);
            if let Some(happened) = self.quiet_step()? {
                return Ok(Err(happened));
            }
            registers = self.registers(thread)?;
        }

        let differs =
            |(byte, value): &(u64, u8)| self.target.procfs().read_some(*byte, 1) != [*value];
        let bytes = original.into_iter().filter(differs).map(|(byte, _)| byte).collect();
        Ok(Ok(Round::new(steps, [&first, &registers], bytes)))
    }
}
