//! Whole test suites: finding their tests, and coming to a verdict on each.

mod cargo;
mod cmake_pattern;
mod ctest;
mod frameworks;
mod queue;
mod races;
pub mod reports;
mod result;
mod selection;
mod test;
mod trial;

pub use self::cargo::{DESCRIBE_TEST, cargo_tests, describe_test};
pub use self::ctest::ctest_tests;
pub use self::frameworks::tests_of;
pub use self::queue::{TestEvent, run_all};
pub use self::races::Races;
pub use self::result::{TestResult, TestVerdict};
pub use self::selection::select;
pub use self::test::Test;
pub use self::trial::SuiteOptions;
