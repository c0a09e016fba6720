//! The prompt in a run with several processes. GDB holds one, and numbers only its threads.

use super::{Debugger, Done, say};
use crate::debug::status;
use crate::mapping::AddressSpace;
use crate::report;
use crate::schedule::ThreadId;

impl Debugger<'_> {
    /// The modules of GDB's process.
    pub(super) fn debugged_space(&self) -> &AddressSpace {
        let process = self.engine.processes().get(self.replay.debuggee.process.0);
        self.engine.space_of(process.map_or(ThreadId::MAIN, |process| process.main))
    }

    /// GDB's number for a thread. It refuses the 0 that stands for one that it does not hold.
    pub(super) fn threadnum(&self, thread: ThreadId) -> u32 {
        self.engine.threadnum(thread).unwrap_or(0)
    }

    /// The live thread that GDB has this number for.
    pub(super) fn thread_of(&self, threadnum: u64) -> Option<ThreadId> {
        self.engine
            .live()
            .iter()
            .copied()
            .find(|&thread| self.engine.threadnum(thread).map(u64::from) == Some(threadnum))
    }

    pub(super) fn thread_label(&self, thread: ThreadId) -> String {
        status::thread_label(&self.engine, thread)
    }

    pub(super) fn introduce_debuggee(&self) -> Done {
        let main = self.engine.process(self.replay.debuggee.process).main;
        if self.engine.processes().len() > 1 {
            say(format!(
                "GDB holds the process of {}. The others keep to the schedule; `replay --process` chooses another.",
                self.thread_label(main)
            ))?;
        }
        Ok(())
    }

    pub(super) fn show_foreign_thread(&mut self, thread: ThreadId) -> Done {
        let stack = report::run::stack(&self.engine.stack(thread)?, "    ");
        Ok(say(format!("GDB does not hold {}, which is\n{stack}", self.thread_label(thread)))?)
    }
}
