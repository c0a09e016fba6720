//! A peer outside the program hears it once.

use std::io::{BufRead, BufReader, Read, Write};
use std::net::{TcpListener, TcpStream, UdpSocket};
use std::os::unix::net::{UnixListener, UnixStream};
use std::sync::mpsc;

use crate::support::*;

/// Answers each line, on one connection after another. The line `END` ends it.
fn serve<S: Read + Write>(
    mut accept: impl FnMut() -> S + Send + 'static,
) -> mpsc::Receiver<String> {
    let (heard, lines) = mpsc::channel();
    std::thread::spawn(move || {
        loop {
            let (mut client, mut line) = (BufReader::new(accept()), String::new());
            while client.read_line(&mut line).unwrap_or(0) > 0 {
                if line == "END\n" {
                    return;
                }
                heard.send(std::mem::take(&mut line)).unwrap();
                let _ = client.get_mut().write_all(b"OK\n");
            }
        }
    });
    lines
}

/// All that a new server hears while `act` uses its port.
fn heard_over_tcp(act: impl FnOnce(u16)) -> String {
    let listener = TcpListener::bind("127.0.0.1:0").unwrap();
    let address = listener.local_addr().unwrap();
    let lines = serve(move || listener.accept().unwrap().0);
    act(address.port());
    TcpStream::connect(address).unwrap().write_all(b"END\n").unwrap();
    lines.into_iter().collect()
}

fn program() -> String {
    build("core/peers.c", "")
}

#[test]
fn a_search_makes_one_run_and_names_the_peer() {
    let (dir, program) = (Dir::new(), program());
    for command in ["explore --jobs 2", "test"] {
        let heard = heard_over_tcp(|port| {
            dir.run(&format!("{command} --report r.json -- {program} tcp {port}"))
                .expect(125)
                .says(&[&format!("127.0.0.1:{port}"), "--live-network"]);
        });
        let report = dir.json("r.json");
        assert_eq!(
            (&heard[..], report["tests"].get(0).unwrap_or(&report)["runs"].as_u64()),
            ("PAY\nBYE\n", Some(1))
        );
    }
    let heard = heard_over_tcp(|port| {
        drop(dir.explore(&format!("--live-network --runs 5 -j1 -- {program} tcp {port}"), 0))
    });
    assert_eq!(heard, "PAY\nBYE\n".repeat(5));
}

#[test]
fn so_it_does_for_datagrams_and_local_sockets() {
    let (dir, program, udp) = (Dir::new(), program(), UdpSocket::bind("127.0.0.1:0").unwrap());
    let port = udp.local_addr().unwrap().port();
    dir.run(&format!("explore -- {program} udp {port}")).expect(125).says(&[&port.to_string()]);
    udp.set_nonblocking(true).unwrap();
    assert_eq!(std::iter::from_fn(|| udp.recv(&mut [0; 8]).ok()).count(), 1);

    // A socket's path must be short.
    let folder = tempfile::tempdir().unwrap();
    let path = folder.path().join("bank");
    let listener = UnixListener::bind(&path).unwrap();
    let lines = serve(move || listener.accept().unwrap().0);
    dir.run(&format!("test -- {program} local {}", path.display())).expect(125).says(&["/bank,"]);
    UnixStream::connect(&path).unwrap().write_all(b"END\n").unwrap();
    assert_eq!(String::from_iter(lines), "PAY\nBYE\n");
}

#[test]
fn a_port_where_nobody_listens_is_no_peer() {
    // A connected socket holds its port, and takes no connection there.
    let listener = TcpListener::bind("127.0.0.1:0").unwrap();
    let holder = TcpStream::connect(listener.local_addr().unwrap()).unwrap();
    let port = holder.local_addr().unwrap().port();
    let (_, report) = Dir::new().explore(&format!("--runs 10 -- {} refused {port}", program()), 0);
    assert_eq!(report["passes"], 10);
}

#[test]
fn a_fixtures_server_is_none_either() {
    let dir = Dir::new();
    dir.write(
        "server.py",
        "import os, socket, sys\n\
         server = socket.create_server(('127.0.0.1', 0))\n\
         open('port', 'w').write(str(server.getsockname()[1]))\n\
         child = os.fork()\n\
         if child: sys.exit(open('pid', 'w').write(str(child)) * 0)\n\
         while True:\n    \
             client = server.accept()[0]\n    \
             try:\n        \
                 while client.recv(4): client.send(b'OK\\n')\n    \
             except OSError: pass\n",
    );
    dir.write(
        "CTestTestfile.cmake",
        format!(
            "add_test(up /usr/bin/python3 server.py)\n\
             add_test(pays sh -c [[read port <port; exec {} tcp $port]])\n\
             add_test(down sh -c [[kill $(cat pid)]])\n\
             set_tests_properties(up PROPERTIES FIXTURES_SETUP bank)\n\
             set_tests_properties(pays PROPERTIES FIXTURES_REQUIRED bank)\n\
             set_tests_properties(down PROPERTIES FIXTURES_CLEANUP bank)\n",
            program()
        ),
    );
    dir.run("test --time 5 --vary none --filter pays --ctest .").expect(0).says(&["3 passed"]);
}

#[test]
fn going_backwards_sends_nothing_twice() {
    let (dir, program) = (Dir::new(), program());
    let heard = heard_over_tcp(|port| {
        dir.run(&format!("record -- {program} tcp {port}")).expect(0);
        let back = [
            "break answered",
            "continue",
            "reverse-finish",
            "reverse-continue",
            "continue",
            "continue",
            "continue",
        ];
        let mut command = dir.command(&format!("gdb {program} so.bin -batch"));
        command.args(back.iter().flat_map(|line| ["-ex", line]));
        finish(command, b"")
            .expect(0)
            .says(&["No more reverse-execution history"])
            .never_says("left the schedule");
        dir.feed(
            &format!("replay {program} so.bin --debug"),
            "break answered\ncontinue\ngoto 0\ndelete\ncontinue\n",
        )
        .expect(0);
    });
    assert_eq!(heard, "PAY\nBYE\n".repeat(3));
}

#[test]
fn an_inherited_socket_leads_to_a_peer_too() {
    let heard = heard_over_tcp(|port| {
        let line =
            format!("prep-gdb explore -- sh -c 'true & echo PAY >&7' 7<>/dev/tcp/127.0.0.1/{port}");
        finish(Dir::new().tool("bash", &["-c", &line]), b"").expect(125).says(&["--live-network"]);
    });
    assert_eq!(heard, "PAY\n");
}
