//! Real-time scheduling policies.
//!
//! A real-time thread would keep prep-gdb off the processor that they share. So the model keeps its policy, and the kernel
//! has it only during a call that asks about it or changes it.

use syscalls::Sysno;

use super::context::CallContext;
use super::table::{Handled, handled};
use super::{Action, Request};
use crate::error::Result;
use crate::model::Priority;
use crate::schedule::Version;
use crate::sys;

pub(super) const CALLS: &[Handled] = &[
    handled(Sysno::sched_getparam, under_policy).since(Version::V2),
    handled(Sysno::sched_setparam, under_policy).since(Version::V2),
    handled(Sysno::sched_getscheduler, under_policy).since(Version::V2),
    handled(Sysno::sched_setscheduler, under_policy).since(Version::V2),
    handled(Sysno::sched_getattr, under_policy).since(Version::V2),
    handled(Sysno::sched_setattr, under_policy).since(Version::V2),
    handled(Sysno::sched_rr_get_interval, under_policy).since(Version::V2),
];

fn under_policy(cx: &mut CallContext, request: &Request) -> Result<Action> {
    let call = cx.ids().translate(request, 0b1);
    let named = match request.int(0) {
        0 => Some(cx.thread),
        tid => cx.machine.world.thread_with_tid(tid),
    };
    let Some(thread) = named.filter(|&thread| !cx.machine.world.thread(thread).has_exited()) else {
        return cx.call(&call).map(Action::Return);
    };
    let (tid, before) = (cx.machine.tid(thread).0, cx.machine.world.thread(thread).priority);
    if before.is_real_time() {
        sys::set_policy(tid, before.policy, before.level);
    }
    let result = cx.call(&call)?;
    let (policy, level) = sys::policy(tid);
    let after = Priority { policy, level };
    if after.is_real_time() {
        sys::set_policy(tid, libc::SCHED_OTHER | policy & libc::SCHED_RESET_ON_FORK, 0);
    }
    cx.machine.world.set_priority(thread, after);
    Ok(Action::Return(result))
}
