//! The processors that a program sees. In truth it stays on one.

use std::path::Path;

use nix::sched::CpuSet;
use syscalls::Sysno;

use super::context::CallContext;
use super::table::{Clocked, Handled, handled};
use super::{Action, Request};
use crate::error::Result;
use crate::schedule::{Freedom, Version};
use crate::tracee::{original_cpus, permitted_cpus};

pub(super) const CALLS: &[Handled] = &[
    handled(Sysno::sched_getaffinity, get_affinity),
    handled(Sysno::sched_setaffinity, set_affinity),
    handled(Sysno::getcpu, current_cpu),
    handled(Sysno::membarrier, fence_all).since(Version::V3).clocked(Clocked::Never),
];

fn fence_all(cx: &mut CallContext, _: &Request) -> Result<Action> {
    cx.machine.world.live().to_vec().into_iter().for_each(|thread| cx.machine.drain_stores(thread));
    Ok(Action::Pass)
}

/// `None` if the program sees the machine's own.
fn invented(cx: &CallContext) -> Option<usize> {
    Some(cx.machine.state.choices.variation[Freedom::Cpus].min(u64::BITS.into()) as usize)
        .filter(|&count| count > 0)
}

fn mask_of(cx: &CallContext, real: CpuSet) -> Vec<u8> {
    let has = |cpu: usize| invented(cx).map_or(real.is_set(cpu) == Ok(true), |count| cpu < count);
    let byte = |index: usize| (0..8).map(|bit| u8::from(has(8 * index + bit)) << bit).sum();
    (0..CpuSet::count() / 8).map(byte).collect()
}

/// Whether a file tells how many processors there are, or how many may be used.
pub fn counts_processors(path: &Path) -> bool {
    described(path, 1).is_some()
}

/// Such a file, as it reads with the processors that the program is to see.
pub(super) fn with_processors(cx: &CallContext, path: &Path) -> Option<Vec<u8>> {
    described(path, invented(cx)?).map(String::into_bytes)
}

fn described(path: &Path, count: usize) -> Option<String> {
    let (name, real) = (path.file_name()?.to_str()?, || std::fs::read_to_string(path).ok());
    Some(match (path.parent()?.to_str()?, name) {
        ("/sys/devices/system/cpu", "online" | "possible" | "present") if count == 1 => {
            "0\n".to_owned()
        }
        ("/sys/devices/system/cpu", "online" | "possible" | "present") => {
            format!("0-{}\n", count - 1)
        }
        (folder, "cpu.max") if folder.starts_with("/sys/") => "max 100000\n".to_owned(),
        (folder, "cpu.cfs_quota_us") if folder.starts_with("/sys/") => "-1\n".to_owned(),
        ("/proc", "cpuinfo") => {
            let first = real()?.split_once("\n\n")?.0.split_once('\n')?.1.to_owned();
            (0..count).map(|cpu| format!("processor\t: {cpu}\n{first}\n\n")).collect()
        }
        ("/proc", "stat") => {
            let line = |line: &str| match line.split_once(' ') {
                Some(("cpu0", times)) => {
                    (0..count).map(|cpu| format!("cpu{cpu} {times}\n")).collect()
                }
                Some((name, _)) if name.starts_with("cpu") && name != "cpu" => String::new(),
                _ => format!("{line}\n"),
            };
            real()?.lines().map(line).collect()
        }
        _ => return None,
    })
}

/// The processors that a thread believes it may run on.
fn affinity_of(cx: &CallContext, seen_tid: i32) -> Vec<u8> {
    let thread = cx.machine.world.thread_with_tid(seen_tid).unwrap_or(cx.thread);
    cx.machine.world.thread(thread).affinity.clone().unwrap_or_else(|| mask_of(cx, original_cpus()))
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
    let mut mask = mask_of(cx, permitted_cpus());
    let wanted = cx.procfs().read_some(request[2], mask.len().min(request[1] as usize));
    mask.iter_mut()
        .zip(wanted.into_iter().chain(std::iter::repeat(0)))
        .for_each(|(allowed, wanted)| *allowed &= wanted);
    let possible = mask.iter().any(|&byte| byte != 0);
    if possible {
        cx.machine.world.thread_mut(thread).affinity = Some(mask);
    }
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
