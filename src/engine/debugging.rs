//! What a debugger that holds a run under ptrace can do with it: checkpoints, traps of its own, and looking
//! at the program as if we were not in it.

use std::ops::Range;
use std::rc::Rc;

use super::journal::Journal;
use super::view::View;
use super::{Engine, Phase};
use crate::arch::{DebugRegisters, RegisterFile};
use crate::error::Result;
use crate::machine::FrozenMachine;
use crate::machine::Signalled;
use crate::model::{CallState, Owners, State, Watches};
use crate::schedule::SignalInfo;
use crate::schedule::ThreadId;
use crate::tracee::{Breakpoint, Procfs};

/// A run that stands still, and that any number of runs can go on from.
pub struct FrozenEngine {
    machine: FrozenMachine,
    phase: Phase,
    journal: Journal,
    execs: u32,
}

impl FrozenEngine {
    /// The memory and the files that it may come to own, in bytes.
    pub fn size(&self) -> u64 {
        self.machine.size
    }

    pub fn thaw(&mut self) -> Result<Engine> {
        let view = View::new(self.machine.thaw()?, Rc::default());
        Ok(Engine {
            view,
            phase: self.phase.clone(),
            journal: self.journal.duplicate(),
            execs: self.execs,
        })
    }
}

impl Engine {
    /// The inner error is what the run has that cannot be copied.
    pub fn freeze(&mut self) -> Result<Result<FrozenEngine, String>> {
        let frozen = FrozenMachine::of(&mut self.view.machine)?;
        Ok(frozen.map(|machine| FrozenEngine {
            machine,
            phase: self.phase.clone(),
            journal: self.journal.duplicate(),
            execs: self.execs,
        }))
    }

    /// Makes a call that the running thread would have made on its way.
    pub fn complete_passing_call(&mut self) -> Result<()> {
        self.view.machine.complete_passing_call()
    }

    /// Whether the policy has still to hear that the running thread has come to this address.
    pub fn has_watch_to_report(&self, thread: ThreadId, address: u64) -> bool {
        !self.thread(thread).told_of_watch
            && self.view.machine.watches().owners(address).contains(Owners::POLICY)
    }

    /// Whether the current process has code at an address that is in no module.
    pub fn is_generated_code(&self, address: u64) -> bool {
        let mappings = || self.view.machine.procfs().mappings();
        self.space().locate(address).is_none()
            && mappings()
                .iter()
                .any(|mapping| mapping.executable && mapping.addresses.contains(&address))
    }

    /// A breakpoint in the current process.
    pub fn plant_trap(&mut self, address: u64) -> Result<()> {
        self.view.machine.plant(Breakpoint::at(address), Owners::DEBUGGER)
    }

    pub fn plant_traps(&mut self, sorted: &[u64]) -> Result<()> {
        self.view.machine.plant_all(sorted, Owners::DEBUGGER)
    }

    /// The signal that the last step has met or, with `next`, that a thread's next slice begins with.
    pub fn take_signal_news(&mut self, next: Option<(ThreadId, SignalInfo)>) -> Option<Signalled> {
        let machine = &mut self.view.machine;
        machine.announced.take().or_else(|| machine.survivable(next?.0, next?.1))
    }

    pub fn fatal_signal(&self) -> Option<SignalInfo> {
        self.view.machine.fatal_signal
    }

    pub fn lift_trap(&mut self, address: u64) -> Result<()> {
        self.view.machine.lift(address, Owners::DEBUGGER)
    }

    pub fn lift_traps(&mut self) -> Result<()> {
        self.view.machine.lift_everywhere(Watches::addresses, Owners::DEBUGGER)
    }

    pub fn set_watchpoints(&mut self, thread: ThreadId, registers: &DebugRegisters) -> Result<()> {
        self.view.machine.inspecting(thread)?.set_watchpoints(thread, registers)
    }

    /// The index of the watchpoint that a thread of this one's process has hit since the last call.
    pub fn take_watchpoint_hit(&mut self, thread: ThreadId) -> Result<Option<usize>> {
        Ok(self.view.machine.inspecting(thread)?.take_watchpoint_hit())
    }

    /// Takes every probe out of every process.
    pub fn lift_probes(&mut self) -> Result<()> {
        self.view.probes().lift_all_probes()
    }

    pub fn register_file(&mut self, thread: ThreadId) -> Result<RegisterFile> {
        self.view.machine.register_file(thread)
    }

    pub fn set_register_file(&mut self, thread: ThreadId, file: RegisterFile) -> Result<()> {
        self.view.machine.set_register_file(thread, file)
    }

    pub fn procfs_of(&self, thread: ThreadId) -> &Procfs {
        self.view.machine.procfs_of(thread)
    }

    /// As many of these bytes as are mapped. Code comes from its file, and so has no probe or breakpoint.
    pub fn original_memory(&self, thread: ThreadId, bytes: Range<u64>) -> Vec<u8> {
        let mut memory =
            self.procfs_of(thread).read_some(bytes.start, (bytes.end - bytes.start) as usize);
        for module in self.space_of(thread).modules() {
            for segment in module
                .image
                .segments
                .iter()
                .filter(|segment| segment.executable && !segment.writable)
            {
                let start = module.address(segment.addresses.start).max(bytes.start);
                let code = self
                    .space_of(thread)
                    .code(start)
                    .filter(|_| start < module.address(segment.addresses.end));
                let room = memory.iter_mut().skip((start - bytes.start) as usize);
                room.zip(code.unwrap_or_default()).for_each(|(byte, original)| *byte = *original);
            }
        }
        memory
    }

    /// Has one thread go on from its present registers, outside the schedule and whatever it was waiting for.
    /// A fault then ends the run before any handler sees it. This spoils the run for all else.
    pub fn divert(&mut self, thread: ThreadId) {
        self.leave_recording();
        (self.phase, self.journal) =
            (Phase::Between { continuing: Some(thread) }, Journal::default());
        let machine = &mut self.view.machine;
        machine.reopen();
        machine.world.end_slice();
        (machine.dying, machine.options.muted, machine.options.stops_at_faults) = (None, 0, true);
        machine.world.dequeue(thread);
        let state = machine.world.thread_mut(thread);
        (state.state, state.call, state.loaded) = (State::Ready, CallState::Outside, None);
    }
}
