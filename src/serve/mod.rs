//! A replay behind GDB's remote protocol, for any debugger that speaks it.

mod conversation;
mod files;
mod libraries;
mod listener;
mod monitor;
mod movement;
mod server;
mod signals;
mod stub;
mod wire;

pub use self::conversation::converse;
pub use self::listener::{Listener, take_standard_streams};
pub use self::monitor::GDB_COMMANDS;
pub use self::server::Server;
