//! The compiler drivers behind `prep-gdb cc`, `c++` and `cargo`, which build a program with the clock.

pub mod cargo;
pub mod compile;
mod tools;
