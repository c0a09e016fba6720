//! What holds a thread up at a pthread call, by a look inside glibc's objects. This only guides the choice of a
//! thread: what a call really does is decided by running it.

use super::{Host, Scheduler, ThreadId};

/// The offset of the owner's tid in a mutex.
pub const MUTEX_OWNER: u64 = 8;
/// No version's `struct pthread` is larger.
pub const CONTROL_BLOCK_SIZE: u64 = 0x900;
/// What a spin lock holds when it is free. Architectures other than x86 have 0.
const SPIN_LOCK_FREE: u32 = 1;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Barrier {
    Mutex,
    Join,
    Reader,
    Writer,
    SpinLock,
    Semaphore,
}

/// A call that may have to wait, and the address of its object.
pub type Gate = (Barrier, u64);

impl Barrier {
    /// `None` for a function that never waits, or that takes no lock when it has waited.
    pub fn of(function: &str) -> Option<Self> {
        Some(match function {
            _ if function.contains("try") || function.ends_with("unlock") => return None,
            _ if function.contains("join") => Self::Join,
            _ if function.contains("mutex_") || function.starts_with("mtx_") => Self::Mutex,
            _ if function.ends_with("rdlock") => Self::Reader,
            _ if function.ends_with("wrlock") => Self::Writer,
            "pthread_spin_lock" => Self::SpinLock,
            _ if function.starts_with("sem_") && function.ends_with("wait") => Self::Semaphore,
            _ => return None,
        })
    }

    /// For an object that does not record its holder: whether it is taken, by its first word.
    pub fn is_taken(self, word: u32) -> bool {
        match self {
            // In a rwlock, bit 1 is set by a writer and the bits from 3 count the readers.
            Self::Reader => word & 2 != 0,
            Self::Writer => word & !5 != 0,
            Self::SpinLock => word != SPIN_LOCK_FREE,
            Self::Semaphore => word == 0,
            Self::Mutex | Self::Join => word != 0,
        }
    }
}

impl Scheduler {
    /// Whether the call that a thread stands at would block. Only the process that has run last can be looked into.
    #[inline]
    pub(super) fn is_held_up(&self, host: &mut impl Host, thread: ThreadId) -> bool {
        let own = self.threads.get(thread);
        match own.gate.filter(|_| own.identity.process == self.run.process) {
            None => false,
            Some((Barrier::Mutex, mutex)) => {
                ![0, own.identity.tid].contains(&(host.int(mutex.wrapping_add(MUTEX_OWNER)) as i32))
            }
            Some((Barrier::Join, handle)) => self.threads.iter().any(|other| {
                other.identity.exit_word.wrapping_sub(handle) < CONTROL_BLOCK_SIZE
                    && (other.identity.process == own.identity.process && other.id != thread)
            }),
            Some((barrier, address)) => barrier.is_taken(host.int(address)),
        }
    }
}
