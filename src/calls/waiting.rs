//! `wait4` and `waitid`. The kernel says which child has ended. Stops and continuations are the model's.

use syscalls::Sysno;

use super::context::CallContext;
use super::inputs::Buffer;
use super::table::{Handled, handled};
use super::{Action, Request};
use crate::arch::{Call, abi};
use crate::error::Result;
use crate::model::{Awaited, Restart, Wait};
use crate::schedule::{Answer, ProcessId};

pub(super) const CALLS: &[Handled] = &[handled(Sysno::wait4, wait), handled(Sysno::waitid, wait)];

/// The size of a `struct rusage`, and the offsets of the pid and the status in a `siginfo_t`.
const RUSAGE_SIZE: u64 = 144;
const INFO_PID: u64 = 16;
const INFO_STATUS: u64 = 24;
/// What `wait4` gives for a child that has been continued.
const CONTINUED: u32 = 0xffff;

/// The two calls in one form, with real ids.
struct ChildWait {
    call: Call,
    by_id: bool,
    options: i32,
    /// The status or the `siginfo_t`, and the usage.
    buffers: [Buffer; 2],
}

impl ChildWait {
    fn of(cx: &CallContext, request: &Request) -> Self {
        let by_id = request.number == libc::SYS_waitid;
        let for_child =
            |at: usize| request.with(at, i64::from(cx.ids().real_child(request.int(at))) as u64);
        let call = match request[0] as u32 {
            _ if !by_id => for_child(0),
            libc::P_PID => for_child(1),
            libc::P_PGID => request.with(1, cx.ids().real_group(request.int(1)) as u64),
            _ => request.call,
        };
        let (options, status, usage) = if by_id {
            (request.int(3), (request[2], 28), request[4])
        } else {
            (request.int(2), (request[1], 4), request[3])
        };
        Self { call, by_id, options, buffers: [status, (usage, RUSAGE_SIZE)] }
    }

    /// The same for this one child.
    fn only_for(&self, real: i32) -> Self {
        let call = if self.by_id {
            self.call.with(0, libc::P_PID.into()).with(1, real as u64).with(4, 0)
        } else {
            self.call.with(0, real as u64).with(3, 0)
        };
        Self { call, ..*self }
    }

    /// Makes the call without waiting, with its status in [`abi::SCRATCH`]. Returns the real pid of the child
    /// that was found, or zero or an error.
    fn poll(&self, cx: &mut CallContext) -> Result<i64> {
        let mut options = self.options | libc::WNOHANG;
        let wants_exits =
            !self.by_id || options & libc::WEXITED != 0 || !cx.machine.follows_children();
        if cx.machine.follows_children()
            && (wants_exits || options & (libc::WSTOPPED | libc::WCONTINUED) != 0)
        {
            options = options & !(libc::WSTOPPED | libc::WCONTINUED)
                | if wants_exits { 0 } else { libc::WEXITED | libc::WNOWAIT };
        }
        let at = 1 + usize::from(self.by_id);
        cx.procfs().write_words(abi::SCRATCH, &[0; 4]);
        let result = cx.call(&self.call.with(at, abi::SCRATCH).with(at + 1, options as u64))?;
        let found = if self.by_id && result == 0 {
            cx.procfs().int(abi::SCRATCH + INFO_PID).unwrap_or(0).into()
        } else {
            result
        };
        if found > 0 && options & libc::WNOWAIT == 0 {
            cx.process_mut().children = cx.process().children.saturating_sub(1);
            let child = cx.ids().seen(found as i32);
            cx.machine.reap_orphans(|process| process.pid == child);
        }
        if found > 0 && !wants_exits {
            cx.procfs().write_words(abi::SCRATCH, &[0; 4]);
            return Ok(0);
        }
        Ok(found)
    }

    fn selects(&self, cx: &CallContext, child: ProcessId) -> bool {
        let real = cx.ids().real_child(cx.machine.world.process(child).pid);
        let is_in = |group: i32| {
            cx.machine
                .group_members(if group == 0 { own_group(cx) } else { group })
                .contains(&child)
        };
        match (self.by_id, self.call.int(0), self.call.int(1)) {
            (false, -1, _) => true,
            (false, group @ ..=0, _) => is_in(-group),
            (false, pid, _) => pid == real,
            (true, kind, id) if kind as u32 == libc::P_PGID => is_in(id),
            (true, kind, id) if kind as u32 == libc::P_PIDFD => {
                pid_behind(cx, id).is_some_and(|pid| cx.ids().seen(pid) == cx.ids().seen(real))
            }
            (true, kind, id) => kind as u32 == libc::P_ALL || id == real,
        }
    }

    /// Answers the call if a child has stopped or continued.
    fn report_job(&self, cx: &mut CallContext) -> Option<i64> {
        let reports = |child: ProcessId| {
            let signal = cx.machine.world.process(child).unreported?;
            let is_wanted = self.options
                & if signal == libc::SIGCONT { libc::WCONTINUED } else { libc::WSTOPPED }
                != 0;
            (is_wanted
                && cx.machine.parent_of(child) == Some(cx.own().process)
                && self.selects(cx, child))
            .then_some((child, signal))
        };
        let (child, signal) = cx.machine.world.process_ids().find_map(reports)?;
        let state = cx.machine.world.process_mut(child);
        state.unreported.take_if(|_| self.options & libc::WNOWAIT == 0);
        let (pid, [(status, _), (usage, size)]) = (state.pid, self.buffers);
        cx.procfs().write(usage, &vec![0; size as usize]);
        if !self.by_id {
            cx.procfs().write_int(
                status,
                if signal == libc::SIGCONT { CONTINUED } else { (signal << 8 | 0x7f) as u32 },
            );
            return Some(pid.into());
        }
        let code = if signal == libc::SIGCONT { libc::CLD_CONTINUED } else { libc::CLD_STOPPED };
        cx.procfs().write_words(
            status,
            &[
                libc::SIGCHLD as u64,
                code as u64,
                u64::from(nix::unistd::getuid().as_raw()) << 32 | pid as u64,
            ],
        );
        cx.procfs().write_int(status + INFO_STATUS, signal as u32);
        Some(0)
    }
}

/// The real id of the caller's process group.
pub(super) fn own_group(cx: &CallContext) -> i32 {
    nix::unistd::getpgid(Some(nix::unistd::Pid::from_raw(cx.procfs().pid)))
        .map_or(0, nix::unistd::Pid::as_raw)
}

/// The real id of the process that a pidfd stands for.
pub(super) fn pid_behind(cx: &CallContext, file: i32) -> Option<i32> {
    cx.procfs()
        .descriptor_info(file)
        .lines()
        .find_map(|line| line.strip_prefix("Pid:")?.trim().parse().ok())
}

/// Replay waits for the same child again, and compares how it ended.
fn wait_again(cx: &mut CallContext, wait: &ChildWait, seen: i64) -> Result<Action> {
    cx.log(Answer::Live(seen));
    let result = cx.feed(&wait.buffers).unwrap_or(seen);
    if seen > 0 {
        let exactly = wait.only_for(cx.ids().real_child(seen as i32));
        cx.await_outside("a child process to end", |cx| {
            Ok(Some(exactly.poll(cx)?).filter(|&found| found != 0))
        })?;
        let how_it_ended =
            |address: u64| cx.procfs().int(address + if wait.by_id { INFO_STATUS } else { 0 });
        let (status, _) = wait.buffers[0];
        if status != 0
            && cx.machine.outcome().is_none()
            && how_it_ended(abi::SCRATCH) != how_it_ended(status)
        {
            cx.unanswered("its child process ended with another status".to_owned());
        }
    }
    Ok(Action::Return(result))
}

fn wait(cx: &mut CallContext, request: &Request) -> Result<Action> {
    let (wait, is_inside) = (ChildWait::of(cx, request), cx.machine.follows_children());
    let blocked = Wait::new(
        if is_inside { Awaited::Child } else { Awaited::Retry },
        None,
        Restart::OnRequest,
    );
    // A try that finds another child than it waits for is a slice, so that replay uses up the wake too.
    cx.tape.progressed |= is_inside;
    if let Some(result) = wait.report_job(cx) {
        return Ok(Action::Return(result));
    }
    if cx.blocked_in_recording() {
        return cx.block_on(blocked);
    }
    if let Some(seen) = cx.recorded_value() {
        return wait_again(cx, &wait, seen);
    }
    let found = wait.poll(cx)?;
    if found == 0 && wait.options & libc::WNOHANG == 0 {
        return cx.block_on(blocked);
    }
    let seen = if found > 0 { cx.ids().seen(found as i32).into() } else { found };
    let (process, (status, size)) = (cx.procfs(), wait.buffers[0]);
    if wait.by_id {
        process.write_int(abi::SCRATCH + INFO_PID, seen.max(0) as u32);
    }
    if found > 0 || (wait.by_id && found == 0) {
        process.write(status, &process.read_some(abi::SCRATCH, size as usize));
    }
    let (world, (usage, _)) = (&cx.machine.world, wait.buffers[1]);
    if let Some(child) = world
        .processes()
        .iter()
        .rposition(|child| found > 0 && i64::from(child.pid) == seen && cx.is_virtual())
    {
        cx.write_time(usage, world.processor_time_of(ProcessId(child)).into(), 1000);
        cx.write_time(usage + 16, 0, 1000);
    }
    cx.log(Answer::Live(seen));
    Ok(Action::Return(cx.keep(if wait.by_id { seen.min(0) } else { seen }, &wait.buffers)))
}
