//! The program under control: the model, joined to the targets that hold the real processes.
//!
//! `Machine` is all that a system call's handler gets: the model, calls in the program's threads, and the run's end.
//! What only the engine does is in parts of their own, each a view that joins its state to the machine: [`Probes`],
//! [`Signals`] and [`Wakeups`]. A checkpoint is a [`FrozenMachine`]. None of them knows of slices, the journal or the policy.

mod breakpoints;
mod checkpoint;
mod choices;
mod clock;
mod delivery;
mod dispositions;
mod ending;
mod evidence;
mod facts;
mod handover;
mod inject;
mod limits;
mod modules;
mod numbering;
mod one_task;
mod options;
mod probes;
mod processes;
mod reopening;
mod reorder;
mod signals;
mod sources;
mod stand_ins;
mod timers;
mod wakeups;

use std::collections::BTreeSet;
use std::rc::Rc;
use std::time::Instant;

use rustc_hash::FxHashMap;

pub use self::checkpoint::{FrozenMachine, can_duplicate, duplicate};
pub use self::choices::Choices;
pub use self::delivery::Signals;
pub use self::ending::EndReason;
pub use self::evidence::{Evidence, VariableChange};
pub use self::facts::Fact;
pub use self::handover::Debuggee;
pub use self::inject::{POLL, is};
pub use self::limits::HEARTBEAT;
use self::limits::TimeLimits;
pub use self::modules::module_entry;
pub use self::numbering::Numbering;
pub use self::one_task::{Contexts, Sharing};
pub use self::options::RunOptions;
pub use self::probes::{Arrivals, Counting, Log, Probes, Ran};
pub use self::signals::Signalled;
pub use self::sources::{InputCursor, InputSource, SharedStdin};
pub use self::wakeups::{Polls, Wakeups};
use crate::arch::Registers;
use crate::error::Result;
use crate::files::Files;
use crate::mapping::{SyscallMap, Threadnum, Tid};
use crate::model::World;
use crate::peers::{Endpoint, PeerPlan, Tie};
use crate::schedule::SignalInfo;
use crate::schedule::{Entry, Module, Outcome, ProcessId, Refusal, Start, ThreadId, Version};
use crate::tracee::gdb::SharedSession;
use crate::tracee::{Alarm, Event, Procfs, Resume, StopKind, Target};

/// What a copy of a run takes over from it.
#[derive(Clone)]
pub struct RunState {
    /// The format version whose rules the run follows.
    pub version: Version,
    /// How the first program began, and its variables from `--env`. Every later one begins alike.
    pub start: Rc<Start>,
    pub given_variables: Rc<Vec<Vec<u8>>>,
    pub numbering: Numbering,
    /// The calls that the recording's sandbox refused, and so this run does.
    pub refused: Vec<Refusal>,
    pub syscall_map: SyscallMap,
    /// The modules of the recording that is being replayed.
    pub recorded_modules: Rc<Vec<Module>>,
    /// The latest slice came from a recording.
    pub replaying: bool,
    pub inputs: InputCursor,
    pub choices: Choices,
    /// Bytes that the program has written to its inherited streams.
    pub written: u64,
    pub evidence: Evidence,
    pub facts: BTreeSet<Fact>,
    /// The checks of the slices so far, folded together.
    pub check: u64,
    /// How often in a row a thread has been checked for a spin, and was not in one.
    pub failed_spin_checks: u32,
    /// Threads that have exited in the model and not yet in the kernel.
    pub lingering: Vec<ThreadId>,
    /// Counts slices and calls. With the ticks, it tells a probe that a new epoch has begun.
    pub generation: u64,
    pub peers: PeerPlan,
    /// The first peer outside the program that this run of a search has sent to.
    pub heard_by: Option<Endpoint>,
    /// Set if each process has one kernel task, and the count of changes to threads that their contexts are up to.
    pub sharing: Option<Rc<Sharing>>,
    pub exported: u64,
}

pub struct Machine {
    pub world: World,
    pub state: RunState,
    pub options: RunOptions,
    pub limits: TimeLimits,
    /// What the user should be told, in order.
    pub notes: Vec<String>,
    pub alarm: Rc<Alarm>,
    pub files: Files,
    /// One for each of its connections to a debugger's relay.
    pub ties: Vec<Tie>,
    /// What has appeared or happened, and is still to be written down.
    pub news: Vec<Entry>,
    /// This thread has ended its process, and the kernel does not know yet.
    pub dying: Option<(ThreadId, Outcome)>,
    /// A signal that is in no schedule, until a debugger has heard of it; and the last that has ended a process.
    pub announced: Option<Signalled>,
    pub fatal_signal: Option<SignalInfo>,
    /// The last process that has come to its end by itself.
    last_to_end: ProcessId,
    debuggee: Option<(SharedSession, Debuggee)>,
    /// One for each process.
    targets: Vec<Box<dyn Target>>,
    stand_ins: FxHashMap<ProcessId, Box<dyn Target>>,
    outcome: Option<Outcome>,
    end_reason: Option<EndReason>,
}

impl Machine {
    /// `targets` hold the world's processes, in their order.
    pub fn new(
        world: World,
        targets: Vec<Box<dyn Target>>,
        state: RunState,
        options: RunOptions,
        alarm: Rc<Alarm>,
        files: Files,
    ) -> Self {
        let (limits, notes, news, dying, last_to_end, debuggee, outcome, end_reason) =
            Default::default();
        Self {
            world,
            state,
            options,
            limits,
            notes,
            alarm,
            files,
            ties: Vec::new(),
            news,
            dying,
            announced: None,
            fatal_signal: None,
            last_to_end,
            debuggee,
            targets,
            stand_ins: FxHashMap::default(),
            outcome,
            end_reason,
        }
    }

    /// The target and the files of a wrapper that has called `exec`.
    pub fn into_parts(mut self) -> (Box<dyn Target>, Files) {
        (self.targets.swap_remove(0), std::mem::take(&mut self.files))
    }

    /// How a process has ended, if something else has ended one.
    pub fn death(&mut self) -> Option<Outcome> {
        self.world.process_ids().find_map(|process| self.targets[process.0].death())
    }

    pub fn threadnum(&self, thread: ThreadId) -> Option<Threadnum> {
        self.targets[self.world.threads().get(thread.index())?.process.0]
            .threads()
            .threadnum(thread)
    }

    /// The target that holds the current process.
    pub fn target(&mut self) -> &mut dyn Target {
        self.targets[self.world.current_process().0].as_mut()
    }

    pub fn target_of(&mut self, thread: ThreadId) -> &mut dyn Target {
        self.targets[self.world.thread(thread).process.0].as_mut()
    }

    /// The memory, descriptors and status of the current process.
    pub fn procfs(&self) -> &Procfs {
        self.targets[self.world.current_process().0].procfs()
    }

    pub fn procfs_of(&self, thread: ThreadId) -> &Procfs {
        self.targets[self.world.thread(thread).process.0].procfs()
    }

    /// The process's id, for a thread that the kernel no longer has.
    pub fn tid(&self, thread: ThreadId) -> Tid {
        let target = &self.targets[self.world.thread(thread).process.0];
        target.threads().tid(thread).unwrap_or(Tid(target.procfs().pid))
    }

    pub fn stop_kind(&self, thread: ThreadId) -> StopKind {
        self.targets[self.world.thread(thread).process.0].stop(thread)
    }

    pub fn registers(&mut self, thread: ThreadId) -> Result<Registers> {
        self.target_of(thread).registers(thread)
    }

    pub fn set_registers(&mut self, thread: ThreadId, registers: Registers) -> Result<()> {
        self.target_of(thread).set_registers(thread, registers)
    }

    pub fn pc(&mut self, thread: ThreadId) -> Result<u64> {
        Ok(self.registers(thread)?.pc())
    }

    pub fn resume(&mut self, thread: ThreadId, how: Resume) -> Result<Event> {
        self.target_of(thread).resume(thread, how)
    }

    /// Does `act`, and interrupts the thread if it is still running at `until`.
    pub fn with_alarm<T>(
        &mut self,
        thread: ThreadId,
        until: Instant,
        act: impl FnOnce(&mut Self) -> T,
    ) -> T {
        self.alarm.set(self.procfs_of(thread).pid, self.tid(thread), until);
        let result = act(self);
        self.alarm.clear();
        result
    }

    pub fn note(&mut self, note: impl Into<String>) {
        let note = note.into();
        if !self.notes.contains(&note) {
            self.notes.push(note);
        }
    }
}
