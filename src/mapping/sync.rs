//! The synchronisation functions of the C library, and where a program calls them.

use super::space::AddressSpace;
use crate::arch::abi;
use crate::core::SyncKind::{self, Acquire, ConditionWait, Create, Join, Lock, Notify, Unlock};

/// The functions that `runtime/preload.rs` interposes.
pub const SYNC_FUNCTIONS: [(&str, SyncKind); 43] = [
    ("pthread_create", Create),
    ("pthread_join", Join),
    ("pthread_tryjoin_np", Join),
    ("pthread_timedjoin_np", Join),
    ("pthread_clockjoin_np", Join),
    ("pthread_mutex_lock", Lock),
    ("pthread_mutex_trylock", Acquire),
    ("pthread_mutex_timedlock", Acquire),
    ("pthread_mutex_clocklock", Acquire),
    ("pthread_mutex_unlock", Unlock),
    ("pthread_cond_wait", ConditionWait),
    ("pthread_cond_timedwait", ConditionWait),
    ("pthread_cond_clockwait", ConditionWait),
    ("pthread_cond_signal", Notify),
    ("pthread_cond_broadcast", Notify),
    ("pthread_rwlock_rdlock", Acquire),
    ("pthread_rwlock_tryrdlock", Acquire),
    ("pthread_rwlock_timedrdlock", Acquire),
    ("pthread_rwlock_clockrdlock", Acquire),
    ("pthread_rwlock_wrlock", Acquire),
    ("pthread_rwlock_trywrlock", Acquire),
    ("pthread_rwlock_timedwrlock", Acquire),
    ("pthread_rwlock_clockwrlock", Acquire),
    ("pthread_rwlock_unlock", Unlock),
    ("pthread_spin_lock", Acquire),
    ("pthread_spin_trylock", Acquire),
    ("pthread_spin_unlock", Unlock),
    ("pthread_barrier_wait", Acquire),
    ("sem_wait", Acquire),
    ("sem_trywait", Acquire),
    ("sem_timedwait", Acquire),
    ("sem_clockwait", Acquire),
    ("sem_post", Notify),
    ("thrd_create", Create),
    ("thrd_join", Join),
    ("mtx_lock", Lock),
    ("mtx_trylock", Acquire),
    ("mtx_timedlock", Acquire),
    ("mtx_unlock", Unlock),
    ("cnd_wait", ConditionWait),
    ("cnd_timedwait", ConditionWait),
    ("cnd_signal", Notify),
    ("cnd_broadcast", Notify),
];

pub type SyncFunction = (&'static str, SyncKind);

impl AddressSpace {
    /// Where a thread stands just before each function: after the interposer's tick or, in a static
    /// program, at the function itself. Empty until the preloaded library is there.
    pub fn sync_points(&self) -> Vec<(u64, SyncFunction)> {
        let (module, skip) = match self.preload() {
            Some(preload) => (preload, abi::TICK.len() as u64),
            None => (self.program(), 0),
        };
        let locate = |function: &SyncFunction| {
            let symbol = module.image.symbols().function_named(function.0)?;
            Some((module.address(symbol.offset) + skip, *function))
        };
        SYNC_FUNCTIONS.iter().filter_map(locate).collect()
    }

    /// Whether a call from here is a static libc's own, which an interposer would never see.
    /// The start-up code has symbols without sizes.
    pub fn is_libc_internal(&self, caller: u64) -> bool {
        let symbol = self.function_at(caller);
        let internal = |name: &str| {
            (name.starts_with('_') && !name.starts_with("_Z") && !name.starts_with("_R"))
                || name.starts_with("dl")
        };
        self.program().image.interpreter.is_none()
            && symbol.is_none_or(|symbol| internal(symbol.raw_name))
    }

    /// The function that a thread at this address is about to enter.
    pub fn sync_function_at(&self, address: u64) -> Option<SyncFunction> {
        let (module, offset) = self.locate(address)?;
        let symbol = module.image.symbols().function_at(offset)?;
        let entering = symbol.offset == offset || module.is_preload();
        SYNC_FUNCTIONS.iter().find(|(name, _)| entering && *name == symbol.raw_name).copied()
    }
}

#[cfg(test)]
mod tests {
    use std::path::Path;

    use super::*;
    use crate::mapping::Image;

    #[test]
    fn the_table_lists_exactly_what_the_runtime_interposes() {
        let image = Image::open(Path::new(&crate::arch::runtime::preload_path().unwrap())).unwrap();
        let mut ticks: Vec<_> = (image.find_in_code(&abi::TICK).into_iter())
            .map(|offset| image.symbols().function_at(offset).unwrap().raw_name)
            .collect();
        let mut table = SYNC_FUNCTIONS.map(|(name, _)| name);
        ticks.sort_unstable();
        table.sort_unstable();
        assert_eq!(ticks, table);
    }
}
