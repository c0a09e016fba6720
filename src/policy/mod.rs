//! What several policies share: seeded choices, fair turns, steps, and the test for a spin.

mod per_memory;
mod repeats;
mod rng;
mod round_robin;
mod stepping;

pub use self::per_memory::PerMemory;
pub use self::repeats::Repeats;
pub use self::rng::SeededRng;
pub use self::round_robin::RoundRobin;
pub use self::stepping::{PauseLimit, Stepper, SyncPosition};
