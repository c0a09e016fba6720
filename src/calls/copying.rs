//! The calls that move data from one descriptor to another.

use std::fs::Metadata;
use std::os::unix::fs::{FileTypeExt, MetadataExt};

use syscalls::Sysno;

use super::channels::TCP_PIECE;
use super::concealment::require_visible_descriptors;
use super::context::CallContext;
use super::output::check_copy;
use super::peers::use_socket;
use super::sockets::{is_blocking, is_ready, is_tcp, wait_on_descriptor, without_blocking};
use super::table::{Handled, handled};
use super::transfer::transfer_as;
use super::{Action, Request, fail};
use crate::arch::{Call, abi};
use crate::error::Result;
use crate::machine::is;
use crate::schedule::{Answer, Feature, Version};

/// Where bytes pass through the program's memory, clear of the arguments and paths before it.
const BUFFER: u64 = abi::SCRATCH + 0x2_0000;
const BUFFER_SIZE: u64 = 0x1_0000;
/// The kernel's `MAX_RW_COUNT`.
const MAX_COUNT: u64 = 0x7fff_f000;

pub(super) const CALLS: &[Handled] = &[
    handled(Sysno::sendfile, |cx, call| copy_between(cx, call, [1, 0], [call[2], 0], 3)),
    handled(Sysno::splice, |cx, call| copy_between(cx, call, [0, 2], [call[1], call[3]], 4)),
    handled(Sysno::copy_file_range, |cx, call| {
        copy_between(cx, call, [0, 2], [call[1], call[3]], 4)
    }),
    handled(Sysno::tee, |cx, call| copy_between(cx, call, [0, 1], [0, 0], 2)).since(Version::V2),
];

/// Has `step` move what is left of `count` bytes, until it is done or moves nothing. The kernel cuts a
/// long transfer short for any stop of ours, which the program must not see.
pub(super) fn move_all(count: u64, mut step: impl FnMut(u64, u64) -> Result<i64>) -> Result<i64> {
    let (mut done, count) = (0, count.min(MAX_COUNT));
    loop {
        let result = step(done, count - done)?;
        done += result.max(0) as u64;
        if result <= 0 || done >= count {
            return Ok(if done > 0 { done as i64 } else { result });
        }
    }
}

/// `sendfile` to an inherited stream, which is a pipe in one run and a terminal in the next.
fn send_through_memory(cx: &mut CallContext, request: &Request) -> Result<Action> {
    let (sink, source, offset) = (request[0], request[1], request[2]);
    let start = match offset {
        0 => Some(cx.procfs().descriptor_position(source as i32)),
        _ => cx.procfs().word(offset),
    };
    let Some(start) = start else { return fail(libc::EFAULT) };
    let result = move_all(request[3], |done, left| {
        let read = cx.call(&Call::new(
            libc::SYS_pread64,
            &[source, BUFFER, left.min(BUFFER_SIZE), start + done],
        ))?;
        if read <= 0 {
            return Ok(read);
        }
        let write = Request::new(
            Call::new(libc::SYS_write, &[sink, BUFFER, read as u64]),
            request.registers,
        );
        match transfer_as(cx, &write, request.number)? {
            Action::Return(written) => Ok(written),
            _ => cx.call(&write),
        }
    })?;
    let end = start + result.max(0) as u64;
    if offset == 0 {
        cx.call(&Call::new(libc::SYS_lseek, &[source, end, libc::SEEK_SET as u64]))?;
    }
    cx.procfs().write_words(offset, &[end]);
    Ok(Action::Return(result))
}

/// `ends` are the arguments with the source and the sink, and `offsets` point at their positions, or are 0.
fn copy_between(
    cx: &mut CallContext,
    request: &Request,
    ends: [usize; 2],
    offsets: [u64; 2],
    count_at: usize,
) -> Result<Action> {
    let [source, sink] = ends.map(|at| request.int(at));
    let metadata = [source, sink].map(|file| cx.procfs().descriptor_metadata(file));
    let is_file = metadata.each_ref().map(|meta| meta.as_ref().is_none_or(Metadata::is_file));
    let is_stream = metadata
        .each_ref()
        .map(|meta| meta.as_ref().is_some_and(|meta| cx.process().descriptors.is_stream(meta)));
    // The bytes of a stream must pass through the program to be recorded and checked. The callers of all
    // but `sendfile` fall back on `read` and `write`, because those calls work on few descriptors.
    if is_stream == [false, true]
        && is_file[0]
        && request.number == libc::SYS_sendfile
        && cx.has(Feature::SendfileToStream)
    {
        return send_through_memory(cx, request);
    } else if is_stream.contains(&true) {
        return fail(libc::EINVAL);
    } else if is_file == [true, true] {
        require_visible_descriptors(cx)?;
        let result = move_all(request[count_at], |_, left| cx.call(&request.with(count_at, left)))?;
        metadata[1].iter().try_for_each(|sink| cx.machine.files.require_room_in(sink, 0))?;
        check_copy(cx, request.number, [source, sink], offsets, result.max(0) as u64);
        return Ok(Action::Return(result));
    }
    metadata.iter().flatten().try_for_each(|meta| use_socket(cx, meta.ino()))?;
    cx.machine.world.may_be_ready = true;
    let has_flags = matches!(request.number, libc::SYS_splice | libc::SYS_tee);
    let mut call = request.call;
    if has_flags {
        call = call.with(count_at + 1, call[count_at + 1] | u64::from(libc::SPLICE_F_NONBLOCK));
    }
    // That flag only speaks for pipes.
    let is_pipe =
        |index: usize| metadata[index].as_ref().is_some_and(|meta| meta.file_type().is_fifo());
    let (file, events) = if is_file[0] || (is_pipe(0) && !is_file[1]) {
        (sink, libc::POLLOUT)
    } else {
        (source, libc::POLLIN)
    };
    let over_tcp = file == sink && is_tcp(cx, sink);
    let result = match cx.recorded_value() {
        Some(count @ 1..) => {
            let mut left = count;
            cx.await_outside("the same bytes to be copied", |cx| {
                left -= without_blocking(cx, file, &call.with(count_at, left as u64))?.max(0);
                Ok((left <= 0).then_some(count))
            })?
        }
        Some(result) if !is(result, libc::EAGAIN) => {
            without_blocking(cx, file, &call).map(|_| result)?
        }
        Some(result) => result,
        None if !over_tcp => without_blocking(cx, file, &call)?,
        None if is_ready(cx, file, events)? => {
            without_blocking(cx, file, &call.with(count_at, call[count_at].min(TCP_PIECE)))?
        }
        None => -i64::from(libc::EAGAIN),
    };
    cx.log(Answer::Live(result));
    check_copy(cx, request.number, [source, sink], offsets, result.max(0) as u64);
    if !is(result, libc::EAGAIN) || request.expired {
        return Ok(Action::Return(result));
    }
    let awaits_source = !is_file[0] && (is_file[1] || !is_ready(cx, source, libc::POLLIN)?);
    let (file, events) = if awaits_source { (source, libc::POLLIN) } else { (sink, libc::POLLOUT) };
    let asked_not_to = has_flags
        && request[count_at + 1] as u32 & libc::SPLICE_F_NONBLOCK != 0
        && is_pipe(usize::from(!awaits_source));
    if asked_not_to || !is_blocking(cx, file) {
        return Ok(Action::Return(result));
    }
    wait_on_descriptor(cx, request, file, events).map(Action::Block)
}
