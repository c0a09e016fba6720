//! Copying a run, so that the runs of a search share what the program does before it has threads.

use std::rc::Rc;

use crate::error::{Error, Result};
use crate::machine::{Fact, Machine};
use crate::model::{Process, bit};
use crate::tracee::Target;

/// Whether a copy would share nothing with this run that either could change.
pub fn can_duplicate(machine: &Machine) -> bool {
    let is_self_contained = |process: &Process| {
        let procfs = machine.procfs_of(process.main);
        let is_stream = |file: i32| {
            procfs
                .descriptor_metadata(file)
                .is_some_and(|meta| process.descriptors.is_stream(&meta))
        };
        procfs.descriptors().into_iter().all(is_stream)
            && !procfs.mappings().iter().any(|mapping| {
                mapping.shared && (mapping.writable || !machine.files.overlay.is_empty())
            })
            && !process.has_forked
            && process.timers.is_empty()
            && std::fs::read_link(procfs.path("cwd"))
                .is_ok_and(|folder| !machine.files.overlay.is_in_scratch(&folder))
            && procfs.signals(machine.tid(process.main)).pending & !bit(libc::SIGSTOP) == 0
    };
    // `fork` copies one thread.
    machine.world.threads().len() == 1
        && machine.outcome.is_none()
        && !machine.has_effects()
        && !machine.state.facts.contains(&Fact::CannotBeCopied)
        && machine.world.processes().iter().all(is_self_contained)
}

/// Each process of the copy has one task.
pub fn duplicate(machine: &mut Machine) -> Result<Machine> {
    machine.complete_passing_call()?;
    let (mut targets, mut tracer) = (Vec::<Box<dyn Target>>::new(), None);
    for target in &mut machine.targets {
        let copying =
            target.copying().ok_or_else(|| Error::new("only ptrace can copy a process"))?;
        targets.push(copying.duplicate(&mut tracer)?);
    }
    let mut world = machine.world.clone();
    for id in world.process_ids() {
        let process = world.process_mut(id);
        let list = crate::sys::robust_list(machine.targets[id.0].procfs().pid);
        process.inherited_robust_list = list.or(process.inherited_robust_list);
        let seen = process.pid;
        world.ids.disguise(targets[id.0].procfs().pid, seen);
        for thread in Vec::from_iter(world.live_in(id).filter(|_| machine.shares_tasks())) {
            world.ids.add_to_task(targets[id.0].procfs().pid, world.thread(thread).seen_tid);
        }
    }
    let files = machine.files.duplicate()?;
    Ok(Machine::new(
        world,
        targets,
        machine.state.clone(),
        machine.options,
        Rc::clone(&machine.alarm),
        files,
    ))
}
