//! What replay under GDB costs.

use crate::measure::*;
use crate::support::*;

/// The milliseconds of each of `count` repeats of an MI command, after the `setup` commands.
fn bare_mi(dir: &Dir, invocation: &str, setup: &str, repeated: &str, count: usize) -> f64 {
    let start = "-gdb-set startup-with-shell off\n";
    dir.write("none.mi", format!("{start}{setup}"));
    dir.write("many.mi", format!("{start}{setup}{}", repeated.repeat(count)));
    let script = |file: &str| format!("gdb -nx -q -i=mi3 --args {invocation} < {file} > mi.out");
    let [none, many] = side_by_side(dir, [&script("none.mi"), &script("many.mi")]);
    assert!(dir.text("mi.out").matches("breakpoint-hit").count() > count);
    (many - none) * 1000.0 / count as f64
}

/// The milliseconds of GDB replay that each further switch adds, beyond what the program's own work takes.
fn per_switch(dir: &Dir, program: &str, recordings: [String; 2], own_work: bool) -> f64 {
    let [few, many] = recordings.map(|options| {
        let recorded = once(dir, &format!("prep-gdb record --report run.json {options}"));
        let [replayed] = side_by_side(dir, [&format!("prep-gdb replay {program} so.bin")]);
        (replayed - if own_work { recorded } else { 0.0 }, switches(dir, "run.json"))
    });
    (many.0 - few.0) * 1000.0 / (many.1 - few.1)
}

pub fn slices(dir: &Dir) {
    let program = build("core/race.c", "clock -O2");
    let sample = once(dir, &format!("{ONE_CPU} {program} 20000000"));
    let [recorded, replayed] = side_by_side(
        dir,
        [
            &format!("prep-gdb record -- {program} {}", (2e7 / sample) as u64),
            &format!("prep-gdb replay {program} so.bin"),
        ],
    );
    ratio("one-second hot loop: GDB replay / record", replayed, recorded, Some(3.0));
    for blocks in [1000_u64, 100_000, 10_000_000] {
        let options = [1, 25]
            .map(|slices| format!("--seed 1 --slice {blocks} -- {program} {}", blocks * slices));
        figure(
            &format!("ms a switch, slices of {blocks} blocks"),
            per_switch(dir, &program, options, true),
            None,
        );
    }
    let setup = format!(
        "-break-insert -c \"i % 1000 == 999\" {}\n-exec-run\n",
        marked("core/race.c", "load")
    );
    let plain = format!("{} 100000 1", build("core/race.c", "-O0"));
    figure(
        "ms a plain conditional breakpoint, every 1000 blocks",
        bare_mi(dir, &plain, &setup, "-exec-continue\n", 3),
        None,
    );
}

pub fn switches_between_threads(dir: &Dir) {
    let program = build("core/ping_pong.c", "-O2");
    for threads in [2, 16, 256] {
        // The same threads exist, and one of them comes to one breakpoint again and again.
        let idle = format!("{} {threads}", build("speed/idle.c", "-O0"));
        let setup = "-break-insert again\n-exec-run\n-gdb-set scheduler-locking on\n";
        let bare = bare_mi(dir, &idle, setup, "-exec-continue\n", 600);
        let options = [300, 900].map(|turns| format!("-- {program} {turns} {threads}"));
        let ours = per_switch(dir, &program, options, false);
        ratio(
            &format!("{threads} threads: ms a switch / bare MI round trip"),
            ours,
            bare,
            Some(4.0),
        );
    }
}

pub fn goto(dir: &Dir) {
    let program = build("core/ping_pong.c", "-O2");
    once(dir, &format!("prep-gdb record -- {program} 50010 4"));
    let [ptrace, prompt] = side_by_side(
        dir,
        [
            &format!("prep-gdb replay {program} so.bin --engine ptrace"),
            &format!(
                "prep-gdb replay {program} so.bin --debug --ex 'goto 50000' | grep 'witch 50000'"
            ),
        ],
    );
    figure(
        &format!("goto 50000: seconds beyond the {ptrace:.2} of ptrace replay"),
        prompt - ptrace,
        Some(1.0),
    );
}
