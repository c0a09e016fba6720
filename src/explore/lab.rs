//! Making many runs of one program, on one thread of ours.
//!
//! Until a program creates its first thread there is nothing to schedule, so every run is handed out
//! at that call. Where it is safe, the program is run there once, and each run is a copy.

use std::fs::File;
use std::os::unix::fs::FileExt;
use std::rc::Rc;
use std::time::{Duration, Instant};

use nix::fcntl::{FcntlArg, OFlag, fcntl};
use nix::sys::memfd::{MFdFlags, memfd_create};

use super::failure::{Judge, Verdict as RunVerdict};
use crate::engine::{
    Choice, Conduct, Engine, Journal, Point, Policy, Progress, Setup, Stage, Supply, Verdict,
};
use crate::error::{Context, Result};
use crate::schedule::{Schedule, ThreadId};
use crate::target::Alarm;

/// Only the end of a longer output is looked at.
const MAX_OUTPUT: u64 = 64 << 20;

/// Runs the only thread.
struct Prelude {
    /// It is about to create another.
    over: bool,
    /// The loader has done its work.
    loaded: bool,
}

impl Policy for Prelude {
    fn choose(&mut self, engine: &mut Engine) -> Result<Choice> {
        engine.refresh(true)?;
        Ok(if engine.can_run(ThreadId::MAIN) { Choice::Run(ThreadId::MAIN) } else { Choice::Idle })
    }

    fn review(&mut self, engine: &mut Engine, point: Point) -> Result<Verdict> {
        if let Point::BeforeCall(call) = point {
            (self.over, self.loaded) = (engine.creates_thread(&call), true);
        } else if engine.next_deadline().is_some() {
            // Virtual time stands still for a loop that waits for a timer's signal.
            engine.look_for_spins();
        }
        Ok(Verdict::Go)
    }
}

enum Snapshot {
    Untried,
    /// With whether it is at the first thread's creation.
    Taken(Box<Engine>, bool),
    Unsafe,
}

pub struct Lab {
    pub setup: Setup,
    pub judge: Judge,
    pub timeout: Duration,
    alarm: Rc<Alarm>,
    output: File,
    snapshot: Snapshot,
    /// What the snapshot had written.
    prefix: Vec<u8>,
}

impl Lab {
    pub fn new(setup: &Setup, judge: Judge, timeout: Duration) -> Result<Self> {
        let output = File::from(
            memfd_create("prep-gdb-output", MFdFlags::MFD_CLOEXEC)
                .context("cannot make a file in memory")?,
        );
        fcntl(&output, FcntlArg::F_SETFL(OFlag::O_APPEND))
            .context("cannot make a file in memory")?;
        let conduct = Conduct { sealed: true, follows_exec: true, ..setup.conduct };
        let setup = Setup { conduct, ..setup.clone() };
        Ok(Self {
            setup,
            judge,
            timeout,
            alarm: Rc::new(Alarm::new()?),
            output,
            snapshot: Snapshot::Untried,
            prefix: Vec::new(),
        })
    }

    fn launch(&self, setup: &Setup) -> Result<Stage> {
        self.output.set_len(0).context("cannot clear the program's output")?;
        let output = self.output.try_clone().context("cannot pass on the output")?;
        let stdin = match &setup.stdin_file {
            Some(path) => File::open(path).context("cannot open standard input again")?.into(),
            None => Supply::empty_stream()?,
        };
        Stage::launch(setup, (Some(stdin), Some(output.into())), Rc::clone(&self.alarm))
    }

    /// Goes on until `enough`, or the end. `None` if the program turns out to be a wrapper.
    fn run_prelude(&self, engine: &mut Engine, enough: fn(&Prelude) -> bool) -> Result<Option<()>> {
        let mut prelude = Prelude { over: false, loaded: false };
        engine.time_limit = Some(Instant::now() + self.timeout);
        loop {
            match engine.step(&mut prelude)? {
                Progress::Replaced => return Ok(None),
                Progress::Ended(_) => return Ok(Some(())),
                _ if enough(&prelude) => return Ok(Some(())),
                _ => {}
            }
        }
    }

    /// A run from the very start. With `kept`, its schedule can be had from [`Engine::history`].
    pub fn fresh(&mut self, kept: bool) -> Result<Engine> {
        let mut stage = self.launch(&self.setup)?;
        loop {
            let mut engine = stage
                .start(&self.setup, if kept { Journal::in_memory() } else { Journal::default() })?;
            if self.run_prelude(&mut engine, |prelude| prelude.over)?.is_some() {
                self.setup.execs = engine.execs();
                return Ok(engine);
            }
            stage = engine.into_stage();
        }
    }

    /// A run at its first instruction, to replay a schedule of this program.
    pub fn for_replay(&self, schedule: &Schedule) -> Result<Engine> {
        let mut setup = self.setup.clone();
        setup.launch.recorded = schedule.header.as_ref().map(|header| header.start.clone());
        let mut engine = self.launch(&setup)?.start(&setup, Journal::in_memory())?;
        engine.time_limit = Some(Instant::now() + 10 * self.timeout);
        Ok(engine)
    }

    fn take_snapshot(&mut self) -> Result<Snapshot> {
        let (mut engine, mut at_first_thread) = (self.fresh(false)?, true);
        if !engine.can_duplicate() {
            drop(engine);
            engine = self.launch(&self.setup)?.start(&self.setup, Journal::default())?;
            self.run_prelude(&mut engine, |prelude| prelude.loaded)?;
            at_first_thread = false;
        }
        self.prefix = self.output();
        Ok(if engine.can_duplicate() {
            Snapshot::Taken(Box::new(engine), at_first_thread)
        } else {
            Snapshot::Unsafe
        })
    }

    /// The engine that runs are copied from, if it stands where they begin. Its watches are theirs.
    pub fn original(&mut self) -> Result<Option<&mut Engine>> {
        if let Snapshot::Untried = self.snapshot {
            self.snapshot = self.take_snapshot()?;
        }
        Ok(match &mut self.snapshot {
            Snapshot::Taken(engine, true) => Some(engine),
            _ => None,
        })
    }

    /// A run that is not kept, as quickly as can be.
    pub fn quick(&mut self) -> Result<Engine> {
        self.original()?;
        let Snapshot::Taken(original, at_first_thread) = &mut self.snapshot else {
            return self.fresh(false);
        };
        let (mut engine, at_first_thread) = (original.duplicate()?, *at_first_thread);
        let restored =
            self.output.set_len(0).and_then(|()| self.output.write_all_at(&self.prefix, 0));
        restored.context("cannot restore the program's output")?;
        engine.time_limit = Some(Instant::now() + self.timeout);
        if !at_first_thread {
            self.run_prelude(&mut engine, |prelude| prelude.over)?;
        }
        Ok(engine)
    }

    /// Standard output and standard error of the latest run, together.
    pub fn output(&self) -> Vec<u8> {
        let length = self.output.metadata().map_or(0, |meta| meta.len());
        let mut bytes = vec![0; length.min(MAX_OUTPUT) as usize];
        let _ = self.output.read_exact_at(&mut bytes, length.saturating_sub(MAX_OUTPUT));
        bytes
    }

    /// Runs to the end under a policy, and judges the result.
    pub fn finish(&self, engine: &mut Engine, policy: &mut dyn Policy) -> Result<RunVerdict> {
        engine.conduct.follows_exec = false;
        engine.run(policy)?;
        let criteria = &self.judge.criteria;
        let output = if criteria.fail_on_output.is_some() || criteria.expect_same_output {
            self.output()
        } else {
            Vec::new()
        };
        self.judge.verdict(engine, &output)
    }
}
