//! The times of files, in a run whose own time is virtual.

use std::sync::LazyLock;
use std::time::{SystemTime, UNIX_EPOCH};

use super::context::CallContext;
use crate::arch::Call;
use crate::model::{Base, SECOND, VIRTUAL_START};

const DAY: i128 = 86_400 * SECOND as i128;

/// The real time before any run began, less the lag of the kernel's coarse clock.
pub(super) static BEGAN: LazyLock<i128> = LazyLock::new(|| {
    SystemTime::now().duration_since(UNIX_EPOCH).map_or(0, |since| since.as_nanos() as i128)
        - i128::from(SECOND / 50)
});

/// The call is about to change this file.
pub(super) fn note_change(cx: &mut CallContext, inode: u64) {
    if cx.is_virtual() {
        let now = cx.time().reading(Some(Base::Wall));
        let times = cx.machine.world.file_times.entry(inode).or_default();
        (times.first_written, times.written) = (times.first_written.or(Some(now)), Some(now));
    }
}

/// An older file must stay older than what the run writes, and keep its place among the others. So the
/// real times since the day before the virtual start are squeezed into that day.
fn before_the_run(real: i128) -> i128 {
    let first = VIRTUAL_START[Base::Wall as usize] - DAY;
    if real <= first { real } else { first + (real - first) * DAY / (*BEGAN - first) }
}

/// Rewrites the times that a call of the `stat` family has just given for one file, in the order in which the model keeps them.
///
/// A time that has moved is put at the write that was noted, or else at the first look since.
pub(super) fn make_virtual(cx: &mut CallContext, inode: u64, addresses: &[u64]) {
    let (now, is_fresh) = (cx.time().reading(Some(Base::Wall)), *BEGAN..=Base::Wall.read());
    let mut times = cx.machine.world.file_times.get(&inode).copied().unwrap_or_default();
    let (written, mut modified) = (times.written.take(), None);
    for (field, &address) in addresses.iter().enumerate() {
        let Some([seconds, rest]) = cx.procfs().words(address) else { continue };
        let real = i128::from(seconds as i64) * i128::from(SECOND) + i128::from(rest as u32);
        if cx.machine.world.chosen_times.contains(&seconds) || real > *is_fresh.end() {
            continue;
        }
        let known = times.seen[field].filter(|&(then, _)| then == real).map(|(_, seen)| seen);
        let seen = match modified {
            _ if !is_fresh.contains(&real) => before_the_run(real),
            None if field == 0 => written.or(known).unwrap_or(now),
            // The kernel's clock is coarse, so the inode's time may not have moved with a write.
            Some((then, seen)) if then == real && field == 1 => {
                known.map_or(seen, |known| known.max(seen))
            }
            Some((then, seen)) if then >= real => known.or(times.first_written).unwrap_or(seen),
            _ => known.unwrap_or(now),
        };
        modified = modified.or((field == 0).then_some((real, seen)));
        if is_fresh.contains(&real) {
            times.seen[field] = Some((real, seen));
            cx.machine.world.file_times.insert(inode, times);
        }
        if seen != real {
            cx.write_time(address, seen, 1);
        }
    }
}

/// Times that the program sets itself read back as they are.
pub(super) fn note_chosen_times(cx: &mut CallContext, call: &Call) {
    let (address, stride) = match call.number {
        libc::SYS_utime => (call[1], 8),
        libc::SYS_utimes => (call[1], 16),
        libc::SYS_futimesat | libc::SYS_utimensat => (call[2], 16),
        _ => return,
    };
    let seconds = [0, stride].map(|offset| cx.procfs().word(address.wrapping_add(offset)));
    cx.machine.world.chosen_times.extend(seconds.into_iter().flatten());
}
