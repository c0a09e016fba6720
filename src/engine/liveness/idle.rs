//! What to do when no thread can run.

use std::time::{Duration, Instant};

use super::deadlock::is_in_deadlock;
use crate::engine::journal::Journal;
use crate::error::Result;
use crate::machine::{EndReason, Machine, POLL, Wakeups};
use crate::model::{Deadline, SECOND};
use crate::schedule::Outcome;

/// Linux delays an acknowledgement by up to 40 ms, even on loopback.
const TCP_DELAY: Duration = Duration::from_millis(50);
/// A wait this long stands for "for ever". In virtual time, any wait of a second or more may be a
/// time-out that real data would have beaten.
const FOR_EVER: u64 = 3600 * SECOND;

/// Lets time pass, waits for the outside, or ends the run.
pub fn idle(machine: &mut Wakeups, journal: &mut Journal) -> Result<()> {
    machine.state.replaying = false;
    machine.refresh(true)?;
    if can_any_run(machine) {
        return Ok(());
    }
    let (next, awaits_peers) = (machine.world.next_deadline(), machine.world.awaits_peers());
    if await_tcp(machine, next)? {
        return Ok(());
    }
    if is_in_deadlock(machine) {
        // A signal may have come since the last poll.
        machine.refresh_signals(true)?;
        if !can_any_run(machine) {
            machine.conclude(Outcome::Deadlock);
        }
        return Ok(());
    }
    match next {
        Some(next) if machine.world.time.is_virtual() && !awaits_peers => {
            machine.world.skip_to(next)
        }
        None if machine.options.isolated && !awaits_peers => {
            machine.give_up(Outcome::Timeout, EndReason::Livelock)
        }
        _ => {
            journal.flush_if_stale(machine.roughly_now())?;
            await_outside(machine, next)?;
        }
    }
    Ok(())
}

fn can_any_run(machine: &Machine) -> bool {
    machine.world.runnable().next().is_some()
}

/// Before an isolated run gives up on its sockets and terminals, data that is on its way gets time to arrive.
/// Returns whether a thread can then run.
fn await_tcp(machine: &mut Wakeups, next: Option<Deadline>) -> Result<bool> {
    let is_long = |next: Deadline| {
        next.length > FOR_EVER || (machine.world.time.is_virtual() && next.length >= SECOND)
    };
    if !machine.world.network.has_latency || !machine.options.isolated || !next.is_none_or(is_long)
    {
        return Ok(false);
    }
    let until = Instant::now() + TCP_DELAY;
    while Instant::now() < until && !can_any_run(machine) {
        machine.poll_files(POLL)?;
        // A terminal turns some characters into signals.
        machine.refresh_signals(true)?;
    }
    Ok(can_any_run(machine))
}

/// Really waits, for one poll, and moves logical time on to match.
fn await_outside(machine: &mut Wakeups, next: Option<Deadline>) -> Result<()> {
    let (began, left) =
        (Instant::now(), next.map_or(u64::MAX, |next| machine.world.time.left(next)));
    machine.poll_files(Duration::from_nanos(left.max(1)))?;
    let time = &mut machine.world.time;
    if time.is_virtual() {
        time.spend(left.min(began.elapsed().as_nanos() as u64));
    } else if let Some(next) = next.filter(|next| time.left(*next) == 0) {
        time.jump_to(next.at);
    }
    Ok(())
}
