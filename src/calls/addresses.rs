//! The addresses of sockets.
//!
//! A port that the kernel picks is an input, so a replay shows the program the recorded one and gives the
//! kernel another. A private run treats the ports and the names that it asks for in the same way, and
//! so never meets another run.

use std::ffi::OsStr;
use std::net::{IpAddr, SocketAddr, SocketAddrV6};
use std::os::unix::ffi::OsStrExt;

use syscalls::Sysno;

use super::context::CallContext;
use super::inputs::Buffer;
use super::peers::address_peer;
use super::redirection::{redirect, settle};
use super::table::{Handled, handled};
use super::{Action, Request, fail};
use crate::arch::{Call, abi};
use crate::error::Result;
use crate::files::{Intent, Lookup, Redirected};
use crate::machine::{Fact, is};
use crate::model::OutsideSocket;
use crate::peers::Endpoint;
use crate::schedule::{Answer, Feature, Version};

pub(super) const CALLS: &[Handled] = &[
    handled(Sysno::bind, bind).since(Version::V2),
    handled(Sysno::getsockname, tell_address).since(Version::V2),
    handled(Sysno::getpeername, tell_address).since(Version::V2),
];

/// Where a real address goes, and its size. The handlers use the room before that.
const ADDRESS: u64 = abi::SCRATCH + 0x8000;
const ADDRESS_SIZE: usize = 128;
const RECEIVED_LENGTH: u64 = ADDRESS + ADDRESS_SIZE as u64;
/// The longest address of a local socket: its family, and 108 bytes.
const LOCAL_SIZE: usize = 110;
/// Lower ports need a privilege.
const FIRST_FREE_PORT: u16 = 1024;

/// A `struct sockaddr` of any family.
#[derive(Clone, PartialEq, Eq)]
struct SocketAddress(Vec<u8>);

impl SocketAddress {
    fn read(cx: &CallContext, address: u64, length: u64) -> Self {
        Self(cx.procfs().read_some(address, (length as u32 as usize).min(ADDRESS_SIZE)))
    }

    fn family(&self) -> i32 {
        self.0.first_chunk().map_or(libc::AF_UNSPEC, |bytes| u16::from_le_bytes(*bytes).into())
    }

    fn port(&self) -> Option<u16> {
        let is_internet = [libc::AF_INET, libc::AF_INET6].contains(&self.family());
        self.0
            .get(2..)?
            .first_chunk()
            .filter(|_| is_internet)
            .map(|bytes| u16::from_be_bytes(*bytes))
    }

    fn host(&self) -> Option<IpAddr> {
        match self.family() {
            libc::AF_INET => Some(IpAddr::from(*self.0.get(4..)?.first_chunk::<4>()?)),
            libc::AF_INET6 => Some(IpAddr::from(*self.0.get(8..)?.first_chunk::<16>()?)),
            _ => None,
        }
    }

    fn with_port(mut self, port: u16) -> Self {
        self.0[2..4].copy_from_slice(&port.to_be_bytes());
        self
    }

    /// A path, or an abstract name with the NUL that it begins with.
    fn name(&self) -> Option<&[u8]> {
        match self.0.get(2..).filter(|_| self.family() == libc::AF_UNIX)? {
            [] => None,
            name @ [0, ..] => Some(name),
            path => path.split(|&byte| byte == 0).next(),
        }
    }

    fn named(name: &[u8]) -> Self {
        let end: &[u8] =
            if name.starts_with(&[0]) || name.len() + 2 == LOCAL_SIZE { &[] } else { &[0] };
        Self([&(libc::AF_UNIX as u16).to_le_bytes()[..], name, end].concat())
    }

    fn internet(&self) -> Option<SocketAddr> {
        let scope =
            self.0.get(24..).and_then(<[u8]>::first_chunk).map_or(0, |id| u32::from_le_bytes(*id));
        Some(match (self.host()?, self.port()?) {
            (IpAddr::V6(host), port) => SocketAddrV6::new(host, port, 0, scope).into(),
            other => other.into(),
        })
    }

    fn of(endpoint: &Endpoint) -> Self {
        let family = |family: i32, rest: &[&[u8]]| {
            [&(family as u16).to_le_bytes()[..], &rest.concat()].concat()
        };
        Self(match endpoint {
            Endpoint::Local(name) => return Self::named(name),
            Endpoint::Internet(SocketAddr::V4(to)) => {
                family(libc::AF_INET, &[&to.port().to_be_bytes(), &to.ip().octets(), &[0; 8]])
            }
            Endpoint::Internet(SocketAddr::V6(to)) => family(
                libc::AF_INET6,
                &[
                    &to.port().to_be_bytes(),
                    &[0; 4],
                    &to.ip().octets(),
                    &to.scope_id().to_le_bytes(),
                ],
            ),
        })
    }

    /// Puts it where the kernel can read it.
    fn lend(&self, cx: &CallContext) -> Buffer {
        cx.procfs().write(ADDRESS, &self.0);
        (ADDRESS, self.0.len() as u64)
    }
}

/// The address that the kernel is to get, if that is another, and the paths that the call uses.
type SocketPaths = (Option<SocketAddress>, Vec<Option<Redirected>>);

/// The same for the path of a socket as [`redirect`] does for any.
fn redirect_socket(
    cx: &mut CallContext,
    name: &[u8],
    intent: Intent,
) -> Result<Result<SocketPaths, i32>> {
    let lookup =
        Lookup { folder: libc::AT_FDCWD, name, follows: intent == Intent::Look, intent, limits: 0 };
    Ok(redirect(cx, &[lookup])?.map(|ready| {
        let real = ready.iter().flatten().find_map(|ready| ready.path.clone());
        let real = real.map(|real| {
            if real.as_os_str().len() + 2 < LOCAL_SIZE {
                real
            } else {
                cx.machine.files.overlay.shorten(real)
            }
        });
        (real.map(|real| SocketAddress::named(real.as_os_str().as_bytes())), ready)
    }))
}

/// Where the kernel finds the real address for one that a socket `connects` or sends to. The inner error is an `errno`.
pub(super) fn real_destination(
    cx: &mut CallContext,
    file: i32,
    given: Buffer,
    connects: bool,
) -> Result<Result<Buffer, i32>> {
    if given.0 == 0 {
        return Ok(Ok(given));
    }
    let (address, network) = (SocketAddress::read(cx, given.0, given.1), &cx.machine.world.network);
    let (mut real, mut peer) = (None, None);
    match (address.name(), address.internet()) {
        (Some(name @ [0, ..]), _) => match network.names.iter().find(|pair| pair.0 == name) {
            Some((_, own)) => real = Some(SocketAddress::named(own)),
            None => peer = Some(Endpoint::Local(name.to_vec())),
        },
        (Some(path), _) => {
            real = match redirect_socket(cx, path, Intent::Look)? {
                Ok((real, _)) => real,
                Err(errno) => return Ok(Err(errno)),
            };
            let path =
                OsStr::from_bytes(real.as_ref().and_then(SocketAddress::name).unwrap_or(path));
            let path = std::fs::read_link(cx.procfs().path("cwd")).unwrap_or_default().join(path);
            let is_own = cx.machine.files.overlay.is_in_scratch(&path);
            peer = (!is_own).then(|| Endpoint::Local(path.as_os_str().as_bytes().to_vec()));
        }
        (_, Some(to)) => {
            let is_local = network.is_local(to.ip());
            real = network
                .real_port(to.port())
                .filter(|_| is_local)
                .map(|real| address.with_port(real));
            let is_own = real.is_some() || (is_local && network.picked.contains(&to.port()));
            peer = (!is_own).then_some(Endpoint::Internet(to));
        }
        _ => {}
    }
    let relay = peer.map(|peer| address_peer(cx, file, peer, connects)).transpose()?.flatten();
    Ok(Ok(relay.as_ref().map(SocketAddress::of).or(real).map_or(given, |real| real.lend(cx))))
}

/// The real port of a socket.
pub(super) fn port_of(cx: &mut CallContext, file: u64) -> Result<Option<u16>> {
    cx.procfs().write_words(ADDRESS, &[ADDRESS_SIZE as u64, 0]);
    cx.call(&Call::new(libc::SYS_getsockname, &[file, ADDRESS + 8, ADDRESS]))?;
    Ok(SocketAddress::read(cx, ADDRESS + 8, 4).port())
}

fn bind_to(cx: &mut CallContext, request: &Request, address: &SocketAddress) -> Result<i64> {
    let (address, length) = address.lend(cx);
    cx.call(&request.with(1, address).with(2, length))
}

fn bind(cx: &mut CallContext, request: &Request) -> Result<Action> {
    let address = SocketAddress::read(cx, request[1], request[2]);
    match (address.name(), address.port()) {
        (Some(name), _) if address.0.len() <= LOCAL_SIZE => bind_name(cx, request, name),
        (_, Some(port)) => bind_port(cx, request, address, port).map(Action::Return),
        _ => Ok(Action::Pass),
    }
}

/// The same, if it is to a path.
pub(super) fn bind_path(cx: &mut CallContext, request: &Request) -> Result<Action> {
    let is_path = |name: &[u8]| !name.starts_with(&[0]);
    let address = SocketAddress::read(cx, request[1], request[2]);
    if address.name().is_some_and(is_path) { bind(cx, request) } else { Ok(Action::Pass) }
}

fn bind_name(cx: &mut CallContext, request: &Request, name: &[u8]) -> Result<Action> {
    let (real, paths) = match name {
        [0, ..] if cx.machine.files.is_private => {
            let own = format!(
                "\0prep-gdb/{}/{:x}",
                cx.ids().real_group(cx.machine.state.start.pid),
                xxhash_rust::xxh3::xxh3_64(name)
            );
            (Some(SocketAddress::named(own.as_bytes())), Vec::new())
        }
        [0, ..] => (None, Vec::new()),
        path => match redirect_socket(cx, path, Intent::Create)? {
            Ok(both) => both,
            Err(errno) => return fail(errno),
        },
    };
    let result = match &real {
        Some(real) => bind_to(cx, request, real)?,
        None => cx.call(request)?,
    };
    settle(cx, paths, result == 0);
    cx.learn(Fact::Listens);
    let names =
        real.as_ref().and_then(SocketAddress::name).map(|real| (name.to_vec(), real.to_vec()));
    cx.machine.world.network.names.extend(names.filter(|_| result == 0));
    Ok(Action::Return(result))
}

fn bind_port(
    cx: &mut CallContext,
    request: &Request,
    address: SocketAddress,
    asked: u16,
) -> Result<i64> {
    let (recorded, known) = (cx.recorded_value(), cx.machine.world.network.real_port(asked));
    let is_free_choice = asked >= FIRST_FREE_PORT || nix::unistd::geteuid().is_root();
    let wanted = match (known, recorded) {
        (_, Some(error @ ..0)) => {
            cx.log(Answer::Live(error));
            return Ok(error);
        }
        (Some(real), _) => real,
        _ if cx.machine.files.is_private
            && is_free_choice
            && !cx.machine.world.network.picked.contains(&asked) =>
        {
            0
        }
        _ => asked,
    };
    let mut result = bind_to(cx, request, &address.clone().with_port(wanted))?;
    // The recording had this port, so whoever has it now is a stranger or an earlier run.
    if recorded.is_some() && (is(result, libc::EADDRINUSE) || is(result, libc::EACCES)) {
        result = bind_to(cx, request, &address.clone().with_port(0))?;
    }
    let Some(real) = (result == 0).then(|| port_of(cx, request[0])).transpose()?.flatten() else {
        cx.log(Answer::Live(result));
        return Ok(result);
    };
    let seen = if asked == 0 { recorded.map_or(real, |port| port as u16) } else { asked };
    cx.log(Answer::Live(seen.into()));
    let network = &mut cx.machine.world.network;
    network.disguise_port(real, seen);
    network.picked.extend((asked == 0).then_some(seen));
    network.bound.extend(address.host().filter(|host| !network.bound.contains(host)));
    if asked != 0 && !network.picked.contains(&asked) {
        cx.learn(Fact::Listens);
    }
    Ok(0)
}

/// Where a call is to put an address, and how much room there was before it did.
#[derive(Clone, Copy)]
pub(super) struct AddressSlot {
    address: u64,
    length_at: u64,
    room: u32,
}

impl AddressSlot {
    /// `None` if the program does not want the address.
    pub fn of(cx: &CallContext, address: u64, length_at: u64) -> Option<Self> {
        let is_wanted = address != 0 && cx.has(Feature::SocketAddresses);
        // The kernel refuses a negative length, and memory that is not there.
        let room = cx.procfs().int(length_at).filter(|&room| is_wanted && room as i32 >= 0)?;
        cx.procfs().int(address).map(|_| Self { address, length_at, room })
    }

    /// Makes room of our own for the real address, which may be longer than the program's. Returns that, and where its length is.
    pub fn lend(cx: &CallContext) -> Buffer {
        cx.procfs().write_int(RECEIVED_LENGTH, ADDRESS_SIZE as u32);
        (ADDRESS, RECEIVED_LENGTH)
    }

    /// Gives the program the address that it is to see for the real one, which the call has left there.
    pub fn disguise(self, cx: &mut CallContext) {
        let length = cx.procfs().int(RECEIVED_LENGTH).unwrap_or(0);
        let (real, network) =
            (SocketAddress::read(cx, ADDRESS, length.into()), &cx.machine.world.network);
        let is_relay = |socket: &&OutsideSocket| {
            socket.relay.as_ref().is_some_and(|relay| SocketAddress::of(relay) == real)
        };
        let SocketAddress(seen) = if let Some(socket) = network.outside.iter().find(is_relay) {
            let peer = SocketAddress::of(&socket.peer);
            peer.port().map(|port| cx.agree(port.into()));
            peer
        } else if let Some(port) = real.port().filter(|_| self.room >= 4) {
            let is_local = real.host().is_none_or(|host| network.is_local(host));
            let live = if is_local { network.seen_port(port) } else { port };
            let seen = cx.agree(live.into()) as u16;
            if seen != live {
                cx.machine.world.network.disguise_port(port, seen);
            }
            cx.machine.world.network.picked.extend((is_local && live == port).then_some(seen));
            real.with_port(seen)
        } else {
            let known = network.names.iter().find(|pair| Some(&pair.1[..]) == real.name());
            known.map_or(real, |(name, _)| SocketAddress::named(name))
        };
        cx.procfs().write_int(self.length_at, seen.len() as u32);
        cx.procfs().write(self.address, &seen[..seen.len().min(self.room as usize)]);
    }

    /// A call that has the address and its length in two arguments from `at`, with our room in their place if it has a slot.
    pub fn lent_to(slot: Option<Self>, cx: &CallContext, call: &Call, at: usize) -> Call {
        let (address, length_at) = slot.map_or((call[at], call[at + 1]), |_| Self::lend(cx));
        call.with(at, address).with(at + 1, length_at)
    }
}

fn tell_address(cx: &mut CallContext, request: &Request) -> Result<Action> {
    let slot = AddressSlot::of(cx, request[1], request[2]);
    let result = cx.call(&AddressSlot::lent_to(slot, cx, request, 1))?;
    slot.filter(|_| result == 0).into_iter().for_each(|slot| slot.disguise(cx));
    Ok(Action::Return(result))
}
