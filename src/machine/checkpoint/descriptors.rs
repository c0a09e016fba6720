//! The descriptors of a checkpoint's processes: what each leads to, and giving a copy the like of it.

use std::fs::Metadata;
use std::os::fd::{AsFd, OwnedFd};
use std::os::unix::ffi::OsStrExt;
use std::os::unix::fs::{FileTypeExt, MetadataExt};

use super::adjustments::{Adjustment, adjustments_of, number};
use super::contents::Contents;
use super::network;
use super::objects::{Channels, Object};
use crate::error::{Context, Result};
use crate::machine::Machine;
use crate::machine::reopening::Assignment;
use crate::model::{FileIdentity, identity_of};
use crate::schedule::ThreadId;
use crate::tracee::Procfs;

const WHAT: &str = "cannot make the descriptors of a checkpoint";

/// One of a process's descriptors that a copy must get anew.
struct Slot {
    number: i32,
    closes_on_exec: bool,
    /// The index of its open file.
    open: usize,
}

#[derive(Default)]
struct DescriptorTable {
    /// In order of number.
    slots: Vec<Slot>,
    /// A number above all of the process's.
    unused: i32,
    adjustments: Vec<Adjustment>,
}

#[derive(Default)]
pub struct OpenFiles {
    /// Each with its flags.
    open: Vec<(Object, i32)>,
    channels: Channels,
    /// With a thread of each process.
    tables: Vec<(ThreadId, DescriptorTable)>,
    /// The inodes of the private files that are open for writing.
    pub written: Vec<u64>,
}

/// Our own descriptor for each open file so far, and what it is open on.
type Borrowed = Vec<(OwnedFd, FileIdentity)>;

impl OpenFiles {
    /// The error names one that cannot be made again, such as a terminal.
    pub fn of(machine: &Machine, contents: &mut Contents) -> Result<Self, String> {
        let (mut all, mut borrowed) = (Self::default(), Borrowed::new());
        for process in machine.world.live_processes() {
            let (procfs, mut table) = (machine.procfs_of(process.main), DescriptorTable::default());
            for file in procfs.descriptors() {
                let named = || {
                    format!(
                        "descriptor {file} open on {}",
                        machine.files.as_seen(procfs.descriptor_name(file)).display()
                    )
                };
                let meta = procfs.descriptor_metadata(file).ok_or_else(named)?;
                table.unused = file + 1;
                if !process.descriptors.is_stream(&meta) {
                    let found =
                        OpenDescriptor { procfs, file, info: procfs.descriptor_info(file), meta };
                    all.add(machine, &found, &mut table, &mut borrowed, contents)
                        .ok_or_else(named)?;
                }
            }
            all.tables.push((process.main, table));
        }
        if all.channels.is_closed() {
            Ok(all)
        } else {
            Err("a connection whose other end it does not hold".to_owned())
        }
    }

    fn add(
        &mut self,
        machine: &Machine,
        found @ OpenDescriptor { procfs, file, info, meta }: &OpenDescriptor,
        table: &mut DescriptorTable,
        borrowed: &mut Borrowed,
        contents: &mut Contents,
    ) -> Option<()> {
        let flags = procfs.descriptor_flags(*file);
        if found.can_be_shared(machine, contents)? {
            let position = procfs.descriptor_position(*file);
            table.adjustments.extend(
                (meta.is_file() || meta.is_dir()).then_some(Adjustment::Position(*file, position)),
            );
            return (!info.contains("\nlock:")).then_some(());
        }
        let is_same = |(ours, identity): &(OwnedFd, FileIdentity)| {
            (*identity == identity_of(meta))
                .then(|| crate::sys::is_same_open_file(procfs.pid, *file, ours.as_fd()))
        };
        let answers = borrowed.iter().map(|other| is_same(other).unwrap_or(Some(false)));
        let known = answers.collect::<Option<Vec<bool>>>()?.iter().position(|&same| same);
        if known.is_none() {
            let ours = procfs.borrow_descriptor(*file).ok()?;
            let object = self.object(machine, found, flags, &ours)?;
            self.open.push((object, flags & !libc::O_CLOEXEC));
            borrowed.push((ours, identity_of(meta)));
        }
        table.adjustments.extend(adjustments_of(procfs, *file, info, known.is_none())?);
        let open = known.unwrap_or(self.open.len() - 1);
        table.slots.push(Slot {
            number: *file,
            closes_on_exec: flags & libc::O_CLOEXEC != 0,
            open,
        });
        Some(())
    }

    fn object(
        &mut self,
        machine: &Machine,
        OpenDescriptor { procfs, file, info, meta }: &OpenDescriptor,
        flags: i32,
        ours: &OwnedFd,
    ) -> Option<Object> {
        let (name, access) = (procfs.descriptor_name(*file), flags & libc::O_ACCMODE);
        (flags & (libc::O_ASYNC | libc::O_DIRECT | libc::O_PATH) == 0).then_some(())?;
        match name.to_str().unwrap_or_default() {
            "anon_inode:[eventpoll]" => Some(Object::Epoll),
            "anon_inode:[eventfd]" => Some(Object::Event {
                count: number(info, "eventfd-count:", 16)?,
                is_semaphore: number(info, "eventfd-semaphore:", 10)? != 0,
            }),
            "anon_inode:[timerfd]" => Some(Object::Timer {
                is_on_wall: number(info, "clockid:", 10)? == libc::CLOCK_REALTIME as u64,
                mark: number(info, "it_interval:", 10)? as i64,
                has_expired: number(info, "ticks:", 10)? != 0,
            }),
            pipe if pipe.starts_with("pipe:") => {
                self.channels.add_pipe(meta.ino(), ours, access != libc::O_WRONLY)
            }
            _ if meta.file_type().is_socket() => {
                if let Some(local) = network::local_address(ours) {
                    let is_outside = machine
                        .world
                        .network
                        .outside
                        .iter()
                        .any(|socket| socket.inode == meta.ino());
                    (machine.files.is_private && !is_outside).then_some(())?;
                    return network::object(
                        ours,
                        local,
                        &machine.world.network,
                        &mut self.channels,
                    );
                }
                let pairs = &machine.world.network.socket_pairs;
                let peer = pairs.get(pairs.iter().rposition(|&inode| inode == meta.ino())? ^ 1)?;
                // Descriptors may be on their way in it.
                (number(info, "scm_fds:", 10)? == 0).then_some(())?;
                self.channels.add_socket([meta.ino(), *peer], ours, None)
            }
            _ => {
                let position = procfs.descriptor_position(*file);
                // A folder's positions mean nothing in its copy.
                (meta.is_file() || (meta.is_dir() && position == 0)).then_some(())?;
                self.written.extend((access != libc::O_RDONLY).then_some(meta.ino()));
                Some(Object::File { path: machine.files.overlay.path_of(&name, meta)?, position })
            }
        }
    }

    /// Closes, in a copy that is only kept, all that [`Self::restore`] gives anew.
    pub fn close_in(&self, machine: &mut Machine) -> Result<()> {
        for (host, table) in &self.tables {
            for slot in &table.slots {
                machine.must_call(*host, libc::SYS_close, &[slot.number as u64])?;
            }
        }
        Ok(())
    }

    pub fn restore(&self, machine: &mut Machine) -> Result<()> {
        let channels = self.channels.make().context(WHAT)?;
        let make = |(object, flags): &(Object, i32)| {
            object.make(*flags, &channels, &machine.files.overlay).context(WHAT)
        };
        let open = self.open.iter().map(make).collect::<Result<Vec<OwnedFd>>>()?;
        let ports = self.open.iter().zip(&open).filter_map(|((object, _), new)| match object {
            Object::Port(port) => Some((port, new)),
            _ => None,
        });
        network::bind_all(&Vec::from_iter(ports), &mut machine.world.network).context(WHAT)?;
        machine.world.network.socket_pairs.clone_from(&channels.pairs);
        for (host, table) in &self.tables {
            if !table.slots.is_empty() {
                let assignment = |&Slot { number, closes_on_exec, open: index }: &Slot| {
                    Assignment { number, closes_on_exec, file: open[index].as_fd() }
                };
                machine.give_descriptors(
                    *host,
                    &Vec::from_iter(table.slots.iter().map(assignment)),
                    table.unused,
                )?;
            }
            table.adjustments.iter().try_for_each(|adjustment| adjustment.apply(machine, *host))?;
        }
        Ok(())
    }
}

/// A descriptor, with what /proc says of it.
struct OpenDescriptor<'a> {
    procfs: &'a Procfs,
    file: i32,
    info: String,
    meta: Metadata,
}

impl OpenDescriptor<'_> {
    /// Whether every copy can have this very open file, given its position and `contents`. `None` if no
    /// copy can have the like of it either.
    fn can_be_shared(&self, machine: &Machine, contents: &mut Contents) -> Option<bool> {
        let (name, meta) = (self.procfs.descriptor_name(self.file), &self.meta);
        // Such as /dev/null and /dev/urandom. A signalfd shows each reader its own signals.
        let is_stateless = (meta.file_type().is_char_device() && libc::major(meta.rdev()) == 1)
            || name.as_os_str() == "anon_inode:[signalfd]";
        let is_only_read = (meta.is_file() || meta.is_dir())
            && self.procfs.descriptor_flags(self.file) & libc::O_ACCMODE == libc::O_RDONLY;
        // Such as /proc/self/maps, which would go on being about the process that has opened it.
        let is_about_process = (name.as_os_str().as_bytes().strip_prefix(b"/proc/"))
            .is_some_and(|rest| rest.first().is_some_and(u8::is_ascii_digit));
        if is_about_process {
            None
        } else if is_stateless || (is_only_read && !machine.files.overlay.is_in_scratch(&name)) {
            Some(true)
        } else if meta.is_file() && meta.nlink() == 0 {
            contents.add_file(&self.procfs.descriptor(self.file), meta).map(|()| true)
        } else {
            Some(false)
        }
    }
}
