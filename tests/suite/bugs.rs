//! Each buggy program is found, shrunk and replayed, and then checked against other builds.

use crate::support::*;

/// Each corrected twin passes this many runs, which is several times what finds its bug.
const TWIN_RUNS: u64 = 150;

/// The program again in another folder, with its lines moved and some logging added.
fn edited_copy(dir: &Dir, source: &str) -> std::path::PathBuf {
    let path = project("testprogs").join(source);
    for file in
        std::fs::read_dir(path.parent().unwrap()).unwrap().map(|entry| entry.unwrap().path())
    {
        let text = std::fs::read_to_string(&file).unwrap();
        let logged = |line: &str| match line {
            _ if line.starts_with("THREAD(") && line.ends_with('{') => {
                format!("{line}\n    fprintf(stderr, \"started\\n\");\n")
            }
            "fn main() {" => format!("{line}\n    eprintln!(\"started\");\n"),
            _ => format!("{line}\n"),
        };
        let text = text.lines().map(logged).collect::<String>().replacen('\n', "\n\n\n\n", 1);
        dir.write(&format!("elsewhere/bugs/{}", file.file_name().unwrap().display()), text);
    }
    dir.write("elsewhere/test.h", std::fs::read(project("testprogs/test.h")).unwrap());
    dir.path("elsewhere").join(source)
}

fn can_be_gone_to(dir: &Dir, program: &str, first: &serde_json::Value) {
    const LOAD_ADDRESS: u64 = 0x5555_5555_4000;
    let commands = ["goto race", "print $_thread", "print/x $pc", "bt"];
    let ran = crate::reverse::gdb(dir, program, "bug.bin", &commands);
    let (_, rest) =
        ran.out.split_once(&format!("$1 = {}\n$2 = 0x", first["thread"])).expect(&ran.out);
    let (pc, frames) = rest.split_once('\n').unwrap();
    // GDB leaves out the inlined functions that begin at this very instruction.
    let offset = u64::from_str_radix(pc, 16).unwrap() - LOAD_ADDRESS;
    let inlined = dir.shell(&format!("addr2line -i -e {program} {offset:x}")).expect(0).out;
    let file = first["file"].as_str().unwrap().rsplit('/').next().unwrap();
    let place = format!("{file}:{}", first["line"]);
    let mut words = inlined.split_whitespace().chain(frames.split_whitespace());
    assert!(words.any(|word| word.ends_with(&place)), "{place} in\n{inlined}{}", ran.out);
}

fn is_found_and_kept(source: &str) {
    let (dir, needed): (_, u64) =
        (Dir::new(), directive(source, "preemptions").unwrap().parse().unwrap());
    // Shrinking takes out one preemption at a time. In a ring of locks, the last but one goes only if all the turns are reordered.
    let needed = needed + u64::from(source.contains("philosophers"));
    // Each run of these has a hundred threads or a million rounds.
    let is_large = source.contains("_100") || source.contains("hot_counter");
    for level in cases(if is_large { 1 } else { 2 }, ["-O2", "-O0"]) {
        let program = build(source, level);
        dir.run(&format!("explore --runs 20000 --report report.json -- {program}"))
            .expect(1)
            .says(&["; confirmed by replay"]);
        let report = dir.json("report.json");
        assert!(report["preemptions"].as_u64().unwrap() <= needed, "{level}: {report:#}");
        // Its write never happens, so it has no order.
        assert!(
            names_racing_lines(source, &report) != source.contains("late_setup"),
            "{level}: {report:#}"
        );
        if (level == "-O0" || is_long_form()) && !source.contains("late_setup") {
            can_be_gone_to(&dir, &program, &report["deciding"][0]);
        }
        let replayed =
            dir.run(&format!("replay {program} bug.bin --engine ptrace --report replayed.json"));
        assert_eq!(dir.json("replayed.json")["outcome"], report["outcome"]);
        dir.run(&format!("replay {program} bug.bin")).same_as(&replayed);
        let twin = build(source, &format!("{level} -DFIXED"));
        let (ran, report) = dir.explore(&format!("--runs {TWIN_RUNS} -o twin.bin -- {twin}"), 0);
        ran.says(&["no failure found"]);
        assert_eq!(clean_runs(&report), TWIN_RUNS, "{level}: {report:#}");
    }

    if !is_large || is_long_form() {
        is_carried_over(&dir, source);
    }
}

fn is_carried_over(dir: &Dir, source: &str) {
    compile(
        &edited_copy(dir, source),
        if source.ends_with(".rs") { "-O1" } else { "clang -O1" },
        &dir.path("edited"),
    );
    let verdict = |program: &str, status: i32| {
        dir.run(&format!("check {program} bug.bin --report check.json")).expect(status);
        dir.json("check.json")["results"][0]["verdict"].as_str().unwrap().to_owned()
    };
    assert_eq!(verdict(&build(source, "-O2"), 1), "fails");
    assert_eq!(verdict("./edited", 1), "fails");
    assert_eq!(verdict(&build(source, "-O0 -DFIXED"), 0), "passes");
    assert_eq!(verdict(&build("core/bank.c", ""), 1), "stale");
}

for_each_program! {
    "bugs", is_found_and_kept,
    aba_stack cxx_cache early_publish exit_race four_switches hot_counter late_setup lazy_init
    lock_order lost_update lost_wakeup null_after_check one_in_100 overdraft philosophers
    reference_count ring_buffer rust_stock rust_tickets spin_handshake stack_counter
    stealing_deque stolen_wakeup three_switches torn_read two_stage two_stage_100 use_after_free
    writes_under_read_lock wrong_lock
}
