//! `check`, and `replay --carry-over`.

use std::path::{Path, PathBuf};
use std::sync::atomic::{AtomicUsize, Ordering};
use std::sync::mpsc;
use std::time::{Duration, Instant};

use serde_json::json;

use super::args::{CheckArgs, bytes};
use super::carry_over::stdin_file;
use super::suggestions::debug_command;
use super::{runs, schedules, searches};
use crate::check::{Check, Conclusion};
use crate::error::{Context, Error, Result};
use crate::explain::bug_on_one_screen;
use crate::explore::Judge;
use crate::files::note_own_file;
use crate::peers::PeerPlan;
use crate::replay::{Subject, find_images};
use crate::report::junit::Case;
use crate::report::{self, console, count, printable};
use crate::schedule::{Format, Schedule};
use crate::tracee::{cpu_count, pin_to_cpu};

/// When a folder of schedules is checked, files with these endings are passed over.
const OTHER_FILES: [&str; 14] = [
    "md", "rst", "html", "json", "png", "c", "cc", "cpp", "h", "rs", "sh", "log", "earlier", "toml",
];

fn collect(path: &Path, depth: u32, found: &mut Vec<PathBuf>) -> Result<()> {
    if !path.is_dir() {
        found.push(path.to_owned());
        return Ok(());
    }
    let entries =
        std::fs::read_dir(path).with_context(|| format!("cannot read {}", path.display()))?;
    let mut inside: Vec<PathBuf> = entries.flatten().map(|entry| entry.path()).collect();
    inside.sort();
    for entry in inside {
        let name = entry.file_name().unwrap_or_default().to_string_lossy();
        let is_other = name.starts_with(['.'])
            || name.starts_with("README")
            || entry.extension().is_some_and(|end| OTHER_FILES.iter().any(|other| end == *other));
        if !is_other && (entry.is_file() || (entry.is_dir() && depth < 32 && !entry.is_symlink())) {
            collect(&entry, depth + 1, found)?;
        }
    }
    Ok(())
}

fn check_one(
    args: &CheckArgs,
    (subject, peers): (&Subject, &PeerPlan),
    path: &Path,
    saved: &Path,
    jobs: usize,
) -> Result<Case> {
    note_own_file(path);
    let began = Instant::now();
    let (schedule, format) = Schedule::open_with_format(path)?;
    let criteria = searches::criteria(
        &args.failure,
        schedule.finding.as_ref().map(|finding| &finding.criteria),
    );
    let checked = Check {
        subject,
        judge: Judge::new(criteria)?,
        searches_everywhere: true,
        search_time: crate::check::SEARCH_TIME,
        jobs,
        timeout: args.run.timeout,
        max_delay: args.failure.max_delay,
        vary: searches::freedoms(&args.failure),
        live: args.failure.live,
        peers: peers.clone(),
        start: None,
        stdin_file: stdin_file(&schedule),
    }
    .run(schedule)?;
    let mut case = Case::stale(&args.program, path, checked.reason);
    let current = match &checked.conclusion {
        Conclusion::Stale => None,
        Conclusion::Passes(forced) => {
            case.verdict = "passes";
            forced.as_deref()
        }
        Conclusion::Fails(bug) => {
            let debugged = if checked.carried_over { saved } else { path };
            if checked.carried_over {
                std::fs::create_dir_all(&args.save_to)
                    .with_context(|| format!("cannot write {}", args.save_to.display()))?;
                bug.schedule.save(saved, Format::Bin)?;
            }
            let images = find_images(&bug.schedule, Some(&subject.file()?), path);
            let explanation = bug_on_one_screen(bug, &images);
            if !bug.provenance.confirmed {
                case.reason += "; it did not repeat in a replay";
            }
            case.details = format!(
                "{explanation}To open it in GDB:\n  {}\n",
                debug_command(
                    &args.program,
                    debugged,
                    bug.schedule.header.as_ref(),
                    args.failure.live.files
                )
            );
            case.finding = bug.schedule.finding.clone();
            (case.verdict, case.saved) = ("fails", Some(debugged.to_owned()));
            Some(&bug.schedule)
        }
    };
    if let Some(current) = current.filter(|_| args.update && checked.carried_over) {
        current.save(path, if format == Format::Steps { Format::Text } else { format })?;
        case.reason += "; updated";
    }
    Ok(Case { took: began.elapsed(), ..case })
}

/// Where the failure of each schedule would be saved. No two have the same name.
fn saved_names(folder: &Path, paths: &[PathBuf]) -> Vec<PathBuf> {
    let name = |(index, path): (usize, &PathBuf)| {
        let mut stem = path.file_stem().unwrap_or_default().to_owned();
        let clashes = paths[..index].iter().any(|other| other.file_stem() == path.file_stem())
            || path.parent() == Some(folder);
        stem.push(if clashes { format!("-{}.bin", index + 1) } else { ".bin".to_owned() });
        folder.join(stem)
    };
    paths.iter().enumerate().map(name).collect()
}

fn summary(cases: &[Case], took: Duration) -> String {
    let (mut text, stdout) = (String::new(), std::io::stdout());
    let failed: Vec<&Case> = cases.iter().filter(|case| case.verdict != "passes").collect();
    if !failed.is_empty() {
        text += "\nfailures:\n";
        text.extend(failed.iter().map(|case| {
            printable(&format!(
                "\n---- {} {} ----\n{}\n{}",
                case.name, case.verdict, case.reason, case.details
            ))
            .into_owned()
        }));
    }
    let number = |verdict: &str| cases.iter().filter(|case| case.verdict == verdict).count();
    let result = if failed.is_empty() {
        console::paint("ok", console::GREEN, &stdout)
    } else {
        console::paint("FAILED", console::RED, &stdout)
    };
    text + &format!(
        "\ntest result: {result}. {} passed; {} failed; {} stale; finished in {:.2}s\n",
        number("passes"),
        number("fails"),
        number("stale"),
        took.as_secs_f64()
    )
}

pub fn check(args: &CheckArgs) -> Result<u8> {
    let began = Instant::now();
    let subject = Subject {
        program: args.program.clone(),
        environment: bytes(&args.run.environment),
        ..Subject::default()
    };
    let mut paths = Vec::new();
    args.schedules.iter().try_for_each(|path| {
        schedules::check_order(&args.program, path).and_then(|()| collect(path, 0, &mut paths))
    })?;
    runs::check_outputs(args.junit.iter().chain(&args.run.report), &subject.file()?)?;
    if paths.is_empty() {
        return Err(Error::new(format!("there is no schedule in {}", args.schedules[0].display())));
    }
    console::print(&format!("\nrunning {}\n", count(paths.len() as u64, "schedule")))?;
    let (saved, next, (done, results)) =
        (saved_names(&args.save_to, &paths), AtomicUsize::new(0), mpsc::channel());
    let jobs = args.jobs.map_or_else(cpu_count, |jobs| jobs as usize);
    let (at_once, peers) =
        (jobs.min(paths.len()), PeerPlan::once_unless(args.failure.live.network));
    let (mut cases, mut errors) = (Vec::new(), Vec::new());
    std::thread::scope(|scope| {
        for _ in 0..at_once {
            let (done, paths, saved, next, subject) =
                (done.clone(), &paths, &saved, &next, (&subject, &peers));
            scope.spawn(move || {
                pin_to_cpu();
                let mut indices = std::iter::repeat_with(|| next.fetch_add(1, Ordering::Relaxed))
                    .take_while(|&index| index < paths.len());
                indices.try_for_each(|index| {
                    done.send((
                        index,
                        check_one(args, subject, &paths[index], &saved[index], jobs / at_once),
                    ))
                    .ok()
                })
            });
        }
        drop(done);
        results.into_iter().try_for_each(|(index, result)| {
            let case = result.unwrap_or_else(|error| {
                errors.push(error.clone());
                Case::stale(
                    &args.program,
                    &paths[index],
                    format!("it could not be checked: {error}"),
                )
            });
            let colour = if case.verdict == "passes" { console::GREEN } else { console::RED };
            let why =
                if case.verdict == "passes" { format!(": {}", case.reason) } else { String::new() };
            let line = format!(
                "test {} ... {}{}\n",
                printable(&case.name),
                console::paint(case.verdict, colour, &std::io::stdout()),
                printable(&why)
            );
            cases.push((index, case));
            console::print(&line)
        })
    })?;
    cases.sort_by_key(|(index, _)| *index);
    let cases: Vec<Case> = cases.into_iter().map(|(_, case)| case).collect();
    console::print(&summary(&cases, began.elapsed()))?;
    if let Some(path) = &args.junit {
        report::junit::save("prep-gdb check", &cases, path)?;
    }
    if let Some(path) = &args.run.report {
        let result = |case: &Case| {
            let saved = case.saved.as_ref().map(|path| path.to_string_lossy().into_owned());
            let mut value = json!({"schedule": case.name, "verdict": case.verdict, "reason": case.reason, "saved": saved, "seconds": case.took.as_secs_f64()});
            report::json::add_explanation(&mut value, case.finding.as_ref());
            value
        };
        report::json::save(
            path,
            &json!({"results": cases.iter().map(result).collect::<Vec<_>>()}),
        )?;
    }
    errors
        .into_iter()
        .next()
        .map_or(Ok(u8::from(cases.iter().any(|case| case.verdict != "passes"))), Err)
}
