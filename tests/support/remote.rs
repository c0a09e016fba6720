//! A small client of GDB's remote protocol, for `prep-gdb serve --stdio`.

use std::io::{BufRead, BufReader, Read, Write};
use std::process::{Child, ChildStdout, Command, Stdio};

pub struct Remote {
    child: Child,
    output: BufReader<ChildStdout>,
}

pub fn hex(text: &str) -> String {
    text.bytes().map(|byte| format!("{byte:02x}")).collect()
}

impl Remote {
    pub fn start(mut command: Command) -> Self {
        let mut child = command
            .stdin(Stdio::piped())
            .stdout(Stdio::piped())
            .stderr(Stdio::piped())
            .spawn()
            .unwrap();
        Self { output: BufReader::new(child.stdout.take().unwrap()), child }
    }

    pub fn write(&mut self, bytes: &[u8]) {
        self.child.stdin.as_mut().unwrap().write_all(bytes).unwrap();
    }

    pub fn send(&mut self, body: &str) {
        self.write(format!("${body}#{:02x}", body.bytes().fold(0, u8::wrapping_add)).as_bytes());
    }

    /// The next packet that is not console output, with its runs spelled out.
    #[track_caller]
    pub fn receive(&mut self) -> String {
        let mut packet = Vec::new();
        self.output.skip_until(b'$').unwrap();
        self.output.read_until(b'#', &mut packet).unwrap();
        if self.output.read_exact(&mut [0; 2]).is_err() {
            panic!(
                "the server has gone: {}",
                std::io::read_to_string(self.child.stderr.take().unwrap()).unwrap()
            );
        }
        let (mut text, mut bytes) = (String::new(), packet[..packet.len() - 1].iter());
        while let Some(&byte) = bytes.next() {
            match (byte, text.chars().last()) {
                (b'*', Some(last)) => {
                    text.extend(std::iter::repeat_n(last, usize::from(bytes.next().unwrap() - 29)))
                }
                _ => text.push(byte.into()),
            }
        }
        if text.starts_with('O') && text != "OK" { self.receive() } else { text }
    }

    #[track_caller]
    pub fn ask(&mut self, body: &str) -> String {
        self.send(body);
        self.receive()
    }

    /// The stop that a resumption comes to, and its thread.
    #[track_caller]
    pub fn resume(&mut self, body: &str) -> (String, String) {
        loop {
            let stop = self.ask(body);
            if !stop.contains("library:") {
                let thread = stop
                    .split("thread:")
                    .nth(1)
                    .unwrap_or_else(|| panic!("{body}: {stop}"))
                    .split(';')
                    .next()
                    .unwrap();
                return (stop.clone(), thread.to_owned());
            }
        }
    }

    /// The exit status, and all of the program's output.
    pub fn finish(mut self) -> (i32, String) {
        drop(self.child.stdin.take());
        let ran = self.child.wait_with_output().unwrap();
        (ran.status.code().unwrap(), String::from_utf8(ran.stderr).unwrap())
    }
}
