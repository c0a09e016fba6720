//! What the owner of a run can do besides stepping it, and a policy cannot.

use std::collections::BTreeSet;
use std::rc::Rc;
use std::time::Instant;

use super::Engine;
use super::journal::Journal;
use super::view::View;
use crate::error::Result;
use crate::files::{Files, Overlay};
use crate::machine::{Choices, Contexts, Debuggee, Fact, RunOptions, can_duplicate, duplicate};
use crate::schedule::{Module, Outcome, Place, ThreadId, Variation};
use crate::tracee::Debugging;
use crate::tracee::gdb::SharedSession;

impl Engine {
    /// How many wrappers came before this program.
    pub fn execs(&self) -> u32 {
        self.execs
    }

    pub fn options_mut(&mut self) -> &mut RunOptions {
        &mut self.view.machine.options
    }

    /// Stops the run at this time, wherever it is, without calling that a time-out.
    pub fn set_cutoff(&mut self, at: Option<Instant>) {
        self.view.machine.limits.cutoff = at;
    }

    /// Takes back an end that the program can go on from.
    pub fn reopen(&mut self) {
        self.view.machine.reopen();
    }

    /// Ends every process.
    pub fn finish(&mut self) {
        self.view.machine.finish();
    }

    /// What the user should be told, in order.
    pub fn take_notes(&mut self) -> Vec<String> {
        std::mem::take(&mut self.view.machine.notes)
    }

    pub fn facts(&self) -> &BTreeSet<Fact> {
        &self.view.machine.state.facts
    }

    pub fn files(&self) -> &Files {
        &self.view.machine.files
    }

    /// Whether only the calls that the engine handles stop a thread.
    pub fn is_filtered(&mut self) -> bool {
        self.view.machine.target().filtering().is_some_and(|target| target.is_filtered())
    }

    /// From here on, inputs are live, even in the slice in progress.
    pub fn leave_recording(&mut self) {
        self.view.stop_replaying();
        if let Some(mut slice) = self.slice() {
            slice.executor().context().close_batch();
            slice.slice.tape.recorded.clear();
        }
    }

    /// Finds out which threads can run, without setting off a timer or taking a signal.
    pub fn look_at_waits(&mut self) -> Result<()> {
        self.view.wakeups().look_at_waits()
    }

    /// Goes on with one process under GDB, from now or from when it has come that far.
    pub fn hand_over(&mut self, session: SharedSession, debuggee: Debuggee) -> Result<()> {
        self.view.machine.debug(session, debuggee)
    }

    /// `None` unless GDB holds a process.
    pub fn debugger(&mut self) -> Option<&mut dyn Debugging> {
        self.view.machine.debugger()
    }

    /// GDB's number for a thread, if it holds that.
    pub fn threadnum(&self, thread: ThreadId) -> Option<u32> {
        self.view.machine.threadnum(thread).map(|number| number.0)
    }

    /// At the prompt: the thread that has just ended its process, and how. The process is still there.
    pub fn dying(&self) -> Option<(ThreadId, Outcome)> {
        self.view.machine.dying
    }

    /// Lets that process go.
    pub fn bury(&mut self) -> Result<()> {
        self.view.machine.bury()
    }

    /// What the run has done to its private files. They are no longer its own.
    pub fn take_overlay(&mut self) -> Overlay {
        self.view.machine.files.take_overlay()
    }

    /// The modules so far, by their numbers.
    pub fn numbered_modules(&self) -> &[Module] {
        &self.view.machine.state.numbering.modules
    }

    /// Has the modules of later programs numbered as in an earlier run.
    pub fn reserve_numbers(&mut self, modules: &[Module]) {
        if !modules.is_empty() {
            self.view.machine.state.numbering.reserved = modules.to_vec();
        }
    }

    /// Leaves every thread where GDB can look at it and call functions in it, without moving its clock.
    pub fn yield_to_user(&mut self) -> Result<()> {
        self.view.machine.yield_to_user()
    }

    /// From here on the threads of each process take turns on one kernel task, and no schedule is kept.
    pub fn share_tasks(&mut self) -> Result<()> {
        self.journal = Journal::default();
        self.view.machine.share_tasks()
    }

    /// Gives it the choices that hold from its first thread on.
    pub fn vary(&mut self, variation: Variation) {
        self.view.machine.state.choices.variation = variation;
    }

    pub fn choices(&self) -> &Choices {
        &self.view.machine.state.choices
    }

    pub fn contexts(&self) -> Contexts {
        self.view.machine.contexts()
    }

    /// The calls that the scheduler inside the program could have answered, had it been offered them from the start.
    pub fn offered_calls(&self) -> &[Place] {
        &self.view.log.offered
    }

    /// Whether a copy would share nothing with this run that either could change.
    pub fn can_duplicate(&self) -> bool {
        can_duplicate(&self.view.machine)
    }

    /// An engine for a copy of the run. It has a journal if this one's is in memory.
    pub fn duplicate(&mut self) -> Result<Self> {
        let view = View::new(duplicate(&mut self.view.machine)?, Rc::clone(&self.view.sites));
        Ok(Self {
            view,
            phase: self.phase.clone(),
            journal: self.journal.duplicate(),
            execs: self.execs,
        })
    }
}
