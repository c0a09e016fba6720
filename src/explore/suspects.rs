//! What a run that passes has shown of bugs that do not assert. Each is proved, or dropped, after the search.

use super::plan::RunPlan;
use crate::schedule::{Place, ThreadId, Witness};

/// A bound on the suspects of one search.
const MAX_SUSPECTS: usize = 256;

#[derive(Clone)]
pub enum Suspect {
    /// At this step, these threads stand at these places.
    Race {
        parties: [(ThreadId, Place); 2],
        step: u64,
    },
    Panic(Box<Witness>),
}

impl Suspect {
    fn places(&self) -> [Place; 2] {
        match self {
            Self::Race { parties: [(_, first), (_, second)], .. } => {
                [*first.min(second), *first.max(second)]
            }
            Self::Panic(panic) => [panic.site.frame; 2],
        }
    }
}

/// Each with the plan of the first run that has shown it.
#[derive(Default)]
pub struct Suspects(pub Vec<(Suspect, RunPlan)>);

impl Suspects {
    pub(super) fn add(&mut self, suspects: &[Suspect], plan: &RunPlan) {
        for suspect in suspects {
            if self.0.len() < MAX_SUSPECTS
                && self.0.iter().all(|(known, _)| known.places() != suspect.places())
            {
                self.0.push((suspect.clone(), plan.clone()));
            }
        }
    }
}
