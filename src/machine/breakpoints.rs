//! The current process's code as we have changed it: our breakpoints, kept alike in the model and in the target,
//! and the instructions that probes have moved.

use std::rc::Rc;

use super::Machine;
use crate::arch::{CELL_COUNTDOWN, Registers, TRAP};
use crate::error::Result;
use crate::model::{Owners, Thread, Watches};
use crate::probe::{Edit, Patcher};
use crate::schedule::ThreadId;
use crate::tracee::Breakpoint;

impl Machine {
    pub fn watches(&self) -> &Watches {
        &self.world.memory().watches
    }

    pub fn watches_mut(&mut self) -> &mut Watches {
        &mut self.world.memory_mut().watches
    }

    pub fn patcher(&self) -> &Patcher {
        &self.world.memory().patcher
    }

    pub(super) fn patcher_mut(&mut self) -> &mut Patcher {
        // Where each thread goes on may be about to move.
        self.world.change_all();
        Rc::make_mut(&mut self.world.memory_mut().patcher)
    }

    /// Where the instruction at an address really runs.
    pub(super) fn running_address(&self, address: u64) -> u64 {
        self.patcher().moved(address).map_or(address, |moved| moved.copy)
    }

    /// The same for many, in order.
    pub(super) fn in_running_code(&self, addresses: &[u64]) -> Vec<u64> {
        let mut all: Vec<u64> =
            addresses.iter().map(|&address| self.running_address(address)).collect();
        all.sort_unstable();
        all
    }

    /// Makes edits with two accesses for each page. Returns the addresses of those
    /// that found other bytes than they expected: that code has been changed or unloaded.
    pub(super) fn edit_code(&self, edits: &[Edit]) -> Vec<u64> {
        let (mut refused, mut edits) = (Vec::new(), edits.to_vec());
        edits.sort_by_key(|edit| edit.address);
        for page in edits.chunk_by(|a, b| a.address >> 12 == b.address >> 12) {
            let (start, last) = (page[0].address, page[page.len() - 1]);
            let mut code = vec![0; (last.address - start) as usize + last.bytes()[0].len()];
            let is_mapped = self.procfs().read_into(start, &mut code).is_some();
            let refused_before = refused.len();
            for edit in page {
                let [old, new] = edit.bytes();
                match &mut code[(edit.address - start) as usize..][..old.len()] {
                    there if is_mapped && there == old => there.copy_from_slice(new),
                    _ => refused.push(edit.address),
                }
            }
            if refused.len() - refused_before < page.len() {
                self.procfs().write(start, &code);
            }
        }
        refused
    }

    /// Makes the code the program's own, for a child that must not inherit anything of ours, or
    /// with `back`, puts our breakpoints and probes in again.
    pub fn expose_original_code(&mut self, back: bool) -> Result<()> {
        let edits: Vec<Edit> =
            self.patcher().edits().map(|edit| if back { edit } else { edit.undone() }).collect();
        let breakpoints = self.in_running_code(&self.watches().addresses());
        self.edit_code(&edits);
        match self.target().leaves_breakpoints_in_children() {
            true if back => self.target().plant_all(&breakpoints),
            true => self.target().lift_all(&breakpoints),
            false => Ok(()),
        }
    }

    /// A program that copies its own code copies our jumps, which then lead nowhere. If that is why a thread has come
    /// to `pc`, gives the copy the original bytes, and returns where to go on.
    pub fn mend_copied_code(&self, pc: u64) -> Option<u64> {
        let holds =
            |address: u64, bytes: &[u8]| self.procfs().read_some(address, bytes.len()) == bytes;
        let (edits, onward) = self.patcher().in_copy(pc, holds)?;
        self.edit_code(&edits).is_empty().then_some(onward)
    }

    /// The same for a breakpoint of ours, which the thread has run to come to `pc`. It is known by the code that follows it.
    /// One at the entry of a function may have been lifted since it was copied.
    pub fn mend_copied_trap(&self, pc: u64) -> Option<u64> {
        let (space, trap) = (self.world.space(), pc.wrapping_sub(1));
        let [following] = self.procfs().words(pc).filter(|_| space.code(trap).is_none())?;
        let entries = space.modules().iter().filter(|module| module.is_own()).flat_map(|module| {
            module.image.symbols().functions().iter().map(|symbol| module.address(symbol.offset))
        });
        let mut originals =
            self.watches().addresses().into_iter().chain(entries).filter_map(|at| space.code(at));
        let original = originals
            .find(|code| code[0] != TRAP && code[1..].starts_with(&following.to_le_bytes()))?;
        self.procfs().write(trap, &original[..1]).map(|()| trap)
    }

    pub fn countdown(&self, address: u64) -> Option<u64> {
        self.procfs().word(self.patcher().probe(address)?.1 + CELL_COUNTDOWN)
    }

    pub fn plant(&mut self, breakpoint: Breakpoint, owner: Owners) -> Result<()> {
        let address = self.running_address(breakpoint.address);
        if self.watches_mut().add(breakpoint, owner) {
            self.target().plant(Breakpoint { address, ..breakpoint })
        } else {
            Ok(())
        }
    }

    pub fn lift(&mut self, address: u64, owner: Owners) -> Result<()> {
        let real = self.running_address(address);
        if self.watches_mut().remove(address, owner) { self.target().lift(real) } else { Ok(()) }
    }

    pub fn plant_all(&mut self, sorted: &[u64], owner: Owners) -> Result<()> {
        let watches = self.watches_mut();
        let new: Vec<u64> = sorted
            .iter()
            .copied()
            .filter(|&address| watches.add(Breakpoint::at(address), owner))
            .collect();
        let new = self.in_running_code(&new);
        self.target().plant_all(&new)
    }

    pub fn lift_all(&mut self, sorted: &[u64], owner: Owners) -> Result<()> {
        let watches = self.watches_mut();
        let gone: Vec<u64> =
            sorted.iter().copied().filter(|&address| watches.remove(address, owner)).collect();
        let gone = self.in_running_code(&gone);
        self.target().lift_all(&gone)
    }

    /// Does that in every process.
    pub fn lift_everywhere(
        &mut self,
        addresses: impl Fn(&Watches) -> Vec<u64>,
        owner: Owners,
    ) -> Result<()> {
        self.world.process_ids().try_for_each(|process| {
            self.in_process(process, |machine| {
                machine.lift_all(&addresses(machine.watches()), owner)
            })
        })
    }

    /// If a condition wait that was woken for no reason has just returned, hides the time-out that
    /// woke it.
    pub fn finish_spurious_wake(&mut self, thread: ThreadId, registers: &Registers) -> Result<()> {
        /// `thrd_timedout`
        const C11_TIMED_OUT: i32 = 4;
        let here = (registers.pc(), registers.sp());
        if self
            .world
            .thread_mut(thread)
            .spurious_return
            .take_if(|expected| *expected == here)
            .is_none()
        {
            return Ok(());
        }
        if [libc::ETIMEDOUT, C11_TIMED_OUT].contains(&(registers.result() as i32)) {
            self.set_registers(thread, registers.with_result(0))?;
        }
        let returns_here =
            |other: &Thread| other.spurious_return.is_some_and(|(pc, _)| pc == here.0);
        if self.world.threads().iter().any(returns_here) {
            Ok(())
        } else {
            self.lift(here.0, Owners::RETURN)
        }
    }
}
