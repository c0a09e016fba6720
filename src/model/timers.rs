//! A process's timers. In real time they are the kernel's, and the model only remembers that they
//! are armed. In virtual time, which replay also uses, the model says when each is due.

use std::time::{Duration, Instant};

use super::signals::bit;
use super::time::{Base, Deadline, Time};

/// A real timer's signal has surely come this long after its time.
const LATENESS: Duration = Duration::from_millis(100);

/// How the program names a timer.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum TimerKey {
    /// One of the three of `setitimer`.
    Interval(i32),
    Posix(i32),
    /// A timerfd.
    File(i32),
}

impl TimerKey {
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
}

impl Timer {
    /// It has expired: a periodic one starts again, and any other is disarmed.
    pub fn expire(&mut self, time: &Time) {
        self.next = (self.interval > 0).then(|| time.after(self.interval));
    }

    /// An armed timer never reads as zero.
    pub fn left(&self, time: &Time) -> u64 {
        self.next.map_or(0, |next| time.left(next).max(self.key.unit()))
    }
}

#[derive(Clone, Default)]
pub struct Timers(Vec<Timer>);

impl Timers {
    pub fn is_empty(&self) -> bool {
        self.0.is_empty()
    }

    /// One that has not been named before is disarmed.
    pub fn get(&mut self, key: TimerKey) -> &mut Timer {
        let index = self.0.iter().position(|timer| timer.key == key).unwrap_or_else(|| {
            let signals = [libc::SIGALRM, libc::SIGVTALRM, libc::SIGPROF];
            let signal = match key {
                TimerKey::Interval(which) => signals.get(which as usize).copied(),
                _ => None,
            };
            self.0.push(Timer { key, signal, base: Base::Monotonic, next: None, interval: 0 });
            self.0.len() - 1
        });
        &mut self.0[index]
    }

    pub fn remove(&mut self, key: TimerKey) {
        self.0.retain(|timer| timer.key != key);
    }

    /// As an `exec` does.
    pub fn remove_posix_timers(&mut self) {
        self.0.retain(|timer| !matches!(timer.key, TimerKey::Posix(_)));
    }

    /// A recording shows that these have expired.
    pub fn expire_all(&mut self, time: &Time, which: impl Fn(&Timer) -> bool) {
        self.0.iter_mut().filter(|timer| which(timer)).for_each(|timer| timer.expire(time));
    }

    /// When the armed timers are due. In real time there are none here, since the kernel sets those
    /// off.
    pub fn deadlines(&self, time: &Time) -> impl Iterator<Item = Deadline> {
        self.0.iter().filter(|_| time.is_virtual()).filter_map(|timer| timer.next)
    }

    /// The timers that the engine must set off now.
    pub fn due(&self, time: &Time) -> Vec<Timer> {
        let is_due =
            |timer: &&Timer| time.is_virtual() && timer.next.is_some_and(|next| time.is_due(next));
        self.0.iter().filter(is_due).cloned().collect()
    }

    /// Whether one is going to raise a signal of the set `caught`, even if no thread runs.
    pub fn will_raise(&self, time: &Time, caught: u64) -> bool {
        self.0.iter().any(|timer| {
            let is_coming = |next: Deadline| {
                time.is_virtual() || timer.interval > 0 || Instant::now() < next.real + LATENESS
            };
            let counts_processor_time = matches!(timer.key, TimerKey::Interval(1..));
            timer.next.is_some_and(is_coming)
                && !counts_processor_time
                && timer.signal.is_some_and(|signal| caught & bit(signal) != 0)
        })
    }
}
