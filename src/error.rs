//! The error that ends a command: what happened, where, and what to do.

use std::fmt;

pub type Result<T, E = Error> = std::result::Result<T, E>;

/// Decides the exit status.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum ErrorKind {
    /// Usage, a damaged file, another program's schedule, no GDB.
    Own,
    NotExecutable,
    NotFound,
}

/// A headline, and labelled lines under it.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Message {
    pub headline: String,
    pub details: Vec<(&'static str, String)>,
}

impl Message {
    pub fn new(headline: impl Into<String>) -> Self {
        Self { headline: headline.into(), details: Vec::new() }
    }

    #[must_use]
    pub fn detail(mut self, label: &'static str, text: impl Into<String>) -> Self {
        self.details.push((label, text.into()));
        self
    }
}

impl fmt::Display for Message {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(&self.headline)?;
        self.details.iter().try_for_each(|(label, text)| match *label {
            "" => write!(f, "\n  {text}"),
            _ => write!(f, "\n  {label:<9} {text}"),
        })
    }
}

/// Why prep-gdb could not do what was asked.
#[derive(Clone, Debug, thiserror::Error)]
#[error("{message}")]
pub struct Error {
    pub(crate) kind: ErrorKind,
    pub(crate) message: Message,
}

impl From<Message> for Error {
    fn from(message: Message) -> Self {
        Self { kind: ErrorKind::Own, message }
    }
}

impl Error {
    pub(crate) fn new(headline: impl Into<String>) -> Self {
        Self::of_kind(ErrorKind::Own, headline)
    }

    pub(crate) fn of_kind(kind: ErrorKind, headline: impl Into<String>) -> Self {
        Self { kind, message: Message::new(headline) }
    }

    pub(crate) fn detail(self, label: &'static str, text: impl Into<String>) -> Self {
        Self { message: self.message.detail(label, text), ..self }
    }

    pub(crate) fn help(self, text: impl Into<String>) -> Self {
        self.detail("help", text)
    }

    /// The status that the command line exits with: 125, or 126 and 127 as in a shell.
    pub fn exit_status(&self) -> u8 {
        match self.kind {
            ErrorKind::Own => 125,
            ErrorKind::NotExecutable => 126,
            ErrorKind::NotFound => 127,
        }
    }
}

/// Turns a foreign error into ours by saying what was being done.
pub trait Context<T> {
    fn context(self, what: &str) -> Result<T>;
    fn with_context(self, what: impl FnOnce() -> String) -> Result<T>;
}

impl<T, E: fmt::Display> Context<T> for Result<T, E> {
    fn context(self, what: &str) -> Result<T> {
        self.with_context(|| what.to_owned())
    }

    fn with_context(self, what: impl FnOnce() -> String) -> Result<T> {
        self.map_err(|cause| {
            let cause = cause.to_string();
            let cause = cause.split(" (os error ").next().unwrap_or_default();
            Error::new(format!("{}: {cause}", what()))
        })
    }
}
