//! The TCP and UDP sockets by which a run talks to itself. Their copies get new ports, which the program takes for the old.

use std::hash::BuildHasher;
use std::io;
use std::net::{Ipv4Addr, Ipv6Addr, SocketAddr, TcpListener, TcpStream};
use std::os::fd::OwnedFd;

use rustc_hash::{FxBuildHasher, FxHashMap};
use rustix::event::{PollFd, PollFlags, Timespec, poll};
use rustix::net::{self, AddressFamily, SocketFlags, SocketType, sockopt};

use super::objects::{Channels, Object};
use crate::model::Network;

/// A socket that is no TCP connection. Its addresses are as the program sees them.
pub struct Port {
    kind: SocketType,
    local: SocketAddr,
    peer: Option<SocketAddr>,
    listens: bool,
    /// `SO_REUSEADDR` and `SO_REUSEPORT`.
    reuses: [bool; 2],
}

/// `None` for a socket of another family.
pub fn local_address(socket: &OwnedFd) -> Option<SocketAddr> {
    net::getsockname(socket).ok()?.try_into().ok()
}

/// `None` while something is on its way that cannot be looked at: a datagram, a connection, or bytes that have not arrived.
pub fn object(
    socket: &OwnedFd,
    local: SocketAddr,
    network: &Network,
    channels: &mut Channels,
) -> Option<Object> {
    let kind = sockopt::socket_type(socket).ok()?;
    let peer =
        net::getpeername(socket).ok().flatten().and_then(|peer| SocketAddr::try_from(peer).ok());
    if let Some(peer) = peer.filter(|_| kind == SocketType::STREAM) {
        let name = |ends: [SocketAddr; 2]| {
            FxBuildHasher.hash_one(ends.map(|end| (end.ip().to_canonical(), end.port())))
        };
        (crate::sys::unsent_bytes(socket) == Some(0)).then_some(())?;
        return channels.add_socket(
            [name([local, peer]), name([peer, local])],
            socket,
            Some(local.is_ipv6()),
        );
    }
    let mut polled = [PollFd::new(socket, PollFlags::IN)];
    poll(&mut polled, Some(&Timespec::default())).ok()?;
    (!polled[0].revents().intersects(PollFlags::IN | PollFlags::ERR)).then_some(())?;
    let seen =
        |address: SocketAddr| SocketAddr::new(address.ip(), network.seen_port(address.port()));
    Some(Object::Port(Port {
        kind,
        local: seen(local),
        peer: peer.map(seen),
        listens: sockopt::socket_acceptconn(socket).ok()?,
        reuses: [sockopt::socket_reuseaddr(socket).ok()?, sockopt::socket_reuseport(socket).ok()?],
    }))
}

/// The two ends of a new connection.
pub fn connection(is_ipv6: bool) -> io::Result<(OwnedFd, OwnedFd)> {
    let listener = if is_ipv6 {
        TcpListener::bind((Ipv6Addr::LOCALHOST, 0))
    } else {
        TcpListener::bind((Ipv4Addr::LOCALHOST, 0))
    }?;
    let own = TcpStream::connect(listener.local_addr()?)?;
    let (other, from) = listener.accept()?;
    if from != own.local_addr()? {
        return Err(io::ErrorKind::AddrInUse.into());
    }
    for end in [&own, &other] {
        end.set_nodelay(true).and_then(|()| end.set_nonblocking(true))?;
    }
    Ok((own.into(), other.into()))
}

impl Port {
    /// [`bind_all`] must follow.
    pub fn make(&self) -> io::Result<OwnedFd> {
        let family = if self.local.is_ipv6() { AddressFamily::INET6 } else { AddressFamily::INET };
        let socket = net::socket_with(family, self.kind, SocketFlags::CLOEXEC, None)?;
        sockopt::set_socket_reuseaddr(&socket, self.reuses[0])?;
        sockopt::set_socket_reuseport(&socket, self.reuses[1])?;
        Ok(socket)
    }
}

/// Gives new sockets their addresses.
pub fn bind_all(sockets: &[(&Port, &OwnedFd)], network: &mut Network) -> io::Result<()> {
    let mut real = FxHashMap::<u16, u16>::default();
    for (Port { local, listens, .. }, socket) in
        sockets.iter().filter(|(port, _)| port.local.port() != 0)
    {
        let port = real.entry(local.port()).or_default();
        net::bind(socket, &SocketAddr::new(local.ip(), *port))?;
        *port = local_address(socket).map_or(0, |address| address.port());
        network.disguise_port(*port, local.port());
        if *listens {
            net::listen(socket, libc::SOMAXCONN)?;
        }
    }
    for (peer, socket) in sockets.iter().filter_map(|(port, socket)| Some((port.peer?, socket))) {
        let port = real.get(&peer.port()).ok_or(io::ErrorKind::NotConnected)?;
        net::connect(socket, &SocketAddr::new(peer.ip(), *port))?;
    }
    Ok(())
}
