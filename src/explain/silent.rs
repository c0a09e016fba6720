//! Proving the bugs that do not assert. Each gets a run on real threads that shows it, and that run's schedule.

use std::time::{Duration, Instant};

use super::observation::{Observation, Query};
use crate::arch::Access;
use crate::core::{Kind, Op};
use crate::engine::View;
use crate::error::Result;
use crate::explore::{Found, Runner, Search, Suspect};
use crate::observe::Arrival;
use crate::schedule::{Diagnosis, Finding, Outcome, Place, Schedule, Source, ThreadId, Witness};
use crate::sys::requests;

/// Proofs get this part of the time that their search has taken, and at least this long.
const SHARE: u32 = 6;
const LEAST_TIME: Duration = Duration::from_millis(500);

/// A *finding*: a data race or a panic that nobody collects, in a run that passes.
#[derive(Clone)]
pub struct SilentBug {
    /// It has the threads and their places, and ends where both of a race stand at their accesses.
    pub schedule: Schedule,
    pub finding: Finding,
}

impl SilentBug {
    pub fn kind(&self) -> &str {
        &self.finding.diagnosis.kind
    }

    /// Each once.
    pub fn places(&self) -> Vec<&Source> {
        let mut places =
            Vec::from_iter(self.finding.pair.iter().map(|witness| witness.site.innermost()));
        places.dedup_by_key(|place| (&place.file, place.line));
        places
    }

    /// One line of source is one finding.
    pub fn is_same(&self, other: &Self) -> bool {
        let is_shared = |own: &Source| {
            other.places().iter().any(|place| (&place.file, place.line) == (&own.file, own.line))
        };
        self.kind() == other.kind() && self.places().into_iter().any(is_shared)
    }
}

/// The two accesses, if both threads stand at them, and they are plain. One that is proved to be so is enough,
/// beside one that its line shows, and that is not known to be anything else.
fn race(view: &mut View, parties: [(ThreadId, Place); 2]) -> Result<Option<Vec<Witness>>> {
    let (mut seen, mut is_proved) = (Vec::new(), false);
    for (thread, place) in parties {
        let (registers, space) = (view.registers(thread)?, view.space_of(thread));
        let access =
            space.instruction(registers.pc()).filter(|_| space.place(registers.pc()) == place);
        let access = access.and_then(|instruction| Access::explicit(&instruction));
        let Some(op) =
            access.and_then(|access| Some(Op::of_access(&access, access.address(&registers)?)))
        else {
            return Ok(None);
        };
        let query = Query {
            object: view.object(op.object),
            size: op.size,
            ..Query::plain(Arrival { thread, place, nth: 0 })
        };
        let observation = Observation::of(view, &query, true)?;
        if observation.is_atomic(op.kind)
            || observation.name.is_volatile
            || !observation.may_be_plain()
        {
            return Ok(None);
        }
        is_proved |= observation.is_shown_plain();
        seen.push((op, observation.witness(thread, Kind::Resume)));
    }
    let conflicts = seen[0].0.overlaps(&seen[1].0);
    Ok((is_proved && conflicts).then(|| seen.into_iter().map(|(_, witness)| witness).collect()))
}

/// The findings among a search's suspects, as far as there is time for them.
pub fn silent_bugs(search: &Search, found: &Found) -> Result<Vec<SilentBug>> {
    let (mut bugs, until) =
        (Vec::<SilentBug>::new(), Instant::now() + LEAST_TIME.max(found.progress.elapsed / SHARE));
    let mut runner = None;
    for (suspect, plan) in found
        .suspects
        .0
        .iter()
        .take_while(|_| Instant::now() < until && requests::pending().is_none())
    {
        let lines = |bug: &SilentBug| {
            Vec::from_iter(bug.finding.pair.iter().map(|witness| witness.site.place))
        };
        let (stop, is_known) = match suspect {
            Suspect::Race { parties, step } => (
                Some(*step),
                bugs.iter()
                    .flat_map(lines)
                    .any(|known| parties.iter().any(|party| party.1 == known)),
            ),
            Suspect::Panic(_) => (None, false),
        };
        if is_known {
            continue;
        }
        let runner = match &mut runner {
            Some(runner) => runner,
            none => none.insert(Runner::new(&search.setup, search.judge.clone(), plan.limits)?),
        };
        let (mut engine, panic) = runner.run_until(plan, stop, until + 2 * LEAST_TIME)?;
        let (pair, kind, summary) = match suspect {
            Suspect::Race { parties, .. } if engine.outcome() == Some(Outcome::Stopped) => (
                race(&mut engine, *parties)?,
                "data-race",
                "This is a data race: the two threads stand at these accesses at once.",
            ),
            Suspect::Race { .. } => continue,
            Suspect::Panic(_) => (
                panic.map(|panic| vec![panic]),
                "uncollected-panic",
                "That thread dies of it, and nobody joins it.",
            ),
        };
        tracing::info!(
            "a suspected {kind} is {}",
            if pair.is_some() { "proved" } else { "dropped" }
        );
        let Some(pair) = pair else { continue };
        let diagnosis = Diagnosis {
            kind: kind.to_owned(),
            summary: summary.to_owned(),
            is_data_race: stop.map(|_| true),
            ordering: String::new(),
        };
        let finding = Finding {
            pair,
            diagnosis,
            criteria: search.judge.criteria.clone(),
            ..Finding::default()
        };
        let bug = SilentBug { schedule: engine.history(Some(finding.clone()))?, finding };
        bugs.extend(Some(bug).filter(|bug| !bugs.iter().any(|known| known.is_same(bug))));
    }
    Ok(bugs)
}
