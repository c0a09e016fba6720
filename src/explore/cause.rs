//! A failure's cause in a few words, which stay the same under another schedule, and when lines move.

use std::path::Path;
use std::sync::LazyLock;

use regex::Regex;

use super::failure::Failure;
use crate::mapping::source_line;
use crate::report::complaint::complaint;

const LONGEST: usize = 160;

impl Failure {
    /// The text of the line that has complained if that can be read from `folder`, and else the complaint without its numbers.
    pub fn cause(&self, output: &[u8], folder: Option<&Path>) -> String {
        static PATTERNS: LazyLock<[Regex; 2]> = LazyLock::new(|| {
            [r"([\w./+-]+\.\w+)(?::|\(| on line )(\d+)", r"thread '[^']*' |0x[0-9a-f]+|\d+"]
                .map(|pattern| Regex::new(pattern).expect("a valid pattern"))
        });
        let ([place, noise], output) = (&*PATTERNS, String::from_utf8_lossy(output));
        let said = match (self, complaint(&output)) {
            (
                Self::Signal(..)
                | Self::Exit(_)
                | Self::Output
                | Self::MissingOutput
                | Self::Sanitizer,
                Some(lines),
            ) => lines.join(" "),
            (Self::Signal(number, at), None) => {
                return format!(
                    "{} in {}",
                    crate::schedule::signal_name((*number).into()),
                    at.function
                );
            }
            _ => return self.to_string(),
        };
        let line = place.captures(&said).and_then(|found| {
            let file = Path::new(&found[1]);
            // Cargo starts a test in its package's folder, and compiles it in the workspace's.
            let mut folders = folder.into_iter().chain([Path::new("")]);
            let text = folders
                .find_map(|folder| source_line(&folder.join(file), found[2].parse().ok()?))?;
            Some(format!("{}: {text}", file.file_name()?.display()))
        });
        let cause = line.unwrap_or_else(|| noise.replace_all(&said, "").into_owned());
        Vec::from_iter(cause.split_whitespace()).join(" ").chars().take(LONGEST).collect()
    }
}

#[cfg(test)]
mod tests {
    use super::Failure;

    #[test]
    fn numbers_and_threads_are_no_part_of_a_cause() {
        let cause = |output: &str| Failure::Exit(101).cause(output.as_bytes(), None);
        let first = cause("thread 'a' (7) panicked at gone.rs:3:5:\nleft is 4\n");
        assert_eq!(first, cause("thread 'b' (9) panicked at gone.rs:8:5:\nleft is 51\n"));
        assert_ne!(first, cause("thread 'a' (7) panicked at gone.rs:3:5:\nit is closed\n"));
        assert_eq!(
            Failure::Deadlock.cause(b"thread 'a' panicked at gone.rs:3:5:\n", None),
            "a deadlock"
        );
    }
}
