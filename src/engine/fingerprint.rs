//! Hashes of the program's state, which tell whether a thread has come round to where it was.

use xxhash_rust::xxh3::{xxh3_64, xxh3_64_with_seed};

use super::Engine;
use crate::arch::RED_ZONE;
use crate::error::Result;

/// The most memory that a deep fingerprint reads.
const MAX_HASHED: u64 = 32 << 20;
/// The red zone and a frame or two above it. Schedules store fingerprints, so this cannot change.
const STACK_HASHED: usize = 640;

impl Engine {
    /// [`Self::state_fingerprint`] with all writable memory except the threads' stacks.
    pub fn deep_fingerprint(&mut self) -> Result<u64> {
        let mut hash = self.state_fingerprint()?;
        // A thread's control block, and so its clock, is in the same mapping as its stack.
        let mut spared = vec![crate::arch::abi::DATA];
        for thread in self.target.threads().threads() {
            let registers = self.registers(thread)?;
            spared.extend([registers.sp(), registers.thread_pointer()]);
        }
        let (process, mut budget) = (self.target.procfs(), MAX_HASHED);
        for mapping in process
            .mappings()
            .into_iter()
            .filter(|m| m.writable && !spared.iter().any(|address| m.addresses.contains(address)))
        {
            let size = (mapping.addresses.end - mapping.addresses.start).min(budget / 4);
            hash =
                xxh3_64_with_seed(&process.read_some(mapping.addresses.start, size as usize), hash);
            budget -= size;
        }
        Ok(hash)
    }

    /// A hash of the running thread's registers in the high half, and of its innermost frames and the
    /// program's variables in the low half.
    pub fn state_fingerprint(&mut self) -> Result<u64> {
        let registers = self.registers(self.running().thread)?;
        let high = xxh3_64(&registers.state_bytes());
        let process = self.target.procfs();
        let mut low =
            xxh3_64(&process.read_some(registers.sp().wrapping_sub(RED_ZONE), STACK_HASHED));
        for module in self.space.modules().iter().filter(|module| module.is_own()) {
            for segment in module.image.segments.iter().filter(|segment| segment.writable) {
                let size = (segment.addresses.end - segment.addresses.start).min(1 << 16);
                low = xxh3_64_with_seed(
                    &process.read_some(module.address(segment.addresses.start), size as usize),
                    low,
                );
            }
        }
        Ok(high << 32 | low & 0xffff_ffff)
    }
}
