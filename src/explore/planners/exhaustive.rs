//! Iterative context bounding, after Musuvathi and Qadeer, "Iterative Context Bounding for Systematic
//! Testing of Multithreaded Programs" (PLDI 2007).
//!
//! It runs every schedule with at most so many preemptions: first those with none, then one, and so on.
//!
//! A run is given its first choices, and after those stays with the running thread, or else takes the lowest.
//! Each run shows where a later one could depart from it. The search is depth-first, so it holds only one path's
//! alternatives at a time.

use rustc_hash::FxHashMap;

use super::{Course, Planner, Random, Settings, Strategy, Trace};
use crate::core::choice::Choice;
use crate::schedule::ThreadId;

/// What has been tried in full.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Coverage {
    pub preemptions: u32,
    /// No schedule has more.
    pub everything: bool,
}

/// The first choices of a schedule, and how many of them are preemptions.
#[derive(Clone, Default)]
struct Path {
    choices: Vec<Choice>,
    preemptions: u32,
}

/// A schedule that has run, and the departures from it that have not.
struct Frontier {
    from: Path,
    /// Step, thread, and whether that is a preemption.
    untried: Vec<(usize, ThreadId, bool)>,
}

pub struct Enumeration {
    settings: Settings,
    limit: u32,
    /// The default schedule is still to be run under this limit.
    fresh: bool,
    /// The limit has kept some schedule out.
    cut: bool,
    frontiers: Vec<Frontier>,
    under_way: FxHashMap<u64, Path>,
    covered: Option<Coverage>,
}

impl Enumeration {
    pub fn new(settings: Settings) -> Self {
        Self {
            settings,
            limit: 0,
            fresh: true,
            cut: false,
            frontiers: Vec::new(),
            under_way: FxHashMap::default(),
            covered: None,
        }
    }

    fn next(&mut self) -> Option<Path> {
        if std::mem::take(&mut self.fresh) {
            return Some(Path::default());
        }
        while let Some(frontier) = self.frontiers.last_mut() {
            if let Some((step, thread, preempts)) = frontier.untried.pop() {
                let choices = [&frontier.from.choices[..step], &[Choice::Thread(thread)]].concat();
                return Some(Path {
                    choices,
                    preemptions: frontier.from.preemptions + u32::from(preempts),
                });
            }
            self.frontiers.pop();
        }
        if !self.under_way.is_empty() {
            return None;
        }
        self.covered = Some(Coverage { preemptions: self.limit, everything: !self.cut });
        (self.cut && self.limit < self.settings.bound).then(|| {
            (self.limit, self.cut) = (self.limit + 1, false);
            Path::default()
        })
    }
}

impl Planner for Enumeration {
    fn plan(&mut self, run: u64, _: Random) -> Option<Course> {
        let path = self.next()?;
        self.under_way.insert(run, path.clone());
        Some(Course { given: path.choices, ..Strategy::Unpreempted.into() })
    }

    fn learn(&mut self, run: u64, trace: &Trace) {
        let Some(from) = self.under_way.remove(&run) else { return };
        let first = from.choices.len();
        let mut untried = Vec::new();
        for (step, ((running, threads), picked)) in
            trace.options.iter().zip(&trace.choices).enumerate().skip(first)
        {
            if running.is_some() && from.preemptions == self.limit {
                self.cut = true;
            } else {
                untried.extend(
                    threads
                        .iter()
                        .filter(|&&thread| Choice::Thread(thread) != *picked)
                        .map(|&thread| (step, thread, running.is_some())),
                );
            }
        }
        if from.choices.is_empty() {
            let (part, parts) = self.settings.shard;
            untried = untried.into_iter().skip(part as usize).step_by(parts as usize).collect();
        }
        untried.reverse();
        self.frontiers
            .push(Frontier { from: Path { choices: trace.choices.clone(), ..from }, untried });
    }

    fn start_again(&mut self) {
        *self = Self::new(self.settings);
    }

    fn coverage(&self) -> Option<Coverage> {
        self.covered
    }
}
