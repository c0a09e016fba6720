//! What a report says of a failure is true, and the same in every command.

use serde_json::{Value, json};

use crate::support::*;

fn places(deciding: &Value) -> Vec<String> {
    let place = |operation: &Value| {
        format!("{}:{}", operation["file"].as_str().unwrap(), operation["line"])
    };
    deciding.as_array().unwrap().iter().map(place).collect()
}

#[test]
fn both_operations_have_happened_and_every_command_names_them() {
    let (dir, program) = (Dir::new(), build("core/orders.c", ""));
    let (_, report) = dir.explore(&format!("-- {program} closed"), 1);
    let deciding = &report["deciding"];
    assert_eq!(places(deciding), ["closes", "looks"].map(|mark| marked("core/orders.c", mark)));
    assert_eq!([&deciding[0]["thread"], &deciding[0]["variable"]], [&json!(1), &json!("closed")]);
    dir.run(&format!("check {program} bug.bin --report check.json")).expect(1);
    assert_eq!(
        [&dir.json("check.json")["results"][0]["deciding"], &dir.show("bug.bin")["deciding"]],
        [deciding; 2]
    );
}

/// With this seed, a later turn is also cut at the racing instruction, so the replay counts arrivals there too.
#[test]
fn a_race_deep_in_a_hot_loop_is_named() {
    let (dir, source) = (Dir::new(), "bugs/hot_counter.c");
    let (_, report) = dir.explore(&format!("--seed 1 -- {}", build(source, "-O2")), 1);
    assert!(names_racing_lines(source, &report), "{report}");
}

#[test]
fn a_fix_that_stops_sharing_or_drops_the_access_passes() {
    let dir = Dir::new();
    for mode in ["scratch", "count"] {
        dir.explore(&format!("-- {} {mode}", build("core/orders.c", "")), 1);
        let text = std::fs::read_to_string(project("testprogs/core/orders.c")).unwrap();
        let kept: Vec<&str> = text.lines().filter(|line| !line.contains("BUG(")).collect();
        dir.write("fixed/orders.c", kept.join("\n"));
        dir.write("test.h", std::fs::read(project("testprogs/test.h")).unwrap());
        compile(&dir.path("fixed/orders.c"), "-DFIXED", &dir.path("orders"));
        dir.run("check ./orders bug.bin").expect(0);
    }
}

#[test]
fn a_dependencys_lines_come_with_the_users_and_a_panic_with_its_message() {
    let dir = Dir::new();
    dir.write("registry/src/index/tally-1.0.0/lib.rs", "use std::sync::atomic::{AtomicU32, Ordering::SeqCst};\npub fn bump(count: &AtomicU32) {\n    let seen = count.load(SeqCst);\n    count.store(seen + 1, SeqCst);\n}\n");
    dir.write("main.rs", "#[path = \"registry/src/index/tally-1.0.0/lib.rs\"]\nmod tally;\nfn main() {\n    let count = 0.into();\n    std::thread::scope(|scope| for _ in 0..2 { scope.spawn(|| tally::bump(&count)); });\n    assert!(count.into_inner() == 2, \"one got lost\");\n}\n");
    compile(&dir.path("main.rs"), "", &dir.path("main"));
    let (ran, report) = dir.explore("--env RUST_BACKTRACE=1 -- ./main", 1);
    ran.says(&["| one got lost", "tally-1.0.0/lib.rs:4 (main::tally::bump), from main.rs:5"]);
    assert!(
        places(&report["deciding"]).iter().all(|place| place.starts_with("tally-1.0.0/lib.rs:")),
        "{report}"
    );
    let text = dir.run("convert bug.bin --to text").expect(0).out;
    dir.write("bug.txt", &text);
    assert!(dir.run("convert bug.txt --to bin").bytes == dir.bytes("bug.bin"));
}

#[test]
fn the_kind_of_bug_is_named_with_its_locks_and_whether_it_is_a_data_race() {
    let dir = Dir::new();
    for (source, kind, is_race, said) in [
        (
            "wrong_lock.c",
            "lost-update",
            json!(true),
            &["holding `total_lock`", "holding `log_lock`"][..],
        ),
        (
            "writes_under_read_lock.c",
            "lost-update",
            json!(true),
            &["holding `table_lock` for reading"],
        ),
        ("overdraft.c", "atomicity-violation", json!(false), &["both threads hold `lock`"]),
        ("rust_stock.rs", "atomicity-violation", json!(false), &["both threads hold `stock`"]),
        ("rust_tickets.rs", "lost-update", json!(false), &["both operations are atomic"]),
        ("aba_stack.c", "aba", json!(false), &["`top` changes and changes back"]),
        (
            "use_after_free.c",
            "use-after-free",
            json!(null),
            &[
                "allocated by thread 1 at use_after_free.c:16",
                "frees the memory at use_after_free.c:21",
            ],
        ),
        (
            "early_publish.c",
            "use-before-initialisation",
            json!(null),
            &["reads `posted->title`", "about to write at early_publish.c:12"],
        ),
        (
            "late_setup.c",
            "use-before-initialisation",
            json!(null),
            &["about to write at late_setup.c:14"],
        ),
        ("two_stage.c", "order-violation", json!(false), &["reads `length`"]),
        ("lock_order.c", "lock-order-cycle", json!(null), &["holding `accounts["]),
        ("lost_wakeup.c", "lost-wake-up", json!(true), &["signals `changed` at lost_wakeup.c:12"]),
    ] {
        let (ran, report) =
            dir.explore(&format!("-- {}", build(&format!("bugs/{source}"), "-O0")), 1);
        assert_eq!(
            [&report["bug_kind"], &report["data_race"]],
            [&json!(kind), &is_race],
            "{}",
            ran.err
        );
        assert!(ran.says(said).err.lines().count() <= 50);
        assert_eq!(dir.show("bug.bin")["bug_kind"], kind);
    }
}

#[test]
fn memory_on_the_heap_and_the_stack_is_named_as_the_source_does() {
    let dir = Dir::new();
    for how in ["", "clang"] {
        let program = build("core/names.cpp", how);
        for name in [
            "queue->head",
            "job[10].done",
            "shared->inner->head",
            "slots[3].done",
            "total",
            "local.head",
        ] {
            let (ran, report) = dir.explore(&format!("-- {program} {name}"), 1);
            let names = Vec::from_iter(
                report["deciding"]
                    .as_array()
                    .unwrap()
                    .iter()
                    .map(|operation| &operation["variable"]),
            );
            assert!(
                !names.is_empty() && names.iter().all(|found| *found == name),
                "{how}: {}",
                ran.err
            );
        }
    }
}

#[test]
fn a_race_late_in_a_long_run_is_explained_and_can_be_gone_to() {
    let (dir, program) = (Dir::new(), build("core/windows.c", ""));
    let (ran, _) = dir.explore(&format!("--runs 2000 -- {program} slot 70000"), 1);
    ran.says(&["writes `slots[70000].ready`", "reads `slots[70000].value`"]);
    let mut gdb = dir.command(&format!("gdb {program} bug.bin -batch"));
    gdb.args(["-ex", "goto race", "-ex", "print index"]);
    finish(gdb, b"").expect(0).says(&["$1 = 70000"]);
}

const CAUSES: &str = "core/causes.c";

#[test]
fn a_wrapper_comes_with_its_callers_and_a_thread_with_its_name() {
    let (ran, _) = Dir::new().explore(&format!("-- {} wrapped", build(CAUSES, "")), 1);
    let [gets, puts] = ["gets", "puts"].map(|mark| format!("called from {}", marked(CAUSES, mark)));
    ran.says(&[&gets, &puts, "\"first\" ", "\"second\" ", "failed: level == 2"]);
}

#[test]
fn descriptors_forks_and_signals_are_named_where_they_decide() {
    let (dir, program) = (Dir::new(), build(CAUSES, ""));
    for (mode, kind, said) in [
        ("descriptor", "closed-descriptor", marked(CAUSES, "again").as_str()),
        ("interrupted", "delay", "SIGCHLD interrupts thread 1's poll"),
        (
            "handler",
            "handler-deadlock",
            "The handler of SIGCHLD runs while thread 1 holds mutex `lock`",
        ),
        ("busy", "inherited-descriptor", "Thread 2 forks while ./script is open for writing"),
        ("stolen", "stolen-wake-up", marked(CAUSES, "shuts").as_str()),
    ] {
        let (ran, report) = dir.explore(&format!("{AS_LINUX_DOES} -- {program} {mode}"), 1);
        assert_eq!(report["bug_kind"], kind, "{}", ran.err);
        ran.says(&[said]);
    }
}

#[test]
fn a_deadlock_that_an_alarm_ends_is_one_and_its_cycle_comes_first() {
    let (ran, report) = Dir::new().explore(&format!("-- {} alarmed", build(CAUSES, "")), 1);
    assert_eq!([&report["failure"], &report["bug_kind"]], ["a deadlock", "lock-order-cycle"]);
    let listed = Vec::from_iter(ran.err.lines().filter(|line| line.contains(" waits for ")));
    assert!(listed[..2].iter().all(|line| line.contains("held by thread")), "{}", ran.err);
}

#[test]
fn nothing_is_claimed_that_the_history_does_not_show() {
    let (dir, program) = (Dir::new(), build(CAUSES, ""));
    for mode in ["own_signal", "miscounted"] {
        let (ran, _) = dir.explore(&format!("{AS_LINUX_DOES} -- {program} {mode}"), 1);
        ran.says(&["deadlock"]).never_says("wake-up");
    }
    let (ran, report) = dir.explore(&format!("-- {program} measured"), 1);
    assert!(report["bug_kind"] == "delay" && report["deciding"] == json!([]), "{}", ran.err);
}

#[test]
fn no_operation_of_the_test_harness_decides_a_failure() {
    let source = "silent/late_count.rs";
    let (ran, report) =
        Dir::new().explore(&format!("-- {} --test-threads 1", build(source, "")), 1);
    assert!(names_racing_lines(source, &report), "{}", ran.err);
}

#[test]
fn two_threads_inside_one_function_of_a_library_are_named() {
    let (ran, _) = Dir::new()
        .explore(&format!("--runs 300 -- {}", build("core/connection.c", "-lsqlite3")), 1);
    ran.says(&["are inside sqlite3_exec at once"]);
}
