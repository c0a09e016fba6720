//! Reading the text form.

use std::sync::LazyLock;

use regex::Regex;
use rustc_hash::FxHashMap;

use super::directive;
use super::tokens::{self, Statement, Word, parse_number};
use crate::error::Result;
use crate::schedule::Misuse;
use crate::schedule::finding::{Circumstances, Delay, Diagnosis, Finding, Provenance, Witness};
use crate::schedule::model::{
    Answer, Birth, BuildId, Clock, Directive, End, Entry, Header, Input, Invocation, Module, Place,
    Refusal, SignalInfo, Site, Slice, Source, ThreadId, Turn, Wrapper,
};
use crate::schedule::offset::Offset;
use crate::schedule::outcome::{Ending, Outcome};
use crate::schedule::plain::{Mistake, Span};
use crate::schedule::processes::ProcessChange;
use crate::schedule::signals::signal_number;
use crate::schedule::stored::MAX_THREADS;
use crate::schedule::variables::VariableDigest;
use crate::schedule::version::{Feature, Version};
use crate::schedule::{Freedom, Need, Withheld};

type Read<T> = Result<T, Mistake>;

/// Tells the text form from a step list.
pub fn looks_like_text(text: &str) -> bool {
    static MARK: LazyLock<Option<Regex>> = LazyLock::new(|| {
        Regex::new(r"(?im)^[\s\[({]*(prep-gdb\s+schedule\s+\d|thread[\s,]+-?\d+[\s,]+[a-z])").ok()
    });
    MARK.as_ref().is_some_and(|mark| mark.is_match(text))
}

/// A first line that makes no sense is a title, unless it looks like a statement with a mistake.
fn could_be_title(line: &str) -> bool {
    !looks_like_text(line) && !["until", " to its ", "="].iter().any(|mark| line.contains(mark))
}

/// Hands each entry to `emit`, in order.
pub fn parse<'a>(lines: impl Iterator<Item = Span<'a>>, emit: &mut dyn FnMut(Entry)) -> Read<()> {
    let mut reader = TextReader {
        emit,
        open: None,
        modules: FxHashMap::default(),
        sites: FxHashMap::default(),
        threads: 1,
        stage: Section::Title,
        version: Version::V1,
    };
    for line in lines {
        let read = tokens::statements(line).and_then(|all| {
            all.into_iter().try_for_each(|words| reader.statement(Statement::new(words)))
        });
        match read {
            Err(_) if reader.stage == Section::Title && could_be_title(line.text) => {
                (reader.stage, reader.open) = (Section::Header, None)
            }
            other => other?,
        }
    }
    reader.push(None);
    Ok(())
}

#[derive(Clone, Copy, PartialEq, Eq)]
enum Section {
    Title,
    Header,
    Body,
    Ended,
}

struct TextReader<'a> {
    emit: &'a mut dyn FnMut(Entry),
    /// The last entry, which the statements that follow may add to.
    open: Option<Entry>,
    modules: FxHashMap<Vec<u8>, u32>,
    sites: FxHashMap<Vec<u8>, u32>,
    threads: u32,
    stage: Section,
    version: Version,
}

fn thread_number(word: &Word) -> Read<ThreadId> {
    let number = word.number().ok().filter(|number| (1..=MAX_THREADS).contains(number));
    number.map(ThreadId).ok_or_else(|| word.unexpected("a thread number (here main is 1)"))
}

fn thread_value(statement: &mut Statement, key: &str) -> Read<Option<ThreadId>> {
    statement.value(key).map(|word| thread_number(&word)).transpose()
}

fn define(labels: &mut FxHashMap<Vec<u8>, u32>, label: &Word) -> Read<()> {
    match labels.insert(label.bytes.clone(), labels.len() as u32) {
        Some(_) => Err(label.span.mistake(format!("{} is defined twice", label.span.quoted()))),
        None => Ok(()),
    }
}

fn module(path: Vec<u8>, statement: &mut Statement) -> Read<Module> {
    let id = BuildId(statement.value("id").map(|word| word.hex()).transpose()?.unwrap_or_default());
    Ok(Module { path, id, bias: statement.or_zero("bias")? })
}

fn invocation(statement: &mut Statement) -> Read<Invocation> {
    let file = module(statement.next("a path")?.bytes, statement)?;
    Ok(Invocation { file, arguments: arguments(statement) })
}

fn arguments(statement: &mut Statement) -> Vec<Vec<u8>> {
    std::iter::from_fn(|| statement.value("argument")).map(|word| word.bytes).collect()
}

impl TextReader<'_> {
    fn push(&mut self, entry: Option<Entry>) {
        if let Some(finished) = std::mem::replace(&mut self.open, entry) {
            (self.emit)(finished);
        }
    }

    fn statement(&mut self, mut statement: Statement) -> Read<()> {
        let keyword = statement.next("a keyword such as `thread`")?;
        if self.stage == Section::Ended {
            return Err(keyword
                .span
                .mistake("nothing can follow the outcome; delete the `outcome` line to go on"));
        }
        let s = &mut statement;
        let entry = match keyword.text().to_ascii_lowercase().as_str() {
            "prep-gdb" => {
                s.skip("schedule");
                let version = s.next("a format version")?;
                let latest = Version::LATEST as u8;
                self.version = Version::numbered(version.number()?).ok_or_else(|| {
                    version.span.mistake(format!(
                        "this is from a later prep-gdb; this one reads up to version {latest}"
                    ))
                })?;
                None
            }
            "refused" | "variables" | "found" | "creates" if self.version == Version::V1 => {
                return Err(keyword.span.mistake(format!(
                    "{} needs the first line `prep-gdb schedule 2`",
                    keyword.span.quoted()
                )));
            }
            "needs" if !self.version.has(Feature::Variation) => {
                return Err(keyword.span.mistake(format!(
                    "{} needs the first line `prep-gdb schedule 3`",
                    keyword.span.quoted()
                )));
            }
            "needs" => self.need(&keyword, s).map(|()| None)?,
            "scheduler" | "program" | "wrapper" | "env" | "start" | "refused" | "variables" => {
                self.header(&keyword, s).map(|()| None)?
            }
            "module" => {
                define(&mut self.modules, &s.next("a name")?)?;
                Some(Entry::Module(module(
                    s.value("path").map(|word| word.bytes).unwrap_or_default(),
                    s,
                )?))
            }
            "site" => {
                define(&mut self.sites, &s.next("a name")?)?;
                Some(Entry::Site(self.site(s)?))
            }
            "thread" => Some(self.thread(s)?),
            "creates" => Some(Entry::Created(s.next("a hash")?.number()?)),
            "found" => self.provenance(&keyword, s).map(|()| None)?,
            "diagnosis" => self.diagnosis(&keyword, s).map(|()| None)?,
            "holds" | "in" => self.circumstances(&keyword, s).map(|()| None)?,
            "signal" | "input" | "access" | "waits" => self.detail(&keyword, s).map(|()| None)?,
            "failure" => {
                let mut finding = Finding::default();
                finding.criteria.expect_same_output = s.skip("expect-same-output");
                finding.criteria.expected_exit = s.or_zero("expect-exit")?;
                finding.criteria.fail_on_output = s.value("output").map(|word| word.text());
                Some(Entry::Finding(Box::new(finding)))
            }
            "outcome" => {
                Some(Entry::Ending(Ending { outcome: outcome(s)?, check: s.number("check")? }))
            }
            _ => return Err(keyword.unexpected("a keyword such as `thread`")),
        };
        statement.finish()?;
        self.stage = match entry {
            Some(Entry::Ending(_)) => Section::Ended,
            None if self.stage != Section::Body => Section::Header,
            _ => Section::Body,
        };
        if entry.is_some() {
            self.push(entry);
        }
        Ok(())
    }

    fn header(&mut self, keyword: &Word, s: &mut Statement) -> Read<()> {
        let open = if self.stage == Section::Body {
            None
        } else {
            Some(self.open.get_or_insert(Entry::Header(Box::default())))
        };
        let Some(Entry::Header(header)) = open else {
            return Err(keyword.span.mistake(format!(
                "{} must come before the modules and threads",
                keyword.span.quoted()
            )));
        };
        let Header { scheduler, seed, program, wrapper, environment, start } = &mut **header;
        start.version = self.version;
        if keyword.is("scheduler") {
            (*scheduler, *seed) = (s.next("a name")?.text(), s.number("seed")?);
        } else if keyword.is("program") {
            *program = invocation(s)?;
        } else if keyword.is("wrapper") {
            *wrapper = Some(Wrapper { invocation: invocation(s)?, execs: s.or_zero("execs")? });
        } else if keyword.is("refused") {
            let call = s.next("the number of a system call")?.number()?;
            start.refused.push(Refusal { call, errno: s.or_zero("errno")? });
        } else if keyword.is("variables") {
            while let Some(word) = s.value("data") {
                let bytes = word.hex()?;
                let (digests, []) = bytes.as_chunks() else {
                    return Err(word.unexpected("six bytes for each variable"));
                };
                start.variables.extend(digests.iter().copied().map(VariableDigest::from_bytes));
            }
        } else if keyword.is("env") {
            environment.push(s.next("\"NAME=value\", in quotes")?.bytes);
        } else {
            (start.pid, start.parent) = (s.or_zero("pid")?, s.or_zero("parent")?);
            (start.stack_limit, start.stack_room) =
                (s.or_zero("stack-limit")?, s.or_zero("stack-room")?);
            (start.ignored_signals, start.stdin_file) =
                (s.or_zero("ignored-signals")?, s.number("stdin-file")?);
            start.live_children = s.or_zero::<u8>("live-children")? != 0;
            if self.version.has(Feature::Variation) {
                start.addresses = s.or_zero("addresses")?;
            }
            start.descriptors =
                std::iter::from_fn(|| s.number("descriptor").transpose()).collect::<Read<_>>()?;
            if let Some(word) = s.value("random") {
                start.random = word.hex()?.try_into().map_err(|_| word.unexpected("16 bytes"))?;
            }
        }
        Ok(())
    }

    fn place(&self, s: &mut Statement, key: &str) -> Read<Place> {
        let Some(word) = s.value(key) else { return Ok(Place::default()) };
        let text = word.text();
        let place = match text.rsplit_once('+') {
            Some((module, offset)) => {
                self.modules.get(module.as_bytes()).map(|&index| (Some(index), offset))
            }
            None => Some((None, text.as_str())),
        };
        let place = place.and_then(|(module, offset)| {
            Some(Place { module, offset: Offset(parse_number(offset)?) })
        });
        place.ok_or_else(|| {
            word.unexpected("an address, or MODULE+OFFSET with a module that is defined above")
        })
    }

    fn site(&self, s: &mut Statement) -> Read<Site> {
        Ok(Site {
            place: self.place(s, "address")?,
            source: Source {
                function: s.text("function"),
                file: s.text("file"),
                line: s.or_zero("line")?,
                fingerprint: s.or_zero("text")?,
            },
            frame: self.place(s, "frame")?,
            operation: s.text("operation"),
            variable: s.text("variable"),
            within: Source {
                function: s.text("within-function"),
                file: s.text("within-file"),
                line: s.or_zero("within-line")?,
                fingerprint: 0,
            },
        })
    }

    fn thread(&mut self, s: &mut Statement) -> Read<Entry> {
        let number = s.next("a thread number")?;
        let (thread, verb) = (thread_number(&number)?, s.next("`until` or `to its end`")?);
        let hits = |s: &mut Statement| match s.value("hits") {
            Some(word) => word
                .number()
                .ok()
                .filter(|&hits| hits > 0)
                .ok_or_else(|| word.unexpected("a count from 1")),
            None => Ok(1),
        };
        let end = match verb.text().to_ascii_lowercase().as_str() {
            "created" => {
                let parent = thread_value(s, "parent")?.unwrap_or(ThreadId::MAIN);
                self.threads += 1;
                if thread.0 != self.threads || parent >= thread {
                    return Err(number.span.mistake(format!(
                        "the next thread to be created is {}, by an earlier one",
                        self.threads
                    )));
                }
                return Ok(Entry::Birth(Birth { parent, function: s.text("function") }));
            }
            "forked" if self.version.has(Feature::Processes) => {
                return Ok(Entry::Process(thread, ProcessChange::Forked));
            }
            "ended" if self.version.has(Feature::Processes) => {
                return Ok(Entry::Process(thread, ProcessChange::Ended(outcome(s)?)));
            }
            "executed" if self.version.has(Feature::Processes) => {
                let label = s.next("the name of a module")?;
                let module = *self
                    .modules
                    .get(&label.bytes)
                    .ok_or_else(|| label.unexpected("a module that is defined above"))?;
                return Ok(Entry::Process(
                    thread,
                    ProcessChange::Executed { module, arguments: arguments(s) },
                ));
            }
            "preempted" => End::Reached { hits: hits(s)? },
            "split" => End::Split { hits: hits(s)? },
            "resembling" => End::Resembling { state: s.or_zero("state")? },
            "calling" => End::BeforeCall,
            "blocked" => End::Blocked,
            "spinning" => End::Spinning,
            "exited" => End::Exited,
            "finished" => End::Finished,
            _ => {
                return Ok(Entry::Turn(Turn::Directive(Directive {
                    thread,
                    until: directive::parse(&verb, s)?,
                })));
            }
        };
        s.skip("at");
        let label = s.next("the name of a site")?;
        Ok(Entry::Turn(Turn::Slice(Slice {
            thread,
            site: *self
                .sites
                .get(&label.bytes)
                .ok_or_else(|| label.unexpected("a site that is defined above"))?,
            timed_out: s.skip("after-time-out"),
            woken_by: thread_value(s, "woken-by")?,
            signal: None,
            inputs: Vec::new(),
            span: Clock { calls: s.or_zero("calls")?, ticks: s.or_zero("ticks")? },
            end,
            check: s.number::<u32>("check")?.map(|check| check & 0xff_ffff),
            occurrence: s.number("occurrence")?,
            seconds: s.or_zero("seconds")?,
        })))
    }

    fn provenance(&mut self, keyword: &Word, s: &mut Statement) -> Read<()> {
        let confirmed = !s.skip("unconfirmed") && s.skip("confirmed");
        let shrunk = !s.skip("unshrunk") && s.skip("shrunk");
        let mut provenance = Provenance { confirmed, shrunk, ..Provenance::default() };
        for kind in Freedom::ALL {
            provenance.variation[kind] = s.or_zero(kind.name())?;
        }
        if let Some(nanoseconds) = s.number("delay")? {
            let thread = thread_value(s, "thread")?.unwrap_or(ThreadId::MAIN);
            provenance.delay = Some(Delay { thread, nanoseconds, source: self.site(s)?.source });
        }
        self.finding(keyword)?.provenance = Some(provenance);
        Ok(())
    }

    fn need(&mut self, keyword: &Word, s: &mut Statement) -> Read<()> {
        let name = s.next("a kind")?;
        let kind = Freedom::named(&name.text())
            .ok_or_else(|| name.unexpected("a kind that `--vary` takes"))?;
        let need = Need { kind, text: s.next("a phrase, in quotes")?.text() };
        self.finding(keyword)?.provenance.get_or_insert_default().needs.push(need);
        Ok(())
    }

    /// The failure above a statement.
    fn finding(&mut self, keyword: &Word) -> Read<&mut Finding> {
        match &mut self.open {
            Some(Entry::Finding(finding)) => Ok(finding),
            _ => Err(keyword
                .span
                .mistake(format!("{} belongs to no failure", keyword.span.quoted()))),
        }
    }

    fn diagnosis(&mut self, keyword: &Word, s: &mut Statement) -> Read<()> {
        self.finding(keyword)?.diagnosis = Diagnosis {
            kind: s.text("kind"),
            summary: s.text("summary"),
            is_data_race: s.number::<u8>("data-race")?.map(|number| number > 0),
            ordering: s.text("ordering"),
        };
        Ok(())
    }

    fn circumstances(&mut self, keyword: &Word, s: &mut Statement) -> Read<()> {
        let frame = keyword.is("in").then(|| self.site(s)).transpose()?;
        let Some(Witness { circumstances, .. }) = self.finding(keyword)?.pair.last_mut() else {
            return Err(keyword
                .span
                .mistake(format!("{} belongs to no access", keyword.span.quoted())));
        };
        match frame {
            Some(frame) => circumstances.stack.push(frame.source),
            None => circumstances
                .locks
                .get_or_insert_default()
                .extend(std::iter::from_fn(|| s.value("lock")).map(|word| word.text())),
        }
        Ok(())
    }

    /// A statement that adds to the slice or the failure above it.
    fn detail(&mut self, keyword: &Word, s: &mut Statement) -> Read<()> {
        let witness = if keyword.is("access") || keyword.is("waits") {
            let thread = thread_value(s, "thread")?.unwrap_or(ThreadId::MAIN);
            let mut circumstances = Circumstances::default();
            if keyword.is("access") {
                (circumstances.switch, circumstances.round) =
                    (s.or_zero("switch")?, s.or_zero("round")?);
                circumstances.name = s.text("name");
            }
            Some(Witness {
                thread,
                holder: thread_value(s, "holder")?,
                site: self.site(s)?,
                circumstances,
            })
        } else {
            None
        };
        match (&mut self.open, witness) {
            (Some(Entry::Finding(finding)), Some(witness)) if keyword.is("access") => {
                finding.pair.push(witness)
            }
            (Some(Entry::Finding(finding)), Some(witness)) => finding.waits.push(witness),
            (Some(Entry::Turn(Turn::Slice(slice))), None) if keyword.is("input") => {
                slice.inputs.push(input(s)?)
            }
            (Some(Entry::Turn(Turn::Slice(slice))), None) => {
                let name = s.next("a signal")?;
                let number = signal_number(&name.text().to_ascii_uppercase())
                    .ok_or_else(|| name.unexpected("a signal such as SIGUSR1"))?;
                let code = s.next("a code")?.number()?;
                slice.signal = Some(SignalInfo {
                    number,
                    code,
                    fields: [s.next("a number")?.number()?, s.next("a number")?.number()?],
                });
            }
            _ => {
                return Err(keyword.span.mistake(format!(
                    "{} belongs to no recorded slice or failure",
                    keyword.span.quoted()
                )));
            }
        }
        Ok(())
    }
}

fn input(s: &mut Statement) -> Read<Input> {
    let (call, kind) = (s.next("the number of a call")?.number()?, s.next("a kind of input")?);
    let data = |s: &mut Statement| {
        std::iter::from_fn(|| s.value("data")).map(|word| word.hex()).collect::<Read<Vec<_>>>()
    };
    let answer = match kind.text().to_ascii_lowercase().as_str() {
        "fed" => Answer::Fed { result: s.next("a result")?.number()?, data: data(s)? },
        "stdin" => Answer::Stream(s.next("text")?.bytes),
        "random" => Answer::Random(data(s)?.concat()),
        "live" => Answer::Live(s.next("a result")?.number()?),
        "blocked" => Answer::Blocked,
        "spurious" => Answer::Spurious,
        "withheld" => {
            let loads = s.next("a number of loads")?.number()?;
            let addresses =
                std::iter::from_fn(|| s.number("at").transpose()).collect::<Read<Vec<u64>>>()?;
            let stores = addresses.into_iter().zip(data(s)?).collect();
            Answer::Withheld(Withheld { stores, loads, text: s.text("text") })
        }
        "digest" => Answer::Digest(s.next("a hash")?.number()?),
        "file" => Answer::File(s.next("a fingerprint")?.number()?),
        "clocks" => {
            let mut differences = Vec::new();
            while let Some(seconds) = s.optional() {
                differences.push((seconds.number()?, s.next("a number")?.number()?));
            }
            Answer::Batch(differences)
        }
        _ => {
            return Err(kind.unexpected(
                "fed, stdin, random, live, blocked, file, clocks, digest, spurious or withheld",
            ));
        }
    };
    Ok(Input { call, answer })
}

fn outcome(s: &mut Statement) -> Read<Outcome> {
    let kind = s.next("a kind of outcome")?;
    let plain = [Outcome::Deadlock, Outcome::Timeout, Outcome::Stopped, Outcome::Diverged];
    match plain.into_iter().chain(Misuse::ALL.map(Outcome::Misuse)).find(|outcome| kind.is(outcome.kind())) {
        Some(outcome) => Ok(outcome),
        None if kind.is("exit") => Ok(Outcome::Exit(s.next("a status")?.number()?)),
        None if kind.is("signal") => Ok(Outcome::Signal(s.next("a signal's number")?.number()?)),
        None => Err(kind.unexpected("exit, signal, deadlock, timeout, stopped, diverged, use-after-free, double-free or use-after-return")),
    }
}
