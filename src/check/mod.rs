//! Running a saved failure against today's build.
//!
//! The same build replays it. Any other gets the schedule carried over: see [`rebuilt`].

mod anchors;
mod carry;
mod reach;
mod rebuilt;

use std::rc::Rc;
use std::time::Duration;

use crate::engine::{Live, Setup};
use crate::error::Result;
use crate::explain::Examiner;
use crate::explore::{Bug, Judge, Rerun, Search};
use crate::files::SharedOverlay;
use crate::machine::InputSource;
use crate::peers::PeerPlan;
use crate::replay::{Match, Subject};
use crate::schedule::{Delay, Freedoms, Schedule, Variation};

/// For a slow program, each search of a check ends after this long.
pub const SEARCH_TIME: Duration = Duration::from_secs(10);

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
    pub judge: Judge,
    /// On another build, a general search follows the one around the schedule.
    pub searches_everywhere: bool,
    /// For each of the two.
    pub search_time: Duration,
    /// How many runs of a search it may make at once.
    pub jobs: usize,
    pub timeout: Option<Duration>,
    pub max_delay: Option<Duration>,
    /// What may vary. Of that, only what the schedule needs does.
    pub vary: Freedoms,
    pub live: Live,
    /// What its runs share with the others of this command.
    pub peers: PeerPlan,
    /// The files that an earlier test has left.
    pub start: Option<SharedOverlay>,
    pub stdin_file: Option<std::path::PathBuf>,
}

impl Check<'_> {
    fn search(&self, setup: Setup, schedule: &Schedule) -> Result<Search> {
        let mut setup = Setup {
            peers: self.peers.clone(),
            supply: InputSource::of(schedule),
            stdin_file: self.stdin_file.clone(),
            ..setup.isolated(self.live)
        };
        setup.files.start.clone_from(&self.start);
        let known = schedule.provenance().cloned().unwrap_or_default();
        let vary = self.vary.retain(|kind| known.needs(kind));
        setup.variation = known
            .variation
            .kinds()
            .filter(|&kind| vary.has(kind))
            .fold(Variation::default(), |kept, kind| kept.with(kind, known.variation[kind]));
        let search = Search::new(setup, self.judge.clone(), self.timeout);
        Ok(Search {
            time: Some(self.search_time),
            max_delay: self.max_delay,
            jobs: self.jobs,
            vary,
            ..search
        })
    }

    pub fn run(&self, schedule: Schedule) -> Result<Checked> {
        let schedule = Rc::new(self.subject.own_part(schedule)?);
        let is_same = schedule
            .header
            .as_ref()
            .map(|header| self.subject.compare(header))
            .transpose()?
            .is_none_or(|found| matches!(found, Match::Same { .. }));
        let is_too_long = |delay: &&Delay| {
            self.max_delay.is_some_and(|most| Duration::from_nanos(delay.nanoseconds) > most)
        };
        let mut excluded = schedule
            .provenance()
            .and_then(|known| known.delay.as_ref().filter(is_too_long).cloned());
        if is_same {
            let mut search = self.search(self.subject.setup(&schedule)?, &schedule)?;
            let checked = |conclusion: Conclusion, reason: String| {
                Ok(Checked { conclusion, reason, carried_over: false })
            };
            match search.rerun(&schedule) {
                Ok(Rerun::Failed(bug))
                    if bug.provenance.delay.iter().any(|delay| is_too_long(&delay)) =>
                {
                    excluded = bug.provenance.delay;
                }
                Ok(Rerun::Failed(bug)) => {
                    let reason = format!("{}, in an exact replay", bug.failure);
                    let is_explained = !bug.deciding().is_empty();
                    let bug = if is_explained {
                        *bug
                    } else {
                        Examiner::new(&search, &search.survey(3)?)?.examine(*bug, None, &mut ())?
                    };
                    return checked(Conclusion::Fails(Box::new(bug)), reason);
                }
                Ok(Rerun::Passed) if schedule.outcome().is_some() || schedule.has_directives => {
                    return checked(
                        Conclusion::Passes(None),
                        "the ordering was forced, in an exact replay, and nothing failed"
                            .to_owned(),
                    );
                }
                Ok(Rerun::Diverged(why)) if schedule.has_directives => {
                    return checked(Conclusion::Stale, why.to_string());
                }
                Err(error) if schedule.header.is_none() || self.peers.has_been_heard() => {
                    return Err(error);
                }
                // A library or an input file has changed.
                _ => {}
            }
        }
        let search = self.search(self.subject.setup_for_another_build(&schedule)?, &schedule)?;
        let (conclusion, reason) =
            rebuilt::check(search, &schedule, excluded.as_ref(), self.searches_everywhere)?;
        Ok(Checked { conclusion, reason, carried_over: true })
    }
}
