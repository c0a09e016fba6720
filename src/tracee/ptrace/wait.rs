//! Waiting for one thread while answering the stops of everything else.

use super::{LOST, Ptrace};
use crate::error::{Context, Error, Result};
use crate::mapping::Tid;
use crate::schedule::{Outcome, ThreadId};
use crate::sys::ptrace::{self, Go, Status, Waited};

/// One more `waitpid` costs about as much as the kernel's look at this many threads.
const THREADS_PER_CALL: usize = 64;

impl Ptrace {
    /// The next stop of `thread`. While it runs `freely`, a guard's trap interrupts it.
    pub(super) fn wait_for(&mut self, thread: ThreadId, freely: bool) -> Result<Status> {
        let tid = self.tracee(thread)?.tid;
        loop {
            let Some(status) = self.wait_once(tid, freely)? else { continue };
            if status.is_death() {
                self.reaped(tid, status);
                return Err(Error::new(LOST));
            }
            return Ok(status);
        }
    }

    /// Takes one event. It is returned if it is `tid`'s, and dealt with otherwise.
    pub(super) fn wait_once(&mut self, tid: i32, freely: bool) -> Result<Option<Status>> {
        // Waiting for one task takes constant time. The leader cannot be waited for alone, because
        // its death is held back until the other threads have been reaped.
        let alone =
            tid > 0 && tid != self.process.pid && !self.guards.any_armed() && !self.has_forked;
        let event = match (!alone).then(|| self.expected_event(tid)).flatten() {
            None => ptrace::wait(alone.then_some(tid), true).context(LOST)?,
            ready => ready,
        };
        let Some(mut waited) = event else { return Ok(None) };
        let (from, status, thread) =
            (waited.tid, waited.status, self.names.thread(Tid(waited.tid)));
        if let Some(thread) = thread {
            self.tracee(thread)?.task = waited.task.take();
        }
        if from == tid {
            if let Status::Event(libc::PTRACE_EVENT_FORK | libc::PTRACE_EVENT_VFORK) = status {
                self.has_forked = !self.duplicating;
            }
            return Ok(Some(status));
        }
        match thread {
            Some(_) if status.is_death() => {
                self.reaped(from, status);
                return Err(Error::new(LOST));
            }
            Some(thread) => self.guard_stopped(thread, status, freely.then_some(tid))?,
            None if status == Status::Signal(libc::SIGSTOP) && self.is_own_thread(from) => {
                self.newborn = waited.task;
            }
            None => self.serve_child(waited),
        }
        Ok(None)
    }

    /// Waiting for any task looks at all of them, so where they are many, those that run are asked first.
    fn expected_event(&self, tid: i32) -> Option<Waited> {
        let few_run = self.tracees.len() > THREADS_PER_CALL * (self.guards.armed.len() + 1);
        let running = self.guards.armed.iter().copied().chain((tid > 0).then_some(tid));
        running.take_while(|_| few_run).find_map(|tid| ptrace::wait(Some(tid), false).ok()?)
    }

    fn is_own_thread(&self, tid: i32) -> bool {
        self.duplicating
            || std::path::Path::new(&self.process.path(format_args!("task/{tid}"))).exists()
    }

    /// Lets a child process go on as if it were not traced.
    pub(super) fn serve_child(&mut self, Waited { tid, status, task }: Waited) {
        let Some(task) = task else {
            self.children.remove(&tid);
            return;
        };
        let first_stop = self.children.insert(tid);
        let signal = match status {
            Status::Signal(libc::SIGSTOP) if first_stop => 0,
            // A group stop has no signal information, and there is nothing to deliver.
            Status::Signal(signal) if task.signal_info().is_ok() => signal,
            _ => 0,
        };
        let _ = task.go(Go::Continue, signal);
    }

    pub(super) fn reaped(&mut self, tid: i32, status: Status) {
        match status {
            _ if tid != self.process.pid => {}
            Status::Exited(status) => self.death = Some(Outcome::Exit(status)),
            Status::Killed(signal) => self.death = Some(Outcome::Signal(signal as u8)),
            _ => {}
        }
    }
}
