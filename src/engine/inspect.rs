//! Where threads are and what they wait for, in the user's terms.

use xxhash_rust::xxh3::{xxh3_64, xxh3_64_with_seed};

use super::journal::SiteKey;
use super::thread::{Awaited, Wait};
use super::{Engine, call_name};
use crate::error::Result;
use crate::mapping::{Access, Author, Frame, FrameRegisters};
use crate::schedule::{Site, ThreadId, Witness};
use crate::target::{Call, Reg, Registers};

/// The most memory that a deep fingerprint reads.
const MAX_HASHED: u64 = 32 << 20;
const MAX_FRAMES: usize = 64;
/// How much of a stack is read at a time.
const WINDOW: u64 = 1024;
/// Offsets of the owner's tid in glibc's mutex, and of the writer's in its rwlock.
pub(super) const MUTEX_OWNER: u64 = 8;
const RWLOCK_WRITER: u64 = 24;
/// A rwlock's waiters sleep on one of the words at these offsets.
const RWLOCK_FUTEXES: [u64; 3] = [8, 12, 0];

/// What a thread waits for.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Blockage {
    /// Follows "waits for", as in "mutex `queue.lock`".
    pub what: String,
    pub holder: Option<ThreadId>,
}

impl std::fmt::Display for Blockage {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        match self.holder {
            Some(holder) if !self.what.starts_with("thread ") => {
                write!(f, "{}, held by thread {holder}", self.what)
            }
            _ => f.write_str(&self.what),
        }
    }
}

#[derive(Clone, Debug)]
pub struct ThreadReport {
    pub thread: ThreadId,
    pub site: Site,
    pub stack: Vec<Frame>,
    pub blockage: Option<Blockage>,
}

/// The kinds of thing that a futex can be part of, by a piece of a function's name.
const KINDS: [(&str, &str); 19] = [
    ("join", "thread"),
    ("barrier", "barrier"),
    ("Barrier", "barrier"),
    ("latch", "latch"),
    ("mpmc", "channel"),
    ("future", "future"),
    ("cond", "condition variable"),
    ("cnd_", "condition variable"),
    ("Condvar", "condition variable"),
    ("rwlock", "rwlock"),
    ("RwLock", "rwlock"),
    ("sem_", "semaphore"),
    ("semaphore", "semaphore"),
    ("once", "once-only initialisation"),
    ("guard_acquire", "once-only initialisation"),
    ("mutex", "mutex"),
    ("mtx_", "mutex"),
    ("Mutex", "mutex"),
    ("atomic_wait", "atomic"),
];

impl Engine {
    fn unwind_from(&self, registers: &Registers) -> impl Iterator<Item = FrameRegisters> + use<'_> {
        let mut window = (0, Vec::new());
        let word = move |address: u64| {
            if address < window.0 || address - window.0 + 8 > window.1.len() as u64 {
                let start = address.saturating_sub(8);
                window = (start, self.target.process().read_some(start, WINDOW as usize));
            }
            Some(u64::from_le_bytes(*window.1.get((address - window.0) as usize..)?.first_chunk()?))
        };
        self.space.unwind(registers.frame(), word).take(MAX_FRAMES)
    }

    /// The return addresses on a thread's stack, after its program counter.
    pub fn backtrace(&mut self, thread: ThreadId) -> Result<Vec<FrameRegisters>> {
        let registers = self.registers(thread)?;
        Ok(self.unwind_from(&registers).collect())
    }

    /// Innermost first, without the runtime's frames.
    pub fn stack(&mut self, thread: ThreadId) -> Result<Vec<Frame>> {
        let mut frames = self.backtrace(thread)?;
        frames.retain(|frame| frame.called || self.space.runtime_at(frame.pc).is_none());
        Ok(frames.iter().flat_map(|frame| self.space.frames_at(frame.inside())).collect())
    }

    /// The call that a thread is blocked in or about to make.
    fn call_of(&self, thread: ThreadId, registers: &Registers) -> Option<Call> {
        let running = self.model.running.as_ref().filter(|running| running.thread == thread);
        let known = running
            .and_then(|running| running.entering)
            .or(self.thread(thread).wait().and_then(|wait| wait.call));
        let at_call =
            self.space.code(registers.pc()).is_some_and(|code| code.starts_with(&[0x0f, 0x05]));
        known.map(|(call, _)| call).or(at_call.then(|| Call::about_to(registers)))
    }

    /// The address that a thread's next operation acts on.
    fn object_of(&self, thread: ThreadId, registers: &Registers) -> Option<u64> {
        if let Some(call) = self.call_of(thread, registers) {
            return (call.number == libc::SYS_futex).then_some(call[0]);
        }
        if let Some(Awaited::Memory(reads)) = self.thread(thread).wait().map(|wait| &wait.what) {
            return reads
                .iter()
                .map(|read| read.0)
                .find(|&address| self.space.variable_name(address).is_some());
        }
        if self.space.sync_function_at(registers.pc()).is_some() {
            return Some(registers[Reg::Rdi]);
        }
        let access = Access::explicit(&self.space.instruction(registers.pc())?)?;
        access.address(|register| registers.for_address(register))
    }

    /// A hash of a thread's stack as far as the user's code, and whether there is any. Threads at the
    /// same place in the user's source have the same context, whatever wrappers they are inside.
    pub fn context(&mut self, thread: ThreadId) -> Result<(u64, bool)> {
        let (registers, mut path) = (self.registers(thread)?, 0);
        for frame in self.unwind_from(&registers) {
            path = xxh3_64_with_seed(&self.space.place(frame.pc).offset.to_le_bytes(), path);
            if self.space.is_users_code(frame.inside()) {
                return Ok((path, true));
            }
        }
        Ok((path, false))
    }

    /// Equal keys give equal sites. This is all that is worked out at most switches.
    pub fn site_key(&mut self, thread: ThreadId, address: u64) -> Result<SiteKey> {
        let (registers, (path, found)) = (self.registers(thread)?, self.context(thread)?);
        let object = self.object_of(thread, &registers).filter(|&object| {
            self.space.locate(object).is_some_and(|(module, offset)| {
                module.image.symbols().variable_at(offset).is_some_and(|s| offset - s.offset < 4096)
            })
        });
        let start = if found { None } else { self.thread(thread).start };
        Ok([address, path, object.unwrap_or(0), start.unwrap_or(0)])
    }

    /// The names of the functions that a stack has called, from the call sites and from symbols.
    fn callees(&self, registers: &Registers) -> Vec<String> {
        let mut names = Vec::new();
        for frame in self.unwind_from(registers) {
            names.extend(frame.called.then(|| self.space.callee_name(frame.pc)).flatten());
            for inner in self.space.frames_at(frame.inside()) {
                if inner.author <= Author::Presumed {
                    return names;
                }
                names.push(inner.function);
            }
        }
        names
    }

    /// Where a thread stands, and what it is about to do.
    pub fn site(&mut self, thread: ThreadId) -> Result<Site> {
        let (registers, stack) = (self.registers(thread)?, self.stack(thread)?);
        let mut frame = Frame::most_telling(&stack).map(|index| stack[index].clone());
        if frame.as_ref().is_none_or(Frame::is_library) {
            frame = self.outside_user_code(thread).or(frame);
        }
        let call = self.call_of(thread, &registers);
        let callees = self.callees(&registers);
        let access =
            self.space.instruction(registers.pc()).and_then(|next| Access::explicit(&next));
        let in_own_code =
            self.space.locate(registers.pc()).is_some_and(|(module, _)| module.is_own());
        let is_sync =
            |name: &&String| crate::mapping::SYNC_FUNCTIONS.iter().any(|(known, _)| known == name);
        let named = callees
            .iter()
            .rev()
            .find(is_sync)
            .or(callees.last().filter(|name| !name.contains("+0x") && *name != "syscall"));
        let operation = match (self.space.sync_function_at(registers.pc()), access, call) {
            (Some((name, _)), ..) => name.to_owned(),
            (_, Some(access), None) if in_own_code => access.kind.name().to_owned(),
            (.., Some(call)) if call.number == libc::SYS_exit_group => "exit".to_owned(),
            (.., Some(call))
                if [libc::SYS_nanosleep, libc::SYS_clock_nanosleep].contains(&call.number) =>
            {
                "sleep".to_owned()
            }
            _ => named
                .cloned()
                .or(call.map(|call| call_name(call.number).to_owned()))
                .unwrap_or_default(),
        };
        let object = self.object_of(thread, &registers);
        Ok(Site {
            place: self.space.place(registers.pc()),
            source: frame.as_ref().map(Frame::source).unwrap_or_default(),
            frame: self.space.place(frame.map_or(0, |frame| frame.address)),
            operation,
            variable: object
                .and_then(|object| self.space.variable_name(object))
                .unwrap_or_default(),
        })
    }

    /// For a thread with none of the user's code on its stack: the beginning of its start function
    /// if it has not run yet, and the end otherwise.
    fn outside_user_code(&self, thread: ThreadId) -> Option<Frame> {
        let state = self.thread(thread);
        let start = state
            .start
            .or_else(|| self.space.function_named("main").filter(|_| thread == ThreadId::MAIN))?;
        let (module, offset) = self.space.locate(start)?;
        let begun =
            state.clock.calls > 1 || state.clock.ticks > 0 || self.current() == Some(thread);
        let address = if begun {
            module.address(module.image.function_around(offset)?.end - 1)
        } else {
            start
        };
        self.space.frames_at(address).pop().filter(|frame| !frame.is_library())
    }

    /// Empty where it has no symbol.
    pub fn start_function_name(&self, thread: ThreadId) -> String {
        let symbol = self.thread(thread).start.and_then(|start| {
            let (module, offset) = self.space.locate(start)?;
            module.image.symbols().function_at(offset)
        });
        symbol.map_or_else(
            || if thread == ThreadId::MAIN { "main" } else { "" }.to_owned(),
            |symbol| symbol.name(),
        )
    }

    pub(super) fn waits_on_semaphore(&self, wait: &Wait) -> bool {
        wait.call.is_some_and(|(_, registers)| {
            let names = self.callees(&registers);
            names.iter().any(|name| name.starts_with("sem_"))
                || names.iter().all(|name| name == "syscall")
        })
    }

    pub fn blockage(&self, thread: ThreadId) -> Option<Blockage> {
        let wait = self.thread(thread).wait().filter(|wait| !wait.ready)?;
        let call = wait.call.map_or("", |(call, _)| call_name(call.number));
        let mut holder = None;
        let mut what = match &wait.what {
            Awaited::Futex { address, .. } | Awaited::Lock { address } => {
                let what;
                (what, holder) = self.describe_futex(wait, *address);
                what
            }
            Awaited::Sleep if wait.deadline.is_some() => {
                return Some(Blockage { what: "the end of a sleep".into(), holder });
            }
            Awaited::Sleep | Awaited::Signals(_) => "a signal".to_owned(),
            Awaited::Files(files) if files.is_empty() => format!("the end of {call}"),
            Awaited::Files(files) => {
                let name = self.target.process().descriptor_name(files[0].0);
                let name = name.to_string_lossy();
                let kind = name
                    .trim_start_matches("anon_inode:")
                    .split(':')
                    .next()
                    .unwrap_or_default()
                    .trim_matches(['[', ']']);
                let others = if files.len() > 1 {
                    format!(" and {} more", files.len() - 1)
                } else {
                    String::new()
                };
                format!("descriptor {} ({kind}){others}, in {call}", files[0].0)
            }
            Awaited::Retry => format!("{call} to finish"),
            Awaited::Memory(reads) => {
                match reads.iter().find_map(|read| self.space.variable_name(read.0)) {
                    Some(name) => format!("`{name}` to change, in a spin loop"),
                    None => "memory to change, in a spin loop".to_owned(),
                }
            }
        };
        if wait.deadline.is_some() {
            what += ", or a time-out";
        }
        Some(Blockage { what, holder })
    }

    fn describe_futex(&self, wait: &Wait, address: u64) -> (String, Option<ThreadId>) {
        if let Some(&joined) =
            self.live().iter().find(|&&other| self.thread(other).clear_tid == address)
        {
            return (format!("thread {joined} to exit (join)"), Some(joined));
        }
        let names = wait.call.map(|(_, registers)| self.callees(&registers)).unwrap_or_default();
        let kind_of = |name: &String| {
            KINDS.iter().find(|(piece, _)| name.contains(piece)).map(|(_, kind)| *kind)
        };
        let mut kind = names.iter().rev().find_map(kind_of).unwrap_or("futex");
        let process = self.target.process();
        let owner =
            |at: u64| self.thread_with_tid((process.int(at)? & libc::FUTEX_TID_MASK) as i32);
        // glibc's lock word reads 2 when it is contended; so does the mutex that a condition wait takes back.
        let plain_lock = wait
            .call
            .is_some_and(|(call, _)| call.int(1) & 0x7f == libc::FUTEX_WAIT || call[2] == 2);
        let holder = match kind {
            _ if matches!(wait.what, Awaited::Lock { .. }) => owner(address),
            "rwlock" => {
                RWLOCK_FUTEXES.iter().find_map(|offset| owner(address - offset + RWLOCK_WRITER))
            }
            "mutex" | "futex" => owner(address + MUTEX_OWNER),
            "condition variable" if plain_lock => {
                owner(address + MUTEX_OWNER).inspect(|_| kind = "mutex")
            }
            _ => None,
        };
        match self.space.variable_name(address) {
            Some(name) => (format!("{kind} `{name}`"), holder),
            None => (format!("the {kind} at {address:#x}"), holder),
        }
    }

    pub fn report(&mut self, thread: ThreadId) -> Result<ThreadReport> {
        Ok(ThreadReport {
            thread,
            site: self.site(thread)?,
            stack: self.stack(thread)?,
            blockage: self.blockage(thread),
        })
    }

    /// What the running thread has used.
    pub fn processor_time(&self) -> Option<std::time::Duration> {
        Some(self.target.process().thread_activity(self.tid(self.current()?))?.1)
    }

    /// Of every live thread.
    pub fn reports(&mut self) -> Result<Vec<ThreadReport>> {
        self.live().to_vec().into_iter().map(|thread| self.report(thread)).collect()
    }

    pub(super) fn witnesses(&mut self) -> Result<Vec<Witness>> {
        let witness = |report: ThreadReport| Witness {
            thread: report.thread,
            site: report.site,
            holder: report.blockage.and_then(|blockage| blockage.holder),
        };
        Ok(self.reports()?.into_iter().map(witness).collect())
    }

    /// [`Self::state_fingerprint`] with all writable memory except the threads' stacks.
    pub fn deep_fingerprint(&mut self) -> Result<u64> {
        let mut hash = self.state_fingerprint()?;
        // A thread's control block, and so its clock, is in the same mapping as its stack.
        let mut spared = vec![crate::abi::DATA];
        for thread in self.target.threads().threads() {
            let registers = self.registers(thread)?;
            spared.extend([registers[Reg::Rsp], registers[Reg::ThreadPointer]]);
        }
        let (process, mut budget) = (self.target.process(), MAX_HASHED);
        for mapping in process
            .mappings()
            .into_iter()
            .filter(|m| m.writable && !spared.iter().any(|address| m.addresses.contains(address)))
        {
            let size = (mapping.addresses.end - mapping.addresses.start).min(budget / 4);
            hash =
                xxh3_64_with_seed(&process.read_some(mapping.addresses.start, size as usize), hash);
            budget -= size;
        }
        Ok(hash)
    }

    /// A hash of the running thread's registers in the high half, and of its innermost frames and the
    /// program's variables in the low half.
    pub fn state_fingerprint(&mut self) -> Result<u64> {
        let registers = self.registers(self.running().thread)?;
        let mut general = registers.0[..16].to_vec();
        // A call leaves the flags in r11, and the clock's deadline shows in those.
        general[Reg::R11 as usize] = 0;
        let high = xxh3_64(&general.iter().flat_map(|word| word.to_le_bytes()).collect::<Vec<_>>());
        let process = self.target.process();
        let mut low = xxh3_64(&process.read_some(registers[Reg::Rsp].wrapping_sub(128), 640));
        for module in self.space.modules().iter().filter(|module| module.is_own()) {
            for segment in module.image.segments.iter().filter(|segment| segment.writable) {
                let size = (segment.addresses.end - segment.addresses.start).min(1 << 16);
                low = xxh3_64_with_seed(
                    &process.read_some(module.address(segment.addresses.start), size as usize),
                    low,
                );
            }
        }
        Ok(high << 32 | low & 0xffff_ffff)
    }
}
