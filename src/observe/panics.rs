//! Finding a thread of a Rust program that dies of a panic which nobody collects.
//!
//! A join collects it, and so does a later panic of another thread: that is how a scope passes it on.

use crate::engine::{Point, SliceView, View};
use crate::error::Result;
use crate::mapping::AddressSpace;
use crate::model::Awaited;
use crate::schedule::{Circumstances, Site, ThreadId, Witness};

/// How the symbols end of the functions at which unwinding begins, and at which it is caught.
const ENDS: [&str; 2] = ["rust_panic", "rust_panic_cleanup"];
/// A thread's own closure runs under this function, so a catch without it on the stack is the thread's end.
const THREAD_BODY: &str = "__rust_begin_short_backtrace";

/// The entries of those functions, and that of `pthread_join`.
pub fn panic_entries(space: &AddressSpace) -> Option<[u64; 3]> {
    let program = space.program();
    let [raise, catch] = ENDS.map(|end| {
        let symbol = program
            .image
            .symbols()
            .functions()
            .iter()
            .find(|symbol| symbol.raw_name.ends_with(end))?;
        Some(program.address(symbol.offset))
    });
    Some([raise?, catch?, space.function_named("pthread_join")?])
}

#[derive(Clone, Default)]
pub struct Panics {
    entries: Option<[u64; 3]>,
    /// Where each thread has last panicked, and whether it has died of that.
    raised: Vec<(Witness, bool)>,
}

impl Panics {
    pub fn watch(view: &mut View, entries: Option<[u64; 3]>) -> Result<Self> {
        entries
            .iter()
            .flat_map(|entries| &entries[..2])
            .try_for_each(|&entry| view.watch(entry))?;
        Ok(Self { entries, raised: Vec::new() })
    }

    /// To be called at each point.
    pub fn review(&mut self, view: &mut SliceView, point: Point) -> Result<()> {
        let (Point::Watch(address), Some([raise, catch, join])) = (point, self.entries) else {
            return Ok(());
        };
        let thread = view.running();
        if address == raise {
            let site = Site { operation: "panic".to_owned(), ..view.described_site(thread)? };
            self.raised.retain(|(earlier, is_fatal)| !is_fatal && earlier.thread != thread);
            self.raised.push((
                Witness { thread, site, holder: None, circumstances: Circumstances::default() },
                false,
            ));
        } else if address == catch {
            let is_fatal = thread != ThreadId::MAIN
                && !is_in_body(view, thread)?
                && !is_being_joined(view, thread);
            self.raised.retain(|(panic, _)| panic.thread != thread || is_fatal);
            for (_, has_died) in self.raised.iter_mut().filter(|(panic, _)| panic.thread == thread)
            {
                *has_died = true;
                view.watch(join)?;
            }
        } else if address == join {
            let handle = view.registers(thread)?.arguments()[0];
            self.raised.retain(|(panic, _)| !view.thread(panic.thread).has_handle(handle));
        }
        Ok(())
    }

    /// For a run that has ended.
    pub fn uncollected(&self) -> Option<Witness> {
        self.raised.iter().find(|(_, is_fatal)| *is_fatal).map(|(panic, _)| panic.clone())
    }
}

fn is_in_body(view: &mut View, thread: ThreadId) -> Result<bool> {
    let (frames, space) = (view.backtrace(thread)?, view.space());
    let mut symbols = frames.iter().filter_map(|frame| space.function_at(frame.inside()));
    Ok(symbols.any(|symbol| symbol.raw_name.contains(THREAD_BODY)))
}

fn is_being_joined(view: &View, thread: ThreadId) -> bool {
    let word = view.thread(thread).clear_tid;
    view.waits()
        .any(|(_, wait)| matches!(wait.what, Awaited::Futex { address, .. } if address == word))
}
