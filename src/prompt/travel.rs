//! Leaving the schedule, and going back in it.
//!
//! The timeline takes a run of its own to the goal, under ptrace, and GDB takes over there. It is the same
//! GDB, so it keeps what the user has set.

use std::path::Path;

use super::goal::{Goal, Halt};
use super::{Debugger, Done, refuse, say};
use crate::debug::MarkCommand;
use crate::debug::{Landmark, Stop, StopCause, status};
use crate::replay::AtEnd;
use crate::schedule::Outcome;
use crate::schedule::ThreadId;

/// Up to this many switches ahead, going on under GDB is quicker than a hand-over.
const NEAR: u64 = 50;

impl Debugger<'_> {
    pub(super) fn save(&mut self, path: &Path) -> Done {
        let so_far = self.branches.journal_of(&mut self.engine)?;
        say(self.branches.save(so_far, path).or_else(|error| refuse(error.to_string()))?)?;
        if self.tampered {
            say(
                "warning: you have changed memory or called a function. That is not saved, so the saved run may differ.",
            )?;
        }
        Ok(())
    }

    /// From here on the run is an experiment.
    pub(super) fn branch_off(&mut self) -> Done {
        if self.policy.follow.is_some() {
            self.note_shown();
            self.branches.branch_off(self.policy.switch, std::rc::Rc::default(), None, 0);
        }
        self.engine.options_mut().muted = 0;
        Ok(self.policy.leave_schedule(&mut self.engine)?)
    }

    /// The history of an experiment ends where it had got to, and the run goes on from there. So does
    /// any schedule under `--at-end resume`.
    pub(super) fn go_past_the_end(&mut self) -> Done<bool> {
        let is_experiment = self.branches.is_experiment();
        let goes_on = (is_experiment || self.replay.at_end == Some(AtEnd::Resume))
            && self.policy.go_on(&mut self.engine, None)?;
        if goes_on && !is_experiment {
            self.note_shown();
            self.branches.branch_off(self.policy.switch, std::rc::Rc::default(), None, 0);
        }
        Ok(goes_on)
    }

    /// As opposed to in an experiment, or in a repeat of one.
    pub(super) fn is_on_the_schedule(&self) -> bool {
        self.policy.follow.is_some() && !self.branches.is_experiment()
    }

    /// How many switches the schedule has, while the run is on it and that is known.
    pub(super) fn total_switches(&self) -> Option<u64> {
        self.branches.total_switches().filter(|_| self.is_on_the_schedule())
    }

    fn note_shown(&mut self) {
        let timeline = self.branches.timeline();
        timeline.shown = timeline.shown.max(self.engine.output_bytes());
    }

    pub(super) fn switch_to(&mut self, argument: &str) -> Done {
        self.engine.bury()?;
        self.refresh_waits()?;
        let (thread, text) =
            status::next_thread(&mut self.engine, &self.policy, argument)?.or_else(refuse)?;
        self.branch_off()?;
        if self.engine.current() != Some(thread) {
            self.engine.switch_now(&mut self.policy)?;
            self.policy.force(thread);
            let tally = self.engine.tally();
            self.policy.at_switch = tally.last_thread().is_some_and(|last| last != thread);
            self.policy.switch = tally.switches + u64::from(self.policy.at_switch);
        }
        self.prepare_for_prompt()?;
        say(text)?;
        self.show_thread(Some(thread))
    }

    /// Has the timeline know all that this run has done. It is about to go to a landmark, or else back from here.
    pub(super) fn update_timeline(&mut self, landmark: Option<Landmark>) -> Done {
        self.note_shown();
        let has_left = landmark.is_some_and(|landmark| self.branches.leave_for(landmark));
        if self.policy.follow.is_none() && !has_left {
            let so_far = self.branches.journal_of(&mut self.engine)?;
            let (history, warning) = self.branches.history(so_far)?;
            warning.map_or(Ok(()), say)?;
            self.branches.extend(history);
        }
        Ok(())
    }

    /// Ends the present run, and goes on with the timeline's or, `from_start`, with a new one.
    pub(super) fn change_runs(&mut self, from_start: bool) -> Done {
        if std::mem::take(&mut self.tampered) {
            say("note: your changes to memory, and your function calls, are not made again")?;
        }
        self.about_to_handle = None;
        self.catching.entered.clear();
        self.remember_breakpoints()?;
        self.engine.finish();
        let timeline = self.branches.timeline();
        (self.engine, self.policy) = if from_start {
            (timeline.launch(timeline.shown)?, timeline.policy())
        } else {
            timeline.take_run()?
        };
        (self.told_of_end, self.diverged, self.is_on_timeline) = (false, false, !from_start);
        let mut silenced = self.silence_breakpoints()?;
        // GDB enables a watchpoint only if it has a process to read.
        self.attach()?;
        if from_start {
            self.branches.timeline().reported = None;
            silenced.extend(self.silence_breakpoints()?);
            self.run_to_main()?;
        }
        self.unsilence(&silenced)?;
        if from_start { Ok(()) } else { self.pass_breakpoint_here() }
    }

    /// GDB would count a hit of a breakpoint that the thread stands at, unless it has seen it stop there.
    /// Elsewhere that is left out, since such a stop hides the frames of inlined calls.
    fn pass_breakpoint_here(&mut self) -> Done {
        let Some(thread) =
            self.engine.current().filter(|&own| self.engine.threadnum(own).is_some())
        else {
            return Ok(());
        };
        let pc = self.engine.pc(thread)?;
        let is_there = self.users_traps()?.iter().any(|trap| trap.addresses().any(|at| at == pc));
        if is_there { self.stop_in_place(thread) } else { Ok(()) }
    }

    /// Lets GDB see a thread stop where it stands.
    pub(super) fn stop_in_place(&mut self, thread: ThreadId) -> Done {
        let silenced = self.silence_breakpoints()?;
        self.engine.debugger().map_or(Ok(()), |gdb| gdb.stop_in_place(thread))?;
        self.unsilence(&silenced)
    }

    fn announce_landmark(&mut self, landmark: Landmark, Stop { cause, thread }: Stop) -> Done {
        match (cause, self.engine.dying(), self.policy.incidents.seen.last().copied()) {
            (StopCause::End(_), Some((thread, outcome)), _) => {
                self.announce(Halt::Dying(thread, outcome))
            }
            (
                StopCause::End(
                    outcome @ (Outcome::Exit(_) | Outcome::Signal(_) | Outcome::Deadlock),
                ),
                ..,
            ) if landmark == Landmark::End => self.announce_just_before_end(outcome),
            (StopCause::End(outcome), ..) => self.announce(Halt::Ended(outcome)),
            (StopCause::Arrived, _, Some(incident)) if landmark == Landmark::End => {
                self.announce(Halt::Incident(incident))
            }
            (StopCause::Arrived, ..) if landmark == Landmark::Race => {
                say(status::race_lines(&self.replay.schedule))?;
                self.announce(Halt::Arrived(thread))
            }
            (StopCause::Arrived, ..) if matches!(landmark, Landmark::Mark(_)) => {
                self.announce(Halt::Arrived(thread))
            }
            (StopCause::Arrived, ..) => self.announce(Halt::Switch),
            _ => self.announce(Halt::Interrupted),
        }
    }

    pub(super) fn mark_command(&mut self, command: MarkCommand, argument: &str) -> Done {
        let said = match command {
            MarkCommand::Set(kind) => {
                let thread = self.selected_thread().unwrap_or(ThreadId::MAIN);
                self.find_on_timeline()?;
                self.is_on_timeline = true;
                self.branches.mark(kind, thread)
            }
            MarkCommand::Go(kind) => match self.branches.marked(kind, argument) {
                Ok(landmark) => return self.go_to(landmark),
                Err(error) => Err(error),
            },
            MarkCommand::List(kind) => Ok(self.branches.list_marks(kind)),
            MarkCommand::Delete(kind, number) => {
                self.branches.unmark(kind, number).map(|()| String::new())
            }
        };
        Ok(crate::report::console::print(&crate::report::printable(
            &said.or_else(|error| refuse(error.to_string()))?,
        ))?)
    }

    pub(super) fn go_to(&mut self, landmark: Landmark) -> Done {
        self.branches.check(landmark).or_else(|error| refuse(error.to_string()))?;
        let (here, is_live) = (self.policy.switch, self.policy.follow.is_none());
        let mut goal = match landmark {
            Landmark::Switch(switch) if switch == here && self.policy.at_switch => {
                return self.announce(Halt::Switch);
            }
            Landmark::Switch(switch)
                if switch > here && (switch <= here + NEAR || self.tampered || is_live) =>
            {
                Goal::Switch(switch)
            }
            Landmark::End if self.tampered || is_live => Goal::End,
            Landmark::Switch(0) => {
                return self.update_timeline(Some(landmark)).and_then(|()| self.change_runs(true));
            }
            _ => {
                self.update_timeline(Some(landmark))?;
                self.is_on_timeline = false;
                let stop =
                    self.branches.go_to(landmark).or_else(|error| refuse(error.to_string()))?;
                self.change_runs(false)?;
                return self.announce_landmark(landmark, stop);
            }
        };
        let silenced = self.silence_breakpoints()?;
        let halt = self.drive(&mut goal, landmark == Landmark::End)?;
        self.attach()?;
        self.unsilence(&silenced)?;
        match halt {
            Halt::Ended(outcome) => self.announce_landmark(
                landmark,
                Stop { cause: StopCause::End(outcome), thread: ThreadId::MAIN },
            ),
            halt => self.announce(halt),
        }
    }
}
