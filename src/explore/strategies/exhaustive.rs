//! Iterative context bounding, after Musuvathi and Qadeer, "Iterative Context Bounding for Systematic
//! Testing of Multithreaded Programs" (PLDI 2007).
//!
//! It runs every schedule with at most so many preemptions: first those with none, then one, and so on.
//!
//! A schedule is the list of steps at which it departs from the default, which is to stay with the
//! running thread, or else to take the lowest. Each run shows which further departures there are. The
//! search is depth-first, so it holds only one path's alternatives at a time.

use rustc_hash::FxHashMap;

use super::{ChoicePoint, Planner, Settings, Strategy};
use crate::explore::trace::Trace;
use crate::policy::SeededRng;
use crate::schedule::ThreadId;

/// What has been tried in full.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Coverage {
    pub preemptions: u32,
    /// No schedule has more.
    pub everything: bool,
}

#[derive(Clone, Default)]
struct Departures {
    at: Vec<(usize, ThreadId)>,
    preemptions: u32,
}

/// A schedule that has run, and the departures from it that have not.
struct Frontier {
    from: Departures,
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
    under_way: FxHashMap<u64, Departures>,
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

    fn next(&mut self) -> Option<Departures> {
        if std::mem::take(&mut self.fresh) {
            return Some(Departures::default());
        }
        while let Some(frontier) = self.frontiers.last_mut() {
            if let Some((step, thread, preempts)) = frontier.untried.pop() {
                let at = [frontier.from.at.as_slice(), &[(step, thread)]].concat();
                return Some(Departures {
                    at,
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
            Departures::default()
        })
    }
}

impl Planner for Enumeration {
    fn plan(&mut self, run: u64, _: SeededRng) -> Option<Box<dyn Strategy>> {
        let departures = self.next()?;
        self.under_way.insert(run, departures.clone());
        Some(Box::new(departures))
    }

    fn learn(&mut self, run: u64, trace: &Trace) {
        let Some(from) = self.under_way.remove(&run) else { return };
        let first = from.at.last().map_or(0, |(step, _)| step + 1);
        let mut untried = Vec::new();
        for (step, ((running, threads), picked)) in
            trace.options.iter().zip(&trace.picks).enumerate().skip(first)
        {
            if running.is_some() && from.preemptions == self.limit {
                self.cut = true;
            } else {
                untried.extend(
                    threads
                        .iter()
                        .filter(|&thread| thread != picked)
                        .map(|&thread| (step, thread, running.is_some())),
                );
            }
        }
        if from.at.is_empty() {
            let (part, parts) = self.settings.shard;
            untried = untried.into_iter().skip(part as usize).step_by(parts as usize).collect();
        }
        untried.reverse();
        self.frontiers.push(Frontier { from, untried });
    }

    fn start_again(&mut self) {
        *self = Self::new(self.settings);
    }

    fn coverage(&self) -> Option<Coverage> {
        self.covered
    }
}

impl Strategy for Departures {
    fn pick(&mut self, step: &ChoicePoint) -> ThreadId {
        let departure =
            self.at.iter().find(|(index, _)| *index == step.index).map(|(_, thread)| *thread);
        departure.or(step.running).unwrap_or(step.candidates[0].thread)
    }

    fn wants_options(&self) -> bool {
        true
    }
}
