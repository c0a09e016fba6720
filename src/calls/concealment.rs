//! Keeping the tracer out of the program's sight, and the program in the tracer's.

use std::path::Path;

use syscalls::Sysno;

use super::context::CallContext;
use super::table::{Clocked, Handled, handled};
use super::transfer::{Transfer, scatter};
use super::{Action, Request, fail};
use crate::arch::Call;
use crate::error::{Error, Result};
use crate::machine::Fact;
use crate::tracee::When;

pub(super) const CALLS: &[Handled] = &[
    handled(Sysno::prctl, dumpable)
        .when(When::OneOf(0, &[libc::PR_SET_DUMPABLE as u32, libc::PR_GET_DUMPABLE as u32]))
        .clocked(Clocked::Never),
    handled(Sysno::ptrace, |cx, _| {
        cx.learn(Fact::CallsPtrace);
        Ok(Action::Pass)
    })
    .clocked(Clocked::Never),
];

/// The descriptors of a process that is not dumpable are hidden from its tracer, which could then
/// neither record nor check them. So it stays dumpable, and is only told that it is not.
fn dumpable(cx: &mut CallContext, request: &Request) -> Result<Action> {
    let undumpable = &mut cx.process_mut().believes_undumpable;
    match (request.int(0), request[1]) {
        (libc::PR_GET_DUMPABLE, _) => Ok(Action::Return(i64::from(!*undumpable))),
        (_, value @ (0 | 1)) => {
            *undumpable = value == 0;
            Ok(Action::Return(0))
        }
        _ => fail(libc::EINVAL),
    }
}

/// A `status` file as it would read without a tracer.
fn untraced(status: &[u8]) -> Vec<u8> {
    let disguise = |line: &'_ [u8]| -> Vec<u8> {
        match line {
            _ if line.starts_with(b"TracerPid:") => b"TracerPid:\t0\n".to_vec(),
            _ if line.starts_with(b"State:\tt") => b"State:\tR (running)\n".to_vec(),
            _ => line.to_vec(),
        }
    };
    status.split_inclusive(|&byte| byte == b'\n').flat_map(disguise).collect()
}

pub(super) fn require_visible_descriptors(cx: &CallContext) -> Result<()> {
    if cx.procfs().shows_descriptors() {
        return Ok(());
    }
    Err(Error::new("the program has changed its user or group, so its input and output can no longer be recorded or checked")
            .help("run prep-gdb as the user that the program becomes, or give it CAP_SYS_PTRACE"))
}

/// Serves a read of the program's own `status` file, in which test frameworks look for a debugger.
/// `None` for any other file.
pub(super) fn read_own_status(cx: &mut CallContext, transfer: &Transfer) -> Result<Option<i64>> {
    let process = cx.procfs();
    let name = process.descriptor_name(transfer.file);
    if !name.starts_with(Path::new(&process.path(""))) || !name.ends_with("status") {
        return Ok(None);
    }
    // Like the kernel, make the text once for each pass through the file.
    let (position, status) =
        (process.descriptor_position(transfer.file), &mut cx.process_mut().descriptors.status);
    if position == 0 || status.is_empty() {
        let Ok(text) = std::fs::read(name) else { return Ok(None) };
        *status = untraced(&text);
    }
    let rest = cx.process().descriptors.status.get(position as usize..).unwrap_or_default();
    let result = scatter(cx, transfer, rest);
    let arguments = [transfer.file as u64, position + result.max(0) as u64, libc::SEEK_SET as u64];
    cx.call(&Call::new(libc::SYS_lseek, &arguments))?;
    Ok(Some(result))
}
