//! The tick, as assembly text. It assembles to `abi::TICK`.

/// Counts one tick, and traps if that was the deadline. Changes only the flags.
macro_rules! tick {
    () => {
        "dec qword ptr fs:[0x38]\n .byte 0x75, 0x01\n int3\n"
    };
}
