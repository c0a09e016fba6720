//! File locks. They cannot be polled, so they are tried again.

use syscalls::Sysno;

use super::context::CallContext;
use super::files::about_stream;
use super::identities::{F_GETOWN_EX, F_SETOWN_EX, control_owner};
use super::redirection::own_descriptor;
use super::table::{Handled, handled};
use super::{Action, Request};
use crate::arch::{Call, abi};
use crate::error::Result;
use crate::files::Intent;
use crate::machine::is;
use crate::model::{Awaited, Restart, Wait};
use crate::schedule::{ThreadId, Version};
use crate::tracee::When;

/// The size of a `struct flock`, and the offset of its pid.
const LOCK_SIZE: usize = 32;
const LOCK_PID: u64 = 24;
/// The kernel follows a chain of waits no further.
const LONGEST_CHAIN: usize = 10;

const COMMANDS: &[u32] = &[libc::F_GETFL as u32, libc::F_SETLKW as u32, libc::F_OFD_SETLKW as u32];

/// Those that format 2 has added.
const OWNER_COMMANDS: &[u32] = &[
    libc::F_SETLK as u32,
    libc::F_OFD_SETLK as u32,
    libc::F_GETLK as u32,
    libc::F_SETOWN as u32,
    libc::F_GETOWN as u32,
    F_SETOWN_EX as u32,
    F_GETOWN_EX as u32,
];

pub(super) const CALLS: &[Handled] = &[
    handled(Sysno::fcntl, fcntl)
        .when(When::Any(&[When::OneOf(1, COMMANDS), When::OneOf(1, OWNER_COMMANDS)]))
        .since(Version::V2),
    handled(Sysno::fcntl, fcntl).when(When::OneOf(1, COMMANDS)),
    handled(Sysno::flock, flock),
];

fn flock(cx: &mut CallContext, request: &Request) -> Result<Action> {
    own_descriptor(cx, request.int(0), Intent::Lock)?;
    if request.int(1) & libc::LOCK_NB != 0 {
        return Ok(Action::Pass);
    }
    let call = request.with(1, request[1] | libc::LOCK_NB as u64);
    cx.keep_trying(request, Wait::new(Awaited::Retry, None, Restart::OnRequest), |cx| {
        Ok(Some(cx.call(&call)?).filter(|&result| !is(result, libc::EAGAIN)))
    })
}

/// The real pid of the process whose lock is in the way of a thread's `F_SETLKW`.
fn holder(cx: &mut CallContext, thread: ThreadId, call: &Call) -> Result<Option<i32>> {
    let process = cx.machine.procfs_of(thread);
    process.write(abi::SCRATCH, &process.read_some(call[2], LOCK_SIZE));
    process.write_int(abi::SCRATCH + LOCK_PID, 0);
    cx.machine.call(thread, &call.with(1, libc::F_GETLK as u64).with(2, abi::SCRATCH))?;
    Ok(cx
        .machine
        .procfs_of(thread)
        .int(abi::SCRATCH + LOCK_PID)
        .map(|pid| pid as i32)
        .filter(|&pid| pid > 0))
}

/// Whether the holder waits, by way of any others, for a lock of the caller's. The kernel does not know of our waits.
fn would_deadlock(cx: &mut CallContext, request: &Request) -> Result<bool> {
    let mut waiter = (cx.thread, request.call);
    for _ in 0..LONGEST_CHAIN {
        let Some(pid) = holder(cx, waiter.0, &waiter.1)? else { break };
        if pid == cx.procfs().pid {
            return Ok(true);
        }
        let world = &cx.machine.world;
        let mut waits = world
            .live()
            .iter()
            .filter_map(|&thread| Some((thread, world.thread(thread).wait()?.call?.0)));
        let next = waits.find(|(thread, call)| {
            (call.number, call.int(1)) == (libc::SYS_fcntl, libc::F_SETLKW)
                && cx.machine.procfs_of(*thread).pid == pid
        });
        let Some(next) = next else { break };
        waiter = next;
    }
    Ok(false)
}

fn fcntl(cx: &mut CallContext, request: &Request) -> Result<Action> {
    if let Some(action) = control_owner(cx, request)? {
        return Ok(action);
    }
    if request.int(1) != libc::F_GETFL {
        own_descriptor(cx, request.int(0), Intent::Lock)?;
    }
    let trying = match request.int(1) {
        libc::F_SETLK | libc::F_OFD_SETLK => return Ok(Action::Pass),
        libc::F_SETLKW => request.with(1, libc::F_SETLK as u64),
        libc::F_OFD_SETLKW => request.with(1, libc::F_OFD_SETLK as u64),
        _ => return about_stream(cx, request, 0, 0),
    };
    let is_free = |result: &i64| !is(*result, libc::EAGAIN) && !is(*result, libc::EACCES);
    cx.keep_trying(request, Wait::new(Awaited::Retry, None, Restart::OnRequest), |cx| {
        let result = Some(cx.call(&trying)?).filter(is_free);
        let is_stuck = result.is_none()
            && request.earlier.is_none()
            && request.int(1) == libc::F_SETLKW
            && would_deadlock(cx, request)?;
        Ok(result.or(is_stuck.then_some(-i64::from(libc::EDEADLK))))
    })
}
