//! What a run has shown about the program that matters beyond that run.

use super::Machine;

/// They are in the order of how likely each is to make a program behave otherwise than natively.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub enum Fact {
    CallsPtrace,
    /// It made a call that prep-gdb answers with `ENOSYS`.
    UsesUnsupported(&'static str),
    ReadsOwnProcFiles,
    AsksForIds,
    ReadsClock,
    StartsChild,
    LeavesChildOutside,
    /// It called an `exec` that took it out of the schedule.
    ReplacesItself,
    /// It made memory executable that is no ELF file's.
    GeneratesCode,
    /// A wait with a time-out was ended by another thread.
    BeatsTimeOut,
    ChangesFiles,
    /// On a port or a path of its own choice.
    Listens,
    /// To something that it does not serve itself, as far as is known.
    Connects,
    SignalsOthers,
    /// It uses something that has no private copy, and that other runs therefore see.
    SharesWithOtherRuns,
    /// It has something that a fork would share or drop, such as a System V semaphore.
    CannotBeCopied,
}

impl Machine {
    pub fn learn(&mut self, fact: Fact) {
        self.state.facts.insert(fact);
    }

    /// Whether two runs at once could get in each other's way.
    pub fn has_effects(&self) -> bool {
        let has = |fact: Fact| self.state.facts.contains(&fact);
        has(Fact::SharesWithOtherRuns)
            || self.state.heard_by.is_some()
            || (!self.files.is_private && (has(Fact::ChangesFiles) || has(Fact::Listens)))
    }

    /// `what` follows "the program".
    pub fn note_shared(&mut self, what: &str) {
        if self.options.isolated {
            self.learn(Fact::SharesWithOtherRuns);
            self.note(format!("the program {what}, which cannot be isolated: each run sees what the last has done to it"));
        }
    }
}
