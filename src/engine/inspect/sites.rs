//! Where threads are and what they are about to do, in the user's terms.

use xxhash_rust::xxh3::xxh3_64_with_seed;

use super::blockage::Blockage;
use crate::arch::{Access, Call, Registers};
use crate::calls::call_name;
use crate::engine::view::View;
use crate::error::Result;
use crate::mapping::{Author, Frame};
use crate::model::Awaited;
use crate::schedule::{Feature, ProcessId, Site, Source, ThreadId, Witness};

#[derive(Clone, Debug)]
pub struct ThreadReport {
    pub thread: ThreadId,
    /// Its process and that one's program, in a run that has several.
    pub process: Option<(ProcessId, String)>,
    pub site: Site,
    pub stack: Vec<Frame>,
    pub blockage: Option<Blockage>,
}

impl View {
    /// Innermost first, without the runtime's frames.
    pub fn stack(&mut self, thread: ThreadId) -> Result<Vec<Frame>> {
        let mut frames = self.backtrace(thread)?;
        frames.retain(|frame| frame.called || self.space_of(thread).runtime_at(frame.pc).is_none());
        Ok(frames
            .iter()
            .flat_map(|frame| self.space_of(thread).frames_at(frame.inside()))
            .collect())
    }

    /// The call that a thread is blocked in or about to make.
    fn call_of(&self, thread: ThreadId, registers: &Registers) -> Option<Call> {
        let known = self.thread(thread).pending_call();
        let at_call = self.space_of(thread).is_system_call(registers.pc());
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
                .find(|&address| self.space_of(thread).variable_name(address).is_some());
        }
        if self.space_of(thread).sync_function_at(registers.pc()).is_some() {
            return Some(registers.arguments()[0]);
        }
        let access = Access::explicit(&self.space_of(thread).instruction(registers.pc())?)?;
        access.address(registers)
    }

    /// A hash of a thread's stack as far as the user's code, and whether there is any. Threads at the
    /// same place in the user's source have the same context, whatever wrappers they are inside.
    pub fn context(&mut self, thread: ThreadId) -> Result<(u64, bool)> {
        let (registers, mut path) = (self.registers(thread)?, 0);
        for frame in self.machine.unwind(thread, &registers) {
            path = xxh3_64_with_seed(
                &self.space_of(thread).place(frame.pc).offset.0.to_le_bytes(),
                path,
            );
            if self.space_of(thread).is_users_code(frame.inside()) {
                return Ok((path, true));
            }
        }
        Ok((path, false))
    }

    /// Equal keys give equal sites. This is all that is worked out at most switches.
    pub fn site_key(&mut self, thread: ThreadId, address: u64) -> Result<SiteKey> {
        let (registers, (path, found)) = (self.registers(thread)?, self.context(thread)?);
        let object = self.object_of(thread, &registers).filter(|&object| {
            self.space_of(thread).locate(object).is_some_and(|(module, offset)| {
                module.image.symbols().variable_at(offset).is_some_and(|s| offset - s.offset < 4096)
            })
        });
        let start = if found { None } else { self.thread(thread).start };
        // Other programs have other code at the same addresses.
        let module = self.space_of(thread).locate(address).map_or(0, |(module, _)| module.index);
        let programs = u64::from(module) << 32 | u64::from(self.space_of(thread).program().index);
        Ok([address, path ^ programs, object.unwrap_or(0), start.unwrap_or(0)])
    }

    pub(in crate::engine) fn site_for(&mut self, thread: ThreadId, key: SiteKey) -> Result<Site> {
        if let Some(site) = self.sites.borrow().get(&key) {
            return Ok(site.clone());
        }
        let site = self.site(thread)?;
        self.sites.borrow_mut().insert(key, site.clone());
        Ok(site)
    }

    /// [`Self::site`], worked out once for each place.
    pub fn described_site(&mut self, thread: ThreadId) -> Result<Site> {
        let pc = self.pc(thread)?;
        let key = self.site_key(thread, pc)?;
        self.site_for(thread, key)
    }

    /// Where a thread stands, and what it is about to do.
    pub fn site(&mut self, thread: ThreadId) -> Result<Site> {
        let (registers, stack) = (self.registers(thread)?, self.stack(thread)?);
        let mut frame = Frame::most_telling(&stack).map(|index| stack[index].clone());
        if frame.as_ref().is_none_or(Frame::is_library) {
            frame = self.outside_user_code(thread).or(frame);
        }
        let inner = stack.iter().find(|inner| {
            !inner.is_library() && self.machine.state.version.has(Feature::InnerSources)
        });
        let within = inner
            .filter(|&inner| inner.author == Author::Dependency && Some(inner) != frame.as_ref());
        let within =
            within.map(|inner| Source { fingerprint: 0, ..inner.source() }).unwrap_or_default();
        let call = self.call_of(thread, &registers);
        let callees = self.machine.callees(thread, &registers);
        let access = self
            .space_of(thread)
            .instruction(registers.pc())
            .and_then(|next| Access::explicit(&next));
        let in_own_code =
            self.space_of(thread).locate(registers.pc()).is_some_and(|(module, _)| module.is_own());
        let is_sync =
            |name: &&String| crate::mapping::SYNC_FUNCTIONS.iter().any(|(known, _)| known == name);
        let named = callees
            .iter()
            .rev()
            .find(is_sync)
            .or(callees.last().filter(|name| !name.contains("+0x") && *name != "syscall"));
        let operation = match (self.space_of(thread).sync_function_at(registers.pc()), access, call)
        {
            (Some((name, _)), ..) => name.to_owned(),
            (_, Some(access), None) if in_own_code => access.kind.name().to_owned(),
            (.., Some(call)) if call.number == libc::SYS_exit_group => "exit".to_owned(),
            (.., Some(call))
                if [libc::SYS_nanosleep, libc::SYS_clock_nanosleep].contains(&call.number) =>
            {
                "sleep".to_owned()
            }
            _ => named
                .map(|name| crate::mapping::without_arguments(name))
                .or(call.map(|call| call_name(call.number).to_owned()))
                .unwrap_or_default(),
        };
        let object = self.object_of(thread, &registers);
        Ok(Site {
            place: self.space_of(thread).place(registers.pc()),
            source: frame.as_ref().map(Frame::source).unwrap_or_default(),
            frame: self.space_of(thread).place(frame.map_or(0, |frame| frame.address)),
            operation,
            within,
            variable: object
                .and_then(|object| self.space_of(thread).variable_name(object))
                .unwrap_or_default(),
        })
    }

    /// For a thread with none of the user's code on its stack: the beginning of its start function
    /// if it has not run yet, and the end otherwise.
    fn outside_user_code(&self, thread: ThreadId) -> Option<Frame> {
        let state = self.thread(thread);
        let start = state.start.or_else(|| {
            self.space_of(thread)
                .function_named("main")
                .filter(|_| thread == self.process_of(thread).main)
        })?;
        let space = self.space_of(thread);
        let begun =
            state.clock.calls > 1 || state.clock.ticks > 0 || self.current() == Some(thread);
        let address = if begun { space.function_around(start)?.end - 1 } else { start };
        space.frames_at(address).pop().filter(|frame| !frame.is_library())
    }

    /// A thread's process and that one's program, unless the run has had no other.
    pub fn process_label(&self, thread: ThreadId) -> Option<(ProcessId, String)> {
        (self.processes().len() > 1)
            .then(|| (self.thread(thread).process, self.space_of(thread).program().image.name()))
    }

    pub fn report(&mut self, thread: ThreadId) -> Result<ThreadReport> {
        Ok(ThreadReport {
            thread,
            process: self.process_label(thread),
            site: self.site(thread)?,
            stack: self.stack(thread)?,
            blockage: self.blockage(thread),
        })
    }

    /// A report on each thread that has not exited.
    pub fn reports(&mut self) -> Result<Vec<ThreadReport>> {
        self.live().to_vec().into_iter().map(|thread| self.report(thread)).collect()
    }

    pub(in crate::engine) fn witnesses(&mut self) -> Result<Vec<Witness>> {
        let witness = |report: ThreadReport| Witness {
            circumstances: Default::default(),
            thread: report.thread,
            site: Site { within: Source::default(), ..report.site },
            holder: report.blockage.and_then(|blockage| blockage.holder),
        };
        Ok(self.reports()?.into_iter().map(witness).collect())
    }
}

/// The addresses that decide what a site says.
pub type SiteKey = [u64; 4];
