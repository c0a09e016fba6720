//! Running one thread at a time: directly with ptrace, or through GDB.
//!
//! Every program is launched under ptrace, so both targets see the same address space. The GDB
//! target takes a stopped process over from there.

pub mod addresses;
mod alarm;
mod capabilities;
mod filter;
pub mod gdb;
mod inject;
mod launch;
mod one_task;
mod processors;
mod procfs;
pub mod ptrace;
mod sandbox;
mod start;
mod vdso;

use std::ops::Range;

pub use self::alarm::Alarm;
use self::capabilities::{Copying, Filtering, Releasing};
pub use self::capabilities::{Debugging, Guarding, Inspecting, Terminating};
pub use self::filter::{Filter, When, is_unfiltered};
pub use self::inject::Returned;
pub use self::launch::{Launch, find_program, gains_privileges, identify, sanitizer_options};
pub use self::one_task::{OneTask, SharedExchange};
pub use self::processors::{cpu_count, original_cpus, permitted_cpus, pin_to_cpu};
pub use self::procfs::{Mapping, Procfs, SignalSets};
pub use self::sandbox::refusals;
pub use self::start::{Started, prepare};
pub use self::vdso::do_without_time_stamps;
use crate::arch::Registers;
use crate::error::Result;
use crate::mapping::ThreadMap;
use crate::schedule::{Outcome, SignalInfo, ThreadId};

/// How to run a thread.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Resume {
    /// Until the next event. It must not stand on one of the target's breakpoints.
    Continue,
    /// One instruction, breakpoint or not.
    Step,
    /// Through a stub in the engine's page, to its trap.
    Stub,
    /// From the entry of a call to its return.
    Return,
    /// Into the handler of this signal, stopping at its first instruction.
    Deliver(i32),
}

/// Why a thread stopped.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Event {
    /// It is entering a call that the filter names.
    Call,
    /// What [`Resume::Step`], `Return` or `Deliver` asked for is done.
    Done,
    /// It has come to a breakpoint: ours, or under GDB the user's.
    Breakpoint,
    /// It ran an `int3` of the runtime, the page or the program.
    Trap,
    /// It has just touched memory that a hardware watchpoint covers.
    Accessed,
    /// A probe has used up a budget. To a target, that is a [`Self::Trap`] like any other.
    Probe,
    /// A signal was about to be delivered. It is dropped unless it is asked for again.
    Signal(SignalInfo),
    /// It was asked to stop, now or at some earlier time.
    Interrupted,
    /// It has replaced the program.
    Exec,
    /// The scheduler inside the program has switched it out, and runs no other.
    Left,
}

/// Where in the kernel a thread is stopped, which limits how it can go on.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum StopKind {
    /// Entering a call, which is made if it is resumed unchanged.
    Entry,
    /// In a call that will not be made or is over, or just inside a signal handler.
    Kernel,
    /// On its way to user space, where a signal can be delivered.
    Signal,
}

impl StopKind {
    fn after_setting(self, registers: &Registers) -> Self {
        if self == Self::Entry && !registers.in_call() { Self::Kernel } else { self }
    }
}

/// A breakpoint of the engine's.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Breakpoint {
    pub address: u64,
    /// For a replay breakpoint: its thread, and the thread pointer and reading of its clock. Only
    /// GDB is told. One thread runs at a time, and the deadline has already seen to the clock.
    pub thread: Option<ThreadId>,
    pub clock: Option<(u64, u64)>,
}

impl Breakpoint {
    pub fn at(address: u64) -> Self {
        Self { address, thread: None, clock: None }
    }
}

/// All threads are stopped between calls of these methods, except for those under a guard.
pub trait Target {
    fn procfs(&self) -> &Procfs;
    fn threads(&self) -> &ThreadMap;
    fn filter(&self) -> &'static Filter;

    fn registers(&mut self, thread: ThreadId) -> Result<Registers>;
    fn set_registers(&mut self, thread: ThreadId, registers: Registers) -> Result<()>;
    fn stop(&self, thread: ThreadId) -> StopKind;
    /// Runs only this thread.
    fn resume(&mut self, thread: ThreadId, how: Resume) -> Result<Event>;

    fn plant(&mut self, breakpoint: Breakpoint) -> Result<()>;
    fn lift(&mut self, address: u64) -> Result<()>;

    fn plant_all(&mut self, sorted: &[u64]) -> Result<()> {
        sorted.iter().try_for_each(|&address| self.plant(Breakpoint::at(address)))
    }

    fn lift_all(&mut self, sorted: &[u64]) -> Result<()> {
        sorted.iter().try_for_each(|&address| self.lift(address))
    }

    /// Takes charge of the thread that a clone has just made.
    fn adopt(&mut self, thread: ThreadId, tid: i32) -> Result<()>;
    /// Must come before a fork whose child is to be adopted.
    fn expect_child(&mut self) -> Result<()> {
        Ok(())
    }

    /// A target for the process that a fork from [`abi::CLONE_STUB`] has just made.
    fn adopt_child(&mut self, thread: ThreadId, pid: i32) -> Result<Box<dyn Target>>;

    /// Lets a thread, whose registers describe an `exit`, make it.
    fn retire(&mut self, thread: ThreadId) -> Result<()>;
    /// Lets a thread, whose registers describe an `exec`, make it, and waits for the new program.
    fn run_out(&mut self, thread: ThreadId) -> Result<Outcome>;
    /// Ends the process. Returns the number of child processes that had to be ended with it.
    fn finish(&mut self, wait_for_children: bool) -> usize;
    /// How the process ended, if something else has ended it.
    fn death(&mut self) -> Option<Outcome>;

    /// Takes a breakpoint away, and returns only when it has left the program's memory.
    fn lift_now(&mut self, address: u64) -> Result<()> {
        self.lift(address)
    }

    /// Whether this code can be patched until the next stop, without getting in a debugger's way.
    fn may_patch(&mut self, _code: Range<u64>) -> Result<bool> {
        Ok(true)
    }

    /// Whether a stop takes milliseconds, and not microseconds.
    fn has_slow_stops(&self) -> bool;
    /// Whether a child process would have our breakpoints in its code.
    fn leaves_breakpoints_in_children(&self) -> bool;

    fn one_task(&mut self) -> Option<&mut OneTask> {
        None
    }

    fn guarding(&mut self) -> Option<&mut dyn Guarding> {
        None
    }

    fn filtering(&mut self) -> Option<&mut dyn Filtering> {
        None
    }

    fn copying(&mut self) -> Option<&mut dyn Copying> {
        None
    }

    fn inspecting(&mut self) -> Option<&mut dyn Inspecting> {
        None
    }

    fn terminating(&mut self) -> Option<&mut dyn Terminating> {
        None
    }

    fn releasing(&mut self) -> Option<&mut dyn Releasing> {
        None
    }

    fn debugging(&mut self) -> Option<&mut dyn Debugging> {
        None
    }
}
