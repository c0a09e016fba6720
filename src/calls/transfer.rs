//! Reading and writing.
//!
//! | descriptor | in the schedule | in replay |
//! |---|---|---|
//! | a file | nothing | live |
//! | an inherited stream, a terminal, a timer, /proc, /dev/urandom | what was read | fed back |
//! | a pipe, socket or eventfd | how many bytes moved, and when it blocked | live, in the same pieces |
//!
//! Nothing here blocks in the kernel, except a write to an inherited stream.

use std::fs::Metadata;
use std::os::unix::fs::{FileTypeExt, MetadataExt};
use std::time::{Duration, Instant};

use syscalls::Sysno;

use super::channels::use_channel;
use super::concealment::{read_disguised, require_visible_descriptors};
use super::context::CallContext;
use super::copying::move_all;
use super::file_times::note_change;
use super::identities::disguise_signal_senders;
use super::inputs::Buffer;
use super::output::check_output;
use super::own_output::OwnOutput;
use super::sockets::is_ready;
use super::system::MAX_RANDOM;
use super::table::{Clocked, Handled, handled};
use super::timers::take_expirations;
use super::{Action, Request};
use crate::arch::{Call, abi};
use crate::error::{Error, Result};
use crate::machine::{HEARTBEAT, is};
use crate::model::{Awaited, Restart, Wait};
use crate::schedule::{Answer, Feature, Version};

/// The kernel's `UIO_MAXIOV`.
const MAX_BUFFERS: u64 = 1024;
/// The most that one call takes from an input, which bounds our memory. A short read is always
/// allowed.
const MAX_PIECE: u64 = 1 << 20;
/// The offset of the buffers in a `msghdr`.
pub(super) const MESSAGE_BUFFERS: u64 = 16;

pub(super) const CALLS: &[Handled] = &[
    handled(Sysno::read, transfer).clocked(Clocked::OutsideLoader),
    handled(Sysno::readv, transfer),
    handled(Sysno::recvfrom, transfer),
    handled(Sysno::recvmsg, transfer),
    handled(Sysno::write, transfer),
    handled(Sysno::writev, transfer),
    handled(Sysno::sendto, transfer),
    handled(Sysno::sendmsg, transfer),
    handled(Sysno::pread64, read_at).since(Version::V2).clocked(Clocked::OutsideLoader),
    handled(Sysno::preadv, read_at).since(Version::V2),
    handled(Sysno::preadv2, |cx, call| {
        if call[3] == u64::MAX { transfer(cx, call) } else { read_at(cx, call) }
    })
    .since(Version::V2),
    handled(Sysno::pwrite64, write_at),
    handled(Sysno::pwritev, write_at),
    handled(Sysno::pwritev2, |cx, call| {
        if call[3] == u64::MAX { transfer(cx, call) } else { write_at(cx, call) }
    })
    .since(Version::V2),
    handled(Sysno::vmsplice, splice_memory).since(Version::V2),
];

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
enum DescriptorKind {
    File,
    Stream,
    Random,
    /// Read without waiting, but different every time.
    Volatile,
    /// Can keep a reader waiting, and is different every time.
    Device,
    Channel,
}

pub(super) struct Transfer {
    pub call: Call,
    /// The number of the call as the program made it.
    pub named: i64,
    pub file: i32,
    pub writes: bool,
    buffers: Vec<Buffer>,
    pub total: u64,
    /// Which argument has the socket flags.
    pub flags_at: Option<usize>,
}

impl Transfer {
    pub(super) fn of(cx: &CallContext, call: &Call) -> Option<Self> {
        let process = cx.procfs();
        let vector = |[address, count]: [u64; 2]| {
            (0..count)
                .map(|index| {
                    process
                        .words(address.wrapping_add(16 * index))
                        .filter(|_| count <= MAX_BUFFERS)
                        .map(Buffer::from)
                })
                .collect()
        };
        let (buffers, flags_at): (Option<Vec<Buffer>>, _) = match call.number {
            libc::SYS_readv
            | libc::SYS_preadv
            | libc::SYS_preadv2
            | libc::SYS_writev
            | libc::SYS_pwritev
            | libc::SYS_pwritev2 => (vector([call[1], call[2]]), None),
            libc::SYS_recvmsg | libc::SYS_sendmsg => {
                (vector(process.words(call[1].wrapping_add(MESSAGE_BUFFERS))?), Some(2))
            }
            libc::SYS_recvfrom | libc::SYS_sendto => (Some(vec![(call[1], call[2])]), Some(3)),
            _ => (Some(vec![(call[1], call[2])]), None),
        };
        let buffers = buffers?;
        let total = buffers
            .iter()
            .try_fold(0_u64, |sum, buffer| sum.checked_add(buffer.1))
            .filter(|&sum| sum as i64 >= 0)?;
        let reads = matches!(
            call.number,
            libc::SYS_read
                | libc::SYS_readv
                | libc::SYS_pread64
                | libc::SYS_preadv
                | libc::SYS_preadv2
                | libc::SYS_recvfrom
                | libc::SYS_recvmsg
        );
        Some(Self {
            call: *call,
            named: call.number,
            file: call.int(0),
            writes: !reads,
            buffers,
            total,
            flags_at,
        })
    }

    pub(super) fn made_as(&self, call: Call) -> Self {
        Self { call, buffers: self.buffers.clone(), ..*self }
    }

    pub(super) fn has_flag(&self, flag: i32) -> bool {
        self.flags_at.is_some_and(|at| self.call.int(at) & flag != 0)
    }

    pub(super) fn events(&self) -> i16 {
        if self.writes { libc::POLLOUT } else { libc::POLLIN }
    }

    /// The buffers of `length` bytes after the first `skip`.
    pub(super) fn part(&self, mut skip: u64, mut length: u64) -> Vec<Buffer> {
        let clip = |&(address, size): &Buffer| {
            let skipped = skip.min(size);
            let taken = length.min(size - skipped);
            (skip, length) = (skip - skipped, length - taken);
            (taken > 0).then_some((address.wrapping_add(skipped), taken))
        };
        self.buffers.iter().filter_map(clip).collect()
    }
}

fn read_at(cx: &mut CallContext, request: &Request) -> Result<Action> {
    let Some(transfer) = Transfer::of(cx, request) else { return Ok(Action::Pass) };

    if let Some(result) = cx.feed(&transfer.part(0, transfer.total)) {
        return Ok(Action::Return(result));
    }
    let kind = cx
        .procfs()
        .descriptor_metadata(transfer.file)
        .map(|meta| kind_of(cx, transfer.file, &meta));
    let result = match kind {
        Some(DescriptorKind::Random) => return read_random(cx, &transfer),
        Some(DescriptorKind::Volatile) => {
            read_disguised(cx, &transfer, Some(request[3]))?.map_or_else(|| cx.call(request), Ok)?
        }
        _ => return Ok(Action::Pass),
    };
    Ok(Action::Return(cx.keep(result, &transfer.part(0, result.max(0) as u64))))
}

fn read_random(cx: &mut CallContext, transfer: &Transfer) -> Result<Action> {
    let bytes = cx.random_bytes(transfer.total.min(MAX_RANDOM) as usize);
    Ok(Action::Return(scatter(cx, transfer, &bytes)))
}

fn write_at(cx: &mut CallContext, request: &Request) -> Result<Action> {
    if let Some(transfer) = Transfer::of(cx, request) {
        if cx.has(Feature::AllOutputChecked) {
            cx.mix(&request[3].to_le_bytes());
        }
        check_output(cx, request.number, Some(transfer.file), &transfer.part(0, transfer.total));
        let file =
            cx.machine.files.redirects().then(|| cx.procfs().descriptor_metadata(transfer.file));
        file.flatten()
            .map_or(Ok(()), |file| cx.machine.files.require_room_in(&file, transfer.total))?;
    }
    Ok(Action::Pass)
}

/// Into a pipe, `vmsplice` is a `writev` that saves a copy. A stream may be a pipe in one run only.
fn splice_memory(cx: &mut CallContext, request: &Request) -> Result<Action> {
    let (file, process) = (request.int(0), cx.procfs());
    let takes_it =
        |meta: Metadata| meta.file_type().is_fifo() || cx.process().descriptors.is_stream(&meta);
    if process.descriptor_flags(file) & libc::O_ACCMODE == libc::O_RDONLY
        || !process.descriptor_metadata(file).is_some_and(takes_it)
    {
        return Ok(Action::Pass);
    }
    let flags = if request[3] as u32 & libc::SPLICE_F_NONBLOCK != 0 { libc::RWF_NOWAIT } else { 0 };
    let call = Call::new(
        libc::SYS_pwritev2,
        &[request[0], request[1], request[2], u64::MAX, 0, flags as u64],
    );
    match transfer_as(
        cx,
        &Request { call, earlier: request.earlier.clone(), ..*request },
        request.number,
    )? {
        Action::Pass => cx.call(&call).map(Action::Return),
        action => Ok(action),
    }
}

fn transfer(cx: &mut CallContext, request: &Request) -> Result<Action> {
    transfer_as(cx, request, request.number)
}

/// `named` is the call that the program has made, which `request` may stand in for.
pub(super) fn transfer_as(cx: &mut CallContext, request: &Request, named: i64) -> Result<Action> {
    let Some(transfer) = Transfer::of(cx, request) else { return Ok(Action::Pass) };
    let transfer = Transfer { named, ..transfer };

    // A call that only a socket can take must fail in the kernel.
    let may_be_own = transfer.writes && transfer.flags_at.is_none() && !cx.machine.options.isolated;
    let tid = cx.machine.tid(cx.thread);
    let own = may_be_own.then(|| OwnOutput::behind(tid, transfer.file)).flatten();
    let described = || cx.procfs().descriptor_metadata(transfer.file);
    let Some(meta) = own.map(|own| own.meta.clone()).or_else(described) else {
        return require_visible_descriptors(cx).map(|()| Action::Pass);
    };
    let kind = kind_of(cx, transfer.file, &meta);
    // A terminal's reader may be in the schedule.
    if transfer.writes && kind == DescriptorKind::Device && cx.has(Feature::Terminals) {
        cx.machine.world.network.has_latency = true;
        return use_channel(cx, request, &transfer, &meta);
    }
    if transfer.writes && kind != DescriptorKind::Channel {
        cx.machine.files.require_room_in(&meta, transfer.total)?;
        note_change(cx, meta.ino());
        let payload =
            check_output(cx, named, Some(transfer.file), &transfer.part(0, transfer.total));
        let own = own.filter(|_| payload.is_in_one_piece());
        return if kind == DescriptorKind::Stream {
            if meta.file_type().is_socket() {
                super::peers::use_inherited_socket(cx, transfer.file)?;
            }
            write_stream(cx, &transfer, &meta, own.map(|own| (own, &payload.last[..])))
        } else {
            Ok(cx.feed(&[]).map_or(Action::Pass, Action::Return))
        };
    }
    if kind == DescriptorKind::Channel {
        return use_channel(cx, request, &transfer, &meta);
    }
    read_input(cx, request, &transfer, kind, &meta)
}

fn kind_of(cx: &CallContext, file: i32, meta: &Metadata) -> DescriptorKind {
    let (kind, name) = (meta.file_type(), || cx.procfs().descriptor_name(file));
    let device =
        kind.is_char_device().then(|| (libc::major(meta.rdev()), libc::minor(meta.rdev())));
    match device {
        _ if cx.process().descriptors.is_stream(meta) => DescriptorKind::Stream,
        Some((1, 8 | 9)) => DescriptorKind::Random,
        // /dev/null and /dev/zero.
        Some((1, _)) => DescriptorKind::File,
        Some(_) => DescriptorKind::Device,
        None if kind.is_fifo() || kind.is_socket() => DescriptorKind::Channel,
        None if kind.is_dir() || kind.is_block_device() || meta.blocks() > 0 => {
            DescriptorKind::File
        }
        None => match name() {
            name if name.as_os_str() == "anon_inode:[eventfd]" => DescriptorKind::Channel,
            name if name.is_relative() => DescriptorKind::Device,
            name if super::files::describes_process(&name) => DescriptorKind::File,
            name if name.starts_with("/proc") || name.starts_with("/sys") => {
                DescriptorKind::Volatile
            }
            _ => DescriptorKind::File,
        },
    }
}

pub(super) fn scatter(cx: &CallContext, transfer: &Transfer, mut bytes: &[u8]) -> i64 {
    let length = bytes.len().min(transfer.total as usize);
    for (address, size) in transfer.part(0, length as u64) {
        let (part, rest) = bytes.split_at(size as usize);
        if cx.procfs().store(address, part).is_none() {
            return -i64::from(libc::EFAULT);
        }
        bytes = rest;
    }
    length as i64
}

/// A `preadv2` or `pwritev2` of part of the transfer, at the file's own position.
pub(super) fn vectored(cx: &CallContext, transfer: &Transfer, part: &[Buffer], flags: i32) -> Call {
    cx.procfs().write_words(
        abi::SCRATCH,
        &part.iter().flat_map(|&buffer| <[u64; 2]>::from(buffer)).collect::<Vec<_>>(),
    );
    let number = if transfer.writes { libc::SYS_pwritev2 } else { libc::SYS_preadv2 };
    Call::new(
        number,
        &[transfer.file as u64, abi::SCRATCH, part.len() as u64, u64::MAX, 0, flags as u64],
    )
}

/// The reader is outside the process, so all threads can wait for it.
fn write_stream(
    cx: &mut CallContext,
    transfer: &Transfer,
    meta: &Metadata,
    shortcut: Option<(&OwnOutput, &[u8])>,
) -> Result<Action> {
    let recorded = cx.feed(&[]);
    let total =
        recorded.map_or(transfer.total, |result| result.clamp(0, transfer.total as i64) as u64);
    let mut done = cx.machine.options.muted.saturating_sub(cx.machine.state.written).min(total);
    cx.machine.state.written += total;
    if meta.is_file() && done == 0 && recorded.is_none() && cx.machine.options.isolated {
        return Ok(Action::Pass);
    }
    if let Some((own, whole)) = shortcut {
        done += whole.get(done as usize..total as usize).map_or(0, |rest| own.write(rest));
    }
    let (thread, mut error) = (cx.thread, 0);
    while done < total && error == 0 && cx.machine.must_stop().is_none() {
        let call = if done == 0 && total == transfer.total {
            transfer.call
        } else {
            vectored(cx, transfer, &transfer.part(done, total - done), 0)
        };
        match cx.machine.with_alarm(thread, Instant::now() + HEARTBEAT, |machine| {
            machine.call_once(thread, &call)
        })? {
            moved @ 0.. => done += moved as u64,
            result if is(result, libc::EAGAIN) => {
                drop(cx.machine.poll(thread, &[(transfer.file, libc::POLLOUT)], Duration::MAX)?)
            }
            result if is(result, libc::EINTR) => {}
            result => error = result,
        }
    }
    if cx.is_replaying() && error != 0 {
        let cause = std::io::Error::from_raw_os_error(-error as i32);
        return Err(Error::new(format!("cannot write the program's output: {cause}")));
    }
    let result = if done == 0 && error != 0 { error } else { done as i64 };
    if recorded.is_none() && done < total {
        cx.keep(result, &[]);
    }
    Ok(Action::Return(recorded.unwrap_or(result)))
}

pub(super) fn is_nonblocking(cx: &CallContext, transfer: &Transfer) -> bool {
    transfer.has_flag(libc::MSG_DONTWAIT)
        || (!transfer.writes && transfer.has_flag(libc::MSG_ERRQUEUE | libc::MSG_OOB))
        || (matches!(transfer.call.number, libc::SYS_preadv2 | libc::SYS_pwritev2)
            && transfer.call.int(5) & libc::RWF_NOWAIT != 0)
        || cx.procfs().descriptor_flags(transfer.file) & libc::O_NONBLOCK != 0
}

/// How long a read of a terminal waits for its first byte, if that is limited.
fn terminal_time_out(cx: &mut CallContext, file: i32) -> Result<Option<u64>> {
    /// In the kernel's `struct termios`: the local flags, and the control characters.
    const FLAGS: u64 = 12;
    const CHARACTERS: u64 = 17;
    // A master has its slave's settings, and does not go by them.
    let is_slave = cx.procfs().descriptor_name(file).starts_with("/dev/pts");
    if !is_slave
        || cx.call(&Call::new(libc::SYS_ioctl, &[file as u64, libc::TCGETS, abi::SCRATCH]))? != 0
    {
        return Ok(None);
    }
    let character = |index: usize| {
        cx.procfs()
            .int(abi::SCRATCH + CHARACTERS + index as u64)
            .map_or(0, |word| u64::from(word as u8))
    };
    let is_raw =
        cx.procfs().int(abi::SCRATCH + FLAGS).is_some_and(|flags| flags & libc::ICANON == 0);
    Ok((is_raw && character(libc::VMIN) == 0)
        .then(|| character(libc::VTIME) * crate::model::SECOND / 10))
}

fn read_input(
    cx: &mut CallContext,
    request: &Request,
    transfer: &Transfer,
    kind: DescriptorKind,
    meta: &Metadata,
) -> Result<Action> {
    let patience = if kind == DescriptorKind::Device && cx.has(Feature::Terminals) {
        terminal_time_out(cx, transfer.file)?
    } else {
        None
    };
    let deadline = cx.deadline_of(request, patience);
    let wait = Wait::new(
        Awaited::Files(vec![(transfer.file, libc::POLLIN)]),
        deadline,
        Restart::OnRequest,
    );
    if cx.blocked_in_recording() {
        return cx.block_on(wait);
    }
    let length = transfer.total.min(MAX_PIECE);
    let is_stdin = cx.process().descriptors.is_stdin(meta);
    let recorded = cx.answer(|answer| match answer {
        Answer::Stream(bytes) => Some(bytes.clone()),
        _ => None,
    });
    if let Some(bytes) = recorded.or_else(|| {
        cx.machine
            .state
            .inputs
            .peek_stdin(length as usize)
            .filter(|_| is_stdin && kind == DescriptorKind::Stream)
    }) {
        cx.machine.state.inputs.stdin_used += bytes.len();
        let result = scatter(cx, transfer, &bytes);
        cx.log(Answer::Stream(bytes));
        return Ok(Action::Return(result));
    }
    if let Some(result) = cx.feed(&transfer.part(0, transfer.total)) {
        if result == 8 && kind == DescriptorKind::Device {
            take_expirations(cx, transfer.file, true);
        }
        return Ok(Action::Return(result));
    }
    match kind {
        // Such as /dev/zero.
        DescriptorKind::File if meta.file_type().is_char_device() && transfer.total > 0 => {
            return move_all(transfer.total, |done, left| {
                cx.call(&vectored(cx, transfer, &transfer.part(done, left), 0))
            })
            .map(Action::Return);
        }
        DescriptorKind::File => return Ok(Action::Pass),
        DescriptorKind::Random => return read_random(cx, transfer),
        DescriptorKind::Stream | DescriptorKind::Device
            if length > 0 && !is_ready(cx, transfer.file, libc::POLLIN)? =>
        {
            let readable =
                cx.procfs().descriptor_flags(transfer.file) & libc::O_ACCMODE != libc::O_WRONLY;
            if readable
                && !is_nonblocking(cx, transfer)
                && transfer.flags_at.is_none_or(|_| meta.file_type().is_socket())
            {
                let is_over = patience == Some(0) || (patience.is_some() && request.expired);
                return if is_over {
                    Ok(Action::Return(cx.keep(0, &[])))
                } else {
                    cx.block_on(wait)
                };
            }
        }
        _ => {}
    }
    let disguised =
        if kind == DescriptorKind::Volatile { read_disguised(cx, transfer, None)? } else { None };
    let result = disguised.map_or_else(|| cx.call(request), Ok)?;
    let filled = transfer.part(0, result.max(0) as u64);
    if result == 8
        && kind == DescriptorKind::Device
        && let Some(count) = take_expirations(cx, transfer.file, false)
    {
        scatter(cx, transfer, &count.to_le_bytes());
    }
    if kind == DescriptorKind::Device
        && cx.procfs().descriptor_name(transfer.file).as_os_str() == "anon_inode:[signalfd]"
    {
        filled.iter().for_each(|&(address, length)| disguise_signal_senders(cx, address, length));
    }
    if result < 0 || !is_stdin || kind != DescriptorKind::Stream {
        return Ok(Action::Return(cx.keep(result, &filled)));
    }
    let bytes =
        filled.iter().flat_map(|&(address, size)| cx.procfs().read_some(address, size as usize));
    cx.log(Answer::Stream(bytes.collect()));
    Ok(Action::Return(result))
}
