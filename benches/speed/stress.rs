//! Searching stress tests, beside a loop in a shell.

use crate::measure::*;
use crate::searching::in_a_loop_for;
use crate::sized::run_times;
use crate::support::*;

/// The seconds after which the native loop gives up: the default budget of `explore`.
const PATIENCE: f64 = 20.0;

/// The milliseconds of the first run of a search that goes through the whole program.
fn whole_run(dir: &Dir, command: &str) -> f64 {
    let log = dir.run(&format!("explore -v --jobs 1 --runs 200 -- {command}")).expect(0).err;
    run_times(&log).into_iter().find(|(role, _)| role == "Trunk").expect("a whole run").1
}

pub fn switches(dir: &Dir) {
    let command = format!("{} 100000", build("speed/ping_pong.c", "-O2"));
    let [native] = side_by_side(dir, [&format!("{ONE_CPU} {command}")]);
    let own = median((0..5).map(|_| whole_run(dir, &command)));
    ratio(
        "200,000 hand-overs: ms in a search / natively on one CPU",
        own,
        native * 1000.0,
        Some(0.25),
    );
    let threads = |count: u64| format!("{} 100 {count}", build("speed/ping_pong.c", "-O2"));
    ratio(
        "1,000 threads: ms a run / with a tenth of them",
        whole_run(dir, &threads(1000)),
        whole_run(dir, &threads(100)),
        Some(12.0),
    );
    let program = build("stress/interning.c", "-O2");
    let [tenth, whole] = [1, 10].map(|scale| {
        with_memory(dir, &format!("prep-gdb explore --jobs 1 --runs 200 -- {program} {scale}"))
    });
    ratio("ten times the rounds: seconds / before", whole.0, tenth.0, Some(12.0));
    ratio("ten times the rounds: MB / before", whole.1, tenth.1, Some(1.5));
}

pub fn bugs(dir: &Dir) {
    println!(
        "  program              its bug                  native run  native loop     found  in all  explained"
    );
    for (source, program) in stress_tests() {
        let (native, looped) =
            (once(dir, &program), in_a_loop_for(&[&program, "careless"], PATIENCE));
        let ran = dir.run(&format!("explore --report run.json -- {program} careless"));
        let (report, when) = (dir.json("run.json"), directive(&source, "when").unwrap_or_default());
        let found = report["first_failure_seconds"].as_f64();
        println!(
            "  {:<21}{when:<25}{native:>10.2}{:>13}{:>10}{:>8.1}{:>11}",
            source.trim_start_matches("stress/"),
            seconds(looped),
            seconds(found),
            ran.took.as_secs_f64(),
            names_racing_lines(&source, &report)
        );
    }
}
