//! Connections, and the calls that move data from one descriptor to another.

use std::os::unix::fs::{FileTypeExt, MetadataExt};
use std::time::Duration;

use super::transfer::Transfer;
use super::{Action, Clocked, Handled, Request, fail, handled, is};
use crate::arch::{Call, abi};
use crate::engine::Engine;
use crate::engine::facts::Fact;
use crate::engine::thread::{Awaited, Restart, Wait};
use crate::engine::time::Base;
use crate::error::Result;
use crate::schedule::{Answer, Version};

/// The size of a `struct mmsghdr`.
const MESSAGE_SIZE: u64 = 64;

pub(super) const CALLS: &[Handled] = &[
    handled(libc::SYS_socketpair, "socketpair", pair),
    handled(libc::SYS_listen, "listen", listen),
    handled(libc::SYS_connect, "connect", connect),
    handled(libc::SYS_getsockname, "getsockname", tell_port).clocked(Clocked::Never),
    handled(libc::SYS_getpeername, "getpeername", tell_port).clocked(Clocked::Never),
    handled(libc::SYS_accept, "accept", accept),
    handled(libc::SYS_accept4, "accept4", accept),
    handled(libc::SYS_recvmmsg, "recvmmsg", |engine, call| {
        engine.when_ready(call, libc::POLLIN, impatient(call))
    }),
    handled(libc::SYS_sendmmsg, "sendmmsg", send_many),
    handled(libc::SYS_mq_timedreceive, "mq_timedreceive", |engine, call| {
        engine.when_ready(call, libc::POLLIN, call.call)
    }),
    handled(libc::SYS_mq_timedsend, "mq_timedsend", |engine, call| {
        engine.check_message(call.number, None, &[(call[1], call[2])]);
        engine.when_ready(call, libc::POLLOUT, call.call)
    }),
    handled(libc::SYS_sendfile, "sendfile", |engine, call| {
        engine.copy(call, [1, 0], [call[2], 0], 3)
    }),
    handled(libc::SYS_splice, "splice", |engine, call| {
        engine.copy(call, [0, 2], [call[1], call[3]], 4)
    }),
    handled(libc::SYS_copy_file_range, "copy_file_range", |engine, call| {
        engine.copy(call, [0, 2], [call[1], call[3]], 4)
    }),
    handled(libc::SYS_tee, "tee", |engine, call| engine.copy(call, [0, 1], [0, 0], 2))
        .since(Version::V2),
];

fn tell_port(engine: &mut Engine, _: &Request) -> Result<Action> {
    engine.learn(Fact::KnowsPort);
    Ok(Action::Pass)
}

fn accept(engine: &mut Engine, request: &Request) -> Result<Action> {
    if request[1] != 0 {
        engine.learn(Fact::KnowsPort);
    }
    engine.when_ready(request, libc::POLLIN, request.call)
}

fn send_many(engine: &mut Engine, request: &Request) -> Result<Action> {
    let action = engine.when_ready(request, libc::POLLOUT, impatient(request))?;
    if let Action::Return(sent @ 1..) = action {
        let one =
            |index: u64| Call::new(libc::SYS_sendmsg, &[0, request[1] + index * MESSAGE_SIZE]);
        let messages = (0..sent as u64).filter_map(|index| Transfer::of(engine, &one(index)));
        let buffers: Vec<_> = messages.flat_map(|message| message.part(0, message.total)).collect();
        engine.check_message(request.number, Some(request.int(0)), &buffers);
    }
    Ok(action)
}

fn impatient(call: &Call) -> Call {
    call.with(3, call[3] | libc::MSG_DONTWAIT as u64)
}

impl Engine {
    pub(super) fn is_ready(&mut self, file: i32, events: i16) -> Result<bool> {
        Ok(self.nap(self.running().thread, &[(file, events)], Duration::ZERO)? == [true])
    }

    pub(super) fn is_tcp(&mut self, file: i32) -> bool {
        let is_tcp =
            crate::sys::socket_protocol(&self.target.procfs().descriptor(file)).starts_with("TCP");
        self.model.files.uses_tcp |= is_tcp;
        is_tcp
    }

    fn blocks(&self, file: i32) -> bool {
        self.target.procfs().descriptor_flags(file) & libc::O_NONBLOCK == 0
    }

    /// Makes a call while the descriptor is non-blocking.
    pub(super) fn without_blocking(&mut self, file: i32, call: &Call) -> Result<i64> {
        let flags = self.target.procfs().descriptor_flags(file);
        if flags & libc::O_NONBLOCK != 0 {
            return self.call(call);
        }
        let set = |flags: i32| {
            Call::new(libc::SYS_fcntl, &[file as u64, libc::F_SETFL as u64, flags as u64])
        };
        self.call(&set(flags | libc::O_NONBLOCK))?;
        let result = self.call(call)?;
        self.call(&set(flags))?;
        Ok(result)
    }

    fn socket_option(&mut self, file: i32, option: i32) -> Result<[u64; 2]> {
        self.target.procfs().write_words(abi::SCRATCH, &[0, 0, 16]);
        let arguments =
            [file as u64, libc::SOL_SOCKET as u64, option as u64, abi::SCRATCH, abi::SCRATCH + 16];
        self.call(&Call::new(libc::SYS_getsockopt, &arguments))?;
        Ok(self.target.procfs().words(abi::SCRATCH).unwrap_or_default())
    }

    /// A wait for one descriptor, under the time-out of its socket or its call.
    pub(super) fn wait_on_descriptor(
        &mut self,
        request: &Request,
        file: i32,
        events: i16,
    ) -> Result<Wait> {
        let is_socket = self
            .target
            .procfs()
            .descriptor_metadata(file)
            .is_some_and(|meta| meta.file_type().is_socket());
        let is_queue = matches!(request.number, libc::SYS_mq_timedreceive | libc::SYS_mq_timedsend);
        let deadline = match &request.earlier {
            Some(earlier) => earlier.deadline,
            None if is_queue => {
                self.read_time(request[4], 1).ok().map(|at| self.deadline_at(Base::Wall, at.into()))
            }
            None if is_socket => {
                self.socket_option(
                    file,
                    if events == libc::POLLIN { libc::SO_RCVTIMEO } else { libc::SO_SNDTIMEO },
                )?;
                self.read_time(abi::SCRATCH, 1000)
                    .ok()
                    .filter(|&length| length > 0)
                    .map(|length| self.model.time.after(length))
            }
            None => None,
        };
        let restart =
            if is_socket && deadline.is_some() { Restart::Never } else { Restart::OnRequest };
        Ok(Wait::new(Awaited::Files(vec![(file, events)]), deadline, restart))
    }

    /// Whether a descriptor is ready, as an input. Replay waits until it really is.
    fn agree_on_readiness(&mut self, file: i32, events: i16) -> Result<bool> {
        let ready = match self.recorded_value() {
            Some(0) => false,
            Some(_) => {
                let what = format!("descriptor {file} to be ready");
                self.await_outside(&what, |engine| Ok(engine.is_ready(file, events)?.then_some(0)))?
                    == 0
            }
            None => self.is_ready(file, events)?,
        };
        self.log(Answer::Live(ready.into()));
        Ok(ready)
    }

    /// A call that does not block once the descriptor in its first argument is ready.
    fn when_ready(&mut self, request: &Request, events: i16, call: Call) -> Result<Action> {
        let file = request.int(0);
        self.model.files.may_be_ready = true;
        if self.agree_on_readiness(file, events)? {
            return self.call(&call).map(Action::Return);
        }
        let is_queue = matches!(request.number, libc::SYS_mq_timedreceive | libc::SYS_mq_timedsend);
        let asked_not_to = matches!(request.number, libc::SYS_recvmmsg | libc::SYS_sendmmsg)
            && call == request.call;
        match request.expired {
            true if is_queue => fail(libc::ETIMEDOUT),
            false if self.blocks(file) && !asked_not_to => {
                self.wait_on_descriptor(request, file, events).map(Action::Block)
            }
            _ => fail(libc::EAGAIN),
        }
    }

    /// `sendfile` and its kin. `ends` are the arguments with the source and the sink, and
    /// `offsets` point at their positions, or are 0.
    fn copy(
        &mut self,
        request: &Request,
        ends: [usize; 2],
        offsets: [u64; 2],
        count_at: usize,
    ) -> Result<Action> {
        let [source, sink] = ends.map(|at| request.int(at));
        let metadata = [source, sink].map(|file| self.target.procfs().descriptor_metadata(file));
        // The bytes of a stream must pass through the program to be recorded and checked. Callers
        // fall back on `read` and `write`, because these calls never work on all descriptors.
        if metadata.iter().flatten().any(|meta| self.model.files.is_stream(meta)) {
            return fail(libc::EINVAL);
        }
        let waits = |index: usize| metadata[index].as_ref().is_some_and(|meta| !meta.is_file());
        let (file, events) = match (waits(0), waits(1)) {
            (false, false) => {
                self.require_visible_descriptors()?;
                let result = self.call(request)?;
                self.check_copy(request.number, [source, sink], offsets, result.max(0) as u64);
                return Ok(Action::Return(result));
            }
            (true, _) => (source, libc::POLLIN),
            _ => (sink, libc::POLLOUT),
        };
        self.model.files.may_be_ready = true;
        let mut call = request.with(count_at, request[count_at].min(16 << 10));
        if matches!(request.number, libc::SYS_splice | libc::SYS_tee) {
            call = call.with(count_at + 1, call[count_at + 1] | u64::from(libc::SPLICE_F_NONBLOCK));
        }
        let result = match self.recorded_value() {
            Some(count @ 1..) => {
                let mut left = count;
                self.await_outside("the same bytes to be copied", |engine| {
                    left -=
                        engine.without_blocking(file, &call.with(count_at, left as u64))?.max(0);
                    Ok((left <= 0).then_some(count))
                })?
            }
            Some(result) => result,
            None if self.is_ready(file, events)? => self.without_blocking(file, &call)?,
            None => -i64::from(libc::EAGAIN),
        };
        self.log(Answer::Live(result));
        self.check_copy(request.number, [source, sink], offsets, result.max(0) as u64);
        if is(result, libc::EAGAIN) && self.blocks(file) && !request.expired {
            return self.wait_on_descriptor(request, file, events).map(Action::Block);
        }
        Ok(Action::Return(result))
    }
}

fn pair(engine: &mut Engine, request: &Request) -> Result<Action> {
    let result = engine.call(request)?;
    let process = engine.target.procfs();
    let inode = |offset: u64| {
        Some(process.descriptor_metadata(process.int(request[3] + offset)? as i32)?.ino())
    };
    engine
        .model
        .files
        .socket_pairs
        .extend([0, 4].into_iter().filter(|_| result == 0).filter_map(inode));
    Ok(Action::Return(result))
}

fn listen(engine: &mut Engine, request: &Request) -> Result<Action> {
    // A port that the kernel picked is in the upper range, and no other run will ask for it.
    engine.target.procfs().write_words(abi::SCRATCH, &[0, 0, 0, 0, 28]);
    engine
        .call(&Call::new(libc::SYS_getsockname, &[request[0], abi::SCRATCH, abi::SCRATCH + 32]))?;
    let port = (engine.target.procfs().int(abi::SCRATCH).unwrap_or(0) >> 16) as u16;
    let picked = engine.is_tcp(request.int(0)) && port.swap_bytes() >= 32768;
    engine.model.files.listens = true;
    if !picked {
        engine.learn(Fact::Listens);
    }
    engine.call(request).map(Action::Return)
}

fn connect(engine: &mut Engine, request: &Request) -> Result<Action> {
    let file = request.int(0);
    engine.model.files.may_be_ready = true;
    if request.earlier.as_ref().is_none_or(|earlier| earlier.what == Awaited::Retry) {
        let result = engine.without_blocking(file, request)?;
        let started = result == 0 || is(result, libc::EINPROGRESS);
        engine.model.files.connects |= started;
        if started && !engine.model.files.listens {
            engine.learn(Fact::Connects);
        }
        engine.is_tcp(file);
        let result = engine.agree(result);
        match engine.blocks(file) {
            // The queue of a local socket is full.
            true if is(result, libc::EAGAIN) => {
                return Ok(Action::Block(Wait::new(Awaited::Retry, None, Restart::OnRequest)));
            }
            true if is(result, libc::EINPROGRESS) => {}
            _ => return Ok(Action::Return(result)),
        }
    }
    if engine.agree_on_readiness(file, libc::POLLOUT)? {
        return fail(engine.socket_option(file, libc::SO_ERROR)?[0] as i32);
    }
    if request.expired {
        fail(libc::EINPROGRESS)
    } else {
        engine.wait_on_descriptor(request, file, libc::POLLOUT).map(Action::Block)
    }
}
