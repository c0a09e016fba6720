//! Checking a schedule against another build than its own.
//!
//! It is carried over by its source lines. A search around those lines follows, and then a general one.
//! It passes only if all its places were found and reached, and nothing failed.

use std::collections::BTreeSet;
use std::ops::ControlFlow;
use std::rc::Rc;
use std::sync::Arc;
use std::time::{Duration, Instant};

use super::Conclusion;
use super::anchors::{self, Anchor, Lines, essential_sites};
use super::carry::{Carry, MAX_STEPS, Route, Survey};
use super::reach::reached;
use crate::core::Pace;
use crate::core::choice::Random;
use crate::core::window::{Steering, Window};
use crate::error::Result;
use crate::explain::{Examiner, SHRINK_TIME};
use crate::explore::Role;
use crate::explore::{Found, RunPlan, Search, Verdict};
use crate::schedule::Outcome;
use crate::schedule::{Delay, Finding, Freedoms, Place, Schedule, Site};
use crate::sys::requests;

/// How many runs show what a build does, search around the schedule, and search everywhere. The last
/// is over ten times what the default strategy needs for the hardest of the test bugs.
const SURVEYS: u64 = 8;
const NEARBY_RUNS: u64 = 100;
const GENERAL_RUNS: u64 = 600;
/// A survey sees this many steps of a long run, and a sample of the rest.
const STEPS_SURVEYED: u64 = 2_000;
/// A saved order may need many rounds in a row of a loop that seems to wait.
const PACE: Pace = Pace::Fixed { patience: 1000, quantum: Pace::QUANTUM.1 };

type Judged = (Conclusion, String);

struct Trial<'a> {
    examiner: Examiner<'a>,
    /// What the first few runs of this build have shown.
    first: &'a Found,
    survey: Survey,
    role: Role,
}

/// The runs that followed the route, none of which failed.
struct Followed {
    /// One that put the recorded ordering to the test, and how that went.
    forced: Option<(Schedule, String)>,
    /// For each anchor, whether any run came there.
    visited: Vec<bool>,
    judged: u64,
}

/// `excluded` is the delay that the schedule needs, if that is more than the search may use.
pub(super) fn check(
    mut search: Search,
    schedule: &Schedule,
    excluded: Option<&Delay>,
    searches_everywhere: bool,
) -> Result<Judged> {
    let has_needs = search.vary != Freedoms::default();
    // A failure that some other choice decides alone has no places that could be missed.
    let needs_order =
        !has_needs || schedule.finding.as_ref().is_some_and(|finding| !finding.pair.is_empty());
    let first = search.survey(SURVEYS)?;
    search.judge.reference = first.reference;
    let examiner = Examiner::new(&search, &first)?;
    // Only a profile sees a use of dead memory.
    let role = if matches!(schedule.outcome(), Some(Outcome::Misuse(_))) {
        Role::WholeProfile
    } else {
        Role::Search
    };
    let mut trial = Trial { examiner, first: &first, survey: Survey::default(), role };
    let (route, still_run) = trial.find_route(schedule)?;
    let (first_essential, needs_all) = (schedule.sites.len(), schedule.finding.is_some());
    if let Some(why) = unfound(
        &route.anchors[first_essential..],
        &still_run[first_essential..],
        &route.anchors,
        needs_all,
    )
    .filter(|_| needs_order)
    {
        return Ok((Conclusion::Stale, why));
    }
    let Followed { forced, visited, judged } = match trial.follow(&route)? {
        ControlFlow::Break(judged) => return Ok(judged),
        ControlFlow::Continue(followed) => followed,
    };

    let (runs, knowledge) = (
        Some(if searches_everywhere || has_needs { GENERAL_RUNS } else { 1 }),
        Arc::clone(&first.knowledge),
    );
    let general = Search { runs, knowledge, ..search.clone() }.run(&mut ())?;
    if let Some(run) = general.failed_run() {
        let bug = Examiner::new(&search, &general)?.examine(
            run.bug.clone(),
            Some(SHRINK_TIME),
            &mut (),
        )?;
        let reason = format!("{}; found by a search, not by the schedule itself", bug.failure);
        return Ok((Conclusion::Fails(Box::new(bug)), reason));
    }
    if requests::pending().is_some() {
        return Ok(interrupted());
    }

    let is_quiet = |(visited, runs): (&bool, &bool)| !visited && *runs;
    let has_quiet_place = visited.iter().zip(&still_run).skip(first_essential).any(is_quiet);
    let visited = visited.into_iter().zip(still_run).map(|(visited, runs)| visited || runs);
    let anchors = route.anchors.iter().zip(visited).skip(first_essential);
    let (reached, unreached): (Vec<_>, Vec<_>) =
        anchors.filter(|(anchor, _)| !anchor.is_end()).partition(|(_, visited)| *visited);
    let unexercised =
        |why: &str| Ok((Conclusion::Stale, format!("{why}, so the schedule was not exercised")));
    if general.progress.judged == 0 {
        return unexercised("no run of this build could be judged");
    }
    if let Some(delay) = excluded {
        let reason = format!(
            "its failure needs a delay of {}, which is more than --max-delay, and {} without that found nothing",
            crate::report::seconds(Duration::from_nanos(delay.nanoseconds)),
            crate::report::count(general.progress.judged, "run")
        );
        return Ok((Conclusion::Passes(None), reason));
    }
    if let Some((anchor, _)) =
        unreached.first().filter(|_| needs_order && (needs_all || reached.is_empty()))
    {
        let place = anchor.new.as_ref().unwrap_or(&anchor.old.source);
        return unexercised(&format!("no thread reaches {place} any more"));
    }
    if forced.is_none() && has_needs {
        let reason = format!(
            "{} with what it needs found nothing",
            crate::report::count(judged + general.progress.judged, "run")
        );
        return Ok((Conclusion::Passes(None), reason));
    }
    if forced.is_none() && has_quiet_place {
        let reason = format!(
            "its code still runs, but no longer does what raced, and {} found nothing",
            crate::report::count(judged + general.progress.judged, "run")
        );
        return Ok((Conclusion::Passes(None), reason));
    }
    let Some((run, how)) = forced else {
        return unexercised("its places exist, but the threads do not come to them as they did");
    };
    let finding = schedule.finding.clone().map(|finding| moved(finding, &route.anchors));
    let ran = Rc::new(run);
    let reason = format!("{how}, and {} more runs found nothing", judged + general.progress.judged);
    Ok((Conclusion::Passes(Some(trial.examiner.annotate(ran, finding)?.into())), reason))
}

fn interrupted() -> Judged {
    (Conclusion::Stale, "the check was interrupted".to_owned())
}

impl Trial<'_> {
    /// Its guide is asked at each of its first `asks` steps.
    fn plan(&self, number: u64, asks: u64) -> RunPlan {
        let window = Window { steering: Steering::Everywhere, ..Window::whole(asks) };
        RunPlan {
            number,
            role: self.role,
            random: Random::new(0, !number),
            reference: self.first.reference,
            max_delay: self.examiner.search.max_delay,
            ..RunPlan::new(&self.examiner.knowledge, self.examiner.runner.limits, PACE, window)
        }
    }

    fn add_points(&mut self, places: impl IntoIterator<Item = Place>) {
        let knowledge = Arc::make_mut(&mut self.examiner.knowledge);
        knowledge.version += 1;
        knowledge.racing.extend(places);
    }

    /// Sees what the new build does, and so where the old places are. Also says of each whether its code still runs.
    fn find_route(&mut self, schedule: &Schedule) -> Result<(Route, Vec<bool>)> {
        let runner = &mut self.examiner.runner;
        let mut engine = runner.quick()?;
        if self.first.progress.size.processes > 1 {
            engine.reserve_numbers(&self.first.knowledge.modules);
            runner.finish(&mut engine, &mut runner.pacer())?;
        }
        let space = engine.all_modules();
        drop(engine);
        self.add_points(self.first.knowledge.shared.iter().copied());
        for number in 0..SURVEYS {
            self.survey.rng = (number > 0).then(|| Random::new(0, number));
            self.examiner.runner.run(self.plan(number, STEPS_SURVEYED), Some(&mut self.survey))?;
        }
        let essential = essential_sites(schedule);
        let sites: Vec<&Site> = schedule.sites.iter().chain(&essential).collect();
        let lines =
            Lines::find(&space, &sites.iter().map(|site| site.source.fingerprint).collect());
        let route =
            Route::new(schedule, anchors::resolve_all(&sites, &lines, &self.survey.sighted));
        self.add_points(lines.accesses(&space, &route.anchors));
        let knowledge = Arc::make_mut(&mut self.examiner.knowledge);
        knowledge.shared.extend(&knowledge.racing);
        let code: Vec<Vec<Place>> =
            route.anchors.iter().map(|anchor| lines.code_of(&space, anchor)).collect();
        Ok((route, reached(&mut self.examiner.runner, &self.examiner.knowledge, &code)?))
    }

    /// Follows the route once as closely as can be, and then with more and more freedom.
    fn follow(&mut self, route: &Route) -> Result<ControlFlow<Judged, Followed>> {
        let on_line = |anchor| {
            self.survey.sighted.iter().filter(move |site| Anchor::is_on_line(anchor, site))
        };
        let is_loose = |anchor| !on_line(anchor).any(|site| Anchor::has_operation_of(anchor, site));
        let mut loose: Vec<bool> = route.anchors.iter().map(is_loose).collect();
        let visited = route.anchors.iter().map(|anchor| on_line(anchor).next().is_some()).collect();
        let (mut followed, began) = (Followed { forced: None, visited, judged: 0 }, Instant::now());
        let time = self.examiner.search.time.unwrap_or(Duration::MAX);
        for number in (0..=NEARBY_RUNS).take_while(|_| began.elapsed() < time) {
            if number == NEARBY_RUNS / 2 {
                loose.fill(true);
            }
            let mut carry = Carry::new(route, &loose, (number > 0).then(|| Random::new(1, number)));
            let run = self.examiner.runner.run(self.plan(number, MAX_STEPS), Some(&mut carry))?;
            followed.judged += u64::from(run.verdict == Verdict::Passed);
            followed.visited.iter_mut().zip(&carry.visited).for_each(|(ever, now)| *ever |= now);
            match (&run.verdict, run.bug) {
                (Verdict::Failed(failure), Some(bug)) => {
                    let how = match number {
                        0 => "the schedule was carried over",
                        _ => "found close to the carried-over schedule",
                    };
                    let bug = self.examiner.examine(bug, Some(SHRINK_TIME), &mut ())?;
                    let judged = (Conclusion::Fails(Box::new(bug)), format!("{failure}; {how}"));
                    return Ok(ControlFlow::Break(judged));
                }
                (Verdict::Passed, _) if followed.forced.is_none() => {
                    followed.forced = run.schedule.zip(how_it_went(
                        &carry,
                        number == 0 && route.is_exact && !carry.was_sampled,
                    ))
                }
                (Verdict::Interrupted, _) => return Ok(ControlFlow::Break(interrupted())),
                _ => {}
            }
        }
        Ok(ControlFlow::Continue(followed))
    }
}

/// Only a run that `is_faithful` to the route shows anything about the saved order itself.
fn how_it_went(carry: &Carry, is_faithful: bool) -> Option<String> {
    match &carry.held_back {
        None if !carry.was_forced() => None,
        _ if !is_faithful => Some(
            "threads were switched at its places, though not provably in the saved order"
                .to_owned(),
        ),
        Some((thread, at)) => Some(format!(
            "synchronisation now rules the ordering out (thread {thread} has to wait at {at})"
        )),
        None => Some("the ordering was forced without harm".to_owned()),
    }
}

/// Why the schedule does not belong to this program. An unshrunk recording preempts in many places
/// that do not matter, so most of them are enough.
fn unfound(
    essential: &[Anchor],
    still_run: &[bool],
    all: &[Anchor],
    needs_all: bool,
) -> Option<String> {
    let (mut lost, mut found) = (Vec::new(), Vec::new());
    for (anchor, runs) in essential.iter().zip(still_run).filter(|(anchor, _)| !anchor.is_end()) {
        if anchor.new.is_some() || *runs { found.push(anchor) } else { lost.push(anchor) }
    }
    let is_named = |anchor: &&Anchor| {
        anchor.new.is_some()
            && (!anchor.old.variable.is_empty() || anchor.old.source.fingerprint == 0)
    };
    let is_kin = found.iter().any(|anchor| anchor.by_text || is_named(anchor))
        || all.iter().any(|anchor| {
            anchor.by_text && !anchor.is_end() && anchor.old.source.function != "main"
        });
    let places: BTreeSet<String> = (if lost.is_empty() { &found } else { &lost })
        .iter()
        .map(|anchor| anchor.old.source.to_string())
        .collect();
    let places = places.into_iter().take(4).collect::<Vec<_>>().join(", ");
    if !is_kin && places.is_empty() {
        return Some(
            "it has no preemption, and none of its source lines is in this program".to_owned(),
        );
    }
    let too_many = if needs_all { !lost.is_empty() } else { lost.len() > found.len() };
    (too_many || !is_kin).then(|| format!("cannot find {places}: this build has no line with that text, and no such operation in that function"))
}

/// The finding with the new build's lines. Its addresses are the old build's, and are dropped.
fn moved(mut finding: Finding, anchors: &[Anchor]) -> Finding {
    for witness in finding.pair.iter_mut().chain(&mut finding.waits) {
        let source = anchors
            .iter()
            .find(|anchor| anchor.old == witness.site)
            .and_then(|anchor| anchor.new.clone());
        witness.circumstances = Default::default();
        witness.site = Site {
            source: source.unwrap_or_else(|| witness.site.source.clone()),
            operation: witness.site.operation.clone(),
            variable: witness.site.variable.clone(),
            ..Site::default()
        };
    }
    Finding { diagnosis: Default::default(), ..finding }
}
