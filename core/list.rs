//! A list that lies in place. Room that it has not used is never touched, so a large capacity costs no memory.
#![allow(unsafe_code)]

use core::mem::MaybeUninit;
use core::ops::{Deref, DerefMut};

/// The first `len` items are initialised.
pub struct List<T: Copy, const N: usize> {
    len: usize,
    items: [MaybeUninit<T>; N],
}

impl<T: Copy, const N: usize> List<T, N> {
    /// Makes an empty list in this memory, without a copy on the stack.
    pub fn place(memory: &mut MaybeUninit<Self>) -> &mut Self {
        // SAFETY: `len` is the only field that must be initialised.
        unsafe {
            (&raw mut (*memory.as_mut_ptr()).len).write(0);
            memory.assume_init_mut()
        }
    }

    pub fn is_full(&self) -> bool {
        self.len == N
    }

    /// The list must not be full.
    pub fn insert(&mut self, index: usize, item: T) {
        self.items.copy_within(index..self.len, index + 1);
        self.items[index].write(item);
        self.len += 1;
    }

    pub fn push(&mut self, item: T) {
        self.insert(self.len, item);
    }

    pub fn remove(&mut self, index: usize) -> T {
        let item = self[index];
        self.items.copy_within(index + 1..self.len, index);
        self.len -= 1;
        item
    }

    pub fn truncate(&mut self, len: usize) {
        self.len = self.len.min(len);
    }
}

impl<T: Copy, const N: usize> Deref for List<T, N> {
    type Target = [T];

    fn deref(&self) -> &[T] {
        // SAFETY: these items are initialised, and `MaybeUninit<T>` has the layout of `T`.
        unsafe { core::slice::from_raw_parts(self.items.as_ptr().cast(), self.len) }
    }
}

impl<T: Copy, const N: usize> DerefMut for List<T, N> {
    fn deref_mut(&mut self) -> &mut [T] {
        // SAFETY: as for `deref`.
        unsafe { core::slice::from_raw_parts_mut(self.items.as_mut_ptr().cast(), self.len) }
    }
}
