//! The kernel's asynchronous input and output. A request is complete when `io_submit` returns, unless it is a poll,
//! so the program sees the same in every run.

use std::time::Duration;

use syscalls::Sysno;

use super::context::CallContext;
use super::output::check_output;
use super::table::{Handled, handled};
use super::{Action, Request, fail};
use crate::arch::abi;
use crate::error::Result;
use crate::machine::Fact;
use crate::model::{Awaited, Restart, Wait};
use crate::schedule::Version;

pub(super) const CALLS: &[Handled] = &[
    handled(Sysno::io_setup, |cx, _| {
        cx.learn(Fact::CannotBeCopied);
        Ok(Action::Pass)
    })
    .since(Version::V2),
    handled(Sysno::io_submit, submit).since(Version::V2),
    handled(Sysno::io_getevents, events).since(Version::V2),
    handled(Sysno::io_pgetevents, events).since(Version::V2),
];

/// Commands of a `struct iocb`.
const WRITE: u16 = 1;
const POLL: u16 = 5;
const PAUSE: Duration = Duration::from_micros(100);

/// How many events are waiting. A context is the address of its ring, which begins with an id, its length, its head and its tail.
fn completed(cx: &CallContext, context: u64) -> Option<u64> {
    let [first, second] = cx.procfs().words(context)?;
    let (length, head, tail) = (first >> 32, second & 0xffff_ffff, second >> 32);
    (tail + length).checked_sub(head)?.checked_rem(length)
}

fn submit(cx: &mut CallContext, request: &Request) -> Result<Action> {
    let (before, count) = (completed(cx, request[0]), cx.call(request)?);
    let mut expected = before.unwrap_or(0);
    for index in 0..count.max(0) as u64 {
        let block =
            cx.procfs().word(request[2] + 8 * index).and_then(|address| cx.procfs().words(address));
        let [_, _, command, buffer, length] = block.unwrap_or_default();
        expected += u64::from(command as u16 != POLL);
        if command as u16 == WRITE {
            check_output(cx, request.number, Some((command >> 32) as i32), &[(buffer, length)]);
        }
    }
    while completed(cx, request[0]).is_some_and(|now| now < expected)
        && cx.machine.must_stop().is_none()
    {
        cx.machine.poll(cx.thread, &[], PAUSE)?;
    }
    cx.machine.world.may_be_ready = true;
    Ok(Action::Return(count))
}

fn events(cx: &mut CallContext, request: &Request) -> Result<Action> {
    let length = match (request[4] != 0).then(|| cx.read_time(request[4], 1)).transpose() {
        Ok(length) => length,
        Err(errno) => return fail(errno),
    };
    let is_over = request.expired
        || length == Some(0)
        || !(0..=request[2] as i64).contains(&(request[1] as i64));
    let wait = Wait::new(Awaited::Retry, cx.deadline_of(request, length), Restart::Never);
    cx.keep_trying(request, wait, |cx| {
        let is_ready = is_over || completed(cx, request[0]).is_none_or(|count| count >= request[1]);
        cx.procfs().write_words(abi::SCRATCH, &[0, 0]);
        is_ready.then(|| cx.call(&request.with(4, abi::SCRATCH))).transpose()
    })
}
