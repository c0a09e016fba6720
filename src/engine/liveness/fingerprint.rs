//! Hashes of the program's state, which tell whether a thread has come round to where it was.
//! Schedules store the shallow one, so what it covers cannot change.

use xxhash_rust::xxh3::{xxh3_64, xxh3_64_with_seed};

use crate::arch::{RED_ZONE, abi};
use crate::error::Result;
use crate::machine::Machine;
use crate::schedule::ThreadId;

/// The red zone and a frame or two above it.
const STACK_HASHED: usize = 640;
/// Of each of the program's own data segments. Large arrays would make every look slow.
const VARIABLES_HASHED: u64 = 64 << 10;
/// The most that a deep fingerprint reads, which takes about 10 ms. No mapping gets more than a
/// quarter of what is left, so that one large heap does not hide the rest.
const MAX_HASHED: u64 = 32 << 20;

/// A hash of the thread's registers in the high half, and of its innermost frames and the program's
/// variables in the low half.
pub fn state_fingerprint(machine: &mut Machine, thread: ThreadId) -> Result<u64> {
    let (registers, procfs) = (machine.registers(thread)?, machine.procfs_of(thread));
    let mut low = xxh3_64(&procfs.read_some(registers.sp().wrapping_sub(RED_ZONE), STACK_HASHED));
    for module in machine.world.space_of(thread).modules().iter().filter(|module| module.is_own()) {
        for segment in module.image.segments.iter().filter(|segment| segment.writable) {
            let size = (segment.addresses.end - segment.addresses.start).min(VARIABLES_HASHED);
            low = xxh3_64_with_seed(
                &procfs.read_some(module.address(segment.addresses.start), size as usize),
                low,
            );
        }
    }
    Ok(xxh3_64(&registers.state_bytes()) << 32 | low & 0xffff_ffff)
}

/// The same with all of the process's writable memory, except its threads' stacks.
pub fn deep_fingerprint(machine: &mut Machine, thread: ThreadId) -> Result<u64> {
    let mut hash = state_fingerprint(machine, thread)?;
    // A thread's control block, and so its clock, is in the same mapping as its stack.
    let mut spared = vec![abi::DATA];
    for other in machine.target_of(thread).threads().threads() {
        let registers = machine.registers(other)?;
        spared.extend([registers.sp(), registers.thread_pointer()]);
    }
    let (procfs, mut budget) = (machine.procfs_of(thread), MAX_HASHED);
    for mapping in procfs.mappings() {
        if mapping.writable && !spared.iter().any(|address| mapping.addresses.contains(address)) {
            let size = (mapping.addresses.end - mapping.addresses.start).min(budget / 4);
            hash =
                xxh3_64_with_seed(&procfs.read_some(mapping.addresses.start, size as usize), hash);
            budget -= size;
        }
    }
    Ok(hash)
}
