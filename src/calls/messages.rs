//! What a `struct msghdr` has besides its bytes: an address, and credentials with a pid in them.

use super::addresses::{AddressSlot, real_destination};
use super::context::CallContext;
use super::inputs::Buffer;
use crate::error::Result;

/// Offsets in a `msghdr`: of `msg_namelen`, and of `msg_control` with its length after it.
const NAME_LENGTH: u64 = 8;
const CONTROL: u64 = 32;
/// The size of a `cmsghdr`.
const CONTROL_HEADER: u64 = 16;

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
    header: u64,
    send: impl FnOnce(&mut CallContext) -> Result<i64>,
) -> Result<i64> {
    let Some([name, length]) = cx.procfs().words(header) else { return send(cx) };
    let real = match real_destination(cx, (name, length)) {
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

    /// To be called once it has been.
    pub fn disguise(self, cx: &mut CallContext) {
        self.sender.into_iter().for_each(|slot| slot.disguise(cx));
        if let Some(at) = self.header.and_then(|header| pid_in(cx, header)) {
            cx.disguise_id_at(at);
        }
    }
}
