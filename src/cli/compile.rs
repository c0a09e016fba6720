//! `cc`, `c++` and `cargo`: the usual tool, with the clock added.
//!
//! The clock's object reaches the linker as an inherited descriptor, so nothing is written to disk.

use std::env;
use std::ffi::{OsStr, OsString};
use std::io;
use std::os::fd::AsRawFd;
use std::os::unix::process::CommandExt;
use std::path::Path;
use std::process::Command;

use crate::console;
use crate::error::{Context, Error, ErrorKind, Result};
use crate::runtime;

/// Set while cargo runs us as its `RUSTC_WRAPPER`.
pub const WRAPPING_RUSTC: &str = "PREP_GDB_WRAPS_RUSTC";
/// Options whose value is the next argument, which is therefore no input file.
const TAKE_A_VALUE: [&str; 22] = [
    "-o",
    "-x",
    "-I",
    "-L",
    "-D",
    "-U",
    "-include",
    "-imacros",
    "-isystem",
    "-iquote",
    "-idirafter",
    "-isysroot",
    "-MF",
    "-MT",
    "-MQ",
    "-Xassembler",
    "-Xpreprocessor",
    "-Xclang",
    "-target",
    "--param",
    "-B",
    "--sysroot",
];
const DO_NOT_LINK: [&str; 7] = ["-c", "-S", "-E", "-M", "-MM", "-fsyntax-only", "-r"];

fn replace_us(mut command: Command) -> Error {
    let error = command.exec();
    let kind = if error.kind() == io::ErrorKind::NotFound {
        ErrorKind::NotFound
    } else {
        ErrorKind::NotExecutable
    };
    Error::of_kind(kind, format!("cannot run {}: {error}", command.get_program().display()))
}

/// The compiler and its own first arguments. `CC="prep-gdb cc"` names us, and is passed over.
fn compiler(variable: &str, default: &str) -> Vec<OsString> {
    let named = |name: &str| {
        env::var(name).ok().filter(|value| !value.trim().is_empty() && !value.contains("prep-gdb"))
    };
    match env::var_os(format!("PREP_GDB_{variable}")).filter(|path| Path::new(path).is_file()) {
        Some(path) => vec![path],
        None => {
            let words = named(&format!("PREP_GDB_{variable}")).or_else(|| named(variable));
            words.as_deref().unwrap_or(default).split_whitespace().map(OsString::from).collect()
        }
    }
}

fn is_clang(compiler: &[OsString]) -> bool {
    let version = Command::new(&compiler[0]).args(&compiler[1..]).arg("--version").output();
    version.is_ok_and(|output| String::from_utf8_lossy(&output.stdout).contains("clang"))
}

/// Whether these arguments, with those in any `@file`, make an executable or a shared library.
fn links(arguments: &[OsString]) -> bool {
    let expand = |argument: &OsString| {
        let text = argument.to_string_lossy();
        let listed = text.strip_prefix('@').and_then(|file| std::fs::read_to_string(file).ok());
        listed.map_or_else(
            || vec![text.to_string()],
            |listed| {
                listed.split_whitespace().map(|word| word.trim_matches('"').to_owned()).collect()
            },
        )
    };
    let words: Vec<String> = arguments.iter().flat_map(expand).collect();
    let is_value = |index: usize| index > 0 && TAKE_A_VALUE.contains(&words[index - 1].as_str());
    let is_header =
        |word: &str| [".h", ".hpp", ".hh", ".hxx"].iter().any(|end| word.ends_with(end));
    let is_input = |index: usize| {
        let word = &words[index];
        !is_value(index)
            && !is_header(word)
            && (word == "-"
                || !word.starts_with('-')
                || word.starts_with("-l")
                || word.starts_with("-Wl,"))
    };
    let stops = |index: usize| {
        DO_NOT_LINK.contains(&words[index].as_str())
            && (index == 0 || words[index - 1] != "-Xlinker")
            || words[index].ends_with("-header")
    };
    (0..words.len()).any(is_input) && !(0..words.len()).any(stops)
}

pub fn c_family(variable: &str, default: &str, arguments: &[OsString]) -> Result<u8> {
    let compiler = compiler(variable, default);
    let mut command = Command::new(&compiler[0]);
    command.args(&compiler[1..]).arg("-DPREP_GDB_CLOCK=1");
    if is_clang(&compiler) {
        // Past the driver, which would otherwise link a sanitizer's runtime.
        let options = [
            "-fsanitize-coverage-type=2",
            "-fsanitize-coverage-trace-pc",
            "-fsanitize-coverage-no-prune",
        ];
        command
            .arg("-Qunused-arguments")
            .args(options.iter().flat_map(|option| ["-Xclang", option]));
    } else {
        command.arg("-fsanitize-coverage=trace-pc");
    }
    let clock = runtime::clock_object()?;
    if links(arguments) {
        command.arg(format!("-Wl,--build-id,/proc/self/fd/{}", clock.as_raw_fd()));
    }
    command.args(arguments);
    Err(replace_us(command))
}

pub fn cargo(arguments: &[OsString]) -> Result<u8> {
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
        console::print(&format!(
            "{}prep-gdb: clock {}\n",
            String::from_utf8_lossy(&output.stdout),
            crate::schedule::binary::VERSION
        ))?;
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

#[cfg(test)]
mod tests {
    #[test]
    fn only_a_link_gets_the_clock() {
        let links = |line: &str| super::links(&line.split(' ').map(Into::into).collect::<Vec<_>>());
        for line in
            ["a.c", "-shared a.o -o liba.so", "-x c -", "-MD -MF a.d a.c -o a", "a.o -Xlinker -E"]
        {
            assert!(links(line), "{line}");
        }
        for line in [
            "-c a.c",
            "-E a.c",
            "--version",
            "-v",
            "-print-file-name=libc.so",
            "-r a.o -o b.o",
            "a.h -o a.gch",
        ] {
            assert!(!links(line), "{line}");
        }
    }
}
