//! Listing the tests of a suite, and the command that runs one.

use std::path::Path;

use crate::support::{Dir, finish};

/// libuv's runner asks for this in a container, where the user is root.
const AS_ROOT: &str = "UV_RUN_AS_ROOT=1";

/// The tests of libuv with these in their names ask other hosts.
const USES_NETWORK: [&str; 10] = [
    "getaddrinfo",
    "getnameinfo",
    "connect_timeout",
    "while_connecting",
    "multicast",
    "udp_connect",
    "hang_loop",
    "link_local",
    "multiple_event_loops",
    "metrics_pool",
];

#[derive(Clone, Copy)]
pub enum Framework {
    GoogleTest,
    Doctest,
    Libtest,
    /// Their own harnesses.
    Leveldb,
    Libuv,
}

pub struct Test {
    pub name: String,
    /// The binary first.
    pub command: Vec<String>,
}

impl Framework {
    fn names(self, binary: &Path) -> Vec<String> {
        let list =
            |arguments: &[&str]| finish(Dir::new().tool(binary, arguments), b"").expect(0).out;
        match self {
            Self::GoogleTest => {
                let (mut names, mut group) = (Vec::new(), String::new());
                for line in list(&["--gtest_list_tests"]).lines() {
                    let word = line.split_whitespace().next().unwrap_or_default();
                    match line.starts_with(' ') {
                        true => names.push(format!("{group}{word}")),
                        false => group = word.to_owned(),
                    }
                }
                names
            }
            Self::Doctest => {
                let listing = list(&["--list-test-cases"]);
                let between = listing.lines().skip_while(|line| !line.starts_with("====")).skip(1);
                between.take_while(|line| !line.starts_with("====")).map(str::to_owned).collect()
            }
            // It has no listing, but each test is a class.
            Self::Leveldb => {
                let symbols =
                    finish(Dir::new().tool("nm", &["-C", &binary.display().to_string()]), b"").out;
                let name = |line: &str| {
                    Some(line.split_once("::_Test_")?.1.strip_suffix("::_RunIt()")?.to_owned())
                };
                symbols.lines().filter_map(name).collect()
            }
            Self::Libuv => finish(
                Dir::new().tool("env", &[AS_ROOT, &binary.display().to_string(), "--list"]),
                b"",
            )
            .expect(0)
            .out
            .lines()
            .filter_map(|line| line.split(' ').next())
            .filter(|name| !USES_NETWORK.iter().any(|part| name.contains(part)))
            .map(str::to_owned)
            .collect(),
            Self::Libtest => {
                let listing = list(&["--list"]);
                listing
                    .lines()
                    .filter_map(|line| line.strip_suffix(": test"))
                    .map(str::to_owned)
                    .collect()
            }
        }
    }

    /// The command that runs one test.
    fn command(self, binary: &Path, name: &str) -> Vec<String> {
        let binary = binary.display().to_string();
        let arguments = match self {
            Self::Leveldb => {
                return ["env", "TEST_TMPDIR=.", &format!("LEVELDB_TESTS=Test.{name}"), &binary]
                    .map(str::to_owned)
                    .into();
            }
            Self::Libuv => return ["env", AS_ROOT, &binary, name].map(str::to_owned).into(),
            Self::GoogleTest => vec![format!("--gtest_filter={name}")],
            Self::Doctest => vec![format!("--test-case={}", name.replace(',', "\\,"))],
            Self::Libtest => vec!["--exact".to_owned(), name.to_owned()],
        };
        [vec![binary], arguments].concat()
    }

    /// The tests of all the binaries in a folder, in order.
    pub fn tests(self, folder: &Path) -> Vec<Test> {
        let entries = std::fs::read_dir(folder).expect("scripts/fetch-field has built the suite");
        let mut binaries: Vec<_> = entries.flatten().map(|entry| entry.path()).collect();
        binaries.sort();
        let mut tests = Vec::new();
        for binary in binaries {
            let stem = binary.file_name().unwrap_or_default().display();
            tests.extend(self.names(&binary).iter().map(|name| Test {
                name: format!("{stem} {name}"),
                command: self.command(&binary, name),
            }));
        }
        tests
    }
}
