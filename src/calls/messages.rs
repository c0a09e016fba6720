//! Messages: many in one call, and what each has besides its bytes, which is an address and perhaps a pid.

use super::addresses::{AddressSlot, real_destination};
use super::context::CallContext;
use super::inputs::Buffer;
use super::transfer::transfer_as;
use super::{Action, Request};
use crate::arch::Call;
use crate::error::Result;
use crate::model::Wait;

/// Offsets in a `msghdr`: of `msg_namelen`, and of `msg_control` with its length after it.
const NAME_LENGTH: u64 = 8;
const CONTROL: u64 = 32;
/// The size of a `cmsghdr`.
const CONTROL_HEADER: u64 = 16;

/// The size of a `struct mmsghdr`, and the offset of its `msg_len`.
const MESSAGE_SIZE: u64 = 64;
const MESSAGE_LENGTH: u64 = 56;
/// The kernel sends no more in one call.
const MAX_MESSAGES: u64 = 1024;

/// `recvmmsg` and `sendmmsg`, as so many calls of `recvmsg` or `sendmsg`.
pub(super) fn each_message(cx: &mut CallContext, request: &Request) -> Result<Action> {
    let (receives, count) =
        (request.number == libc::SYS_recvmmsg, u64::from(request[2] as u32).min(MAX_MESSAGES));
    // The kernel looks at it only after a message.
    let timeout = (receives && request[4] != 0).then(|| cx.read_time(request[4], 1)).transpose();
    if count == 0 || timeout.is_err() {
        return Ok(Action::Pass);
    }
    let mut earlier = request.earlier.clone();
    for index in earlier.as_ref().and_then(|wait| wait.messages).unwrap_or(0)..count {
        let (header, mut flags) = (request[1].wrapping_add(index * MESSAGE_SIZE), request.int(3));
        if receives && flags & libc::MSG_WAITFORONE != 0 {
            flags = flags & !libc::MSG_WAITFORONE | if index > 0 { libc::MSG_DONTWAIT } else { 0 };
        }
        let call = Call::new(
            if receives { libc::SYS_recvmsg } else { libc::SYS_sendmsg },
            &[request[0], header, flags as u64],
        );
        let result = match transfer_as(
            cx,
            &Request { call, earlier: earlier.take(), ..*request },
            request.number,
        )? {
            Action::Block(wait) => {
                return Ok(Action::Block(Wait { messages: Some(index), ..wait }));
            }
            Action::Return(result) => result,
            _ => cx.call(&call)?,
        };
        if result < 0 {
            return Ok(Action::Return(if index > 0 { index as i64 } else { result }));
        }
        cx.procfs().write_int(header + MESSAGE_LENGTH, result as u32);
        if timeout == Ok(Some(0)) {
            return Ok(Action::Return(1));
        }
    }
    Ok(Action::Return(count as i64))
}

/// The result of such a call that a signal interrupts, if it has moved anything.
pub(super) fn messages_so_far(cx: &CallContext, call: &Call, wait: &Wait) -> Option<i64> {
    let whole = wait.messages?;
    if wait.done > 0 {
        cx.procfs().write_int(call[1] + whole * MESSAGE_SIZE + MESSAGE_LENGTH, wait.done as u32);
    }
    Some(whole as i64 + i64::from(wait.done > 0)).filter(|&count| count > 0)
}

/// Where the pid of its `SCM_CREDENTIALS` is.
fn pid_in(cx: &CallContext, header: u64) -> Option<u64> {
    let [mut at, length] = cx.procfs().words(header + CONTROL)?;
    let end = at.checked_add(length)?;
    while at + CONTROL_HEADER < end {
        let [size, kind] =
            cx.procfs().words(at).filter(|[size, _]| (CONTROL_HEADER..=length).contains(size))?;
        if kind == (libc::SCM_CREDENTIALS as u64) << 32 | libc::SOL_SOCKET as u64 {
            return Some(at + CONTROL_HEADER);
        }
        at += size.next_multiple_of(8);
    }
    None
}

/// Has `send` make its call while the message has the real address and pid.
pub(super) fn with_real_header(
    cx: &mut CallContext,
    file: i32,
    header: u64,
    send: impl FnOnce(&mut CallContext) -> Result<i64>,
) -> Result<i64> {
    let Some([name, length]) = cx.procfs().words(header) else { return send(cx) };
    let real = match real_destination(cx, file, (name, length), false)? {
        Ok(real) => real,
        Err(errno) => return Ok(-i64::from(errno)),
    };
    let pid = pid_in(cx, header).and_then(|at| Some((at, cx.procfs().int(at)?)));
    let set = |cx: &CallContext, address: Buffer, translate: &dyn Fn(i32) -> i32| {
        if real.0 != name {
            cx.procfs().write_words(header, &[address.0, address.1]);
        }
        pid.map(|(at, seen)| cx.procfs().write_int(at, translate(seen as i32) as u32));
    };
    set(cx, real, &|seen| cx.ids().real(seen));
    let result = send(cx)?;
    set(cx, (name, length), &|seen| seen);
    Ok(result)
}

/// A message that is about to be received.
#[derive(Clone, Copy)]
pub(super) struct Incoming {
    header: Option<u64>,
    sender: Option<AddressSlot>,
}

impl Incoming {
    pub fn with_header(cx: &CallContext, header: u64) -> Self {
        let sender = cx
            .procfs()
            .word(header)
            .and_then(|name| AddressSlot::of(cx, name, header + NAME_LENGTH));
        Self { header: Some(header), sender }
    }

    /// For a call that has only the sender's address.
    pub fn plain(cx: &CallContext, address: u64, length_at: u64) -> Self {
        Self { header: None, sender: AddressSlot::of(cx, address, length_at) }
    }

    /// Has `receive` make its call while the sender's address goes to our own room.
    pub fn receive(
        self,
        cx: &mut CallContext,
        call: &Call,
        receive: impl FnOnce(&mut CallContext, Call) -> Result<i64>,
    ) -> Result<i64> {
        let Some((header, own)) = self
            .header
            .filter(|_| self.sender.is_some())
            .and_then(|at| Some((at, cx.procfs().words::<2>(at)?)))
        else {
            return receive(cx, AddressSlot::lent_to(self.sender, cx, call, 4));
        };
        let (address, length_at) = AddressSlot::lend(cx);
        cx.procfs().write_words(header, &[address, cx.procfs().int(length_at).unwrap_or(0).into()]);
        let result = receive(cx, *call)?;
        cx.procfs().write_int(length_at, cx.procfs().int(header + NAME_LENGTH).unwrap_or(0));
        cx.procfs().write_words(header, &own);
        Ok(result)
    }

    /// To be called once it has been received.
    pub fn disguise(self, cx: &mut CallContext) {
        self.sender.into_iter().for_each(|slot| slot.disguise(cx));
        if let Some(at) = self.header.and_then(|header| pid_in(cx, header)) {
            cx.disguise_id_at(at);
        }
    }
}
