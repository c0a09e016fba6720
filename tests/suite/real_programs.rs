//! Debian's unmodified programs, and tokio.

use crate::support::*;

/// Text that compresses and sorts as real text does.
pub fn write_words(dir: &Dir, name: &str, size: usize) {
    let (mut seeded, mut text) = (Seeded(size as u64), String::new());
    while text.len() < size {
        text += &format!(
            "{:x} word{} {}\n",
            seeded.below(1 << 30),
            seeded.below(500),
            seeded.below(100)
        );
    }
    dir.write(name, text);
}

fn replays(dir: &Dir, command: &str) -> Ran {
    let program = command.split(' ').next().unwrap();
    let recorded = dir.run(&format!("record -- {command}")).expect(0);
    assert!(
        dir.show("so.bin")["threads"].as_u64() > Some(2) && !recorded.bytes.is_empty(),
        "{command}"
    );
    dir.replays_as(program, "so.bin", &recorded);
    recorded
}

fn gives_its_native_output(size: usize, command: &str) {
    let dir = Dir::new();
    write_words(&dir, "words", size);
    replays(&dir, command).same_as(&dir.shell(command));
}

#[test]
fn pigz() {
    gives_its_native_output(20_000_000, "pigz -p 4 -c words");
}

#[test]
fn xz() {
    gives_its_native_output(2_000_000, "xz -T4 -1 --block-size=400000 -c words");
}

#[test]
fn sort() {
    gives_its_native_output(6_000_000, "sort --parallel=4 -S 200M words");
}

#[test]
fn zstd() {
    gives_its_native_output(6_000_000, "zstd -T3 -B1M -c words");
}

#[test]
fn pbzip2() {
    gives_its_native_output(1_000_000, "pbzip2 -p3 -b2 -c words");
}

#[test]
fn lbzip2() {
    gives_its_native_output(1_000_000, "lbzip2 -n3 -1 -c words");
}

#[test]
fn plzip() {
    gives_its_native_output(1_000_000, "plzip -n3 -0 -B200k -c words");
}

#[test]
fn perl() {
    let dir = Dir::new();
    let script = "$| = 1; $_->join for map { async { print threads->tid for 1..20 } } 1..3";
    dir.write("race.pl", script);
    replays(&dir, "perl -Mthreads race.pl");
}

#[test]
fn ripgrep_and_git_grep() {
    let dir = Dir::new();
    (0..24).for_each(|file| {
        write_words(&dir, &format!("tree/{}/{file}.txt", file % 4), 20_000 + file)
    });
    replays(&dir, "rg -j4 --no-ignore word499 tree");
    dir.shell("git init -q . && git add tree").expect(0);
    replays(&dir, "git grep --threads=4 word499");
}

#[test]
fn tokio() {
    let (dir, program) = (Dir::new(), prep_gdb().with_file_name("examples/tokio_echo"));
    assert!(
        program.exists(),
        "build it with `cargo build --examples`, or run `cargo test` with no filter on targets"
    );
    let program = program.to_str().unwrap();
    replays(&dir, program);
    for seed in 1..4 {
        let recorded = dir.run(&format!("record --seed {seed} -- {program}")).expect(0);
        dir.run(&format!("replay {program} so.bin --engine ptrace")).same_as(&recorded);
    }
}
