//! Running a saved failure against today's build.
//!
//! The same build replays it. Any other gets the schedule carried over by its source lines, then a
//! search around those lines, then a general one. It passes only if all its places were found and
//! reached, and nothing failed.

mod anchors;
mod carry;

use std::collections::BTreeSet;
use std::rc::Rc;
use std::sync::Arc;
use std::time::Duration;

use self::anchors::{Anchor, Lines, essential_sites};
use self::carry::{Carry, Route, Survey};
use crate::dice::Dice;
use crate::engine::{Setup, Supply};
use crate::error::Result;
use crate::explore::{Bug, Examiner, Finished, Judge, Order, Search, Verdict};
use crate::replay::{Match, Subject};
use crate::schedule::{Criteria, Finding, Schedule, Site};

/// How many runs show what a build does, search around the schedule, and search everywhere.
const SURVEYS: u64 = 8;
const NEARBY_RUNS: u64 = 100;
const GENERAL_RUNS: u64 = 600;
/// For a slow program, each of the two searches ends after this long.
const SEARCH_TIME: Duration = Duration::from_secs(10);

pub enum Conclusion {
    /// With the run that was forced, if the schedule was carried over.
    Passes(Option<Box<Schedule>>),
    Fails(Box<Bug>),
    Stale,
}

pub struct Checked {
    pub conclusion: Conclusion,
    pub reason: String,
    /// It was made from another build.
    pub carried_over: bool,
}

pub struct Check<'a> {
    pub subject: &'a Subject,
    pub criteria: Criteria,
    pub timeout: Option<Duration>,
    pub stdin_file: Option<std::path::PathBuf>,
}

impl Check<'_> {
    fn search(&self, setup: Setup, schedule: &Schedule) -> Result<Search> {
        let setup =
            Setup { supply: Supply::of(schedule), stdin_file: self.stdin_file.clone(), ..setup };
        Ok(Search::new(setup, Judge::new(self.criteria.clone())?, self.timeout))
    }

    pub fn run(&self, schedule: Schedule) -> Result<Checked> {
        let schedule = Rc::new(schedule);
        let is_same = schedule
            .header
            .as_ref()
            .map(|header| self.subject.compare(header))
            .transpose()?
            .is_none_or(|found| matches!(found, Match::Same { .. }));
        if is_same {
            let mut search = self.search(self.subject.setup(&schedule)?, &schedule)?;
            let checked = |conclusion, reason: String| {
                Ok(Checked { conclusion, reason, carried_over: false })
            };
            match search.replay(&schedule) {
                Ok((ran, Ok(Verdict::Failed(failure)))) => {
                    let found = search.survey(3)?;
                    let bug = Examiner::new(&search, &found)?.reduce(
                        ran,
                        &failure,
                        found.pass.as_ref(),
                        false,
                    )?;
                    return checked(
                        Conclusion::Fails(Box::new(bug)),
                        format!("{failure}, in an exact replay"),
                    );
                }
                Ok((_, Ok(Verdict::Passed)))
                    if schedule.outcome().is_some() || schedule.has_directives =>
                {
                    return checked(
                        Conclusion::Passes(None),
                        "the ordering was forced, in an exact replay, and nothing failed"
                            .to_owned(),
                    );
                }
                Ok((_, Err(why))) if schedule.has_directives => {
                    return checked(Conclusion::Stale, why.to_string());
                }
                Err(error) if schedule.header.is_none() => return Err(error),
                // A library or an input file has changed.
                _ => {}
            }
        }
        self.carry_over(&schedule)
    }

    fn carry_over(&self, schedule: &Schedule) -> Result<Checked> {
        let checked =
            |conclusion, reason: String| Ok(Checked { conclusion, reason, carried_over: true });
        let mut search = self.search(self.subject.setup_for_another_build(schedule)?, schedule)?;
        let first = search.survey(SURVEYS)?;
        search.judge.reference = first.reference;
        let mut examiner = Examiner::new(&search, &first)?;
        let mut knowledge = (*first.knowledge).clone();
        knowledge.racing.extend(&first.knowledge.shared);

        // What the new build does, and so where the old places are.
        let space = examiner.worker.lab.quick()?.space;
        let mut survey = Survey::default();
        let timeout = examiner.worker.lab.timeout;
        let order = |number: u64, knowledge: &Arc<_>| Order {
            number,
            seed: 0,
            profiling: false,
            systematic: false,
            knowledge: Arc::clone(knowledge),
            reference: first.reference,
            timeout,
        };
        knowledge.version += 1;
        let dense = Arc::new(knowledge.clone());
        for number in 0..SURVEYS {
            survey.dice = (number > 0).then(|| Dice::new(0, number));
            examiner.worker.run(order(number, &dense), &mut survey, false)?;
        }
        let essential = essential_sites(schedule);
        let sites: Vec<&Site> = schedule.sites.iter().chain(&essential).collect();
        let lines = Lines::find(
            &space,
            &sites.iter().map(|site| site.source.fingerprint).collect::<BTreeSet<u32>>(),
        );
        let route = Route::new(schedule, anchors::resolve_all(&sites, &lines, &survey.sighted));
        let (first_essential, needs_all) = (schedule.sites.len(), schedule.finding.is_some());
        if let Some(why) = unfound(&route.anchors[first_essential..], &route.anchors, needs_all) {
            return checked(Conclusion::Stale, why);
        }
        knowledge.version += 1;
        knowledge.racing.extend(lines.accesses(&space, &route.anchors));
        knowledge.shared.extend(&knowledge.racing);
        let dense = Arc::new(knowledge);
        examiner.knowledge = Arc::clone(&dense);

        let has_operation = |anchor: &Anchor| {
            survey
                .sighted
                .iter()
                .any(|site| anchor.is_on_line(site) && anchor.has_operation_of(site))
        };
        let mut loose: Vec<bool> =
            route.anchors.iter().map(|anchor| !has_operation(anchor)).collect();
        let is_sighted =
            |anchor: &Anchor| survey.sighted.iter().any(|site| anchor.is_on_line(site));
        let mut visited: Vec<bool> = route.anchors.iter().map(is_sighted).collect();
        let mut forced: Option<(Finished, String)> = None;
        let began = std::time::Instant::now();
        for number in (0..=NEARBY_RUNS).take_while(|_| began.elapsed() < SEARCH_TIME) {
            if number == NEARBY_RUNS / 2 {
                loose.fill(true);
            }
            let mut carry = Carry::new(&route, &loose, (number > 0).then(|| Dice::new(1, number)));
            let (run, _) = examiner.worker.run(order(number, &dense), &mut carry, false)?;
            visited.iter_mut().zip(&carry.visited).for_each(|(ever, now)| *ever |= now);
            match &run.verdict {
                Verdict::Failed(failure) => {
                    let how = if number == 0 {
                        "the schedule was carried over"
                    } else {
                        "found close to the carried-over schedule"
                    };
                    return checked(
                        Conclusion::Fails(Box::new(examiner.examine(
                            &run,
                            first.pass.as_ref(),
                            true,
                        )?)),
                        format!("{failure}; {how}"),
                    );
                }
                Verdict::Passed if forced.is_none() => {
                    forced = how_it_went(&carry).map(|how| (run, how))
                }
                Verdict::Interrupted => {
                    return checked(Conclusion::Stale, "the check was interrupted".to_owned());
                }
                _ => {}
            }
        }

        let general = Search {
            runs: Some(GENERAL_RUNS),
            time: Some(SEARCH_TIME),
            knowledge: Arc::clone(&first.knowledge),
            ..search.clone()
        }
        .run(&mut |_| {})?;
        if let Some(run) = &general.failure {
            let bug = Examiner::new(&search, &general)?.examine(
                run,
                general.pass.as_ref().or(first.pass.as_ref()),
                true,
            )?;
            let reason = format!("{}; found by a search, not by the schedule itself", bug.failure);
            return checked(Conclusion::Fails(Box::new(bug)), reason);
        }
        let essential = || {
            route
                .anchors
                .iter()
                .zip(&visited)
                .skip(first_essential)
                .filter(|(anchor, _)| !anchor.is_end())
        };
        let unreached = essential()
            .find(|(_, visited)| !**visited)
            .filter(|_| needs_all || essential().all(|(_, visited)| !visited));
        match (forced, unreached) {
            _ if crate::sys::requests::pending().is_some() => checked(Conclusion::Stale, "the check was interrupted".to_owned()),
            (_, Some((anchor, _))) => checked(Conclusion::Stale, format!("no thread reaches {} any more, so the schedule was not exercised", anchor.new.as_ref().unwrap_or(&anchor.old.source))),
            (None, _) => checked(Conclusion::Stale, "its places exist, but the threads do not come to them as they did, so the schedule was not exercised".to_owned()),
            (Some((run, how)), None) => {
                let finding = schedule.finding.clone().map(|finding| moved(finding, &route.anchors));
                let ran = examiner.schedule_of(&run)?.0;
                let reason = format!("{how}, and {} more runs found nothing", NEARBY_RUNS + general.progress.runs);
                checked(Conclusion::Passes(Some(examiner.annotate(Rc::new(ran), finding)?.into())), reason)
            }
        }
    }
}

fn how_it_went(carry: &Carry) -> Option<String> {
    match &carry.held_back {
        Some((thread, at)) => Some(format!(
            "synchronisation now rules the ordering out (thread {thread} has to wait at {at})"
        )),
        None => carry.was_forced().then(|| "the ordering was forced without harm".to_owned()),
    }
}

/// Why the schedule does not belong to this program. An unshrunk recording preempts in many places
/// that do not matter, so most of them are enough.
fn unfound(essential: &[Anchor], all: &[Anchor], needs_all: bool) -> Option<String> {
    let (lost, found): (Vec<&Anchor>, Vec<&Anchor>) =
        essential.iter().filter(|anchor| !anchor.is_end()).partition(|anchor| anchor.new.is_none());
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
        witness.site = Site {
            source: source.unwrap_or_else(|| witness.site.source.clone()),
            operation: witness.site.operation.clone(),
            variable: witness.site.variable.clone(),
            ..Site::default()
        };
    }
    finding
}
