//! System V shared memory. Any process of a run can attach it by its id, with one call and no descriptor.

use std::io;
use std::mem::MaybeUninit;
use std::ops::{Deref, DerefMut};
use std::ptr::NonNull;

/// A value in a segment. The segment goes when the last process that has it attached does, however that ends.
pub struct Attached<T> {
    pub id: i32,
    address: NonNull<T>,
}

impl<T> Attached<MaybeUninit<T>> {
    /// A new segment. Its pages cost nothing until they are used.
    pub fn new() -> io::Result<Self> {
        // SAFETY: the call takes no pointers.
        let id =
            unsafe { libc::shmget(libc::IPC_PRIVATE, size_of::<T>(), 0o600 | libc::SHM_NORESERVE) };
        let attached = if id < 0 { Err(io::Error::last_os_error()) } else { Self::attach(id) };
        // SAFETY: this command takes no pointer. Linux lets a segment be attached until it has really gone.
        unsafe { libc::shmctl(id, libc::IPC_RMID, std::ptr::null_mut()) };
        attached
    }

    fn attach(id: i32) -> io::Result<Self> {
        // SAFETY: the kernel picks an address that nothing uses.
        let address = unsafe { libc::shmat(id, std::ptr::null(), 0) };
        let address = NonNull::new(address.cast()).filter(|_| address as isize != -1);
        Ok(Self { id, address: address.ok_or_else(io::Error::last_os_error)? })
    }

    /// Has `place` make a value in the segment. Whoever has an earlier one there must not use it again.
    pub fn make(
        &self,
        place: impl FnOnce(&mut MaybeUninit<T>) -> &mut T,
    ) -> io::Result<Attached<T>> {
        let mut memory = std::mem::ManuallyDrop::new(Self::attach(self.id)?);
        let placed = NonNull::from(place(&mut memory));
        assert_eq!(placed.cast(), memory.address);
        Ok(Attached { id: self.id, address: placed })
    }
}

impl<T> Deref for Attached<T> {
    type Target = T;

    fn deref(&self) -> &T {
        // SAFETY: it is mapped until the drop. The program writes to it only while we wait for its thread, and so hold no reference.
        unsafe { self.address.as_ref() }
    }
}

impl<T> DerefMut for Attached<T> {
    fn deref_mut(&mut self) -> &mut T {
        // SAFETY: as for `deref`.
        unsafe { self.address.as_mut() }
    }
}

impl<T> Drop for Attached<T> {
    fn drop(&mut self) {
        // SAFETY: it has been attached there, and no reference outlives it.
        unsafe { libc::shmdt(self.address.as_ptr().cast()) };
    }
}
