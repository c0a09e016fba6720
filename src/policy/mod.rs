//! What several policies share: seeded choices, fair turns, steps, and the test for a spin.

mod repeats;
mod rng;
mod round_robin;
mod stepping;

pub use self::repeats::{Repeated, Repeats};
pub use self::rng::SeededRng;
pub use self::round_robin::RoundRobin;
pub use self::stepping::{PauseLimit, Stepper, SyncPosition};
