//! Building with the clock.

use crate::support::*;

#[test]
fn the_block_count_grows_evenly_in_each_thread() {
    for how in [
        "clock -O0",
        "clock -O2",
        "clock clang -O0",
        "clock clang -O2",
        "clock -static",
        "clock -O2 -flto",
        "clock -Os -pipe -masm=intel -fPIC -fcf-protection",
    ] {
        let (dir, program) = (Dir::new(), build("core/blocks.c", how));
        let alone = dir.shell(&program).expect(0);
        let lines: Vec<Vec<u64>> = alone
            .out
            .lines()
            .map(|line| line.split(' ').map(|count| count.parse().unwrap()).collect())
            .collect();
        assert_eq!(lines, vec![lines[0].clone(); 4]);
        let growth = lines[0][1] - lines[0][0];
        assert!(
            growth >= 100 && growth.is_multiple_of(100) && lines[0][2] - lines[0][1] == growth,
            "{how}: {lines:?}"
        );
        dir.run(&format!("record --seed 1 -- {program}")).same_as(&alone);
    }
}

#[test]
fn the_compilers_errors_are_passed_on() {
    let dir = Dir::new();
    dir.write("wrong.c", "int f(void) { return missing; }");
    for compiler in ["gcc", "clang"] {
        for (file, cause) in [("wrong.c", "missing"), ("absent.c", "absent.c")] {
            dir.shell(&format!("CC={compiler} prep-gdb cc -O2 -c {file}")).expect(1).says(&[cause]);
        }
    }
}

#[test]
fn an_optimised_build_makes_the_files_that_the_compiler_would() {
    for compiler in ["gcc", "clang"] {
        let dir = Dir::new();
        dir.write("odd $näme.c", "#include <stdio.h>\n#line 1 \"other.y\"\n__thread int mine = 7;\nconst char *text(void) { return TEXT; }\nint get(void) { return mine; }\n");
        dir.write("main.c", "#include <stdio.h>\nconst char *text(void);\nint get(void);\nint main(void) { fputs(text(), stdout); return get(); }\n");
        let ran = dir.shell(&format!(
            r#"set -e; mkdir tmp; export CC={compiler} TMPDIR=$PWD/tmp; cc='prep-gdb cc -g -O2 -fPIC'
            $cc -MMD '-DTEXT="a \"$b\" \\ c"' -c odd*.c main.c; $cc odd*.o -x c - -o all < main.c
            rmdir tmp; cat main.d; ls; ./all"#
        ));
        assert_eq!(ran.err, "");
        let files = "all\nmain.c\nmain.d\nmain.o\nodd $näme.c\nodd $näme.d\nodd $näme.o\n";
        assert_eq!(
            ran.expect(7).out,
            format!("main.o: main.c\n{files}a \"$b\" \\ c"),
            "{compiler}"
        );
    }
}

#[test]
fn a_static_program_may_choose_its_functions_before_it_has_a_clock() {
    let dir = Dir::new();
    dir.write(
        "pick.c",
        "static int one(void) { return 1; }\nstatic volatile int wide;\n\
        static __attribute__((noinline)) int probe(void) { return wide; }\n\
        static void *pick(void) { return probe() ? 0 : one; }\n\
        int f(void) __attribute__((ifunc(\"pick\")));\nint main(void) { return f() + 6; }\n",
    );
    for compiler in ["gcc", "clang"] {
        for how in ["-O2 -static", "-O0 -fPIE -static-pie"] {
            dir.shell(&format!("CC={compiler} prep-gdb cc {how} pick.c -o pick && ./pick"))
                .expect(7);
            dir.replays_as("./pick", "so.bin", &dir.run("record -- ./pick").expect(7));
        }
    }
}

#[test]
fn the_clock_is_not_among_what_make_must_watch() {
    let dir = Dir::new();
    dir.write("a.c", "int main(void) { return 0; }");
    dir.write(
        "Makefile",
        "a: a.o\n\tprep-gdb cc a.o -Wl,--dependency-file=a.d -o a\n-include a.d\n",
    );
    dir.shell("make a && make -q a && grep -q libc a.d && ! grep /proc a.d").expect(0);
}

#[test]
fn separate_steps_shared_libraries_and_dlopen_share_one_clock() {
    for compiler in ["gcc", "clang"] {
        let dir = Dir::new();
        dir.write("bump.c", "volatile long total;\nvoid *bump(void *unused) { for (int i = 0; i < 300; i++) total++; return unused; }\n");
        dir.write("hidden.map", "{ global: bump; total; local: *; };");
        dir.write("main.c", "#include <dlfcn.h>\n#include <pthread.h>\n#include <stdio.h>\nvoid *bump(void *);\nextern long total;\n\
            int main(void) { void *late = dlopen(\"./liblate.so\", RTLD_NOW); pthread_t t[2];\n\
            pthread_create(t, 0, bump, 0); pthread_create(t + 1, 0, dlsym(late, \"bump\"), 0); bump(0);\n\
            pthread_join(t[0], 0); pthread_join(t[1], 0); printf(\"%ld\\n\", total); }\n");
        dir.shell(&format!(
            "set -e; export CC={compiler}; cc='prep-gdb cc -g -Wall -Wextra -Werror'
            $cc -fPIC -c bump.c; $cc -shared bump.o -Wl,--version-script=hidden.map,-z,defs -o libbump.so
            $cc -fPIC -shared -O1 bump.c -o liblate.so; $cc -E main.c >/dev/null; $cc -c main.c
            $cc main.o -L. -lbump -ldl -pthread '-Wl,-rpath,$ORIGIN' -o main; ./main"
        )).expect(0);
        let recorded = dir.record_where("--slice 40 -- ./main", |ran| ran.out != "900\n").expect(0);
        let shown = dir.show("so.bin").to_string();
        assert!(shown.contains("libbump.so+0x") && shown.contains("liblate.so+0x"), "{shown}");
        dir.replays_as("./main", "so.bin", &recorded);

        dir.shell("prep-gdb cc -g -O2 -fPIC -shared bump.c -o libbump.so").expect(0);
        assert_eq!(
            dir.run("replay ./main so.bin").expect(125).says(&["libbump.so", "rebuilt"]).out,
            ""
        );
    }
}

#[test]
fn cargo_builds_with_the_clock_and_keeps_plain_builds_apart() {
    let dir = Dir::new();
    dir.write("Cargo.toml", "[package]\nname = \"tickets\"\nedition = \"2021\"\n[dependencies]\nhelper = { path = \"helper\" }\n[workspace]\n");
    dir.write("helper/Cargo.toml", "[package]\nname = \"helper\"\nedition = \"2021\"\n");
    dir.write("helper/src/lib.rs", "pub fn one() -> u8 { 1 }");
    dir.write("build.rs", "fn main() {}");
    let source = std::fs::read_to_string(project("testprogs/bugs/rust_tickets.rs")).unwrap();
    dir.write(
        "src/main.rs",
        source + "#[test]\nfn draws() { assert_eq!(helper::one(), 1); main() }\n",
    );
    dir.shell("unset CARGO_TARGET_DIR; cargo build --offline && prep-gdb cargo test --offline --no-run && prep-gdb cargo build --offline").expect(0);
    let has_clock =
        || dir.shell("readelf -n target/debug/tickets").expect(0).out.contains("prep-gdb");
    assert!(has_clock());
    let recorded = dir.record_where("--slice 6 -- target/debug/tickets", |ran| ran.status == 101);
    dir.replays_as("target/debug/tickets", "so.bin", &recorded);
    dir.shell("unset CARGO_TARGET_DIR; cargo test --offline --no-run && cargo build --offline")
        .expect(0);
    assert!(!has_clock());
}
