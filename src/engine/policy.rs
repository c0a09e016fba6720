//! What a policy is asked, and what it can answer.

use super::slice_view::SliceView;
use super::view::View;
use crate::arch::Call;
use crate::error::Result;
use crate::schedule::{Outcome, Slice, ThreadId};

/// A moment at which the running thread is stopped and the policy is asked.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Point {
    /// The slice has begun. A call that the thread was blocked in has returned.
    Begun,
    BeforeCall(Call),
    AfterCall(Call),
    /// Its clock has reached the deadline.
    Deadline,
    /// It has used up the work that the policy allowed, and stands at a probe.
    OutOfWork,
    /// It stands at this probe, which counts steps, and has used up the budget or the probe's countdown.
    Step(u64),
    /// It has come to an address that the policy watches.
    Watch(u64),
    /// It was stopped from outside, or has taken a single step. A position may or may not name the
    /// place: see [`SliceView::position`].
    Halted,
}

#[derive(Clone)]
pub enum Choice {
    Run(ThreadId),
    /// Run the slice's thread with the slice's signal and inputs.
    Replay(Box<Slice>),
    /// No thread can run. Wait until one can, or find that none ever will.
    Idle,
    End(Outcome),
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Decision {
    Go,
    /// End the slice here or, if no position names this place, at the next that one does.
    Switch,
    /// End the slice in the same way, but let the same thread begin the next.
    Cut,
    /// End the slice between the load and the store of the next instruction.
    Split,
    /// Switch once the thread has gone on until so many loads have passed its stores, which stay in its buffer.
    Buffer(u8),
}

/// Decides who runs next, and until where.
pub trait Policy {
    fn choose(&mut self, view: &mut View) -> Result<Choice>;

    fn review(&mut self, view: &mut SliceView, point: Point) -> Result<Decision>;

    /// The slice is about to be written down. It ended at `address`.
    fn closed(&mut self, _: &mut SliceView, _slice: &mut Slice, _address: u64) -> Result<()> {
        Ok(())
    }
}

/// A policy, and a function that is shown each point before it.
pub struct Observed<P, F>(pub P, pub F);

impl<P: Policy, F: FnMut(&mut SliceView, Point) -> Result<()>> Policy for Observed<P, F> {
    fn choose(&mut self, view: &mut View) -> Result<Choice> {
        self.0.choose(view)
    }

    fn review(&mut self, view: &mut SliceView, point: Point) -> Result<Decision> {
        self.1(view, point)?;
        self.0.review(view, point)
    }

    fn closed(&mut self, view: &mut SliceView, slice: &mut Slice, address: u64) -> Result<()> {
        self.0.closed(view, slice, address)
    }
}
