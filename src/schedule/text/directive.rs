//! The turns that people write: `thread 2 until queue.c:58, the third time`.

use super::tokens::{Statement, Word, parse_number};
use crate::error::Result;
use crate::schedule::model::Until;
use crate::schedule::plain::Mistake;

const ORDINALS: [&str; 12] = [
    "first", "second", "third", "fourth", "fifth", "sixth", "seventh", "eighth", "ninth", "tenth",
    "eleventh", "twelfth",
];

pub(super) fn ordinal(number: u64) -> String {
    let suffix = match (number % 100, number % 10) {
        (11..=13, _) => "th",
        (_, 1) => "st",
        (_, 2) => "nd",
        (_, 3) => "rd",
        _ => "th",
    };
    ORDINALS
        .get((number as usize).wrapping_sub(1))
        .map_or_else(|| format!("{number}{suffix}"), |word| (*word).to_owned())
}

/// Reads what follows `thread N`, given its first word.
pub(super) fn parse(verb: &Word, statement: &mut Statement) -> Result<Until, Mistake> {
    if verb.is("step") || verb.is("steps") {
        return Ok(Until::Step);
    }
    if !verb.is("until") && !verb.is("to") {
        return Err(verb.unexpected("`until`, `to its end`, `step`, or how a recorded slice ends"));
    }
    const PLACE: &str = "FILE:LINE, a function, `it blocks` or `its end`";
    if statement.skip("it") || statement.skip("its") || statement.skip("the") {
        return match statement.next("`blocks` or `end`")? {
            word if word.is("blocks") => Ok(Until::Blocks),
            word if ["end", "ends", "exits"].iter().any(|keyword| word.is(keyword)) => {
                Ok(Until::Ends)
            }
            word => Err(word.unexpected("`blocks` or `end`")),
        };
    }
    if statement.skip("address") {
        let address = statement.next("an address")?.number()?;
        return Ok(Until::Address { address, blocks: statement.or_zero("blocks")? });
    }
    let is_function = statement.skip("function");
    let place = statement.next(PLACE)?;
    let (text, times) = (place.text(), times(statement)?);
    match text.rsplit_once(':') {
        _ if is_function => Ok(Until::Function { name: text, times }),
        Some((file, line)) if !file.ends_with(':') => match line.parse() {
            Ok(line @ 1..) if !file.is_empty() => {
                Ok(Until::Line { file: file.to_owned(), line, times })
            }
            _ => Err(place.unexpected("FILE:LINE, with a line from 1")),
        },
        _ if place.is("end") => Ok(Until::Ends),
        _ if text.contains('.') || text.starts_with(|c: char| c.is_ascii_digit()) => {
            Err(place.unexpected(PLACE))
        }
        _ => Ok(Until::Function { name: text, times }),
    }
}

/// `the third time`, `the 41st time`, `3 times`, or nothing.
fn times(statement: &mut Statement) -> Result<u64, Mistake> {
    statement.skip("for");
    statement.skip("the");
    let Some(word) = statement.optional() else { return Ok(1) };
    let text = word.text().to_ascii_lowercase();
    let digits = ["st", "nd", "rd", "th"]
        .iter()
        .find_map(|suffix| text.strip_suffix(suffix))
        .unwrap_or(&text);
    let named = ORDINALS.iter().position(|ordinal| *ordinal == text).map(|index| index as u64 + 1);
    let _ = statement.skip("time") || statement.skip("times");
    named
        .or_else(|| parse_number(digits))
        .filter(|&times| times > 0)
        .ok_or_else(|| word.unexpected("a count such as `the third time`"))
}
