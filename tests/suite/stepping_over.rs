//! GDB lifts a breakpoint to step a thread over it, just where the schedule may switch threads.

use crate::reverse::{assert_in_order, gdb};
use crate::support::*;

const SOURCE: &str = "core/stepped_over.c";

/// A folder with a schedule that preempts a thread right before its store, at `$store`.
fn with_bug() -> (Dir, String, String) {
    let (dir, program) = (Dir::new(), build(SOURCE, "-O1"));
    dir.run(&format!("explore -- {program}")).expect(1);
    let code = dir.shell(&format!("gdb -batch -nx {program} -ex 'disassemble deposit'")).out;
    let offsets = Vec::from_iter(code.split("<+").skip(1).filter_map(|rest| rest.split_once('>')));
    let store = offsets.iter().rposition(|(_, rest)| rest.contains("<balance>")).unwrap();
    let addresses = [store - 1, store].map(|index| format!("*deposit+{}", offsets[index].0));
    (dir, program, addresses.join(" "))
}

fn hits(ran: &Ran) -> Vec<String> {
    let pattern = regex::Regex::new(r"Thread (\d) hit Breakpoint (\d)").unwrap();
    pattern.captures_iter(&ran.out).map(|hit| format!("{}:{}", &hit[1], &hit[2])).collect()
}

#[test]
fn gdb_misses_no_hit_beside_a_switch() {
    let (dir, program, addresses) = with_bug();
    let [before, store] =
        [0, 1].map(|nth| format!("break {}", addresses.split(' ').nth(nth).unwrap()));
    let visit = format!("break {}", marked(SOURCE, "visit"));
    let session = |setup: &[&str], movement: &str| {
        let ran = gdb(&dir, &program, "bug.bin", &[setup, &[movement; 6]].concat()).expect(0);
        hits(&ran.never_says("internal-error").never_says("SIGPRIO"))
    };
    let forwards = session(&[&before, &visit], "continue");
    let (held, other) = (&forwards[0][..1], &forwards[1][..1]);
    let order =
        |hits: &[(&str, u32)]| Vec::from_iter(hits.iter().map(|(who, at)| format!("{who}:{at}")));
    assert_ne!(held, other);
    assert_eq!(forwards, order(&[(held, 1), (other, 1), (other, 2), (held, 2)]));
    assert_eq!(
        session(&[&before, &store], "continue"),
        order(&[(held, 1), (held, 2), (other, 1), (other, 2)])
    );
    let only_other = format!("{store} if $_thread == {other}");
    assert_eq!(session(&["goto end", &only_other], "reverse-continue"), order(&[(other, 1)]));
    assert_eq!(
        session(&["goto end", &format!("{store} if 0"), &before], "reverse-continue"),
        order(&[(other, 2), (held, 2)])
    );
}

#[test]
fn gdb_calls_a_function_in_one_thread_while_another_is_at_a_breakpoint() {
    let (dir, program, _) = with_bug();
    let load = format!("break {}", marked(SOURCE, "load"));
    let commands = [&load, "continue", "thread 1", "print square(3)", "delete", "continue"];
    assert_in_order(&gdb(&dir, &program, "bug.bin", &commands).expect(0), &["$1 = 9", "SIGABRT"]);
}

#[test]
fn gdb_and_the_prompt_go_back_past_an_exec_and_count_reads_and_hits() {
    let (dir, program, _) = with_bug();
    let [clock, load] = ["clock", "load"].map(|mark| format!("break {}", marked(SOURCE, mark)));
    let commands = [
        &[&clock, "continue", "reverse-next", "delete", "goto end"][..],
        &[&load, "ignore 2 1", "reverse-continue", "print $_thread * 100 + visits", "delete"],
        &["goto end", "rwatch balance"],
        // Of the two stores, the second changes nothing, and so counts as a read.
        &["reverse-continue", "reverse-continue", "reverse-continue", "delete"],
        &["watch now.tv_sec", "reverse-continue", "backtrace"],
    ]
    .concat();
    let at_prompt = dir.feed(&format!("replay {program} bug.bin --debug"), &commands.join("\n"));
    for ran in [gdb(&dir, &program, "bug.bin", &commands), at_prompt] {
        let ran = ran.expect(0).never_says("error");
        assert_in_order(&ran, &["mark: clock", "system(", "mark: load", "00\n"]);
        assert_in_order(
            &ran,
            &["Value = 1", "Value = 1", "Value = 0", "mark: load", "#0", "main ("],
        );
    }
}
