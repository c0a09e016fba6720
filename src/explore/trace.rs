//! The record of one run that planners learn from.

use crate::core::choice::Choice;
use crate::core::{Op, ThreadId};

/// What a run did.
#[derive(Clone, Default)]
pub struct Trace {
    /// Each operation, as it was carried out.
    pub ops: Vec<(ThreadId, Op)>,
    pub choices: Vec<Choice>,
    /// For each choice of an exhaustive search: the running thread if it could go on, and all who could.
    pub options: Vec<(Option<ThreadId>, Vec<ThreadId>)>,
}
