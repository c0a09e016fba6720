//! The schedule, and the experiments that have branched off from it: `goto`, `back`, `switch` and `save`.

use std::path::Path;
use std::rc::Rc;

use super::landmarks::Landmark;
use super::marks::Mark;
use super::policy::DebugPolicy;
use super::timeline::{Stop, Timeline};
use crate::engine::Engine;
use crate::error::{Error, Result};
use crate::replay::Replay;
use crate::report::{phrases, show};
use crate::schedule::{End, Entry, Format, Schedule, Slice, ThreadId, Turn};

pub struct Branches<'a> {
    original: Timeline<'a>,
    /// Each with the last switch that it shares with the one before it.
    pub(super) experiments: Vec<(u64, Timeline<'a>)>,
    pub(super) marks: Vec<Mark>,
}

fn is_uncounted(turn: &Turn) -> bool {
    matches!(turn, Turn::Slice(Slice { end: End::Resembling { .. }, .. }))
}

impl<'a> Branches<'a> {
    /// For a front end whose runs GDB holds.
    pub fn for_gdb(replay: &'a Replay) -> Self {
        Self {
            original: Timeline::new(replay, Rc::clone(&replay.schedule), true),
            experiments: Vec::new(),
            marks: Vec::new(),
        }
    }

    /// For one that keeps them under ptrace. Turns that a person has written are first run, unseen, to make them exact.
    pub fn for_ptrace(replay: &'a Replay) -> Result<Self> {
        let mut original = Timeline::new(replay, Rc::clone(&replay.schedule), false);
        if replay.schedule.has_directives {
            let (mut engine, mut follow) =
                (original.launch(u64::MAX)?, replay.follow(Rc::clone(&replay.schedule)));
            engine.options_mut().survives_interrupt = false;
            engine.run(&mut follow)?;
            follow.failure.map_or(Ok(()), Err)?;
            original = Timeline::new(
                replay,
                engine.history(replay.schedule.finding.clone())?.into(),
                false,
            );
        }
        Ok(Self { original, experiments: Vec::new(), marks: Vec::new() })
    }

    pub fn timeline(&mut self) -> &mut Timeline<'a> {
        self.experiments.last_mut().map_or(&mut self.original, |(_, timeline)| timeline)
    }

    pub fn present(&self) -> &Timeline<'a> {
        self.experiments.last().map_or(&self.original, |(_, timeline)| timeline)
    }

    pub fn is_experiment(&self) -> bool {
        !self.experiments.is_empty()
    }

    /// How many switches the schedule has, while the run is on it and that is known.
    pub fn total_switches(&self) -> Option<u64> {
        let schedule = &self.original.schedule;
        (!self.is_experiment() && !schedule.has_directives && schedule.turns().next().is_some())
            .then_some(schedule.tally.switches)
    }

    /// What a run has done so far, and a warning if that may not replay. Where the user has stopped a thread at
    /// a place whose hits nobody counted, the program is run again, unseen, to count them.
    pub fn history(&self, so_far: Schedule) -> Result<(Schedule, Option<&'static str>)> {
        if !so_far.turns().any(|turn| is_uncounted(&turn)) {
            return Ok((so_far, None));
        }
        let history = Rc::new(so_far);
        // The whole state; the registers alone, in case the user has changed memory.
        for resemblance in [u64::MAX, u64::MAX << 32] {
            let (mut engine, mut follow) =
                (self.original.launch(u64::MAX)?, self.original.replay.follow(Rc::clone(&history)));
            (follow.resemblance, engine.options_mut().survives_interrupt) = (resemblance, false);
            engine.run(&mut follow)?;
            if follow.failure.is_none()
                && (follow.exhausted || engine.outcome() == history.outcome())
            {
                return Ok((engine.history(history.finding.clone())?, None));
            }
        }
        let first_visit = |entry: Entry| match entry {
            Entry::Turn(Turn::Slice(slice @ Slice { end: End::Resembling { .. }, .. })) => {
                Entry::Turn(Turn::Slice(Slice { end: End::Reached { hits: 1 }, ..slice }))
            }
            other => other,
        };
        let warning = "warning: a place where you switched could not be found again, so the saved run may differ";
        Ok((
            Schedule::from_entries(history.entries().map(first_visit)).map_err(Error::new)?,
            Some(warning),
        ))
    }

    /// What a run's own journal has, as the input of [`Self::history`].
    pub fn journal_of(&self, engine: &mut Engine) -> Result<Schedule> {
        engine.history(self.original.schedule.finding.clone().filter(|_| !self.is_experiment()))
    }

    /// Returns what to tell the user.
    pub fn save(&self, so_far: Schedule, path: &Path) -> Result<String> {
        let (history, warning) = self.history(so_far)?;
        history.save(path, Format::Bin)?;
        let warning = warning.map(|warning| format!("{warning}\n")).unwrap_or_default();
        Ok(format!(
            "{warning}Saved {} ({}{}).",
            path.display(),
            show::counts(history.tally),
            phrases::secrets(history.input_bytes)
        ))
    }

    /// The journal of the timeline's own run. Naming the place where that stands changes it, so it is not used again.
    fn timelines_journal(&mut self) -> Result<Schedule> {
        let finding = self.original.schedule.finding.clone().filter(|_| !self.is_experiment());
        self.timeline().spoil()?.engine.history(finding)
    }

    /// [`Self::save`] for that run.
    pub fn save_timeline(&mut self, path: &Path) -> Result<String> {
        self.timeline().return_here()?;
        self.timelines_journal().and_then(|so_far| self.save(so_far, path))
    }

    /// Begins an experiment where that run stands, in which this thread runs next.
    pub fn switch_to(&mut self, thread: ThreadId) -> Result<Stop> {
        let run = self.timeline().run()?;
        let (switch, shown) = (run.policy.inner.switch, run.engine.output_bytes());
        let (history, _) = self.timelines_journal().and_then(|so_far| self.history(so_far))?;
        self.branch_off(switch, history.into(), Some(thread), shown);
        self.timeline().go_to_branch_point()
    }

    fn experiment(&self, history: Rc<Schedule>, next: Option<ThreadId>) -> Timeline<'a> {
        let present = self.present();
        let mut timeline = Timeline::new(present.replay, history, present.is_for_gdb);
        (timeline.experiment, timeline.interrupter) = (Some(next), Rc::clone(&present.interrupter));
        timeline
    }

    /// From here on the run is an experiment, which begins with this history and then goes on with `next`.
    pub fn branch_off(
        &mut self,
        switch: u64,
        history: Rc<Schedule>,
        next: Option<ThreadId>,
        shown: u64,
    ) {
        let mut timeline = self.experiment(history, next);
        timeline.shown = shown;
        self.experiments.push((switch, timeline));
    }

    /// The present experiment has been run further by hand.
    pub fn extend(&mut self, history: Schedule) {
        let mut timeline = self.experiment(history.into(), None);
        timeline.shown = self.present().shown;
        *self.timeline() = timeline;
    }

    /// Leaves the experiments that began at or after a landmark. Returns whether there were any.
    pub fn leave_for(&mut self, landmark: Landmark) -> bool {
        let before = self.experiments.len();
        self.experiments.retain(|&(from, _)| match landmark {
            Landmark::Switch(switch) => switch > from,
            Landmark::End | Landmark::Mark(_) => true,
            Landmark::Race => false,
        });
        self.experiments.len() < before
    }

    /// Why there is no such place, if there is none.
    pub fn check(&self, landmark: Landmark) -> Result<()> {
        match (landmark, self.total_switches()) {
            (Landmark::Switch(switch), Some(total)) if switch > total => Err(Error::new(format!(
                "There is no switch {switch}: the schedule has {total}. `goto end` goes to its end."
            ))),
            (Landmark::Race, _)
                if self
                    .original
                    .schedule
                    .finding
                    .as_ref()
                    .is_none_or(|finding| finding.pair.is_empty()) =>
            {
                Err(Error::new(
                    "This schedule names no deciding operations. `explore` and `shrink` find them; `goto end` goes to the failure.",
                ))
            }
            _ => Ok(()),
        }
    }

    pub fn go_to(&mut self, landmark: Landmark) -> Result<Stop> {
        self.check(landmark)?;
        self.leave_for(landmark);
        if let Landmark::Mark(index) = landmark {
            return self.go_to_mark(index);
        }
        // Every step back needs the start, which the first run can note on its way.
        let timeline = self.timeline();
        if timeline.can_go_backwards() {
            timeline.start()?;
        }
        match landmark {
            Landmark::Switch(0) => timeline.go_to_start(),
            Landmark::Switch(number) => timeline.go_to_switch(number),
            Landmark::Race => timeline.go_to_race(),
            _ => timeline.go_to_end(),
        }
    }
}

impl Landmark {
    /// From within a slice, the first switch back is the one that began it.
    pub fn back(policy: &DebugPolicy, count: u64) -> Self {
        Self::Switch((policy.switch + u64::from(!policy.at_switch)).saturating_sub(count))
    }

    /// What follows `goto`, unless that is a number.
    pub fn named(word: &str) -> Option<Self> {
        [("start", Self::Switch(0)), ("end", Self::End), ("race", Self::Race)]
            .into_iter()
            .find(|(name, _)| *name == word)
            .map(|(_, landmark)| landmark)
    }
}
