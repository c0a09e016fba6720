//! The three names of a thread: its recorded number, its tid, and GDB's threadnum.

use std::fmt;

use rustc_hash::FxHashMap;

use crate::schedule::ThreadId;

/// A thread's id in the running kernel.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub struct Tid(pub i32);

impl fmt::Display for Tid {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        self.0.fmt(f)
    }
}

/// A thread's number in GDB.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub struct Threadnum(pub u32);

/// Covers the threads that the kernel still has.
#[derive(Clone, Debug, Default)]
pub struct ThreadMap {
    names: FxHashMap<ThreadId, (Tid, Option<Threadnum>)>,
    by_tid: FxHashMap<Tid, ThreadId>,
}

impl ThreadMap {
    pub fn insert(&mut self, thread: ThreadId, tid: Tid) {
        self.names.insert(thread, (tid, None));
        self.by_tid.insert(tid, thread);
    }

    pub fn remove(&mut self, thread: ThreadId) {
        if let Some((tid, _)) = self.names.remove(&thread) {
            self.by_tid.remove(&tid);
        }
    }

    pub fn set_threadnum(&mut self, thread: ThreadId, threadnum: Threadnum) {
        if let Some((tid, known)) = self.names.get_mut(&thread) {
            tracing::debug!("thread {thread} is tid {tid} and GDB's thread {}", threadnum.0);
            *known = Some(threadnum);
        }
    }

    pub fn tid(&self, thread: ThreadId) -> Option<Tid> {
        Some(self.names.get(&thread)?.0)
    }

    pub fn threadnum(&self, thread: ThreadId) -> Option<Threadnum> {
        self.names.get(&thread)?.1
    }

    pub fn thread(&self, tid: Tid) -> Option<ThreadId> {
        self.by_tid.get(&tid).copied()
    }

    /// In order of creation.
    pub fn threads(&self) -> Vec<ThreadId> {
        let mut threads: Vec<ThreadId> = self.names.keys().copied().collect();
        threads.sort_unstable();
        threads
    }
}
