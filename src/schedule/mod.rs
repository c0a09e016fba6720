//! The data model of a schedule, and its file formats.

pub mod binary;
mod files;
mod finding;
mod model;
mod offset;
mod output;
pub mod plain;
mod signals;
mod steps;
mod stored;
#[cfg(test)]
mod tests;
mod text;
mod variables;
mod xml;

pub use self::files::Format;
pub use self::finding::{Criteria, Delay, Finding, Provenance, Witness};
pub use self::model::{
    Answer, Birth, BuildId, Clock, Directive, End, Ending, Entry, Header, Input, Invocation,
    Module, Outcome, Place, Refusal, SignalInfo, Site, Slice, Source, Start, Tally, ThreadId, Turn,
    Until, Version, Wrapper,
};
pub use self::offset::Offset;
pub use self::output::OutputFile;
pub use self::signals::{signal_name, signal_number};
pub use self::steps::AFTER_CREATE;
pub use self::stored::{Schedule, Turns};
pub use self::text::describe_until;
pub use self::variables::{VariableDigest, variable_name};
