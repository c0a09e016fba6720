//! The engine's breakpoints in the current process, kept alike in the model and in the target.

use super::Machine;
use crate::arch::Registers;
use crate::error::Result;
use crate::model::{Owners, Thread, Watches};
use crate::schedule::ThreadId;
use crate::tracee::Breakpoint;

impl Machine {
    pub fn watches(&self) -> &Watches {
        &self.world.memory().watches
    }

    pub fn watches_mut(&mut self) -> &mut Watches {
        &mut self.world.memory_mut().watches
    }

    pub fn plant(&mut self, breakpoint: Breakpoint, owner: Owners) -> Result<()> {
        let address = self.running_address(breakpoint.address);
        if self.watches_mut().add(breakpoint, owner) {
            self.target().plant(Breakpoint { address, ..breakpoint })
        } else {
            Ok(())
        }
    }

    pub fn lift(&mut self, address: u64, owner: Owners) -> Result<()> {
        let real = self.running_address(address);
        if self.watches_mut().remove(address, owner) { self.target().lift(real) } else { Ok(()) }
    }

    pub fn plant_all(&mut self, sorted: &[u64], owner: Owners) -> Result<()> {
        let watches = self.watches_mut();
        let new: Vec<u64> = sorted
            .iter()
            .copied()
            .filter(|&address| watches.add(Breakpoint::at(address), owner))
            .collect();
        let new = self.in_running_code(&new);
        self.target().plant_all(&new)
    }

    pub fn lift_all(&mut self, sorted: &[u64], owner: Owners) -> Result<()> {
        let watches = self.watches_mut();
        let gone: Vec<u64> =
            sorted.iter().copied().filter(|&address| watches.remove(address, owner)).collect();
        let gone = self.in_running_code(&gone);
        self.target().lift_all(&gone)
    }

    /// Does that in every process.
    pub fn lift_everywhere(
        &mut self,
        addresses: impl Fn(&Watches) -> Vec<u64>,
        owner: Owners,
    ) -> Result<()> {
        self.world.process_ids().try_for_each(|process| {
            self.in_process(process, |machine| {
                machine.lift_all(&addresses(machine.watches()), owner)
            })
        })
    }

    /// If a condition wait that was woken for no reason has just returned, hides the time-out that
    /// woke it.
    pub fn finish_spurious_wake(&mut self, thread: ThreadId, registers: &Registers) -> Result<()> {
        /// `thrd_timedout`
        const C11_TIMED_OUT: i32 = 4;
        let here = (registers.pc(), registers.sp());
        if self
            .world
            .thread_mut(thread)
            .spurious_return
            .take_if(|expected| *expected == here)
            .is_none()
        {
            return Ok(());
        }
        if [libc::ETIMEDOUT, C11_TIMED_OUT].contains(&(registers.result() as i32)) {
            self.set_registers(thread, registers.with_result(0))?;
        }
        let returns_here =
            |other: &Thread| other.spurious_return.is_some_and(|(pc, _)| pc == here.0);
        if self.world.threads().iter().any(returns_here) {
            Ok(())
        } else {
            self.lift(here.0, Owners::RETURN)
        }
    }
}
