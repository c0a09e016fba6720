//! Procfs ids, child processes and `exec`.
//!
//! The program sees the ids of the recording, so they are translated on their way to the kernel.
//! A child process runs outside the schedule, on every processor, with nothing of ours in its way.

use std::ffi::OsStr;
use std::os::unix::ffi::OsStrExt;

use nix::sched::{sched_getaffinity, sched_setaffinity};
use nix::unistd::{AccessFlags, Pid, access};
use rustc_hash::FxHashMap;

use super::{Action, Handled, Request, fail, handled};
use crate::arch::{Call, RED_ZONE, abi};
use crate::engine::Engine;
use crate::engine::facts::Fact;
use crate::engine::thread::{Awaited, Restart, Wait};
use crate::error::Result;
use crate::mapping::{Image, Tid};
use crate::schedule::{Answer, SignalInfo, Start, ThreadId};
use crate::tracee::{self, Returned};

const RUSAGE_SIZE: u64 = 144;

pub(super) const CALLS: &[Handled] = &[
    handled(libc::SYS_getpid, "getpid", |engine, _| {
        Ok(Action::Return(engine.model.ids.pid.into()))
    }),
    handled(libc::SYS_getppid, "getppid", |engine, _| {
        engine.learn(Fact::AsksForIds);
        Ok(Action::Return(engine.model.ids.parent.into()))
    }),
    handled(libc::SYS_fork, "fork", fork),
    handled(libc::SYS_vfork, "vfork", fork),
    handled(libc::SYS_execve, "execve", exec),
    handled(libc::SYS_execveat, "execveat", exec),
    handled(libc::SYS_wait4, "wait4", wait),
    handled(libc::SYS_waitid, "waitid", wait),
    handled(libc::SYS_pidfd_open, "pidfd_open", with_ids::<0b1>),
    handled(libc::SYS_setpgid, "setpgid", with_ids::<0b11>),
    handled(libc::SYS_getpgid, "getpgid", with_ids::<0b1>),
    handled(libc::SYS_getsid, "getsid", with_ids::<0b1>),
    handled(libc::SYS_getpriority, "getpriority", with_ids::<0b10>),
    handled(libc::SYS_setpriority, "setpriority", with_ids::<0b10>),
    handled(libc::SYS_sched_getparam, "sched_getparam", with_ids::<0b1>),
    handled(libc::SYS_sched_setparam, "sched_setparam", with_ids::<0b1>),
    handled(libc::SYS_sched_getscheduler, "sched_getscheduler", with_ids::<0b1>),
    handled(libc::SYS_sched_setscheduler, "sched_setscheduler", with_ids::<0b1>),
    handled(libc::SYS_sched_getattr, "sched_getattr", with_ids::<0b1>),
    handled(libc::SYS_sched_setattr, "sched_setattr", with_ids::<0b1>),
    handled(libc::SYS_process_vm_readv, "process_vm_readv", with_ids::<0b1>),
];

#[derive(Clone, Default)]
pub struct Ids {
    /// As the program sees them.
    pub pid: i32,
    parent: i32,
    highest: i32,
    real: FxHashMap<i32, i32>,
    seen: FxHashMap<i32, i32>,
    pub robust_list: Option<u64>,
}

impl Ids {
    pub fn new(start: &Start, real_pid: i32) -> Self {
        let mut ids = Self { pid: start.pid, parent: start.parent, ..Self::default() };
        ids.disguise(std::process::id() as i32, start.parent);
        ids.disguise(real_pid, start.pid);
        ids
    }

    /// The process has been copied.
    pub fn moved_to(&mut self, real_pid: i32) {
        self.robust_list = crate::sys::robust_list(self.real(self.pid));
        self.disguise(real_pid, self.pid);
    }

    pub fn disguise(&mut self, real: i32, seen: i32) {
        self.real.insert(seen, real);
        self.seen.insert(real, seen);
        self.highest = self.highest.max(seen);
    }

    pub(super) fn unused(&self) -> i32 {
        self.highest.saturating_add(1)
    }

    /// A negative id is a process group.
    pub(super) fn real(&self, seen: i32) -> i32 {
        self.real
            .get(&seen.wrapping_abs())
            .filter(|_| seen.wrapping_abs() > 1)
            .map_or(seen, |real| real * seen.signum())
    }

    fn seen(&self, real: i32) -> i32 {
        self.seen.get(&real).copied().unwrap_or(real)
    }

    pub fn disguise_sender(&self, info: &mut SignalInfo) {
        if info.number == libc::SIGCHLD || [libc::SI_USER, libc::SI_TKILL].contains(&info.code) {
            info.fields[0] =
                info.fields[0] & !0xffff_ffff | u64::from(self.seen(info.fields[0] as i32) as u32);
        }
    }

    /// The call with the arguments in the bit set `which` translated.
    pub(super) fn translate(&self, call: &Call, which: u8) -> Call {
        let indices = (0..6).filter(|index| which >> index & 1 == 1);
        indices.fold(*call, |call, index| {
            call.with(index, i64::from(self.real(call.int(index))) as u64)
        })
    }
}

fn with_ids<const WHICH: u8>(engine: &mut Engine, request: &Request) -> Result<Action> {
    engine.call(&engine.model.ids.translate(request, WHICH)).map(Action::Return)
}

impl Engine {
    /// Takes off the running thread what a child or a new program must not inherit.
    fn unharness(&mut self) -> Result<Vec<u64>> {
        let thread = self.running().thread;
        self.suspend_clock(thread)?;
        self.trap_time_stamps(libc::PR_TSC_ENABLE)?;
        let _ = sched_setaffinity(Pid::from_raw(self.tid(thread).0), &tracee::original_cpus());
        let watched = self.model.watches.addresses();
        if self.target.leaves_breakpoints_in_children() {
            self.target.lift_all(&watched)?;
        }
        Ok(watched)
    }

    fn harness(&mut self, watched: &[u64]) -> Result<()> {
        let Tid(tid) = self.tid(self.running().thread);
        let _ = sched_getaffinity(Pid::from_raw(0))
            .and_then(|ours| sched_setaffinity(Pid::from_raw(tid), &ours));
        self.trap_time_stamps(libc::PR_TSC_SIGSEGV)?;
        self.target.plant_all(watched)
    }

    fn trap_time_stamps(&mut self, mode: i32) -> Result<()> {
        self.call(&Call::new(libc::SYS_prctl, &[libc::PR_SET_TSC as u64, mode as u64])).map(drop)
    }

    pub(in crate::engine) fn run_out(&mut self, thread: ThreadId, call: &Call) -> Result<()> {
        self.learn(Fact::ReplacesItself);
        self.note("the program called exec; the new program ran outside the schedule");
        let registers = self.registers(thread)?;
        self.target.set_registers(thread, call.at_stub(registers, abi::STUB))?;
        let outcome = self.target.run_out(thread)?;
        self.model.live.clear();
        self.model.pollable.clear();
        self.conclude(outcome);
        Ok(())
    }

    /// For a sanitized program, puts a copy of `envp` with our options below the stack pointer.
    fn environment_for(&self, image: Option<&Image>, envp: u64, sp: u64) -> u64 {
        if !image.is_some_and(Image::checks_leaks) {
            return envp;
        }
        let process = self.target.procfs();
        let pointers =
            (0..).map_while(|index| process.word(envp + 8 * index).filter(|&pointer| pointer != 0));
        let entries: Vec<(u64, Vec<u8>)> =
            pointers.map(|pointer| (pointer, process.string(pointer))).collect();
        let options = tracee::sanitizer_options(
            &entries.iter().map(|entry| entry.1.clone()).collect::<Vec<_>>(),
        );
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
}

pub(super) fn fork(engine: &mut Engine, request: &Request) -> Result<Action> {
    let watched = engine.unharness()?;
    engine.target.procfs().write_words(abi::CHILD_RESUMES, &[request.registers.pc()]);
    let pid = engine.call_cloning(request, abi::FORK_STUB)?;
    engine.harness(&watched)?;
    if pid < 0 {
        return Ok(Action::Return(pid));
    }
    engine.learn(Fact::StartsChild);
    engine.note("the program started a child process, which runs outside the schedule");
    let files = &mut engine.model.files;
    (files.has_forked, files.shares_memory) = (true, true);
    files.children += 1;
    let seen = engine.agree(pid);
    engine.model.ids.disguise(pid as i32, seen as i32);
    Ok(Action::Return(seen))
}

fn exec(engine: &mut Engine, request: &Request) -> Result<Action> {
    let at = usize::from(request.number == libc::SYS_execveat);
    let name = engine.target.procfs().string(request[at]);
    let path = engine.resolve_path(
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
        engine.environment_for(Image::open(&path).ok(), request[at + 2], request.registers.sp());
    let call = request.with(at + 2, envp);
    if !engine.options.follows_exec || engine.threads().len() > 1 {
        engine.unharness()?;
        return Ok(Action::RunOut(call));
    }
    Ok(match engine.inject(engine.running().thread, &call, abi::STUB)? {
        Returned::Exec => Action::Replaced,
        Returned::Value(result) if super::is(result, libc::EINTR) => return exec(engine, request),
        Returned::Value(result) => Action::Return(result),
    })
}

/// `wait4` and `waitid`. Replay waits for the same child again, and compares how it ended.
fn wait(engine: &mut Engine, request: &Request) -> Result<Action> {
    let by_id = request.number == libc::SYS_waitid;
    let (options, usage) = if by_id { (3, 4) } else { (2, 3) };
    let status = if by_id { (request[2], 28) } else { (request[1], 4) };
    let buffers = [status, (request[usage], RUSAGE_SIZE)];
    let blocked = Wait::new(Awaited::Retry, None, Restart::OnRequest);
    if engine.blocked_in_recording() {
        return engine.block_on(blocked);
    }
    let translated = match by_id {
        true if request.int(0) == libc::P_PIDFD as i32 => request.call,
        true => engine.model.ids.translate(request, 0b10),
        false => engine.model.ids.translate(request, 0b1),
    };
    let polling = translated.with(options, request[options] | libc::WNOHANG as u64);
    // The real pid of the child that was found, or zero or an error.
    let poll = |engine: &mut Engine, call: &Call| -> Result<i64> {
        engine.target.procfs().write_words(abi::SCRATCH, &[0; 4]);
        let result = engine.call(&call.with(if by_id { 2 } else { 1 }, abi::SCRATCH))?;
        let found = engine.target.procfs().int(abi::SCRATCH + 16).unwrap_or(0);
        let found = if by_id && result == 0 { found.into() } else { result };
        if found > 0 && call.int(options) & libc::WNOWAIT == 0 {
            engine.model.files.children = engine.model.files.children.saturating_sub(1);
        }
        Ok(found)
    };
    let how_it_ended = |engine: &Engine, address: u64| {
        engine.target.procfs().int(address + if by_id { 24 } else { 0 })
    };

    if let Some(seen) = engine.recorded_value() {
        engine.log(Answer::Live(seen));
        let result = engine.feed(&buffers).unwrap_or(seen);
        if seen > 0 {
            let child = engine.model.ids.real(seen as i32) as u64;
            let exactly = if by_id {
                polling.with(0, libc::P_PID.into()).with(1, child)
            } else {
                polling.with(0, child)
            };
            let exactly = exactly.with(usage, 0);
            engine.await_outside("a child process to end", |engine| {
                Ok(Some(poll(engine, &exactly)?).filter(|&found| found != 0))
            })?;
            if status.0 != 0
                && engine.outcome.is_none()
                && how_it_ended(engine, abi::SCRATCH) != how_it_ended(engine, status.0)
            {
                engine.unanswered("its child process ended with another status".to_owned());
            }
        }
        return Ok(Action::Return(result));
    }
    let found = poll(engine, &polling)?;
    if found == 0 && request.int(options) & libc::WNOHANG == 0 {
        return engine.block_on(blocked);
    }
    let seen = if found > 0 { engine.model.ids.seen(found as i32).into() } else { found };
    let process = engine.target.procfs();
    if by_id {
        process.write_int(abi::SCRATCH + 16, seen.max(0) as u32);
    }
    if found > 0 || (by_id && found == 0) {
        process.write(status.0, &process.read_some(abi::SCRATCH, status.1 as usize));
    }
    engine.log(Answer::Live(seen));
    Ok(Action::Return(engine.keep(if by_id { seen.min(0) } else { seen }, &buffers)))
}
