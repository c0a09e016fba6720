//! The instructions that a thread has run in a short stretch, which are found by single steps.

use super::run::{Moment, Traps};
use super::timeline::StopCause;
use super::timeline::Timeline;
use crate::arch::Watchpoint;
use crate::error::Result;
use crate::schedule::ThreadId;

/// Instructions in their order, each with the watchpoint that it has hit.
pub(super) type Trail = Vec<(Moment, Option<usize>)>;

/// The last trail that was walked. One step back after another asks for less and less of it.
pub(super) struct KnownTrail {
    from: u64,
    watchpoints: Vec<Watchpoint>,
    trail: Trail,
}

impl KnownTrail {
    fn part(&self, thread: ThreadId, from: u64, end: Moment, traps: &Traps) -> Option<Trail> {
        let covers =
            self.from <= from && end.thread == thread && self.watchpoints == traps.watchpoints;
        let length = self.trail.iter().position(|&(moment, _)| moment == end).filter(|_| covers)?;
        Some(
            self.trail[..length]
                .iter()
                .filter(|(moment, _)| moment.time >= from)
                .copied()
                .collect(),
        )
    }
}

impl Timeline<'_> {
    /// A thread's instructions from a time until `end`, or `None` if it was interrupted. The run may be moved to `end`.
    pub(super) fn trail(
        &mut self,
        thread: ThreadId,
        from: u64,
        end: Moment,
        traps: &Traps,
    ) -> Result<Option<Trail>> {
        let known =
            self.known_trail.as_ref().and_then(|known| known.part(thread, from, end, traps));
        if known.is_some() {
            return Ok(known);
        }
        self.seek_time(from)?;
        let watchpoints = traps.watchpoints.clone();
        self.run()?.set_traps(Traps { watchpoints: watchpoints.clone(), ..Traps::default() })?;
        let mut trail = Trail::new();
        let mut note = |moment: Moment, hit: Option<StopCause>| {
            let hit = if let Some(StopCause::Watchpoint(index)) = hit { Some(index) } else { None };
            trail.last_mut().into_iter().for_each(|last| last.1 = last.1.or(hit));
            if moment != end
                && moment.thread == thread
                && moment.mark.is_some()
                && trail.last().is_none_or(|last| last.0 != moment)
            {
                trail.push((moment, None));
            }
        };
        if !self.run_to(end, true, Some(&mut note))? {
            return Ok(None);
        }
        self.known_trail = Some(KnownTrail { from, watchpoints, trail: trail.clone() });
        Ok(Some(trail))
    }
}
