//! What some of a block's rows hold in one column, kept so that a scan can tell that none of them will pass.
//!
//! This is how a partial view comes to serve a query: not because the query's condition implies the view's, but because
//! the rows that the view lacks are seen to be of no use. A condition on the time of day is then as safe as any other.

use serde::{Deserialize, Serialize};
use xdb_column::scan::{Predicate, Request};
use xdb_ir::Type;

use super::Loaded;
use crate::StoreError;
use crate::block::{Chunk, Values};
use crate::scan::columns_of;

/// The most strings of a dictionary that are tested.
const MOST_STRINGS: i64 = 1024;

/// Part of the stored format. Keys are those of [`Values::key`].
#[derive(Serialize, Deserialize)]
pub(super) struct Zone {
    column: usize,
    has_nulls: bool,
    /// Reversed if there is no value.
    low: i64,
    high: i64,
    /// A bit for each remainder of a key by 64.
    remainders: u64,
}

impl Zone {
    pub fn of(column: usize, chunk: &Chunk, ty: Type, rows: &[u16]) -> Zone {
        let mut zone = Zone { column, has_nulls: false, low: i64::MAX, high: i64::MIN, remainders: 0 };
        let (values, nulls) = (chunk.values(), chunk.nulls());
        for row in rows.iter().map(|&row| usize::from(row)) {
            if nulls.is_some_and(|nulls| nulls.get(row)) {
                zone.has_nulls = true;
            } else {
                let key = values.key(ty, row);
                (zone.low, zone.high) = (zone.low.min(key), zone.high.max(key));
                zone.remainders |= 1 << (key & 63);
            }
        }
        zone
    }

    /// Whether the request is sure to want none of the rows that these zones describe.
    pub fn are_useless(zones: &[Zone], request: &Request, replica: &Loaded) -> Result<bool, StoreError> {
        for zone in zones {
            let mut ranges = request.ranges.iter().filter(|range| range.column == zone.column);
            if ranges.any(|range| zone.keys(range.low, range.high).next().is_none()) {
                return Ok(true);
            }
            for predicate in &request.predicates {
                if columns_of(predicate).any(|column| column == zone.column) && zone.fails(predicate, replica)? {
                    return Ok(true);
                }
            }
        }
        Ok(false)
    }

    fn fails(&self, predicate: &Predicate, replica: &Loaded) -> Result<bool, StoreError> {
        Ok(match predicate {
            Predicate::IsNull { .. } => !self.has_nulls,
            _ if self.low > self.high => true,
            Predicate::Range { low, high, .. } => self.keys(*low, *high).next().is_none(),
            Predicate::Keys { keys, .. } => {
                let mut candidates = self.keys(keys.low, keys.high);
                candidates.by_ref().take(MOST_STRINGS as usize).all(|key| !keys.contains(key))
                    && candidates.next().is_none()
            }
            Predicate::Text { test, .. } => match replica.chunk(self.column)?.values() {
                Values::Dictionary { entries, .. } if self.high - self.low < MOST_STRINGS => {
                    self.keys(self.low, self.high).all(|code| !(test.passes)(entries.get(code as usize)))
                }
                _ => false,
            },
            Predicate::NotNull { .. } | Predicate::Compare { .. } | Predicate::Rows { .. } => false,
        })
    }

    /// The keys within the bounds that a row may have.
    fn keys(&self, low: i64, high: i64) -> impl Iterator<Item = i64> {
        (low.max(self.low)..=high.min(self.high)).filter(|key| self.remainders >> (key & 63) & 1 == 1)
    }
}
