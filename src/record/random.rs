//! The `random` scheduler. Nothing but the seed and the program's own progress decides anything.

use crate::arch::Flow;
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
/// The thread may take another way than the one to the chosen instruction. It gets this many ticks.
const DETOUR: u64 = 32;
/// What a switch costs in logical nanoseconds, about what it really takes. Sleepers then wake in step
/// with real time.
const SWITCH_COST: u64 = 10_000;

pub struct Random {
    rng: SeededRng,
    slice: Option<u64>,
    last: Option<ThreadId>,
    /// The running slice has been given its length.
    drawn: bool,
    /// The instruction at which it is to end.
    chosen: Option<u64>,
}

impl Random {
    pub fn new(seed: u64, slice: Option<u64>) -> Self {
        Self { rng: SeededRng::new(seed, 0), slice, last: None, drawn: false, chosen: None }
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
                None => self.rng.any_size((view.clock().ticks / 4).clamp(SHORT, LONG)),
            };
            view.allow_ticks(length.max(1));
            view.look_for_spins();
        }
    }

    /// Any instruction from `pc` up to the next tick.
    fn draw_instruction(&mut self, view: &View, mut pc: u64) -> Option<u64> {
        view.space().locate(pc).filter(|(module, _)| {
            module.image.has_clock && view.space().sync_function_at(pc).is_none()
        })?;
        let mut ahead = Vec::new();
        while let Some(instruction) = view.space().instruction(pc).filter(|_| ahead.len() < REACH) {
            if instruction.is_one_step() {
                ahead.push(pc);
            }
            pc = match instruction.flow() {
                _ if view.space().is_tick_call(&instruction) || view.space().starts_tick(pc) => {
                    break;
                }
                Flow::Branch(_) if self.rng.one_in(2) => instruction.end(),
                Flow::Branch(target) | Flow::Jump(target) => target,
                Flow::Next | Flow::Call(_) | Flow::IndirectCall => instruction.end(),
                Flow::Unknown => break,
            };
            if view.space().runtime_at(pc).is_some() {
                break;
            }
        }
        self.rng.pick(&ahead)
    }

    fn at_deadline(&mut self, view: &mut SliceView, thread: ThreadId) -> Result<Decision> {
        if self.chosen.is_some() {
            return Ok(Decision::Switch);
        }
        if self.others(view)?.is_empty() {
            view.spend_time(SWITCH_COST);
            self.draw_length(view);
            return Ok(Decision::Go);
        }
        view.leave_runtime()?;
        let pc = view.pc(thread)?;
        let Some(address) = self.draw_instruction(view, pc).filter(|&address| address != pc) else {
            return Ok(Decision::Switch);
        };
        self.chosen = Some(address);
        view.watch(address)?;
        view.allow_ticks(DETOUR);
        Ok(Decision::Go)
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
        let thread = view.running();
        if point == Point::Begun || (!self.drawn && point != Point::Halted) {
            self.draw_length(view);
        }
        let switch = match point {
            Point::Deadline => return self.at_deadline(view, thread),
            Point::Watch(_) => true,
            Point::Begun | Point::Halted => false,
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
        self.chosen.take().map_or(Ok(()), |address| view.unwatch(address))
    }
}
