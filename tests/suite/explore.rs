//! The search's options, its restraint, and shrinking.

use nix::sys::signal::Signal;

use crate::support::*;

fn report(dir: &Dir, options: &str, status: i32) -> serde_json::Value {
    dir.explore(options, status).1
}

#[track_caller]
fn every_run_passes(dir: &Dir, options: &str) {
    let (ran, report) = dir.explore(options, 0);
    ran.never_says("warning");
    assert_eq!(report["runs"], clean_runs(&report), "{options}");
}

#[test]
fn every_strategy_finds_a_bug_and_explains_it() {
    let (dir, program, line) =
        (Dir::new(), build("bugs/lost_update.c", "-O2"), marked("bugs/lost_update.c", "update"));
    for strategy in ["portfolio", "random", "pct", "pos", "surw", "reads-from", "exhaustive"] {
        let found = dir.run(&format!("explore --strategy {strategy} -- {program}")).expect(1);
        assert!(found.err.lines().count() <= 30, "{}", found.err);
        found.says(&[
            "SIGABRT",
            "failed: counter == 2",
            "between the load and the store of `counter`",
            &format!("reads `counter` at {line}"),
            &format!("writes `counter` at {line}"),
            &format!("prep-gdb replay {program} bug.bin --debug"),
        ]);
    }
    dir.run(&format!("explore --strategy lucky -- {program}")).expect(125).says(&["reads-from"]);
}

#[test]
fn any_kind_of_binary_can_be_searched() {
    let dir = Dir::new();
    for (how, place) in [
        ("-s", "lost_update+0x"),
        ("-g0", "`counter`"),
        ("-static", "lost_update.c:"),
        ("clock", "lost_update.c:"),
        ("clang -no-pie", "lost_update.c:"),
    ] {
        dir.run(&format!("explore -- env {}", build("bugs/lost_update.c", how))).expect(1).says(&[
            "preempted",
            place,
            "; confirmed by replay",
        ]);
    }
    let program = build("bugs/use_after_free.c", "-fsanitize=address");
    dir.run(&format!("explore -- {program}"))
        .expect(1)
        .says(&["heap-use-after-free", "frees `*request`"]);
    dir.run(&format!("replay {program} bug.bin")).expect(1).says(&["heap-use-after-free"]);
}

#[test]
fn a_seed_gives_one_result_for_any_number_of_jobs() {
    let (dir, program) = (Dir::new(), build("bugs/four_switches.c", ""));
    let results = [1, 2, 5].map(|jobs| {
        let report = report(&dir, &format!("--seed 7 --jobs {jobs} -- {program}"), 1);
        (
            report["first_failure"].clone(),
            report["runs"].clone(),
            dir.show("bug.bin")["slices"].clone(),
        )
    });
    assert_eq!([&results[0]; 2], [&results[1], &results[2]]);
}

#[test]
fn shards_divide_the_runs() {
    let (dir, program) = (Dir::new(), build("bugs/overdraft.c", "-DFIXED"));
    let runs =
        [1, 2, 3].map(|part| report(&dir, &format!("--runs 93 --shard {part}/3 -- {program}"), 0));
    assert!(
        runs.iter().all(|report| report["runs"] == 33
            && report["outcome"].is_null()
            && report["first_failure"].is_null()),
        "{runs:?}"
    );
    dir.run(&format!("explore --shard 4/3 -- {program}")).expect(125);
}

#[test]
fn an_exhaustive_search_says_what_it_has_covered() {
    let (dir, program) = (Dir::new(), build("bugs/three_switches.c", ""));
    dir.run(&format!(
        "explore --strategy exhaustive --bound 1 -- {}",
        build("bugs/lock_order.c", "-DFIXED")
    ))
    .expect(0)
    .says(&["complete", "every schedule with at most 1 preemption", "may still fail"]);
    dir.run(&format!(
        "explore --strategy exhaustive --bound 50 -- {}",
        build("bugs/late_setup.c", "-DFIXED")
    ))
    .expect(0)
    .says(&["covered every schedule at those points"]);
    assert_eq!(
        report(&dir, &format!("--strategy exhaustive --bound 3 -- {program}"), 1)["preemptions"],
        3
    );
}

#[test]
fn an_exhaustive_search_is_not_complete_if_it_cuts_a_loop_that_may_be_at_work() {
    let dir = Dir::new();
    let search = |source: &str, how: &str| {
        dir.run(&format!("explore --strategy exhaustive --bound 1 -- {}", build(source, how)))
    };
    search("core/overtaken.c", "-O2 -DROUNDS=30").expect(1);
    search("core/overtaken.c", "-O2 -DROUNDS=30 -DON_HEAP").expect(1);
    search("core/overtaken.c", "-O2 -DROUNDS=45").expect(1);
    search("core/overtaken.c", "-O2 -DROUNDS=30 -DUNSEEN").expect(1);
    let cut = search("core/overtaken.c", "-O2 -DROUNDS=45 -DUNSEEN").expect(0);
    cut.says(&["a loop that seemed to wait"]).never_says("is complete");
    search("bugs/spin_handshake.c", "-O2 -DFIXED").expect(0).says(&["is complete"]);
}

#[test]
fn output_and_exit_status_can_define_failure() {
    let (dir, add) = (Dir::new(), build("core/add.c", ""));
    dir.run(&format!("explore --runs 100 -- {add}")).expect(0);
    dir.run(&format!("explore --fail-on-output ^5$ -- {add}")).expect(1).says(&["| 5"]);
    assert_eq!(dir.run(&format!("replay {add} bug.bin")).expect(0).out, "5\n");
    dir.run(&format!("check {} bug.bin", build("core/add.c", "-O1")))
        .expect(1)
        .says(&["... fails"]);
    dir.run(&format!("explore --expect-same-output -- {add}"))
        .expect(1)
        .says(&["differs from the first"]);
    dir.run(&format!("explore --fail-on-output ( -- {add}"))
        .expect(125)
        .says(&["--fail-on-output"]);
    let exits = build("behaviour/worker_exits.c", "");
    dir.run(&format!("explore --expect-exit 7 --runs 50 -- {exits}")).expect(0);
    dir.run(&format!("explore -- {exits}"))
        .expect(1)
        .says(&["does not look like a scheduling bug"]);
}

#[test]
fn each_run_gets_the_same_input() {
    let (dir, program) = (Dir::new(), build("core/outside.c", ""));
    dir.feed(
        &format!("explore --fail-on-output (?s)0:.one.*1:.two -- {program} copy"),
        "one\ntwo\n",
    )
    .expect(1);
    dir.run(&format!("replay {program} bug.bin")).expect(0).says(&["0: one\n1: two\n"]);
}

#[test]
fn loops_that_compute_while_they_wait_neither_fail_nor_hide_a_bug() {
    let (dir, line) = (Dir::new(), marked("core/busy_wait.c", "update"));
    for (how, modes) in
        [("", &["locking", "local", "bounded", "hash", "stress"][..]), ("clock -O2", &["bounded"])]
    {
        let program = build("core/busy_wait.c", how);
        for mode in cases(2, modes) {
            every_run_passes(&dir, &format!("--runs 20 -- {program} {mode}"));
            dir.run(&format!("explore --runs 2000 --report bug.json -- {program} {mode} careless"))
                .expect(1)
                .says(&[&line, "; confirmed by replay"])
                .never_says("not fully shrunk");
            // Without a delay, each loop that waits for the sleeper has to be preempted once too,
            // and once more if that catches it with the lock.
            let most = match *mode {
                "bounded" => 1,
                "local" => 2,
                "locking" => 4,
                _ => 3,
            };
            let found = dir.json("bug.json");
            assert!(
                found["delay"] == 0 && found["preemptions"].as_u64() <= Some(most),
                "{how} {mode}: {found}"
            );
            dir.run(&format!("replay {program} bug.bin")).expect(134).says(&["counter == 2"]);
        }
    }
}

#[test]
fn races_are_found_in_containers_in_libc_and_ahead_of_a_sanitizers_check() {
    let dir = Dir::new();
    for (how, modes) in
        [("", &["map", "string", "strtok"][..]), ("-O1 -fsanitize=address", &["free"])]
    {
        let program = build("core/library_races.cpp", how);
        for mode in modes {
            let found = dir.run(&format!("explore --runs 500 -- {program} {mode}")).expect(1);
            found.says(&["1 preemption)", "The order that decides it"]).never_says("calls  at");
        }
    }
}

#[test]
fn a_sleep_that_hid_the_race_is_named() {
    let (dir, program) = (Dir::new(), build("bugs/late_setup.c", ""));
    dir.run(&format!("explore -- {program}"))
        .expect(1)
        .says(&["runs out while others could still run"]);
}

#[test]
fn a_counting_loop_that_nobody_can_end_is_a_livelock() {
    let (dir, program) = (Dir::new(), build("core/busy_wait.c", ""));
    let found = report(&dir, &format!("--runs 2 -- {program} forgotten"), 1);
    assert_eq!(found["outcome"]["kind"], "timeout");
}

#[test]
fn correct_programs_that_wait_are_never_reported() {
    let dir = Dir::new();
    for how in ["", "clock -O2"] {
        for mode in
            ["timed-wait", "watchdog", "polling", "clock", "spin", "busy", "spin-lock", "harness"]
        {
            every_run_passes(
                &dir,
                &format!("--runs 40 -- {} {mode}", build("core/patient.c", how)),
            );
        }
    }
}

#[test]
fn a_thread_that_wakes_once_a_minute_hides_no_hang_and_makes_none() {
    let (dir, program) = (Dir::new(), build("core/standstill.c", ""));
    every_run_passes(&dir, &format!("--runs 20 -- {program} patient"));
    for (mode, kind, words) in [
        ("cycle", "deadlock", "This is a lock-order cycle"),
        ("lost-wakeup", "timeout", "lost wake"),
        ("lost-flag", "timeout", "`flags`"),
    ] {
        let (ran, report) = dir.explore(&format!("--runs 500 -- {program} {mode}"), 1);
        ran.says(&[words, "; confirmed by replay"]).never_says("too slow");
        assert!(
            report["outcome"]["kind"] == kind && report["switches"].as_u64() < Some(12),
            "{mode}: {report}"
        );
        for engine in ENGINES {
            dir.run(&format!("replay {program} bug.bin --engine {engine}")).expect(124);
        }
    }
}

#[test]
fn a_spin_lock_that_sleeps_for_no_time_and_counts_its_tries_is_searched_to_the_end() {
    let (dir, program) = (Dir::new(), build("core/patient.c", "-O2"));
    let (ran, report) = dir.explore(&format!("--strategy pct --runs 60 -- {program} backs-off"), 0);
    ran.never_says("full speed");
    assert_eq!(report["passes"], 60);
}

#[test]
fn the_behaviour_programs_pass_under_every_schedule() {
    let dir = Dir::new();
    for source in
        programs_in("behaviour").iter().filter(|source| directive(source, "expect").is_none())
    {
        let report =
            report(&dir, &format!("--runs 12 {AS_LINUX_DOES} -- {}", build(source, "-O1")), 0);
        assert_eq!(clean_runs(&report), 12, "{source}: {report}");
    }
}

#[test]
fn the_callers_of_one_lock_are_told_apart() {
    let (dir, program) = (Dir::new(), build("bugs/two_stage_100.c", "-O2"));
    for seed in 1..=4 {
        dir.run(&format!("explore --seed {seed} --runs 60 --no-shrink -- {program}")).expect(1);
    }
}

#[test]
fn a_long_recording_shrinks_to_its_one_preemption() {
    let (dir, program) = (Dir::new(), build("bugs/hot_counter.c", "clock"));
    dir.record_where(&format!("-- {program}"), |ran| ran.status == 1);
    assert!(dir.show("so.bin")["preemptions"].as_u64() > Some(100));
    dir.run(&format!("shrink {program} so.bin -o small.bin")).expect(0).says(&["shrunk from"]);
    assert_eq!(dir.show("small.bin")["preemptions"], 1);
    dir.run(&format!("replay {program} small.bin")).expect(1);

    let passing = build("core/add.c", "");
    dir.run(&format!("record -- {passing}")).expect(0);
    dir.run(&format!("shrink {passing} so.bin -o none.bin")).expect(125).says(&["does not fail"]);
}

#[test]
fn a_hot_loop_without_the_clock_shrinks_to_its_one_preemption() {
    let (dir, source) = (Dir::new(), "bugs/hot_counter.c");
    dir.run(&format!("explore -- {}", build(source, "-O0"))).expect(1).says(&["1 preemption)"]);
    let checked = dir.run(&format!("-v check {} bug.bin", build(source, "-O2"))).expect(1);
    checked.says(&["1 preemption)"]).never_says("Timeout");
}

#[test]
fn suspending_a_search_times_no_run_out() {
    let (dir, program) = (Dir::new(), build("bugs/lost_update.c", "-O2 -DFIXED"));
    let line = format!("exec prep-gdb -v explore --timeout 2 --runs 1000 -- {program} 2>&1");
    let mut search = start(dir.tool("sh", &["-c", &line]));
    while !search.line().starts_with("run 20:") {}
    search.signal(Signal::SIGSTOP);
    // This is the suspension itself, which has to outlast the limit.
    std::thread::sleep(std::time::Duration::from_millis(2100));
    search.signal(Signal::SIGCONT);
    search.wait().expect(0).says(&["no failure found"]).never_says("Timeout").never_says("Starved");
}

#[test]
fn no_shrink_keeps_the_run_as_it_was_found() {
    let (dir, program) = (Dir::new(), build("bugs/lazy_init.c", ""));
    let [whole, shrunk] = ["--no-shrink", ""]
        .map(|option| report(&dir, &format!("--strategy random {option} -- {program}"), 1));
    assert!(
        whole["preemptions"].as_u64() > shrunk["preemptions"].as_u64()
            && whole["first_failure"] == shrunk["first_failure"]
    );
}
