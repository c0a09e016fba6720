//! Whether the program gets anywhere: idling, deadlocks, and loops in code that has no clock.

mod deadlock;
mod fingerprint;
mod idle;
mod spin;

pub use self::deadlock::is_in_deadlock;
pub use self::fingerprint::{deep_fingerprint, state_fingerprint};
pub use self::idle::idle;
pub use self::spin::SpinCheck;
