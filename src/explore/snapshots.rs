//! Frozen copies of a trunk, so that its branches do not each pay for the way to their windows.

use std::collections::BTreeMap;
use std::time::Instant;

use super::driver::Steering;
use crate::engine::{Engine, FrozenEngine};
use crate::error::Result;

/// Bounds on what one worker keeps. The snapshot that has gone unused for longest makes room, and a branch that has no snapshot of its own begins at an earlier one.
const MAX_SNAPSHOTS: usize = 128;
const MAX_BYTES: u64 = 1 << 30;
const MAX_OUTPUT: usize = 1 << 20;

const FIRST_ANCHOR: u64 = 1 << 22;

/// The work at which a trunk is copied, whatever its length turns out to be. A branch runs under a fifth of its way itself.
pub fn anchors() -> impl Iterator<Item = u64> {
    std::iter::successors(Some(FIRST_ANCHOR), |anchor| anchor.checked_add(anchor / 4))
}

/// Windows that open at its anchor or later can be reached from it.
pub struct Snapshot {
    engine: FrozenEngine,
    steering: Steering,
    pub output: Vec<u8>,
    used: Instant,
}

impl Snapshot {
    pub fn thaw(&mut self) -> Result<(Engine, Steering)> {
        self.used = Instant::now();
        let engine = self.engine.thaw()?;
        let steering = self.steering.for_copy(&engine)?;
        Ok((engine, steering))
    }
}

/// By the numbers of their trunks, and their anchors.
#[derive(Default)]
pub struct Branches(BTreeMap<(u64, u64), Snapshot>);

impl Branches {
    /// The last snapshot of this trunk that is not past an anchor, with its own. Once a trunk has a branch, earlier ones get no more.
    pub fn before(&mut self, (trunk, anchor): (u64, u64)) -> Option<(u64, &mut Snapshot)> {
        if anchor != u64::MAX {
            self.0.retain(|&(own, _), _| own >= trunk);
        }
        self.0
            .range_mut((trunk, 0)..=(trunk, anchor))
            .next_back()
            .map(|(&(_, anchor), snapshot)| (anchor, snapshot))
    }

    fn make_room(&mut self, size: u64) {
        let bytes = |all: &Self| all.0.values().map(|snapshot| snapshot.engine.size()).sum::<u64>();
        while (self.0.len() >= MAX_SNAPSHOTS || bytes(self) + size > MAX_BYTES)
            && let Some((&oldest, _)) = self.0.iter().min_by_key(|(_, snapshot)| snapshot.used)
        {
            self.0.remove(&oldest);
        }
    }

    /// Keeps a copy of a run, if that can be done.
    pub fn keep(
        &mut self,
        branch: (u64, u64),
        engine: &mut Engine,
        steering: &Steering,
        output: Vec<u8>,
    ) -> Result<()> {
        let is_wanted = output.len() < MAX_OUTPUT && !engine.has_effects();
        if let Some(frozen) = is_wanted.then(|| engine.freeze()).transpose()?.and_then(Result::ok) {
            self.make_room(frozen.size());
            let snapshot = Snapshot {
                engine: frozen,
                steering: steering.clone(),
                output,
                used: Instant::now(),
            };
            self.0.insert(branch, snapshot);
        }
        Ok(())
    }
}
