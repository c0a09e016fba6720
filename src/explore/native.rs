//! A second opinion on a program that fails under every schedule: one run without prep-gdb.

use std::collections::BTreeSet;

use std::io::{Seek, Write};
use std::os::unix::process::{CommandExt, ExitStatusExt};
use std::path::PathBuf;
use std::process::Command;
use std::time::{Duration, Instant};

use nix::sys::signal::{Signal, killpg};
use nix::unistd::Pid;

use super::failure::Failure;
use super::found::Found;
use super::runner::{memory_file, read_output};
use super::search::Search;
use crate::calls::calls_with_effects;
use crate::error::{Context, Result};
use crate::machine::Fact;
use crate::schedule::Outcome;
use crate::sys::{requests, spawn};
use crate::tracee::{Filter, Launch, original_cpus};

/// The native run gets twice the time of the failing one, sleeps included, within these bounds.
const LEAST_TIME: Duration = Duration::from_secs(1);
const MOST_TIME: Duration = Duration::from_secs(10);
/// How soon the end of the native run is noticed: about the length of a short one.
const POLL: Duration = Duration::from_millis(2);

/// If fewer runs than this have all failed, that may still be a race that the native run has won.
const RUNS_TO_BLAME_OURSELVES: u64 = 3;

pub enum Native {
    /// With the likely causes of the difference.
    Passes(Vec<String>),
    Fails(Failure),
    /// It was ended after this long.
    RunsOn(Duration),
    /// It was stopped as it came to have an effect outside itself. With the likely causes of any difference.
    Stopped(Vec<String>),
    /// It was not run, and each of our runs had its own copy of this FIFO.
    LacksPeer(PathBuf),
    /// It was not run, because of what it does.
    Unsafe(&'static str),
}

impl Native {
    /// Whether the failure of every run in `found` is prep-gdb's own doing.
    pub fn blames_us(&self, search: &Search, found: &Found, failure: &Failure) -> bool {
        let progress = &found.progress;
        match self {
            // With no pass to compare it with, only a native run tells a hang from our slowness.
            Self::Unsafe(_) => {
                *failure == Failure::Timeout && progress.cut > 0 && search.timeout.is_none()
            }
            Self::Passes(_) => progress.judged >= RUNS_TO_BLAME_OURSELVES || found.is_sequential,
            // It has come further than any of ours.
            Self::RunsOn(limit) => {
                !matches!(failure, Failure::Timeout | Failure::Deadlock)
                    && *limit >= found.longest_failure * 2
            }
            // Ours may have opened a device for writing too, so that alone shows no difference.
            Self::Stopped(_) => found
                .facts
                .iter()
                .any(|fact| matches!(fact, Fact::CallsPtrace | Fact::UsesUnsupported(_))),
            Self::LacksPeer(_) => true,
            Self::Fails(_) => false,
        }
    }
}

/// What would happen for real, with nobody to stop it.
fn harm(facts: &BTreeSet<Fact>) -> Option<&'static str> {
    facts.iter().find_map(|fact| match fact {
        Fact::ChangesFiles => Some("changes files"),
        Fact::Connects | Fact::Listens => Some("uses the network"),
        Fact::SharesWithOtherRuns => Some("changes something outside itself"),
        Fact::StartsChild | Fact::LeavesChildOutside | Fact::ReplacesItself => {
            Some("starts other programs")
        }
        Fact::SignalsOthers => Some("sends signals to other processes"),
        _ => None,
    })
}

fn likely_causes(failure: &Failure, facts: &BTreeSet<Fact>) -> Vec<String> {
    let of_fact = |fact: &Fact| {
        Some(match fact {
            Fact::CallsPtrace => "it calls ptrace, and a process can have only one tracer".to_owned(),
            Fact::UsesUnsupported(call) => format!("it calls {call}, which fails with ENOSYS here"),
            Fact::ReadsOwnProcFiles => "it reads its state from /proc, where tracing shows".to_owned(),
            Fact::AsksForIds => "it asks for its parent, and process ids are made up here".to_owned(),
            Fact::ReadsClock => "it reads the clock, and time is virtual here: the date is fixed, and computing takes almost none".to_owned(),
            _ => return None,
        })
    };
    let of_failure = match failure {
        Failure::Signal(number, _) if i32::from(*number) == libc::SIGTRAP => {
            Some("it raises SIGTRAP, as programs do that take their tracer for a debugger")
        }
        Failure::Timeout => {
            Some("each system call is many times slower here, so it may only have been too slow")
        }
        _ => None,
    };
    let general = "here one thread runs at a time, addresses are not randomised, and a seccomp filter is in place";
    let specific =
        of_failure.map(str::to_owned).into_iter().chain(facts.iter().filter_map(of_fact));
    specific.chain([general.to_owned()]).take(3).collect()
}

/// How a program has ended, and what it has printed.
pub struct Printed {
    /// `None` if it had to be ended.
    pub outcome: Option<Outcome>,
    pub output: Vec<u8>,
    pub errors: Vec<u8>,
}

impl Printed {
    pub fn all_output(&self) -> Vec<u8> {
        [&self.output[..], &self.errors].concat()
    }
}

/// A run without prep-gdb. It dies of SIGSYS at any call that is `forbidden`.
pub fn run(
    launch: &Launch,
    input: &[u8],
    limit: Duration,
    forbidden: Option<Filter>,
) -> Result<Printed> {
    let run = || {
        let (mut stdin, output, errors) = (
            memory_file("prep-gdb-input")?,
            memory_file("prep-gdb-output")?,
            memory_file("prep-gdb-errors")?,
        );
        stdin.write_all(input)?;
        stdin.rewind()?;
        let mut command = launch.command();
        command.stdin(stdin).stdout(output.try_clone()?).stderr(errors.try_clone()?);
        if let Some(filter) = forbidden {
            spawn::filter(&mut command, filter.program(libc::SECCOMP_RET_KILL_PROCESS));
        }
        let outcome = run_for(command, limit)?;
        std::io::Result::Ok(Printed {
            outcome,
            output: read_output(&output),
            errors: read_output(&errors),
        })
    };
    run().with_context(|| format!("cannot run {} natively", launch.file.display()))
}

fn run_for(mut command: Command, limit: Duration) -> std::io::Result<Option<Outcome>> {
    command.process_group(0);
    spawn::natively(&mut command, original_cpus());
    let (mut child, began) = (command.spawn()?, Instant::now());
    while began.elapsed() < limit && requests::pending().is_none() {
        if let Some(status) = child.try_wait()? {
            let signal = Outcome::Signal(status.signal().unwrap_or(0) as u8);
            return Ok(Some(status.code().map_or(signal, |code| Outcome::Exit(code as u8))));
        }
        std::thread::sleep(POLL);
    }
    let _ = killpg(Pid::from_raw(child.id() as i32), Signal::SIGKILL);
    child.wait().map(|_| None)
}

/// `failure` is how the runs of `found` have ended.
pub fn compare(search: &Search, found: &Found, failure: &Failure) -> Result<Native> {
    if let Some(fifo) = &found.copied_fifo {
        return Ok(Native::LacksPeer(fifo.clone()));
    } else if let Some(harm) = harm(&found.facts) {
        return Ok(Native::Unsafe(harm));
    }

    let limit = (found.longest_failure * 2)
        .clamp(LEAST_TIME, search.timeout.unwrap_or(MOST_TIME).max(LEAST_TIME));
    let input = search.setup.supply.stdin.as_ref().map(|stdin| stdin.so_far()).unwrap_or_default();
    // It may get further than our runs have, and come to change files after all.
    let Ok(run) = run(&search.setup.launch, &input, limit, Some(calls_with_effects())) else {
        return Ok(Native::Unsafe("may change files"));
    };
    let Some(outcome) = run.outcome else {
        return Ok(Native::RunsOn(limit));
    };
    if outcome == Outcome::Signal(libc::SIGSYS as u8) {
        return Ok(Native::Stopped(likely_causes(failure, &found.facts)));
    }
    let native = search.judge.failure(outcome, &run.all_output(), || Ok(Default::default()))?;
    Ok(native.map_or_else(|| Native::Passes(likely_causes(failure, &found.facts)), Native::Fails))
}
