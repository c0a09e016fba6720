//! Process and thread ids. The program sees those of the recording, so they are translated on their
//! way to the kernel and back.

use rustc_hash::{FxHashMap, FxHashSet};

use crate::arch::Call;
use crate::schedule::SignalInfo;

#[derive(Clone, Default)]
pub struct Ids {
    /// The highest id that the program has seen.
    highest: i32,
    /// By the id that the program sees, and the other way round.
    real: FxHashMap<i32, i32>,
    seen: FxHashMap<i32, i32>,
    /// The real ids that the kernel may have given to a stranger since.
    retired: FxHashSet<i32>,
    /// For a process that is not really its parent's child: the real id of the one that is in its place.
    stand_ins: FxHashMap<i32, i32>,
    /// An id that is not known here may come from a recording.
    pub distrusts_unknown: bool,
}

/// No process has it, so the kernel answers that there is none.
const NOBODY: i32 = i32::MAX >> 4;

impl Ids {
    /// From now on, the program knows the task `real` as `seen`.
    pub fn disguise(&mut self, real: i32, seen: i32) {
        self.real.insert(seen, real);
        self.seen.insert(real, seen);
        self.retired.remove(&real);
        self.stand_ins.remove(&seen);
        self.highest = self.highest.max(seen);
    }

    /// From now on, the program's `seen` stands for something outside the schedule.
    pub fn introduce(&mut self, real: i32, seen: i32) {
        self.real.insert(seen, real);
        self.seen.entry(real).or_insert(seen);
    }

    /// The thread that the program knows as `seen` runs on a task that it knows by another id.
    pub fn add_to_task(&mut self, real: i32, seen: i32) {
        self.real.insert(seen, real);
        self.highest = self.highest.max(seen);
    }

    /// Until `seen` is next disguised, its parent has the task `real` to wait for.
    pub fn add_stand_in(&mut self, real: i32, seen: i32) {
        self.stand_ins.insert(seen, real);
        self.seen.insert(real, seen);
    }

    /// The id by which its parent can wait for a process.
    pub fn real_child(&self, seen: i32) -> i32 {
        self.stand_ins.get(&seen).copied().unwrap_or_else(|| self.real(seen))
    }

    /// The task has been reaped.
    pub fn retire(&mut self, real: i32) {
        self.retired.insert(real);
    }

    pub fn is_retired(&self, real: i32) -> bool {
        self.retired.contains(&real)
    }

    pub fn is_known(&self, seen: i32) -> bool {
        self.real.contains_key(&seen)
    }

    pub fn unused(&self) -> i32 {
        self.highest.saturating_add(1)
    }

    /// A negative id is a process group.
    pub fn real(&self, seen: i32) -> i32 {
        match self.real_group(seen.wrapping_abs()) {
            _ if (-1..=1).contains(&seen) => seen,
            real if seen > 0 && self.is_retired(real) => NOBODY,
            real => real.wrapping_mul(seen.signum()),
        }
    }

    /// A group outlives the process that it is named after.
    pub fn real_group(&self, seen: i32) -> i32 {
        self.real.get(&seen).copied().unwrap_or(if self.distrusts_unknown && seen > 1 {
            NOBODY
        } else {
            seen
        })
    }

    pub fn seen(&self, real: i32) -> i32 {
        self.seen.get(&real).copied().unwrap_or(real)
    }

    pub fn disguise_sender(&self, info: &mut SignalInfo) {
        if info.number == libc::SIGCHLD
            || [libc::SI_USER, libc::SI_TKILL, libc::SI_MESGQ].contains(&info.code)
        {
            info.fields[0] =
                info.fields[0] & !0xffff_ffff | u64::from(self.seen(info.fields[0] as i32) as u32);
        }
    }

    /// The call with the arguments in the bit set `which` translated.
    pub fn translate(&self, call: &Call, which: u8) -> Call {
        let indices = (0..6).filter(|index| which >> index & 1 == 1);
        indices.fold(*call, |call, index| {
            call.with(index, i64::from(self.real(call.int(index))) as u64)
        })
    }
}
