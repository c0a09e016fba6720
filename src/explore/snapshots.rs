//! Frozen copies of a trunk, so that its branches do not each pay for the way to their windows.

use std::collections::BTreeMap;

use super::driver::Steering;
use crate::engine::{Engine, FrozenEngine};
use crate::error::Result;
use crate::machine::Contexts;

/// Bounds on what one worker keeps. A branch that has no snapshot of its own begins at an earlier one.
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
    contexts: Contexts,
    steering: Steering,
    pub output: Vec<u8>,
}

impl Snapshot {
    pub fn thaw(&mut self) -> Result<(Engine, Steering)> {
        self.contexts.restore();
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

    /// Keeps a copy of a run, if that can be done.
    pub fn keep(
        &mut self,
        branch: (u64, u64),
        engine: &mut Engine,
        steering: &Steering,
        output: Vec<u8>,
    ) -> Result<()> {
        let bytes: u64 = self.0.values().map(|snapshot| snapshot.engine.size()).sum();
        let has_room =
            self.0.len() < MAX_SNAPSHOTS && bytes < MAX_BYTES && output.len() < MAX_OUTPUT;
        if let Some(frozen) =
            (has_room && !engine.has_effects()).then(|| engine.freeze()).transpose()?.flatten()
        {
            let snapshot = Snapshot {
                engine: frozen,
                contexts: engine.contexts(),
                steering: steering.clone(),
                output,
            };
            self.0.insert(branch, snapshot);
        }
        Ok(())
    }
}
