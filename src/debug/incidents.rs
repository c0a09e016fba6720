//! Failures that do not end the program where they happen: a Rust panic unwinds its stack, and some
//! sanitizers report and go on. The prompt stops at these while the user's frame is still there.

use rustc_hash::FxHashMap;

use crate::engine::{Point, SliceView};
use crate::error::Result;
use crate::policy::PerMemory;
use crate::schedule::ThreadId;

/// The functions that runtimes keep for debuggers to break on, and what a call of each means.
const HOOKS: [(&str, &str); 3] = [
    ("rust_panic", "panicked"),
    ("__tsan_on_report", "made ThreadSanitizer report"),
    ("__ubsan_on_report", "made UndefinedBehaviorSanitizer report"),
];

#[derive(Clone, Copy)]
pub struct Incident {
    pub thread: ThreadId,
    /// Follows "thread 2".
    pub what: &'static str,
}

#[derive(Clone, Default)]
pub struct Incidents {
    /// A run that is known to pass has none: its panics are caught on purpose.
    pub enabled: bool,
    /// The hooks by their addresses, and how many modules have been looked through.
    hooks: PerMemory<(FxHashMap<u64, &'static str>, usize)>,

    pub seen: Vec<Incident>,
}

/// rustc mangles the name since 1.87, as `__rustc::rust_panic`.
fn is_named(raw_name: &str, hook: &str) -> bool {
    raw_name
        .strip_suffix(hook)
        .is_some_and(|start| start.is_empty() || start.ends_with("___rustc10"))
}

impl Incidents {
    pub fn review(&mut self, view: &mut SliceView, point: Point) -> Result<()> {
        if !self.enabled {
            return Ok(());
        }
        let (hooks, modules) = self.hooks.current(view);
        let known = std::mem::replace(modules, view.space().modules().len());
        for module in view.space().modules().get(known..).unwrap_or_default().to_vec() {
            for symbol in module.image.symbols().functions() {
                if let Some((_, what)) =
                    HOOKS.iter().find(|(hook, _)| is_named(symbol.raw_name, hook))
                {
                    hooks.insert(module.address(symbol.offset), what);

                    view.observe(module.address(symbol.offset))?;
                }
            }
        }
        if let (Point::Watch(address), Some(thread)) = (point, view.current()) {
            self.seen.extend(hooks.get(&address).map(|&what| Incident { thread, what }));
        }
        Ok(())
    }

    /// Of a whole run: the one that it failed by, counting from 1. A thread's earlier panics were
    /// caught, and a later thread's often only passes the first on.
    pub fn decisive(&self) -> Option<usize> {
        let is_last_of_thread = |index: &usize| {
            let Incident { thread, what } = self.seen[*index];
            what != HOOKS[0].1 || self.seen[index + 1..].iter().all(|later| later.thread != thread)
        };
        (0..self.seen.len()).find(is_last_of_thread).map(|index| index + 1)
    }
}
