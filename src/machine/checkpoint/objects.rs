//! The kernel's objects behind descriptors, as data from which new ones are made.
//!
//! A frozen copy cannot simply keep them open. The run goes on changing them, and a pipe would never come to
//! its end while the copy held the other.

use std::collections::BTreeMap;
use std::fs::File;
use std::io::{self, Read, Seek, SeekFrom, Write};
use std::os::fd::{AsRawFd, OwnedFd};
use std::os::unix::fs::MetadataExt;
use std::path::PathBuf;
use std::time::Duration;

use rustix::event::{EventfdFlags, PollFd, PollFlags, Timespec, epoll, eventfd, poll};
use rustix::fs::{Mode, OFlags};
use rustix::io::ioctl_fionread;
use rustix::net::sockopt::{self, Timeout};
use rustix::net::{AddressFamily, RecvFlags, Shutdown, SocketFlags, SocketType};
use rustix::pipe::{PipeFlags, SpliceFlags, fcntl_getpipe_size, fcntl_setpipe_size, pipe_with};
use rustix::time::{Itimerspec, TimerfdClockId, TimerfdFlags, TimerfdTimerFlags};

use super::network::{Port, connection};
use crate::files::Overlay;

const TIMEOUTS: [Timeout; 2] = [Timeout::Recv, Timeout::Send];

/// What one open file is.
pub enum Object {
    /// A private file, by the path that the program knows.
    File {
        path: PathBuf,
        position: u64,
    },
    /// An end of the pipe, or of the pair of sockets, that has this inode.
    Pipe(u64),
    Socket(u64),
    Port(Port),
    Event {
        count: u64,
        is_semaphore: bool,
    },
    /// In a replay the model keeps the time, and the kernel's timer only has a mark as its interval.
    Timer {
        is_on_wall: bool,
        mark: i64,
        has_expired: bool,
    },
    /// A process that has it adds what it watches.
    Epoll,
}

#[derive(Default)]
struct Pipe {
    capacity: usize,
    unread: Vec<u8>,
}

struct Socket {
    kind: SocketType,
    peer: u64,
    /// For a TCP connection: whether it is over IPv6.
    over_tcp: Option<bool>,
    unread: Vec<u8>,
    /// Nothing more will come.
    is_at_end: bool,
    timeouts: [Option<Duration>; 2],
    send_buffer: usize,
    passes_credentials: bool,
}

/// The pipes and the pairs of sockets, which several open files may lead to.
#[derive(Default)]
pub struct Channels {
    pipes: BTreeMap<u64, Pipe>,
    sockets: BTreeMap<u64, Socket>,
}

/// New ones, by the inodes of the old. An end that no process is given closes with this.
#[derive(Default)]
pub struct NewChannels {
    pipes: BTreeMap<u64, [OwnedFd; 2]>,
    sockets: BTreeMap<u64, File>,
    /// The inodes of the new sockets, pair by pair.
    pub pairs: Vec<u64>,
}

impl Channels {
    /// Saves a pipe, without taking anything out of it.
    pub fn add_pipe(&mut self, inode: u64, end: &OwnedFd, reads: bool) -> Option<Object> {
        let pipe = self.pipes.entry(inode).or_default();
        pipe.capacity = fcntl_getpipe_size(end).ok()?;
        let length = ioctl_fionread(end).ok()? as usize;
        if reads && length > 0 {
            let (reader, writer) = pipe_with(PipeFlags::CLOEXEC).ok()?;
            fcntl_setpipe_size(&writer, pipe.capacity).ok()?;
            let copied = rustix::pipe::tee(end, writer, length, SpliceFlags::NONBLOCK).ok()?;
            pipe.unread = vec![0; Some(length).filter(|&length| length == copied)?];
            File::from(reader).read_exact(&mut pipe.unread).ok()?;
        }
        Some(Object::Pipe(inode))
    }

    /// The same for one of a pair of sockets. Messages cannot be looked at beyond the first.
    pub fn add_socket(
        &mut self,
        [inode, peer]: [u64; 2],
        end: &OwnedFd,
        over_tcp: Option<bool>,
    ) -> Option<Object> {
        let kind = sockopt::socket_type(end).ok()?;
        let mut polled = [PollFd::new(end, PollFlags::IN | PollFlags::RDHUP)];
        poll(&mut polled, Some(&Timespec::default())).ok()?;
        let mut unread = vec![0; ioctl_fionread(end).ok()? as usize];
        if polled[0].revents().contains(PollFlags::IN) {
            (kind == SocketType::STREAM).then_some(())?;
            let flags = RecvFlags::PEEK | RecvFlags::DONTWAIT;
            (rustix::net::recv(end, &mut unread[..], flags).ok()?.0 == unread.len())
                .then_some(())?;
        }
        let [receiving, sending] = TIMEOUTS.map(|which| sockopt::socket_timeout(end, which).ok());
        let socket = Socket {
            kind,
            peer,
            over_tcp,
            unread,
            is_at_end: polled[0].revents().contains(PollFlags::RDHUP),
            timeouts: [receiving?, sending?],
            send_buffer: sockopt::socket_send_buffer_size(end).ok()?,
            passes_credentials: sockopt::socket_passcred(end).unwrap_or(false),
        };
        self.sockets.insert(inode, socket);
        Some(Object::Socket(inode))
    }

    /// Whether each TCP connection has both its ends here, or has lost the other for good.
    pub fn is_closed(&self) -> bool {
        self.sockets.values().all(|own| {
            own.over_tcp.is_none() || own.is_at_end || self.sockets.contains_key(&own.peer)
        })
    }

    pub fn make(&self) -> io::Result<NewChannels> {
        let mut new = NewChannels::default();
        for (&inode, pipe) in &self.pipes {
            let (reader, writer) = pipe_with(PipeFlags::CLOEXEC | PipeFlags::NONBLOCK)?;
            fcntl_setpipe_size(&writer, pipe.capacity)?;
            let mut writer = File::from(writer);
            writer.write_all(&pipe.unread)?;
            new.pipes.insert(inode, [reader, writer.into()]);
        }
        for (&inode, socket) in &self.sockets {
            if !new.sockets.contains_key(&inode) {
                let flags = SocketFlags::CLOEXEC | SocketFlags::NONBLOCK;
                let ends = match socket.over_tcp {
                    Some(is_ipv6) => connection(is_ipv6)?,
                    None => rustix::net::socketpair(AddressFamily::UNIX, socket.kind, flags, None)?,
                };
                for (old, end) in [(inode, ends.0), (socket.peer, ends.1)] {
                    let end = File::from(end);
                    new.pairs.extend(socket.over_tcp.is_none().then_some(end.metadata()?.ino()));
                    new.sockets.insert(old, end);
                }
            }
            let end = &new.sockets[&inode];
            if socket.over_tcp.is_none() {
                // The kernel doubles what it is given.
                sockopt::set_socket_send_buffer_size(end, socket.send_buffer / 2)?;
                sockopt::set_socket_passcred(end, socket.passes_credentials)?;
            }
            for (which, length) in TIMEOUTS.into_iter().zip(socket.timeouts) {
                sockopt::set_socket_timeout(end, which, length)?;
            }
        }
        for socket in self.sockets.values() {
            let mut peer = &new.sockets[&socket.peer];
            peer.write_all(&socket.unread)?;
            if socket.is_at_end {
                rustix::net::shutdown(peer, Shutdown::Write)?;
            }
        }
        Ok(new)
    }
}

impl Object {
    /// A new open file with these flags, for the run that has these private files.
    pub fn make(&self, flags: i32, channels: &NewChannels, files: &Overlay) -> io::Result<OwnedFd> {
        let flags = OFlags::from_bits_retain(flags as u32);
        let open = |path: PathBuf| {
            rustix::fs::open(path, flags | OFlags::CLOEXEC | OFlags::NONBLOCK, Mode::empty())
        };
        let made = match *self {
            Self::File { ref path, position } => {
                let path = files.private_path(path);
                let mut file = File::from(open(path)?);
                file.seek(SeekFrom::Start(position))?;
                file.into()
            }
            Self::Pipe(inode) => {
                open(format!("/proc/self/fd/{}", channels.pipes[&inode][0].as_raw_fd()).into())?
            }
            Self::Socket(inode) => channels.sockets[&inode].try_clone()?.into(),
            Self::Port(ref port) => port.make()?,
            Self::Event { count, is_semaphore } => {
                let mode =
                    if is_semaphore { EventfdFlags::SEMAPHORE } else { EventfdFlags::empty() };
                let event = eventfd(0, mode | EventfdFlags::CLOEXEC)?;
                rustix::io::write(&event, &count.to_ne_bytes())?;
                event
            }
            Self::Timer { is_on_wall, mark, has_expired } => {
                let clock =
                    if is_on_wall { TimerfdClockId::Realtime } else { TimerfdClockId::Monotonic };
                let timer = rustix::time::timerfd_create(clock, TimerfdFlags::CLOEXEC)?;
                let setting = Itimerspec {
                    it_interval: Timespec { tv_sec: mark, tv_nsec: 0 },
                    it_value: Timespec { tv_sec: 0, tv_nsec: has_expired.into() },
                };
                rustix::time::timerfd_settime(&timer, TimerfdTimerFlags::empty(), &setting)?;
                if has_expired {
                    poll(&mut [PollFd::new(&timer, PollFlags::IN)], None)?;
                }
                timer
            }
            Self::Epoll => epoll::create(epoll::CreateFlags::CLOEXEC)?,
        };
        rustix::fs::fcntl_setfl(&made, flags)?;
        Ok(made)
    }
}
