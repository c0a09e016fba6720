//! What moving about in a replay costs.

use crate::measure::*;
use crate::support::*;

/// The seconds that each command takes, in one session of `front_end`.
fn timed<const N: usize>(
    dir: &Dir,
    front_end: &str,
    option: &str,
    commands: [&str; N],
) -> [f64; N] {
    let now = format!("{option} 'shell date +@%s.%N'");
    let all: String =
        commands.iter().map(|command| format!(" {now} {option} '{command}'")).collect();
    let ran = dir.shell(&format!("prep-gdb {front_end}{all} {now}")).never_says("error:");
    let times: Vec<f64> =
        ran.out.lines().filter_map(|line| line.rsplit_once('@')?.1.parse().ok()).collect();
    std::array::from_fn(|index| times[index + 1] - times[index])
}

fn in_gdb<const N: usize>(dir: &Dir, program: &str, commands: [&str; N]) -> [f64; N] {
    timed(dir, &format!("gdb {program} so.bin -batch -nx"), "-ex", commands)
}

pub fn backwards(dir: &Dir) {
    let program = build("core/wander.c", "");
    let sample = once(dir, &format!("{ONE_CPU} {program} 10000000"));
    once(dir, &format!("prep-gdb record -- {program} {}", (1e8 / sample) as u64));
    let run = once(dir, &format!("prep-gdb replay {program} so.bin --engine ptrace"));
    let last = format!("tbreak {}", marked("core/wander.c", "last"));
    let [_, forwards, instruction, line, switch, _, _, watch] = in_gdb(
        dir,
        &program,
        [
            &last,
            "continue",
            "reverse-stepi",
            "reverse-next",
            "back",
            "goto end",
            "watch input",
            "reverse-continue",
        ],
    );
    ratio("`continue` to the end / ptrace replay", forwards, run, None);
    for (what, seconds) in
        [("reverse-stepi", instruction), ("reverse-next", line), ("back", switch)]
    {
        figure(
            &format!("`{what}`, in per cent of a run of {run:.1} s"),
            100.0 * seconds / run,
            Some(3.0),
        );
    }
    ratio("`reverse-continue` to a write at the start / the run", watch, run, Some(2.03));
    let [_, switch, instruction, line] = timed(
        dir,
        &format!("replay {program} so.bin --debug"),
        "--ex",
        ["goto end", "back", "reverse-stepi", "reverse-next"],
    );
    for (what, seconds) in
        [("back", switch), ("reverse-stepi", instruction), ("reverse-next", line)]
    {
        figure(
            &format!("`{what}` at the prompt, in per cent of the run"),
            100.0 * seconds / run,
            Some(3.0),
        );
    }

    let ping_pong = build("core/ping_pong.c", "-O2");
    for (what, program, arguments) in [
        ("100,000 system calls", "dd", "if=/dev/zero of=/dev/null bs=1 count=50000 status=none"),
        ("1,000 threads", &ping_pong, "20000 1000"),
    ] {
        once(dir, &format!("prep-gdb record -- {program} {arguments}"));
        let pair = || {
            (
                in_gdb(dir, program, ["continue"])[0],
                once(dir, &format!("prep-gdb replay {program} so.bin --engine ptrace")),
            )
        };
        let rounds = 0..setting("PREP_GDB_BENCH_ROUNDS", 5);
        let (ours, plain): (Vec<f64>, Vec<f64>) = rounds.map(|_| pair()).unzip();
        ratio(
            &format!("`continue` through {what} / ptrace replay"),
            median(ours),
            median(plain),
            Some(1.5),
        );
    }

    let program = build("core/cleared.c", "");
    dir.record_where(&format!("-- {program} 20000000"), |ran| ran.status == 0);
    let [_, _, next] = in_gdb(
        dir,
        &program,
        [&format!("tbreak {}", marked("core/cleared.c", "loop")), "continue", "next"],
    );
    figure("seconds for `next` over a one-line loop of 20 million rounds", next, Some(1.0));
}
