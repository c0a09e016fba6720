//! Finding, in a failed program's output, what it has itself said of the failure.

use std::sync::LazyLock;

use regex::Regex;

/// What counts, best first. Of each, the first occurrence does: later ones often only pass it on.
const PATTERNS: [&str; 11] = [
    r"(?m)^SUMMARY: \w+Sanitizer: .*",
    r"(?m)^.*:\d+(?::\d+)?: runtime error: .*",
    r"(?m)^thread '.*' (?:\(\d+\) )?panicked at .*(?:\n(?:.+)){0,3}",
    r"(?m)^.*: Assertion [`'].*' failed\.",
    r"(?m)^terminate called after throwing .*(?:\n +what\(\): .*)?",
    r"(?m)^.*:\d+: (?:Failure$|FAILED:$|(?:FATAL )?ERROR: )(?:.*\n){0,5}.*",
    r"(?m)^\[  FAILED  \] .*",
    // GLib, Boost.Test, Unity, Check, cmocka, Abseil and home-made checks: a place in the source, and a word that tells.
    r"(?mi)^.*\.(?:c|cc|cpp|cxx|h|hpp|rs)(?::| line |\()\d+.*(?:\bassert|\bfail|\berror\b|\bexpected\b|:F:).*",
    r"(?mi)^.*(?:\bassert|\bfail|\berror\b).*\.(?:c|cc|cpp|cxx|h|hpp|rs)(?::|,? (?:on )?line |\()\d+.*",
    r"(?m)^not ok \d+ .*",
    r"(?mi)^.*\b(?:assertion|check)\b.*\bfail.*",
];

pub fn has_sanitizer_report(output: &[u8]) -> bool {
    static REPORT: LazyLock<regex::bytes::Regex> = LazyLock::new(|| {
        regex::bytes::Regex::new(r"(?m)^SUMMARY: \w+Sanitizer: |:\d+: runtime error: ")
            .expect("a valid pattern")
    });
    REPORT.is_match(output)
}

/// `None` if the output has no such lines.
pub fn complaint(output: &str) -> Option<Vec<&str>> {
    static COMPILED: LazyLock<[Regex; PATTERNS.len()]> =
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
    fn an_assertion_is_found_in_any_framework() {
        for line in [
            "ERROR:../tests/refs.c:88:test_intern: assertion failed: (a == b)",
            "queue.cpp(12): error: in \"drains\": check left == 0 has failed",
            "test_ring.c:40:test_wraps:FAIL: Expected 3 Was 4",
            "check_pool.c:9:F:Core:test_stop:0: done is 1",
            "Assertion failed in test/test-async.c on line 7: r == 0",
            "F0102 10:00:00.1 7 log.cc:31] Check failed: open",
            "add.c:3:14: runtime error: signed integer overflow",
        ] {
            assert_eq!(
                super::complaint(&format!("0 failures so far\n{line}\nnot ok 1 all\nbye\n"))
                    .unwrap(),
                [line]
            );
        }
    }

    #[test]
    fn a_test_frameworks_first_complaint_comes_before_its_summary() {
        let output = "[ RUN      ] A.b\nq.cc:9: Failure\nValue of: ok\n\n[  FAILED  ] A.b (0 ms)\n";
        assert_eq!(super::complaint(output).unwrap(), ["q.cc:9: Failure", "Value of: ok"]);
    }
}
