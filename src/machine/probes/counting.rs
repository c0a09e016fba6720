//! A probe that counts arrivals in the place of a watch, for as long as a thread runs.

use super::Probes;
use crate::arch::{Budget, JUMP_LENGTH, MAX_INSTRUCTION_LENGTH};
use crate::error::Result;
use crate::model::Watch;
use crate::probe::Probe;
use crate::schedule::ThreadId;
use crate::tracee::Breakpoint;

pub struct Counting {
    pub address: u64,
    arrivals: u64,
    /// What was left of the policy's own countdown at this probe.
    countdown: Option<u64>,
    watch: Watch,
    /// The probe was planted for this, and is to go again.
    pub is_temporary: bool,
}

impl Probes<'_> {
    /// Takes the breakpoint at an address away, and has a probe trap after so many arrivals there, or at
    /// the end of its own countdown.
    /// `None` if there is no room for one.
    pub fn begin_counting(
        &mut self,
        host: ThreadId,
        address: u64,
        arrivals: u64,
    ) -> Result<Option<Counting>> {
        let is_temporary =
            self.patcher().probe(address).is_none_or(|(probe, _)| probe.budget != Budget::Steps);
        // No window reaches further from its one probe than the longest instruction and a jump.
        let reach = MAX_INSTRUCTION_LENGTH as u64 + JUMP_LENGTH;
        let near = address - reach..address + reach;
        if is_temporary
            && (near.clone().any(|other| self.patcher().window_of(other).is_some())
                || !self.target().may_patch(near)?)
        {
            return Ok(None);
        }
        let Some(watch) = self.watches_mut().set_aside(address) else { return Ok(None) };
        let real = self.running_address(address);
        self.target().lift_now(real)?;
        if is_temporary {
            self.plant_probes(host, vec![(address, Probe::new(Budget::Steps, Vec::new()))], false)?;
        }
        let countdown = self.countdown(address).filter(|&left| left > 0);
        let arrivals = arrivals.min(countdown.unwrap_or(arrivals));
        self.set_countdown(address, arrivals);
        let counting = Counting { address, arrivals, countdown, watch, is_temporary };
        match self.patcher().probe(address) {
            Some(_) => Ok(Some(counting)),
            None => self.end_counting(host, counting).map(|_| None),
        }
    }

    /// Puts the breakpoint back, and returns the arrivals that there have been.
    pub fn end_counting(&mut self, thread: ThreadId, counting: Counting) -> Result<u64> {
        let Counting { address, arrivals, countdown, watch, is_temporary } = counting;
        let passed = arrivals.wrapping_sub(self.countdown(address).unwrap_or(arrivals));
        self.set_countdown(address, countdown.map_or(0, |left| left.saturating_sub(passed)));
        if is_temporary {
            self.world.thread_mut(thread).probed_at.take_if(|at| *at == address);
            self.lift_probes_at(address)?;
            self.reclaim_arenas();
        }
        let breakpoint = self.watches_mut().take_back(watch);
        let address = self.running_address(address);
        self.target().plant(Breakpoint { address, ..breakpoint })?;
        Ok(passed)
    }
}
