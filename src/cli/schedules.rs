//! The commands that only read schedules: `map`, `show` and `convert`.

use std::io::{IsTerminal, Read};
use std::os::unix::fs::OpenOptionsExt;
use std::path::Path;

use super::args::{ConvertArgs, Pair, ShowArgs};
use crate::error::{Error, Result};
use crate::files::note_own_file;
use crate::mapping::{AddressSpace, Frame, Image, SyscallMap};
use crate::replay::{Subject, find_images};
use crate::report::{self, console};
use crate::schedule::{Format, Schedule};

pub fn open(path: &Path) -> Result<Schedule> {
    let schedule = Schedule::open(path)?;
    note_own_file(path);
    if schedule.cut_short {
        let switches = report::count(schedule.tally.switches, "switch");
        console::warn(format!(
            "{} is incomplete: it was truncated, or its recorder was killed. It is read up to its last whole block ({switches})",
            path.display()
        ));
    }
    Ok(schedule)
}

fn is_program(path: &Path) -> bool {
    let mut start = [0; 4];
    let file = std::fs::File::options()
        .read(true)
        .custom_flags(libc::O_NONBLOCK)
        .open(path)
        .ok()
        .filter(|_| path.is_file());
    file.is_some_and(|mut file| file.read_exact(&mut start).is_ok())
        && (start == *b"\x7fELF" || start.starts_with(b"#!/"))
}

pub fn check_order(program: &Path, schedule: &Path) -> Result<()> {
    if !is_program(schedule) || is_program(program) || !program.exists() {
        return Ok(());
    }
    let [program, schedule] = [program, schedule].map(report::shell_path);
    Err(Error::new(format!(
        "PROG and SCHEDULE are swapped: {schedule} is a program, and {program} is not"
    ))
    .help(format!("the order is: {schedule} {program}")))
}

pub fn map(pair: &Pair) -> Result<u8> {
    check_order(&pair.program, &pair.schedule)?;
    let (schedule, subject) =
        (open(&pair.schedule)?, Subject { program: pair.program.clone(), ..Subject::default() });
    subject.check_identity(&schedule)?;
    let images = find_images(&schedule, Some(&subject.file()?), &pair.schedule);
    console::print(&SyscallMap::derive(&schedule, &images)).map(|()| 0)
}

/// A stripped program was recorded, and one with debug information is at hand.
fn add_missing_lines(schedule: &mut Schedule, images: &[Option<&'static Image>]) {
    for site in schedule
        .sites
        .iter_mut()
        .filter(|site| site.source.line == 0 && site.frame.module == Some(0))
    {
        let Some(image) = images[0] else { return };
        let mut space = AddressSpace::default();
        space.load(image, 0, 0);
        let frames = space.frames_at(site.frame.offset.loaded(0));
        site.source = frames[Frame::most_telling(&frames).unwrap_or(0)].source();
    }
}

pub fn show(args: &ShowArgs) -> Result<u8> {
    let mut schedule = open(&args.schedule)?;
    let mut program = None;
    if let Some(named) = &args.program {
        let subject = Subject { program: named.clone(), ..Subject::default() };
        subject.check_identity(&schedule)?;
        program = Some(subject.file()?);
    }
    let images = find_images(&schedule, program.as_deref(), &args.schedule);
    add_missing_lines(&mut schedule, &images);
    match &args.html {
        Some(path) => report::html::save(&schedule, &images, None, path)?,
        None if args.json => {
            console::print_with(|out| report::json::write_schedule(&schedule, out))?
        }
        None => console::print_with(|out| report::show::write(&schedule, args.all, out))?,
    }
    Ok(0)
}

pub fn convert(args: &ConvertArgs) -> Result<u8> {
    let schedule = open(&args.input)?;
    match args.output.as_deref().filter(|path| *path != Path::new("-")) {
        Some(path) => schedule.save(path, args.to)?,
        None if args.to == Format::Bin && std::io::stdout().is_terminal() => {
            return Err(Error::new("the binary format needs a file: add -o OUT"));
        }
        None => {
            schedule.check_convertible(args.to)?;
            console::print_with(|out| schedule.encode(args.to, out))?;
        }
    }
    Ok(0)
}
