//! Query groups, one for each replica: column grouping with the roles of columns and queries exchanged.

use super::interest::{Interest, affinity};
use super::matrix::Matrix;
use super::packing::{Set, pack};
use super::{MOST_PACKED, Usage, amount, members};

/// A partition of the usages' positions into at most `replicas` groups, sorted. No replicas count as one.
///
/// The different usages that read most bytes are packed, and each other one joins the group that is most like it.
pub fn query_groups(widths: &[f64], usages: &[Usage], replicas: usize) -> Vec<Vec<usize>> {
    let mut matrix = Matrix::of_queries(widths, usages);
    let classes = matrix.merge_identical();
    let bytes = Matrix::new(Vec::new(), &Vec::from_iter(widths.iter().copied().map(amount)));
    let rows = |class: &Vec<usize>| class.iter().map(|&query| amount(usages[query].weight)).sum::<f64>();
    let footprints: Vec<f64> =
        classes.iter().zip(&matrix.items).map(|(class, columns)| rows(class) * bytes.weight(columns)).collect();
    let mut order: Vec<usize> = (0..classes.len()).collect();
    order.sort_by(|&a, &b| footprints[b].total_cmp(&footprints[a]));

    let count = replicas.max(1).min(order.len());
    let (heavy, light) = order.split_at(count.max(MOST_PACKED).min(order.len()));
    let seeds = if count == heavy.len() {
        heavy.iter().map(|&query| vec![query]).collect()
    } else {
        packed(&Interest::among(&matrix, &classes, heavy), heavy, count)
    };
    let weights: Vec<f64> = matrix.items.iter().map(|columns| matrix.weight(columns)).collect();
    let mut groups = seeds.clone();
    for &query in light {
        // Where no group has any affinity, the share of common bytes decides.
        let likeness = |group: &Vec<usize>| {
            let sums = group.iter().fold((0.0, 0.0), |(affinities, overlaps), &seed| {
                let (a, b) = (weights[query], weights[seed]);
                let both = matrix.shared(&matrix.items[query], &matrix.items[seed]);
                (affinities + affinity(matrix.total, a, b, both), overlaps + amount(both / (a + b - both)))
            });
            (sums.0 / group.len() as f64, sums.1 / group.len() as f64)
        };
        let scored = seeds.iter().map(likeness).zip(&mut groups);
        if let Some((_, group)) = scored.max_by(|(a, _), (b, _)| a.0.total_cmp(&b.0).then(a.1.total_cmp(&b.1))) {
            group.push(query);
        }
    }
    members(groups, &classes)
}

fn packed(interest: &Interest, queries: &[usize], count: usize) -> Vec<Vec<usize>> {
    let benefits: Vec<_> = (0..1 << queries.len()).map(|set: Set| (set != 0).then(|| interest.of(set))).collect();
    let mut groups = pack(&benefits, count).expect("every set is a candidate, and there are enough queries");
    groups.iter_mut().flatten().for_each(|item| *item = queries[*item]);
    groups
}
