//! `explore` and `shrink`.

use std::io::IsTerminal;
use std::path::Path;
use std::rc::Rc;
use std::time::Duration;

use serde_json::{Value, json};

use super::args::{ExploreArgs, FailureArgs, ShrinkArgs, bytes};
use super::carry_over::stdin_file;
use super::findings::Findings;
use super::suggestions::program_for_replay;
use super::{runs, schedules};
use crate::engine::Setup;
use crate::error::{Error, Result};
use crate::explain::silent_bugs;
use crate::explain::{Examiner, SHRINK_TIME};
use crate::explore::native;
use crate::explore::{Bug, Found, Judge, Rerun, Search, Size, Watcher, summary};
use crate::machine::{InputSource, SharedStdin};
use crate::replay::Subject;
use crate::report::{self, console, count, phrases};
use crate::schedule::{Criteria, Freedom, Freedoms};
use crate::sys::requests;
use crate::tracee::{cpu_count, pin_to_cpu};

/// How long a search with no budget lasts: about as long as a person waits for a command.
const USUAL_TIME: Duration = Duration::from_secs(20);

/// The runs of the search for a short way to a recording's failure: a few seconds for a small
/// program.
const SHORTCUT_RUNS: u64 = 2000;

/// The flags, on top of what a schedule says of its own failure.
pub fn criteria(flags: &FailureArgs, stored: Option<&Criteria>) -> Criteria {
    let stored = stored.cloned().unwrap_or_default();
    Criteria {
        expected_exit: flags.expect_exit.unwrap_or(stored.expected_exit),
        fail_on_output: flags.fail_on_output.clone().or(stored.fail_on_output),
        expect_same_output: flags.expect_same_output || stored.expect_same_output,
    }
}

/// A program whose output must not differ keeps the machine that it may print, unless the user says otherwise.
pub fn freedoms(flags: &FailureArgs) -> Freedoms {
    flags.vary.unwrap_or_else(|| {
        Freedoms::ALL.retain(|kind| !flags.expect_same_output || !Freedom::AT_START.contains(&kind))
    })
}

fn plan(args: &ExploreArgs) -> Result<Search> {
    let launch = runs::launch(&args.invocation, &args.run)?.without_backtraces();
    runs::check_outputs(
        [&args.output].into_iter().chain(&args.run.report).chain(&args.html),
        &launch.file,
    )?;
    let stdin = if std::io::stdin().is_terminal() {
        SharedStdin::default()
    } else {
        SharedStdin::new(requests::interruptible_stdin())
    };
    let setup = Setup {
        environment: launch.environment.clone(),
        launch,
        seed: Some(args.seed),
        supply: InputSource::with_stdin(stdin),
        live_children: args.live_children,
        ..Setup::default()
    }
    .isolated(args.failure.live);
    Ok(Search {
        strategy: args.strategy.clone(),
        bound: args.bound,
        seed: args.seed,
        jobs: args.jobs.map_or_else(cpu_count, |jobs| jobs as usize),
        shard: args.shard.map_or((0, 1), |(part, parts)| (part % parts, parts)),
        runs: args.runs,
        time: args.time.or(args.runs.is_none().then_some(USUAL_TIME)),
        max_delay: args.failure.max_delay,
        vary: freedoms(&args.failure),
        wants_a_pass: true,
        ..Search::new(setup, Judge::new(criteria(&args.failure, None))?, args.run.timeout)
    })
}

/// What `explore` ends with.
struct SearchResult {
    /// The failure that has been saved, and the number of its run.
    saved: Option<(u64, Bug)>,
    /// Why no run counts as judged.
    error: Option<Error>,
}

/// Shrinks and presents the confirmed failure, unless it is prep-gdb's own doing.
fn conclude_failure(
    args: &ExploreArgs,
    search: &Search,
    found: &Found,
    findings: &mut Findings,
    number: u64,
    mut bug: Bug,
) -> Result<SearchResult> {
    let progress = &found.progress;
    let native = (progress.survivors == 0 && requests::pending().is_none())
        .then(|| native::compare(search, found, &bug.failure))
        .transpose()?;
    let is_ours =
        native.as_ref().is_some_and(|native| native.blames_us(search, found, &bug.failure));
    let shrink_time =
        (!args.no_shrink && !is_ours).then(|| args.shrink_time.unwrap_or(SHRINK_TIME));
    if requests::pending().is_none() {
        shrink_time.into_iter().for_each(|time| findings.begin_shrinking(time));
        bug = Examiner::new(search, found)?.examine(bug, shrink_time, findings)?;
    }
    let headline =
        format!("run {number} failed with {} ({})", bug.failure, summary::pace(progress));
    findings.present(&bug, &headline, args.html.as_deref())?;
    let opinion = native.map(|native| summary::second_opinion(&native, found, is_ours));
    opinion.iter().filter(|_| !is_ours).for_each(console::note);
    Ok(SearchResult {
        saved: Some((number, bug)),
        error: opinion.filter(|_| is_ours).map(Error::from),
    })
}

fn conclude(
    args: &ExploreArgs,
    search: &Search,
    found: &Found,
    findings: &mut Findings,
) -> Result<SearchResult> {
    let interrupted = requests::pending().is_some();
    let unconfirmed = count(found.unconfirmed_runs, "failure");
    match (&found.failure, &found.unconfirmed) {
        (Some(run), earlier) => {
            if let Some((earlier, _)) = earlier {
                console::note(format!(
                    "{unconfirmed} did not repeat in a replay, the first in run {}; the search went on",
                    earlier.number
                ));
            }
            conclude_failure(args, search, found, findings, run.number, run.bug.clone())
        }
        (None, Some((run, why))) => {
            let headline = format!(
                "run {} failed with {} ({})",
                run.number,
                run.bug.failure,
                summary::pace(&found.progress)
            );
            findings.present(&run.bug, &headline, args.html.as_deref())?;
            console::warn(match interrupted && found.unconfirmed_runs == 1 {
                true => "the search was interrupted before a replay had confirmed this failure"
                    .to_owned(),
                false => format!(
                    "{unconfirmed} did not repeat under the same schedule, and so may depend on something outside the program. In the replay of the saved one, {why}"
                ),
            });
            Ok(SearchResult { saved: Some((run.number, run.bug.clone())), error: None })
        }
        (None, None) => {
            findings.clear();
            if let Some(why) = summary::unsearched(search, found, interrupted) {
                return Ok(SearchResult { saved: None, error: Some(why.into()) });
            }
            summary::caveat(found).into_iter().for_each(console::warn);
            console::say(summary::no_failure(
                found,
                &summary::unwatched(found),
                search.max_delay,
                interrupted,
            ));
            Ok(SearchResult { saved: None, error: None })
        }
    }
}

fn bug_json(bug: &Bug, output: &Path) -> Value {
    let mut result = report::json::common(bug.schedule.outcome(), bug.schedule.tally);
    (result["failure"], result["schedule"]) =
        (json!(bug.failure.to_string()), json!(output.to_string_lossy()));
    report::json::add_provenance(&mut result, &bug.provenance);
    report::json::add_explanation(&mut result, bug.schedule.finding.as_ref());
    result
}

fn search_json(found: &Found, conclusion: &SearchResult, output: &Path) -> Value {
    let (progress, unwatched) = (&found.progress, summary::unwatched(found));
    let mut result = match &conclusion.saved {
        Some((_, bug)) => bug_json(bug, output),
        None => report::json::common(None, progress.size),
    };
    for (key, value) in [
        ("runs", json!(progress.runs)),
        ("judged", json!(if conclusion.error.is_some() { 0 } else { progress.judged })),
        ("passes", json!(progress.passes)),
        ("cut", json!(progress.cut)),
        ("total_switches", json!(progress.switches)),
        ("first_failure", json!(conclusion.saved.as_ref().map(|(number, _)| number))),
        (
            "first_failure_seconds",
            json!(
                progress
                    .failed_after
                    .filter(|_| conclusion.saved.is_some())
                    .map(|time| time.as_secs_f64())
            ),
        ),
        ("seconds", json!(progress.elapsed.as_secs_f64())),
        ("interleavings", json!(progress.interleavings())),
        ("exhausted", json!(summary::is_complete(found, &unwatched))),
        ("unwatched", json!(unwatched)),
        ("deciding", result.get("deciding").cloned().unwrap_or(json!([]))),
        ("needs", result.get("needs").cloned().unwrap_or(json!([]))),
        ("delay", result.get("delay").cloned().unwrap_or(json!(0))),
    ] {
        result[key] = value;
    }
    result
}

pub fn explore(args: &ExploreArgs) -> Result<u8> {
    let search = plan(args)?;
    let file = &search.setup.launch.file;
    let mut findings = Findings::new(
        program_for_replay(Path::new(&args.invocation.words[0]), file),
        file,
        &args.output,
        args.failure.live.files,
    );
    let (found, ended) = search.run_until_error(&mut findings)?;
    findings.suspend(|| found.notes.iter().for_each(console::note));
    let silent = if ended.is_ok() { silent_bugs(&search, &found)? } else { Vec::new() };
    let conclusion = match ended {
        Ok(()) => conclude(args, &search, &found, &mut findings)?,
        Err(error) => SearchResult { saved: None, error: Some(error) },
    };
    // The explanation of a failure has said more of its own lines.
    let deciding = conclusion.saved.iter().flat_map(|(_, bug)| bug.deciding());
    let told = Vec::from_iter(deciding.map(|witness| witness.site.innermost()));
    let news = (1..)
        .zip(silent.iter().filter(|bug| !bug.places().iter().any(|place| told.contains(place))));
    let news =
        news.map(|(nth, bug)| findings.present_silent(bug, nth)).collect::<Result<Vec<_>>>()?;
    if let Some(path) = &args.run.report {
        let mut result = search_json(&found, &conclusion, &args.output);
        result["findings"] = json!(news);
        report::json::save(path, &result)?;
    }
    conclusion
        .error
        .map_or(Ok(u8::from(conclusion.saved.is_some() || (args.strict && !news.is_empty()))), Err)
}

pub fn shrink(args: &ShrinkArgs) -> Result<u8> {
    schedules::check_order(&args.pair.program, &args.pair.schedule)?;

    let subject = Subject {
        program: args.pair.program.clone(),
        environment: bytes(&args.run.environment),
        ..Subject::default()
    };
    let (schedule, name) = (
        Rc::new(subject.own_part(schedules::open(&args.pair.schedule)?)?),
        args.pair.schedule.display(),
    );
    let setup = Setup {
        supply: InputSource::of(&schedule),
        stdin_file: stdin_file(&schedule),
        ..subject.setup(&schedule)?
    }
    .isolated(args.failure.live);
    let file = setup.launch.file.clone();
    runs::check_outputs([&args.output].into_iter().chain(&args.run.report), &file)?;
    let judge = Judge::new(criteria(
        &args.failure,
        schedule.finding.as_ref().map(|finding| &finding.criteria),
    ))?;
    let max_delay = args.failure.max_delay;
    let mut search = Search {
        jobs: cpu_count(),
        max_delay,
        vary: freedoms(&args.failure)
            .retain(|kind| schedule.provenance().is_some_and(|known| known.needs(kind))),
        ..Search::new(setup, judge, args.run.timeout)
    };
    pin_to_cpu();
    let replayed = match search.rerun(&schedule)? {
        Rerun::Failed(bug) => *bug,
        Rerun::Diverged(divergence) => {
            console::error(divergence);
            return Ok(123);
        }
        Rerun::Unjudged => {
            return Err(Error::new(format!(
                "the replay of {name} was interrupted, or did not end in time"
            ))
            .help("give it more with --timeout"));
        }
        Rerun::Passed => {
            return Err(Error::new(format!("{name} does not fail, so there is nothing to shrink"))
                .help("say what counts as a failure with --fail-on-output, --expect-exit or --expect-same-output"));
        }
    };
    let mut findings =
        Findings::new(&args.pair.program, &file, &args.output, args.failure.live.files);
    let (time, began) = (args.shrink_time.unwrap_or(SHRINK_TIME), std::time::Instant::now());
    findings.begin_shrinking(time);
    // A search finds the same failure with few switches far sooner than editing a long recording does.
    (search.wanted, search.runs, search.time) =
        (Some(replayed.failure.clone()), Some(SHORTCUT_RUNS), Some(time / 3));
    let found = search.run(&mut ())?;
    let mut examiner = Examiner::new(&search, &found)?;
    let mut examine = |bug: Bug, findings: &mut dyn Watcher| {
        let bug = Bug { found_with: replayed.found_with, ..bug };
        examiner.examine(bug, Some(time.saturating_sub(began.elapsed())), findings)
    };
    let searched =
        found.failure.as_ref().map(|run| examine(run.bug.clone(), &mut findings)).transpose()?;
    let excess = replayed.provenance.delay.as_ref().filter(|delay| {
        max_delay.is_some_and(|most| Duration::from_nanos(delay.nanoseconds) > most)
    });
    let bug = match (searched.filter(|bug| Size::of(bug) <= Size::of(&replayed)), excess) {
        (Some(bug), _) => bug,
        (None, None) => examine(replayed.clone(), &mut findings)?,
        (None, Some(delay)) => {
            return Err(Error::new(format!(
                "the failure {}, which is more than --max-delay, and no schedule within that was found to fail",
                phrases::delay(delay)
            )));
        }
    };
    findings.present(&bug, &format!("the run fails with {}", bug.failure), None)?;
    if let Some(path) = &args.run.report {
        report::json::save(path, &bug_json(&bug, &args.output))?;
    }
    Ok(0)
}
