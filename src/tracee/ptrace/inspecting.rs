//! What a debugger needs of a thread beyond the engine's registers.

use super::{LOST, Ptrace};
use crate::arch::{DEBUG_CONTROL, DEBUG_STATUS, DebugRegisters};
use crate::error::{Context, Result};
use crate::schedule::ThreadId;
use crate::tracee::capabilities::Inspecting;

impl Inspecting for Ptrace {
    fn extended_state(&mut self, thread: ThreadId) -> Result<Vec<u8>> {
        self.tasks().get(thread)?.stopped()?.extended_state().context(LOST)
    }

    fn set_extended_state(&mut self, thread: ThreadId, state: Vec<u8>) -> Result<()> {
        self.tasks()
            .get(thread)?
            .stopped()?
            .set_extended_state(state)
            .context("cannot set the vector registers")
    }

    fn signal_mask(&mut self, thread: ThreadId, new: Option<u64>) -> Result<u64> {
        self.tasks().get(thread)?.stopped()?.signal_mask(new).context(LOST)
    }

    fn set_watchpoints(&mut self, thread: ThreadId, wanted: &DebugRegisters) -> Result<()> {
        let mut tasks = self.tasks();
        let tracee = tasks.get(thread)?;
        if tracee.watchpoints == *wanted {
            return Ok(());
        }
        // The kernel checks each address against the length that the control register has for it.
        let addresses = wanted.slots.iter().map(|&(address, _)| address).enumerate();
        for (number, value) in [(DEBUG_CONTROL, 0)]
            .into_iter()
            .chain(addresses)
            .chain([(DEBUG_CONTROL, wanted.control)])
        {
            tracee
                .stopped()?
                .set_debug_register(number, value)
                .context("cannot set a hardware watchpoint")?;
        }
        tracee.watchpoints = wanted.clone();
        Ok(())
    }

    fn take_watchpoint_hit(&mut self) -> Option<usize> {
        self.watchpoint_hit.take()
    }
}

impl Ptrace {
    /// To be called when a thread has had a debug trap.
    pub(super) fn note_watchpoint_hit(&mut self, thread: ThreadId) -> Result<()> {
        let hit = match &*self.tasks().get(thread)? {
            tracee if tracee.watchpoints.slots.is_empty() => None,
            tracee => tracee
                .watchpoints
                .hit(tracee.stopped()?.debug_register(DEBUG_STATUS).context(LOST)?),
        };
        self.watchpoint_hit = self.watchpoint_hit.or(hit);
        Ok(())
    }
}
