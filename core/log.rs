//! The probes' log, and what its entries mean.

use super::gates::Barrier;
use super::{Host, Kind, Op, Scheduler, Step, shadowed_by};

/// Tags besides the numbers of sites. A probe writes the first two: a value that belongs to the next site's entry, and
/// what an allocator has returned.
pub const EXTRA: u32 = u32::MAX;
pub const ALLOCATED: u32 = u32::MAX - 1;
/// The running thread has been switched out. The value is the address of the probe that it stands at, or 0, and
/// `held` says whether the instruction there is split.
pub const LEFT: u32 = u32::MAX - 2;
/// The thread with this number runs from here on.
pub const BEGUN: u32 = u32::MAX - 3;
/// The running thread has woken the one with this number, or has created it.
pub const WOKE: u32 = u32::MAX - 4;
pub const CREATED: u32 = u32::MAX - 5;
/// The running thread has entered the handler of a signal that no thread has sent.
pub const INTERRUPTED: u32 = u32::MAX - 6;
/// The numbers of sites are below this.
pub const MAX_SITES: usize = 1 << 19;

/// How much of a block counts as used by a `free` or a `memcpy`: the fields of most objects, without the
/// cost of a large buffer.
pub const MAX_BLOCK: u64 = 256;

/// That much of a block, by the word before it. glibc keeps its size there. Under another allocator, this is a guess.
#[inline]
pub fn block_size(header: u32) -> u64 {
    if header >= 32 && header & 8 == 0 {
        u64::from((header & !7) - 8).min(MAX_BLOCK)
    } else {
        MAX_BLOCK / 4
    }
}

#[derive(Clone, Copy, Debug)]
#[repr(C)]
pub struct Entry {
    pub value: u64,
    pub tag: u32,
    /// If the value is an operand's address, the first four bytes there.
    pub held: u32,
}

impl Entry {
    pub fn mark(tag: u32, value: u64) -> Self {
        Self { value, tag, held: 0 }
    }

    pub fn is_arrival(&self) -> bool {
        (self.tag as usize) < MAX_SITES
    }
}

/// What the operation at a site acts on.
#[derive(Clone, Copy, Debug)]
pub enum Object {
    None,
    /// So many bytes at the logged address.
    Logged(u16),
    /// The same, but as many as the third argument of the call says.
    Buffer,
    /// The same, for a block that is freed.
    Block,
    /// State inside libc, by a small address that stands for it.
    Hidden(u16),
}

#[derive(Clone, Copy, Debug)]
pub struct Site {
    pub kind: Kind,
    pub object: Object,
    pub barrier: Option<Barrier>,
    /// A long run seldom comes here, and each arrival is reported.
    pub is_rare: bool,
}

impl Site {
    /// The operation of an arrival that has logged this value, but for its place and the size of a block.
    #[inline]
    pub fn op(self, value: u64) -> Option<Op> {
        let (object, size) = match self.object {
            Object::None => (0, 0),
            Object::Hidden(address) => (address.into(), 8),
            Object::Block if value == 0 => return None,
            Object::Buffer | Object::Block => (value, 8),
            Object::Logged(size) => match shadowed_by(value) {
                // The sanitizer sees a use after free only if the switch comes before its check.
                Some(checked) if self.kind == Kind::Read => (checked, 8),
                Some(_) => return None,
                None => (value, size.into()),
            },
        };
        Some(Op { kind: self.kind, place: 0, object, size })
    }
}

impl Scheduler {
    /// The running thread has come to so many probes that count work and steps, which have logged these entries.
    #[inline]
    pub fn passed(&mut self, host: &impl Host, (work, steps): (u64, u64), log: &[Entry]) {
        (self.run.work, self.run.steps) = (self.run.work + work, self.run.steps + steps);
        self.own().work += work;
        let mut arrivals = log.iter().filter(|entry| entry.is_arrival());
        let Some(&last) = arrivals.next_back() else { return };
        self.take_step(host);
        if self.run.glance.is_watching {
            arrivals.for_each(|entry| self.show_rules(host, entry));
        }
        let own = self.own();
        (own.ahead, own.gate) = (Some(last), None);
        let site = host.site(last.tag);
        (own.in_pthread, own.is_at_rare_place) = (matches!(site.kind, Kind::Sync(_)), site.is_rare);
    }

    /// The running thread has gone past its latest arrival.
    #[inline]
    pub(super) fn take_step(&mut self, host: &impl Host) {
        if let Some(entry) = self.own().ahead.take().filter(|_| self.run.glance.is_watching) {
            self.show_rules(host, &entry);
        }
    }

    #[inline(always)]
    fn show_rules(&mut self, host: &impl Host, entry: &Entry) {
        let op = host.site(entry.tag).op(entry.value);
        if let Some(op) = op.filter(|op| op.object != 0 && shadowed_by(entry.value).is_none()) {
            let (thread, op) = (self.run.running, Op { object: host.object(op.object), ..op });
            self.rules().stepped(&Step { thread, op, value: entry.held });
        }
    }
}
