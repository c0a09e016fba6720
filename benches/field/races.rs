//! Races of old versions of crates: whether the explanation leads to the function that the fix has changed.

use std::path::Path;

use crate::support::{Dir, finish};

/// Each driver of `testprogs/field`, and that function.
const RACES: [(&str, &str); 5] = [
    ("oneshot_close", "oneshot::State::set_complete"),
    ("arc_intern", "ArcIntern::drop"),
    ("channel_drop", "discard_all_messages"),
    ("deque_steal", "Stealer::steal_batch"),
    ("once_retry", "Once::try_call_once"),
];

/// One search can be lucky, so each race gets several.
const SEEDS: u64 = 5;
const MOST_RUNS: u64 = 2000;

/// The run that has failed with each seed, if one has.
fn first_failures(dir: &Dir, program: &str) -> Vec<Option<u64>> {
    let search = |seed: u64| {
        let options = format!("--seed {seed} --runs {MOST_RUNS} --time 90 --no-shrink");
        let ran = dir.run(&format!("explore --report run.json {options} -- {program}"));
        assert!(matches!(ran.status, 0 | 1), "{}", ran.err);
        dir.json("run.json")["first_failure"].as_u64()
    };
    (0..SEEDS).map(search).collect()
}

pub fn compare_with_fixes(folder: &Path) {
    println!(
        "\n{:<16}{:>26}{:>9}{:>16}{:>14}  deciding lines",
        "race", "runs, by seed", "seconds", "fixed function", "check of fix"
    );
    for (driver, function) in RACES {
        let (dir, program) = (Dir::new(), folder.join(driver).display().to_string());
        let failures = first_failures(&dir, &program);
        let runs = failures.iter().map(|run| run.map_or("-".to_owned(), |run| run.to_string()));
        let runs = Vec::from_iter(runs).join(" ");
        assert!(!failures.contains(&None), "a seed misses the race in {driver}: {runs}");
        let (found, report) = dir.explore(&format!("--time 90 -- {program}"), 1);
        let operations = report["deciding"].as_array().expect("a list");
        let is_named =
            operations.iter().any(|operation| operation["stack"].to_string().contains(function));
        let lines = Vec::from_iter(operations.iter().map(|operation| {
            format!("{}:{}", operation["file"].as_str().unwrap_or_default(), operation["line"])
        }));
        // The command that was printed opens it.
        let opened = finish(
            dir.tool("sh", &["-c", found.err.lines().last().unwrap_or_default()]),
            b"continue\n",
        );
        opened.never_says("left the schedule").says(&["(prep-gdb)"]);
        dir.run(&format!("check {program}-fixed bug.bin --report check.json"));
        println!(
            "{driver:<16}{runs:>26}{:>9.1}{:>16}{:>14}  {}",
            found.took.as_secs_f64(),
            if is_named { "named" } else { "NOT NAMED" },
            dir.json("check.json")["results"][0]["verdict"].as_str().unwrap_or_default(),
            lines.join(", ")
        );
    }
}
