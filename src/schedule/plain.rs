//! Text files as people save them. Every text format is read through here, so all of them accept
//! the same encodings and report mistakes in the same way.

use std::fs::File;
use std::io::Read;
use std::path::Path;

use crate::error::{Context, Error, Result};

/// Files are read whole, so a larger one is refused before it exhausts memory.
pub const MAX_FILE_SIZE: u64 = 2 << 30;

pub fn read_file(path: &Path) -> Result<Vec<u8>> {
    let what = || format!("cannot read {}", path.display());
    let too_large = || Error::new(format!("{}: it is larger than the limit of 2 GiB", what()));
    let mut file = File::open(path).with_context(what)?;
    let size = file.metadata().with_context(what)?.len();
    if size > MAX_FILE_SIZE {
        return Err(too_large());
    }
    let mut bytes = Vec::with_capacity(size as usize);
    file.by_ref().take(4096).read_to_end(&mut bytes).with_context(what)?;
    // No format starts like this, and a device or sparse file of zeros is slow to read to the limit.
    if bytes.starts_with(&[0; 8]) {
        return Err(Error::new(format!(
            "{}: it starts with zero bytes, as no known format does",
            what()
        )));
    }
    file.take(MAX_FILE_SIZE).read_to_end(&mut bytes).with_context(what)?;
    if bytes.len() as u64 > MAX_FILE_SIZE { Err(too_large()) } else { Ok(bytes) }
}

/// Decodes UTF-8, UTF-16 or UTF-32, with or without a byte-order mark, and anything else as
/// Latin-1. Lines end in `\n`.
pub fn decode_text(bytes: Vec<u8>) -> String {
    let wide = |width: usize, big_endian: bool| {
        bytes.chunks(width).map(move |unit| {
            let push = |sum: u32, byte: &u8| (sum << 8) | u32::from(*byte);
            if big_endian { unit.iter().fold(0, push) } else { unit.iter().rev().fold(0, push) }
        })
    };
    let utf32 = |big_endian| {
        wide(4, big_endian).map(|unit| char::from_u32(unit).unwrap_or('\u{fffd}')).collect()
    };
    let utf16 = |big_endian| {
        String::from_utf16_lossy(&wide(2, big_endian).map(|unit| unit as u16).collect::<Vec<_>>())
    };
    let mut text: String = match bytes.as_slice() {
        [0xff, 0xfe, 0, 0, ..] | [1..=127, 0, 0, 0, ..] => utf32(false),
        [0, 0, 0xfe, 0xff, ..] | [0, 0, 0, 1..=127, ..] => utf32(true),
        [0xff, 0xfe, ..] | [1..=127, 0, ..] => utf16(false),
        [0xfe, 0xff, ..] | [0, 1..=127, ..] => utf16(true),
        _ => String::from_utf8(bytes).unwrap_or_else(|mixed| {
            let latin1 =
                |bytes: &[u8]| bytes.iter().map(|&byte| char::from(byte)).collect::<String>();
            let chunks = mixed.as_bytes().utf8_chunks();
            chunks.map(|chunk| chunk.valid().to_owned() + &latin1(chunk.invalid())).collect()
        }),
    };
    if text.contains('\r') {
        text = text.replace("\r\r\n", "\n").replace("\r\n", "\n").replace('\r', "\n");
    }
    // Joined files have a mark in the middle, and DOS editors end a file with Ctrl-Z.
    if text.contains(['\u{feff}', '\u{1a}']) {
        text.retain(|character| !matches!(character, '\u{feff}' | '\u{1a}'));
    }
    text
}

/// A mistake at a byte offset of a decoded text.
#[derive(Debug, PartialEq, Eq)]
pub struct Mistake {
    pub at: usize,
    pub what: String,
}

impl Mistake {
    pub fn new(at: usize, what: impl Into<String>) -> Self {
        Self { at, what: what.into() }
    }

    pub fn locate(self, path: &Path, text: &str) -> Error {
        let before = String::from_utf8_lossy(&text.as_bytes()[..self.at.min(text.len())]);
        let line = before.matches('\n').count() + 1;
        let column = before.rsplit('\n').next().unwrap_or_default().chars().count() + 1;
        Error::new(format!("{}:{line}:{column}: {}", path.display(), self.what))
            .detail("at", format!("line {line}, column {column}"))
    }
}

/// A piece of a text that knows where it came from.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Span<'a> {
    pub at: usize,
    pub text: &'a str,
}

impl<'a> Span<'a> {
    /// `part` must be a slice of this span's text.
    pub fn part(self, part: &'a str) -> Self {
        Self { at: self.at + (part.as_ptr() as usize - self.text.as_ptr() as usize), text: part }
    }

    pub fn mistake(self, what: impl Into<String>) -> Mistake {
        Mistake::new(self.at, what)
    }

    /// The text for a message: quoted, and not too long.
    pub fn quoted(self) -> String {
        let shown: String = self.text.chars().take(40).collect();
        let more = if shown.len() < self.text.len() { "..." } else { "" };
        format!("`{}{more}`", shown.escape_debug())
    }

    /// Without a `#` or `//` comment.
    pub fn uncommented(self) -> Self {
        let end = [self.text.find('#'), self.text.find("//")].into_iter().flatten().min();
        self.part(&self.text[..end.unwrap_or(self.text.len())])
    }
}

pub fn lines(text: &str) -> impl Iterator<Item = Span<'_>> {
    let whole = Span { at: 0, text };
    text.split('\n').map(move |line| whole.part(line))
}
