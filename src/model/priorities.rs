//! Real-time priorities. They decide who is woken first, and who runs where threads have asked for the same one processor.

use super::world::World;
use crate::schedule::ThreadId;

#[derive(Clone, Copy, Debug, Default)]
pub struct Priority {
    /// With its flags, as `sched_getscheduler` gives it.
    pub policy: i32,
    /// 0 unless the policy is a real-time one.
    pub level: i32,
}

impl Priority {
    pub fn is_real_time(self) -> bool {
        self.level > 0
    }

    /// That of a new thread or child.
    pub fn inherited(self) -> Self {
        if self.policy & libc::SCHED_RESET_ON_FORK == 0 { self } else { Self::default() }
    }
}

impl World {
    pub fn set_priority(&mut self, thread: ThreadId, priority: Priority) {
        self.thread_mut(thread).priority = priority;
        self.has_priorities |= priority.is_real_time();
    }

    /// Whether it would have to leave its processor to another thread.
    pub fn is_outranked(&self, thread: ThreadId) -> bool {
        let own = self.thread(thread);
        let is_pinned =
            || own.affinity.iter().flatten().map(|byte| byte.count_ones()).sum::<u32>() == 1;
        let outranks = |&other: &ThreadId| {
            self.thread(other).priority.level > own.priority.level
                && self.thread(other).affinity == own.affinity
                && self.can_run(other)
        };
        self.has_priorities && is_pinned() && self.live().iter().any(outranks)
    }
}
