//! Clocks of processor time in virtual time, and the timers that run on them.

use super::thread::Awaited;
use super::time::Deadline;
use super::world::World;
use crate::schedule::{ProcessId, ThreadId};

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum CpuClock {
    Thread(ThreadId),
    Process(ProcessId),
}

impl World {
    pub fn read_cpu_clock(&self, clock: CpuClock) -> u64 {
        match clock {
            CpuClock::Thread(thread) => self.processor_time(thread),
            CpuClock::Process(process) => self.processor_time_of(process),
        }
    }

    /// A spin loop is parked, but would be running.
    fn is_busy(&self, thread: ThreadId) -> bool {
        let spins =
            self.thread(thread).wait().is_some_and(|wait| matches!(wait.what, Awaited::Memory(_)));
        self.can_run(thread) || (spins && !self.is_stopped(thread))
    }

    /// Lets time pass up to a deadline that the threads wait or loop for. Those that loop use the processor meanwhile.
    pub fn skip_to(&mut self, deadline: Deadline) {
        let length = deadline.at.saturating_sub(self.now());
        for thread in
            Vec::from_iter(self.live().iter().copied().filter(|&thread| self.is_busy(thread)))
        {
            self.thread_mut(thread).processor_time += length;
        }
        self.time.jump_to(deadline.at);
    }

    /// Puts a process's timers on processor time off, by as long as their clocks have stood still.
    pub fn update_cpu_timers(&mut self, process: ProcessId) {
        for (key, clock) in self.process(process).timers.cpu_clocks() {
            let lag = self.now().wrapping_sub(self.read_cpu_clock(clock));
            let counts = |thread: ThreadId| {
                clock == CpuClock::Thread(thread)
                    || clock == CpuClock::Process(self.thread(thread).process)
            };
            let is_running =
                self.live().iter().any(|&thread| counts(thread) && self.is_busy(thread));
            let timer = self.process_mut(process).timers.get(key);
            let more = lag.wrapping_sub(std::mem::replace(&mut timer.lag, lag)) as i64;
            timer.next.iter_mut().for_each(|next| next.at = next.at.saturating_add_signed(more));
            timer.is_paused = !is_running;
        }
    }
}
