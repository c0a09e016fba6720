//! The user's breakpoints. Ours use up GDB's numbers, so the user's are numbered apart, from 1.

use std::sync::LazyLock;

use regex::{Captures, Regex};
use rustc_hash::FxHashMap;

use super::{Debugger, Done, refuse};
use crate::mi::{Command, Fields, Record};

/// One of the user's breakpoints or watchpoints.
pub(super) struct UsersTrap {
    pub shown: u32,
    pub row: Fields,
    /// For a watchpoint, an expression for what it watches that needs no frame.
    pub watched: Option<String>,
}

impl UsersTrap {
    /// GDB's number for it.
    pub(super) fn number(&self) -> u32 {
        number_of(&self.row)
    }
}

#[derive(Default)]
pub(super) struct Breakpoints {
    /// GDB's number for each of the user's, from 1.
    numbers: Vec<u32>,
    commands: FxHashMap<u32, Vec<String>>,
    /// For a watchpoint, an expression that needs no frame.
    pub(super) by_address: FxHashMap<u32, String>,
    /// GDB deletes these when their thread exits, and going back must bring them back.
    of_threads: Vec<Fields>,
    /// As they were when the program was last ended.
    remembered: Vec<Fields>,
}

pub(super) fn number_of(breakpoint: &Fields) -> u32 {
    breakpoint.number("number").unwrap_or(0) as u32
}

fn is(breakpoint: &Fields, key: &str, value: &str) -> bool {
    breakpoint.text(key).is_some_and(|found| found == value)
}

impl Breakpoints {
    /// The user's number for one of GDB's.
    pub fn shown(&self, gdb_number: u32) -> u32 {
        self.numbers
            .iter()
            .position(|&number| number == gdb_number)
            .map_or(gdb_number, |index| index as u32 + 1)
    }

    fn in_gdb(&self, shown: u32) -> Done<u32> {
        self.numbers
            .get((shown as usize).wrapping_sub(1))
            .copied()
            .map_or_else(|| refuse(format!("No breakpoint number {shown}.")), Ok)
    }

    pub fn commands(&self, shown: u32) -> Option<Vec<String>> {
        self.commands.get(&shown).cloned()
    }

    /// `2`, `2.1`, `1-3` or `2.1-3`, with GDB's numbers.
    fn translate_word(&self, word: &str) -> Done<String> {
        let (number, rest) =
            word.split_at(word.find(|c: char| !c.is_ascii_digit()).unwrap_or(word.len()));
        let Ok(first) = number.parse::<u32>() else { return Ok(word.to_owned()) };
        let Some(last) = rest.strip_prefix('-').and_then(|last| last.parse::<u32>().ok()) else {
            return Ok(format!("{}{rest}", self.in_gdb(first)?));
        };
        let all: Done<Vec<String>> = (first
            ..=last.max(first).min(first.max(self.numbers.len() as u32)))
            .map(|shown| Ok(self.in_gdb(shown)?.to_string()))
            .collect();
        Ok(all?.join(" "))
    }

    /// Gives a command that names breakpoints GDB's numbers for them.
    pub fn translate_command(&self, name: &str, arguments: &str) -> Done<String> {
        let words: Vec<&str> = arguments.split_whitespace().collect();
        let first = words.first().copied().unwrap_or_default();
        let abbreviates = |whole: &str| !first.is_empty() && whole.starts_with(first);
        let numbered = match name {
            "condition" | "ignore" => {
                usize::from(first.starts_with('-'))..usize::from(first.starts_with('-')) + 1
            }
            "info"
                if abbreviates("breakpoints")
                    || (first.len() > 1 && abbreviates("watchpoints")) =>
            {
                1..words.len()
            }
            "enable" if abbreviates("count") => 2..words.len(),
            "delete" | "disable" | "enable"
                if !first.starts_with(char::is_alphabetic)
                    || ["breakpoints", "once", "delete"].into_iter().any(abbreviates) =>
            {
                0..words.len()
            }
            _ => return Ok(arguments.to_owned()),
        };
        let (mut translated, mut rest) = (String::new(), arguments);
        for (index, word) in words.iter().enumerate().take(numbered.end) {
            translated += &if numbered.contains(&index) {
                self.translate_word(word)?
            } else {
                (*word).to_owned()
            };
            translated.push(' ');
            rest = rest.trim_start()[word.len()..].trim_start();
        }
        Ok(translated + rest)
    }

    /// Gives what GDB has printed about breakpoints the user's numbers for them.
    pub fn translate_output(&self, text: &str) -> String {
        static PATTERNS: LazyLock<[Regex; 3]> = LazyLock::new(|| {
            [r"(?i)\b(?:breakpoint|watchpoint|catchpoint|dprintf)s?(?: number)? \d+(?:(?: \([^)]*\))?(?:,| and)? \d+)*", r"\([^)]*\)|\d+", r"^(\d+)(\.\d+)?( +)"]
                .map(|pattern| Regex::new(pattern).expect("a valid pattern"))
        });
        let [mentions, numbers, row] = &*PATTERNS;
        let shown = |digits: &str| {
            digits
                .parse()
                .map_or_else(|_| digits.to_owned(), |number| self.shown(number).to_string())
        };
        let text = mentions.replace_all(text, |mention: &Captures| {
            numbers.replace_all(&mention[0], |number: &Captures| shown(&number[0])).into_owned()
        });
        if !text.starts_with("Num ") {
            return text.into_owned();
        }
        let (mut table, mut commands) = (String::new(), String::new());
        for line in text.lines() {
            let Some(start) = row.captures(line) else {
                table += &format!("{line}\n");
                continue;
            };
            let (number, width) = (shown(&start[1]), start[0].len());
            let own = number
                .parse()
                .ok()
                .and_then(|number| self.commands.get(&number))
                .filter(|_| start.get(2).is_none());
            table += &std::mem::replace(
                &mut commands,
                own.into_iter()
                    .flatten()
                    .map(|command| format!("        {}\n", command.trim()))
                    .collect(),
            );
            table += &format!(
                "{:<width$}{}\n",
                number + start.get(2).map_or("", |part| part.as_str()),
                &line[width..]
            );
        }
        table + &commands
    }
}

impl Debugger<'_> {
    pub(super) fn list_breakpoints(&self) -> Done<Vec<Fields>> {
        let reply = self.ask(Command::break_list())?;
        let rows = reply.nested("BreakpointTable").into_iter().flat_map(|table| table.rows("body"));
        Ok(rows.filter(|row| !self.gdb().hidden.contains(&number_of(row))).cloned().collect())
    }

    /// The enabled breakpoints, and the watchpoints on something that has an address.
    pub(super) fn users_traps(&self) -> Done<Vec<UsersTrap>> {
        let rows = self
            .list_breakpoints()?
            .into_iter()
            .filter(|row| is(row, "enabled", "y") && !is(row, "type", "dprintf"));
        let trap = |row: Fields| {
            let shown = self.breakpoints.shown(number_of(&row));
            UsersTrap { shown, row, watched: self.breakpoints.by_address.get(&shown).cloned() }
        };
        Ok(rows.map(trap).collect())
    }

    /// Numbers the breakpoints that a command of the user's has made.
    pub(super) fn adopt_breakpoints(&mut self, records: &[Record]) {
        for deleted in records.iter().filter_map(|record| record.event("breakpoint-deleted")) {
            let number = deleted.number("id");
            self.breakpoints.of_threads.retain(|row| row.number("number") != number);
        }
        for created in
            records.iter().filter_map(|record| record.event("breakpoint-created")?.nested("bkpt"))
        {
            self.breakpoints.numbers.push(number_of(created));
            if created.text("thread").is_some() && is(created, "disp", "keep") {
                self.breakpoints.of_threads.push(created.clone());
            }
            if created.text("type").is_some_and(|kind| kind.contains("watchpoint")) {
                // A variable of GDB's keeps the type, and is read through in the same way in any language.
                let (shown, what) = (
                    self.breakpoints.numbers.len() as u32,
                    created.text("what").unwrap_or_default(),
                );
                let what = what.trim_start_matches("-location ");
                if self.ask(Command::evaluate(&format!("$watched_{shown} = &({what})"))).is_ok() {
                    self.breakpoints.by_address.insert(shown, format!("*$watched_{shown}"));
                }
            }
        }
    }

    pub(super) fn set_commands(&mut self, arguments: &str, body: &[String]) -> Done {
        let latest = self.breakpoints.numbers.last().copied();
        let listed =
            self.breakpoints.translate_command("delete", &arguments.replace("$bpnum", ""))?;
        let numbers: Vec<u32> =
            listed.split_whitespace().filter_map(|number| number.parse().ok()).collect();
        let Some(numbers) = Some(numbers)
            .filter(|numbers| !numbers.is_empty())
            .or(latest.map(|latest| vec![latest]))
        else {
            return refuse("No breakpoints specified.");
        };
        for number in numbers {
            self.breakpoints.commands.insert(self.breakpoints.shown(number), body.to_vec());
        }
        Ok(())
    }

    pub(super) fn restore_last_number(&self) -> Done {
        let latest = self.breakpoints.numbers.last();
        latest.map_or(Ok(()), |latest| {
            self.ask(Command::evaluate_c(&format!("$bpnum={latest:#x}"))).map(drop)
        })
    }

    pub(super) fn has_software_watchpoint(&self) -> Done<bool> {
        let any_watchpoint = !self.breakpoints.numbers.is_empty();
        Ok(any_watchpoint
            && self
                .list_breakpoints()?
                .iter()
                .any(|row| is(row, "type", "watchpoint") && is(row, "enabled", "y")))
    }

    pub(super) fn silence_breakpoints(&self) -> Done<Vec<u32>> {
        let enabled: Vec<u32> = self
            .list_breakpoints()?
            .iter()
            .filter(|row| is(row, "enabled", "y"))
            .map(number_of)
            .collect();
        enabled
            .iter()
            .try_for_each(|&number| self.ask(Command::break_enable(number, false)).map(drop))?;
        Ok(enabled)
    }

    /// Enabling a watchpoint also makes GDB read its value afresh.
    pub(super) fn unsilence(&self, numbers: &[u32]) -> Done {
        for &number in numbers {
            let _ = self.gdb().mi.attempt(Command::break_enable(number, true))?;
        }
        Ok(())
    }

    pub(super) fn remember_breakpoints(&mut self) -> Done {
        let present = self.list_breakpoints()?;
        let mut gone = std::mem::take(&mut self.breakpoints.of_threads);
        gone.retain(|row| present.iter().all(|other| number_of(other) != number_of(row)));
        self.breakpoints.remembered = [present, gone].concat();
        Ok(())
    }

    /// GDB deletes the breakpoints of a thread, and the watchpoints of a frame, with the process.
    pub(super) fn restore_breakpoints(&mut self) -> Done {
        // The hand-over can leave an exited thread selected, and GDB reads no watchpoint through that.
        if let Some(number) =
            self.engine.live().iter().find_map(|&thread| self.engine.threadnum(thread))
        {
            self.ask(Command::thread_select(number))?;
        }
        let present: Vec<u32> = self.list_breakpoints()?.iter().map(number_of).collect();
        let from_start_up = present
            .iter()
            .filter(|number| !self.breakpoints.numbers.contains(number))
            .copied()
            .collect::<Vec<_>>();
        self.breakpoints.numbers.extend(from_start_up);
        for lost in std::mem::take(&mut self.breakpoints.remembered)
            .iter()
            .filter(|row| !present.contains(&number_of(row)))
        {
            let (shown, kind) =
                (self.breakpoints.shown(number_of(lost)), lost.text("type").unwrap_or_default());
            let mut line = match (self.breakpoints.by_address.get(&shown), kind.as_ref()) {
                (Some(expression), "read watchpoint") => format!("rwatch {expression}"),
                (Some(expression), "acc watchpoint") => format!("awatch {expression}"),
                (Some(expression), _) => format!("watch {expression}"),
                _ => {
                    let location = lost.text("original-location").unwrap_or_default();
                    format!(
                        "{} {location}",
                        if is(lost, "disp", "del") { "tbreak" } else { "break" }
                    )
                }
            };
            // The thread may not exist yet.
            let conditions = [
                lost.number("thread").map(|thread| format!("$_thread == {thread:#x}")),
                lost.text("cond").map(|condition| format!("({condition})")),
            ];
            for (condition, link) in conditions.into_iter().flatten().zip([" if ", " && "]) {
                line += &format!("{link}{condition}");
            }
            if self.gdb().capture(&line)?.is_err() {
                super::say(format!("warning: breakpoint {shown} could not be set again"))?;
            } else if let Some(number) = self.list_breakpoints()?.last().map(number_of) {
                self.breakpoints.numbers[shown as usize - 1] = number;
                self.ask(Command::break_enable(number, is(lost, "enabled", "y")))?;
            }
        }
        let silenced = self.silence_breakpoints()?;
        self.unsilence(&silenced)
    }
}
