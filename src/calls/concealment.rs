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
use crate::model::Awaited;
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

/// The words of a text at these indices, as the ids that the program sees.
fn with_seen_ids(
    cx: &CallContext,
    text: &str,
    separator: char,
    is_id: impl Fn(usize) -> bool,
) -> String {
    let word = |(index, word): (usize, &str)| match word.parse() {
        Ok(real) if is_id(index) => cx.ids().seen(real).to_string(),
        _ => word.to_owned(),
    };
    Vec::from_iter(text.split(separator).enumerate().map(word)).join(&separator.to_string())
}

/// A file of one of the run's processes as it would read without a tracer, and with the ids that the
/// program sees. `None` if it has none.
fn disguised(cx: &CallContext, path: &Path) -> Option<Vec<u8>> {
    let name =
        path.file_name()?.to_str().filter(|name| ["status", "stat", "children"].contains(name))?;
    let owner = path.strip_prefix("/proc").ok()?.iter().next()?.to_str()?.parse().ok()?;
    let world = &cx.machine.world;
    let task = path
        .parent()?
        .file_name()?
        .to_str()?
        .parse()
        .ok()
        .and_then(|tid| world.thread_with_tid(cx.ids().seen(tid)));
    let thread = task.or(world.thread_with_tid(cx.ids().seen(owner)))?;
    let state = match world.thread(thread).wait() {
        _ if world.is_stopped(thread) => "T (stopped)",
        _ if world.thread(thread).has_exited() => "Z (zombie)",
        Some(wait)
            if !matches!(wait.what, Awaited::Memory(_))
                && (wait.what == Awaited::Retry || !world.can_run(thread)) =>
        {
            "S (sleeping)"
        }
        _ => "R (running)",
    };
    let text = String::from_utf8_lossy(&std::fs::read(path).ok()?).into_owned();
    let status_line = |line: &str| match line.split_once(":\t") {
        Some(("TracerPid", _)) => "TracerPid:\t0\n".to_owned(),
        Some(("State", _)) => format!("State:\t{state}\n"),
        Some(("Tgid" | "Pid" | "PPid" | "NStgid" | "NSpid" | "NSpgid" | "NSsid", _)) => {
            with_seen_ids(cx, line.trim_end(), '\t', |_| true) + "\n"
        }
        _ => format!("{line}\n"),
    };
    let text = match name {
        "status" => text.lines().map(status_line).collect(),
        "stat" => {
            // After the name come the state, the parent, the group and the session.
            let (head, rest) = text.rsplit_once(") ")?;
            let rest = format!("{}{}", &state[..1], rest.get(1..)?);
            with_seen_ids(cx, head, ' ', |index| index == 0)
                + ") "
                + &with_seen_ids(cx, &rest, ' ', |index| (1..=3).contains(&index))
        }
        _ => with_seen_ids(cx, &text, ' ', |_| true),
    };
    Some(text.into_bytes())
}

pub(super) fn require_visible_descriptors(cx: &CallContext) -> Result<()> {
    if cx.procfs().shows_descriptors() {
        return Ok(());
    }
    Err(Error::new("the program has changed its user or group, so its input and output can no longer be recorded or checked")
            .help("run prep-gdb as the user that the program becomes, or give it CAP_SYS_PTRACE"))
}

/// Serves a read of such a file, at its own position or at `offset`. Test frameworks look for a debugger
/// in it. `None` for any other file.
pub(super) fn read_disguised(
    cx: &mut CallContext,
    transfer: &Transfer,
    offset: Option<u64>,
) -> Result<Option<i64>> {
    let process = cx.procfs();
    let position = offset.unwrap_or_else(|| process.descriptor_position(transfer.file));
    let path = process.descriptor_name(transfer.file);
    let Some(text) = super::processors::with_processors(cx, &path).or_else(|| disguised(cx, &path))
    else {
        return Ok(None);
    };
    // Like the kernel, use one text for each pass through the file.
    let kept = &mut cx.process_mut().descriptors.disguised;
    if position == 0 || kept.is_empty() {
        *kept = text;
    }
    let rest = cx.process().descriptors.disguised.get(position as usize..).unwrap_or_default();
    let result = scatter(cx, transfer, rest);
    if offset.is_none() {
        cx.call(&Call::new(
            libc::SYS_lseek,
            &[transfer.file as u64, position + result.max(0) as u64, libc::SEEK_SET as u64],
        ))?;
    }
    Ok(Some(result))
}
