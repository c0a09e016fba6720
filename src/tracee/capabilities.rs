//! What only some targets can do. The `Target` trait has a method that asks for each.

use super::Target;
use super::filter::Filter;
use super::inject::Returned;
use super::ptrace::Tracer;
use crate::arch::{Call, DebugRegisters};
use crate::error::Result;
use crate::mapping::ThreadMap;
use crate::schedule::Outcome;
use crate::schedule::{SignalInfo, ThreadId};

/// Letting the kernel choose the next thread, which the `os` scheduler needs. A guarded thread is
/// runnable as far as the kernel knows, but traps before it can run any of the program.
pub trait Guarding {
    fn guard(&mut self, thread: ThreadId);
    /// For a thread that has been chosen, or can no longer run.
    fn unguard(&mut self, thread: ThreadId) -> Result<()>;
    /// Sets whether a trap interrupts the running thread, or only joins the queue.
    fn set_guards_urgent(&mut self, urgent: bool);
    /// The thread that the kernel chose first, of those that have not run since.
    fn kernel_choice(&self) -> Option<ThreadId>;
    /// With no thread running, lets the kernel choose among the guarded ones.
    fn await_kernel_choice(&mut self) -> Result<Option<ThreadId>>;
    /// Signals that threads have met under a guard, or on their way out.
    fn take_guard_signals(&mut self) -> Vec<(ThreadId, SignalInfo)>;
}

/// Having the kernel pass over the calls that the engine does not handle.
pub trait Filtering {
    /// Does nothing where the kernel refuses, or if the process is meant for GDB.
    fn install_filter(&mut self) -> Result<()>;
    fn is_filtered(&self) -> bool;
    /// Has these calls stop too. Returns whether the kernel has agreed.
    fn add_filter(&mut self, filter: &Filter) -> Result<bool>;
}

/// Copying a process, so that many runs share what they have in common.
pub trait Copying {
    /// A copy of a process with its main thread alone, stopped in the same state, breakpoints included.
    /// It is our own child. The copies that are to be one run share a `tracer`, which the first makes.
    fn duplicate(&mut self, tracer: &mut Option<Tracer>) -> Result<Box<dyn Target>>;
    /// The same as the process's own child, in no run. Its thread is called the main one.
    fn fork_child(&mut self) -> Result<Box<dyn Target>>;
}

/// What a debugger needs of a thread beyond the engine's registers.
pub trait Inspecting {
    /// The floating-point and vector registers.
    fn extended_state(&mut self, thread: ThreadId) -> Result<Vec<u8>>;
    fn set_extended_state(&mut self, thread: ThreadId, state: Vec<u8>) -> Result<()>;
    /// Gives the thread a signal mask, if there is one, and returns the one that it has then.
    fn signal_mask(&mut self, thread: ThreadId, new: Option<u64>) -> Result<u64>;
    fn set_watchpoints(&mut self, thread: ThreadId, wanted: &DebugRegisters) -> Result<()>;
    /// The index of the first watchpoint that any thread has hit since the last call.
    fn take_watchpoint_hit(&mut self) -> Option<usize>;
}

/// Giving a process up to another tracer.
pub trait Releasing {
    /// Each of two threads goes on in the other's kernel task, with its own registers.
    fn exchange_tasks(&mut self, first: ThreadId, second: ThreadId) -> Result<()>;
    /// Leaves the process in a group stop. No thread may be stopped in a call.
    fn release(&mut self) -> Result<(ThreadMap, Tracer)>;
}

/// Ending a process or its program, while the rest of the run goes on.
pub trait Terminating {
    /// Makes an `exec`. If that succeeds, the thread is the only one left.
    fn execute(
        &mut self,
        thread: ThreadId,
        call: &Call,
        met: &mut Vec<SignalInfo>,
    ) -> Result<Returned>;
    /// When this returns, the kernel has told the parent.
    fn end_process(&mut self, thread: ThreadId, outcome: Outcome) -> Result<()>;
}

/// Letting a user look at the process through a debugger.
pub trait Debugging {
    /// Gives the process back to ptrace. It must have no breakpoint of ours.
    fn give_back(&mut self) -> Result<Box<dyn Target>>;

    /// Lets the debugger see a thread as the engine does.
    fn show_registers(&mut self, thread: ThreadId) -> Result<()>;
    /// Has the debugger take a thread to have stopped where it stands, so that no breakpoint there is hit again.
    fn stop_in_place(&mut self, thread: ThreadId) -> Result<()>;
    /// Has `$_siginfo` show this signal.
    fn show_signal(&mut self, thread: ThreadId, info: SignalInfo) -> Result<()>;
    /// Makes the debugger's view the true one, and takes everything of ours out of it.
    fn yield_to_user(&mut self) -> Result<()>;
}
