//! Batches of writes. A program that writes again and again to one file would stop each time, so a probe
//! sends it to a routine in the engine's page. That makes the call, and leaves a copy of the bytes in the
//! mailbox, which the engine accounts for at the next stop.

use super::Machine;
use crate::arch::{LOG, SYSTEM_CALL_LENGTH, WriteProgress, abi};
use crate::error::Result;
use crate::model::{Outlet, is_fault};
use crate::probe::{Probe, instruction_before};
use crate::schedule::ThreadId;
use crate::tracee::{Event, Procfs};

/// Trampolines for libc take half of the 128 MiB that lie free below a stack. A program that may need
/// more stack than this gets none for its writes.
const SHALLOW_STACK: u64 = 32 << 20;

/// A `write` that the running thread has made without a stop.
pub struct BatchedWrite {
    pub resumption: u64,
    /// The thread's ticks at the time.
    pub ticks: u64,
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
    /// Plants a probe ahead of the `syscall` at this address, which leads to the routine. It plants
    /// nothing where that would save no stop, or could harm the program.
    pub fn plant_write_probe(&mut self, host: ThreadId, transition: u64) -> Result<()> {
        let is_filtered = self.target().filtering().is_some_and(|target| target.is_filtered());
        // A filter of the program's own might forbid the routine's `fstat`.
        let may_help = is_filtered
            && self.procfs().filters() <= Procfs::closed(std::process::id() as i32).filters() + 1
            && self.procfs().stack_limit().is_some_and(|limit| limit <= SHALLOW_STACK);
        let module = self.world.space().locate(transition).map(|(module, _)| module.clone());
        if let Some(module) = module.filter(|module| may_help && !module.image.is_go())
            && let Some(address) = instruction_before(&module, transition)
            && self.arena_for(host, &module)?.is_some()
            && self.world.memory().mailbox.is_some()
        {
            self.patcher_mut().divert_call_after(address);
            self.plant_probes(host, vec![(address, Probe::COUNTER)], false)?;
        }
        Ok(())
    }

    /// To be called before a thread is let go. It may write to its process's [`Outlet`] if `may_write`.
    pub fn open_write_batch(&mut self, thread: ThreadId, may_write: bool) {
        if !self.patcher().diverts_calls() {
            return;
        }
        // The entries lie where the log does, so there can be none while a probe logs.
        let may_write = may_write && !self.patcher().logs;
        // For a thread without a clock, any word will do.
        let armed = self.world.thread(thread).armed;
        let clock = armed.map_or(abi::CONTROL, |(pointer, _)| pointer + abi::REMAINING);
        let words = match self.world.process_of(thread).descriptors.outlet.filter(|_| may_write) {
            Some(Outlet { identity: (device, inode), mode, longest_write, .. }) => [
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
        let has_faulted = matches!(event, Ok(Event::Signal(info)) if is_fault(info));
        let progress = registers.and_then(|registers| registers.write_progress());
        // A buffer that cannot be copied is left to the call's handler.
        let progress = progress.map(|it| if has_faulted { WriteProgress::NotMade } else { it });
        let has_just_returned = matches!(progress, Some(WriteProgress::Made { .. }));
        let end = if has_just_returned { abi::WRITING_END } else { abi::WRITTEN_END };
        let mut writes = self.batched_writes(thread, end).unwrap_or_default();
        if let (Some(registers), Some(progress), Some([transition, saved @ ..])) =
            (registers, progress, self.mailbox_words::<6>(abi::WRITE_TRANSITION))
        {
            let mut registers = registers.before_write(transition, saved);
            if let (WriteProgress::Made { result }, Some(last)) = (progress, writes.last_mut()) {
                last.result = result;
                registers = registers.at(last.resumption).clobbered_by_call().with_result(result);
            }
            self.set_registers(thread, registers)?;
            if has_faulted {
                self.undo_own_fault(thread)?;
            }
            if has_faulted || matches!(event, Ok(Event::Trap)) {
                *event = Ok(Event::Interrupted);
            }
        }
        Ok(WriteBatch { writes, has_just_returned })
    }

    /// The entries up to the address that is in the word at `end`.
    fn batched_writes(&self, thread: ThreadId, end: u64) -> Option<Vec<BatchedWrite>> {
        let ([end], state) = (self.mailbox_words(end)?, self.world.thread(thread));
        let (mut entry, mut writes) = (LOG.start, Vec::new());
        while entry < end {
            let [transition, length, remaining] = self.mailbox_words(entry)?;
            let mut bytes = vec![0; length.min(abi::LONGEST_WRITE) as usize];
            self.read_from_mailbox(entry + abi::WRITE_HEADER, &mut bytes)?;
            entry += abi::WRITE_HEADER + bytes.len() as u64;
            let ticks = state
                .armed
                .map_or(state.clock.ticks, |(_, deadline)| deadline.wrapping_sub(remaining));
            let (resumption, result) = (transition + SYSTEM_CALL_LENGTH, bytes.len() as i64);
            writes.push(BatchedWrite { resumption, ticks, bytes, result });
        }
        Some(writes)
    }
}
