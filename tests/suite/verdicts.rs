//! A search says no more than it has shown, blames the program only for its own faults, and keeps
//! what it finds.

use nix::sys::signal::Signal;

use crate::support::*;

fn program() -> String {
    build("core/verdicts.c", "")
}

#[test]
fn a_search_that_judged_nothing_is_an_error_and_keeps_to_its_time() {
    let dir = Dir::new();
    let (ran, report) = dir.explore(&format!("--time 1 -- {} computes", program()), 125);
    ran.says(&["no run could be judged", "too slow to judge"]).never_says("no failure found");
    assert!(report["judged"] == 0 && report["outcome"].is_null(), "{report}");
    assert!(!dir.path("bug.bin").exists());
}

#[test]
fn a_search_that_only_profiled_says_so_first() {
    let (dir, twin) = (Dir::new(), build("bugs/lost_update.c", "-O2 -DFIXED"));
    let (ran, report) = dir.explore(&format!("--runs 3 -- {twin}"), 0);
    assert!(ran.err.starts_with("warning: only profiling runs"), "{}", ran.err);
    assert_eq!([&report["judged"], &report["delay"]], [3, 0]);
    let (ran, report) = dir.explore(&format!("--runs 30 -- {twin}"), 0);
    ran.never_says("warning").never_says("without being searched");
    assert!(report["judged"] == 30 && report["unwatched"] == serde_json::json!([]), "{report}");
}

#[test]
fn what_ran_unsearched_is_listed_and_no_such_search_is_complete() {
    let dir = Dir::new();
    let bare = build("core/add.c", "-fno-asynchronous-unwind-tables");
    for (command, what) in [
        (format!("{} generated", program()), "generated code"),
        (format!("--live-children {} child", program()), "child processes"),
        (format!("{} long", program()), "each run searches another stretch"),
        (bare, "without unwind tables"),
        (build("behaviour/openmp.c", "-O1"), "libgomp"),
    ] {
        let (ran, report) =
            dir.explore(&format!("--strategy exhaustive --bound 0 --runs 20 {command}"), 0);
        ran.says(&[what]).never_says("complete");
        assert!(
            report["unwatched"].to_string().contains(what) && report["exhausted"] == false,
            "{report}"
        );
    }
}

#[test]
fn go_is_named_as_unwatched() {
    let dir = Dir::new();
    dir.write(
        "main.go",
        "package main\nfunc main() { done := make(chan bool); go close(done); <-done }\n",
    );
    dir.shell("CGO_ENABLED=0 GOCACHE=$PWD/cache go build -o program main.go").expect(0);
    dir.explore("--runs 4 -- ./program", 0).0.says(&["Go's runtime"]);
}

#[test]
fn an_only_run_goes_to_the_end_however_long_it_is() {
    let dir = Dir::new();
    let (ran, report) = dir.explore(&format!("--timeout 4 --runs 1 -- {} slow", program()), 0);
    ran.says(&["each run searches another stretch"]).never_says("livelock");
    assert_eq!(report["passes"], 1);
    let (ran, _) =
        dir.explore(&format!("--timeout 4 --runs 1 --no-shrink -- {} slow-abort", program()), 1);
    ran.says(&["SIGABRT", "; confirmed by replay", "so did a native run"]);
}

#[test]
fn a_slow_run_has_not_hung_while_it_loops_until_a_long_sleep_ends() {
    let options = format!("--timeout 6 --runs 2 --live-files -- {} slow-then-waits", program());
    assert_eq!(Dir::new().explore(&options, 0).1["passes"], 2);
}

#[test]
fn a_run_that_tracing_makes_slow_is_not_judged_and_ends_no_search() {
    let (ran, report) =
        Dir::new().explore(&format!("--timeout 0.05 --runs 12 -- {} slow-path", program()), 0);
    ran.says(&["could not be judged: too slow"]);
    assert!(
        report["runs"] == 12 && (1..12).contains(&report["judged"].as_u64().unwrap()),
        "{report}"
    );
}

#[test]
fn a_run_that_only_polls_for_ever_is_a_failure() {
    let (dir, program) = (Dir::new(), program());
    let (ran, report) = dir.explore(&format!("--runs 100 --no-shrink -- {program} polls"), 1);
    ran.says(&["livelock or time-out", "; confirmed by replay"]);
    assert_eq!(report["outcome"]["kind"], "timeout");
    dir.run(&format!("replay {program} bug.bin --engine ptrace")).expect(124);
}

#[test]
fn a_program_that_fails_only_under_prep_gdb_is_not_blamed() {
    let dir = Dir::new();
    let (ran, report) = dir.explore(&format!("-- {} ptrace", program()), 125);
    ran.says(&["behaves differently under prep-gdb", "likely    it calls ptrace"]);
    assert_eq!(report["judged"], 0);
    let (ran, _) = dir.explore(&format!("-- {} ptrace made.txt", program()), 1);
    ran.says(&["not run natively", "changes files"]).never_says("behaves differently");
}

#[test]
fn the_program_finds_no_debugger_in_its_status() {
    let (dir, program) = (Dir::new(), program());
    dir.explore(&format!("--runs 10 -- {program} status"), 0);
    dir.replays_as(&program, "so.bin", &dir.run(&format!("record -- {program} status")).expect(0));
}

#[test]
fn a_failure_that_does_not_repeat_is_kept_and_ends_no_search() {
    let dir = Dir::new();
    let (ran, report) = dir.explore(&format!("--live-files --runs 20 -- {} once", program()), 1);
    ran.says(&["exit status 3", "not confirmed by replay", "did not repeat"]);
    assert!(report["runs"] == 20 && report["confirmed"] == false, "{report}");
    dir.run("show bug.bin").expect(0).says(&["exit status 3", "not confirmed by replay"]);

    let (ran, report) =
        Dir::new().explore(&format!("--live-files --runs 200 -- {} once racy", program()), 1);
    ran.says(&["the search went on", "failed with exit status 4", "; confirmed by replay"]);
    assert_eq!(report["confirmed"], true);
}

#[test]
fn an_interrupt_while_shrinking_leaves_the_failure() {
    let program = program();
    for signal in [Signal::SIGINT, Signal::SIGTERM, Signal::SIGKILL] {
        let dir = Dir::new();
        // The search cannot get far ahead of us: its log is written to a pipe that fills up.
        let line =
            format!("exec prep-gdb -v explore --report report.json -- {program} long-shrink 2>&1");
        let mut search = start(dir.tool("sh", &["-c", &line]));
        search.shrink_pipe();
        while !search.line().contains("and saved it as bug.bin") {}
        assert_eq!(dir.show("bug.bin")["outcome"]["kind"], "signal");
        while !search.line().starts_with("shrinking: tried") {}
        search.signal(signal);
        let ran = search.wait();
        if signal != Signal::SIGKILL {
            ran.expect(1).says(&["SIGABRT", "shrunk; confirmed by replay", "prep-gdb replay"]);
            assert_eq!(dir.json("report.json")["shrunk"], false);
        }
        dir.run("show bug.bin").says(&["not fully shrunk; confirmed by replay"]);
        dir.run(&format!("replay {program} bug.bin --engine ptrace")).expect(134);
    }
}

#[test]
fn shrinking_has_a_budget_of_its_own() {
    let (ran, report) =
        Dir::new().explore(&format!("--shrink-time 0.000001 -- {} long-shrink", program()), 1);
    ran.says(&["shrinking, for up to 0.000001 s", "as found, not shrunk; confirmed by replay"]);
    assert_eq!(report["shrunk"], false);
}

#[test]
fn the_delay_that_a_failure_needs_is_stated_and_can_be_bounded() {
    let program = build("core/timing.c", "");
    for (mode, needed) in
        [("time-out", 1.0), ("sleep", 1.0), ("ticker", 1.0), ("short", 0.03), ("two-ways", 0.02)]
    {
        let dir = Dir::new();
        let (ran, report) = dir.explore(&format!("--runs 2000 -- {program} {mode}"), 1);
        let delay = report["delay"].as_f64().unwrap();
        assert!(
            (delay / needed - 1.0).abs() < 0.02 && report["first_failure"] != 1,
            "{mode}: {report}"
        );
        let words = format!("to be held up for {needed:?} s at timing.c:");
        ran.says(&[&words]);
        dir.run("show bug.bin").says(&[&words]);

        let bounded = format!("--max-delay {}", needed / 2.0);
        let (_, report) =
            dir.explore(&format!("--runs 100 -o other.bin {bounded} -- {program} {mode}"), 0);
        assert_eq!(report["judged"], 100, "{mode}");
        dir.explore(
            &format!(
                "--runs 2000 --no-shrink -o other.bin --max-delay {} -- {program} {mode}",
                needed * 1.1
            ),
            1,
        );
        dir.run(&format!("check {program} bug.bin")).expect(1).says(&[&words]);
        if mode == "time-out" {
            dir.run("show bug.bin").says(&["needs thread 1", &marked("core/timing.c", "wait")]);
            dir.run(&format!("check {program} bug.bin {bounded}"))
                .expect(0)
                .says(&["more than --max-delay"]);
            dir.run(&format!("shrink {program} bug.bin -o small.bin {bounded}"))
                .expect(125)
                .says(&["more than --max-delay"]);
        }
    }
}

#[test]
fn loops_that_wait_for_a_sleeper_are_not_delayed_by_it() {
    let (dir, program) = (Dir::new(), build("core/busy_wait.c", ""));
    let (_, report) =
        dir.explore(&format!("--max-delay 0 --runs 2000 -- {program} hash careless"), 1);
    assert_eq!(report["delay"], 0);
}

#[test]
fn the_printed_command_runs_as_it_is_printed() {
    let (dir, program) = (Dir::new(), build("bugs/lost_update.c", "-O2"));
    dir.write("empty.c", "int unused;");
    dir.write("my input", "a\n");
    compile(&dir.path("empty.c"), "-shared -fPIC", &dir.path("it's.so"));
    std::fs::copy(build("behaviour/aborts.c", ""), dir.path("-a\tb")).unwrap();
    for command in [
        format!("prep-gdb explore --env \"LD_PRELOAD=$PWD/it's.so\" --output=-bug -- {program}"),
        format!(
            "PATH=/usr/bin:/bin; {} explore -- env LD_BIND_NOW=1 {program}",
            prep_gdb().display()
        ),
        "prep-gdb record -- ./-a*b <'my input'".to_owned(),
    ] {
        let said = dir.shell(&command).err;
        let line = said.lines().rfind(|line| line.contains("prep-gdb replay")).unwrap();
        let path = command.split_once(';').map_or("", |(path, _)| path);
        let script = format!("{path}\n{}", line.rsplit("to debug it: ").next().unwrap());
        finish(dir.tool("sh", &["-c", &script]), b"continue\n")
            .expect(134)
            .says(&["SIGABRT"])
            .never_says("warning");
    }
}

#[test]
fn a_short_spin_on_the_clock_sets_no_watchdog_off() {
    for how in ["", "-fsanitize=address"] {
        let command = format!("--runs 30 -- {} clock", build("core/polling.c", how));
        assert_eq!(Dir::new().explore(&command, 0).1["passes"], 30);
    }
}

#[test]
fn a_loop_that_polls_under_a_lock_starves_nobody() {
    let command = format!("--runs 600 -- {} polls", build("core/polling.c", ""));
    assert_eq!(Dir::new().explore(&command, 0).1["passes"], 600);
}

#[test]
fn threads_that_hand_over_in_loops_set_no_watchdog_off() {
    for mode in ["spins", "allocates"] {
        let command = format!("--runs 12 -- {} {mode}", build("core/polling.c", ""));
        assert_eq!(clean_runs(&Dir::new().explore(&command, 0).1), 12, "{mode}");
    }
}

#[test]
fn a_timer_of_one_microsecond_lets_its_program_get_on() {
    let command = format!("--runs 12 -- {} profiled", build("core/polling.c", ""));
    assert_eq!(Dir::new().explore(&command, 0).1["passes"], 12);
}
