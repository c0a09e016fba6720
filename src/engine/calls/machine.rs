//! What a program learns about the machine: randomness, processors, limits and usage.

use nix::sched::CpuSet;

use super::{Action, Clocked, Handled, Request, fail, handled, unsupported};
use crate::arch::{Call, Instruction, MAX_INSTRUCTION_LENGTH, Registers};
use crate::engine::time::TimeMode;
use crate::engine::{Engine, Happened, Point};
use crate::error::{Error, Result};
use crate::tracee::original_cpus;

/// SyncPosition-ins for call numbers, for the instructions that are emulated.
pub(super) const TIME_STAMP: i64 = -100;
const HARDWARE_RANDOM: i64 = -101;
/// The kernel returns no more than this at a time either.
const MAX_RANDOM: u64 = (32 << 20) - 1;

pub(super) const CALLS: &[Handled] = &[
    handled(libc::SYS_getrandom, "getrandom", random),
    handled(libc::SYS_sched_getaffinity, "sched_getaffinity", get_affinity),
    handled(libc::SYS_sched_setaffinity, "sched_setaffinity", set_affinity),
    handled(libc::SYS_getcpu, "getcpu", current_cpu),
    handled(libc::SYS_getrusage, "getrusage", fills::<1, 144>),
    handled(libc::SYS_sysinfo, "sysinfo", fills::<0, 112>),
    handled(libc::SYS_times, "times", fills::<0, 32>),
    handled(libc::SYS_prlimit64, "prlimit64", limits),
    // The kernel would write the processor's number into the thread's memory at any time.
    handled(libc::SYS_rseq, "rseq", |_, _| fail(libc::ENOSYS)).clocked(Clocked::Never),
    // These complete I/O behind the schedule's back. Their users fall back on plain calls.
    handled(libc::SYS_io_uring_setup, "io_uring_setup", unsupported),
    handled(libc::SYS_io_setup, "io_setup", unsupported),
];

fn fills<const ARGUMENT: usize, const SIZE: u64>(
    engine: &mut Engine,
    request: &Request,
) -> Result<Action> {
    engine.input(&[(request[ARGUMENT], SIZE)], |engine| engine.call(request)).map(Action::Return)
}

fn random(engine: &mut Engine, request: &Request) -> Result<Action> {
    let bytes = engine.random_bytes(request[1].min(MAX_RANDOM) as usize);
    match engine.target.procfs().write(request[0], &bytes) {
        Some(()) => Ok(Action::Return(bytes.len() as i64)),
        None => fail(libc::EFAULT),
    }
}

fn limits(engine: &mut Engine, request: &Request) -> Result<Action> {
    let result = engine.call(&engine.model.ids.translate(request, 0b1))?;
    engine.input(&[(request[3], 16)], |_| Ok(result)).map(Action::Return)
}

impl Engine {
    /// The processors that a thread believes it may run on. In truth it stays on one.
    fn affinity(&self, seen_tid: i32) -> Vec<u8> {
        let thread = self.thread_with_tid(seen_tid).unwrap_or(self.running().thread);
        self.thread(thread).affinity.clone().unwrap_or_else(|| {
            let allowed = original_cpus();
            let byte = |index: usize| {
                (0..8).map(|bit| u8::from(allowed.is_set(8 * index + bit) == Ok(true)) << bit).sum()
            };
            (0..CpuSet::count() / 8).map(byte).collect()
        })
    }

    /// From its file or, for generated code, from memory.
    pub fn instruction_at(&self, pc: u64) -> Option<Instruction> {
        let in_memory =
            || Instruction::decode(&self.target.procfs().read_some(pc, MAX_INSTRUCTION_LENGTH), pc);
        self.space.instruction(pc).or_else(in_memory)
    }

    /// `rdtsc`, `rdtscp`, `rdrand` and `rdseed` are inputs, and move the clock as a call does.
    pub(in crate::engine) fn emulate_instruction(
        &mut self,
        registers: Registers,
    ) -> Result<Happened> {
        let (thread, pc) = (self.running().thread, registers.pc());
        let instruction = self
            .instruction_at(pc)
            .ok_or_else(|| Error::new(format!("cannot read the instruction at {pc:#x}")))?;
        let number = if instruction.reads_time_stamp() { TIME_STAMP } else { HARDWARE_RANDOM };
        // The loader only times itself, for statistics that nobody asked for.
        let in_loader = self.space.locate(pc).is_some_and(|(module, _)| module.is_loader());
        if !in_loader {
            self.count_call(number);
        }
        let after = if number == TIME_STAMP {
            self.model.inputs.clock_streak += 1;
            let live = |engine: &mut Self| match engine.time_mode() {
                TimeMode::Virtual => Ok(3 * engine.virtual_reading(None) as i64),
                _ => Ok(crate::sys::time_stamps::read() as i64),
            };
            let stamp = if in_loader { 0 } else { self.input(&[], live)? as u64 };
            instruction.with_time_stamp(registers, stamp)
        } else {
            instruction.with_randomness(registers, |length| self.random_bytes(length))
        };
        self.target.set_registers(thread, after)?;
        if in_loader {
            self.running_mut().hits = None;
            return Ok(Happened::Nothing);
        }
        self.stand_at(after.pc());
        Ok(Happened::At(Point::AfterCall(Call::new(number, &[]))))
    }
}

fn get_affinity(engine: &mut Engine, request: &Request) -> Result<Action> {
    let (size, address) = (request[1].min(CpuSet::count() as u64 / 8), request[2]);
    let result = engine.input(&[(address, size)], |engine| {
        let length = engine.call(&engine.model.ids.translate(request, 0b1))?;
        let mask = engine.affinity(request.int(0));
        engine.target.procfs().write(address, &mask[..mask.len().min(length.max(0) as usize)]);
        Ok(length)
    });
    result.map(Action::Return)
}

fn set_affinity(engine: &mut Engine, request: &Request) -> Result<Action> {
    let thread =
        engine.thread_with_tid(request.int(0)).or(engine.current().filter(|_| request.int(0) == 0));
    let Some(thread) = thread else {
        return engine.call(&engine.model.ids.translate(request, 0b1)).map(Action::Return);
    };
    let before = engine.thread_mut(thread).affinity.take();
    let mut mask = engine.affinity(engine.thread(thread).seen_tid);
    let wanted = engine.target.procfs().read_some(request[2], mask.len().min(request[1] as usize));
    mask.iter_mut()
        .zip(wanted.into_iter().chain(std::iter::repeat(0)))
        .for_each(|(allowed, wanted)| *allowed &= wanted);
    let possible = mask.iter().any(|&byte| byte != 0);
    engine.thread_mut(thread).affinity = if possible { Some(mask) } else { before };
    Ok(Action::Return(engine.agree(if possible { 0 } else { -i64::from(libc::EINVAL) })))
}

/// A thread is on the first processor that it is allowed.
fn current_cpu(engine: &mut Engine, request: &Request) -> Result<Action> {
    let mask = engine.affinity(0);
    let first = mask
        .iter()
        .enumerate()
        .find(|(_, byte)| **byte != 0)
        .map_or(0, |(index, byte)| 8 * index as u32 + byte.trailing_zeros());
    let cpu = engine.agree(first.into());
    engine.target.procfs().write_int(request[0], cpu as u32);
    engine.target.procfs().write_int(request[1], 0);
    Ok(Action::Return(0))
}
