//! Adding ticks to the assembly that GCC or Clang has written.
//!
//! A call in every basic block hampers the optimiser. These ticks go in after it has done its work:
//! at function entries, at the heads of loops, and before each way out of a function. The last are
//! what lets the engine prove, from one function's code alone, that a place is not reached twice
//! between two ticks. A tick that is left out only makes that proof fail. One in the wrong place
//! would break the program, since it changes the flags: so it goes only where they are dead.

use std::collections::BTreeSet;

use rustc_hash::{FxHashMap, FxHashSet};

/// They assemble to [`crate::arch::abi::INLINE_TICK`].
const TICK: &str = "\tdecq\t%fs:0x38\n\t.byte\t0x3e, 0x75, 0x01, 0xcc\n";
const INTEL_TICK: &str = "\tdec\tQWORD PTR fs:0x38\n\t.byte\t0x3e, 0x75, 0x01, 0xcc\n";

const VERBATIM_BEGINS: [&str; 2] = ["#APP", "# Start of file scope inline assembly"];
const VERBATIM_ENDS: [&str; 2] = ["#NO_APP", "# End of file scope inline assembly"];
const TLS_CALLS: [&str; 4] = ["@tlsgd", "@tlsld", "@TLSGD", "@TLSLD"];
const PREFIXES: [&str; 9] =
    ["rep", "repz", "repnz", "lock", "notrack", "bnd", "cs", "data16", "rex64"];
/// How the name of each instruction that reads flags begins, apart from the jumps.
const READERS: [&str; 13] = [
    "set", "cmov", "fcmov", "adc", "adox", "sbb", "rcl", "rcr", "lahf", "pushf", "loop", "ccmp",
    "ctest",
];
/// These write all the flags that a tick does. Any that is missing here only costs a tick.
const WRITERS: [&str; 15] = [
    "cmp", "test", "add", "sub", "and", "or", "xor", "neg", "inc", "dec", "imul", "comiss",
    "comisd", "ucomiss", "ucomisd",
];

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
enum AssemblyLine<'a> {
    /// Nothing that runs: a comment, a directive, or `endbr64`, which must follow its label.
    Silent,
    Label(&'a str),
    FunctionEnd,
    Plain,
    ReadsFlags,
    WritesFlags,
    /// A string instruction, which can stop many times at one address.
    Repeats,
    Branch(&'a str),
    Jump(&'a str),
    IndirectJump,
    /// A call, or a jump to another function.
    Call(&'a str),
    Return,
    /// The user's own assembly. The compiler takes it to change the flags, and it is never added to.
    Verbatim,
}

fn is_local(label: &str) -> bool {
    label.starts_with(".L")
}

/// The labels in a line that could be jumped to: `.L7` for GCC, `.LBB0_7` and `.Ltmp7` for Clang.
fn labels_in(text: &str) -> impl Iterator<Item = &str> {
    let is_numbered = |word: &str, start: &str| {
        word.strip_prefix(start).is_some_and(|rest| rest.starts_with(|c: char| c.is_ascii_digit()))
    };
    text.split(|c: char| !c.is_ascii_alphanumeric() && c != '.' && c != '_')
        .filter(move |word| [".L", ".LBB", ".Ltmp"].iter().any(|start| is_numbered(word, start)))
}

fn classify(text: &str) -> AssemblyLine<'_> {
    let mut words = text.split('#').next().unwrap_or_default().split_whitespace().peekable();
    match words.peek() {
        Some(word) if word.ends_with(':') => return AssemblyLine::Label(&word[..word.len() - 1]),
        Some(&".size" | &".cfi_endproc") => return AssemblyLine::FunctionEnd,
        Some(&word) if !word.starts_with('.') && word != "endbr64" => {}
        _ => return AssemblyLine::Silent,
    }
    let repeats = words.peek().is_some_and(|word| word.starts_with("rep"));
    let name = words.find(|word| !PREFIXES.contains(word)).unwrap_or_default();
    let operand = words.next().unwrap_or_default();
    let is_writer = |name: &str| WRITERS.contains(&name);
    match name {
        "ret" | "retq" | "ud2" => AssemblyLine::Return,
        "call" | "callq" => AssemblyLine::Call(operand),
        "jmp" if is_local(operand) && !operand.contains('[') => AssemblyLine::Jump(operand),
        "jmp" | "jmpq" => AssemblyLine::IndirectJump,
        _ if name.starts_with('j') => AssemblyLine::Branch(operand),
        _ if repeats && !name.is_empty() && !name.starts_with("bsf") => AssemblyLine::Repeats,
        _ if READERS.iter().any(|start| name.starts_with(start)) => AssemblyLine::ReadsFlags,
        _ if is_writer(name) || name.strip_suffix(['b', 'w', 'l', 'q']).is_some_and(is_writer) => {
            AssemblyLine::WritesFlags
        }
        _ => AssemblyLine::Plain,
    }
}

#[derive(Default)]
struct Listing<'a> {
    lines: Vec<AssemblyLine<'a>>,
    labels: FxHashMap<&'a str, usize>,
    functions: FxHashSet<&'a str>,
    /// What each name is another name for, and the names that the loader has a function choose.
    aliases: FxHashMap<&'a str, &'a str>,
    chosen_at_start: Vec<&'a str>,
    /// Lines that must stay joined to the one before.
    joined: FxHashSet<usize>,
    /// The labels that the user's assembly jumps to.
    verbatim_targets: Vec<&'a str>,
    /// Some label whose address is taken needs the flags.
    indirect_jumps_carry_flags: bool,
    intel: bool,
    /// While reading. The addresses in such a section are never jumped to.
    in_debug_section: bool,
}

impl<'a> Listing<'a> {
    fn read(texts: &[&'a str]) -> Self {
        let mut listing = Self::default();
        let (mut verbatim, mut in_tls_call, mut taken) = (false, false, Vec::new());
        for (index, &text) in texts.iter().enumerate() {
            let text = text.trim();
            verbatim =
                VERBATIM_BEGINS.contains(&text) || (verbatim && !VERBATIM_ENDS.contains(&text));
            let mut line = if verbatim { AssemblyLine::Verbatim } else { classify(text) };
            match line {
                AssemblyLine::Verbatim => listing.verbatim_targets.extend(labels_in(text)),
                AssemblyLine::Label(name) => drop(listing.labels.insert(name, index)),
                AssemblyLine::Branch(_) | AssemblyLine::Jump(_) => {}
                _ if listing.in_debug_section => {}
                _ => taken.extend(labels_in(text)),
            }
            if !verbatim {
                listing.note_directive(text);
            }
            if line == AssemblyLine::IndirectJump {
                let target = text.split_whitespace().nth(1).unwrap_or_default();
                line = if listing.functions.contains(target) {
                    AssemblyLine::Call(target)
                } else {
                    line
                };
            }
            // The linker rewrites the sequences that reach thread-local storage, and knows them by heart.
            listing.joined.extend(in_tls_call.then_some(index));
            in_tls_call = TLS_CALLS.iter().any(|mark| text.contains(mark))
                || (in_tls_call && !matches!(line, AssemblyLine::Call(_)));
            listing.joined.extend(PREFIXES.contains(&text).then_some(index + 1));
            listing.lines.push(line);
        }
        listing.indirect_jumps_carry_flags = taken
            .iter()
            .filter_map(|label| listing.labels.get(label))
            .any(|&start| listing.fate_of_flags(start).0);
        listing
    }

    fn note_directive(&mut self, text: &'a str) {
        let words =
            text.split(|c: char| c.is_whitespace() || c == ',').filter(|word| !word.is_empty());
        match words.take(3).collect::<Vec<_>>()[..] {
            [".intel_syntax", ..] => self.intel = true,
            [".type", name, "@function"] => drop(self.functions.insert(name)),
            [".type", name, "@gnu_indirect_function"] => self.chosen_at_start.push(name),
            [".section", name, ..] => self.in_debug_section = name.starts_with(".debug_"),
            [".text" | ".data" | ".bss" | ".previous", ..] => self.in_debug_section = false,
            [".set", name, meaning] | [name, "=", meaning] => {
                self.aliases.insert(name, meaning);
            }
            _ => {}
        }
    }

    /// The lines of the `ifunc` resolvers and of what they call. In a static program those run before
    /// the thread has a clock.
    fn early_lines(&self) -> FxHashSet<usize> {
        let (mut pending, mut early) = (self.chosen_at_start.clone(), FxHashSet::default());
        while let Some(name) = pending.pop() {
            let start = self.labels.get(self.aliases.get(name).unwrap_or(&name));
            for index in start.map_or(0..0, |&start| start..self.lines.len()) {
                match self.lines[index] {
                    _ if !early.insert(index) => break,
                    AssemblyLine::FunctionEnd => break,
                    AssemblyLine::Call(callee) => pending.push(callee),
                    _ => {}
                }
            }
        }
        early
    }

    /// Whether the flags at a line can be read, and the lines at which they are next written.
    fn fate_of_flags(&self, start: usize) -> (bool, Vec<usize>) {
        let (mut pending, mut seen) = (vec![start], FxHashSet::default());
        let (mut live, mut writers) = (false, Vec::new());
        while let Some(index) = pending.pop() {
            let Some(&line) = self.lines.get(index).filter(|_| seen.insert(index)) else {
                continue;
            };
            match line {
                AssemblyLine::WritesFlags => writers.push(index),
                AssemblyLine::Call(_)
                | AssemblyLine::Return
                | AssemblyLine::Verbatim
                | AssemblyLine::FunctionEnd => {}
                AssemblyLine::IndirectJump => live |= self.indirect_jumps_carry_flags,
                AssemblyLine::Jump(label) | AssemblyLine::Branch(label) => {
                    let conditional = matches!(line, AssemblyLine::Branch(_));
                    live |= conditional || !self.labels.contains_key(label);
                    pending.extend(self.labels.get(label));
                    pending.extend(conditional.then_some(index + 1));
                }
                _ => {
                    live |= line == AssemblyLine::ReadsFlags;
                    pending.push(index + 1);
                }
            }
        }
        (live, writers)
    }

    /// Where ticks go so that whatever passes this label passes one.
    fn after_label(&self, label: usize) -> Vec<usize> {
        let runs = |index: &usize| {
            !matches!(self.lines[*index], AssemblyLine::Silent | AssemblyLine::Label(_))
        };
        let first = (label..self.lines.len()).find(runs);
        match first.filter(|&first| self.lines[first] != AssemblyLine::FunctionEnd) {
            None => Vec::new(),
            Some(first) => match self.fate_of_flags(first) {
                (false, _) => vec![first],
                (true, writers) => writers,
            },
        }
    }

    /// The lines that get a tick before them.
    fn ticks(&self) -> BTreeSet<usize> {
        let label = |name: &&str| self.labels.get(name).copied();
        // A cold part is the rest of another function.
        let is_entry = |name: &&&str| !name.contains(".cold");
        let mut heads: BTreeSet<usize> = (self.functions.iter().filter(is_entry))
            .chain(&self.verbatim_targets)
            .filter_map(label)
            .collect();
        let (mut ticks, early) = (BTreeSet::new(), self.early_lines());
        for (index, line) in self.lines.iter().enumerate() {
            match line {
                AssemblyLine::Jump(target) | AssemblyLine::Branch(target) => {
                    heads.extend(label(target).filter(|&head| head < index))
                }
                AssemblyLine::Call(callee) if self.functions.contains(callee) => {}
                AssemblyLine::Call(_)
                | AssemblyLine::Return
                | AssemblyLine::IndirectJump
                | AssemblyLine::Repeats => {
                    ticks.extend((!self.fate_of_flags(index).0).then_some(index))
                }
                _ => {}
            }
        }
        ticks.extend(heads.into_iter().flat_map(|head| self.after_label(head)));
        ticks.retain(|index| !self.joined.contains(index) && !early.contains(index));
        ticks
    }
}

/// The same assembly, with ticks.
pub fn add_ticks(assembly: &[u8]) -> Vec<u8> {
    let lines: Vec<&[u8]> = assembly.split_inclusive(|&byte| byte == b'\n').collect();
    let texts: Vec<_> = lines.iter().map(|line| String::from_utf8_lossy(line)).collect();
    let texts: Vec<&str> = texts.iter().map(AsRef::as_ref).collect();
    let listing = Listing::read(&texts);
    let (ticks, tick) = (listing.ticks(), if listing.intel { INTEL_TICK } else { TICK });
    let mut result = Vec::with_capacity(assembly.len() + ticks.len() * tick.len());
    for (index, line) in lines.into_iter().enumerate() {
        if ticks.contains(&index) {
            result.extend_from_slice(tick.as_bytes());
        }
        result.extend_from_slice(line);
    }
    result
}

#[cfg(test)]
mod tests {
    /// `body` is a function's lines, parted by `;`, with `TICK` wherever one is to be added.
    fn gets_ticks(body: &str) {
        let text = |lines: &mut dyn Iterator<Item = &str>| {
            let lines = lines.map(|line| {
                if line == "TICK" { super::TICK.to_owned() } else { format!("{line}\n") }
            });
            format!("\t.type\tf, @function\nf:\n{}\t.size\tf, .-f\n", String::from_iter(lines))
        };
        let plain = text(&mut body.split("; ").filter(|line| *line != "TICK"));
        let ticked = String::from_utf8(super::add_ticks(plain.as_bytes())).unwrap();
        assert_eq!(ticked, text(&mut body.split("; ")));
    }

    #[test]
    fn entries_loops_and_ways_out_tick() {
        gets_ticks("endbr64; TICK; nop; .L2:; .loc 1 2; TICK; subl $1, %edi; jne .L2; TICK; ret");
        gets_ticks("TICK; testl %edi, %edi; je .L3; call f; TICK; call g@PLT; .L3:; TICK; jmp h");
        gets_ticks("TICK; nop; .L2:; TICK; jmp .L2");
        gets_ticks("TICK; nop; TICK; rep stosq; jmp f");
    }

    #[test]
    fn no_tick_comes_between_flags_and_their_reader() {
        gets_ticks(
            "TICK; cmpl $1, %edi; .L2:; movl %esi, %eax; je .L3; TICK; subl $1, %edi; jmp .L2; .L3:; TICK; ret",
        );
        gets_ticks(
            "TICK; xorl %eax, %eax; .L2:; addsd %xmm0, %xmm1; setg %al; TICK; cmpl $1, %edi; jmp .L2",
        );
        gets_ticks("TICK; cmpl $1, %edi; rep movsq; cmove %esi, %eax; TICK; ret");
        gets_ticks(
            "TICK; cmpl $1, %edi; jmp *.L4(,%rsi,8); .L4:; .quad .L5; .L5:; sete %al; TICK; ret",
        );
        gets_ticks(
            "TICK; cmpl $1, %edi; TICK; jmp *.L4(,%rsi,8); .L4:; .quad .L5; .L5:; nop; TICK; ret",
        );
    }

    #[test]
    fn clangs_spelling_is_understood() {
        gets_ticks(
            "TICK; nop; .LBB0_1: # =>This Inner Loop Header; TICK; decl %edi; jne .LBB0_1; TICK; callq g@PLT; TICK; retq",
        );
        gets_ticks(
            "TICK; cmpl $1, %edi; jmpq *%rax; .LBB0_2:; sete %al; TICK; retq; .long .LBB0_2-.LJTI0_0",
        );
        gets_ticks(
            "TICK; cmpl $1, %edi; .Ltmp1:; sete %al; TICK; jmpq *%rax; .section .debug_info; .quad .Ltmp1",
        );
        gets_ticks(
            "TICK; data16; leaq x@TLSGD(%rip), %rdi; data16; data16; rex64; callq __tls_get_addr@PLT; TICK; retq",
        );
        gets_ticks(
            "TICK; retq; # Start of file scope inline assembly; .type g,@function; g:; retq; # End of file scope inline assembly",
        );
    }

    #[test]
    fn what_must_stay_together_does() {
        gets_ticks(
            "TICK; data16 leaq x@tlsgd(%rip), %rdi; .value 0x6666; rex64; call __tls_get_addr@PLT; TICK; ret",
        );
        gets_ticks("TICK; nop; rep; ret");
        gets_ticks("TICK; nop; .L2:; TICK; #APP; 1: call g; jnz 1b; jc .L2; #NO_APP; TICK; ret");
    }
}
