//! `record` and `replay`.

use std::io::IsTerminal;
use std::path::Path;
use std::rc::Rc;
use std::time::Duration;

use super::args::{ProgramWords, RecordArgs, ReplayArgs, RunArgs, bytes};
use super::carry_over::carry_over;
use super::schedules;
use super::suggestions::{debug_command, program_for_replay};
use crate::core::choice::Draw;
use crate::engine::{Live, RunReport};
use crate::error::{Error, Result};
use crate::files::note_own_file;
use crate::mapping::SyscallMap;
use crate::policy::SeededRng;
use crate::prompt::{self, Opening};
use crate::record::{Recording, Scheduler};
use crate::replay::{AtEnd, Replay, Subject, TargetKind, choose_debuggee, find_images};
use crate::report::{self, console, shell_path};
use crate::schedule::{Outcome, OutputFile, Schedule, signal_name};
use crate::sys::requests;
use crate::tracee::{Launch, find_program};

pub fn launch(invocation: &ProgramWords, run: &RunArgs) -> Result<Launch> {
    let file = find_program(Path::new(&invocation.words[0]))?;
    Ok(Launch {
        file,
        arguments: bytes(&invocation.words),
        environment: bytes(&run.environment),
        ..Launch::default()
    })
}

/// Finds out before a long run, and not after it, that a result cannot be saved.
pub fn check_outputs<'a>(
    paths: impl IntoIterator<Item = &'a std::path::PathBuf>,
    program: &Path,
) -> Result<()> {
    for path in paths
        .into_iter()
        .filter(|path| path.metadata().map_or(true, |meta| meta.is_file() || meta.is_dir()))
    {
        if path
            .canonicalize()
            .is_ok_and(|path| program.canonicalize().is_ok_and(|program| program == path))
        {
            return Err(Error::new(format!(
                "cannot write {}: it is the program itself",
                path.display()
            )));
        }
        OutputFile::create(path)?;
        note_own_file(path);
    }
    Ok(())
}

/// Tells the user how a run ended, and returns the exit status. `told` is set if the prompt has.
fn conclude(report: &RunReport, run: &RunArgs, told: bool) -> Result<u8> {
    report.notes.iter().for_each(console::note);
    match (&report.message, report.outcome) {
        _ if told => {}
        (Some(message), Outcome::Diverged) => console::error(message),
        (Some(message), _) => console::say(message),
        (None, Outcome::Stopped) => {
            let cause = requests::pending()
                .map(|signal| format!(" by {}", signal_name(signal)))
                .unwrap_or_default();
            console::say(format!(
                "stopped{cause}\n{}",
                report::run::threads(&report.threads, usize::MAX)
            ));
        }
        (None, _) => report::run::ending(report).into_iter().for_each(console::say),
    }
    if let Some(path) = &run.report {
        report::json::save(path, &report::json::run(report))?;
    }
    let interrupted = requests::pending().filter(|_| report.outcome == Outcome::Stopped);
    Ok(interrupted.map_or(report.outcome.exit_status(), |signal| 128 + signal as u8))
}

pub fn record(args: &RecordArgs) -> Result<u8> {
    let launch = launch(&args.invocation, &args.run)?;
    check_outputs([&args.output].into_iter().chain(&args.run.report), &launch.file)?;
    let seeded = args.seed.is_some() || args.slice.is_some();
    let scheduler =
        args.scheduler.unwrap_or(if seeded { Scheduler::Random } else { Scheduler::Os });
    if scheduler == Scheduler::Os && seeded {
        console::warn("the os scheduler takes no seed: the kernel decides");
    }
    let seed = args
        .seed
        .unwrap_or_else(|| SeededRng::new(crate::sys::time_stamps::read(), 0).below(1_000_000_000));
    let recording = Recording {
        launch,
        output: args.output.clone(),
        scheduler,
        seed,
        slice: args.slice,
        live_children: args.live_children,
        timeout: args.run.timeout,
    };
    let (report, header) = recording.run()?;
    let status = conclude(&report, &args.run, false)?;
    // A script that compares the program's standard error wants nothing of ours in it.
    if std::io::stderr().is_terminal() || !matches!(report.outcome, Outcome::Exit(_)) {
        let program =
            program_for_replay(Path::new(&args.invocation.words[0]), &recording.launch.file);
        console::say(format!(
            "saved {} ({}{}); to debug it: {}",
            shell_path(&args.output),
            report::show::counts(report.tally),
            report::phrases::secrets(report.input_bytes),
            debug_command(program, &args.output, header.as_ref(), false)
        ));
    }
    Ok(status)
}

/// A replay under ptrace, with nothing else asked for.
pub fn plan_replay(
    subject: &Subject,
    schedule: Schedule,
    carries_over: bool,
    timeout: Option<Duration>,
    process: Option<&str>,
    live: Live,
) -> Result<Replay> {
    let mut schedule = subject.own_part(schedule)?;
    if carries_over {
        schedule = carry_over(subject, schedule, timeout, live)?;
    }
    let mut setup = subject.setup(&schedule)?;
    setup.options.warn = Some(|text| console::warn(text));
    Ok(Replay {
        setup,
        debuggee: choose_debuggee(&schedule, &subject.file()?, process)?,
        schedule: Rc::new(schedule),
        target: TargetKind::Ptrace,
        gdb: None,
        stdin: None,
        at_end: None,
        output: None,
        timeout,
        other_arguments: false,
    })
}

pub fn replay(args: &ReplayArgs) -> Result<u8> {
    let interactive = args.controlled || args.debug;
    let schedule = match &args.schedule {
        Some(path) => {
            schedules::check_order(&args.program, path).and_then(|()| schedules::open(path))?
        }
        None if interactive => Schedule::default(),
        None => {
            return Err(Error::new("replay needs PROG and SCHEDULE").help(
                "without a schedule, add --controlled or --debug to experiment from nothing",
            ));
        }
    };
    let given_none = std::env::args_os().next_back().is_some_and(|last| last == "--");
    let arguments = (given_none || !args.arguments.is_empty()).then(|| bytes(&args.arguments));
    let subject = Subject {
        program: args.program.clone(),
        arguments,
        environment: bytes(&args.run.environment),
        folder: None,
    };
    check_outputs(args.output.iter().chain(&args.run.report), &subject.file()?)?;
    let mut replay = plan_replay(
        &subject,
        schedule,
        args.carry_over,
        args.run.timeout,
        args.process.as_deref(),
        args.live,
    )?;
    let Replay { setup, schedule, .. } = &mut replay;
    if let Some(path) = &args.syscall_map {
        setup.map = SyscallMap::load(path)?;
        setup.map.check_against(
            schedule,
            &find_images(
                schedule,
                Some(&setup.launch.file),
                args.schedule.as_deref().unwrap_or(path),
            ),
        )?;
    }
    let recorded = schedule.header.as_ref().map(|header| {
        header.wrapper.as_ref().map_or(&header.program, |wrapper| &wrapper.invocation)
    });
    let other_arguments = subject.arguments.is_some()
        && recorded.is_some_and(|recorded| recorded.arguments != setup.launch.arguments);
    let mut replay = Replay {
        target: args.engine,
        gdb: args.gdb.clone(),
        stdin: args.stdin.clone(),
        at_end: args.at_end,
        output: args.output.clone(),
        other_arguments,
        ..replay
    };
    let on_terminal = std::io::stdin().is_terminal() && std::io::stdout().is_terminal();
    let holds =
        args.at_end.map_or(on_terminal, |at_end| at_end == AtEnd::Hold) && replay.is_open_ended();
    let opening = match () {
        () if args.controlled => Opening::Controlled,
        () if holds && !args.debug => Opening::Hold,
        () if args.debug || !args.commands.is_empty() => Opening::Debug,
        () => {
            let is_private = replay.schedule.is_from_search() && !args.live.files;
            replay.setup.files = replay.setup.files.private_if(is_private);
            return conclude(&replay.run()?, &args.run, false);
        }
    };
    replay.setup = replay.setup.repeatable(args.live);
    let (report, told) = prompt::run(&replay, opening, &args.commands)?;
    conclude(&report, &args.run, told)
}
