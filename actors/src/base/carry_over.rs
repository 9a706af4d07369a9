//! State that outlives the actor that owns it, since actors are made anew for each epoch.

use std::ops::{Deref, DerefMut};
use std::sync::Arc;

use parking_lot::Mutex;

/// Holds a value while no actor has it. Clones share it.
pub(crate) struct CarryOver<T>(Arc<Mutex<Option<T>>>);

impl<T> CarryOver<T> {
    pub(crate) fn new(value: T) -> Self {
        Self(Arc::new(Mutex::new(Some(value))))
    }

    /// # Panics
    /// If it is borrowed already. One epoch's actors are all gone before the next's are made.
    pub(crate) fn borrow(&self) -> Borrowed<T> {
        let value = self.0.lock().take().expect("only one actor borrows it at a time");
        Borrowed { value: Some(value), home: self.clone() }
    }

    /// Takes the value out for good, unless it is borrowed.
    pub(crate) fn take(&self) -> Option<T> {
        self.0.lock().take()
    }
}

impl<T> Clone for CarryOver<T> {
    fn clone(&self) -> Self {
        Self(self.0.clone())
    }
}

/// The value of a [`CarryOver`], which goes back when this is dropped.
pub(crate) struct Borrowed<T> {
    /// `None` only while it is being dropped.
    value: Option<T>,
    home: CarryOver<T>,
}

impl<T> Deref for Borrowed<T> {
    type Target = T;

    fn deref(&self) -> &T {
        self.value.as_ref().expect("it holds its value until it is dropped")
    }
}

impl<T> DerefMut for Borrowed<T> {
    fn deref_mut(&mut self) -> &mut T {
        self.value.as_mut().expect("it holds its value until it is dropped")
    }
}

impl<T> Drop for Borrowed<T> {
    fn drop(&mut self) {
        *self.home.0.lock() = self.value.take();
    }
}
