//! Virtual time. It passes with the work that threads do, and jumps over the time in which they wait.

pub const SECOND: u64 = 1_000_000_000;
/// What a thread's work takes, in nanoseconds: a round of a loop and a step under their probes, and a system call.
pub const WORK_COST: u64 = 2;
pub const STEP_COST: u64 = 25;
pub const CALL_COST: u64 = 2_000;
/// Each look at the clock takes this much longer than the one before it, if there has been no more than the second
/// length of work between them. So a loop that waits for a time to come is soon there.
const READING_COST: u64 = 10;
const BETWEEN_READINGS: u64 = 8 * STEP_COST;
/// A thread that reads the clock this many times in a row is watching it. Code that only times something reads it
/// less often.
pub const WATCHING: u32 = 8;
/// Two centuries are as good as for ever, and cannot overflow.
pub const LONGEST_WAIT: u64 = 200 * 365 * 86_400 * SECOND;
/// What the wall and the monotonic clock read when virtual time begins: 1 January 2026, and a day.
pub const VIRTUAL_START: [i128; 2] = [1_767_225_600 * SECOND as i128, 86_400 * SECOND as i128];

/// The clocks that a deadline can be given in.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Base {
    Wall,
    Monotonic,
}

#[derive(Clone, Copy)]
pub struct Clock {
    now: u64,
    /// How much of that has been jumped over.
    skipped: u64,
    /// What each [`Base`] reads, less logical time.
    offsets: [i128; 2],
    /// The busy time after the last look at it, and what that has taken besides its call.
    last_look: (u64, u64),
}

impl Clock {
    pub const START: Self = Self { now: 0, skipped: 0, offsets: VIRTUAL_START, last_look: (0, 0) };

    /// Has both clocks begin this far into a second.
    pub fn begin_at(&mut self, phase: u64) {
        self.offsets = VIRTUAL_START.map(|start| start + i128::from(phase % SECOND));
    }

    pub fn now(&self) -> u64 {
        self.now
    }

    /// The time in which some thread has run.
    pub fn busy(&self) -> u64 {
        self.now - self.skipped
    }

    pub fn spend(&mut self, length: u64) {
        self.now = self.now.saturating_add(length);
    }

    /// Spends what a look at it takes besides its call, which has been paid for.
    pub fn look(&mut self) {
        let (since, last) = (self.busy() - self.last_look.0, self.last_look.1);
        let cost = if since <= CALL_COST + BETWEEN_READINGS { last + READING_COST } else { 0 };
        self.spend(cost);
        self.last_look = (self.busy(), cost);
    }

    /// True at every so many looks in a row that have had next to no work between them.
    pub fn is_watched(&self) -> bool {
        (self.last_look.1 / READING_COST + 1).is_multiple_of(WATCHING.into())
    }

    /// The most that the next one may take, with its call.
    pub fn longest_look(&self) -> u64 {
        CALL_COST + self.last_look.1 + READING_COST
    }

    pub fn jump_to(&mut self, time: u64) {
        self.skipped += time.saturating_sub(self.now);
        self.now = self.now.max(time);
    }

    /// What a clock reads. Without a base, that is the time since the start.
    pub fn reading(&self, base: Option<Base>) -> i128 {
        i128::from(self.now) + base.map_or(0, |base| self.offsets[base as usize])
    }

    /// How long it is until a clock reads this.
    pub fn until(&self, base: Base, reading: i128) -> u64 {
        (reading - self.reading(Some(base))).clamp(0, LONGEST_WAIT.into()) as u64
    }

    /// Moves on by what so many arrivals at probes take, of those that count work and of those that count steps.
    #[inline]
    pub fn spend_on(&mut self, (work, steps): (u64, u64)) {
        self.spend(work * WORK_COST + steps * STEP_COST);
    }

    /// Makes a clock read so now. Returns how far it is then ahead of logical time.
    pub fn set_reading(&mut self, base: Base, reading: i128) -> i128 {
        self.offsets[base as usize] = reading - i128::from(self.now);
        self.offsets[base as usize]
    }
}
