//! Futex queues, after futex(2). Waiters are woken in order of priority, and then of arrival.
//!
//! A thread whose time is up, or that a signal has come for, stays in its queue until it runs. A wake
//! that comes first therefore wins, as it can in the kernel, and replay needs no record of the race.

use std::collections::VecDeque;

use rustc_hash::FxHashMap;

use super::memory::MemoryId;
use super::thread::Awaited;
use super::world::World;
use crate::schedule::ThreadId;

/// The bit set that matches every waiter.
pub const ANY_WAITER: u32 = u32::MAX;

/// A word that threads can wait on.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub enum FutexKey {
    Private(MemoryId, u64),
    /// An inode and an offset, whoever has them mapped and wherever.
    Shared(u64, u64),
}

/// No queue is empty, and a thread is in one at most.
#[derive(Clone, Default)]
pub(super) struct Futexes(FxHashMap<FutexKey, VecDeque<ThreadId>>);

impl World {
    /// The futex that a thread names by this address. Only one that `may_be_shared` is looked for
    /// in shared memory.
    pub fn futex_key(&self, thread: ThreadId, address: u64, may_be_shared: bool) -> FutexKey {
        match self.memory_of(thread).backing(address).filter(|_| may_be_shared) {
            Some((inode, offset)) => FutexKey::Shared(inode, offset),
            None => FutexKey::Private(self.process_of(thread).memory, address),
        }
    }

    /// In the order in which they would be woken.
    pub fn waiters(&self, key: FutexKey) -> impl Iterator<Item = ThreadId> {
        self.futexes.0.get(&key).into_iter().flatten().copied()
    }

    /// The private futexes of the current process that some thread waits on.
    pub fn awaited_futexes(&self) -> impl Iterator<Item = u64> {
        self.futexes.0.keys().filter_map(|key| match *key {
            FutexKey::Private(memory, address) if memory == self.current_memory() => Some(address),
            _ => None,
        })
    }

    pub fn enqueue(&mut self, thread: ThreadId, key: FutexKey) {
        let priority = self.thread(thread).priority.level;
        let queue = self.futexes.0.get(&key).into_iter().flatten().rev();
        let behind =
            queue.take_while(|&&other| self.thread(other).priority.level < priority).count();
        let queue = self.futexes.0.entry(key).or_default();
        queue.insert(queue.len() - behind, thread);
    }

    /// Takes a thread out of the queue that it joined to wait for `what`, if it is still there.
    pub fn dequeue(&mut self, thread: ThreadId, what: &Awaited) {
        let (Awaited::Futex { key, .. } | Awaited::Lock { key, .. }) = *what else { return };
        let Some(queue) = self.futexes.0.get_mut(&key) else { return };
        if let Some(index) = queue.iter().position(|&other| other == thread) {
            queue.remove(index);
        }
        if queue.is_empty() {
            self.futexes.0.remove(&key);
        }
    }

    /// Ends a waiter's call with success.
    pub fn wake_waiter(&mut self, thread: ThreadId) {
        self.make_ready(thread);
        if let Some(wait) = self.thread_mut(thread).wait_mut() {
            wait.result = Some(0);
            let what = wait.what.clone();
            self.dequeue(thread, &what);
        }
    }

    /// Wakes the first `count` waiters whose bit sets meet `mask`, and returns how many there were.
    pub fn wake(&mut self, key: FutexKey, count: i32, mask: u32) -> i64 {
        let listens = |&thread: &ThreadId| match self.thread(thread).wait().map(|wait| &wait.what) {
            Some(Awaited::Futex { bitset, .. }) => bitset & mask != 0,
            _ => false,
        };
        let woken: Vec<_> = self.waiters(key).filter(listens).take(count as usize).collect();
        woken.iter().for_each(|&thread| self.wake_waiter(thread));
        woken.len() as i64
    }

    /// Moves the first `count` waiters to the end of another queue, and returns how many there were.
    /// With `to_lock` they then wait for a priority-inheriting lock, which no plain wake gives them.
    pub fn requeue(
        &mut self,
        from: FutexKey,
        (to, address): (FutexKey, u64),
        count: i32,
        to_lock: bool,
    ) -> i64 {
        let moved: Vec<_> = self.waiters(from).take(count as usize).collect();
        for &thread in &moved {
            let Some(wait) = self.thread_mut(thread).wait_mut() else { continue };
            let before = wait.what.clone();
            wait.what = match before {
                Awaited::Futex { bitset, .. } if !to_lock => {
                    Awaited::Futex { key: to, address, bitset, shared: None }
                }
                _ => Awaited::Lock { key: to, address },
            };
            self.dequeue(thread, &before);
            self.enqueue(thread, to);
        }
        moved.len() as i64
    }
}
