//! The default: the other strategies in turn. `docs/performance.md` has the measurements behind the mix.

use super::{Course, Planner, Random, Trace, pct, pos, reads_from, surw, walk};

/// Indices into the planners: reads-from, PCT, POS, SURW and random.
const MIX: [usize; 10] = [0, 1, 2, 0, 3, 4, 3, 2, 1, 3];

pub struct Portfolio {
    planners: [Box<dyn Planner>; 5],
    planned: usize,
}

impl Default for Portfolio {
    fn default() -> Self {
        let planners: [Box<dyn Planner>; 5] = [
            Box::new(reads_from::Fuzzer::default()),
            Box::new(pct::PctPlanner::default()),
            Box::new(pos),
            Box::new(surw::SurwPlanner::default()),
            Box::new(walk),
        ];
        Self { planners, planned: 0 }
    }
}

impl Planner for Portfolio {
    fn plan(&mut self, run: u64, rng: Random) -> Option<Course> {
        self.planned += 1;
        self.planners[MIX[(self.planned - 1) % MIX.len()]].plan(run, rng)
    }

    fn learn(&mut self, run: u64, trace: &Trace) {
        self.planners.iter_mut().for_each(|planner| planner.learn(run, trace));
    }
}
