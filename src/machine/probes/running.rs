//! Running a thread through probes. Between runs its program counter is always an original address.

use super::Probes;
use super::log::ENTRY_SIZE;
use crate::arch::abi::{self, LOG, MAX_RECORDS};
use crate::arch::exchange::Permit;
use crate::arch::{Budget, CELL_COUNTDOWN, CELL_HITS};
use crate::error::Result;
use crate::model::is_fault;
use crate::probe::Moved;
use crate::schedule::ThreadId;
use crate::tracee::{Breakpoint, Event, Resume};

/// No more arrivals of each budget than this come between two readings of the log, so that it cannot
/// overflow. The stop that it costs is a small part of the time that reading those entries takes.
const ARRIVALS_PER_LOG: u64 = (LOG.end - LOG.start) / (2 * MAX_RECORDS * ENTRY_SIZE) as u64;
/// A probe that only logs, and has no room for a jump, is taken out after this many stops.
const MAX_TRAPS: u32 = 200;

/// Arrivals at probes, for each budget.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Arrivals {
    pub work: u64,
    pub steps: u64,
}

/// How a run through probes has ended.
pub struct Ran {
    pub event: Event,
    /// The arrivals that the scheduler inside the program has not had.
    pub used: Arrivals,
    /// If that has run: those that the core has allowed since.
    pub allowed: Option<Arrivals>,
}

impl Probes<'_> {
    /// Lets a thread continue or take one step, until a probe has used up one of the `budgets` at the
    /// latest. Adds what they have logged to [`Self::log`]. With a `permit`, another thread may be the running one afterwards.
    pub fn run_probed(
        &mut self,
        mut thread: ThreadId,
        how: Resume,
        mut budgets: Arrivals,
        permit: Option<Permit>,
    ) -> Result<Ran> {
        if self.patcher().is_empty() {
            self.world.thread_mut(thread).probed_at = None;
            return Ok(Ran {
                event: self.resume(thread, how)?,
                used: Arrivals::default(),
                allowed: None,
            });
        }
        let most = if self.patcher().logs { ARRIVALS_PER_LOG } else { u64::MAX };
        (budgets.work, budgets.steps) = (budgets.work.clamp(1, most), budgets.steps.clamp(1, most));
        // The clock's word is the deadline less the ticks, so the sum changes with each tick and no other way.
        let deadline = self.world.thread(thread).armed.map_or(0, |(_, deadline)| deadline);
        let base = self.state.generation.wrapping_mul(abi::STAMP_STEP).wrapping_sub(deadline);
        self.write_mailbox(abi::CONTROL, [base, budgets.work, budgets.steps, LOG.start]);
        permit.map_or(Ok(()), |permit| self.open_scheduler(thread, permit, budgets))?;
        let mut event = self.run_translated(&mut thread, how)?;
        let inside = self.close_scheduler(thread);
        if event != Event::Left {
            event = self.leave_trampoline(thread, how, event)?;
        }
        let budgets = inside.map_or(budgets, |[granted, _]| granted);
        let [work, steps] = self.collect_log().unwrap_or([budgets.work, budgets.steps]);
        let used = Arrivals {
            work: budgets.work.wrapping_sub(work),
            steps: budgets.steps.wrapping_sub(steps),
        };
        Ok(Ran { event, used, allowed: inside.map(|[_, allowed]| allowed) })
    }

    fn run_translated(&mut self, running: &mut ThreadId, how: Resume) -> Result<Event> {
        let (thread, registers) = (*running, self.registers(*running)?);
        let is_probed = self.world.thread_mut(thread).probed_at.take() == Some(registers.pc());
        match self.patcher().moved(registers.pc()) {
            Some(moved) if is_probed => self.set_registers(thread, registers.at(moved.copy))?,
            // The jump will do. The thread may be in a call, which changing its registers would skip.
            Some(moved)
                if how == Resume::Continue && self.patcher().begins_window(moved.original) => {}
            Some(moved) => {
                self.set_registers(thread, registers.at(moved.probe))?;
                if how == Resume::Step && moved.has_probe() && self.finish_probe(thread, moved)? {
                    return Ok(Event::Trap);
                }
            }
            None => {}
        }
        loop {
            let event = self.resume_past_probe_faults(running, how)?;
            let (thread, registers) = (*running, self.registers(*running)?);
            if !matches!(event, Event::Trap | Event::Left)
                && let Some(probe) = self.patcher().behind_relay(registers.pc())
            {
                return self.set_registers(thread, registers.at(probe)).map(|()| event);
            }
            let trap = registers.pc().wrapping_sub(1);
            let Some(probe) = self.patcher().behind_trap(trap).filter(|_| event == Event::Trap)
            else {
                return Ok(event);
            };
            let traps = *self
                .world
                .memory_mut()
                .traps
                .entry(trap)
                .and_modify(|traps| *traps += 1)
                .or_insert(1);
            let is_needless = |address: u64| {
                self.patcher().probe(address).is_none_or(|(probe, _)| probe.budget == Budget::Work)
            };
            let retires = traps > MAX_TRAPS
                && self.patcher().window_of(trap).into_iter().flatten().all(is_needless);
            if retires {
                self.lift_probes_at(trap)?;
                self.log.retired.push(self.machine.world.space().place(trap));
            }
            self.set_registers(thread, registers.at(if retires { trap } else { probe }))?;
        }
    }

    /// A probe that cannot read an operand goes on, and leaves the fault to the program's own instruction.
    fn resume_past_probe_faults(&mut self, running: &mut ThreadId, how: Resume) -> Result<Event> {
        loop {
            let event = self.resume(*running, how)?;
            let inside = self
                .state
                .sharing
                .as_ref()
                .and_then(|sharing| sharing.exchange.borrow().header.running);
            *running = inside.unwrap_or(*running);
            let thread = *running;
            let (Event::Signal(info), registers) = (event, self.registers(thread)?) else {
                return Ok(event);
            };
            let is_in_probe = |moved: Moved| registers.pc() < moved.copy;
            if !is_fault(&info) || !self.patcher().at(registers.pc()).is_some_and(is_in_probe) {
                return Ok(event);
            }
            self.set_registers(thread, registers.past_operand_load())?;
            self.undo_own_fault(thread)?;
        }
    }

    /// Runs a thread to the end of the probe that it is in. Returns whether the probe has trapped.
    fn finish_probe(&mut self, mut thread: ThreadId, moved: Moved) -> Result<bool> {
        let is_watched = !self.watches().owners(moved.original).is_empty();
        self.target().plant(Breakpoint::at(moved.copy))?;
        let mut has_trapped = false;
        while self.pc(thread)? != moved.copy {
            match self.resume_past_probe_faults(&mut thread, Resume::Continue)? {
                Event::Signal(info) => self.receive(thread, info),
                event => has_trapped = event == Event::Trap,
            }
        }
        if !is_watched {
            self.target().lift(moved.copy)?;
        }
        Ok(has_trapped)
    }

    /// If the thread has stopped in a trampoline, puts it at the original address of its instruction.
    fn leave_trampoline(
        &mut self,
        thread: ThreadId,
        how: Resume,
        mut event: Event,
    ) -> Result<Event> {
        let pc = self.pc(thread)?;
        let Some(moved) = self.patcher().at(pc) else { return Ok(event) };
        if pc > moved.copy
            && (event == Event::Accessed || (how == Resume::Step && event == Event::Done))
        {
            // A moved call is two instructions.
            let event = self.resume(thread, Resume::Step)?;
            return self.leave_trampoline(thread, how, event);
        }
        let has_trapped = match pc > moved.probe && pc < moved.copy {
            true => self.finish_probe(thread, moved)?,
            false => event == Event::Trap,
        };
        if has_trapped && let Event::Signal(info) = std::mem::replace(&mut event, Event::Probe) {
            self.receive(thread, info);
        }
        let registers = self.registers(thread)?.at(moved.original);
        self.set_registers(
            thread,
            if pc > moved.copy { registers.before_push() } else { registers },
        )?;
        self.world.thread_mut(thread).probed_at =
            (moved.has_probe() && pc > moved.probe).then_some(moved.original);
        Ok(event)
    }

    /// How often the probe at this address has run since the clock last moved, as of its last run.
    pub fn probe_hits(&self, address: u64) -> Option<u64> {
        self.procfs().word(self.patcher().probe(address)?.1 + CELL_HITS)
    }

    /// Makes a probe with the budget of steps trap at its nth arrival from now. With 0, it never does.
    pub fn set_countdown(&self, address: u64, arrivals: u64) {
        if let Some((_, cell)) = self.patcher().probe(address) {
            self.procfs().write_words(cell + CELL_COUNTDOWN, &[arrivals]);
        }
    }
}
