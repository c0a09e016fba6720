//! What is known about the sockets of a run, whichever of its processes holds them.

use std::collections::BTreeMap;
use std::net::IpAddr;

use crate::peers::{Audience, Endpoint};

/// A socket that leads to a peer outside the program, or may.
#[derive(Clone)]
pub struct OutsideSocket {
    pub inode: u64,
    pub peer: Endpoint,
    pub is_connected: bool,
    /// Where it really leads, in a debugger.
    pub relay: Option<Endpoint>,
}

#[derive(Clone, Default)]
pub struct Network {
    /// The inodes of the sockets whose other ends it has too.
    pub socket_pairs: Vec<u64>,
    pub has_latency: bool,
    pub listens: bool,
    pub connects: bool,
    /// Ports as the program sees them, with the real ones that stand in for them.
    ports: Vec<(u16, u16)>,
    /// The ports that the kernel has picked for it, as it sees them.
    pub picked: rustc_hash::FxHashSet<u16>,
    /// The addresses that it has bound, and which are therefore this machine's.
    pub bound: Vec<IpAddr>,
    /// The same pairs for the names of local sockets.
    pub names: Vec<(Vec<u8>, Vec<u8>)>,
    pub outside: Vec<OutsideSocket>,
    /// Who has been found to listen at an endpoint, for connections or for datagrams.
    pub audiences: BTreeMap<(Endpoint, bool), Audience>,
}

impl Network {
    pub fn disguise_port(&mut self, real: u16, seen: u16) {
        self.ports.retain(|pair| pair.0 != seen && pair.1 != real);
        self.ports.extend((real != seen).then_some((seen, real)));
    }

    pub fn real_port(&self, seen: u16) -> Option<u16> {
        self.ports.iter().find(|pair| pair.0 == seen).map(|pair| pair.1)
    }

    pub fn seen_port(&self, real: u16) -> u16 {
        self.ports.iter().find(|pair| pair.1 == real).map_or(real, |pair| pair.0)
    }

    /// Whether what is sent there can reach a socket of the run.
    pub fn is_local(&self, address: IpAddr) -> bool {
        let address = address.to_canonical();
        let is_broadcast = matches!(address, IpAddr::V4(address) if address.is_broadcast());
        address.is_loopback()
            || address.is_unspecified()
            || address.is_multicast()
            || is_broadcast
            || self.bound.contains(&address)
    }
}
