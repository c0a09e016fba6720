//! PCT, probabilistic concurrency testing, after Burckhardt, Kothari, Musuvathi and Nagarakatte,
//! "A Randomized Scheduler with Probabilistic Guarantees of Finding Bugs" (ASPLOS 2010).
//!
//! Threads get random priorities, the highest runs, and at a few random change points the running
//! thread drops to the bottom. With n threads and k steps, a run without a change point meets any one
//! ordering constraint with a probability of at least 1/n, and a run with one meets any two with at
//! least 1/(nk). The paper extends that to more constraints by ranking the dropped threads at random.
//! Here the latest is always the lowest, so that a thread that spins gives way to all the others.

use super::{ChoicePoint, Memo, Op, Random, ThreadId, Threads, drop_to_bottom, highest};

/// Most bugs need one or two.
pub const MAX_CHANGES: usize = 4;

#[derive(Clone, Copy)]
pub enum Change {
    /// At the choice with this index, as in the paper.
    AtStep(usize),
    /// At a thread's nth visit to a place, which does not dilute with the number of threads that are alike.
    /// It drops the first thread that gets there or, with `for_all`, each.
    AtPlace { place: u64, nth: u32, for_all: bool },
}

#[derive(Clone, Copy, Default)]
pub struct Pct(pub [Option<Change>; MAX_CHANGES]);

impl Pct {
    /// The thread that creates the first other one goes last.
    pub const CREATOR_LAST: Self = Self([Some(Change::AtStep(0)), None, None, None]);

    pub(super) fn pick(
        &mut self,
        point: &ChoicePoint,
        threads: &mut Threads,
        random: &mut Random,
    ) -> Option<ThreadId> {
        if let Some(running) =
            point.candidates.iter().find(|next| Some(next.thread) == point.running)
        {
            let (visits, mut drops) = (&mut threads.get_mut(running.thread).memo.visits, false);
            for (change, (visits, was_dropped)) in self.0.iter_mut().zip(visits) {
                match *change {
                    Some(Change::AtStep(index)) => drops |= index == point.index,
                    Some(Change::AtPlace { place, nth, for_all })
                        if (place, nth) == (running.op.place, *visits + 1) && !*was_dropped =>
                    {
                        (drops, *was_dropped, *change) = (true, true, change.filter(|_| for_all));
                    }
                    _ => {}
                }
            }
            if drops {
                drop_to_bottom(running.thread, threads);
            }
        }
        highest(point.candidates.iter(), threads, random)
    }

    pub(super) fn ran(&self, op: &Op, memo: &mut Memo) {
        for (change, (visits, _)) in self.0.iter().zip(&mut memo.visits) {
            *visits += u32::from(
                matches!(change, Some(Change::AtPlace { place, .. }) if *place == op.place),
            );
        }
    }
}
