//! What a run has shown about the program that matters beyond that run.

use std::path::PathBuf;

use super::{EndReason, Machine};
use crate::files::is_kernels;
use crate::schedule::Outcome;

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
            || (!self.files.is_private && (has(Fact::ChangesFiles) || has(Fact::Listens)))
    }

    /// `what` follows "the program".
    pub fn note_shared(&mut self, what: &str) {
        if self.options.isolated {
            self.learn(Fact::SharesWithOtherRuns);
            self.note(format!("the program {what}, which cannot be isolated: each run sees what the last has done to it"));
        }
    }

    /// The program is about to put itself out of reach of private files, so the later runs of its search use the real
    /// ones. So does this, if it has no private file yet, and otherwise it is given up. `what` follows "the program".
    pub fn forgo_private_files(&mut self, what: &str) {
        if self.options.isolated && self.files.forgo_privacy() {
            self.note_shared(what);
            if !self.files.changes.is_empty() {
                self.give_up(Outcome::Timeout, EndReason::NeedsRealFiles);
            }
        }
    }

    /// For a call that has an effect on whatever file a descriptor is open on.
    pub fn note_use_of_real_file(&mut self, descriptor: i32, verb: &str) {
        let name = self.files.is_private.then(|| self.procfs().descriptor_name(descriptor));
        let is_real = |name: &PathBuf| {
            name.is_absolute()
                && name.exists()
                && !is_kernels(name)
                && !self.files.changes.is_in_scratch(name)
        };
        if let Some(name) = name.filter(is_real) {
            self.note_shared(&format!(
                "{verb} {} through a descriptor that only reads it",
                name.display()
            ));
        }
    }
}
