//! What a program learns about the machine: randomness, processors, limits and usage.

use nix::sched::CpuSet;

use syscalls::Sysno;

use super::clocks::virtual_reading;
use super::context::CallContext;
use super::table::{Clocked, Handled, handled};
use super::{Action, Request, fail, unsupported};
use crate::error::Result;
use crate::tracee::original_cpus;

/// Stand-ins for call numbers, for the instructions that are emulated. Stored checks include them.
pub const TIME_STAMP: i64 = -100;
pub const HARDWARE_RANDOM: i64 = -101;
/// In virtual time, the time-stamp counter is that of a 3 GHz processor.
const STAMPS_PER_NANOSECOND: i64 = 3;
/// The kernel returns no more than this at a time either.
const MAX_RANDOM: u64 = (32 << 20) - 1;

pub(super) const CALLS: &[Handled] = &[
    handled(Sysno::getrandom, random),
    handled(Sysno::sched_getaffinity, get_affinity),
    handled(Sysno::sched_setaffinity, set_affinity),
    handled(Sysno::getcpu, current_cpu),
    handled(Sysno::getrusage, fills::<1, 144>),
    handled(Sysno::sysinfo, fills::<0, 112>),
    handled(Sysno::times, fills::<0, 32>),
    handled(Sysno::prlimit64, limits),
    // The kernel would write the processor's number into the thread's memory at any time.
    handled(Sysno::rseq, |_, _| fail(libc::ENOSYS)).clocked(Clocked::Never),
    // These complete I/O behind the schedule's back. Their users fall back on plain calls.
    handled(Sysno::io_uring_setup, unsupported),
    handled(Sysno::io_setup, unsupported),
];

fn fills<const ARGUMENT: usize, const SIZE: u64>(
    cx: &mut CallContext,
    request: &Request,
) -> Result<Action> {
    cx.input(&[(request[ARGUMENT], SIZE)], |cx| cx.call(request)).map(Action::Return)
}

fn random(cx: &mut CallContext, request: &Request) -> Result<Action> {
    let bytes = cx.random_bytes(request[1].min(MAX_RANDOM) as usize);
    match cx.procfs().write(request[0], &bytes) {
        Some(()) => Ok(Action::Return(bytes.len() as i64)),
        None => fail(libc::EFAULT),
    }
}

fn limits(cx: &mut CallContext, request: &Request) -> Result<Action> {
    let result = cx.call(&cx.ids().translate(request, 0b1))?;
    cx.input(&[(request[3], 16)], |_| Ok(result)).map(Action::Return)
}

/// The processors that a thread believes it may run on. In truth it stays on one.
fn affinity_of(cx: &CallContext, seen_tid: i32) -> Vec<u8> {
    let thread = cx.machine.world.thread_with_tid(seen_tid).unwrap_or(cx.thread);
    cx.machine.world.thread(thread).affinity.clone().unwrap_or_else(|| {
        let allowed = original_cpus();
        let byte = |index: usize| {
            (0..8).map(|bit| u8::from(allowed.is_set(8 * index + bit) == Ok(true)) << bit).sum()
        };
        (0..CpuSet::count() / 8).map(byte).collect()
    })
}

/// What the time-stamp counter reads, as an input.
pub fn time_stamp(cx: &mut CallContext) -> Result<u64> {
    let live = |cx: &mut CallContext| match cx.is_virtual() {
        true => Ok(STAMPS_PER_NANOSECOND * virtual_reading(cx, None) as i64),
        false => Ok(crate::sys::time_stamps::read() as i64),
    };
    cx.input(&[], live).map(|stamp| stamp as u64)
}

fn get_affinity(cx: &mut CallContext, request: &Request) -> Result<Action> {
    let (size, address) = (request[1].min(CpuSet::count() as u64 / 8), request[2]);
    let result = cx.input(&[(address, size)], |cx| {
        let length = cx.call(&cx.ids().translate(request, 0b1))?;
        let mask = affinity_of(cx, request.int(0));
        cx.procfs().write(address, &mask[..mask.len().min(length.max(0) as usize)]);
        Ok(length)
    });
    result.map(Action::Return)
}

fn set_affinity(cx: &mut CallContext, request: &Request) -> Result<Action> {
    let thread = cx.machine.world.thread_with_tid(request.int(0)).or(cx
        .machine
        .world
        .current()
        .filter(|_| request.int(0) == 0));
    let Some(thread) = thread else {
        return cx.call(&cx.ids().translate(request, 0b1)).map(Action::Return);
    };
    let before = cx.machine.world.thread_mut(thread).affinity.take();
    let mut mask = affinity_of(cx, cx.machine.world.thread(thread).seen_tid);
    let wanted = cx.procfs().read_some(request[2], mask.len().min(request[1] as usize));
    mask.iter_mut()
        .zip(wanted.into_iter().chain(std::iter::repeat(0)))
        .for_each(|(allowed, wanted)| *allowed &= wanted);
    let possible = mask.iter().any(|&byte| byte != 0);
    cx.machine.world.thread_mut(thread).affinity = if possible { Some(mask) } else { before };
    Ok(Action::Return(cx.agree(if possible { 0 } else { -i64::from(libc::EINVAL) })))
}

/// A thread is on the first processor that it is allowed.
fn current_cpu(cx: &mut CallContext, request: &Request) -> Result<Action> {
    let mask = affinity_of(cx, 0);
    let first = mask
        .iter()
        .enumerate()
        .find(|(_, byte)| **byte != 0)
        .map_or(0, |(index, byte)| 8 * index as u32 + byte.trailing_zeros());
    let cpu = cx.agree(first.into());
    cx.procfs().write_int(request[0], cpu as u32);
    cx.procfs().write_int(request[1], 0);
    Ok(Action::Return(0))
}
