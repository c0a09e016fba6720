//! Moving a program's heap, stack and mappings by a seed, as the kernel's randomisation would.
//!
//! Each moves far enough to change every one of an address's low 32 bits. The program's own code and variables stay.

use super::Target;
use super::start::call_from;
use crate::arch::{Call, abi};
use crate::core::choice::{Draw, Random};
use crate::error::Result;

const PAGE: u64 = 1 << 12;
const FARTHEST: u64 = 1 << 32;
/// A heap that begins low must stay clear of prep-gdb's own pages.
const FARTHEST_LOW: u64 = 1 << 28;
/// The heap grows by this much at a time, since the kernel refuses more than the machine could hold.
const HEAP_STEP: u64 = 1 << 28;
/// The start of the gap above the libraries is large enough for their probes.
pub const LEAST_GAP: u64 = 64 << 20;

/// How much further down the stack begins.
pub(super) fn stack_shift(seed: u64) -> u64 {
    if seed == 0 { 0 } else { 16 * Random::new(seed, 0).below(1 << 12) }
}

/// Returns the start of the gap that it has left among the mappings. Whatever a limit refuses stays where it is.
pub(super) fn shift(target: &mut dyn Target, seed: u64) -> Result<Option<u64>> {
    if seed == 0 {
        return Ok(None);
    }
    let mut call = |number: i64, arguments: &[u64]| {
        call_from(target, abi::STUB, &Call::new(number, arguments))
            .map(|result| result.ok().map(|value| value as u64))
    };
    let (mut random, mut end) = (Random::new(seed, 1), call(libc::SYS_brk, &[0])?.unwrap_or(0));
    let goal =
        end + random.below(if end < FARTHEST { FARTHEST_LOW } else { FARTHEST } / PAGE) * PAGE;
    while end < goal && call(libc::SYS_brk, &[goal.min(end + HEAP_STEP)])? > Some(end) {
        let length = HEAP_STEP.min(goal - end);
        call(libc::SYS_munmap, &[end.next_multiple_of(PAGE), length])?;
        end += length;
    }
    let flags = (libc::MAP_PRIVATE | libc::MAP_ANONYMOUS | libc::MAP_NORESERVE) as u64;
    call(libc::SYS_mmap, &[0, LEAST_GAP + random.below(FARTHEST / PAGE) * PAGE, 0, flags, u64::MAX])
}
