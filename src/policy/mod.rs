//! What several policies share: seeded choices, fair turns, steps, and the test for a spin.

mod rng;
mod round_robin;
mod spin_watch;
mod stepping;

pub use self::rng::SeededRng;
pub use self::round_robin::RoundRobin;
pub use self::stepping::{PauseLimit, Stepper, SyncPosition};
