//! The probes' words of control and their log, which the engine writes before a thread runs and reads after.
//!
//! Where it can, the engine has that memory mapped too, which saves system calls at every stop. Copies of the
//! process then share it, and lose nothing: it holds nothing between two stops, and only one thread runs.

use std::cell::RefCell;
use std::fs::File;
use std::rc::Rc;

use nix::sys::resource::{Resource, getrlimit};

use super::Machine;
use crate::arch::{CONTROL, Call, LOG};
use crate::error::Result;
use crate::schedule::ThreadId;

const SIZE: u64 = LOG.end - CONTROL;

impl Machine {
    /// Puts memory that we share in the place of the current process's own. Where a sandbox or a limit
    /// forbids that, stops only cost more.
    pub(super) fn share_mailbox(&mut self, host: ThreadId) -> Result<()> {
        let may_grow = getrlimit(Resource::RLIMIT_FSIZE).is_ok_and(|(limit, _)| limit >= SIZE);
        if !may_grow || self.target().has_slow_stops() {
            return Ok(());
        }
        // The name is empty, since nothing has been logged yet.
        let create = Call::new(libc::SYS_memfd_create, &[LOG.start, libc::MFD_CLOEXEC.into()]);
        let descriptor @ 0.. = self.call(host, &create)? else { return Ok(()) };
        let path = self.procfs().descriptor(descriptor as i32);
        let ours = File::options().read(true).write(true).open(path).and_then(|file| {
            file.set_len(SIZE)?;
            crate::sys::map_shared(&file)
        });
        let (protection, flags) =
            (libc::PROT_READ | libc::PROT_WRITE, libc::MAP_SHARED | libc::MAP_FIXED);
        let arguments = [CONTROL, SIZE, protection as u64, flags as u64, descriptor as u64];
        if let Ok(ours) = ours
            && self.call(host, &Call::new(libc::SYS_mmap, &arguments))? == CONTROL as i64
        {
            self.world.memory_mut().mailbox = Some(Rc::new(RefCell::new(ours)));
        }
        self.call(host, &Call::new(libc::SYS_close, &[descriptor as u64])).map(drop)
    }

    pub(super) fn write_control(&self, words: [u64; 4]) {
        let bytes = words.map(u64::to_le_bytes);
        match &self.world.memory().mailbox {
            Some(shared) => shared.borrow_mut()[..32].copy_from_slice(bytes.as_flattened()),
            None => drop(self.procfs().write(CONTROL, bytes.as_flattened())),
        }
    }

    /// Adds what has been logged to [`Self::log`]. Returns what is left of the budgets of work and of steps.
    pub(super) fn read_mailbox(&mut self) -> Option<[u64; 2]> {
        let shared = self.world.memory().mailbox.as_ref().map(|shared| shared.borrow());
        let procfs = self.targets[self.world.current_process().0].procfs();
        let read = |address: u64, room: &mut [u8]| match &shared {
            Some(shared) => {
                room.copy_from_slice(&shared[(address - CONTROL) as usize..][..room.len()]);
                Some(())
            }
            None => procfs.read_into(address, room),
        };
        let mut words = [[0; 8]; 4];
        read(CONTROL, words.as_flattened_mut())?;
        let [_, work, steps, end] = words.map(u64::from_le_bytes);
        let length = (end.clamp(LOG.start, LOG.end) - LOG.start) as usize;
        self.log.append(length, |room| read(LOG.start, room));
        Some([work, steps])
    }
}
