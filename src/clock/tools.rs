//! Running the compilers' own programs, and adding ticks to the assembly that they write.

use std::ffi::{OsStr, OsString};
use std::fs;
use std::io::{self, Write};
use std::os::unix::process::CommandExt;
use std::path::Path;
use std::process::{Command, ExitStatus, Stdio};

use crate::arch::add_ticks;
use crate::error::{Context, Error, ErrorKind, Result};

/// The first argument when GCC runs one of its programs through us.
pub const GCC_STEP: &str = "gcc-step";
pub const GCC_BLOCK_TICKS: &str = "-fsanitize-coverage=trace-pc";

fn cannot_run(command: &Command, error: &io::Error) -> Error {
    let kind = match error.kind() {
        io::ErrorKind::NotFound => ErrorKind::NotFound,
        _ => ErrorKind::NotExecutable,
    };
    Error::of_kind(kind, format!("cannot run {}: {error}", command.get_program().display()))
}

fn status_of(command: &Command, status: ExitStatus) -> Result<u8> {
    let ended = || Error::new(format!("{} was ended by {status}", command.get_program().display()));
    status.code().map(|code| code as u8).ok_or_else(ended)
}

pub fn replace_us(mut command: Command) -> Error {
    let error = command.exec();
    cannot_run(&command, &error)
}

/// Returns its exit status.
pub fn run(command: &mut Command) -> Result<u8> {
    let status = command.status().map_err(|error| cannot_run(command, &error))?;
    status_of(command, status)
}

/// The file after the last `-o`.
pub fn output_of(arguments: &[OsString]) -> Option<&Path> {
    arguments.windows(2).rfind(|pair| pair[0] == "-o").map(|pair| Path::new(&pair[1]))
}

/// Runs a compiler that writes assembly to `output`, and adds the ticks.
pub fn compile_with_ticks(command: &mut Command, output: &Path) -> Result<u8> {
    let is_piped = output == Path::new("-") || output == Path::new("/dev/stdout");
    command.stdin(Stdio::inherit()).stderr(Stdio::inherit());
    command.stdout(if is_piped { Stdio::piped() } else { Stdio::inherit() });
    let ran = command.output().map_err(|error| cannot_run(command, &error))?;
    let written = match () {
        () if !ran.status.success() => return status_of(command, ran.status),
        () if is_piped => io::stdout().write_all(&add_ticks(&ran.stdout)),
        () if output.is_file() => {
            fs::read(output).and_then(|plain| fs::write(output, add_ticks(&plain)))
        }
        () => Ok(()),
    };
    written.with_context(|| format!("cannot add the clock to {}", output.display())).map(|()| 0)
}

/// Runs one of GCC's programs. If it is the compiler proper, its output gets the ticks.
pub fn gcc_step(program: &OsStr, arguments: &[OsString]) -> Result<u8> {
    let mut command = Command::new(program);
    let compiles =
        Path::new(program).file_name().is_some_and(|name| name == "cc1" || name == "cc1plus")
            && !arguments.iter().any(|argument| argument == "-E");
    let Some(output) = output_of(arguments).filter(|_| compiles) else {
        command.args(arguments);
        return Err(replace_us(command));
    };
    command.args(arguments.iter().filter(|argument| *argument != GCC_BLOCK_TICKS));
    compile_with_ticks(&mut command, output)
}
