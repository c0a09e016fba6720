//! Process ids, child processes and `exec`.
//!
//! A child process runs outside the schedule, on every processor, with nothing of ours in its way.

use std::ffi::OsStr;
use std::os::unix::ffi::OsStrExt;

use nix::sched::{sched_getaffinity, sched_setaffinity};
use nix::unistd::{AccessFlags, Pid, access};

use syscalls::Sysno;

use super::context::CallContext;
use super::files::resolve_path;
use super::table::{Handled, handled};
use super::threads::call_cloning;
use super::{Action, Request, fail};
use crate::arch::{Call, RED_ZONE, abi};
use crate::error::Result;
use crate::machine::{Fact, is};
use crate::mapping::{Image, Tid};
use crate::model::{Awaited, Restart, Wait};
use crate::schedule::Answer;
use crate::tracee::{self, Returned};

/// The size of a `struct rusage`.
const RUSAGE_SIZE: u64 = 144;

pub(super) const CALLS: &[Handled] = &[
    handled(Sysno::getpid, |cx, _| Ok(Action::Return(cx.process().pid.into()))),
    handled(Sysno::getppid, |cx, _| {
        cx.learn(Fact::AsksForIds);
        Ok(Action::Return(cx.process().parent.into()))
    }),
    handled(Sysno::fork, fork),
    handled(Sysno::vfork, fork),
    handled(Sysno::execve, exec),
    handled(Sysno::execveat, exec),
    handled(Sysno::wait4, wait),
    handled(Sysno::waitid, wait),
    handled(Sysno::pidfd_open, with_ids::<0b1>),
    handled(Sysno::setpgid, with_ids::<0b11>),
    handled(Sysno::getpgid, with_ids::<0b1>),
    handled(Sysno::getsid, with_ids::<0b1>),
    handled(Sysno::getpriority, with_ids::<0b10>),
    handled(Sysno::setpriority, with_ids::<0b10>),
    handled(Sysno::sched_getparam, with_ids::<0b1>),
    handled(Sysno::sched_setparam, with_ids::<0b1>),
    handled(Sysno::sched_getscheduler, with_ids::<0b1>),
    handled(Sysno::sched_setscheduler, with_ids::<0b1>),
    handled(Sysno::sched_getattr, with_ids::<0b1>),
    handled(Sysno::sched_setattr, with_ids::<0b1>),
    handled(Sysno::process_vm_readv, with_ids::<0b1>),
];

fn with_ids<const WHICH: u8>(cx: &mut CallContext, request: &Request) -> Result<Action> {
    cx.call(&cx.ids().translate(request, WHICH)).map(Action::Return)
}

/// Takes off the running thread what a child or a new program must not inherit.
fn untrap(cx: &mut CallContext) -> Result<()> {
    let thread = cx.thread;
    cx.machine.suspend_clock(thread)?;
    cx.procfs().write(abi::UNAWAITED, &[0; abi::FUTEX_CLASSES as usize]);
    trap_time_stamps(cx, libc::PR_TSC_ENABLE)?;
    let _ = sched_setaffinity(Pid::from_raw(cx.machine.tid(thread).0), &tracee::original_cpus());
    cx.machine.expose_original_code(false)
}

fn retrap(cx: &mut CallContext) -> Result<()> {
    let Tid(tid) = cx.machine.tid(cx.thread);
    let _ = sched_getaffinity(Pid::from_raw(0))
        .and_then(|ours| sched_setaffinity(Pid::from_raw(tid), &ours));
    trap_time_stamps(cx, libc::PR_TSC_SIGSEGV)?;
    cx.machine.expose_original_code(true)
}

fn trap_time_stamps(cx: &mut CallContext, mode: i32) -> Result<()> {
    cx.call(&Call::new(libc::SYS_prctl, &[libc::PR_SET_TSC as u64, mode as u64])).map(drop)
}

/// For a sanitized program, puts a copy of `envp` with our options below the stack pointer.
fn environment_for(cx: &CallContext, image: Option<&Image>, envp: u64, sp: u64) -> u64 {
    if !image.is_some_and(Image::checks_leaks) {
        return envp;
    }
    let process = cx.procfs();
    let pointers =
        (0..).map_while(|index| process.word(envp + 8 * index).filter(|&pointer| pointer != 0));
    let entries: Vec<(u64, Vec<u8>)> =
        pointers.map(|pointer| (pointer, process.string(pointer))).collect();
    let options =
        tracee::sanitizer_options(&entries.iter().map(|entry| entry.1.clone()).collect::<Vec<_>>());
    let replaced = |entry: &[u8]| {
        options.iter().any(|option| entry.starts_with(&option[.."xSAN_OPTIONS=".len()]))
    };
    let mut vector: Vec<u64> =
        entries.iter().filter(|entry| !replaced(&entry.1)).map(|entry| entry.0).collect();
    let mut below = sp - RED_ZONE;
    for option in &options {
        below -= option.len() as u64 + 1;
        process.write(below, &[option.as_slice(), &[0]].concat());
        vector.push(below);
    }
    vector.push(0);
    below = (below - 8 * vector.len() as u64) & !7;
    process.write_words(below, &vector).map_or(envp, |()| below)
}

pub(super) fn fork(cx: &mut CallContext, request: &Request) -> Result<Action> {
    untrap(cx)?;
    cx.procfs().write_words(abi::CHILD_RESUMES, &[request.registers.pc()]);
    let pid = call_cloning(cx, request, abi::FORK_STUB)?;
    retrap(cx)?;
    if pid < 0 {
        return Ok(Action::Return(pid));
    }
    cx.learn(Fact::StartsChild);
    cx.machine.note("the program started a child process, which runs outside the schedule");
    cx.process_mut().note_child();
    let seen = cx.agree(pid);
    cx.machine.world.ids.disguise(pid as i32, seen as i32);
    Ok(Action::Return(seen))
}

fn exec(cx: &mut CallContext, request: &Request) -> Result<Action> {
    let at = usize::from(request.number == libc::SYS_execveat);
    let name = cx.procfs().string(request[at]);
    let path = resolve_path(
        cx,
        if at == 1 { request.int(0) } else { libc::AT_FDCWD },
        OsStr::from_bytes(&name),
    );
    if let Err(errno) = access(&path, AccessFlags::X_OK) {
        return fail(errno as i32);
    }
    if !path.is_file() {
        return fail(libc::EACCES);
    }
    let envp =
        environment_for(cx, Image::open(&path).ok(), request[at + 2], request.registers.sp());
    let call = request.with(at + 2, envp);
    if !cx.machine.options.follows_exec || cx.machine.world.threads().len() > 1 {
        untrap(cx)?;
        return Ok(Action::RunOut(call));
    }
    Ok(match cx.machine.inject(cx.thread, &call, abi::STUB)? {
        Returned::Exec => Action::Replaced,
        Returned::Value(result) if is(result, libc::EINTR) => return exec(cx, request),
        Returned::Value(result) => Action::Return(result),
    })
}

/// `wait4` and `waitid`. Replay waits for the same child again, and compares how it ended.
fn wait(cx: &mut CallContext, request: &Request) -> Result<Action> {
    let by_id = request.number == libc::SYS_waitid;
    let (options, usage) = if by_id { (3, 4) } else { (2, 3) };
    let status = if by_id { (request[2], 28) } else { (request[1], 4) };
    let buffers = [status, (request[usage], RUSAGE_SIZE)];
    let blocked = Wait::new(Awaited::Retry, None, Restart::OnRequest);
    if cx.blocked_in_recording() {
        return cx.block_on(blocked);
    }
    let translated = match by_id {
        true if request.int(0) == libc::P_PIDFD as i32 => request.call,
        true => cx.ids().translate(request, 0b10),
        false => cx.ids().translate(request, 0b1),
    };
    let polling = translated.with(options, request[options] | libc::WNOHANG as u64);
    // The real pid of the child that was found, or zero or an error.
    let poll = |cx: &mut CallContext, call: &Call| -> Result<i64> {
        cx.procfs().write_words(abi::SCRATCH, &[0; 4]);
        let result = cx.call(&call.with(if by_id { 2 } else { 1 }, abi::SCRATCH))?;
        let found = cx.procfs().int(abi::SCRATCH + 16).unwrap_or(0);
        let found = if by_id && result == 0 { found.into() } else { result };
        if found > 0 && call.int(options) & libc::WNOWAIT == 0 {
            cx.process_mut().children = cx.process().children.saturating_sub(1);
        }
        Ok(found)
    };
    let how_it_ended =
        |cx: &CallContext, address: u64| cx.procfs().int(address + if by_id { 24 } else { 0 });

    if let Some(seen) = cx.recorded_value() {
        cx.log(Answer::Live(seen));
        let result = cx.feed(&buffers).unwrap_or(seen);
        if seen > 0 {
            let child = cx.ids().real(seen as i32) as u64;
            let exactly = if by_id {
                polling.with(0, libc::P_PID.into()).with(1, child)
            } else {
                polling.with(0, child)
            };
            let exactly = exactly.with(usage, 0);
            cx.await_outside("a child process to end", |cx| {
                Ok(Some(poll(cx, &exactly)?).filter(|&found| found != 0))
            })?;
            if status.0 != 0
                && cx.machine.outcome().is_none()
                && how_it_ended(cx, abi::SCRATCH) != how_it_ended(cx, status.0)
            {
                cx.unanswered("its child process ended with another status".to_owned());
            }
        }
        return Ok(Action::Return(result));
    }
    let found = poll(cx, &polling)?;
    if found == 0 && request.int(options) & libc::WNOHANG == 0 {
        return cx.block_on(blocked);
    }
    let seen = if found > 0 { cx.ids().seen(found as i32).into() } else { found };
    let process = cx.procfs();
    if by_id {
        process.write_int(abi::SCRATCH + 16, seen.max(0) as u32);
    }
    if found > 0 || (by_id && found == 0) {
        process.write(status.0, &process.read_some(abi::SCRATCH, status.1 as usize));
    }
    cx.log(Answer::Live(seen));
    Ok(Action::Return(cx.keep(if by_id { seen.min(0) } else { seen }, &buffers)))
}
