//! Bookmarks and checkpoints: the moments that the user has marked, on the schedule or in an experiment.

use std::rc::Rc;

use super::branches::Branches;
use super::landmarks::Landmark;
use super::run::Moment;
use super::timeline::{Stop, StopCause};
use crate::error::{Error, Result};
use crate::schedule::{Schedule, ThreadId};

/// GDB has two names for the same thing, and numbers each kind by itself.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum MarkKind {
    Bookmark,
    Checkpoint,
}

impl MarkKind {
    fn name(self) -> &'static str {
        match self {
            Self::Bookmark => "bookmark",
            Self::Checkpoint => "checkpoint",
        }
    }
}

pub enum MarkCommand<'a> {
    Set(MarkKind),
    Go(MarkKind),
    List(MarkKind),
    Delete(MarkKind, &'a str),
}

impl<'a> MarkCommand<'a> {
    /// `None` for any other command.
    pub fn of(word: &str, argument: &'a str) -> Option<Self> {
        let (first, rest) = argument.split_once(' ').unwrap_or((argument, ""));
        let kinds = [MarkKind::Bookmark, MarkKind::Checkpoint];
        let named =
            |name: &str| kinds.into_iter().find(|kind| kind.name() == name.trim_end_matches('s'));
        match word {
            "goto-bookmark" => Some(Self::Go(MarkKind::Bookmark)),
            "restart" => Some(Self::Go(MarkKind::Checkpoint)),
            "info" => named(first).map(Self::List),
            "delete" => named(first).map(|kind| Self::Delete(kind, rest.trim())),
            _ => named(word).map(Self::Set),
        }
    }
}

#[derive(Clone)]
pub(super) struct Mark {
    kind: MarkKind,
    number: u64,
    moment: Option<Moment>,
    thread: ThreadId,
    place: String,
    /// The experiments that it lies in: the switch at which each begins, its history, and its next thread.
    path: Vec<(u64, Rc<Schedule>, Option<ThreadId>)>,
    is_deleted: bool,
}

impl Branches<'_> {
    /// Marks where the timeline stands, with the thread that the user looks at. Returns what to tell them.
    pub fn mark(&mut self, kind: MarkKind, thread: ThreadId) -> Result<String> {
        let moment = Some(self.timeline().return_here()?);
        let run = self.timeline().run()?;
        let thread = if run.has_thread(thread) { thread } else { run.thread() };
        let place = format!("thread {thread} at {}", run.engine.site(thread)?.source);
        let number = 1 + self.marks.iter().filter(|mark| mark.kind == kind).count() as u64;
        let path = self
            .experiments
            .iter()
            .map(|(from, own)| (*from, Rc::clone(&own.schedule), own.experiment.flatten()));
        let said = format!("Saved {} {number}: {place}.\n", kind.name());
        self.marks.push(Mark {
            kind,
            number,
            moment,
            thread,
            place,
            path: path.collect(),
            is_deleted: false,
        });
        Ok(said)
    }

    fn index_of(&self, kind: MarkKind, number: &str) -> Result<usize> {
        let is_it = |mark: &Mark| {
            mark.kind == kind && !mark.is_deleted && number.parse() == Ok(mark.number)
        };
        let name = kind.name();
        let unknown =
            || Error::new(format!("There is no {name} `{number}`. `info {name}s` lists them."));
        self.marks.iter().position(is_it).ok_or_else(unknown)
    }

    /// What follows `goto-bookmark` or `restart`.
    pub fn marked(&self, kind: MarkKind, word: &str) -> Result<Landmark> {
        match word {
            "start" | "begin" => Ok(Landmark::Switch(0)),
            "end" => Ok(Landmark::End),
            number => self.index_of(kind, number).map(Landmark::Mark),
        }
    }

    pub fn unmark(&mut self, kind: MarkKind, number: &str) -> Result<()> {
        self.index_of(kind, number).map(|index| self.marks[index].is_deleted = true)
    }

    pub fn list_marks(&self, kind: MarkKind) -> String {
        let own = self.marks.iter().filter(|mark| mark.kind == kind && !mark.is_deleted);
        let lines =
            String::from_iter(own.map(|mark| format!("{:>3}  {}\n", mark.number, mark.place)));
        if lines.is_empty() { format!("No {}s.\n", kind.name()) } else { lines }
    }

    pub(super) fn go_to_mark(&mut self, index: usize) -> Result<Stop> {
        let (Mark { moment, thread, path, .. }, shown) =
            (self.marks[index].clone(), self.present().shown);
        let pairs = self.experiments.iter().zip(&path);
        let common = pairs
            .take_while(|((_, own), (_, marked, _))| Rc::ptr_eq(&own.schedule, marked))
            .count();
        self.experiments.truncate(common);
        for (from, history, next) in path.into_iter().skip(common) {
            self.branch_off(from, history, next, shown);
        }
        let timeline = self.timeline();
        timeline.start()?;
        timeline.here = moment;
        timeline.return_here().and_then(|_| timeline.stop(StopCause::Arrived, Some(thread)))
    }
}
