//! Naming the place where the running thread stands, and ending its slice only where one is named.

use super::liveness::state_fingerprint;
use super::policy::{Decision, Point};
use super::slice::Executor;
use crate::arch::{Access, AccessKind, abi};
use crate::error::Result;
use crate::mapping::Runtime;
use crate::model::Effect;
use crate::schedule::End;

/// A slice is written when it ends, and read whole, so one with more inputs than this is cut in two.
const MAX_INPUT_BYTES: usize = 256 << 10;

#[derive(Clone, Copy)]
pub struct SliceEnd {
    pub end: End,
    /// The policy has not asked for this end, so the same thread runs next.
    pub goes_on: bool,
}

impl From<End> for SliceEnd {
    fn from(end: End) -> Self {
        Self { end, goes_on: false }
    }
}

impl Executor<'_> {
    /// The `hits` of the position at which the thread stands, if one names the place.
    pub fn position(&mut self) -> Result<Option<u64>> {
        let pc = self.pc()?;
        if self.slice.hits.is_none() && self.own().probed_at == Some(pc) {
            let carried = u64::from(self.slice.probing.carried == Some(pc));
            self.slice.hits = self.probes().probe_hits(pc).map(|hits| hits + carried);
        }
        if self.slice.hits.is_none() && self.own().entering().is_none() {
            let nameable =
                self.space().runtime_at(pc).is_none() && !(abi::PAGE..abi::DATA).contains(&pc);
            let has_clock = self.own().armed.is_some();
            self.slice.hits =
                (nameable && has_clock && self.space().ticks_before_repeating(pc)).then_some(1);
        }
        Ok(self.slice.hits)
    }

    /// If the thread has just ticked, carries out the return or jump that follows.
    pub fn leave_runtime(&mut self) -> Result<()> {
        let (registers, space) = (self.registers()?, self.space());
        if space.runtime_at(registers.pc()) != Some(Runtime::AfterTick) {
            return Ok(());
        }
        let exit = space.tick_exit(registers.pc()).and_then(|exit| space.instruction(exit));
        let Some(slot) = exit.map(|instruction| instruction.fixed_operand()) else { return Ok(()) };
        if let Some(pc) = self.machine.procfs().word(slot.unwrap_or(registers.return_slot())) {
            self.set_registers(if slot.is_some() {
                registers.at(pc)
            } else {
                registers.returned_to(pc)
            })?;
            self.begin_epoch(Some(pc));
            self.own_mut().told_of_watch = false;
        }
        Ok(())
    }

    /// Acts on what the policy has decided at a point. Returns how the slice ends, if it ends here.
    pub fn obey(&mut self, point: Point, decision: Decision) -> Result<Option<SliceEnd>> {
        if self.machine.outcome().is_some() {
            return Ok(None);
        }
        if decision == Decision::Split
            && let Some(hits) = self.position()?
            && self.split_next_instruction()?
        {
            return Ok(Some(End::Split { hits }.into()));
        }
        if let Decision::Buffer(loads) = decision
            && let Some(hits) = self.position()?
        {
            self.own_mut().buffers_for = Some(loads);
            return Ok(Some(SliceEnd { end: End::Reached { hits }, goes_on: true }));
        }
        if let Point::BeforeCall(_) = point {
            return Ok((decision != Decision::Go).then_some(End::BeforeCall.into()));
        }
        let (switching, is_live) = (
            ![Decision::Go, Decision::Cut].contains(&decision) || self.slice.switch_wanted,
            !self.machine.state.replaying,
        );
        let switching = switching
            || (is_live
                && !self.slice.ignores_priorities
                && self.machine.world.is_outranked(self.slice.thread));
        let thread = self.slice.thread;
        let signal = if is_live { self.signals().signal_for_running(thread)? } else { None };
        let too_long =
            is_live && (self.slice.tape.bytes > MAX_INPUT_BYTES || self.slice.has_executed);
        if !switching && signal.is_none() && !too_long && decision != Decision::Cut {
            return Ok(None);
        }
        self.machine.complete_passing_call()?;
        self.leave_runtime()?;
        let end = match self.position()? {
            Some(hits) => End::Reached { hits },
            // The process is about to die, and no other sees its memory, so any place before this one will do.
            None if signal == Some(Effect::Fatal)
                && (self.machine.world.memory().shared.is_empty()
                    || self.machine.world.processes().len() == 1) =>
            {
                self.cut_here()?
            }
            None => {
                (self.slice.seeking, self.slice.switch_wanted) = (true, switching);
                return Ok(None);
            }
        };
        Ok(Some(SliceEnd { end, goes_on: !switching }))
    }

    /// Does the load of the next instruction now. Its store comes when the thread next runs.
    fn split_next_instruction(&mut self) -> Result<bool> {
        let registers = self.registers()?;
        let access =
            self.space().instruction(registers.pc()).and_then(|next| Access::explicit(&next));
        let loaded = access.filter(|access| access.kind == AccessKind::Update).and_then(|access| {
            let address = access.address(&registers)?;
            Some((address, self.machine.procfs().read_some(address, access.size())))
        });
        self.own_mut().loaded = loaded;
        Ok(self.own().loaded.is_some())
    }

    /// An end for a slice that stops now, whatever the place. Where nothing names it, the slice ends
    /// at the first visit to this address, which leaves out no call and no output.
    pub fn cut_here(&mut self) -> Result<End> {
        if self.own().entering().is_some() {
            return Ok(End::BeforeCall);
        }
        self.machine.complete_passing_call()?;
        self.leave_runtime()?;
        Ok(End::Reached { hits: self.position()?.unwrap_or(1) })
    }

    /// The same, but where nothing names the place, the slice ends at the visit that has this state.
    pub fn end_exactly_here(&mut self) -> Result<End> {
        Ok(match self.cut_here()? {
            End::Reached { .. } if self.slice.hits.is_none() => {
                End::Resembling { state: state_fingerprint(self.machine, self.slice.thread)? }
            }
            end => end,
        })
    }
}
