//! Telling a plain access from an atomic or a volatile one. On x86-64 all three are the same move, so only the debug
//! information and the source can tell. Where they cannot, an access counts as not plain.

use super::{AddressSpace, source_line};

/// A line with one of these, in any case, is not known to be plain.
const SIGNS: [&str; 7] = ["atomic", "volatile", "asm", "__sync", "_once", "load(", "store("];
/// What stands in brackets after these is evaluated as it is written. After another name, a macro could make anything of it.
const TRANSPARENT: [&str; 9] =
    ["if", "while", "for", "switch", "return", "assert", "printf", "fprintf", ""];

fn is_in_name(character: char) -> bool {
    character.is_alphanumeric() || character == '_'
}

impl AddressSpace {
    /// The code on an instruction's line, if that is not in a language's library and shows no sign of an atomic access.
    pub fn plain_line(&self, address: u64) -> Option<String> {
        let frame =
            self.frames_at(address).into_iter().next().filter(|frame| !frame.is_library())?;
        let code = source_line(&frame.file, frame.line)?
            .split("//")
            .next()?
            .split("/*")
            .next()?
            .to_owned();
        let said = format!("{code} {}", frame.function).to_lowercase();
        (!SIGNS.iter().any(|sign| said.contains(sign))).then_some(code)
    }
}

fn names_in(code: &str) -> impl DoubleEndedIterator<Item = &str> {
    let words = code.split(|character| !is_in_name(character));
    words.filter(|word| word.starts_with(|first: char| first.is_alphabetic() || first == '_'))
}

/// Whether a line names the last member of an expression at all. One that does not has a macro make the access.
pub fn shows_use(line: &str, expression: &str) -> bool {
    names_in(expression).next_back().is_some_and(|name| names_in(line).any(|word| word == name))
}

/// Whether a line of C or C++ names the last member of an expression, and only where no macro can be around that.
pub fn shows_plain_use(line: &str, expression: &str) -> bool {
    let Some(name) = names_in(expression).next_back() else { return false };
    let (mut brackets, mut word, mut last, mut uses) =
        (Vec::new(), String::new(), String::new(), Vec::new());
    for character in line.chars().chain([' ']) {
        if is_in_name(character) {
            word.push(character);
            continue;
        } else if !word.is_empty() {
            last = std::mem::take(&mut word);
            uses.extend((last == name).then(|| !brackets.contains(&false)));
        }
        match character {
            '(' => brackets.push(TRANSPARENT.contains(&last.as_str())),
            // The statement has begun on an earlier line.
            ')' if brackets.pop().is_none() => return false,
            _ => {}
        }
        if !character.is_whitespace() {
            last.clear();
        }
    }
    !uses.is_empty() && !uses.contains(&false) && !line.trim_end().ends_with(',')
}

#[cfg(test)]
mod tests {
    #[test]
    fn a_use_inside_what_may_be_a_macro_is_not_shown_to_be_plain() {
        for (line, expression, is_plain) in [
            ("bytes += 100;", "bytes", true),
            ("if (!q->done && ready(q))", "q->done", true),
            ("slots[hash(key)] = (long)value;", "slots[3]", true),
            ("*p = 1;", "*p", true),
            ("n = PEEK(q->count);", "q->count", false),
            ("SET (flag, 1);", "flag", false),
            ("flag = GET(flag);", "flag", false),
            ("IS_DONE;", "flag", false),
            ("    &flag, 1);", "flag", false),
            ("    flag,", "flag", false),
        ] {
            assert_eq!(super::shows_plain_use(line, expression), is_plain, "{line}");
        }
    }
}
