//! A test that trusts the order of a hash set. It has no threads.

use std::collections::HashSet;

fn main() {
    let mut names: Vec<&str> = HashSet::from(["left", "right"]).into_iter().collect();
    if cfg!(fixed) {
        names.sort_unstable();
    }
    assert_eq!(names, ["left", "right"]);
}
