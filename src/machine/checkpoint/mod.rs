//! Checkpoints of a whole run: all its processes, their threads, and what they have open.
//!
//! A fork copies a process's memory and one thread. The rest is kept as data, and is made anew in each run
//! that goes on from the checkpoint.

mod adjustments;
mod contents;
mod descriptors;
mod objects;
mod snapshot;

use std::os::unix::ffi::OsStrExt;
use std::path::PathBuf;

use nix::unistd::{Pid, getpgid};

use self::contents::Contents;
use self::descriptors::OpenFiles;
pub use self::snapshot::{can_duplicate, duplicate};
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
}

/// Whether forks would give the same processes again, their descriptors and threads aside.
fn can_copy_processes(machine: &Machine) -> bool {
    let real = |id: ProcessId| machine.targets[id.0].procfs().pid;
    let group = |id: ProcessId| getpgid(Some(Pid::from_raw(real(id))));
    let is_plain = |(id, process): (ProcessId, &Process)| {
        if process.outcome().is_some() {
            return id != ProcessId::FIRST && machine.world.ids.is_retired(real(id));
        }
        // The child of a `vfork` has its parent's memory.
        machine.world.live_processes().filter(|other| other.memory == process.memory).count() == 1
            && group(id) == group(ProcessId::FIRST)
            && !process.has_forked
            && !process.timers.has_posix_timers()
    };
    (machine.outcome.is_none() && machine.dying.is_none())
        && !machine.state.facts.contains(&Fact::CannotBeCopied)
        && (0..).map(ProcessId).zip(machine.world.processes()).all(is_plain)
}

impl FrozenProcess {
    fn of(machine: &mut Machine, id: ProcessId) -> Result<Option<Self>> {
        let (link, changes) = (machine.targets[id.0].procfs().path("cwd"), &machine.files.overlay);
        let private = std::fs::read_link(&link).ok().filter(|name| changes.is_in_scratch(name));
        let folder = private.map(|name| changes.path_of(&name, &std::fs::metadata(&link).ok()?));
        if folder == Some(None) {
            return Ok(None);
        }
        let mut tasks = Vec::new();
        // A fork copies all the threads that share its task.
        let threads = if machine.shares_tasks() {
            Vec::new()
        } else {
            machine.targets[id.0].threads().threads()
        };
        for thread in threads {
            let task = TaskState::read(machine, thread)?;
            if task.has_pending_signal {
                return Ok(None);
            }
            tasks.push((thread, machine.register_file(thread)?, task));
        }
        Ok(Some(Self { id, parent: machine.parent_of(id), folder: folder.flatten(), tasks }))
    }

    fn thaw(&self, machine: &mut Machine) -> Result<()> {
        let main = machine.world.process(self.id).main;
        // It may be given to GDB, and must then still not outlive us.
        let dies_with_us = [libc::PR_SET_PDEATHSIG as u64, libc::SIGKILL as u64];
        machine.must_call(main, libc::SYS_prctl, &dies_with_us)?;
        if let Some(folder) = &self.folder {
            let private = machine.files.overlay.private_path(folder);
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
            task.write(machine, *thread)?;
            machine.set_register_file(*thread, registers.clone())?;
        }
        Ok(())
    }
}

impl FrozenMachine {
    /// `None` if the run has something that cannot be made again. No thread may be in a call.
    pub fn of(machine: &mut Machine) -> Result<Option<Self>> {
        let mut contents = Contents::default();
        let Some(descriptors) = (can_copy_processes(machine))
            .then(|| OpenFiles::of(machine, &mut contents))
            .flatten()
            .filter(|descriptors| contents.add_mappings(machine, &descriptors.written).is_some())
        else {
            return Ok(None);
        };
        let processes = machine.world.process_ids().map(|id| FrozenProcess::of(machine, id));
        let Some(processes) = processes.collect::<Result<Option<Vec<_>>>>()? else {
            return Ok(None);
        };
        let resident =
            |process: &FrozenProcess| machine.targets[process.id.0].procfs().resident_bytes();
        let size = contents.size
            + machine.files.overlay.size()
            + processes.iter().map(resident).sum::<u64>();
        let mut copy = duplicate(machine)?;
        descriptors.close_in(&mut copy)?;
        Ok(Some(Self { copy, processes, descriptors, contents, size }))
    }

    pub fn thaw(&mut self) -> Result<Machine> {
        let mut machine = duplicate(&mut self.copy)?;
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
