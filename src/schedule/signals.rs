//! Signal names, spelled as GDB spells them.

const NAMES: [&str; 31] = [
    "HUP", "INT", "QUIT", "ILL", "TRAP", "ABRT", "BUS", "FPE", "KILL", "USR1", "SEGV", "USR2",
    "PIPE", "ALRM", "TERM", "STKFLT", "CHLD", "CONT", "STOP", "TSTP", "TTIN", "TTOU", "URG",
    "XCPU", "XFSZ", "VTALRM", "PROF", "WINCH", "IO", "PWR", "SYS",
];

pub fn signal_name(number: i32) -> String {
    match NAMES.get((number as usize).wrapping_sub(1)) {
        Some(name) => format!("SIG{name}"),
        None => format!("SIG{number}"),
    }
}

pub fn signal_number(name: &str) -> Option<i32> {
    let name = name.strip_prefix("SIG")?;
    match NAMES.iter().position(|known| *known == name) {
        Some(index) => Some(index as i32 + 1),
        None => name.parse().ok().filter(|number| (1..=64).contains(number)),
    }
}
