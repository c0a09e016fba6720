//! A hang that time-outs keep alive.
//!
//! While one thread wakes every minute, as a test harness may, something can always still happen, so a
//! deadlock beside it is no plain fact. Such a run is measured by the program's own clock instead: it
//! has hung once its threads have waited, again and again, for far longer than in any run that passed.

use crate::model::SECOND;
use crate::schedule::Tally;

/// A hang has waited for this many times as long as any run that passed.
const MARGIN: u64 = 20;
/// And at least so many nanoseconds in so many waits. One long wait may be a watchdog's, which is to be heard.
const LEAST: Idling = Idling { time: 600 * SECOND, times: 100 };
/// The same while no run has passed, since the program may be meant to sleep a lot.
const LEAST_UNCOMPARED: Idling = Idling { time: 86_400 * SECOND, times: 10_000 };

/// The time that has passed while no thread had anything to do.
#[derive(Clone, Copy, Debug, Default)]
struct Idling {
    time: u64,
    times: u64,
}

/// The place after which a run has only gone round and round.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Onset {
    pub tally: Tally,
    /// No thread was even spinning there.
    pub is_idle: bool,
}

pub struct Standstill {
    /// The most that a passing run has waited.
    usual: Option<u64>,
    waited: Idling,
    /// During a wait: how much time the run had skipped before it.
    waits_from: Option<u64>,
    onset: Option<Onset>,
}

impl Standstill {
    pub fn new(usual: Option<u64>) -> Self {
        Self { usual, waited: Idling::default(), waits_from: None, onset: None }
    }

    pub fn waited(&self) -> u64 {
        self.waited.time
    }

    fn least(&self) -> Idling {
        self.usual.map_or(LEAST_UNCOMPARED, |usual| Idling {
            time: LEAST.time.max(usual.saturating_mul(MARGIN)),
            ..LEAST
        })
    }

    /// Whether a run that has skipped this much time may be a hang. Its loops must then prove that they only wait.
    pub fn is_suspect(&self, skipped: u64) -> bool {
        skipped >= self.least().time
    }

    /// Something has happened that a schedule of the hang must keep.
    pub fn note_event(&mut self) {
        self.onset = None;
    }

    /// To be called before each choice of a thread, with all the time that the run has skipped.
    pub fn end_wait(&mut self, skipped: u64) {
        if let Some(before) = self.waits_from.take().filter(|&before| before < skipped) {
            self.waited.time += skipped - before;
            self.waited.times += 1;
        }
    }

    /// No thread has anything to do. Returns where the hang began, if the run is one.
    pub fn begin_wait(&mut self, here: Onset, skipped: u64) -> Option<Onset> {
        let Idling { time, times } = self.waited;
        self.waits_from = Some(skipped);
        let is_usual = self.usual.is_some_and(|usual| time <= usual);
        let onset = *self.onset.insert(self.onset.filter(|_| !is_usual).unwrap_or(here));
        let least = self.least();
        (time >= least.time && times >= least.times).then_some(onset)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    const MINUTE: u64 = 60 * SECOND;

    /// After how many waits the run has hung, and after how many that began.
    fn hangs_after(usual: Option<u64>, length: u64, last_event: u64) -> (u64, u64) {
        let mut standstill = Standstill::new(usual);
        let judge = |switches: u64| {
            if switches <= last_event {
                standstill.note_event();
            }
            let mut tally = Tally::default();
            tally.switches = switches;
            standstill.end_wait(switches * length);
            let onset = standstill.begin_wait(Onset { tally, is_idle: true }, switches * length)?;
            Some((switches, onset.tally.switches))
        };
        (0..).find_map(judge).unwrap()
    }

    #[test]
    fn a_hang_takes_many_waits_and_far_more_time_than_a_pass() {
        assert_eq!(hangs_after(Some(0), MINUTE, 0), (100, 0));
        assert_eq!(hangs_after(Some(0), SECOND, 7), (600, 7));
        assert_eq!(hangs_after(Some(30 * MINUTE), MINUTE, 7), (600, 30));
        assert_eq!(hangs_after(None, MINUTE, 0), (10_000, 0));
        assert_eq!(hangs_after(None, SECOND, 0), (86_400, 0));
    }
}
