//! Telling programs for this architecture from others.

/// Why an ELF file with this beginning is not for us.
pub fn unsupported_format(start: &[u8]) -> Option<String> {
    let &[class, _, _, _, _, _, _, _, _, _, _, _, _, _, low, high, ..] =
        start.strip_prefix(b"\x7fELF")?
    else {
        return None;
    };
    let what = match (class, u16::from_le_bytes([low, high])) {
        (2, 62) => return None,
        (1, _) => "a 32-bit program".to_owned(),
        (_, 183) => "a program for another architecture (AArch64)".to_owned(),
        (_, 243) => "a program for another architecture (RISC-V)".to_owned(),
        (_, machine) => format!("a program for another architecture (ELF machine {machine})"),
    };
    Some(format!("it is {what}, and prep-gdb supports only 64-bit x86-64"))
}
