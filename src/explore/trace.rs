//! The record of one run that planners learn from.

use super::suspects::Suspect;
use crate::core::choice::Choice;
use crate::core::script::Switch;
use crate::core::window::Mark;
use crate::core::{Op, ThreadId};

/// At one choice: the running thread if it could go on, and all who could.
pub type Options = (Option<ThreadId>, Vec<ThreadId>);

/// What a run did.
#[derive(Clone, Default)]
pub struct Trace {
    /// Each operation in its window, as it was carried out.
    pub ops: Vec<(ThreadId, Op)>,
    pub choices: Vec<Choice>,
    /// Only of an exhaustive search.
    pub options: Vec<Options>,
    /// Only if its script records them.
    pub switches: Vec<Switch>,
    /// Only of a trunk.
    pub marks: Vec<Mark>,
    pub suspects: Vec<Suspect>,
}
