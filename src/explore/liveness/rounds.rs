//! Seeing a loop that waits in what the probes have logged, where few of its steps are stops.

use crate::explore::op::{Kind, Op};
use crate::mapping::SyncKind;

/// The steps that are looked at: a few rounds of any loop that waits.
pub const STEPS_SEEN: usize = 24;
const LONGEST_ROUND: usize = 8;

/// Whether these steps, each with the number of its site, go round and round without getting anywhere.
///
/// Such a loop reads what it does not write, or keeps trying a lock, and it may count its tries. One that
/// takes something and gives it back is at work.
pub fn only_goes_round(steps: &[(u32, Op)]) -> bool {
    let repeats = |&length: &usize| steps[length..] == steps[..steps.len() - length];
    let Some(length) = (1..=LONGEST_ROUND).filter(|_| steps.len() >= STEPS_SEEN).find(repeats)
    else {
        return false;
    };
    let round = &steps[..length];
    let changes = || round.iter().filter(|(_, op)| op.kind != Kind::Read);
    let may_await = |(_, op): &(u32, Op)| match op.kind {
        Kind::Read => changes().all(|(_, change)| change.object != op.object),
        kind => matches!(kind, Kind::Atomic | Kind::Sync(_)),
    };
    round.iter().any(may_await)
        && changes().all(|(site, op)| {
            !matches!(op.kind, Kind::Sync(SyncKind::Unlock | SyncKind::Notify))
                && changes().all(|(other, rival)| other == site || rival.object != op.object)
        })
}

#[cfg(test)]
mod tests {
    use super::*;

    fn waits(round: impl Fn(u64) -> Vec<(Kind, u64)>) -> bool {
        let step = |(site, (kind, object))| (site, Op { kind, place: 0, object, size: 4 });
        let steps = (0..).flat_map(|nth| (0..).zip(round(nth)).map(step));
        only_goes_round(&Vec::from_iter(steps.take(STEPS_SEEN)))
    }

    #[test]
    fn reading_and_trying_are_waiting_and_taking_turns_is_not() {
        use Kind::{Atomic, Read, Sync, Write};
        assert!(waits(|_| vec![(Read, 8), (Read, 16), (Read, 24)]));
        assert!(waits(|_| vec![(Read, 8), (Atomic, 8), (Atomic, 16)]));
        assert!(waits(|_| vec![(Sync(SyncKind::Lock), 8)]));
        assert!(waits(|_| vec![(Read, 8), (Read, 16), (Write, 16)]));
        assert!(!waits(|_| vec![(Read, 16), (Write, 16)]));
        assert!(!waits(|_| vec![(Atomic, 8), (Write, 8)]));
        assert!(!waits(|_| vec![(Read, 8), (Sync(SyncKind::Unlock), 16)]));
        assert!(!waits(|nth| vec![(Read, 8), (Read, 16 + 4 * nth)]));
        assert!(!only_goes_round(&[]));
    }
}
