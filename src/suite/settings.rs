//! A project's `prep-gdb.toml`: budgets, tests to leave out, and the failures and findings that are known.

use std::path::Path;
use std::time::Duration;

use regex::Regex;
use toml_edit::{ArrayOfTables, Document, DocumentMut, Item, Table, TableLike, value};

use super::test::Test;
use crate::error::{Context, Error, Result};
use crate::schedule::OutputFile;

pub const FILE: &str = "prep-gdb.toml";

#[derive(Clone, Copy, Default)]
pub struct Budget {
    pub time: Option<Duration>,
    pub max_delay: Option<Duration>,
    pub skip: bool,
}

/// A failure of a test, or with `is_finding` a finding in any test.
#[derive(Clone, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub struct Known {
    pub is_finding: bool,
    /// The test's title, or the kind of finding.
    pub subject: String,
    pub cause: String,
}

#[derive(Default)]
pub struct Settings {
    text: String,
    pub usual: Budget,
    by_name: Vec<(Regex, Budget)>,
    pub known: Vec<Known>,
}

/// One table of the file.
struct Entries<'a> {
    text: &'a str,
    table: &'a dyn TableLike,
    /// Where it begins.
    start: usize,
}

impl<'a> Entries<'a> {
    fn error(&self, key: &str, what: &str) -> Error {
        let at =
            self.table.key(key).and_then(|key| key.span()).map_or(self.start, |span| span.start);
        Error::new(format!("{FILE}:{}: {what}", self.text[..at].matches('\n').count() + 1))
    }

    fn allow_only(&self, keys: &[&str]) -> Result<()> {
        let wrong = self.table.iter().find(|(key, _)| !keys.contains(key));
        wrong.map_or(Ok(()), |(key, _)| {
            Err(self
                .error(key, &format!("there is no key `{key}` here"))
                .help(format!("the keys are: {}", keys.join(", "))))
        })
    }

    fn get<T>(
        &self,
        key: &str,
        expected: &str,
        read: impl Fn(&'a Item) -> Option<T>,
    ) -> Result<Option<T>> {
        self.table
            .get(key)
            .map(|item| {
                read(item).ok_or_else(|| self.error(key, &format!("`{key}` must be {expected}")))
            })
            .transpose()
    }

    fn text(&self, key: &str) -> Result<&'a str> {
        self.get(key, "a text in quotes", Item::as_str)?
            .ok_or_else(|| self.error(key, &format!("`{key}` is missing here")))
    }

    fn budget(&self) -> Result<Budget> {
        let seconds = |item: &Item| {
            let number = item.as_float().or(item.as_integer().map(|whole| whole as f64))?;
            Duration::try_from_secs_f64(number).ok().filter(|length| length.as_secs() < 1 << 32)
        };
        Ok(Budget {
            time: self.get("time", "a number of seconds above 0", |item| {
                seconds(item).filter(|time| !time.is_zero())
            })?,
            max_delay: self.get("max-delay", "a number of seconds", seconds)?,
            skip: self.get("skip", "true or false", Item::as_bool)?.unwrap_or(false),
        })
    }

    /// The tables that are headed `[[key]]`, each of which may have a reason beside these keys.
    fn list(&self, key: &str, keys: &[&str]) -> Result<Vec<Self>> {
        let tables = self.get(key, &format!("written as [[{key}]]"), Item::as_array_of_tables)?;
        let entries = |table: &'a Table| {
            let entries =
                Self { text: self.text, table, start: table.span().map_or(0, |span| span.start) };
            entries.allow_only(&[keys, &["reason"]].concat())?;
            entries.get("reason", "a text in quotes", Item::as_str).map(|_| entries)
        };
        tables.into_iter().flatten().map(entries).collect()
    }
}

/// The heading of a known thing's table, and the key of its subject.
fn names(is_finding: bool) -> [&'static str; 2] {
    if is_finding { ["known-finding", "kind"] } else { ["known-failure", "test"] }
}

impl Settings {
    /// Those in the working folder, if there are any.
    pub fn open() -> Result<Self> {
        match std::fs::read_to_string(FILE) {
            Err(error) if error.kind() == std::io::ErrorKind::NotFound => Ok(Self::default()),
            text => Self::read(text.with_context(|| format!("cannot read {FILE}"))?),
        }
    }

    fn read(text: String) -> Result<Self> {
        let document = Document::parse(text.as_str()).map_err(|error| {
            let line = text
                .bytes()
                .take(error.span().map_or(0, |span| span.start))
                .filter(|&byte| byte == b'\n')
                .count()
                + 1;
            Error::new(format!("{FILE}:{line}: {}", error.message().trim()))
        })?;
        let top = Entries { text: &text, table: document.as_table(), start: 0 };
        top.allow_only(&["time", "max-delay", "test", "known-failure", "known-finding"])?;
        let mut settings = Self { usual: top.budget()?, ..Self::default() };
        for test in top.list("test", &["name", "time", "max-delay", "skip"])? {
            let pattern = Regex::new(test.text("name")?)
                .map_err(|_| test.error("name", "`name` must be a regular expression"))?;
            settings.by_name.push((pattern, test.budget()?));
        }
        for is_finding in [false, true] {
            let [heading, subject] = names(is_finding);
            for known in top.list(heading, &[subject, "cause"])? {
                settings.known.push(Known {
                    is_finding,
                    subject: known.text(subject)?.to_owned(),
                    cause: known.text("cause")?.to_owned(),
                });
            }
        }
        Ok(Self { text: text.clone(), ..settings })
    }

    pub fn knows_failure(&self, test: &Test, cause: &str) -> bool {
        self.known.contains(&Known {
            is_finding: false,
            subject: test.title(),
            cause: cause.to_owned(),
        })
    }

    /// Of the entries for its name, the later ones count.
    pub fn budget_of(&self, test: &Test) -> Budget {
        let own = self
            .by_name
            .iter()
            .filter(|(pattern, _)| pattern.is_match(&test.name) || pattern.is_match(&test.title()));
        own.fold(Budget::default(), |earlier, (_, later)| Budget {
            time: later.time.or(earlier.time),
            max_delay: later.max_delay.or(earlier.max_delay),
            skip: earlier.skip || later.skip,
        })
    }

    /// The file with these at its end. All that it has stays as it is.
    fn with(&self, new: &[Known]) -> String {
        let mut document = DocumentMut::new();
        for Known { is_finding, subject, cause } in new {
            let [heading, key] = names(*is_finding);
            let table = Table::from_iter([
                (key, value(subject)),
                ("cause", value(cause)),
                ("reason", value("")),
            ]);
            document
                .entry(heading)
                .or_insert(ArrayOfTables::new().into())
                .as_array_of_tables_mut()
                .into_iter()
                .for_each(|list| list.push(table.clone()));
        }
        let gap = if self.text.is_empty() {
            ""
        } else if self.text.ends_with('\n') {
            "\n"
        } else {
            "\n\n"
        };
        let added = format!("{gap}{document}");
        self.text.clone()
            + &if self.text.contains("\r\n") { added.replace('\n', "\r\n") } else { added }
    }

    pub fn accept(&self, new: &[Known]) -> Result<()> {
        if new.is_empty() {
            Ok(())
        } else {
            OutputFile::save(Path::new(FILE), self.with(new).as_bytes())
        }
    }
}

#[cfg(test)]
mod tests {
    use super::{Known, Settings};

    #[test]
    fn a_wrong_key_or_value_is_named_with_its_line() {
        for (text, said) in [
            ("time = 2\ntiem = 3\n", ":2: there is no key `tiem`"),
            ("\n\ntime = \"2\"\n", ":3: `time` must be a number"),
            ("[[test]]\nname = 'a'\nmax-delay = -1\n", ":3: `max-delay` must be"),
            ("time = 1\n[[test]]\nskip = true\n", ":2: `name` is missing"),
            ("[[test]]\nname = '('\n", ":2: `name` must be a regular"),
            ("[test]\nname = 'a'\n", ":1: `test` must be written as [[test]]"),
            ("# ours\ntime = \n", "prep-gdb.toml:2: "),
        ] {
            let error = Settings::read(text.to_owned()).err().unwrap().to_string();
            assert!(error.contains(said), "{text:?} gives {error}");
        }
    }

    #[test]
    fn accepting_keeps_the_file_and_any_text() {
        let new = [false, true].map(|is_finding| Known {
            is_finding,
            subject: "a \"b\"\n[[test]]".to_owned(),
            cause: "c\\d".to_owned(),
        });
        for text in ["", "time = 1 # ours", "\u{feff}# ours\r\n[[test]]\r\nname = 'a'\r\n"] {
            let accepted = Settings::read(text.to_owned()).unwrap().with(&new);
            assert!(accepted.starts_with(text));
            let read = Settings::read(accepted).unwrap().known;
            assert_eq!(
                Vec::from_iter(read.iter().map(|known| known.subject.replace('\r', ""))),
                [new[0].subject.as_str(); 2]
            );
        }
    }
}
