//! Frozen copies of a trunk, so that its branches do not each pay for the way to their windows.

use super::driver::Steering;
use crate::engine::{Engine, FrozenEngine};
use crate::error::Result;
use crate::machine::Contexts;

/// Bounds on what one worker keeps. A branch that has no snapshot of its own begins at an earlier one.
const MAX_SNAPSHOTS: usize = 64;
const MAX_BYTES: u64 = 1 << 30;
const MAX_OUTPUT: usize = 1 << 20;

pub struct Snapshot {
    /// Windows that open at this work or later can be reached from it.
    pub anchor: u64,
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

/// The snapshots of one trunk, in order.
#[derive(Default)]
pub struct Branches {
    trunk: u64,
    snapshots: Vec<Snapshot>,
}

impl Branches {
    /// The last snapshot of this trunk that is not past an anchor. Those of any other trunk are dropped.
    pub fn before(&mut self, (trunk, anchor): (u64, u64)) -> Option<&mut Snapshot> {
        if std::mem::replace(&mut self.trunk, trunk) != trunk {
            self.snapshots.clear();
        }
        self.snapshots.iter_mut().rfind(|snapshot| snapshot.anchor <= anchor)
    }

    /// Keeps a copy of a run, if that can be done.
    pub fn keep(
        &mut self,
        anchor: u64,
        engine: &mut Engine,
        steering: &Steering,
        output: Vec<u8>,
    ) -> Result<()> {
        let bytes: u64 = self.snapshots.iter().map(|snapshot| snapshot.engine.size()).sum();
        let has_room =
            self.snapshots.len() < MAX_SNAPSHOTS && bytes < MAX_BYTES && output.len() < MAX_OUTPUT;
        if let Some(frozen) =
            (has_room && !engine.has_effects()).then(|| engine.freeze()).transpose()?.flatten()
        {
            let snapshot = Snapshot {
                anchor,
                engine: frozen,
                contexts: engine.contexts(),
                steering: steering.clone(),
                output,
            };
            self.snapshots
                .insert(self.snapshots.partition_point(|other| other.anchor < anchor), snapshot);
        }
        Ok(())
    }
}
