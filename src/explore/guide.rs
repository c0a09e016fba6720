//! Steering a run by the source lines of its steps, in the place of a strategy.

use crate::core::strategies::ChoicePoint;
use crate::core::{Op, ThreadId};
use crate::schedule::{Birth, Site};

pub trait Guide {
    /// One of the candidates.
    fn pick(&mut self, point: &ChoicePoint) -> ThreadId;

    /// A thread stands before an operation at this site.
    fn arrived(&mut self, thread: ThreadId, op: &Op, site: &Site);

    /// A thread carries out an operation, whether it had a rival or not.
    fn ran(&mut self, _: ThreadId, _: &Op) {}

    fn born(&mut self, _: &Birth) {}
}
