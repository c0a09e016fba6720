//! Getting a debugger's connection. That can run code as the user, so nobody else gets one.

use std::fs::File;
use std::io;
use std::net::{Ipv4Addr, SocketAddr, TcpListener};
use std::os::fd::{AsFd, OwnedFd};
use std::os::unix::net::UnixListener;
use std::path::{Path, PathBuf};

use nix::poll::{PollFd, PollFlags, poll};
use nix::sys::socket::{getsockopt, sockopt};
use nix::sys::stat::{Mode, umask};
use nix::unistd::{dup2_stdin, dup2_stdout, geteuid};

use super::wire::Wire;
use crate::error::{Context, Error, Result};
use crate::report::console;

/// How often a wait for a connection looks whether it is still wanted, in milliseconds.
const PATROL: u8 = 20;

pub enum Listener {
    Socket(UnixListener, PathBuf),
    Port(TcpListener),
}

/// The protocol gets our standard input and output. The program's output then goes to standard error.
pub fn take_standard_streams() -> Result<Wire> {
    let take = || {
        let (input, output) =
            (io::stdin().as_fd().try_clone_to_owned()?, io::stdout().as_fd().try_clone_to_owned()?);
        dup2_stdin(File::open("/dev/null")?)?;
        dup2_stdout(io::stderr())?;
        io::Result::Ok(Wire::new(input, output))
    };
    take().context("cannot take over standard input and output")
}

/// The user whose socket has these two ends, by a table in /proc/net.
fn owner_of(table: &str, from: u16, to: u16) -> Option<u32> {
    let is_end = |column: &str, port: u16| column.ends_with(&format!("0100007F:{port:04X}"));
    table.lines().find_map(|line| match line.split_whitespace().collect::<Vec<_>>()[..] {
        // One that has been closed is nobody's, and is listed as root's.
        [_, local, remote, "01", _, _, _, user, ..]
            if is_end(local, from) && is_end(remote, to) =>
        {
            user.parse().ok()
        }
        _ => None,
    })
}

impl Listener {
    pub fn on_socket(path: &Path) -> Result<Self> {
        if path.symlink_metadata().is_ok() {
            return Err(Error::new(format!(
                "cannot listen on {}: it exists already",
                path.display()
            ))
            .help("remove it, or name another"));
        }
        let usual = umask(Mode::from_bits_truncate(0o177));
        let bound = UnixListener::bind(path);
        umask(usual);
        crate::files::note_own_file(path);
        Ok(Self::Socket(
            bound.with_context(|| format!("cannot listen on {}", path.display()))?,
            path.to_owned(),
        ))
    }

    /// With 0, the kernel chooses.
    pub fn on_port(port: u16) -> Result<Self> {
        Ok(Self::Port(
            TcpListener::bind((Ipv4Addr::LOCALHOST, port))
                .with_context(|| format!("cannot listen on port {port}"))?,
        ))
    }

    /// What follows `target extended-remote`.
    pub fn address(&self) -> String {
        match self {
            Self::Socket(_, path) => path.display().to_string(),
            Self::Port(listener) => {
                listener.local_addr().as_ref().map(SocketAddr::to_string).unwrap_or_default()
            }
        }
    }

    /// The next connection, and its user if that is known.
    fn next(&self) -> io::Result<(OwnedFd, Option<u32>)> {
        Ok(match self {
            Self::Socket(listener, _) => {
                let (stream, _) = listener.accept()?;
                let user =
                    getsockopt(&stream, sockopt::PeerCredentials).ok().map(|peer| peer.uid());
                (stream.into(), user)
            }
            Self::Port(listener) => {
                let (stream, peer) = listener.accept()?;
                let (own, _) = (listener.local_addr()?, stream.set_nodelay(true));
                let in_table = |table: &str| {
                    owner_of(&std::fs::read_to_string(table).ok()?, peer.port(), own.port())
                };
                let is_loopback = peer.ip() == Ipv4Addr::LOCALHOST;
                (
                    stream.into(),
                    ["/proc/net/tcp", "/proc/net/tcp6"]
                        .into_iter()
                        .filter(|_| is_loopback)
                        .find_map(in_table),
                )
            }
        })
    }

    /// Waits for a debugger of our own user, for as long as one `is_wanted`.
    pub fn accept(&self, is_wanted: impl Fn() -> bool) -> Result<Option<Wire>> {
        let descriptor = match self {
            Self::Socket(listener, _) => listener.as_fd(),
            Self::Port(listener) => listener.as_fd(),
        };
        while is_wanted() {
            if !poll(&mut [PollFd::new(descriptor, PollFlags::POLLIN)], PATROL)
                .is_ok_and(|ready| ready > 0)
            {
                continue;
            }
            let (stream, user) = self.next().context("cannot accept a connection")?;
            if user != Some(geteuid().as_raw()) {
                console::warn("refused a connection that is not this user's");
                continue;
            }
            let wire = Wire::new(stream.try_clone().context("cannot accept a connection")?, stream);
            // A web page can make the user's browser connect, but not begin as a debugger does.
            if wire.begins_like_a_debugger(&is_wanted) {
                return Ok(Some(wire));
            }
        }
        Ok(None)
    }
}

impl Drop for Listener {
    fn drop(&mut self) {
        if let Self::Socket(_, path) = self {
            let _ = std::fs::remove_file(path);
        }
    }
}

#[cfg(test)]
mod tests {
    #[test]
    fn a_connections_user_is_that_of_its_own_end() {
        let table = "  sl  local_address rem_address   st tx_queue rx_queue tr tm->when retrnsmt   uid\n\
            0: 0100007F:04D2 0100007F:9C40 01 00000000:00000000 00:00000000 00000000  1000 0 1\n\
            1: 0100007F:9C40 0100007F:04D2 01 00000000:00000000 00:00000000 00000000  1001 0 2\n\
            2: 0100007F:9C41 0100007F:04D2 05 00000000:00000000 00:00000000 00000000     0 0 0\n";
        assert_eq!(
            [40000, 40001, 40002].map(|port| super::owner_of(table, port, 1234)),
            [Some(1001), None, None]
        );
    }
}
