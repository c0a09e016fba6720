//! Futexes, after futex(2). The kernel's are never used, so the engine knows exactly who waits for
//! what. Waiters are woken in order of arrival.
//!
//! A thread whose time is up, or that a signal has come for, stays in its queue until it runs. A wake
//! that comes first therefore wins, as it can in the kernel, and replay needs no record of the race.

use std::collections::VecDeque;

use libc::{
    EAGAIN, EDEADLK, EFAULT, EINVAL, ENOSYS, EPERM, ESRCH, FUTEX_OWNER_DIED, FUTEX_TID_MASK,
    FUTEX_WAITERS,
};
use rustc_hash::FxHashMap;

use super::{Action, Handled, Request, handled, unsupported};
use crate::arch::{Call, Registers};
use crate::engine::thread::{Awaited, Restart, Wait};
use crate::engine::time::{Base, Deadline};
use crate::engine::watch::RETURN;
use crate::engine::{Engine, Happened};
use crate::error::Result;
use crate::schedule::ThreadId;
use crate::tracee::Breakpoint;

pub(super) const CALLS: &[Handled] = &[
    handled(libc::SYS_futex, "futex", futex),
    // Their users fall back on futex(2), as they must on older kernels.
    handled(libc::SYS_futex_waitv, "futex_waitv", unsupported),
    handled(454, "futex_wake", unsupported),
    handled(455, "futex_wait", unsupported),
    handled(456, "futex_requeue", unsupported),
];

const ANY: u32 = u32::MAX;
/// `thrd_timedout`
const C11_TIMED_OUT: i32 = 4;
/// The kernel's bound on the length of a robust list.
const ROBUST_LIST_LIMIT: usize = 2048;

#[derive(Clone, Default)]
pub struct Futexes {
    queues: FxHashMap<u64, VecDeque<ThreadId>>,
}

impl Futexes {
    pub fn leave(&mut self, thread: ThreadId, what: &Awaited) {
        if let Awaited::Futex { address, .. } | Awaited::Lock { address } = what
            && let Some(queue) = self.queues.get_mut(address)
        {
            if let Some(index) = queue.iter().position(|&other| other == thread) {
                queue.remove(index);
            }
            if queue.is_empty() {
                self.queues.remove(address);
            }
        }
    }

    fn waiters(&self, address: u64) -> impl Iterator<Item = ThreadId> {
        self.queues.get(&address).into_iter().flatten().copied()
    }
}

fn futex(engine: &mut Engine, request: &Request) -> Result<Action> {
    let action = engine.futex(request).unwrap_or_else(|errno| Action::Return(-i64::from(errno)));
    let Action::Return(result) = action else { return Ok(action) };
    engine.mix(&result.to_le_bytes());
    let wakes = [libc::FUTEX_WAKE, libc::FUTEX_WAKE_BITSET].contains(&request.int(1));
    if wakes && engine.model.files.shares_memory {
        engine.call(request)?;
    }
    Ok(action)
}

/// An `errno`, or what becomes of the call.
type Attempt = Result<Action, i32>;

impl Engine {
    fn futex(&mut self, call: &Call) -> Attempt {
        let (address, count, second_count, second) = (call[0], call.int(2), call.int(3), call[4]);
        let command = call.int(1) & !(libc::FUTEX_PRIVATE_FLAG | libc::FUTEX_CLOCK_REALTIME);
        let on_wall = call.int(1) & libc::FUTEX_CLOCK_REALTIME != 0;
        if on_wall
            && ![libc::FUTEX_WAIT_BITSET, libc::FUTEX_WAIT_REQUEUE_PI, libc::FUTEX_LOCK_PI2]
                .contains(&command)
        {
            return Err(ENOSYS);
        }
        if address % 4 != 0 {
            return Err(EINVAL);
        }
        let base =
            if on_wall || command == libc::FUTEX_LOCK_PI { Base::Wall } else { Base::Monotonic };
        let timeout =
            |engine: &Self| (call[3] != 0).then(|| engine.read_time(call[3], 1)).transpose();
        let absolute = |engine: &Self| {
            Ok::<_, i32>(timeout(engine)?.map(|at| engine.deadline_at(base, at.into())))
        };
        let compare = |engine: &Self| {
            (engine.futex_word(address)? == call[5] as u32).then_some(()).ok_or(EAGAIN)
        };
        let result = match command {
            libc::FUTEX_WAIT => {
                let deadline = timeout(self)?.map(|length| self.model.time.after(length));
                return self.futex_wait(call, ANY, deadline);
            }
            libc::FUTEX_WAIT_BITSET | libc::FUTEX_WAKE_BITSET if call[5] as u32 == 0 => {
                return Err(EINVAL);
            }
            libc::FUTEX_WAIT_BITSET => {
                return self.futex_wait(call, call[5] as u32, absolute(self)?);
            }
            libc::FUTEX_WAIT_REQUEUE_PI => return self.futex_wait(call, ANY, absolute(self)?),
            libc::FUTEX_WAKE => self.futex_wake(address, count.max(1), ANY),
            libc::FUTEX_WAKE_BITSET => self.futex_wake(address, count.max(1), call[5] as u32),
            libc::FUTEX_REQUEUE | libc::FUTEX_CMP_REQUEUE if count < 0 || second_count < 0 => {
                return Err(EINVAL);
            }
            libc::FUTEX_REQUEUE | libc::FUTEX_CMP_REQUEUE => {
                if command == libc::FUTEX_CMP_REQUEUE {
                    compare(self)?;
                }
                self.futex_wake(address, count, ANY)
                    + self.requeue(address, second, second_count, false)
            }
            libc::FUTEX_CMP_REQUEUE_PI if count != 1 || second_count < 0 || address == second => {
                return Err(EINVAL);
            }
            libc::FUTEX_CMP_REQUEUE_PI => {
                compare(self)?;
                let word = self.futex_word(second)?;
                let moved = self.requeue(address, second, second_count.saturating_add(1), true);
                if word & FUTEX_TID_MASK == 0 {
                    self.hand_on(second, word & FUTEX_OWNER_DIED);
                } else if moved > 0 {
                    self.target.procfs().write_int(second, word | FUTEX_WAITERS);
                }
                moved
            }
            libc::FUTEX_WAKE_OP => {
                let wakes_second = self.operate(second, call[5] as u32)?;
                let first = self.futex_wake(address, count.max(1), ANY);
                first
                    + if wakes_second {
                        self.futex_wake(second, second_count.max(1), ANY)
                    } else {
                        0
                    }
            }
            libc::FUTEX_LOCK_PI | libc::FUTEX_LOCK_PI2 => {
                return self.lock(address, Some(absolute(self)?));
            }
            libc::FUTEX_TRYLOCK_PI => return self.lock(address, None),
            libc::FUTEX_UNLOCK_PI
                if self.futex_word(address)? & FUTEX_TID_MASK != self.own_tid() =>
            {
                return Err(EPERM);
            }
            libc::FUTEX_UNLOCK_PI => {
                self.hand_on(address, 0);
                0
            }
            _ => return Err(ENOSYS),
        };
        Ok(Action::Return(result))
    }

    fn futex_word(&self, address: u64) -> Result<u32, i32> {
        self.target.procfs().int(address).ok_or(EFAULT)
    }

    fn own_tid(&self) -> u32 {
        self.thread(self.running().thread).seen_tid as u32
    }

    fn enqueue(&mut self, address: u64, wait: Wait) -> Attempt {
        let thread = self.running().thread;
        self.model.futexes.queues.entry(address).or_default().push_back(thread);
        Ok(Action::Block(wait))
    }

    fn futex_wait(&mut self, call: &Call, bitset: u32, deadline: Option<Deadline>) -> Attempt {
        let (address, value) = (call[0], call[2] as u32);
        if self.futex_word(address)? != value {
            return Err(EAGAIN);
        }
        let is_join = || self.live().iter().any(|&thread| self.thread(thread).clear_tid == address);
        let shared = call.int(1) & libc::FUTEX_PRIVATE_FLAG == 0
            && self.model.files.shares_memory
            && !is_join();
        let restart = if deadline.is_some() { Restart::Never } else { Restart::OnRequest };
        self.enqueue(
            address,
            Wait::new(
                Awaited::Futex { address, bitset, shared: shared.then_some(value) },
                deadline,
                restart,
            ),
        )
    }

    fn wake_thread(&mut self, thread: ThreadId) {
        self.make_ready(thread);
        if let Some(wait) = self.thread_mut(thread).wait_mut() {
            wait.result = Some(0);
            let what = wait.what.clone();
            self.model.futexes.leave(thread, &what);
        }
    }

    pub(super) fn futex_wake(&mut self, address: u64, count: i32, mask: u32) -> i64 {
        let listens = |&thread: &ThreadId| matches!(self.thread(thread).wait(), Some(Wait { what: Awaited::Futex { bitset, .. }, .. }) if bitset & mask != 0);
        let woken: Vec<_> =
            self.model.futexes.waiters(address).filter(listens).take(count as usize).collect();
        woken.iter().for_each(|&thread| self.wake_thread(thread));
        woken.len() as i64
    }

    fn requeue(&mut self, from: u64, address: u64, count: i32, to_lock: bool) -> i64 {
        let moved: Vec<_> = self.model.futexes.waiters(from).take(count as usize).collect();
        for &thread in &moved {
            let Some(wait) = self.thread_mut(thread).wait_mut() else { continue };
            let before = wait.what.clone();
            wait.what = match before {
                Awaited::Futex { bitset, .. } if !to_lock => {
                    Awaited::Futex { address, bitset, shared: None }
                }
                _ => Awaited::Lock { address },
            };
            self.model.futexes.leave(thread, &before);
            self.model.futexes.queues.entry(address).or_default().push_back(thread);
        }
        moved.len() as i64
    }

    /// The operation and comparison of `FUTEX_WAKE_OP`.
    fn operate(&mut self, address: u64, encoded: u32) -> Result<bool, i32> {
        let signed_field = |shift: u32| ((encoded << (20 - shift)) as i32) >> 20;
        let (mut operand, limit, old) =
            (signed_field(12), signed_field(0), self.futex_word(address)? as i32);
        if encoded >> 31 == 1 {
            operand = 1 << (operand & 31);
        }
        let operations =
            [operand, old.wrapping_add(operand), old | operand, old & !operand, old ^ operand];
        let new = operations.get((encoded >> 28 & 7) as usize).ok_or(ENOSYS)?;
        self.target.procfs().write_int(address, *new as u32).ok_or(EFAULT)?;
        let comparisons =
            [old == limit, old != limit, old < limit, old <= limit, old > limit, old >= limit];
        comparisons.get((encoded >> 24 & 15) as usize).copied().ok_or(ENOSYS)
    }

    /// Takes a priority-inheriting lock. Without `waiting` it is only tried.
    fn lock(&mut self, address: u64, waiting: Option<Option<Deadline>>) -> Attempt {
        let word = self.futex_word(address)?;
        let owner = word & FUTEX_TID_MASK;
        if owner == 0 {
            self.target.procfs().write_int(address, self.own_tid() | word & FUTEX_OWNER_DIED);
            return Ok(Action::Return(0));
        }
        if owner == self.own_tid() {
            return Err(EDEADLK);
        }
        match self.thread_with_tid(owner as i32) {
            Some(thread) if !self.thread(thread).has_exited() => {}
            // Another process holds it. Its unlock cannot wake us, but it can be tried again.
            None if self.model.files.shares_memory && waiting.is_some() => {
                return Ok(Action::Block(Wait::new(Awaited::Retry, None, Restart::Always)));
            }
            _ => return Err(ESRCH),
        }
        self.target.procfs().write_int(address, word | FUTEX_WAITERS);
        self.enqueue(
            address,
            Wait::new(Awaited::Lock { address }, waiting.ok_or(EAGAIN)?, Restart::Always),
        )
    }

    /// Gives a priority-inheriting lock to its first waiter, or frees it.
    fn hand_on(&mut self, address: u64, flags: u32) {
        let next = self.model.futexes.waiters(address).next();
        let owner = next.map_or(0, |thread| self.thread(thread).seen_tid as u32 | FUTEX_WAITERS);
        self.target.procfs().write_int(address, owner | flags);
        next.into_iter().for_each(|thread| self.wake_thread(thread));
    }

    /// What the kernel does with the locks of a thread that exits.
    pub(super) fn abandon_locks(&mut self) {
        let held = |engine: &Self, address: u64| {
            engine.futex_word(address).ok().filter(|word| word & FUTEX_TID_MASK == engine.own_tid())
        };
        let mut locks: Vec<(u64, bool)> = self.robust_locks();
        locks.extend(self.waits().filter_map(|(_, wait)| match wait.what {
            Awaited::Lock { address } => Some((address, true)),
            _ => None,
        }));
        for (address, inherits_priority) in locks {
            let Some(word) = held(self, address) else { continue };
            if inherits_priority {
                self.hand_on(address, FUTEX_OWNER_DIED);
            } else {
                self.target.procfs().write_int(address, word & FUTEX_WAITERS | FUTEX_OWNER_DIED);
                self.futex_wake(address, 1, ANY);
            }
        }
    }

    fn robust_locks(&self) -> Vec<(u64, bool)> {
        let process = self.target.procfs();
        let head = crate::sys::robust_list(self.tid(self.running().thread).0)
            .or_else(|| self.inherited_robust_list());
        let Some((head, [first, offset, pending])) =
            head.and_then(|head| Some((head, process.words(head)?)))
        else {
            return Vec::new();
        };
        let entries = std::iter::successors(Some(first), |entry| process.word(entry & !1));
        let entries =
            entries.take_while(|entry| entry & !1 != head).take(ROBUST_LIST_LIMIT).chain([pending]);
        // The low bit marks a priority-inheriting lock.
        entries
            .filter(|&entry| entry != 0)
            .map(|entry| ((entry & !1).wrapping_add(offset), entry & 1 == 1))
            .collect()
    }

    /// The kernel forgets the main thread's list in a copy of the process.
    fn inherited_robust_list(&self) -> Option<u64> {
        self.model.ids.robust_list.filter(|_| self.running().thread == ThreadId::MAIN)
    }
}

impl Engine {
    /// Ends a condition wait that nothing has signalled. glibc goes back to sleep after any wake but a
    /// time-out, so it gets a time-out, and its own result is corrected when it returns.
    pub(super) fn wake_spuriously(&mut self, call: Call, registers: Registers) -> Result<Happened> {
        let thread = self.running().thread;
        let is_wait = |name: String| ["pthread_cond_wait", "cnd_wait"].contains(&name.as_str());
        let frames = self.backtrace(thread)?;
        let Some(caller) = frames
            .iter()
            .find(|frame| frame.called && self.space.callee_name(frame.pc).is_some_and(is_wait))
            .or_else(|| {
                // The function that called it has jumped to it, as libstdc++ does.
                let module_of = |pc: u64| self.space.locate(pc).map(|(module, _)| module.index);
                frames.iter().find(|frame| module_of(frame.pc) != module_of(registers.pc()))
            })
        else {
            return self.return_from(call, registers, 0);
        };
        self.thread_mut(thread).spurious_return = Some((caller.pc, caller.sp));
        self.plant(Breakpoint::at(caller.pc), RETURN)?;
        self.return_from(call, registers, -i64::from(libc::ETIMEDOUT))
    }

    pub(in crate::engine) fn finish_spurious_wake(
        &mut self,
        thread: ThreadId,
        registers: &Registers,
    ) -> Result<()> {
        let here = (registers.pc(), registers.sp());
        if self.thread_mut(thread).spurious_return.take_if(|expected| *expected == here).is_none() {
            return Ok(());
        }
        if registers.result() as i32 == libc::ETIMEDOUT
            || registers.result() as i32 == C11_TIMED_OUT
        {
            self.target.set_registers(thread, registers.with_result(0))?;
        }
        let others = self
            .threads()
            .iter()
            .any(|other| other.spurious_return.is_some_and(|(pc, _)| pc == here.0));
        if others { Ok(()) } else { self.lift(here.0, RETURN) }
    }
}
