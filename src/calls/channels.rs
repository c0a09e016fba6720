//! Pipes, sockets and eventfds. Their bytes stay live: the schedule says how many moved each time.

use std::fs::Metadata;
use std::os::unix::fs::{FileTypeExt, MetadataExt};

use super::addresses::real_destination;
use super::context::CallContext;
use super::messages::{Incoming, with_real_header};
use super::output::{check_message, check_output};
use super::peers::use_socket;
use super::sockets::{
    agree_on_readiness, is_ready, is_tcp, socket_option, wait_on_descriptor, without_blocking,
};
use super::transfer::{MESSAGE_BUFFERS, Transfer, is_nonblocking, vectored};
use super::{Action, Request};
use crate::arch::Call;
use crate::arch::abi;
use crate::error::Result;
use crate::machine::is;
use crate::model::{Awaited, Wait};
use crate::schedule::{Answer, Feature};

/// TCP's buffers are not quite the same size in every run, so a write goes in pieces of this size
/// while `poll` says that a third of the buffer is free. Then it also fits in replay.
pub(super) const TCP_PIECE: u64 = 16 << 10;
/// The offset of `msg_controllen` in a `msghdr`.
const MESSAGE_CONTROL_LENGTH: u64 = 40;

/// Moves up to `length` bytes after the first `skip`, without waiting.
fn move_part(cx: &mut CallContext, transfer: &Transfer, skip: u64, length: u64) -> Result<i64> {
    let part = transfer.part(skip, length);
    let Some(at) = transfer.flags_at else {
        // An empty `write` can mean something, such as a datagram, where an empty `writev` does not.
        if transfer.total == 0 {
            return without_blocking(cx, transfer.file, &transfer.call);
        }
        let result = cx.call(&vectored(cx, transfer, &part, libc::RWF_NOWAIT))?;
        if !is(result, libc::EOPNOTSUPP) {
            return Ok(result);
        }
        return without_blocking(cx, transfer.file, &vectored(cx, transfer, &part, 0));
    };
    let flags = transfer.call.int(at) & !libc::MSG_WAITALL | libc::MSG_DONTWAIT;
    let call = transfer.call.with(at, flags as u64);
    if at == 3 {
        let (address, size) = part.first().copied().unwrap_or((call[1], 0));
        let given = (call[4], call[5]);
        return match if transfer.writes {
            real_destination(cx, transfer.file, given, false)?
        } else {
            Ok(given)
        } {
            Ok((peer, length)) => {
                cx.call(&call.with(1, address).with(2, size).with(4, peer).with(5, length))
            }
            Err(errno) => Ok(-i64::from(errno)),
        };
    }
    // The kernel answers in the program's own `msghdr`, so that is lent our buffers.
    let (header, process) = (call[1], cx.procfs());
    let [buffers, count, _, control] = process.words(header + MESSAGE_BUFFERS).unwrap_or_default();
    process.write_words(header + MESSAGE_BUFFERS, &[abi::SCRATCH, part.len() as u64]);
    if skip > 0 {
        process.write_words(header + MESSAGE_CONTROL_LENGTH, &[0]);
    }
    // Finding the real address may use the room that the buffers are listed in.
    let make = |cx: &mut CallContext| {
        vectored(cx, transfer, &part, 0);
        cx.call(&call)
    };
    let result =
        if transfer.writes { with_real_header(cx, transfer.file, header, make) } else { make(cx) }?;
    cx.procfs().write_words(header + MESSAGE_BUFFERS, &[buffers, count]);
    if skip > 0 {
        cx.procfs().write_words(header + MESSAGE_CONTROL_LENGTH, &[control]);
    }
    Ok(result)
}

/// Moves what can be moved now. The result is a count, or an error if nothing moved.
fn move_live(cx: &mut CallContext, transfer: &Transfer, meta: &Metadata, done: u64) -> Result<i64> {
    let over_tcp = transfer.writes && meta.file_type().is_socket() && is_tcp(cx, transfer.file);
    let is_named = !cx.has(Feature::FifoOpenWaits)
        && !transfer.writes
        && meta.file_type().is_fifo()
        && cx.procfs().descriptor_name(transfer.file).is_absolute();
    let mut moved = 0;
    loop {
        let left = transfer.total - done - moved;
        let result =
            match (over_tcp || is_named) && !is_ready(cx, transfer.file, transfer.events())? {
                true => -i64::from(libc::EAGAIN),
                false => move_part(
                    cx,
                    transfer,
                    done + moved,
                    if over_tcp { left.min(TCP_PIECE) } else { left },
                )?,
            };
        moved += result.max(0) as u64;
        if result <= 0 || !over_tcp || result as u64 >= left {
            return Ok(if moved > 0 { moved as i64 } else { result });
        }
    }
}

/// Moves exactly the recorded number of bytes.
fn move_again(cx: &mut CallContext, transfer: &Transfer, done: u64, count: u64) -> Result<()> {
    let (mut moved, wanted) = (0, count.min(transfer.total - done));
    let what = format!("descriptor {} to move {wanted} bytes", transfer.file);
    let result = cx.await_outside(&what, |cx| {
        loop {
            let result = move_part(cx, transfer, done + moved, wanted - moved)?;
            let peeked = transfer.has_flag(libc::MSG_PEEK) && (result as u64) < wanted;
            if is(result, libc::EAGAIN)
                || peeked
                || (result == 0 && moved < wanted && !is_ready(cx, transfer.file, libc::POLLIN)?)
            {
                return Ok(None);
            }
            moved += result.max(0) as u64;
            if result <= 0 || moved >= wanted {
                return Ok(Some(result));
            }
        }
    })?;
    if moved < wanted && cx.machine.outcome().is_none() {
        let why = if result == 0 {
            "it was closed".to_owned()
        } else {
            std::io::Error::from_raw_os_error(-result as i32).to_string()
        };
        cx.unanswered(format!(
            "descriptor {} moved only {moved} of {wanted} bytes: {why}",
            transfer.file
        ));
    }
    Ok(())
}

/// With `MSG_PEEK` and `MSG_WAITALL`, only TCP waits for more than the `found` bytes. It polls as ready
/// meanwhile.
fn peek_at_all(
    cx: &mut CallContext,
    request: &Request,
    transfer: &Transfer,
    found: i64,
) -> Result<Action> {
    if !cx.has(Feature::ExactWaitAll)
        || request.expired
        || is_nonblocking(cx, transfer)
        || !is_tcp(cx, transfer.file)
        || agree_on_readiness(cx, transfer.file, libc::POLLRDHUP)?
    {
        return Ok(Action::Return(found));
    }
    cx.tape.progressed = false;
    Ok(Action::Block(Wait {
        what: Awaited::Retry,
        ..wait_on_descriptor(cx, request, transfer.file, libc::POLLIN)?
    }))
}

/// Moves what the recording has moved after the first `before` bytes, or else what can be moved now.
fn move_next(
    cx: &mut CallContext,
    transfer: &Transfer,
    meta: &Metadata,
    before: u64,
    recorded: Option<i64>,
) -> Result<i64> {
    match recorded {
        // What is read from a device is fed back, so nothing may make room in it now.
        Some(count @ 1..)
            if !meta.file_type().is_socket()
                && !meta.file_type().is_fifo()
                && cx.procfs().descriptor_name(transfer.file).is_absolute() =>
        {
            move_part(cx, transfer, before, count as u64).map(|_| count)
        }
        Some(count @ 1..) => move_again(cx, transfer, before, count as u64).map(|()| count),
        // A call that moves nothing can still use up a datagram, or a socket's pending error.
        Some(result) if !is(result, libc::EAGAIN) => {
            move_part(cx, transfer, before, transfer.total - before).map(|_| result)
        }
        Some(would_block) => Ok(would_block),
        None => match super::short_transfers::shortened(cx, transfer, meta)? {
            Some(length) => move_part(cx, transfer, before, length.min(transfer.total - before)),
            None => move_live(cx, transfer, meta, before),
        },
    }
}

pub(super) fn use_channel(
    cx: &mut CallContext,
    request: &Request,
    transfer: &Transfer,
    meta: &Metadata,
) -> Result<Action> {
    use_socket(cx, meta.ino())?;
    let before = request.earlier.as_ref().map_or(0, |earlier| earlier.done);
    let recorded = cx.recorded_value();
    let incoming = match transfer.call.number {
        libc::SYS_recvmsg => Some(Incoming::with_header(cx, transfer.call[1])),
        libc::SYS_recvfrom => Some(Incoming::plain(cx, transfer.call[4], transfer.call[5])),
        _ => None,
    };
    let go = |cx: &mut CallContext, call: Call| {
        move_next(cx, &transfer.made_as(call), meta, before, recorded)
    };
    let result = match incoming {
        Some(incoming) => incoming.receive(cx, &transfer.call, go)?,
        None => go(cx, transfer.call)?,
    };
    cx.log(Answer::Live(result));
    cx.machine.world.may_be_ready |= !is(result, libc::EAGAIN);
    incoming.filter(|_| result >= 0).into_iter().for_each(|message| message.disguise(cx));
    let moved = (result.max(0) as u64).min(transfer.total - before);
    let (sink, part) = (Some(transfer.file), transfer.part(before, moved));
    if transfer.writes && moved > 0 && meta.file_type().is_socket() {
        check_message(cx, transfer.named, sink, &part);
    } else if transfer.writes && moved > 0 {
        check_output(cx, transfer.named, sink, &part);
    }
    cx.tape.progressed |= moved > 0;
    let done = before + moved;
    let is_short = result > 0 && done < transfer.total;
    let asks_for_all = is_short && transfer.has_flag(libc::MSG_WAITALL) && !transfer.writes;
    if asks_for_all && transfer.has_flag(libc::MSG_PEEK) {
        return peek_at_all(cx, request, transfer, result);
    }
    let is_stream = |cx: &mut CallContext| -> Result<bool> {
        Ok(!cx.has(Feature::ExactWaitAll)
            || socket_option(cx, transfer.file, libc::SO_TYPE)?[0] as i32 == libc::SOCK_STREAM)
    };
    let unfinished = is(result, libc::EAGAIN)
        || (is_short && transfer.writes)
        || (asks_for_all && is_stream(cx)?);
    if unfinished && !request.expired && !is_nonblocking(cx, transfer) {
        let wait = wait_on_descriptor(cx, request, transfer.file, transfer.events())?;
        // A socket that is not connected polls as ready, however full the queue is that it sends to.
        let is_misled = transfer.flags_at.is_some()
            && transfer.writes
            && done == 0
            && !is_tcp(cx, transfer.file)
            && is_ready(cx, transfer.file, libc::POLLOUT)?;
        return Ok(Action::Block(Wait {
            done,
            what: if is_misled { Awaited::Retry } else { wait.what },
            ..wait
        }));
    }
    // TCP has then read all that was asked for.
    let is_content = request.expired
        && transfer.total == 0
        && is_tcp(cx, transfer.file)
        && is(result, libc::EAGAIN);
    Ok(Action::Return(if before > 0 || is_content { done as i64 } else { result }))
}
