//! Time. Every run has a logical time, which calls and ticks move on. The mode says how far the real
//! time counts as well.

use std::time::{Duration, Instant};

use nix::time::{ClockId, clock_gettime};

use crate::core::time::{Base, Clock, LONGEST_WAIT};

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
    pub real: Instant,
    /// It is a reading of the wall clock, and so moves when that is set.
    pub is_on_wall: bool,
}

/// A file's times in virtual time.
#[derive(Clone, Copy, Debug, Default)]
pub struct FileTimes {
    /// Of its last change, of its inode's, of its last use and of its birth: the real time, and what the program has seen for that.
    pub seen: [Option<(i128, i128)>; 4],
    /// When the run has first written it, and when last if the program has not looked since.
    pub first_written: Option<i128>,
    pub written: Option<i128>,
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

    /// The real time.
    pub fn read(self) -> i128 {
        let clock =
            if self == Self::Wall { ClockId::CLOCK_REALTIME } else { ClockId::CLOCK_MONOTONIC };
        clock_gettime(clock).map_or(0, |time| Duration::from(time).as_nanos() as i128)
    }
}

#[derive(Clone)]
pub struct Time {
    pub mode: TimeMode,
    clock: Clock,
}

deref_to!(Time => clock: Clock);

impl Time {
    pub fn new(mode: TimeMode) -> Self {
        Self { mode, clock: Clock::START }
    }

    pub fn is_virtual(&self) -> bool {
        self.mode == TimeMode::Virtual
    }

    pub fn is_due(&self, deadline: Deadline) -> bool {
        match self.mode {
            TimeMode::Real => Instant::now() >= deadline.real,
            TimeMode::Paced => {
                self.now() >= deadline.at || Instant::now() >= deadline.real + OVERDUE
            }
            TimeMode::Virtual => self.now() >= deadline.at,
        }
    }

    pub fn left(&self, deadline: Deadline) -> u64 {
        match self.mode {
            TimeMode::Virtual => deadline.at.saturating_sub(self.now()),
            _ => deadline.real.saturating_duration_since(Instant::now()).as_nanos() as u64,
        }
    }

    pub fn after(&self, length: u64) -> Deadline {
        let length = length.min(LONGEST_WAIT);
        Deadline {
            at: self.now().saturating_add(length),
            length,
            real: Instant::now() + Duration::from_nanos(length),
            is_on_wall: false,
        }
    }

    /// The deadline at which a clock has this reading. `last_offset` is how far that clock was ahead
    /// of logical time when the waiting thread last read it.
    pub(super) fn at(&self, base: Base, reading: i128, last_offset: Option<i128>) -> Deadline {
        let from = |now: i128| self.after((reading - now).clamp(0, u64::MAX.into()) as u64);
        if self.is_virtual() {
            return Deadline {
                is_on_wall: base == Base::Wall,
                ..self.after(self.until(base, reading))
            };
        }
        let real = from(base.read());
        // The program has added a fixed length to its own last reading. Counting from that gives the
        // same logical deadline in every run, however long the program really took since.
        last_offset.map_or(real, |offset| Deadline {
            real: real.real,
            ..from(i128::from(self.now()) + offset)
        })
    }

    /// The one that comes first.
    pub fn earliest(&self, deadlines: impl Iterator<Item = Deadline>) -> Option<Deadline> {
        match self.mode {
            TimeMode::Real => deadlines.min_by_key(|deadline| deadline.real),
            _ => deadlines.min_by_key(|deadline| deadline.at),
        }
    }
}
