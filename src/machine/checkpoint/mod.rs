//! Checkpoints of a process that has threads.
//!
//! A fork copies the memory and one thread. The other threads are kept as data, and are made anew in
//! each run that goes on from the checkpoint.

use std::os::unix::fs::{FileTypeExt, MetadataExt};

use super::Machine;
use super::facts::Fact;
use super::reorder::TaskState;
use crate::arch::{Call, RegisterFile, abi};
use crate::error::{Error, Result};
use crate::schedule::{ProcessId, ThreadId};
use crate::tracee::{Inspecting, Returned};

const THREAD_FLAGS: i32 = libc::CLONE_VM
    | libc::CLONE_FS
    | libc::CLONE_FILES
    | libc::CLONE_SIGHAND
    | libc::CLONE_THREAD
    | libc::CLONE_SYSVSEM;

pub struct FrozenMachine {
    copy: Machine,
    tasks: Vec<(ThreadId, RegisterFile, TaskState)>,
    /// Every copy shares the positions of its open files.
    positions: Vec<(i32, u64)>,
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

    /// The positions of the files that it reads. `None` if it has a descriptor with more state than that.
    fn file_positions(&self) -> Option<Vec<(i32, u64)>> {
        let (procfs, mut positions) = (self.procfs(), Vec::new());
        for file in procfs.descriptors() {
            let meta = procfs.descriptor_metadata(file)?;
            // Such as /dev/null and /dev/urandom.
            let is_stateless = meta.file_type().is_char_device() && libc::major(meta.rdev()) == 1;
            if !is_stateless && !self.world.process(ProcessId::FIRST).descriptors.is_stream(&meta) {
                let is_only_read = (meta.is_file() || meta.is_dir())
                    && procfs.descriptor_flags(file) & libc::O_ACCMODE == libc::O_RDONLY;
                (is_only_read && !self.files.changes.is_in_scratch(&procfs.descriptor_name(file)))
                    .then_some(())?;
                positions.push((file, procfs.descriptor_position(file)));
            }
        }
        Some(positions)
    }

    /// `None` if a copy would share something with this run that either could change. No thread may be in a call.
    pub fn freeze(&mut self) -> Result<Option<FrozenMachine>> {
        let is_alone = self.world.processes().len() == 1
            && self.outcome.is_none()
            && !self.state.facts.contains(&Fact::CannotBeCopied);
        let Some(positions) = (is_alone
            && self.has_only_its_own(self.world.process(ProcessId::FIRST)))
        .then(|| self.file_positions())
        .flatten() else {
            return Ok(None);
        };
        let mut tasks = Vec::new();
        for thread in self.target().threads().threads() {
            let task = self.read_task(thread)?;
            if task.has_pending_signal {
                return Ok(None);
            }
            tasks.push((thread, self.register_file(thread)?, task));
        }
        Ok(Some(FrozenMachine { copy: self.duplicate()?, tasks, positions }))
    }
}

impl FrozenMachine {
    pub fn thaw(&mut self) -> Result<Machine> {
        let (mut machine, main) = (self.copy.duplicate()?, ThreadId::MAIN);
        // It may be given to GDB, and must then still not outlive us.
        machine.call(
            main,
            &Call::new(libc::SYS_prctl, &[libc::PR_SET_PDEATHSIG as u64, libc::SIGKILL as u64]),
        )?;
        for &(file, position) in &self.positions {
            machine.call(
                main,
                &Call::new(libc::SYS_lseek, &[file as u64, position, libc::SEEK_SET as u64]),
            )?;
        }
        for (thread, registers, task) in &self.tasks {
            if *thread != main {
                let clone = Call::new(libc::SYS_clone, &[THREAD_FLAGS as u64]);
                let Returned::Value(tid @ 1..) = machine.inject(main, &clone, abi::CLONE_STUB)?
                else {
                    return Err(Error::new("cannot make the threads of a checkpoint"));
                };
                machine.target().adopt(*thread, tid as i32)?;
            }
            machine.write_task(*thread, task)?;
            machine.set_register_file(*thread, registers.clone())?;
        }
        Ok(machine)
    }
}
