//! All the tasks that one run has under ptrace, and waiting for one while answering the rest.
//!
//! `waitpid` cannot be limited to one process's threads, so the targets of a run share this.

use rustc_hash::{FxHashMap, FxHashSet};

use super::LOST;
use super::guard::{Guard, Guards};
use crate::arch::{DebugRegisters, Registers};
use crate::error::{Context, Error, Result};
use crate::schedule::{Outcome, SignalInfo, ThreadId};
use crate::sys::ptrace::{self, Go, RawRegisters, Status, Stopped, Waited};
use crate::tracee::StopKind;

/// One more `waitpid` costs about as much as the kernel's look at this many threads.
const THREADS_PER_CALL: usize = 64;

pub(super) struct Tracee {
    pub pid: i32,
    pub tid: i32,
    /// `None` while it runs.
    pub task: Option<Stopped>,
    pub stop: StopKind,
    /// The kernel's copy, once read, and what the engine has made of it.
    pub registers: Option<(RawRegisters, Registers)>,
    pub guard: Guard,
    pub watchpoints: DebugRegisters,
}

impl Tracee {
    pub fn stopped(&self) -> Result<&Stopped> {
        self.task.as_ref().ok_or_else(|| Error::new(LOST))
    }

    pub fn registers(&mut self) -> Result<Registers> {
        if let Some((_, registers)) = self.registers {
            return Ok(registers);
        }
        let raw = self.stopped()?.registers().context(LOST)?;
        Ok(self.registers.insert((raw, Registers::from_raw(&raw))).1)
    }

    pub fn set_registers(&mut self, registers: Registers) -> Result<()> {
        self.registers()?;
        self.registers.iter_mut().for_each(|(_, wanted)| *wanted = registers);
        self.stop = self.stop.after_setting(&registers);
        Ok(())
    }

    /// Lets it go, with the registers that the engine has given it.
    pub fn go(&mut self, how: Go, signal: i32) -> Result<()> {
        if let Some((mut raw, wanted)) = self.registers.take()
            && Registers::from_raw(&raw) != wanted
        {
            wanted.store_in(&mut raw);
            self.stopped()?.set_registers(&raw).context(LOST)?;
        }
        self.task.take().ok_or_else(|| Error::new(LOST))?.go(how, signal).context(LOST)
    }

    pub fn signal_info(&self) -> Result<SignalInfo> {
        let [number, code, first, second, ..] = self.stopped()?.signal_info().context(LOST)?;
        Ok(SignalInfo { number: number as i32, code: code as i32, fields: [first, second] })
    }
}

#[derive(Default)]
pub(super) struct Tasks {
    pub tracees: FxHashMap<ThreadId, Tracee>,
    by_tid: FxHashMap<i32, ThreadId>,
    pub guards: Guards,
    /// A new task whose first stop came before its parent's.
    newborn: Option<Stopped>,
    /// Every new process is the engine's: a child in the schedule, or a copy of a snapshot.
    pub adopts_processes: bool,
    /// The tasks of child processes outside the schedule. They inherit the filter, so their stops must
    /// be answered.
    pub outside: FxHashSet<i32>,
    pub has_forked: bool,
    /// The last thread that was let go ran a stub, which is where threads are made.
    pub may_clone: bool,
    /// The process whose other threads are expected to die, because one of them exits or calls `exec`.
    pub doomed: Option<i32>,
    /// The processes that have targets, and how each ended once it has been reaped.
    pub deaths: FxHashMap<i32, Option<Outcome>>,
}

impl Tasks {
    pub fn get(&mut self, thread: ThreadId) -> Result<&mut Tracee> {
        self.tracees
            .get_mut(&thread)
            .ok_or_else(|| Error::new(format!("{LOST}: thread {thread} has gone")))
    }

    pub fn insert(&mut self, thread: ThreadId, tracee: Tracee) {
        self.by_tid.insert(tracee.tid, thread);
        self.tracees.insert(thread, tracee);
    }

    pub fn remove(&mut self, thread: ThreadId) -> Option<Tracee> {
        let tracee = self.tracees.remove(&thread)?;
        self.by_tid.remove(&tracee.tid);
        self.guards.forget(thread, tracee.tid);
        Some(tracee)
    }

    /// Takes charge of a task. Unless it is given, its first stop is waited for.
    pub fn adopt(
        &mut self,
        thread: ThreadId,
        pid: i32,
        tid: i32,
        task: Option<Stopped>,
    ) -> Result<()> {
        let task = task.or_else(|| self.newborn.take().filter(|task| task.tid() == tid));
        let mut is_running = task.is_none();
        self.insert(
            thread,
            Tracee {
                pid,
                tid,
                task,
                stop: StopKind::Signal,
                registers: None,
                guard: Guard::Off,
                watchpoints: DebugRegisters::default(),
            },
        );
        while is_running && self.wait_for(thread, false)? != Status::Signal(libc::SIGSTOP) {
            is_running = self.get(thread)?.go(Go::Continue, 0).is_ok();
        }
        Ok(())
    }

    /// The first stop of a process that is to belong to another run.
    pub fn take_copy(&mut self, pid: i32) -> Result<Stopped> {
        let task = match self.newborn.take().filter(|task| task.tid() == pid) {
            None => ptrace::wait(Some(pid), true).context(LOST)?.and_then(|waited| waited.task),
            stopped => stopped,
        };
        task.ok_or_else(|| Error::new(LOST))
    }

    /// The next stop of `thread`. While it runs `freely`, a guard's trap interrupts it.
    pub fn wait_for(&mut self, thread: ThreadId, freely: bool) -> Result<Status> {
        loop {
            match self.wait_once(Some(thread), freely)? {
                Some(status) if status.is_death() => return Err(Error::new(LOST)),
                Some(status) => return Ok(status),
                None => {}
            }
        }
    }

    /// Takes one event. It is returned if it is the `wanted` thread's, and dealt with otherwise.
    pub fn wait_once(&mut self, wanted: Option<ThreadId>, freely: bool) -> Result<Option<Status>> {
        let ids = wanted
            .map(|thread| self.get(thread).map(|tracee| (tracee.pid, tracee.tid)))
            .transpose()?;
        // Waiting for one task takes constant time, and waiting for any looks at every checkpoint too. A
        // leader can be waited for only if it has no other threads, which would hold its death back.
        let is_quiet = !self.guards.any_armed() && !self.has_forked && self.doomed.is_none();
        let is_only = self.tracees.len() == 1 && !self.may_clone;
        let alone =
            ids.filter(|(pid, tid)| (pid != tid || is_only) && is_quiet).map(|(_, tid)| tid);
        let event =
            match alone.is_none().then(|| self.expected_event(ids.map(|ids| ids.1))).flatten() {
                None => ptrace::wait(alone, true).context(LOST)?,
                ready => ready,
            };
        let Some(mut waited) = event else { return Ok(None) };
        let (from, status) = (waited.tid, waited.status);
        self.note_death(from, status);
        // Whichever thread has called `exec` comes out of it as the leader.
        let has_executed = status == Status::Event(libc::PTRACE_EVENT_EXEC)
            && ids.is_some_and(|(pid, _)| pid == from);
        let Some(thread) = (if has_executed { wanted } else { self.by_tid.get(&from).copied() })
        else {
            match status == Status::Signal(libc::SIGSTOP) && self.is_new_task(from) {
                true => self.newborn = waited.task,
                false => self.serve_outsider(waited),
            }
            return Ok(None);
        };
        let tracee = self.get(thread)?;
        tracee.task = waited.task.take();
        let pid = tracee.pid;
        if Some(thread) == wanted {
            self.has_forked |= !self.adopts_processes
                && matches!(
                    status,
                    Status::Event(libc::PTRACE_EVENT_FORK | libc::PTRACE_EVENT_VFORK)
                );
            return Ok(Some(status));
        }
        match status.is_death() {
            true if self.doomed != Some(pid) => return Err(Error::new(LOST)),
            true => {}
            false => self.guard_stopped(thread, status, ids.filter(|_| freely))?,
        }
        Ok(None)
    }

    /// Waiting for any task looks at all of them, so where they are many, those that run are asked first.
    fn expected_event(&self, tid: Option<i32>) -> Option<Waited> {
        let few_run = self.tracees.len() > THREADS_PER_CALL * (self.guards.armed.len() + 1);
        let running = self.guards.armed.iter().copied().chain(tid);
        running.take_while(|_| few_run).find_map(|tid| ptrace::wait(Some(tid), false).ok()?)
    }

    fn is_new_task(&self, tid: i32) -> bool {
        self.adopts_processes || self.deaths.keys().any(|&pid| crate::sys::has_thread(pid, tid))
    }

    /// Deals with an event while no thread is being followed.
    pub fn dispose_of(&mut self, waited: Waited) {
        self.note_death(waited.tid, waited.status);
        match self.by_tid.get(&waited.tid).copied() {
            Some(thread) if waited.task.is_some() => {
                self.tracees.entry(thread).and_modify(|tracee| tracee.task = waited.task);
                // A guard of another process may trap at any time.
                let _ = self.guard_stopped(thread, waited.status, None);
            }
            Some(_) => {}
            None => self.serve_outsider(waited),
        }
    }

    /// Lets a process outside the schedule go on as if it were not traced.
    fn serve_outsider(&mut self, Waited { tid, status, task }: Waited) {
        let Some(task) = task else {
            self.outside.remove(&tid);
            return;
        };
        let first_stop = self.outside.insert(tid);
        let signal = match status {
            Status::Signal(libc::SIGSTOP) if first_stop => 0,
            // A group stop has no signal information, and there is nothing to deliver.
            Status::Signal(signal) if task.signal_info().is_ok() => signal,
            _ => 0,
        };
        let _ = task.go(Go::Continue, signal);
    }

    fn note_death(&mut self, tid: i32, status: Status) {
        let outcome = match status {
            Status::Exited(status) => Outcome::Exit(status),
            Status::Killed(signal) => Outcome::Signal(signal as u8),
            _ => return,
        };
        self.deaths.entry(tid).and_modify(|death| *death = death.or(Some(outcome)));
    }
}
