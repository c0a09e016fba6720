//! Process and thread ids. The program sees those of the recording, so they are translated on their
//! way to the kernel and back.

use rustc_hash::FxHashMap;

use crate::arch::Call;
use crate::schedule::SignalInfo;

#[derive(Clone, Default)]
pub struct Ids {
    /// The highest id that the program has seen.
    highest: i32,
    /// By the id that the program sees, and the other way round.
    real: FxHashMap<i32, i32>,
    seen: FxHashMap<i32, i32>,
}

impl Ids {
    /// From now on, the program knows the task `real` as `seen`.
    pub fn disguise(&mut self, real: i32, seen: i32) {
        self.real.insert(seen, real);
        self.seen.insert(real, seen);
        self.highest = self.highest.max(seen);
    }

    pub fn unused(&self) -> i32 {
        self.highest.saturating_add(1)
    }

    /// A negative id is a process group.
    pub fn real(&self, seen: i32) -> i32 {
        self.real
            .get(&seen.wrapping_abs())
            .filter(|_| seen.wrapping_abs() > 1)
            .map_or(seen, |real| real * seen.signum())
    }

    pub fn seen(&self, real: i32) -> i32 {
        self.seen.get(&real).copied().unwrap_or(real)
    }

    pub fn disguise_sender(&self, info: &mut SignalInfo) {
        if info.number == libc::SIGCHLD || [libc::SI_USER, libc::SI_TKILL].contains(&info.code) {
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
