//! Reads and writes that move fewer bytes than they could, where POSIX allows that.
//!
//! A stream socket's bytes may come in any pieces, and a write that must not block may find little room. A pipe gives
//! all that it has, and takes a small write whole.

use std::fs::Metadata;
use std::os::unix::fs::FileTypeExt;

use super::context::CallContext;
use super::sockets::socket_option;
use super::transfer::{Transfer, is_nonblocking};
use crate::arch::{Call, abi};
use crate::error::Result;
use crate::schedule::{Freedom, Need};

/// How many bytes this transfer would move, if it may move fewer.
fn divisible(cx: &mut CallContext, transfer: &Transfer, meta: &Metadata) -> Result<u64> {
    let is_stream = meta.file_type().is_socket()
        && socket_option(cx, transfer.file, libc::SO_TYPE)?[0] as i32 == libc::SOCK_STREAM;
    let (process, is_nonblocking) = (cx.procfs(), is_nonblocking(cx, transfer));
    // With edge triggering, a short transfer says that the next edge is still to come.
    let is_epoll =
        |file: &i32| process.descriptor_name(*file).as_os_str() == "anon_inode:[eventpoll]";
    if (is_nonblocking && process.descriptors().iter().any(is_epoll))
        || transfer.has_flag(!libc::MSG_DONTWAIT & !libc::MSG_NOSIGNAL)
    {
        return Ok(0);
    } else if transfer.writes {
        let is_large = meta.file_type().is_fifo() && transfer.total > libc::PIPE_BUF as u64;
        return Ok(if is_nonblocking && (is_stream || is_large) { transfer.total } else { 0 });
    }
    let count = Call::new(libc::SYS_ioctl, &[transfer.file as u64, libc::FIONREAD, abi::SCRATCH]);
    let is_counted = is_stream && cx.call(&count)? == 0;
    Ok(cx
        .procfs()
        .int(abi::SCRATCH)
        .filter(|_| is_counted)
        .map_or(0, |waiting| transfer.total.min(waiting.into())))
}

/// The length to which a transfer is cut, if the run has chosen this one.
pub(super) fn shortened(
    cx: &mut CallContext,
    transfer: &Transfer,
    meta: &Metadata,
) -> Result<Option<u64>> {
    let is_awaited = cx.machine.state.choices.awaited(Freedom::Transfers) == Some(cx.thread);
    let whole = if is_awaited { divisible(cx, transfer, meta)? } else { 0 };
    let choices = &mut cx.machine.state.choices;
    if whole < 2 || !choices.takes_occasion(Freedom::Transfers) {
        return Ok(None);
    }
    let (what, length) = (if transfer.writes { "write" } else { "read" }, whole / 2);
    let text = format!("a {what} to be cut short, to {length} of {whole} bytes,");
    choices.unplaced = Some(Need { kind: Freedom::Transfers, text });
    Ok(Some(length))
}
