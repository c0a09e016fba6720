//! Telling a deadlock from a wait that something outside could still end.

use std::os::unix::fs::{FileTypeExt, MetadataExt};

use crate::machine::Machine;
use crate::model::{Awaited, FIRST_REAL_TIME, Wait, bit};
use crate::schedule::{ProcessId, ThreadId};

/// A handler for one of these runs only if a thread does. The last two are glibc's own.
const SELF_INFLICTED: [i32; 10] = [
    libc::SIGSEGV,
    libc::SIGBUS,
    libc::SIGFPE,
    libc::SIGILL,
    libc::SIGABRT,
    libc::SIGTRAP,
    libc::SIGSYS,
    libc::SIGPIPE,
    FIRST_REAL_TIME,
    FIRST_REAL_TIME + 1,
];
/// The kernel's limit on epoll descriptors that watch each other.
const MAX_EPOLL_DEPTH: u32 = 5;

/// Whether every thread waits, and nothing at all can end any of the waits.
pub fn is_in_deadlock(machine: &Machine) -> bool {
    let world = &machine.world;
    let untimed = world.waits().filter(|(_, wait)| wait.deadline.is_none()).count();
    let stopped = world.live().iter().filter(|&&thread| world.is_stopped(thread)).count();
    untimed + stopped > 0
        && untimed + stopped == world.live().len()
        && world.process_ids().all(|process| is_stuck(machine, process))
}

/// For a process whose threads all wait without a time limit.
fn is_stuck(machine: &Machine, process: ProcessId) -> bool {
    let world = &machine.world;
    let Some(first) = world.live_in(process).next().filter(|&first| !world.is_stopped(first))
    else {
        return true;
    };
    let taken =
        world.live_in(process).fold(0, |set, thread| set | !machine.signal_sets(thread).blocked);
    let caught = machine.signal_sets(first).caught & taken;
    // Posting a semaphore and writing to a descriptor are the ways for a handler to wake a thread.
    let has_handlers =
        SELF_INFLICTED.into_iter().fold(caught, |set, signal| set & !bit(signal)) != 0;
    let mappings = machine.procfs_of(first).mappings();
    let is_shared = |address: &u64| {
        mappings.iter().any(|mapping| mapping.shared && mapping.addresses.contains(address))
    };
    let is_hopeless = |thread: ThreadId, wait: &Wait| match &wait.what {
        Awaited::Futex { address, shared: Some(_), .. } if is_shared(address) => false,
        Awaited::Futex { .. } => !(has_handlers && may_be_semaphore(machine, thread, wait)),
        Awaited::Lock { .. } | Awaited::Child | Awaited::Vfork(_) => true,
        Awaited::Retry => {
            machine.options.isolated && machine.follows_children() && !world.has_outside_peers()
        }
        Awaited::Files(files) => {
            !has_handlers
                && !files.is_empty()
                && files.iter().all(|&(file, _)| is_private(machine, thread, file, 0))
        }
        Awaited::Sleep | Awaited::Signals(_) | Awaited::Memory(_) => false,
    };
    // A timer that kills the first process is a watchdog. One that kills a child lets its parent go on.
    let awaited = if process == ProcessId::FIRST { caught } else { taken };
    !world.process(process).timers.will_raise(&world.time, awaited)
        && world
            .live_in(process)
            .all(|thread| world.thread(thread).wait().is_some_and(|wait| is_hopeless(thread, wait)))
}

/// A futex that the program calls by itself may be one, too.
fn may_be_semaphore(machine: &Machine, thread: ThreadId, wait: &Wait) -> bool {
    wait.call.is_some_and(|(_, registers)| {
        let names = machine.callees(thread, &registers);
        names.iter().any(|name| name.starts_with("sem_"))
            || names.iter().all(|name| name == "syscall")
    })
}

/// Whether only a process in the schedule can make the descriptor ready.
fn is_private(machine: &Machine, thread: ThreadId, file: i32, depth: u32) -> bool {
    let (procfs, process) = (machine.procfs_of(thread), machine.world.process_of(thread));
    let Some(meta) = procfs.descriptor_metadata(file) else { return false };
    let name = procfs.descriptor_name(file);
    let name = name.to_string_lossy();
    if process.has_forked || process.descriptors.is_stream(&meta) {
        false
    } else if name == "anon_inode:[eventpoll]" {
        let info = procfs.descriptor_info(file);
        let mut watched = info
            .lines()
            .filter_map(|line| line.strip_prefix("tfd:")?.split_whitespace().next()?.parse().ok());
        depth < MAX_EPOLL_DEPTH
            && watched.all(|inner| is_private(machine, thread, inner, depth + 1))
    } else if meta.file_type().is_socket() {
        machine.world.network.socket_pairs.contains(&meta.ino())
    } else {
        name.starts_with("pipe:") || name == "anon_inode:[eventfd]"
    }
}
