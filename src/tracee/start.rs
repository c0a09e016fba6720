//! Preparing a program that stands at its first instruction: the engine's page, the vDSO, and a
//! stack whose addresses do not depend on the shell.
//!
//! ```text
//! top          what the kernel put there: the environment's strings stay here
//!              (unused)
//! sp + room/4  AT_RANDOM, the platform, the arguments, the --env values, LD_PRELOAD
//! sp           argc, argv, envp, auxv                       sp = top - room
//! ```

use std::io::Read;
use std::path::Path;

use super::Target;
use super::addresses;
use super::capabilities::Filtering;
use super::inject::Returned;

use super::procfs::Procfs;
use crate::arch::{Call, GLIBC_LOADER, STACK_TOP, abi, unsupported_format};
use crate::error::{Context, Error, Result};
use crate::mapping::{Image, Tid};
use crate::schedule::{Start, ThreadId, VariableDigest};

/// Enough for an environment of 128 KiB, and little beside the usual 8 MiB of stack.
const USUAL_ROOM: u64 = 256 << 10;

/// What the engine needs to know about a prepared program.
#[derive(Clone)]
pub struct Started {
    pub start: Start,
    pub arguments: Vec<Vec<u8>>,
    pub environment: Vec<Vec<u8>>,
    /// The program, then its loader, each with its bias.
    pub modules: Vec<(&'static Image, u64)>,
    /// Our `LD_PRELOAD` is the last two entries of `envp`. This is the first, to be cleared once the loader
    /// has used it, so that the program and its children see the environment that they were given.
    pub preload_slot: Option<u64>,
    /// Its threads have glibc's control block, where the clock lives.
    pub has_clock_slot: bool,
    pub randomised: bool,
    /// See [`addresses::shift`].
    pub gap: Option<u64>,
}

/// The vectors that the kernel left on the stack.
struct Vectors {
    arguments: Vec<u64>,
    environment: Vec<u64>,
    auxiliary: Vec<[u64; 2]>,
}

impl Vectors {
    fn parse(stack: &[u8]) -> Self {
        let mut words = stack.as_chunks().0.iter().map(|bytes| u64::from_le_bytes(*bytes)).skip(1);
        let mut list = || words.by_ref().take_while(|&word| word != 0).collect();
        let (arguments, environment) = (list(), list());
        let pairs = std::iter::from_fn(|| Some([words.next()?, words.next()?]));
        Self { arguments, environment, auxiliary: pairs.take_while(|pair| pair[0] != 0).collect() }
    }

    fn value(&self, key: u64) -> u64 {
        self.auxiliary.iter().find(|pair| pair[0] == key).map_or(0, |pair| pair[1])
    }
}

/// `given` are the variables from `--env`. `choose` is shown the values that differ from run to run,
/// and says which the program is to see. `respell` may give an argument another spelling.
pub fn prepare(
    target: &mut dyn Target,
    given: &[Vec<u8>],
    choose: impl FnOnce(Start) -> Start,
    respell: impl Fn(Vec<u8>) -> Vec<u8>,
) -> Result<Started> {
    let program = program_image(target.procfs())?;
    let extent = program.extent();
    if extent.start.0 > 0 && (extent.start.0..extent.end.0).contains(&abi::PAGE) {
        return Err(Error::new(format!(
            "{} reaches beyond address {:#x}, where prep-gdb puts its own code",
            program.path.display(),
            abi::PAGE
        ))
        .help("link it with -pie, or keep its static data under 2 GiB"));
    }
    map_page(target)?;
    target.filtering().map_or(Ok(()), Filtering::install_filter)?;
    let thread = only_thread(target);
    let registers = target.registers(thread)?;
    let process = target.procfs();
    let mappings = process.mappings();
    let named = |address: u64| mappings.iter().find(|mapping| mapping.addresses.contains(&address));
    let sp = registers.sp();
    let top = named(sp).map_or(sp, |stack| stack.addresses.end);
    let stack = process.read_some(sp, (top - sp) as usize);
    let mut vectors = Vectors::parse(&stack);
    let string = |address: &u64| {
        let rest = stack.get(address.wrapping_sub(sp) as usize..).unwrap_or_default();
        rest.split(|&byte| byte == 0).next().unwrap_or_default().to_vec()
    };
    let arguments: Vec<_> = vectors.arguments.iter().map(string).map(respell).collect();
    let environment: Vec<_> = vectors.environment.iter().map(string).collect();

    let mut modules =
        vec![(program, vectors.value(libc::AT_ENTRY).wrapping_sub(program.entry().0))];
    if let Some(loader) = program.interpreter {
        let path = Path::new(std::str::from_utf8(loader).unwrap_or_default());
        let image = Image::open(path).with_context(|| format!("cannot read {}", path.display()))?;
        modules.push((image, vectors.value(libc::AT_BASE)));
    }
    let uses_glibc = program.interpreter.is_some_and(|path| path.ends_with(GLIBC_LOADER));
    if super::vdso::divert(process, &mappings, vectors.value(libc::AT_SYSINFO_EHDR)).is_none() {
        vectors.auxiliary.retain(|pair| pair[0] != libc::AT_SYSINFO_EHDR);
    }

    let is_given = |assignment: &&Vec<u8>| given.contains(assignment);
    let inherited = environment.iter().filter(|assignment| !is_given(assignment));
    let mut variables: Vec<_> = inherited.filter_map(|entry| VariableDigest::of(entry)).collect();
    variables.sort_unstable();
    let mut start = choose(Start { variables, ..observe(process, &vectors) });
    let needed = (4 * stack.len() as u64 + 4096).next_power_of_two();
    start.stack_room = start.stack_room.min(64 << 20).max(needed) & !0xfff;
    let new_sp =
        top - start.stack_room - addresses::stack_shift(start.addresses).min(start.stack_room);
    let strings_at = new_sp + start.stack_room / 4;
    let mut strings = start.random.to_vec();
    let mut place = |text: &[u8]| {
        let address = strings_at + strings.len() as u64;
        strings.extend(text.iter().chain(&[0]));
        address
    };
    for [key, value] in &mut vectors.auxiliary {
        match *key {
            libc::AT_RANDOM => *value = strings_at,
            libc::AT_PLATFORM => *value = place(&string(value)),
            _ => {}
        }
    }
    vectors.arguments = arguments.iter().map(|argument| place(argument)).collect();
    for given in given {
        if let Some(index) = environment.iter().position(|entry| entry == given) {
            vectors.environment[index] = place(given);
        }
    }
    let preload_variable = match uses_glibc {
        true => vec![place(&preload_assignment(&environment)?); 2],
        false => Vec::new(),
    };
    let words = [
        &[arguments.len() as u64][..],
        &vectors.arguments,
        &[0],
        &vectors.environment,
        preload_variable.as_slice(),
        &[0],
        vectors.auxiliary.as_flattened(),
        &[0, 0],
    ];

    let preload_slot = uses_glibc.then(|| new_sp + 8 * words[..4].concat().len() as u64);

    // Only the program's own accesses make its stack grow.
    call(target, libc::SYS_getcpu, &[new_sp], "cannot grow the stack")?;
    let process = target.procfs();
    let written =
        process.write(strings_at, &strings).and(process.write_words(new_sp, &words.concat()));
    written.ok_or_else(|| Error::new("cannot lay out the program's stack"))?;
    let gap = addresses::shift(target, start.addresses)?;
    target.set_registers(thread, registers.at(registers.pc()).with_sp(new_sp))?;
    Ok(Started {
        gap,
        start,
        arguments,
        environment,
        modules,
        preload_slot,
        has_clock_slot: uses_glibc || program.has_clock,
        randomised: top != STACK_TOP,
    })
}

pub(super) fn only_thread(target: &dyn Target) -> ThreadId {
    target.threads().threads().first().copied().unwrap_or(ThreadId::MAIN)
}

fn program_image(process: &Procfs) -> Result<&'static Image> {
    let link = process.path("exe");
    let path = std::fs::read_link(&link).context("cannot find the program in /proc")?;
    Image::open_as(Path::new(&link), &path).map_err(|error| {
        let mut start = [0; 20];
        let _ = std::fs::File::open(&link).and_then(|mut file| file.read_exact(&mut start));
        let why = unsupported_format(&start).unwrap_or_else(|| error.to_string());
        Error::new(format!("cannot trace {}: {why}", path.display()))
    })
}

fn observe(process: &Procfs, vectors: &Vectors) -> Start {
    let mut random = [0; 16];
    process.read_into(vectors.value(libc::AT_RANDOM), &mut random);
    let limits = std::fs::read_to_string(process.path("limits")).unwrap_or_default();
    let limit = limits
        .lines()
        .find_map(|line| line.strip_prefix("Max stack size")?.split_whitespace().next());
    let stack_limit = limit.and_then(|limit| limit.parse().ok()).unwrap_or(libc::RLIM_INFINITY);
    Start {
        pid: process.pid,
        parent: std::process::id() as i32,
        random,
        stack_limit,
        stack_room: USUAL_ROOM.min(stack_limit / 4),
        ignored_signals: process.signals(Tid(process.pid)).ignored,
        descriptors: process.descriptors().into_iter().filter(|&number| number > 2).collect(),
        ..Start::default()
    }
}

/// The loader obeys the last `LD_PRELOAD`, so the user's own stays as it is and is repeated in ours.
fn preload_assignment(environment: &[Vec<u8>]) -> Result<Vec<u8>> {
    let mut assignment =
        format!("LD_PRELOAD={}", crate::arch::runtime::preload_path()?).into_bytes();
    if let Some(given) =
        environment.iter().rev().find_map(|entry| entry.strip_prefix(b"LD_PRELOAD="))
    {
        assignment.extend([b":", given].concat());
    }
    Ok(assignment)
}

/// A call by the main thread that must succeed.
pub(super) fn call(
    target: &mut dyn Target,
    number: i64,
    arguments: &[u64],
    what: &str,
) -> Result<i64> {
    call_from(target, abi::STUB, &Call::new(number, arguments)).and_then(|r| r.context(what))
}

pub(super) fn call_from(
    target: &mut dyn Target,
    stub: u64,
    call: &Call,
) -> Result<std::io::Result<i64>> {
    loop {
        return match target.inject(only_thread(target), call, stub, &mut Vec::new())? {
            Returned::Value(error) if error == -i64::from(libc::EINTR) => continue,
            Returned::Value(error @ -4095..0) => {
                Ok(Err(std::io::Error::from_raw_os_error(-error as i32)))
            }
            Returned::Value(value) => Ok(Ok(value)),
            Returned::Exec => {
                Err(Error::new("the program was replaced while it was being prepared"))
            }
        };
    }
}

pub(super) fn map_page(target: &mut dyn Target) -> Result<()> {
    const WHAT: &str = "cannot map prep-gdb's page into the program";
    let page = crate::arch::runtime::page();
    // Until the page is there, its stub is borrowed from the program's first instruction.
    let entry = target.registers(only_thread(target))?.pc();
    let mut original = [0; 3];
    let process = target.procfs();
    (process.read_into(entry, &mut original).and(process.write(entry, &page[..3])))
        .ok_or_else(|| Error::new(WHAT))?;
    let flags = (libc::MAP_PRIVATE | libc::MAP_ANONYMOUS | libc::MAP_FIXED_NOREPLACE) as u64;
    for (address, size, protection) in [
        (abi::PAGE, abi::DATA - abi::PAGE, libc::PROT_READ | libc::PROT_EXEC),
        (abi::DATA, abi::DATA_SIZE, libc::PROT_READ | libc::PROT_WRITE),
    ] {
        let map = Call::new(libc::SYS_mmap, &[address, size, protection as u64, flags, u64::MAX]);
        call_from(target, entry, &map)?.context(WHAT)?;
    }
    let process = target.procfs();
    process
        .write(entry, &original)
        .and(process.write(abi::PAGE, page))
        .ok_or_else(|| Error::new(WHAT))?;
    let trap_rdtsc = [libc::PR_SET_TSC as u64, libc::PR_TSC_SIGSEGV as u64];
    // A sandbox that refuses leaves `rdtsc` live, and the checks report any difference it makes.
    let _ = call_from(target, abi::STUB, &Call::new(libc::SYS_prctl, &trap_rdtsc))?;
    Ok(())
}
