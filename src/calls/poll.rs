//! `poll`, `select` and `epoll`. They are made with a zero time-out, and their answers are inputs.

use std::time::Duration;

use syscalls::Sysno;

use super::context::CallContext;
use super::inputs::Buffer;
use super::table::{Handled, handled};
use super::{Action, Request, fail};
use crate::arch::{Call, EPOLL_EVENT_SIZE, abi};
use crate::error::Result;
use crate::model::SECOND;
use crate::model::{Awaited, Restart, Wait};
use crate::schedule::Feature;

/// The kernel's own limit on descriptors.
const MAX_FILES: u64 = 1 << 20;

pub(super) const CALLS: &[Handled] = &[
    handled(Sysno::poll, wait_for_any),
    handled(Sysno::ppoll, wait_for_any),
    handled(Sysno::select, wait_for_any),
    handled(Sysno::pselect6, wait_for_any),
    handled(Sysno::epoll_wait, wait_for_any),
    handled(Sysno::epoll_pwait, wait_for_any),
    handled(Sysno::epoll_pwait2, wait_for_any),
];

/// What the seven calls have in common.
struct Polling {
    files: Vec<(i32, i16)>,
    /// The same question, with no time-out and no mask.
    immediate: Call,
    answers: Vec<Buffer>,
}

fn polling_of(cx: &CallContext, call: &Call) -> Polling {
    let process = cx.procfs();
    match call.number {
        libc::SYS_poll | libc::SYS_ppoll => {
            let size = 8 * u64::from(call[1] as u32).min(MAX_FILES);
            let entries = process.read_some(call[0], size as usize);
            let entry = |&[a, b, c, d, e, f, ..]: &[u8; 8]| {
                (i32::from_le_bytes([a, b, c, d]), i16::from_le_bytes([e, f]))
            };
            let files =
                entries.as_chunks().0.iter().map(entry).filter(|(file, _)| *file >= 0).collect();
            Polling {
                files,
                immediate: Call::new(libc::SYS_poll, &[call[0], call[1], 0]),
                answers: vec![(call[0], size)],
            }
        }
        libc::SYS_select | libc::SYS_pselect6 => {
            let count = (call.int(0).max(0) as u64).min(MAX_FILES);
            let answers: Vec<Buffer> = (1..=3).map(|at| (call[at], count.div_ceil(8))).collect();
            let mut files = Vec::new();
            for (&(address, size), events) in
                answers.iter().zip([libc::POLLIN, libc::POLLOUT, libc::POLLPRI])
            {
                let bits = process.read_some(address, size as usize);
                let is_set = |file: &usize| {
                    bits.get(file / 8).is_some_and(|byte| byte >> (file % 8) & 1 == 1)
                };
                files.extend((0..count as usize).filter(is_set).map(|file| (file as i32, events)));
            }
            let immediate =
                Call::new(libc::SYS_select, &[call[0], call[1], call[2], call[3], abi::SCRATCH]);
            Polling { files, immediate, answers }
        }
        _ => Polling {
            files: vec![(call.int(0), libc::POLLIN)],
            immediate: Call::new(libc::SYS_epoll_wait, &[call[0], call[1], call[2], 0]),
            answers: vec![(call[1], EPOLL_EVENT_SIZE * call.int(2).max(0) as u64)],
        },
    }
}

/// In nanoseconds. The error is an `errno`.
fn polling_timeout(cx: &CallContext, call: &Call) -> Result<Option<u64>, i32> {
    let milliseconds =
        |at: usize| Ok(u64::try_from(call.int(at)).ok().map(|length| length * 1_000_000));
    let structure =
        |at: usize, unit: u64| (call[at] != 0).then(|| cx.read_time(call[at], unit)).transpose();
    match call.number {
        libc::SYS_poll => milliseconds(2),
        libc::SYS_ppoll => structure(2, 1),
        // Unlike the others, it takes more than a second's worth of its small unit.
        libc::SYS_select => {
            match cx.procfs().words(call[4]).map(|time| time.map(|word| word as i64)) {
                Some([seconds, micros]) if seconds >= 0 && micros >= 0 => Ok(Some(
                    (seconds.saturating_mul(1_000_000).saturating_add(micros) as u64)
                        .saturating_mul(1000),
                )),
                _ => structure(4, 1000),
            }
        }
        libc::SYS_pselect6 => structure(4, 1),
        libc::SYS_epoll_pwait2 => structure(3, 1),
        _ => milliseconds(3),
    }
}

fn polling_mask(cx: &CallContext, call: &Call) -> Option<u64> {
    let process = cx.procfs();
    process.word(match call.number {
        libc::SYS_ppoll => call[3],
        libc::SYS_pselect6 => process.word(call[5])?,
        libc::SYS_epoll_pwait | libc::SYS_epoll_pwait2 => call[4],
        _ => return None,
    })
}

/// Where a call says how much time is left, and in what unit. libc hides that of all but `select`.
pub(super) fn time_left_at(call: &Call) -> Option<(u64, u64)> {
    match call.number {
        libc::SYS_select => Some((call[4], 1000)),
        libc::SYS_pselect6 => Some((call[4], 1)),
        libc::SYS_ppoll => Some((call[2], 1)),
        _ => None,
    }
}

fn wait_for_any(cx: &mut CallContext, request: &Request) -> Result<Action> {
    let length = match polling_timeout(cx, request) {
        Ok(length) => length,
        Err(errno) => return fail(errno),
    };
    let Polling { files, immediate, mut answers } = polling_of(cx, request);
    let deadline = cx.deadline_of(request, length);
    let mut wait = Wait {
        mask: polling_mask(cx, request),
        ..Wait::new(Awaited::Files(files), deadline, Restart::Never)
    };
    if cx.blocked_in_recording() {
        return cx.block_on(wait);
    }
    let left_at = time_left_at(request)
        .filter(|_| request.number != libc::SYS_ppoll || cx.has(Feature::TimeLeft));
    let sets = answers.len();
    answers.extend(left_at.map(|(address, _)| (address, 16)));
    if let Some(result) = cx.feed(&answers) {
        return Ok(Action::Return(result));
    }
    let process = cx.procfs();
    let questions: Vec<_> = answers[..sets]
        .iter()
        .filter(|_| left_at.is_some())
        .map(|&(at, size)| (at, process.read_some(at, size as usize)))
        .collect();
    process.write_words(abi::SCRATCH, &[0, 0]);
    let result = cx.call(&immediate)?;
    // Even without waiting, `ppoll` and `pselect` take a signal that their mask lets through.
    let is_interrupted = length == Some(0)
        && request.earlier.is_none()
        && immediate.number != libc::SYS_epoll_wait
        && wait.mask.is_some_and(|mask| {
            let sets = cx.machine.signal_sets(cx.thread);
            (sets.pending | cx.process().signals.held_for(cx.thread)) & sets.blocked & !mask != 0
        });
    if is_interrupted {
        // Another thread may take it first.
        wait.deadline = Some(cx.time().after(SECOND / 100));
    }
    if result == 0 && !request.expired && (length != Some(0) || is_interrupted) {
        for (address, bytes) in questions {
            cx.procfs().write(address, &bytes);
        }
        // `poll` reports a hang-up whatever it is asked, and `select` only among the readable.
        if let (Awaited::Files(files), libc::SYS_select) = (&mut wait.what, immediate.number)
            && files.iter().any(|&(_, events)| events != libc::POLLIN)
        {
            let mut has_hung_up = cx.machine.poll(cx.thread, files, Duration::ZERO)?.into_iter();
            files.retain(|&(_, events)| {
                !has_hung_up.next().unwrap_or(false) || events == libc::POLLIN
            });
        }
        return cx.block_on(wait);
    }
    if let Some(((address, unit), deadline)) = left_at.zip(deadline) {
        cx.write_time(address, cx.time().left(deadline).into(), unit);
    }
    if immediate.number == libc::SYS_epoll_wait {
        answers[0].1 = EPOLL_EVENT_SIZE * result.max(0) as u64;
    }
    Ok(Action::Return(cx.keep(result, &answers)))
}
