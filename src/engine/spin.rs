//! Loops in code that has no clock.
//!
//! A loop that changes nothing is in the same state after any number of rounds, so "spinning there"
//! is a position although nobody counted the rounds. A loop that changes something cannot be named.
//! If none of its branches depends on what it changes, it will never end while it alone runs.

use std::time::{Duration, Instant};

use iced_x86::{FlowControl, Instruction, InstructionInfoFactory, Mnemonic, OpAccess, Register};
use rustc_hash::{FxHashMap, FxHashSet};

use super::thread::{Awaited, Restart, State, Wait};
use super::watch::PROBE;
use super::{Engine, Happened, Point, Trouble};
use crate::error::Result;
use crate::mapping::Access;
use crate::schedule::{Clock, End, Outcome};
use crate::target::{Breakpoint, Reg, Registers, Resume};

/// A look costs a few stops, so it waits this long at first, and then twice as long each time.
const FIRST_LOOK: Duration = Duration::from_micros(500);
const FIRST_LOOK_UNDER_GDB: Duration = Duration::from_millis(10);
const LAST_LOOK: Duration = Duration::from_millis(100);
/// How often a thread that keeps others waiting has its loop analysed.
const STALL: Duration = Duration::from_secs(1);
/// A loop that may yet end is given this long, unless the user has set a time limit.
const STARVATION: Duration = Duration::from_secs(20);
const MAX_ROUND: usize = 4096;

#[derive(Clone, Default)]
pub(super) struct Probe {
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

impl Probe {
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

/// One instruction of a round, with the bytes that it reads and writes.
struct Traced {
    instruction: Instruction,
    reads: Vec<(u64, usize)>,
    writes: Vec<(u64, usize)>,
    /// The registers that its addresses come from.
    indexed_by: Vec<Register>,
}

/// One round of a loop, and what differs after it.
struct Round {
    steps: Vec<Traced>,
    changed: Taint,
}

/// What may differ from round to round.
#[derive(Clone, Default, PartialEq, Eq)]
struct Taint {
    registers: FxHashSet<Register>,
    flags: u32,
    bytes: FxHashSet<u64>,
}

fn bytes_of(ranges: &[(u64, usize)]) -> impl Iterator<Item = u64> {
    ranges.iter().flat_map(|&(start, size)| (0..size as u64).map(move |i| start.wrapping_add(i)))
}

impl Round {
    /// Carries the taint through one round. `None` if the way through the loop depends on it.
    fn spread(&self, mut taint: Taint) -> Option<Taint> {
        let mut factory = InstructionInfoFactory::new();
        for step in &self.steps {
            let used = factory.info(&step.instruction).used_registers();
            let read = used.iter().filter(|used| !matches!(used.access(), OpAccess::Write));
            let mut sources =
                read.map(|used| used.register()).chain(step.indexed_by.iter().copied());
            let tainted = sources
                .any(|register| taint.registers.contains(&register.full_register()))
                || taint.flags & step.instruction.rflags_read() != 0
                || bytes_of(&step.reads).any(|byte| taint.bytes.contains(&byte));
            if tainted && step.instruction.flow_control() != FlowControl::Next {
                return None;
            }
            for used in used
                .iter()
                .filter(|used| !matches!(used.access(), OpAccess::Read | OpAccess::CondRead))
            {
                let register = used.register().full_register();
                // Pushing a changing value does not make the stack pointer change.
                if tainted
                    && !(register == Register::RSP && step.instruction.is_stack_instruction())
                {
                    taint.registers.insert(register);
                } else if !tainted && used.register().size() >= 4 {
                    taint.registers.remove(&register);
                }
            }
            taint.flags &= !step.instruction.rflags_modified();
            taint.flags |= if tainted { step.instruction.rflags_modified() } else { 0 };
            for byte in bytes_of(&step.writes) {
                let _ = if tainted { taint.bytes.insert(byte) } else { taint.bytes.remove(&byte) };
            }
        }
        Some(taint)
    }

    fn is_idle(&self) -> bool {
        // Vector registers are not read, so they count as changed until the loop overwrites them.
        let unchanged =
            self.changed.bytes.is_empty() && !self.changed.registers.iter().any(|r| r.is_gpr());
        unchanged && self.spread(self.changed.clone()).is_some_and(|left| left == Taint::default())
    }

    fn is_endless(&self) -> bool {
        let mut taint = self.changed.clone();
        loop {
            let Some(mut next) = self.spread(taint.clone()) else { return false };
            next.registers.extend(&taint.registers);
            next.bytes.extend(&taint.bytes);
            next.flags |= taint.flags;
            if next == taint {
                return true;
            }
            taint = next;
        }
    }

    /// The same instruction wherever the loop was entered: the lowest that a round runs only once.
    fn landmark(&self) -> Option<u64> {
        let addresses = || self.steps.iter().map(|step| step.instruction.ip());
        addresses()
            .filter(|&address| addresses().filter(|&other| other == address).count() == 1)
            .min()
    }
}

impl Engine {
    /// Ends the slice with [`End::Spinning`] if the thread is found in a loop that changes nothing.
    pub fn look_for_spins(&mut self) {
        self.running_mut().probe.eager = true;
    }

    pub(super) fn first_look(&mut self) -> Duration {
        if self.target.as_gdb().is_some() { FIRST_LOOK_UNDER_GDB } else { FIRST_LOOK }
    }

    pub(super) fn cancel_probe(&mut self) -> Result<()> {
        match self.running_mut().probe.expected.take() {
            Some((_, registers)) => self.lift(registers.pc(), PROBE),
            None => Ok(()),
        }
    }

    /// Called when the thread has been halted.
    pub(super) fn look_for_spin(&mut self) -> Result<Happened> {
        let halted = Happened::At(Point::Halted);
        let (thread, clock, now) = (self.running().thread, self.clock(), Instant::now());
        let registers = self.registers(thread)?;
        let first_look = self.first_look();
        let expected = self.running().probe.expected.filter(|_| self.running().probe.moved);
        let seeking = self.running().seeking;
        let probe = &mut self.running_mut().probe;
        if !probe.eager && !seeking {
            return Ok(halted);
        }
        let still_for = now - *probe.still_since.get_or_insert(now);
        let stalled = still_for > STALL * (probe.stalls + 1);
        probe.stalls += u32::from(stalled);
        let look = probe.next.is_none_or(|next| now >= next);
        if look {
            probe.pause = (probe.pause * 2).clamp(first_look, LAST_LOOK);
            probe.next = Some(now + probe.pause);
        }
        let came_round = expected.filter(|(_, then)| then.pc() == registers.pc());
        if came_round.is_some() || look {
            self.cancel_probe()?;
        }
        let same = came_round.is_some_and(|(at, then)| at == clock && then.same_state(&registers));
        if same || (stalled && self.keeps_others_waiting()?) {
            let happened = self.analyse_loop(stalled.then_some(still_for));
            // Under GDB this can take longer than a stall, and would then be all that the thread does.
            let probe = &mut self.running_mut().probe;
            probe.still_since = probe.still_since.map(|since| since + now.elapsed());
            return happened;
        }
        let pc = registers.pc();
        let plain = self.space.runtime_at(pc).is_none() && self.space.locate(pc).is_some();
        let steppable = self.space.instruction(pc).is_some_and(|next| {
            !next.is_string_instruction() && next.mnemonic() != Mnemonic::Syscall
        });
        if look && came_round.is_none() && plain && steppable {
            let probe = &mut self.running_mut().probe;
            (probe.expected, probe.moved) = (Some((clock, registers)), false);
            self.plant(Breakpoint::at(pc), PROBE)?;
        }
        Ok(halted)
    }

    fn keeps_others_waiting(&mut self) -> Result<bool> {
        if self.is_replaying() || self.conduct.sealed || self.model.signals.any_held() {
            return Ok(true);
        }
        self.refresh(true)?;
        let current = self.current();
        Ok(self.runnable().any(|thread| Some(thread) != current))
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
            self.give_up(Outcome::Timeout, Trouble::Starving(thread));
        }
        Ok(Happened::At(Point::Halted))
    }

    fn spin_wait(&self, round: &Round) -> Wait {
        let mut reads: Vec<_> =
            round.steps.iter().flat_map(|step| step.reads.iter().copied()).collect();
        reads.sort_unstable();
        reads.dedup();
        let read = |(address, size)| (address, self.target.process().read_some(address, size));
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
        while steps.is_empty()
            || (registers.pc(), registers[Reg::Rsp]) != (first.pc(), first[Reg::Rsp])
        {
            let pc = registers.pc();
            let ordinary = |next: &Instruction| {
                next.mnemonic() != Mnemonic::Syscall
                    && !next.is_string_instruction()
                    && !next.mnemonic().eq(&Mnemonic::Rdpid)
            };
            let clear = steps.len() < MAX_ROUND
                && self.space.runtime_at(pc).is_none()
                && self.model.watches.owners(pc) == 0;
            let Some(step) = self
                .space
                .instruction(pc)
                .filter(|next| clear && ordinary(next))
                .and_then(|next| trace(next, &registers))
            else {
                return Ok(Err(Happened::Nothing));
            };
            for &(address, size) in &step.writes {
                for (byte, value) in (address..).zip(self.target.process().read_some(address, size))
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

        let mut changed = Taint::default();
        let differs =
            |(byte, value): &(u64, u8)| self.target.process().read_some(*byte, 1) != [*value];
        changed.bytes = original.into_iter().filter(differs).map(|(byte, _)| byte).collect();
        let mut factory = InstructionInfoFactory::new();
        for step in &steps {
            let written = factory
                .info(&step.instruction)
                .used_registers()
                .iter()
                .filter(|used| used.access() != OpAccess::Read);
            let differs = |register: &Register| {
                Registers::index_of(*register).is_none_or(|i| first.0[i] != registers.0[i])
            };
            changed
                .registers
                .extend(written.map(|used| used.register().full_register()).filter(differs));
        }
        changed.flags = if registers.same_state(&first) {
            0
        } else {
            steps.iter().fold(0, |all, step| all | step.instruction.rflags_modified())
        };
        Ok(Ok(Round { steps, changed }))
    }
}

fn trace(instruction: Instruction, registers: &Registers) -> Option<Traced> {
    use crate::mapping::AccessKind;
    let mut step =
        Traced { instruction, reads: Vec::new(), writes: Vec::new(), indexed_by: Vec::new() };
    for access in Access::all(&instruction) {
        let range = (access.address(|register| registers.for_address(register))?, access.size());
        step.indexed_by.extend(access.registers());
        step.reads.extend((access.kind != AccessKind::Write).then_some(range));
        step.writes.extend(access.kind.writes().then_some(range));
    }
    Some(step)
}
