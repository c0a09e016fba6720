//! The conversation with one debugger, and the few packets that the gdbstub crate does not answer.

use std::rc::Rc;

use gdbstub::conn::Connection;
use gdbstub::stub::GdbStub;
use gdbstub::stub::state_machine::GdbStubStateMachine as Turn;

use super::libraries::thread_locals;
use super::server::Server;
use super::signals;
use super::wire::{PACKET_SIZE, Wire};
use crate::error::{Context, Error, Result};
use crate::report::printable;
use crate::schedule::ThreadId;

const BROKEN: &str = "the conversation with the debugger has failed";

const MORE_FEATURES: &[u8] = b";QPassSignals+;qXfer:siginfo:read+;exec-events+";

/// `2`, or `p1.2`. `None` for "any" and "all".
fn named_thread(text: &str) -> Option<ThreadId> {
    let number = text.split_once('.').map_or(text, |(_, thread)| thread);
    u32::from_str_radix(number, 16).ok().filter(|&number| number > 0).map(ThreadId)
}

impl Server<'_> {
    fn thread_local_address(&mut self, arguments: &str) -> Option<u64> {
        let [thread, offset, link_map] = arguments.split(',').collect::<Vec<_>>()[..] else {
            return None;
        };
        let (thread, run) = (named_thread(thread)?, self.run().ok()?);
        let block = run.has_thread(thread).then(|| {
            thread_locals(&mut run.engine, thread, u64::from_str_radix(link_map, 16).ok()?)
        })??;
        Some(block.wrapping_add(u64::from_str_radix(offset, 16).ok()?))
    }

    /// A part of the last signal's `siginfo_t`, as binary data.
    fn signal_info(&self, range: &str) -> Option<Vec<u8>> {
        let (offset, length) = range.split_once(',')?;
        let [offset, length] =
            [offset, length].map(|number| usize::from_str_radix(number, 16).ok());
        let escaped =
            |byte: u8| if b"#$}*".contains(&byte) { vec![b'}', byte ^ 0x20] } else { vec![byte] };
        let part = signals::info_bytes(self.last_signal?).into_iter().skip(offset?).take(length?);
        Some(std::iter::once(b'l').chain(part.flat_map(escaped)).collect())
    }

    /// The answer to a packet that the crate is not to see.
    fn intercept(&mut self, body: &str, wire: &Wire) -> Option<Vec<u8>> {
        if let Some(thread) = body.strip_prefix("Hg").and_then(named_thread) {
            self.selected = thread;
        } else if let Some(features) = body.strip_prefix("qSupported") {
            self.lacks_xml = !features.contains("xmlRegisters=");
            wire.rewrite_next(|own| [own, MORE_FEATURES].concat());
        } else if let Some(passed) = body.strip_prefix("QPassSignals:") {
            self.signals = signals::all_but(passed);
            return Some("OK".into());
        } else if let Some(range) = body.strip_prefix("qXfer:siginfo:read::") {
            return Some(self.signal_info(range).unwrap_or_else(|| "E01".into()));
        } else if body == "qHostInfo" {
            (self.is_lldb, self.keeps_numbers) = (true, false);
        } else if body.starts_with("Z3,") {
            // Told that we know no watchpoint on reads alone, GDB takes one on all accesses, and tells the reads by their values.
            return Some(Vec::new());
        } else if let Some(thread) = body.strip_prefix("Hc") {
            // For a step back GDB may say "any", and then means the thread that it is looking at.
            self.to_resume = named_thread(thread);
            return Some("OK".into());
        }
        let address = self.thread_local_address(body.strip_prefix("qGetTLSAddr:")?);
        Some(address.map_or_else(|| "E01".into(), |address| format!("{address:x}").into()))
    }
}

/// Answers a debugger until it leaves. With `ignores_interrupt`, Ctrl-C is the debugger's, and does not end that.
pub fn converse(server: &mut Server, mut wire: Wire, ignores_interrupt: bool) -> Result<()> {
    let asked = wire.clone();
    server.branches.timeline().interrupter = Rc::new(move || asked.wants_stop());
    let stub =
        GdbStub::builder(wire.clone()).packet_buffer_size(PACKET_SIZE).build().context(BROKEN)?;
    let (mut turn, mut acknowledges) = (stub.run_state_machine(server).context(BROKEN)?, true);
    while let Some(packet) = wire.next_packet(ignores_interrupt) {
        let body = String::from_utf8_lossy(&packet[1..packet.len() - 3]);
        tracing::debug!("<- {}", printable(&body));
        if let Some(answer) = server.intercept(&body, &wire) {
            acknowledges
                .then(|| wire.write(b'+'))
                .transpose()
                .and_then(|_| wire.send(&answer))
                .context(BROKEN)?;
            continue;
        }
        acknowledges &= body != "QStartNoAckMode";
        for &byte in &packet {
            turn = match turn {
                Turn::Idle(idle) => idle.incoming_data(server, byte).context(BROKEN)?,
                _ => return Err(Error::new(format!("{BROKEN}: it has sent a damaged packet"))),
            };
        }
        turn = match turn {
            Turn::Running(running) => {
                wire.flush().context(BROKEN)?;
                let (reply, said) = server.resume_as_asked()?;
                tracing::debug!("-> {reply:?}");
                if wire.print(&printable(&said)).is_err() {
                    return Ok(());
                }
                if let Some(exec) = server.exec_reply.take() {
                    wire.rewrite_next(|_| exec.into());
                }
                let Ok(turn) = running.report_stop(server, reply) else { return Ok(()) };
                turn
            }
            Turn::Disconnected(_) => return Ok(()),
            other => other,
        };
    }
    Ok(())
}
