//! A process's timers. In real time they are the kernel's, and the model only remembers that they
//! are armed. In virtual time, which replay also uses, the model says when each is due.

use std::time::{Duration, Instant};

use super::processor_time::CpuClock;
use super::signals::bit;
use super::time::{Deadline, Time};
use crate::core::time::Base;

/// A real timer's signal has surely come this long after its time.
const LATENESS: Duration = Duration::from_millis(100);

/// How the program names a timer.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum TimerKey {
    /// One of the three of `setitimer`.
    Interval(i32),
    Posix(i32),
    /// A timerfd, by its mark: see [`TimerKey::MARKS`].
    File(i32),
}

impl TimerKey {
    /// A timerfd can be duplicated, closed and inherited unseen. So in virtual time, the kernel's timer
    /// carries a number from here up as the seconds of its interval, where /proc shows it.
    pub const MARKS: i32 = 1 << 30;

    /// Nanoseconds in the second word of its times.
    pub fn unit(self) -> u64 {
        if matches!(self, Self::Interval(_)) { 1000 } else { 1 }
    }
}

#[derive(Clone, Debug)]
pub struct Timer {
    pub key: TimerKey,
    pub signal: Option<i32>,
    pub base: Base,
    /// `None` while it is disarmed.
    pub next: Option<Deadline>,
    pub interval: u64,
    /// How often it has expired since it was read, or since its signal was last sent anew.
    pub expirations: u64,
    /// The overruns that came with its last signal.
    pub last_overruns: u64,
    /// In virtual time: the processor time that it runs on, and how far that was last behind logical time.
    pub cpu_clock: Option<CpuClock>,
    pub lag: u64,
    /// Nothing is gained by waiting for it: that clock stands still, or its last signal has not been taken.
    pub is_paused: bool,
    /// Its next signal waits until then, to let the program get on.
    pub quiet_until: u64,
}

impl Timer {
    /// It has expired: a periodic one goes on in its rhythm, and any other is disarmed.
    pub fn expire(&mut self, time: &Time) {
        let late = self.next.map_or(0, |next| time.now().saturating_sub(next.at));
        self.expirations += 1 + late.checked_div(self.interval).unwrap_or(0);
        self.next = late
            .checked_rem(self.interval)
            .map(|past| Deadline { length: self.interval, ..time.after(self.interval - past) });
    }

    /// Its signal is being taken.
    pub fn take_overruns(&mut self) -> u64 {
        (self.last_overruns, self.is_paused) =
            (self.expirations.saturating_sub(1).min(i32::MAX as u64), false);
        self.last_overruns
    }

    /// An armed timer never reads as zero.
    pub fn left(&self, time: &Time) -> u64 {
        self.next.map_or(0, |next| time.left(next).max(self.key.unit()))
    }
}

#[derive(Clone, Default)]
pub struct Timers {
    all: Vec<Timer>,
    /// How many POSIX timers the process has made.
    pub made: i32,
}

impl Timers {
    pub fn is_empty(&self) -> bool {
        self.all.is_empty()
    }

    /// One that has not been named before is disarmed.
    pub fn get(&mut self, key: TimerKey) -> &mut Timer {
        let index = self.all.iter().position(|timer| timer.key == key).unwrap_or_else(|| {
            let signals = [libc::SIGALRM, libc::SIGVTALRM, libc::SIGPROF];
            let signal = match key {
                TimerKey::Interval(which) => signals.get(which as usize).copied(),
                _ => None,
            };
            self.all.push(Timer {
                key,
                signal,
                base: Base::Monotonic,
                next: None,
                interval: 0,
                expirations: 0,
                last_overruns: 0,
                cpu_clock: None,
                lag: 0,
                is_paused: false,
                quiet_until: 0,
            });
            self.all.len() - 1
        });
        &mut self.all[index]
    }

    pub fn has(&self, key: TimerKey) -> bool {
        self.all.iter().any(|timer| timer.key == key)
    }

    pub fn remove(&mut self, key: TimerKey) {
        self.all.retain(|timer| timer.key != key);
    }

    pub fn will_signal(&self) -> bool {
        self.all.iter().any(|timer| timer.next.is_some() && timer.signal.is_some())
    }

    /// As an `exec` does.
    pub fn remove_posix_timers(&mut self) {
        self.all.retain(|timer| !matches!(timer.key, TimerKey::Posix(_)));
    }

    /// A recording shows that these have expired.
    pub fn expire_all(&mut self, time: &Time, which: impl Fn(&Timer) -> bool) {
        self.all.iter_mut().filter(|timer| which(timer)).for_each(|timer| timer.expire(time));
    }

    /// When the armed timers are due. In real time there are none here, since the kernel sets those
    /// off.
    pub fn deadlines(&self, time: &Time) -> impl Iterator<Item = Deadline> {
        self.all
            .iter()
            .filter(|timer| time.is_virtual() && !timer.is_paused)
            .filter_map(|timer| timer.next)
    }

    pub(super) fn deadlines_mut(&mut self) -> impl Iterator<Item = &mut Deadline> {
        self.all.iter_mut().filter_map(|timer| timer.next.as_mut())
    }

    pub(super) fn cpu_clocks(&self) -> Vec<(TimerKey, CpuClock)> {
        self.all.iter().filter_map(|timer| Some((timer.key, timer.cpu_clock?))).collect()
    }

    /// The timers whose last signal had not been taken, with that signal.
    pub fn backed_up(&self) -> Vec<(TimerKey, i32)> {
        let paused = self.all.iter().filter(|timer| timer.is_paused && timer.cpu_clock.is_none());
        paused.filter_map(|timer| Some((timer.key, timer.signal?))).collect()
    }

    /// The timers that the engine must set off now.
    pub fn due(&self, time: &Time) -> Vec<Timer> {
        let is_due =
            |timer: &&Timer| time.is_virtual() && timer.next.is_some_and(|next| time.is_due(next));
        self.all.iter().filter(is_due).cloned().collect()
    }

    /// Whether one is going to raise a signal of the set `caught`, even if no thread runs.
    pub fn will_raise(&self, time: &Time, caught: u64) -> bool {
        self.all.iter().any(|timer| {
            let is_coming = |next: Deadline| {
                time.is_virtual() || timer.interval > 0 || Instant::now() < next.real + LATENESS
            };
            let counts_processor_time =
                matches!(timer.key, TimerKey::Interval(1..)) || timer.cpu_clock.is_some();
            timer.next.is_some_and(is_coming)
                && !counts_processor_time
                && timer.signal.is_some_and(|signal| caught & bit(signal) != 0)
        })
    }
}
