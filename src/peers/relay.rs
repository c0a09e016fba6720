//! Standing between a debugged program and its peers, so that going backwards sends nothing twice.
//!
//! We hold one connection to the peer for the whole session, and each run connects to us instead. Of what a
//! run sends, only what no earlier run has sent goes on. Every run gets all of the peer's answers from the start.

use std::collections::BTreeMap;
use std::io;
use std::net::{Ipv4Addr, Ipv6Addr, SocketAddr};
use std::os::fd::OwnedFd;
use std::sync::{Arc, Condvar, Mutex, MutexGuard, PoisonError, Weak};
use std::thread::{self, JoinHandle};
use std::time::Duration;

use rustix::io::Errno;
use rustix::net::sockopt::{Timeout, set_socket_timeout};
use rustix::net::{
    self, RecvFlags, SendFlags, Shutdown, SocketAddrAny, SocketAddrUnix, SocketFlags, SocketType,
};

use super::endpoint::Endpoint;

/// How soon a thread of the relay notices that its run has gone.
const PATIENCE: Duration = Duration::from_millis(50);
const CONNECT_TIME: Duration = Duration::from_secs(20);
/// Enough for any datagram of the usual buffers.
const BUFFER: usize = 256 << 10;

/// A run holds one for each connection. The relay passes the end of a connection on only while it does, since a
/// run that we have ended has not closed anything.
pub struct Tie(#[expect(dead_code, reason = "only its life counts")] Arc<()>);

/// One connection to a peer.
struct Line {
    socket: OwnedFd,
    kind: SocketType,
    /// How much the peer has been sent: bytes of a stream, and otherwise messages.
    sent: Mutex<u64>,
    /// `None` is their end.
    answers: Mutex<Vec<Option<Arc<[u8]>>>>,
    answered: Condvar,
}

#[derive(Default)]
pub struct Relay {
    /// By their places among a run's connections.
    lines: Mutex<BTreeMap<(usize, Endpoint), Arc<Line>>>,
    senders: Mutex<Vec<JoinHandle<io::Result<()>>>>,
}

fn lock<T>(mutex: &Mutex<T>) -> MutexGuard<'_, T> {
    mutex.lock().unwrap_or_else(PoisonError::into_inner)
}

fn address_of(endpoint: &Endpoint) -> io::Result<SocketAddrAny> {
    Ok(match endpoint {
        Endpoint::Internet(address) => (*address).into(),
        Endpoint::Local(name) => match name.strip_prefix(&[0]) {
            Some(name) => SocketAddrUnix::new_abstract_name(name)?.into(),
            None => SocketAddrUnix::new(&name[..])?.into(),
        },
    })
}

fn new_socket(address: &SocketAddrAny, kind: SocketType) -> io::Result<OwnedFd> {
    Ok(net::socket_with(address.address_family(), kind, SocketFlags::CLOEXEC, None)?)
}

/// Makes a call again after each time-out of its socket, for as long as the run lives.
fn while_tied<T>(run: &Weak<()>, mut call: impl FnMut() -> Result<T, Errno>) -> io::Result<T> {
    loop {
        let lives = run.strong_count() > 0;
        match call() {
            Err(Errno::AGAIN | Errno::INTR) if lives => {}
            result => return Ok(result?),
        }
    }
}

fn send_all(socket: &OwnedFd, mut bytes: &[u8], run: &Weak<()>) -> io::Result<()> {
    loop {
        bytes = &bytes[while_tied(run, || net::send(socket, bytes, SendFlags::NOSIGNAL))?..];
        if bytes.is_empty() {
            return Ok(());
        }
    }
}

impl Line {
    fn open(peer: &Endpoint, kind: SocketType) -> io::Result<Arc<Self>> {
        let address = address_of(peer)?;
        let socket = new_socket(&address, kind)?;
        set_socket_timeout(&socket, Timeout::Send, Some(CONNECT_TIME))?;
        net::connect(&socket, &address)?;
        set_socket_timeout(&socket, Timeout::Send, Some(PATIENCE))?;
        let (sent, answers, answered) = Default::default();
        let line = Arc::new(Self { socket, kind, sent, answers, answered });
        let listener = Arc::clone(&line);
        thread::Builder::new().spawn(move || listener.collect_answers())?;
        Ok(line)
    }

    fn collect_answers(&self) {
        let (mut buffer, mut is_over) = (vec![0; BUFFER], false);
        while !is_over {
            let answer = match net::recv(&self.socket, &mut buffer[..], RecvFlags::empty()) {
                Err(Errno::INTR | Errno::CONNREFUSED) => continue,
                Ok((length @ 1.., _)) => Some(buffer[..length].into()),
                _ => None,
            };
            is_over = answer.is_none();
            lock(&self.answers).push(answer);
            self.answered.notify_all();
        }
    }

    fn give_answers(&self, program: &OwnedFd, run: &Weak<()>) -> io::Result<()> {
        for index in 0.. {
            let answer = while_tied(run, || {
                let waited =
                    self.answered.wait_timeout_while(lock(&self.answers), PATIENCE, |all| {
                        all.len() <= index
                    });
                waited
                    .unwrap_or_else(PoisonError::into_inner)
                    .0
                    .get(index)
                    .cloned()
                    .ok_or(Errno::AGAIN)
            })?;
            let Some(answer) = answer else { break };
            send_all(program, &answer, run)?;
        }
        Ok(net::shutdown(program, Shutdown::Write)?)
    }

    fn pass_on_news(&self, program: &OwnedFd, run: &Weak<()>) -> io::Result<()> {
        let (mut buffer, mut before) = (vec![0; BUFFER], 0);
        loop {
            let (length, _) =
                while_tied(run, || net::recv(program, &mut buffer[..], RecvFlags::empty()))?;
            if length == 0 && self.kind != SocketType::DGRAM {
                let has_closed = run.strong_count() > 0;
                if has_closed {
                    net::shutdown(&self.socket, Shutdown::Write)?;
                }
                return Ok(());
            }
            let is_stream = self.kind == SocketType::STREAM;
            let (after, mut sent) =
                (before + if is_stream { length as u64 } else { 1 }, lock(&self.sent));
            if after > *sent {
                let known = if is_stream { (*sent - before) as usize } else { 0 };
                *sent = after;
                send_all(&self.socket, &buffer[known..length], run)?;
            }
            before = after;
        }
    }

    /// Serves the one socket of a run that comes to `ours`.
    fn serve(self: Arc<Self>, ours: OwnedFd, run: Weak<()>) -> io::Result<()> {
        let program = if self.kind == SocketType::DGRAM {
            let (.., sender) =
                while_tied(&run, || net::recvfrom(&ours, &mut [0_u8; 0][..], RecvFlags::PEEK))?;
            // A local socket without a name cannot be answered.
            sender.map(|sender| net::connect(&ours, &sender));
            ours
        } else {
            while_tied(&run, || net::accept_with(&ours, SocketFlags::CLOEXEC))?
        };
        set_socket_timeout(&program, Timeout::Recv, Some(PATIENCE))?;
        set_socket_timeout(&program, Timeout::Send, Some(PATIENCE))?;
        let (line, other, tied) = (Arc::clone(&self), program.try_clone()?, Weak::clone(&run));
        thread::Builder::new().spawn(move || line.give_answers(&other, &tied))?;
        self.pass_on_news(&program, &run)
    }
}

impl Relay {
    /// Where a run is to send what is meant for `peer`, over the nth of its sockets that lead outside. An error
    /// means that the peer cannot be reached.
    pub fn stand_in(&self, nth: usize, peer: &Endpoint, kind: i32) -> io::Result<(Endpoint, Tie)> {
        let (kind, key) = (SocketType::from_raw(kind as u32), (nth, peer.clone()));
        let known = lock(&self.lines).get(&key).cloned();
        let line = known.map_or_else(|| Line::open(peer, kind), Ok)?;
        lock(&self.lines).insert(key, Arc::clone(&line));
        let mut senders = lock(&self.senders);
        let mut endpoint = match peer {
            Endpoint::Internet(SocketAddr::V4(_)) => {
                Endpoint::Internet((Ipv4Addr::LOCALHOST, 0).into())
            }
            Endpoint::Internet(peer) if peer.ip().to_canonical().is_ipv4() => {
                Endpoint::Internet((Ipv4Addr::LOCALHOST.to_ipv6_mapped(), 0).into())
            }
            Endpoint::Internet(_) => Endpoint::Internet((Ipv6Addr::LOCALHOST, 0).into()),
            Endpoint::Local(_) => Endpoint::Local(
                format!("\0prep-gdb/relay/{}/{}", std::process::id(), senders.len()).into(),
            ),
        };
        let address = address_of(&endpoint)?;
        let ours = new_socket(&address, kind)?;
        net::bind(&ours, &address)?;
        if let Endpoint::Internet(bound) = &mut endpoint {
            *bound = net::getsockname(&ours)?.try_into()?;
        }
        if kind != SocketType::DGRAM {
            net::listen(&ours, 1)?;
        }
        set_socket_timeout(&ours, Timeout::Recv, Some(PATIENCE))?;
        let tie = Arc::new(());
        let run = Arc::downgrade(&tie);
        senders.push(thread::Builder::new().spawn(move || line.serve(ours, run))?);
        Ok((endpoint, Tie(tie)))
    }
}

impl Drop for Relay {
    /// What the last run has sent may still be on its way.
    fn drop(&mut self) {
        lock(&self.senders).drain(..).for_each(|sender| drop(sender.join()));
        for line in lock(&self.lines).values() {
            let _ = net::shutdown(&line.socket, Shutdown::Both);
        }
    }
}
