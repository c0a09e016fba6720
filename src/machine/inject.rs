//! Making system calls in the program's threads, for the engine's own purposes.

use std::time::{Duration, Instant};

use super::Machine;
use super::limits::HEARTBEAT;
use crate::arch::{Call, Registers, abi};
use crate::error::{Error, Result};
use crate::model::Deadline;
use crate::schedule::ThreadId;
use crate::tracee::Returned;

/// How often the outside world is looked at: often enough not to be felt, and rarely enough to cost
/// under one per cent.
pub const POLL: Duration = Duration::from_millis(10);
/// `ppoll` refuses more descriptors than the process may have open, which is usually 1024.
const FILES_PER_POLL: usize = 1000;

/// Whether a call's result is this error.
pub fn is(result: i64, errno: i32) -> bool {
    result == -i64::from(errno)
}

impl Machine {
    /// Makes a call from one of the stubs in the engine's page.
    pub fn inject(&mut self, thread: ThreadId, call: &Call, stub: u64) -> Result<Returned> {
        self.borrow_task(thread)?;
        let mut met = Vec::new();
        let returned = self.target_of(thread).inject(thread, call, stub, &mut met)?;
        met.into_iter().for_each(|info| self.receive(thread, info));
        Ok(returned)
    }

    /// Makes a call in any stopped thread. It can fail with `EINTR`.
    pub fn call_once(&mut self, thread: ThreadId, call: &Call) -> Result<i64> {
        match self.inject(thread, call, abi::STUB)? {
            Returned::Value(result) => Ok(result),
            Returned::Exec => Err(Error::new("the program was replaced unexpectedly")),
        }
    }

    /// The same, again and again until no signal interrupts it. If it blocks after all, the run's limits
    /// still end it.
    pub fn call(&mut self, thread: ThreadId, call: &Call) -> Result<i64> {
        loop {
            let limit = [self.limits.timeout, self.limits.cutoff].into_iter().flatten().min();
            let soonest = Instant::now() + HEARTBEAT;
            let until = limit.unwrap_or(soonest + Duration::from_secs(3600)).max(soonest);
            let result =
                self.with_alarm(thread, until, |machine| machine.call_once(thread, call))?;
            if !is(result, libc::EINTR)
                || (Instant::now() >= soonest && self.stop_if_due().is_some())
            {
                return Ok(result);
            }
        }
    }

    /// Makes a call that has no reason to fail.
    pub(super) fn must_call(
        &mut self,
        host: ThreadId,
        number: i64,
        arguments: &[u64],
    ) -> Result<u64> {
        let result = self.call(host, &Call::new(number, arguments))?;
        u64::try_from(result).map_err(|_| {
            let cause = std::io::Error::from_raw_os_error(-result as i32);
            Error::new(format!(
                "system call {number}, which we made in the program, has failed: {cause}"
            ))
        })
    }

    /// Puts a thread at its call's resumption address, where `registers` are from.
    pub fn set_result(
        &mut self,
        thread: ThreadId,
        registers: Registers,
        result: i64,
    ) -> Result<()> {
        self.set_registers(thread, registers.at(registers.pc()).with_result(result))
    }

    /// Makes a call that was left for the kernel to make on the running thread's way.
    pub fn complete_passing_call(&mut self) -> Result<()> {
        let Some(thread) = self.world.current() else { return Ok(()) };
        let Some(call) = self.world.thread_mut(thread).take_passing() else { return Ok(()) };
        let registers = self.registers(thread)?;
        let result = self.call(thread, &call)?;
        self.set_result(thread, registers, result)
    }

    /// Puts a thread at the transition address of its call, ready to make it again.
    pub fn park(&mut self, thread: ThreadId, call: &Call, registers: &Registers) -> Result<()> {
        let transition =
            self.state.syscall_map.transition(self.world.space_of(thread), registers.pc());
        let state = self.world.thread_mut(thread);
        (state.told_of_watch, state.told_of_call) = (true, true);
        self.set_registers(thread, registers.before_call(transition, call.number))
    }

    /// Has `host` poll descriptors for these events, and says which are ready. It waits for `timeout`
    /// or [`POLL`], whichever is less, or until a signal comes. Child processes are served meanwhile,
    /// which they would not be if we slept ourselves.
    pub fn poll(
        &mut self,
        host: ThreadId,
        files: &[(i32, i16)],
        timeout: Duration,
    ) -> Result<Vec<bool>> {
        let mut ready = Vec::with_capacity(files.len());
        let mut chunks = files.chunks(FILES_PER_POLL).peekable();
        let mut chunk = chunks.next().unwrap_or_default();
        loop {
            let timeout = if chunks.peek().is_some() { Duration::ZERO } else { timeout.min(POLL) };
            let entries = chunk
                .iter()
                .map(|&(file, events)| u64::from(file as u32) | u64::from(events as u16) << 32);
            let words: Vec<u64> =
                [0, timeout.as_nanos() as u64].into_iter().chain(entries).collect();
            self.procfs_of(host).write_words(abi::SCRATCH, &words);
            let arguments = [abi::SCRATCH + 16, chunk.len() as u64, abi::SCRATCH, 0, 8];
            self.call_once(host, &Call::new(libc::SYS_ppoll, &arguments))?;
            let polled = self.procfs_of(host).read_some(abi::SCRATCH + 16, 8 * chunk.len());
            ready.extend(polled.chunks(8).map(|entry| entry[6..] != [0, 0]));
            match chunks.next() {
                Some(next) => chunk = next,
                None => return Ok(ready),
            }
        }
    }

    /// Lets time pass up to a deadline. Unless time is virtual, `host` really sleeps.
    pub fn pass_time_until(&mut self, host: ThreadId, deadline: Deadline) -> Result<()> {
        self.world.time.jump_to(deadline.at);
        while self.world.time.left(deadline) > 0 && self.must_stop().is_none() {
            self.poll(host, &[], Duration::from_nanos(self.world.time.left(deadline)))?;
        }
        Ok(())
    }
}
