//! Typed commands. Whatever text goes in, one line comes out, so text cannot become a command.

use std::fmt;

/// An MI command without its token.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Command(String);

/// A C string, as MI reads it.
pub(super) fn quote(text: &[u8]) -> String {
    let mut quoted = String::from('"');
    for &byte in text {
        match byte {
            b'"' | b'\\' => quoted.extend(['\\', char::from(byte)]),
            b' '..=b'~' => quoted.push(char::from(byte)),
            _ => quoted += &format!("\\{byte:03o}"),
        }
    }
    quoted + "\""
}

impl Command {
    fn plain(operation: &str) -> Self {
        Self(format!("-{operation}"))
    }

    fn text(self, parameter: impl AsRef<[u8]>) -> Self {
        Self(format!("{} {}", self.0, quote(parameter.as_ref())))
    }

    fn word(self, parameter: impl fmt::Display) -> Self {
        Self(format!("{} {parameter}", self.0))
    }

    /// Runs the command in the innermost frame of this thread.
    #[must_use]
    pub fn in_thread(self, threadnum: u32) -> Self {
        self.with_options(format_args!("--thread {threadnum} --frame 0"))
    }

    #[must_use]
    pub fn in_inferior(self, number: u32) -> Self {
        self.with_options(format_args!("--thread-group i{number}"))
    }

    fn with_options(self, options: fmt::Arguments) -> Self {
        let (operation, rest) = self.0.split_at(self.0.find(' ').unwrap_or(self.0.len()));
        Self(format!("{operation} {options}{rest}"))
    }

    /// GDB takes the rest of this command unquoted, so it is for settings in our own source only.
    pub fn set(setting: &'static str) -> Self {
        Self::plain("gdb-set").word(setting)
    }

    /// Only the letters, digits and signs of the value are sent, as in `off`, `0x10` or `c++`.
    pub fn set_to(name: &'static str, value: &str) -> Self {
        let value = value.replace(|c: char| !c.is_ascii_alphanumeric() && !"+-".contains(c), "");
        Self::plain("gdb-set").word(name).word(value)
    }

    pub fn show(name: &'static str) -> Self {
        Self::plain("gdb-show").word(name)
    }

    /// A line in GDB's own command language.
    pub fn console(line: impl AsRef<[u8]>) -> Self {
        Self::plain("interpreter-exec console").text(line)
    }

    pub fn attach(pid: i32) -> Self {
        Self::plain("target-attach").word(pid)
    }

    pub fn program(path: &[u8]) -> Self {
        Self::plain("file-exec-and-symbols").text(path)
    }

    pub fn resume(threadnum: u32) -> Self {
        Self::plain("exec-continue --thread").word(threadnum)
    }

    /// `next`, `step`, `until` or `finish`, from this frame.
    pub fn step_source(how: &'static str, threadnum: u32, frame: u64) -> Self {
        Self(format!("-exec-{how} --thread {threadnum} --frame {frame}"))
    }

    pub fn step_instruction(threadnum: u32) -> Self {
        Self::plain("exec-step-instruction --thread").word(threadnum)
    }

    /// Evaluates C, whatever the language of the current frame.
    pub fn evaluate_c(expression: &str) -> Self {
        Self::plain("data-evaluate-expression --language c").text(expression)
    }

    /// Evaluates in the language of the current frame.
    pub fn evaluate(expression: &str) -> Self {
        Self::plain("data-evaluate-expression").text(expression)
    }

    /// A breakpoint at an address, for one thread or all, with a condition in C or none.
    pub fn break_at(address: u64, threadnum: Option<u32>, condition: Option<&str>) -> Self {
        let mut command = Self::plain("break-insert --language c");
        if let Some(threadnum) = threadnum {
            command = command.word("-p").word(threadnum);
        }
        if let Some(condition) = condition {
            command = command.word("-c").text(condition);
        }
        command.word(format_args!("*{address:#x}"))
    }

    /// A breakpoint at a location in GDB's own syntax.
    pub fn break_at_location(location: &str) -> Self {
        Self::plain("break-insert --").text(location)
    }

    /// A breakpoint after the prologue of the function with exactly this name.
    pub fn break_at_function(name: &str) -> Self {
        Self::plain("break-insert --qualified --function").text(name)
    }

    pub fn break_delete(numbers: &[u32]) -> Self {
        numbers.iter().fold(Self::plain("break-delete"), Self::word)
    }

    /// The breakpoint lets this many hits pass.
    pub fn break_after(number: u32, hits: u64) -> Self {
        Self::plain("break-after").word(number).word(hits)
    }

    pub fn break_enable(number: u32, enabled: bool) -> Self {
        Self::plain(if enabled { "break-enable" } else { "break-disable" }).word(number)
    }

    pub fn break_condition(number: u32, condition: &str) -> Self {
        Self::plain("break-condition --language c").word(number).text(condition)
    }

    pub fn break_list() -> Self {
        Self::plain("break-list")
    }

    pub fn libraries() -> Self {
        Self::plain("file-list-shared-libraries")
    }

    pub fn add_inferior() -> Self {
        Self::plain("add-inferior")
    }

    pub fn remove_inferior(number: u32) -> Self {
        Self::plain("remove-inferior").word(format_args!("i{number}"))
    }

    pub fn register_names() -> Self {
        Self::plain("data-list-register-names")
    }

    pub fn register_values(numbers: &[usize]) -> Self {
        numbers.iter().fold(Self::plain("data-list-register-values x"), Self::word)
    }

    pub fn thread_info() -> Self {
        Self::plain("thread-info")
    }

    pub fn thread_select(threadnum: u32) -> Self {
        Self::plain("thread-select --language c").word(format_args!("{threadnum:#x}"))
    }

    /// The innermost `depth` frames.
    pub fn frames(depth: u32) -> Self {
        Self::plain("stack-list-frames --no-frame-filters 0").word(depth.saturating_sub(1))
    }

    pub fn stack_depth() -> Self {
        Self::plain("stack-info-depth")
    }

    pub fn select_frame(level: u64) -> Self {
        Self::plain("stack-select-frame --language c").word(format_args!("{level:#x}"))
    }

    pub fn selected_frame() -> Self {
        Self::plain("stack-info-frame")
    }

    pub fn complete(line: &str) -> Self {
        Self::plain("complete").text(line)
    }
}

impl fmt::Display for Command {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(&self.0)
    }
}
