//! From a confirmed failure to one that is small and explained. Whatever goes wrong or runs out of
//! time on the way, the result is a schedule that a replay has confirmed.

use std::rc::Rc;
use std::sync::Arc;
use std::time::{Duration, Instant};

use super::calls::{Calls, explain_calls};
use super::diagnosis::{TestedOrders, diagnose};
use super::history_writer::{history_of, sequel_of};
use super::misuse::explain_misuse;
use super::occurrences::Occurrences;
use super::reversal::Reverser;
use crate::engine::{Setup, VIRTUAL_PID};
use crate::error::Result;
use crate::explore::{
    Bug, Failure, Found, Runner, Search, Size, Verdict, Watcher, is_long, need_at_start,
};
use crate::observe::Knowledge;
use crate::observe::Purpose;
use crate::replay::Follow;
use crate::schedule::{Diagnosis, Finding, Freedom, Freedoms, Schedule, Variation};
use crate::shrink::{Guided, Segment, Shrinker, segments_of};
use crate::sys::requests;

/// Shrinking stops after this long, with the best that it has, unless the user says otherwise.
pub const SHRINK_TIME: Duration = Duration::from_secs(30);
/// For each search within shrinking, so that no one of them uses up the time of the rest.
const PART_TIME: Duration = Duration::from_secs(5);
/// For each search that tries to do without a choice.
const NEED_TIME: Duration = Duration::from_secs(1);
const OTHER_SEEDS: u64 = 4;
/// For the runs that find the deciding operations. A bug is worth reporting without them.
const EXPLAIN_TIME: Duration = Duration::from_secs(20);
/// A search for a smaller schedule than editing has found makes this many runs, of at most this many
/// steps in all.
const SMALLER_RUNS: u64 = 400;
const SMALLER_STEPS: u64 = 40_000;
/// A long run counts as this many steps.
const LONG_RUN_COST: u64 = 300;

/// Shrinks and explains a bug. It owns traced processes, so only the thread that made it can use it.
pub struct Examiner<'a> {
    pub search: &'a Search,
    pub runner: Runner,
    pub knowledge: Arc<Knowledge>,
    /// For each stage of an explanation.
    pub explain_time: Duration,
}

impl<'a> Examiner<'a> {
    pub fn new(search: &'a Search, found: &Found) -> Result<Self> {
        let mut judge = search.judge.clone();
        judge.reference = found.reference;
        Ok(Self {
            search,
            runner: Runner::new(&search.setup, judge, search.limits(&found.knowledge))?,
            knowledge: Arc::clone(&found.knowledge),
            explain_time: EXPLAIN_TIME,
        })
    }

    /// Shrinks a bug for up to `shrink_time`, and explains it.
    pub fn examine(
        &mut self,
        mut bug: Bug,
        shrink_time: Option<Duration>,
        watcher: &mut dyn Watcher,
    ) -> Result<Bug> {
        if shrink_time.is_some() {
            bug = self.with_fewer_needs(bug, watcher)?;
        }
        self.runner.vary(bug.provenance.variation);
        let own = &self.runner;
        let mut runner = Runner::new(&own.setup, own.judge.clone(), own.limits)?;
        let is_misuse = matches!(bug.failure, Failure::Misuse(_));
        runner.following = if is_misuse { Purpose::Profile } else { Purpose::Follow };
        if let Some(time) = shrink_time.filter(|_| requests::pending().is_none()) {
            runner.limits.deadline = Some(Instant::now() + time);
            self.shrink(&mut runner, &mut bug, watcher)?;
        }
        if shrink_time.is_some()
            && bug.schedule.tally.preemptions == 0
            && bug.provenance.needs.is_empty()
            && bug.provenance.delay.is_none()
        {
            self.blame_usual_choices(&mut runner, &mut bug)?;
        }
        runner.limits.deadline = Some(Instant::now() + self.explain_time);
        let may_misuse = is_misuse
            || matches!(bug.failure, Failure::Signal(number, _) if i32::from(number) != libc::SIGABRT);
        let misuse = may_misuse
            .then(|| explain_misuse(&runner, &self.knowledge, &mut bug))
            .transpose()?
            .flatten();
        // No order of steps decides it then: the need says what does.
        let is_ordered = !bug.provenance.needs(Freedom::Memory)
            && (bug.schedule.tally.preemptions > 0 || bug.provenance.needs.is_empty());
        let calls = if is_long(&self.knowledge) {
            Calls::default()
        } else {
            explain_calls(&runner, &bug, self.knowledge.has_harness)?
        };
        // Any reversal changes what the clock reads, and so may pass whatever its order means.
        let is_ordered = is_ordered && !(calls.reads_clock && bug.provenance.delay.is_some());
        let mut finding = match misuse.or(calls.finding) {
            // If one thread does both, another has misled it in an earlier order.
            Some(own)
                if is_ordered
                    && matches!(&own.pair[..], [first, second] if first.thread == second.thread) =>
            {
                let Finding { pair, diagnosis, .. } = self.explain(&mut runner, &bug)?;
                let Diagnosis { kind, summary, .. } = own.diagnosis.clone();
                let diagnosis = Diagnosis { kind, summary, ..diagnosis };
                if pair.is_empty() { own } else { Finding { pair, diagnosis, ..own } }
            }
            Some(finding) => finding,
            None if is_ordered => self.explain(&mut runner, &bug)?,
            None => diagnose(&runner, &bug, None, &TestedOrders::default())?,
        };
        let summary = &mut finding.diagnosis.summary;
        *summary = format!("{summary} {}", calls.remark.unwrap_or_default()).trim().to_owned();
        self.with_occurrences(&runner, &bug)?.unwrap_or(bug).explained_by(finding)
    }

    /// Searches for the same failure without each of the choices that it has, and with fewer processors.
    fn with_fewer_needs(&mut self, mut bug: Bug, watcher: &mut dyn Watcher) -> Result<Bug> {
        let mut kinds = Vec::from_iter(bug.provenance.variation.kinds().map(|kind| (kind, 0)));
        let cpus = bug.provenance.variation[Freedom::Cpus];
        kinds.splice(
            0..0,
            [3, 4, 8, 16]
                .into_iter()
                .rev()
                .filter(|&fewer| fewer < cpus)
                .map(|fewer| (Freedom::Cpus, fewer)),
        );
        for (kind, value) in kinds.into_iter().rev() {
            let (variation, tally) = (bug.provenance.variation, bug.schedule.tally);
            if variation[kind] <= value
                || bug.failure == Failure::Timeout
                || requests::pending().is_some()
            {
                continue;
            }
            self.runner.vary(variation.with(kind, value));
            let mut search = self.narrower(Size::of(&bug), tally.threads);
            search.vary = self
                .search
                .vary
                .retain(|kind| kind == Freedom::Memory && bug.provenance.needs(kind));
            let runs = search.runs.filter(|_| tally.threads > 1).or(Some(1));
            let found = Search {
                runs,
                time: Some(NEED_TIME.min(self.explain_time / 4)),
                wanted: Some(bug.failure.clone()),
                ..search
            }
            .run(&mut ())?;
            if let Some(simpler) = found.failure {
                bug = Bug { found_with: bug.found_with, ..simpler.bug };
                watcher.improved(&bug)?;
            }
        }
        Ok(bug)
    }

    /// The usual choices are choices too. A failure needs one of them if its schedule passes when only that is another.
    fn blame_usual_choices(&self, runner: &mut Runner, bug: &mut Bug) -> Result<()> {
        let kinds =
            self.search.vary.retain(|kind| [Freedom::Random, Freedom::Addresses].contains(&kind));
        let is_worth_it = kinds != Freedoms::default() && bug.failure != Failure::Timeout;
        let Some(segments) =
            is_worth_it.then(|| segments_of(runner, &bug.schedule)).transpose()?.flatten()
        else {
            return Ok(());
        };
        let (usual, until) = (bug.provenance.variation, Instant::now() + NEED_TIME);
        let mut passes = |variation: Variation| {
            runner.vary(variation);
            runner.limits.deadline = Some(until);
            let (mut guided, mut engine) =
                Guided::start(runner, &self.knowledge, &segments, None, &[])?;
            runner.finish(&mut engine, &mut guided).map(|verdict| verdict == Verdict::Passed)
        };
        for seed in (1..=OTHER_SEEDS).take_while(|_| Instant::now() < until) {
            let both =
                [Freedom::Random, Freedom::Addresses].into_iter().filter(|&kind| kinds.has(kind));
            if passes(both.clone().fold(usual, |variation, kind| variation.with(kind, seed)))? {
                // Segments do not hold where each signal came, so they may pass with any choices.
                if passes(usual)? {
                    break;
                }
                let is_random =
                    kinds.has(Freedom::Random) && passes(usual.with(Freedom::Random, seed))?;
                bug.provenance.needs.extend(need_at_start(
                    if is_random { Freedom::Random } else { Freedom::Addresses },
                    0,
                ));
                break;
            }
        }
        runner.vary(usual);
        runner.limits.deadline = None;
        Ok(())
    }

    /// Writing the history, testing its orders and describing them each have their own limit in time.
    fn explain(&self, runner: &mut Runner, bug: &Bug) -> Result<Finding> {
        let (knowledge, Bug { failure, schedule, .. }) = (&self.knowledge, bug);
        let allow = |runner: &mut Runner, time: Duration| {
            runner.limits.deadline = Some(Instant::now() + time)
        };
        // Each run that still hangs takes seconds.
        let time = match failure {
            Failure::Timeout => PART_TIME.min(self.explain_time),
            _ => self.explain_time,
        };
        allow(runner, time);
        let history = segments_of(runner, schedule)?
            .map(|segments| history_of(runner, knowledge, bug, segments));
        let (history, mut found) = (history.transpose()?.flatten(), TestedOrders::default());
        allow(runner, time);
        if let Some(history) = &history {
            let mut reverser = Reverser {
                runner,
                schedule,
                knowledge,
                history,
                failure,
                allowance: self.explain_time,
                work: 0,
            };
            if reverser.has_control()? {
                if let Some(thread) =
                    history.last_held_up().map(|turn| history.segments[turn].thread)
                {
                    let (runner, allowance, work) =
                        (&mut *reverser.runner, reverser.allowance, reverser.work);
                    let history =
                        &history.with_sequel(thread, sequel_of(runner, knowledge, bug, thread)?);
                    found.premature =
                        Reverser { runner, schedule, knowledge, history, failure, allowance, work }
                            .premature_read()?;
                }
                found.deciding = reverser.deciding(found.premature.is_some())?;
            }
        }
        allow(runner, self.explain_time);
        diagnose(runner, bug, history.as_ref(), &found)
    }

    fn shrink(
        &mut self,
        runner: &mut Runner,
        bug: &mut Bug,
        watcher: &mut dyn Watcher,
    ) -> Result<()> {
        // That has been done on one task, where each edit costs far less.
        if bug.provenance.shrunk && is_long(&self.knowledge) {
            return Ok(());
        }
        let Some(segments) = segments_of(runner, &bug.schedule)? else {
            return Ok(());
        };
        let (known, bound) = (Arc::clone(&self.knowledge), self.search.max_delay);
        let Some(mut shrinker) =
            Shrinker::new(runner, &bug.failure, &known, bound, &segments, watcher)?
        else {
            return Ok(());
        };
        shrinker.shrink()?;
        let threads = bug.found_with.threads;
        for search in [Self::without_delay, Self::with_less_delay, Self::with_fewer_preemptions] {
            while let Some(narrower) = search(self, shrinker.best.removable(), threads)
                && let Some(other) = self.search_again(narrower, &bug.failure, &shrinker)?
                && shrinker.try_another(&other)?
            {}
        }

        let shrunk = !shrinker.is_out_of_time();
        let best = shrinker.best;
        runner.limits.deadline = None;
        // A recording has no measure of its delays.
        let is_measured =
            bug.schedule.header.as_ref().is_some_and(|header| header.start.pid == VIRTUAL_PID);
        if let Some(mut smaller) =
            best.bug.filter(|_| !is_measured || best.size.delay <= Size::of(bug).delay)
        {
            (smaller.provenance.shrunk, smaller.found_with) = (shrunk, bug.found_with);
            // The first interrupt has ended the shrinking. It takes a second to end this replay too.
            if let Ok(confirmed) = requests::set_aside(|| smaller.confirm(runner))? {
                *bug = confirmed;
                watcher.improved(bug)?;
            }
        }
        Ok(())
    }

    fn narrower(&self, size: Size, threads: u32) -> Search {
        let least = if self.knowledge.has_long_runs() { LONG_RUN_COST } else { 1 };
        let steps = least.max(10 * size.switches.max(threads.into()) + 1);
        Search {
            setup: Setup { variation: self.runner.setup.variation, ..self.search.setup.clone() },
            vary: Freedoms::default(),
            judge: self.runner.judge.clone(),
            strategy: "portfolio".to_owned(),
            shard: (0, 1),
            runs: Some(SMALLER_RUNS.min(SMALLER_STEPS / steps)),
            knowledge: Arc::clone(&self.knowledge),
            wants_a_pass: false,
            extension: Duration::ZERO,
            max_delay: Some(size.delay),
            ..self.search.clone()
        }
    }

    fn without_delay(&self, size: Size, threads: u32) -> Option<Search> {
        (!size.delay.is_zero())
            .then(|| Search { max_delay: Some(Duration::ZERO), ..self.narrower(size, threads) })
    }

    /// It must be a tenth shorter, or the same delay would count as less when it begins a few steps later.
    fn with_less_delay(&self, size: Size, threads: u32) -> Option<Search> {
        let less = size.delay.saturating_sub(Size::RESOLUTION) * 9 / 10;
        (!less.is_zero()).then(|| Search { max_delay: Some(less), ..self.narrower(size, threads) })
    }

    /// Editing can get stuck where two preemptions are only needed together.
    fn with_fewer_preemptions(&self, size: Size, threads: u32) -> Option<Search> {
        let bound = size.preemptions.checked_sub(1)?.min(2) as u32;
        // A long run has too many schedules to list, so this is worth its time only if editing did badly.
        (!self.knowledge.has_long_runs() || (bound > 0 && !is_long(&self.knowledge)))
            .then_some(())?;
        Some(Search { strategy: "exhaustive".to_owned(), bound, ..self.narrower(size, threads) })
    }

    fn search_again(
        &self,
        search: Search,
        failure: &Failure,
        shrinker: &Shrinker,
    ) -> Result<Option<Vec<Segment>>> {
        if *failure == Failure::Timeout || shrinker.is_out_of_time() {
            return Ok(None);
        }
        let max_delay = [search.max_delay, self.search.max_delay].into_iter().flatten().min();
        // No other search comes after the exhaustive one, so that may take longer.
        let share = if search.is_systematic() {
            PART_TIME.max(shrinker.time_left() / 2)
        } else {
            PART_TIME
        };
        let time = Some(share.min(shrinker.time_left()));
        let found =
            Search { time, max_delay, wanted: Some(failure.clone()), ..search }.run(&mut ())?;
        found.failure.map_or(Ok(None), |failed| segments_of(shrinker.runner, &failed.bug.schedule))
    }

    /// Replays a schedule. The result has the occurrence of each preemption, for `check`.
    pub fn annotate(&self, schedule: Rc<Schedule>, finding: Option<Finding>) -> Result<Schedule> {
        let mut engine = self.runner.for_replay(&schedule)?;
        engine.run(&mut Occurrences::new(Follow::new(schedule), &self.knowledge.shared))?;
        engine.history(finding)
    }

    /// The same bug, confirmed by a replay that also counts the occurrences of a short run's preemptions.
    /// Watching makes that slow, so it may not get there.
    fn with_occurrences(&self, runner: &Runner, bug: &Bug) -> Result<Option<Bug>> {
        if self.knowledge.has_long_runs() {
            return if bug.provenance.confirmed { Ok(None) } else { Ok(bug.confirm(runner)?.ok()) };
        }
        let mut counter =
            Occurrences::new(Follow::new(Rc::new(bug.schedule.clone())), &self.knowledge.shared);
        Ok(bug.confirm_under(runner, &mut counter, |counter| &mut counter.follow)?.ok())
    }
}
