//! Taking and printing measurements.

use std::time::{Duration, Instant};

use crate::support::{Dir, setting};

/// Holds a command to one processor, as prep-gdb holds the program.
pub const ONE_CPU: &str = "taskset -c 0";
/// Short commands get more rounds, since the noise of a shared machine swamps a few.
const LEAST_TIME: Duration = Duration::from_secs(6);

pub fn median(values: impl IntoIterator<Item = f64>) -> f64 {
    let mut values = Vec::from_iter(values);
    values.sort_by(f64::total_cmp);
    values[values.len() / 2]
}

/// The seconds that a shell command takes.
pub fn once(dir: &Dir, script: &str) -> f64 {
    dir.shell(script).expect(0).took.as_secs_f64()
}

/// The median seconds of each command. They take turns, so that a slow spell falls on all alike.
pub fn side_by_side<const N: usize>(dir: &Dir, scripts: [&str; N]) -> [f64; N] {
    let (mut rounds, began) = (Vec::new(), Instant::now());
    while (rounds.len() as u64) < setting("PREP_GDB_BENCH_ROUNDS", 5)
        || began.elapsed() < LEAST_TIME
    {
        rounds.push(scripts.map(|script| once(dir, script)));
    }
    std::array::from_fn(|index| median(rounds.iter().map(|times| times[index])))
}

/// The seconds that a command takes, and the megabytes of its largest process.
pub fn with_memory(dir: &Dir, script: &str) -> (f64, f64) {
    // The command would inherit `time`'s descriptor of its report, and a search that inherits a file takes no snapshots.
    let seconds =
        once(dir, &format!("/usr/bin/time -o peak -f %M sh -c 'exec \"$@\" 3>&-' - {script}"));
    (seconds, dir.text("peak").trim().parse::<f64>().expect("a size") / 1024.0)
}

pub fn switches(dir: &Dir, report: &str) -> f64 {
    dir.json(report)["switches"].as_f64().expect("a count")
}

pub fn figure(what: &str, value: f64, most: Option<f64>) {
    let verdict =
        most.map(|most| format!("target {most}: {}", if value <= most { "met" } else { "MISSED" }));
    println!("  {what:<66} {value:>10.2}  {}", verdict.unwrap_or_default());
}

pub fn ratio(what: &str, value: f64, baseline: f64, most: Option<f64>) {
    figure(&format!("{what} ({value:.3} / {baseline:.3})"), value / baseline, most);
}

/// A dash for a failure that has not come.
pub fn seconds(value: Option<f64>) -> String {
    value.map_or("-".to_owned(), |value| format!("{value:.2}"))
}
