//! What the engine and the scheduler inside the program share, besides the core's own state. Both compile this file.
//!
//! The engine fills it in before it lets a thread go, and takes in what has changed at the next stop.

use core::mem::{MaybeUninit, offset_of};

use super::abi;
use super::unwinding::{FrameRegisters, Link};
use crate::core::choice::scramble;
use crate::core::futex::Queues;
use crate::core::list::List;
use crate::core::log::{MAX_SITES, Site};
use crate::core::time::Clock;
use crate::core::{Scheduler, ThreadId};

/// The most threads that can take turns in this way at once.
pub const MAX_CONTEXTS: usize = 1 << 13;
/// The program counters whose [`Link`]s are kept, and how many slots each may be found in.
const LINKS: usize = 1 << 12;
const LINK_WAYS: usize = 8;
/// The state components that `xsave` is asked for: up to AVX-512, and APX. All lie within so many bytes.
pub const VECTOR_COMPONENTS: u32 = 0x8_00e7;
pub const VECTOR_BYTES: usize = 2688;
/// No program writes this by accident.
const SEAL: u64 = 0x7072_6570_2d67_6462;

/// Indices of [`Context::registers`], which are in the processor's order.
pub const RESULT: usize = 0;
pub const PC: usize = 16;
pub const FLAGS: usize = 17;
pub const THREAD_POINTER: usize = 19;

/// The calls that are answered inside, where their arguments are the usual ones.
pub mod number {
    pub const SIGPROCMASK: u64 = 14;
    pub const SCHED_YIELD: u64 = 24;
    pub const NANOSLEEP: u64 = 35;
    pub const GETPID: u64 = 39;
    pub const GETTIMEOFDAY: u64 = 96;
    pub const SIGALTSTACK: u64 = 131;
    pub const GETTID: u64 = 186;
    pub const TIME: u64 = 201;
    pub const FUTEX: u64 = 202;
    pub const CLOCK_GETTIME: u64 = 228;
    pub const CLOCK_NANOSLEEP: u64 = 230;
    pub const ALL: [u64; 11] = [
        SIGPROCMASK,
        SCHED_YIELD,
        NANOSLEEP,
        GETPID,
        GETTIMEOFDAY,
        SIGALTSTACK,
        GETTID,
        TIME,
        FUTEX,
        CLOCK_GETTIME,
        CLOCK_NANOSLEEP,
    ];
}

/// A futex wait or a sleep. The thread stands at the call's transition address.
#[derive(Clone, Copy)]
pub struct Blocked {
    /// The address and the bit set.
    pub futex: Option<(u64, u32)>,
    /// When it ends, how long it was, and whether that is by the wall clock.
    pub deadline: Option<(u64, u64, bool)>,
    pub woken_by: Option<ThreadId>,
}

/// Where a thread that does not run has stopped.
#[derive(Clone, Copy)]
pub enum Standing {
    /// Where only the engine can have it go on.
    Outside,
    /// It goes on at this address, which may be in a trampoline. The flag says that a probe there has run already.
    At(u64, bool),
    BeforeCall,
    Blocked(Blocked),
}

/// All that the kernel would keep for a thread.
#[derive(Clone, Copy)]
#[repr(C, align(64))]
pub struct Context {
    /// As `xsave` lays them out.
    pub vectors: [u8; VECTOR_BYTES],
    /// Its program counter is an original address.
    pub registers: [u64; 20],
    pub standing: Standing,
    /// What a split instruction has loaded: the address, the size and the bytes.
    pub loaded: Option<(u64, usize, [u8; 8])>,
    pub mask: u64,
    /// A `stack_t`.
    pub signal_stack: [u64; 3],
    /// The time that it has run, of which the engine does not know yet.
    pub worked: u64,
    pub is_changed: bool,
}

/// The program's memory, for calls that are answered on either side.
pub trait Words {
    fn read<const N: usize>(&self, address: u64) -> Option<[u64; N]>;
    fn write(&self, address: u64, words: &[u64]) -> Option<()>;
}

impl Context {
    pub const NO_SIGNAL_STACK: [u64; 3] = [0, 2, 0];

    /// Those of the call that it is about to make.
    pub fn arguments(&self) -> [u64; 6] {
        [7, 6, 2, 10, 8, 9].map(|index| self.registers[index])
    }

    pub fn frame(&self) -> FrameRegisters {
        FrameRegisters {
            pc: self.registers[PC],
            sp: self.registers[4],
            bp: self.registers[5],
            called: false,
        }
    }

    /// Answers `rt_sigprocmask` and `sigaltstack`. `None` for any other call.
    pub fn answer(&mut self, number: u64, arguments: [u64; 6], memory: &impl Words) -> Option<i64> {
        let result = match (number, arguments) {
            (number::SIGPROCMASK, [how, new, old, size, ..]) => {
                self.change_mask((how as u32, size), (new, old), memory)
            }
            (number::SIGALTSTACK, [new, old, ..]) => self.change_signal_stack((new, old), memory),
            _ => return None,
        };
        Some(result.err().map_or(0, |errno| -errno))
    }

    fn change_mask(
        &mut self,
        (how, size): (u32, u64),
        (new, old): (u64, u64),
        memory: &impl Words,
    ) -> Result<(), i64> {
        const UNBLOCKABLE: u64 = 1 << 8 | 1 << 18;
        let before = self.mask;
        if size != 8 {
            return Err(EINVAL);
        } else if new != 0 {
            let [set] = memory.read(new).ok_or(EFAULT)?;
            self.mask =
                [before | set, before & !set, set].get(how as usize).ok_or(EINVAL)? & !UNBLOCKABLE;
        }
        if old == 0 { Ok(()) } else { memory.write(old, &[before]).ok_or(EFAULT) }
    }

    fn change_signal_stack(
        &mut self,
        (new, old): (u64, u64),
        memory: &impl Words,
    ) -> Result<(), i64> {
        let before = self.signal_stack;
        if new != 0 {
            let [start, flags, size] = memory.read(new).ok_or(EFAULT)?;
            let is_disabled = flags & Self::NO_SIGNAL_STACK[1] != 0;
            self.signal_stack = if is_disabled { Self::NO_SIGNAL_STACK } else { [start, 0, size] };
        }
        if old == 0 { Ok(()) } else { memory.write(old, &before).ok_or(EFAULT) }
    }
}

const EFAULT: i64 = 14;
const EINVAL: i64 = 22;

/// How far the scheduler may go without the engine.
#[derive(Clone, Copy, Default)]
pub struct Permit {
    /// The run's work at which it hands back.
    pub until: u64,
    /// Only time can end a wait while no thread runs.
    pub may_idle: bool,
    /// The engine wants the whole log, with marks for what happens between its entries.
    pub keeps_log: bool,
    /// This thread's waits are for the engine, which may end one at once.
    pub wakes_spuriously: Option<ThreadId>,
}

/// The current process.
#[derive(Clone, Copy, Default)]
pub struct Process {
    pub pid: i32,
    /// The numbers of its memory and of its program.
    pub memory: usize,
    pub program: u32,
    /// The bits in which its addresses differ from their objects.
    pub tag: u64,
}

#[derive(Clone, Copy)]
#[repr(C, align(16))]
pub struct Header {
    /// The address of the running thread's context. While it is 0, whoever enters leaves at once.
    pub open: u64,
    /// Where the last instruction jumps to.
    pub resume: u64,
    /// The part of the vector registers that compiled code of ours may use.
    pub low_vectors: [u128; 16],
    seal: u64,
    /// The thread that the kernel's task is running. With `None`, all are in their contexts.
    pub running: Option<ThreadId>,
    pub permit: Permit,
    pub process: Process,
    pub clock: Clock,
    /// The busy time at which the running thread's turn began.
    pub turn_began: u64,
    /// The budgets of work and of steps as they were last set, and the core's allowance then.
    pub granted: (u64, u64),
    pub allowed: Option<(u64, u64)>,
    /// How many of the log's entries the core has had.
    pub passed: usize,
}

#[repr(C)]
pub struct Exchange {
    pub header: Header,
    /// Each thread with the index of its context, in order; and the indices that are free.
    slots: List<(ThreadId, u32), MAX_CONTEXTS>,
    spare: List<u32, MAX_CONTEXTS>,
    /// The threads whose contexts have changed inside.
    pub changed: List<ThreadId, MAX_CONTEXTS>,
    pub queues: Queues,
    links: List<Option<(u64, Link)>, LINKS>,
    /// By their tags.
    pub sites: List<Site, MAX_SITES>,
    pub stack: MaybeUninit<[u128; 1 << 12]>,
    contexts: List<Context, MAX_CONTEXTS>,
}

const _: () = assert!(abi::EXCHANGE + (size_of::<Exchange>() as u64) < abi::SCHEDULER);
const _: () = assert!(abi::SCHEDULER + (size_of::<Scheduler>() as u64) < abi::INSIDE.end);

impl Exchange {
    /// Makes one without threads in this memory.
    #[allow(unsafe_code)]
    pub fn place(memory: &mut MaybeUninit<Self>) -> &mut Self {
        let (open, resume, low_vectors, running, permit, process) = Default::default();
        let (turn_began, granted, allowed, passed) = Default::default();
        let (seal, clock) = (SEAL, Clock::START);
        let header = Header {
            open,
            resume,
            low_vectors,
            seal,
            running,
            permit,
            process,
            clock,
            turn_began,
            granted,
            allowed,
            passed,
        };
        // SAFETY: each field but the stack, which needs none, gets a value here.
        let exchange = unsafe {
            let block = memory.as_mut_ptr();

            (&raw mut (*block).header).write(header);
            List::empty(&raw mut (*block).slots);
            List::empty(&raw mut (*block).spare);
            List::empty(&raw mut (*block).changed);
            List::empty(&raw mut (*block).links);
            List::empty(&raw mut (*block).sites);
            List::empty(&raw mut (*block).contexts);
            Queues::place(&mut *(&raw mut (*block).queues).cast(), &[]);
            memory.assume_init_mut()
        };
        (0..LINKS).for_each(|_| exchange.links.push(None));
        exchange
    }

    /// Whether the program has left it alone, as far as that shows.
    pub fn is_intact(&self) -> bool {
        self.header.seal == SEAL
    }

    #[inline]
    fn slot(&self, thread: ThreadId) -> usize {
        match self.slots[..].get(thread.index()) {
            Some(&(own, slot)) if own == thread => slot as usize,
            _ => self.slots[self.slots.partition_point(|&(other, _)| other < thread)].1 as usize,
        }
    }

    #[inline]
    pub fn context(&mut self, thread: ThreadId) -> &mut Context {
        let slot = self.slot(thread);
        &mut self.contexts[slot]
    }

    /// Where the program has a thread's context.
    pub fn address_of(&self, thread: ThreadId) -> u64 {
        let start =
            (&raw const self.contexts[self.slot(thread)]).addr() - (&raw const *self).addr();
        abi::EXCHANGE + start as u64
    }

    /// The thread must be the latest. `None` if there is no room for it.
    pub fn add(&mut self, thread: ThreadId, context: &Context) -> Option<()> {
        if self.slots.is_full() {
            return None;
        } else if self.spare.is_empty() {
            self.spare.push(self.contexts.len() as u32);
            self.contexts.push(*context);
        }
        let slot = self.spare.remove(self.spare.len() - 1);
        self.slots.push((thread, slot));
        self.contexts[slot as usize] = *context;
        Some(())
    }

    pub fn remove(&mut self, thread: ThreadId) {
        if let Ok(index) = self.slots.binary_search_by_key(&thread, |&(own, _)| own) {
            self.spare.push(self.slots.remove(index).1);
        }
    }

    pub fn contexts(&self) -> impl Iterator<Item = (ThreadId, Context)> {
        self.slots.iter().map(|&(thread, slot)| (thread, self.contexts[slot as usize]))
    }

    /// Has these threads, in order, and no others.
    pub fn set_contexts(&mut self, contexts: &[(ThreadId, Context)]) {
        self.slots.clear();
        self.spare.clear();
        self.changed.clear();
        self.contexts.clear();
        contexts.iter().for_each(|(thread, context)| _ = self.add(*thread, context));
    }

    #[inline]
    fn link_slots(
        program: u32,
        frame: &FrameRegisters,
    ) -> (u64, impl Iterator<Item = usize> + use<>) {
        let key = frame.pc ^ u64::from(frame.called) << 47 ^ u64::from(program) << 48;
        (key, (0..LINK_WAYS).map(move |way| (scramble(key) as usize).wrapping_add(way) % LINKS))
    }

    #[inline]
    pub fn link(&self, frame: &FrameRegisters) -> Option<Link> {
        let (key, slots) = Self::link_slots(self.header.process.program, frame);
        slots
            .map_while(|slot| self.links[slot])
            .find_map(|(own, link)| (own == key).then_some(link))
    }

    pub fn set_link(&mut self, program: u32, frame: &FrameRegisters, link: Link) {
        let (key, slots) = Self::link_slots(program, frame);
        let mut slots = slots.peekable();
        let first = *slots.peek().unwrap_or(&0);
        let slot = slots.find(|&slot| self.links[slot].is_none_or(|(own, _)| own == key));
        self.links[slot.unwrap_or(first)] = Some((key, link));
    }
}

/// For the runtime's assembly.
pub const OPEN: u64 = abi::EXCHANGE + offset_of!(Header, open) as u64;
pub const RESUME: u64 = abi::EXCHANGE + offset_of!(Header, resume) as u64;
pub const LOW_VECTORS: u64 = abi::EXCHANGE + offset_of!(Header, low_vectors) as u64;
pub const STACK_TOP: u64 =
    abi::EXCHANGE + (offset_of!(Exchange, stack) + size_of::<[u128; 1 << 12]>()) as u64;
