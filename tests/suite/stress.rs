//! Long tests, whose threads take turns on one kernel task, and which are searched as a tree of runs.

use crate::support::*;

/// Enough for a trunk, a profile of the whole run and the sweeps after it.
const RUNS: u64 = 400;

fn is_found(source: &str, options: &str) -> serde_json::Value {
    let (dir, program) = (Dir::new(), build(source, "-O2"));
    let (ran, report) = dir.explore(&format!("--runs 3000 {options} -- {program} careless"), 1);
    ran.says(&["confirmed by replay"]).never_says("real threads");
    dir.run(&format!("replay {program} bug.bin --engine ptrace --report replayed.json"));
    assert_eq!(dir.json("replayed.json")["outcome"], report["outcome"]);
    report
}

#[test]
fn a_bug_of_every_round_is_shown_in_the_first_and_explained() {
    for source in ["stress/interning.c", "stress/free_list.c"] {
        let report = is_found(source, "");
        assert!(
            names_racing_lines(source, &report) && report["switches"].as_u64() < Some(8),
            "{report:#}"
        );
    }
}

#[test]
fn a_failure_among_workers_that_yield_is_shrunk_to_the_preemption_that_it_needs() {
    let report = is_found("stress/dozing_pool.c", "");
    assert!(
        names_racing_lines("stress/dozing_pool.c", &report) && report["preemptions"] == 1,
        "{report:#}"
    );
}

#[test]
fn a_bug_of_one_round_in_thousands_is_found() {
    for source in
        cases(2, ["stress/growing_queue.cpp", "stress/ledger.rs", "stress/rotating_log.c"])
    {
        is_found(source, "--no-shrink");
    }
}

#[test]
fn a_bug_at_shutdown_is_found() {
    for source in cases(1, ["stress/pool.cpp", "stress/channel.rs"]) {
        is_found(source, "--no-shrink");
    }
}

#[test]
fn correct_ones_pass_and_only_whole_runs_count_as_passes() {
    for (source, program) in cases(2, stress_tests()) {
        let (ran, report) = Dir::new().explore(&format!("--runs {RUNS} -- {program}"), 0);
        ran.says(&["went to the program's end"]).never_says("real threads");
        let passes = report["passes"].as_u64().unwrap();
        assert!(
            (1..RUNS / 2).contains(&passes) && report["total_switches"].as_u64() > Some(RUNS),
            "{source}: {report:#}"
        );
    }
}

#[test]
fn branches_from_snapshots_take_the_steps_of_whole_runs_on_real_threads() {
    for (source, level) in cases(1, [("speed/handovers.rs", "-O2"), ("speed/handovers.rs", "-O0")])
    {
        let search = format!(
            "PREP_GDB_BOTH_WAYS=1 prep-gdb explore -v --runs 130 -- {}",
            build(source, level)
        );
        Dir::new()
            .shell(&search)
            .expect(0)
            .says(&["role=Sweep", "role=Last", "role=Middle"])
            .never_says("real threads");
    }
}

#[test]
fn a_snapshot_of_a_program_with_open_descriptors_leaves_the_run_unharmed() {
    let dir = Dir::new();
    let source = "#include <pthread.h>
        #include <unistd.h>
        static _Atomic long count;
        static void *work(void *end) { for (int i = 0; i < 500000; i++) count++; return end; }
        int main(void) {
            int ends[2];
            pthread_t threads[2];
            for (int i = 0; i < 2; i++) pthread_create(&threads[i], 0, work, 0);
            int has_failed = pipe(ends);
            for (int i = 0; i < 2; i++) pthread_join(threads[i], 0);
            return has_failed;
        }";
    dir.write("main.c", source);
    compile(&dir.path("main.c"), "-O1", &dir.path("main"));
    dir.explore("--runs 40 -- ./main", 0).0.says(&["program's end"]).never_says("real threads");
}

#[test]
fn a_program_that_needs_a_task_for_each_thread_gets_them() {
    let (ran, _) = Dir::new()
        .explore(&format!("--runs 20 -- {}", build("behaviour/signal_thread.c", "-O1")), 0);
    ran.says(&["runs on real threads", "sends a signal to another thread"]);
}

#[test]
fn a_search_prints_no_backtraces_unless_it_is_told_to() {
    let dir = Dir::new();
    dir.write("main.rs", "fn main() { std::thread::spawn(|| panic!()).join().unwrap() }");
    compile(&dir.path("main.rs"), "", &dir.path("main"));
    let search = |options: &str| {
        dir.shell(&format!("RUST_BACKTRACE=1 prep-gdb explore --runs 4 {options} -- ./main; prep-gdb replay ./main bug.bin --engine ptrace"))
    };
    search("").says(&["explicit panic"]).never_says("stack backtrace");
    search("--env RUST_BACKTRACE=1").says(&["stack backtrace"]);
}
