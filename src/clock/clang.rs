//! Inline ticks with Clang. It has nothing like GCC's `-wrapper`, so its driver is asked for the
//! commands that it would run, with assembly between them, and we run those.

use std::ffi::OsString;
use std::io::{self, IsTerminal, Write};
use std::os::unix::ffi::OsStringExt;
use std::process::{Command, Stdio};

use nom::branch::alt;
use nom::bytes::complete::tag;
use nom::combinator::verify;
use nom::multi::{many0, many1};
use nom::number::complete::u8 as byte;
use nom::sequence::{delimited, preceded, terminated};
use nom::{IResult, Parser};
use tempfile::TempDir;

use super::tools::{self, compile_with_ticks, output_of};
use crate::error::Result;
use crate::sys::requests;

/// With these the driver has work of its own, or the assembly may not read back as it was meant.
const DRIVERS_OWN: [&str; 5] = ["-v", "-###", "--", "-MJ", "-masm=intel"];

/// A program and its arguments.
type CompilerJob = Vec<OsString>;

pub struct Jobs {
    jobs: Vec<CompilerJob>,
    warnings: Vec<u8>,
    /// For the files between the jobs.
    _folder: TempDir,
}

impl Jobs {
    /// `None` leaves the build to the driver, which also reports any error in the arguments.
    pub fn plan(mut driver: Command, words: &[String]) -> Option<Self> {
        if words.iter().any(|word| DRIVERS_OWN.contains(&word.as_str())) {
            return None;
        }
        let folder = tempfile::Builder::new().prefix("prep-gdb-").tempdir().ok()?;
        // Only comments mark the user's own assembly at file scope.
        driver.args(["-###", "-via-file-asm", "-fverbose-asm"]).env("TMPDIR", folder.path());
        let chooses_colour = words.iter().any(|word| word.contains("color"));
        if io::stderr().is_terminal() && !chooses_colour && std::env::var_os("NO_COLOR").is_none() {
            driver.arg("-fcolor-diagnostics");
        }
        let listed =
            driver.stdin(Stdio::null()).output().ok().filter(|ran| ran.status.success())?;
        let (jobs, said) = parse(&listed.stderr)?;
        let saying = |what: &'static str| {
            said.iter().filter(move |line| memchr::memmem::find(line, what.as_bytes()).is_some())
        };
        // A command that is too long names a file of arguments, which nobody has written.
        let has_list = jobs.iter().flatten().any(|word| word.as_encoded_bytes().starts_with(b"@"));
        let usable = jobs.iter().any(compiles) && saying("error: ").next().is_none() && !has_list;
        let warnings = saying("warning: ").flat_map(|line| [line, &b"\n"[..]].concat()).collect();
        usable.then_some(Self { jobs, warnings, _folder: folder })
    }

    /// Returns the status of the first that fails.
    pub fn run(self) -> Result<u8> {
        // So that Ctrl-C leaves no folder behind.
        requests::listen();
        let _ = io::stderr().write_all(&self.warnings);
        let mut assembly = None;
        for job in &self.jobs {
            let mut command = Command::new(&job[0]);
            command.args(&job[1..]);
            // The compiler has already warned about the user's assembly. The assembler would only
            // add remarks on the compiler's own, such as its lists of source files.
            let assembles = job.get(1).is_some_and(|mode| mode == "-cc1as")
                && assembly.is_some_and(|file| job.iter().any(|word| word == file));
            command.args(assembles.then_some("-massembler-no-warn"));
            assembly = output_of(job).filter(|_| compiles(job));
            let status = match assembly {
                Some(output) => compile_with_ticks(&mut command, output),
                None => tools::run(&mut command),
            };
            match (requests::pending(), status) {
                (Some(signal), _) => return Ok(128 + signal as u8),
                (None, Ok(0)) => {}
                (None, failed) => return failed,
            }
        }
        Ok(0)
    }
}

fn compiles(job: &CompilerJob) -> bool {
    let has = |wanted: &str| job.iter().any(|word| word == wanted);
    let is_ours = |pair: &[OsString]| {
        pair[0] == "-triple" && pair[1].as_encoded_bytes().starts_with(b"x86_64")
    };
    has("-cc1") && has("-S") && job.windows(2).any(is_ours)
}

/// A line of words in double quotes, each after a space.
fn job(input: &[u8]) -> IResult<&[u8], CompilerJob> {
    let bytes = many0(alt((preceded(tag("\\"), byte), verify(byte, |&byte| byte != b'"'))));
    let word = delimited(tag(" \""), bytes, tag("\"")).map(OsString::from_vec);
    terminated(many1(word), tag("\n")).parse(input)
}

/// The jobs that `-###` lists, and its other lines.
fn parse(mut rest: &[u8]) -> Option<(Vec<CompilerJob>, Vec<&[u8]>)> {
    let (mut jobs, mut said) = (Vec::new(), Vec::new());
    while !rest.is_empty() {
        if rest.starts_with(b" \"") {
            let (after, found) = job(rest).ok()?;
            jobs.push(found);
            rest = after;
        } else {
            let length = memchr::memchr(b'\n', rest).unwrap_or(rest.len());
            said.push(&rest[..length]);
            rest = rest.get(length + 1..).unwrap_or_default();
        }
    }
    Some((jobs, said))
}

#[cfg(test)]
mod tests {
    use std::os::unix::ffi::OsStrExt;

    #[test]
    fn the_words_of_a_job_come_back_byte_for_byte() {
        let listed = b"Target: x\n (in-process)\n \"cc\" \"\" \"a \\\"\\$\\\\\n\xff\"\n \"ld\"\n";
        let (jobs, said) = super::parse(listed).unwrap();
        let words: Vec<Vec<&[u8]>> =
            jobs.iter().map(|job| job.iter().map(|word| word.as_bytes()).collect()).collect();
        assert_eq!(words, [vec![&b"cc"[..], b"", b"a \"$\\\n\xff"], vec![b"ld"]]);
        assert_eq!(said, [&b"Target: x"[..], b" (in-process)"]);
        assert!(super::parse(b" \"cc\" \"cut short").is_none());
    }
}
