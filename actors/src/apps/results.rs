//! What transactions return, in bounded memory.

use std::collections::VecDeque;

use bytes::Bytes;

use super::allowance::Allowance;
use super::tags::Tags;

/// What one batch keeps of large results, and again of large tags. Checkpoints cover the results
/// that are kept, so this figure is part of the protocol.
const PER_BATCH: Allowance = Allowance::of(8 << 20);

/// Takes the results of a [slice](crate::Application::execute_slice) of transactions, in order.
///
/// A few bytes of transactions can ask for gigabytes of results. So of those above 128 bytes, each
/// batch keeps only as many as fit 8 MiB. The other transactions execute all the same, and their
/// [`Outcome::result`](crate::Outcome::result) is `None`. Tags have an allowance of their own, of
/// the same size.
#[derive(Debug)]
pub struct Results {
    kept: Vec<Option<Bytes>>,
    /// It ends with the last transaction that has any, so it costs nothing where none has.
    tags: Vec<Tags>,
    /// How many results there will be when each of the coming batches ends.
    batch_ends: VecDeque<usize>,
    for_results: Allowance,
    for_tags: Allowance,
}

impl Results {
    pub(crate) fn for_batches(batch_ends: VecDeque<usize>) -> Self {
        let kept = Vec::with_capacity(batch_ends.back().copied().unwrap_or(0));
        Self { kept, tags: Vec::new(), batch_ends, for_results: PER_BATCH, for_tags: PER_BATCH }
    }

    /// Adds the result of the next transaction.
    pub fn push(&mut self, result: Bytes) {
        while self.batch_ends.pop_front_if(|end| *end <= self.kept.len()).is_some() {
            (self.for_results, self.for_tags) = (PER_BATCH, PER_BATCH);
        }
        self.kept.push(self.for_results.admits(result.len()).then_some(result));
    }

    /// Adds the result of the next transaction, and its tags.
    pub fn push_tagged(&mut self, result: Bytes, tags: Tags) {
        self.push(result);
        if tags != Tags::default() {
            self.tags.resize(self.kept.len() - 1, Tags::default());
            let is_kept = self.for_tags.admits(tags.stored_bytes());
            self.tags.push(if is_kept { tags } else { Tags::dropped() });
        }
    }

    /// The tags of each transaction, up to the last that has any.
    pub(crate) fn take_tags(&mut self) -> Vec<Tags> {
        std::mem::take(&mut self.tags)
    }
}

impl Default for Results {
    /// A place for the results of one batch.
    fn default() -> Self {
        Self::for_batches(VecDeque::new())
    }
}

impl Extend<Bytes> for Results {
    fn extend<I: IntoIterator<Item = Bytes>>(&mut self, results: I) {
        results.into_iter().for_each(|result| self.push(result));
    }
}

impl IntoIterator for Results {
    type Item = Option<Bytes>;
    type IntoIter = std::vec::IntoIter<Option<Bytes>>;

    fn into_iter(self) -> Self::IntoIter {
        self.kept.into_iter()
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn large_results_use_up_only_their_own_batch_and_small_ones_are_always_kept() {
        let (large, small) = (Bytes::from(vec![0; 3 << 20]), Bytes::from("ok"));
        let mut results = Results::for_batches([4, 4, 5].into());
        results.extend([&large, &large, &large, &small, &large].map(Bytes::clone));
        let kept: Vec<_> = results.into_iter().map(|result| result.is_some()).collect();
        assert_eq!(kept, [true, true, false, true, true]);
    }

    #[test]
    fn large_tags_use_up_neither_the_room_for_results_nor_another_batch() {
        let large = Tags::from_iter([("k", "v".repeat(4091))]);
        let (fitting, mut results) = (2048, Results::for_batches([2050, 2052].into()));
        (0..=fitting).for_each(|_| results.push_tagged(Bytes::new(), large.clone()));
        results.push(vec![0; 8 << 20].into());
        results.push_tagged(Bytes::new(), large.clone());
        results.push_tagged(Bytes::new(), Tags::default());
        let expected = [large.clone(), Tags::dropped(), Tags::default(), large];
        assert_eq!(results.take_tags()[fitting - 1..], expected);
        assert!(results.into_iter().all(|result| result.is_some()));
    }
}
