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
use crate::suite::reports::{self, JudgedTest};
use crate::suite::{self, Races, SuiteOptions, Test, TestEvent, TestResult, TestVerdict};
use crate::sys::requests;
use crate::tracee::{Launch, cpu_count, find_program};

fn list(args: &TestArgs) -> Result<Vec<Test>> {
    let environment = bytes(&args.run.environment);
    match (&args.ctest, args.words.first()) {
        _ if args.cargo => suite::cargo_tests(&args.words, &environment, args.live),
        (Some(build), _) => suite::ctest_tests(build, args.build_config.as_deref(), &environment),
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
            .help("give --cargo, --ctest DIR, or -- and a test program")),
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
    let (mut results, mut running) = (Vec::new(), BTreeSet::new());
    suite::run_all(tests, options, jobs, &mut |event| {
        match event {
            TestEvent::Began(index) => drop(running.insert(index)),
            TestEvent::Ended(index, result) => {
                running.remove(&index);
                bar.inc(1);
                // Those that an interrupt has kept from running are only counted.
                if result.runs > 0 || requests::pending().is_none() {
                    let _ = bar
                        .suspend(|| console::print(&reports::result_line(&tests[index], &result)));
                }
                results.push((index, result));
            }
        }
        let names: Vec<String> = running.iter().map(|&index| tests[index].title()).collect();
        bar.set_message(printable(&names.join(", ")).replace('\n', " "));
    });
    bar.finish_and_clear();
    results.sort_by_key(|(index, _)| *index);
    results.into_iter().map(|(_, result)| result).collect()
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
    let (races, all) = (Races::open(&args.races)?, list(args)?);
    let tests = suite::select(&all, filter.as_ref(), args.shard)?;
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
    console::print(&format!(
        "{label} {}, for up to {} each\n",
        count(tests.len() as u64, "test"),
        seconds(args.time)
    ))?;

    let mut judged = Vec::new();
    for (test, result) in tests.iter().zip(run_with_progress(&tests, &options, jobs)) {
        let Launch { file, folder, .. } = &test.launch;
        let command = result.saved.as_ref().map(|(bug, path)| {
            debug_command_in(
                folder.as_deref(),
                file,
                path,
                bug.schedule.header.as_ref(),
                args.live.files,
            )
        });
        judged.push(JudgedTest { test, result, command });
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
    console::print(&reports::closing_text(&judged, began.elapsed()))?;
    saved.into_iter().flatten().collect::<Result<()>>()?;
    let any = |verdict: TestVerdict| judged.iter().any(|judged| judged.result.verdict == verdict);
    Ok(match () {
        () if any(TestVerdict::Fails) || any(TestVerdict::AlwaysFails) => 1,
        () if any(TestVerdict::Unjudged) => 125,
        () => 0,
    })
}
