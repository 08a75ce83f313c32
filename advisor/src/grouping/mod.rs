//! Which columns to store together, and which queries to serve from one replica.
//!
//! Both are the Trojan layouts algorithm of Jindal's OctopusDB thesis (sections 4.3 and 4.4): `interest` scores a group
//! by the mutual information of its members' usage, and `packing` finds the disjoint groups with the best total. Columns
//! or queries with the same usage stay together. Past [`MOST_PACKED`] different usages the search is greedy.

mod columns;
mod interest;
mod matrix;
mod packing;
mod queries;
#[cfg(test)]
mod tests;

pub use columns::column_groups;
pub use queries::query_groups;

/// The most items whose subsets are all scored and packed.
pub const MOST_PACKED: usize = 9;

/// The columns that one kind of query reads.
#[derive(Clone, Debug, PartialEq)]
pub struct Usage {
    /// Positions, in any order. One that the table does not have is ignored.
    pub columns: Vec<usize>,
    /// How many rows such queries read, in any unit. Anything but a positive number counts as none.
    pub weight: f64,
}

/// Replaces each class by its members, and sorts the groups and what is in them.
fn members(groups: Vec<Vec<usize>>, classes: &[Vec<usize>]) -> Vec<Vec<usize>> {
    let expand = |group: Vec<usize>| group.into_iter().flat_map(|class| classes[class].iter().copied()).collect();
    let mut groups: Vec<Vec<usize>> = groups.into_iter().map(expand).collect();
    groups.iter_mut().for_each(|group| group.sort_unstable());
    groups.sort_unstable();
    groups
}

/// A width or a weight that sums and products can take.
fn amount(number: f64) -> f64 {
    if number > 0.0 { number.min(1e100) } else { 0.0 }
}
