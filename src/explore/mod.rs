//! Finding a schedule that fails, shrinking it, and working out what decides it.

mod driver;
mod failure;
mod fairness;
mod guided;
mod knowledge;
mod lab;
mod legs;
mod observer;
mod op;
mod scout;
mod search;
mod shrink;
pub mod strategies;
mod worker;

use std::rc::Rc;
use std::sync::Arc;
use std::time::{Duration, Instant};

pub use self::failure::{Failure, Judge, Verdict};
use self::guided::Guided;
pub use self::knowledge::Knowledge;
pub use self::lab::Lab;
use self::legs::{Leg, legs_of};
use self::observer::{Event, Observer};
pub use self::op::{Kind, Op};
pub use self::scout::accesses_on_lines;
pub use self::search::{Found, Progress, Search};
use self::shrink::Shrinker;
pub use self::worker::{Finished, Order, Worker};
use crate::engine::RunReport;
use crate::error::{Error, Result};
use crate::replay::Follow;
use crate::schedule::{Entry, Finding, Schedule, Site, Tally, Witness};

/// Shrinking stops after this long, with the best that it has.
const SHRINK_TIME: Duration = Duration::from_secs(30);
/// A search for a smaller schedule than editing has found makes this many runs, of at most this many
/// steps in all.
const SMALLER_RUNS: u64 = 400;
const SMALLER_STEPS: u64 = 40_000;

/// A failure that has been replayed.
pub struct Bug {
    pub schedule: Schedule,
    pub failure: Failure,
    pub report: RunReport,
    pub output: Vec<u8>,
    /// Before shrinking.
    pub found_with: Tally,
    /// Shrinking ran out of time.
    pub unfinished: bool,
}

/// Turns failing runs into bugs. It belongs to one thread.
pub struct Examiner<'a> {
    pub search: &'a Search,
    pub worker: Worker,
    pub knowledge: Arc<Knowledge>,
}

fn witness(event: &Event) -> Witness {
    let operation = match event.op.kind {
        Kind::Load => "read",
        Kind::Write if event.site.operation == "update" => "write",
        Kind::Free => "free",
        _ => &event.site.operation,
    };
    Witness {
        thread: event.thread,
        site: Site { operation: operation.to_owned(), ..Site::clone(&event.site) },
        holder: None,
    }
}

impl<'a> Examiner<'a> {
    pub fn new(search: &'a Search, found: &Found) -> Result<Self> {
        let mut judge = search.judge.clone();
        judge.reference = found.reference;
        let timeout = search.timeout.unwrap_or(search::usual_timeout(&found.knowledge));
        Ok(Self {
            search,
            worker: Worker::new(Lab::new(&search.setup, judge, timeout)?),
            knowledge: Arc::clone(&found.knowledge),
        })
    }

    /// Makes a run of a search again, and keeps its schedule.
    pub fn schedule_of(&mut self, run: &Finished) -> Result<(Schedule, Verdict)> {
        let timeout = self.worker.lab.timeout;
        let (again, mut engine) = self.worker.run(
            run.order.clone(),
            &mut strategies::Again(run.trace.picks.clone()),
            true,
        )?;
        self.worker.lab.timeout = timeout;
        Ok((engine.history(None)?, again.verdict))
    }

    /// From a failing run of a search. `pass` helps to explain it.
    pub fn examine(
        &mut self,
        run: &Finished,
        pass: Option<&Finished>,
        shrinks: bool,
    ) -> Result<Bug> {
        let (schedule, verdict) = self.schedule_of(run)?;
        let (Verdict::Failed(failure), true) = (&verdict, verdict == run.verdict) else {
            let Verdict::Failed(failure) = &run.verdict else {
                return Err(Error::new("the run did not fail"));
            };
            return Err(unrepeatable(failure, &format!("run {}", run.order.number)));
        };
        self.reduce(schedule, failure, pass, shrinks)
    }

    /// From a schedule of this build that ends in this failure.
    pub fn reduce(
        &mut self,
        schedule: Schedule,
        failure: &Failure,
        pass: Option<&Finished>,
        shrinks: bool,
    ) -> Result<Bug> {
        let (found_with, mut schedule) = (schedule.tally, Rc::new(schedule));
        let judge = self.worker.lab.judge.clone();
        let mut lab = Lab::new(&self.worker.lab.setup, judge, self.worker.lab.timeout)?;
        let (mut passing, mut unfinished) = (None, shrinks);
        let legs = if shrinks { Some(legs_of(&lab, &schedule)?) } else { None };
        let shrinker = legs
            .map(|legs| Shrinker::new(&mut lab, failure, &legs, Instant::now() + SHRINK_TIME))
            .transpose()?
            .flatten();
        if let Some(mut shrinker) = shrinker {
            shrinker.shrink()?;
            while let Some(smaller) = self.search_smaller(failure, &shrinker)? {
                if !shrinker.attempt(&smaller)? {
                    break;
                }
                shrinker.shrink()?;
            }
            (passing, unfinished) = (shrinker.nearest_pass()?, shrinker.is_out_of_time());
            let legs = shrinker.legs;
            let mut engine = lab.fresh(true)?;
            if lab.finish(&mut engine, &mut Guided::new(&legs))? == Verdict::Failed(failure.clone())
            {
                schedule = Rc::new(engine.history(None)?);
            }
        }
        if let (None, Some(pass)) = (&passing, pass) {
            passing = legs_of(&lab, &Rc::new(self.schedule_of(pass)?.0)).ok();
        }
        let passing =
            passing.map(|legs| self.events_of(&mut lab, &legs)).transpose()?.unwrap_or_default();
        let bug = self.confirm(&lab, schedule, failure, &passing)?;
        Ok(Bug { found_with, unfinished, ..bug })
    }

    /// Editing can get stuck where two preemptions are only needed together.
    fn search_smaller(
        &mut self,
        failure: &Failure,
        shrinker: &Shrinker,
    ) -> Result<Option<Vec<Leg>>> {
        let (preemptions, switches) = shrinker.size;
        if preemptions == 0 || *failure == Failure::Timeout || shrinker.is_out_of_time() {
            return Ok(None);
        }
        let search = Search {
            judge: self.worker.lab.judge.clone(),
            strategy: "exhaustive".to_owned(),
            bound: (preemptions - 1).min(2) as u32,
            shard: (0, 1),
            runs: Some(SMALLER_RUNS.min(SMALLER_STEPS / (10 * switches + 1))),
            time: Some(SHRINK_TIME / 6),
            wanted: Some(failure.clone()),
            knowledge: Arc::clone(&self.knowledge),
            wants_a_pass: false,
            ..self.search.clone()
        };
        let Some(run) = search.run(&mut |_| {})?.failure else { return Ok(None) };
        let schedule = Rc::new(self.schedule_of(&run)?.0);
        Ok(legs_of(&self.worker.lab, &schedule).ok())
    }

    fn events_of(&self, lab: &mut Lab, legs: &[Leg]) -> Result<Vec<Event>> {
        let (mut engine, mut observer) =
            (lab.quick()?, Observer::new(Guided::new(legs), &self.knowledge.shared));
        lab.finish(&mut engine, &mut observer)?;
        Ok(observer.events)
    }

    /// Replays a schedule. The result has the occurrence of each preemption, for `check`.
    pub fn annotate(&self, schedule: Rc<Schedule>, finding: Option<Finding>) -> Result<Schedule> {
        let mut engine = self.worker.lab.for_replay(&schedule)?;
        engine.run(&mut Observer::new(Follow::new(schedule), &self.knowledge.shared))?;
        engine.history(finding)
    }

    fn confirm(
        &self,
        lab: &Lab,
        schedule: Rc<Schedule>,
        failure: &Failure,
        passing: &[Event],
    ) -> Result<Bug> {
        let (mut engine, mut observer) = (
            lab.for_replay(&schedule)?,
            Observer::new(Follow::new(schedule), &self.knowledge.shared),
        );
        let verdict = lab.finish(&mut engine, &mut observer)?;
        observer.inner.judge(&mut engine);
        if verdict != Verdict::Failed(failure.clone()) || observer.inner.failure.is_some() {
            let error = unrepeatable(failure, "a run");
            return Err(observer
                .inner
                .failure
                .into_iter()
                .fold(error, |error, why| error.detail("replay", why.to_string())));
        }
        let pair = observer::deciding_pair(&observer.events, passing)
            .or_else(|| observer::last_conflict(&observer.events).filter(|_| !passing.is_empty()));
        let finding = Finding {
            criteria: lab.judge.criteria.clone(),
            pair: pair.iter().flatten().map(witness).collect(),
            waits: Vec::new(),
        };
        let (schedule, output) = (engine.history(Some(finding))?, lab.output());
        let entries = schedule.entries().map(|entry| match entry {
            Entry::Header(header) => Entry::Header(Box::new(crate::schedule::Header {
                scheduler: "explore".to_owned(),
                ..*header
            })),
            other => other,
        });
        let schedule = Schedule::from_entries(entries).map_err(Error::new)?;
        Ok(Bug {
            found_with: schedule.tally,
            schedule,
            failure: failure.clone(),
            report: engine.into_report(),
            output,
            unfinished: false,
        })
    }
}

fn unrepeatable(failure: &Failure, which: &str) -> Error {
    Error::new(format!("{which} ended in {failure}, but that did not happen again under the same schedule"))
        .help("the failure depends on something that is not in a schedule: files, the network or a child process; if runs get in each other's way, use --jobs 1")
}
