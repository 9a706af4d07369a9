//! The bound on what transactions may leave behind, since a few bytes of them can ask for gigabytes.

/// Anything of up to this size is always kept. Under protocol 2 that decides what is signed.
const SMALL_BYTES: usize = 128;

/// How many more bytes of large results, or of large tags, may be kept.
#[derive(Debug, Clone, Copy)]
pub(crate) struct Allowance(usize);

impl Allowance {
    pub(crate) const fn of(bytes: usize) -> Self {
        Self(bytes)
    }

    pub(crate) fn raise(&mut self, bytes: usize) {
        self.0 = self.0.saturating_add(bytes);
    }

    /// Whether something of `size` is kept. A large one that is kept uses up that much.
    pub(crate) fn admits(&mut self, size: usize) -> bool {
        let charge = if size > SMALL_BYTES { size } else { 0 };
        self.0.checked_sub(charge).inspect(|left| self.0 = *left).is_some()
    }
}
