//! Child processes in the schedule: taking them in, their `exec`, job control, and their end.

use nix::sys::wait::{WaitPidFlag, waitpid};
use nix::unistd::Pid;

use super::Machine;
use crate::arch::{Call, abi};
use crate::error::{Error, Result};
use crate::model::{Held, Life, Memory, Process};
use crate::schedule::{
    Entry, Feature, Outcome, ProcessChange, ProcessId, SignalInfo, Start, ThreadId,
};
use crate::tracee::{self, Returned, Terminating};

impl Machine {
    /// Whether child processes and later programs are part of the schedule.
    pub fn follows_children(&self) -> bool {
        self.state.version.has(Feature::Processes) && !self.state.start.live_children
    }

    /// Makes a process the current one. Where it shares its memory, the breakpoints move to its target.
    pub fn enter_process(&mut self, process: ProcessId) -> Result<()> {
        self.world.set_current_process(process);
        if self.world.memory().planted_in == Some(process)
            || self.world.process(process).outcome().is_some()
        {
            return Ok(());
        }
        self.withdraw_breakpoints()?;
        self.world.memory_mut().planted_in = Some(process);
        let addresses = self.in_running_code(&self.watches().addresses());
        self.target().plant_all(&addresses)
    }

    /// Does something with another process as the current one.
    pub fn in_process<T>(
        &mut self,
        process: ProcessId,
        act: impl FnOnce(&mut Self) -> Result<T>,
    ) -> Result<T> {
        let before = self.world.current_process();
        self.enter_process(process)?;
        let result = act(self)?;
        self.enter_process(before).map(|()| result)
    }

    /// Takes the breakpoints out of the current memory, until a process is next entered.
    pub fn withdraw_breakpoints(&mut self) -> Result<()> {
        let Some(holder) = self.world.memory_mut().planted_in.take() else { return Ok(()) };
        let addresses = self.in_running_code(&self.watches().addresses());
        self.targets[holder.0].lift_all(&addresses)
    }

    /// Must come before a fork, and [`Self::enter_process`] after it.
    pub fn prepare_fork(&mut self) -> Result<()> {
        // Orphans then come to us. The first process of a container may never reap them.
        let _ = nix::sys::prctl::set_child_subreaper(true);
        self.withdraw_breakpoints()?;
        self.target().expect_child()
    }

    /// Takes in the process that `parent` has forked, and returns its thread.
    pub fn adopt_child(
        &mut self,
        parent: ThreadId,
        real: i32,
        seen: i32,
        shares_memory: bool,
    ) -> Result<ThreadId> {
        let thread = self.world.next_thread();
        let target = self.target().adopt_child(thread, real)?;
        self.targets.push(target);
        self.world.ids.disguise(real, seen);
        Ok(self.world.fork(parent, seen, shares_memory))
    }

    /// Makes an `exec` in the running thread. If that fails, returns its result. `respell` is
    /// given each argument of the new program.
    pub fn execute(
        &mut self,
        thread: ThreadId,
        call: &Call,
        respell: impl Fn(Vec<u8>) -> Vec<u8>,
    ) -> Result<Option<i64>> {
        let (id, mut met) = (self.world.current_process(), Vec::new());
        self.state.numbering.take_reserved();
        self.take_back_from_gdb()?;
        let returned = self.terminating()?.execute(thread, call, &mut met)?;
        met.into_iter().for_each(|info| self.receive(thread, info));
        if let Returned::Value(result) = returned {
            return self.enter_process(id).map(|()| Some(result));
        }
        let (first, given) = (self.state.start.clone(), self.state.given_variables.clone());
        let started = tracee::prepare(self.target(), &given, |_| Start::clone(&first), respell)
            .map_err(|error| {
                error.help("--live-children lets child processes run outside the schedule")
            })?;
        self.forget_lingering(id);
        self.world.execute(
            thread,
            Memory {
                has_clock_slot: started.has_clock_slot,
                preload_slot: started.preload_slot,
                ..Memory::default()
            },
        );
        started.modules.iter().try_for_each(|&(image, bias)| self.load_module(image, bias))?;
        let arguments = if id == ProcessId::FIRST { started.arguments } else { Vec::new() };
        let module = self.world.space().program().index;
        self.news.push(Entry::Process(thread, ProcessChange::Executed { module, arguments }));
        Ok(None)
    }

    fn terminating(&mut self) -> Result<&mut dyn Terminating> {
        self.target()
            .terminating()
            .ok_or_else(|| Error::new("only ptrace can end a process or its program"))
    }

    fn forget_lingering(&mut self, process: ProcessId) {
        self.state.lingering.retain(|&thread| self.world.thread(thread).process != process);
    }

    /// How the first process has ended, if others have gone on after that.
    pub fn first_outcome(&self) -> Option<Outcome> {
        self.world.process(ProcessId::FIRST).outcome()
    }

    /// The outcome of the run, if the end of the current process in this way is the end of all. A
    /// first process that is killed stays as it is, to be looked at.
    pub fn final_outcome(&mut self, outcome: Outcome) -> Option<Outcome> {
        self.last_to_end = self.world.current_process();
        let is_killed_first = self.world.current_process() == ProcessId::FIRST
            && matches!(outcome, Outcome::Signal(_));
        (self.world.process_ids().count() == 1 || is_killed_first)
            .then(|| self.first_outcome().unwrap_or(outcome))
    }

    /// The process in the schedule that the kernel has as this one's parent.
    pub fn parent_of(&self, process: ProcessId) -> Option<ProcessId> {
        let child = self.stand_ins.get(&process).unwrap_or(&self.targets[process.0]);
        let real = child.procfs().parent()?;
        self.world.process_ids().find(|parent| self.targets[parent.0].procfs().pid == real)
    }

    /// Lets the kernel end the process whose last slice is over, if there is one.
    pub fn bury(&mut self) -> Result<()> {
        let Some((thread, outcome)) = self.dying.take() else { return Ok(()) };
        let id = self.world.thread(thread).process;
        self.enter_process(id)?;
        self.take_back_from_gdb()?;
        // A parent that ignores SIGCHLD leaves nothing of its child to ask afterwards.
        let parent = self.parent_of(id);
        self.terminating()?.end_process(thread, outcome)?;
        self.end_stand_in(id, outcome)?;
        self.forget_lingering(id);
        self.world.end_process(id, outcome);
        let pid = self.world.process(id).pid;
        self.reap_orphans(|process| process.pid == pid || process.parent == pid);
        parent.into_iter().for_each(|parent| self.world.wake_parent(parent));
        // Its parent gets SIGCHLD, and any other may get SIGHUP.
        self.world
            .process_ids()
            .for_each(|other| self.world.process_mut(other).signals.process_suspected = true);
        self.world.retry_soon();
        if id == ProcessId::FIRST {
            self.begin_grace();
        }
        Ok(())
    }

    /// Among these processes, takes note of the ended ones that have been reaped, and reaps those that have come to us.
    pub fn reap_orphans(&mut self, among: impl Fn(&Process) -> bool) {
        for (index, target) in self.targets.iter().enumerate() {
            let (procfs, process) = (target.procfs(), self.world.process(ProcessId(index)));
            if process.outcome().is_none()
                || !among(process)
                || self.world.ids.is_retired(procfs.pid)
            {
                continue;
            }
            let parent = procfs.parent();
            let is_ours = parent == Some(std::process::id() as i32);
            if parent.is_none()
                || (is_ours
                    && waitpid(
                        Pid::from_raw(procfs.pid),
                        Some(WaitPidFlag::WNOHANG | WaitPidFlag::__WALL),
                    )
                    .is_ok())
            {
                self.world.ids.retire(procfs.pid);
            }
        }
    }

    /// The kernel would kill it at once, and not at a position. So SIGKILL is held like any other signal.
    pub fn kill_process(&mut self, process: ProcessId) {
        self.world.process_mut(process).life = Life::Running;
        let thread = self.world.live_in(process).next().filter(|_| !self.state.replaying);
        let info = SignalInfo { number: libc::SIGKILL, ..SignalInfo::default() };
        thread.into_iter().for_each(|thread| {
            self.world.process_mut(process).signals.hold(Held { info, thread, for_process: true })
        });
    }

    /// Stops a process, or with SIGCONT continues it. The kernel hides that of a traced process from its
    /// parent, so the model does it all.
    pub fn control_job(&mut self, process: ProcessId, signal: i32) -> Result<()> {
        let (life, code) = if signal == libc::SIGCONT {
            (Life::Running, libc::CLD_CONTINUED)
        } else {
            (Life::Stopped, libc::CLD_STOPPED)
        };
        let state = self.world.process_mut(process);
        if std::mem::replace(&mut state.life, life) == life {
            return Ok(());
        }
        state.unreported = Some(signal);
        self.world.change_all();
        for thread in self.world.live_in(process).collect::<Vec<_>>() {
            self.target_of(thread).guarding().map_or(Ok(()), |guards| guards.unguard(thread))?;
        }
        let Some(parent) = self.parent_of(process) else { return Ok(()) };
        self.world.wake_parent(parent);
        let Some(host) = self.world.live_in(parent).next() else { return Ok(()) };
        if self.handler_flags(host, libc::SIGCHLD)? & libc::SA_NOCLDSTOP == 0 {
            let sender = u64::from(nix::unistd::getuid().as_raw()) << 32
                | self.targets[process.0].procfs().pid as u64;
            self.receive(
                host,
                SignalInfo { number: libc::SIGCHLD, code, fields: [sender, signal as u64] },
            );
        }
        Ok(())
    }

    /// The flags that a signal's action was set with.
    pub fn handler_flags(&mut self, thread: ThreadId, number: i32) -> Result<i32> {
        self.call(
            thread,
            &Call::new(libc::SYS_rt_sigaction, &[number as u64, 0, abi::SCRATCH, 8]),
        )?;
        Ok(self.procfs_of(thread).int(abi::SCRATCH + 8).unwrap_or(0) as i32)
    }

    /// The processes in a process group, by its real id. Those that have not been waited for count too.
    pub fn group_members(&self, group: i32) -> Vec<ProcessId> {
        let is_member = |process: &ProcessId| {
            let real = self.targets[process.0].procfs().pid;
            !self.world.ids.is_retired(real)
                && nix::unistd::getpgid(Some(Pid::from_raw(real))) == Ok(Pid::from_raw(group))
        };
        (0..self.targets.len()).map(ProcessId).filter(is_member).collect()
    }

    /// Reads which mappings of the current process are shared.
    pub fn find_shared_memory(&mut self) {
        let mut mappings = self.procfs().mappings();
        mappings.retain(|mapping| mapping.shared);
        self.world.set_shared_memory(mappings);
    }
}
