//! Following a turn that says where to stop: `thread 2 until queue.c:58, the third time`.

use crate::engine::{Choice, Decision, Point, Policy, SliceView, View};
use crate::error::Result;
use crate::model::{Awaited, MemoryId};
use crate::policy::RoundRobin;
use crate::schedule::{Directive, End, Slice, Until};

/// A thread that sleeps this often on its way to a line is polling for another.
const MAX_SLEEPS: u32 = 10_000;

#[derive(Clone)]
pub struct Scripted {
    pub directive: Directive,
    watched: Vec<u64>,
    /// The memory in which the place was last looked up, and how many modules that had.
    modules: (MemoryId, usize),
    arrivals: u64,
    sleeps: u32,
    started: bool,
    done: bool,
    round_robin: RoundRobin,
}

/// What runs next, nothing if the turn is over, or why it cannot be followed.
pub type Next = Result<Option<Choice>, String>;

impl Scripted {
    pub fn new(directive: Directive) -> Self {
        Self {
            directive,
            watched: Vec::new(),
            modules: Default::default(),
            arrivals: 0,
            sleeps: 0,
            started: false,
            done: false,
            round_robin: RoundRobin::default(),
        }
    }

    pub fn is_done(&self) -> bool {
        self.done
    }

    /// Why the thread has not got there.
    pub fn shortfall(&self, what_happened: &str) -> String {
        match &self.directive.until {
            Until::Line { file, .. } if self.watched.is_empty() => {
                format!("no loaded module has debug information for {file}; {what_happened}")
            }
            Until::Function { name, .. } if self.watched.is_empty() => {
                format!("no loaded module has a function {name}; {what_happened}")
            }
            Until::Line { .. } | Until::Function { .. } => {
                format!("{what_happened}, having been there {} time(s)", self.arrivals)
            }
            _ => what_happened.to_owned(),
        }
    }

    pub fn choose(&mut self, view: &mut View) -> Result<Next> {
        let Directive { thread, until } = &self.directive;
        if self.done {
            return Ok(Ok(None));
        }
        view.refresh(true)?;
        let Some(state) = view.threads().get(thread.index()) else {
            // The threads that there are run until it has been created.
            let first = view.runnable().next();
            return Ok(match first.is_some() || view.next_deadline().is_some() {
                true => Ok(Some(first.map_or(Choice::Idle, Choice::Run))),
                false => Err(format!("thread {thread} does not exist, and the others are blocked")),
            });
        };
        let is_open_ended = matches!(until, Until::Blocks | Until::Ends);
        if state.has_exited() {
            return Ok(if is_open_ended { Ok(None) } else { Err(self.shortfall("it has exited")) });
        }
        let wait = state.wait().filter(|_| !view.can_run(*thread));
        let is_outside = wait.is_some_and(|wait| wait.what == Awaited::Retry);
        Ok(match wait.map(|wait| wait.deadline) {
            None => Ok(Some(Choice::Run(*thread))),
            Some(deadline) if *until == Until::Blocks && (self.started || deadline.is_none()) => {
                Ok(None)
            }
            Some(_) if *until == Until::Ends => Ok(Some(self.round_robin.choose(view)?)),
            Some(Some(_)) if self.sleeps < MAX_SLEEPS => {
                self.sleeps += 1;
                Ok(Some(Choice::Run(*thread)))
            }
            Some(_) if is_outside => Ok(Some(Choice::Idle)),
            Some(_) => {
                let what =
                    view.blockage(*thread).map(|blockage| blockage.to_string()).unwrap_or_default();
                let at = view.site(*thread)?.source;
                Err(self.shortfall(&format!("it waits for {what} at {at}")))
            }
        })
    }

    fn look_up(&mut self, view: &mut View) -> Result<Result<(), String>> {
        if std::mem::replace(
            &mut self.modules,
            (view.current_memory(), view.space().modules().len()),
        ) == self.modules
        {
            return Ok(Ok(()));
        }
        let addresses = match &self.directive.until {
            Until::Line { file, line, .. } => match view.space().line_addresses(file, *line) {
                Some(none) if none.is_empty() => {
                    return Ok(Err(format!("there is no code at {file}:{line}")));
                }
                found => found.unwrap_or_default(),
            },
            Until::Function { name, .. } => view.space().function_addresses(name),
            _ => Vec::new(),
        };
        addresses.iter().try_for_each(|&address| view.watch(address))?;
        self.watched.extend(addresses);
        Ok(Ok(()))
    }

    pub fn review(
        &mut self,
        view: &mut SliceView,
        point: Point,
    ) -> Result<Result<Decision, String>> {
        let thread = self.directive.thread;
        if view.current() != Some(thread) {
            let wanted =
                matches!(point, Point::AfterCall(_)) && view.can_run(thread) && !self.started;
            return Ok(Ok(if wanted {
                Decision::Switch
            } else {
                self.round_robin.review(view, point)?
            }));
        }
        self.started = true;
        if let Err(why) = self.look_up(view)? {
            return Ok(Err(why));
        }
        match self.directive.until {
            Until::Ends => return self.round_robin.review(view, point).map(Ok),
            Until::Line { times, .. } | Until::Function { times, .. } => {
                self.arrivals += u64::from(
                    matches!(point, Point::Watch(address) if self.watched.contains(&address)),
                );
                self.done = self.arrivals == times;
            }
            Until::Address { address, blocks } => {
                let ticks = view.clock().ticks;
                if ticks > blocks {
                    return Ok(Err(format!("it ran block {ticks} without coming to that address")));
                }
                view.set_deadline(Some(blocks.max(ticks + 1)));
                if ticks == blocks && self.watched.is_empty() {
                    self.watched.push(address);
                    view.watch(address)?;
                }
                self.done = point == Point::Watch(address);
            }
            Until::Blocks | Until::Step => {}
        }
        if view.live().len() > 1 {
            view.look_for_spins();
        }
        Ok(Ok(if self.done { Decision::Switch } else { Decision::Go }))
    }

    pub fn closed(&mut self, slice: &Slice) {
        let own = slice.thread == self.directive.thread;
        self.done |= match self.directive.until {
            Until::Blocks => own && !slice.end.is_preemption(),
            Until::Ends => (own && slice.end == End::Exited) || slice.end == End::Finished,
            _ => false,
        };
    }

    pub fn withdraw(&mut self, view: &mut View) -> Result<()> {
        self.modules = Default::default();
        view.unwatch_everywhere(&self.watched)
    }
}
