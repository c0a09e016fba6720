//! Recording: running a program under a scheduler, and writing down what happens.

mod loops;
mod os;
mod random;
mod sync;

use std::path::{Path, PathBuf};
use std::rc::Rc;
use std::time::{Duration, Instant};

use crate::engine::{Advance, Journal, Launched, Policy, RunReport, Setup};
use crate::error::{Context, Result};
use crate::machine::RunOptions;
use crate::model::TimeMode;
use crate::schedule::{Format, Header, OutputFile, Schedule};
use crate::tracee::{Alarm, Launch, pin_to_cpu};

/// A larger file is left in the blocks in which it was written, since repacking holds it in memory
/// twice.
const MAX_REPACKED: u64 = 32 << 20;

#[derive(Clone, Copy, Debug, PartialEq, Eq, clap::ValueEnum)]
pub enum Scheduler {
    /// The kernel decides, on one processor
    Os,
    /// A seed decides, also inside the program's loops
    Random,
    /// A seed decides, at synchronisation points only; converts to a step list
    Sync,
}

pub struct Recording {
    pub launch: Launch,
    pub output: PathBuf,
    pub scheduler: Scheduler,
    pub seed: u64,
    /// For the random scheduler: about how many blocks a slice has.
    pub slice: Option<u64>,
    pub timeout: Option<Duration>,
    pub live_children: bool,
}

impl Recording {
    /// Returns how the run ended, and the header of its schedule.
    pub fn run(&self) -> Result<(RunReport, Option<Header>)> {
        let mut output = OutputFile::create(&self.output)?;
        pin_to_cpu();
        let (scheduler, time) = match self.scheduler {
            Scheduler::Os => ("os", TimeMode::Real),
            Scheduler::Random => ("random", TimeMode::Paced),
            Scheduler::Sync => ("sync", TimeMode::Paced),
        };
        let setup = Setup {
            launch: self.launch.clone(),
            environment: self.launch.environment.clone(),
            scheduler: scheduler.to_owned(),
            seed: Some(self.seed).filter(|_| self.scheduler != Scheduler::Os),
            time,
            live_children: self.live_children,
            options: RunOptions {
                follows_exec: true,
                keeps_own_programs: true,
                ..RunOptions::default()
            },
            ..Setup::default()
        };
        let time_limit = self.timeout.and_then(|timeout| Instant::now().checked_add(timeout));
        let mut launched = Launched::launch(&setup, (None, None), Rc::new(Alarm::new()?))?;
        let permissions = output.keep_to_owner()?;
        let mut engine = loop {
            let mut engine =
                launched.start(&setup, Journal::to_file(&output, permissions.clone())?)?;
            engine.set_timeout(time_limit);
            output.publish().with_context(|| format!("cannot write {}", self.output.display()))?;
            match engine.run(self.policy().as_mut())? {
                Advance::Replaced => launched = engine.into_launched(),
                _ => break engine,
            }
        };
        let header = engine.close_journal(None)?;
        let report = engine.into_report();
        output.commit()?;
        repack(&self.output);
        Ok((report, header))
    }

    fn policy(&self) -> Box<dyn Policy> {
        match self.scheduler {
            Scheduler::Os => Box::new(os::Os::default()),
            Scheduler::Random => Box::new(random::Random::new(self.seed, self.slice)),
            Scheduler::Sync => Box::new(sync::Sync::new(self.seed)),
        }
    }
}

/// Blocks were cut by the time of day. Cutting them by size instead makes the file the same, byte for
/// byte, after a trip through the text form. If that fails, the file is whole as it is.
fn repack(path: &Path) {
    if path.metadata().is_ok_and(|meta| meta.is_file() && meta.len() < MAX_REPACKED)
        && let Ok(written) = Schedule::open(path)
        && let Ok(packed) = Schedule::from_entries(written.entries())
        && packed.bytes() != written.bytes()
    {
        let _ = packed.save(path, Format::Bin);
    }
}
