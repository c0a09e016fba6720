//! Frequent and odd writes: they do what they do natively, and replay like any others.

use crate::support::*;

const SOURCE: &str = "core/many_writes.c";

#[test]
fn they_have_their_native_results() {
    let (dir, program) = (Dir::new(), build(SOURCE, "-O2"));
    for mode in ["redirected", "odd", "by-hand", "in-place", "filtered", "deep", "forked"] {
        let native = dir.shell(&format!("{program} {mode}")).expect(0);
        let recorded = dir.run(&format!("record -- {program} {mode}")).same_as(&native);
        dir.run(&format!("replay {program} so.bin --engine ptrace")).same_as(&recorded);
    }
}

#[test]
fn preemptions_and_signals_among_them_replay() {
    let dir = Dir::new();
    for how in cases(3, ["-O2", "clock -O2", "-O0 -static"].into_iter().cycle().take(30)) {
        let program = build(SOURCE, how);
        let recording = start(dir.command(&format!("record -- {program} racing")));
        recording.shrink_pipe();
        let recorded = recording.wait().expect(0).says(&["signal"]);
        dir.run(&format!("replay {program} so.bin --engine ptrace")).same_as(&recorded);
    }
}

#[test]
fn a_reader_that_leaves_raises_one_signal_at_once() {
    let (dir, program) = (Dir::new(), build(SOURCE, "-O2"));
    let ended = ["Broken pipe after 1 signal"];
    dir.shell(&format!("prep-gdb record -- {program} unread | head -c 50000")).says(&ended);
    for engine in ENGINES {
        dir.run(&format!("replay {program} so.bin --engine {engine}")).expect(0).says(&ended);
    }
}

#[test]
fn replay_names_the_one_that_differs() {
    let dir = Dir::new();
    let lines = |odd: &str| format!("{}{odd}\n{}", "same\n".repeat(1000), "same\n".repeat(9));
    dir.write("lines", lines("this"));
    dir.shell("prep-gdb record -- grep --line-buffered . lines > out").expect(0);
    dir.write("lines", lines("that"));
    let replayed = dir.run("replay grep so.bin --engine ptrace");
    replayed.says(&["wrote 5 bytes to standard output with write: \"that\\n\""]);
}
