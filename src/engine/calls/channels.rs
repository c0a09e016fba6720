//! Pipes, sockets and eventfds. Their bytes stay live: the schedule says how many moved each time.

use std::fs::Metadata;
use std::os::unix::fs::FileTypeExt;

use super::transfer::{MESSAGE_BUFFERS, Transfer};
use super::{Action, Request, is};
use crate::arch::abi;
use crate::engine::Engine;
use crate::engine::thread::Wait;
use crate::error::Result;
use crate::schedule::Answer;

/// TCP's buffers are not quite the same size in every run, so a write goes in pieces of this size
/// while `poll` says that a third of the buffer is free. Then it also fits in replay.
const TCP_PIECE: u64 = 16 << 10;
/// The offset in a `msghdr`.
const MESSAGE_CONTROL_LENGTH: u64 = 40;

impl Engine {
    /// Moves up to `length` bytes after the first `skip`, without waiting.
    fn move_part(&mut self, transfer: &Transfer, skip: u64, length: u64) -> Result<i64> {
        let part = transfer.part(skip, length);
        let Some(at) = transfer.flags_at else {
            let result = self.call(&self.vectored(transfer, &part, libc::RWF_NOWAIT))?;
            if !is(result, libc::EOPNOTSUPP) {
                return Ok(result);
            }
            return self.without_blocking(transfer.file, &self.vectored(transfer, &part, 0));
        };
        let flags = transfer.call.int(at) & !libc::MSG_WAITALL | libc::MSG_DONTWAIT;
        let call = transfer.call.with(at, flags as u64);
        if at == 3 {
            let (address, size) = part.first().copied().unwrap_or((call[1], 0));
            return self.call(&call.with(1, address).with(2, size));
        }
        // The kernel answers in the program's own `msghdr`, so that is lent our buffers.
        let (header, process) = (call[1], self.target.procfs());
        let [buffers, count, _, control] =
            process.words(header + MESSAGE_BUFFERS).unwrap_or_default();
        self.vectored(transfer, &part, 0);
        process.write_words(header + MESSAGE_BUFFERS, &[abi::SCRATCH, part.len() as u64]);
        if skip > 0 {
            process.write_words(header + MESSAGE_CONTROL_LENGTH, &[0]);
        }
        let result = self.call(&call)?;
        self.target.procfs().write_words(header + MESSAGE_BUFFERS, &[buffers, count]);
        if skip > 0 {
            self.target.procfs().write_words(header + MESSAGE_CONTROL_LENGTH, &[control]);
        }
        Ok(result)
    }

    /// Moves what can be moved now. The result is a count, or an error if nothing moved.
    fn move_live(&mut self, transfer: &Transfer, meta: &Metadata, done: u64) -> Result<i64> {
        let is_tcp = transfer.writes && meta.file_type().is_socket() && self.is_tcp(transfer.file);
        // A FIFO reads as ended before its first writer has come, but does not poll as ready.
        let is_named = !transfer.writes
            && meta.file_type().is_fifo()
            && self.target.procfs().descriptor_name(transfer.file).is_absolute();
        let mut moved = 0;
        loop {
            let left = transfer.total - done - moved;
            let result =
                match (is_tcp || is_named) && !self.is_ready(transfer.file, transfer.events())? {
                    true => -i64::from(libc::EAGAIN),
                    false => self.move_part(
                        transfer,
                        done + moved,
                        if is_tcp { left.min(TCP_PIECE) } else { left },
                    )?,
                };
            moved += result.max(0) as u64;
            if result <= 0 || !is_tcp || result as u64 >= left {
                return Ok(if moved > 0 { moved as i64 } else { result });
            }
        }
    }

    /// Moves exactly the recorded number of bytes.
    fn move_again(&mut self, transfer: &Transfer, done: u64, count: u64) -> Result<()> {
        let (mut moved, wanted) = (0, count.min(transfer.total - done));
        let what = format!("descriptor {} to move {wanted} bytes", transfer.file);
        let result = self.await_outside(&what, |engine| {
            loop {
                let result = engine.move_part(transfer, done + moved, wanted - moved)?;
                let peeked = transfer.has_flag(libc::MSG_PEEK) && (result as u64) < wanted;
                if is(result, libc::EAGAIN)
                    || peeked
                    || (result == 0
                        && moved < wanted
                        && !engine.is_ready(transfer.file, libc::POLLIN)?)
                {
                    return Ok(None);
                }
                moved += result.max(0) as u64;
                if result <= 0 || moved >= wanted {
                    return Ok(Some(result));
                }
            }
        })?;
        if moved < wanted && self.outcome.is_none() {
            let why = if result == 0 {
                "it was closed".to_owned()
            } else {
                std::io::Error::from_raw_os_error(-result as i32).to_string()
            };
            self.unanswered(format!(
                "descriptor {} moved only {moved} of {wanted} bytes: {why}",
                transfer.file
            ));
        }
        Ok(())
    }

    pub(super) fn use_channel(
        &mut self,
        request: &Request,
        transfer: &Transfer,
        meta: &Metadata,
    ) -> Result<Action> {
        self.model.files.may_be_ready = true;
        let before = request.earlier.as_ref().map_or(0, |earlier| earlier.done);
        let recorded = self.recorded_value();
        let result = match recorded {
            Some(count @ 1..) => self.move_again(transfer, before, count as u64).map(|()| count)?,
            // An empty datagram is still a datagram.
            Some(0) => self.move_part(transfer, before, 0).map(|_| 0)?,
            Some(error) => error,
            None => self.move_live(transfer, meta, before)?,
        };
        self.log(Answer::Live(result));
        let moved = (result.max(0) as u64).min(transfer.total - before);
        let (sink, part) = (Some(transfer.file), transfer.part(before, moved));
        if transfer.writes && moved > 0 && meta.file_type().is_socket() {
            self.check_message(transfer.named, sink, &part);
        } else if transfer.writes && moved > 0 {
            self.check_output(transfer.named, sink, &part);
        }
        self.running_mut().progressed |= moved > 0;
        let done = before + moved;
        let wants_all = transfer.writes
            || (transfer.has_flag(libc::MSG_WAITALL) && !transfer.has_flag(libc::MSG_PEEK));
        let unfinished =
            is(result, libc::EAGAIN) || (wants_all && result > 0 && done < transfer.total);
        if unfinished && !request.expired && !self.is_nonblocking(transfer) {
            let wait = self.wait_on_descriptor(request, transfer.file, transfer.events())?;
            return Ok(Action::Block(Wait { done, ..wait }));
        }
        Ok(Action::Return(if before > 0 { done as i64 } else { result }))
    }
}
