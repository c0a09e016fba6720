//! Speaking to the user. A closed stream is never a reason to panic.

use std::fmt::Display;
use std::io::{self, IsTerminal, Write};

use super::printable;
use crate::error::{Context, Result};

pub const RED: &str = "1;31";
pub const GREEN: &str = "32";
pub const YELLOW: &str = "1;33";
pub const BOLD: &str = "1";

/// See <https://no-color.org>.
pub fn wants_colour(stream: &impl IsTerminal) -> bool {
    stream.is_terminal()
        && std::env::var_os("NO_COLOR").is_none_or(|value| value.is_empty())
        && std::env::var_os("TERM").is_some_and(|term| term != "dumb")
}

pub fn paint(text: &str, colour: &str, stream: &impl IsTerminal) -> String {
    if wants_colour(stream) { format!("\x1b[{colour}m{text}\x1b[0m") } else { text.to_owned() }
}

fn labelled(label: &str, colour: &str, text: impl Display) {
    let mut stderr = io::stderr();
    let line =
        format!("{} {}\n", paint(label, colour, &stderr), printable(text.to_string().trim_end()));
    let _ = stderr.write_all(line.as_bytes());
}

pub fn say(text: impl Display) {
    labelled("prep-gdb:", BOLD, text);
}

pub fn note(text: impl Display) {
    labelled("note:", BOLD, text);
}

pub fn warn(text: impl Display) {
    labelled("warning:", YELLOW, text);
}

pub fn error(text: impl Display) {
    labelled("error:", RED, text);
}

/// Writes a command's result to standard output. A reader that has had enough is no error.
pub fn print_with(write: impl FnOnce(&mut dyn Write) -> io::Result<()>) -> Result<()> {
    let mut out = io::BufWriter::new(io::stdout().lock());
    match write(&mut out).and_then(|()| out.flush()) {
        Err(error) if error.kind() == io::ErrorKind::BrokenPipe => Ok(()),
        other => other.context("cannot write to standard output"),
    }
}

pub fn print(text: &str) -> Result<()> {
    print_with(|out| out.write_all(text.as_bytes()))
}
