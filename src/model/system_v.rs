//! The System V objects that a run has got hold of.

#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub enum IpcKind {
    Queue,
    Semaphores,
    Memory,
}

#[derive(Clone, Copy, Debug)]
pub struct IpcObject {
    /// The kernel's id for it.
    pub real: i32,
    /// It has no key and has not been removed, so nobody could find it after the run.
    pub is_private: bool,
    /// The virtual time of its last use and of its last change, in seconds.
    pub used: u64,
    pub changed: u64,
}
