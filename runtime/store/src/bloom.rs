//! A Bloom filter in which each key sets four bits of one 64-bit word, so that a test is one read of memory.
//!
//! It is stored, so it uses the hash of partitions, which never changes.

use xdb_ir::{Value, partition};

/// With a byte for each key, about one test in thirty passes falsely.
const KEYS_PER_WORD: usize = 8;

/// Whole little-endian words. One that has none may hold any key.
pub struct Bloom<'a>(pub &'a [u8]);

/// The hash of an integer or a string.
#[derive(Clone, Copy, PartialEq, Eq)]
pub struct Key(u64);

impl Bloom<'_> {
    pub fn of(distinct: &[Key]) -> Vec<u8> {
        let mut words = vec![0u64; distinct.len().div_ceil(KEYS_PER_WORD)];
        for key in distinct {
            let (word, bits) = key.place(words.len());
            words[word] |= bits;
        }
        words.into_iter().flat_map(u64::to_le_bytes).collect()
    }

    pub fn may_hold(&self, key: Key) -> bool {
        let words = self.0.as_chunks().0;
        let (word, bits) = key.place(words.len());
        words.get(word).is_none_or(|&word| u64::from_le_bytes(word) & bits == bits)
    }
}

impl Key {
    pub fn integer(value: i64) -> Key {
        Key(partition::hash(&[Value::Int(value)]))
    }

    pub fn string(value: &[u8]) -> Key {
        Key(partition::hash(&[Value::Bytes(value.into())]))
    }

    /// A table's partitions go by the hash's high bits, which all the keys of a block may then share.
    fn place(self, words: usize) -> (usize, u64) {
        let bits = (0..4).fold(0, |bits, part| bits | 1 << (self.0 >> (6 * part) & 63));
        (partition::bucket(self.0 << 16, words), bits)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn it_holds_its_keys_and_few_others() {
        let keys = Vec::from_iter((0..20_000).map(Key::integer));
        let (held, others) = keys.split_at(10_000);
        let words = Bloom::of(held);
        let passed = |keys: &[Key]| keys.iter().filter(|&&key| Bloom(&words).may_hold(key)).count();
        assert!(passed(held) == 10_000 && passed(others) < 400);
        assert!(Bloom(&[]).may_hold(others[0]));
    }

    #[test]
    fn its_bytes_never_change() {
        assert_eq!(Bloom::of(&[Key::string(b"a"), Key::string(b"a longer string")]), [48, 0, 0, 129, 9, 0, 192, 0]);
    }
}
