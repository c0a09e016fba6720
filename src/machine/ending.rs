//! Why a run ends.

use super::Machine;
use super::facts::Fact;
use crate::arch::{Call, ROBUST_LIST_SIZE, abi};
use crate::error::Result;
use crate::model::IpcKind;
use crate::schedule::{Outcome, Tally, ThreadId};

/// Why a run ended as a time-out or a divergence, where the engine knows more than the policy.
#[derive(Clone, Debug, PartialEq, Eq)]
pub enum EndReason {
    /// The thread keeps the others from running, in a loop that no position can name.
    Starving(ThreadId),
    /// Every thread spins, or waits for something that will not come.
    Livelock,
    /// It has spent far more than any run that passed. From this tally on, it has only gone round and round.
    Hang(Option<Tally>),
    /// What the recording had from the outside world did not come.
    Unanswered(String),
    /// A call was given other output or another path than in the recording. This follows "it".
    OtherCall(String),
    /// The time limit was reached, which says nothing about whether the run would have ended.
    OutOfTime,
    /// Something outside has asked a run of a search to end.
    Cancelled,
    /// Something else has ended the process.
    Killed,
}

impl Machine {
    pub fn outcome(&self) -> Option<Outcome> {
        self.outcome
    }

    pub fn end_reason(&self) -> Option<&EndReason> {
        self.end_reason.as_ref()
    }

    /// Ends the run. Its processes stay as they are until [`Self::finish`].
    pub fn conclude(&mut self, outcome: Outcome) {
        // Nobody waits for processes that have outlived the first, so it is no failure if they hang.
        let is_hang = matches!(outcome, Outcome::Deadlock | Outcome::Timeout);
        self.outcome = self.first_outcome().filter(|_| is_hang).or(Some(outcome));
    }

    pub fn give_up(&mut self, outcome: Outcome, reason: EndReason) {
        self.conclude(outcome);
        self.end_reason = (self.outcome == Some(outcome)).then_some(reason);
    }

    /// Takes back an end that the program can go on from.
    pub fn reopen(&mut self) {
        (self.outcome, self.end_reason) = (None, None);
    }

    /// Ends every process.
    pub fn finish(&mut self) {
        self.alarm.clear();
        self.ties.clear();
        let ended_itself = matches!(self.outcome, Some(Outcome::Exit(_) | Outcome::Signal(_)));
        let waits = ended_itself && !self.options.isolated;
        let survivors =
            self.world.process_ids().filter(|&process| process != self.last_to_end).count();
        // Parents go first, so that their children come to us to be reaped.
        let outside: usize = self.targets.iter_mut().map(|target| target.finish(waits)).sum();
        self.reap_orphans(|_| true);
        let ended = outside + survivors;
        if ended > 0 && ended_itself {
            self.note(format!("{ended} child process(es) outlived the program, and were ended; `record --live-children` lets them run on"));
        }
    }

    /// Lets the kernel end a thread that has exited in the model, with this `call`.
    ///
    /// A main thread is kept to the end: /proc and GDB both lose sight of a process without it.
    pub fn retire(&mut self, thread: ThreadId, call: &Call) -> Result<()> {
        self.world.end_thread(thread);
        if thread == self.world.process_of(thread).main {
            return Ok(());
        }
        let registers = self.registers(thread)?;
        if self.options.for_gdb {
            // It stays until GDB has numbered it. By then its stack may be another thread's, so the
            // kernel must forget the addresses that it would write to at the exit.
            self.call_once(thread, &Call::new(libc::SYS_set_tid_address, &[0]))?;
            self.call_once(thread, &Call::new(libc::SYS_set_robust_list, &[0, ROBUST_LIST_SIZE]))?;
            self.state.lingering.push(thread);
            return self.set_registers(thread, registers.at(abi::GUARD).with_thread_pointer(0));
        }
        self.set_registers(thread, call.at_stub(registers, abi::STUB))?;
        self.target_of(thread).retire(thread)?;
        self.collect_guard_signals();
        Ok(())
    }

    /// Lets a thread make an `exec` that takes its process out of the schedule, and waits for the end.
    pub fn run_out(&mut self, thread: ThreadId, call: &Call) -> Result<()> {
        self.learn(Fact::ReplacesItself);
        self.note("the program called exec; the new program ran outside the schedule");
        let registers = self.registers(thread)?;
        self.set_registers(thread, call.at_stub(registers, abi::STUB))?;
        let outcome = self.target_of(thread).run_out(thread)?;
        self.world.abandon(self.world.thread(thread).process);
        self.conclude(outcome);
        Ok(())
    }
}

impl Drop for Machine {
    fn drop(&mut self) {
        self.ties.clear();
        for target in &mut self.targets {
            target.finish(false);
        }
        // A search makes thousands of runs, and ends many before they have cleared up.
        for (&(kind, _), object) in self
            .world
            .ipc_objects
            .iter()
            .filter(|(_, object)| object.is_private && self.options.isolated)
        {
            let control = match kind {
                IpcKind::Queue => libc::SYS_msgctl,
                IpcKind::Semaphores => libc::SYS_semctl,
                IpcKind::Memory => libc::SYS_shmctl,
            };
            crate::sys::remove_ipc_object(control, object.real);
        }
        self.reap_orphans(|_| true);
    }
}
