//! The core's futex queues, joined to the waits of the model's threads.

use super::thread::Awaited;
use super::world::World;
use crate::core::futex::{FutexKey, Queues, Waiter};
use crate::schedule::ThreadId;

pub struct Futexes(pub Box<Queues>);

impl Futexes {
    pub fn with(waiters: &[Waiter]) -> Self {
        Self(crate::sys::boxed(|memory| Queues::place(memory, waiters)))
    }
}

impl Clone for Futexes {
    fn clone(&self) -> Self {
        Self::with(self.0.waiters())
    }
}

impl World {
    /// The futex that a thread names by this address. Only one that `may_be_shared` is looked for
    /// in shared memory.
    pub fn futex_key(&self, thread: ThreadId, address: u64, may_be_shared: bool) -> FutexKey {
        match self.memory_of(thread).backing(address).filter(|_| may_be_shared) {
            Some((inode, offset)) => FutexKey::Shared(inode, offset),
            None => FutexKey::Private(self.process_of(thread).memory.0, address),
        }
    }

    /// In the order in which they would be woken.
    pub fn waiters(&self, key: FutexKey) -> impl Iterator<Item = ThreadId> {
        let queue = self.futexes.0.waiters().iter().filter(move |waiter| waiter.key == key);
        queue.map(|waiter| waiter.thread)
    }

    /// The private futexes of the current process that some thread waits on.
    pub fn awaited_futexes(&self) -> impl Iterator<Item = u64> {
        self.futexes.0.waiters().iter().filter_map(|waiter| match waiter.key {
            FutexKey::Private(memory, address) if memory == self.current_memory().0 => {
                Some(address)
            }
            _ => None,
        })
    }

    /// Puts a thread in the queue that `what` names, if that names one.
    pub fn enqueue(&mut self, thread: ThreadId, what: &Awaited) {
        let (key, bitset) = match *what {
            Awaited::Futex { key, bitset, .. } => (key, bitset),
            Awaited::Lock { key, .. } => (key, 0),
            _ => return,
        };
        let priority = self.thread(thread).priority.level;
        self.futexes.0.enqueue(Waiter { thread, key, bitset, priority });
    }

    /// Takes a thread out of its queue, if it is still there.
    pub fn dequeue(&mut self, thread: ThreadId) {
        self.futexes.0.dequeue(thread);
    }

    /// Ends a waiter's call with success.
    pub fn wake_waiter(&mut self, thread: ThreadId) {
        self.make_ready(thread);
        self.thread_mut(thread).wait_mut().into_iter().for_each(|wait| wait.result = Some(0));
        self.dequeue(thread);
    }

    /// Wakes the first `count` waiters whose bit sets meet `mask`, and returns how many there were.
    pub fn wake(&mut self, key: FutexKey, count: i32, mask: u32) -> i64 {
        let wake_one =
            |_| self.futexes.0.wake_one(key, mask).map(|thread| self.wake_waiter(thread));
        (0..count).map_while(wake_one).count() as i64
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
            wait.what = match wait.what {
                Awaited::Futex { bitset, .. } if !to_lock => {
                    Awaited::Futex { key: to, address, bitset, shared: None }
                }
                _ => Awaited::Lock { key: to, address },
            };
            self.futexes.0.requeue(thread, to, to_lock);
        }
        moved.len() as i64
    }
}
