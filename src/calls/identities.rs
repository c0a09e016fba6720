//! The calls that take or give the id of a process, a thread or a process group.

use syscalls::Sysno;

use super::context::CallContext;
use super::table::{Clocked, Handled, Handler, handled};
use super::{Action, Request, fail};
use crate::arch::{Call, abi};
use crate::error::Result;
use crate::machine::Fact;
use crate::schedule::{Feature, ProcessId, Version};
use crate::tracee::When;

const fn new(call: Sysno, handler: Handler) -> Handled {
    handled(call, handler).since(Version::V2)
}

/// What `libc` lacks: commands of `fcntl`, the kind of owner that is a group, and requests of `ioctl`.
pub(super) const F_SETOWN_EX: i32 = 15;
pub(super) const F_GETOWN_EX: i32 = 16;
const F_OWNER_PGRP: u32 = 2;
pub(super) const FIOSETOWN: u32 = 0x8901;
pub(super) const SIOCSPGRP: u32 = 0x8902;
pub(super) const FIOGETOWN: u32 = 0x8903;
pub(super) const SIOCGPGRP: u32 = 0x8904;
/// Offsets of the pid in a `struct flock` and in a `struct signalfd_siginfo`, and the size of that.
const LOCK_PID: u64 = 24;
const SIGNALFD_PID: u64 = 12;
const SIGNALFD_SIZE: usize = 128;

pub(super) const CALLS: &[Handled] = &[
    handled(Sysno::getpid, |cx, _| Ok(Action::Return(cx.process().pid.into()))),
    handled(Sysno::getppid, parent),
    handled(Sysno::pidfd_open, with_ids::<0b1>),
    handled(Sysno::setpgid, |cx, call| {
        let group = i64::from(cx.ids().real_group(call.int(1))) as u64;
        cx.call(&cx.ids().translate(call, 0b1).with(1, group)).map(Action::Return)
    }),
    handled(Sysno::getpgid, with_ids::<0b1>),
    handled(Sysno::getsid, with_ids::<0b1>),
    new(Sysno::getpgid, gives_id::<0b1>),
    new(Sysno::getsid, gives_id::<0b1>),
    new(Sysno::getpgrp, gives_id::<0>),
    new(Sysno::setsid, gives_id::<0>),
    handled(Sysno::getpriority, priority),
    handled(Sysno::setpriority, priority),
    handled(Sysno::sched_getparam, with_ids::<0b1>),
    handled(Sysno::sched_setparam, with_ids::<0b1>),
    handled(Sysno::sched_getscheduler, with_ids::<0b1>),
    handled(Sysno::sched_setscheduler, with_ids::<0b1>),
    handled(Sysno::sched_getattr, with_ids::<0b1>),
    handled(Sysno::sched_setattr, with_ids::<0b1>),
    handled(Sysno::process_vm_readv, with_ids::<0b1>),
    new(Sysno::process_vm_writev, with_ids::<0b1>),
    new(Sysno::get_robust_list, with_ids::<0b1>),
    new(Sysno::kcmp, with_ids::<0b11>),
    new(Sysno::migrate_pages, with_ids::<0b1>),
    new(Sysno::move_pages, with_ids::<0b1>),
    new(Sysno::perf_event_open, with_ids::<0b10>),
    new(Sysno::ioprio_get, io_priority),
    new(Sysno::ioprio_set, io_priority),
    new(Sysno::capget, capabilities),
    new(Sysno::capset, capabilities),
    new(Sysno::getsockopt, peer_credentials).when(When::OneOf(2, &[libc::SO_PEERCRED as u32])),
    changes_user(Sysno::setuid),
    changes_user(Sysno::setfsuid),
    changes_user(Sysno::setreuid),
    changes_user(Sysno::setresuid),
];

const fn changes_user(call: Sysno) -> Handled {
    let make = |cx: &mut CallContext, _: &Request| {
        cx.machine.world.has_other_users = true;
        Ok(Action::Pass)
    };
    new(call, make).clocked(Clocked::Never)
}

fn io_priority(cx: &mut CallContext, request: &Request) -> Result<Action> {
    const OF_USER: i32 = 3;
    cx.call(&cx.ids().translate(request, if request.int(0) == OF_USER { 0 } else { 0b10 }))
        .map(Action::Return)
}

/// Their header has a version, and then a pid.
fn capabilities(cx: &mut CallContext, request: &Request) -> Result<Action> {
    let at = request[0].wrapping_add(4);
    let Some(seen) = cx.procfs().int(at).filter(|&seen| seen as i32 > 0) else {
        return Ok(Action::Pass);
    };
    cx.procfs().write_int(at, cx.ids().real(seen as i32) as u32);
    let result = cx.call(request)?;
    cx.procfs().write_int(at, seen);
    Ok(Action::Return(result))
}

impl CallContext<'_> {
    /// The id by which the program is to know a task that it has just made.
    pub(super) fn new_id(&mut self, real: i32) -> i32 {
        let live = if self.is_virtual() { self.ids().unused() } else { real };
        self.agree(live.into()) as i32
    }

    /// The id by which it is to know any task or group. That of a stranger is an input.
    pub(super) fn seen_id(&mut self, real: i32) -> i32 {
        let live = self.ids().seen(real);
        let seen = self.agree(live.into()) as i32;
        if real > 1 && seen > 1 && !self.ids().is_known(seen) {
            self.machine.world.ids.introduce(real, seen);
        }
        seen
    }

    /// The same for one in the program's memory. A negative one is a group.
    pub(super) fn disguise_id_at(&mut self, address: u64) {
        if let Some(real) = self
            .procfs()
            .int(address)
            .map(|real| real as i32)
            .filter(|_| self.has(Feature::AllIdsTranslated))
        {
            let seen =
                self.seen_id(real.wrapping_abs()).wrapping_mul(if real < 0 { -1 } else { 1 });
            self.procfs().write_int(address, seen as u32);
        }
    }
}

fn with_ids<const WHICH: u8>(cx: &mut CallContext, request: &Request) -> Result<Action> {
    cx.call(&cx.ids().translate(request, WHICH)).map(Action::Return)
}

fn gives_id<const WHICH: u8>(cx: &mut CallContext, request: &Request) -> Result<Action> {
    let result = cx.call(&cx.ids().translate(request, WHICH))?;
    Ok(Action::Return(if result > 0 { cx.seen_id(result as i32).into() } else { result }))
}

fn priority(cx: &mut CallContext, request: &Request) -> Result<Action> {
    if request[0] as u32 == libc::PRIO_USER {
        Ok(Action::Pass)
    } else {
        with_ids::<0b10>(cx, request)
    }
}

/// An orphan sees init, although it really comes to prep-gdb.
fn parent(cx: &mut CallContext, _: &Request) -> Result<Action> {
    let parent = match cx.own().process {
        ProcessId::FIRST => {
            cx.learn(Fact::AsksForIds);
            cx.process().parent
        }
        own => cx.machine.parent_of(own).map_or(1, |parent| cx.machine.world.process(parent).pid),
    };
    Ok(Action::Return(parent.into()))
}

/// Makes a call that writes an id at this address.
fn writing_id(cx: &mut CallContext, call: &Call, address: u64) -> Result<Action> {
    let result = cx.call(call)?;
    if result == 0 {
        cx.disguise_id_at(address);
    }
    Ok(Action::Return(result))
}

fn peer_credentials(cx: &mut CallContext, request: &Request) -> Result<Action> {
    if request.int(1) == libc::SOL_SOCKET {
        writing_id(cx, request, request[3])
    } else {
        Ok(Action::Pass)
    }
}

/// The commands of `fcntl` that have an id. `None` for any other.
pub(super) fn control_owner(cx: &mut CallContext, request: &Request) -> Result<Option<Action>> {
    Ok(Some(match request.int(1) {
        libc::F_SETOWN => with_ids::<0b100>(cx, request)?,
        F_SETOWN_EX => {
            let Some(both) = cx.procfs().word(request[2]) else {
                return fail(libc::EFAULT).map(Some);
            };
            let (kind, seen) = (both as u32, (both >> 32) as i32);
            let real =
                if kind == F_OWNER_PGRP { cx.ids().real_group(seen) } else { cx.ids().real(seen) };
            cx.procfs()
                .write_words(abi::SCRATCH, &[u64::from(real as u32) << 32 | u64::from(kind)]);
            Action::Return(cx.call(&request.with(2, abi::SCRATCH))?)
        }
        libc::F_GETOWN => gives_id::<0>(cx, request)?,
        F_GETOWN_EX => writing_id(cx, request, request[2] + 4)?,
        libc::F_GETLK => writing_id(cx, request, request[2] + LOCK_PID)?,
        _ => return Ok(None),
    }))
}

/// The same for `ioctl`.
pub(super) fn control_group(cx: &mut CallContext, request: &Request) -> Result<Option<Action>> {
    let is_one_of = |requests: &[u32]| {
        requests.contains(&(request[1] as u32)) && cx.has(Feature::AllIdsTranslated)
    };
    if is_one_of(&[FIOGETOWN, SIOCGPGRP]) {
        return writing_id(cx, request, request[2]).map(Some);
    }
    if is_one_of(&[libc::TIOCGPGRP as u32, libc::TIOCGSID as u32]) {
        // Whether there is a terminal at all is an input too.
        let result = cx.input(&[(request[2], 4)], |cx| {
            let result = cx.call(request)?;
            cx.procfs()
                .int(request[2])
                .filter(|_| result == 0)
                .map(|real| cx.procfs().write_int(request[2], cx.ids().seen(real as i32) as u32));
            Ok(result)
        })?;
        return Ok(Some(Action::Return(result)));
    }
    let Some(seen) = cx
        .procfs()
        .int(request[2])
        .filter(|_| is_one_of(&[FIOSETOWN, SIOCSPGRP, libc::TIOCSPGRP as u32]))
    else {
        return Ok(None);
    };
    let real = if request[1] as u32 == libc::TIOCSPGRP as u32 {
        cx.ids().real_group(seen as i32)
    } else {
        cx.ids().real(seen as i32)
    };
    cx.procfs().write_int(abi::SCRATCH, real as u32);
    let result = cx.call(&request.with(2, abi::SCRATCH))?;
    Ok(Some(Action::Return(cx.agree(result))))
}

/// For what a live read has just taken from a signalfd.
pub(super) fn disguise_signal_senders(cx: &CallContext, address: u64, length: u64) {
    for at in (address..address + length).step_by(SIGNALFD_SIZE).map(|start| start + SIGNALFD_PID) {
        cx.procfs()
            .int(at)
            .map(|real| cx.procfs().write_int(at, cx.ids().seen(real as i32) as u32));
    }
}
