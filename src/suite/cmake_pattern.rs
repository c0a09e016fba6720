//! CMake's regular expressions, as "Regex Specification" in the manual of its `string` command gives them.
//!
//! They work on bytes, and on the output as one line. A backslash makes any character plain, except between
//! brackets, where it is itself. Braces are text.

/// The same pattern for the `regex` crate's `bytes` module.
pub fn translate(pattern: &str) -> String {
    let (mut out, mut bytes) = (String::from("(?s-mu:"), pattern.bytes().peekable());
    let plain = |out: &mut String, byte: u8| out.push_str(&format!("\\x{byte:02x}"));
    while let Some(byte) = bytes.next() {
        match byte {
            b'\\' => plain(&mut out, bytes.next().unwrap_or(byte)),
            b'[' => {
                out += if bytes.next_if_eq(&b'^').is_some() { "[^" } else { "[" };
                let mut is_first = true;
                while let Some(member) = bytes.next_if(|&member| is_first || member != b']') {
                    let is_range = member == b'-' && !is_first && bytes.peek() != Some(&b']');
                    if is_range {
                        out.push('-')
                    } else {
                        plain(&mut out, member)
                    }
                    is_first = false;
                }
                out.extend(bytes.next().map(char::from));
            }
            b'|' | b'(' | b')' | b'^' | b'$' | b'.' | b'*' | b'+' | b'?' | b' ' => {
                out.push(byte.into())
            }
            _ if byte.is_ascii_alphanumeric() => out.push(byte.into()),
            _ => plain(&mut out, byte),
        }
    }
    out + ")"
}

#[cfg(test)]
mod tests {
    #[test]
    fn patterns_match_what_cmake_matches() {
        for (pattern, text, matches) in [
            ("ERROR.*broken", &b"ERROR in caf\xe9:\nbroken"[..], true),
            (r"a \<ok\> b", b"a <ok> b", true),
            ("[[]ok[]]", b"[ok]", true),
            (r"\d+", b"42", false),
            (r"^[\n]$", b"n", true),
            ("^[^]a-c-]+$", b"d-", false),
            ("a{2}", b"a{2}", true),
            ("^two$", b"one\ntwo", false),
            ("caf\u{e9}", "caf\u{e9}".as_bytes(), true),
        ] {
            let regex = regex::bytes::Regex::new(&super::translate(pattern)).unwrap();
            assert_eq!(regex.is_match(text), matches, "{pattern}");
        }
    }
}
