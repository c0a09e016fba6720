//! `replay --carry-over`: a schedule of another build, moved onto this one.

use std::path::PathBuf;
use std::time::Duration;

use crate::check::{Check, Conclusion};
use crate::engine::Live;
use crate::error::{Error, Result};
use crate::explore::Judge;
use crate::peers::PeerPlan;
use crate::replay::Subject;
use crate::report::console;
use crate::schedule::Schedule;

/// If a recording's standard input was a file and ours is one, a way to open it for each run.
pub fn stdin_file(schedule: &Schedule) -> Option<PathBuf> {
    let path = PathBuf::from(format!("/proc/{}/fd/0", std::process::id()));
    schedule.header.as_ref()?.start.stdin_file.map(|_| path).filter(|path| path.is_file())
}

pub fn carry_over(
    subject: &Subject,
    schedule: Schedule,
    timeout: Option<Duration>,
    live: Live,
) -> Result<Schedule> {
    let criteria =
        schedule.finding.as_ref().map(|finding| finding.criteria.clone()).unwrap_or_default();
    let checked = Check {
        subject,
        judge: Judge::new(criteria)?,
        searches_everywhere: true,
        search_time: crate::check::SEARCH_TIME,
        jobs: crate::tracee::cpu_count(),
        timeout,
        max_delay: None,
        vary: crate::schedule::Freedoms::ALL,
        live,
        peers: PeerPlan::once_unless(live.network),
        start: None,
        stdin_file: stdin_file(&schedule),
    }
    .run(schedule.clone())?;
    let carried = match checked.conclusion {
        Conclusion::Stale => {
            return Err(Error::new(format!(
                "the schedule cannot be carried over to this build: {}",
                checked.reason
            )));
        }
        Conclusion::Fails(bug) if checked.carried_over => bug.schedule,
        Conclusion::Passes(Some(forced)) => *forced,
        _ => return Ok(schedule),
    };
    console::note(format!(
        "carried over to this build, so this is not the recorded run: {}",
        checked.reason
    ));
    Ok(carried)
}
