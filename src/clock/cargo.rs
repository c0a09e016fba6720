//! `cargo`: the usual tool, with prep-gdb wrapped around each rustc to add the clock.

use std::env;
use std::ffi::{OsStr, OsString};
use std::io::Write;
use std::os::fd::AsRawFd;
use std::path::Path;
use std::process::Command;

use super::tools::replace_us;
use crate::arch::runtime;
use crate::error::{Context, Result};

/// Set while cargo runs us as its `RUSTC_WRAPPER`.
const WRAPPING_RUSTC: &str = "PREP_GDB_WRAPS_RUSTC";

pub fn run(arguments: &[OsString]) -> Result<u8> {
    let mut command = Command::new("cargo");
    let us = env::current_exe().context("cannot find prep-gdb's own file")?;
    command.args(arguments).env("RUSTC_WRAPPER", us).env(WRAPPING_RUSTC, "1");
    Err(replace_us(command))
}

/// Whether cargo has started us in place of a compiler.
pub fn is_rustc_call(arguments: &[OsString]) -> bool {
    let name = arguments
        .first()
        .and_then(|first| Path::new(first).file_name())
        .map(OsStr::to_string_lossy);
    env::var_os(WRAPPING_RUSTC).is_some()
        && name.is_some_and(|name| name.contains("rustc") || name.contains("clippy-driver"))
}

/// Adding the flags here, not in `RUSTFLAGS`, leaves the user's own flags in force.
pub fn rustc(arguments: &[OsString]) -> Result<u8> {
    let mut command = Command::new(&arguments[0]);
    command.args(&arguments[1..]);
    let has = |wanted: &str| arguments.iter().any(|argument| argument == wanted);
    if has("-vV") {
        // Cargo hashes this answer into every fingerprint, so builds with and without the clock never mix.
        let output = command.output().context("cannot run rustc")?;
        let answer = String::from_utf8_lossy(&output.stdout);
        writeln!(std::io::stdout(), "{answer}prep-gdb: clock {}", crate::arch::abi::VERSION)
            .context("cannot answer Cargo")?;
        return Ok(u8::from(!output.status.success()));
    }
    let only_builds = has("proc-macro")
        || arguments.iter().any(|argument| argument.to_string_lossy().starts_with("build_script_"));
    if !only_builds {
        command.args([
            "-Cpasses=sancov-module",
            "-Cllvm-args=-sanitizer-coverage-level=3",
            "-Cllvm-args=-sanitizer-coverage-trace-pc",
        ]);
    }
    let clock = runtime::clock_object()?;
    command.arg(format!("-Clink-arg=-Wl,/proc/self/fd/{},-lc", clock.as_raw_fd()));
    Err(replace_us(command))
}
