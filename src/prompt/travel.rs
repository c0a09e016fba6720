//! Leaving the schedule, and going back in it.
//!
//! There is no way back but to run again. That is done under ptrace, with the output that has been
//! seen muted, and GDB takes over at the goal. It is the same GDB, so it keeps what the user has set.

use std::io::IsTerminal;
use std::path::Path;
use std::rc::Rc;

use super::goal::{Goal, Halt};
use super::policy::PromptPolicy;
use super::{Debugger, Done, refuse, say};
use crate::engine::{Engine, Journal, Setup};
use crate::error::{Error, Result};
use crate::machine::InputSource;
use crate::replay::Replay;
use crate::report;
use crate::schedule::{End, Entry, Format, Outcome, Schedule, Slice, ThreadId, Turn};

/// Up to this many switches ahead, going on under GDB is quicker than starting again.
const NEAR: u64 = 50;

pub(super) struct Branch {
    schedule: Rc<Schedule>,
    /// The last switch that it shares with the branch before it.
    from: u64,
    /// How much of its output the user has seen.
    shown: u64,
}

impl Branch {
    pub fn original(schedule: Rc<Schedule>) -> Self {
        Self { schedule, from: 0, shown: 0 }
    }
}

fn launch(replay: &Replay, muted: u64) -> Result<Engine> {
    let mut setup = Setup { supply: InputSource::of(&replay.schedule), ..replay.setup.clone() };
    (setup.options.for_gdb, setup.options.survives_interrupt, setup.options.muted) =
        (true, true, muted);
    // Going back must not write twice, so the real files change only when the prompt is left.
    setup.files.is_private = true;
    replay.start(&setup, Journal::in_memory(), std::io::stdin().is_terminal())
}

pub(super) fn start(replay: &Replay, branch: &Branch) -> Result<(Engine, PromptPolicy)> {
    let follow = branch.schedule.turns().next().map(|_| replay.follow(Rc::clone(&branch.schedule)));
    Ok((launch(replay, branch.shown)?, PromptPolicy::new(follow)))
}

fn is_uncounted(turn: &Turn) -> bool {
    matches!(turn, Turn::Slice(Slice { end: End::Resembling { .. }, .. }))
}

impl Debugger<'_> {
    /// What has run so far. Where the user has stopped a thread at a place whose hits nobody counted,
    /// the program is run again, unseen, to count them.
    fn history(&mut self) -> Result<Schedule> {
        let finding = self.replay.schedule.finding.clone().filter(|_| self.branches.len() == 1);
        let history = self.engine.history(finding.clone())?;
        if !history.turns().any(|turn| is_uncounted(&turn)) {
            return Ok(history);
        }
        let history = Rc::new(history);
        // The whole state; the registers alone, in case the user has changed memory.
        for resemblance in [u64::MAX, u64::MAX << 32] {
            let (mut engine, mut follow) =
                (launch(self.replay, u64::MAX)?, self.replay.follow(Rc::clone(&history)));
            (follow.resemblance, engine.options_mut().survives_interrupt) = (resemblance, false);
            engine.run(&mut follow)?;
            if follow.failure.is_none()
                && (follow.exhausted || engine.outcome() == history.outcome())
            {
                return engine.history(finding);
            }
        }
        say(
            "warning: a place where you switched could not be found again, so the saved run may differ",
        )?;
        let first_visit = |entry: Entry| match entry {
            Entry::Turn(Turn::Slice(slice @ Slice { end: End::Resembling { .. }, .. })) => {
                Entry::Turn(Turn::Slice(Slice { end: End::Reached { hits: 1 }, ..slice }))
            }
            other => other,
        };
        Schedule::from_entries(history.entries().map(first_visit)).map_err(Error::new)
    }

    pub(super) fn save(&mut self, path: &Path) -> Done {
        let history = self.history()?;
        history.save(path, Format::Bin).or_else(|error| refuse(error.to_string()))?;
        say(format!("Saved {} ({}).", path.display(), report::show::counts(history.tally)))?;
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
            let schedule = Rc::new(Schedule::default());
            self.branches.push(Branch { schedule, from: self.switch, shown: 0 });
        }
        self.engine.options_mut().muted = 0;
        Ok(self.policy.leave_schedule(&mut self.engine)?)
    }

    /// The history of an experiment ends where it had got to, and the run goes on from there. So does
    /// any schedule under `--at-end resume`.
    pub(super) fn go_past_the_end(&mut self) -> Done<bool> {
        let resumes = self.replay.at_end == Some(crate::replay::AtEnd::Resume);
        if !self
            .policy
            .follow
            .as_ref()
            .is_some_and(|follow| follow.exhausted && (self.branches.len() > 1 || resumes))
        {
            return Ok(false);
        }
        self.engine.reopen();
        if self.branches.len() == 1 {
            self.branch_off()?;
        }
        self.policy.leave_schedule(&mut self.engine)?;
        if let Some((thread, _)) = self.policy.last.filter(|(_, end)| end.is_preemption()) {
            self.policy.force(thread);
        }
        Ok(true)
    }

    /// As opposed to in an experiment, or in a repeat of one.
    pub(super) fn is_on_the_schedule(&self) -> bool {
        self.policy.follow.is_some() && self.branches.len() == 1
    }

    /// How many switches the schedule has, while the run is on it and that is known.
    pub(super) fn total_switches(&self) -> Option<u64> {
        let is_known = self.is_on_the_schedule() && !self.replay.schedule.has_directives;
        is_known.then_some(self.replay.schedule.tally.switches)
    }

    fn note_shown(&mut self) {
        if let Some(branch) = self.branches.last_mut() {
            branch.shown = branch.shown.max(self.engine.output_bytes());
        }
    }

    pub(super) fn switch_to(&mut self, argument: &str) -> Done {
        let Ok(thread) = argument.parse().map(ThreadId) else {
            return refuse("Usage: switch THREAD");
        };
        if thread.index() >= self.engine.threads().len() {
            return refuse(format!(
                "Thread {thread} does not exist. `info schedule` lists the threads."
            ));
        }
        self.engine.bury()?;
        if self.engine.thread(thread).has_exited() {
            return refuse(format!("Thread {thread} cannot run: it has finished."));
        }
        self.refresh_waits()?;
        let is_timed =
            self.engine.thread(thread).wait().is_some_and(|wait| wait.deadline.is_some());
        let is_next = self.policy.chosen() == Some(thread);
        if let Some(blockage) = self.engine.blockage(thread).filter(|_| !is_timed && !is_next) {
            return refuse(format!(
                "Thread {thread} cannot run: it is blocked. It waits for {blockage}, at {}.",
                self.engine.site(thread)?.source
            ));
        }
        if let Some(outcome) = self.engine.outcome() {
            return refuse(format!("The run has ended with {outcome}. Go `back` first."));
        }
        let left = if self.policy.follow.is_some() { "Leaving the schedule. " } else { "" };
        let expires =
            if is_timed && !self.engine.can_run(thread) { ", once its time is up" } else { "" };
        self.branch_off()?;
        if self.engine.current() != Some(thread) {
            self.engine.switch_now(&mut self.policy)?;
            self.policy.force(thread);
            let tally = self.engine.tally();
            self.at_switch = tally.last_thread().is_some_and(|last| last != thread);
            self.switch = tally.switches + u64::from(self.at_switch);
        }
        self.prepare_for_prompt()?;
        say(format!("{left}Thread {thread} runs next{expires}."))?;
        self.show_thread(Some(thread))
    }

    /// Starts the run again, on the latest branch that has this switch.
    fn restart(&mut self, switch: u64) -> Done {
        self.note_shown();
        while self.branches.len() > 1
            && self.branches.last().is_some_and(|branch| switch <= branch.from)
        {
            self.branches.pop();
            self.policy.follow.get_or_insert_with(|| self.replay.follow(Rc::default()));
        }
        if self.policy.follow.is_none() {
            let history = Rc::new(self.history()?);
            self.branches
                .last_mut()
                .into_iter()
                .for_each(|branch| branch.schedule = Rc::clone(&history));
        }
        if std::mem::take(&mut self.tampered) {
            say("note: your changes to memory, and your function calls, are not made again")?;
        }
        self.remember_breakpoints()?;
        self.engine.finish();
        let Some(branch) = self.branches.last() else { return Ok(()) };
        (self.engine, self.policy) = start(self.replay, branch)?;
        (self.switch, self.at_switch, self.told_of_end, self.diverged) = (0, false, false, false);
        Ok(())
    }

    /// The panic or report that the schedule fails by, if there is one. Finding it takes a run of its
    /// own, which is not shown.
    fn decisive_incident(&mut self) -> Result<Option<usize>> {
        let (schedule, mut policy) = (
            &self.replay.schedule,
            PromptPolicy::new(Some(self.replay.follow(Rc::clone(&self.replay.schedule)))),
        );
        let ends_itself = matches!(schedule.outcome(), Some(Outcome::Exit(_) | Outcome::Signal(_)));
        if !self.is_on_the_schedule() || !ends_itself || !self.policy.incidents.has_hooks {
            return Ok(None);
        }
        launch(self.replay, u64::MAX)?.run(&mut policy)?;
        Ok(policy.incidents.decisive())
    }

    fn go_to_incident(&mut self, number: usize) -> Done {
        let is_near = self.total_switches().is_none_or(|total| total <= self.switch + NEAR);
        if self.policy.incidents.seen.len() >= number || (!is_near && !self.tampered) {
            self.restart(u64::MAX)?;
        }
        let halt = self.travel(&mut Goal::Incident(number))?;
        self.announce(halt)
    }

    /// Drives past the user's breakpoints, and ends under GDB.
    fn travel(&mut self, goal: &mut Goal) -> Done<Halt> {
        let silenced = self.silence_breakpoints()?;
        let halt = self.drive(goal, matches!(goal, Goal::End) && !self.is_on_the_schedule())?;
        // GDB enables a watchpoint only if it has a process to read.
        self.attach()?;
        self.unsilence(&silenced)?;
        Ok(halt)
    }

    /// `None` is the end.
    pub(super) fn go_to(&mut self, switch: Option<u64>) -> Done {
        if switch.is_none()
            && let Some(number) = self.decisive_incident()?
        {
            return self.go_to_incident(number);
        }
        let total = self.total_switches();
        if let Some((switch, total)) = switch.zip(total).filter(|(switch, total)| switch > total) {
            return refuse(format!(
                "There is no switch {switch}: the schedule has {total}. `goto end` goes to its end."
            ));
        }
        let is_ahead = switch.is_none_or(|switch| switch > self.switch);
        let is_near = switch.or(total).is_none_or(|switch| switch <= self.switch + NEAR);
        if switch == Some(self.switch) && self.at_switch {
            return self.announce(Halt::Switch);
        } else if !is_ahead || (!is_near && !self.tampered) {
            self.restart(switch.unwrap_or(u64::MAX))?;
        }
        if switch == Some(0) {
            let mut silenced = self.silence_breakpoints()?;
            self.attach()?;
            silenced.extend(self.silence_breakpoints()?);
            self.run_to_main()?;
            return self.unsilence(&silenced);
        }
        match self.travel(&mut switch.map_or(Goal::End, Goal::Switch))? {
            Halt::Ended(outcome @ (Outcome::Exit(_) | Outcome::Signal(_) | Outcome::Deadlock))
                if switch.is_none() =>
            {
                self.told_of_end = false;
                self.announce_just_before_end(outcome)
            }
            halt => self.announce(halt),
        }
    }

    /// From within a slice, the first switch back is the one that began it.
    pub(super) fn go_back(&mut self, count: u64) -> Done {
        self.go_to(Some((self.switch + u64::from(!self.at_switch)).saturating_sub(count)))
    }
}
