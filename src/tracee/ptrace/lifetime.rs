//! How threads and processes leave the ptrace target: by exit, exec, copy, hand-over or death.

use std::time::{Duration, Instant};

use nix::sys::signal::{Signal, kill};
use nix::unistd::Pid;

use super::{LOST, Ptrace};
use crate::arch::{Call, abi};
use crate::error::{Context, Error, Result};
use crate::mapping::{ThreadMap, Tid};
use crate::schedule::{Outcome, ThreadId};
use crate::sys::ptrace::{self, Go, Status};
use crate::sys::requests;
use crate::tracee::Target;
use crate::tracee::capabilities::{Copying, Filtering, Releasing};
use crate::tracee::start::call_from;

/// How long child processes may outlive the program. They cannot run without a tracer.
const GRACE: Duration = Duration::from_secs(5);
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
    pub(super) fn let_exit(&mut self, thread: ThreadId) -> Result<()> {
        self.recall(thread)?;
        let tid = self.tracee(thread)?.tid;
        self.go(thread, Go::Continue, 0)?;
        loop {
            match self.wait_once(tid, false)? {
                Some(status) if status.is_death() => break,
                Some(Status::Signal(libc::SIGSTOP)) => self.go(thread, Go::Continue, 0)?,
                Some(Status::Signal(_)) => {
                    let info = self.tracee(thread)?.signal_info()?;
                    self.guards.met.push((thread, info));
                    self.go(thread, Go::Continue, 0)?;
                }
                Some(_) => self.go(thread, Go::Continue, 0)?,
                None => {}
            }
        }
        self.names.remove(thread);
        self.tracees.remove(&thread);
        Ok(())
    }

    pub(super) fn let_exec(&mut self, thread: ThreadId) -> Result<Outcome> {
        for other in self.names.threads() {
            self.recall(other)?;
        }
        self.go(thread, Go::Continue, 0)?;
        self.children.insert(self.process.pid);
        loop {
            if requests::pending().is_some() {
                return Ok(Outcome::Stopped);
            }
            match ptrace::wait(None, false).context(LOST)? {
                Some(waited) => {
                    self.reaped(waited.tid, waited.status);
                    self.serve_child(waited);
                }
                None => std::thread::sleep(POLL / 10),
            }
            if let Some(outcome) = self.death {
                return Ok(outcome);
            }
        }
    }

    pub(super) fn notice_death(&mut self) -> Option<Outcome> {
        // Only a fatal signal takes a thread out of a ptrace stop that we have not ended.
        let stopped = self.tracees.values().filter(|tracee| tracee.guard != super::Guard::Armed);
        let dying = |tid: i32| {
            let killed = self.process.signals(Tid(tid)).pending >> (libc::SIGKILL - 1) & 1 == 1;
            killed || self.process.thread_activity(Tid(tid)).is_none_or(|(state, _)| state != 't')
        };
        if self.death.is_none() && stopped.map(|tracee| tracee.tid).any(dying) {
            self.reap();
        }
        self.death
    }

    fn reap(&mut self) {
        if self.death.is_none() {
            self.process.signal(Signal::SIGKILL);
        }
        while self.death.is_none() {
            match ptrace::wait(None, true) {
                Ok(Some(waited)) => {
                    self.reaped(waited.tid, waited.status);
                    self.serve_child(waited);
                }
                _ => self.death = Some(Outcome::Signal(libc::SIGKILL as u8)),
            }
        }
    }

    pub(super) fn end(&mut self, wait_for_children: bool) -> usize {
        if self.released {
            return 0;
        }
        self.reap();
        let give_up = Instant::now() + if wait_for_children { GRACE } else { Duration::ZERO };
        let mut ended = rustc_hash::FxHashSet::default();
        while std::mem::take(&mut self.has_forked) || !self.children.is_empty() {
            if Instant::now() >= give_up || requests::pending().is_some() {
                // A task that ran `exec` in a thread has vanished without a word.
                self.children.retain(|&tid| kill(Pid::from_raw(tid), Signal::SIGKILL).is_ok());
                ended.extend(self.children.iter().copied());
            }
            match ptrace::wait(None, false) {
                Ok(Some(waited)) => {
                    self.serve_child(waited);
                    self.has_forked = true;
                }
                Ok(None) => std::thread::sleep(POLL),
                Err(_) => break,
            }
        }
        self.children.clear();
        ended.len()
    }
}

impl Drop for Ptrace {
    fn drop(&mut self) {
        self.end(false);
    }
}

impl Copying for Ptrace {
    fn duplicate(&mut self) -> Result<Box<dyn Target>> {
        let registers = self.registers(ThreadId::MAIN)?;
        let fork = Call::new(libc::SYS_clone, &[(libc::CLONE_PARENT | libc::SIGCHLD) as u64]);
        if !std::mem::replace(&mut self.duplicating, true) {
            self.set_options()?;
        }
        let pid = call_from(self, abi::STUB, &fork)?.context("cannot copy the program")? as i32;
        let task = match self.newborn.take().filter(|task| task.tid() == pid) {
            None => ptrace::wait(Some(pid), true).context(LOST)?.and_then(|waited| waited.task),
            stopped => stopped,
        };
        let mut copy =
            Self::around(task.ok_or_else(|| Error::new(LOST))?, self.filter, self.interception)?;
        copy.set_options()?;
        copy.breakpoints.clone_from(&self.breakpoints);
        copy.set_registers(ThreadId::MAIN, registers.at(registers.pc()))?;
        Ok(Box::new(copy))
    }
}

impl Releasing for Ptrace {
    fn exchange_tasks(&mut self, first: ThreadId, second: ThreadId) -> Result<()> {
        let mut saved = Vec::new();
        for thread in [first, second] {
            let extended = self.tracee(thread)?.stopped()?.extended_state().context(LOST)?;
            saved.push((thread, self.registers(thread)?, extended));
        }
        let tasks = [second, first].map(|thread| self.tracees.remove(&thread));
        [first, second].into_iter().for_each(|thread| self.names.remove(thread));
        for ((thread, registers, extended), task) in
            saved.into_iter().zip(tasks.into_iter().flatten())
        {
            task.stopped()?.set_extended_state(extended).context(LOST)?;
            self.names.insert(thread, Tid(task.tid));
            self.tracees.insert(thread, task);
            self.set_registers(thread, registers)?;
        }
        Ok(())
    }

    fn release(&mut self) -> Result<ThreadMap> {
        if self.is_filtered() {
            return Err(Error::new("a process with a seccomp filter cannot be handed to GDB"));
        }
        for thread in self.names.threads() {
            self.go(thread, Go::Detach, libc::SIGSTOP)?;
            // The first thread must have stopped the group before the others are let go.
            let tid = Tid(self.tracee(thread)?.tid);
            while self.process.thread_activity(tid).is_some_and(|(state, _)| !"TZX".contains(state))
            {
                std::thread::yield_now();
            }
        }
        self.released = true;
        Ok(self.names.clone())
    }
}
