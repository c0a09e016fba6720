//! What a real machine varies besides the order of threads.

use std::ops::{Index, IndexMut};
use std::str::FromStr;

use serde::{Deserialize, Serialize};

use super::model::ThreadId;

/// Stored by its number, so new ones go last.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
pub enum Freedom {
    Memory,
    Random,
    Addresses,
    Clock,
    Cpus,
    Signals,
    Wakeups,
    Transfers,
}

impl Freedom {
    pub const ALL: [Self; 8] = [
        Self::Memory,
        Self::Random,
        Self::Addresses,
        Self::Clock,
        Self::Cpus,
        Self::Signals,
        Self::Wakeups,
        Self::Transfers,
    ];
    /// These are settled before the program starts.
    pub const AT_START: [Self; 4] = [Self::Random, Self::Addresses, Self::Clock, Self::Cpus];

    pub fn name(self) -> &'static str {
        ["memory", "random", "addresses", "clock", "cpus", "signals", "wakeups", "transfers"]
            [self as usize]
    }

    pub fn named(name: &str) -> Option<Self> {
        Self::ALL.into_iter().find(|kind| kind.name() == name)
    }

    /// A specification allows it, and Linux seldom does it.
    pub fn is_rare(self) -> bool {
        matches!(self, Self::Wakeups | Self::Transfers)
    }
}

/// What `--vary` allows.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Freedoms(u8);

impl Freedoms {
    pub const ALL: Self = Self(u8::MAX);

    pub fn has(self, kind: Freedom) -> bool {
        self.0 >> kind as u8 & 1 == 1
    }

    #[must_use]
    pub fn retain(self, keeps: impl Fn(Freedom) -> bool) -> Self {
        Freedom::ALL.into_iter().filter(|&kind| self.has(kind) && keeps(kind)).collect()
    }
}

impl FromIterator<Freedom> for Freedoms {
    fn from_iter<T: IntoIterator<Item = Freedom>>(kinds: T) -> Self {
        Self(kinds.into_iter().fold(0, |bits, kind| bits | 1 << kind as u8))
    }
}

impl FromStr for Freedoms {
    type Err = String;

    fn from_str(list: &str) -> Result<Self, String> {
        let kind = |name: &str| {
            let names = Freedom::ALL.map(Freedom::name).join(", ");
            Freedom::named(name.trim())
                .ok_or_else(|| format!("`{name}` is no kind; give all, none, or some of {names}"))
        };
        match list {
            "all" => Ok(Self::ALL),
            "none" => Ok(Self::default()),
            _ => list.split(',').map(kind).collect(),
        }
    }
}

/// One run's choices. Each is usually 0.
///
/// | kind | value |
/// |---|---|
/// | `Random` | a seed in the low half and, if it is another from the first thread on, that in the high half |
/// | `Addresses` | a seed |
/// | `Clock` | how many nanoseconds into a second the run begins |
/// | `Cpus` | how many the program sees |
/// | `Wakeups`, `Transfers` | [which one](Self::occasion) is unusual |
///
/// The other two kinds are choices of a place in the schedule.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct Variation([u64; Freedom::ALL.len()]);

impl Index<Freedom> for Variation {
    type Output = u64;

    fn index(&self, kind: Freedom) -> &u64 {
        &self.0[kind as usize]
    }
}

impl IndexMut<Freedom> for Variation {
    fn index_mut(&mut self, kind: Freedom) -> &mut u64 {
        &mut self.0[kind as usize]
    }
}

impl Variation {
    #[must_use]
    pub fn with(mut self, kind: Freedom, value: u64) -> Self {
        self[kind] = value;
        self
    }

    pub fn kinds(self) -> impl Iterator<Item = Freedom> {
        Freedom::ALL.into_iter().filter(move |&kind| self[kind] != 0)
    }

    /// As much of it as holds until the program's first thread, child or timer.
    #[must_use]
    pub fn at_start(self) -> Self {
        let start = Freedom::AT_START
            .into_iter()
            .fold(Self::default(), |start, kind| start.with(kind, self[kind]));
        start.with(Freedom::Random, self[Freedom::Random] & u64::from(u32::MAX))
    }

    pub fn random_seed(self) -> u32 {
        let both = self[Freedom::Random];
        if both >> 32 == 0 { both as u32 } else { (both >> 32) as u32 }
    }

    /// The value for a thread's nth wait or transfer, of those that could be unusual.
    pub fn occasion(thread: ThreadId, nth: u32) -> u64 {
        u64::from(thread.0) << 32 | u64::from(nth)
    }

    /// The thread of such a value.
    pub fn thread_for(self, kind: Freedom) -> ThreadId {
        ThreadId((self[kind] >> 32) as u32)
    }
}

/// A choice that a failure needs.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Need {
    pub kind: Freedom,
    /// It follows "needs".
    pub text: String,
}
