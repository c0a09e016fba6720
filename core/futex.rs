//! Futex queues, after futex(2). Waiters are woken in order of priority, and then of arrival.
//!
//! A thread whose time is up, or that a signal has come for, stays in its queue until it runs. A wake
//! that comes first therefore wins, as it can in the kernel, and replay needs no record of the race.

use core::mem::MaybeUninit;

use super::list::List;
use super::{MAX_THREADS, ThreadId};

/// The bit set that matches every waiter.
pub const ANY_WAITER: u32 = u32::MAX;

/// A word that threads can wait on.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub enum FutexKey {
    /// The number of an address space, and an address.
    Private(usize, u64),
    /// An inode and an offset, whoever has them mapped and wherever.
    Shared(u64, u64),
}

#[derive(Clone, Copy, Debug)]
pub struct Waiter {
    pub thread: ThreadId,
    pub key: FutexKey,
    /// A wake must share a bit with this. It is 0 in a wait for a priority-inheriting lock, which no wake ends.
    pub bitset: u32,
    pub priority: i32,
}

/// Every queue of a run, in one list that is in order of waking. A thread is in it once at most.
pub struct Queues(List<Waiter, MAX_THREADS>);

impl Queues {
    /// Makes queues with these waiters, which are in order, in this memory.
    #[allow(unsafe_code)]
    pub fn place<'a>(memory: &'a mut MaybeUninit<Self>, waiters: &[Waiter]) -> &'a mut Self {
        // SAFETY: its one field gets a value here.
        let queues = unsafe {
            List::empty(&raw mut (*memory.as_mut_ptr()).0);
            memory.assume_init_mut()
        };
        queues.set_waiters(waiters);
        queues
    }

    pub fn waiters(&self) -> &[Waiter] {
        &self.0
    }

    pub fn set_waiters(&mut self, waiters: &[Waiter]) {
        self.0.set(waiters);
    }

    pub fn is_awaited(&self, key: FutexKey) -> bool {
        self.0.iter().any(|waiter| waiter.key == key)
    }

    pub fn enqueue(&mut self, waiter: Waiter) {
        let index = self.0.partition_point(|other| other.priority >= waiter.priority);
        self.0.insert(index, waiter);
    }

    /// Takes a thread out of its queue, if it is still there.
    pub fn dequeue(&mut self, thread: ThreadId) -> Option<Waiter> {
        let index = self.0.iter().position(|waiter| waiter.thread == thread)?;
        Some(self.0.remove(index))
    }

    /// Takes out the first waiter of a futex whose bit set meets `mask`.
    pub fn wake_one(&mut self, key: FutexKey, mask: u32) -> Option<ThreadId> {
        let listens = |waiter: &Waiter| waiter.key == key && waiter.bitset & mask != 0;
        let index = self.0.iter().position(listens)?;
        Some(self.0.remove(index).thread)
    }

    /// Moves a waiter to the end of another queue. With `to_lock` it then waits for a priority-inheriting lock.
    pub fn requeue(&mut self, thread: ThreadId, key: FutexKey, to_lock: bool) {
        if let Some(waiter) = self.dequeue(thread) {
            self.enqueue(Waiter { key, bitset: if to_lock { 0 } else { waiter.bitset }, ..waiter });
        }
    }
}
