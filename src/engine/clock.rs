//! Reading a thread's clock, and setting its deadline.

use super::Engine;
use crate::arch::{SELF_POINTER, abi};
use crate::error::Result;
use crate::mapping::Runtime;
use crate::schedule::ThreadId;

impl Engine {
    /// Stops the running thread when its clock reads `ticks`.
    pub fn set_deadline(&mut self, ticks: Option<u64>) {
        self.running_mut().deadline = ticks;
    }

    /// Stops the running thread after this many more ticks.
    pub fn allow_ticks(&mut self, ticks: u64) {
        self.set_deadline(Some(self.clock().ticks.saturating_add(ticks)));
    }

    /// Writes a deadline into the thread's control block. One that has passed never expires.
    pub(super) fn arm_clock(&mut self, thread: ThreadId, deadline: Option<u64>) -> Result<()> {
        let pointer = self.registers(thread)?.thread_pointer();
        let (ticks, armed) = (self.thread(thread).clock.ticks, self.thread(thread).armed);
        let deadline = deadline.filter(|&deadline| deadline > ticks).unwrap_or(0);
        if armed == Some((pointer, deadline)) || !self.model.has_clock_slot {
            return Ok(());
        }
        let process = self.target.procfs();
        let has_block = armed.is_some_and(|(known, _)| known == pointer)
            || process.word(pointer.wrapping_add(SELF_POINTER)) == Some(pointer);
        let words = [deadline.wrapping_sub(ticks), deadline];
        let written = has_block && process.write_words(pointer + abi::REMAINING, &words).is_some();
        self.thread_mut(thread).armed = written.then_some((pointer, deadline));
        Ok(())
    }

    pub(super) fn read_ticks(&self, thread: ThreadId) -> u64 {
        let state = self.thread(thread);
        let read = |(pointer, deadline): (u64, u64)| {
            Some(deadline.wrapping_sub(self.target.procfs().word(pointer + abi::REMAINING)?))
        };
        state.armed.and_then(read).unwrap_or(state.clock.ticks)
    }

    /// Lets other code run in this thread, such as a child process or a function that the user
    /// calls, without moving its clock or meeting its deadline.
    pub(super) fn suspend_clock(&mut self, thread: ThreadId) -> Result<()> {
        self.arm_clock(thread, None)?;
        self.thread_mut(thread).armed = None;
        Ok(())
    }

    /// If the running thread has just ticked, carries out the `ret` or `jmp` that follows, so that no
    /// position and no stack shows the runtime.
    pub fn leave_runtime(&mut self) -> Result<()> {
        let thread = self.running().thread;
        let registers = self.registers(thread)?;
        if self.space.runtime_at(registers.pc()) != Some(Runtime::AfterTick) {
            return Ok(());
        }
        let exit = self.space.tick_exit(registers.pc());
        let Some(instruction) = exit.and_then(|exit| self.space.instruction(exit)) else {
            return Ok(());
        };
        let slot = instruction.fixed_operand();
        if let Some(pc) = self.target.procfs().word(slot.unwrap_or(registers.return_slot())) {
            let after = if slot.is_some() { registers.at(pc) } else { registers.returned_to(pc) };
            self.target.set_registers(thread, after)?;
            self.begin_epoch(Some(pc));
            self.thread_mut(thread).told_of_watch = false;
        }
        Ok(())
    }
}
