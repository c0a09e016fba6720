//! Parents and children in a run that goes on from a checkpoint.
//!
//! No call makes one process the child of another, so each copy is our own child. Its parent gets a *stand-in*
//! in its place: a child that never runs, and ends as the copy does. The kernel then answers `wait` and sends
//! SIGCHLD as it would have.

use super::Machine;
use crate::arch::{Call, abi};
use crate::error::{Error, Result};
use crate::model::bit;
use crate::schedule::{Outcome, ProcessId, ThreadId};

impl Machine {
    pub(super) fn add_stand_in(&mut self, child: ProcessId, parent: ProcessId) -> Result<()> {
        let copying = self.targets[parent.0].copying();
        let stand_in =
            copying.ok_or_else(|| Error::new("only ptrace can copy a process"))?.fork_child()?;
        self.world.ids.add_stand_in(stand_in.procfs().pid, self.world.process(child).pid);
        self.stand_ins.insert(child, stand_in);
        Ok(())
    }

    /// The same for a child that has ended already. Its parent has had its SIGCHLD, and must not get another.
    pub(super) fn add_ended_stand_in(
        &mut self,
        child: ProcessId,
        parent: ProcessId,
        outcome: Outcome,
    ) -> Result<()> {
        self.add_stand_in(child, parent)?;
        self.end_stand_in(child, outcome)?;
        let (host, target) = (self.world.process(parent).main, &mut self.targets[parent.0]);
        target.procfs().write_words(abi::SCRATCH, &[bit(libc::SIGCHLD), 0, 0]);
        let take = Call::new(libc::SYS_rt_sigtimedwait, &[abi::SCRATCH, 0, abi::SCRATCH + 8, 8]);
        target.inject(host, &take, abi::STUB, &mut Vec::new()).map(drop)
    }

    /// For a process that has just ended. From here on, its stand-in is all that is left of it.
    pub(super) fn end_stand_in(&mut self, process: ProcessId, outcome: Outcome) -> Result<()> {
        let Some(mut stand_in) = self.stand_ins.remove(&process) else { return Ok(()) };
        if let Outcome::Signal(number) = outcome {
            // It has its parent's handlers.
            stand_in.procfs().write_words(abi::SCRATCH, &[0; 4]);
            let reset = Call::new(libc::SYS_rt_sigaction, &[number.into(), abi::SCRATCH, 0, 8]);
            stand_in.inject(ThreadId::MAIN, &reset, abi::STUB, &mut Vec::new())?;
        }
        stand_in.terminating().map_or(Ok(()), |it| it.end_process(ThreadId::MAIN, outcome))?;
        self.world.ids.retire(self.targets[process.0].procfs().pid);
        self.world.ids.disguise(stand_in.procfs().pid, self.world.process(process).pid);
        self.targets[process.0] = stand_in;
        Ok(())
    }
}
