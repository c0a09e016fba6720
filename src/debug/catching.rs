//! Noticing a thread's system calls, by breakpoints on both sides of every `syscall` instruction.

use std::collections::BTreeSet;

use rustc_hash::FxHashMap;

use crate::arch::{Call, SYSTEM_CALL_LENGTH};
use crate::engine::Engine;
use crate::error::Result;
use crate::mapping::AddressSpace;
use crate::schedule::ThreadId;

/// A thread is about to make the call with this number, or has returned from it.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Caught {
    pub number: u64,
    pub has_returned: bool,
}

/// The transition addresses, or with `after` the resumption addresses.
pub fn call_sites(space: &AddressSpace, after: bool) -> impl Iterator<Item = u64> {
    let modules = space.modules().iter().filter(|module| !module.is_preload());
    let offset = if after { SYSTEM_CALL_LENGTH } else { 0 };
    modules.flat_map(move |module| {
        module.image.transitions().into_iter().map(move |at| module.address(at) + offset)
    })
}

/// The call that each thread is in: its transition address, and its number.
#[derive(Default)]
pub struct Catcher(FxHashMap<ThreadId, (u64, u64)>);

impl Catcher {
    /// To be called wherever the thread has stopped. With no `wanted` numbers, any will do.
    pub fn look(
        &mut self,
        engine: &mut Engine,
        thread: ThreadId,
        wanted: &BTreeSet<u64>,
    ) -> Result<Option<Caught>> {
        let registers = engine.registers(thread)?;
        let (pc, before) = (registers.pc(), self.0.remove(&thread));
        let caught = if engine.space_of(thread).is_system_call(pc) {
            let number = Call::about_to(&registers).number as u64;
            self.0.insert(thread, (pc, number));
            (before != Some((pc, number))).then_some(Caught { number, has_returned: false })
        } else {
            let left = before.filter(|(transition, _)| pc == transition + SYSTEM_CALL_LENGTH);
            left.map(|(_, number)| Caught { number, has_returned: true })
        };
        Ok(caught.filter(|caught| wanted.is_empty() || wanted.contains(&caught.number)))
    }
}
