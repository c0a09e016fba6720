//! Reading a thread's clock, and setting its deadline.

use super::Machine;
use crate::arch::{SELF_POINTER, abi};
use crate::error::Result;
use crate::schedule::ThreadId;

impl Machine {
    /// Writes a deadline into the thread's control block. One that has passed never expires.
    pub fn arm_clock(&mut self, thread: ThreadId, deadline: Option<u64>) -> Result<()> {
        let pointer = self.registers(thread)?.thread_pointer();
        let (ticks, armed) =
            (self.world.thread(thread).clock.ticks, self.world.thread(thread).armed);
        let deadline = deadline.filter(|&deadline| deadline > ticks).unwrap_or(0);
        if armed == Some((pointer, deadline)) || !self.world.memory_of(thread).has_clock_slot {
            return Ok(());
        }
        let process = self.procfs_of(thread);
        let has_block = self.world.thread(thread).checked_block == Some(pointer)
            || process.word(pointer.wrapping_add(SELF_POINTER)) == Some(pointer);
        let words = [deadline.wrapping_sub(ticks), deadline];
        let written = has_block && process.write_words(pointer + abi::REMAINING, &words).is_some();
        let state = self.world.thread_mut(thread);
        (state.armed, state.checked_block) =
            (written.then_some((pointer, deadline)), written.then_some(pointer));
        Ok(())
    }

    pub fn read_ticks(&self, thread: ThreadId) -> u64 {
        let state = self.world.thread(thread);
        let read = |(pointer, deadline): (u64, u64)| {
            Some(deadline.wrapping_sub(self.procfs_of(thread).word(pointer + abi::REMAINING)?))
        };
        state.armed.and_then(read).unwrap_or(state.clock.ticks)
    }

    /// Lets other code run in this thread, such as a child process or a function that the user
    /// calls, without moving its clock or meeting its deadline.
    pub fn suspend_clock(&mut self, thread: ThreadId) -> Result<()> {
        self.arm_clock(thread, None)?;
        self.world.thread_mut(thread).armed = None;
        Ok(())
    }
}
