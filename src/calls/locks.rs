//! File locks, and the queues and semaphores of System V. None can be polled, so they are tried again.

use syscalls::Sysno;

use super::context::CallContext;
use super::files::about_stream;
use super::identities::{F_GETOWN_EX, F_SETOWN_EX, control_owner};
use super::output::check_message;
use super::table::{Clocked, Handled, call_name, handled};
use super::{Action, Request, fail};
use crate::arch::{Call, abi};
use crate::error::Result;
use crate::machine::{Fact, is};
use crate::model::{Awaited, Restart, Wait};
use crate::schedule::Version;
use crate::tracee::When;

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
    handled(Sysno::msgget, named_object).clocked(Clocked::Never),
    handled(Sysno::semget, named_object).clocked(Clocked::Never),
    handled(Sysno::shmget, named_object).clocked(Clocked::Never),
    handled(Sysno::mq_open, named_object).clocked(Clocked::Never),
    handled(Sysno::mq_unlink, named_object).clocked(Clocked::Never),
    handled(Sysno::fcntl, fcntl).when(When::OneOf(1, COMMANDS)),
    handled(Sysno::flock, |cx, call| {
        cx.machine.note_use_of_real_file(call.int(0), "locks");
        without_waiting(cx, call, 1, libc::LOCK_NB, libc::EAGAIN, Restart::OnRequest)
    }),
    handled(Sysno::msgsnd, |cx, call| {
        // The message's type comes before its text.
        check_message(cx, call.number, None, &[(call[1], call[2].saturating_add(8))]);
        without_waiting(cx, call, 3, libc::IPC_NOWAIT, libc::EAGAIN, Restart::Never)
    }),
    handled(Sysno::msgrcv, |cx, call| {
        without_waiting(cx, call, 4, libc::IPC_NOWAIT, libc::ENOMSG, Restart::Never)
    }),
    handled(Sysno::semop, semaphore),
    handled(Sysno::semtimedop, semaphore),
];

fn named_object(cx: &mut CallContext, request: &Request) -> Result<Action> {
    cx.learn(Fact::CannotBeCopied);
    if request.number == libc::SYS_mq_open || request.int(0) != libc::IPC_PRIVATE {
        cx.machine.note_shared(&format!("calls {} with a name", call_name(request.number)));
    }
    Ok(Action::Pass)
}

/// A call that has a flag, in argument `at`, which makes it fail with `busy` instead of waiting.
fn without_waiting(
    cx: &mut CallContext,
    request: &Request,
    at: usize,
    flag: i32,
    busy: i32,
    restart: Restart,
) -> Result<Action> {
    if request.int(at) & flag != 0 {
        return Ok(Action::Pass);
    }
    let call = request.with(at, request[at] | flag as u64);
    cx.keep_trying(request, Wait::new(Awaited::Retry, None, restart), |cx| {
        Ok(Some(cx.call(&call)?).filter(|&result| !is(result, busy)))
    })
}

fn fcntl(cx: &mut CallContext, request: &Request) -> Result<Action> {
    if let Some(action) = control_owner(cx, request)? {
        return Ok(action);
    }
    if request.int(1) != libc::F_GETFL {
        cx.machine.note_use_of_real_file(request.int(0), "locks");
    }
    let trying = match request.int(1) {
        libc::F_SETLK | libc::F_OFD_SETLK => return Ok(Action::Pass),
        libc::F_SETLKW => request.with(1, libc::F_SETLK as u64),
        libc::F_OFD_SETLKW => request.with(1, libc::F_OFD_SETLK as u64),
        _ => return about_stream(cx, request, 0, 0),
    };
    let is_free = |result: &i64| !is(*result, libc::EAGAIN) && !is(*result, libc::EACCES);
    cx.keep_trying(request, Wait::new(Awaited::Retry, None, Restart::OnRequest), |cx| {
        Ok(Some(cx.call(&trying)?).filter(is_free))
    })
}

/// System V semaphores.
fn semaphore(cx: &mut CallContext, request: &Request) -> Result<Action> {
    let operations = cx.procfs().read_some(request[1], 6 * request[2].min(500) as usize);
    let nonblocking = operations.chunks(6).any(|operation| {
        operation.get(5).is_some_and(|flags| i32::from(*flags) << 8 & libc::IPC_NOWAIT != 0)
    });
    let timed = request.number == libc::SYS_semtimedop && request[3] != 0;
    let length = match timed.then(|| cx.read_time(request[3], 1)).transpose() {
        Ok(length) => length,
        Err(errno) => return fail(errno),
    };
    let has_expired = request.expired
        || length == Some(0)
        || (timed && request.earlier.is_some() && cx.version() == Version::V1);
    let wait = Wait::new(Awaited::Retry, cx.deadline_of(request, length), Restart::Never);
    cx.keep_trying(request, wait, |cx| {
        cx.procfs().write_words(abi::SCRATCH, &[0, 0]);
        let result = cx.call(&Call::new(
            libc::SYS_semtimedop,
            &[request[0], request[1], request[2], abi::SCRATCH],
        ))?;
        Ok(Some(result).filter(|&result| nonblocking || has_expired || !is(result, libc::EAGAIN)))
    })
}
