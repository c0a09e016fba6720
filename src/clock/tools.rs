//! Running a compiler or Cargo.

use std::io;
use std::os::unix::process::CommandExt;
use std::process::Command;

use crate::error::{Error, ErrorKind, Result};

fn cannot_run(command: &Command, error: &io::Error) -> Error {
    let kind = match error.kind() {
        io::ErrorKind::NotFound => ErrorKind::NotFound,
        _ => ErrorKind::NotExecutable,
    };
    Error::of_kind(kind, format!("cannot run {}: {error}", command.get_program().display()))
}

pub fn replace_us(mut command: Command) -> Error {
    let error = command.exec();
    cannot_run(&command, &error)
}

/// Returns its exit status.
pub fn run(command: &mut Command) -> Result<u8> {
    let status = command.status().map_err(|error| cannot_run(command, &error))?;
    let ended = || Error::new(format!("{} was ended by {status}", command.get_program().display()));
    status.code().map(|code| code as u8).ok_or_else(ended)
}
