//! Moments at which two threads stand before accesses that conflict. Each shows that nothing orders the two.

use super::points::Host;
use super::{Kind, Op, Scheduler, ThreadId};

/// The pairs of sites that a run keeps, and the threads that it compares at one step.
pub(super) const MAX_MEETINGS: usize = 32;
const MOST_COMPARED: usize = 16;

#[derive(Clone, Copy, Debug)]
pub struct Meeting {
    /// Each thread with its site. The running one is last.
    pub parties: [(ThreadId, u32); 2],
    /// The run's count of steps.
    pub step: u64,
}

impl Scheduler {
    /// The site and the operation, if a thread stands before a whole instruction that is not locked.
    #[inline]
    fn plain_access(&self, host: &impl Host, thread: ThreadId) -> Option<(u32, Op)> {
        let own = self.threads.get(thread);
        let is_plain = matches!(own.pending.kind, Kind::Read | Kind::Write | Kind::Load);
        let site = own
            .ahead
            .filter(|entry| is_plain && host.site(entry.tag).kind == own.pending.kind)?
            .tag;
        Some((site, own.pending))
    }

    /// The running thread has come to a step.
    #[inline]
    pub(super) fn note_meetings(&mut self, host: &impl Host) {
        let running = self.run.running;
        let Some((site, op)) = self.plain_access(host, running) else { return };
        for index in 0..self.ready.len().min(MOST_COMPARED) {
            let other = self.ready[index];
            let conflicts = |(_, rival): &(u32, Op)| {
                other != running && op.overlaps(rival) && [op.kind, rival.kind] != [Kind::Read; 2]
            };
            if let Some((known, _)) = self.plain_access(host, other).filter(conflicts)
                && !self
                    .meetings
                    .iter()
                    .any(|old| old.parties.map(|party| party.1) == [known, site])
            {
                self.meetings.push_or_drop(Meeting {
                    parties: [(other, known), (running, site)],
                    step: self.run.steps,
                });
            }
        }
    }
}
