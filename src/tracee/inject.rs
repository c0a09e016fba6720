//! Making system calls on a thread's behalf, in the same way on both targets.

use super::{Event, Resume, StopKind, Target};
use crate::arch::{Call, abi};
use crate::error::Result;
use crate::schedule::{SignalInfo, ThreadId};

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Returned {
    /// A result, or a negated `errno`. An interrupted call gives `-EINTR`.
    Value(i64),
    Exec,
}

impl dyn Target + '_ {
    /// Makes a call and puts the thread's registers back, so that any call it was entering is
    /// skipped. Signals that the thread meets on the way are added to `met`.
    pub fn inject(
        &mut self,
        thread: ThreadId,
        call: &Call,
        stub: u64,
        met: &mut Vec<SignalInfo>,
    ) -> Result<Returned> {
        let saved = self.registers(thread)?;
        let entering =
            self.stop(thread) == StopKind::Entry && Call::entering(&saved).number == call.number;
        // GDB is told not to report the returns of this one.
        let shows_return = call.number != libc::SYS_rt_sigprocmask;
        let event = if entering && shows_return && stub == abi::STUB {
            self.set_registers(thread, call.load_arguments(saved))?;
            self.resume(thread, Resume::Return)?
        } else {
            self.set_registers(thread, call.at_stub(saved, stub))?;
            self.run_stub(thread, stub, met)?
        };
        if event == Event::Exec {
            return Ok(Returned::Exec);
        }
        let after = self.registers(thread)?;
        self.set_registers(thread, saved.at(saved.pc()))?;
        let interrupted = after.will_restart();
        Ok(Returned::Value(if interrupted { -i64::from(libc::EINTR) } else { after.result() }))
    }

    /// Runs the stub until it has done its work.
    fn run_stub(
        &mut self,
        thread: ThreadId,
        stub: u64,
        met: &mut Vec<SignalInfo>,
    ) -> Result<Event> {
        loop {
            let event = self.resume(thread, Resume::Stub)?;
            if let Event::Signal(info) = event {
                met.push(info);
            }
            // Only a stub outside the page is stopped by the filter, which a wrapper has left behind.
            if event == Event::Exec
                || (event != Event::Call && self.registers(thread)?.pc() != stub)
            {
                return Ok(event);
            }
        }
    }

    /// Brings a thread to [`StopKind::Signal`] without running any of the program. On the way it meets
    /// every signal that the kernel holds for it.
    pub fn settle(&mut self, thread: ThreadId, met: &mut Vec<SignalInfo>) -> Result<()> {
        let saved = self.registers(thread)?;
        self.set_registers(thread, saved.at(abi::GUARD))?;
        self.run_stub(thread, abi::GUARD, met)?;
        self.set_registers(thread, saved.at(saved.pc()))
    }
}
