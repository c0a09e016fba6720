//! The bytes to and from a debugger, a packet at a time.

use std::cell::RefCell;
use std::collections::VecDeque;
use std::fs::File;
use std::io::{self, Read, Write};
use std::os::fd::{AsFd, OwnedFd};
use std::rc::Rc;

use nix::poll::{PollFd, PollFlags, poll};

use crate::sys::requests;

/// What a debugger sends for Ctrl-C.
const INTERRUPT: u8 = 3;
/// The longest packet that a debugger may send.
pub const PACKET_SIZE: usize = 1 << 16;
/// How often a wait looks whether we have been asked to end, in milliseconds.
const PATROL: u8 = 50;
/// A debugger speaks at once. Whatever has not after so many of those waits is none.
const PATROLS_FOR_GREETING: u32 = 100;

struct Streams {
    input: File,
    output: File,
    received: VecDeque<u8>,
    unsent: Vec<u8>,
    is_closed: bool,
    rewrite: Option<Rewrite>,
}

/// From the body of a packet that the crate has made, to the one that is sent.
type Rewrite = Box<dyn FnOnce(&[u8]) -> Vec<u8>>;

#[derive(Clone)]
pub struct Wire(Rc<RefCell<Streams>>);

pub(super) fn hex(bytes: &[u8]) -> String {
    bytes.iter().map(|byte| format!("{byte:02x}")).collect()
}

fn packet(body: &[u8]) -> Vec<u8> {
    let sum = body.iter().copied().fold(0, u8::wrapping_add);
    [b"$", body, b"#", hex(&[sum]).as_bytes()].concat()
}

impl Streams {
    fn receive(&mut self, milliseconds: u8) {
        if !self.is_closed
            && poll(&mut [PollFd::new(self.input.as_fd(), PollFlags::POLLIN)], milliseconds)
                .is_ok_and(|ready| ready > 0)
        {
            let mut bytes = [0; 4096];
            let length = self.input.read(&mut bytes).unwrap_or(0);
            self.received.extend(&bytes[..length]);
            self.is_closed = length == 0 || self.received.len() > 2 * PACKET_SIZE;
        }
    }

    /// From its `$` to its checksum. Acknowledgements, and interrupts that came too late, are dropped.
    fn take_packet(&mut self) -> Option<Vec<u8>> {
        self.received.drain(
            ..self.received.iter().position(|&byte| byte == b'$').unwrap_or(self.received.len()),
        );
        let length = self.received.iter().position(|&byte| byte == b'#')? + 3;
        (length <= self.received.len()).then(|| self.received.drain(..length).collect())
    }
}

impl Wire {
    pub fn new(input: OwnedFd, output: OwnedFd) -> Self {
        let (input, output) = (input.into(), output.into());
        Self(Rc::new(RefCell::new(Streams {
            input,
            output,
            received: VecDeque::new(),
            unsent: Vec::new(),
            is_closed: false,
            rewrite: None,
        })))
    }

    pub(super) fn begins_like_a_debugger(&self, is_wanted: impl Fn() -> bool) -> bool {
        let mut streams = self.0.borrow_mut();
        for _ in (0..PATROLS_FOR_GREETING).take_while(|_| is_wanted()) {
            streams.receive(PATROL);
            if streams.is_closed || !streams.received.is_empty() {
                break;
            }
        }
        streams.received.front().is_some_and(|first| [b'+', b'$', INTERRUPT].contains(first))
    }

    /// `None` when the debugger has gone, or we have been asked to end. With `ignores_interrupt`, Ctrl-C does not ask that.
    pub(super) fn next_packet(&self, ignores_interrupt: bool) -> Option<Vec<u8>> {
        let mut streams = self.0.borrow_mut();
        loop {
            if ignores_interrupt {
                requests::clear_interrupt();
            }
            match streams.take_packet() {
                _ if requests::pending().is_some() => return None,
                None if !streams.is_closed => streams.receive(PATROL),
                packet => return packet,
            }
        }
    }

    /// Whether the debugger has asked for a stop, or has gone.
    pub(super) fn wants_stop(&self) -> bool {
        let mut streams = self.0.borrow_mut();
        streams.receive(0);
        let interrupt = streams
            .received
            .iter()
            .take_while(|&&byte| byte != b'$')
            .position(|&byte| byte == INTERRUPT);
        interrupt.is_some_and(|index| streams.received.remove(index).is_some()) || streams.is_closed
    }

    /// A packet of our own, whose body needs no escapes.
    pub(super) fn send(&mut self, body: impl AsRef<[u8]>) -> io::Result<()> {
        self.0.borrow_mut().unsent.extend(packet(body.as_ref()));
        gdbstub::conn::Connection::flush(self)
    }

    /// For what the crate cannot say: changes the next packet.
    pub(super) fn rewrite_next(&self, rewrite: impl FnOnce(&[u8]) -> Vec<u8> + 'static) {
        self.0.borrow_mut().rewrite = Some(Box::new(rewrite));
    }

    /// Has the debugger print some text, while it waits for the program or for a command's answer.
    pub(super) fn print(&mut self, text: &str) -> io::Result<()> {
        text.as_bytes().chunks(256).try_for_each(|piece| self.send(format!("O{}", hex(piece))))
    }
}

impl gdbstub::conn::Connection for Wire {
    type Error = io::Error;

    fn write(&mut self, byte: u8) -> io::Result<()> {
        self.0.borrow_mut().unsent.push(byte);
        Ok(())
    }

    fn flush(&mut self) -> io::Result<()> {
        let Streams { output, unsent, rewrite, .. } = &mut *self.0.borrow_mut();
        if let Some(start) = unsent.iter().position(|&byte| byte == b'$')
            && let Some(rewrite) = rewrite.take()
        {
            let old = unsent.split_off(start);
            unsent.extend(packet(&rewrite(&old[1..old.len() - 3])));
        }
        output.write_all(&std::mem::take(unsent))
    }
}
