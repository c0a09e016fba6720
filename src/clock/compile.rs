//! `cc` and `c++`: the usual compiler, with the clock added.
//!
//! The clock's object reaches the linker as an inherited descriptor, so nothing is written to disk.

use std::env;
use std::ffi::OsString;
use std::fs;
use std::os::fd::AsRawFd;
use std::path::Path;
use std::process::Command;

use super::tools::{self, replace_us};
use crate::arch::runtime;
use crate::error::{Context, Result};

/// These go past the driver, which would otherwise link a sanitizer's runtime.
const CLANG_BLOCK_TICKS: [&str; 3] =
    ["-fsanitize-coverage-type=2", "-fsanitize-coverage-trace-pc", "-fsanitize-coverage-no-prune"];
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
const HEADERS: [&str; 8] = [".h", ".hh", ".H", ".hp", ".hpp", ".HPP", ".hxx", ".h++"];
const STATIC: [&str; 3] = ["-static", "--static", "-static-pie"];
const DO_NOT_LINK: [&str; 7] = ["-c", "-S", "-E", "-M", "-MM", "-fsyntax-only", "-r"];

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

/// The arguments, with those in any `@file`.
fn words_of(arguments: &[OsString]) -> Vec<String> {
    let expand = |argument: &OsString| {
        let text = argument.to_string_lossy();
        let listed = text.strip_prefix('@').and_then(|file| fs::read_to_string(file).ok());
        listed.map_or_else(
            || vec![text.to_string()],
            |listed| {
                listed.split_whitespace().map(|word| word.trim_matches('"').to_owned()).collect()
            },
        )
    };
    arguments.iter().flat_map(expand).collect()
}

/// Whether these arguments make an executable or a shared library.
fn links(words: &[String]) -> bool {
    let is_value = |index: usize| index > 0 && TAKE_A_VALUE.contains(&words[index - 1].as_str());
    let is_header = |word: &str| HEADERS.iter().any(|end| word.ends_with(end));
    let is_input = |index: usize| {
        let word = &words[index];
        !is_value(index)
            && !is_header(word)
            && (word == "-"
                || !word.starts_with('-')
                || word.starts_with("-l")
                || word.starts_with("-Wl,"))
    };
    let stops = |index: usize| match (
        index.checked_sub(1).map(|before| words[before].as_str()),
        words[index].as_str(),
    ) {
        (Some("-x"), language) => language.ends_with("-header"),
        (Some("-Xlinker"), option) => option == "-r",
        _ if is_value(index) => false,
        (_, option) if option.starts_with("-x") => option.ends_with("-header"),
        (_, option) if option.starts_with("-Wl,") => option.split(',').any(|part| part == "-r"),
        (_, option) => DO_NOT_LINK.contains(&option),
    };
    (0..words.len()).any(is_input) && !(0..words.len()).any(stops)
}

pub fn c_family(variable: &str, default: &str, arguments: &[OsString]) -> Result<u8> {
    let compiler = compiler(variable, default);
    let given = words_of(arguments);
    let words = [words_of(&compiler[1..]), given.clone()].concat();
    let clock = runtime::clock_object()?;
    let (path, linking) = (format!("/proc/self/fd/{}", clock.as_raw_fd()), links(&given));
    let mut command = Command::new(&compiler[0]);
    command.args(&compiler[1..]).arg("-DPREP_GDB_CLOCK=1");
    if is_clang(&compiler) {
        command.arg("-Qunused-arguments");
        command.args(CLANG_BLOCK_TICKS.iter().flat_map(|option| ["-Xclang", option]));
    } else {
        command.arg("-fsanitize-coverage=trace-pc");
    }
    if linking {
        let is_static = words.iter().any(|word| STATIC.contains(&word.as_str()));
        command.arg(format!("-Wl,--build-id,{path}"));
        command.args(is_static.then_some("-Wl,--entry=prep_gdb_static_start"));
    }
    command.args(arguments);
    let Some(list) = dependency_file(&words).filter(|_| linking) else {
        return Err(replace_us(command));
    };
    let status = tools::run(&mut command)?;
    // Make would take the clock's object for a file that has changed, and link again every time.
    if let Ok(rules) = fs::read_to_string(list) {
        let rules = rules.replace(&format!("\n{path}:\n"), "").replace(&format!(" {path}"), "");
        fs::write(list, rules).with_context(|| format!("cannot write {list}"))?;
    }
    Ok(status)
}

/// Where the linker is asked to list its inputs.
fn dependency_file(words: &[String]) -> Option<&str> {
    let for_linker = words
        .iter()
        .filter(|word| *word != "-Xlinker")
        .flat_map(|word| word.strip_prefix("-Wl,").unwrap_or(word).split(','));
    let mut rest = for_linker.skip_while(|word| !word.starts_with("--dependency-file"));
    rest.next()?.split_once('=').map(|(_, file)| file).or_else(|| rest.next())
}

#[cfg(test)]
mod tests {
    #[test]
    fn only_a_link_gets_the_clock() {
        let links = |line: &str| super::links(&line.split(' ').map(Into::into).collect::<Vec<_>>());
        for line in [
            "a.c",
            "-shared a.o -o liba.so",
            "-x c -",
            "-MD -MF a.d a.c -o a",
            "a.o -Xlinker -E",
            "a.c -o test-header",
            "-I single-header a.c",
        ] {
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
            "-O2 a.H",
            "-x c++-header a.inc",
            "-xc-header a.inc",
            "-nostdlib -Wl,-r a.o",
        ] {
            assert!(!links(line), "{line}");
        }
    }
}
