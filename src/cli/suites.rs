//! `test`.

use std::collections::BTreeSet;
use std::io::IsTerminal;
use std::path::Path;
use std::time::{Duration, Instant};

use indicatif::{ProgressBar, ProgressDrawTarget, ProgressStyle};
use regex::Regex;

use super::args::{TestArgs, bytes};
use super::runs;
use super::suggestions::debug_command_in;
use crate::error::{Context, Error, Result};
use crate::report::{self, console, count, printable, seconds};
use crate::schedule::Schedule;
use crate::suite::reports::{self, JudgedTest};
use crate::suite::settings::{self, Known, Settings};
use crate::suite::{self, Races, SuiteOptions, Test, TestResult, TestVerdict};
use crate::suite::{Cache, Session};
use crate::sys::requests;
use crate::tracee::{Launch, cpu_count, find_program};

fn list(args: &TestArgs) -> Result<Vec<Test>> {
    let environment = bytes(&args.run.environment);
    if let Some(build) = &args.meson {
        return Ok(suite::tests_inside(&suite::meson_tests(build, &environment)?, args.live));
    }
    match (&args.ctest, args.words.first()) {
        _ if args.cargo => {
            let (tests, doc_tests) = suite::cargo_tests(&args.words, &environment, args.live)?;
            if doc_tests > 0 {
                console::note(format!(
                    "left out {}, since rustdoc keeps no program to search",
                    count(doc_tests as u64, "doc test")
                ));
            }
            Ok(tests)
        }
        (Some(build), _) => Ok(suite::tests_inside(
            &suite::ctest_tests(build, args.build_config.as_deref(), &environment)?,
            args.live,
        )),
        (None, Some(program)) => {
            let launch = Launch {
                file: find_program(Path::new(program))?,
                arguments: bytes(&args.words),
                environment,
                ..Launch::default()
            };
            let name = Path::new(program).file_name().unwrap_or_default().to_string_lossy();
            suite::tests_of(Test::whole(name.into_owned(), launch), args.live)
        }
        (None, None) => Err(Error::new("there is nothing to test")
            .help("give --cargo, --ctest DIR, --meson DIR, or -- and a test program")),
    }
}

/// Prints each result as it comes. On a terminal, a bar below them shows what is running.
fn run_with_progress(tests: &[Test], options: &SuiteOptions, jobs: usize) -> Vec<TestResult> {
    let target = if std::io::stdout().is_terminal() {
        ProgressDrawTarget::stderr()
    } else {
        ProgressDrawTarget::hidden()
    };
    let style = ProgressStyle::with_template(
        "     Running [{elapsed:>8}] [{bar:24}] {pos}/{len} {wide_msg}",
    );
    let style = style.unwrap_or_else(|_| ProgressStyle::default_bar()).progress_chars("=> ");
    let bar = ProgressBar::with_draw_target(Some(tests.len() as u64), target).with_style(style);
    if !bar.is_hidden() {
        bar.enable_steady_tick(Duration::from_millis(200));
    }
    let mut running = BTreeSet::new();
    let mut tell = |test: &Test, result: Option<&TestResult>| {
        if let Some(result) = result {
            bar.inc(running.remove(&test.title()).into());
            // Those that an interrupt has kept from running are only counted.
            if result.runs > 0 || requests::pending().is_none() {
                let _ = bar.suspend(|| console::print(&reports::result_line(test, result)));
            }
        } else if !test.is_group && test.spent.is_none() {
            running.insert(test.title());
        }
        let names = if running.is_empty() {
            test.title()
        } else {
            Vec::from_iter(running.iter().cloned()).join(", ")
        };
        bar.set_message(printable(&names).replace('\n', " "));
    };
    let results = Session { tests, options, jobs, tell: &mut tell }.run();
    bar.finish_and_clear();
    results
}

/// The known failures of tests that have been searched without them. A finding counts as gone only after the whole suite.
fn gone<'a>(settings: &'a Settings, judged: &[JudgedTest], is_whole: bool) -> Vec<&'a Known> {
    let is_gone = |known: &&Known| match known.is_finding {
        true => {
            is_whole
                && judged
                    .iter()
                    .flat_map(|judged| &judged.findings)
                    .all(|finding| !finding.entries.contains(known))
        }
        false => judged.iter().find(|judged| judged.test.title() == known.subject).map_or(
            is_whole,
            |JudgedTest { result, .. }| {
                ![TestVerdict::Unjudged, TestVerdict::Skipped].contains(&result.verdict)
                    && result.failures().all(|failure| failure.cause.as_ref() != Some(&known.cause))
            },
        ),
    };
    settings.known.iter().filter(is_gone).collect()
}

fn status(judged: &[JudgedTest], is_strict: bool) -> u8 {
    let is_red = |judged: &JudgedTest| {
        judged
            .result
            .failures()
            .any(|failure| !failure.is_known && (is_strict || !failure.verdict.is_mild()))
            || (is_strict && judged.findings.iter().any(|finding| !finding.is_known))
    };
    match () {
        () if judged.iter().any(is_red) => 1,
        () if judged.iter().any(|judged| judged.result.verdict == TestVerdict::Unjudged) => 125,
        () => 0,
    }
}

pub fn test(args: &TestArgs) -> Result<u8> {
    let filter = args
        .filter
        .as_deref()
        .map(Regex::new)
        .transpose()
        .context("the pattern for --filter is not valid")?;
    let outputs = args.junit.iter().chain(&args.html).chain(&args.run.report);
    runs::check_outputs(
        outputs,
        Path::new(args.words.first().map_or("".as_ref(), |word| word.as_os_str())),
    )?;
    let (races, settings, all) = (Races::open(&args.races)?, Settings::open()?, list(args)?);
    let mut tests = suite::select(&all, filter.as_ref(), args.shard)?;
    args.fail_on_output.iter().try_for_each(|pattern| {
        tests.iter_mut().try_for_each(|test| test.judge.also_fail_on(pattern))
    })?;
    // A project's folder is its own, where one program may share it with others.
    if args.words.is_empty() {
        for orphan in races.orphans(&all) {
            console::warn(format!(
                "{}.bin belongs to no test, and is not checked; rename it with its test, or remove it",
                orphan.display()
            ));
        }
    }
    let options = SuiteOptions {
        time: args.time,
        deadline: args.total.map(|total| Instant::now() + total),
        settings,
        cache: Cache::new(&args.cache, args.fresh),
        seed: args.seed,
        max_delay: args.max_delay,
        vary: args.vary.unwrap_or(crate::schedule::Freedoms::ALL),
        timeout: args.run.timeout,
        live: args.live,
        races,
    };
    crate::peers::adopt_servers();
    let (began, jobs) = (Instant::now(), args.jobs.map_or_else(cpu_count, |jobs| jobs as usize));
    let label = console::paint(&format!("{:>12}", "Starting"), console::BOLD, &std::io::stdout());
    let each = args
        .time
        .or(options.settings.usual.time)
        .or(args.total.is_none().then_some(suite::USUAL_TIME));
    let budgets = [
        each.map(|time| format!(", searching each for up to {}", seconds(time))),
        args.total.map(|total| format!(", in {} all told", seconds(total))),
    ];
    console::print(&format!(
        "{label} {}{}\n",
        count(tests.len() as u64, "test"),
        budgets.into_iter().flatten().collect::<String>()
    ))?;
    let results = run_with_progress(&tests, &options, jobs);
    let command = |test: &Test, schedule: &Schedule, path: &Path| {
        debug_command_in(
            test.launch.folder.as_deref(),
            &test.launch.file,
            path,
            schedule.header.as_ref(),
            args.live.files,
        )
    };
    let findings = reports::tell_findings(&tests, &results, &options, command);
    let mut judged = Vec::new();
    for ((test, result), findings) in tests.iter().zip(results).zip(findings) {
        let saved =
            [&result].into_iter().chain(&result.others).map(|failure| failure.saved.as_ref());
        let commands = saved
            .map(|saved| saved.map(|(bug, path)| command(test, &bug.schedule, path)))
            .collect();
        judged.push(JudgedTest { test, result, commands, findings });
    }
    // A file that cannot be written must not keep the others from being.
    let saved = [
        args.run
            .report
            .as_ref()
            .map(|path| report::json::save(path, &reports::suite_json(&judged))),
        args.junit.as_ref().map(|path| reports::save_junit(&judged, path)),
        args.html.as_ref().map(|path| reports::save_page(&judged, path)),
    ];
    if std::env::var_os("GITHUB_ACTIONS").is_some_and(|value| value == "true") {
        console::print(&reports::annotations(&judged))?;
    }
    let is_whole =
        args.words.len() <= 1 && tests.len() == all.len() && requests::pending().is_none();
    console::print(&reports::closing_text(
        &judged,
        &gone(&options.settings, &judged, is_whole),
        began.elapsed(),
    ))?;
    saved.into_iter().flatten().collect::<Result<()>>()?;
    if args.accept {
        let news = Vec::from_iter(BTreeSet::from_iter(judged.iter().flat_map(JudgedTest::news)));
        options.settings.accept(&news)?;
        console::print(&format!(
            "Added {} to {}\n",
            count(news.len() as u64, "known cause"),
            settings::FILE
        ))?;
        return Ok(0);
    }
    Ok(status(&judged, args.strict))
}
