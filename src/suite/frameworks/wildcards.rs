//! Selecting one test with a filter in which `*` and `?` cannot be escaped.

/// Whether a pattern with `*` and `?` matches the whole of a name, byte by byte.
pub fn matches(pattern: &[u8], name: &[u8]) -> bool {
    // For each length, whether the pattern so far matches that much of the name.
    let mut reached: Vec<bool> = (0..=name.len()).map(|length| length == 0).collect();
    for &wanted in pattern {
        if wanted == b'*' {
            (1..=name.len()).for_each(|length| reached[length] |= reached[length - 1]);
        } else {
            for (index, &byte) in name.iter().enumerate().rev() {
                reached[index + 1] = reached[index] && (wanted == b'?' || wanted == byte);
            }
            reached[0] = false;
        }
    }
    reached[name.len()]
}

/// A pattern for a name, and the patterns to exclude so that it selects none of the others.
/// The `reserved` characters would end a pattern.
pub fn isolate(name: &str, all: &[&str], reserved: &[char]) -> (String, Vec<String>) {
    let pattern = |name: &str| name.replace(reserved, "?").replace('*', "?");
    let own = pattern(name);
    let others =
        all.iter().filter(|other| own.contains('?') && matches(own.as_bytes(), other.as_bytes()));
    let excluded = others
        .map(|other| pattern(other))
        .filter(|other| !matches(other.as_bytes(), name.as_bytes()))
        .collect();
    (own, excluded)
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_star_is_any_text_and_a_question_mark_one_byte() {
        let cases = [
            ("a*c", "ac"),
            ("a*c", "abbc"),
            ("a?c", "abc"),
            ("*", ""),
            ("a?c", "ac"),
            ("a*", "ba"),
        ];
        assert_eq!(
            cases.map(|(pattern, name)| matches(pattern.as_bytes(), name.as_bytes())),
            [true, true, true, true, false, false]
        );
    }

    #[test]
    fn a_name_with_wildcards_excludes_what_else_it_would_match() {
        let all = ["a*b", "axb", "axxb", "a,c"];
        assert_eq!(isolate("a*b", &all, &[',']), ("a?b".to_owned(), vec!["axb".to_owned()]));
        assert_eq!(isolate("a,c", &all, &[',']), ("a?c".to_owned(), vec![]));
        assert_eq!(isolate("axb", &all, &[',']), ("axb".to_owned(), vec![]));
    }
}
