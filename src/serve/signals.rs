//! The protocol's numbers for signals, which are GDB's own.

use gdbstub::common::Signal;

use crate::model::bit;
use crate::schedule::SignalInfo;

/// For Linux's signals 1 to 31. GDB has none for SIGSTKFLT.
const STANDARD: [u8; 31] = [
    1, 2, 3, 4, 5, 6, 10, 8, 9, 30, 11, 31, 13, 14, 15, 143, 20, 19, 17, 18, 21, 22, 16, 24, 25,
    26, 27, 28, 23, 32, 12,
];

pub fn for_gdb(number: i32) -> Signal {
    match number {
        1..=31 => Signal(STANDARD[number as usize - 1]),
        32 => Signal::SIG32,
        33..=63 => Signal(Signal::SIG33.0 + (number - 33) as u8),
        64 => Signal::SIG64,
        _ => Signal::UNKNOWN,
    }
}

/// The mask of the signals that are not in a list such as `e;14;`, which a debugger wants to hear nothing of.
pub fn all_but(passed: &str) -> u64 {
    let passed =
        Vec::from_iter(passed.split(';').filter_map(|number| u8::from_str_radix(number, 16).ok()));
    (1..=64)
        .filter(|&number| !passed.contains(&for_gdb(number).0))
        .fold(0, |mask, number| mask | bit(number))
}

/// A `siginfo_t`.
pub fn info_bytes(SignalInfo { number, code, fields }: SignalInfo) -> Vec<u8> {
    let words = [number as u64, u64::from(code as u32), fields[0], fields[1]];
    let mut bytes = words.map(u64::to_le_bytes).concat();
    bytes.resize(size_of::<libc::siginfo_t>(), 0);
    bytes
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn signals_keep_their_names() {
        let linux = [
            libc::SIGBUS,
            libc::SIGUSR1,
            libc::SIGUSR2,
            libc::SIGCHLD,
            libc::SIGSTOP,
            libc::SIGIO,
            libc::SIGSYS,
            63,
        ];
        let gdb = [
            Signal::SIGBUS,
            Signal::SIGUSR1,
            Signal::SIGUSR2,
            Signal::SIGCHLD,
            Signal::SIGSTOP,
            Signal::SIGIO,
            Signal::SIGSYS,
            Signal::SIG63,
        ];
        assert_eq!(linux.map(for_gdb), gdb);
    }
}
