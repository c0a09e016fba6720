//! Copying a run, so that the runs of a search share what the program does before it has threads.

use std::rc::Rc;

use super::Machine;
use super::facts::Fact;
use crate::error::{Context, Error, Result};
use crate::model::{Process, bit};
use crate::tracee::Target;

impl Machine {
    /// Whether a fork of a process would share nothing with it, and lose nothing, its descriptors and threads aside.
    pub(super) fn has_only_its_own(&self, process: &Process) -> bool {
        let procfs = self.procfs_of(process.main);
        !procfs.mappings().iter().any(|mapping| mapping.shared && mapping.writable)
            && !process.has_forked
            && process.timers.is_empty()
            && std::fs::read_link(procfs.path("cwd"))
                .is_ok_and(|folder| !self.files.changes.is_in_scratch(&folder))
    }

    /// Whether a copy would share nothing with this run that either could change.
    pub fn can_duplicate(&self) -> bool {
        let is_self_contained = |process: &Process| {
            let procfs = self.procfs_of(process.main);
            let is_stream = |file: i32| {
                procfs
                    .descriptor_metadata(file)
                    .is_some_and(|meta| process.descriptors.is_stream(&meta))
            };
            procfs.descriptors().into_iter().all(is_stream)
                && self.has_only_its_own(process)
                && procfs.signals(self.tid(process.main)).pending & !bit(libc::SIGSTOP) == 0
        };
        // `fork` copies one thread.
        self.world.threads().len() == 1
            && self.outcome.is_none()
            && !self.has_effects()
            && !self.state.facts.contains(&Fact::CannotBeCopied)
            && self.world.processes().iter().all(is_self_contained)
    }

    pub fn duplicate(&mut self) -> Result<Self> {
        self.complete_passing_call()?;
        let copy = |target: &mut Box<dyn Target>| {
            target
                .copying()
                .ok_or_else(|| Error::new("only ptrace can copy a process"))?
                .duplicate()
        };
        let targets = self.targets.iter_mut().map(copy).collect::<Result<Vec<_>>>()?;
        let mut world = self.world.clone();
        for id in world.process_ids() {
            let process = world.process_mut(id);
            let list = crate::sys::robust_list(self.targets[id.0].procfs().pid);
            process.inherited_robust_list = list.or(process.inherited_robust_list);
            let seen = process.pid;
            world.ids.disguise(targets[id.0].procfs().pid, seen);
        }
        let files = self.files.duplicate().context("cannot copy the program's files")?;
        Ok(Self::new(
            world,
            targets,
            self.state.clone(),
            self.options,
            Rc::clone(&self.alarm),
            files,
        ))
    }
}
