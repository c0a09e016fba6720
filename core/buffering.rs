//! Choosing the stores that wait in their thread's buffer while another runs.

use super::choice::Draw;
use super::{Decision, Host, Kind, Scheduler};

/// Each costs the engine up to some hundreds of single steps.
const MOST_PER_RUN: u8 = 6;
/// The loads that pass them are up to about this many, of which most are a debug build's own.
const LOADS: u64 = 8;

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Buffering {
    /// The place of the stores, and at one in how many arrivals there.
    place: u64,
    rarity: u64,
    left: u8,
}

impl Buffering {
    pub fn at(place: u64, rarity: u64) -> Self {
        Self { place, rarity, left: MOST_PER_RUN }
    }
}

impl Scheduler {
    #[inline]
    pub fn may_buffer_at(&self, place: u64) -> bool {
        self.run.buffering.left > 0 && self.run.buffering.place == place && self.is_steered()
    }

    pub(super) fn buffer(&mut self, host: &mut impl Host) -> Option<Decision> {
        let (running, is_store) = (self.run.running, self.own().pending.kind == Kind::Write);
        if !is_store || self.able.len() < 2 || !self.run.random.one_in(self.run.buffering.rarity) {
            return None;
        }
        let index = self.run.random.below(self.able.len() as u64 - 1) as usize;
        self.run.script.wants =
            self.able.iter().copied().filter(|&other| other != running).nth(index);
        self.run.buffering.left -= 1;
        self.chosen(running);
        self.carry_out(host, running);
        self.gave_way(running);
        Some(Decision::Buffer(self.pick(host, true)?, self.run.random.any_size(LOADS) as u8))
    }
}
