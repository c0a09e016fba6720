//! The `random` scheduler. Nothing but the seed and the program's own progress decides anything.

use super::loops::{LoopProbes, land_at};
use crate::arch::Flow;
use crate::core::choice::Draw;
use crate::engine::{Choice, Decision, Point, Policy, SliceView, View};
use crate::error::Result;
use crate::policy::SeededRng;
use crate::schedule::{Slice, ThreadId};

/// Slices grow with their thread's age, between these bounds in ticks. A short program is then
/// switched everywhere, and a long one has thousands of switches, not millions.
const SHORT: u64 = 16;
const LONG: u64 = 1 << 24;
/// How far past a tick a preemption can fall, in instructions. Few basic blocks are longer.
const REACH: usize = 1024;

/// What a switch costs in logical nanoseconds, about what it really takes. Sleepers then wake in step
/// with real time.
const SWITCH_COST: u64 = 10_000;

pub struct Random {
    rng: SeededRng,
    slice: Option<u64>,
    last: Option<ThreadId>,
    /// The running slice has been given its length.
    drawn: bool,
    /// The last slice was cut at a loop's probe, so this one is to end within a round.
    is_cut: bool,
    loops: LoopProbes,
}

impl Random {
    pub fn new(seed: u64, slice: Option<u64>) -> Self {
        Self {
            rng: SeededRng::new(seed, 0),
            slice,
            last: None,
            drawn: false,
            is_cut: false,
            loops: LoopProbes::default(),
        }
    }

    fn others(&self, view: &mut View) -> Result<Vec<ThreadId>> {
        view.refresh(true)?;
        Ok(view.runnable().filter(|&thread| Some(thread) != self.last).collect())
    }

    fn draw_length(&mut self, view: &mut SliceView) {
        self.drawn = view.live().len() > 1;
        if self.drawn {
            let length = match self.slice {
                Some(about) => about / 2 + self.rng.below(about),
                None => {
                    let age = view.clock().ticks + view.thread(view.running()).work;
                    self.rng.any_size((age / 4).clamp(SHORT, LONG))
                }
            };
            view.allow_ticks(length.max(1));
            view.allow_work(length.max(1));
            view.look_for_spins();
        }
    }

    /// Any instruction from `pc` up to the next tick, or until it comes round to `pc` again.
    fn draw_instruction(&mut self, view: &View, mut pc: u64) -> Option<u64> {
        view.space().locate(pc).filter(|(module, _)| {
            (module.image.has_clock || self.is_cut) && view.space().sync_function_at(pc).is_none()
        })?;
        let mut ahead = Vec::new();
        while let Some(instruction) = view.space().instruction(pc).filter(|_| ahead.len() < REACH) {
            if instruction.is_one_step() {
                ahead.push(pc);
            }
            // glibc jumps over `lock` prefixes. A breakpoint behind one is an illegal instruction.
            let splits_next = |target: u64| {
                let next = view.space().instruction(instruction.end());
                next.is_some_and(|next| (next.address() + 1..next.end()).contains(&target))
            };
            pc = match instruction.flow() {
                _ if view.space().is_tick_call(&instruction) || view.space().starts_tick(pc) => {
                    break;
                }
                Flow::Branch(target) if self.rng.one_in(2) || splits_next(target) => {
                    instruction.end()
                }
                Flow::Branch(target) | Flow::Jump(target) => target,
                Flow::Next | Flow::Call(_) | Flow::IndirectCall => instruction.end(),
                Flow::Unknown => break,
            };
            if view.space().runtime_at(pc).is_some() || (self.is_cut && ahead.first() == Some(&pc))
            {
                break;
            }
        }
        self.rng.pick(&ahead)
    }

    /// The slice has had its length, in ticks or in rounds.
    fn at_deadline(&mut self, view: &mut SliceView, point: Point) -> Result<Decision> {
        if view.has_goal() {
            return Ok(Decision::Switch);
        }
        if self.others(view)?.is_empty() {
            view.spend_time(SWITCH_COST);
            self.draw_length(view);
            return Ok(Decision::Go);
        }
        self.is_cut = point == Point::OutOfWork;
        if self.is_cut { Ok(Decision::Cut) } else { self.aim(view) }
    }

    /// Chooses the instruction at which the slice ends.
    fn aim(&mut self, view: &mut SliceView) -> Result<Decision> {
        view.leave_runtime()?;
        let thread = view.running();
        let pc = view.pc(thread)?;
        let Some(address) = self.draw_instruction(view, pc).filter(|&address| address != pc) else {
            return Ok(Decision::Switch);
        };
        land_at(view, address)
    }
}

impl Policy for Random {
    fn choose(&mut self, view: &mut View) -> Result<Choice> {
        let others = self.others(view)?;
        // How often an idle engine asks depends on real time, so it must not use up a random number.
        let other = if others.len() > 1 { self.rng.pick(&others) } else { others.first().copied() };
        self.last = other.or(self.last.filter(|&last| view.can_run(last)));
        Ok(self.last.map_or(Choice::Idle, Choice::Run))
    }

    fn review(&mut self, view: &mut SliceView, point: Point) -> Result<Decision> {
        self.loops.keep_up(view, point)?;
        if point == Point::Begun && self.is_cut {
            let decision = self.aim(view);
            self.is_cut = false;
            view.look_for_spins();
            return decision;
        }
        if point == Point::Begun || (!self.drawn && point != Point::Halted) {
            self.draw_length(view);
        }
        let switch = match point {
            Point::Deadline | Point::OutOfWork => return self.at_deadline(view, point),
            Point::Watch(_) => true,
            Point::Begun | Point::Halted | Point::Step(_) => false,
            _ if !self.drawn => false,
            Point::AfterCall(call) if call.number == libc::SYS_sched_yield => {
                !self.others(view)?.is_empty()
            }
            Point::BeforeCall(_) | Point::AfterCall(_) => {
                let chances =
                    self.slice.map_or((4 + view.clock().calls / 8).min(256), |about| about.max(2));
                self.rng.one_in(chances) && !self.others(view)?.is_empty()
            }
        };
        Ok(if switch { Decision::Switch } else { Decision::Go })
    }

    fn closed(&mut self, view: &mut SliceView, _: &mut Slice, _: u64) -> Result<()> {
        view.spend_time(SWITCH_COST);
        Ok(())
    }
}
