//! The store buffers of x86-64, as Sewell and others describe them in "x86-TSO" (CACM 2010).
//!
//! A load may pass its own thread's earlier stores. To show that, a thread is stepped from a store to a later load,
//! and is switched out with its stores since then taken back. They are made again, in order, when it next runs. Each
//! instruction on the way is decoded, so nothing passes a fence, a locked instruction or a system call.

use rustc_hash::FxHashMap;

use super::policy::Point;
use super::slice::{Executor, Happened};
use super::slice_view::SliceView;
use crate::arch::{Access, AccessKind, Flow, Instruction, abi};
use crate::error::Result;
use crate::schedule::{Answer, End, Freedom, Need, Site, Withheld};
use crate::tracee::Resume;

/// A store and a load of Rust's atomics are about a hundred instructions apart in a debug build.
const MOST_INSTRUCTIONS: usize = 400;
const WIDEST_STORE: usize = 64;

fn words(site: &Site, link: &str) -> String {
    let variable = if site.variable.is_empty() {
        String::new()
    } else {
        format!(" {link} `{}`", site.variable)
    };
    format!("{variable} at {}", site.whereabouts())
}

impl SliceView<'_> {
    /// The next instruction, if it leaves a store buffer as it is and can be stepped over.
    fn next_unfenced(&self, pc: u64) -> Option<Instruction> {
        let is_ours = self.space().runtime_at(pc).is_some() || (abi::PAGE..abi::DATA).contains(&pc);
        let is_unfit =
            |access: Access| access.kind == AccessKind::Atomic || access.size() > WIDEST_STORE;
        let instruction = self
            .view
            .machine
            .instruction_at(pc)
            .filter(|_| !is_ours && self.view.machine.watches().owners(pc).is_empty())?;
        let may_step = instruction.can_move() || instruction.is_call();
        (may_step
            && instruction.is_one_step()
            && !instruction.is_fence()
            && !Access::explicit(&instruction).is_some_and(is_unfit))
        .then_some(instruction)
    }

    /// Runs the slice until so many loads have passed its stores, or as far as they can.
    pub(super) fn run_buffered(&mut self, loads: u8) -> Result<Happened> {
        let thread = self.running();
        let (mut withheld, mut hits, mut load) =
            (Withheld::default(), FxHashMap::<u64, u64>::default(), None);
        let store = self.described_site(thread)?;
        for _ in 0..MOST_INSTRUCTIONS {
            let registers = self.registers(thread)?;
            let Some(instruction) =
                self.next_unfenced(registers.pc()).filter(|_| withheld.loads < loads)
            else {
                break;
            };
            let is_apart = |address: u64, size: usize, (other, bytes): &(u64, Vec<u8>)| {
                address + size as u64 <= *other || other + bytes.len() as u64 <= address
            };
            // A push shows that its slot was free, and a debugger needs what it leaves there.
            for push in
                Access::implicit(&instruction).into_iter().filter(|access| access.kind.writes())
            {
                withheld.stores.retain(|store| {
                    push.address(&registers).is_none_or(|slot| is_apart(slot, push.size(), store))
                });
            }
            if let Some(access) = Access::explicit(&instruction) {
                let Some(address) =
                    access.address(&registers).filter(|&address| (address as i64) >= 0)
                else {
                    break;
                };
                let is_private = access.is_on_stack(true)
                    || access.is_thread_local()
                    || instruction.flow() != Flow::Next;
                let passes = access.kind != AccessKind::Write
                    && !is_private
                    && withheld.stores.iter().all(|store| is_apart(address, access.size(), store));
                if passes && !withheld.stores.is_empty() {
                    (withheld.loads, load) =
                        (withheld.loads + 1, Some(self.described_site(thread)?));
                }
                withheld.stores.extend(access.kind.writes().then(|| {
                    (address, self.view.machine.procfs().read_some(address, access.size()))
                }));
            }
            *hits.entry(registers.pc()).or_default() += 1;
            if let Some(event) = self.executor().step_past_probe()? {
                return Ok(event);
            }
        }
        let pc = self.pc(thread)?;
        self.executor().own_mut().told_of_watch = false;
        if let Some(load) = load {
            let (load, store) = (words(&load, "of"), words(&store, "to"));
            withheld.text = format!(
                "thread {thread}'s store{store} is still in its buffer, and its load{load} has passed it"
            );
            let text = format!(
                "thread {thread}'s load{load} to pass its own store{store}, which is still in its processor's buffer: a sequentially consistent fence between the two would prevent that"
            );
            self.view.machine.state.choices.needs.push(Need { kind: Freedom::Memory, text });
            self.executor().withhold(withheld);
        }
        Ok(Happened::Over(End::Reached { hits: hits.get(&pc).unwrap_or(&0) + 1 }))
    }
}

impl Executor<'_> {
    /// Runs one instruction. Returns what has happened instead, such as a fault.
    fn step_past_probe(&mut self) -> Result<Option<Happened>> {
        let before = self.pc()?;
        loop {
            match self.run_once(Resume::Step)? {
                Happened::At(Point::Step(_) | Point::OutOfWork | Point::Halted)
                    if self.pc()? == before => {}
                Happened::Nothing | Happened::At(Point::Watch(_) | Point::Halted) => {
                    return Ok(None);
                }
                other => return Ok(Some(other)),
            }
        }
    }

    /// Takes the running thread's stores back.
    fn withhold(&mut self, withheld: Withheld) {
        let process = self.machine.procfs();
        let made = withheld
            .stores
            .iter()
            .map(|(address, old)| (*address, process.read_some(*address, old.len())))
            .collect();
        withheld.stores.iter().rev().for_each(|(address, old)| _ = process.write(*address, old));
        self.own_mut().buffered = made;
        self.context().log(Answer::Withheld(withheld));
    }

    /// At the end of a replayed slice, does as its recording did.
    pub(super) fn withhold_as_recorded(&mut self) {
        let recorded = &mut self.slice.tape.recorded;
        if let Some(Answer::Withheld(withheld)) = recorded.back().map(|input| input.answer.clone())
        {
            recorded.pop_back();
            self.machine.note(format!(
                "{}: the others see the old value until that thread runs again",
                withheld.text
            ));
            self.withhold(withheld);
        }
    }
}
