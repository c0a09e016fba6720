//! The calls that send signals.
//!
//! One that is sent to a process group reaches only its members in the schedule: prep-gdb is in the
//! first process's group, and so may be the user's shell.

use syscalls::Sysno;

use super::context::CallContext;
use super::table::{Handled, handled};
use super::waiting::{own_group, pid_behind};
use super::{Action, Request, fail};
use crate::arch::Call;
use crate::error::Result;
use crate::machine::Fact;
use crate::model::{Awaited, Restart, Wait, bit};
use crate::schedule::{Outcome, ProcessId, Version};

pub(super) const CALLS: &[Handled] = &[
    handled(Sysno::kill, send),
    handled(Sysno::tkill, send),
    handled(Sysno::tgkill, send),
    handled(Sysno::rt_sigqueueinfo, send),
    handled(Sysno::rt_tgsigqueueinfo, send),
    handled(Sysno::pidfd_send_signal, send).since(Version::V2),
];

const STOP_SIGNALS: [i32; 4] = [libc::SIGSTOP, libc::SIGTSTP, libc::SIGTTIN, libc::SIGTTOU];

fn send(cx: &mut CallContext, request: &Request) -> Result<Action> {
    let two_ids = matches!(request.number, libc::SYS_tgkill | libc::SYS_rt_tgsigqueueinfo);
    let (mut id, signal) =
        (request.int(usize::from(two_ids)), request.int(1 + usize::from(two_ids)));
    let mut call = cx.ids().translate(request, if two_ids { 0b11 } else { 0b1 });
    if request.number == libc::SYS_pidfd_send_signal {
        (id, call) = (pid_behind(cx, id).map_or(-1, |real| cx.ids().seen(real)), request.call);
    } else if request.number == libc::SYS_kill && id <= 0 && cx.machine.follows_children() {
        let members = match id {
            -1 => {
                cx.machine.world.process_ids().filter(|&other| other != cx.own().process).collect()
            }
            _ => cx.machine.group_members(if id == 0 { own_group(cx) } else { -call.int(0) }),
        };
        if !members.is_empty() || id == -1 {
            return send_to_each(cx, members, signal);
        }
    }
    let Some(thread) = cx.machine.world.thread_with_tid(id) else {
        if signal != 0 {
            cx.learn(Fact::SignalsOthers);
        }
        // A group of format 1 has the caller in it.
        cx.process_mut().signals.process_suspected = true;
        // Whether another process is still there is up to the outside.
        let result = cx.call(&call)?;
        return Ok(Action::Return(cx.agree(result)));
    };
    let to_thread = two_ids || request.number == libc::SYS_tkill;
    if to_thread && cx.machine.world.thread(thread).has_exited() && signal != libc::SIGKILL {
        return fail(libc::ESRCH);
    }
    let process = cx.machine.world.thread(thread).process;
    if to_thread && signal != 0 && thread != cx.thread {
        cx.machine.needs_tasks("sends a signal to another thread")?;
    } else if to_thread
        && (1..=64).contains(&signal)
        && cx.machine.signal_sets(thread).blocked & bit(signal) != 0
    {
        cx.machine.needs_tasks("leaves a signal pending for one thread")?;
    }
    let signals = &mut cx.machine.world.process_mut(process).signals;
    signals.suspects.extend(to_thread.then_some(thread));
    signals.process_suspected |= !to_thread;
    if request.number == libc::SYS_rt_tgsigqueueinfo {
        signals.directed |= bit(signal);
    }
    send_to(cx, process, signal, &call)
}

/// The caller's own process comes last, since the signal may end or stop it.
fn send_to_each(cx: &mut CallContext, mut members: Vec<ProcessId>, signal: i32) -> Result<Action> {
    members.sort_by_key(|&process| process == cx.own().process);
    let mut action = fail(libc::ESRCH)?;
    for process in members {
        let state = cx.machine.world.process_mut(process);
        state.signals.process_suspected = true;
        let call = Call::new(libc::SYS_kill, &[state.pid as u64, signal as u64]);
        action = send_to(cx, process, signal, &cx.ids().translate(&call, 0b1))?;
    }
    Ok(action)
}

/// `call` is what the kernel is asked, unless the signal is one that only the model can deliver.
fn send_to(cx: &mut CallContext, process: ProcessId, signal: i32, call: &Call) -> Result<Action> {
    let is_own = process == cx.own().process;
    let Some(thread) = cx.machine.world.live_in(process).next() else {
        return cx.call(call).map(Action::Return);
    };
    let stops = STOP_SIGNALS.contains(&signal) && {
        let sets = cx.machine.signal_sets(thread);
        // Nothing in the schedule is there to continue a first process that stops itself.
        (sets.caught | sets.ignored | sets.blocked) & bit(signal) == 0
            && !(is_own && process == ProcessId::FIRST)
    };
    match signal {
        libc::SIGKILL if is_own => return Ok(Action::Finish(Outcome::Signal(signal as u8))),
        libc::SIGKILL => cx.machine.kill_process(process),
        _ if stops => cx.machine.control_job(process, signal)?,
        libc::SIGCONT => {
            return cx
                .machine
                .control_job(process, signal)
                .and_then(|()| cx.call(call))
                .map(Action::Return);
        }
        _ => return cx.call(call).map(Action::Return),
    }
    let until_continued =
        Wait { ready: true, result: Some(0), ..Wait::new(Awaited::Sleep, None, Restart::Never) };
    Ok(if is_own { Action::Block(until_continued) } else { Action::Return(0) })
}
