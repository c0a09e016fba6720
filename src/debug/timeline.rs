//! One schedule's timeline: its checkpoints, the run that stands somewhere on it, and seeking.

use std::collections::BTreeSet;
use std::ops::Range;
use std::rc::Rc;
use std::time::{Duration, Instant};

use super::catching::Caught;
use super::checkpoints::Checkpoints;
use super::policy::DebugPolicy;
use super::run::{Moment, Run, Traps};
use super::timing::{SliceEnds, Timing};
use super::trails::KnownTrail;
use crate::engine::{Engine, Journal, Setup};
use crate::error::{Error, Result};
use crate::machine::InputSource;
use crate::machine::Signalled;
use crate::replay::{AtEnd, Replay};
use crate::schedule::{Outcome, Schedule, ThreadId};
use crate::sys::requests;

/// A thread stops at least this often, after a few milliseconds, for a checkpoint or an interrupt.
const STRETCH: u64 = 1 << 20;
/// A seek leaves checkpoints this much time before its goal, so that the next steps back are quick.
const APPROACHES: [u64; 2] = [1 << 18, 1 << 8];
const POLL: Duration = Duration::from_millis(10);

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum StopCause {
    /// It has done what was asked.
    Arrived,
    Breakpoint,
    /// With its index.
    Watchpoint(usize),
    Signal(Signalled),
    Call(Caught),
    /// The process has begun another program.
    Exec,
    /// A thread that was sent elsewhere has been killed by this signal, in a copy of the run.
    Killed(u8),
    /// GDB is to find the thread stopped, and is told no cause.
    Paused,
    Interrupted,
    Start,
    End(Outcome),
}

/// Why a movement has ended, and the thread that the user is to see.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Stop {
    pub cause: StopCause,
    pub thread: ThreadId,
}

type Visitor<'v> = &'v mut dyn FnMut(Moment, Option<StopCause>);

pub struct Timeline<'a> {
    pub(super) replay: &'a Replay,
    pub schedule: Rc<Schedule>,
    /// In an experiment, the run goes on when the schedule ends, with this thread if there is one.
    pub(super) experiment: Option<Option<ThreadId>>,
    /// Its runs can be handed to GDB.
    pub(super) is_for_gdb: bool,
    ends: Option<Rc<SliceEnds>>,
    pub(super) checkpoints: Checkpoints,
    run: Option<Run>,
    /// Where that stood when the user last saw it.
    pub(super) here: Option<Moment>,
    /// The user has changed the run. These were each thread's program counter and stack pointer before.
    pub(super) spoiled: Option<Vec<(ThreadId, u64, u64)>>,
    pub(super) start: Option<Moment>,
    /// The times at which the debugged process has called `exec`. Going backwards ends at those.
    pub(super) execs: BTreeSet<u64>,
    /// Whether it has had any signal, and the one that the user has last been stopped for.
    pub(super) has_signals: bool,
    pub reported: Option<Signalled>,
    /// The last of the debugged process, once a run has come there.
    end: Option<Moment>,
    /// The thread and the times of each slice that has been run.
    pub(super) slices: Vec<(ThreadId, Range<u64>)>,
    pub(super) known_trail: Option<KnownTrail>,
    /// How much of the program's output the user has seen.
    pub shown: u64,
    /// Says whether the user wants the present movement to stop.
    pub interrupter: Rc<dyn Fn() -> bool>,
    polled: Instant,
}

impl<'a> Timeline<'a> {
    pub(super) fn new(replay: &'a Replay, schedule: Rc<Schedule>, is_for_gdb: bool) -> Self {
        Self {
            replay,
            // The turns that a person has written are found by watching, which probes would disturb.
            ends: (!schedule.has_directives).then(|| SliceEnds::of(&schedule).into()),
            schedule,
            experiment: None,
            is_for_gdb,
            checkpoints: Checkpoints::new(),
            run: None,
            here: None,
            spoiled: None,
            start: None,
            execs: BTreeSet::new(),
            has_signals: false,
            reported: None,
            end: None,
            slices: Vec::new(),
            known_trail: None,
            shown: 0,
            interrupter: Rc::new(|| false),
            polled: Instant::now(),
        }
    }

    /// The program at its first instruction. So many bytes of its output are dropped.
    pub fn launch(&self, muted: u64) -> Result<Engine> {
        let replay = self.replay;
        let mut setup = Setup { supply: InputSource::of(&replay.schedule), ..replay.setup.clone() };
        (setup.options.for_gdb, setup.options.survives_interrupt, setup.options.muted) =
            (self.is_for_gdb, true, muted);
        setup.options.announces_signals = true;
        replay.start(
            &setup,
            Journal::in_memory(),
            self.is_for_gdb && std::io::IsTerminal::is_terminal(&std::io::stdin()),
        )
    }

    pub fn policy(&self) -> DebugPolicy {
        DebugPolicy::new(
            self.schedule.turns().next().map(|_| self.replay.follow(Rc::clone(&self.schedule))),
        )
    }

    pub fn can_go_backwards(&self) -> bool {
        self.ends.is_some()
    }

    pub fn run(&mut self) -> Result<&mut Run> {
        match self.run.take() {
            Some(run) => Ok(self.run.insert(run)),
            None => self.restore(None),
        }
    }

    pub fn present_run(&self) -> Option<&Run> {
        self.run.as_ref()
    }

    /// Gives the run up, without our probes, to an owner that does not need the time.
    pub fn take_run(&mut self) -> Result<(Engine, DebugPolicy)> {
        self.run()?;
        self.leave_checkpoint()?;
        let mut run = self.run.take().ok_or_else(lost)?;
        run.engine.lift_probes()?;
        // What is left of the last move's budget would go on stopping the probe that counts a replay's hits.
        run.engine.slice().into_iter().for_each(|mut slice| slice.allow_steps(None));
        Ok((run.engine, run.policy.inner))
    }

    /// Starts a new run at a checkpoint, or at the beginning.
    fn restore(&mut self, checkpoint: Option<Moment>) -> Result<&mut Run> {
        (self.run, self.spoiled) = (None, None);
        let mut run = match checkpoint
            .map(|moment| self.checkpoints.restore(moment))
            .transpose()?
            .flatten()
        {
            Some(run) => run,
            None => Run::new(
                self.launch(0)?,
                Timing::new(self.policy(), self.replay.debuggee, self.ends.clone()),
            ),
        };
        run.engine.options_mut().muted = self.shown;
        self.checkpoints.reset_timer();
        Ok(self.run.insert(run))
    }

    /// Puts the run at the last known state that `fits`, from which the goal can be reached.
    pub(super) fn rewind(&mut self, fits: impl Fn(Moment, &Timing) -> bool) -> Result<()> {
        let checkpoint = self.checkpoints.last(&fits);
        let run = self.run.as_mut().filter(|_| self.spoiled.is_none());
        let present = run
            .map(|run| Ok::<_, Error>(run.moment()?.filter(|&moment| fits(moment, &run.policy))))
            .transpose()?
            .flatten();
        if present.is_none_or(|present| {
            checkpoint.is_some_and(|checkpoint| checkpoint.time > present.time)
        }) {
            self.restore(checkpoint)?;
        }
        self.checkpoints.reset_timer();
        self.run()?.set_traps(Traps::default())
    }

    pub(super) fn is_interrupted(&mut self) -> bool {
        let now = self.run.as_ref().map_or_else(Instant::now, |run| run.engine.roughly_now());
        let is_due = now - self.polled >= POLL;
        if is_due {
            self.polled = now;
        }
        requests::clear_interrupt()
            || requests::pending().is_some()
            || (is_due && (self.interrupter)())
    }

    /// [`Run::step`], with all that the timeline keeps of it.
    pub(super) fn advance(&mut self, limit: u64, single: bool) -> Result<()> {
        let Self { run: Some(run), slices, checkpoints, .. } = self else { return Err(lost()) };
        let (before, execs) = (run.time()?, run.execs());
        run.step(limit.min(before + STRETCH), single)?;
        if self.spoiled.is_some() {
            return Ok(());
        }
        let time = run.time()?;
        self.has_signals |= run.has_had_signal;
        self.execs.extend((execs.is_some() && run.execs() > execs).then_some(time));
        match slices.last_mut() {
            Some((_, times))
                if times.end == u64::MAX
                    && time >= times.start
                    && run.engine.current().is_none() =>
            {
                times.end = time
            }
            last if run.engine.current().is_some()
                && last.as_ref().is_none_or(|(_, times)| time > times.end) =>
            {
                slices.push((run.thread(), time..u64::MAX))
            }
            _ => {}
        }
        self.shown = self.shown.max(run.engine.output_bytes());
        if run.engine.outcome().is_none() && run.end().is_some() {
            self.end = run.moment()?;
        }
        if run.engine.outcome().is_some()
            && (self.experiment.is_some() || self.replay.at_end == Some(AtEnd::Resume))
        {
            run.policy.inner.go_on(&mut run.engine, self.experiment.flatten())?;
        }
        if run.engine.outcome().is_some() {
            run.policy.inner.follow.iter_mut().for_each(|follow| follow.judge(&mut run.engine));
        } else if time > before
            && run.policy.keeps_time()
            && checkpoints.is_due(run, time)
            && let Some(moment) = run.moment()?
        {
            checkpoints.take(run, moment, false)?;
        }
        Ok(())
    }

    /// Goes on to the next moment that a debugger may see, which can be this one.
    pub(super) fn settle(&mut self) -> Result<Moment> {
        loop {
            let run = self.run()?;
            match run.moment()? {
                Some(moment) => return Ok(moment),
                None if run.end().is_some() => return Err(self.ended_early()),
                None => self.advance(u64::MAX, true)?,
            }
        }
    }

    /// Why a run has not come to the debugged process, or to a moment that an earlier one has had.
    pub(super) fn ended_early(&self) -> Error {
        let failure =
            self.run.as_ref().and_then(|run| run.policy.inner.follow.as_ref()?.failure.clone());
        failure.map_or_else(lost, Error::from)
    }

    /// Goes on until it is at least this time.
    fn run_until(&mut self, time: u64) -> Result<()> {
        while self.run()?.time()? < time {
            if self.run()?.end().is_some() {
                return Err(self.ended_early());
            }
            self.advance(time, false)?;
        }
        Ok(())
    }

    /// Takes one near a place that the user is at, if it has been a long way here.
    fn leave_checkpoint(&mut self) -> Result<()> {
        if let Self { run: Some(run), checkpoints, .. } = self
            && run.policy.keeps_time()
            && checkpoints.is_worthwhile(run)
            && let Some(moment) = run.moment()?
        {
            checkpoints.take(run, moment, true)?;
        }
        Ok(())
    }

    /// Goes on until this time, leaving checkpoints shortly before.
    fn approach(&mut self, time: u64) -> Result<()> {
        for ahead in APPROACHES.map(|distance| time.saturating_sub(distance)) {
            if self.run()?.time()? < ahead {
                self.run_until(ahead)?;
                self.leave_checkpoint()?;
            }
        }
        self.run_until(time)
    }

    /// Goes to the first moment that has this time or a later one.
    pub(super) fn seek_time(&mut self, time: u64) -> Result<Moment> {
        let start = self.start()?;
        if time <= start.time {
            return self.seek(start).map(|()| start);
        }
        self.rewind(|moment, _| moment.time < time)?;
        self.approach(time)?;
        self.settle()
    }

    pub(super) fn seek(&mut self, goal: Moment) -> Result<()> {
        self.rewind(|moment, _| moment.time < goal.time || moment == goal)?;
        self.approach(goal.time)?;
        self.run_to(goal, false, None).map(drop)
    }

    /// Goes on to a moment, and shows `visit` where the run stops on its way, with anything that it has
    /// just hit. With `single`, that is at every instruction. Returns false if it was interrupted.
    pub(super) fn run_to(
        &mut self,
        goal: Moment,
        single: bool,
        mut visit: Option<Visitor>,
    ) -> Result<bool> {
        loop {
            let run = self.run()?;
            let (moment, time) = (run.moment()?, run.time()?);
            if let Some((moment, visit)) = moment.zip(visit.as_mut()) {
                visit(moment, run.hit.take());
            }
            if moment == Some(goal) {
                return Ok(true);
            } else if time > goal.time || run.end().is_some() {
                return Err(self.ended_early());
            } else if let Some(pc) = goal.pc().filter(|_| time == goal.time) {
                run.add_breakpoint(pc);
            }
            let single = single || run.hit.is_some();
            if visit.is_some() && self.is_interrupted() {
                return Ok(false);
            }
            self.advance(goal.time.max(time + 1), single)?;
        }
    }

    /// The first moment: the debugged program's entry point, when its libraries have been loaded.
    pub(super) fn start(&mut self) -> Result<Moment> {
        if let Some(start) = self.start {
            return Ok(start);
        }
        self.restore(None)?;
        loop {
            let run = self.run()?;
            if let Some(pc) = run.pc()? {
                let program = run.engine.space().program();
                // A forked child has long passed it.
                let is_forked = run.policy.debuggee.execs == 0 && run.policy.debuggee.process.0 > 0;
                let entry = if is_forked { pc } else { program.address(program.image.entry()) };
                run.add_breakpoint(entry);
                if pc == entry {
                    let start = self.settle()?;
                    let Self { run: Some(run), checkpoints, .. } = self else { continue };
                    checkpoints.take(run, start, false)?;
                    return Ok(*self.start.insert(start));
                }
            } else if run.end().is_some() {
                return Err(self
                    .ended_early()
                    .help("the run ends before its program begins; `prep-gdb replay` says why"));
            }
            self.advance(u64::MAX, false)?;
        }
    }

    /// Ends a movement where the run stands, or at the next moment.
    pub(super) fn stop(&mut self, cause: StopCause, thread: Option<ThreadId>) -> Result<Stop> {
        let is_gone = self.is_for_gdb && self.run()?.host().is_none();
        // Going back from beyond the process's end begins at that end.
        let time = self.run()?.time()?;
        let moment =
            if is_gone { self.end.filter(|end| end.time <= time) } else { Some(self.settle()?) };
        if self.spoiled.is_none() {
            self.here = moment;
            self.reported = if let StopCause::Signal(signal) = cause { Some(signal) } else { None };
        }
        let thread =
            if let StopCause::Signal(signal) = cause { Some(signal.thread) } else { thread };
        let run = self.run()?;
        run.set_traps(Traps::default())?;
        let mut threads = thread
            .into_iter()
            .chain([run.thread()])
            .chain(run.policy.inner.chosen())
            .chain(run.engine.live().iter().copied());
        Ok(Stop {
            cause,
            thread: threads.find(|&thread| run.has_thread(thread)).unwrap_or(ThreadId::MAIN),
        })
    }

    /// Goes back to where the user last saw the run, if that has been spoiled or given up since.
    pub fn return_here(&mut self) -> Result<Moment> {
        let here = self.here.map_or_else(|| self.start(), Ok)?;
        self.seek(here).map(|()| here)
    }
}

fn lost() -> Error {
    Error::new("the run did not come to the same place again")
        .help("something that it reads, such as a file, may have changed during this session")
}
