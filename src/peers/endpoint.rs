//! Where a socket can send to.

use std::fmt;
use std::net::SocketAddr;

/// DNS, syslog, DNS over TLS, multicast DNS and LLMNR.
const SERVICE_PORTS: [u16; 5] = [53, 514, 853, 5353, 5355];
/// The same services, by the names that they have below /run or /var.
const SERVICE_FOLDERS: [&str; 8] = [
    "/run/nscd/",
    "/run/nslcd/",
    "/run/systemd/journal/",
    "/run/systemd/resolve/",
    "/run/systemd/userdb/",
    "/run/avahi-daemon/",
    "/run/samba/winbindd/",
    "/lib/sss/pipes/",
];

#[derive(Clone, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub enum Endpoint {
    Internet(SocketAddr),
    /// An absolute path, or an abstract name with the NUL that it begins with.
    Local(Vec<u8>),
}

impl Endpoint {
    /// Whether it looks up names or keeps a log, so that asking it again does no harm.
    pub fn is_service(&self) -> bool {
        match self {
            Self::Internet(address) => SERVICE_PORTS.contains(&address.port()),
            Self::Local(name) => {
                let name = name.strip_prefix(b"/var").unwrap_or(name);
                name == b"/dev/log"
                    || SERVICE_FOLDERS.iter().any(|folder| name.starts_with(folder.as_bytes()))
            }
        }
    }
}

impl fmt::Display for Endpoint {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::Internet(address) => address.fmt(f),
            Self::Local(name) => f.write_str(&String::from_utf8_lossy(name).replace('\0', "@")),
        }
    }
}
