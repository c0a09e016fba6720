//! A run's choices besides the order of its threads, and what has come of them.

use super::Machine;
use crate::schedule::{Freedom, Need, ThreadId, Variation};

#[derive(Clone, Default)]
pub struct Choices {
    pub variation: Variation,
    /// The waits and the transfers that could have been unusual, of the threads that are to have one.
    occasions: [u32; 2],
    /// What has just happened to the running thread, until its place in the source is added.
    pub unplaced: Option<Need>,
    pub needs: Vec<Need>,
}

impl Choices {
    /// The thread whose wait or transfer is still to be unusual.
    pub fn awaited(&self, kind: Freedom) -> Option<ThreadId> {
        let (thread, count) = (
            self.variation.thread_for(kind),
            self.occasions[usize::from(kind == Freedom::Transfers)],
        );
        Some(thread).filter(|&thread| Variation::occasion(thread, count) < self.variation[kind])
    }

    /// Counts one of that thread's, and says whether this is the one.
    pub fn takes_occasion(&mut self, kind: Freedom) -> bool {
        self.occasions[usize::from(kind == Freedom::Transfers)] += 1;
        self.awaited(kind).is_none()
    }
}

impl Machine {
    /// Lets the others see the stores that a thread has in its buffer.
    pub fn drain_stores(&mut self, thread: ThreadId) {
        for (address, bytes) in std::mem::take(&mut self.world.thread_mut(thread).buffered) {
            self.procfs_of(thread).write(address, &bytes);
        }
    }
}
