//! The data model of a schedule, and its file formats.

pub mod binary;
mod files;
mod model;
mod output;
pub mod plain;
mod signals;
mod steps;
mod stored;
mod text;
mod variables;
mod xml;

#[cfg(test)]
mod tests;

pub use files::Format;
pub use model::*;
pub use output::OutputFile;
pub use signals::{signal_name, signal_number};
pub use steps::AFTER_CREATE;
pub use stored::{MAX_THREADS, Schedule, Turns};
pub use text::describe_until;

pub use variables::{VariableDigest, variable_name};
