//! Finding, in a failed program's output, what it has itself said of the failure.

use std::sync::LazyLock;

use regex::Regex;

/// What counts, best first. Of each, the first occurrence does: later ones often only pass it on.
const PATTERNS: [&str; 7] = [
    r"(?m)^SUMMARY: \w+Sanitizer: .*",
    r"(?m)^thread '.*' (?:\(\d+\) )?panicked at .*(?:\n(?:.+)){0,3}",
    r"(?m)^.*: Assertion [`'].*' failed\.",
    r"(?m)^terminate called after throwing .*(?:\n +what\(\): .*)?",
    r"(?m)^.*:\d+: (?:Failure$|FAILED:$|(?:FATAL )?ERROR: )(?:.*\n){0,5}.*",
    r"(?m)^\[  FAILED  \] .*",
    r"(?m)^not ok \d+ .*",
];

/// `None` if the output has no such lines.
pub fn complaint(output: &str) -> Option<Vec<&str>> {
    static COMPILED: LazyLock<[Regex; 7]> =
        LazyLock::new(|| PATTERNS.map(|pattern| Regex::new(pattern).expect("a valid pattern")));
    let found = COMPILED.iter().find_map(|pattern| pattern.find(output))?;
    let is_advice = |line: &str| {
        line.is_empty()
            || line.starts_with("[  FAILED  ]")
            || line.starts_with("note: ")
            || line.starts_with("stack backtrace:")
    };
    Some(found.as_str().lines().take_while(|line| !is_advice(line)).collect())
}

#[cfg(test)]
mod tests {
    #[test]
    fn a_panic_is_its_message_and_not_its_backtrace() {
        let output = "\nthread 'main' (7) panicked at src/main.rs:3:5:\nit broke\nstack backtrace:\n   0: unwind\n";
        assert_eq!(
            super::complaint(output).unwrap(),
            ["thread 'main' (7) panicked at src/main.rs:3:5:", "it broke"]
        );
        assert_eq!(super::complaint("all is well\n"), None);
    }

    #[test]
    fn a_test_frameworks_first_complaint_comes_before_its_summary() {
        let output = "[ RUN      ] A.b\nq.cc:9: Failure\nValue of: ok\n\n[  FAILED  ] A.b (0 ms)\n";
        assert_eq!(super::complaint(output).unwrap(), ["q.cc:9: Failure", "Value of: ok"]);
    }
}
