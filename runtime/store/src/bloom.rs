//! A Bloom filter of strings, in which each sets four bits of one 64-bit word, so that a test is one read of memory.
//!
//! It is stored, so it uses the hash of partitions, which never changes.

use xdb_ir::{Value, partition};

/// With a byte for each string, about one test in thirty passes falsely.
const STRINGS_PER_WORD: usize = 8;

/// Whole little-endian words. One that has none may hold any string.
pub struct Bloom<'a>(pub &'a [u8]);

impl Bloom<'_> {
    pub fn of(distinct: &[&[u8]]) -> Vec<u8> {
        let mut words = vec![0u64; distinct.len().div_ceil(STRINGS_PER_WORD)];
        for string in distinct {
            let (word, bits) = place(string, words.len());
            words[word] |= bits;
        }
        words.into_iter().flat_map(u64::to_le_bytes).collect()
    }

    pub fn may_hold(&self, string: &[u8]) -> bool {
        let words = self.0.as_chunks().0;
        let (word, bits) = place(string, words.len());
        words.get(word).is_none_or(|&word| u64::from_le_bytes(word) & bits == bits)
    }
}

/// A table's partitions go by the hash's high bits, which all the strings of a block may then share.
fn place(string: &[u8], words: usize) -> (usize, u64) {
    let hash = partition::hash(&[Value::Bytes(string.into())]);
    let bits = (0..4).fold(0, |bits, part| bits | 1 << (hash >> (6 * part) & 63));
    (partition::bucket(hash << 16, words), bits)
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn it_holds_its_strings_and_few_others() {
        let strings = Vec::from_iter((0..20_000).map(|n| format!("w{n}")));
        let (held, others) = strings.split_at(10_000);
        let words = Bloom::of(&Vec::from_iter(held.iter().map(String::as_bytes)));
        let passed = |strings: &[String]| strings.iter().filter(|it| Bloom(&words).may_hold(it.as_bytes())).count();
        assert!(passed(held) == 10_000 && passed(others) < 400);
        assert!(Bloom(&[]).may_hold(b"any"));
    }

    #[test]
    fn its_bytes_never_change() {
        assert_eq!(Bloom::of(&[b"a", b"a longer string"]), [48, 0, 0, 129, 9, 0, 192, 0]);
    }
}
