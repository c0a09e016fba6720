//! From the points that the running thread comes to, to those at which there is something to decide.

use super::gates::{Barrier, Gate};
use super::log::{MAX_BLOCK, Object, Site, block_size};
use super::scheduler::Run;
use super::strategies::ChoicePoint;
use super::window::{Due, Phase};
use super::{Kind, Op, Scheduler, SyncKind, ThreadId};

/// What the core asks of whoever runs the threads. Addresses are those of the process that has run last.
pub trait Host {
    fn site(&self, tag: u32) -> Site;
    /// A number for the byte at an address, which is the same in every process that sees it.
    fn object(&self, address: u64) -> u64;
    fn int(&mut self, address: u64) -> u32;
    /// Of the function that the running thread is about to call.
    fn argument(&mut self, index: usize) -> u64;
    /// A hash of its stack as far as the user's code. Threads at the same place in the user's source have the
    /// same one, whatever wrappers they are inside.
    fn place(&mut self) -> u64;

    /// It stands before this operation. Returns whether it can be switched out there.
    fn arrived(&mut self, _: &Op) -> bool {
        true
    }

    /// A host that answers takes the place of the strategy.
    fn pick(&mut self, _: &ChoicePoint) -> Option<ThreadId> {
        None
    }

    fn ran(&mut self, _: ThreadId, _: &Op) {}
}

/// What a system call is to the other threads.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Call {
    /// On the word at this address.
    Futex(u64),
    /// A wake that nobody waits for. It counts for nothing, since some never reach the kernel.
    IdleWake,
    Yield,
    /// A reading, and whether the thread has made so many in a row that it yields.
    Clock(bool),
    /// It adds a thread.
    Create,
    SetTimer,
    /// Another thread could tell when it was made.
    Visible,
    Poll,
    ExitThread,
    ExitProcess,
    Other,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Point {
    /// A probe that counts steps, or work.
    Step,
    Work,
    BeforeCall(Call),
    /// With the call's number.
    AfterCall(Call, u64),
}

impl Scheduler {
    /// Whether [`Self::reach`] may ask for the place of this point.
    #[inline]
    pub fn may_need_place(&self, point: Point) -> bool {
        let (work, steps) = self.allowance();
        match point {
            _ if !self.uses_places() && !self.is_opening() => false,
            Point::Step => {
                steps == 0
                    || (self.threads.get(self.run.running).is_at_rare_place && !self.is_steered())
            }
            Point::Work => work == 0,
            Point::BeforeCall(Call::Futex(_)) => {
                steps <= 1 && !self.threads.get(self.run.running).in_pthread
            }
            _ => false,
        }
    }

    /// The running thread has made a call. Returns whether that offers its turn to the others.
    #[inline]
    pub fn made_call(&mut self, thread: ThreadId, call: Call) -> bool {
        let (offers, mut rules) = (matches!(call, Call::Yield | Call::Clock(true)), self.rules());
        match call {
            Call::Clock(_) => rules.read_clock(thread),
            Call::Create => rules.created_thread(thread),
            Call::Visible => rules.note_event(),
            _ => {}
        }
        if offers {
            rules.offered(thread);
        }
        offers
    }

    /// The running thread has come to a point, and all its arrivals have been [passed](Self::passed) on. Returns
    /// whether there is something to decide: then [`Self::weigh`] and [`Self::decide`] must follow.
    ///
    /// A point that is not due changes nothing, so a host may report more than it must.
    #[inline]
    pub fn reach(&mut self, host: &mut impl Host, point: Point) -> bool {
        let (running, own) = (self.run.running, self.own());
        let (is_step, mut is_asked) = match point {
            Point::Step => {
                if core::mem::take(&mut own.is_at_rare_place) {
                    self.heed_rare_place();
                }
                (true, false)
            }
            Point::Work => (false, false),
            Point::BeforeCall(call) => {
                if own.call.is_some() || *own.call.insert(call) == Call::IdleWake {
                    return false;
                }
                let is_step = match call {
                    Call::Futex(_) => !own.in_pthread,
                    _ => matches!(
                        call,
                        Call::Visible | Call::Poll | Call::ExitThread | Call::ExitProcess
                    ),
                };
                self.rules().began_call();
                self.run.calls += 1;
                self.take_step(host);
                if !is_step {
                    return false;
                }
                self.run.steps += 1;
                (true, false)
            }
            Point::AfterCall(call, _) => {
                if own.call.take() == Some(Call::IdleWake) {
                    return false;
                }
                self.take_step(host);
                (
                    false,
                    self.made_call(running, call) || matches!(call, Call::Create | Call::SetTimer),
                )
            }
        };
        let has_come = |run: &Run, due: Due| match point {
            Point::AfterCall(..) => false,
            Point::Work => run.work >= due.work,
            _ => run.steps >= due.steps,
        };
        let is_glance = has_come(&self.run, self.run.glance.due);
        let is_due =
            is_glance || has_come(&self.run, self.run.ask) || matches!(point, Point::AfterCall(..));
        if is_due {
            self.move_window();
        }
        let is_gap_over = is_due && has_come(&self.run, self.run.ask);
        is_asked |= is_gap_over;
        let decides = is_asked || (is_due && (self.rules().is_due(running) || self.is_look_due(0)));
        self.run.steps += u64::from(decides && !is_step);
        if decides || (is_step && self.run.steps >= self.script_due()) {
            let (op, gate, next_gate) = self.describe(host, point);
            if self.consult_script(op.place) || decides {
                self.run.preempts = is_gap_over && !self.is_steered() && self.gap() > 0;
                let is_counted =
                    self.is_steered() || (is_gap_over && self.run.phase != Phase::Before);
                self.run.window.asks = self.run.window.asks.saturating_sub(is_counted.into());
                return self.stand(host, point, (op, gate, next_gate));
            }
        }
        if is_glance {
            self.suspect_spins();
            self.plan();
        } else if is_due {
            self.plan_if_joined();
        }
        false
    }

    /// Unwinding a stack takes as long as a switch, and a run that coasts has no use for it.
    #[inline]
    fn uses_places(&self) -> bool {
        self.is_steered() || self.script_due() == 0 || self.is_proving()
    }

    /// The operation at a point, what may hold it up, and what may once it has waited.
    #[inline]
    fn describe(&mut self, host: &mut impl Host, point: Point) -> (Op, Option<Gate>, Option<Gate>) {
        let has_place = self.uses_places()
            && !matches!(
                point,
                Point::AfterCall(..) | Point::BeforeCall(Call::ExitThread | Call::ExitProcess)
            );
        let place = if has_place { host.place() } else { 0 };
        let plain = |kind: Kind, place: u64| (Op::plain(kind, place), None, None);
        let entry = match (point, self.own().ahead) {
            (Point::Step, Some(entry)) => entry,
            (Point::AfterCall(_, number), _) => return plain(Kind::Resume, number),
            (Point::BeforeCall(Call::ExitThread), _) => return plain(Kind::Resume, 0),
            (Point::BeforeCall(Call::ExitProcess), _) => return plain(Kind::Exit, 0),
            (Point::BeforeCall(Call::Futex(address)), _) => {
                let op = Op { kind: Kind::Atomic, place, object: host.object(address), size: 4 };
                return (op, None, None);
            }
            (Point::BeforeCall(_), _) => return plain(Kind::Call, place),
            _ => return plain(Kind::Resume, place),
        };
        let site = host.site(entry.tag);
        let Some(mut op) = site.op(entry.value) else { return plain(Kind::Resume, place) };
        op.size = match site.object {
            Object::Buffer => host.argument(2).min(MAX_BLOCK),
            Object::Block => block_size(if op.object % 4096 == 0 {
                0
            } else {
                host.int(op.object.wrapping_sub(8))
            }),
            _ => op.size,
        };
        let gate = site.barrier.map(|barrier| (barrier, op.object));
        let waits = op.kind == Kind::Sync(SyncKind::ConditionWait);
        let object = if op.object == 0 { 0 } else { host.object(op.object) };
        (Op { place, object, ..op }, gate, waits.then(|| (Barrier::Mutex, host.argument(1))))
    }

    #[inline]
    fn stand(
        &mut self,
        host: &mut impl Host,
        point: Point,
        stand: (Op, Option<Gate>, Option<Gate>),
    ) -> bool {
        let (running, own) = (self.run.running, self.own());
        (own.pending, own.gate, own.next_gate) = stand;
        if point == Point::Work {
            self.take_step(host);
        } else if point == Point::Step && stand.0.kind == Kind::Call {
            // It changes descriptors without a stop, which may end another thread's wait.
            self.run.looks.next = self.run.looks.next.min(self.run.liveness.spent.work + 1);
        } else if point == Point::Step {
            self.note_meetings(host);
        }
        // One that cannot go on blocks for real, so that the schedule does not call it preempted.
        let may_switch = host.arrived(&stand.0) && !self.is_held_up(host, running);
        if !may_switch {
            self.carry_out(host, running);
            (self.run.between_halves, self.run.script.wants) = (false, None);
            self.plan();
        }
        may_switch
    }

    /// The operation that the running thread stands before, and what that will read if it only reads.
    pub fn standing(&self) -> (Op, u32) {
        let own = self.threads.get(self.run.running);
        let reads = matches!(own.pending.kind, Kind::Read | Kind::Atomic);
        (own.pending, own.ahead.filter(|_| reads).map_or(0, |entry| entry.held))
    }

    /// Applies the first rule of liveness to it. See [`Rules::yields`](super::liveness::Rules::yields) for `is_same`.
    #[inline]
    pub fn weigh(&mut self, is_same: bool) {
        let (running, op) = (self.run.running, self.own().pending);
        self.suspect_spins();
        let may_yield = self.threads.len() > 1 || op.kind == Kind::Resume || is_same;
        if may_yield && self.rules().yields(running, op.place, is_same) {
            self.gave_way(running);
        }
    }
}
