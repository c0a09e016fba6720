//! The user's `handle` settings. GDB must stop at every signal for the engine, so they are kept here.

use super::session::Session;
use crate::error::Result;
use crate::schedule::signal_number;

/// A row of `info signals`.
pub struct Handling {
    pub name: String,
    pub stops: bool,
    pub prints: bool,
    passes: bool,
    pub description: String,
}

fn row(line: &str) -> Option<Handling> {
    let mut words = line.split_whitespace();
    let name = words.next().filter(|name| signal_number(name).is_some())?.to_owned();
    let [stops, prints, passes] = [(); 3].map(|()| words.next() == Some("Yes"));
    Some(Handling { name, stops, prints, passes, description: Vec::from_iter(words).join(" ") })
}

impl Session {
    /// To be called while GDB has the user's settings.
    pub fn note_handling(&mut self) -> Result<()> {
        self.handling =
            self.capture("info signals")?.unwrap_or_default().lines().filter_map(row).collect();
        Ok(())
    }

    /// Gives them back to GDB, until ours are next enforced.
    pub fn restore_handling(&mut self) -> Result<()> {
        let line = |setting: &str, has_it: fn(&Handling) -> bool| {
            let names = Vec::from_iter(
                self.handling.iter().filter(|own| has_it(own)).map(|own| &own.name[..]),
            );
            (!names.is_empty()).then(|| format!("handle {} {setting}", names.join(" ")))
        };
        let lines = [
            line("nostop", |own| !own.stops),
            line("noprint", |own| !own.prints),
            line("nopass", |own| !own.passes),
        ];
        self.quietly(&Vec::from_iter(lines.iter().flatten().map(String::as_str)))
    }

    pub fn handling_of(&self, number: i32) -> Option<&Handling> {
        self.handling.iter().find(|own| signal_number(&own.name) == Some(number))
    }

    /// As a mask.
    pub fn stopping_signals(&self) -> u64 {
        let stopping =
            self.handling.iter().filter(|own| own.stops).filter_map(|own| signal_number(&own.name));
        stopping.fold(0, |mask, number| mask | 1 << (number - 1))
    }
}
