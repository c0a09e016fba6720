//! Help, usage errors and the commands about prep-gdb itself.

use crate::support::*;

#[test]
fn every_command_has_an_example_a_completion_and_a_manual_section() {
    let dir = Dir::new();
    let (manual, completions) =
        (dir.run("man").expect(0).out, dir.run("completions bash").expect(0).out);
    for command in [
        "cc",
        "c++",
        "cargo",
        "record",
        "replay",
        "map",
        "show",
        "convert",
        "explore",
        "shrink",
        "check",
        "doctor",
        "completions",
        "man",
    ] {
        dir.run(&format!("{command} --help"))
            .expect(0)
            .says(&["Example:", &format!("prep-gdb {command}")]);
        assert!(
            manual.contains(&format!("PREP-GDB {}", command.to_uppercase()))
                && completions.contains(command)
        );
    }
    dir.shell("source <(prep-gdb completions bash)").expect(0);
}

#[test]
fn usage_errors_are_125() {
    let dir = Dir::new();
    for line in [
        "",
        "frob",
        "record",
        "record --scheduler fair -- true",
        "record --timeout -1 -- true",
        "record --env X -- true",
        "replay true",
        "show absent",
        "explore --jobs 0 -- true",
    ] {
        assert!(!dir.run(line).expect(125).err.is_empty());
    }
}

#[test]
fn doctor_tries_gdb() {
    let dir = Dir::new();
    dir.run("doctor").expect(0).says(&[
        "ok       ptrace",
        "ok       kernel",
        "ok       libc",
        "ok       gdb",
        "GNU gdb",
    ]);
    dir.write("old", "#!/bin/sh\necho 'GNU gdb (Debian 8.2.1-2) 8.2.1'\n");
    dir.shell("cp old gdb$$; chmod +x gdb$$; prep-gdb doctor --gdb ./gdb$$")
        .expect(125)
        .says(&["8.2.1 is too old", "9.1 or later"]);
    dir.run("doctor --gdb ./absent").expect(125).says(&["missing  gdb", "apt-get install gdb"]);
}

#[test]
fn no_color_turns_colour_off() {
    let dir = Dir::new();
    let on_terminal = |variable: &str| {
        dir.shell(&format!(
            "env -u NO_COLOR TERM=xterm {variable} script -qc 'prep-gdb show absent' /dev/null"
        ))
        .out
    };
    assert!(
        on_terminal("").contains("\x1b[1;31merror:")
            && on_terminal("NO_COLOR=1").starts_with("error:")
    );
}
