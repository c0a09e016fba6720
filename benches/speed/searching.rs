//! How soon `explore` finds bugs, and what a run costs.

use std::process::{Command, Stdio};
use std::time::{Duration, Instant};

use crate::measure::*;
use crate::support::*;

const STRATEGIES: [&str; 7] =
    ["portfolio", "random", "pct", "pos", "surw", "reads-from", "exhaustive"];
/// A search that is given up counts as this many runs.
const MOST_RUNS: u64 = 2000;
/// It is also given up after this long.
const MOST_SECONDS: u64 = 8;

/// Whether a native run fails or hangs.
fn fails(words: &[&str]) -> bool {
    let mut command = Command::new(words[0]);
    command.args(&words[1..]);
    let mut child =
        command.stdout(Stdio::null()).stderr(Stdio::null()).spawn().expect("the program");
    let deadline = Instant::now() + Duration::from_secs(2);
    while child.try_wait().expect("a child").is_none() && Instant::now() < deadline {
        // A loop that yielded would take one of the program's processors.
        std::thread::sleep(Duration::from_micros(100));
    }
    let _ = child.kill();
    !child.wait().expect("a child").success()
}

/// Runs the program natively until it fails. Returns the runs and the seconds.
pub fn in_a_loop(words: &[&str], most: u64) -> (f64, f64) {
    let began = Instant::now();
    ((1..=most).find(|_| fails(words)).unwrap_or(most) as f64, began.elapsed().as_secs_f64())
}

/// The seconds that a loop of native runs takes to fail, if that is within so many.
pub fn in_a_loop_for(words: &[&str], most: f64) -> Option<f64> {
    let began = Instant::now();
    let mut rounds = std::iter::repeat_with(|| fails(words));
    rounds
        .find(|&has_failed| has_failed || began.elapsed().as_secs_f64() > most)?
        .then(|| began.elapsed().as_secs_f64())
}

pub fn runs(dir: &Dir) {
    let program = build("bugs/lost_update.c", "-O2 -DFIXED");
    let explore =
        |runs: u64| format!("prep-gdb explore --strategy pct --jobs 1 --runs {runs} -- {program}");
    let [few, many] = side_by_side(dir, [&explore(100), &explore(1100)]);
    let began = Instant::now();
    (0..1000).for_each(|_| {
        assert!(Command::new(&program).output().expect("the program").status.success())
    });
    ratio(
        "ms a PCT run / native fork and exec",
        many - few,
        began.elapsed().as_secs_f64(),
        Some(3.0),
    );
    let most = setting("PREP_GDB_BENCH_RUNS", 1_000_000);
    let [tenth, whole] = [most / 10, most]
        .map(|runs| with_memory(dir, &format!("prep-gdb explore --runs {runs} -- {program}")).1);
    ratio(&format!("MB after {most} runs / after a tenth"), whole, tenth, None);
}

/// What it costs a run to have files of its own.
pub fn files(dir: &Dir) {
    let program = build("files/scratch_folder.c", "-O2");
    let explore = |flag: &str| format!("prep-gdb explore {flag} --jobs 1 --runs 1000 -- {program}");
    let [private, live] = side_by_side(dir, [&explore(""), &explore("--live-files")]);
    figure(
        &format!("ms more for a run with private files ({private:.2} - {live:.2})"),
        private - live,
        Some(1.0),
    );
    let program = build("bugs/lost_update.c", "-O2 -DFIXED");
    let explore = |flag: &str| format!("prep-gdb explore {flag} --jobs 1 --runs 1000 -- {program}");
    let [owned, live] = side_by_side(dir, [&explore(""), &explore("--live-files --live-children")]);
    ratio("ms a run without files or children / with both left live", owned, live, Some(1.1));
}

pub fn strategies(dir: &Dir) {
    let seeds = setting("PREP_GDB_BENCH_SEEDS", 20);
    let strategies = &STRATEGIES[..setting("PREP_GDB_BENCH_STRATEGIES", 7) as usize];
    println!(
        "  median runs/seconds to the first failure, {seeds} seeds, -O2, at most {MOST_RUNS} runs or {MOST_SECONDS} s"
    );
    let row = |name: &str, cells: Vec<String>| {
        println!(
            "  {name:<28}{}",
            String::from_iter(cells.iter().map(|cell| format!("{cell:>12}")))
        )
    };
    row(
        "program (preemptions)",
        strategies.iter().chain(&["loop"]).map(|name| name.to_string()).collect(),
    );
    for source in programs_in("bugs") {
        let program = build(&source, "-O2");
        let search = |strategy: &str, seed: u64| {
            let options = format!(
                "--strategy {strategy} --seed {seed} --runs {MOST_RUNS} --time {MOST_SECONDS} --no-shrink --report run.json"
            );
            let seconds = dir.run(&format!("explore {options} -- {program}")).took.as_secs_f64();
            (dir.json("run.json")["first_failure"].as_f64().unwrap_or(MOST_RUNS as f64), seconds)
        };
        let medians = |strategy: &&str| {
            // The order of an exhaustive search does not depend on the seed.
            let seeds = if *strategy == "exhaustive" { 1 } else { seeds };
            let found = Vec::from_iter((1..=seeds).map(|seed| search(strategy, seed)));
            (median(found.iter().map(|found| found.0)), median(found.iter().map(|found| found.1)))
        };
        let cells = strategies.iter().map(medians).chain([in_a_loop(&[&program], MOST_RUNS / 10)]);
        let name =
            format!("{} ({})", &source[5..], directive(&source, "preemptions").unwrap_or_default());
        row(&name, cells.map(|(runs, seconds)| format!("{runs}/{seconds:.2}")).collect());
    }
    println!("  The loop is run once, and gives up after {} runs.", MOST_RUNS / 10);
}
