//! A list that lies in place. Room that it has not used is never touched, so a large capacity costs no memory.
#![allow(unsafe_code)]

use core::mem::MaybeUninit;
use core::ops::{Deref, DerefMut};

/// The first `len` items are initialised.
#[repr(C)]
pub struct List<T: Copy, const N: usize> {
    len: usize,
    items: [MaybeUninit<T>; N],
}

impl<T: Copy, const N: usize> List<T, N> {
    /// Makes an empty list in this memory, without a copy on the stack.
    ///
    /// # Safety
    /// It must be valid for writes.
    pub unsafe fn empty(memory: *mut Self) {
        // SAFETY: up to the caller. `len` is the only field that must be initialised.
        unsafe { (&raw mut (*memory).len).write(0) }
    }

    pub fn is_full(&self) -> bool {
        self.len == N
    }

    /// The list must not be full.
    pub fn insert(&mut self, index: usize, item: T) {
        if index < self.len {
            self.items.copy_within(index..self.len, index + 1);
        }
        self.items[index].write(item);
        self.len += 1;
    }

    #[inline]
    pub fn push(&mut self, item: T) {
        self.items[self.len].write(item);
        self.len += 1;
    }

    pub fn remove(&mut self, index: usize) -> T {
        let item = self[index];
        self.len -= 1;
        if index < self.len {
            self.items.copy_within(index + 1..=self.len, index);
        }
        item
    }

    /// Adds an item if there is room for it.
    pub fn push_or_drop(&mut self, item: T) {
        if !self.is_full() {
            self.push(item);
        }
    }

    /// Takes as many of these items as fit, in the place of its own.
    pub fn set(&mut self, items: &[T]) {
        self.len = items.len().min(N);
        // SAFETY: `MaybeUninit<T>` has the layout of `T`, and the source is borrowed apart from the list.
        unsafe { items.as_ptr().copy_to_nonoverlapping(self.items.as_mut_ptr().cast(), self.len) };
    }

    pub fn clear(&mut self) {
        self.len = 0;
    }

    pub fn truncate(&mut self, len: usize) {
        self.len = self.len.min(len);
    }
}

impl<T: Copy + Ord, const N: usize> List<T, N> {
    /// Puts an item into a list that is in order, or takes it out.
    #[inline]
    pub fn keep_if(&mut self, item: T, belongs: bool) {
        match (self.binary_search(&item), belongs) {
            (Err(index), true) => self.insert(index, item),
            (Ok(index), false) => _ = self.remove(index),
            _ => {}
        }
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
