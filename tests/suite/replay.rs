//! Recording and exact replay.

use crate::support::*;

#[test]
fn three_and_eight_each_replay_to_their_own_result() {
    let (dir, program) = (Dir::new(), build("core/add.c", "clock"));
    for result in ["3\n", "8\n"] {
        let recorded = dir.record_where(&format!("-- {program}"), |ran| ran.out == result);
        dir.write("map.txt", dir.run(&format!("map {program} so.bin")).expect(0).out);
        dir.run(&format!("replay {program} so.bin --syscall-map map.txt")).same_as(&recorded);
        dir.replays_as(&program, "so.bin", &recorded);
    }
}

#[test]
fn a_long_race_replays_at_each_optimisation_level_pie_or_not() {
    for how in ["clock -O0", "clock -O2", "clock -O0 -no-pie", "clock clang -O2 -fno-pie -no-pie"] {
        let (dir, program) = (Dir::new(), build("core/race.c", how));
        let results = ["--scheduler os", "--seed 1 --slice 200000"].map(|scheduler| {
            let recorded = dir.run(&format!("record {scheduler} -- {program} 3000000")).expect(0);
            dir.replays_as(&program, "so.bin", &recorded);
            recorded.out
        });
        assert_ne!(results[0], results[1]);
        // An update can only be lost by a preemption between a load and its store.
        assert!(!results[1].starts_with("counter 12000000 "), "{}", results[1]);
    }
}

#[test]
fn a_queue_replays_and_shows_its_lines() {
    for how in ["", "clock", "-static", "clock -static", "-s"] {
        let (dir, program) = (Dir::new(), build("core/queue.c", how));
        let recorded = dir.run(&format!("record --seed 3 -- {program}")).expect(0);
        dir.replays_as(&program, "so.bin", &recorded);
        let line = if how == "-s" {
            "queue+0x".to_owned()
        } else {
            format!("{} (pop)", marked("core/queue.c", "wait"))
        };
        dir.run(&format!("show so.bin --all --program {program}"))
            .expect(0)
            .says(&["blocks in pthread_cond_wait", &line]);
    }
}

#[test]
fn one_seed_gives_one_schedule() {
    for source in
        ["core/queue.c", "behaviour/spin_lock.c", "behaviour/rwlock.c", "behaviour/polling.c"]
    {
        let (dir, program) = (Dir::new(), build(source, "clock"));
        let slices = |seed: u32| {
            dir.run(&format!("record --scheduler random --seed {seed} -- {program}")).expect(0);
            dir.show("so.bin")["slices"].clone()
        };
        assert_eq!(slices(5), slices(5));
        assert_ne!(slices(5), slices(6));
    }
}

#[test]
fn the_os_recorder_ends_no_wait_that_nothing_has_woken() {
    let (dir, program) = (Dir::new(), build("core/counted_wakes.c", ""));
    for _ in 0..4 {
        dir.run(&format!("record -- {program}")).expect(0);
    }
    dir.run(&format!("replay {program} so.bin --engine ptrace")).expect(0);
}

#[test]
fn the_os_recorder_misses_no_switch() {
    let (dir, program) = (Dir::new(), build("core/witness.c", "clock"));
    let recorded = dir.run(&format!("record -- {program} 60")).expect(0);
    // A slice too short to get round the loop leaves no mark, so the schedule may have more.
    let slices = dir.show("so.bin")["slices"].as_array().unwrap().clone();
    let threads = |least: u64| {
        let mut threads: Vec<u8> = slices
            .iter()
            .filter(|slice| slice["thread"] != 1 && slice["ticks"].as_u64() >= Some(least))
            .map(|slice| b'0' + slice["thread"].as_u64().unwrap() as u8)
            .collect();
        threads.dedup();
        threads
    };
    let is_within = |part: &[u8], whole: &[u8]| {
        let mut rest = whole.iter();
        part.iter().all(|thread| rest.any(|other| other == thread))
    };
    let logged = recorded.out.trim().as_bytes();
    assert_eq!(logged.len(), 60);
    assert!(
        is_within(logged, &threads(0)) && is_within(&threads(100), logged),
        "{} against {slices:?}",
        recorded.out
    );
    dir.replays_as(&program, "so.bin", &recorded);
}

#[test]
fn gdb_is_driven_by_thread_specific_conditional_breakpoints() {
    let (dir, program) = (Dir::new(), build("core/race.c", "clock"));
    dir.run(&format!("record --seed 1 -- {program} 20")).expect(0);
    let replayed = dir.run(&format!("replay -v {program} so.bin")).expect(0);
    replayed
        .says(&[
            "scheduler-locking on",
            "-break-insert --language c -p 2 -c ",
            "*stopped,reason=\"breakpoint-hit\"",
            "GDB's thread 5",
        ])
        .never_says("python");
}

#[test]
fn a_supplied_map_is_used_and_a_wrong_one_refused() {
    let (dir, program) = (Dir::new(), build("core/queue.c", ""));
    let recorded = dir.run(&format!("record --seed 3 -- {program}")).expect(0);
    let map = dir.run(&format!("map {program} so.bin")).expect(0).out;
    dir.write("map.txt", &map);
    dir.run(&format!("replay -v {program} so.bin --syscall-map map.txt"))
        .same_as(&recorded)
        .says(&["from map.txt:2"]);

    let resumption = map.lines().nth(1).unwrap().split(' ').next().unwrap();
    for (entry, why) in [
        (format!("{resumption} {resumption}"), "is not the instruction that ends at"),
        ("libc.so.6+0x30002 libc.so.6+0x30000".to_owned(), "no system call ends there"),
        ("0x1002 0x1000".to_owned(), "in no module"),
        ("libother.so+0x1002 libother.so+0x1000".to_owned(), "in no module"),
    ] {
        dir.write("map.txt", format!("# a comment\n\n{entry}\n"));
        let refused = dir
            .run(&format!("replay {program} so.bin --syscall-map map.txt"))
            .expect(125)
            .says(&["map.txt:3", why]);
        assert_eq!(refused.out, "");
    }
}

#[test]
fn a_replay_can_be_saved_and_reported() {
    let (dir, program) = (Dir::new(), build("behaviour/signal_thread.c", "clock"));
    let recorded =
        dir.run(&format!("record --seed 1 --report recorded.json -- {program}")).expect(0);
    dir.run(&format!("replay {program} so.bin -o again.bin --report replayed.json"))
        .same_as(&recorded);
    dir.replays_as(&program, "again.bin", &recorded);
    for key in ["outcome", "threads", "switches", "preemptions"] {
        assert!(!dir.show("so.bin")[key].is_null());
        assert_eq!(
            [&dir.json("recorded.json")[key], &dir.json("replayed.json")[key]],
            [&dir.show("again.bin")[key]; 2]
        );
    }
}

#[test]
fn a_crash_and_a_deadlock_are_explained_in_the_users_terms() {
    let dir = Dir::new();
    dir.run(&format!("record -- {}", build("behaviour/segfault.c", "")))
        .expect(139)
        .says(&["SIGSEGV", &marked("behaviour/segfault.c", "fault")]);
    let (program, line) =
        (build("behaviour/deadlock_order.c", ""), marked("behaviour/deadlock_order.c", "second"));
    let report = [
        "deadlock",
        "thread 2 waits for mutex `accounts[1].lock`, held by thread 3",
        "thread 1 waits for thread 2 to exit",
        &line,
    ];
    dir.run(&format!("record -- {program}")).expect(124).says(&report);
    for engine in ENGINES {
        dir.run(&format!("replay {program} so.bin --engine {engine}")).expect(124).says(&report);
    }
    let kinds = [
        "condition variable `never`",
        "semaphore `tokens`",
        "rwlock `table`, held by thread 1",
        "barrier `gate`",
        "(pipe)",
    ];
    dir.run(&format!("record -- {}", build("behaviour/deadlock_kinds.c", "-O2")))
        .expect(124)
        .says(&kinds);
}
