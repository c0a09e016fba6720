//! Moving the program's descriptors, mappings and working folders over to the private copies of their files.

use std::io::IoSlice;
use std::os::fd::{AsFd, AsRawFd, BorrowedFd, OwnedFd};
use std::os::unix::ffi::OsStrExt;
use std::path::Path;

use nix::sys::socket::{ControlMessage, MsgFlags, sendmsg};

use super::Machine;
use crate::arch::{Call, abi};
use crate::error::{Context, Result};
use crate::files::{Intent, Located, Redirected, Refused, Superseded};
use crate::model::{FileIdentity, identity_of};
use crate::schedule::ThreadId;
use crate::sys::is_same_open_file;
use crate::tracee::Mapping;

/// A descriptor that a process is to have.
pub(super) struct Assignment<'a> {
    pub number: i32,
    pub closes_on_exec: bool,
    pub file: BorrowedFd<'a>,
}

/// Our own descriptors for an open file that has been replaced, and for its replacement.
type Replaced = Vec<(OwnedFd, OwnedFd)>;

impl Machine {
    /// A thread of each process that has one.
    fn hosts(&self) -> Vec<ThreadId> {
        self.world.process_ids().filter_map(|process| self.world.live_in(process).next()).collect()
    }

    /// Gets the paths of a call ready. [`Self::follow_copies`] must come next.
    pub fn redirect(
        &mut self,
        paths: Vec<Option<(Located, Intent)>>,
    ) -> Result<Vec<Option<Redirected>>, Refused> {
        let Self { files, targets, world, .. } = self;
        let is_in_use = |file: FileIdentity| {
            world.process_ids().map(|process| targets[process.0].procfs()).any(|procfs| {
                let mut open = procfs
                    .descriptors()
                    .into_iter()
                    .filter_map(|number| procfs.descriptor_metadata(number));
                open.any(|meta| identity_of(&meta) == file)
                    || procfs.mappings().iter().any(|mapping| mapping.inode == file.1)
            })
        };
        files.redirect(paths, &is_in_use)
    }

    /// To be called whenever copies may have been made, before any of them is renamed.
    pub fn follow_copies(&mut self) -> Result<()> {
        let (copies, mut replaced) =
            (std::mem::take(&mut self.files.overlay.superseded), Replaced::new());
        let copy_of = |real: FileIdentity| copies.iter().rfind(|copy| copy.real == real);
        for host in if copies.is_empty() { Vec::new() } else { self.hosts() } {
            let folder = std::fs::metadata(self.procfs_of(host).path("cwd")).ok();
            let copy = folder.and_then(|folder| copy_of(identity_of(&folder)));
            if let Some(Superseded { copy, .. }) = copy.filter(|copy| copy.is_taken) {
                self.call_on_path(host, libc::SYS_chdir, copy, 0)?;
            }
            for file in self.procfs_of(host).descriptors() {
                let meta = self.procfs_of(host).descriptor_metadata(file);
                if let Some(Superseded { copy, .. }) =
                    meta.and_then(|meta| copy_of(identity_of(&meta)))
                {
                    self.reopen_on(host, file, copy, &mut replaced)?;
                }
            }
            let has_files = copies.iter().any(|copy| copy.is_taken);
            for mapping in if has_files { self.procfs_of(host).mappings() } else { Vec::new() } {
                let is_of = |copy: &&Superseded| {
                    mapping.shared && copy.real.1 == mapping.inode && !mapping.is_unlinked
                };
                copies
                    .iter()
                    .find(is_of)
                    .map_or(Ok(()), |copy| self.remap(host, &mapping, &copy.copy))?;
            }
        }
        Ok(())
    }

    fn call_on_path(
        &mut self,
        host: ThreadId,
        number: i64,
        path: &Path,
        flags: i32,
    ) -> Result<i64> {
        self.procfs_of(host).write(abi::SCRATCH, &[path.as_os_str().as_bytes(), &[0]].concat());
        self.call(host, &Call::new(number, &[abi::SCRATCH, flags as u64]))
    }

    /// One that writes has been inherited, and stays on the real file. Descriptors that have shared their position
    /// and their locks go on doing so, where the kernel lets us borrow them.
    fn reopen_on(
        &mut self,
        host: ThreadId,
        file: i32,
        copy: &Path,
        replaced: &mut Replaced,
    ) -> Result<()> {
        let procfs = self.procfs_of(host);
        let (flags, position) = (procfs.descriptor_flags(file), procfs.descriptor_position(file));
        if flags & libc::O_ACCMODE != libc::O_RDONLY {
            return Ok(());
        }
        let is_same = |(old, _): &&(OwnedFd, OwnedFd)| {
            is_same_open_file(procfs.pid, file, old.as_fd()) == Some(true)
        };
        if let Some((_, new)) = replaced.iter().find(is_same) {
            let assignment = Assignment {
                number: file,
                closes_on_exec: flags & libc::O_CLOEXEC != 0,
                file: new.as_fd(),
            };
            return self.give_descriptors(host, &[assignment], 0);
        }
        let old = procfs.borrow_descriptor(file).ok();
        if let new @ 0.. = self.call_on_path(host, libc::SYS_open, copy, flags)? {
            let (new, seek) = (new as u64, libc::SEEK_SET as u64);
            self.call(host, &Call::new(libc::SYS_lseek, &[new, position, seek]))?;
            self.must_call(
                host,
                libc::SYS_dup3,
                &[new, file as u64, (flags & libc::O_CLOEXEC) as u64],
            )?;
            self.must_call(host, libc::SYS_close, &[new])?;
            replaced.extend(old.zip(self.procfs_of(host).borrow_descriptor(file).ok()));
        }
        Ok(())
    }

    /// A mapping of a real file can only be read, and must show what the run writes to the copy.
    fn remap(&mut self, host: ThreadId, mapping: &Mapping, copy: &Path) -> Result<()> {
        let Mapping { addresses, readable, writable, executable, offset, .. } = mapping;
        if !writable
            && let file @ 0.. = self.call_on_path(host, libc::SYS_open, copy, libc::O_RDONLY)?
        {
            let protection = (u64::from(*readable) * libc::PROT_READ as u64)
                | (u64::from(*executable) * libc::PROT_EXEC as u64);
            let (length, flags) =
                (addresses.end - addresses.start, (libc::MAP_SHARED | libc::MAP_FIXED) as u64);
            self.must_call(
                host,
                libc::SYS_mmap,
                &[addresses.start, length, protection, flags, file as u64, *offset],
            )?;
            self.must_call(host, libc::SYS_close, &[file as u64])?;
        }
        Ok(())
    }

    /// Sends a process open files through a socket, as `unix(7)` describes. They are in order of number, and
    /// none of those that it lacks is `unused` or above.
    pub(super) fn give_descriptors(
        &mut self,
        host: ThreadId,
        assignments: &[Assignment],
        unused: i32,
    ) -> Result<()> {
        const WHAT: &str = "cannot give the program a descriptor";
        let pair = [libc::AF_UNIX as u64, libc::SOCK_DGRAM as u64, 0, abi::SCRATCH];
        self.must_call(host, libc::SYS_socketpair, &pair)?;
        let ends = [0, 4].map(|at| self.procfs_of(host).int(abi::SCRATCH + at).unwrap_or(u32::MAX));
        let sender = self.procfs_of(host).borrow_descriptor(ends[0] as i32).context(WHAT)?;
        let out_of_the_way = [ends[1].into(), libc::F_DUPFD as u64, unused as u64];
        let receiver = self.must_call(host, libc::SYS_fcntl, &out_of_the_way)?;
        for end in ends {
            self.must_call(host, libc::SYS_close, &[end.into()])?;
        }
        for assignment in assignments {
            let rights = [ControlMessage::ScmRights(&[assignment.file.as_raw_fd()])];
            let nothing: [IoSlice; 0] = [];
            sendmsg::<()>(sender.as_raw_fd(), &nothing, &rights, MsgFlags::empty(), None)
                .context(WHAT)?;
            // A `struct msghdr` with no data, and after it the room for one descriptor.
            let control = abi::SCRATCH + 56;
            self.procfs_of(host).write_words(abi::SCRATCH, &[0, 0, 0, 0, control, 24, 0, 0, 0, !0]);
            let (on_arrival, on_move) = match assignment.closes_on_exec {
                true => (libc::MSG_CMSG_CLOEXEC as u64, libc::O_CLOEXEC as u64),
                false => (0, 0),
            };
            self.must_call(host, libc::SYS_recvmsg, &[receiver, abi::SCRATCH, on_arrival])?;
            let arrived = self.procfs_of(host).int(control + 16).unwrap_or(u32::MAX).into();
            if arrived != assignment.number as u64 {
                self.must_call(
                    host,
                    libc::SYS_dup3,
                    &[arrived, assignment.number as u64, on_move],
                )?;
                self.must_call(host, libc::SYS_close, &[arrived])?;
            }
        }
        self.must_call(host, libc::SYS_close, &[receiver]).map(drop)
    }
}
