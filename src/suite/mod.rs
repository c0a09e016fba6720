//! Whole test suites: finding their tests, and coming to a verdict on each.

mod cache;
mod cargo;
mod cmake_pattern;
mod ctest;
mod frameworks;
mod meson;
mod queue;
mod races;
pub mod reports;
mod result;
mod selection;
mod session;
pub mod settings;
mod test;
mod together;
mod trial;
mod verdict;

pub use self::cache::Cache;
pub use self::cargo::{DESCRIBE_TEST, cargo_tests, describe_test};
pub use self::ctest::ctest_tests;
pub use self::frameworks::{tests_inside, tests_of};
pub use self::meson::meson_tests;
pub use self::races::Races;
pub use self::result::{TestResult, TestVerdict};
pub use self::selection::select;
pub use self::session::Session;
pub use self::test::Test;
pub use self::trial::{SuiteOptions, USUAL_TIME};
