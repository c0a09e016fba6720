//! A process's POSIX timers, which a fork drops. Their settings are the model's, so only their numbers and signals are made anew.

use super::adjustments::number;
use crate::arch::abi;
use crate::error::Result;
use crate::machine::Machine;
use crate::schedule::{ProcessId, ThreadId};

/// The kernel numbers timers in order, so each that has been deleted is made and deleted again.
const MOST: i32 = 1 << 10;

struct PosixTimer {
    id: u64,
    clock: u64,
    /// Of its `struct sigevent`: the value, the signal, how it notifies, and the thread as the program knows that.
    event: (u64, u64, i32, i32),
}

pub struct PosixTimers {
    live: Vec<PosixTimer>,
    made: i32,
}

impl PosixTimers {
    /// `None` if they cannot be made again.
    pub fn of(machine: &Machine, id: ProcessId) -> Option<Self> {
        let made = Some(machine.world.process(id).timers.made).filter(|&made| made <= MOST)?;
        let path = machine.targets[id.0].procfs().path("timers");
        let text = if made == 0 { String::new() } else { std::fs::read_to_string(path).ok()? };
        let timer = |entry: &str| {
            let (signal, value) =
                entry.split_once("signal: ")?.1.lines().next()?.split_once('/')?;
            let tid = number(entry, "/tid.", 10).map(|tid| machine.world.ids.seen(tid as i32));
            let notifies = if entry.contains("notify: none") {
                libc::SIGEV_NONE
            } else {
                tid.map_or(libc::SIGEV_SIGNAL, |_| libc::SIGEV_THREAD_ID)
            };
            let event = (
                u64::from_str_radix(value, 16).ok()?,
                signal.parse().ok()?,
                notifies,
                tid.unwrap_or(0),
            );
            let clock = entry.split_once("ClockID: ")?.1.trim().parse().ok()?;
            Some(PosixTimer { id: entry.lines().next()?.parse().ok()?, clock, event })
        };
        let entries = format!("\n{text}");
        Some(Self {
            live: entries.split("\nID: ").skip(1).map(timer).collect::<Option<_>>()?,
            made,
        })
    }

    /// To be called once the process has all its threads.
    pub fn restore(&self, machine: &mut Machine, host: ThreadId) -> Result<()> {
        for id in 0..self.made as u64 {
            let live = self.live.iter().find(|timer| timer.id == id);
            let (value, signal, notifies, tid) =
                live.map_or((0, 0, libc::SIGEV_NONE, 0), |timer| timer.event);
            let event =
                [value, (notifies as u64) << 32 | signal, machine.world.ids.real(tid) as u64];
            machine.procfs_of(host).write_words(abi::SCRATCH + 8, &event);
            let clock = live.map_or(libc::CLOCK_MONOTONIC as u64, |timer| timer.clock);
            machine.must_call(
                host,
                libc::SYS_timer_create,
                &[clock, abi::SCRATCH + 8, abi::SCRATCH],
            )?;
            if live.is_none() {
                machine.must_call(host, libc::SYS_timer_delete, &[id])?;
            }
        }
        Ok(())
    }
}
