//! Replay: forcing a schedule on a program, unattended or at a prompt.

mod debuggee;
mod divergence;
mod exact;
mod follow;
mod plan;
mod script;
mod surroundings;

use std::cell::RefCell;
use std::fs::File;
use std::os::fd::OwnedFd;
use std::path::PathBuf;
use std::rc::Rc;
use std::time::{Duration, Instant};

pub use self::debuggee::choose_debuggee;
pub use self::divergence::expectation;
pub use self::follow::Follow;
pub use self::plan::{Match, Subject, find_images, loads_code};
pub use self::surroundings::Surroundings;
use crate::engine::{Engine, Journal, Launched, RunReport, Setup, View};
use crate::error::{Context, Error, Message, Result};
use crate::machine::{Debuggee, InputSource};
use crate::policy::RoundRobin;
use crate::schedule::{Outcome, OutputFile, Schedule, ThreadId};
use crate::tracee::gdb::{Session, SharedSession};
use crate::tracee::{Alarm, pin_to_cpu};

#[derive(Clone, Copy, Debug, PartialEq, Eq, clap::ValueEnum)]
pub enum TargetKind {
    /// Stock GDB, through GDB/MI
    Gdb,
    /// Directly: much faster, and needs no GDB
    Ptrace,
}

/// What happens when a schedule ends before the program does.
#[derive(Clone, Copy, Debug, PartialEq, Eq, clap::ValueEnum)]
pub enum AtEnd {
    /// Open the prompt, with everything stopped
    Hold,
    /// Say where each thread stands, and end the program
    Terminate,
    /// Let the program run on
    Resume,
}

pub struct Replay {
    pub setup: Setup,
    pub schedule: Rc<Schedule>,
    pub target: TargetKind,
    pub gdb: Option<PathBuf>,
    pub debuggee: Debuggee,
    /// A file for standard input, in place of our own.
    pub stdin: Option<PathBuf>,
    /// `None` if the user has not said.
    pub at_end: Option<AtEnd>,
    pub output: Option<PathBuf>,
    pub timeout: Option<Duration>,
    pub other_arguments: bool,
}

impl Replay {
    pub fn follow(&self, schedule: Rc<Schedule>) -> Follow {
        let mut follow = Follow::new(schedule);
        (follow.other_arguments, follow.outlasts_timeout) =
            (self.other_arguments, self.at_end.is_some());
        follow
    }

    /// Whether the schedule can end before the program does.
    pub fn is_open_ended(&self) -> bool {
        let ended = |outcome| {
            matches!(
                outcome,
                Outcome::Exit(_) | Outcome::Signal(_) | Outcome::Deadlock | Outcome::Misuse(_)
            ) || (outcome == Outcome::Timeout && self.at_end.is_none())
        };
        self.schedule.has_directives || !self.schedule.outcome().is_some_and(ended)
    }

    /// `ours` says whether the program may have our own standard input.
    fn stdin(&self, ours: bool) -> Result<Option<OwnedFd>> {
        let recorded =
            self.setup.launch.recorded.as_ref().is_some_and(|start| start.stdin_file.is_none());
        let opened = match &self.stdin {
            _ if recorded => Some(InputSource::empty_stream()),
            Some(path) => Some(
                File::open(path)
                    .map(OwnedFd::from)
                    .with_context(|| format!("cannot read {}", path.display())),
            ),
            None if ours => None,
            None => Some(InputSource::empty_stream()),
        };
        opened.transpose()
    }

    /// Starts the program under ptrace.
    pub fn start(&self, setup: &Setup, journal: Journal, own_stdin: bool) -> Result<Engine> {
        start(
            setup,
            &self.schedule,
            (self.stdin(own_stdin)?, None),
            journal,
            Rc::new(Alarm::new()?),
        )
    }

    pub fn start_gdb(&self, interactive: bool) -> Result<SharedSession> {
        Ok(Rc::new(RefCell::new(Session::start(self.gdb.as_deref(), interactive)?)))
    }

    /// Replays with nobody at a prompt.
    pub fn run(&self) -> Result<RunReport> {
        let output = self.output.as_deref().map(OutputFile::create).transpose()?;
        pin_to_cpu();
        let session =
            (self.target == TargetKind::Gdb).then(|| self.start_gdb(false)).transpose()?;
        let mut setup = self.setup.clone();
        setup.options.for_gdb = session.is_some();
        if self.is_open_ended() {
            setup.supply = InputSource::of(&self.schedule);
        }
        let journal = output.as_ref().map_or(Ok(Journal::default()), |output| {
            Journal::to_file(output, output.keep_to_owner()?)
        })?;
        let mut engine = self.start(&setup, journal, true)?;
        if let Some(session) = session {
            engine.hand_over(session, self.debuggee)?;
        }
        engine.set_timeout(self.timeout.and_then(|timeout| Instant::now().checked_add(timeout)));
        let mut follow = self.follow(Rc::clone(&self.schedule));
        engine.run(&mut follow)?;
        follow.judge(&mut engine);
        let mut message = follow.failure.take();
        if follow.exhausted && self.at_end == Some(AtEnd::Resume) {
            follow.withdraw(&mut engine)?;
            engine.reopen();
            engine.run(&mut RoundRobin::default())?;
        } else if follow.exhausted {
            message = Some(standings(&mut engine, &follow)?);
        }
        if engine.outcome() == Some(Outcome::Deadlock) && self.schedule.is_step_list {
            engine.note(
                "threads are numbered here as in GDB, where main is 1; in the step list, main is 0",
            );
        }
        engine.close_journal(self.schedule.finding.clone())?;
        let report = RunReport { message, ..engine.into_report() };
        output.map(OutputFile::commit).transpose()?;
        Ok(report)
    }
}

/// Starts a program for a schedule, and checks that its wrappers have led to the recorded build.
pub fn start(
    setup: &Setup,
    schedule: &Schedule,
    streams: (Option<OwnedFd>, Option<OwnedFd>),
    journal: Journal,
    alarm: Rc<Alarm>,
) -> Result<Engine> {
    let engine = Launched::launch(setup, streams, alarm)?.start(setup, journal)?;
    let image = engine.space().program().image;
    match schedule.header.as_ref().map(|header| &header.program.file) {
        Some(recorded) if !recorded.id.0.is_empty() && recorded.id != image.id => {
            Err(Error::new(format!(
                "{} is not the build that was recorded: it was rebuilt, or is a different program",
                image.path.display()
            ))
            .detail("recorded", format!("{}, build id {}", recorded.name(), recorded.id))
            .detail("found", format!("build id {}", image.id)))
        }
        _ => Ok(engine),
    }
}

/// What was followed, and where each thread stands.
pub fn standings(view: &mut View, follow: &Follow) -> Result<Message> {
    let (taken, skipped) = follow.progress();
    let mut message = Message::new(match follow.schedule.is_step_list {
        true => format!(
            "the list has ended before the program: followed {} of {taken} steps. Main is thread 0 here",
            taken - skipped as u64
        ),
        false => format!(
            "the schedule has ended before the program, after {} switches",
            view.tally().switches
        ),
    });
    for thread in (0..view.threads().len()).map(ThreadId::from_index) {
        let stand = follow.stand(thread);
        let place = match (view.thread(thread).has_exited(), follow.schedule.is_step_list) {
            (true, true) => "end, finished".to_owned(),
            (true, false) => "finished".to_owned(),
            (false, true) => {
                format!("{}, {} at {}", stand.word(), stand.phrase(), view.site(thread)?.source)
            }
            (false, false) => {
                let waits = view.blockage(thread).map_or_else(
                    || "can run".to_owned(),
                    |blockage| format!("waits for {blockage}"),
                );
                format!("{waits} at {}", view.site(thread)?.source)
            }
        };
        message = message.detail("", format!("{}: {place}", follow.name(thread)));
    }
    Ok(message)
}
