//! `doctor`: each thing that prep-gdb needs is tried, not looked up.

use std::path::Path;
use std::process::Command;
use std::rc::Rc;

use crate::engine::{Engine, Journal, Launched, Setup};
use crate::error::{Context, Error, Result};
use crate::machine::{Debuggee, RunOptions};
use crate::policy::RoundRobin;
use crate::report::{console, printable};
use crate::schedule::Outcome;
use crate::tracee::gdb::Session;
use crate::tracee::{Alarm, Launch};

/// The first with `MAP_FIXED_NOREPLACE` and a filter that leaves speculation alone; with today's condition variables and
/// rwlocks; and with version 3 of GDB/MI.
const OLDEST_LINUX: (u32, u32) = (4, 17);
const OLDEST_GLIBC: (u32, u32) = (2, 25);
const OLDEST_GDB: (u32, u32) = (9, 1);

/// With this argument, prep-gdb only exits.
pub const DO_NOTHING: &str = "--do-nothing";

/// Passes on a text whose last word begins with a version, unless that is too old.
fn at_least(oldest: (u32, u32), text: String) -> Result<String> {
    let mut numbers = text
        .rsplit(' ')
        .next()
        .unwrap_or_default()
        .split(|c: char| !c.is_ascii_digit())
        .map(str::parse);
    match (numbers.next(), numbers.next()) {
        (Some(Ok(major)), Some(Ok(minor))) if (major, minor) < oldest => Err(Error::new(format!(
            "{text} is too old: prep-gdb needs {}.{} or later",
            oldest.0, oldest.1
        ))),
        _ => Ok(text),
    }
}

fn start_trial(for_gdb: bool) -> Result<Engine> {
    // Not every system has /bin/true, and this one surely has prep-gdb.
    let file = std::env::current_exe().context("cannot find prep-gdb's own file")?;
    let launch = Launch {
        file,
        arguments: vec![b"prep-gdb".to_vec(), DO_NOTHING.into()],
        ..Launch::default()
    };
    let setup = Setup {
        launch,
        options: RunOptions { for_gdb, ..RunOptions::default() },
        ..Setup::default()
    };
    Launched::launch(&setup, (None, None), Rc::new(Alarm::new()?))?
        .start(&setup, Journal::default())
}

fn run_to_success(mut engine: Engine) -> Result<Engine> {
    engine.run(&mut RoundRobin::default())?;
    match engine.outcome() {
        Some(Outcome::Exit(0)) => Ok(engine),
        other => {
            Err(Error::new(format!("a trial run ended with {}", other.unwrap_or(Outcome::Stopped))))
        }
    }
}

fn try_gdb(gdb: Option<&Path>) -> Result<String> {
    // One that is too old does not get as far as MI.
    if let Ok(version) = version_of(&gdb.unwrap_or(Path::new("gdb")).to_string_lossy(), "") {
        at_least(OLDEST_GDB, version)?;
    }
    let mut session = Session::start(gdb, false)?;
    let version = session.capture("show version")?.unwrap_or_default();
    let mut engine = start_trial(true)?;
    engine.hand_over(Rc::new(session.into()), Debuggee::default())?;
    run_to_success(engine)?;
    Ok(version.lines().next().unwrap_or_default().to_owned())
}

fn try_private_files() -> Result<String> {
    let folder = std::env::temp_dir();
    tempfile::tempdir_in(&folder)
        .with_context(|| format!("cannot keep private files in {}", folder.display()))
        .map_err(|error| {
            error.help("set TMPDIR to a folder that can be written, or search with --live-files")
        })?;
    Ok("each run of a search gets private files and ports, with or without user namespaces"
        .to_owned())
}

fn version_of(tool: &str, help: &str) -> Result<String> {
    let output =
        Command::new(tool).arg("--version").output().ok().filter(|output| output.status.success());
    let first = output.and_then(|output| {
        String::from_utf8_lossy(&output.stdout).lines().next().map(str::to_owned)
    });
    first.ok_or_else(|| Error::new("not found").help(help))
}

pub fn run(gdb: Option<&Path>) -> Result<u8> {
    let mut traced = start_trial(false).and_then(run_to_success);
    let mut checks = vec![(
        true,
        "ptrace",
        traced.as_ref().map(|_| "a program can be traced".to_owned()).map_err(Clone::clone),
    )];
    let release = std::fs::read_to_string("/proc/sys/kernel/osrelease").unwrap_or_default();
    checks.extend([
        (true, "kernel", at_least(OLDEST_LINUX, format!("Linux {}", release.trim()))),
        (true, "libc", at_least(OLDEST_GLIBC, format!("glibc {}", crate::sys::libc_version()))),
    ]);
    if let Ok(engine) = &mut traced {
        let verdict = |holds: bool, yes: &str, no: &str, help: &str| {
            if holds { Ok(yes.to_owned()) } else { Err(Error::new(no).help(help)) }
        };
        let docker = "in Docker, add --security-opt seccomp=unconfined";
        let filtered = engine.is_filtered();
        checks.extend([
            (
                false,
                "addresses",
                verdict(
                    !engine.options().is_randomised,
                    "randomisation can be turned off",
                    "randomisation stays on: searches work, but a replay stops if the program depends on its addresses",
                    docker,
                ),
            ),
            (
                false,
                "seccomp",
                verdict(
                    filtered,
                    "only the calls that matter stop a thread",
                    "not available, so every call stops its thread",
                    docker,
                ),
            ),
            (
                false,
                "preload",
                verdict(
                    engine.space().preload().is_some(),
                    "stock programs can switch at locks and other synchronisation calls",
                    "the library was not loaded, so stock programs switch only at system calls",
                    "use glibc, and mount /proc without hidepid",
                ),
            ),
        ]);
    }
    checks.extend([
        (true, "gdb", try_gdb(gdb)),
        (false, "files", try_private_files()),
        (false, "cc", version_of("cc", "for `prep-gdb cc`: apt-get install gcc")),
        (false, "c++", version_of("c++", "for `prep-gdb c++`: apt-get install g++")),
        (false, "cargo", version_of("cargo", "for `prep-gdb cargo`: install Rust with rustup")),
    ]);
    let mut text = String::new();
    for (required, name, result) in &checks {
        let (label, colour, said) = match result {
            Ok(said) => ("ok     ", console::GREEN, said.clone()),
            Err(error) if *required => ("missing", console::RED, error.to_string()),
            Err(error) => ("limited", console::YELLOW, error.to_string()),
        };
        text += &format!(
            "{}  {name:<10} {}\n",
            console::paint(label, colour, &std::io::stdout()),
            printable(&said).replace('\n', "\n       ")
        );
    }
    console::print(&text)?;
    Ok(if checks.iter().any(|(required, _, result)| *required && result.is_err()) {
        125
    } else {
        0
    })
}
