//! How a table is cut into shards, and which shard takes a row.
//!
//! A *shard* is one partition of a partitioned table, or the whole of any other table. The hash and the shards' names
//! decide where rows are stored, so they never change.

use std::cmp::Ordering;
use std::sync::Arc;

use crate::catalog::{Column, Placement, Table, TableId, TableName};
use crate::{Constant, Type, Value};

/// The extra last column of an RREF table's shards. Of the stored copies of a row, it is false in exactly one.
pub const COPY_COLUMN: &str = "xdb_copy";

/// The ids of partitions have the partition's number, from 1, above this many bits of their table's id.
const TABLE_ID_BITS: u32 = 40;

#[derive(Clone, Debug, PartialEq, Eq, Hash)]
pub struct Partitioning {
    /// The key, as positions in the table's columns.
    pub columns: Vec<usize>,
    pub scheme: Scheme,
    /// Never empty. Those of a REF or RREF table are the referenced table's.
    pub partitions: Vec<Partition>,
}

#[derive(Clone, Debug, PartialEq, Eq, Hash)]
pub struct Partition {
    pub name: Arc<str>,
    /// Each has a whole copy of the partition. With none, it is in the database's own blocks.
    pub connections: Vec<Arc<str>>,
}

/// Under every scheme but `ReverseRef`, rows with equal keys are in one partition.
#[derive(Clone, Debug, PartialEq, Eq, Hash)]
pub enum Scheme {
    Hash,
    /// Each partition's keys are below its bound, and not below the one before. `None` is MAXVALUE, the only bound that
    /// a NULL is below.
    Range(Vec<Vec<Option<Constant>>>),
    /// The values of each partition, for a key of one column, and the partition that takes all others.
    List {
        values: Vec<Vec<Constant>>,
        default: Option<usize>,
    },
    /// A row is in the partition of the referenced row with its key, not counting copies. With none, its key's hash
    /// places it.
    Ref(Reference),
    /// A row is in exactly the partitions where the referenced table, copies included, has its key. With none, its
    /// key's hash places it. See [`COPY_COLUMN`].
    ReverseRef(Reference),
    /// An application placed the rows, by a function of the key that is not known.
    Existing,
}

#[derive(Clone, Debug, PartialEq, Eq, Hash)]
pub struct Reference {
    pub table: TableId,
    /// Positions in that table, one for each column of the key.
    pub columns: Vec<usize>,
}

impl Partitioning {
    /// The partition that takes the key, if one does and the key alone decides that.
    pub fn route(&self, key: &[Value<'_>]) -> Option<usize> {
        match &self.scheme {
            Scheme::Hash => Some(bucket(hash(key), self.partitions.len())),
            Scheme::Range(bounds) => {
                Some(bounds.partition_point(|bound| !is_below(key, bound))).filter(|&found| found < bounds.len())
            }
            Scheme::List { values, default } => {
                values.iter().position(|list| list.iter().any(|value| value.compare(&key[0]).is_eq())).or(*default)
            }
            Scheme::Ref(_) | Scheme::ReverseRef(_) | Scheme::Existing => None,
        }
    }

    pub fn reference(&self) -> Option<&Reference> {
        match &self.scheme {
            Scheme::Ref(reference) | Scheme::ReverseRef(reference) => Some(reference),
            _ => None,
        }
    }
}

impl TableId {
    /// The id of a part that is stored by itself: a partition, or what a maintained view keeps beside its rows.
    pub fn part(self, position: usize) -> TableId {
        TableId(self.0 | (position as u64 + 1) << TABLE_ID_BITS)
    }
}

impl Table {
    /// Whether the database's own blocks hold each of its rows, once.
    pub fn is_local(&self) -> bool {
        self.placement == Placement::Local || self.has_local_partitions()
    }

    /// Whether the table is partitioned, every partition is in the database's own blocks, and no row has copies.
    pub fn has_local_partitions(&self) -> bool {
        let is_local = |partition: &Partition| partition.connections.is_empty();
        !self.has_copies() && self.partitioning().is_some_and(|all| all.partitions.iter().all(is_local))
    }

    pub fn partitioning(&self) -> Option<&Partitioning> {
        match &self.placement {
            Placement::Partitioned(partitioning) => Some(partitioning),
            _ => None,
        }
    }

    /// Whether the table's shards hold copies of rows, and have [`COPY_COLUMN`].
    pub fn has_copies(&self) -> bool {
        self.partitioning().is_some_and(|partitioning| matches!(partitioning.scheme, Scheme::ReverseRef(_)))
    }

    pub fn shard_count(&self) -> usize {
        self.partitioning().map_or(1, |partitioning| partitioning.partitions.len())
    }

    /// The connections that each hold the shard. A local shard has none.
    pub fn connections(&self, shard: usize) -> &[Arc<str>] {
        match &self.placement {
            Placement::Local | Placement::Files(_) => &[],
            Placement::Connection(name) => std::slice::from_ref(name),
            Placement::Replicated(names) => names,
            Placement::Partitioned(partitioning) => &partitioning.partitions[shard].connections,
        }
    }

    /// The shard as it is stored: a table that is not partitioned, with an id and a name of its own if this one is.
    pub fn shard(self: &Arc<Table>, shard: usize) -> Arc<Table> {
        let Some(partitioning) = self.partitioning() else { return self.clone() };
        let Partition { name: partition, connections } = &partitioning.partitions[shard];
        let name = match partitioning.scheme {
            Scheme::Existing => self.name.name.clone(),
            _ => format!("{}_{partition}", self.name.name).into(),
        };
        let copy = self.has_copies().then(|| Column { nullable: false, ..Column::new(COPY_COLUMN, Type::Boolean) });
        Arc::new(Table {
            id: self.id.part(shard),
            name: TableName { schema: self.name.schema.clone(), name },
            columns: self.columns.iter().cloned().chain(copy).collect(),
            keys: self.keys.clone(),
            views: self.views.clone(),
            placement: if connections.is_empty() {
                Placement::Local
            } else {
                Placement::Replicated(connections.clone())
            },
        })
    }
}

/// The hash of a key of one or more values. NULL is a value like any other.
///
/// Values that compare equal without a cast hash alike: exact numbers of any type and scale, floats of either width,
/// text of any text type, and intervals of one length.
pub fn hash(key: &[Value<'_>]) -> u64 {
    key.iter().fold(0, |state, value| mix(state ^ hash_value(value)))
}

/// Which of `count` partitions takes a key with this hash.
pub fn bucket(hash: u64, count: usize) -> usize {
    ((u128::from(hash) * count as u128) >> 64) as usize
}

fn is_below(key: &[Value<'_>], bound: &[Option<Constant>]) -> bool {
    let mut orders =
        key.iter().zip(bound).map(|(value, bound)| bound.as_ref().map_or(Ordering::Less, |b| value.compare(b)));
    orders.find(|order| order.is_ne()) == Some(Ordering::Less)
}

fn hash_value(value: &Value<'_>) -> u64 {
    match value {
        Value::Null => 0,
        Value::Decimal(decimal) => {
            let (mut digits, mut scale) = (decimal.digits, decimal.scale);
            while scale > 0 && digits % 10 == 0 {
                (digits, scale) = (digits / 10, scale - 1);
            }
            hash_bits(digits).wrapping_add(scale.into())
        }
        Value::Float(float) if float.is_nan() => 1,
        // Adding zero turns a negative zero into a positive one.
        Value::Float(float) => mix((float + 0.0).to_bits()),
        Value::Interval(interval) => hash_bits(interval.span()),
        Value::Text(_) | Value::Bytes(_) => hash_bytes(value.as_bytes().unwrap_or_default()),
        _ => hash_bits(value.to_bits().unwrap_or_default()),
    }
}

fn hash_bits(bits: i128) -> u64 {
    mix(bits as u64 ^ mix((bits >> 64) as u64))
}

fn hash_bytes(bytes: &[u8]) -> u64 {
    bytes.chunks(8).fold(mix(bytes.len() as u64), |state, chunk| {
        let mut word = [0; 8];
        word[..chunk.len()].copy_from_slice(chunk);
        mix(state ^ u64::from_le_bytes(word))
    })
}

/// One step of SplitMix64.
fn mix(word: u64) -> u64 {
    let word = word.wrapping_add(0x9e37_79b9_7f4a_7c15);
    let word = (word ^ (word >> 30)).wrapping_mul(0xbf58_476d_1ce4_e5b9);
    let word = (word ^ (word >> 27)).wrapping_mul(0x94d0_49bb_1331_11eb);
    word ^ (word >> 31)
}
