//! The prompt's commands, as `monitor` commands.

use std::path::Path;

use super::server::Server;
use crate::debug::MarkCommand;
use crate::debug::{Landmark, Stop, StopCause, status};
use crate::error::{Error, Result};

/// Gives them their plain names. GDB cannot know that one has moved the program, so it is then made to
/// `continue`, and is answered at once with the new place.
pub const GDB_COMMANDS: &str = include_str!("commands.gdb");

const HELP: &str = "\
goto N|end|race   go to a switch, to just before the failure or exit, or to the first deciding operation
back [N]          go back N switches
next-switch [N]   go on N switches
switch T          leave the schedule: thread T runs next
info schedule     where we are, what comes next, which threads can run, and what the others wait for
bookmark          mark this instruction; `goto-bookmark N` returns. So do `checkpoint` and `restart N`
save FILE         write the run so far, experiments included, as a schedule
";

fn count(argument: &str) -> Result<u64> {
    let number = if argument.is_empty() { Ok(1) } else { argument.parse() };
    number.map_err(|_| {
        Error::new(format!("Expected a number that is not negative, but found `{argument}`."))
    })
}

impl Server<'_> {
    fn go_to(&mut self, landmark: Landmark) -> Result<String> {
        let stop = self.branches.go_to(landmark)?;
        let (total, schedule) =
            (self.branches.total_switches(), std::rc::Rc::clone(&self.branches.present().schedule));
        let run = self.run()?;
        let text = match (stop.cause, landmark, run.policy.inner.incidents.seen.last()) {
            (StopCause::Arrived, Landmark::Switch(_), _) => {
                status::switch_line(&mut run.engine, &run.policy.inner, total)? + "\n"
            }
            (StopCause::Arrived, Landmark::Race, _) => status::race_lines(&schedule),
            (StopCause::Arrived, Landmark::End, Some(incident)) => format!(
                "Thread {} {} at {}.\n",
                incident.thread,
                incident.what,
                run.engine.site(incident.thread)?.source
            ),
            (StopCause::Start, ..) => "At the start.\n".to_owned(),
            (StopCause::Interrupted, ..) => "Interrupted.\n".to_owned(),
            _ => String::new(),
        };
        (self.unreported, self.last_signal, self.entering) = (Some((stop, false)), None, None);
        Ok(text + &self.news(stop.cause)?)
    }

    fn switch_to(&mut self, argument: &str) -> Result<String> {
        self.branches.timeline().return_here()?;
        let run = self.run()?;
        if run.engine.outcome() == Some(crate::schedule::Outcome::Stopped) {
            run.engine.reopen();
        }
        run.engine.look_at_waits()?;
        let next = status::next_thread(&mut run.engine, &run.policy.inner, argument);
        // Looking has changed the run a little, and it is not used again.
        self.branches.timeline().spoil()?;
        let (thread, text) = next?.map_err(Error::new)?;
        let stop = self.branches.switch_to(thread)?;
        self.unreported = Some((Stop { cause: StopCause::Arrived, ..stop }, false));
        Ok(text + "\n")
    }

    fn run_command(&mut self, word: &str, argument: &str) -> Result<String> {
        let (total, is_experiment) =
            (self.branches.total_switches(), self.branches.is_experiment());
        match MarkCommand::of(word, argument) {
            Some(MarkCommand::Set(kind)) => return self.branches.mark(kind, self.selected),
            Some(MarkCommand::Go(kind)) => {
                return self.go_to(self.branches.marked(kind, argument)?);
            }
            Some(MarkCommand::List(kind)) => return Ok(self.branches.list_marks(kind)),
            Some(MarkCommand::Delete(kind, number)) => {
                return self.branches.unmark(kind, number).map(|()| String::new());
            }
            None => {}
        }
        let run = self.run()?;
        let policy = &run.policy.inner;
        let landmark = match (word, argument) {
            ("goto", "") => return Err(Error::new("Usage: goto N, goto end, or goto race")),
            ("goto", _) => Landmark::named(argument)
                .map_or_else(|| count(argument).map(Landmark::Switch), Ok)?,
            ("back", _) => Landmark::back(policy, count(argument)?),
            ("next-switch", _) => Some(policy.switch.saturating_add(count(argument)?))
                .filter(|&switch| total.is_none_or(|total| switch <= total))
                .map_or(Landmark::End, Landmark::Switch),
            ("switch", _) => return self.switch_to(argument),
            ("info", "schedule") => {
                return status::info_schedule(&mut run.engine, policy, total, !is_experiment);
            }
            ("save", "") => return Err(Error::new("Usage: save FILE")),
            ("save", _) => {
                return self
                    .branches
                    .save_timeline(Path::new(argument.trim_matches(['"', '\''])))
                    .map(|text| text + "\n");
            }
            ("help" | "", _) => return Ok(HELP.to_owned()),
            _ => {
                return Err(Error::new(format!(
                    "There is no command `{word}`. These there are:\n{HELP}"
                )));
            }
        };
        self.go_to(landmark)
    }

    /// Returns what to print.
    pub(super) fn monitor(&mut self, line: &str) -> String {
        let (is_reported, line) = line
            .trim()
            .strip_prefix("and-report ")
            .map_or((false, line.trim()), |rest| (true, rest));
        let (word, argument) = line.split_once(' ').unwrap_or((line, ""));
        let before = self.unreported.take();
        let text = self
            .run_command(word, argument.trim())
            .unwrap_or_else(|error| format!("{}\n", error.to_string().trim_end()));
        let has_moved = self.unreported.is_some();
        let stays = Stop { cause: StopCause::Arrived, thread: self.selected };
        let stop =
            self.unreported.or(before).map(|(stop, _)| stop).or(is_reported.then_some(stays));
        self.unreported = stop.map(|stop| (stop, is_reported));
        match stop.filter(|_| has_moved && !is_reported) {
            Some(Stop { thread, .. }) => format!(
                "{text}The debugger does not know of this move. In GDB: `maintenance flush register-cache`, `info threads` and `thread {thread}`.\n"
            ),
            None => text,
        }
    }
}
