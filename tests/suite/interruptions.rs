//! Runs that are cut short, and files that must survive it.

use nix::sys::signal::{Signal, kill};

use crate::support::*;

fn chattering(dir: &Dir, options: &str) -> (String, Running) {
    let program = build("core/outside.c", "");
    let mut running = start(dir.command(&format!("record {options} -- {program} chatter")));
    (0..20).for_each(|_| drop(running.line()));
    (program, running)
}

#[test]
fn a_stopped_recording_replays_up_to_that_point() {
    for signal in [Signal::SIGINT, Signal::SIGTERM] {
        let dir = Dir::new();
        let (program, running) = chattering(&dir, "");
        running.signal(signal);
        let recorded = running.wait().expect(128 + signal as i32).says(&[
            "stopped by SIG",
            "thread 3",
            "in chatter_body",
        ]);
        assert_eq!(dir.show("so.bin")["outcome"]["kind"], "stopped");
        for engine in ENGINES {
            assert_eq!(
                dir.run(&format!("replay {program} so.bin --engine {engine}"))
                    .expect(0)
                    .says(&["ended before the program"])
                    .out,
                recorded.out
            );
        }
    }
}

#[test]
fn a_time_out_prints_every_stack_and_replays() {
    let (dir, program) = (Dir::new(), build("core/race.c", ""));
    let recorded = dir
        .run(&format!("record --timeout 0.3 -- {program} 99999999999 2"))
        .expect(124)
        .says(&["time-out", "thread 1", "thread 2", "race.c:"]);
    assert_eq!(dir.show("so.bin")["outcome"]["kind"], "timeout");
    dir.replays_as(&program, "so.bin", &recorded);
}

#[test]
fn a_killed_recorder_leaves_a_file_that_opens_and_no_process() {
    let dir = Dir::new();
    dir.write("so.bin", "the earlier one");
    let (program, running) = chattering(&dir, "");
    wait_until("a block has been written", || dir.run("show so.bin").out.contains("sleep"));
    let children = running.children();
    running.signal(Signal::SIGKILL);
    let recorded = running.wait();
    wait_until("the program has gone", || !children.iter().any(|child| is_alive(child.0)));
    let replayed = dir
        .run(&format!("replay {program} so.bin"))
        .expect(0)
        .says(&["warning:", "last whole block"]);
    assert!(!replayed.out.is_empty() && recorded.out.starts_with(&replayed.out));
    assert_eq!(dir.text("so.bin.earlier"), "the earlier one");
}

#[test]
fn killing_any_part_of_a_replay_leaves_nothing_behind() {
    let (dir, program) = (Dir::new(), build("core/queue.c", ""));
    dir.run(&format!("record --seed 1 -- {program} 20000")).expect(0);
    for (victim, status, why) in
        [("gdb", 125, "GDB ended unexpectedly"), ("queue", 123, "SIGKILL"), ("prep-gdb", -9, "")]
    {
        let mut running = start(dir.command(&format!("replay {program} so.bin")));
        running.line();
        let children = running.children();
        assert_eq!(children.len(), 2);
        match children
            .iter()
            .find(|(_, name)| victim != "prep-gdb" && (name == "queue") == (victim == "queue"))
        {
            Some((pid, _)) => kill(*pid, Signal::SIGKILL).unwrap(),
            None => running.signal(Signal::SIGKILL),
        }
        running.wait().expect(status).says(&[why]);
        wait_until("GDB and the program have gone", || {
            !children.iter().any(|child| is_alive(child.0))
        });
    }
}

#[test]
fn a_program_killed_from_outside_replays_to_the_same_end() {
    let dir = Dir::new();
    let (program, running) = chattering(&dir, "--seed 1");
    kill(running.children()[0].0, Signal::SIGKILL).unwrap();
    let recorded = running.wait().expect(137).says(&["from outside"]);
    let replayed = dir.run(&format!("replay {program} so.bin")).expect(137);
    assert!(
        recorded.out.starts_with(&replayed.out)
            && replayed.out.lines().count() + 1 >= recorded.out.lines().count()
    );
}

#[test]
fn a_failed_start_or_a_full_disk_keeps_the_earlier_schedule() {
    let (dir, program) = (Dir::new(), build("core/ping_pong.c", ""));
    dir.write("so.bin", "the earlier one");
    dir.run("record -- ./absent").expect(127);
    dir.shell(&format!("ulimit -f 40; prep-gdb record -- {program} 100000"))
        .expect(125)
        .says(&["cannot write so.bin", "too large"]);
    dir.run(&format!("record -o /dev/full -- {program} 1")).expect(125).says(&["No space left"]);
    dir.run(&format!("record -o absent/so.bin -- {program} 1"))
        .expect(125)
        .says(&["absent/so.bin"]);
    assert_eq!(dir.text("so.bin"), "the earlier one");
    assert_eq!(dir.shell("ls -A").out, "so.bin\n");
}

#[test]
fn a_closed_or_full_output_is_no_panic() {
    let (dir, program) = (Dir::new(), build("core/queue.c", ""));
    dir.run(&format!("record --seed 1 -- {program} 5000")).expect(0);
    dir.shell("set -o pipefail; prep-gdb show so.bin --all | head -1").expect(0);
    dir.shell("prep-gdb show so.bin >/dev/full").expect(125).says(&["standard output"]);
    dir.shell(&format!(
        "set -o pipefail; prep-gdb replay {program} so.bin --engine ptrace | head -1"
    ))
    .expect(125)
    .says(&["cannot write the program's output"]);
    dir.shell(&format!("set -o pipefail; prep-gdb record -- {program} 50000 | head -1"))
        .expect(141);
}
