//! The server as the gdbstub crate wants it: one trait for each part of the protocol.

use std::num::NonZeroUsize;

use gdbstub::arch::{Arch, RegId};
use gdbstub::common::{Endianness, Pid, Signal, Tid};
use gdbstub::target::ext::base::multithread as threads;
use gdbstub::target::ext::base::{BaseOps, reverse_exec, single_register_access};
use gdbstub::target::ext::breakpoints::{self, WatchKind};
use gdbstub::target::ext::catch_syscalls;
use gdbstub::target::ext::{
    auxv, exec_file, extended_mode, host_info, libraries, monitor_cmd,
    target_description_xml_override as description, thread_extra_info,
};
use gdbstub::target::{Target, TargetError, TargetResult};

use super::libraries::is_our_name;
use super::movement::{thread_of, tid_of};
use super::server::{Resumption, Server};
use crate::arch::{RegisterFile, TARGET_TRIPLE, Watchpoint, target_description};
use crate::debug::StepRange;
use crate::error::{Error, Result};
use crate::report::printable;

/// The protocol's view of this processor. `arch` describes its registers.
pub enum Processor {}

#[derive(Clone, Debug, Default, PartialEq)]
pub struct RegisterBytes(Vec<u8>);

#[derive(Debug)]
pub struct RegisterNumber(usize);

impl Arch for Processor {
    type Usize = u64;
    type Registers = RegisterBytes;
    type BreakpointKind = usize;
    type RegId = RegisterNumber;
}

impl gdbstub::arch::Registers for RegisterBytes {
    type ProgramCounter = u64;

    fn pc(&self) -> u64 {
        let mut file = RegisterFile::default();
        file.set_from(&self.0);
        file.general.pc()
    }

    fn gdb_serialize(&self, write: impl FnMut(Option<u8>)) {
        self.0.iter().copied().map(Some).for_each(write);
    }

    fn gdb_deserialize(&mut self, bytes: &[u8]) -> Result<(), ()> {
        self.0 = bytes.to_vec();
        Ok(())
    }
}

impl RegId for RegisterNumber {
    fn from_raw_id(number: usize) -> Option<(Self, Option<NonZeroUsize>)> {
        RegisterFile::bytes_of(number).map(|bytes| (Self(number), NonZeroUsize::new(bytes.len())))
    }
}

/// Copies as much as fits of `all` from an offset, and returns how much that is.
fn copy_part(all: &[u8], offset: u64, room: &mut [u8]) -> usize {
    let rest = all.get(offset as usize..).unwrap_or_default();
    room.iter_mut().zip(rest).map(|(to, from)| *to = *from).count()
}

fn transfer<E>(all: &[u8], offset: u64, length: usize, room: &mut [u8]) -> Result<usize, E> {
    let length = length.min(room.len());
    Ok(copy_part(all, offset, &mut room[..length]))
}

/// Says that the server has these extensions of a trait.
macro_rules! supports {
    ($($method:ident: $operations:ty),+ $(,)?) => {
        $(fn $method(&mut self) -> Option<$operations> {
            Some(self)
        })+
    };
}

impl Target for Server<'_> {
    type Arch = Processor;
    type Error = Error;

    fn base_ops(&mut self) -> BaseOps<'_, Processor, Error> {
        BaseOps::MultiThread(self)
    }

    fn use_fork_stop_reason(&self) -> bool {
        false
    }

    fn use_vfork_stop_reason(&self) -> bool {
        false
    }

    fn use_vforkdone_stop_reason(&self) -> bool {
        false
    }

    supports! {
        support_breakpoints: breakpoints::BreakpointsOps<'_, Self>,
        support_catch_syscalls: catch_syscalls::CatchSyscallsOps<'_, Self>,
        support_monitor_cmd: monitor_cmd::MonitorCmdOps<'_, Self>,
        support_extended_mode: extended_mode::ExtendedModeOps<'_, Self>,
        support_target_description_xml_override: description::TargetDescriptionXmlOverrideOps<'_, Self>,
        support_exec_file: exec_file::ExecFileOps<'_, Self>,
        support_auxv: auxv::AuxvOps<'_, Self>,
        support_libraries_svr4: libraries::LibrariesSvr4Ops<'_, Self>,
        support_host_info: host_info::HostInfoOps<'_, Self>,
        support_host_io: gdbstub::target::ext::host_io::HostIoOps<'_, Self>,
    }
}

impl threads::MultiThreadBase for Server<'_> {
    fn read_registers(&mut self, bytes: &mut RegisterBytes, tid: Tid) -> TargetResult<(), Self> {
        bytes.0 = self.registers(thread_of(tid)).map_err(drop)?.to_bytes();
        if self.lacks_xml {
            bytes.0.truncate(RegisterFile::undescribed_length());
        }
        Ok(())
    }

    fn write_registers(&mut self, new: &RegisterBytes, tid: Tid) -> TargetResult<(), Self> {
        Ok(self
            .change_registers(thread_of(tid), |bytes| _ = copy_part(&new.0, 0, bytes))
            .map_err(drop)?)
    }

    fn read_addrs(&mut self, address: u64, room: &mut [u8], _: Tid) -> TargetResult<usize, Self> {
        let (run, host) = self.process().ok_or(())?;
        // Without XML, GDB reads the loader's list itself, and skips a library whose name is empty.
        if self.lacks_xml && is_our_name(&run.engine, host, address) {
            room.fill(0);
            return Ok(room.len());
        }
        match copy_part(
            &run.engine.original_memory(host, address..address.saturating_add(room.len() as u64)),
            0,
            room,
        ) {
            0 => Err(TargetError::Errno(libc::EFAULT as u8)),
            length => Ok(length),
        }
    }

    fn write_addrs(&mut self, address: u64, bytes: &[u8], _: Tid) -> TargetResult<(), Self> {
        // GDB asks whether it can write by writing nothing.
        Ok(if bytes.is_empty() { Ok(Some(())) } else { self.write_memory(address, bytes) }
            .ok()
            .flatten()
            .ok_or(())?)
    }

    fn list_active_threads(&mut self, list: &mut dyn FnMut(Tid)) -> Result<()> {
        self.threads().map(|threads| threads.into_iter().map(tid_of).for_each(list))
    }

    supports! {
        support_single_register_access: single_register_access::SingleRegisterAccessOps<'_, Tid, Self>,
        support_resume: threads::MultiThreadResumeOps<'_, Self>,
        support_thread_extra_info: thread_extra_info::ThreadExtraInfoOps<'_, Self>,
    }
}

impl single_register_access::SingleRegisterAccess<Tid> for Server<'_> {
    fn read_register(
        &mut self,
        tid: Tid,
        number: RegisterNumber,
        room: &mut [u8],
    ) -> TargetResult<usize, Self> {
        let (all, place) = (
            self.registers(thread_of(tid)).map_err(drop)?.to_bytes(),
            RegisterFile::bytes_of(number.0).ok_or(())?,
        );
        Ok(copy_part(&all[place], 0, room))
    }

    fn write_register(
        &mut self,
        tid: Tid,
        number: RegisterNumber,
        value: &[u8],
    ) -> TargetResult<(), Self> {
        let place = RegisterFile::bytes_of(number.0).ok_or(())?;
        Ok(self
            .change_registers(thread_of(tid), |bytes| _ = copy_part(value, 0, &mut bytes[place]))
            .map_err(drop)?)
    }
}

/// The schedule says which threads run and which signals they get, whatever the debugger asks.
impl threads::MultiThreadResume for Server<'_> {
    fn resume(&mut self) -> Result<()> {
        Ok(())
    }

    fn clear_resume_actions(&mut self) -> Result<()> {
        self.resumption = Resumption::Forwards(None);
        Ok(())
    }

    fn set_resume_action_continue(&mut self, _: Tid, _: Option<Signal>) -> Result<()> {
        Ok(())
    }

    supports! {
        support_single_step: threads::MultiThreadSingleStepOps<'_, Self>,
        support_range_step: threads::MultiThreadRangeSteppingOps<'_, Self>,
        support_reverse_step: reverse_exec::ReverseStepOps<'_, Tid, Self>,
        support_reverse_cont: reverse_exec::ReverseContOps<'_, Tid, Self>,
        support_scheduler_locking: threads::MultiThreadSchedulerLockingOps<'_, Self>,
    }
}

impl threads::MultiThreadSchedulerLocking for Server<'_> {
    fn set_resume_action_scheduler_lock(&mut self) -> Result<()> {
        if let Resumption::Forwards(Some(stride)) = &mut self.resumption {
            stride.is_alone = stride.code.is_empty();
        }
        Ok(())
    }
}

impl threads::MultiThreadSingleStep for Server<'_> {
    fn set_resume_action_step(&mut self, tid: Tid, _: Option<Signal>) -> Result<()> {
        threads::MultiThreadRangeStepping::set_resume_action_range_step(self, tid, 0, 0)
    }
}

impl threads::MultiThreadRangeStepping for Server<'_> {
    fn set_resume_action_range_step(&mut self, tid: Tid, start: u64, end: u64) -> Result<()> {
        self.resumption = Resumption::Forwards(Some(StepRange {
            thread: thread_of(tid),
            code: start..end,
            is_alone: false,
        }));
        Ok(())
    }
}

impl reverse_exec::ReverseStep<Tid> for Server<'_> {
    fn reverse_step(&mut self, _: Tid) -> Result<()> {
        self.resumption = Resumption::StepBackwards;
        Ok(())
    }
}

impl reverse_exec::ReverseCont<Tid> for Server<'_> {
    fn reverse_cont(&mut self) -> Result<()> {
        self.resumption = Resumption::Backwards;
        Ok(())
    }
}

impl breakpoints::Breakpoints for Server<'_> {
    supports! {
        support_sw_breakpoint: breakpoints::SwBreakpointOps<'_, Self>,
        support_hw_breakpoint: breakpoints::HwBreakpointOps<'_, Self>,
        support_hw_watchpoint: breakpoints::HwWatchpointOps<'_, Self>,
    }
}

impl breakpoints::SwBreakpoint for Server<'_> {
    fn add_sw_breakpoint(&mut self, address: u64, _: usize) -> TargetResult<bool, Self> {
        self.breakpoints.push(address);
        self.lifted = None;
        Ok(true)
    }

    fn remove_sw_breakpoint(&mut self, address: u64, _: usize) -> TargetResult<bool, Self> {
        // It takes all of them out when it stops for its user, and one to step over that.
        if self.lifted.replace(address).is_some() && self.breakpoints.len() == 1 {
            self.overdue.iter_mut().for_each(|overdue| overdue.is_forgotten = true);
        }
        let index = self.breakpoints.iter().position(|&other| other == address);
        Ok(index.map(|index| self.breakpoints.swap_remove(index)).is_some())
    }
}

impl breakpoints::HwBreakpoint for Server<'_> {
    fn add_hw_breakpoint(&mut self, address: u64, kind: usize) -> TargetResult<bool, Self> {
        breakpoints::SwBreakpoint::add_sw_breakpoint(self, address, kind)
    }

    fn remove_hw_breakpoint(&mut self, address: u64, kind: usize) -> TargetResult<bool, Self> {
        breakpoints::SwBreakpoint::remove_sw_breakpoint(self, address, kind)
    }
}

impl breakpoints::HwWatchpoint for Server<'_> {
    fn add_hw_watchpoint(
        &mut self,
        address: u64,
        length: u64,
        kind: WatchKind,
    ) -> TargetResult<bool, Self> {
        let bytes = address..address.saturating_add(length);
        Ok(bytes.end <= crate::arch::STACK_TOP
            && self
                .add_watchpoint(Watchpoint { bytes, sees_reads: kind != WatchKind::Write }, kind))
    }

    fn remove_hw_watchpoint(
        &mut self,
        address: u64,
        length: u64,
        kind: WatchKind,
    ) -> TargetResult<bool, Self> {
        let index = self.watchpoints.iter().position(|(watchpoint, other)| {
            watchpoint.bytes == (address..address.saturating_add(length)) && *other == kind
        });
        Ok(index.map(|index| self.watchpoints.remove(index)).is_some())
    }
}

impl catch_syscalls::CatchSyscalls for Server<'_> {
    fn enable_catch_syscalls(
        &mut self,
        numbers: Option<catch_syscalls::SyscallNumbers<'_, u64>>,
    ) -> TargetResult<(), Self> {
        self.calls = Some(numbers.into_iter().flatten().collect());
        Ok(())
    }

    fn disable_catch_syscalls(&mut self) -> TargetResult<(), Self> {
        self.calls = None;
        Ok(())
    }
}

impl thread_extra_info::ThreadExtraInfo for Server<'_> {
    fn thread_extra_info(&self, tid: Tid, room: &mut [u8]) -> Result<usize> {
        Ok(copy_part(printable(&self.describe_thread(thread_of(tid))).as_bytes(), 0, room))
    }
}

impl monitor_cmd::MonitorCmd for Server<'_> {
    fn handle_monitor_cmd(
        &mut self,
        line: &[u8],
        mut console: monitor_cmd::ConsoleOutput<'_>,
    ) -> Result<()> {
        for piece in printable(&self.monitor(&String::from_utf8_lossy(line))).as_bytes().chunks(256)
        {
            console.write_raw(piece);
            console.flush();
        }
        Ok(())
    }
}

/// The program that is run is always the replay's own.
impl extended_mode::ExtendedMode for Server<'_> {
    fn run(&mut self, _: Option<&[u8]>, _: extended_mode::Args<'_, '_>) -> TargetResult<Pid, Self> {
        Server::restart(self).map(|()| Pid::MIN).map_err(TargetError::Fatal)
    }

    fn attach(&mut self, _: Pid) -> TargetResult<(), Self> {
        Err(TargetError::NonFatal)
    }

    fn query_if_attached(&mut self, _: Pid) -> TargetResult<extended_mode::AttachKind, Self> {
        Ok(extended_mode::AttachKind::Run)
    }

    fn kill(&mut self, _: Option<Pid>) -> TargetResult<extended_mode::ShouldTerminate, Self> {
        self.breakpoints.clear();
        self.watchpoints.clear();
        Ok(extended_mode::ShouldTerminate::No)
    }

    fn restart(&mut self) -> Result<()> {
        Server::restart(self)
    }

    supports! { support_current_active_pid: extended_mode::CurrentActivePidOps<'_, Self> }
}

impl extended_mode::CurrentActivePid for Server<'_> {
    fn current_active_pid(&mut self) -> Result<Pid> {
        Ok(Pid::MIN)
    }
}

impl description::TargetDescriptionXmlOverride for Server<'_> {
    fn target_description_xml(
        &self,
        _: &[u8],
        offset: u64,
        length: usize,
        room: &mut [u8],
    ) -> TargetResult<usize, Self> {
        transfer(target_description().as_bytes(), offset, length, room)
    }
}

impl exec_file::ExecFile for Server<'_> {
    fn get_exec_file(
        &self,
        _: Option<Pid>,
        offset: u64,
        length: usize,
        room: &mut [u8],
    ) -> TargetResult<usize, Self> {
        let (run, host) = self.process().ok_or(())?;
        transfer(
            run.engine.space_of(host).program().image.path.as_os_str().as_encoded_bytes(),
            offset,
            length,
            room,
        )
    }
}

impl auxv::Auxv for Server<'_> {
    fn get_auxv(&self, offset: u64, length: usize, room: &mut [u8]) -> TargetResult<usize, Self> {
        let (run, host) = self.process().ok_or(())?;
        transfer(&std::fs::read(run.engine.procfs_of(host).path("auxv"))?, offset, length, room)
    }
}

impl libraries::LibrariesSvr4 for Server<'_> {
    fn get_libraries_svr4(
        &self,
        offset: u64,
        length: usize,
        room: &mut [u8],
    ) -> TargetResult<usize, Self> {
        transfer(self.library_list().as_bytes(), offset, length, room)
    }
}

impl host_info::HostInfo for Server<'_> {
    fn host_info(&self, write: &mut dyn FnMut(&host_info::HostInfoResponse<'_>)) -> Result<()> {
        use host_info::HostInfoResponse::{Endianness as Order, PointerSize, Triple};
        [Triple(TARGET_TRIPLE), Order(Endianness::Little), PointerSize(8)].iter().for_each(write);
        Ok(())
    }
}
