//! The prompt's reverse commands, and `goto race`.

use crate::reverse::{assert_in_order, with_bug};
use crate::support::*;

fn lines_shown_from(ran: &Ran, first: u32) -> Vec<u32> {
    let lines = ran.out.lines().filter_map(|line| line.split_once('\t')?.0.parse().ok());
    lines.skip_while(|&line| line != first).collect()
}

#[test]
fn the_prompt_runs_backwards() {
    let (dir, program) = with_bug("");
    let commands = "continue\nwatch -l current\nreverse-continue\ndelete\nreverse-next\nreverse-next\nprint own\nreverse-stepi\nbreak square if n == 4\nbreak square\nreverse-continue\nreverse-finish\nreverse-step\ndelete\nreverse-continue\ngoto race\nnext\nprint current\ncontinue\n";
    let ran = dir.feed(&format!("replay {program} bug.bin --debug"), commands);
    assert_in_order(
        &ran,
        &[
            "SIGSEGV",
            "Thread 3 hit watchpoint 1",
            "mark: clear",
            "old = current",
            "own = 7",
            " = 5",
            "Thread 1 hit Breakpoint 3",
            "mark: call",
            "mark: ",
            "No more reverse-execution history",
            "thread 3 writes `current`",
            "if (current)",
            "mark: use",
            "(struct job * volatile) 0x5",
            "SIGSEGV",
        ],
    );
    assert_eq!(ran.out.matches("begins\n").count(), 1);
}

#[test]
fn the_race_can_be_at_a_lock_and_the_schedule_shows_only_its_switches() {
    let (dir, program) = (Dir::new(), build("bugs/lock_order.c", ""));
    let (_, report) = dir.explore(&format!("-- {program}"), 1);
    let (first, commands) = (&report["deciding"][0], "info schedule\ngoto race\nbt\ncontinue\n");
    let ran = dir.feed(&format!("replay {program} bug.bin --debug"), commands);
    let place = format!("lock_order.c:{}\n", first["line"]);
    assert_in_order(&ran, &["Next, thread", "#0 ", "pthread_mutex_lock", "#1 ", &place, "eadlock"]);
    let turns = ran.out.lines().filter(|line| line.contains(" is to "));
    let threads =
        Vec::from_iter(turns.map(|line| line.split(" is to ").next().unwrap().chars().last()));
    assert!(threads.len() == 3 && threads.is_sorted_by(|one, next| one != next), "{}", ran.out);
}

#[test]
fn reverse_step_at_the_prompt_enters_each_call_of_a_line() {
    let dir = Dir::new();
    let source = [
        "int count;",
        "static int twice(int x) { return x * 2; }",
        "static inline __attribute__((always_inline)) int thrice(int x) { return x * 3; }",
        "static void bump(void) { count++; }",
        "int main(void) {",
        "    bump();",
        "    count += twice(3);",
        "    count += thrice(count);",
        "    return 0;",
        "}",
    ];
    dir.write("calls.c", source.join("\n"));
    compile(&dir.path("calls.c"), "", &dir.path("calls"));
    dir.run("record -- ./calls").expect(0);
    let commands = "tbreak 9\ncontinue\n".to_owned() + &"reverse-step\n".repeat(7);
    let ran = dir.feed("replay ./calls so.bin --debug", &commands).expect(0);
    let mut lines = lines_shown_from(&ran, 9);
    lines.dedup();
    assert_eq!(lines[..6], [9, 3, 8, 2, 7, 4], "{}", ran.out);
}

/// Rust's compiler gives no line to the instructions that reload a value after a branch.
#[test]
fn a_step_back_at_the_prompt_never_ends_before_its_line() {
    let source = [
        "fn is_odd(number: &u64) -> bool { *number & 1 == 1 }",
        "#[inline(WHEN)] fn walk(number: &u64) {",
        "    if !is_odd(number) {",
        "        return;",
        "    }",
        "    is_odd(number);",
        "    is_odd(&7);",
        "}",
        "fn visit(number: &u64) { walk(number) }",
        "fn main() { visit(&3); }",
    ];
    for inlined in ["never", "always"] {
        let dir = Dir::new();
        dir.write("walk.rs", source.join("\n").replace("WHEN", inlined));
        compile(&dir.path("walk.rs"), "", &dir.path("walk"));
        dir.run("record -- ./walk").expect(0);
        let commands = "tbreak walk.rs:7\ncontinue\nreverse-next\nreverse-next\n";
        let ran = dir.feed("replay ./walk so.bin --debug", commands).expect(0);
        assert_eq!(lines_shown_from(&ran, 7), [7, 6, 3], "{}", ran.out);
        // GDB says so of a place in the middle of a line.
        ran.never_says(" in walk::");
    }
}
