//! What only a process itself can give back to a descriptor: its position, its locks, and what it watches.

use std::os::unix::fs::MetadataExt;

use crate::arch::abi;
use crate::error::Result;
use crate::machine::Machine;
use crate::schedule::ThreadId;
use crate::tracee::Procfs;

/// Each begins with its descriptor.
pub enum Adjustment {
    Position(i32, u64),
    /// The operation of `flock`.
    WholeLock(i32, i32),
    /// A command of `fcntl`, and the words of its `struct flock`.
    RangeLock(i32, i32, [u64; 4]),
    /// An epoll descriptor watches another for these events, with this datum.
    Interest {
        epoll: i32,
        file: u64,
        events: u32,
        datum: u64,
    },
}

/// The first number after a name, in the text of an `fdinfo` file.
pub fn number(info: &str, name: &str, radix: u32) -> Option<u64> {
    let mut words = info.split_once(name)?.1.split(|letter: char| !letter.is_ascii_hexdigit());
    u64::from_str_radix(words.find(|word| !word.is_empty())?, radix).ok()
}

/// From the descriptor's `fdinfo`. What belongs to the open file is for the first descriptor on that.
pub fn adjustments_of(
    procfs: &Procfs,
    file: i32,
    info: &str,
    is_first: bool,
) -> Option<Vec<Adjustment>> {
    let mut adjustments = Vec::new();
    for line in info.lines() {
        match Vec::from_iter(line.split_whitespace())[..] {
            ["tfd:", ..] if is_first => {
                let watched = number(line, "tfd:", 10)?;
                // The number may have been closed since, while another keeps the file open.
                let inode = procfs.descriptor_metadata(watched as i32)?.ino();
                (number(line, "ino:", 16)? == inode).then_some(())?;
                let (events, datum) = (number(line, "events:", 16)?, number(line, "data:", 16)?);
                adjustments.push(Adjustment::Interest {
                    epoll: file,
                    file: watched,
                    events: events as u32,
                    datum,
                });
            }
            ["lock:", _, "FLOCK", _, mode, ..] => {
                let mode = if mode == "READ" { libc::LOCK_SH } else { libc::LOCK_EX };
                adjustments.push(Adjustment::WholeLock(file, mode | libc::LOCK_NB));
            }
            ["lock:", _, kind @ ("POSIX" | "OFDLCK"), _, mode, _, _, first, last] => {
                let command = if kind == "POSIX" { libc::F_SETLK } else { libc::F_OFD_SETLK };
                let mode = if mode == "READ" { libc::F_RDLCK } else { libc::F_WRLCK };
                let first: u64 = first.parse().ok()?;
                let length = last.parse().map_or(0, |last: u64| last - first + 1);
                adjustments.push(Adjustment::RangeLock(
                    file,
                    command,
                    [mode as u64, first, length, 0],
                ));
            }
            ["lock:", ..] => return None,
            _ => {}
        }
    }
    Some(adjustments)
}

impl Adjustment {
    /// To be called when the process has all its descriptors, since any `close` gives up a file's locks.
    pub fn apply(&self, machine: &mut Machine, host: ThreadId) -> Result<()> {
        let (number, arguments) = match *self {
            Self::Position(file, position) => {
                (libc::SYS_lseek, [file as u64, position, libc::SEEK_SET as u64, 0])
            }
            Self::WholeLock(file, mode) => (libc::SYS_flock, [file as u64, mode as u64, 0, 0]),
            Self::RangeLock(file, command, lock) => {
                machine.procfs_of(host).write_words(abi::SCRATCH, &lock);
                (libc::SYS_fcntl, [file as u64, command as u64, abi::SCRATCH, 0])
            }
            Self::Interest { epoll, file, events, datum } => {
                let event = [&events.to_le_bytes()[..], &datum.to_le_bytes()].concat();
                machine.procfs_of(host).write(abi::SCRATCH, &event);
                (
                    libc::SYS_epoll_ctl,
                    [epoll as u64, libc::EPOLL_CTL_ADD as u64, file, abi::SCRATCH],
                )
            }
        };
        match machine.must_call(host, number, &arguments) {
            // Some files under /proc have no position to set.
            Err(_) if matches!(self, Self::Position(_, 0)) => Ok(()),
            done => done.map(drop),
        }
    }
}
