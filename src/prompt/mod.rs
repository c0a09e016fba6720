//! Controlled mode: GDB's prompt, inside a schedule.
//!
//! Commands that only look go to GDB as they are. Those that run the program are carried out here,
//! through the engine, so that they keep to the schedule. While the user has the prompt, nothing of
//! ours is left in GDB.

mod breakpoints;
mod catching;
mod commands;
mod drive;
mod goal;

mod input;
mod processes;
mod reverse;
mod scripts;
mod status;
mod step;
mod travel;
mod watching;

use std::cell::RefMut;
use std::rc::Rc;

use self::goal::Goal;
use self::input::CommandSource;
pub use self::input::Line;
use crate::debug::{Branches, DebugPolicy};
use crate::engine::{Engine, RunReport};
use crate::error::{Error, Result};
use crate::mi::{Command, Fields};
use crate::replay::{Replay, TargetKind};
use crate::report::{console, printable};
use crate::schedule::Outcome;
use crate::schedule::ThreadId;
use crate::sys::requests;
use crate::tracee::gdb::{FULL_LISTS, Session, SharedSession};
use crate::tracee::pin_to_cpu;

const PROMPT: &str = "(prep-gdb) ";
/// Inside `commands`, `define` and the like.
const MORE: &str = ">";

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Opening {
    /// At main, and then at every switch.
    Controlled,
    /// At main.
    Debug,
    /// When the schedule ends before the program does.
    Hold,
}

/// Why a command did not finish.
enum Fault {
    /// The user is told, and the prompt goes on.
    Refused(String),
    Quit,
    /// `loop_break` and `loop_continue`
    Break,
    Continue,
    Fatal(Error),
}

impl<E: Into<Error>> From<E> for Fault {
    fn from(error: E) -> Self {
        Self::Fatal(error.into())
    }
}

type Done<T = ()> = Result<T, Fault>;

fn refuse<T>(why: impl Into<String>) -> Done<T> {
    Err(Fault::Refused(why.into()))
}

/// The prompt speaks on standard output.
fn say(text: impl AsRef<str>) -> Result<()> {
    console::print(&format!("{}\n", printable(text.as_ref().trim_end_matches('\n'))))
}

struct Debugger<'a> {
    replay: &'a Replay,
    engine: Engine,
    session: SharedSession,
    policy: DebugPolicy,
    stops_at_switches: bool,
    branches: Branches<'a>,
    /// The run stands where the timeline has left it.
    is_on_timeline: bool,
    /// The run has stopped at a signal that this thread has a handler for.
    about_to_handle: Option<ThreadId>,
    /// The user has been told how the run ended.
    told_of_end: bool,
    diverged: bool,
    /// The user has changed memory or called a function.
    tampered: bool,
    /// The engine's notes that the user has seen.
    notes: Vec<String>,
    breakpoints: breakpoints::Breakpoints,
    catching: catching::Catching,
    script: scripts::Script,
}

impl Debugger<'_> {
    fn gdb(&self) -> RefMut<'_, Session> {
        self.session.borrow_mut()
    }

    /// A command that GDB may refuse.
    fn ask(&self, command: Command) -> Done<Fields> {
        let reply = self.gdb().attempt_with(&FULL_LISTS, command)?;
        reply.or_else(refuse)
    }

    /// What a console command prints.
    fn capture(&self, line: &str) -> Done<String> {
        let reply = self.gdb().capture(line)?;
        reply.or_else(refuse)
    }

    fn read_commands(&mut self, given: &[String]) -> Result<()> {
        let (mut input, mut repeated) = (CommandSource::new(given), String::new());
        while requests::pending().is_none() {
            let mut read = |prompt: &'static str| {
                input.read(prompt, |text| commands::complete(&self.session, text))
            };
            let lines = match read(PROMPT) {
                Line::End => break,
                Line::Cancelled => None,
                Line::Text(text) if text.trim().is_empty() => Some(vec![repeated.clone()]),
                Line::Text(text) => {
                    repeated = commands::repetition(&text);
                    scripts::read_block(text, || match read(MORE) {
                        Line::Text(text) => Some(text),
                        _ => None,
                    })
                }
            };
            let done = lines.map_or_else(|| refuse("Quit"), |lines| self.run_lines(&lines));
            match done.and_then(|()| self.run_queued()) {
                Err(Fault::Quit) => break,
                Err(Fault::Fatal(error)) => return Err(error),
                Err(Fault::Refused(why)) => say(why)?,
                _ => {}
            }
            requests::clear_interrupt();
        }
        Ok(())
    }

    /// Returns whether there is to be a prompt.
    fn open(&mut self, opening: Opening) -> Done<bool> {
        if opening == Opening::Hold {
            if self.replay.target == TargetKind::Gdb {
                self.engine.hand_over(Rc::clone(&self.session), self.replay.debuggee)?;
            }
            let halt = self.drive(&mut Goal::End, false)?;
            if self.policy.follow.as_ref().is_some_and(|follow| follow.exhausted) {
                self.attach()?;
                return self.announce(halt).map(|()| true);
            }
            return Ok(false);
        }
        self.attach()?;
        self.run_to_main().map(|()| true)
    }
}

/// Runs a replay with a prompt. The flag says whether the user has already been told how it ended.
pub fn run(replay: &Replay, opening: Opening, given: &[String]) -> Result<(RunReport, bool)> {
    pin_to_cpu();
    let session = replay.start_gdb(true)?;
    let branches = Branches::for_gdb(replay);
    let (engine, policy) = (branches.present().launch(0)?, branches.present().policy());
    let mut debugger = Debugger {
        replay,
        engine,
        session,
        policy,
        stops_at_switches: opening == Opening::Controlled,
        branches,
        is_on_timeline: false,
        about_to_handle: None,
        told_of_end: false,
        diverged: false,
        tampered: false,
        breakpoints: breakpoints::Breakpoints::default(),
        notes: Vec::new(),
        catching: catching::Catching::default(),
        script: scripts::Script::default(),
    };
    let fatal = |fault: Fault| match fault {
        Fault::Fatal(error) => error,
        Fault::Refused(why) => Error::new(format!("GDB refused a command: {why}")),
        _ => Error::new("the prompt could not be opened"),
    };
    let prompted = debugger.open(opening).map_err(fatal)?;
    if prompted {
        debugger.read_commands(given)?;
    }
    if let Some(path) = &replay.output {
        debugger.save(path).map_err(fatal)?;
    }
    let Debugger { mut engine, policy, told_of_end, diverged, .. } = debugger;
    if diverged {
        engine.conclude(Outcome::Diverged);
    } else if prompted && !told_of_end {
        engine.conclude(Outcome::Stopped);
    }
    let message = policy.follow.and_then(|follow| follow.failure);
    Ok((RunReport { message, ..engine.into_report() }, prompted))
}
