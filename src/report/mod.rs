//! Putting results into words, JSON, JUnit and HTML. Nothing here runs a program.

pub mod complaint;
pub mod console;
pub mod html;
pub mod json;
pub mod junit;
pub mod phrases;
pub mod run;
pub mod show;
pub mod timeline;

use std::borrow::Cow;

/// Names, arguments and output are the program's own text, and must not drive the terminal.
pub fn printable(text: &str) -> Cow<'_, str> {
    let is_unsafe = |c: char| {
        (c.is_control() && c != '\n' && c != '\t')
            || matches!(c, '\u{202a}'..='\u{202e}' | '\u{2066}'..='\u{2069}')
    };
    if !text.contains(is_unsafe) {
        return Cow::Borrowed(text);
    }
    let escape =
        |c: char| if is_unsafe(c) { c.escape_default().to_string() } else { c.to_string() };
    Cow::Owned(text.chars().map(escape).collect())
}

/// One word of a command that can be pasted into a shell.
pub fn shell_word(bytes: impl AsRef<[u8]>) -> String {
    let bytes = bytes.as_ref();
    let plain = |byte: &u8| byte.is_ascii_alphanumeric() || b"_-+./:@%=,".contains(byte);
    match std::str::from_utf8(bytes) {
        Ok(text) if !bytes.is_empty() && bytes.iter().all(plain) => text.to_owned(),
        Ok(text) if !text.contains(char::is_control) && printable(text) == text => {
            format!("'{}'", text.replace('\'', r"'\''"))
        }
        // Not every shell has `$'..'`. Command substitution would drop a final new line.
        _ => {
            let escaped = |line: &[u8]| -> String {
                let byte = |&byte: &u8| match byte {
                    _ if byte.is_ascii_alphanumeric() || b"_./ ".contains(&byte) => {
                        char::from(byte).to_string()
                    }
                    _ => format!("\\{byte:03o}"),
                };
                line.iter().map(byte).collect()
            };
            let length = bytes.iter().rposition(|&byte| byte != b'\n').map_or(0, |last| last + 1);
            let ending = "\n".repeat(bytes.len() - length);
            format!("\"$(printf '{}'){ending}\"", escaped(&bytes[..length]))
        }
    }
}

pub fn shell_path(path: &std::path::Path) -> String {
    shell_word(path.as_os_str().as_encoded_bytes())
}

/// `1.0 s`, `0.05 s`, `0.000012 s`: two significant digits, and at least one decimal.
pub fn seconds(duration: std::time::Duration) -> String {
    let seconds = duration.as_secs_f64();
    let decimals =
        if seconds > 0.0 { (1.0 - (seconds * 1.005).log10().floor()).max(1.0) as usize } else { 1 };
    let text = format!("{seconds:.decimals$}");
    format!("{} s", text.strip_suffix('0').filter(|_| decimals > 1).unwrap_or(&text))
}

/// `1 switch`, `2 switches`.
pub fn count(number: impl Into<u64>, noun: &str) -> String {
    let number = number.into();
    let ending = if number == 1 {
        ""
    } else if noun.ends_with("ch") || noun.ends_with('s') {
        "es"
    } else {
        "s"
    };
    format!("{number} {noun}{ending}")
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn control_characters_are_shown_and_not_obeyed() {
        assert_eq!(printable("a\x1b[2Jb\n\u{9b}"), "a\\u{1b}[2Jb\n\\u{9b}");
    }

    #[test]
    fn times_have_two_digits() {
        let times = [0.0, 0.99997, 0.05, 0.0123, 0.1, 4.96, 600.0]
            .map(|time| seconds(std::time::Duration::from_secs_f64(time)));
        assert_eq!(times, ["0.0 s", "1.0 s", "0.05 s", "0.012 s", "0.1 s", "5.0 s", "600.0 s"]);
    }

    #[test]
    fn a_shell_reads_back_what_was_quoted() {
        for word in [&b"plain"[..], b"", b"it's $HOME `x`", b"a\nb'\\", b"\xff\x1b", b"-%s\t\n"] {
            let script = format!("printf %s {}", shell_word(word));
            let output = std::process::Command::new("sh").args(["-c", &script]).output().unwrap();
            assert_eq!(output.stdout, word);
        }
    }
}
