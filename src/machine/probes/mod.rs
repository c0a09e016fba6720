//! Probes in the program: putting them in, running a thread through them, and collecting their log. Only the
//! engine has this part, and no call's handler.

mod counting;
mod inside;
mod log;
mod mailbox;
mod patching;
mod running;

pub use self::counting::Counting;
pub use self::log::Log;
pub use self::running::{Arrivals, Ran};
use super::Machine;

pub struct Probes<'a> {
    pub machine: &'a mut Machine,
    pub log: &'a mut Log,
}

deref_to!(Probes<'_> => machine: Machine);
