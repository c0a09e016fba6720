//! A process as /proc shows it. Both targets reach memory this way: it is faster than asking GDB.

use std::fs::{self, File, Metadata};
use std::io::{self, Read};
use std::ops::Range;
use std::os::fd::OwnedFd;
use std::os::unix::fs::FileExt;
use std::path::PathBuf;
use std::time::Duration;

use nix::unistd::Pid;
use rustix::process::{PidfdFlags, PidfdGetfdFlags, pidfd_getfd, pidfd_open};

use crate::arch::{PROBE_DATA, abi, exchange};
use crate::error::{Context, Result};
use crate::mapping::Tid;

pub struct Procfs {
    pub pid: i32,
    /// `None` once the process has ended.
    memory: Option<File>,
}

/// Bit n-1 stands for signal n.
#[derive(Clone, Copy, Debug, Default)]
pub struct SignalSets {
    /// Those sent to this thread, and those sent to its process.
    pub pending: u64,
    /// The latter alone.
    pub shared: u64,
    pub blocked: u64,
    pub ignored: u64,
    pub caught: u64,
}

#[derive(Clone)]
pub struct Mapping {
    pub addresses: Range<u64>,
    pub shared: bool,
    pub readable: bool,
    pub writable: bool,
    pub executable: bool,
    /// Of the file or the shared memory behind it.
    pub inode: u64,
    pub offset: u64,
    /// No name leads to that.
    pub is_unlinked: bool,
}

impl Procfs {
    pub fn open(pid: i32) -> Result<Self> {
        let memory = File::options().read(true).write(true).open(format!("/proc/{pid}/mem"));
        Ok(Self { pid, memory: Some(memory.context("cannot open the program's memory in /proc")?) })
    }

    /// For a process that has ended.
    pub fn closed(pid: i32) -> Self {
        Self { pid, memory: None }
    }

    /// A run can have more processes in all than we may have descriptors.
    pub fn close(&mut self) {
        self.memory = None;
    }

    /// The real id of its parent, even if it has exited and has not been waited for.
    pub fn parent(&self) -> Option<i32> {
        let stat = fs::read(self.path("stat")).ok()?;
        String::from_utf8_lossy(&stat).rsplit_once(") ")?.1.split(' ').nth(1)?.parse().ok()
    }

    pub fn read_into(&self, address: u64, buffer: &mut [u8]) -> Option<()> {
        self.memory.as_ref()?.read_exact_at(buffer, address).ok()
    }

    /// As many bytes as are mapped, up to `length`.
    pub fn read_some(&self, address: u64, length: usize) -> Vec<u8> {
        let mut bytes = vec![0; length];
        let read = self.fill(address, &mut bytes);
        bytes.truncate(read);
        bytes
    }

    /// The same into a buffer. Returns how many there were.
    pub fn fill(&self, address: u64, buffer: &mut [u8]) -> usize {
        let Some(memory) = &self.memory else { return 0 };
        let remote = [nix::sys::uio::RemoteIoVec { base: address as usize, len: buffer.len() }];
        let local = &mut [io::IoSliceMut::new(buffer)];
        // This copies once where /proc copies twice, but some sandboxes forbid it.
        let read = nix::sys::uio::process_vm_readv(Pid::from_raw(self.pid), local, &remote);
        read.or_else(|_| memory.read_at(buffer, address)).unwrap_or(0)
    }

    pub fn words<const N: usize>(&self, address: u64) -> Option<[u64; N]> {
        let mut bytes = [[0; 8]; N];
        self.read_into(address, bytes.as_flattened_mut())?;
        Some(bytes.map(u64::from_le_bytes))
    }

    pub fn word(&self, address: u64) -> Option<u64> {
        self.words(address).map(|[word]| word)
    }

    pub fn int(&self, address: u64) -> Option<u32> {
        let mut bytes = [0; 4];
        self.read_into(address, &mut bytes).map(|()| u32::from_le_bytes(bytes))
    }

    /// A C string, without its NUL.
    pub fn string(&self, address: u64) -> Vec<u8> {
        let mut text = Vec::new();
        loop {
            let chunk = self.read_some(address.wrapping_add(text.len() as u64), 256);
            let end = chunk.iter().position(|&byte| byte == 0);
            text.extend_from_slice(&chunk[..end.unwrap_or(chunk.len())]);
            if end.is_some() || chunk.is_empty() || text.len() > 1 << 20 {
                return text;
            }
        }
    }

    /// Writes even to code. Returns `None` for an address that is not mapped.
    pub fn write(&self, address: u64, bytes: &[u8]) -> Option<()> {
        self.memory.as_ref()?.write_all_at(bytes, address).ok()
    }

    /// Writes only where the program could itself, as the kernel does for a call.
    pub fn store(&self, address: u64, bytes: &[u8]) -> Option<()> {
        let remote = [nix::sys::uio::RemoteIoVec { base: address as usize, len: bytes.len() }];
        match nix::sys::uio::process_vm_writev(
            Pid::from_raw(self.pid),
            &[io::IoSlice::new(bytes)],
            &remote,
        ) {
            Ok(written) => (written == bytes.len()).then_some(()),
            Err(nix::errno::Errno::EFAULT) => None,
            Err(_) => self.write(address, bytes),
        }
    }

    pub fn write_words(&self, address: u64, words: &[u64]) -> Option<()> {
        self.write(address, &words.iter().flat_map(|word| word.to_le_bytes()).collect::<Vec<_>>())
    }

    pub fn write_int(&self, address: u64, value: u32) -> Option<()> {
        self.write(address, &value.to_le_bytes())
    }

    pub fn path(&self, entry: impl std::fmt::Display) -> String {
        format!("/proc/{}/{entry}", self.pid)
    }

    pub fn descriptor(&self, descriptor: i32) -> String {
        self.path(format_args!("fd/{descriptor}"))
    }

    pub fn descriptor_metadata(&self, descriptor: i32) -> Option<Metadata> {
        fs::metadata(self.descriptor(descriptor)).ok()
    }

    /// A descriptor of ours for the same open file. That takes Linux 5.6.
    pub fn borrow_descriptor(&self, descriptor: i32) -> io::Result<OwnedFd> {
        let pid = rustix::process::Pid::from_raw(self.pid).ok_or(io::ErrorKind::NotFound)?;
        let process = pidfd_open(pid, PidfdFlags::empty())?;
        Ok(pidfd_getfd(process, descriptor, PidfdGetfdFlags::empty())?)
    }

    /// False once the kernel has made it undumpable, as it does when a process changes its user.
    pub fn shows_descriptors(&self) -> bool {
        let denied = |error: io::Error| error.kind() == io::ErrorKind::PermissionDenied;
        !fs::read_link(self.path("cwd")).is_err_and(denied)
    }

    pub fn descriptor_position(&self, descriptor: i32) -> u64 {
        field(&self.descriptor_info(descriptor), "pos:", 10)
    }

    /// A path, or a description such as `anon_inode:[eventfd]`.
    pub fn descriptor_name(&self, descriptor: i32) -> PathBuf {
        fs::read_link(self.descriptor(descriptor)).unwrap_or_default()
    }

    pub fn descriptor_info(&self, descriptor: i32) -> String {
        fs::read_to_string(self.path(format_args!("fdinfo/{descriptor}"))).unwrap_or_default()
    }

    /// As `F_GETFL` gives them.
    pub fn descriptor_flags(&self, descriptor: i32) -> i32 {
        field(&self.descriptor_info(descriptor), "flags:", 8) as i32
    }

    pub fn descriptors(&self) -> Vec<i32> {
        open_descriptors(&self.path("fd"))
    }

    pub fn signals(&self, tid: Tid) -> SignalSets {
        // With room for it all, it takes one call to read instead of eight.
        let mut status = Vec::with_capacity(4096);
        let file = File::open(self.path(format_args!("task/{tid}/status")));
        let _ = file.and_then(|file| file.take(u64::MAX).read_to_end(&mut status));
        let status = String::from_utf8_lossy(&status);
        let set = |name: &str| field(&status, name, 16);
        SignalSets {
            pending: set("SigPnd:") | set("ShdPnd:"),
            shared: set("ShdPnd:"),
            blocked: set("SigBlk:"),
            ignored: set("SigIgn:"),
            caught: set("SigCgt:"),
        }
    }

    /// Its effective ones, a bit for each.
    pub fn capabilities(&self) -> u64 {
        self.status("CapEff:", 16)
    }

    /// The user by whom the kernel judges a thread's access to files.
    pub fn file_user(&self, tid: Tid) -> Option<u32> {
        let status = fs::read_to_string(self.path(format_args!("task/{tid}/status"))).ok()?;
        status
            .lines()
            .find_map(|line| line.strip_prefix("Uid:"))?
            .split_whitespace()
            .nth(3)?
            .parse()
            .ok()
    }

    fn status(&self, name: &str, radix: u32) -> u64 {
        field(&fs::read_to_string(self.path("status")).unwrap_or_default(), name, radix)
    }

    /// Without the memory of probes.
    pub fn mappings(&self) -> Vec<Mapping> {
        let maps = fs::read(self.path("maps")).unwrap_or_default();
        let parse = |line: &str| {
            let mut columns = line.splitn(6, ' ');
            let (start, end) = columns.next()?.split_once('-')?;
            let hex = |digits: &str| u64::from_str_radix(digits, 16).ok();
            let permissions = columns.next()?;
            Some(Mapping {
                addresses: hex(start)
                    .filter(|start| !PROBE_DATA.contains(start) && !abi::INSIDE.contains(start))?
                    ..hex(end)?,
                shared: permissions.ends_with('s'),
                readable: permissions.contains('r'),
                writable: permissions.contains('w'),
                executable: permissions.contains('x'),
                offset: hex(columns.next()?)?,
                inode: columns.nth(1)?.parse().ok()?,
                is_unlinked: line.ends_with(" (deleted)"),
            })
        };
        String::from_utf8_lossy(&maps).lines().filter_map(parse).collect()
    }

    /// Each mapping, with the kernel's two-letter flags for it.
    pub fn memory_flags(&self) -> Vec<(Range<u64>, String)> {
        let details = fs::read(self.path("smaps")).unwrap_or_default();
        let (mut all, mut addresses) = (Vec::new(), None);
        for line in String::from_utf8_lossy(&details).lines() {
            let hex = |digits: &str| u64::from_str_radix(digits, 16).ok();
            let bounds = line.split(' ').next().and_then(|bounds| bounds.split_once('-'));
            if let Some(flags) = line.strip_prefix("VmFlags:") {
                all.extend(addresses.take().map(|addresses| (addresses, flags.to_owned())));
            } else if let Some((start, end)) = bounds {
                addresses = hex(start).zip(hex(end)).map(|(start, end)| start..end);
            }
        }
        all
    }

    /// The state letter and processor time of one thread.
    pub fn thread_activity(&self, tid: Tid) -> Option<(char, Duration)> {
        activity(&self.path(format_args!("task/{tid}/stat")))
    }

    /// The processor time of all its threads, in its own code and in the kernel.
    pub fn times(&self) -> [Duration; 2] {
        stat(&self.path("stat")).map_or_else(Default::default, |(_, times)| times)
    }

    /// How much of its memory is in use.
    pub fn resident_bytes(&self) -> u64 {
        let pages = fs::read_to_string(self.path("statm"))
            .ok()
            .and_then(|sizes| sizes.split(' ').nth(1)?.parse().ok());
        pages.unwrap_or(0_u64) * 4096
    }

    pub fn signal(&self, signal: nix::sys::signal::Signal) {
        let _ = nix::sys::signal::kill(Pid::from_raw(self.pid), signal);
    }
}

pub(super) fn field(text: &str, name: &str, radix: u32) -> u64 {
    let value = text.lines().find_map(|line| line.strip_prefix(name));
    value.and_then(|value| u64::from_str_radix(value.trim(), radix).ok()).unwrap_or(0)
}

/// The numbers in a folder such as /proc/self/fd, in order.
pub fn open_descriptors(folder: &str) -> Vec<i32> {
    let entries = fs::read_dir(folder).into_iter().flatten().flatten();
    let mut numbers: Vec<i32> =
        entries.filter_map(|e| e.file_name().to_str()?.parse().ok()).collect();
    numbers.sort_unstable();
    numbers
}

/// The state letter and processor time in a `stat` file.
pub fn activity(path: &str) -> Option<(char, Duration)> {
    stat(path).map(|(state, [user, system])| (state, user + system))
}

fn stat(path: &str) -> Option<(char, [Duration; 2])> {
    let stat = fs::read(path).ok()?;
    let stat = String::from_utf8_lossy(&stat);
    let fields: Vec<&str> = stat.rsplit_once(") ")?.1.split(' ').collect();
    let hundredths = |index: usize| fields.get(index)?.parse::<u64>().ok();
    Some((
        fields[0].chars().next()?,
        [hundredths(11)?, hundredths(12)?].map(|time| Duration::from_millis(10 * time)),
    ))
}

impl exchange::Words for Procfs {
    fn read<const N: usize>(&self, address: u64) -> Option<[u64; N]> {
        self.words(address)
    }

    fn write(&self, address: u64, words: &[u64]) -> Option<()> {
        self.store(address, &Vec::from_iter(words.iter().flat_map(|word| word.to_le_bytes())))
    }
}
