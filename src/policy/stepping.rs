//! Steps: running a thread from one synchronisation point to the next.
//!
//! Step lists and the `sync` scheduler both run on this, which is why one converts to the other. A
//! thread whose call cannot finish is kept out of it, so that waiting earns it no place in a queue.

use rustc_hash::FxHashMap;

use super::per_memory::PerMemory;
use super::repeats::Repeats;
use crate::arch::{Access, MUTEX_SIZE};
use crate::core::SyncKind;
use crate::engine::{Choice, Decision, Point, SliceView, View};
use crate::error::Result;
use crate::mapping::SyncFunction;
use crate::model::Awaited;
use crate::schedule::{AFTER_CREATE, End, Slice, ThreadId};

/// A thread that runs this many ticks in one step, which takes seconds, is taken to be spinning.
const MAX_TICKS: u64 = 1 << 30;
/// Bounds on the ticks between two looks at whether it is, which grow with the step.
const BETWEEN_LOOKS: (u64, u64) = (1 << 12, 1 << 20);

/// How much sleeping and yielding a step goes through before it gives way.
#[derive(Clone, Copy)]
pub struct PauseLimit {
    pub pauses: u32,
    /// In nanoseconds.
    pub sleep: u64,
}

/// Where a thread stands between steps.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum SyncPosition {
    Start,
    Created,
    Before {
        function: SyncFunction,
        arguments: [u64; 2],
    },
    /// Inside a condition wait, which will take this mutex back.
    Waiting {
        mutex: u64,
    },
    /// Blocked in another call, or made to give way.
    Elsewhere,
    End,
}

impl SyncPosition {
    pub fn word(self) -> &'static str {
        match self {
            Self::Start => "start",
            Self::Created => "created",
            Self::Before { function: (_, SyncKind::Join), .. } => "join",
            Self::Before { function: (_, SyncKind::Unlock), .. } => "unlock",
            Self::Before { function: (name, _), .. } if name.ends_with("wait") => "wait",
            Self::Before { .. } => "lock",
            Self::Waiting { .. } => "waiting",
            Self::Elsewhere => "elsewhere",
            Self::End => "end",
        }
    }

    pub fn phrase(self) -> String {
        match self {
            Self::Start => "not yet run,".to_owned(),
            Self::Created => "just after pthread_create".to_owned(),
            Self::Before { function: (name, _), .. } => format!("just before {name}"),
            Self::Waiting { .. } => "inside a condition wait".to_owned(),
            Self::Elsewhere => "blocked or spinning".to_owned(),
            Self::End => "finished".to_owned(),
        }
    }

    /// Just before a call that can time out.
    pub fn is_timed(self) -> bool {
        matches!(self, Self::Before { function: (name, _), .. } if name.contains("timed") || name.contains("clock"))
    }
}

#[derive(Clone)]
struct OpenStep {
    thread: ThreadId,
    pauses: u32,
    slept: u64,
    /// The thread is signalling or broadcasting on a condition variable.
    notifying: bool,
    /// Where its `pthread_create` returns.
    created_at: Option<u64>,
    repeats: Repeats,
}

impl OpenStep {
    fn is_spinning(&mut self, view: &mut SliceView) -> Result<bool> {
        view.allow_ticks((view.span().ticks / 8).clamp(BETWEEN_LOOKS.0, BETWEEN_LOOKS.1));
        let thread = view.running();
        let place = view.pc(thread)?;
        let repeats = self.repeats.compare(view, (place, 0), 0, true)? == Some(true);
        Ok(view.live().len() > 1 && (repeats || view.span().ticks > MAX_TICKS))
    }
}

#[derive(Clone)]
pub struct Stepper {
    pause_limit: PauseLimit,
    points: PerMemory<FxHashMap<u64, SyncFunction>>,
    stands: FxHashMap<ThreadId, SyncPosition>,
    step: Option<OpenStep>,
    /// A woken waiter that is being moved out of the way of a signal.
    helper: Option<(ThreadId, u64)>,
}

impl Stepper {
    pub fn new(pause_limit: PauseLimit) -> Self {
        Self {
            pause_limit,
            points: PerMemory::default(),
            stands: FxHashMap::default(),
            step: None,
            helper: None,
        }
    }

    pub fn stand(&self, thread: ThreadId) -> SyncPosition {
        self.stands.get(&thread).copied().unwrap_or(SyncPosition::Start)
    }

    /// Whether the call that the thread stands at cannot finish yet.
    pub fn is_held_up(&self, view: &View, thread: ThreadId) -> bool {
        let (name, object) = match self.stand(thread) {
            SyncPosition::Before { function: (name, _), arguments } => (name, arguments[0]),
            SyncPosition::Waiting { mutex } => ("mutex_lock", mutex),
            _ => return false,
        };
        view.is_held_up(thread, view.obstacle(thread, name, object))
    }

    /// Whether a step for this thread would get it anywhere.
    pub fn can_step(&self, view: &View, thread: ThreadId) -> bool {
        let can_wake = match view.thread(thread).wait() {
            Some(wait) => {
                wait.is_over()
                    || wait.deadline.is_some()
                    || matches!(self.stand(thread), SyncPosition::Waiting { .. })
            }
            None => true,
        };
        can_wake && !self.is_held_up(view, thread)
    }

    /// When no thread can get anywhere, one that is held up goes into its call after all. There it
    /// times out, or becomes part of a deadlock that the engine can see.
    pub fn last_resort(&self, view: &View) -> Option<ThreadId> {
        let is_timed = |&thread: &ThreadId| self.stand(thread).is_timed();
        let others_will_wake = view.next_deadline().is_some()
            || view.live().iter().any(|&thread| {
                view.thread(thread).wait().is_some_and(|wait| {
                    !matches!(wait.what, Awaited::Futex { .. } | Awaited::Lock { .. })
                })
            });
        view.runnable()
            .find(is_timed)
            .or_else(|| view.runnable().next().filter(|_| !others_will_wake))
    }

    pub fn begin(&mut self, thread: ThreadId) -> Choice {
        self.step = Some(OpenStep {
            thread,
            pauses: 0,
            slept: 0,
            notifying: false,
            created_at: None,
            repeats: Repeats::default(),
        });
        Choice::Run(thread)
    }

    /// What runs next, if the last slice has not ended the step.
    pub fn go_on(&mut self, view: &mut View) -> Result<Option<Choice>> {
        let Some(step) = &mut self.step else { return Ok(None) };
        let wait = view.thread(step.thread).wait().filter(|wait| !wait.is_over());
        let sleep = wait.filter(|wait| wait.what == Awaited::Sleep).and_then(|wait| wait.deadline);
        if let Some(deadline) = sleep {
            (step.pauses, step.slept) =
                (step.pauses + 1, step.slept.saturating_add(deadline.length));
        }
        let restless = step.pauses > self.pause_limit.pauses || step.slept > self.pause_limit.sleep;
        if wait.is_none() || (sleep.is_some() && !restless) {
            return Ok(Some(Choice::Run(step.thread)));
        }
        // Up to glibc 2.40, a signal can wait for the waiters that earlier signals have woken.
        let notifying = step.notifying || view.site(step.thread)?.operation.ends_with("_destroy");
        let woken = |(&thread, stand): (&ThreadId, &SyncPosition)| match stand {
            SyncPosition::Waiting { mutex }
                if view.thread(thread).wait().is_some_and(|wait| wait.is_over()) =>
            {
                Some((thread, *mutex))
            }
            _ => None,
        };
        self.helper =
            self.stands.iter().filter_map(woken).min().filter(|_| notifying && sleep.is_none());
        if self.helper.is_none() {
            self.end_step(view)?;
        }
        Ok(self.helper.map(|(thread, _)| Choice::Run(thread)))
    }

    fn end_step(&mut self, view: &mut View) -> Result<()> {
        self.step
            .take()
            .and_then(|step| step.created_at)
            .map_or(Ok(()), |address| view.unwatch(address))
    }

    /// Takes its watches out, for a policy that does not step.
    pub fn withdraw(&mut self, view: &mut View) -> Result<()> {
        self.end_step(view)?;
        let points = std::mem::take(&mut self.points).into_values();
        view.unwatch_everywhere(&points.flat_map(FxHashMap::into_keys).collect::<Vec<_>>())
    }

    pub fn review(&mut self, view: &mut SliceView, point: Point) -> Result<Decision> {
        let points = self.points.current(view);
        if points.is_empty() {
            for (address, function) in view.space().sync_points() {
                points.insert(address, function);
                view.watch(address)?;
            }
        }
        let thread = view.running();
        let registers = view.registers(thread)?;
        if let Some((_, mutex)) = self.helper {
            let access =
                view.space().instruction(registers.pc()).and_then(|next| Access::explicit(&next));
            let address = access.and_then(|access| access.address(&registers));
            if address.is_some_and(|address| (mutex..mutex + MUTEX_SIZE).contains(&address))
                && point == Point::Halted
            {
                return Ok(Decision::Switch);
            }
            view.single_step();
            return Ok(Decision::Go);
        }
        let stand = self.stand(thread);
        let Some(step) = &mut self.step else { return Ok(Decision::Go) };
        if view.live().len() > 1 {
            view.look_for_spins();
        }
        let stand = match point {
            Point::Begun => {
                view.allow_ticks(BETWEEN_LOOKS.0);
                let stand = match stand {
                    SyncPosition::Before { function: (_, SyncKind::ConditionWait), arguments } => {
                        SyncPosition::Waiting { mutex: arguments[1] }
                    }
                    _ => SyncPosition::Elsewhere,
                };
                self.stands.insert(thread, stand);
                return Ok(Decision::Go);
            }
            Point::Watch(address) if step.created_at == Some(address) => {
                view.label_site(AFTER_CREATE);
                SyncPosition::Created
            }
            Point::Watch(address) => {
                let return_address = view.word(registers.return_slot()).unwrap_or(0);
                let Some(&function) = self
                    .points
                    .current(view)
                    .get(&address)
                    .filter(|_| !view.space().is_libc_internal(return_address))
                else {
                    return Ok(Decision::Go);
                };
                step.notifying = function.1 == SyncKind::Notify;
                if function.1 == SyncKind::Create {
                    step.created_at = Some(return_address);
                    view.watch(return_address)?;
                }
                if matches!(function.1, SyncKind::Create | SyncKind::Notify) {
                    return Ok(Decision::Go);
                }
                SyncPosition::Before {
                    function,
                    arguments: [registers.arguments()[0], registers.arguments()[1]],
                }
            }
            Point::AfterCall(call)
                if call.number == libc::SYS_sched_yield
                    && step.pauses < self.pause_limit.pauses =>
            {
                step.pauses += 1;
                return Ok(Decision::Go);
            }
            Point::AfterCall(call) if call.number == libc::SYS_sched_yield => {
                SyncPosition::Elsewhere
            }
            Point::Deadline if step.is_spinning(view)? => SyncPosition::Elsewhere,
            _ => return Ok(Decision::Go),
        };
        self.stands.insert(thread, stand);
        self.end_step(view)?;
        Ok(Decision::Switch)
    }

    pub fn closed(&mut self, view: &mut SliceView, slice: &Slice) -> Result<()> {
        if self.helper.take().is_some() {
            return Ok(());
        }
        if matches!(slice.end, End::Exited | End::Finished) {
            self.stands.insert(slice.thread, SyncPosition::End);
            self.end_step(view)?;
        }
        Ok(())
    }
}
