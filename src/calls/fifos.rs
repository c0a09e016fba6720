//! Opening a FIFO, which waits until its other end is open too.

use std::fs::File;
use std::os::unix::fs::OpenOptionsExt;

use nix::fcntl::{SpliceFFlags, tee};

use super::context::CallContext;
use super::sockets::is_ready;
use super::{Action, Request};
use crate::arch::Call;
use crate::error::Result;
use crate::machine::is;
use crate::model::{Awaited, Restart, Wait};
use crate::schedule::Feature;

/// Whether a writer has the FIFO open, or has had since the program opened it.
fn has_met_writer(cx: &mut CallContext, file: i32) -> Result<bool> {
    // An empty FIFO gives `tee` its end without a writer, and `EAGAIN` with one.
    let own = File::options()
        .read(true)
        .custom_flags(libc::O_NONBLOCK)
        .open(cx.procfs().descriptor(file));
    let peek = |(fifo, pipe): (File, (_, std::io::PipeWriter))| {
        tee(&fifo, &pipe.1, 1, SpliceFFlags::SPLICE_F_NONBLOCK)
    };
    let has_writer = own.ok().zip(std::io::pipe().ok()).map(peek) != Some(Ok(0));
    Ok(has_writer || is_ready(cx, file, libc::POLLIN)?)
}

/// `at` is the argument with the path. A reader has its descriptor while it waits, since that is what lets
/// the writer go on.
pub(super) fn open_fifo(cx: &mut CallContext, request: &Request, at: usize) -> Result<Action> {
    let call = request.with(at + 1, request[at + 1] | libc::O_NONBLOCK as u64);
    let awaits_writer =
        request.int(at + 1) & libc::O_ACCMODE == libc::O_RDONLY && cx.has(Feature::FifoOpenWaits);
    cx.machine.world.may_be_ready = true;
    let open = |cx: &mut CallContext| -> Result<i64> {
        let result = cx.call(&call)?;
        if result >= 0 {
            cx.call(&Call::new(
                libc::SYS_fcntl,
                &[result as u64, libc::F_SETFL as u64, request[at + 1]],
            ))?;
            cx.machine.world.retry_soon();
        }
        Ok(result)
    };
    let wait = Wait::new(Awaited::Retry, None, Restart::OnRequest);
    if !awaits_writer {
        return cx.keep_trying(request, wait, |cx| {
            Ok(Some(open(cx)?).filter(|&result| !is(result, libc::ENXIO)))
        });
    }
    let file = match request.earlier.as_ref().and_then(|earlier| earlier.opened) {
        Some(file) => file,
        None => match open(cx)? {
            error @ ..0 => return Ok(Action::Return(error)),
            file => file as i32,
        },
    };
    cx.tape.progressed |= request.earlier.is_none();
    cx.keep_trying(request, Wait { opened: Some(file), ..wait }, |cx| {
        Ok(has_met_writer(cx, file)?.then_some(file.into()))
    })
}
