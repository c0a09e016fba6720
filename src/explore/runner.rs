//! Making many runs of one program, on one thread of ours.
//!
//! Until a program creates its first thread there is nothing to schedule, so every run is handed out
//! at that call. Where it is safe, the program is run there once, and each run is a copy.

use std::collections::BTreeMap;
use std::fs::File;
use std::io::{Seek, SeekFrom};
use std::os::unix::fs::FileExt;
use std::rc::Rc;
use std::time::Instant;

use nix::fcntl::{FcntlArg, OFlag, fcntl};
use nix::sys::memfd::{MFdFlags, memfd_create};

use super::failure::{Judge, Verdict};
use super::overtime::{self, Limits};
use super::profile::{Knowledge, Probes, Purpose};
use crate::engine::{
    Advance, Choice, Decision, Engine, Journal, Launched, Point, Policy, Setup, SliceView, View,
};
use crate::error::{Context, Error, Result};
use crate::machine::{EndReason, InputSource, RunOptions};
use crate::schedule::{Outcome, Schedule, ThreadId, Turn};
use crate::tracee::{Alarm, identify};

/// Only the end of a longer output is looked at, which bounds our memory.
const MAX_OUTPUT: u64 = 64 << 20;

/// A replay that is watched may take this many times as long as the run itself may.
const REPLAY_SLOWDOWN: u32 = 10;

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

/// How a run went.
pub struct Ran {
    pub verdict: Verdict,
    /// The number of switches at which it outlasted its limit, and was let finish at full speed.
    pub released_at: Option<u64>,
}

impl Ran {
    /// Of a hang, the part that only went round or was let run at full speed is left out: it is long, and all alike.
    pub fn schedule(&self, engine: &mut Engine) -> Result<Schedule> {
        let history = engine.history(None)?;
        let schedule = match (engine.end_reason(), self.released_at) {
            (Some(EndReason::Standstill(onset)), _) => {
                history.cut_short(|tally| tally.turns <= onset.turns)
            }
            (None, Some(switch)) if engine.outcome() == Some(Outcome::Timeout) => {
                history.cut_short(|tally| tally.switches <= switch + 1)
            }
            _ => Ok(history),
        };
        schedule.map_err(Error::new)
    }
}

/// Runs the only thread.
struct Prelude {
    /// The thread is about to create the program's second thread.
    over: bool,
    /// The loader has done its work.
    loaded: bool,
}

impl Policy for Prelude {
    fn choose(&mut self, view: &mut View) -> Result<Choice> {
        view.refresh(true)?;
        Ok(if view.can_run(ThreadId::MAIN) { Choice::Run(ThreadId::MAIN) } else { Choice::Idle })
    }

    fn review(&mut self, view: &mut SliceView, point: Point) -> Result<Decision> {
        if let Point::BeforeCall(call) = point {
            (self.over, self.loaded) = (view.creates_thread(&call), true);
        } else if view.next_deadline().is_some() {
            // Virtual time stands still for a loop that waits for a timer's signal.
            view.look_for_spins();
        }
        Ok(Decision::Go)
    }
}

enum Snapshot {
    Untried,
    /// The run that others are copied from. The flag says that it stands at the creation of the first
    /// thread, and not just after the loader.
    Taken(Box<Engine>, bool),
    /// The limit, or a change to what runs share, came before the first thread. This engine is the next
    /// run, and the one after tries again.
    Spent(Box<Engine>),
    Unsafe,
}

pub struct Runner {
    pub setup: Setup,
    pub judge: Judge,
    pub limits: Limits,
    alarm: Rc<Alarm>,
    output: File,
    snapshot: Snapshot,
    /// Runs change what they share, so what the program does before its first thread must be done anew in each.
    files_change: bool,
    /// The output of the program up to the snapshot, with which each copy's output begins.
    prefix: Vec<u8>,
    /// Copies of the snapshot that have the probes for each purpose, so that their own copies need none planted.
    probed: BTreeMap<Purpose, (Engine, Probes)>,
}

impl Runner {
    pub fn new(setup: &Setup, judge: Judge, limits: Limits) -> Result<Self> {
        let output = memory_file("prep-gdb-output").context("cannot make a file in memory")?;
        let options = RunOptions { isolated: true, follows_exec: true, ..setup.options };
        let setup =
            Setup { options, exact: false, scheduler: "explore".to_owned(), ..setup.clone() };
        Ok(Self {
            setup,
            judge,
            limits,
            alarm: Rc::new(Alarm::new()?),
            output,
            snapshot: Snapshot::Untried,
            files_change: false,
            prefix: Vec::new(),
            probed: BTreeMap::new(),
        })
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
        engine.set_timeout(Some(Instant::now() + self.limits.steered + self.limits.overtime));
        engine.set_cutoff(self.limits.deadline);
    }

    fn is_late(&self, view: &View) -> bool {
        view.active_time() > self.limits.steered
    }

    /// Goes on until `enough`, the limit or the end. `None` if the program turns out to be a wrapper.
    fn run_prelude(&self, engine: &mut Engine, enough: fn(&Prelude) -> bool) -> Result<Option<()>> {
        let mut prelude = Prelude { over: false, loaded: false };
        self.set_limits(engine);
        loop {
            match engine.step(&mut prelude)? {
                Advance::Replaced => return Ok(None),
                Advance::Ended(_) => return Ok(Some(())),
                _ if enough(&prelude) || self.is_late(engine) => return Ok(Some(())),
                _ => {}
            }
        }
    }

    /// A run from the very start.
    pub(super) fn fresh(&mut self) -> Result<Engine> {
        let mut launched = self.launch(&self.setup)?;
        loop {
            let mut engine = launched.start(&self.setup, Journal::in_memory())?;
            if self.run_prelude(&mut engine, |prelude| prelude.over)?.is_some() {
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
        engine.set_timeout(Some(Instant::now() + REPLAY_SLOWDOWN * self.limits.steered));
        engine.set_cutoff(self.limits.deadline);
        Ok(engine)
    }

    fn take_snapshot(&mut self) -> Result<Snapshot> {
        let mut whole = (!self.files_change).then(|| self.fresh()).transpose()?;
        // What it has done cannot be taken back, so it must count as a run.
        let must_go_on = |engine: &mut Engine| {
            self.is_late(engine)
                || engine.outcome() == Some(Outcome::Stopped)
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
                self.run_prelude(&mut engine, |prelude| prelude.loaded)?;
                (engine, false)
            }
        };
        self.prefix = self.output();
        Ok(if engine.can_duplicate() {
            Snapshot::Taken(Box::new(engine), at_first_thread)
        } else {
            Snapshot::Unsafe
        })
    }

    /// A new run with the probes for a purpose. Knowledge must only grow from call to call.
    pub fn probed(&mut self, purpose: Purpose, knowledge: &Knowledge) -> Result<(Engine, Probes)> {
        let plant = |(engine, probes): &mut (Engine, Probes)| {
            engine.reserve_numbers(&knowledge.modules);
            engine.slice().map_or(Ok(()), |mut slice| probes.update(&mut slice, knowledge))
        };
        let mut base = match self.probed.remove(&purpose) {
            Some(base) => base,
            None => (self.quick()?, Probes::new(purpose)),
        };
        plant(&mut base)?;
        if !matches!(self.snapshot, Snapshot::Taken(_, true)) {
            return Ok(base);
        }
        let (mut engine, probes) = (base.0.duplicate()?, base.1.clone());
        self.probed.insert(purpose, base);
        self.begin_copy(&mut engine)?;
        Ok((engine, probes))
    }

    fn learn_effects(&mut self, engine: &Engine) {
        if engine.has_effects() && !std::mem::replace(&mut self.files_change, true) {
            self.probed.clear();
            self.snapshot = Snapshot::Untried;
        }
    }

    fn begin_copy(&self, engine: &mut Engine) -> Result<()> {
        self.set_limits(engine);
        // Most runs print nothing, and looking costs less than clearing.
        if self.prefix.is_empty() && (&self.output).seek(SeekFrom::End(0)).is_ok_and(|end| end == 0)
        {
            return Ok(());
        }
        let restored =
            self.output.set_len(0).and_then(|()| self.output.write_all_at(&self.prefix, 0));
        restored.context("cannot restore the program's output")
    }

    /// A new run, as quickly as can be.
    pub fn quick(&mut self) -> Result<Engine> {
        if let Snapshot::Untried = self.snapshot {
            self.snapshot = self.take_snapshot()?;
        }
        match std::mem::replace(&mut self.snapshot, Snapshot::Untried) {
            Snapshot::Spent(engine) => return Ok(*engine),
            other => self.snapshot = other,
        }
        let Snapshot::Taken(original, at_first_thread) = &mut self.snapshot else {
            return self.fresh();
        };
        let (mut engine, at_first_thread) = (original.duplicate()?, *at_first_thread);
        self.begin_copy(&mut engine)?;
        if !at_first_thread {
            self.run_prelude(&mut engine, |prelude| prelude.over)?;
        }
        Ok(engine)
    }

    /// Standard output and standard error of the latest run, together.
    pub fn output(&self) -> Vec<u8> {
        read_output(&self.output)
    }

    /// Runs to the end, under a policy for as long as the limit allows, and judges the result.
    pub fn finish(&mut self, engine: &mut Engine, policy: &mut dyn Policy) -> Result<Ran> {
        engine.options_mut().follows_exec = false;
        let (mut released_at, mut was_hurried) = (None, false);
        while !matches!(engine.step(policy)?, Advance::Ended(_)) {
            if self.is_late(engine) {
                released_at = Some(engine.tally().switches);
                was_hurried = overtime::run(engine, &self.limits)?;
            }
        }
        self.learn_effects(engine);
        let verdict = match self.judge(engine)? {
            Verdict::Failed(_) if was_hurried => Verdict::TooSlow,
            verdict => verdict,
        };
        Ok(Ran { verdict, released_at })
    }

    /// The same for a run from [`Self::for_replay`], whose policy is in charge to the end.
    pub fn finish_replay(&self, engine: &mut Engine, policy: &mut dyn Policy) -> Result<Ran> {
        engine.options_mut().follows_exec = false;
        engine.run(policy)?;
        Ok(Ran { verdict: self.judge(engine)?, released_at: None })
    }

    fn judge(&self, engine: &mut Engine) -> Result<Verdict> {
        let output = if self.judge.reads_output() { self.output() } else { Vec::new() };
        let verdict = self.judge.verdict(engine, &output)?;
        if verdict == Verdict::Passed {
            self.setup.files.note_pass(|| engine.take_changes().into());
        }
        Ok(verdict)
    }
}
