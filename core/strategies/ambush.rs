//! Holding a thread before an operation until another has made one that conflicts with it, however far off that is. It
//! is the postponing of Sen, "Race Directed Random Testing of Concurrent Programs" (PLDI 2008).

use super::{Candidate, ChoicePoint, Draw, Kind, Op, Random, ThreadId, pick_by_place};

#[derive(Clone, Copy)]
pub struct Ambush {
    /// One pick in so many holds a thread, if none is held.
    rarity: u64,
    /// In the place of that: only an operation at this place is held, once so many others have run there, and only until its memory is freed.
    aim: Option<(u64, u64)>,
    held: Option<Candidate>,
    is_sprung: bool,
}

impl Ambush {
    pub fn new(rarity: u64) -> Self {
        Self { rarity, aim: None, held: None, is_sprung: false }
    }

    pub fn before_free(place: u64, skipped: u64) -> Self {
        Self { aim: Some((place, skipped)), ..Self::new(1) }
    }

    pub(super) fn pick(&mut self, point: &ChoicePoint, random: &mut Random) -> Option<ThreadId> {
        if let Some((place, skipped)) = self.aim {
            let mut all = point.candidates.iter();
            self.held = self.held.or_else(|| {
                all.clone().find(|next| next.op.place == place && skipped == 0).copied()
            });
            // A frame is dead only while its thread stands at the return.
            let kills = |held: Candidate| {
                all.any(|next| next.op.kind == Kind::Return && next.op.overlaps(&held.op))
            };
            self.is_sprung |= self.held.is_some_and(kills);
        } else if self.held.is_none() && random.one_in(self.rarity) {
            self.held = random.pick(point.candidates).filter(|candidate| candidate.op.contends());
        }
        let held = self.held.map(|held| held.thread);
        // A free may pass through several functions, each of which is a step.
        let is_freeing = |next: &Candidate| {
            Some(next.thread) == point.running
                && next.op.kind == Kind::Free
                && self.held.is_some_and(|held| held.op.overlaps(&next.op))
        };
        let is_sprung = self.is_sprung && !point.candidates.iter().any(is_freeing);
        let (all, is_free) =
            (point.candidates.iter(), |thread: &ThreadId| (Some(*thread) == held) == is_sprung);
        point
            .running
            .filter(is_free)
            .or_else(|| pick_by_place(all.filter(|candidate| is_free(&candidate.thread)), random))
    }

    pub(super) fn ran(&mut self, thread: ThreadId, op: &Op) {
        if let Some((place, skipped)) = &mut self.aim {
            *skipped = skipped.saturating_sub((*place == op.place).into());
        }
        let may_spring = self.aim.is_none() || op.kind == Kind::Free;
        self.held.take_if(|held| held.thread == thread);
        self.is_sprung = self
            .held
            .is_some_and(|held| self.is_sprung || (may_spring && held.op.conflicts_with(op)));
    }
}
