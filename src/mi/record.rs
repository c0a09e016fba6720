//! What GDB says, as data.

use std::borrow::Cow;

/// One line of GDB's output.
#[derive(Clone, Debug, PartialEq, Eq)]
pub enum Record {
    /// The reply to a command.
    Result {
        token: Option<u64>,
        class: ResultClass,
        fields: Fields,
    },
    /// Something that happened.
    Async {
        token: Option<u64>,
        kind: AsyncKind,
        class: String,
        fields: Fields,
    },
    Stream {
        kind: StreamKind,
        text: Vec<u8>,
    },
    /// `(gdb)`
    Prompt,
    /// A line that is not MI, such as the output of `shell`.
    Other(Vec<u8>),
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum ResultClass {
    Done,
    Running,
    Connected,
    Error,
    Exit,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum AsyncKind {
    Exec,
    Status,
    Notify,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum StreamKind {
    Console,
    Target,
    Log,
}

#[derive(Clone, Debug, PartialEq, Eq)]
pub enum Value {
    /// Bytes: GDB passes on file names and program data as they are.
    Text(Vec<u8>),
    Tuple(Fields),
    List(Fields),
}

/// The items of a record, tuple or list, in order. Keys can repeat, and can be missing (empty).
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct Fields(pub Vec<(String, Value)>);

impl Value {
    pub fn text(&self) -> Option<Cow<'_, str>> {
        match self {
            Self::Text(bytes) => Some(String::from_utf8_lossy(bytes)),
            _ => None,
        }
    }

    pub fn fields(&self) -> Option<&Fields> {
        match self {
            Self::Tuple(fields) | Self::List(fields) => Some(fields),
            Self::Text(_) => None,
        }
    }
}

impl Fields {
    /// Every value under `key`.
    pub fn all<'a>(&'a self, key: &str) -> impl Iterator<Item = &'a Value> {
        self.0.iter().filter(move |(name, _)| name == key).map(|(_, value)| value)
    }

    pub fn text(&self, key: &str) -> Option<Cow<'_, str>> {
        self.all(key).find_map(Value::text)
    }

    /// A number as C writes it, in any of GDB's output radixes. Anything after a space, such as `<main+4>`, is ignored.
    pub fn number(&self, key: &str) -> Option<u64> {
        let text = self.text(key)?;
        let digits = text.split(' ').next()?;
        match digits.strip_prefix("0x") {
            Some(hex) => u64::from_str_radix(hex, 16).ok(),
            None if digits.starts_with('0') => u64::from_str_radix(digits, 8).ok(),
            None => digits.parse::<i128>().ok().map(|number| number as u64),
        }
    }

    pub fn nested(&self, key: &str) -> Option<&Fields> {
        self.all(key).find_map(Value::fields)
    }

    /// The tuples in the list under `key`.
    pub fn rows(&self, key: &str) -> impl Iterator<Item = &Fields> {
        self.nested(key).into_iter().flat_map(|list| list.0.iter()).filter_map(|(_, v)| v.fields())
    }

    /// The strings in the list under `key`.
    pub fn texts(&self, key: &str) -> impl Iterator<Item = Cow<'_, str>> {
        self.nested(key).into_iter().flat_map(|list| list.0.iter()).filter_map(|(_, v)| v.text())
    }
}

impl Record {
    /// The fields of an asynchronous record of this class.
    pub fn event(&self, wanted: &str) -> Option<&Fields> {
        match self {
            Self::Async { class, fields, .. } if class == wanted => Some(fields),
            _ => None,
        }
    }
}
