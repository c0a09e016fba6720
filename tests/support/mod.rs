//! What the tests, the soak and the benchmarks share: building programs, and running prep-gdb.
#![allow(dead_code, reason = "each user needs another part")]

pub mod remote;

use std::ffi::OsStr;
use std::hash::{DefaultHasher, Hash, Hasher};
use std::io::{BufRead, BufReader, Read, Write};
use std::path::{Path, PathBuf};
use std::process::{Child, ChildStdout, Command, Stdio};
use std::sync::{OnceLock, mpsc};
use std::time::{Duration, Instant};
use std::{fs, thread};

use nix::sys::signal::{Signal, kill};
use nix::unistd::Pid;

pub const ENGINES: [&str; 2] = ["ptrace", "gdb"];

/// Whether `make soak` has asked for the long form of each test.
pub fn is_long_form() -> bool {
    std::env::var_os("PREP_GDB_LONG").is_some()
}

/// All the cases in the long form, and otherwise the first few.
pub fn cases<T>(short: usize, all: impl IntoIterator<Item = T>) -> impl Iterator<Item = T> {
    all.into_iter().take(if is_long_form() { usize::MAX } else { short })
}

/// Nothing is expected to take this long. It only turns a hang into a failure.
pub const PATIENCE: Duration = Duration::from_secs(match env!("CARGO_CRATE_NAME").as_bytes() {
    // The benchmarks make a million runs in one command.
    b"speed" => 2 * 60 * 60,
    _ => 120,
});

/// A user who cannot read the checkout runs the tests from a copy, with prep-gdb in it.
fn copy_root() -> Option<PathBuf> {
    std::env::var_os("PREP_GDB_TEST_ROOT").map(PathBuf::from)
}

pub fn prep_gdb() -> &'static Path {
    static PATH: OnceLock<PathBuf> = OnceLock::new();
    let built = || env!("CARGO_BIN_EXE_prep-gdb").into();
    PATH.get_or_init(|| copy_root().map_or_else(built, |root| root.join("prep-gdb")))
}

pub fn project(path: &str) -> PathBuf {
    copy_root().unwrap_or_else(|| env!("CARGO_MANIFEST_DIR").into()).join(path)
}

/// `queue.c:26` for the line that is marked `/* mark: NAME */`.
pub fn marked(source: &str, name: &str) -> String {
    let text = fs::read_to_string(project("testprogs").join(source)).unwrap();
    let line = text.lines().position(|line| line.contains(&format!("mark: {name} "))).unwrap() + 1;
    format!("{}:{line}", source.rsplit('/').next().unwrap())
}

/// The text after `key: ` in a test program's first line.
pub fn directive(source: &str, key: &str) -> Option<String> {
    let text = fs::read_to_string(project("testprogs").join(source)).unwrap();
    Some(
        text.lines()
            .next()?
            .split_once(&format!("{key}: "))?
            .1
            .trim_end_matches("*/")
            .trim()
            .to_owned(),
    )
}

/// The programs in a folder of `testprogs`.
pub fn programs_in(folder: &str) -> Vec<String> {
    let names = fs::read_dir(project("testprogs").join(folder))
        .unwrap()
        .map(|entry| entry.unwrap().file_name().into_string().unwrap());
    let mut names: Vec<_> =
        names.filter(|name| !name.ends_with(".h")).map(|name| format!("{folder}/{name}")).collect();
    names.sort();
    names
}

/// Compiles `source`. `how` may begin with `clock`, and with `clang`; the rest are flags.
pub fn compile(source: &Path, how: &str, output: &Path) {
    let (clock, flags) = how.strip_prefix("clock").map_or((false, how), |rest| (true, rest));
    let (clang, flags) =
        flags.trim().strip_prefix("clang").map_or((false, flags), |rest| (true, rest));
    let extension = source.extension().unwrap().to_str().unwrap();
    let (tool, compiler, standard) = match (extension, clang) {
        ("rs", _) => ("", "rustc", "--edition=2021"),
        ("cpp", _) => ("c++", if clang { "clang++" } else { "g++" }, "-std=c++20"),
        _ => ("cc", if clang { "clang" } else { "gcc" }, "-std=gnu11"),
    };
    let mut command = Command::new(if clock { prep_gdb() } else { Path::new(compiler) });
    command.args(clock.then_some(tool)).env("PREP_GDB_CC", compiler).env("PREP_GDB_CXX", compiler);
    command.args([standard, "-g"]).arg(source).arg("-o").arg(output);
    for flag in flags.split_whitespace() {
        command.arg(match flag {
            "-DFIXED" if extension == "rs" => "--cfg=fixed".to_owned(),
            _ if extension == "rs" => flag.replace("-O", "-Copt-level="),
            _ => flag.to_owned(),
        });
    }
    if extension != "rs" {
        command.args(["-pthread", "-Wall", "-Wextra", "-Werror"]);
    }
    finish(command, b"").expect(0);
}

/// Builds a program of `testprogs` once, and returns its path.
pub fn build(source: &str, how: &str) -> String {
    let (path, mut hasher) = (project("testprogs").join(source), DefaultHasher::new());
    let headers = fs::read_dir(path.parent().unwrap())
        .unwrap()
        .map(|entry| entry.unwrap().path())
        .filter(|file| file.extension().is_some_and(|end| end == "h"));
    for file in headers.chain([
        path.clone(),
        project("testprogs/test.h"),
        project("runtime/clock.rs"),
        project("src/clock/compile.rs"),
    ]) {
        fs::read(file).unwrap().hash(&mut hasher);
    }
    (how, nix::unistd::getuid().as_raw()).hash(&mut hasher);
    let folder = scratch_root().join(format!("{:x}", hasher.finish()));
    let program = folder.join(path.file_stem().unwrap());
    if !program.exists() {
        fs::create_dir_all(&folder).unwrap();
        let draft = tempfile::tempdir_in(&folder).unwrap();
        compile(
            &path,
            &format!("{how} {}", directive(source, "flags").unwrap_or_default()),
            &draft.path().join("draft"),
        );
        // Another test may have got there first, and be running its copy.
        let _ = fs::hard_link(draft.path().join("draft"), &program);
    }
    program.into_os_string().into_string().unwrap()
}

fn scratch_root() -> PathBuf {
    copy_root().map_or_else(|| env!("CARGO_TARGET_TMPDIR").into(), |root| root.join("nobody"))
}

pub struct Ran {
    pub command: String,
    pub status: i32,
    pub bytes: Vec<u8>,
    pub out: String,
    pub err: String,
    pub took: Duration,
}

impl Ran {
    fn account(&self) -> String {
        let end = |text: &str| {
            text.chars().skip(text.chars().count().saturating_sub(6000)).collect::<String>()
        };
        format!(
            "{}\nstatus {}\n--- stdout\n{}\n--- stderr\n{}",
            self.command,
            self.status,
            end(&self.out),
            end(&self.err)
        )
    }

    #[track_caller]
    pub fn expect(self, status: i32) -> Self {
        assert!(self.status == status, "expected status {status} of {}", self.account());
        self
    }

    /// Each piece is in the output or the errors.
    #[track_caller]
    pub fn says(self, pieces: &[&str]) -> Self {
        for piece in pieces {
            assert!(
                self.out.contains(piece) || self.err.contains(piece),
                "expected {piece:?} from {}",
                self.account()
            );
        }
        self
    }

    #[track_caller]
    pub fn never_says(self, piece: &str) -> Self {
        assert!(
            !self.out.contains(piece) && !self.err.contains(piece),
            "did not expect {piece:?} from {}",
            self.account()
        );
        self
    }

    #[track_caller]
    pub fn same_as(self, other: &Ran) -> Self {
        assert!(
            self.status == other.status && self.bytes == other.bytes,
            "{}\ndiffers from {}",
            self.account(),
            other.account()
        );
        self
    }
}

/// A process whose output is being read.
pub struct Running {
    pub child: Child,
    command: String,
    stdout: BufReader<ChildStdout>,
    read: Vec<u8>,
    errors: thread::JoinHandle<Vec<u8>>,
    began: Instant,
    /// Dropping it calls the watchdog off.
    _alive: mpsc::Sender<()>,
}

pub fn start(mut command: Command) -> Running {
    let (began, (alive, watched)) = (Instant::now(), mpsc::channel());
    let spawned = command.stdout(Stdio::piped()).stderr(Stdio::piped()).spawn();
    let mut child = spawned.unwrap_or_else(|error| {
        panic!("cannot run {command:?}: {error}; `make test` installs what the tests need")
    });
    let (pid, mut stderr) = (Pid::from_raw(child.id() as i32), child.stderr.take().unwrap());
    thread::spawn(move || {
        watched.recv_timeout(PATIENCE) == Err(mpsc::RecvTimeoutError::Timeout)
            && kill(pid, Signal::SIGKILL).is_ok()
    });
    let errors = thread::spawn(move || {
        let mut bytes = Vec::new();
        stderr.read_to_end(&mut bytes).unwrap();
        bytes
    });
    Running {
        stdout: BufReader::new(child.stdout.take().unwrap()),
        child,
        command: format!("{:?} {:?}", command.get_program(), Vec::from_iter(command.get_args())),
        read: Vec::new(),
        errors,
        began,
        _alive: alive,
    }
}

impl Running {
    pub fn line(&mut self) -> String {
        let start = self.read.len();
        assert!(
            self.stdout.read_until(b'\n', &mut self.read).unwrap() > 0,
            "{} ended early",
            self.command
        );
        String::from_utf8_lossy(&self.read[start..]).trim_end().to_owned()
    }

    pub fn bytes(&mut self, count: usize) -> Vec<u8> {
        let mut bytes = vec![0; count];
        self.stdout.read_exact(&mut bytes).unwrap();
        bytes
    }

    /// Makes the pipe of its output as small as can be, so that it waits for the reader soon.
    pub fn shrink_pipe(&self) {
        nix::fcntl::fcntl(self.stdout.get_ref(), nix::fcntl::FcntlArg::F_SETPIPE_SZ(4096)).unwrap();
    }

    pub fn signal(&self, signal: Signal) {
        kill(Pid::from_raw(self.child.id() as i32), signal).unwrap();
    }

    /// The processes that it has started, with their names.
    pub fn children(&self) -> Vec<(Pid, String)> {
        let of_ours = |entry: fs::DirEntry| {
            let stat = fs::read_to_string(entry.path().join("stat")).ok()?;
            let (pid, rest) = stat.split_once(" (")?;
            let (name, rest) = rest.rsplit_once(") ")?;
            (rest.split(' ').nth(1)? == self.child.id().to_string())
                .then(|| (Pid::from_raw(pid.parse().unwrap()), name.to_owned()))
        };
        fs::read_dir("/proc").unwrap().flatten().filter_map(of_ours).collect()
    }

    /// Returns once every process that has its output has gone.
    pub fn wait(mut self) -> Ran {
        use std::os::unix::process::ExitStatusExt;
        self.stdout.read_to_end(&mut self.read).unwrap();
        let status = self.child.wait().unwrap();
        let (took, err) = (
            self.began.elapsed(),
            String::from_utf8_lossy(&self.errors.join().unwrap()).into_owned(),
        );
        let out = String::from_utf8_lossy(&self.read).into_owned();
        let ran = Ran {
            command: self.command,
            status: status.code().unwrap_or_else(|| -status.signal().unwrap()),
            bytes: self.read,
            out,
            err,
            took,
        };
        assert!(!is_our_panic(&ran.err) && took < PATIENCE, "{}", ran.account());
        ran
    }
}

pub fn finish(mut command: Command, input: &[u8]) -> Ran {
    command.stdin(Stdio::piped());
    let mut running = start(command);
    let (mut stdin, input) = (running.child.stdin.take().unwrap(), input.to_vec());
    thread::spawn(move || stdin.write_all(&input));
    running.wait()
}

/// Whether a process is running, as opposed to gone or waiting to be reaped.
pub fn is_alive(pid: Pid) -> bool {
    fs::read_to_string(format!("/proc/{pid}/stat")).is_ok_and(|stat| !stat.contains(") Z "))
}

/// Waits for something that has no event to wait on.
#[track_caller]
pub fn wait_until(what: &str, mut holds: impl FnMut() -> bool) {
    let began = Instant::now();
    while !holds() {
        assert!(began.elapsed() < PATIENCE, "gave up waiting until {what}");
        thread::yield_now();
    }
}

/// A folder to work in.
pub struct Dir(tempfile::TempDir);

impl Dir {
    pub fn new() -> Self {
        fs::create_dir_all(scratch_root()).unwrap();
        Self(tempfile::tempdir_in(scratch_root()).unwrap())
    }

    pub fn path(&self, name: impl AsRef<Path>) -> PathBuf {
        self.0.path().join(name)
    }

    pub fn write(&self, name: &str, contents: impl AsRef<[u8]>) {
        fs::create_dir_all(self.path(name).parent().unwrap()).unwrap();
        fs::write(self.path(name), contents).unwrap();
    }

    pub fn bytes(&self, name: &str) -> Vec<u8> {
        fs::read(self.path(name)).unwrap()
    }

    pub fn text(&self, name: &str) -> String {
        String::from_utf8(self.bytes(name)).unwrap()
    }

    pub fn json(&self, name: &str) -> serde_json::Value {
        serde_json::from_slice(&self.bytes(name)).unwrap()
    }

    /// With prep-gdb on its PATH.
    pub fn tool(&self, program: impl AsRef<OsStr>, arguments: &[&str]) -> Command {
        let mut command = Command::new(program);
        let path = format!(
            "{}:{}",
            prep_gdb().parent().unwrap().display(),
            std::env::var("PATH").unwrap()
        );
        command
            .args(arguments)
            .current_dir(self.0.path())
            .env("PATH", path)
            .env("XDG_STATE_HOME", self.0.path())
            .stdin(Stdio::null());
        command
    }

    /// prep-gdb with the words of `line`.
    pub fn command(&self, line: &str) -> Command {
        self.tool(prep_gdb(), &line.split_whitespace().collect::<Vec<_>>())
    }

    pub fn run(&self, line: &str) -> Ran {
        self.feed(line, "")
    }

    pub fn feed(&self, line: &str, input: &str) -> Ran {
        finish(self.command(line), input.as_bytes())
    }

    pub fn shell(&self, script: &str) -> Ran {
        finish(self.tool("bash", &["-c", script]), b"")
    }

    /// A search that ends with this status, and its report.
    #[track_caller]
    pub fn explore(&self, options: &str, status: i32) -> (Ran, serde_json::Value) {
        let ran = self.run(&format!("explore --report report.json {options}")).expect(status);
        (ran, self.json("report.json"))
    }

    pub fn show(&self, schedule: &str) -> serde_json::Value {
        serde_json::from_str(&self.run(&format!("show {schedule} --json")).expect(0).out).unwrap()
    }

    /// Replays on both engines, and expects what the recording gave.
    #[track_caller]
    pub fn replays_as(&self, program: &str, schedule: &str, recorded: &Ran) {
        for engine in ENGINES {
            self.run(&format!("replay {program} {schedule} --engine {engine}")).same_as(recorded);
        }
    }

    /// Records `so.bin` with the first seed whose run is as wanted.
    #[track_caller]
    pub fn record_where(&self, options: &str, wanted: impl Fn(&Ran) -> bool) -> Ran {
        (1..500)
            .map(|seed| self.run(&format!("record --seed {seed} {options}")))
            .find(wanted)
            .expect("no seed gives such a run")
    }
}

/// A small seeded generator, for tests that make up their own cases.
pub struct Seeded(pub u64);

impl Seeded {
    pub fn below(&mut self, bound: u64) -> u64 {
        self.0 =
            self.0.wrapping_mul(6_364_136_223_846_793_005).wrapping_add(1_442_695_040_888_963_407);
        (self.0 >> 33) % bound
    }

    pub fn pick<T: Copy>(&mut self, items: &[T]) -> T {
        items[self.below(items.len() as u64) as usize]
    }
}

/// A number that a variable of the environment may change.
pub fn setting(name: &str, usual: u64) -> u64 {
    std::env::var(name).map_or(usual, |value| value.parse().expect("a number"))
}

/// Rust test programs panic too, in `main.rs` or in files that this project does not have.
fn is_our_panic(errors: &str) -> bool {
    let mut files =
        errors.split("panicked at src/").skip(1).flat_map(|rest| rest.split(':').next());
    files.any(|file| file != "main.rs" && project("src").join(file).exists())
}

/// The programs of a unit test's size: a source, and the argument that chooses one.
pub const SIZED: [(&str, &str); 8] = [
    ("sized/containers.cpp", "pool"),
    ("sized/containers.cpp", "pipeline"),
    ("sized/containers.cpp", "cache"),
    ("sized/containers.cpp", "crowd"),
    ("sized/library.rs", "messages"),
    ("sized/library.rs", "words"),
    ("sized/library.rs", "ledger"),
    ("sized/library.rs", "market"),
];

/// For programs that check what Linux does, and not only what the specifications promise.
pub const AS_LINUX_DOES: &str = "--vary memory,random,addresses,clock,cpus,signals";

/// Flaky programs: the source, the argument, and what the failure needs besides an order of threads.
pub const FLAKY: [(&str, &str, &str); 22] = [
    ("choices/memory.c", "hazard", "memory"),
    ("choices/memory.c", "dekker", "memory"),
    ("choices/memory.c", "uneven", "memory"),
    ("choices/memory.c", "deque", "memory"),
    ("choices/start.c", "kernel_bytes", "random"),
    ("choices/start.c", "device", "random"),
    ("choices/start.c", "instruction", "random"),
    ("choices/start.c", "auxiliary", "random"),
    ("choices/hashes.rs", "hash_order", "random"),
    ("choices/start.c", "heap", "addresses"),
    ("choices/start.c", "stack", "addresses"),
    ("choices/start.c", "mapping", "addresses"),
    ("choices/start.c", "second", "clock"),
    ("choices/start.c", "millisecond", "clock"),
    ("choices/start.c", "pool", "cpus"),
    ("choices/start.c", "pinning", "cpus"),
    ("choices/libc.c", "handler_converts", "signals"),
    ("choices/libc.c", "handler_allocates", "signals"),
    ("choices/libc.c", "condition", "wakeups"),
    ("choices/libc.c", "short_read", "transfers"),
    ("choices/libc.c", "static_result", ""),
    ("choices/libc.c", "filled_buffer", ""),
];

/// The stress tests, each by its source and its binary.
pub fn stress_tests() -> Vec<(String, String)> {
    let built =
        programs_in("stress").into_iter().map(|source| (source.clone(), build(&source, "-O2")));
    let tokio = prep_gdb().with_file_name("examples/tokio_stress").display().to_string();
    built.chain([("tokio_stress.rs".to_owned(), tokio)]).collect()
}

/// Whether a line of a file beside `source` has the comment `racing`.
pub fn is_racing_line(source: &str, file: &str, line: u64) -> bool {
    let file = project("testprogs").join(source).with_file_name(file.rsplit('/').next().unwrap());
    let text = fs::read_to_string(file).unwrap_or_default();
    let line = (line as usize).checked_sub(1).and_then(|index| text.lines().nth(index));
    line.is_some_and(|line| line.contains("/* racing */"))
}

/// Whether each of a report's deciding operations is on such a line, and there are some.
pub fn names_racing_lines(source: &str, report: &serde_json::Value) -> bool {
    let is_racing = |operation: &serde_json::Value| {
        is_racing_line(
            source,
            operation["file"].as_str().unwrap(),
            operation["line"].as_u64().unwrap(),
        )
    };
    report["deciding"].as_array().is_some_and(|all| !all.is_empty() && all.iter().all(is_racing))
}

/// The runs of a search that have passed, or had not failed when they were cut short.
pub fn clean_runs(report: &serde_json::Value) -> u64 {
    assert!(report["passes"].as_u64() > Some(0), "{report}");
    ["passes", "cut"].iter().filter_map(|key| report[key].as_u64()).sum()
}
