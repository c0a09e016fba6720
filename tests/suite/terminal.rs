//! Through a real terminal.

use std::fs::File;
use std::io::{Read, Write};
use std::os::fd::{AsFd, OwnedFd};
use std::process::Child;

use nix::poll::{PollFd, PollFlags, PollTimeout, poll};
use nix::pty::{Winsize, openpty};
use nix::sys::signal::{Signal, kill};
use nix::sys::termios::{LocalFlags, tcgetattr};
use nix::unistd::Pid;

use crate::support::*;

const PROMPT: &str = "(prep-gdb) ";

struct Terminal {
    child: Child,
    master: File,
    slave: OwnedFd,
    unread: String,
}

impl Terminal {
    fn run(dir: &Dir, line: &str) -> Self {
        let pty = openpty(&Winsize { ws_row: 40, ws_col: 200, ws_xpixel: 0, ws_ypixel: 0 }, None)
            .unwrap();
        let mut command = dir.tool("setsid", &["--ctty", "prep-gdb"]);
        let stream = || pty.slave.try_clone().unwrap();
        let child = command
            .args(line.split(' '))
            .env("TERM", "xterm")
            .stdin(stream())
            .stdout(stream())
            .stderr(stream())
            .spawn()
            .unwrap();
        Self { child, master: pty.master.into(), slave: pty.slave, unread: String::new() }
    }

    #[track_caller]
    fn expect(&mut self, text: &str) -> &mut Self {
        while !self.unread.contains(text) {
            let ready = poll(
                &mut [PollFd::new(self.master.as_fd(), PollFlags::POLLIN)],
                PollTimeout::try_from(PATIENCE / 4).unwrap(),
            )
            .unwrap();
            assert!(ready > 0, "waited for {text:?} after {:?}", self.unread);
            let mut chunk = [0; 4096];
            let length = self.master.read(&mut chunk).unwrap();
            self.unread += &String::from_utf8_lossy(&chunk[..length]);
        }
        self.unread.drain(..self.unread.find(text).unwrap() + text.len());
        self
    }

    fn press(&mut self, keys: &str) -> &mut Self {
        self.master.write_all(keys.as_bytes()).unwrap();
        self
    }

    #[track_caller]
    fn ends_tidily_with(&mut self, status: i32) {
        assert_eq!(self.child.wait().unwrap().code(), Some(status));
        assert!(
            tcgetattr(&self.slave)
                .unwrap()
                .local_flags
                .contains(LocalFlags::ECHO | LocalFlags::ICANON | LocalFlags::ISIG)
        );
    }
}

impl Drop for Terminal {
    fn drop(&mut self) {
        let _ = self.child.kill().and_then(|()| self.child.wait());
    }
}

#[test]
fn lines_can_be_edited_completed_recalled_and_repeated() {
    let (dir, program) = (Dir::new(), build("core/queue.c", ""));
    dir.run(&format!("record --seed 3 -- {program}")).expect(0);
    let mut terminal = Terminal::run(&dir, &format!("replay {program} so.bin --controlled"));
    terminal.expect(PROMPT).press("rint 41\x01p\x05+1\r").expect("$1 = 42");
    terminal.expect(PROMPT).press("\x1b[A\r").expect("$2 = 42");
    terminal
        .expect(PROMPT)
        .press("print queue.cou\t")
        .expect("queue.count")
        .press("\r")
        .expect("$3 = 0");
    terminal
        .expect(PROMPT)
        .press("next-sw\t")
        .expect("next-switch")
        .press("\r")
        .expect("Switch 1 of");
    terminal.expect(PROMPT).press("\r").expect("Switch 2 of");
    terminal
        .expect(PROMPT)
        .press("define answer\r")
        .expect(">")
        .press("print 6 * 7\r")
        .expect("\n")
        .expect(">")
        .press("end\r");
    terminal.expect(PROMPT).press("half a line\x03").expect("Quit");
    terminal.expect(PROMPT).press("answer\r").expect("$4 = 42");
    terminal.expect(PROMPT).press("\x04").ends_tidily_with(0);
    let mut again = Terminal::run(&dir, &format!("replay {program} so.bin --debug"));
    again.expect(PROMPT).press("\x1b[A").expect("answer").press("\x15quit\r").ends_tidily_with(0);
}

#[test]
fn ctrl_c_stops_the_program_and_a_signal_ends_the_prompt_tidily() {
    let (dir, program) = (Dir::new(), build("core/outside.c", ""));
    let mut terminal =
        Terminal::run(&dir, &format!("replay {program} --debug -o ran.bin -- chatter"));
    for _ in 0..2 {
        terminal
            .expect(PROMPT)
            .press("continue\r")
            .expect("\n1 ")
            .press("\x03")
            .expect("Interrupted");
        terminal.expect(PROMPT).press("print (int)strlen(\"four\") + 1\r").expect(" = 5");
    }
    terminal.expect(PROMPT);
    kill(Pid::from_raw(terminal.child.id() as i32), Signal::SIGTERM).unwrap();
    terminal.ends_tidily_with(143);
}

#[test]
fn a_list_that_ends_holds_on_a_terminal() {
    let (dir, program) = (Dir::new(), build("core/last_store.c", ""));
    dir.write("steps.txt", "0,0,2");
    Terminal::run(&dir, &format!("replay {program} steps.txt"))
        .expect(PROMPT)
        .press("print last\r")
        .expect("$1 = 2")
        .expect(PROMPT)
        .press("q\r")
        .ends_tidily_with(0);
}

#[test]
fn typed_input_and_being_a_terminal_are_recorded() {
    let (dir, program) = (Dir::new(), build("core/outside.c", ""));
    Terminal::run(&dir, &format!("record -- {program} copy"))
        .press("typed\r")
        .expect(": typed")
        .press("\x04")
        .expect("saved so.bin")
        .ends_tidily_with(0);
    for engine in ENGINES {
        dir.run(&format!("replay {program} so.bin --engine {engine}"))
            .expect(0)
            .says(&[": typed\n"]);
    }
}

#[test]
fn a_search_shows_progress_and_ctrl_c_its_summary() {
    let (dir, program) = (Dir::new(), build("bugs/lock_order.c", "-DFIXED"));
    Terminal::run(&dir, &format!("explore --time 1000 -- {program}"))
        .expect("distinct interleaving")
        .press("\x03")
        .expect("interrupted; no failure found")
        .ends_tidily_with(0);
}
