//! A stopped run, as the core sees it.

use super::guide::Guide;
use super::sites::Sites;
use super::trace::Options;
use crate::arch::{Call, Registers, SYSTEM_CALL_LENGTH};
use crate::calls::{is_futex_wake, is_polling_call, is_visible_call, reads_clock};
use crate::core::log::Site;
use crate::core::strategies::ChoicePoint;
use crate::core::{self, Op, ThreadId};
use crate::engine::{SliceView, View};
use crate::error::Result;
use crate::observe::ProbeSite;

/// What a call of the running thread's is to the core.
pub fn kind_of(view: &SliceView, call: &Call) -> core::Call {
    match call.number {
        libc::SYS_futex if is_futex_wake(call) => {
            let key = view.futex_key(
                view.running(),
                call[0],
                call.int(1) & libc::FUTEX_PRIVATE_FLAG == 0,
            );
            if view.futexes.0.is_awaited(key) {
                core::Call::Futex(call[0])
            } else {
                core::Call::IdleWake
            }
        }
        libc::SYS_futex => core::Call::Futex(call[0]),
        libc::SYS_sched_yield => core::Call::Yield,
        libc::SYS_exit => core::Call::ExitThread,
        libc::SYS_exit_group => core::Call::ExitProcess,
        number if reads_clock(number) => core::Call::Clock(view.time.is_watched()),
        _ if view.creates_thread(call) => core::Call::Create,
        _ if view.begins_concurrency(call) => core::Call::SetTimer,
        number if is_polling_call(number) => core::Call::Poll,
        number if is_visible_call(number) => core::Call::Visible,
        _ => core::Call::Other,
    }
}

pub struct Stopped<'a, 'g> {
    pub view: &'a mut View,
    pub sites: &'a [ProbeSite],
    /// If a thread is running: its registers, and whether a position names its place.
    pub running: Option<(ThreadId, Registers, bool)>,
    pub guide: Option<(&'a mut (dyn Guide + 'g), &'a mut Sites)>,
    /// In an exhaustive search, each choice is noted here.
    pub options: Option<&'a mut Vec<Options>>,
    /// The core cannot be told of an error, so it is kept for later.
    pub result: Result<()>,
}

impl<'a> Stopped<'a, '_> {
    /// For a run that has no steps.
    pub fn plain(view: &'a mut View) -> Self {
        Self { view, sites: &[], running: None, guide: None, options: None, result: Ok(()) }
    }
}

impl core::Host for Stopped<'_, '_> {
    #[inline]
    fn site(&self, tag: u32) -> Site {
        self.sites[tag as usize].meaning
    }

    #[inline]
    fn object(&self, address: u64) -> u64 {
        self.view.object(address)
    }

    fn int(&mut self, address: u64) -> u32 {
        self.view.int(address).unwrap_or(0)
    }

    fn argument(&mut self, index: usize) -> u64 {
        self.running.map_or(0, |(_, registers, _)| registers.arguments()[index])
    }

    fn place(&mut self) -> u64 {
        let Some((thread, registers, _)) = self.running else { return 0 };
        // Inside the program, a call is met before its instruction.
        let entering = self
            .view
            .thread(thread)
            .entering()
            .map(|(_, after)| after.at(after.pc() - SYSTEM_CALL_LENGTH));
        self.view.place_of(thread, entering.unwrap_or(registers).frame())
    }

    fn arrived(&mut self, op: &Op) -> bool {
        let Some((thread, _, has_position)) = self.running else { return false };
        if let Some((guide, sites)) = &mut self.guide {
            self.result = sites.of(self.view, thread).map(|site| guide.arrived(thread, op, &site));
        }
        has_position
    }

    fn pick(&mut self, point: &ChoicePoint) -> Option<ThreadId> {
        let threads = || point.candidates.iter().map(|candidate| candidate.thread).collect();
        self.options.iter_mut().for_each(|options| options.push((point.running, threads())));
        Some(self.guide.as_mut()?.0.pick(point))
    }

    fn ran(&mut self, thread: ThreadId, op: &Op) {
        self.guide.iter_mut().for_each(|(guide, _)| guide.ran(thread, op));
    }
}
