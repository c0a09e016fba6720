//! Looking inside glibc's synchronisation objects. This only ever guides a policy: what a call really
//! does is decided by running it.

use crate::core::gates::{Barrier, MUTEX_OWNER};
use crate::engine::view::View;
use crate::schedule::ThreadId;

/// What keeps a pthread call from finishing: a known thread, or a lock whose holder is not recorded.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Obstacle {
    Thread(ThreadId),
    Unknown,
}

impl View {
    /// The live thread that holds a mutex.
    pub fn mutex_holder(&self, caller: ThreadId, mutex: u64) -> Option<ThreadId> {
        let owner = self
            .machine
            .procfs_of(caller)
            .int(mutex.wrapping_add(MUTEX_OWNER))
            .filter(|&owner| owner != 0)?;
        self.thread_with_tid(owner as i32).filter(|&holder| !self.thread(holder).has_exited())
    }

    /// The live thread that a `pthread_t` stands for: the address of its control block.
    fn thread_at(&self, caller: ThreadId, handle: u64) -> Option<ThreadId> {
        self.live_in(self.thread(caller).process)
            .find(|&thread| self.thread(thread).has_handle(handle))
    }

    /// What a call of `function` on `object` would have to wait for.
    pub fn obstacle(&self, caller: ThreadId, function: &str, object: u64) -> Option<Obstacle> {
        match Barrier::of(function)? {
            Barrier::Join => self.thread_at(caller, object).map(Obstacle::Thread),
            Barrier::Mutex => self.mutex_holder(caller, object).map(Obstacle::Thread),
            other => other
                .is_taken(self.machine.procfs_of(caller).int(object).unwrap_or(0))
                .then_some(Obstacle::Unknown),
        }
    }

    pub fn is_held_up(&self, thread: ThreadId, obstacle: Option<Obstacle>) -> bool {
        obstacle.is_some_and(|obstacle| obstacle != Obstacle::Thread(thread))
            && !self.machine.has_signal(thread)
    }
}
