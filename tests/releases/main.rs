//! A schedule of any release replays with today's prep-gdb. Each release is built from git, records
//! the test programs that it came with, and finds their bugs. `make soak` runs this.

#[path = "../support/mod.rs"]
mod support;

use std::fs;
use std::path::{Path, PathBuf};
use std::process::Command;
use std::sync::LazyLock;

use support::{Dir, ENGINES, Ran, finish, project};

/// The commit of each release.
const RELEASES: [&str; 2] = ["3f74ca6", "666f338"];
/// Moves every function of the preloaded library, and changes its build id, as another rustc would.
const OTHER_RUNTIME: &str = "\ncore::arch::global_asm!(\".text\", \".skip 5000, 0xcc\");\n";

struct Release {
    source: PathBuf,
    /// As it was released, and with another build of its runtime.
    binaries: [PathBuf; 2],
}

/// Builds are kept between runs.
static BUILT: LazyLock<[Release; RELEASES.len()]> = LazyLock::new(|| RELEASES.map(Release::build));

fn succeed(command: &mut Command) {
    let output = command.output().unwrap();
    assert!(output.status.success(), "{command:?}: {}", String::from_utf8_lossy(&output.stderr));
}

impl Release {
    fn build(commit: &str) -> Self {
        let folder = Path::new(env!("CARGO_TARGET_TMPDIR")).join("releases").join(commit);
        let (source, binaries) = (
            folder.join("source"),
            ["released", "other"].map(|name| folder.join(name).join("prep-gdb")),
        );
        for (binary, change) in
            binaries.iter().zip(["", OTHER_RUNTIME]).filter(|(binary, _)| !binary.exists())
        {
            fs::create_dir_all(&source).unwrap();
            let archive = folder.join("source.tar");
            succeed(
                Command::new("git")
                    .current_dir(project(""))
                    .args(["archive", commit, "-o"])
                    .arg(&archive),
            );
            succeed(Command::new("tar").current_dir(&source).arg("-xf").arg(&archive));
            let runtime = source.join("runtime/preload.rs");
            fs::write(&runtime, fs::read_to_string(&runtime).unwrap() + change).unwrap();
            let mut cargo = Command::new(env!("CARGO"));
            succeed(
                cargo
                    .current_dir(&source)
                    .args(["build", "--locked"])
                    .env("CARGO_TARGET_DIR", folder.join("target")),
            );
            fs::create_dir_all(binary.parent().unwrap()).unwrap();
            fs::rename(folder.join("target/debug/prep-gdb"), binary).unwrap();
        }
        Self { source, binaries }
    }

    fn programs(&self, folder: &str) -> Vec<PathBuf> {
        let all = fs::read_dir(self.source.join("testprogs").join(folder)).unwrap();
        let mut found: Vec<_> = all
            .map(|entry| entry.unwrap().path())
            .filter(|path| path.extension().unwrap() != "h")
            .collect();
        found.sort();
        found
    }

    /// Builds `./program`. C and C++ get the release's own clock if `clock` says so.
    fn compile(&self, dir: &Dir, source: &Path, clock: bool, fixed: bool) {
        let text = fs::read_to_string(source).unwrap();
        let flags = text
            .lines()
            .next()
            .unwrap()
            .split_once("flags: ")
            .map_or("", |(_, flags)| flags.trim_end_matches("*/"));
        let mut words = match source.extension().unwrap().to_str().unwrap() {
            "rs" => vec![
                "rustc",
                "--edition=2021",
                "-Copt-level=1",
                if fixed { "--cfg=fixed" } else { "-g" },
            ],
            "cpp" => vec!["c++", "-std=c++20", "-pthread", if fixed { "-DFIXED" } else { "-g" }],
            _ => vec!["cc", "-std=gnu11", "-pthread", if fixed { "-DFIXED" } else { "-g" }],
        };
        if clock && words[0] != "rustc" {
            words.insert(0, self.binaries[0].to_str().unwrap());
        }
        words.extend(
            [source.to_str().unwrap(), "-o", "program"]
                .into_iter()
                .chain(fixed.then_some("-g"))
                .chain(flags.split_whitespace()),
        );
        finish(dir.tool(words[0], &words[1..]), b"").expect(0);
    }
}

fn run(dir: &Dir, binary: &Path, line: &str) -> Ran {
    finish(dir.tool(binary, &Vec::from_iter(line.split_whitespace())), b"")
}

#[test]
fn recordings_replay_on_both_engines() {
    for release in BUILT.iter() {
        for (index, source) in release.programs("behaviour").iter().enumerate() {
            let dir = Dir::new();
            for clock in [false, true] {
                release.compile(&dir, source, clock, false);
                // Each program is recorded by both builds, and each scheduler meets both.
                for (turn, scheduler) in
                    ["os", "random --seed 1", "sync --seed 2"].iter().enumerate()
                {
                    let binary = &release.binaries[(index + turn + usize::from(clock)) % 2];
                    let recorded =
                        run(&dir, binary, &format!("record --scheduler {scheduler} -- ./program"));
                    assert_ne!(recorded.status, 125, "{}: {}", source.display(), recorded.err);
                    println!("{} with {scheduler}, by {}", source.display(), binary.display());
                    dir.replays_as("./program", "so.bin", &recorded);
                }
            }
        }
    }
}

#[test]
fn saved_bugs_replay_and_check() {
    for release in BUILT.iter() {
        for (index, source) in release.programs("bugs").iter().enumerate() {
            let (dir, binary) = (Dir::new(), &release.binaries[index % 2]);
            println!("{}, by {}", source.display(), binary.display());
            release.compile(&dir, source, false, false);
            run(&dir, binary, "explore -- ./program").expect(1);
            let replayed = run(&dir, binary, "replay ./program bug.bin --engine ptrace");
            dir.replays_as("./program", "bug.bin", &replayed);
            dir.run("check ./program bug.bin").expect(1).says(&["in an exact replay"]);
            release.compile(&dir, source, false, true);
            dir.run("check ./program bug.bin").expect(0);
        }
    }
}

#[test]
fn a_slice_that_ends_inside_another_build_of_the_runtime_replays() {
    const LOCKS_FOR_EVER: &str = "#include <pthread.h>\n\
        pthread_mutex_t lock = PTHREAD_MUTEX_INITIALIZER;\n\
        int main(void) { for (;;) { pthread_mutex_lock(&lock); pthread_mutex_unlock(&lock); } }\n";
    for release in BUILT.iter() {
        let dir = Dir::new();
        dir.write("locks.c", LOCKS_FOR_EVER);
        release.compile(&dir, &dir.path("locks.c"), false, false);
        // A time-out ends the slice wherever the thread is, which now and then is an interposer's entry.
        let ends_in_runtime = |_: &Ran| {
            dir.run("convert so.bin --to text -o so.txt").expect(0);
            dir.text("so.txt")
                .lines()
                .any(|line| line.starts_with("site") && line.contains("libprep_gdb.so+"))
        };
        let recordings = (0..2000).map(|_| {
            run(&dir, &release.binaries[1], "record --timeout 0.1 -- ./program").expect(124)
        });
        recordings.into_iter().find(ends_in_runtime).expect("no recording ends in the runtime");
        for engine in ENGINES {
            dir.run(&format!("replay ./program so.bin --engine {engine}"))
                .expect(124)
                .never_says("left the schedule");
        }
    }
}
