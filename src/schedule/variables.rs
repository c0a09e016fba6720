//! Telling which environment variables have changed, without keeping their names or values.

use serde::{Deserialize, Serialize};
use xxhash_rust::xxh3::xxh3_64;

/// What a schedule knows of one variable.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
pub struct VariableDigest {
    /// The length of its name, and a hash of it: enough to recognise the name, but not to spell it.
    pub length: u8,
    pub name: [u8; 4],
    /// One byte of a hash. It notices 255 changes in 256, and one guess in 256 matches it, so a
    /// value cannot be recovered from it.
    pub value: u8,
}

/// Shells change these by themselves.
const SHELLS_OWN: [&[u8]; 3] = [b"_", b"SHLVL", b"OLDPWD"];

/// `NAME` of `NAME=value`.
pub fn variable_name(assignment: &[u8]) -> &[u8] {
    assignment.split(|&byte| byte == b'=').next().unwrap_or_default()
}

fn name_hash(name: &[u8]) -> [u8; 4] {
    (xxh3_64(name) as u32).to_le_bytes()
}

impl VariableDigest {
    /// `None` for a variable that is not worth keeping.
    pub fn of(assignment: &[u8]) -> Option<Self> {
        let name = variable_name(assignment);
        let length = u8::try_from(name.len()).ok().filter(|&length| length > 0)?;
        let digest = Self { length, name: name_hash(name), value: xxh3_64(assignment) as u8 };
        (!SHELLS_OWN.contains(&name)).then_some(digest)
    }

    pub fn has_name(&self, name: &[u8]) -> bool {
        name.len() == usize::from(self.length) && name_hash(name) == self.name
    }

    /// Its name, if that is spelt out in `text`. Rust's strings have no terminator, so a name in
    /// capitals is also found inside a longer word.
    pub fn find_name<'a>(&self, text: &'a [u8]) -> Option<&'a [u8]> {
        let in_name = |byte: &u8| byte.is_ascii_alphanumeric() || *byte == b'_';
        text.split(|byte| !in_name(byte)).find_map(|word| {
            let capitals = word.split(u8::is_ascii_lowercase);
            let parts = capitals.flat_map(|part| part.windows(usize::from(self.length).max(1)));
            parts.chain([word]).find(|name| self.has_name(name))
        })
    }

    pub fn to_bytes(self) -> [u8; 6] {
        let [a, b, c, d] = self.name;
        [self.length, a, b, c, d, self.value]
    }

    pub fn from_bytes([length, a, b, c, d, value]: [u8; 6]) -> Self {
        Self { length, name: [a, b, c, d], value }
    }
}

#[cfg(test)]
mod tests {
    use super::VariableDigest;

    #[test]
    fn a_name_is_recognised_in_c_and_rust_strings() {
        let digest = VariableDigest::of(b"ROUNDS=3").unwrap();
        for text in [&b"%d\0ROUNDS\0"[..], b"src/main.rsROUNDSTHREADScalled"] {
            assert_eq!(digest.find_name(text), Some(&b"ROUNDS"[..]));
        }
        assert_eq!(digest.find_name(b"ROUND\0rounds"), None);
    }

    #[test]
    fn many_values_have_the_same_digest() {
        let secret = VariableDigest::of(b"PIN=4711");
        let guesses = (0..10_000).map(|pin| VariableDigest::of(format!("PIN={pin}").as_bytes()));
        assert!((20..80).contains(&guesses.filter(|guess| *guess == secret).count()));
    }
}
