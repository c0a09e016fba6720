//! Copying a process by having it fork.

use super::{Ptrace, Tracer};
use crate::arch::{Call, abi};
use crate::error::{Context, Result};
use crate::schedule::ThreadId;
use crate::tracee::Target;
use crate::tracee::capabilities::Copying;
use crate::tracee::procfs::Procfs;
use crate::tracee::start::{call_from, only_thread};

const WHAT: &str = "cannot copy the program";

impl Ptrace {
    fn new_tracer(&self) -> Tracer {
        Tracer::new(self.tracer.filter, self.tracer.interception)
    }

    /// A target for a fork with these flags of `clone`, whose thread is to be called `main`.
    fn fork(&mut self, flags: i32, main: ThreadId, tracer: &Tracer) -> Result<Self> {
        let registers = self.registers(only_thread(self))?;
        self.expect_processes()?;
        let fork = Call::new(libc::SYS_clone, &[flags as u64]);
        let pid = call_from(self, abi::STUB, &fork)?.context(WHAT)? as i32;
        let task = self.tasks().take_copy(pid)?;
        let mut copy = Self::with_task(main, task, tracer)?;
        copy.breakpoints.clone_from(&self.breakpoints);
        copy.set_registers(main, registers.at(registers.pc())).map(|()| copy)
    }
}

impl Copying for Ptrace {
    fn duplicate(&mut self, tracer: &mut Option<Tracer>) -> Result<Box<dyn Target>> {
        let (main, is_first) = (only_thread(self), tracer.is_none());
        let tracer = tracer.get_or_insert_with(|| self.new_tracer());
        if self.is_gone {
            let mut ended = tracer.target_for(Procfs::closed(self.process.pid));
            ended.is_gone = true;
            return Ok(Box::new(ended));
        }
        if is_first || self.process.parent() == Some(std::process::id() as i32) {
            return Ok(Box::new(self.fork(libc::CLONE_PARENT | libc::SIGCHLD, main, tracer)?));
        }
        // No process of the run may find a child that it has not made. So the copy is the orphan of one that
        // signals nobody when it ends.
        let mut between = self.fork(0, ThreadId::MAIN, &self.new_tracer())?;
        let (copy, pid) = (between.fork(libc::SIGCHLD, main, tracer), between.process.pid);
        drop(between);
        let reap = Call::new(libc::SYS_wait4, &[pid as u64, 0, libc::__WCLONE as u32 as u64]);
        call_from(self, abi::STUB, &reap)?.context(WHAT)?;
        Ok(Box::new(copy?))
    }

    fn fork_child(&mut self) -> Result<Box<dyn Target>> {
        Ok(Box::new(self.fork(libc::SIGCHLD, ThreadId::MAIN, &self.new_tracer())?))
    }
}
