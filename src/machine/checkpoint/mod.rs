//! Checkpoints of a whole run: all its processes, their threads, and what they have open.
//!
//! A fork copies a process's memory and one thread. The rest is kept as data, and is made anew in each run
//! that goes on from the checkpoint.

mod adjustments;
mod contents;
mod descriptors;
mod objects;

use std::os::unix::ffi::OsStrExt;
use std::path::PathBuf;

use nix::unistd::{Pid, getpgid};

use self::contents::Contents;
use self::descriptors::OpenFiles;
use super::Machine;
use super::facts::Fact;
use super::reorder::TaskState;
use crate::arch::{Call, RegisterFile, abi};
use crate::error::{Error, Result};
use crate::model::Process;
use crate::schedule::{ProcessId, ThreadId};
use crate::tracee::{Inspecting, Returned};

const THREAD_FLAGS: i32 = libc::CLONE_VM
    | libc::CLONE_FS
    | libc::CLONE_FILES
    | libc::CLONE_SIGHAND
    | libc::CLONE_THREAD
    | libc::CLONE_SYSVSEM;

struct FrozenProcess {
    id: ProcessId,
    parent: Option<ProcessId>,
    /// Its working folder as it knows that, if it is a private one.
    folder: Option<PathBuf>,
    tasks: Vec<(ThreadId, RegisterFile, TaskState)>,
}

pub struct FrozenMachine {
    copy: Machine,
    processes: Vec<FrozenProcess>,
    descriptors: OpenFiles,
    contents: Contents,
    /// The memory that it may come to own.
    pub size: u64,
}

impl Machine {
    pub fn inspecting(&mut self, thread: ThreadId) -> Result<&mut dyn Inspecting> {
        self.target_of(thread)
            .inspecting()
            .ok_or_else(|| Error::new("only ptrace can look into a thread so"))
    }

    pub fn register_file(&mut self, thread: ThreadId) -> Result<RegisterFile> {
        Ok(RegisterFile {
            general: self.registers(thread)?,
            extended: self.inspecting(thread)?.extended_state(thread)?,
        })
    }

    pub fn set_register_file(&mut self, thread: ThreadId, file: RegisterFile) -> Result<()> {
        self.set_registers(thread, file.general.at(file.general.pc()))?;
        self.inspecting(thread)?.set_extended_state(thread, file.extended)
    }

    /// Makes a call that has no reason to fail.
    fn must_call(&mut self, host: ThreadId, number: i64, arguments: &[u64]) -> Result<u64> {
        let result = self.call(host, &Call::new(number, arguments))?;
        u64::try_from(result).map_err(|_| {
            let cause = std::io::Error::from_raw_os_error(-result as i32);
            Error::new(format!("system call {number} has failed in a checkpoint: {cause}"))
        })
    }

    /// Whether forks would give the same processes again, their descriptors and threads aside.
    fn can_copy_processes(&self) -> bool {
        let real = |id: ProcessId| self.targets[id.0].procfs().pid;
        let group = |id: ProcessId| getpgid(Some(Pid::from_raw(real(id))));
        let is_plain = |(id, process): (ProcessId, &Process)| {
            if process.outcome().is_some() {
                return id != ProcessId::FIRST && self.world.ids.is_retired(real(id));
            }
            // The child of a `vfork` has its parent's memory.
            self.world.live_processes().filter(|other| other.memory == process.memory).count() == 1
                && group(id) == group(ProcessId::FIRST)
                && !process.has_forked
                && !process.timers.has_posix_timers()
        };
        (self.outcome.is_none() && self.dying.is_none())
            && !self.state.facts.contains(&Fact::CannotBeCopied)
            && (0..).map(ProcessId).zip(self.world.processes()).all(is_plain)
    }

    fn freeze_process(&mut self, id: ProcessId) -> Result<Option<FrozenProcess>> {
        let (link, changes) = (self.targets[id.0].procfs().path("cwd"), &self.files.changes);
        let private = std::fs::read_link(&link).ok().filter(|name| changes.is_in_scratch(name));
        let folder = private.map(|name| changes.path_of(&name, &std::fs::metadata(&link).ok()?));
        if folder == Some(None) {
            return Ok(None);
        }
        let mut tasks = Vec::new();
        for thread in self.targets[id.0].threads().threads() {
            let task = self.read_task(thread)?;
            if task.has_pending_signal {
                return Ok(None);
            }
            tasks.push((thread, self.register_file(thread)?, task));
        }
        Ok(Some(FrozenProcess { id, parent: self.parent_of(id), folder: folder.flatten(), tasks }))
    }

    /// `None` if the run has something that cannot be made again. No thread may be in a call.
    pub fn freeze(&mut self) -> Result<Option<FrozenMachine>> {
        let mut contents = Contents::default();
        let Some(descriptors) = (self.can_copy_processes())
            .then(|| OpenFiles::of(self, &mut contents))
            .flatten()
            .filter(|descriptors| contents.add_mappings(self, &descriptors.written).is_some())
        else {
            return Ok(None);
        };
        let processes = self.world.process_ids().map(|id| self.freeze_process(id));
        let Some(processes) = processes.collect::<Result<Option<Vec<_>>>>()? else {
            return Ok(None);
        };
        let resident =
            |process: &FrozenProcess| self.targets[process.id.0].procfs().resident_bytes();
        let size =
            contents.size + self.files.changes.size() + processes.iter().map(resident).sum::<u64>();
        let mut copy = self.duplicate()?;
        descriptors.close_in(&mut copy)?;
        Ok(Some(FrozenMachine { copy, processes, descriptors, contents, size }))
    }
}

impl FrozenProcess {
    fn thaw(&self, machine: &mut Machine) -> Result<()> {
        let main = machine.world.process(self.id).main;
        // It may be given to GDB, and must then still not outlive us.
        let dies_with_us = [libc::PR_SET_PDEATHSIG as u64, libc::SIGKILL as u64];
        machine.must_call(main, libc::SYS_prctl, &dies_with_us)?;
        if let Some(folder) = &self.folder {
            let private = machine.files.changes.private_path(folder).unwrap_or_default();
            let name = [private.as_os_str().as_bytes(), &[0]].concat();
            machine.procfs_of(main).write(abi::SCRATCH, &name);
            machine.must_call(main, libc::SYS_chdir, &[abi::SCRATCH])?;
        }
        for (thread, registers, task) in &self.tasks {
            if *thread != main {
                let clone = Call::new(libc::SYS_clone, &[THREAD_FLAGS as u64]);
                let Returned::Value(tid @ 1..) = machine.inject(main, &clone, abi::CLONE_STUB)?
                else {
                    return Err(Error::new("cannot make the threads of a checkpoint"));
                };
                machine.target_of(main).adopt(*thread, tid as i32)?;
            }
            machine.write_task(*thread, task)?;
            machine.set_register_file(*thread, registers.clone())?;
        }
        Ok(())
    }
}

impl FrozenMachine {
    pub fn thaw(&mut self) -> Result<Machine> {
        let mut machine = self.copy.duplicate()?;
        // These come first, so that they hold none of the descriptors.
        for process in &self.processes {
            process.parent.map_or(Ok(()), |parent| machine.add_stand_in(process.id, parent))?;
        }
        self.descriptors.restore(&mut machine)?;
        self.contents.restore(&machine)?;
        self.processes.iter().try_for_each(|process| process.thaw(&mut machine))?;
        Ok(machine)
    }
}
