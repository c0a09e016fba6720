//! The message queues, semaphores and shared memory of System V. None can be polled, so a call that would
//! wait is tried again. An object's id is an input, which a replay translates to its own object's.

use syscalls::Sysno;

use super::context::CallContext;
use super::output::check_message;
use super::table::{Clocked, Handled, Handler, call_name, handled};
use super::{Action, Request, fail};
use crate::arch::{Call, abi};
use crate::error::Result;
use crate::machine::{Fact, is};
use crate::model::{Awaited, Base, IpcKind, IpcObject, Restart, SECOND, Wait};
use crate::schedule::{Feature, Version};

const fn new(call: Sysno, handler: Handler) -> Handled {
    handled(call, handler).since(Version::V2)
}

pub(super) const CALLS: &[Handled] = &[
    handled(Sysno::msgget, named_object).clocked(Clocked::Never),
    handled(Sysno::semget, named_object).clocked(Clocked::Never),
    handled(Sysno::shmget, named_object).clocked(Clocked::Never),
    handled(Sysno::mq_open, named_object).clocked(Clocked::Never),
    handled(Sysno::mq_unlink, named_object).clocked(Clocked::Never),
    new(Sysno::msgget, get),
    new(Sysno::semget, get),
    new(Sysno::shmget, get),
    new(Sysno::msgctl, control),
    new(Sysno::semctl, control),
    new(Sysno::shmctl, control),
    handled(Sysno::shmat, |cx, request| {
        let call = on_real_object(cx, request, true);
        let result = cx.call(&call)?;
        cx.machine.find_shared_memory();
        Ok(Action::Return(result))
    })
    .clocked(Clocked::Never),
    handled(Sysno::msgsnd, |cx, call| {
        // The message's type comes before its text.
        check_message(cx, call.number, None, &[(call[1], call[2].saturating_add(8))]);
        message(cx, call, 3, libc::EAGAIN)
    }),
    handled(Sysno::msgrcv, |cx, call| message(cx, call, 4, libc::ENOMSG)),
    handled(Sysno::semop, semaphore),
    handled(Sysno::semtimedop, semaphore),
];

/// What `IPC_STAT` gives: its size, and the offsets of the times of use, the time of the last change, and the pids.
struct IpcStatus(u64, &'static [u64], u64, &'static [u64]);

fn kind_of(call: &Call) -> IpcKind {
    match call_name(call.number).get(..3) {
        Some("msg") => IpcKind::Queue,
        Some("sem") => IpcKind::Semaphores,
        _ => IpcKind::Memory,
    }
}

fn seconds(cx: &CallContext) -> u64 {
    (cx.time().reading(Some(Base::Wall)) / i128::from(SECOND)) as u64
}

fn on_real_object(cx: &mut CallContext, call: &Call, uses_it: bool) -> Call {
    let now = seconds(cx);
    let Some(object) = cx.machine.world.ipc_objects.get_mut(&(kind_of(call), call.int(0))) else {
        return *call;
    };
    object.used = if uses_it { now } else { object.used };
    call.with(0, object.real as u64)
}

fn named_object(cx: &mut CallContext, request: &Request) -> Result<Action> {
    cx.learn(Fact::CannotBeCopied);
    if request.number == libc::SYS_mq_open || request.int(0) != libc::IPC_PRIVATE {
        cx.machine.note_shared(&format!("calls {} with a name", call_name(request.number)));
    }
    Ok(Action::Pass)
}

fn get(cx: &mut CallContext, request: &Request) -> Result<Action> {
    named_object(cx, request)?;
    let real = cx.call(request)?;
    if real < 0 {
        return Ok(Action::Return(real));
    }
    let (seen, now, is_private) =
        (cx.agree(real), seconds(cx), request.int(0) == libc::IPC_PRIVATE);
    let object = IpcObject { real: real as i32, is_private, used: now, changed: now };
    cx.machine.world.ipc_objects.entry((kind_of(request), seen as i32)).or_insert(object);
    Ok(Action::Return(seen))
}

fn status(cx: &mut CallContext, request: &Request, call: &Call, address: u64) -> Result<i64> {
    let IpcStatus(size, uses, change, pids) = match kind_of(call) {
        IpcKind::Queue => IpcStatus(120, &[48, 56], 64, &[96, 100]),
        IpcKind::Semaphores => IpcStatus(104, &[48], 64, &[]),
        IpcKind::Memory => IpcStatus(112, &[56, 64], 72, &[80, 84]),
    };
    let object = cx.machine.world.ipc_objects.get(&(kind_of(call), request.int(0))).copied();
    cx.input(&[(address, size)], |cx| {
        let (result, process) = (cx.call(call)?, cx.procfs());
        for at in pids.iter().map(|offset| address + offset).filter(|_| result == 0) {
            process.int(at).map(|real| process.write_int(at, cx.ids().seen(real as i32) as u32));
        }
        if let Some(object) = object.filter(|_| result == 0 && cx.is_virtual()) {
            let times = uses
                .iter()
                .map(|offset| (address + offset, object.used))
                .chain([(address + change, object.changed)]);
            times
                .filter(|&(at, _)| process.word(at) != Some(0))
                .for_each(|(at, time)| _ = process.write_words(at, &[time]));
        }
        Ok(result)
    })
}

/// The kernel does not know who waits for a semaphore to rise or, with `for_zero`, to fall.
fn waiters(cx: &CallContext, request: &Request, for_zero: bool) -> i64 {
    let waits = cx
        .machine
        .world
        .live()
        .iter()
        .filter_map(|&thread| Some((thread, cx.machine.world.thread(thread).wait()?.call?.0)));
    let on_set = waits.filter(|(_, call)| {
        [libc::SYS_semop, libc::SYS_semtimedop].contains(&call.number)
            && call.int(0) == request.int(0)
    });
    let is_wanted = |&[number, _, low, high, ..]: &[u8; 6]| {
        let change = i16::from_le_bytes([low, high]);
        number == request[1] as u8 && if for_zero { change == 0 } else { change < 0 }
    };
    on_set
        .filter(|(thread, call)| {
            cx.machine
                .procfs_of(*thread)
                .read_some(call[1], 6 * call[2].min(500) as usize)
                .as_chunks()
                .0
                .iter()
                .any(is_wanted)
        })
        .count() as i64
}

fn control(cx: &mut CallContext, request: &Request) -> Result<Action> {
    let (kind, now) = (kind_of(request), seconds(cx));
    let at = if kind == IpcKind::Semaphores { 2 } else { 1 };
    let (command, key) = (request.int(at) & 0xff, (kind, request.int(0)));
    // The later commands of each kind take an index into the kernel's table.
    let has_id = command <= libc::IPC_STAT
        || (kind == IpcKind::Semaphores && (libc::GETPID..=libc::SETALL).contains(&command))
        || (kind == IpcKind::Memory && [libc::SHM_LOCK, libc::SHM_UNLOCK].contains(&command));
    let call = if has_id { on_real_object(cx, request, false) } else { request.call };
    if command == libc::IPC_STAT {
        return status(cx, request, &call, request[at + 1]).map(Action::Return);
    }
    let result = cx.call(&call)?;
    let object = cx.machine.world.ipc_objects.get_mut(&key).filter(|_| result == 0);
    Ok(Action::Return(match (command, object) {
        (libc::IPC_RMID, Some(object)) => {
            object.is_private = false;
            result
        }
        (libc::IPC_SET, Some(object)) => {
            object.changed = now;
            result
        }
        (libc::GETPID, _) if kind == IpcKind::Semaphores && result > 0 => {
            cx.seen_id(result as i32).into()
        }
        (libc::GETNCNT | libc::GETZCNT, _) if kind == IpcKind::Semaphores && result >= 0 => {
            result + waiters(cx, request, command == libc::GETZCNT)
        }
        _ => result,
    }))
}

/// To one that was waiting for it, an object that has gone is no wrong argument.
fn after_waiting(request: &Request, result: i64) -> i64 {
    if request.earlier.is_some() && is(result, libc::EINVAL) {
        -i64::from(libc::EIDRM)
    } else {
        result
    }
}

/// The flags are in argument `at`. With `IPC_NOWAIT`, the call fails with `busy` instead of waiting.
fn message(cx: &mut CallContext, request: &Request, at: usize, busy: i32) -> Result<Action> {
    let call = on_real_object(cx, request, true);
    if request.int(at) & libc::IPC_NOWAIT != 0 {
        return cx.call(&call).map(Action::Return);
    }
    let call = call.with(at, call[at] | libc::IPC_NOWAIT as u64);
    cx.keep_trying(request, Wait::new(Awaited::Retry, None, Restart::Never), |cx| {
        Ok(Some(after_waiting(request, cx.call(&call)?)).filter(|&result| !is(result, busy)))
    })
}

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
        || (timed && request.earlier.is_some() && !cx.has(Feature::SemaphoreTimeOuts));
    let set = on_real_object(cx, request, true)[0];
    let wait = Wait::new(Awaited::Retry, cx.deadline_of(request, length), Restart::Never);
    cx.keep_trying(request, wait, |cx| {
        cx.procfs().write_words(abi::SCRATCH, &[0, 0]);
        let result = cx
            .call(&Call::new(libc::SYS_semtimedop, &[set, request[1], request[2], abi::SCRATCH]))?;
        Ok(Some(after_waiting(request, result))
            .filter(|&result| nonblocking || has_expired || !is(result, libc::EAGAIN)))
    })
}
