//! Letting the scheduler inside the program decide: putting it there, telling it what the model knows before a
//! thread runs, and bringing the model up to date after.

use std::rc::Rc;

use super::{Arrivals, Probes};
use crate::arch::exchange::{self, Blocked, Context, Permit, Process, Standing};
use crate::arch::{
    Assembler, Call, JUMP_LENGTH, Registers, SYSTEM_CALL_LENGTH, abi, jump, runtime,
};
use crate::error::{Error, Result};
use crate::model::{Awaited, CallState, Deadline, Life, Restart, State, TRAP_SIGNALS, Wait};
use crate::probe::Probe;
use crate::schedule::{Freedom, ThreadId};

impl Probes<'_> {
    /// Puts it into the current process, if the run has one.
    pub(super) fn install_scheduler(&mut self, host: ThreadId) -> Result<()> {
        let Some(sharing) = self.state.sharing.clone() else { return Ok(()) };
        let (code, exchange) = (runtime::inside(), sharing.exchange.borrow().id);
        let mut is_mapped =
            self.map_unused(host, abi::LEAVE..abi::LEAVE + code.len() as u64, libc::PROT_EXEC)?;
        for (id, address) in [(exchange, abi::EXCHANGE), (sharing.scheduler.id, abi::SCHEDULER)] {
            is_mapped &= self.call(host, &Call::new(libc::SYS_shmat, &[id as u64, address]))?
                == address as i64;
        }
        if !is_mapped {
            return Err(Error::new("it has no room for the scheduler"));
        }
        self.procfs().write(abi::LEAVE, code);
        let mut hooks = Assembler::new(abi::CLOCK_HOOKS, false, true);
        for start in abi::CLOCK_CALLS {
            self.procfs().write(start, &jump(start, hooks.here()));
            hooks
                .code
                .extend(&runtime::page()[(start - abi::PAGE) as usize..][..JUMP_LENGTH as usize]);
            hooks.offer_call(start + JUMP_LENGTH);
            hooks.jump(start + JUMP_LENGTH);
        }
        self.procfs().write(abi::CLOCK_HOOKS, &hooks.code);
        self.world.memory_mut().has_scheduler = true;
        Ok(())
    }

    /// A thread has stopped in a call. If the scheduler answers such calls, it gets the next that is made from there.
    pub fn offer_call(
        &mut self,
        thread: ThreadId,
        call: &Call,
        registers: &Registers,
    ) -> Result<()> {
        let address = registers.pc() - SYSTEM_CALL_LENGTH;
        let is_answered = self.world.memory().has_scheduler
            && exchange::number::ALL.contains(&(call.number as u64));
        if is_answered
            && !self.patcher().offers_call(address)
            && self.world.space().locate(address).is_some()
        {
            self.log.offered.push(self.machine.world.space().place(address));
            self.plant_probes(thread, vec![(address, Probe::CALL)], false)?;
        }
        Ok(())
    }

    /// `None` while the run has something that only the engine can keep track of. Otherwise, whether only time
    /// can end a wait when no thread runs.
    fn is_self_contained(&self) -> Option<bool> {
        let (world, mut may_idle) = (&self.world, true);
        for (_, wait) in world.polled_waits() {
            match wait.what {
                Awaited::Memory(_) => return None,
                Awaited::Futex { shared: None, .. } | Awaited::Sleep => {}
                _ => may_idle = false,
            }
        }
        let is_quiet = world.live_processes().all(|process| {
            let signals = &process.signals;
            process.life == Life::Running
                && !signals.any_held()
                && signals.suspects.is_empty()
                && !signals.process_suspected
        });
        let is_plain = !world.has_priorities
            && !world.may_be_ready
            && !world.has_outside_peers()
            && !world.memory().is_exposed;
        (is_quiet && is_plain && world.memory().has_scheduler)
            .then_some(may_idle && !world.network.has_latency)
    }

    /// How a thread that does not run would go on.
    fn standing(&mut self, thread: ThreadId) -> Result<Standing> {
        let pc = self.pc(thread)?;
        let (own, memory) = (self.world.thread(thread), self.world.memory_of(thread));
        let is_probed = own.probed_at == Some(pc);
        let Some(wait) = own.wait() else {
            return Ok(match memory.patcher.moved(pc) {
                _ if own.loaded.as_ref().is_some_and(|(_, bytes)| bytes.len() > 8) => {
                    Standing::Outside
                }
                _ if !own.buffered.is_empty() => Standing::Outside,
                _ if own.told_of_watch && !memory.watches.owners(pc).is_empty() => {
                    Standing::Outside
                }
                _ if own.told_of_call && memory.space.is_system_call(pc) => Standing::BeforeCall,
                Some(moved) => {
                    Standing::At(if is_probed { moved.copy } else { moved.probe }, is_probed)
                }
                None => Standing::At(pc, false),
            });
        };
        let futex = match wait.what {
            _ if wait.mask.is_some() || wait.ready != wait.woken_by.and(wait.result).is_some() => {
                return Ok(Standing::Outside);
            }
            Awaited::Futex { address, bitset, shared: None, .. } => Some((address, bitset)),
            Awaited::Sleep if wait.deadline.is_some() => None,
            _ => return Ok(Standing::Outside),
        };
        let deadline =
            wait.deadline.map(|deadline| (deadline.at, deadline.length, deadline.is_on_wall));
        Ok(Standing::Blocked(Blocked { futex, deadline, woken_by: wait.woken_by }))
    }

    /// Lets it decide from when this thread is let go, with these budgets, if it can.
    pub(super) fn open_scheduler(
        &mut self,
        thread: ThreadId,
        permit: Permit,
        budgets: Arrivals,
    ) -> Result<()> {
        let (Some(sharing), Some(may_idle), Some(tag)) =
            (self.state.sharing.clone(), self.is_self_contained(), self.world.private_tag())
        else {
            return Ok(());
        };
        for changed in self.machine.world.changed_since(&mut self.machine.state.exported) {
            let standing = self.standing(changed)?;
            let bytes =
                |bytes: &[u8]| std::array::from_fn(|index| bytes.get(index).copied().unwrap_or(0));
            let loaded = self
                .world
                .thread(changed)
                .loaded
                .as_ref()
                .map(|(address, all)| (*address, all.len(), bytes(all)));
            let mut exchange = sharing.exchange.borrow_mut();
            let context = exchange.context(changed);
            (context.standing, context.loaded) = (standing, loaded);
        }
        let (world, mut exchange) = (&self.world, sharing.exchange.borrow_mut());
        exchange.queues.set_waiters(world.futexes.0.waiters());
        exchange.header.open = exchange.address_of(thread);
        let header = &mut exchange.header;
        let (pid, program) = (world.process_of(thread).pid, world.space().program().index);
        header.process = Process { pid, memory: world.current_memory().0, program, tag };
        (header.permit, header.clock, header.turn_began) = (
            Permit {
                may_idle,
                wakes_spuriously: self.state.choices.awaited(Freedom::Wakeups),
                ..permit
            },
            *world.time,
            world.began_at(),
        );
        (header.granted, header.allowed, header.passed) = ((budgets.work, budgets.steps), None, 0);

        Ok(())
    }

    /// If it has been entered, returns the budgets that it has last set, and the core's allowance then. `thread` is
    /// the one that has stopped.
    pub(super) fn close_scheduler(&mut self, thread: ThreadId) -> Option<[Arrivals; 2]> {
        let sharing = Rc::clone(self.state.sharing.as_ref()?);
        let mut exchange = sharing.exchange.borrow_mut();
        exchange.header.open = 0;
        let (allowed, header) = (exchange.header.allowed.take()?, exchange.header);
        *self.world.time = header.clock;
        self.world.futexes.0.set_waiters(exchange.queues.waiters());
        self.world.take_over(thread, header.turn_began);
        self.log.passed = header.passed;
        for index in 0..exchange.changed.len() {
            let changed = exchange.changed[index];
            self.take_in(changed, exchange.context(changed), header.running == Some(changed));
        }
        exchange.changed.clear();
        Some([header.granted, allowed].map(|(work, steps)| Arrivals { work, steps }))
    }

    fn take_in(&mut self, thread: ThreadId, context: &mut Context, is_running: bool) {
        let registers = Registers::from(context.registers);
        let (pc, standing) = (registers.pc(), Some(context.standing).filter(|_| !is_running));
        let state = match standing {
            Some(Standing::Blocked(Blocked { futex, deadline, woken_by })) => {
                let what = futex.map_or(Awaited::Sleep, |(address, bitset)| Awaited::Futex {
                    key: self.world.futex_key(thread, address, false),
                    address,
                    bitset,
                    shared: None,
                });
                let real = self.roughly_now();
                let deadline = deadline.map(|(at, length, is_on_wall)| Deadline {
                    at,
                    length,
                    real,
                    is_on_wall,
                });
                let restart = if deadline.is_some() { Restart::Never } else { Restart::OnRequest };
                State::Waiting(Box::new(Wait {
                    call: Some((
                        Call::about_to(&registers),
                        registers.at(pc + SYSTEM_CALL_LENGTH).clobbered_by_call(),
                    )),
                    result: woken_by.map(|_| 0),
                    ready: woken_by.is_some(),
                    woken_by,
                    ..Wait::new(what, deadline, restart)
                }))
            }
            _ => State::Ready,
        };
        let is_parked = matches!(standing, Some(Standing::BeforeCall | Standing::Blocked(_)));
        let own = self.world.thread_mut(thread);
        (own.state, own.call, own.told_of_call, own.told_of_watch) =
            (state, CallState::Outside, is_parked, is_parked);
        own.probed_at = matches!(standing, Some(Standing::At(_, true))).then_some(pc);
        own.loaded = context.loaded.map(|(address, size, bytes)| (address, bytes[..size].to_vec()));
        own.blocked_traps = context.mask & TRAP_SIGNALS;
        own.processor_time += std::mem::take(&mut context.worked);
        context.is_changed = false;
    }
}
