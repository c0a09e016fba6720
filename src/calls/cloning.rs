//! What making a thread and making a process have in common.

use super::context::CallContext;
use crate::arch::{Call, Registers, abi};
use crate::error::Result;
use crate::machine::is;
use crate::schedule::ThreadId;
use crate::tracee::{Procfs, Returned};

/// The arguments of `clone` and its kin that matter here.
pub(super) struct Cloning {
    /// With the exit signal, unless they are from `clone3`.
    pub flags: u64,
    parent_tid: u64,
    child_tid: u64,
    /// The new thread's stack pointer, and its thread pointer.
    pub pointers: (u64, u64),
}

impl Cloning {
    /// `None` for another call, or if the arguments cannot be read.
    pub fn of(process: &Procfs, call: &Call) -> Option<Self> {
        let [flags, _, child_tid, parent_tid, _, stack, size, tls] = match call.number {
            libc::SYS_clone3 => process.words(call[0])?,
            libc::SYS_clone => [call[0], 0, call[3], call[2], 0, call[1], 0, call[4]],
            libc::SYS_fork => [libc::SIGCHLD as u64, 0, 0, 0, 0, 0, 0, 0],
            libc::SYS_vfork => {
                [(libc::CLONE_VM | libc::CLONE_VFORK | libc::SIGCHLD) as u64, 0, 0, 0, 0, 0, 0, 0]
            }
            _ => return None,
        };
        Some(Self { flags, parent_tid, child_tid, pointers: (stack.wrapping_add(size), tls) })
    }

    pub fn has(&self, flag: i32) -> bool {
        self.flags as i32 & flag != 0
    }

    /// Puts a new thread at the resumption address in `registers`, and shows it the id that it is to see.
    pub fn begin_thread(
        &self,
        cx: &mut CallContext,
        child: ThreadId,
        registers: &Registers,
    ) -> Result<()> {
        let own = cx.machine.registers(child)?;
        let registers = registers.at(registers.pc()).with_result(0);
        cx.machine.set_registers(
            child,
            registers.with_sp(own.sp()).with_thread_pointer(own.thread_pointer()),
        )?;
        let seen = cx.machine.world.thread(child).seen_tid as u32;
        if self.has(libc::CLONE_PARENT_SETTID) {
            cx.procfs().write_int(self.parent_tid, seen);
        }
        if self.has(libc::CLONE_CHILD_SETTID) {
            cx.machine.procfs_of(child).write_int(self.child_tid, seen);
        }
        cx.machine.world.thread_mut(child).clear_tid =
            if self.has(libc::CLONE_CHILD_CLEARTID) { self.child_tid } else { 0 };
        Ok(())
    }
}

/// Whether a call makes a thread, and whether it makes a process.
pub fn what_is_cloned(process: &Procfs, call: &Call) -> (bool, bool) {
    Cloning::of(process, call).map_or((false, false), |cloning| {
        (cloning.has(libc::CLONE_THREAD), !cloning.has(libc::CLONE_THREAD))
    })
}

/// The `clone` that does what a `clone3` asks for.
fn without_clone3(cx: &CallContext, call: &Call) -> Option<Call> {
    let [flags, pidfd, child_tid, parent_tid, signal, stack, size, tls] =
        cx.procfs().words(call[0]).filter(|_| call.number == libc::SYS_clone3)?;
    let parent_tid = if flags & libc::CLONE_PIDFD as u64 != 0 { pidfd } else { parent_tid };
    let arguments =
        [flags & 0xffff_ffff | signal, stack.wrapping_add(size), parent_tid, child_tid, tls];
    Some(Call::new(libc::SYS_clone, &arguments))
}

/// Makes a call that duplicates the thread, through the stub that takes care of the copy.
pub(super) fn call_cloning(cx: &mut CallContext, call: &Call, stub: u64) -> Result<i64> {
    loop {
        match cx.machine.inject(cx.thread, call, stub)? {
            // This machine refuses `clone3`, and the recording's did not.
            Returned::Value(result)
                if is(result, libc::ENOSYS) && cx.is_replaying() && stub == abi::CLONE_STUB =>
            {
                return without_clone3(cx, call)
                    .map_or(Ok(result), |older| call_cloning(cx, &older, stub));
            }
            Returned::Value(result) if !is(result, libc::EINTR) => return Ok(result),
            _ => {}
        }
    }
}
