//! The prompt in C, C++ and Rust, optimised and not, and under any settings of the user's.

use crate::prompt::Session;
use crate::support::*;

const ODD_SETTINGS: [&str; 4] = [
    "",
    "set radix 16; set print address off; set backtrace limit 3; ",
    "set radix 8; set print pretty on; set trace-commands on; set pagination on; ",
    "set language pascal; set may-insert-breakpoints off; set logging redirect on; ",
];

/// `watched` is a variable that every `pop` changes.
fn keeps_to_the_schedule(source: &str, how: &str, watched: &str) {
    let (session, pop) = (Session::of(source, how, "--seed 3", "4"), marked(source, "pop"));
    let switches = session.dir.show("so.bin")["switches"].as_u64().unwrap();
    assert!(switches > 12);
    for settings in ODD_SETTINGS {
        let commands = format!(
            "{settings}tbreak {pop}; continue; next; step; up; stepi 3; info schedule; next-switch 1; goto 12; back 2; goto end; continue"
        );
        let ran = session.was_exact(session.script("--debug", &commands));
        ran.says(&[
            "hit Temporary breakpoint 1",
            &pop,
            &format!("Switch 12 of {switches}"),
            "Switch 10 of",
        ])
        .never_says("refused");
    }
    let commands = format!(
        "tbreak {pop}; continue; finish; watch {watched}; continue; back 1; continue; delete; save saved.bin; goto 3; set $left = 2; while $left; next-switch; set $left = $left - 1; end; goto end; continue"
    );
    let ran = session.script("--debug", &commands);
    let ran = session.was_exact(ran).says(&["Run till exit", "Saved saved.bin", "Switch 5 of"]);
    assert_eq!(ran.never_says("could not be set").out.matches("hit watchpoint 2").count(), 2);
    session.was_exact(session.script("--controlled", &"continue; ".repeat(switches as usize + 1)));
}

#[test]
fn c() {
    for how in ["-O0", "-O2"] {
        keeps_to_the_schedule("core/queue.c", how, "queue.count");
    }
}

#[test]
fn cxx() {
    for how in ["-O0", "-O2"] {
        keeps_to_the_schedule("core/queue.cpp", how, "waiting");
    }
}

#[test]
fn rust() {
    for how in ["-O0", "-O2"] {
        keeps_to_the_schedule("core/queue.rs", how, "queue::WAITING.v.value");
    }
}

/// The selected frame after these commands is at the marked line.
#[track_caller]
fn stops_at(session: &Session, commands: &str, source: &str, mark: &str) {
    let ran = session.script("--debug", &format!("{commands}; echo selected\\n; frame"));
    let frame = ran.out.split_once("selected\n").map_or("", |(_, frame)| frame);
    assert!(frame.contains(&marked(source, mark)), "{commands}, {mark}:\n{}{}", ran.out, ran.err);
}

#[test]
fn a_rust_panic_stops_where_it_happens() {
    let source = "core/failures.rs";
    let libraries = Dir::new().shell("rustc --print target-libdir").expect(0).out;
    let dynamic = format!("-O2 -Cprefer-dynamic -Clink-arg=-Wl,-rpath,{}", libraries.trim());
    for how in ["-O0", "-O2", &dynamic] {
        let session = Session::of(source, how, "--seed 1", "");
        stops_at(&session, "continue", source, "caught");
        stops_at(&session, "continue; continue", source, "panic");
        stops_at(&session, "goto end", source, "panic");
        stops_at(&session, "goto end; continue", source, "join");
        session
            .script("--debug", "goto end; continue; continue")
            .expect(101)
            .says(&["Thread 2 panicked at"]);
    }
    let passing = Session::of(source, "-O0", "--seed 1", "half");
    passing.script("--debug", "continue").expect(0).says(&["ended with exit status 0"]);
}

#[test]
fn an_exception_an_assertion_and_a_sanitizers_report_stop_where_they_happen() {
    let source = "core/failures.cpp";
    for (how, modes) in [
        ("-O0", &["throw", "library", "assert"][..]),
        ("-O2", &["throw", "assert"]),
        ("-O1 -fsanitize=address", &["address"]),
        ("clang -O1 -fsanitize=address", &["address"]),
        ("-O1 -fsanitize=undefined -fno-sanitize-recover", &["undefined"]),
        ("-O1 -fsanitize=thread", &["thread"]),
    ] {
        for mode in modes {
            let session = Session::of(source, how, "--seed 1", mode);
            assert_ne!(session.recorded.status, 0, "{mode}");
            stops_at(&session, "continue", source, mode);
            stops_at(&session, "goto end", source, mode);
        }
    }
}
