//! Batches of writes. A program that writes again and again to one file would stop each time, so a probe
//! sends it to a routine in the engine's page. That makes the call, and leaves a copy of the bytes in the
//! mailbox, which the engine accounts for at the next stop.

use super::Machine;
use crate::arch::{LOG, SYSTEM_CALL_LENGTH, WriteProgress, abi};
use crate::error::Result;
use crate::model::{Sink, is_fault};
use crate::probe::{Probe, instruction_before};
use crate::schedule::ThreadId;
use crate::tracee::Event;

/// A `write` that the running thread has made without a stop.
pub struct BatchedWrite {
    pub resumption: u64,
    /// The thread's ticks at the time.
    pub ticks: u64,
    /// How many bytes it was given, and those of them that could be read.
    pub length: u64,
    pub bytes: Vec<u8>,
    pub result: i64,
}

/// The writes since the thread was last let go.
#[derive(Default)]
pub struct WriteBatch {
    pub writes: Vec<BatchedWrite>,
    /// The thread has just returned from the last of them.
    pub has_just_returned: bool,
}

impl Machine {
    /// Sends the writes at the call that `host` has entered through the routine, if there is room for that.
    pub fn plant_write_probe(&mut self, host: ThreadId) -> Result<()> {
        let transition = self.pc(host)? - SYSTEM_CALL_LENGTH;
        let is_filtered = self.target().filtering().is_some_and(|target| target.is_filtered());
        let module = self.world.space().locate(transition).filter(|_| is_filtered);
        let Some(address) = module.and_then(|(module, _)| instruction_before(module, transition))
        else {
            return Ok(());
        };
        self.patcher_mut().divert_call_after(address);
        self.plant_probes(host, vec![(address, Probe::COUNTER)], false)
    }

    /// To be called before a thread is let go. It may write to its process's [`Sink`] if `may_write`.
    pub fn open_write_batch(&mut self, thread: ThreadId, may_write: bool) {
        if !self.patcher().diverts_calls() {
            return;
        }
        // The entries take the log's room.
        let may_write = may_write && !self.patcher().logs && self.world.memory().mailbox.is_some();
        // For a thread without a clock, any word will do.
        let armed = self.world.thread(thread).armed;
        let clock = armed.map_or(abi::CONTROL, |(pointer, _)| pointer + abi::REMAINING);
        let words = match self.world.process_of(thread).descriptors.sink.filter(|_| may_write) {
            Some(Sink { identity: (device, inode), mode, longest_write, .. }) => [
                (LOG.end - LOG.start) / (abi::WRITE_HEADER + longest_write),
                LOG.start,
                abi::LONGEST_WRITE - longest_write,
                clock,
                device.wrapping_neg(),
                inode.wrapping_neg(),
                u64::from(mode).wrapping_neg(),
            ],
            None => [0, LOG.start, 0, 0, 0, 0, 0],
        };
        self.write_mailbox(abi::WRITES_LEFT, words);
    }

    /// To be called at the next stop, and also if the process has died instead. A thread that has stopped in
    /// the routine is put before its call or after it, and `event` no longer has the routine's own traps.
    pub fn close_write_batch(
        &mut self,
        thread: ThreadId,
        event: &mut Result<Event>,
    ) -> Result<WriteBatch> {
        if !self.patcher().diverts_calls() {
            return Ok(WriteBatch::default());
        }
        let registers = self.registers(thread).ok();
        let progress = registers.and_then(|registers| registers.write_progress());
        let has_just_returned = matches!(progress, Some(WriteProgress::Made { .. }));
        // Whether the routine has finished that call's entry or not, it is made anew below.
        let end = if has_just_returned { abi::WRITE_ENTRY } else { abi::NEXT_WRITE_ENTRY };
        let mut writes = self.batched_writes(thread, end).unwrap_or_default();
        if let (Some(registers), Some(progress), Some([transition, saved @ ..])) =
            (registers, progress, self.mailbox_words::<6>(abi::WRITE_TRANSITION))
        {
            let mut registers = registers.before_write(transition, saved);
            if let WriteProgress::Made { result } = progress {
                let ([_, buffer, length], resumption) =
                    (registers.arguments(), transition + SYSTEM_CALL_LENGTH);
                let (ticks, bytes) =
                    (self.read_ticks(thread), self.procfs().read_some(buffer, length as usize));
                writes.push(BatchedWrite { resumption, ticks, length, bytes, result });
                registers = registers.at(resumption).clobbered_by_call().with_result(result);
            }
            self.set_registers(thread, registers)?;
            match *event {
                Ok(Event::Trap) => *event = Ok(Event::Interrupted),
                // /dev/null takes bytes that cannot be read, and so cannot be copied.
                Ok(Event::Signal(info)) if is_fault(&info) => {
                    self.undo_own_fault(thread)?;
                    *event = Ok(Event::Interrupted);
                }
                _ => {}
            }
        }
        Ok(WriteBatch { writes, has_just_returned })
    }

    /// The entries up to the address that is in the word at `end`.
    fn batched_writes(&self, thread: ThreadId, end: u64) -> Option<Vec<BatchedWrite>> {
        let ([end], state) = (self.mailbox_words(end)?, self.world.thread(thread));
        let (mut entry, mut writes) = (LOG.start, Vec::new());
        while entry < end {
            let [resumption, length, remaining] = self.mailbox_words(entry)?;
            let mut bytes = vec![0; length.min(abi::LONGEST_WRITE) as usize];
            self.read_from_mailbox(entry + abi::WRITE_HEADER, &mut bytes)?;
            entry += abi::WRITE_HEADER + bytes.len() as u64;
            let ticks = state
                .armed
                .map_or(state.clock.ticks, |(_, deadline)| deadline.wrapping_sub(remaining));
            writes.push(BatchedWrite { resumption, ticks, length, bytes, result: length as i64 });
        }
        Some(writes)
    }
}
