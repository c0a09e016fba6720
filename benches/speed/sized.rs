//! Searching programs of a unit test's size.

use crate::measure::*;
use crate::searching::in_a_loop;
use crate::support::*;

const RUNS: u64 = 32;

/// Each program's name, source, flags and argument.
fn programs() -> impl Iterator<Item = (String, &'static str, &'static str, &'static str)> {
    SIZED.into_iter().flat_map(|(source, mode)| {
        ["-O0", "-O2"].map(|level| (format!("{mode} {level}"), source, level, mode))
    })
}

/// The milliseconds of each run that `explore -v` lists, with its role.
pub fn run_times(log: &str) -> Vec<(String, f64)> {
    let line = regex::Regex::new(r"role=(\w+) .*took=([0-9.]+)(\S+)").expect("a pattern");
    let time = |found: regex::Captures| {
        let unit = [("s", 1e3), ("ms", 1.0)]
            .iter()
            .find(|(name, _)| *name == &found[3])
            .map_or(1e-3, |unit| unit.1);
        (found[1].to_owned(), found[2].parse::<f64>().expect("a time") * unit)
    };
    line.captures_iter(log).map(time).collect()
}

/// One search, between two measurements of native runs. Returns the milliseconds of a native run, and
/// the mean of its search runs and of its profiling runs against that.
fn cost_of(dir: &Dir, command: &str) -> [f64; 3] {
    let ten = format!("{ONE_CPU} sh -c 'for i in 0 1 2 3 4 5 6 7 8 9; do {command}; done'");
    let before = once(dir, &ten);
    let log = dir.run(&format!("explore -v --jobs 1 --runs {RUNS} -- {command}")).expect(0).err;
    let (native, times) = ((before + once(dir, &ten)) * 1000.0 / 20.0, run_times(&log));
    let [search, profiling] = [false, true].map(|is_profile| {
        let own =
            times.iter().filter(|run| run.0.ends_with("Profile") == is_profile).map(|run| run.1);
        own.clone().sum::<f64>() / own.count() as f64 / native
    });
    [native, search, profiling]
}

pub fn costs(dir: &Dir) {
    let handovers =
        ["-O0", "-O2"].map(|level| (format!("handovers {level}"), "speed/handovers.rs", level, ""));
    for (name, source, level, mode) in programs().chain(handovers) {
        let command = format!("{} {mode}", build(source, level));
        let rounds = 0..setting("PREP_GDB_BENCH_ROUNDS", 5);
        let rounds = Vec::from_iter(rounds.map(|_| cost_of(dir, &command)));
        let [native, search, profiling] =
            [0, 1, 2].map(|index| median(rounds.iter().map(|round| round[index])));
        figure(&format!("{name}: a search run / native ({native:.1} ms)"), search, Some(3.0));
        figure(&format!("{name}: a profiling run / native"), profiling, Some(10.0));
    }
}

/// A lock-free stack with three threads.
pub fn small(dir: &Dir) {
    let program = build("bugs/aba_stack.c", "-O2 -DFIXED");
    let explore = |runs: u64| format!("prep-gdb explore --jobs 1 --runs {runs} -- {program}");
    let native =
        format!("{ONE_CPU} sh -c 'i=0; while [ $i -lt 1000 ]; do {program}; i=$((i+1)); done'");
    let [few, many, native] = side_by_side(dir, [&explore(100), &explore(1100), &native]);
    ratio("lock-free stack: ms a run / a native start", many - few, native, Some(2.0));
}

pub fn growth(dir: &Dir) {
    let program = build("speed/steps.c", "-O2");
    let [tenth, whole] = [1_000_000, 10_000_000].map(|steps: u64| {
        with_memory(dir, &format!("prep-gdb explore --jobs 1 --runs 8 -- {program} {steps}"))
    });
    ratio("ten million steps: seconds / a tenth of that", whole.0, tenth.0, Some(12.0));
    ratio("ten million steps: MB / a tenth of that", whole.1, tenth.1, Some(1.5));
}

pub fn deep_bugs(dir: &Dir) {
    println!(
        "  program         first failure  seconds in all  explained  native loop of 200  ThreadSanitizer"
    );
    for (name, source, level, mode) in programs() {
        let program = build(source, level);
        let ran = dir.run(&format!("explore --report run.json -- {program} {mode} careless"));
        let (run, seconds) =
            (dir.json("run.json")["first_failure"].to_string(), ran.took.as_secs_f64());
        let is_explained = ran.err.contains("The order that decides it");
        let native = in_a_loop(&[&program, mode, "careless"], 200).0;
        // Stable Rust has no sanitizer.
        let sanitizer = match source
            .ends_with(".cpp")
            .then(|| build(source, &format!("{level} -fsanitize=thread")))
        {
            Some(watched)
                if dir
                    .shell(&format!("setarch -R {watched} {mode} careless"))
                    .err
                    .contains("data race") =>
            {
                "reports"
            }
            Some(_) => "silent",
            None => "-",
        };
        println!(
            "  {name:<16}{run:>13}{seconds:>16.1}{is_explained:>11}{native:>20}{sanitizer:>17}"
        );
    }
}
