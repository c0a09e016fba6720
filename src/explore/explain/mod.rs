//! Working out which order of two operations decides a failure, and saying so.

mod examine;
mod observer;
mod overtaken;
mod pair;
mod text;

pub use self::examine::{Examiner, SHRINK_TIME};
pub use self::text::{bug_on_one_screen, failure_on_one_screen};
