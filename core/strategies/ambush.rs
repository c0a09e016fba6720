//! Holding a thread before an operation until another has made one that conflicts with it, however far off that is. It
//! is the postponing of Sen, "Race Directed Random Testing of Concurrent Programs" (PLDI 2008).

use super::{Candidate, ChoicePoint, Draw, Op, Random, ThreadId, pick_by_place};

#[derive(Clone, Copy)]
pub struct Ambush {
    /// One pick in so many holds a thread, if none is held.
    rarity: u64,
    held: Option<Candidate>,
    is_sprung: bool,
}

impl Ambush {
    pub fn new(rarity: u64) -> Self {
        Self { rarity, held: None, is_sprung: false }
    }

    pub(super) fn pick(&mut self, point: &ChoicePoint, random: &mut Random) -> Option<ThreadId> {
        if self.held.is_none() && random.one_in(self.rarity) {
            self.held = random.pick(point.candidates).filter(|candidate| candidate.op.contends());
        }
        let held = self.held.map(|held| held.thread);
        let (all, is_free) = (point.candidates.iter(), |thread: &ThreadId| {
            (Some(*thread) == held) == self.is_sprung
        });
        point
            .running
            .filter(is_free)
            .or_else(|| pick_by_place(all.filter(|candidate| is_free(&candidate.thread)), random))
    }

    pub(super) fn ran(&mut self, thread: ThreadId, op: &Op) {
        self.held.take_if(|held| held.thread == thread);
        self.is_sprung = self.held.is_some_and(|held| self.is_sprung || held.op.conflicts_with(op));
    }
}
