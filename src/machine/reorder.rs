//! Giving GDB the thread numbers of the schedule.
//!
//! GDB numbers the threads that it finds when it attaches in the order of their creation, and from
//! version 15 in the opposite order. The program never sees a real tid, so for such a GDB each thread
//! moves into the kernel's task of its mirror image first.

use super::Machine;
use crate::arch::{Call, ROBUST_LIST_SIZE, abi};
use crate::error::{Error, Result};
use crate::schedule::ThreadId;

/// What the kernel keeps for a task, besides its registers.
pub(super) struct TaskState {
    /// The signals that wait for it alone. They are not carried over.
    pub pending: u64,
    blocked: u64,
    /// A `stack_t`.
    signal_stack: [u64; 3],
    name: [u64; 2],
    robust_list: u64,
}

/// The kernel refuses to change the signal stack of a thread that is on it, so it stands on none.
fn call_off_stack(
    machine: &mut Machine,
    thread: ThreadId,
    number: i64,
    arguments: &[u64],
) -> Result<()> {
    let registers = machine.registers(thread)?;
    machine.set_registers(thread, registers.with_sp(0))?;
    machine.call(thread, &Call::new(number, arguments))?;
    machine.set_registers(thread, registers)
}

impl TaskState {
    pub(super) fn read(machine: &mut Machine, thread: ThreadId) -> Result<TaskState> {
        call_off_stack(machine, thread, libc::SYS_sigaltstack, &[0, abi::SCRATCH])?;
        call_off_stack(
            machine,
            thread,
            libc::SYS_prctl,
            &[libc::PR_GET_NAME as u64, abi::SCRATCH + 24],
        )?;
        let (process, tid) = (machine.procfs_of(thread), machine.tid(thread));
        let signals = process.signals(tid);
        Ok(TaskState {
            pending: signals.pending & !signals.shared & !crate::model::bit(libc::SIGSTOP),
            blocked: signals.blocked,
            signal_stack: process.words(abi::SCRATCH).unwrap_or_default(),
            name: process.words(abi::SCRATCH + 24).unwrap_or_default(),
            robust_list: crate::sys::robust_list(tid.0).unwrap_or(0),
        })
    }

    pub(super) fn write(&self, machine: &mut Machine, thread: ThreadId) -> Result<()> {
        let words = [&self.signal_stack[..], &self.name, &[self.blocked]].concat();
        machine.procfs_of(thread).write_words(abi::SCRATCH, &words);
        call_off_stack(machine, thread, libc::SYS_sigaltstack, &[abi::SCRATCH, 0])?;
        call_off_stack(
            machine,
            thread,
            libc::SYS_prctl,
            &[libc::PR_SET_NAME as u64, abi::SCRATCH + 24],
        )?;
        call_off_stack(
            machine,
            thread,
            libc::SYS_rt_sigprocmask,
            &[libc::SIG_SETMASK as u64, abi::SCRATCH + 40, 0, 8],
        )?;
        call_off_stack(
            machine,
            thread,
            libc::SYS_set_robust_list,
            &[self.robust_list, ROBUST_LIST_SIZE],
        )?;
        // The engine clears and wakes that word itself when the thread exits.
        call_off_stack(machine, thread, libc::SYS_set_tid_address, &[0])?;
        machine.world.ids.disguise(machine.tid(thread).0, machine.world.thread(thread).seen_tid);
        Ok(())
    }
}

/// Every thread but main changes places with its mirror image.
pub(super) fn reverse_tasks(machine: &mut Machine) -> Result<()> {
    let threads = machine.target().threads().threads();
    let others = threads.get(1..).unwrap_or_default();
    for (&first, &second) in others.iter().zip(others.iter().rev()).take(others.len() / 2) {
        let states = [TaskState::read(machine, first)?, TaskState::read(machine, second)?];
        let target = machine
            .target()
            .releasing()
            .ok_or_else(|| Error::new("only ptrace can move a thread"))?;
        target.exchange_tasks(first, second)?;
        states[0].write(machine, first)?;
        states[1].write(machine, second)?;
    }
    Ok(())
}
