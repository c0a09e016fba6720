//! The format versions, and all that differs between them.
//!
//! A version says how a run behaves as well as how it is stored, since a replay must count and check the same calls as
//! its recording. So a schedule keeps its version when it is converted or replayed. Which calls are handled at all is in
//! each call's entry, as `since`.

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord)]
pub enum Version {
    #[default]
    V1 = 1,
    V2 = 2,
    V3 = 3,
}

impl Version {
    pub const LATEST: Self = Self::V3;
    pub const ALL: [Self; 3] = [Self::V1, Self::V2, Self::V3];

    pub fn numbered(number: u64) -> Option<Self> {
        Self::ALL.into_iter().find(|version| *version as u64 == number)
    }

    pub fn has(self, feature: Feature) -> bool {
        self >= feature.since()
    }
}

macro_rules! features {
    ($($version:ident { $($(#[$doc:meta])+ $name:ident,)+ })+) => {
        /// Something that runs and schedules have from some version on.
        #[derive(Clone, Copy, Debug)]
        pub enum Feature {
            $($($(#[$doc])+ $name,)+)+
        }

        impl Feature {
            fn since(self) -> Version {
                match self {
                    $($(Self::$name)|+ => Version::$version,)+
                }
            }
        }
    };
}

features! {
    V2 {
        /// Children and later programs are part of the schedule, and an unknown process id names no process.
        Processes,
        /// The calls that a sandbox has refused are listed. Without them, a schedule replays only under a sandbox like its own.
        Refusals,
        /// The paths that the run has created are listed.
        CreatedFiles,
        /// A finding has its provenance, its diagnosis and the circumstances of its operations.
        Diagnosis,
        /// A site also names its line inside a dependency.
        InnerSources,
        /// Each output has a digest of its own, and that goes into the slice's check in the place of its bytes.
        Digests,
        /// Messages, the offset of a `pwrite`, and what the kernel moves between descriptors are checked too.
        AllOutputChecked,
        /// So are the paths of calls, and their results.
        PathsChecked,
        /// What is read from /proc and /sys is recorded.
        VolatileFiles,
        /// Opening a file that describes a process does not move the clock.
        UnclockedProcOpens,
        /// What `select` and `ppoll` leave in their time-outs is recorded.
        TimeLeft,
        /// The kernel judges a sleep's clock, and one on processor time passes like any other.
        SleepOnAnyClock,
        /// `semtimedop` keeps waiting after a retry, until its deadline.
        SemaphoreTimeOuts,
        /// A FIFO's reader waits for the first writer in `open`, and not in `read`.
        FifoOpenWaits,
        /// `MSG_WAITALL` waits with `MSG_PEEK` too, and only on a stream.
        ExactWaitAll,
        /// A write to a terminal can block, and a read obeys the terminal's own time-out.
        Terminals,
        /// `sendfile` to an inherited stream works.
        SendfileToStream,
        /// `bind` is seen, and the addresses that the program gets back are translated.
        SocketAddresses,
        /// So are the ids that a call writes to memory, and those of owners and groups in `ioctl`.
        AllIdsTranslated,
        /// A wake that nobody awaits tells the runtime to make the next without a stop.
        UnawaitedWakes,
        /// A futex in shared memory is the same one in every process.
        SharedFutexes,
        /// A futex wait that the program makes itself wakes spuriously with 0, and not with a time-out.
        DirectSpuriousWakes,
    }
    V3 {
        /// A run may have other addresses, stores that wait in a buffer and waits that end at once, and a finding says what it needs.
        Variation,
    }
}
