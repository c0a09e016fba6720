//! Putting probes into the current process, and taking them out.

use std::ops::Range;

use nix::sys::resource::{Resource, getrlimit};

use super::Probes;
use crate::arch::{Assembler, Call, JUMP_REACH, PROBE_DATA, abi};
use crate::error::Result;
use crate::mapping::Loaded;
use crate::model::Memory;
use crate::probe::Probe;
use crate::schedule::ThreadId;

/// Address space for the trampolines near one group of modules: enough for every cell that there is.
const ARENA_SIZE: u64 = crate::tracee::addresses::LEAST_GAP;

impl Probes<'_> {
    /// Adds probes, in any order, through a stopped thread. One that cannot be planted is left out:
    /// see [`Patcher::probe`]. With `may_trap`, one that has no room for a jump costs a stop each time.
    pub fn plant_probes(
        &mut self,
        host: ThreadId,
        mut probes: Vec<(u64, Probe)>,
        may_trap: bool,
    ) -> Result<()> {
        probes.sort_by_key(|(address, _)| *address);
        let mut rest = &probes[..];
        while let Some((first, _)) = rest.first() {
            let module = self.world.space().locate(*first).map(|(module, _)| module.clone());
            let count = module
                .as_ref()
                .map_or(1, |module| rest.partition_point(|(at, _)| module.extent.contains(at)));
            // Go's runtime makes a signal return into the midst of any code, behind our back.
            if let Some(module) = module.filter(|module| !module.image.is_go())
                && let Some(arena) = self.arena_for(host, &module)?
            {
                self.patch_module(&module, &rest[..count], may_trap, arena)?;
            }
            rest = &rest[count..];
        }
        Ok(())
    }

    fn patch_module(
        &mut self,
        module: &Loaded,
        probes: &[(u64, Probe)],
        may_trap: bool,
        arena: usize,
    ) -> Result<()> {
        let free = self.patcher().arenas[arena].clone();
        let Memory { has_clock_slot, has_scheduler, .. } = *self.world.memory();
        let patch = self.patcher_mut().plan(
            module,
            probes,
            may_trap,
            Assembler::new(free.start, has_clock_slot, has_scheduler),
        );
        let size = patch.trampolines.len() as u64;
        if size > free.end - free.start
            || self.procfs().write(free.start, &patch.trampolines).is_none()
        {
            return Ok(());
        }
        self.patcher_mut().arenas[arena].start += size;
        // A thread that has been put aside may stand in code that moves.
        self.state.exported = 0;

        let mut watched: Vec<u64> =
            patch.addresses().chain(self.patcher().replaced_addresses(&patch)).collect();
        watched.retain(|&address| !self.watches().owners(address).is_empty());
        self.with_breakpoints_out(watched, |machine| {
            let undone = machine.patcher_mut().remove_replaced(&patch);
            machine.edit_code(&undone);
            let refused = machine.edit_code(&Vec::from_iter(patch.edits()));
            machine.patcher_mut().adopt(patch, &refused);
        })
    }

    /// With no probe left, the room of the trampolines can be used again.
    pub(super) fn reclaim_arenas(&mut self) {
        if self.patcher().is_empty() {
            self.patcher_mut()
                .arenas
                .iter_mut()
                .for_each(|arena| arena.start = arena.end - ARENA_SIZE);
        }
    }

    /// Takes out the window that an instruction has moved with, and all the probes in it.
    pub fn lift_probes_at(&mut self, address: u64) -> Result<()> {
        let code = self.patcher().window_of(address).unwrap_or(address..address + 1);
        let watched =
            code.clone().filter(|&address| !self.watches().owners(address).is_empty()).collect();
        self.with_breakpoints_out(watched, |machine| {
            let undone = machine.patcher_mut().remove(code);
            machine.edit_code(&undone);
        })
    }

    /// Takes every probe out of every process.
    pub fn lift_all_probes(&mut self) -> Result<()> {
        let Self { machine, log } = self;
        machine.world.process_ids().try_for_each(|id| {
            machine.in_process(id, |machine| {
                let mut probes = Probes { machine, log };
                probes.complete_passing_call()?;
                probes.with_breakpoints_out(probes.watches().addresses(), |machine| {
                    let undone = machine.patcher_mut().remove(0..u64::MAX);
                    machine.edit_code(&undone);
                })
            })
        })
    }

    /// A breakpoint lies on an instruction's copy, so it must follow when that moves.
    fn with_breakpoints_out(
        &mut self,
        mut watched: Vec<u64>,
        change: impl FnOnce(&mut Self),
    ) -> Result<()> {
        watched.sort_unstable();
        watched.dedup();
        let before = self.in_running_code(&watched);
        self.target().lift_all(&before)?;
        change(self);
        let after = self.in_running_code(&watched);
        self.target().plant_all(&after)
    }

    /// The index of an arena that a jump from anywhere in the module reaches. It is mapped if need be.
    fn arena_for(&mut self, host: ThreadId, module: &Loaded) -> Result<Option<usize>> {
        let reaches = |arena: &Range<u64>| {
            arena.end.max(module.extent.end) - arena.start.min(module.extent.start) < JUMP_REACH
        };
        if let Some(known) = self.patcher().arenas.iter().position(reaches) {
            return Ok(Some(known));
        }
        self.complete_passing_call()?;
        let is_first = self.patcher().arenas.is_empty();
        let has_data = !is_first || self.map_unused(host, PROBE_DATA, libc::PROT_WRITE)?;
        if is_first && has_data {
            self.share_mailbox(host)?;
            self.install_scheduler(host)?;
        }
        let gap =
            self.world.memory_mut().gap.take_if(|&mut start| reaches(&(start..start + ARENA_SIZE)));
        if let Some(start) = gap {
            self.call(host, &Call::new(libc::SYS_munmap, &[start, ARENA_SIZE]))?;
        }
        for arena in gap
            .into_iter()
            .chain(self.arena_sites())
            .map(|start| start..start + ARENA_SIZE)
            .filter(reaches)
        {
            if has_data && self.map_unused(host, arena.clone(), libc::PROT_EXEC)? {
                self.patcher_mut().arenas.push(arena);
                return Ok(Some(self.patcher().arenas.len() - 1));
            }
        }
        Ok(None)
    }

    /// Places that the kernel never picks for a mapping, so that the program's own stay where they would be.
    fn arena_sites(&self) -> impl Iterator<Item = u64> + use<> {
        let (space, align) = (self.world.space(), |address: u64| address & !0xf_ffff);
        // The loader, or a static program, is the highest mapping. Above it is the gap for the stack,
        // which is at least 128 MiB however little of that the stack may use.
        let highest = space.modules().iter().map(|module| module.extent.end).max().unwrap_or(0);
        let stack_limit = getrlimit(Resource::RLIMIT_STACK).map_or(0, |(limit, _)| limit);
        let above = Some(align(highest) + (2 << 20))
            .filter(|_| !(ARENA_SIZE - (4 << 20)..2 * ARENA_SIZE).contains(&stack_limit));
        let is_lowest = space.program().image.interpreter.is_some();
        let below = align(space.program().extent.start)
            .checked_sub(ARENA_SIZE + (1 << 20))
            .filter(|_| is_lowest);
        [Some(abi::LOADER_CACHE_ADDRESS - ARENA_SIZE), below, above].into_iter().flatten()
    }

    /// Maps readable memory at these addresses, if nothing is there.
    pub(super) fn map_unused(
        &mut self,
        host: ThreadId,
        addresses: Range<u64>,
        protection: i32,
    ) -> Result<bool> {
        let flags = libc::MAP_PRIVATE
            | libc::MAP_ANONYMOUS
            | libc::MAP_NORESERVE
            | libc::MAP_FIXED_NOREPLACE;
        let (start, size) = (addresses.start, addresses.end - addresses.start);
        let arguments =
            [start, size, (protection | libc::PROT_READ) as u64, flags as u64, u64::MAX];

        Ok(self.call(host, &Call::new(libc::SYS_mmap, &arguments))? == start as i64)
    }
}
