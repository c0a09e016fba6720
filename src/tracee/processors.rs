//! The processors that there are, and holding a thread to one that is not busy with another tracer.

use std::cell::OnceCell;
use std::os::linux::net::SocketAddrExt;
use std::os::unix::net::{SocketAddr, UnixDatagram};
use std::sync::LazyLock;

use nix::sched::{CpuSet, sched_getaffinity, sched_getcpu, sched_setaffinity};
use nix::unistd::Pid;

/// With this many tracers on every processor, one more goes wherever it is.
const MAX_CLAIMS: u32 = 64;

/// The processors that prep-gdb was allowed when it began.
pub fn original_cpus() -> CpuSet {
    static CPUS: LazyLock<CpuSet> =
        LazyLock::new(|| sched_getaffinity(Pid::from_raw(0)).unwrap_or_default());
    *CPUS
}

/// The processors that a program may move itself to. Only a container's cpuset limits those, and not our own pinning.
pub fn permitted_cpus() -> CpuSet {
    static CPUS: LazyLock<CpuSet> = LazyLock::new(|| {
        let (own, mut all) = (Pid::from_raw(0), CpuSet::new());
        (0..CpuSet::count()).for_each(|cpu| all.set(cpu).unwrap_or_default());
        let ask = move || sched_setaffinity(own, &all).and_then(|()| sched_getaffinity(own)).ok();
        let asked =
            std::thread::Builder::new().spawn(ask).ok().and_then(|thread| thread.join().ok()?);
        asked.unwrap_or_else(original_cpus)
    });
    *CPUS
}

/// How many processors there are to use, with any quota of a container.
pub fn cpu_count() -> usize {
    static COUNT: LazyLock<usize> =
        LazyLock::new(|| std::thread::available_parallelism().map_or(1, usize::from));
    *COUNT
}

/// The `nth` claim on a processor is a name in the abstract socket namespace. All users' processes
/// see it, it needs no file, and it goes when its holder does. Nothing is ever read from it.
fn claim(cpu: usize, nth: u32) -> Option<UnixDatagram> {
    let name = SocketAddr::from_abstract_name(format!("prep-gdb/cpu/{cpu}/{nth}")).ok()?;
    let socket = UnixDatagram::bind_addr(&name).ok()?;
    socket.shutdown(std::net::Shutdown::Both).ok().map(|()| socket)
}

/// Keeps this thread, and what it starts, on the processor that the fewest other tracers hold. The
/// guard algorithm needs one processor, and it makes every stop several times cheaper.
pub fn pin_to_cpu() {
    thread_local! {
        static CLAIM: OnceCell<Option<UnixDatagram>> = const { OnceCell::new() };
    }
    // Both are read before the first pinning changes them.
    let (allowed, _) = (original_cpus(), cpu_count());
    let pin = || {
        let current = sched_getcpu().unwrap_or(0);
        let numbers = (current..CpuSet::count()).chain(0..current);
        let cpus: Vec<usize> = numbers.filter(|&cpu| allowed.is_set(cpu) == Ok(true)).collect();
        let mut names = (0..MAX_CLAIMS).flat_map(|nth| cpus.iter().map(move |&cpu| (cpu, nth)));
        let claimed = names.find_map(|(cpu, nth)| Some((cpu, claim(cpu, nth)?)));
        let mut one = CpuSet::new();
        if one.set(claimed.as_ref().map_or(current, |(cpu, _)| *cpu)).is_ok() {
            let _ = sched_setaffinity(Pid::from_raw(0), &one);
        }
        claimed.map(|(_, socket)| socket)
    };
    CLAIM.with(|claim| claim.get_or_init(pin).is_some());
}
