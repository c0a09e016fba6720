//! How a run behaves where its uses differ.

/// How the engine behaves where the uses of a run differ.
#[derive(Clone, Copy, Debug, Default)]
pub struct RunOptions {
    /// The process is going to be handed to GDB.
    pub for_gdb: bool,
    /// An `exec` before the first thread makes the program a wrapper, and starts the schedule anew.
    pub follows_exec: bool,
    /// But a program with debug information is no wrapper: somebody may want to debug it.
    pub keeps_own_programs: bool,
    /// Nobody outside is going to send a signal or type anything.
    pub isolated: bool,
    /// Ticks take no logical time, since the scheduler inside the program does not see them.
    pub ignores_ticks: bool,
    /// Ctrl-C is left to the prompt.
    pub survives_interrupt: bool,
    /// A debugger hears of each signal, and the engine pauses before it takes a fault to its handler.
    pub announces_signals: bool,
    /// A fault ends the run, whatever handler the program has.
    pub stops_at_faults: bool,
    /// This many bytes of output have been shown before, and are dropped.
    pub muted: u64,
    /// How long the recording took, which bounds how long replay waits for the outside.
    pub recorded_seconds: u64,
    /// The kernel moves its addresses from run to run, as in a default Docker container.
    pub is_randomised: bool,
    /// Tells the user at once of something that makes a replay doubtful.
    pub warn: Option<fn(&str)>,
}
