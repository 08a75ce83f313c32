//! Column groups: the best packing for each number of groups, and of those the one that is cheapest to read.

use super::interest::Interest;
use super::matrix::{Events, Matrix, unite};
use super::packing::{Set, pack};
use super::{MOST_PACKED, Usage, amount, members};

/// Groups of several columns that are less interesting than this are no candidates.
const THRESHOLD: f64 = 0.1;
/// What it costs to take a row's values from one more group, as a number of bytes read.
const STITCH_BYTES: f64 = 4.0;
/// How many of the latest groups the greedy search tries for each column.
const NEIGHBOURS: usize = 16;

/// The bytes that a workload reads, if each query reads every group that holds one of its columns.
struct Costs {
    /// Here a query weighs its rows, and not its bytes.
    reads: Matrix,
    widths: Vec<f64>,
}

struct Group {
    columns: Vec<usize>,
    queries: Events,
    rows: f64,
    width: f64,
}

/// A partition of the columns, sorted. `widths` has each column's bytes for a row. The columns that nothing reads are
/// one group.
pub fn column_groups(widths: &[f64], usages: &[Usage]) -> Vec<Vec<usize>> {
    // Columns then sort by their heaviest readers, which makes neighbours of those that are read alike.
    let mut usages: Vec<Usage> = usages.iter().filter(|usage| usage.weight > 0.0).cloned().collect();
    usages.sort_by(|a, b| b.weight.total_cmp(&a.weight));
    let mut matrix = Matrix::of_columns(widths, &usages);
    let classes = matrix.merge_identical();
    let costs = Costs {
        reads: Matrix::new(matrix.items.clone(), &Vec::from_iter(usages.iter().map(|usage| amount(usage.weight)))),
        widths: classes.iter().map(|class| class.iter().map(|&column| amount(widths[column])).sum()).collect(),
    };
    let (unread, read): (Vec<usize>, Vec<usize>) =
        (0..classes.len()).partition(|&class| matrix.items[class].iter().all(|&byte| byte == 0));
    // The greedy groups always compete: lone columns score so well that a packing can miss a cheap pair.
    let mut layouts = vec![greedy(&costs, &read)];
    if read.len() <= MOST_PACKED {
        layouts.splice(..0, packings(&Interest::among(&matrix, &classes, &read), &read));
    }
    let cost = |groups: &Vec<Vec<usize>>| groups.iter().map(|group| costs.group(group).cost()).sum::<f64>();
    let mut groups = layouts.into_iter().min_by(|a, b| cost(a).total_cmp(&cost(b))).unwrap_or_default();
    groups.extend((!unread.is_empty()).then_some(unread));
    members(groups, &classes)
}

fn packings(interest: &Interest, columns: &[usize]) -> Vec<Vec<Vec<usize>>> {
    let benefit =
        |set: Set| (set != 0).then(|| interest.of(set)).filter(|&it| it >= THRESHOLD || set.is_power_of_two());
    let benefits: Vec<_> = (0..1 << columns.len()).map(benefit).collect();
    let mut packings: Vec<_> = (1..=columns.len()).filter_map(|count| pack(&benefits, count)).collect();
    packings.iter_mut().flatten().flatten().for_each(|item| *item = columns[*item]);
    packings
}

/// Puts each column into the neighbouring group where it saves most, or into a new one.
fn greedy(costs: &Costs, columns: &[usize]) -> Vec<Vec<usize>> {
    let mut groups: Vec<Group> = Vec::new();
    for &column in columns {
        let alone = costs.group(&[column]);
        let saving = |group: &Group| {
            let rows = group.rows + alone.rows - costs.reads.shared(&group.queries, &alone.queries);
            group.cost() + alone.cost() - rows * (group.width + alone.width + STITCH_BYTES)
        };
        let savings = groups.iter_mut().rev().take(NEIGHBOURS).map(|group| (saving(group), group));
        match savings.filter(|(saving, _)| *saving > 0.0).max_by(|a, b| a.0.total_cmp(&b.0)) {
            Some((_, group)) => costs.add(group, column),
            None => groups.push(alone),
        }
    }
    groups.into_iter().map(|group| group.columns).collect()
}

impl Costs {
    fn group(&self, columns: &[usize]) -> Group {
        let queries = self.reads.items[columns[0]].clone();
        let mut group = Group { columns: Vec::new(), queries, rows: 0.0, width: 0.0 };
        columns.iter().for_each(|&column| self.add(&mut group, column));
        group
    }

    fn add(&self, group: &mut Group, column: usize) {
        unite(&mut group.queries, &self.reads.items[column]);
        group.columns.push(column);
        group.rows = self.reads.weight(&group.queries);
        group.width += self.widths[column];
    }
}

impl Group {
    fn cost(&self) -> f64 {
        self.rows * (self.width + STITCH_BYTES)
    }
}
