//! Checkpoints of a whole run: all its processes, their threads, and what they have open.
//!
//! A fork copies a process's memory and one thread. The rest is kept as data, and is made anew in each run
//! that goes on from the checkpoint.

mod adjustments;
mod contents;
mod descriptors;
mod network;
mod objects;
mod snapshot;
mod timers;

use std::os::unix::ffi::OsStrExt;
use std::path::PathBuf;

use nix::sys::signal::Signal;
use nix::unistd::{Pid, getpgid};

use self::contents::Contents;
use self::descriptors::OpenFiles;
pub use self::snapshot::{can_duplicate, duplicate};
use self::timers::PosixTimers;
use super::facts::Fact;
use super::reorder::TaskState;
use super::{Contexts, Machine};
use crate::arch::{Call, RegisterFile, abi};
use crate::error::{Error, Result};
use crate::model::Process;
use crate::model::{FIRST_REAL_TIME, bit};
use crate::schedule::Outcome;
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
    timers: PosixTimers,
    /// The signals that wait for any of its threads, as a mask.
    pending: u64,
}

pub struct FrozenMachine {
    copy: Machine,
    contexts: Contexts,
    processes: Vec<FrozenProcess>,
    /// The children that have ended and have not been waited for, with their parents.
    ended: Vec<(ProcessId, ProcessId, Outcome)>,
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

/// What keeps forks from giving the same processes again, their descriptors and threads aside.
fn obstacle(machine: &Machine) -> Option<&'static str> {
    let group = |id: ProcessId| getpgid(Some(Pid::from_raw(machine.targets[id.0].procfs().pid)));
    let of_process = |id: ProcessId| {
        let (process, all) = (machine.world.process(id), machine.world.live_processes());
        let causes = [
            (
                all.filter(|other| other.memory == process.memory).count() > 1,
                "a child that shares its memory",
            ),
            (group(id) != group(ProcessId::FIRST), "a child in another process group"),
            (process.has_forked, "a child outside the schedule"),
        ];
        causes.into_iter().find_map(|(holds, cause)| holds.then_some(cause))
    };
    if machine.outcome.is_some() || machine.dying.is_some() || machine.first_outcome().is_some() {
        Some("ended")
    } else if machine.state.facts.contains(&Fact::CannotBeCopied) {
        Some("used System V IPC or kernel AIO")
    } else {
        machine.world.process_ids().find_map(of_process)
    }
}

fn signals_in(mask: u64) -> impl Iterator<Item = i32> {
    (1..FIRST_REAL_TIME).filter(move |&number| mask & bit(number) != 0)
}

impl FrozenProcess {
    fn of(machine: &mut Machine, id: ProcessId) -> Result<Result<Self, String>> {
        let (link, changes) = (machine.targets[id.0].procfs().path("cwd"), &machine.files.overlay);
        let private = std::fs::read_link(&link).ok().filter(|name| changes.is_in_scratch(name));
        let folder = private.map(|name| changes.path_of(&name, &std::fs::metadata(&link).ok()?));
        if folder == Some(None) {
            return Ok(Err("a working folder that has been removed".to_owned()));
        }
        let Some(timers) = PosixTimers::of(machine, id) else {
            return Ok(Err("made very many POSIX timers, or one on processor time".to_owned()));
        };
        let mut tasks = Vec::new();
        // A fork copies all the threads that share its task.
        let threads = if machine.shares_tasks() {
            Vec::new()
        } else {
            machine.targets[id.0].threads().threads()
        };
        for thread in threads {
            let task = TaskState::read(machine, thread)?;
            tasks.push((thread, machine.register_file(thread)?, task));
        }
        let main = machine.world.process(id).main;
        let pending =
            machine.procfs_of(main).signals(machine.tid(main)).shared & !bit(libc::SIGSTOP);
        // What a signal carries is lost when it is sent again. In a replay, the schedule has that.
        let all = tasks.iter().fold(pending, |all, (.., task)| all | task.pending);
        if all >= if machine.state.replaying { bit(FIRST_REAL_TIME) } else { 1 } {
            return Ok(Err("a signal pending".to_owned()));
        }
        Ok(Ok(Self {
            id,
            parent: machine.parent_of(id),
            folder: folder.flatten(),
            tasks,
            timers,
            pending,
        }))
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
        self.timers.restore(machine, main)?;
        let procfs = machine.procfs_of(main);
        for (thread, _, task) in &self.tasks {
            signals_in(task.pending).for_each(|number| {
                crate::sys::signal_thread(procfs.pid, machine.tid(*thread).0, number)
            });
        }
        signals_in(self.pending)
            .flat_map(Signal::try_from)
            .for_each(|signal| procfs.signal(signal));
        Ok(())
    }
}

impl FrozenMachine {
    /// The inner error is what the run has that cannot be made again. No thread may be in a call.
    pub fn of(machine: &mut Machine) -> Result<Result<Self, String>> {
        let mut contents = Contents::default();
        let descriptors = match obstacle(machine)
            .map_or_else(|| OpenFiles::of(machine, &mut contents), |what| Err(what.to_owned()))
        {
            Ok(descriptors) => descriptors,
            Err(what) => return Ok(Err(what)),
        };
        if contents.add_mappings(machine, &descriptors.written).is_none() {
            return Ok(Err(
                "very much shared memory, or a shared mapping of a file that it writes".to_owned(),
            ));
        }
        let processes = machine.world.process_ids().map(|id| FrozenProcess::of(machine, id));
        let processes = match processes.collect::<Result<Result<Vec<_>, _>>>()? {
            Ok(processes) => processes,
            Err(what) => return Ok(Err(what)),
        };
        let unreaped = |(id, process): (ProcessId, &Process)| {
            let outcome = process
                .outcome()
                .filter(|_| !machine.world.ids.is_retired(machine.targets[id.0].procfs().pid))?;
            Some((id, machine.parent_of(id)?, outcome))
        };
        let ended =
            (0..).map(ProcessId).zip(machine.world.processes()).filter_map(unreaped).collect();
        let resident =
            |process: &FrozenProcess| machine.targets[process.id.0].procfs().resident_bytes();
        let size = contents.size
            + machine.files.overlay.size()
            + processes.iter().map(resident).sum::<u64>();
        let mut copy = duplicate(machine)?;
        // A call in the copy changes the contexts, which the two share.
        let own = machine.contexts();
        descriptors.close_in(&mut copy)?;
        let contexts = copy.contexts();
        own.restore();
        Ok(Ok(Self { copy, contexts, processes, ended, descriptors, contents, size }))
    }

    pub fn thaw(&mut self) -> Result<Machine> {
        self.contexts.restore();
        let mut machine = duplicate(&mut self.copy)?;
        // These come first, so that they hold none of the descriptors.
        for process in &self.processes {
            process.parent.map_or(Ok(()), |parent| machine.add_stand_in(process.id, parent))?;
        }
        for &(child, parent, outcome) in &self.ended {
            machine.add_ended_stand_in(child, parent, outcome)?;
        }
        self.descriptors.restore(&mut machine)?;
        self.contents.restore(&machine)?;
        self.processes.iter().try_for_each(|process| process.thaw(&mut machine))?;
        Ok(machine)
    }
}
