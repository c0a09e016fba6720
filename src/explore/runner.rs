//! Making many runs of one program, on one thread of ours.
//!
//! Until a program creates its first thread there is nothing to schedule, so every run is handed out
//! at that call. Where it is safe, the program is run there once, and each run is a copy.

use std::cell::Cell;
use std::collections::{BTreeMap, BTreeSet};
use std::fs::File;
use std::io::{Seek, SeekFrom};
use std::os::unix::fs::FileExt;
use std::rc::Rc;
use std::sync::Arc;
use std::time::Instant;

use nix::fcntl::{FcntlArg, OFlag, fcntl};
use nix::sys::memfd::{MFdFlags, memfd_create};

use super::failure::{Judge, Verdict};
use super::limits::Limits;
use super::pacer::Pacer;
use super::questions::Questions;
use super::snapshots::Branches;
use crate::arch::Call;
use crate::core::Pace;
use crate::engine::{
    Advance, Engine, Journal, Launched, Observed, Point, Policy, Setup, SliceView,
};
use crate::error::{Context, Error, Result};
use crate::machine::{Contexts, EndReason, InputSource, RunOptions};
use crate::observe::{Knowledge, Probes, Purpose};
use crate::peers::heard_by;
use crate::probe::Probe;
use crate::schedule::{Outcome, Place, SEARCH, Schedule, Turn, Variation};
use crate::sys::requests;
use crate::tracee::{Alarm, identify};
use rustc_hash::FxHashMap;

/// Only the end of a longer output is looked at, which bounds our memory.
const MAX_OUTPUT: u64 = 64 << 20;

/// For a run that has only to keep going.
const TAKING_TURNS: Pace = Pace::Fixed { patience: 2, quantum: Pace::QUANTUM.1 };

pub(super) fn memory_file(name: &str) -> std::io::Result<File> {
    let file = File::from(memfd_create(name, MFdFlags::MFD_CLOEXEC)?);
    fcntl(&file, FcntlArg::F_SETFL(OFlag::O_APPEND))?;
    Ok(file)
}

pub(super) fn read_output(file: &File) -> Vec<u8> {
    let length = file.metadata().map_or(0, |meta| meta.len());
    let mut bytes = vec![0; length.min(MAX_OUTPUT) as usize];
    let _ = file.read_exact_at(&mut bytes, length.saturating_sub(MAX_OUTPUT));
    bytes
}

/// Of a hang, the part that only went round is left out: it is long, and all alike.
pub(super) fn schedule_of(engine: &mut Engine) -> Result<Schedule> {
    let history = engine.history(None)?;
    match engine.end_reason() {
        Some(EndReason::Hang(Some(onset))) => {
            history.cut_short(|tally| tally.turns <= onset.turns).map_err(Error::new)
        }
        _ => Ok(history),
    }
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub enum Threads {
    /// Each has a kernel task, and the run writes a schedule.
    Real,
    /// Those of a process take turns on one task.
    OneTask,
}

#[derive(Default)]
enum Snapshot {
    #[default]
    Untried,
    /// The run that others are copied from. The flag says that it stands at the creation of the first
    /// thread, and not just after the loader.
    Taken(Box<Engine>, bool),
    /// The end of the run, or a change to what runs share, came before the first thread. This engine is the next
    /// run, and the one after tries again.
    Spent(Box<Engine>),
    Unsafe,
}

/// Where runs begin.
#[derive(Default)]
struct Start {
    snapshot: Snapshot,
    /// The output of the program up to the snapshot, with which each copy's output begins.
    prefix: Vec<u8>,
    /// Copies of the snapshot that have the probes for each purpose, so that their own copies need none planted. The flag marks one for older knowledge.
    probed: BTreeMap<(Purpose, Threads, bool), (Engine, Probes, Contexts)>,
}

pub struct Runner {
    pub setup: Setup,
    pub judge: Judge,
    pub limits: Limits,
    /// The probes of the runs that follow segments.
    pub following: Purpose,
    alarm: Rc<Alarm>,
    output: File,
    start: Start,
    /// That for the first choices that it has had, while it has others.
    first_start: Option<(Variation, Start)>,
    /// Runs change what they share, so what the program does before its first thread must be done anew in each.
    files_change: bool,
    /// The calls that the scheduler inside the program is to be offered.
    pub(super) offered: BTreeSet<Place>,
    pub(super) branches: Branches,
    pub(super) is_plain: FxHashMap<Place, bool>,
}

impl Runner {
    pub fn new(setup: &Setup, judge: Judge, limits: Limits) -> Result<Self> {
        let output = memory_file("prep-gdb-output").context("cannot make a file in memory")?;
        let options = RunOptions { isolated: true, follows_exec: true, ..setup.options };
        let setup = Setup { options, exact: false, scheduler: SEARCH.to_owned(), ..setup.clone() };
        Ok(Self {
            setup,
            judge,
            limits,
            following: Purpose::Follow,
            alarm: Rc::new(Alarm::new()?),
            output,
            start: Start::default(),
            first_start: None,
            files_change: false,
            offered: BTreeSet::new(),
            branches: Branches::default(),
            is_plain: FxHashMap::default(),
        })
    }

    /// Gives its next runs these choices.
    pub fn vary(&mut self, variation: Variation) {
        let (before, after) = (
            std::mem::replace(&mut self.setup.variation, variation).at_start(),
            variation.at_start(),
        );
        if let Some((_, start)) = self.first_start.take_if(|(first, _)| *first == after) {
            self.start = start;
        } else if before != after {
            let earlier = std::mem::take(&mut self.start);
            // A program that could not be copied is not tried again.
            if matches!(earlier.snapshot, Snapshot::Unsafe | Snapshot::Taken(_, false)) {
                self.start.snapshot = Snapshot::Unsafe;
            }
            self.first_start.get_or_insert((before, earlier));
        }
    }

    fn launch(&self, setup: &Setup) -> Result<Launched> {
        self.output.set_len(0).context("cannot clear the program's output")?;
        let output = self.output.try_clone().context("cannot pass on the output")?;
        let stdin = match &setup.stdin_file {
            Some(path) => File::open(path).context("cannot open standard input again")?.into(),
            None => InputSource::empty_stream()?,
        };
        Launched::launch(setup, (Some(stdin), Some(output.into())), Rc::clone(&self.alarm))
    }

    fn set_limits(&self, engine: &mut Engine) {
        engine.set_timeout(Some(Instant::now() + self.limits.backstop));
        engine.set_cutoff(self.limits.deadline);
    }

    /// A policy under which the threads of a run simply take turns.
    pub fn pacer(&self) -> Pacer {
        Pacer::plain(TAKING_TURNS, &Arc::default(), self.limits.budget, None)
    }

    /// Goes on until the end, or with `to_threads` until the program is about to create its second thread or to set
    /// a timer, and without until its first call. `None` if it turns out to be a wrapper.
    fn run_prelude(
        &self,
        engine: &mut Engine,
        to_threads: bool,
        questions: &mut Questions,
    ) -> Result<Option<()>> {
        let is_over = Cell::new(false);
        let mut prelude = Observed(self.pacer(), |view: &mut SliceView, point: Point| {
            let ends = |call: &Call| !to_threads || view.begins_concurrency(call);
            is_over.set(matches!(point, Point::BeforeCall(call) if ends(&call)));
            questions.hear(view, point)
        });
        self.set_limits(engine);
        loop {
            match engine.step(&mut prelude)? {
                Advance::Replaced => return Ok(None),
                Advance::Ended(_) => return Ok(Some(())),
                _ if is_over.get() => return Ok(Some(())),
                _ => {}
            }
        }
    }

    /// A run from the very start.
    pub(super) fn fresh(&mut self) -> Result<Engine> {
        self.fresh_asking(&mut Questions::default())
    }

    pub(super) fn fresh_asking(&mut self, questions: &mut Questions) -> Result<Engine> {
        let mut launched = self.launch(&self.setup)?;
        loop {
            let mut engine = launched.start(&self.setup, Journal::in_memory())?;
            if self.run_prelude(&mut engine, true, questions)?.is_some() {
                self.setup.execs = engine.execs();
                return Ok(engine);
            }
            launched = engine.into_launched();
        }
    }

    /// A run at its first instruction, to replay a schedule of this program.
    pub fn for_replay(&self, schedule: &Schedule) -> Result<Engine> {
        let mut setup = self.setup.clone();
        setup.launch.recorded = schedule.header.as_ref().map(|header| header.start.clone());
        let wrapper = schedule.header.as_ref().and_then(|header| header.wrapper.as_ref());
        if let Some(wrapper) = wrapper.filter(|wrapper| {
            identify(&setup.launch.file).is_ok_and(|id| id == wrapper.invocation.file.id)
        }) {
            setup.execs = wrapper.execs;
        }
        setup.exact = schedule.turns().any(|turn| matches!(turn, Turn::Slice(_)));
        let mut engine = self.launch(&setup)?.start(&setup, Journal::in_memory())?;
        engine.reserve_numbers(&schedule.modules);
        self.set_limits(&mut engine);
        Ok(engine)
    }

    fn take_snapshot(&mut self) -> Result<Snapshot> {
        let mut whole = (!self.files_change).then(|| self.fresh()).transpose()?;
        // What it has done cannot be taken back, so it must count as a run.
        let must_go_on = |engine: &mut Engine| {
            matches!(engine.outcome(), Some(Outcome::Stopped | Outcome::Timeout))
                || engine.has_effects()
        };
        if let Some(engine) = whole.take_if(must_go_on) {
            return Ok(Snapshot::Spent(Box::new(engine)));
        }
        let (engine, at_first_thread) = match whole.filter(Engine::can_duplicate) {
            Some(engine) => (engine, true),
            None => {
                let mut engine =
                    self.launch(&self.setup)?.start(&self.setup, Journal::in_memory())?;
                self.run_prelude(&mut engine, false, &mut Questions::default())?;
                (engine, false)
            }
        };
        self.start.prefix = self.output();
        Ok(if engine.can_duplicate() {
            Snapshot::Taken(Box::new(engine), at_first_thread)
        } else {
            Snapshot::Unsafe
        })
    }

    /// A new run with the probes for a purpose.
    pub fn probed(
        &mut self,
        purpose: Purpose,
        threads: Threads,
        knowledge: &Knowledge,
    ) -> Result<(Engine, Probes)> {
        // Probes are never taken out, so a run on older knowledge needs another copy.
        let mut is_ahead = |is_old: bool| {
            let kept = self.start.probed.get_mut(&(purpose, threads, is_old));
            kept.is_some_and(|(engine, probes, _)| probes.version(engine) > Some(knowledge.version))
        };
        let (key, is_spent) =
            ((purpose, threads, is_ahead(false)), is_ahead(false) && is_ahead(true));
        let (mut engine, mut probes) = match self.start.probed.remove(&key).filter(|_| !is_spent) {
            Some((engine, probes, contexts)) => {
                contexts.restore();
                (engine, probes)
            }
            None => {
                let mut engine = self.quick()?;
                // A run that has done something for real must not be given up and made again.
                if threads == Threads::OneTask
                    && engine.outcome().is_none()
                    && engine.heard_by().is_none()
                {
                    engine.share_tasks()?;
                }
                (engine, Probes::new(purpose))
            }
        };
        engine.reserve_numbers(&knowledge.modules);
        if let Some(mut slice) = engine.slice() {
            probes.update(&mut slice, knowledge)?;
            let offered = self.offered.iter().filter(|_| slice.sharing().is_some());
            let addresses = offered.filter_map(|&place| slice.space().address_of(place));
            let new = addresses.filter(|&address| !slice.memory().patcher.offers_call(address));
            let new = new.map(|address| (address, Probe::CALL)).collect();
            slice.plant_probes(new, false)?;
        }
        if !matches!(self.start.snapshot, Snapshot::Taken(_, true)) {
            engine.vary(self.setup.variation);
            return Ok((engine, probes));
        }
        let (contexts, mut copy) = (engine.contexts(), engine.duplicate()?);
        self.start.probed.insert(key, (engine, probes.clone(), contexts));
        self.begin_copy(&mut copy, &self.start.prefix)?;
        copy.vary(self.setup.variation);
        Ok((copy, probes))
    }

    fn learn_effects(&mut self, engine: &Engine) {
        if engine.has_effects() && !std::mem::replace(&mut self.files_change, true) {
            (self.start, self.first_start, self.branches) = Default::default();
        }
    }

    /// `prefix` is what the run has printed so far.
    pub(super) fn begin_copy(&self, engine: &mut Engine, prefix: &[u8]) -> Result<()> {
        self.set_limits(engine);
        // Most runs print nothing, and looking costs less than clearing.
        if prefix.is_empty() && (&self.output).seek(SeekFrom::End(0)).is_ok_and(|end| end == 0) {
            return Ok(());
        }
        let restored = self.output.set_len(0).and_then(|()| self.output.write_all_at(prefix, 0));
        restored.context("cannot restore the program's output")
    }

    /// A new run, as quickly as can be.
    pub fn quick(&mut self) -> Result<Engine> {
        if let Snapshot::Untried = self.start.snapshot {
            self.start.snapshot = self.take_snapshot()?;
        }
        match std::mem::replace(&mut self.start.snapshot, Snapshot::Untried) {
            Snapshot::Spent(engine) => return Ok(*engine),
            other => self.start.snapshot = other,
        }
        let Snapshot::Taken(original, at_first_thread) = &mut self.start.snapshot else {
            return self.fresh();
        };
        let (mut engine, at_first_thread) = (original.duplicate()?, *at_first_thread);
        self.begin_copy(&mut engine, &self.start.prefix)?;
        if !at_first_thread {
            self.run_prelude(&mut engine, true, &mut Questions::default())?;
        }
        Ok(engine)
    }

    /// Standard output and standard error of the latest run, together.
    pub fn output(&self) -> Vec<u8> {
        read_output(&self.output)
    }

    /// Runs to the end, and judges the result.
    pub fn finish(&mut self, engine: &mut Engine, policy: &mut dyn Policy) -> Result<Verdict> {
        engine.options_mut().follows_exec = false;
        while !matches!(engine.step(policy)?, Advance::Ended(_)) {
            if let Some((from, usual)) = self.limits.follow_up
                && engine.roughly_now() >= from
                && engine.active_time() > usual
            {
                engine.set_cutoff(None);
            }
        }
        self.learn_effects(engine);
        self.judge(engine)
    }

    /// The same for a run from [`Self::for_replay`].
    pub fn finish_replay(&self, engine: &mut Engine, policy: &mut dyn Policy) -> Result<Verdict> {
        engine.options_mut().follows_exec = false;
        engine.run(policy)?;
        self.judge(engine)
    }

    /// Trouble of our own is an error, and never the program's failure.
    fn judge(&self, engine: &mut Engine) -> Result<Verdict> {
        if let Some(peer) = engine.heard_by() {
            return Err(heard_by(peer));
        }
        let is_killed =
            engine.was_killed() && engine.outcome() == Some(Outcome::Signal(libc::SIGKILL as u8));
        if is_killed || engine.end_reason() == Some(&EndReason::Cancelled) {
            let signal = engine.outcome().unwrap_or(Outcome::Stopped);
            let error =
                Error::new(format!("something outside the program has ended a run with {signal}"))
                    .help("the job may have been cancelled, or the machine may be out of memory");
            return if requests::pending().is_some() {
                Ok(Verdict::Interrupted)
            } else {
                Err(error)
            };
        }
        let output =
            if self.judge.reads_output(engine.space()) { self.output() } else { Vec::new() };
        let verdict = self.judge.verdict(engine, &output)?;
        if verdict != Verdict::Passed {
            engine.files().require_room(0)?;
        }
        Ok(verdict)
    }
}
