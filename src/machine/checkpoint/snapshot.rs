//! Copying a run, so that the runs of a search share what the program does before it has threads.

use std::ops::Range;
use std::rc::Rc;

use crate::error::{Error, Result};
use crate::machine::{Fact, Machine};
use crate::model::{Process, bit};
use crate::schedule::ThreadId;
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
            && process.timers.made == 0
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

/// The memory that a fork would leave out or clear: a thread that sees it, the advice that says so, and that which takes it back.
fn advised(machine: &Machine) -> Vec<(ThreadId, Range<u64>, [i32; 2])> {
    let mut all = Vec::new();
    for Process { main, .. } in machine
        .world
        .live_processes()
        .filter(|process| machine.world.memory_of(process.main).has_advice_for_forks)
    {
        for (memory, flags) in machine.procfs_of(*main).memory_flags() {
            let kinds = [
                (" dc", [libc::MADV_DONTFORK, libc::MADV_DOFORK]),
                (" wf", [libc::MADV_WIPEONFORK, libc::MADV_KEEPONFORK]),
            ];
            let own = kinds.into_iter().filter(|(flag, _)| flags.contains(flag));
            all.extend(own.map(|(_, advice)| (*main, memory.clone(), advice)));
        }
    }
    all
}

/// Each process of the copy has one task.
pub fn duplicate(machine: &mut Machine) -> Result<Machine> {
    machine.complete_passing_call()?;
    let advised = advised(machine);
    let advise = |machine: &mut Machine, is_undone: bool| {
        advised.iter().try_for_each(|(host, memory, advice)| {
            let arguments =
                [memory.start, memory.end - memory.start, advice[usize::from(is_undone)] as u64];
            machine.must_call(*host, libc::SYS_madvise, &arguments).map(drop)
        })
    };
    advise(machine, true)?;
    let copy = fork_all(machine);
    advise(machine, false)?;
    copy.and_then(|mut copy| advise(&mut copy, false).map(|()| copy))
}

fn fork_all(machine: &mut Machine) -> Result<Machine> {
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
