//! The model: what the kernel would know about the program, as data that owns its rules.
//!
//! Nothing here touches a process. `machine` keeps the model in step with the real ones, and a
//! snapshot of a run is a clone of it.

mod descriptors;
mod futex;
mod ids;
mod memory;
mod network;
mod priorities;
mod process;
mod processor_time;
mod signals;
mod system_v;
#[cfg(test)]
mod tests;
mod thread;
mod time;
mod timers;
mod tree;
mod watches;
mod world;

pub use self::descriptors::{Descriptors, FileIdentity, identity_of};
pub use self::ids::Ids;
pub use self::memory::{Memory, MemoryId};
pub use self::network::OutsideSocket;
pub use self::priorities::Priority;
pub use self::process::{Life, Process};
pub use self::processor_time::CpuClock;
pub use self::signals::{
    Effect, FIRST_REAL_TIME, Held, TRAP_SIGNALS, bit, is_fault, signal_effect,
};
pub use self::system_v::{IpcKind, IpcObject};
pub use self::thread::{Awaited, CallState, Restart, State, Thread, Wait};
pub use self::time::{Deadline, Time, TimeMode};
pub use self::timers::{Timer, TimerKey};
pub use self::watches::{Owners, Watch, Watches};
pub use self::world::World;
pub use crate::core::futex::{ANY_WAITER, FutexKey};
pub use crate::core::time::{Base, SECOND, VIRTUAL_START};
pub use network::Network;
