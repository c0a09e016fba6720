//! The record of one run that strategies learn from.

use super::op::Op;
use crate::schedule::ThreadId;

/// What a run did.
#[derive(Clone, Default)]
pub struct Trace {
    /// Each operation, as it was carried out.
    pub ops: Vec<(ThreadId, Op)>,
    /// The thread that was picked at each step at which there was a choice.
    pub picks: Vec<ThreadId>,
    /// For those steps, if the strategy asks: the running thread if it could go on, and all who could.
    pub options: Vec<(Option<ThreadId>, Vec<ThreadId>)>,
}
