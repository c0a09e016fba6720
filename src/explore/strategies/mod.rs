//! Search strategies, one file each. A new one is a file and a line in [`ALL`].
//!
//! A [`Planner`] lives for the whole search, and makes a [`Strategy`] for each run. Planners are
//! called in the order of the runs' numbers, so a search does not depend on how many jobs make it.
//!
//! Threads that stand at the same place are alike as far as a strategy can tell. Most runs treat them
//! as one, so that a hundred workers weigh no more than the one thread that checks on them.

mod exhaustive;
mod pct;
mod portfolio;
mod pos;
mod random;
mod reads_from;
mod surw;
#[cfg(test)]
mod tests;

pub use self::exhaustive::Coverage;
use super::op::{Kind, Op};
use super::trace::Trace;
use crate::policy::SeededRng;
use crate::schedule::{Birth, Site, ThreadId};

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

pub trait Strategy: Send {
    fn pick(&mut self, step: &ChoicePoint) -> ThreadId;

    /// A thread carries out an operation, whether it had a rival or not.
    fn ran(&mut self, _: ThreadId, _: &Op) {}

    /// A thread is spinning or yielding.
    fn gave_way(&mut self, _: ThreadId) {}

    fn wants_options(&self) -> bool {
        false
    }

    /// Whether to call the two methods below, which takes time.
    fn wants_sites(&self) -> bool {
        false
    }

    /// A thread stands before an operation at this site.
    fn arrived(&mut self, _: ThreadId, _: &Op, _: &Site) {}

    fn born(&mut self, _: &Birth) {}
}

pub trait Planner {
    /// `None` if it has nothing to try until it has learned from the runs under way.
    fn plan(&mut self, run: u64, rng: SeededRng) -> Option<Box<dyn Strategy>>;

    /// Shown every run, also those of other planners.
    fn learn(&mut self, _run: u64, _: &Trace) {}

    /// The scheduling points have changed.
    fn start_again(&mut self) {}

    fn coverage(&self) -> Option<Coverage> {
        None
    }
}

/// What a planner is made from.
#[derive(Clone, Copy)]
pub struct Settings {
    pub bound: u32,
    /// Which part, from 0, of how many.
    pub shard: (u64, u64),
}

type Make = fn(Settings) -> Box<dyn Planner>;

pub const ALL: [(&str, Make); 7] = [
    ("portfolio", |_| Box::new(portfolio::Portfolio::default())),
    ("random", |_| Box::new(random::WalkPlanner)),
    ("pct", |_| Box::new(pct::PctPlanner::default())),
    ("pos", |_| Box::new(pos::PosPlanner)),
    ("surw", |_| Box::new(surw::SurwPlanner::default())),
    ("reads-from", |_| Box::new(reads_from::Fuzzer::default())),
    ("exhaustive", |settings| Box::new(exhaustive::Enumeration::new(settings))),
];

pub fn named(name: &str) -> Option<(&'static str, Make)> {
    let name = name.to_ascii_lowercase().replace('_', "-");
    let name = match name.as_str() {
        "rf" | "rff" | "readsfrom" => "reads-from",
        "dfs" | "bounded" => "exhaustive",
        "default" => "portfolio",
        name => name,
    };
    ALL.into_iter().find(|(known, _)| *known == name)
}

/// The end of the process is put off for this many steps at most, since the others may never finish.
const LATEST_EXIT: usize = 10_000;

/// Never preempts, except to let the others finish before the process ends.
pub struct InOrder;

impl Strategy for InOrder {
    fn pick(&mut self, step: &ChoicePoint) -> ThreadId {
        let staying = || {
            step.candidates
                .iter()
                .filter(|candidate| candidate.op.kind != Kind::Exit || step.index > LATEST_EXIT)
        };
        let running = staying().find(|candidate| Some(candidate.thread) == step.running);
        running.or(staying().next()).unwrap_or(&step.candidates[0]).thread
    }
}

pub fn walk(rng: SeededRng) -> Box<dyn Strategy> {
    Box::new(random::Walk::new(rng))
}

/// A priority for each thread, drawn when it is first needed.
struct Priorities {
    rng: SeededRng,
    of: Vec<Option<i64>>,
    lowest: i64,
}

impl Priorities {
    fn new(rng: SeededRng) -> Self {
        Self { rng, of: Vec::new(), lowest: 0 }
    }

    fn slot(&mut self, thread: ThreadId) -> &mut Option<i64> {
        self.of.resize(self.of.len().max(thread.index() + 1), None);
        &mut self.of[thread.index()]
    }

    fn get(&mut self, thread: ThreadId) -> i64 {
        let known = *self.slot(thread);
        let priority = known.unwrap_or_else(|| (self.rng.word() >> 1) as i64);
        *self.slot(thread).insert(priority)
    }

    fn drop_to_bottom(&mut self, thread: ThreadId) {
        self.lowest -= 1;
        *self.slot(thread) = Some(self.lowest);
    }

    fn highest<'a>(&mut self, candidates: impl Iterator<Item = &'a Candidate>) -> Option<ThreadId> {
        candidates.map(|candidate| candidate.thread).max_by_key(|&thread| self.get(thread))
    }
}

/// One of the candidates, with each place as likely as any other.
fn pick_by_place(rng: &mut SeededRng, candidates: &[Candidate]) -> Option<ThreadId> {
    let mut places: Vec<u64> = candidates.iter().map(|candidate| candidate.op.place).collect();
    places.sort_unstable();
    places.dedup();
    let place = rng.pick(&places)?;
    rng.pick(
        &candidates
            .iter()
            .filter(|candidate| candidate.op.place == place)
            .map(|candidate| candidate.thread)
            .collect::<Vec<_>>(),
    )
}
