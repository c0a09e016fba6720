//! Connections, and the calls that move whole messages.

use std::os::unix::fs::{FileTypeExt, MetadataExt};
use std::time::Duration;

use syscalls::Sysno;

use super::addresses::AddressSlot;
use super::addresses::real_destination;
use super::context::CallContext;
use super::messages::each_message;
use super::output::check_message;
use super::peers::use_socket;
use super::table::{Handled, handled};
use super::{Action, Request, fail};
use crate::arch::{Call, abi};
use crate::error::Result;
use crate::machine::{Fact, is};
use crate::model::{Awaited, Base, Restart, Wait};
use crate::schedule::{Answer, Feature, Version};

pub(super) const CALLS: &[Handled] = &[
    handled(Sysno::socketpair, pair),
    handled(Sysno::listen, listen),
    handled(Sysno::connect, connect),
    handled(Sysno::accept, accept),
    handled(Sysno::accept4, accept),
    handled(Sysno::recvmmsg, |cx, call| when_ready(cx, call, libc::POLLIN, nonblocking(call))),
    handled(Sysno::sendmmsg, |cx, call| when_ready(cx, call, libc::POLLOUT, nonblocking(call))),
    handled(Sysno::recvmmsg, each_message).since(Version::V2),
    handled(Sysno::sendmmsg, each_message).since(Version::V2),
    handled(Sysno::mq_timedreceive, |cx, call| when_ready(cx, call, libc::POLLIN, call.call)),
    handled(Sysno::mq_timedsend, |cx, call| {
        check_message(cx, call.number, None, &[(call[1], call[2])]);
        when_ready(cx, call, libc::POLLOUT, call.call)
    }),
];

fn accept(cx: &mut CallContext, request: &Request) -> Result<Action> {
    let peer = AddressSlot::of(cx, request[1], request[2]);
    let action = when_ready(cx, request, libc::POLLIN, AddressSlot::lent_to(peer, cx, request, 1))?;
    if let (Action::Return(0..), Some(peer)) = (&action, peer) {
        peer.disguise(cx);
    }
    Ok(action)
}

fn nonblocking(call: &Call) -> Call {
    call.with(3, call[3] | libc::MSG_DONTWAIT as u64)
}

pub(super) fn is_ready(cx: &mut CallContext, file: i32, events: i16) -> Result<bool> {
    Ok(cx.machine.poll(cx.thread, &[(file, events)], Duration::ZERO)? == [true])
}

pub(super) fn is_tcp(cx: &mut CallContext, file: i32) -> bool {
    let is_tcp = crate::sys::socket_protocol(&cx.procfs().descriptor(file)).starts_with("TCP");
    cx.machine.world.network.has_latency |= is_tcp;
    is_tcp
}

pub(super) fn is_blocking(cx: &CallContext, file: i32) -> bool {
    cx.procfs().descriptor_flags(file) & libc::O_NONBLOCK == 0
}

/// Makes a call while the descriptor is non-blocking.
pub(super) fn without_blocking(cx: &mut CallContext, file: i32, call: &Call) -> Result<i64> {
    let flags = cx.procfs().descriptor_flags(file);
    if flags & libc::O_NONBLOCK != 0 {
        return cx.call(call);
    }
    let set =
        |flags: i32| Call::new(libc::SYS_fcntl, &[file as u64, libc::F_SETFL as u64, flags as u64]);
    cx.call(&set(flags | libc::O_NONBLOCK))?;
    let result = cx.call(call)?;
    cx.call(&set(flags))?;
    Ok(result)
}

pub(super) fn socket_option(cx: &mut CallContext, file: i32, option: i32) -> Result<[u64; 2]> {
    cx.procfs().write_words(abi::SCRATCH, &[0, 0, 16]);
    let arguments =
        [file as u64, libc::SOL_SOCKET as u64, option as u64, abi::SCRATCH, abi::SCRATCH + 16];
    cx.call(&Call::new(libc::SYS_getsockopt, &arguments))?;
    Ok(cx.procfs().words(abi::SCRATCH).unwrap_or_default())
}

/// A wait for one descriptor, under the time-out of its socket or its call.
pub(super) fn wait_on_descriptor(
    cx: &mut CallContext,
    request: &Request,
    file: i32,
    events: i16,
) -> Result<Wait> {
    let is_socket =
        cx.procfs().descriptor_metadata(file).is_some_and(|meta| meta.file_type().is_socket());
    let is_queue = matches!(request.number, libc::SYS_mq_timedreceive | libc::SYS_mq_timedsend);
    let deadline = match &request.earlier {
        Some(earlier) => earlier.deadline,
        None if is_queue => {
            cx.read_time(request[4], 1).ok().map(|at| cx.deadline_at(Base::Wall, at.into()))
        }
        None if is_socket => {
            socket_option(
                cx,
                file,
                if events == libc::POLLIN { libc::SO_RCVTIMEO } else { libc::SO_SNDTIMEO },
            )?;
            cx.read_time(abi::SCRATCH, 1000)
                .ok()
                .filter(|&length| length > 0)
                .map(|length| cx.time().after(length))
        }
        None => None,
    };
    let restart = if is_socket && deadline.is_some() { Restart::Never } else { Restart::OnRequest };
    Ok(Wait::new(Awaited::Files(vec![(file, events)]), deadline, restart))
}

/// Whether a descriptor is ready, as an input. Replay waits until it really is.
pub(super) fn agree_on_readiness(cx: &mut CallContext, file: i32, events: i16) -> Result<bool> {
    let ready = match cx.recorded_value() {
        Some(0) => false,
        Some(_) => {
            let what = format!("descriptor {file} to be ready");
            cx.await_outside(&what, |cx| Ok(is_ready(cx, file, events)?.then_some(0)))? == 0
        }
        None => is_ready(cx, file, events)?,
    };
    cx.log(Answer::Live(ready.into()));
    Ok(ready)
}

/// A call that is done at once or not at all, and waits for the descriptor in its first argument.
fn when_ready(cx: &mut CallContext, request: &Request, events: i16, call: Call) -> Result<Action> {
    let file = request.int(0);
    cx.machine.world.may_be_ready = true;
    let attempt = |cx: &mut CallContext| -> Result<Option<i64>> {
        Ok(Some(without_blocking(cx, file, &call)?).filter(|&result| !is(result, libc::EAGAIN)))
    };
    let result = match cx.recorded_value() {
        Some(0) => None,
        Some(_) => Some(cx.await_outside(&format!("descriptor {file} to be ready"), attempt)?),
        None => attempt(cx)?,
    };
    cx.log(Answer::Live(result.is_some().into()));
    if let Some(result) = result {
        return Ok(Action::Return(result));
    }
    let is_queue = matches!(request.number, libc::SYS_mq_timedreceive | libc::SYS_mq_timedsend);
    let asked_not_to = matches!(request.number, libc::SYS_recvmmsg | libc::SYS_sendmmsg)
        && request.int(3) & libc::MSG_DONTWAIT != 0;
    match request.expired {
        true if is_queue => fail(libc::ETIMEDOUT),
        false if is_blocking(cx, file) && !asked_not_to => {
            wait_on_descriptor(cx, request, file, events).map(Action::Block)
        }
        _ => fail(libc::EAGAIN),
    }
}

fn pair(cx: &mut CallContext, request: &Request) -> Result<Action> {
    let result = cx.call(request)?;
    let process = cx.procfs();
    let inode = |offset: u64| {
        Some(process.descriptor_metadata(process.int(request[3] + offset)? as i32)?.ino())
    };
    let ends: Vec<u64> = [0, 4].into_iter().filter(|_| result == 0).filter_map(inode).collect();
    cx.machine.world.network.socket_pairs.extend(ends);
    Ok(Action::Return(result))
}

fn listen(cx: &mut CallContext, request: &Request) -> Result<Action> {
    is_tcp(cx, request.int(0));
    cx.machine.world.network.listens = true;
    if !cx.has(Feature::SocketAddresses) {
        cx.learn(Fact::Listens);
    }
    cx.call(request).map(Action::Return)
}

fn connect(cx: &mut CallContext, request: &Request) -> Result<Action> {
    let file = request.int(0);
    cx.machine.world.may_be_ready = true;
    if request.earlier.as_ref().is_none_or(|earlier| earlier.what == Awaited::Retry) {
        let result = match real_destination(cx, file, (request[1], request[2]), true)? {
            Ok((address, length)) => {
                without_blocking(cx, file, &request.with(1, address).with(2, length))?
            }
            Err(errno) => -i64::from(errno),
        };
        let started = result == 0 || is(result, libc::EINPROGRESS);
        cx.machine.world.network.connects |= started;
        if started && !cx.machine.world.network.listens {
            cx.learn(Fact::Connects);
        }
        is_tcp(cx, file);
        let result = cx.agree(result);
        match is_blocking(cx, file) {
            // The queue of a local socket is full.
            true if is(result, libc::EAGAIN) => {
                return Ok(Action::Block(Wait::new(Awaited::Retry, None, Restart::OnRequest)));
            }
            true if is(result, libc::EINPROGRESS) => {}
            _ => return Ok(Action::Return(result)),
        }
    }
    if agree_on_readiness(cx, file, libc::POLLOUT)? {
        let error = socket_option(cx, file, libc::SO_ERROR)?[0] as i32;
        let socket = cx.procfs().descriptor_metadata(file).filter(|_| error == 0);
        socket.map_or(Ok(()), |socket| use_socket(cx, socket.ino()))?;
        return fail(error);
    }
    if request.expired {
        fail(libc::EINPROGRESS)
    } else {
        wait_on_descriptor(cx, request, file, libc::POLLOUT).map(Action::Block)
    }
}
