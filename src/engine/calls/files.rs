//! Files. They stay live: the schedule keeps only a fingerprint of each one that is read, so that a
//! divergence can name the file that changed. It keeps no path, since paths carry environment values.

use std::cell::RefCell;
use std::ffi::OsStr;
use std::fs::{self, File, Metadata};
use std::io::Read;
use std::os::unix::ffi::OsStrExt;
use std::os::unix::fs::{FileTypeExt, MetadataExt};
use std::path::{Path, PathBuf};
use std::time::Duration;

use rustc_hash::FxHashMap;
use xxhash_rust::xxh3::Xxh3;

use super::{Action, Clocked, Handled, Request, handled, is};
use crate::arch::{Call, STAT_SIZE, abi};
use crate::engine::Engine;
use crate::engine::facts::Fact;
use crate::engine::thread::Restart;
use crate::error::Result;
use crate::schedule::{Answer, Start, Version};
use crate::tracee::{Procfs, When};

/// Of a larger file, only this much is hashed, with its size and time.
const MAX_HASHED: u64 = 64 << 20;
/// A file that was changed this long ago cannot change again without its time changing too.
const SETTLED: Duration = Duration::from_secs(2);
const TCGETS2: u32 = 0x802c_542a;

/// The requests of `ioctl` that ask about a stream, with the sizes of their answers.
const QUESTIONS: [(u32, u64); 5] = [
    (libc::TCGETS as u32, 36),
    (TCGETS2, 44),
    (libc::TIOCGWINSZ as u32, 8),
    (libc::TIOCGPGRP as u32, 4),
    (libc::FIONREAD as u32, 4),
];
const REQUESTS: &[u32] = &[
    QUESTIONS[0].0,
    QUESTIONS[1].0,
    QUESTIONS[2].0,
    QUESTIONS[3].0,
    QUESTIONS[4].0,
    libc::TCSETS as u32,
    libc::TCSETSW as u32,
    libc::TCSETSF as u32,
];
const STANDARD: When = When::AtMost(0, 2);

pub(super) const CALLS: &[Handled] = &[
    handled(libc::SYS_open, "open", open).clocked(Clocked::OutsideLoader),
    handled(libc::SYS_openat, "openat", open).clocked(Clocked::OutsideLoader),
    handled(libc::SYS_openat2, "openat2", open).since(Version::V2),
    handled(libc::SYS_fstat, "fstat", |engine, call| engine.about_stream(call, call[1], STAT_SIZE))
        .when(STANDARD),
    handled(libc::SYS_newfstatat, "newfstatat", |engine, call| {
        engine.about_stream(call, call[2], STAT_SIZE)
    })
    .when(STANDARD),
    handled(libc::SYS_statx, "statx", |engine, call| engine.about_stream(call, call[4], 256))
        .when(STANDARD),
    handled(libc::SYS_lseek, "lseek", |engine, call| engine.about_stream(call, 0, 0))
        .when(STANDARD),
    handled(libc::SYS_ioctl, "ioctl", control).when(When::OneOf(1, REQUESTS)),
];

/// Device and inode.
type Identity = (u64, u64);

#[derive(Clone, Default)]
pub struct Files {
    /// What the program inherited: its standard streams, and any other descriptor.
    streams: Vec<Identity>,
    stdin: Option<Identity>,
    /// Standard input is a file, and so stays live.
    stdin_is_file: bool,
    /// A descriptor on one of the process's own files under /proc, whose length depends on paths.
    unclocked: Option<i32>,
    /// The text of its own `status` file under /proc, as it is being read.
    pub status: Vec<u8>,
    /// It has asked not to be dumpable.
    pub believes_undumpable: bool,
    /// Bytes written to the streams.
    pub written: u64,
    /// A call may have made some descriptor ready.
    pub may_be_ready: bool,
    /// The run's check when the calls that wait for a file lock were last tried again.
    pub retried_at: u64,
    pub socket_pairs: Vec<u64>,
    pub uses_tcp: bool,
    pub listens: bool,
    pub connects: bool,
    pub has_forked: bool,
    /// Child processes that have not been waited for.
    pub children: u32,
    /// Another process may see some of its memory.
    pub shares_memory: bool,
}

impl Files {
    /// With the name of standard input, if that is not as it was in the recording.
    pub fn inherited(
        process: &Procfs,
        start: &mut Start,
        is_replay: bool,
    ) -> (Self, Option<String>) {
        let identity =
            |file: i32| process.descriptor_metadata(file).map(|meta| (meta.dev(), meta.ino()));
        let stdin_file = fingerprint(Path::new(&process.descriptor(0)));
        let mut changed = None;
        if !is_replay {
            start.stdin_file = stdin_file;
        } else if start.stdin_file.is_some() && stdin_file.is_none() {
            changed = Some(
                "standard input (it was a file; give it again with `<` or --stdin)".to_owned(),
            );
        } else if start.stdin_file != stdin_file {
            changed = Some(format!("{} (standard input)", process.descriptor_name(0).display()));
        }
        let is_live = |file: i32| {
            file > 2 && process.descriptor_metadata(file).is_some_and(|meta| meta.is_file())
        };
        let streams = process
            .descriptors()
            .into_iter()
            .filter(|&file| !is_live(file))
            .filter_map(identity)
            .collect();
        let (stdin, stdin_is_file) = (identity(0), stdin_file.is_some());
        (Self { streams, stdin, stdin_is_file, ..Self::default() }, changed)
    }

    pub fn is_stream(&self, meta: &Metadata) -> bool {
        self.streams.contains(&(meta.dev(), meta.ino()))
            && !(self.stdin_is_file && self.is_stdin(meta))
    }

    pub fn is_stdin(&self, meta: &Metadata) -> bool {
        self.stdin == Some((meta.dev(), meta.ino()))
    }

    /// Whether real time must pass for something outside the process to answer.
    pub fn has_outside_peers(&self) -> bool {
        self.children > 0 || (self.connects && !self.listens)
    }
}

/// Of a regular file with real contents.
fn fingerprint(path: &Path) -> Option<u64> {
    thread_local! {
        /// A search opens the same files in every run.
        static KNOWN: RefCell<FxHashMap<(Identity, i64, i64), u64>> = RefCell::default();
    }
    let meta = fs::metadata(path).ok().filter(Metadata::is_file)?;
    let key = ((meta.dev(), meta.ino()), meta.ctime(), meta.ctime_nsec());
    if let Some(known) = KNOWN.with_borrow(|known| known.get(&key).copied()) {
        return Some(known);
    }
    let hash = hash_contents(path, &meta)?;
    let changed = std::time::UNIX_EPOCH + Duration::from_secs(meta.ctime().max(0) as u64);
    if changed.elapsed().is_ok_and(|age| age > SETTLED) {
        KNOWN.with_borrow_mut(|known| known.insert(key, hash));
    }
    Some(hash)
}

fn hash_contents(path: &Path, meta: &Metadata) -> Option<u64> {
    let (mut hasher, mut chunk) = (Xxh3::new(), vec![0; meta.len().min(1 << 16) as usize]);
    let mut file = File::open(path).ok()?.take(meta.len().min(MAX_HASHED));
    while let Ok(length @ 1..) = file.read(&mut chunk) {
        hasher.update(&chunk[..length]);
    }
    if meta.len() > MAX_HASHED {
        hasher.update(&[meta.len().to_le_bytes(), meta.mtime().to_le_bytes()].concat());
    }
    // Short, because there is one for each file that is opened; it only ever explains a divergence.
    Some((hasher.digest() & 0xfff_ffff).max(1))
}

impl Engine {
    /// Bytes that the program has written to its inherited streams.
    pub fn output_bytes(&self) -> u64 {
        self.model.files.written
    }

    /// A path by which we can reach the program's `name`.
    pub(super) fn resolve_path(&self, folder: i32, name: &OsStr) -> PathBuf {
        let process = self.target.procfs();
        match Path::new(name).strip_prefix("/proc/self") {
            Ok(rest) => Path::new(&process.path("")).join(rest),
            _ if name.is_empty() => process.descriptor(folder).into(),
            _ if folder == libc::AT_FDCWD => Path::new(&process.path("cwd")).join(name),
            _ => Path::new(&process.descriptor(folder)).join(name),
        }
    }

    pub(super) fn is_unclocked_read(&self, call: &Call) -> bool {
        call.number == libc::SYS_read
            && self.model.files.unclocked == Some(call.int(0))
            && describes_process(&self.target.procfs().descriptor_name(call.int(0)))
    }

    /// Sanitizers open these files again and again, with a larger buffer each time, until one is
    /// enough. So the number of opens depends on the length of paths and of the environment.
    pub(super) fn is_unclocked_open(&self, call: &Call) -> bool {
        let path = match call.number {
            libc::SYS_open => call[0],
            libc::SYS_openat => call[1],
            _ => return false,
        };
        self.version() > Version::V1
            && describes_process(Path::new(OsStr::from_bytes(&self.target.procfs().string(path))))
    }

    /// A path under /proc with the real ids in place of those that the program sees.
    fn real_proc_path(&self, name: &[u8]) -> Option<String> {
        let parts: Vec<&str> =
            std::str::from_utf8(name).ok()?.strip_prefix("/proc/")?.split('/').collect();
        let translate = |(index, part): (usize, &&str)| match part.parse() {
            Ok(id) if index == 0 || parts[index - 1] == "task" => {
                self.model.ids.real(id).to_string()
            }
            _ => (*part).to_owned(),
        };
        Some(format!(
            "/proc/{}\0",
            parts.iter().enumerate().map(translate).collect::<Vec<_>>().join("/")
        ))
    }

    /// A call whose answer, for an inherited stream, depends on how the program was started.
    pub(super) fn about_stream(&mut self, call: &Call, address: u64, size: u64) -> Result<Action> {
        let is_stream = self
            .target
            .procfs()
            .descriptor_metadata(call.int(0))
            .is_some_and(|meta| self.model.files.is_stream(&meta));
        if let Some(result) = self.feed(&[(address, size)]) {
            if call.number == libc::SYS_lseek && self.model.files.written >= self.options.muted {
                self.call(call)?;
            }
            return Ok(Action::Return(result));
        }
        if !is_stream {
            return Ok(Action::Pass);
        }
        let result = self.call(call)?;
        Ok(Action::Return(self.keep(result, &[(address, size)])))
    }
}

/// These hold paths and environment values, so they are neither recorded nor counted.
pub(super) fn describes_process(path: &Path) -> bool {
    let private = ["maps", "smaps", "environ", "cmdline", "mountinfo", "mounts", "mem", "auxv"];
    path.starts_with("/proc") && private.iter().any(|name| path.ends_with(name))
}

fn open(engine: &mut Engine, request: &Request) -> Result<Action> {
    let (at, process) = (usize::from(request.number != libc::SYS_open), engine.target.procfs());
    let flags = match request.number {
        libc::SYS_openat2 => process.word(request[2]).unwrap_or(0) as i32,
        _ => request.int(at + 1),
    };
    let paths = [process.string(request[at])];
    let [name] = &paths;
    let mut call = request.call;
    let in_proc = engine.real_proc_path(name);
    if let Some(path) = &in_proc {
        engine.target.procfs().write(abi::SCRATCH, path.as_bytes());
        call = call.with(at, abi::SCRATCH);
    }
    let name = Path::new(OsStr::from_bytes(name));
    let path = engine
        .resolve_path(if at == 1 { request.int(0) } else { libc::AT_FDCWD }, name.as_os_str());
    let is_special = in_proc.is_some() || name.starts_with("/sys") || name.starts_with("/dev");
    let writes =
        flags & libc::O_ACCMODE != libc::O_RDONLY || flags & (libc::O_CREAT | libc::O_TRUNC) != 0;
    let private = flags & libc::O_TMPFILE == libc::O_TMPFILE;
    let changes = writes && !private && (!is_special || name.starts_with("/dev/shm"));
    if let Some(refusal) = changes.then(|| engine.attest_paths(request, &paths, &[])).flatten() {
        return Ok(refusal);
    }
    if !is_special
        && request.number != libc::SYS_openat2
        && flags & (libc::O_NONBLOCK | libc::O_PATH) == 0
        && fs::metadata(&path).is_ok_and(|meta| meta.file_type().is_fifo())
    {
        return open_fifo(engine, request, at);
    }
    let result = engine.call(&call)?;
    if result >= 0 && describes_process(name) {
        engine.model.files.unclocked = Some(result as i32);
    }
    if is_special && engine.is_unclocked_open(request) {
        return Ok(Action::Return(result));
    }
    engine.mix(&[u8::from(result < 0)]);
    if changes {
        engine.learn(Fact::ChangesFiles);
    } else if name.starts_with("/proc") && name.ends_with("status")
        || name.ends_with("stat") && is_special
    {
        engine.learn(Fact::ReadsOwnProcFiles);
    }
    let reads = flags & libc::O_ACCMODE != libc::O_WRONLY
        && flags & (libc::O_TRUNC | libc::O_EXCL | libc::O_DIRECTORY) == 0;
    if reads && !is_special && (engine.journal.is_kept() || engine.is_replaying()) {
        let found = (result >= 0)
            .then(|| fingerprint(Path::new(&engine.target.procfs().descriptor(result as i32))));
        let found = found.flatten().unwrap_or(0);
        let recorded = engine.answer(|answer| match answer {
            Answer::File(recorded) => Some(*recorded),
            _ => None,
        });
        if recorded.is_some_and(|recorded| recorded != found) {
            engine.require_visible_descriptors()?;
            engine.note_changed_file(name.display().to_string());
        } else if found == 0 && result >= 0 {
            engine.require_visible_descriptors()?;
        }
        engine.log(Answer::File(found));
    } else {
        engine.compare_result(request, &paths, result.min(0));
    }
    Ok(Action::Return(result))
}

/// A writer waits for a reader. A reader does not wait here, but in its first `read`.
fn open_fifo(engine: &mut Engine, request: &Request, at: usize) -> Result<Action> {
    let call = request.with(at + 1, request[at + 1] | libc::O_NONBLOCK as u64);
    engine.model.files.may_be_ready = true;
    engine.learn(Fact::ChangesFiles);
    engine.keep_trying(request, Restart::OnRequest, |engine| {
        let result = engine.call(&call)?;
        if result >= 0 {
            engine.call(&Call::new(
                libc::SYS_fcntl,
                &[result as u64, libc::F_SETFL as u64, request[at + 1]],
            ))?;
            engine.retry_soon();
        }
        Ok(Some(result).filter(|&result| !is(result, libc::ENXIO)))
    })
}

fn control(engine: &mut Engine, request: &Request) -> Result<Action> {
    match QUESTIONS.iter().find(|(question, _)| *question == request[1] as u32) {
        Some(&(_, size)) => {
            engine.input(&[(request[2], size)], |engine| engine.call(request)).map(Action::Return)
        }
        None => engine.about_stream(request, 0, 0),
    }
}
