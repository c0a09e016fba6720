//! How threads and processes leave the ptrace target: by exit, exec, hand-over or death.

use std::time::{Duration, Instant};

use nix::sys::signal::{Signal, kill};
use nix::unistd::Pid;

use super::guard::Guard;
use super::tasks::Tracee;
use super::{LOST, Ptrace, Tracer};
use crate::arch::{Call, abi};
use crate::error::{Context, Error, Result};
use crate::mapping::{ThreadMap, Tid};
use crate::schedule::{Outcome, ThreadId};
use crate::sys::ptrace::{self, Go, Status};
use crate::sys::{self, requests};
use crate::tracee::capabilities::{Filtering, Releasing};
use crate::tracee::procfs::Procfs;
use crate::tracee::{Event, StopKind, Target};

/// How long child processes may outlive the program. They cannot run without a tracer.
pub const GRACE: Duration = Duration::from_secs(5);
/// `waitpid` has no time limit, so where one is needed it is polled this often.
const POLL: Duration = Duration::from_millis(1);

/// Kills and reaps a process that has one thread.
pub(super) fn destroy(pid: i32) {
    let _ = kill(Pid::from_raw(pid), Signal::SIGKILL);
    while ptrace::wait(Some(pid), true)
        .is_ok_and(|event| !event.is_some_and(|waited| waited.status.is_death()))
    {}
}

impl Ptrace {
    fn recorded_death(&self) -> Option<Outcome> {
        self.tasks().deaths.get(&self.process.pid).copied().flatten()
    }

    /// Takes all its threads out of the run's tasks.
    fn forget_threads(&mut self) {
        for thread in std::mem::take(&mut self.names).threads() {
            self.tasks().remove(thread);
        }
    }

    pub(super) fn recall_all(&self) -> Result<()> {
        self.names.threads().into_iter().try_for_each(|thread| self.tasks().recall(thread))
    }

    /// Lets a thread go on until it has died. Of the signals that it meets, only `fatal` is delivered.
    fn run_to_death(&self, thread: ThreadId, fatal: Option<i32>) -> Result<()> {
        let (mut tasks, mut signal) = (self.tasks(), 0);
        tasks.recall(thread)?;
        loop {
            tasks.get(thread)?.go(Go::Continue, std::mem::take(&mut signal))?;
            let status = loop {
                if let Some(status) = tasks.wait_once(Some(thread), false)? {
                    break status;
                }
            };
            match status {
                _ if status.is_death() => return Ok(()),
                Status::Signal(number) if Some(number) == fatal => signal = number,
                Status::Signal(number) if number != libc::SIGSTOP && tasks.doomed.is_none() => {
                    let info = tasks.get(thread)?.signal_info()?;
                    tasks.guards.met.push((thread, info));
                }
                _ => {}
            }
        }
    }

    pub(super) fn let_exit(&mut self, thread: ThreadId) -> Result<()> {
        self.run_to_death(thread, None)?;
        self.names.remove(thread);
        self.tasks().remove(thread);
        Ok(())
    }

    /// Ends the process in this very way, so that the kernel tells its parent the truth.
    pub(super) fn let_end(&mut self, thread: ThreadId, outcome: Outcome) -> Result<()> {
        self.recall_all()?;
        let (status, fatal) = match outcome {
            Outcome::Signal(number) => (outcome.exit_status(), Some(i32::from(number))),
            _ => (outcome.exit_status(), None),
        };
        if let Some(number) = fatal.filter(|&number| number != libc::SIGKILL) {
            // No core fits into one byte, and the kernel starts no collector with that limit.
            self.process.write_words(abi::SCRATCH, &[1, 1, 0]);
            let no_core = Call::new(libc::SYS_setrlimit, &[libc::RLIMIT_CORE.into(), abi::SCRATCH]);
            let unblock = Call::new(
                libc::SYS_rt_sigprocmask,
                &[libc::SIG_SETMASK as u64, abi::SCRATCH + 16, 0, 8],
            );
            for call in [no_core, unblock] {
                (self as &mut dyn Target).inject(thread, &call, abi::STUB, &mut Vec::new())?;
            }
            let tid = self.tasks().get(thread)?.tid;
            sys::signal_thread(self.process.pid, tid, number);
        }
        if fatal != Some(libc::SIGKILL) {
            let registers = self.registers(thread)?;
            self.set_registers(
                thread,
                Call::new(libc::SYS_exit_group, &[status.into()]).at_stub(registers, abi::STUB),
            )?;
            self.tasks().doomed = Some(self.process.pid);
            self.run_to_death(thread, fatal)?;
            self.tasks().doomed = None;
        }
        self.reap();
        self.tasks().deaths.remove(&self.process.pid);
        self.process.close();
        Ok(())
    }

    /// `thread` has replaced the program, and is now the only one and the leader.
    pub(super) fn follow_exec(&mut self, thread: ThreadId) -> Result<Event> {
        let (pid, survivor) = (self.process.pid, self.tasks().remove(thread));
        self.forget_threads();
        self.names.insert(thread, Tid(pid));
        self.tasks()
            .insert(thread, Tracee { tid: pid, ..survivor.ok_or_else(|| Error::new(LOST))? });
        self.process = Procfs::open(pid)?;
        self.breakpoints.clear();
        self.go(thread, Go::Syscall, 0)?;
        self.wait_for(thread, false)?;
        self.tasks().get(thread)?.stop = StopKind::Kernel;
        Ok(Event::Exec)
    }

    pub(super) fn let_run_out(&mut self, thread: ThreadId) -> Result<Outcome> {
        self.recall_all()?;
        self.go(thread, Go::Continue, 0)?;
        self.forget_threads();
        self.tasks().outside.insert(self.process.pid);
        while requests::pending().is_none() && self.recorded_death().is_none() {
            match ptrace::wait(None, false).context(LOST)? {
                Some(waited) => self.tasks().dispose_of(waited),
                None => std::thread::sleep(POLL / 10),
            }
        }
        Ok(self.recorded_death().unwrap_or(Outcome::Stopped))
    }

    pub(super) fn notice_death(&mut self) -> Option<Outcome> {
        // Only a fatal signal takes a thread out of a ptrace stop that we have not ended.
        let is_dying = |tracee: &Tracee| {
            let killed =
                || self.process.signals(Tid(tracee.tid)).pending >> (libc::SIGKILL - 1) & 1 == 1;
            let has_left = || {
                self.process.thread_activity(Tid(tracee.tid)).is_none_or(|(state, _)| state != 't')
            };
            tracee.pid == self.process.pid
                && tracee.guard != Guard::Armed
                && (killed() || has_left())
        };
        if self.recorded_death().is_some() || self.tasks().tracees.values().any(is_dying) {
            self.reap();
        }
        self.recorded_death()
    }

    fn reap(&mut self) {
        if std::mem::replace(&mut self.is_gone, true) {
            return;
        }
        if self.recorded_death().is_none() {
            self.process.signal(Signal::SIGKILL);
        }
        while self.recorded_death().is_none() {
            let mut tasks = self.tasks();
            match ptrace::wait(None, true) {
                Ok(Some(waited)) => tasks.dispose_of(waited),
                _ => drop(
                    tasks
                        .deaths
                        .insert(self.process.pid, Some(Outcome::Signal(libc::SIGKILL as u8))),
                ),
            }
        }
        self.forget_threads();
    }

    /// Returns how many processes outside the schedule had to be ended with it.
    pub(super) fn end(&mut self, wait_for_children: bool) -> usize {
        self.reap();
        let give_up = Instant::now() + if wait_for_children { GRACE } else { Duration::ZERO };
        let (mut ended, mut tasks) = (rustc_hash::FxHashSet::default(), self.tasks());
        while std::mem::take(&mut tasks.has_forked) || !tasks.outside.is_empty() {
            if Instant::now() >= give_up || requests::pending().is_some() {
                // A task that ran `exec` in a thread has vanished without a word.
                tasks.outside.retain(|&tid| kill(Pid::from_raw(tid), Signal::SIGKILL).is_ok());
                ended.extend(tasks.outside.iter().copied());
            }
            match ptrace::wait(None, false) {
                Ok(Some(waited)) => {
                    tasks.dispose_of(waited);
                    tasks.has_forked = true;
                }
                Ok(None) => std::thread::sleep(POLL),
                Err(_) => break,
            }
        }
        tasks.outside.clear();
        ended.len()
    }

    /// From now on, the processes that it makes stop before their first instruction.
    pub(super) fn expect_processes(&mut self) -> Result<()> {
        self.tasks().adopts_processes = true;
        if self.is_filtered() {
            return Ok(());
        }
        self.recall_all()?;
        self.set_options()
    }
}

impl Drop for Ptrace {
    fn drop(&mut self) {
        self.end(false);
    }
}

impl Releasing for Ptrace {
    fn exchange_tasks(&mut self, first: ThreadId, second: ThreadId) -> Result<()> {
        let mut saved = Vec::new();
        for thread in [first, second] {
            let extended = self.tasks().get(thread)?.stopped()?.extended_state().context(LOST)?;
            saved.push((thread, self.registers(thread)?, extended));
        }
        let tasks = [second, first].map(|thread| self.tasks().remove(thread));
        [first, second].into_iter().for_each(|thread| self.names.remove(thread));
        for ((thread, registers, extended), task) in
            saved.into_iter().zip(tasks.into_iter().flatten())
        {
            task.stopped()?.set_extended_state(extended).context(LOST)?;
            self.names.insert(thread, Tid(task.tid));
            self.tasks().insert(thread, task);
            self.set_registers(thread, registers)?;
        }
        Ok(())
    }

    fn release(&mut self) -> Result<(ThreadMap, Tracer)> {
        if self.is_filtered() {
            return Err(Error::new("a process with a seccomp filter cannot be handed to GDB"));
        }
        let names = self.names.clone();
        for thread in names.threads() {
            self.go(thread, Go::Detach, libc::SIGSTOP)?;
            // The first thread must have stopped the group before the others are let go.
            let tid = Tid(self.tasks().get(thread)?.tid);
            while self.process.thread_activity(tid).is_some_and(|(state, _)| !"TZX".contains(state))
            {
                std::thread::yield_now();
            }
        }
        self.forget_threads();
        self.is_gone = true;
        Ok((names, self.tracer.clone()))
    }
}
