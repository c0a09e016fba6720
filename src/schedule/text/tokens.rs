//! Statements and their words.

use crate::error::Result;
use crate::schedule::plain::{Mistake, Span};

/// A word, with its quotes and escapes undone. In `key=value`, the key is split off.
#[derive(Clone, Debug)]
pub struct Word<'a> {
    pub span: Span<'a>,
    pub key: Option<&'a str>,
    pub bytes: Vec<u8>,
}

fn separates(character: char) -> bool {
    character.is_whitespace() || ",[](){}".contains(character)
}

/// Writes bytes so that they read back as one word.
pub fn quote(bytes: &[u8]) -> String {
    let plain = |byte: &u8| byte.is_ascii_alphanumeric() || b"_-+./:@%".contains(byte);
    if !bytes.is_empty() && bytes.iter().all(plain) {
        return String::from_utf8_lossy(bytes).into_owned();
    }
    let mut quoted = String::from('"');
    let escape = |quoted: &mut String, bytes: &[u8]| {
        quoted.extend(bytes.iter().map(|byte| format!("\\x{byte:02x}")));
    };
    for chunk in bytes.utf8_chunks() {
        for character in chunk.valid().chars() {
            match character {
                '"' | '\\' => quoted.extend(['\\', character]),
                '\n' => quoted.push_str("\\n"),
                '\t' => quoted.push_str("\\t"),
                ' '..='~' => quoted.push(character),
                _ if character.is_alphanumeric() => quoted.push(character),
                _ => escape(&mut quoted, character.encode_utf8(&mut [0; 4]).as_bytes()),
            }
        }
        escape(&mut quoted, chunk.invalid());
    }
    quoted + "\""
}

/// The statements of one line. They end at `;`, and the line ends at `#`.
pub fn statements(line: Span<'_>) -> Result<Vec<Vec<Word<'_>>>, Mistake> {
    let mut statements = vec![Vec::new()];
    let mut rest = line.text;
    loop {
        rest = rest.trim_start_matches(separates);
        if let Some(after) = rest.strip_prefix(';') {
            statements.push(Vec::new());
            rest = after;
        } else if rest.is_empty() || rest.starts_with('#') || rest.starts_with("// ") {
            statements.retain(|words| !words.is_empty());
            return Ok(statements);
        } else if let Some(words) = statements.last_mut() {
            let next = word(line.part(rest))?;
            rest = &rest[next.span.text.len()..];
            words.push(next);
        }
    }
}

fn word(from: Span<'_>) -> Result<Word<'_>, Mistake> {
    let (mut key, mut bytes, mut opened, mut was_quoted) = (None, Vec::new(), None, false);
    let mut characters = from.text.char_indices();
    let end = loop {
        let Some((at, character)) = characters.next() else { break from.text.len() };
        match (character, opened) {
            ('"', None) => (opened, was_quoted) = (Some(at), true),
            ('"', Some(_)) => opened = None,
            ('=', None) if key.is_none() && !was_quoted => {
                (key, bytes) = (Some(&from.text[..at]), Vec::new())
            }
            (_, None) if separates(character) || matches!(character, ';' | '#') => break at,
            ('\\', Some(_)) => {
                let escaped = match characters.next().map(|(_, letter)| letter) {
                    Some('x') => {
                        let mut digit = || characters.next()?.1.to_digit(16);
                        digit().zip(digit()).map(|(high, low)| (high * 16 + low) as u8)
                    }
                    letter => letter
                        .and_then(|letter| "\"\\nt".find(letter))
                        .map(|index| b"\"\\\n\t"[index]),
                };
                bytes.push(escaped.ok_or_else(|| {
                    Mistake::new(from.at + at, "expected \\\", \\\\, \\n, \\t or \\xNN")
                })?);
            }
            _ => bytes.extend(character.encode_utf8(&mut [0; 4]).as_bytes()),
        }
    };
    match opened {
        Some(at) => Err(Mistake::new(from.at + at, "this quote is never closed")),
        None => Ok(Word { span: from.part(&from.text[..end]), key, bytes }),
    }
}

impl Word<'_> {
    pub fn text(&self) -> String {
        String::from_utf8_lossy(&self.bytes).into_owned()
    }

    /// Keywords are read in either case.
    pub fn is(&self, keyword: &str) -> bool {
        self.key.is_none() && self.bytes.eq_ignore_ascii_case(keyword.as_bytes())
    }

    pub fn unexpected(&self, wanted: &str) -> Mistake {
        self.span.mistake(format!("expected {wanted}, but found {}", self.span.quoted()))
    }

    /// Decimal, or hex after `0x`.
    pub fn number<T: TryFrom<i128>>(&self) -> Result<T, Mistake> {
        parse_number(&self.text()).ok_or_else(|| self.unexpected("a number in range"))
    }

    pub fn hex(&self) -> Result<Vec<u8>, Mistake> {
        let digit = |byte: u8| char::from(byte).to_digit(16);
        let pair = |pair: &[u8]| Some((digit(pair[0])? * 16 + digit(*pair.get(1)?)?) as u8);
        self.bytes
            .chunks(2)
            .map(pair)
            .collect::<Option<_>>()
            .ok_or_else(|| self.unexpected("pairs of hex digits"))
    }
}

pub fn parse_number<T: TryFrom<i128>>(text: &str) -> Option<T> {
    match text.strip_prefix("0x").or(text.strip_prefix("0X")) {
        Some(digits) => i128::from_str_radix(digits, 16).ok(),
        None => text.parse().ok(),
    }
    .and_then(|number| number.try_into().ok())
}

/// A statement that is being read: plain words in order, and `key=value` words in any order.
pub struct Statement<'a> {
    plain: std::collections::VecDeque<Word<'a>>,
    keyed: Vec<Word<'a>>,
    end: usize,
}

impl<'a> Statement<'a> {
    pub fn new(words: Vec<Word<'a>>) -> Self {
        let end = words.last().map_or(0, |word| word.span.at + word.span.text.len());
        let (keyed, plain): (Vec<_>, Vec<_>) =
            words.into_iter().partition(|word| word.key.is_some());
        Self { plain: plain.into(), keyed, end }
    }

    pub fn optional(&mut self) -> Option<Word<'a>> {
        self.plain.pop_front()
    }

    pub fn next(&mut self, wanted: &str) -> Result<Word<'a>, Mistake> {
        self.optional().ok_or_else(|| Mistake::new(self.end, format!("expected {wanted} here")))
    }

    /// Takes the next word if it is this keyword.
    pub fn skip(&mut self, keyword: &str) -> bool {
        self.plain.front().is_some_and(|word| word.is(keyword)) && self.optional().is_some()
    }

    pub fn value(&mut self, key: &str) -> Option<Word<'a>> {
        let index = self
            .keyed
            .iter()
            .position(|word| word.key.is_some_and(|found| found.eq_ignore_ascii_case(key)))?;
        Some(self.keyed.remove(index))
    }

    pub fn number<T: TryFrom<i128>>(&mut self, key: &str) -> Result<Option<T>, Mistake> {
        self.value(key).map(|word| word.number()).transpose()
    }

    pub fn or_zero<T: TryFrom<i128> + Default>(&mut self, key: &str) -> Result<T, Mistake> {
        Ok(self.number(key)?.unwrap_or_default())
    }

    pub fn text(&mut self, key: &str) -> String {
        self.value(key).map(|word| word.text()).unwrap_or_default()
    }

    pub fn finish(self) -> Result<(), Mistake> {
        match self.plain.front().or(self.keyed.first()) {
            Some(word) => Err(word.unexpected("the end of the statement")),
            None => Ok(()),
        }
    }
}
