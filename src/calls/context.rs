//! All that a handler can reach: the program, the calling thread, and the inputs of its slice.

use super::inputs::Tape;
use crate::arch::Call;
use crate::error::Result;
use crate::machine::{Fact, Machine};
use crate::mapping::AddressSpace;
use crate::model::{Base, Deadline, Ids, Process, SECOND, Thread, Time};
use crate::schedule::{Feature, ThreadId, Version};
use crate::tracee::Procfs;

pub struct CallContext<'a> {
    pub(super) machine: &'a mut Machine,
    /// The caller, which is the running thread. Its process is the current one.
    pub(super) thread: ThreadId,
    pub(super) tape: &'a mut Tape,
}

impl<'a> CallContext<'a> {
    pub fn new(machine: &'a mut Machine, thread: ThreadId, tape: &'a mut Tape) -> Self {
        Self { machine, thread, tape }
    }

    /// The calling thread.
    pub(super) fn own(&self) -> &Thread {
        self.machine.world.thread(self.thread)
    }

    pub(super) fn own_mut(&mut self) -> &mut Thread {
        self.machine.world.thread_mut(self.thread)
    }

    pub(super) fn process(&self) -> &Process {
        self.machine.world.process_of(self.thread)
    }

    pub(super) fn process_mut(&mut self) -> &mut Process {
        self.machine.world.process_of_mut(self.thread)
    }

    pub(super) fn procfs(&self) -> &Procfs {
        self.machine.procfs_of(self.thread)
    }

    pub(super) fn space(&self) -> &AddressSpace {
        self.machine.world.space()
    }

    pub fn is_in_loader(&self, pc: u64) -> bool {
        self.space().locate(pc).is_some_and(|(module, _)| module.is_loader())
    }

    pub(super) fn ids(&self) -> &Ids {
        &self.machine.world.ids
    }

    pub(super) fn time(&self) -> &Time {
        &self.machine.world.time
    }

    pub(super) fn is_virtual(&self) -> bool {
        self.time().is_virtual()
    }

    /// The deadline at which a clock has this reading.
    pub(super) fn deadline_at(&self, base: Base, reading: i128) -> Deadline {
        self.machine.world.deadline_at(self.thread, base, reading)
    }

    pub(super) fn version(&self) -> Version {
        self.machine.state.version
    }

    /// Whether the format of this run has it.
    pub fn has(&self, feature: Feature) -> bool {
        self.version().has(feature)
    }

    pub(super) fn is_replaying(&self) -> bool {
        self.machine.state.replaying
    }

    pub(super) fn learn(&mut self, fact: Fact) {
        self.machine.learn(fact);
    }

    /// Really makes a call, in the calling thread.
    pub(super) fn call(&mut self, call: &Call) -> Result<i64> {
        self.machine.call(self.thread, call)
    }

    /// A `timespec`, or with `unit` 1000 a `timeval`, in nanoseconds. The error is an `errno`.
    pub(super) fn read_time(&self, address: u64, unit: u64) -> Result<u64, i32> {
        let [seconds, rest] = self.procfs().words(address).ok_or(libc::EFAULT)?;
        if (seconds as i64) < 0 || rest >= SECOND / unit {
            return Err(libc::EINVAL);
        }
        Ok(seconds.saturating_mul(SECOND).saturating_add(rest * unit))
    }

    pub(super) fn write_time(&self, address: u64, nanoseconds: i128, unit: u64) -> i64 {
        let words = [
            (nanoseconds / i128::from(SECOND)) as u64,
            (nanoseconds % i128::from(SECOND)) as u64 / unit,
        ];
        self.procfs()
            .store(address, words.map(u64::to_le_bytes).as_flattened())
            .map_or(-i64::from(libc::EFAULT), |()| 0)
    }
}
