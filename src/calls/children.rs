//! Starting child processes and other programs.
//!
//! They are part of the schedule, unless that is of format 1 or was made with `--live-children`. Then they
//! run outside it, on every processor, with nothing of ours in their way.

use std::ffi::OsStr;
use std::fs::File;
use std::io::Read;
use std::os::unix::ffi::OsStrExt;
use std::path::{Path, PathBuf};

use nix::sched::{sched_getaffinity, sched_setaffinity};
use nix::unistd::{AccessFlags, Pid, access};
use syscalls::Sysno;

use super::cloning::{Cloning, call_cloning};
use super::context::CallContext;
use super::files::resolve_path;
use super::redirection::on_real_paths;
use super::table::{Handled, handled};
use super::{Action, Request, fail};
use crate::arch::{Call, RED_ZONE, abi};
use crate::error::Error;
use crate::error::Result;
use crate::files::not_private;
use crate::machine::{Fact, is};
use crate::mapping::{Image, Tid};
use crate::tracee::{self, Returned};

pub(super) const CALLS: &[Handled] = &[
    handled(Sysno::fork, fork),
    handled(Sysno::vfork, fork),
    handled(Sysno::execve, exec),
    handled(Sysno::execveat, exec),
];

/// The size of the `struct clone_args` that the kernel knows today.
const CLONE_ARGUMENTS_SIZE: u64 = 88;

pub(super) fn fork(cx: &mut CallContext, request: &Request) -> Result<Action> {
    let Some(cloning) = Cloning::of(cx.procfs(), request) else { return fail(libc::EFAULT) };
    if !cx.machine.follows_children() {
        return fork_outside(cx, request);
    }
    let namespace = |name: &str| {
        std::fs::read_link(
            cx.procfs().path(format_args!("task/{}/ns/{name}", cx.machine.tid(cx.thread))),
        )
        .ok()
    };
    let is_unshared = namespace("pid_for_children") != namespace("pid");
    if cloning.has(libc::CLONE_NEWPID) || is_unshared {
        return Err(Error::new("the program starts a child in a PID namespace of its own, where we cannot tell its processes apart")
            .help("`record --live-children` lets child processes run outside the schedule"));
    }
    // The model holds the parent of a `vfork` back, so that its other threads can go on.
    let flags = cloning.flags & !((libc::CLONE_VFORK | libc::CLONE_UNTRACED) as u64);
    let call = match request.number {
        libc::SYS_clone3 => {
            let size = request[1].min(CLONE_ARGUMENTS_SIZE);
            cx.procfs().write(abi::SCRATCH, &cx.procfs().read_some(request[0], size as usize));
            cx.procfs().write_words(abi::SCRATCH, &[flags]);
            request.with(0, abi::SCRATCH).with(1, size)
        }
        libc::SYS_clone => request.with(0, flags),
        _ => Call::new(libc::SYS_clone, &[flags]),
    };
    cx.machine.prepare_fork()?;
    let pid = call_cloning(cx, &call, abi::CLONE_STUB)?;
    let child = (pid > 0).then(|| {
        let seen = cx.new_id(pid as i32);
        cx.machine.adopt_child(cx.thread, pid as i32, seen, cloning.has(libc::CLONE_VM))
    });
    cx.machine.enter_process(cx.own().process)?;
    let Some(child) = child.transpose()? else { return Ok(Action::Return(pid)) };
    cx.learn(Fact::StartsChild);
    cloning.begin_thread(cx, child, &request.registers)?;
    Ok(Action::Forked { child, waits: cloning.has(libc::CLONE_VFORK) })
}

fn fork_outside(cx: &mut CallContext, request: &Request) -> Result<Action> {
    untrap(cx)?;
    cx.procfs().write_words(abi::CHILD_RESUMES, &[request.registers.pc()]);
    let pid = call_cloning(cx, request, abi::FORK_STUB)?;
    retrap(cx)?;
    if pid < 0 {
        return Ok(Action::Return(pid));
    }
    cx.learn(Fact::LeavesChildOutside);
    cx.machine.note("the program started a child process, which runs outside the schedule");
    cx.machine.world.memory_mut().is_exposed = true;
    let process = cx.process_mut();
    (process.has_forked, process.children) = (true, process.children + 1);
    let seen = cx.agree(pid);
    cx.machine.world.ids.disguise(pid as i32, seen as i32);
    Ok(Action::Return(seen))
}

/// The program on a script's `#!` line.
fn interpreter(script: &Path) -> Option<PathBuf> {
    let mut start = [0; 256];
    let length = File::open(script).ok()?.read(&mut start).ok()?;
    let line = start[..length].strip_prefix(b"#!")?.trim_ascii_start();
    Some(OsStr::from_bytes(line.split(u8::is_ascii_whitespace).next()?).into())
}

fn exec(cx: &mut CallContext, request: &Request) -> Result<Action> {
    let at = usize::from(request.number == libc::SYS_execveat);
    let given = cx.procfs().string(request[at]);
    on_real_paths(cx, request, |cx, call| {
        let name = cx.procfs().string(call[at]);
        let path = resolve_path(
            cx,
            if at == 1 { call.int(0) } else { libc::AT_FDCWD },
            OsStr::from_bytes(&name),
        );
        match access(&path, AccessFlags::X_OK) {
            Err(errno) => return fail(errno as i32),
            Ok(()) if !path.is_file() => return fail(libc::EACCES),
            Ok(()) => {}
        }
        // The kernel looks that up by itself, among the real files.
        let is_private = |named: &PathBuf| cx.machine.files.overlay.place_of(named) != *named;
        if let Some(named) = (!cx.machine.files.overlay.is_empty())
            .then(|| interpreter(&path))
            .flatten()
            .filter(is_private)
        {
            return Err(not_private(format!(
                "runs a script with {}, which it has written itself",
                named.display()
            )));
        }
        if tracee::gains_privileges(&path) {
            cx.machine.note(format!(
                "{} is setuid or setgid, and runs without those privileges under prep-gdb",
                path.display()
            ));
        }
        let call = call.with(
            at + 2,
            environment_for(cx, Image::open(&path).ok(), call[at + 2], request.registers.sp()),
        );
        let options = cx.machine.options;
        let is_kept =
            || options.keeps_own_programs && cx.space().program().image.debug_info().is_some();
        if options.follows_exec && cx.machine.world.threads().len() == 1 && !is_kept() {
            return replace_wrapper(cx, &call);
        }
        if !cx.machine.follows_children() {
            return untrap(cx).map(|()| Action::RunOut(call));
        }
        // The kernel passes a script's path to its interpreter.
        let respell = |argument: Vec<u8>| if argument == name { given.clone() } else { argument };
        if let Some(result) = cx.machine.execute(cx.thread, &call, respell)? {
            return Ok(Action::Return(result));
        }
        attest_program(cx, request.number);
        Ok(Action::Executed)
    })
}

fn replace_wrapper(cx: &mut CallContext, call: &Call) -> Result<Action> {
    loop {
        match cx.machine.inject(cx.thread, call, abi::STUB)? {
            Returned::Exec => return Ok(Action::Replaced),
            Returned::Value(result) if is(result, libc::EINTR) => {}
            Returned::Value(result) => return Ok(Action::Return(result)),
        }
    }
}

/// A replay goes on only with the very build that the recording ran.
fn attest_program(cx: &mut CallContext, number: i64) {
    let image = cx.space().program().image;
    cx.mix(&image.id.0);
    cx.attest(number, xxhash_rust::xxh3::xxh3_64(&image.id.0), |_| {
        format!(
            "ran {}, which is not the build that it ran in the recording (build id {})",
            image.path.display(),
            image.id
        )
    });
}

/// Takes off the running thread what a child or a new program must not inherit.
fn untrap(cx: &mut CallContext) -> Result<()> {
    if cx.machine.files.is_private {
        return Err(not_private("starts another, which this schedule leaves outside"));
    }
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
