//! A failure with its schedule, and the replay that confirms it.

use std::rc::Rc;
use std::time::Duration;

use super::failure::{Failure, Verdict};
use super::runner::{Runner, schedule_of};
use crate::core::time::SECOND;
use crate::engine::{Engine, Policy, RunReport};
use crate::error::{Error, Result};
use crate::machine::Choices;
use crate::replay::Follow;
use crate::report::complaint::complaint;
use crate::report::count;
use crate::schedule::ThreadId;
use crate::schedule::{Delay, Finding, Freedom, Need, Provenance, Schedule, Tally, Witness};

const LONGEST_HEADLINE: usize = 200;

#[derive(Clone)]
pub struct Bug {
    pub schedule: Schedule,
    pub failure: Failure,
    /// The schedule has it too, unless that is of format 1.
    pub provenance: Provenance,
    pub report: RunReport,
    pub output: Vec<u8>,
    /// Before shrinking.
    pub found_with: Tally,
}

/// `None` for a choice that comes later.
pub fn need_at_start(kind: Freedom, value: u64) -> Option<Need> {
    let text = match kind {
        Freedom::Random => "the random bytes that its schedule has".to_owned(),
        Freedom::Addresses => {
            "its heap, stacks or mappings at the addresses that its schedule has".to_owned()
        }
        Freedom::Clock => format!(
            "a second of the clock to end {:.3} ms after its start",
            (SECOND - value % SECOND) as f64 / 1e6
        ),
        Freedom::Cpus => count(value, "processor"),
        _ => return None,
    };
    Some(Need { kind, text })
}

/// For a run that has just failed, with this delay.
pub fn provenance_of(engine: &Engine, delay: Option<Delay>) -> Provenance {
    let Choices { variation, needs, .. } = engine.choices();
    let at_start = variation.kinds().filter_map(|kind| need_at_start(kind, variation[kind]));
    Provenance {
        delay,
        variation: *variation,
        needs: at_start.chain(needs.iter().cloned()).collect(),
        ..Provenance::default()
    }
}

impl Bug {
    /// From a run that has just ended in this failure.
    pub fn of_run(
        runner: &Runner,
        engine: &mut Engine,
        failure: &Failure,
        provenance: Provenance,
    ) -> Result<Self> {
        let criteria = runner.judge.criteria.clone();
        let finding =
            Finding { criteria, provenance: Some(provenance.clone()), ..Finding::default() };
        let schedule = schedule_of(engine)?.with_finding(finding).map_err(Error::new)?;
        let mut report = engine.summary();
        let inherited = |thread: &ThreadId| {
            schedule.births.get(thread.index().checked_sub(1)?).map(|birth| birth.parent)
        };
        let all = report.names.clone();
        report.names.retain(|thread, name| {
            inherited(thread).is_some_and(|parent| all.get(&parent) != Some(name))
        });
        Ok(Self {
            found_with: schedule.tally,
            schedule,
            failure: failure.clone(),
            provenance,
            report,
            output: runner.output(),
        })
    }

    /// The same, with the deciding operations and the diagnosis of this finding.
    pub fn explained_by(self, Finding { pair, diagnosis, .. }: Finding) -> Result<Self> {
        let provenance = Some(self.provenance.clone());
        let finding = Finding {
            pair,
            diagnosis,
            provenance,
            ..self.schedule.finding.clone().unwrap_or_default()
        };
        Ok(Self { schedule: self.schedule.with_finding(finding).map_err(Error::new)?, ..self })
    }

    /// The failure in one line, by what the program has said of it where it has.
    pub fn headline(&self) -> String {
        let output = String::from_utf8_lossy(&self.output);
        let said = complaint(&output).filter(|_| {
            !matches!(
                self.failure,
                Failure::Deadlock | Failure::Timeout | Failure::UnexpectedPass | Failure::Misuse(_)
            )
        });
        let line = said.map(|lines| {
            let words = lines.iter().flat_map(|line| line.split_whitespace());
            // GoogleTest heads each complaint with its place and this word.
            words.filter(|&word| word != "Failure").collect::<Vec<_>>().join(" ")
        });
        line.map_or_else(
            || self.failure.to_string(),
            |line| line.chars().take(LONGEST_HEADLINE).collect(),
        )
    }

    /// It needs something that a specification allows, and Linux seldom does.
    pub fn is_fragile(&self) -> bool {
        self.provenance.needs.iter().any(|need| need.kind.is_rare())
    }

    /// The operations whose order decides it, if those are known.
    pub fn deciding(&self) -> &[Witness] {
        self.schedule.finding.as_ref().map_or(&[], |finding| &finding.pair)
    }

    /// Replays the schedule under a policy that follows it. The inner error says why that did not
    /// end in the same failure.
    pub fn replay<P: Policy>(
        &self,
        runner: &Runner,
        policy: &mut P,
        follow: fn(&mut P) -> &mut Follow,
    ) -> Result<Result<Engine, String>> {
        let mut engine = runner.for_replay(&self.schedule)?;
        let verdict = runner.finish_replay(&mut engine, policy)?;
        let follow = follow(policy);
        follow.judge(&mut engine);
        Ok(match (&follow.failure, &verdict) {
            (Some(divergence), _) => Err(divergence.to_string()),
            (_, Verdict::Failed(failure)) if *failure == self.failure => Ok(engine),
            (_, Verdict::Failed(other)) => Err(format!("it ended in {other}")),
            (_, Verdict::Passed) => Err("it passed".to_owned()),
            (_, Verdict::Interrupted | Verdict::Cut) => Err("it was interrupted".to_owned()),
            (_, Verdict::Starved(_) | Verdict::TooSlow) => Err("it did not end in time".to_owned()),
        })
    }

    /// The same bug, if a replay fails in the same way, and otherwise why not.
    pub fn confirm(&self, runner: &Runner) -> Result<Result<Self, String>> {
        self.confirm_under(runner, &mut Follow::new(Rc::new(self.schedule.clone())), |follow| {
            follow
        })
    }

    /// The same, under a policy that follows the schedule.
    pub fn confirm_under<P: Policy>(
        &self,
        runner: &Runner,
        policy: &mut P,
        follow: fn(&mut P) -> &mut Follow,
    ) -> Result<Result<Self, String>> {
        let mut engine = match self.replay(runner, policy, follow)? {
            Ok(engine) => engine,
            Err(why) => return Ok(Err(why)),
        };
        let provenance = Provenance { confirmed: true, ..self.provenance.clone() };
        let bug = Self::of_run(runner, &mut engine, &self.failure, provenance)?;
        Ok(Ok(Self { found_with: self.found_with, ..bug }))
    }
}

/// What shrinking makes smaller, most important first.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub struct Size {
    pub delay: Duration,
    pub preemptions: u64,
    pub switches: u64,
}

impl Size {
    /// Delays are rounded up to this, so that a few calls more or less before a sleep decide nothing.
    pub const RESOLUTION: Duration = Duration::from_millis(1);
    pub const LARGEST: Self = Self { delay: Duration::MAX, preemptions: 0, switches: 0 };

    pub fn new(delay: Option<&Delay>, tally: Tally) -> Self {
        let unit = Self::RESOLUTION.as_nanos() as u64;
        let delay = delay.map_or(0, |delay| delay.nanoseconds.div_ceil(unit).saturating_mul(unit));
        Self {
            delay: Duration::from_nanos(delay),
            preemptions: tally.preemptions,
            switches: tally.switches,
        }
    }

    pub fn of(bug: &Bug) -> Self {
        Self::new(bug.provenance.delay.as_ref(), bug.schedule.tally)
    }
}
