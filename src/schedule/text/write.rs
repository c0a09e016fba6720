//! Writing the text form.

use std::fmt::{Display, Write};

use rustc_hash::FxHashMap;

use super::directive::ordinal;
use super::tokens::quote;
use crate::schedule::finding::{Circumstances, Diagnosis, Finding};
use crate::schedule::model::{
    Answer, BuildId, End, Entry, Header, Input, Invocation, Module, Place, Site, Slice, ThreadId,
    Turn, Until,
};
use crate::schedule::outcome::{Ending, Outcome};
use crate::schedule::processes::ProcessChange;
use crate::schedule::signals::signal_name;
use crate::schedule::version::Version;

/// Turns entries into lines, one entry at a time.
#[derive(Default)]
pub struct Writer {
    text: String,
    modules: Vec<String>,
    sites: Vec<String>,
    /// How many times each label has been given out.
    taken: FxHashMap<String, u32>,
    threads: u32,
}

/// What follows `thread N`.
pub fn describe_until(until: &Until) -> String {
    let counted = |place: String, times: u64| match times {
        1 => format!("until {place}"),
        _ => format!("until {place}, the {} time", ordinal(times)),
    };
    match until {
        Until::Step => "step".to_owned(),
        Until::Line { file, line, times } => {
            counted(format!("{}:{line}", quote(file.as_bytes())), *times)
        }
        Until::Function { name, times } => {
            counted(format!("function {}", quote(name.as_bytes())), *times)
        }
        Until::Blocks => "until it blocks".to_owned(),
        Until::Ends => "to its end".to_owned(),
        Until::Address { address, blocks } => format!("until address {address:#x} blocks={blocks}"),
    }
}

impl Writer {
    pub fn first_line(version: Version) -> String {
        format!("prep-gdb schedule {}\n", version as u8)
    }

    pub fn lines(&mut self, entry: &Entry) -> String {
        match entry {
            Entry::Header(header) => self.header(header),
            Entry::Module(module) => {
                let label = self.label("module", &module.name());
                self.word(format_args!("module {label} path={}", quote(&module.path)));
                self.identity(module);
                self.modules.push(label);
            }
            Entry::Site(site) => {
                let label = match site.source.line {
                    0 => self.label("site", &site.source.function),
                    line => self.label("site", &format!("{}:{line}", site.source.file)),
                };
                self.word(format_args!("site {label}"));
                self.site(site);
                self.sites.push(label);
            }
            Entry::Birth(birth) => {
                self.threads += 1;
                self.word(format!("thread {} created parent={}", self.threads + 1, birth.parent));
                self.string("function", &birth.function);
            }
            Entry::Process(thread, change) => self.process(*thread, change),
            Entry::Created(path) => self.word(format_args!("creates {path:#x}")),
            Entry::Turn(Turn::Slice(slice)) => self.slice(slice),
            Entry::Turn(Turn::Directive(turn)) => {
                self.word(format_args!("thread {} {}", turn.thread, describe_until(&turn.until)))
            }
            Entry::Finding(finding) => self.finding(finding),
            Entry::Ending(ending) => self.ending(ending),
        }
        std::mem::take(&mut self.text) + "\n"
    }

    fn word(&mut self, word: impl Display) {
        let _ = write!(self.text, "{word}");
    }

    /// Zero, like an empty string, is the default and is left out.
    fn number<T: Display + Default + PartialEq>(&mut self, key: &str, value: T) {
        self.optional(key, Some(value).filter(|value| *value != T::default()));
    }

    fn optional(&mut self, key: &str, value: Option<impl Display>) {
        if let Some(value) = value {
            self.word(format_args!(" {key}={value}"));
        }
    }

    fn hex(&mut self, key: &str, value: Option<u64>) {
        self.optional(key, value.map(|value| format!("{value:#x}")));
    }

    fn string(&mut self, key: &str, value: &str) {
        self.optional(key, (!value.is_empty()).then(|| quote(value.as_bytes())));
    }

    /// A readable name that nothing else of this kind has.
    fn label(&mut self, kind: &str, name: &str) -> String {
        let tidy = |c: char| if c.is_ascii_alphanumeric() || "._-:/".contains(c) { c } else { '_' };
        let name: String = name.chars().map(tidy).take(80).collect();
        let name = if name.is_empty() { kind.to_owned() } else { name };
        let count = self.taken.entry(format!("{kind} {name}")).or_insert(0);
        *count += 1;
        if *count == 1 { name } else { format!("{name}@{count}") }
    }

    fn identity(&mut self, module: &Module) {
        self.optional("id", (!module.id.0.is_empty()).then_some(&module.id));
        self.hex("bias", Some(module.bias).filter(|&bias| bias != 0));
    }

    fn invocation(&mut self, keyword: &str, invocation: &Invocation) {
        self.word(format_args!("\n{keyword} {}", quote(&invocation.file.path)));
        self.identity(&invocation.file);
        for argument in &invocation.arguments {
            self.optional("argument", Some(quote(argument)));
        }
    }

    fn header(&mut self, header: &Header) {
        self.word(format_args!("scheduler {}", quote(header.scheduler.as_bytes())));
        self.optional("seed", header.seed);
        self.invocation("program", &header.program);
        if let Some(wrapper) = &header.wrapper {
            self.invocation("wrapper", &wrapper.invocation);
            self.number("execs", wrapper.execs);
        }
        for assignment in &header.environment {
            self.word(format_args!("\nenv {}", quote(assignment)));
        }
        let start = &header.start;
        self.word(format_args!(
            "\nstart pid={} parent={} random={}",
            start.pid,
            start.parent,
            BuildId(start.random.into())
        ));
        self.number("stack-limit", start.stack_limit);
        self.number("stack-room", start.stack_room);
        self.hex("ignored-signals", Some(start.ignored_signals).filter(|&set| set != 0));
        start
            .descriptors
            .iter()
            .for_each(|descriptor| self.optional("descriptor", Some(descriptor)));
        self.hex("stdin-file", start.stdin_file);
        self.number("live-children", u8::from(start.live_children));
        self.number("addresses", start.addresses);
        for refusal in &start.refused {
            self.word(format_args!("\nrefused {} errno={}", refusal.call, refusal.errno));
        }
        if !start.variables.is_empty() {
            let bytes = start.variables.iter().flat_map(|digest| digest.to_bytes());
            self.word(format_args!("\nvariables data={}", BuildId(bytes.collect())));
        }
    }

    fn place(&mut self, key: &str, place: Place) {
        let module = place.module.and_then(|index| self.modules.get(index as usize));
        let module = module.map(|label| format!("{label}+")).unwrap_or_default();
        self.optional(
            key,
            (place != Place::default()).then(|| format!("{module}{:#x}", place.offset)),
        );
    }

    fn site(&mut self, site: &Site) {
        self.string("operation", &site.operation);
        self.string("variable", &site.variable);
        self.string("function", &site.source.function);
        self.string("file", &site.source.file);
        self.number("line", site.source.line);
        self.hex("text", Some(site.source.fingerprint.into()).filter(|&hash| hash != 0));
        self.string("within-function", &site.within.function);
        self.string("within-file", &site.within.file);
        self.number("within-line", site.within.line);
        self.place("address", site.place);
        self.place("frame", site.frame);
    }

    fn slice(&mut self, slice: &Slice) {
        let (verb, key, detail) = match slice.end {
            End::Reached { hits } => ("preempted", "hits", Some(hits).filter(|&hits| hits != 1)),
            End::Split { hits } => ("split", "hits", Some(hits).filter(|&hits| hits != 1)),
            End::Resembling { state } => ("resembling", "state", Some(state)),
            End::BeforeCall => ("calling", "", None),
            End::Blocked => ("blocked", "", None),
            End::Spinning => ("spinning", "", None),
            End::Exited => ("exited", "", None),
            End::Finished => ("finished", "", None),
        };
        self.word(format!("thread {} {verb} at {}", slice.thread, self.sites[slice.site as usize]));
        self.word(if slice.timed_out { " after-time-out" } else { "" });
        self.number("calls", slice.span.calls);
        self.number("ticks", slice.span.ticks);
        self.optional(key, detail);
        self.optional("occurrence", slice.occurrence);
        self.optional("woken-by", slice.woken_by);
        self.number("seconds", slice.seconds);
        self.hex("check", slice.check.map(u64::from));
        if let Some(info) = slice.signal {
            let [first, second] = info.fields;
            self.word(format_args!(
                "\n  signal {} {} {first:#x} {second:#x}",
                signal_name(info.number),
                info.code
            ));
        }
        slice.inputs.iter().for_each(|input| self.input(input));
    }

    fn input(&mut self, input: &Input) {
        self.word(format_args!("\n  input {} ", input.call));
        match &input.answer {
            Answer::Fed { result, data } => {
                self.word(format_args!("fed {result}"));
                data.iter().for_each(|bytes| self.optional("data", Some(BuildId(bytes.clone()))));
            }
            Answer::Stream(bytes) => self.word(format_args!("stdin {}", quote(bytes))),
            Answer::Random(bytes) => {
                self.word(format_args!("random data={}", BuildId(bytes.clone())))
            }
            Answer::Live(value) => self.word(format_args!("live {value}")),
            Answer::Blocked => self.word("blocked"),
            Answer::Spurious => self.word("spurious"),
            Answer::Withheld(withheld) => {
                self.word(format_args!("withheld {}", withheld.loads));
                for (address, bytes) in &withheld.stores {
                    self.word(format_args!(" at={address:#x} data={}", BuildId(bytes.clone())));
                }
                self.string("text", &withheld.text);
            }
            Answer::Digest(digest) => self.word(format_args!("digest {digest:#x}")),
            Answer::File(fingerprint) => self.word(format_args!("file {fingerprint:#x}")),
            Answer::Batch(differences) => {
                self.word("clocks");
                differences
                    .iter()
                    .for_each(|(seconds, rest)| self.word(format_args!(" {seconds} {rest}")));
            }
        }
    }

    fn finding(&mut self, finding: &Finding) {
        self.word("failure");
        self.word(if finding.criteria.expect_same_output { " expect-same-output" } else { "" });
        self.number("expect-exit", finding.criteria.expected_exit);
        self.optional(
            "output",
            finding.criteria.fail_on_output.as_ref().map(|pattern| quote(pattern.as_bytes())),
        );
        if let Some(provenance) = &finding.provenance {
            self.word("\n  found");
            self.word(if provenance.confirmed { " confirmed" } else { " unconfirmed" });
            self.word(if provenance.shrunk { " shrunk" } else { " unshrunk" });
            if let Some(delay) = &provenance.delay {
                self.word(format_args!(" delay={} thread={}", delay.nanoseconds, delay.thread));
                self.site(&Site { source: delay.source.clone(), ..Site::default() });
            }
            provenance
                .variation
                .kinds()
                .for_each(|kind| self.number(kind.name(), provenance.variation[kind]));
            for need in &provenance.needs {
                self.word(format_args!(
                    "\n  needs {} {}",
                    need.kind.name(),
                    quote(need.text.as_bytes())
                ));
            }
        }
        let diagnosis = &finding.diagnosis;
        if *diagnosis != Diagnosis::default() {
            self.word("\n  diagnosis");
            self.string("kind", &diagnosis.kind);
            self.string("summary", &diagnosis.summary);
            self.optional("data-race", diagnosis.is_data_race.map(u8::from));
            self.string("ordering", &diagnosis.ordering);
        }
        for (keyword, witnesses) in [("access", &finding.pair), ("waits", &finding.waits)] {
            for witness in witnesses {
                self.word(format_args!("\n  {keyword} thread={}", witness.thread));
                self.optional("holder", witness.holder);
                self.site(&witness.site);
                self.circumstances(&witness.circumstances);
            }
        }
    }

    fn circumstances(&mut self, known: &Circumstances) {
        self.number("switch", known.switch);
        self.number("round", known.round);
        self.string("name", &known.name);
        if let Some(locks) = &known.locks {
            self.word("\n    holds");
            locks.iter().for_each(|lock| self.optional("lock", Some(quote(lock.as_bytes()))));
        }
        for source in &known.stack {
            self.word("\n    in");
            self.site(&Site { source: source.clone(), ..Site::default() });
        }
    }

    fn process(&mut self, thread: ThreadId, change: &ProcessChange) {
        match change {
            ProcessChange::Forked => self.word(format_args!("thread {thread} forked")),
            ProcessChange::Executed { module, arguments } => {
                self.word(format!("thread {thread} executed {}", self.modules[*module as usize]));
                arguments
                    .iter()
                    .for_each(|argument| self.optional("argument", Some(quote(argument))));
            }
            ProcessChange::Ended(outcome) => {
                self.word(format_args!("thread {thread} ended "));
                self.outcome(*outcome);
            }
        }
    }

    fn outcome(&mut self, outcome: Outcome) {
        self.word(outcome.kind());
        if let Outcome::Exit(number) | Outcome::Signal(number) = outcome {
            self.word(format_args!(" {number}"));
        }
    }

    fn ending(&mut self, ending: &Ending) {
        self.word("outcome ");
        self.outcome(ending.outcome);
        self.hex("check", ending.check);
    }
}
