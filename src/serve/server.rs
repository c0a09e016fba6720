//! What a debugger is told of a run that stands still.

use std::collections::{BTreeMap, BTreeSet, VecDeque};
use std::fs::File;
use std::path::PathBuf;

use gdbstub::stub::MultiThreadStopReason;
use gdbstub::target::ext::breakpoints::WatchKind;

use crate::arch::{DebugRegisters, RegisterFile, Watchpoint};
use crate::debug::{Branches, Run, StepRange, Stop, Traps};
use crate::error::{Error, Result};
use crate::replay::Replay;
use crate::schedule::{Clock, SignalInfo};
use crate::schedule::{ProcessId, ThreadId};

/// What the debugger has asked the program to do.
pub(super) enum Resumption {
    Forwards(Option<StepRange>),
    Backwards,
    StepBackwards,
}

/// A thread at a breakpoint that the debugger has heard of, although others run before it gets there.
pub(super) struct Overdue {
    pub place: (ThreadId, Clock, Vec<u8>),
    /// The debugger has since stopped for its user, and so no longer expects to hear of it again.
    pub is_forgotten: bool,
}

pub struct Server<'a> {
    pub(super) branches: Branches<'a>,
    pub(super) breakpoints: Vec<u64>,
    /// The breakpoint that the debugger has last taken out, if it has set none and resumed nothing since.
    pub(super) lifted: Option<u64>,
    pub(super) watchpoints: Vec<(Watchpoint, WatchKind)>,
    /// As in [`Traps`].
    pub(super) signals: u64,
    pub(super) calls: Option<BTreeSet<u64>>,
    pub(super) overdue: Vec<Overdue>,
    pub(super) resumption: Resumption,
    /// The thread that the debugger last looked at, and the one that it has said is to move.
    pub(super) selected: ThreadId,
    pub(super) to_resume: Option<ThreadId>,
    /// GDB numbers threads as it meets them, and anew if it has once lost one. So it meets them in our
    /// order, and all that it has met stay listed. LLDB has no such numbers to keep.
    pub(super) keeps_numbers: bool,
    pub(super) threads_met: usize,
    /// The answers to the next resumptions, which move nothing. All but the last only introduce something.
    pub(super) replies: VecDeque<MultiThreadStopReason<u64>>,
    /// How many modules there were at the last stop.
    pub(super) modules_met: usize,
    /// The program that the debugger knows of, by the calls of `exec` before it, and the answer that tells it of another.
    pub(super) execs_met: Option<u32>,
    pub(super) exec_reply: Option<String>,
    pub(super) is_lldb: bool,
    /// A GDB that was built without XML cannot read our description of the registers, nor our list of libraries.
    pub(super) lacks_xml: bool,
    /// The debugger is told of no process until it says `run`.
    pub awaits_run: bool,
    /// Those that the debugger has open, by their numbers.
    pub(super) files: BTreeMap<u32, File>,
    /// Where a monitor command has gone, and whether the next resumption is only to report that.
    pub(super) unreported: Option<(Stop, bool)>,
    /// The last thing reported was this signal.
    pub(super) last_signal: Option<SignalInfo>,
    /// It stands before a call that was caught, and is shown inside that, as a live thread would be.
    pub(super) entering: Option<ThreadId>,
    /// Whether the run has been found to leave its schedule.
    pub has_diverged: bool,
}

impl<'a> Server<'a> {
    /// With the run at its start.
    pub fn new(replay: &'a Replay) -> Result<Self> {
        let mut server = Self {
            branches: Branches::for_ptrace(replay)?,
            breakpoints: Vec::new(),
            lifted: None,
            watchpoints: Vec::new(),
            signals: u64::MAX,
            calls: None,
            overdue: Vec::new(),
            execs_met: Some(replay.debuggee.execs),
            exec_reply: None,
            resumption: Resumption::Forwards(None),
            selected: ThreadId::MAIN,
            to_resume: None,
            keeps_numbers: replay.debuggee.process == ProcessId::FIRST,
            threads_met: 0,
            replies: VecDeque::new(),
            modules_met: 0,
            is_lldb: false,
            lacks_xml: false,
            awaits_run: false,
            files: BTreeMap::new(),
            unreported: None,
            last_signal: None,
            entering: None,
            has_diverged: false,
        };
        server.restart().map(|()| server)
    }

    pub(super) fn restart(&mut self) -> Result<()> {
        self.selected = self.branches.go_to(crate::debug::Landmark::Switch(0))?.thread;
        (self.threads_met, self.unreported, self.last_signal, self.modules_met) =
            (1, None, None, self.module_count());
        self.replies.clear();
        self.awaits_run = false;
        Ok(())
    }

    pub(super) fn run(&mut self) -> Result<&mut Run> {
        self.branches.timeline().run()
    }

    /// The run, and a thread through which its debugged process can be read.
    pub(super) fn process(&self) -> Option<(&Run, ThreadId)> {
        self.branches.present().present_run().and_then(|run| Some((run, run.host()?)))
    }

    /// The file of the debugged program.
    pub fn program(&self) -> Option<PathBuf> {
        self.process().map(|(run, host)| run.engine.space_of(host).program().image.path.clone())
    }

    pub(super) fn module_count(&self) -> usize {
        self.process().map_or(0, |(run, host)| run.engine.space_of(host).modules().len())
    }

    pub(super) fn library_list(&self) -> String {
        self.process()
            .map(|(run, host)| super::libraries::library_list(&run.engine, host))
            .unwrap_or_default()
    }

    pub(super) fn traps(&self) -> Traps {
        Traps {
            breakpoints: self.breakpoints.iter().copied().collect(),
            watchpoints: self
                .watchpoints
                .iter()
                .map(|(watchpoint, _)| watchpoint.clone())
                .collect(),
            signals: self.signals,
            calls: self.calls.clone(),
        }
    }

    /// Returns whether the processor has room for it.
    pub(super) fn add_watchpoint(&mut self, watchpoint: Watchpoint, kind: WatchKind) -> bool {
        self.watchpoints.push((watchpoint, kind));
        let fits = DebugRegisters::for_all(&self.traps().watchpoints).is_some();
        self.watchpoints.pop_if(|_| !fits);
        fits
    }

    pub(super) fn threads(&mut self) -> Result<Vec<ThreadId>> {
        if self.awaits_run {
            return Ok(Vec::new());
        }
        let run = self.run()?;
        let live = Vec::from_iter(run.threads());
        if !self.keeps_numbers {
            return Ok(live);
        }
        self.threads_met = self.threads_met.max(live.last().map_or(0, |last| last.index() + 1));
        Ok((0..self.threads_met).map(ThreadId::from_index).collect())
    }

    /// Its name, or why it is not there.
    pub(super) fn describe_thread(&self, thread: ThreadId) -> String {
        let Some((run, _)) = self.process() else { return String::new() };
        match run.engine.threads().get(thread.index()) {
            _ if run.has_thread(thread) => run.engine.given_name(thread),
            None => "not yet started".to_owned(),
            Some(state) if state.has_exited() => "finished".to_owned(),
            Some(_) => "in another process".to_owned(),
        }
    }

    /// A thread that is not there has zeros. So do all while something is being introduced, lest a breakpoint seem hit.
    pub(super) fn registers(&mut self, thread: ThreadId) -> Result<RegisterFile> {
        let is_introducing = !self.replies.is_empty();
        let is_entering = self.entering == Some(thread);
        let run = self.run()?;
        if !run.has_thread(thread) || is_introducing {
            return Ok(RegisterFile::default());
        }
        let mut file = run.engine.register_file(thread)?;
        let pc = file.general.pc();
        if is_entering && run.engine.space_of(thread).is_system_call(pc) {
            file.general = file.general.at(pc + crate::arch::SYSTEM_CALL_LENGTH);
        }
        Ok(file)
    }

    /// `change` is given the registers' bytes.
    pub(super) fn change_registers(
        &mut self,
        thread: ThreadId,
        change: impl FnOnce(&mut [u8]),
    ) -> Result<()> {
        let mut file = self.registers(thread)?;
        let (old, mut new) = (file.to_bytes(), file.to_bytes());
        change(&mut new);
        file.set_from(&new);
        match self.run()?.has_thread(thread) {
            _ if file.to_bytes() == old => Ok(()),
            true => self.branches.timeline().spoil()?.engine.set_register_file(thread, file),
            false => Err(Error::new("the thread is not there")),
        }
    }

    pub(super) fn write_memory(&mut self, address: u64, bytes: &[u8]) -> Result<Option<()>> {
        let run = self.branches.timeline().spoil()?;
        Ok(run.host().and_then(|host| run.engine.procfs_of(host).write(address, bytes)))
    }
}
