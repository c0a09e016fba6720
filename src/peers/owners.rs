//! Who listens at an endpoint of this machine, from the tables in /proc/net.
//!
//! The program's processes and the servers that a suite's fixtures have started are all our descendants.

use std::collections::BTreeMap;
use std::fs;
use std::net::{SocketAddr, UdpSocket};
use std::path::Path;
use std::sync::LazyLock;

use nix::errno::Errno;
use nix::sys::wait::{Id, WaitPidFlag, waitid};

use super::endpoint::Endpoint;
use crate::tracee::Procfs;

/// The state of a TCP socket that listens, as /proc/net/tcp gives it.
const LISTENING: &str = "0A";

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Audience {
    Ours,
    Nobody,
    Stranger,
    /// It is another machine, or a port that the kernel may forward to one.
    Unknown,
}

/// The children that we had from the start: a shell leaves its own to a command that it runs by `exec`.
static STRANGERS: LazyLock<Vec<i32>> = LazyLock::new(|| {
    let only_looks = WaitPidFlag::WEXITED | WaitPidFlag::WNOHANG | WaitPidFlag::WNOWAIT;
    let has_children = waitid(Id::All, only_looks) != Err(Errno::ECHILD);
    if has_children { descendants(&[]) } else { Vec::new() }
});

/// Must come before we start any process that could be a peer.
pub(super) fn note_strangers() {
    LazyLock::force(&STRANGERS);
}

/// From now on, a server that a child of ours leaves behind is still our descendant.
pub fn adopt_servers() {
    note_strangers();
    let _ = nix::sys::prctl::set_child_subreaper(true);
}

fn descendants(except: &[i32]) -> Vec<i32> {
    let mut children: BTreeMap<i32, Vec<i32>> = BTreeMap::new();
    let entries = fs::read_dir("/proc").into_iter().flatten().flatten();
    for pid in entries.filter_map(|entry| entry.file_name().to_str()?.parse().ok()) {
        let parent = Procfs::closed(pid).parent().filter(|_| !except.contains(&pid));
        children.entry(parent.unwrap_or(0)).or_default().push(pid);
    }
    let (mut found, mut parents) = (Vec::new(), vec![std::process::id() as i32]);
    while let Some(parent) = parents.pop() {
        let born = children.remove(&parent).unwrap_or_default();
        found.extend(&born);
        parents.extend(born);
    }
    found
}

/// What `inode_if` finds in the rows of these tables.
fn sockets_in(tables: &[&str], inode_if: impl Fn(&str) -> Option<&str>) -> Vec<String> {
    let read = |table: &&str| fs::read(Path::new("/proc/net").join(table)).unwrap_or_default();
    let text = tables.iter().flat_map(read).collect::<Vec<u8>>();
    let text = String::from_utf8_lossy(&text);
    text.lines().filter_map(inode_if).map(|inode| format!("socket:[{inode}]")).collect()
}

fn sockets_on_port(port: u16, is_stream: bool) -> Vec<String> {
    let (tables, port) =
        (if is_stream { ["tcp", "tcp6"] } else { ["udp", "udp6"] }, format!(":{port:04X}"));
    sockets_in(&tables, |row| match row.split_whitespace().collect::<Vec<_>>()[..] {
        [_, local, _, state, _, _, _, _, _, inode, ..] => {
            (local.ends_with(&port) && (!is_stream || state == LISTENING)).then_some(inode)
        }
        _ => None,
    })
}

/// The table has each path as its owner has given it, which may be from another folder.
fn sockets_named(endpoint: &Endpoint) -> Vec<String> {
    let wanted = endpoint.to_string();
    sockets_in(&["unix"], |row| {
        let inode = row.split_whitespace().nth(6)?;
        let name = row.rsplit_once(&format!(" {inode} "))?.1;
        let is_path = wanted.starts_with('/') && !name.starts_with('@');
        let is_it = name == wanted
            || (is_path && Path::new(name).file_name() == Path::new(&wanted).file_name() && {
                !name.starts_with('/')
                    || fs::canonicalize(name).ok() == fs::canonicalize(&wanted).ok()
            });
        is_it.then_some(inode)
    })
}

impl Audience {
    pub fn at(endpoint: &Endpoint, is_stream: bool) -> Self {
        let (sockets, otherwise) = match endpoint {
            Endpoint::Local(name) => {
                // Its owner may be in another container, whose table we do not see.
                let is_there = name.starts_with(b"/") && Path::new(&endpoint.to_string()).exists();
                (sockets_named(endpoint), if is_there { Self::Unknown } else { Self::Nobody })
            }
            Endpoint::Internet(address) => {
                let host = address.ip().to_canonical();
                let is_loopback = host.is_loopback() || host.is_unspecified();
                if !is_loopback
                    && (host.is_multicast() || UdpSocket::bind(SocketAddr::new(host, 0)).is_err())
                {
                    return Self::Unknown;
                }
                let otherwise =
                    if is_loopback && !is_stream { Self::Nobody } else { Self::Unknown };
                (sockets_on_port(address.port(), is_stream), otherwise)
            }
        };
        let holds_one = |process: Procfs| {
            let mut names =
                process.descriptors().into_iter().map(|file| process.descriptor_name(file));
            names.any(|name| sockets.iter().any(|socket| name.as_os_str() == socket.as_str()))
        };
        match () {
            () if sockets.is_empty() => otherwise,
            () if descendants(&STRANGERS).into_iter().map(Procfs::closed).any(holds_one) => {
                Self::Ours
            }
            () => Self::Stranger,
        }
    }
}
