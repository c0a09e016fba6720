//! Saved failures as regression tests.

use crate::support::*;

fn with_bug(source: &str) -> Dir {
    let dir = Dir::new();
    std::fs::create_dir(dir.path("races")).unwrap();
    dir.run(&format!("explore -o races/bug.bin -- {}", build(source, ""))).expect(1);
    dir
}

#[test]
fn each_verdict_says_why() {
    let (dir, source) = (with_bug("bugs/lost_update.c"), "bugs/lost_update.c");
    dir.run(&format!("check {} races", build(source, ""))).expect(1).says(&[
        "running 1 schedule",
        "test races/bug.bin ... fails",
        "exact replay",
        "test result: FAILED. 0 passed; 1 failed",
    ]);
    let rebuilt = build(source, "-O2");
    dir.run(&format!("check {rebuilt} races")).expect(1).says(&[
        "the schedule was carried over",
        &format!("replay {rebuilt} prep-gdb-failures/bug.bin --debug"),
    ]);
    dir.run(&format!("replay {rebuilt} prep-gdb-failures/bug.bin")).expect(134);
    dir.run(&format!("check {} races", build(source, "-DFIXED")))
        .expect(0)
        .says(&["synchronisation now rules the ordering out", "test result: ok. 1 passed"]);
    dir.run(&format!("check {} races", build("core/queue.c", "")))
        .expect(1)
        .says(&["... stale", "cannot find lost_update.c:"]);

    let dir = with_bug("bugs/early_publish.c");
    dir.run(&format!("check {} races", build("bugs/early_publish.c", "-DFIXED")))
        .expect(0)
        .says(&["the ordering was forced"]);
}

#[test]
fn a_schedule_that_was_not_exercised_never_passes() {
    let dir = Dir::new();
    let source = std::fs::read_to_string(project("testprogs/core/bank.c")).unwrap();
    let builds = [
        ("racy", source.clone()),
        (
            "skipped",
            source.replace(
                "int ten = 10,",
                "volatile int skip = 1;\n    if (skip) return 0;\n    int ten = 10,",
            ),
        ),
    ];
    for (name, text) in builds {
        dir.write("bank.c", text);
        compile(&dir.path("bank.c"), "", &dir.path(name));
        dir.shell("test -e bug.bin || prep-gdb explore -- ./racy");
    }
    dir.run("check ./skipped bug.bin").expect(1).says(&["... stale", "not exercised"]);
}

#[test]
fn replay_offers_to_carry_over_and_update_rewrites() {
    let (dir, rebuilt) = (with_bug("bugs/overdraft.c"), build("bugs/overdraft.c", "clang -O2"));
    dir.run(&format!("replay {rebuilt} races/bug.bin"))
        .expect(125)
        .says(&["rebuilt", "--carry-over"]);
    dir.feed(
        &format!("replay {rebuilt} races/bug.bin --carry-over --debug"),
        "continue\nprint balance\n",
    )
    .expect(134)
    .says(&["carried over", "$1 = -"]);

    dir.run("convert races/bug.bin --to text -o races/as-text").expect(0);
    dir.run(&format!("check {rebuilt} races --update")).expect(1).says(&["2 failed"]);
    dir.run(&format!("replay {rebuilt} races/as-text --engine ptrace")).expect(134);
    assert!(dir.text("races/as-text").starts_with("prep-gdb schedule 3\n"));
    // After an update on the fixed build, the bug is still caught when it comes back.
    let fixed = build("bugs/overdraft.c", "-DFIXED");
    dir.run(&format!("check {fixed} races --update")).expect(0);
    dir.run(&format!("replay {fixed} races/bug.bin --engine ptrace")).expect(0);
    dir.run(&format!("check {rebuilt} races/bug.bin")).expect(1).says(&["... fails"]);
}

#[test]
fn a_schedule_from_another_libc_is_carried_over() {
    let (dir, program) = (with_bug("bugs/lock_order.c"), build("bugs/lock_order.c", ""));
    let text = dir.run("convert races/bug.bin --to text").expect(0).out;
    let other = |line: &str| {
        if line.starts_with("module libc.so.6") {
            line.replace(" id=", " id=00")
        } else {
            line.replace("libc.so.6+0x", "libc.so.6+0x1")
        }
    };
    dir.write("other.txt", text.lines().map(other).collect::<Vec<_>>().join("\n"));
    dir.run(&format!("replay {program} other.txt"))
        .expect(125)
        .says(&["libc.so.6", "--carry-over"]);
    dir.run(&format!("replay {program} other.txt --carry-over")).expect(124);
    dir.run(&format!("check {program} other.txt")).expect(1).says(&["... fails", "deadlock"]);
}

#[test]
fn a_plain_recording_and_a_step_list_can_be_checked() {
    let (dir, program) = (Dir::new(), build("bugs/wrong_lock.c", "clock"));
    dir.record_where(&format!("-- {program}"), |ran| ran.status == 134);
    dir.run(&format!("check {} so.bin", build("bugs/wrong_lock.c", "-O2")))
        .expect(1)
        .says(&["... fails"]);
    dir.run(&format!("check {} so.bin", build("bugs/wrong_lock.c", "-DFIXED"))).expect(0);
    dir.write("steps.txt", "0,0,1,2,1,2");
    dir.run(&format!("check {} steps.txt", build("bugs/lock_order.c", "")))
        .expect(1)
        .says(&["... fails"]);
    dir.run(&format!("check {} steps.txt", build("bugs/lock_order.c", "-DFIXED"))).expect(0);
}

#[test]
fn junit_is_well_formed_whatever_the_names() {
    let (dir, program) = (with_bug("bugs/lost_update.c"), build("bugs/lost_update.c", ""));
    std::fs::rename(dir.path("races/bug.bin"), dir.path("races/<a b=\"&\x1b[31m]]>.bin")).unwrap();
    dir.write("races/README.md", "not a schedule");
    dir.run(&format!("check {program} races --junit junit.xml")).expect(1).never_says("\x1b");
    let xml = dir.text("junit.xml");
    let mut reader = quick_xml::Reader::from_str(&xml);
    while reader.read_event().unwrap() != quick_xml::events::Event::Eof {}
    assert!(
        xml.contains("failures=\"1\"")
            && xml.contains("&lt;a b=&quot;&amp;")
            && !xml.contains('\x1b'),
        "{xml}"
    );

    dir.write("races/damaged.bin", &dir.bytes("junit.xml")[..60]);
    dir.run(&format!("check {program} races")).expect(125).says(&["damaged.bin", "1 failed"]);
    dir.shell(&format!("mkdir empty; prep-gdb check {program} empty"))
        .expect(125)
        .says(&["no schedule"]);
}

#[test]
fn a_race_in_a_long_run_is_followed_step_by_step_in_a_build_whose_lines_have_moved() {
    let dir = Dir::new();
    let source = std::fs::read_to_string(project("testprogs/core/long_run.c")).unwrap();
    std::fs::copy(project("testprogs/test.h"), dir.path("test.h")).unwrap();
    for (name, comments) in [("old", ""), ("new", "/* 1 */\n/* 2 */\n/* 3 */\n")] {
        dir.write("source/pool.c", format!("{comments}{source}"));
        compile(&dir.path("source/pool.c"), "-O1", &dir.path(name));
        if name == "old" {
            dir.run("explore --runs 5000 -- ./old").expect(1);
        }
    }
    dir.run("check ./new bug.bin").expect(1).says(&["the schedule was carried over"]);
}
