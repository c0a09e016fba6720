//! Runs in which all the threads of a process take turns on one kernel task.
//!
//! Such a run keeps no schedule, and any error only means that it is made again on real threads.

use std::cell::RefCell;
use std::mem::MaybeUninit;
use std::rc::Rc;

use super::Machine;
use crate::arch::exchange::{Context, Exchange};
use crate::arch::{Call, abi};
use crate::core::Scheduler;
use crate::error::{Context as _, Error, Result};
use crate::model::TRAP_SIGNALS;
use crate::schedule::ThreadId;
use crate::sys::segments::Attached;
use crate::tracee::{OneTask, SharedExchange};

/// What the engine shares with such a run. Its copies have the same memory, so only one of them may run at a time.
pub struct Sharing {
    pub exchange: SharedExchange,
    pub scheduler: Attached<MaybeUninit<Scheduler>>,
    /// How far a thread's list of robust locks is from the word that is cleared at its exit. The kernel keeps only one list.
    pub robust_offset: Option<u64>,
}

type Saved = Vec<(ThreadId, Context)>;

/// The threads of such a run that stands still while a copy of it runs.
pub struct Contexts(Option<(Rc<Sharing>, Saved)>);

impl Contexts {
    /// Must come before each copy is made.
    pub fn restore(&self) {
        self.0
            .iter()
            .for_each(|(sharing, contexts)| sharing.exchange.borrow_mut().set_contexts(contexts));
    }
}

impl Machine {
    pub fn shares_tasks(&self) -> bool {
        self.state.sharing.is_some()
    }

    /// Makes this such a run. It must have only one thread so far.
    pub fn share_tasks(&mut self) -> Result<()> {
        const WHAT: &str = "this machine has no shared memory to spare";
        if self.world.threads().len() > 1
            || !self.follows_children()
            || self.world.space().program().image.is_go()
        {
            return Err(Error::new("it has children outside the schedule, or threads of Go's"));
        }
        self.complete_passing_call()?;
        let (main, context) = (ThreadId::MAIN, OneTask::prepare(self.target(), ThreadId::MAIN)?);
        let exchange =
            Attached::new().and_then(|memory| memory.make(Exchange::place)).context(WHAT)?;
        let (exchange, scheduler) =
            (Rc::new(RefCell::new(exchange)), Attached::new().context(WHAT)?);
        let list = crate::sys::robust_list(self.procfs().pid)
            .or(self.world.process_of(main).inherited_robust_list);
        let robust_offset = list.map(|list| list.wrapping_sub(self.world.thread(main).clear_tid));
        let task = self.targets.remove(0);
        self.targets.push(Box::new(OneTask::new(task, (main, &context), Rc::clone(&exchange))?));
        self.state.sharing = Some(Rc::new(Sharing { exchange, scheduler, robust_offset }));
        // From here on every wake goes to the scheduler, which alone knows who waits.
        self.world.memory_mut().unawaited.clear();
        self.procfs().write(abi::UNAWAITED, &[0; abi::FUTEX_CLASSES as usize]);
        Ok(())
    }

    pub fn contexts(&self) -> Contexts {
        let with_contexts = |sharing: &Rc<Sharing>| {
            (Rc::clone(sharing), sharing.exchange.borrow().contexts().collect())
        };
        Contexts(self.state.sharing.as_ref().map(with_contexts))
    }

    /// The signals that a thread of such a run blocks.
    pub(super) fn own_mask(&self, thread: ThreadId) -> Option<u64> {
        let sharing = self.state.sharing.as_ref()?;
        self.targets[self.world.thread(thread).process.0].threads().tid(thread)?;
        Some(sharing.exchange.borrow_mut().context(thread).mask)
    }

    /// The result of a call on what the kernel would keep for the thread, if its context keeps that.
    pub fn answer_from_context(&mut self, thread: ThreadId, call: &Call) -> Option<i64> {
        let sharing = Rc::clone(self.state.sharing.as_ref()?);
        let mut exchange = sharing.exchange.borrow_mut();
        let context = exchange.context(thread);
        let result = context.answer(call.number as u64, call.arguments, self.procfs())?;
        self.world.thread_mut(thread).blocked_traps = context.mask & TRAP_SIGNALS;
        self.world.process_of_mut(thread).signals.recheck = true;
        Some(result)
    }

    /// The program does something that needs a task for each thread. `what` follows "it". A run that has done
    /// something for real is not left half done: it goes on as best it can.
    pub fn needs_tasks(&self, what: &str) -> Result<()> {
        if self.shares_tasks() && !self.has_effects() {
            Err(Error::new(format!("it {what}")))
        } else {
            Ok(())
        }
    }

    /// Must come before the task is used for another thread than the running one, which would cancel that one's call.
    pub(super) fn borrow_task(&mut self, thread: ThreadId) -> Result<()> {
        if self.shares_tasks() && self.world.current() != Some(thread) {
            self.complete_passing_call()
        } else {
            Ok(())
        }
    }
}
