//! What a schedule says about its failure. These types are stored like those of [`super::model`].

use serde::{Deserialize, Serialize};

use super::model::{Site, Source, ThreadId};
use super::variation::{Freedom, Need, Variation};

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
    #[serde(skip)]
    pub circumstances: Circumstances,
}

impl Witness {
    /// What its operation acts on, or nothing.
    pub(crate) fn variable(&self) -> &str {
        if self.site.variable.is_empty() { &self.circumstances.name } else { &self.site.variable }
    }
}

/// What is known of the one time that a deciding operation matters.
#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct Circumstances {
    /// It comes after this many switches, and is its thread's nth at that site since then. A `round` of 0 means "not known".
    pub switch: u64,
    pub round: u64,
    /// An expression for what it acts on, where that is no static variable.
    pub name: String,
    /// Those that its thread holds, in words. `None` if there may be some that were not recognised.
    pub locks: Option<Vec<String>>,
    /// Innermost first, without the standard library.
    pub stack: Vec<Source>,
}

/// What is certain about a failure. Empty strings mean that nothing is.
#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct Diagnosis {
    /// Such as `lost-update`, and a sentence on that.
    pub kind: String,
    pub summary: String,
    /// Whether the deciding accesses are a data race, and a sentence on that.
    pub is_data_race: Option<bool>,
    pub ordering: String,
}

/// Why the run counts as a failure, and what decides it.
#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct Finding {
    pub criteria: Criteria,
    /// The operations whose order decides it, first one first: two or, for an atomicity violation, up to four.
    pub pair: Vec<Witness>,
    /// The threads of a deadlock.
    pub waits: Vec<Witness>,
    #[serde(skip)]
    pub provenance: Option<Provenance>,
    #[serde(skip)]
    pub diagnosis: Diagnosis,
}

/// How far a search got with the failure that it saved.
#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct Provenance {
    /// A replay of this very schedule failed in the same way.
    pub confirmed: bool,
    /// Shrinking ran to its end.
    pub shrunk: bool,
    pub delay: Option<Delay>,
    /// The choices of the run, and those among them that have had an effect.
    #[serde(skip)]
    pub variation: Variation,
    #[serde(skip)]
    pub needs: Vec<Need>,
}

impl Provenance {
    pub fn needs(&self, kind: Freedom) -> bool {
        self.needs.iter().any(|need| need.kind == kind)
    }
}

/// The program's time passed while a thread that could have run did not.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Delay {
    /// The thread that was held up longest, its time in all, and where it stood for most of that.
    pub thread: ThreadId,
    pub nanoseconds: u64,
    pub source: Source,
}
