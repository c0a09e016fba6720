//! Copying a run, so that the runs of a search share what the program does before it has threads.

use std::rc::Rc;

use super::Machine;
use super::facts::Fact;
use crate::error::{Context, Error, Result};
use crate::model::{Process, bit};
use crate::tracee::Target;

impl Machine {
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
                && !procfs.mappings().iter().any(|mapping| mapping.shared && mapping.writable)
                && !process.has_forked
                && process.timers.is_empty()
                && std::fs::read_link(procfs.path("cwd"))
                    .is_ok_and(|folder| !self.files.changes.is_in_scratch(&folder))
                && procfs.signals(self.tid(process.main)).pending & !bit(libc::SIGSTOP) == 0
        };
        // `fork` copies one thread.
        self.world.threads().len() == 1
            && self.outcome.is_none()
            && !self.has_effects()
            && !self.state.facts.contains(&Fact::CannotBeCopied)
            && self.world.processes().iter().all(is_self_contained)
    }

    /// Each process of the copy has its main thread alone.
    pub fn duplicate(&mut self) -> Result<Self> {
        self.complete_passing_call()?;
        let (mut targets, mut tracer) = (Vec::<Box<dyn Target>>::new(), None);
        for target in &mut self.targets {
            let copying =
                target.copying().ok_or_else(|| Error::new("only ptrace can copy a process"))?;
            targets.push(copying.duplicate(&mut tracer)?);
        }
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
