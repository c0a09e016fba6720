//! What a schedule says about its failure. These types are stored like those of [`super::model`].

use serde::{Deserialize, Serialize};

use super::model::{Site, Source, ThreadId};

/// What makes a run a failure, beyond a signal, a deadlock or a time-out.
#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct Criteria {
    pub expected_exit: u8,
    pub fail_on_output: Option<String>,
    pub expect_same_output: bool,
}

/// A thread at a site.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Witness {
    pub thread: ThreadId,
    pub site: Site,
    /// For a waiting thread, the thread that it waits for.
    pub holder: Option<ThreadId>,
}

/// Why the run counts as a failure, and what decides it.
#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct Finding {
    pub criteria: Criteria,
    /// The two operations whose order decides it, first one first.
    pub pair: Vec<Witness>,
    /// The threads of a deadlock.
    pub waits: Vec<Witness>,
    #[serde(skip)]
    pub provenance: Option<Provenance>,
}

/// How far a search got with the failure that it saved.
#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct Provenance {
    /// A replay of this very schedule failed in the same way.
    pub confirmed: bool,
    /// Shrinking ran to its end.
    pub shrunk: bool,
    pub delay: Option<Delay>,
}

/// The program's time passed while a thread that could have run did not.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Delay {
    /// The thread that was held up longest, its time in all, and where it stood for most of that.
    pub thread: ThreadId,
    pub nanoseconds: u64,
    pub source: Source,
}
