//! Installing the filter, so that only the calls that the engine handles stop a thread.

use super::{Interception, Ptrace};
use crate::arch::{Call, abi};
use crate::error::Result;
use crate::tracee::Filter;
use crate::tracee::capabilities::Filtering;
use crate::tracee::start::call_from;

impl Filtering for Ptrace {
    fn install_filter(&mut self) -> Result<()> {
        if self.tracer.interception != Interception::FilterWanted {
            return Ok(());
        }
        let installed = self.add_filter(self.tracer.filter)?;
        self.tracer.interception =
            if installed { Interception::Filter } else { Interception::Emulation };
        self.set_options()
    }

    fn add_filter(&mut self, filter: &Filter) -> Result<bool> {
        let program = filter.program(libc::SECCOMP_RET_TRACE);
        self.process.write_words(abi::SCRATCH, &[program.len() as u64 / 8, abi::SCRATCH + 16]);
        self.process.write(abi::SCRATCH + 16, &program);
        let no_new_privileges = Call::new(libc::SYS_prctl, &[libc::PR_SET_NO_NEW_PRIVS as u64, 1]);
        // Without the flag, older kernels turn on costly defences against speculation.
        let arguments = [
            libc::SECCOMP_SET_MODE_FILTER.into(),
            libc::SECCOMP_FILTER_FLAG_SPEC_ALLOW,
            abi::SCRATCH,
        ];
        Ok(call_from(self, abi::STUB, &no_new_privileges)?.is_ok()
            && call_from(self, abi::STUB, &Call::new(libc::SYS_seccomp, &arguments))?.is_ok())
    }

    fn is_filtered(&self) -> bool {
        self.tracer.interception == Interception::Filter
    }
}
