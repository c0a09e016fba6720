//! GDB's machine interface: its output grammar, typed commands, and a connection to a GDB process.
//!
//! Nothing here knows of schedules.

mod command;
mod connection;
mod parse;
mod record;

pub use command::Command;
pub use connection::{Connection, MiError, SilenceLimit, Token};
pub use record::{Fields, Record, StreamKind};

#[cfg(test)]
mod tests;
