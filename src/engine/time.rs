//! Time, real or not.

use std::time::{Duration, Instant};

use nix::time::{ClockId, clock_gettime};

use super::Engine;
use super::thread::Wait;
use crate::error::Result;
use crate::schedule::ThreadId;

pub const SECOND: u64 = 1_000_000_000;
/// What the wall and the monotonic clock read when virtual time begins: 1 January 2026, and a day.
const VIRTUAL_START: [i128; 2] = [1_767_225_600 * SECOND as i128, 86_400 * SECOND as i128];
/// In paced time, a wait this far past its real deadline is due whatever logical time says.
const OVERDUE: Duration = Duration::from_millis(500);

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub enum TimeMode {
    /// The kernel's time decides.
    Real,
    /// The program sees real time and really sleeps, but logical time decides whose wait ends first,
    /// so that a seed decides the schedule.
    Paced,
    /// Logical time is all there is, and it jumps when every thread waits.
    #[default]
    Virtual,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Deadline {
    /// In logical nanoseconds.
    pub at: u64,
    /// How long a wait it was when it began.
    pub length: u64,
    pub(super) real: Instant,
}

/// The clocks that a deadline can be given in.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) enum Base {
    Wall,
    Monotonic,
}

impl Base {
    /// `None` for a clock that measures processor time.
    pub fn of(clock: i32) -> Option<Self> {
        match clock {
            libc::CLOCK_REALTIME
            | libc::CLOCK_REALTIME_COARSE
            | libc::CLOCK_REALTIME_ALARM
            | libc::CLOCK_TAI => Some(Self::Wall),
            ..0 | libc::CLOCK_PROCESS_CPUTIME_ID | libc::CLOCK_THREAD_CPUTIME_ID => None,
            _ => Some(Self::Monotonic),
        }
    }

    fn read(self) -> i128 {
        let clock =
            if self == Self::Wall { ClockId::CLOCK_REALTIME } else { ClockId::CLOCK_MONOTONIC };
        clock_gettime(clock).map_or(0, |time| Duration::from(time).as_nanos() as i128)
    }
}

#[derive(Clone)]
pub(super) struct Time {
    pub mode: TimeMode,
    now: u64,
    /// What each [`Base`] reads, less logical time.
    offsets: [i128; 2],
    pub timers: Vec<super::calls::Timer>,
    /// When the outside world was last looked at.
    pub polled: Instant,
}

impl Default for Time {
    fn default() -> Self {
        Self {
            mode: TimeMode::default(),
            now: 0,
            offsets: VIRTUAL_START,
            timers: Vec::new(),
            polled: Instant::now(),
        }
    }
}

impl Time {
    pub fn spend(&mut self, nanoseconds: u64) {
        self.now = self.now.saturating_add(nanoseconds);
    }

    pub fn jump_to(&mut self, deadline: Deadline) {
        self.now = self.now.max(deadline.at);
    }

    pub fn is_due(&self, deadline: Deadline) -> bool {
        match self.mode {
            TimeMode::Real => Instant::now() >= deadline.real,
            TimeMode::Paced => self.now >= deadline.at || Instant::now() >= deadline.real + OVERDUE,
            TimeMode::Virtual => self.now >= deadline.at,
        }
    }

    pub fn left(&self, deadline: Deadline) -> u64 {
        match self.mode {
            TimeMode::Virtual => deadline.at.saturating_sub(self.now),
            _ => deadline.real.saturating_duration_since(Instant::now()).as_nanos() as u64,
        }
    }

    pub fn after(&self, length: u64) -> Deadline {
        // Two centuries are as good as for ever, and cannot overflow.
        let length = length.min(200 * 365 * 86_400 * SECOND);
        Deadline {
            at: self.now.saturating_add(length),
            length,
            real: Instant::now() + Duration::from_nanos(length),
        }
    }

    /// What a clock reads in virtual time. Processor time is the time since the start.
    pub fn reading(&self, base: Option<Base>) -> i128 {
        i128::from(self.now) + base.map_or(0, |base| self.offsets[base as usize])
    }

    /// The one that comes first.
    pub fn earliest(&self, deadlines: impl Iterator<Item = Deadline>) -> Option<Deadline> {
        match self.mode {
            TimeMode::Real => deadlines.min_by_key(|deadline| deadline.real),
            _ => deadlines.min_by_key(|deadline| deadline.at),
        }
    }
}

impl Engine {
    pub fn time_mode(&self) -> TimeMode {
        self.model.time.mode
    }

    /// Logical time, in nanoseconds.
    pub fn now(&self) -> u64 {
        self.model.time.now
    }

    pub fn spend_time(&mut self, nanoseconds: u64) {
        self.model.time.spend(nanoseconds);
    }

    /// The program has seen this reading. Virtual time goes on from it when a replay is left.
    pub(super) fn note_reading(&mut self, base: Base, reading: i128) {
        let offset = reading - i128::from(self.model.time.now);
        self.model.time.offsets[base as usize] = offset;
        self.thread_mut(self.running().thread).readings[base as usize] = Some(offset);
    }

    pub(super) fn deadline_at(&self, base: Base, reading: i128) -> Deadline {
        let time = &self.model.time;
        let from = |now: i128| (reading - now).clamp(0, u64::MAX.into()) as u64;
        if time.mode == TimeMode::Virtual {
            return time.after(from(time.reading(Some(base))));
        }
        let real = time.after(from(base.read()));
        // The program has added a fixed length to its own last reading, so this has no jitter.
        let own = self.thread(self.running().thread).readings[base as usize];
        own.map_or(real, |offset| Deadline {
            real: real.real,
            ..time.after(from(i128::from(time.now) + offset))
        })
    }

    /// The earliest deadline of a wait or a timer.
    pub fn next_deadline(&self) -> Option<Deadline> {
        let waits = self.polled_waits().filter_map(|(_, wait)| wait.deadline);
        self.model.time.earliest(waits.chain(self.timer_deadlines()))
    }

    /// The threads whose time is not up yet, in order.
    pub fn sleepers(&self) -> impl Iterator<Item = (ThreadId, &Wait, Deadline)> {
        let asleep = self.polled_waits().filter(|&(thread, _)| !self.can_run(thread));
        asleep.filter_map(|(thread, wait)| Some((thread, wait, wait.deadline?)))
    }

    /// The thread whose wait has the earliest deadline, unless a timer has.
    pub fn first_sleeper(&self) -> Option<(ThreadId, &Wait)> {
        let next = self.next_deadline()?;
        self.polled_waits().find(|(_, wait)| wait.deadline == Some(next))
    }

    /// When the next timer is due, in logical time.
    pub fn next_timer(&self) -> Option<u64> {
        self.timer_deadlines().map(|deadline| deadline.at).min()
    }

    pub(super) fn pass_time_until(&mut self, deadline: Deadline) -> Result<()> {
        self.model.time.jump_to(deadline);
        while self.model.time.left(deadline) > 0 && self.must_stop().is_none() {
            self.nap(
                self.running().thread,
                &[],
                Duration::from_nanos(self.model.time.left(deadline)),
            )?;
        }
        Ok(())
    }
}
