//! How a run picks the next thread. Each strategy is one file, and a planner in the search gives it its settings.
//!
//! Threads that stand at the same place are alike as far as a strategy can tell. Most runs treat them
//! as one, so that a hundred workers weigh no more than the one thread that checks on them.

pub mod ambush;
pub mod pct;
mod pos;
pub mod reads_from;
pub mod surw;

use self::ambush::Ambush;
use self::pct::Pct;
use self::reads_from::ReadsFrom;
use self::surw::Surw;
use super::choice::{Draw, Random, scramble};
use super::threads::Threads;
use super::{Kind, Op, ThreadId};

/// The end of the process is put off for this many choices at most, since the others may never finish.
const LATEST_EXIT: usize = 10_000;

#[derive(Clone, Copy, Debug)]
pub struct Candidate {
    pub thread: ThreadId,
    pub op: Op,
}

/// A moment at which more than one thread could go next.
pub struct ChoicePoint<'a> {
    pub index: usize,
    /// The running thread, if it is a candidate.
    pub running: Option<ThreadId>,
    pub candidates: &'a [Candidate],
}

impl ChoicePoint<'_> {
    /// The running thread or else the lowest, except that the others go before the end of the process.
    pub fn in_order(&self) -> ThreadId {
        let stays = |next: &&Candidate| next.op.kind != Kind::Exit || self.index > LATEST_EXIT;
        let staying = || self.candidates.iter().filter(stays);
        let running = staying().find(|candidate| Some(candidate.thread) == self.running);
        running.or(staying().next()).unwrap_or(&self.candidates[0]).thread
    }
}

// The largest cannot be boxed, since nothing here allocates.
#[allow(clippy::large_enum_variant)]
#[derive(Clone, Copy)]
pub enum Strategy {
    /// The running thread, or else the lowest.
    Unpreempted,
    /// See [`ChoicePoint::in_order`].
    InOrder,
    /// A random walk, which stays with the running thread for about this many steps at a time. It is the
    /// "controlled random scheduler" of Thomson, Donaldson and Betts, "Concurrency Testing Using Controlled
    /// Schedulers: An Empirical Study" (TOPC 2016).
    Walk {
        stickiness: u64,
    },
    Pct(Pct),
    /// With `by_place`, operations at the same place share one priority.
    Pos {
        by_place: bool,
    },
    Surw(Surw),
    ReadsFrom(ReadsFrom),
    Ambush(Ambush),
}

/// What a strategy keeps for each thread.
#[derive(Clone, Copy, Default)]
pub(super) struct Memo {
    /// Drawn when it is first needed.
    priority: Option<i64>,
    /// For POS: the operation that has that priority.
    op: Option<Op>,
    /// For PCT: how often it has been at the place of each change point, and whether it has been dropped there.
    visits: [(u32, bool); pct::MAX_CHANGES],
}

impl Strategy {
    pub(super) fn pick(
        &mut self,
        point: &ChoicePoint,
        threads: &mut Threads,
        random: &mut Random,
    ) -> ThreadId {
        let picked = match self {
            Self::Unpreempted => point.running,
            Self::InOrder => Some(point.in_order()),
            Self::Walk { stickiness } => (point.running)
                .filter(|_| !random.one_in(*stickiness))
                .or_else(|| pick_by_place(point.candidates.iter(), random)),
            Self::Pct(pct) => pct.pick(point, threads, random),
            Self::Pos { by_place } => pos::pick(point, *by_place, threads, random),
            Self::Surw(surw) => surw.pick(point, threads, random),
            Self::ReadsFrom(steering) => steering.pick(point, threads, random),
            Self::Ambush(ambush) => ambush.pick(point, random),
        };
        picked.unwrap_or(point.candidates[0].thread)
    }

    pub(super) fn ran(&mut self, thread: ThreadId, op: &Op, threads: &mut Threads) {
        match self {
            Self::Pct(pct) => pct.ran(op, &mut threads.get_mut(thread).memo),
            Self::Pos { by_place } => pos::ran(thread, op, *by_place, threads),
            Self::Surw(surw) => surw.ran(thread, op),
            Self::ReadsFrom(steering) => steering.ran(thread, op),
            Self::Ambush(ambush) => ambush.ran(thread, op),
            _ => {}
        }
    }

    pub(super) fn gave_way(&mut self, thread: ThreadId, threads: &mut Threads) {
        if !matches!(self, Self::Pos { .. }) {
            drop_to_bottom(thread, threads);
        }
    }
}

fn drop_to_bottom(thread: ThreadId, threads: &mut Threads) {
    let lowest = threads.memos().filter_map(|memo| memo.priority).fold(0, i64::min);
    threads.get_mut(thread).memo.priority = Some(lowest - 1);
}

fn new_priority(random: &mut Random) -> i64 {
    (random.word() >> 1) as i64
}

fn highest<'a>(
    candidates: impl Iterator<Item = &'a Candidate>,
    threads: &mut Threads,
    random: &mut Random,
) -> Option<ThreadId> {
    candidates.map(|candidate| candidate.thread).max_by_key(|&thread| {
        *threads.get_mut(thread).memo.priority.get_or_insert_with(|| new_priority(random))
    })
}

/// One of the candidates, with each place as likely as any other.
fn pick_by_place<'a>(
    candidates: impl Iterator<Item = &'a Candidate>,
    random: &mut Random,
) -> Option<ThreadId> {
    let salt = random.word();
    let rank = |candidate: &&Candidate| (scramble(salt ^ candidate.op.place), random.word());
    candidates.max_by_key(rank).map(|candidate| candidate.thread)
}
