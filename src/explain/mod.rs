//! Working out which order of operations decides a failure, and saying so.
//!
//! One replay writes the run's *history*. That gives the candidates, a second replay *visits* them to see
//! their stacks, and each is then tested by a run in which its order is reversed.

mod calls;
mod candidates;
mod deciding;
mod diagnosis;
mod entry_point;
mod examine;
mod excerpt;
mod gates;
mod history;
mod history_writer;
mod misuse;
mod observation;
mod occurrences;
mod reversal;
mod silent;
mod text;
mod visit;
mod wake_ups;

pub use self::examine::{Examiner, SHRINK_TIME};
pub use self::silent::{SilentBug, silent_bugs};
pub use self::text::{bug_on_one_screen, failure_on_one_screen, finding_on_one_screen};
