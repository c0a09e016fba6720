//! Noticing that a socket leads outside the program, before anything is sent there.

use std::os::unix::fs::MetadataExt;

use super::context::CallContext;
use super::sockets::socket_option;
use crate::error::Result;
use crate::model::OutsideSocket;
use crate::peers::{Audience, Endpoint, PeerPlan, heard_by};

/// The run is about to be heard by `peer`. If another run has been, it ends first.
fn speak(cx: &mut CallContext, peer: &Endpoint) -> Result<()> {
    if let (PeerPlan::Once(first), None) = (&cx.machine.state.peers, &cx.machine.state.heard_by) {
        first.set(peer.clone()).map_err(|_| heard_by(first.get().unwrap_or(peer)))?;
        cx.machine.state.heard_by = Some(peer.clone());
    }
    Ok(())
}

/// Before bytes move through a socket, which may be connected to the outside.
pub(super) fn use_socket(cx: &mut CallContext, inode: u64) -> Result<()> {
    let sockets = &cx.machine.world.network.outside;
    let peer = sockets.iter().rfind(|socket| socket.inode == inode && socket.is_connected);
    peer.map(|socket| socket.peer.clone()).map_or(Ok(()), |peer| speak(cx, &peer))
}

/// Before bytes go into a socket that the program has inherited, whose other end is outside.
pub(super) fn use_inherited_socket(cx: &mut CallContext, file: i32) -> Result<()> {
    speak(cx, &Endpoint::Local(format!("the peer of its descriptor {file}").into_bytes()))
}

/// Before a socket `connects` or sends to an endpoint that the run has not bound. Returns the relay's, if
/// that is to take its place.
pub(super) fn address_peer(
    cx: &mut CallContext,
    file: i32,
    peer: Endpoint,
    connects: bool,
) -> Result<Option<Endpoint>> {
    let plan = cx.machine.state.peers.clone();
    let is_guarded = !matches!(plan, PeerPlan::Live) && !peer.is_service();
    let Some(inode) =
        is_guarded.then(|| cx.procfs().descriptor_metadata(file)).flatten().map(|meta| meta.ino())
    else {
        return Ok(None);
    };
    let sockets = &cx.machine.world.network.outside;
    if let Some(known) = sockets
        .iter()
        .find(|socket| socket.inode == inode && socket.peer == peer && socket.relay.is_some())
    {
        return Ok(known.relay.clone());
    }
    let kind = socket_option(cx, file, libc::SO_TYPE)?[0] as i32;
    let has_connection = matches!(kind, libc::SOCK_STREAM | libc::SOCK_SEQPACKET);
    let audiences = &mut cx.machine.world.network.audiences;
    let audience = match audiences.get(&(peer.clone(), has_connection)) {
        _ if kind == libc::SOCK_RAW => Audience::Unknown,
        Some(&known) => known,
        None => Audience::at(&peer, has_connection),
    };
    // A server may still be starting.
    if matches!(audience, Audience::Ours | Audience::Stranger) {
        audiences.insert((peer.clone(), has_connection), audience);
    }
    if matches!(audience, Audience::Ours | Audience::Nobody) {
        return Ok(None);
    }
    // A datagram socket's `connect` sends nothing, and a connection that nobody takes is not heard.
    if !connects || (has_connection && audience == Audience::Stranger) {
        speak(cx, &peer)?;
    }
    let mut relay = None;
    if let PeerPlan::Relayed(relays) = &plan
        && let Ok((endpoint, tie)) =
            relays.stand_in(cx.machine.world.network.outside.len(), &peer, kind)
    {
        cx.machine.ties.push(tie);
        relay = Some(endpoint);
    }
    if connects || relay.is_some() {
        let socket = OutsideSocket { inode, peer, is_connected: connects, relay: relay.clone() };
        cx.machine.world.network.outside.push(socket);
    }
    Ok(relay)
}
