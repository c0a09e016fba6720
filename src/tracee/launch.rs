//! Finding a program, checking that it can be traced, and starting it.

use std::ffi::{OsStr, OsString};
use std::fs::{self, File};
use std::io::{self, Read};
use std::os::fd::{BorrowedFd, OwnedFd};
use std::os::unix::ffi::{OsStrExt, OsStringExt};
use std::os::unix::fs::MetadataExt;
use std::os::unix::process::CommandExt;
use std::path::{Path, PathBuf};
use std::process::Command;
use std::sync::LazyLock;

use nix::unistd::{AccessFlags, access, getegid, geteuid};

use super::procfs::open_descriptors;
use crate::arch::unsupported_format;
use crate::error::{Context, Error, ErrorKind, Result};
use crate::mapping::Image;
use crate::schedule::{BuildId, Start};
use crate::sys::{self, spawn};

/// How to start a program.
#[derive(Clone, Debug, Default)]
pub struct Launch {
    pub file: PathBuf,
    /// The whole of `argv`, from the program's name.
    pub arguments: Vec<Vec<u8>>,
    /// `NAME=value`, on top of our own environment. A bare `NAME` takes that variable away.
    pub environment: Vec<Vec<u8>>,
    /// Where it starts, if that is not our own working folder. The file must then be absolute.
    pub folder: Option<PathBuf>,
    /// The state to start in, where a recording gives it.
    pub recorded: Option<Start>,
    /// Where standard error goes, if not with standard output.
    pub errors: Option<std::sync::Arc<fs::File>>,
}

impl Launch {
    /// The program with its arguments and variables.
    pub fn command(&self) -> Command {
        // A path without a slash would be looked up in PATH again.
        let bare = self.file.parent().is_some_and(|parent| parent.as_os_str().is_empty());
        let mut command =
            Command::new(if bare { Path::new(".").join(&self.file) } else { self.file.clone() });
        let mut arguments = self.arguments.iter().map(|argument| OsStr::from_bytes(argument));
        command.arg0(arguments.next().unwrap_or(self.file.as_os_str())).args(arguments);
        assign(&mut command, &self.environment);
        if let Some(folder) = &self.folder {
            command.current_dir(folder);
        }
        command
    }

    /// A Rust test that panics on purpose would spend most of a search on the names in its backtrace. So an inherited
    /// wish for those is kept only for the backtraces that the program takes itself.
    #[must_use]
    pub fn without_backtraces(mut self) -> Self {
        let is_given = |name: &str| {
            self.environment
                .iter()
                .any(|given| given.split(|&byte| byte == b'=').next() == Some(name.as_bytes()))
        };
        let inherited = std::env::var("RUST_BACKTRACE")
            .ok()
            .filter(|value| value != "0" && !is_given("RUST_BACKTRACE"));
        let keeps_own =
            is_given("RUST_LIB_BACKTRACE") || std::env::var_os("RUST_LIB_BACKTRACE").is_some();
        let reads_it = |image: &Image| {
            image
                .data_segments()
                .any(|data| memchr::memmem::find(data, b"RUST_BACKTRACE").is_some())
        };
        if let Some(value) = inherited.filter(|_| Image::open(&self.file).is_ok_and(reads_it)) {
            self.environment.push(b"RUST_BACKTRACE=0".into());
            self.environment
                .extend((!keeps_own).then(|| format!("RUST_LIB_BACKTRACE={value}").into()));
        }
        self
    }

    /// The folder that it starts in, as the kernel names it.
    pub fn working_folder(&self) -> PathBuf {
        self.folder
            .as_ref()
            .map_or_else(std::env::current_dir, fs::canonicalize)
            .unwrap_or_default()
    }

    /// Starts the program, stopped at its first instruction. `stdin` and `output` replace our own
    /// streams, and `fence` is a Landlock ruleset for it to enter.
    pub fn spawn(
        &self,
        (stdin, output): (Option<OwnedFd>, Option<OwnedFd>),
        fence: Option<BorrowedFd>,
    ) -> Result<i32> {
        let mut command = self.command();
        if Image::open(&self.file).is_ok_and(Image::checks_leaks) {
            let inherited = std::env::vars_os()
                .map(|(name, value)| [name, "=".into(), value].join(OsStr::new("")));
            let all: Vec<_> =
                inherited.map(OsString::into_vec).chain(self.environment.clone()).collect();
            assign(&mut command, &sanitizer_options(&all));
        }
        if let Some(stdin) = stdin {
            command.stdin(stdin);
        }
        if let Some(output) = output {
            command.stdout(output.try_clone().context("cannot pass on the output")?).stderr(output);
        }
        if let Some(errors) = &self.errors {
            command.stderr(errors.try_clone().context("cannot pass on the output")?);
        }
        fence.into_iter().for_each(|ruleset| spawn::restrict(&mut command, ruleset));
        spawn::trace(&mut command, self.child_setup());
        command.spawn().map(|child| child.id() as i32).map_err(|error| self.failure(&error))
    }

    fn child_setup(&self) -> spawn::ChildSetup {
        let inherited = inherited_descriptors();
        let recorded = self.recorded.as_ref();
        let wanted = recorded.map_or(&inherited, |start| &start.descriptors);
        let without = |these: &[i32], those: &[i32]| {
            these.iter().copied().filter(|number| *number > 2 && !those.contains(number)).collect()
        };
        spawn::ChildSetup {
            stack_limit: recorded.map(|start| start.stack_limit),
            ignored_signals: recorded
                .map_or_else(sys::requests::inherited_ignored, |s| s.ignored_signals),
            close: without(&inherited, wanted),
            fill: without(wanted, &inherited),
        }
    }

    fn failure(&self, error: &io::Error) -> Error {
        let file = self.file.display();
        match error.raw_os_error() {
            Some(spawn::PTRACE_FORBIDDEN) => Error::new(format!("cannot trace {file}: ptrace is forbidden here"))
                .help("in Docker, add --cap-add=SYS_PTRACE --security-opt seccomp=unconfined")
                .help("elsewhere, kernel.yama.ptrace_scope must be 0 or 1, and prep-gdb must not itself be traced"),
            Some(libc::ENOENT) if self.folder.as_ref().is_some_and(|folder| !folder.is_dir()) => {
                let folder = self.folder.clone().unwrap_or_default();
                Error::new(format!("cannot run {file}: its working folder {} is missing", folder.display()))
            }
            Some(libc::ENOENT) => {
                Error::of_kind(ErrorKind::NotFound, format!("cannot run {file}: its interpreter is missing"))
            }
            _ => Error::of_kind(ErrorKind::NotExecutable, format!("cannot run {file}: {error}")),
        }
    }
}

fn assign(command: &mut Command, assignments: &[Vec<u8>]) {
    for assignment in assignments {
        let mut parts = assignment.splitn(2, |&byte| byte == b'=').map(OsStr::from_bytes);
        match (parts.next().unwrap_or_default(), parts.next()) {
            (name, Some(value)) => command.env(name, value),
            (name, None) => command.env_remove(name),
        };
    }
}

/// Our descriptors above 2 that survive `exec`.
fn inherited_descriptors() -> Vec<i32> {
    static FOUND: LazyLock<Vec<i32>> = LazyLock::new(|| {
        let Ok(own) = super::Procfs::open(std::process::id() as i32) else { return Vec::new() };
        let kept = |&number: &i32| {
            number > 2
                && own.descriptor_metadata(number).is_some()
                && own.descriptor_flags(number) & libc::O_CLOEXEC == 0
        };
        open_descriptors("/proc/self/fd").into_iter().filter(kept).collect()
    });
    FOUND.clone()
}

/// The assignments that let a sanitized program run here: its leak check cannot work under ptrace,
/// and it objects to a library that is preloaded ahead of its own.
pub fn sanitizer_options(environment: &[Vec<u8>]) -> Vec<Vec<u8>> {
    let extend = |(name, ours): (&str, &str)| {
        let given = environment.iter().rev().find(|entry| entry.starts_with(name.as_bytes()));
        [given.map_or(name.as_bytes(), Vec::as_slice), ours.as_bytes()].concat()
    };
    [("ASAN_OPTIONS=", ":verify_asan_link_order=0"), ("LSAN_OPTIONS=", ":detect_leaks=0")]
        .map(extend)
        .into()
}

/// Looks a name up as a shell would, and checks that the file can run under prep-gdb.
pub fn find_program(name: &Path) -> Result<PathBuf> {
    let shown = name.display();
    let runnable = |path: &Path| path.is_file() && access(path, AccessFlags::X_OK).is_ok();
    let path = if name.as_os_str().as_bytes().contains(&b'/') {
        name.to_owned()
    } else {
        let folders = std::env::var_os("PATH").unwrap_or_else(|| "/usr/bin:/bin".into());
        let mut candidates = std::env::split_paths(&folders).map(|folder| folder.join(name));
        candidates.find(|path| runnable(path)).unwrap_or_else(|| name.to_owned())
    };
    let unfit =
        |why: &str| Error::of_kind(ErrorKind::NotExecutable, format!("cannot run {shown}: {why}"));
    let meta = match fs::metadata(&path) {
        Ok(meta) => meta,
        Err(error) if error.kind() == io::ErrorKind::PermissionDenied => {
            return Err(unfit("permission denied"));
        }
        Err(_) => {
            let headline = format!("cannot run {shown}: not found (no such file or directory)");
            return Err(Error::of_kind(ErrorKind::NotFound, headline));
        }
    };
    if !runnable(&path) {
        return Err(unfit(if meta.is_dir() {
            "it is a directory"
        } else {
            "it is not executable (permission denied)"
        }));
    }
    if gains_privileges(&path) {
        return Err(Error::new(format!("cannot trace {shown}: it is setuid or setgid"))
            .help("a traced program does not get those privileges; run a copy without the bit"));
    }
    let mut start = Vec::new();
    let read = File::open(&path).and_then(|file| file.take(20).read_to_end(&mut start));
    read.with_context(|| format!("cannot read {shown}"))?;
    match unsupported_format(&start) {
        Some(why) => Err(Error::new(format!("cannot trace {shown}: {why}"))),
        None if start.starts_with(b"#!") || start.starts_with(b"\x7fELF") => Ok(path),
        None => Err(unfit("it is neither an ELF program nor a script that starts with #!")),
    }
}

/// Whether running a file natively would change the user or the group.
pub fn gains_privileges(path: &Path) -> bool {
    path.metadata().is_ok_and(|meta| {
        (meta.mode() & libc::S_ISUID != 0 && meta.uid() != geteuid().as_raw())
            || (meta.mode() & 0o2010 == 0o2010 && meta.gid() != getegid().as_raw())
    })
}

/// The build id of a program, or the hash of a script.
pub fn identify(path: &Path) -> Result<BuildId> {
    let hash = |_| fs::read(path).map(|contents| Image::content_id(&contents));
    let id = Image::open(path).map(|image| image.id.clone()).or_else(hash);
    id.with_context(|| format!("cannot read {}", path.display()))
}
