//! The probes' words of control, and their log. The engine writes them before a thread
//! runs, and reads them after.
//!
//! Where it can, the engine has that memory mapped too, which saves system calls at every stop. Copies of the
//! process then share it, and lose nothing: it holds nothing between two stops, and only one thread runs.

use std::cell::RefCell;
use std::fs::File;
use std::rc::Rc;

use nix::sys::resource::{Resource, getrlimit};

use super::Probes;
use crate::arch::Call;
use crate::arch::abi::{CONTROL, LOG};
use crate::error::Result;
use crate::schedule::ThreadId;

const SIZE: u64 = LOG.end - CONTROL;

impl Probes<'_> {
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

    pub(super) fn write_mailbox<const N: usize>(&self, address: u64, words: [u64; N]) {
        let bytes = words.map(u64::to_le_bytes);
        match &self.world.memory().mailbox {
            Some(shared) => shared.borrow_mut()[(address - CONTROL) as usize..][..8 * N]
                .copy_from_slice(bytes.as_flattened()),
            None => drop(self.procfs().write(address, bytes.as_flattened())),
        }
    }

    fn read_from_mailbox(&self, address: u64, room: &mut [u8]) -> Option<()> {
        let Some(shared) = &self.world.memory().mailbox else {
            return self.procfs().read_into(address, room);
        };
        let start = (address - CONTROL) as usize;
        shared.borrow().get(start..start + room.len()).map(|bytes| room.copy_from_slice(bytes))
    }

    fn mailbox_words<const N: usize>(&self, address: u64) -> Option<[u64; N]> {
        let mut words = [[0; 8]; N];
        self.read_from_mailbox(address, words.as_flattened_mut())?;
        Some(words.map(u64::from_le_bytes))
    }

    /// Adds what has been logged to [`Self::log`]. Returns what is left of the budgets of work and of steps.
    pub(super) fn collect_log(&mut self) -> Option<[u64; 2]> {
        let [_, work, steps, end] = self.mailbox_words(CONTROL)?;
        let length = (end.clamp(LOG.start, LOG.end) - LOG.start) as usize;
        let mut log = std::mem::take(self.log);
        log.append(length, |room| self.read_from_mailbox(LOG.start, room));
        *self.log = log;
        Some([work, steps])
    }
}
