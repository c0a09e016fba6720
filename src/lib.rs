//! Makes thread bugs in Linux programs repeatable.
//!
//! prep-gdb is a command-line tool first: see its README. The library offers the command line
//! itself, and a way to read what a schedule says.
//!
//! ```no_run
//! let schedule = prep_gdb::Schedule::open("bug.bin")?;
//! println!("{} preemptions", schedule.tally().preemptions);
//! assert_eq!(schedule.outcome(), Some(prep_gdb::Outcome::Deadlock));
//! # Ok::<(), prep_gdb::Error>(())
//! ```
#![deny(unsafe_code, missing_docs)]

/// Lets a type stand for one of its fields.
macro_rules! deref_to {
    ($owner:ty => $field:ident: $target:ty) => {
        impl std::ops::Deref for $owner {
            type Target = $target;

            fn deref(&self) -> &$target {
                &self.$field
            }
        }

        impl std::ops::DerefMut for $owner {
            fn deref_mut(&mut self) -> &mut $target {
                &mut self.$field
            }
        }
    };
}

mod arch;
mod calls;
mod check;
mod cli;
mod clock;
#[path = "../core/mod.rs"]
#[allow(dead_code, reason = "some of it is for the runtime alone")]
mod core;
mod debug;
mod engine;
mod error;
mod explain;
mod explore;
mod files;
mod machine;
mod mapping;
mod mi;
mod model;
mod observe;
mod peers;
mod policy;
mod probe;
mod prompt;
mod record;
mod replay;
mod report;
mod schedule;
mod serve;
mod shrink;
mod suite;
mod sys;
#[cfg(test)]
#[path = "../tests/support/unit.rs"]
mod testing;
mod tracee;

pub use error::Error;
pub use schedule::{Outcome, Schedule, Tally};

/// Runs one prep-gdb command, given without the program's name, and returns its exit status.
///
/// It takes over the process as the tool does: it handles signals, pins the calling thread to a
/// processor, may turn reads of the clock into system calls, and for `cc`, `c++` and `cargo` replaces
/// the process with that tool.
pub fn run<I: IntoIterator<Item: Into<std::ffi::OsString>>>(arguments: I) -> u8 {
    cli::run(arguments.into_iter().map(Into::into).collect())
}
