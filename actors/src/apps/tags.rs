//! Events: the tags that an application puts on a transaction, by which subscribers find it.

use std::fmt;

/// Pairs of a key and a value that describe one transaction, such as `("to", "ann")`. A key may
/// occur several times.
///
/// A node stores them with the transaction's result. They are not signed, and no receipt covers them.
///
/// ```
/// # use hammerhead_actors::Tags;
/// let tags = Tags::from_iter([("from", "ann"), ("to", "ben")]);
/// assert!(tags.iter().any(|tag| tag == ("to", "ben")));
/// ```
#[derive(Clone, Default, PartialEq, Eq)]
pub struct Tags {
    /// Keys and values in turn, each after its length in two little-endian bytes. A busy node makes
    /// one of these for every transaction, so it is a single allocation.
    packed: Vec<u8>,
    count: u8,
    is_truncated: bool,
}

const LENGTH_BYTES: usize = size_of::<u16>();

impl Tags {
    /// The most tags that one transaction has.
    pub const MAX_COUNT: usize = 64;
    /// The most that its keys and values come to.
    pub const MAX_BYTES: usize = 4096;

    /// Adds a tag. One that would pass a limit is left out, which
    /// [`is_truncated`](Self::is_truncated) then shows.
    pub fn push(&mut self, key: &str, value: &str) {
        let added = key.len() + value.len();
        if usize::from(self.count) == Self::MAX_COUNT || self.bytes() + added > Self::MAX_BYTES {
            self.is_truncated = true;
            return;
        }
        self.packed.reserve(added + 2 * LENGTH_BYTES);
        for text in [key, value] {
            self.packed.extend((text.len() as u16).to_le_bytes());
            self.packed.extend_from_slice(text.as_bytes());
        }
        self.count += 1;
    }

    /// Each key with its value, in the order in which they were added.
    pub fn iter(&self) -> impl Iterator<Item = (&str, &str)> {
        unpack(&self.packed)
    }

    /// Whether the application gave more tags than these.
    pub fn is_truncated(&self) -> bool {
        self.is_truncated
    }

    fn bytes(&self) -> usize {
        self.packed.len() - usize::from(self.count) * 2 * LENGTH_BYTES
    }

    /// How much the store holds for them.
    pub(crate) fn stored_bytes(&self) -> usize {
        self.packed.len()
    }

    /// As the store holds them: a byte that says whether they are truncated, and then the pairs.
    /// Without either, nothing.
    pub(crate) fn encode(&self) -> Vec<u8> {
        if *self == Self::default() {
            return Vec::new();
        }
        [&[self.is_truncated.into()], &self.packed[..]].concat()
    }

    pub(crate) fn decode(stored: &[u8]) -> Self {
        let Some((is_truncated, packed)) = stored.split_first() else { return Self::default() };
        Self { is_truncated: *is_truncated != 0, ..unpack(packed).collect() }
    }

    /// What is left of tags that there is no room for.
    pub(crate) fn dropped() -> Self {
        Self { is_truncated: true, ..Self::default() }
    }
}

fn unpack(mut packed: &[u8]) -> impl Iterator<Item = (&str, &str)> {
    let mut text = move || {
        let length = packed.split_off(..LENGTH_BYTES)?.try_into().ok()?;
        str::from_utf8(packed.split_off(..usize::from(u16::from_le_bytes(length)))?).ok()
    };
    std::iter::from_fn(move || text().zip(text()))
}

impl<K: AsRef<str>, V: AsRef<str>> FromIterator<(K, V)> for Tags {
    fn from_iter<I: IntoIterator<Item = (K, V)>>(pairs: I) -> Self {
        let mut tags = Self::default();
        pairs.into_iter().for_each(|(key, value)| tags.push(key.as_ref(), value.as_ref()));
        tags
    }
}

impl fmt::Debug for Tags {
    fn fmt(&self, out: &mut fmt::Formatter<'_>) -> fmt::Result {
        let mut map = out.debug_map();
        map.entries(self.iter());
        if self.is_truncated { map.finish_non_exhaustive() } else { map.finish() }
    }
}

/// The tags that a transaction must all have for a subscriber to be shown it.
#[derive(Debug, Clone, Default)]
pub(crate) struct TagFilter(pub(crate) Vec<(String, String)>);

impl TagFilter {
    pub(crate) fn admits_all(&self) -> bool {
        self.0.is_empty()
    }

    pub(crate) fn admits(&self, tags: &Tags) -> bool {
        self.0.iter().all(|(key, value)| tags.iter().any(|tag| tag == (key, value)))
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_tag_beyond_a_limit_is_left_out_and_the_others_stay() {
        let long = "é".repeat(Tags::MAX_BYTES / 2 - 2);
        let mut tags = Tags::from_iter([("", ""), ("a", &long)]);
        assert!(!tags.is_truncated());
        tags.push("too", "long");
        tags.push("b", "cd");
        assert!(tags.iter().eq([("", ""), ("a", &*long), ("b", "cd")]) && tags.is_truncated());

        let many: Tags = (0..1000).map(|number| ("n", number.to_string())).collect();
        assert_eq!((many.iter().count(), many.is_truncated()), (Tags::MAX_COUNT, true));
        for tags in [tags, many, Tags::default(), Tags::dropped(), Tags::from_iter([("", "")])] {
            assert_eq!(Tags::decode(&tags.encode()), tags);
        }
    }
}
