//! Made-up programs and random mishaps. `cargo test` runs a short form, and `make soak` the whole.

mod generator;
#[path = "../support/mod.rs"]
mod support;

use std::sync::atomic::{AtomicBool, AtomicU64, Ordering::Relaxed};
use std::thread;

use nix::sys::signal::{Signal, kill};
use support::*;

const RECORDINGS_PER_PROGRAM: u64 = 20;

/// Keeps every processor busy until it is dropped.
struct Load<'a>(&'a AtomicBool);

impl Drop for Load<'_> {
    fn drop(&mut self) {
        self.0.store(true, Relaxed);
    }
}

/// Each program is recorded 20 times. All of those replay on ptrace, and one under GDB.
fn soak_program(seed: u64) {
    let (dir, mut dice) = (Dir::new(), Seeded(seed));
    dir.write("made.c", generator::program(&mut dice));
    let how =
        dice.pick(&["-O0", "-O2", "clock -O0", "clock -O2", "clock clang -O1", "-O1 -static"]);
    let include = project("testprogs");
    compile(&dir.path("made.c"), &format!("{how} -iquote{}", include.display()), &dir.path("made"));
    let under_gdb = dice.below(RECORDINGS_PER_PROGRAM);
    for round in 0..RECORDINGS_PER_PROGRAM {
        let scheduler = dice.pick(&["os", "random", "random", "random", "sync"]);
        let seeded = if scheduler == "os" { String::new() } else { format!("--seed {round}") };
        // The file's name says, in any failure, which program it was.
        let file = format!("program-{seed}-round-{round}.bin");
        let line = format!("record -o {file} --scheduler {scheduler} {seeded} -- ./made");
        let recorded = dir.run(&line).expect(0);
        for engine in &ENGINES[..if round == under_gdb { 2 } else { 1 }] {
            dir.run(&format!("replay ./made {file} --engine {engine}")).same_as(&recorded);
        }
    }
}

/// Each run of these searches is made on one task and on real threads, and any step that differs is an error.
#[test]
fn made_up_programs_take_the_same_steps_on_one_task() {
    let first = setting("PREP_GDB_SOAK_SEED", 1);
    for seed in first..first + 2 * setting("PREP_GDB_SOAK_PROGRAMS", 6) {
        let (dir, mut dice) = (Dir::new(), Seeded(seed));
        // A signal for one thread needs a task for each.
        dir.write(
            "made.c",
            generator::program(&mut dice).replace("pthread_kill(main_thread,", "raise("),
        );
        let how = dice.pick(&["-O0", "-O2", "clock -O2", "-O1 -static"]);
        compile(
            &dir.path("made.c"),
            &format!("{how} -iquote{}", project("testprogs").display()),
            &dir.path("made"),
        );
        let search = format!(
            "PREP_GDB_BOTH_WAYS=1 prep-gdb explore --seed {seed} --runs 25 {AS_LINUX_DOES} -- ./made"
        );
        dir.shell(&search).expect(0).never_says("real threads");
    }
}

#[test]
fn made_up_programs_replay_on_a_busy_machine() {
    let first = setting("PREP_GDB_SOAK_SEED", 1);
    let (next, end) = (AtomicU64::new(first), first + setting("PREP_GDB_SOAK_PROGRAMS", 6));
    let (done, processors) = (AtomicBool::new(false), thread::available_parallelism().unwrap());
    thread::scope(|busy| {
        let _load = Load(&done);
        for _ in 0..processors.get() {
            busy.spawn(|| {
                while !done.load(Relaxed) {
                    std::hint::spin_loop()
                }
            });
        }
        thread::scope(|workers| {
            for _ in 0..2 * processors.get() {
                let seeds = std::iter::repeat_with(|| next.fetch_add(1, Relaxed));
                workers.spawn(move || seeds.take_while(|&seed| seed < end).for_each(soak_program));
            }
        });
    });
}

#[test]
fn any_process_can_be_killed_at_any_moment() {
    let (dir, mut dice) = (Dir::new(), Seeded(setting("PREP_GDB_SOAK_SEED", 1)));
    let program = build("core/chatter.c", "clock");
    dir.run(&format!("record -o earlier.bin --seed 1 -- {program} 300")).expect(0);
    let earlier = dir.bytes("earlier.bin");
    let runs = [
        format!("record -o out.bin -- {program} 1000000000"),
        format!(
            "replay {program} empty.txt --at-end resume --engine ptrace -o out.bin -- 1000000000"
        ),
        format!("replay {program} empty.txt --at-end resume -o out.bin -- 1000000000"),
    ];
    dir.write("empty.txt", "0,0");
    for round in 0..setting("PREP_GDB_SOAK_KILLS", 12) {
        dir.write("out.bin", &earlier);
        let mut running = start(dir.command(&runs[round as usize % runs.len()]));
        (0..=dice.below(40)).for_each(|_| drop(running.line()));
        let children = running.children();
        let victim = children.get(dice.below(children.len() as u64 + 1) as usize);
        match victim {
            Some((pid, _)) => kill(*pid, Signal::SIGKILL).unwrap(),
            None => running.signal(Signal::SIGKILL),
        }
        let ran = running.wait();
        match victim {
            Some((_, name)) if name == "chatter" => ran.expect(137).says(&["SIGKILL"]),
            Some(_) => ran.expect(125).says(&["GDB"]),
            None => ran.expect(-9),
        };
        wait_until("nothing is left", || children.iter().all(|(pid, _)| !is_alive(*pid)));
        dir.run("show out.bin").expect(0);
        if victim.is_none() && dir.bytes("out.bin") != earlier {
            assert!(dir.bytes("out.bin.earlier") == earlier);
            std::fs::remove_file(dir.path("out.bin.earlier")).unwrap();
        }
    }
}
