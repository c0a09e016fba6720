//! The data model of a schedule, and its file formats.

pub mod binary;
mod files;
mod finding;
mod model;
mod offset;
mod outcome;
mod output;
pub mod plain;
mod processes;
mod signals;
mod steps;
mod stored;
mod suffix;
#[cfg(test)]
mod tests;
mod text;
mod variables;
mod variation;
mod version;
mod xml;

pub use self::files::Format;
pub use self::finding::{Circumstances, Criteria, Delay, Diagnosis, Finding, Provenance, Witness};
pub use self::model::{
    Answer, Birth, BuildId, Clock, Directive, End, Entry, Header, Input, Invocation, Module, Place,
    Refusal, SignalInfo, Site, Slice, Source, Start, Tally, ThreadId, Turn, Until, Withheld,
    Wrapper,
};
pub use self::offset::Offset;
pub use self::outcome::{Ending, Misuse, Outcome};
pub use self::output::OutputFile;
pub use self::processes::{ProcessChange, ProcessId};
pub use self::signals::{signal_name, signal_number};
pub use self::steps::AFTER_CREATE;
pub use self::stored::{SEARCH, Schedule, Turns};
pub use self::text::describe_until;
pub use self::variables::{VariableDigest, variable_name};
pub use self::variation::{Freedom, Freedoms, Need, Variation};
pub use self::version::{Feature, Version};
