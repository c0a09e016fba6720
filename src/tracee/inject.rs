//! Making system calls on a thread's behalf, in the same way on both targets.

use super::{Event, Resume, StopKind, Target};
use crate::arch::{Reg, Registers, abi};
use crate::error::Result;
use crate::schedule::{SignalInfo, ThreadId};

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Call {
    pub number: i64,
    pub arguments: [u64; 6],
}

impl Call {
    pub fn new(number: i64, given: &[u64]) -> Self {
        let mut arguments = [0; 6];
        arguments[..given.len()].copy_from_slice(given);
        Self { number, arguments }
    }

    /// The call of a thread that is entering the kernel.
    pub fn entering(registers: &Registers) -> Self {
        Self::with_number(registers[Reg::CallNumber], registers)
    }

    /// The call of a thread that stands at a transition address.
    pub fn about_to(registers: &Registers) -> Self {
        Self::with_number(registers[Reg::Rax], registers)
    }

    fn with_number(number: u64, registers: &Registers) -> Self {
        Self {
            number: i64::from(number as i32),
            arguments: Registers::ARGUMENTS.map(|r| registers[r]),
        }
    }

    #[must_use]
    pub fn with(mut self, index: usize, value: u64) -> Self {
        self.arguments[index] = value;
        self
    }

    /// An argument of type `int`.
    pub fn int(&self, index: usize) -> i32 {
        self.arguments[index] as i32
    }

    fn load_arguments(&self, mut registers: Registers) -> Registers {
        Registers::ARGUMENTS
            .iter()
            .zip(self.arguments)
            .for_each(|(&r, value)| registers[r] = value);
        registers
    }

    /// Registers that make this call from a stub.
    pub fn at_stub(&self, registers: Registers, stub: u64) -> Registers {
        self.load_arguments(registers).at(stub).with(Reg::Rax, self.number as u64)
    }
}

impl std::ops::Index<usize> for Call {
    type Output = u64;

    fn index(&self, index: usize) -> &u64 {
        &self.arguments[index]
    }
}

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
            self.stop(thread) == StopKind::Entry && saved[Reg::CallNumber] == call.number as u64;
        let event = if entering && stub == abi::STUB {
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
        Ok(Returned::Value(if interrupted {
            -i64::from(libc::EINTR)
        } else {
            after[Reg::Rax] as i64
        }))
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
