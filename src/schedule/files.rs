//! Opening a schedule in any format, and saving it in any other.

use std::io::{self, Write};
use std::path::Path;

use super::binary::SIGNATURE;
use super::output::OutputFile;
use super::plain::{self, Mistake};
use super::stored::Schedule;
use super::text::{self, Writer};
use super::{steps, xml};
use crate::error::{Context, Error, Result};

#[derive(Clone, Copy, Debug, PartialEq, Eq, clap::ValueEnum)]
pub enum Format {
    /// Compact and checksummed
    Bin,
    /// For reading, editing and committing
    Text,
    /// DataStreams XML
    Xml,
    /// A step list such as 0,0,1,2
    Steps,
}

impl Schedule {
    /// Reads a schedule. Its format is told from its content.
    ///
    /// # Errors
    /// If the file cannot be read, is damaged, or has a mistake in it.
    pub fn open(path: impl AsRef<Path>) -> Result<Self> {
        Self::open_with_format(path.as_ref()).map(|(schedule, _)| schedule)
    }

    pub(crate) fn open_with_format(path: &Path) -> Result<(Self, Format)> {
        Self::from_bytes(plain::read_file(path)?, path)
    }

    pub(crate) fn from_bytes(bytes: Vec<u8>, path: &Path) -> Result<(Self, Format)> {
        let what = || format!("cannot read {}", path.display());
        if bytes.starts_with(b"\x7fELF") {
            return Err(Error::new(format!("{} is a program, not a schedule", path.display())));
        }
        // A signature with a damaged byte is still far from any text.
        let matching = SIGNATURE.iter().zip(&bytes).filter(|(ours, theirs)| ours == theirs).count();
        if matching >= SIGNATURE.len() - 1 || (matching > 0 && matching == bytes.len()) {
            let whole = bytes.len() >= SIGNATURE.len();
            let decoded =
                if whole { Self::decode(bytes) } else { Err("it is truncated".to_owned()) };
            return Ok((decoded.with_context(what)?, Format::Bin));
        }
        let text = plain::decode_text(bytes);
        let (format, built) = if let Some(at) = text.find(|c: char| c < ' ' && !c.is_whitespace()) {
            (
                Format::Text,
                Err(Mistake::new(
                    at,
                    "this is not a schedule: it is neither text nor in the binary format",
                )),
            )
        } else if text.trim_start().starts_with('<') {
            (Format::Xml, xml::parse(&text))
        } else if text::looks_like_text(&text) {
            (Format::Text, Self::build(|emit| text::parse(plain::lines(&text), emit)))
        } else {
            (Format::Steps, Self::build(|emit| steps::parse(&text, emit)))
        };
        Ok((built.map_err(|mistake| mistake.locate(path, &text))?.with_context(what)?, format))
    }

    pub(crate) fn encode(&self, format: Format, out: &mut dyn Write) -> io::Result<()> {
        match format {
            Format::Bin => out.write_all(self.bytes()),
            Format::Xml => xml::write(self, out),
            Format::Text => {
                let mut writer = Writer::default();
                out.write_all(Writer::first_line(self.version()).as_bytes())?;
                self.entries().try_for_each(|entry| out.write_all(writer.lines(&entry).as_bytes()))
            }
            Format::Steps => {
                let steps = steps::steps_of(self).map_err(io::Error::other)?;
                let numbers: Vec<String> =
                    steps.iter().map(|thread| thread.index().to_string()).collect();
                writeln!(out, "{}", numbers.join(","))
            }
        }
    }

    pub(crate) fn check_convertible(&self, format: Format) -> Result<()> {
        let refuse = |why| {
            Error::new(format!("this schedule cannot become a step list: {why}"))
                .help("record with --scheduler sync")
        };
        if format == Format::Steps {
            steps::steps_of(self).map(drop).map_err(refuse)
        } else {
            Ok(())
        }
    }

    pub(crate) fn save(&self, path: &Path, format: Format) -> Result<()> {
        self.check_convertible(format)?;
        let output = OutputFile::create(path)?;
        if self.input_bytes > 0 && format != Format::Steps {
            output.keep_to_owner()?;
        }
        output.finish_with(|out| self.encode(format, out))
    }
}
