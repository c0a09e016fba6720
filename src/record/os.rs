//! The `os` scheduler: the guard algorithm.
//!
//! The program is on one processor, and every runnable thread but the current one is under a guard.
//! When the kernel runs a guarded thread, it traps; the current thread is stopped, and they change
//! places. Only the current thread ever runs the program's code, so no switch can be missed.

use std::time::{Duration, Instant};

use super::loops::{LoopProbes, land_at};
use crate::engine::{Choice, Decision, Point, Policy, SliceView, View};
use crate::error::{Error, Result};
use crate::schedule::ThreadId;
use crate::tracee::Guarding;

/// While the current thread is stopped for us at a call, the kernel runs the guarded ones for want of
/// anything else. That is no choice of the kernel's, so it counts only once the slice is as old as
/// one of the kernel's own.
const QUANTUM: Duration = Duration::from_millis(4);
/// A slice that has made calls is ended at this age, so that a killed recorder loses little.
const CHECKPOINT: Duration = Duration::from_millis(250);

/// The kernel has preempted a thread at this address, in a loop of a stock binary. It is brought there again.
#[derive(Clone, Copy)]
enum Landing {
    ToProbe(u64),
    Cut(u64),
}

#[derive(Default)]
pub struct Os {
    began: Option<Instant>,
    last: Option<ThreadId>,
    /// How many threads were under a guard at the last look.
    guarded: usize,
    /// A trap now is the kernel's own choice.
    genuine: bool,
    loops: LoopProbes,
    landing: Option<Landing>,
}

fn guards(view: &mut View) -> Result<&mut dyn Guarding> {
    view.guards().ok_or_else(|| Error::new("the os scheduler needs the ptrace target"))
}

/// Returns how many threads there are to guard.
fn guard_all_but(view: &mut View, spared: Option<ThreadId>) -> Result<usize> {
    let threads: Vec<ThreadId> = view.runnable().filter(|&thread| Some(thread) != spared).collect();
    let target = guards(view)?;
    threads.iter().for_each(|&thread| target.guard(thread));
    Ok(threads.len())
}

impl Os {
    /// What becomes of a thread that is on its way to where the kernel preempted it.
    fn land(&mut self, view: &mut SliceView, point: Point, landing: Landing) -> Result<Decision> {
        let thread = view.running();
        Ok(match (landing, point) {
            (Landing::ToProbe(address), Point::OutOfWork) if view.pc(thread)? != address => {
                self.landing = Some(Landing::Cut(address));
                Decision::Cut
            }
            (Landing::Cut(address), Point::Begun) => {
                view.set_alarm(Some(Instant::now() + QUANTUM));
                land_at(view, address)?
            }
            _ => Decision::Switch,
        })
    }
}

impl Policy for Os {
    fn choose(&mut self, view: &mut View) -> Result<Choice> {
        view.refresh(true)?;
        guard_all_but(view, self.last)?;
        let chosen = guards(view)?.await_kernel_choice()?;
        // It may block without ever being let go, and must then not be chosen again.
        chosen.map_or(Ok(()), |chosen| guards(view)?.unguard(chosen))?;
        self.last = chosen.or(self.last.filter(|&last| view.can_run(last)));
        Ok(self.last.map_or(Choice::Idle, Choice::Run))
    }

    fn review(&mut self, view: &mut SliceView, point: Point) -> Result<Decision> {
        self.loops.keep_up(view, point)?;
        match (self.landing.take(), point) {
            _ if view.has_goal() => return Ok(Decision::Switch),
            (None, _) | (Some(Landing::ToProbe(_)), Point::Begun) => {}
            (Some(landing), _) => return self.land(view, point, landing),
        }
        if let Point::BeforeCall(_) = point {
            return Ok(Decision::Go);
        }
        let now = Instant::now();
        match point {
            Point::Begun => (self.began, self.genuine) = (Some(now), true),
            _ => view.refresh(false)?,
        }
        let began = self.began.unwrap_or(now);
        let running = view.running();
        let before = std::mem::replace(&mut self.guarded, guard_all_but(view, Some(running))?);
        let (age, chosen) = (now - began, guards(view)?.kernel_choice().is_some());
        let switch = match point {
            Point::Begun => false,
            Point::AfterCall(call) if call.number == libc::SYS_sched_yield => self.guarded > 0,
            Point::Halted if chosen && self.genuine => true,
            _ => (chosen && age >= QUANTUM) || (age >= CHECKPOINT && view.span().calls > 0),
        };
        if let Point::AfterCall(_) = point {
            // The kernel does choose between a thread that has just been woken and its waker.
            self.genuine = self.guarded > before;
        }
        self.genuine |= age >= QUANTUM;
        let waiting_its_turn = self.guarded > 0 && (chosen || !self.genuine) && !switch;
        let alarms = [view.next_refresh(), waiting_its_turn.then_some(began + QUANTUM)];
        view.set_alarm(alarms.into_iter().flatten().min());
        self.genuine &= !chosen || age >= QUANTUM || switch;
        guards(view)?.set_guards_urgent(self.genuine && !switch);
        if switch && chosen && point == Point::Halted && view.position()?.is_none() {
            let pc = view.pc(running)?;
            if view
                .space()
                .locate(pc)
                .is_some_and(|(module, _)| module.is_own() && !module.image.has_clock)
                && view.space().instruction(pc).is_some_and(|next| next.is_one_step())
            {
                self.landing = Some(Landing::ToProbe(pc));
                view.allow_work(1);
                view.allow_ticks(1);
                view.set_alarm(Some(now + QUANTUM));
                return Ok(Decision::Go);
            }
        }
        Ok(if switch { Decision::Switch } else { Decision::Go })
    }
}
