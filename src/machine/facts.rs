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
    /// It called `exec` once it had threads.
    ReplacesItself,
    /// It made memory executable that is no ELF file's.
    GeneratesCode,
    ChangesFiles,
    /// On a port or a path of its own choice.
    Listens,
    /// To something that it does not serve itself, as far as is known.
    Connects,
    SignalsOthers,
    /// It has learned a port that the kernel picked, which differs from run to run.
    KnowsPort,
}

impl Machine {
    pub fn learn(&mut self, fact: Fact) {
        self.state.facts.insert(fact);
    }

    /// Whether two runs at once could get in each other's way.
    pub fn has_effects(&self) -> bool {
        [Fact::ChangesFiles, Fact::Listens].iter().any(|fact| self.state.facts.contains(fact))
    }
}
