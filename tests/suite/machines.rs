//! Machines that are not a developer's own: containers, stripped packages, and busy CI runners.

use crate::support::*;

/// The start of a shell command that runs the rest with this call refused.
fn refusing(call: i64, errno: i32) -> String {
    format!("{} {call} {errno}", build("core/sandbox.c", ""))
}

#[test]
fn a_schedule_replays_whichever_machine_refuses_clone3() {
    let (dir, program) = (Dir::new(), build("core/queue.c", ""));
    let machines = [String::new(), refusing(libc::SYS_clone3, libc::ENOSYS)];
    for recorder in &machines {
        let recorded =
            dir.shell(&format!("{recorder} prep-gdb record --seed 3 -- {program} 3")).expect(0);
        for (replayer, engine) in
            machines.iter().flat_map(|machine| ENGINES.map(|engine| (machine, engine)))
        {
            dir.shell(&format!("{replayer} prep-gdb replay {program} so.bin --engine {engine}"))
                .same_as(&recorded);
        }
    }
}

#[test]
fn everything_works_in_a_sandbox_or_without_seccomp() {
    let (dir, program) = (Dir::new(), build("core/bank.c", ""));
    for (call, errno) in [
        (libc::SYS_clone3, libc::ENOSYS),
        (libc::SYS_seccomp, libc::EPERM),
        (libc::SYS_rseq, libc::EPERM),
        (libc::SYS_process_vm_readv, libc::EPERM),
    ] {
        let run = |line: &str| dir.shell(&format!("{} prep-gdb {line}", refusing(call, errno)));
        run("doctor").expect(0);
        run(&format!("explore -- {program}"))
            .expect(1)
            .says(&["1 preemption", "; confirmed by replay"]);
        run(&format!("check {program} bug.bin")).expect(1).says(&["in an exact replay"]);
        for engine in ENGINES {
            run(&format!("replay {program} bug.bin --engine {engine}")).expect(134);
        }
    }
}

#[test]
fn a_separate_debug_file_gives_lines_and_names() {
    let (dir, source) = (Dir::new(), "bugs/lost_update.c");
    for (how, folder) in [("-O2", "."), ("-O2 -Wl,--build-id=none", ".debug")] {
        let split = format!(
            "rm -f p.debug; mkdir -p .debug; cp {} p; objcopy --only-keep-debug p {folder}/p.debug
             strip p; objcopy --add-gnu-debuglink={folder}/p.debug p",
            build(source, how)
        );
        dir.shell(&split).expect(0);
        dir.run("explore -- ./p")
            .expect(1)
            .says(&[&format!("`counter` at {}", marked(source, "update")), "(main)"]);
    }
}

#[test]
fn a_program_that_is_not_dumpable_is_still_recorded() {
    let (dir, program) = (Dir::new(), build("core/verdicts.c", ""));
    let recorded = dir.feed(&format!("record -- {program} undumpable"), "first\n").expect(0);
    dir.replays_as(&program, "so.bin", &recorded.says(&["first\n"]));
}

#[test]
fn several_at_once_do_not_share_a_processor_while_another_is_free() {
    let (dir, program) = (Dir::new(), build("core/outside.c", ""));
    let processors = dir.shell("nproc").out.trim().parse::<usize>().unwrap().min(4);
    // Tests beside this one hold claims too, so which processor is free is not known. What must hold is
    // that no two recorders have one claim, and that each runs on the processor that it has claimed.
    let mut recorders: Vec<Running> = (0..processors)
        .map(|nth| start(dir.command(&format!("record -o {nth}.bin -- {program} signal"))))
        .collect();
    let mut claims = Vec::new();
    for recorder in &mut recorders {
        recorder.line();
        let own = format!("/proc/{}", recorder.child.id());
        let allowed = dir.shell(&format!("sed -n 's/^Cpus_allowed_list:\\s*//p' {own}/status")).out;
        let sockets = dir.shell(&format!("for inode in $(readlink {own}/fd/* | sed -n 's/socket:.\\([0-9]*\\)./\\1/p'); do grep \" $inode @\" /proc/net/unix; done")).out;
        let claim = sockets.trim().rsplit_once("@prep-gdb/cpu/").unwrap().1.to_owned();
        assert_eq!(claim.split('/').next(), Some(allowed.trim()));
        claims.push(claim);
    }
    claims.sort();
    claims.dedup();
    assert_eq!(claims.len(), processors);
    for recorder in recorders {
        recorder.signal(nix::sys::signal::Signal::SIGTERM);
        recorder.wait().expect(143);
    }
}
