//! How interesting a group is: how much the usage of each member says about that of the others.

use super::matrix::Matrix;
use super::packing::{Set, items};

/// The affinity of every pair among a few items, each of which stands for a class of identical members.
pub struct Interest {
    pairs: Vec<Vec<f64>>,
    sizes: Vec<f64>,
}

impl Interest {
    /// Sets then count positions in `chosen`.
    pub fn among(matrix: &Matrix, classes: &[Vec<usize>], chosen: &[usize]) -> Interest {
        let events = |&item: &usize| &matrix.items[item];
        let pair = |a, b| affinity(matrix.total, matrix.weight(a), matrix.weight(b), matrix.shared(a, b));
        let row = |a| chosen.iter().map(|b| if a == b { 1.0 } else { pair(events(a), events(b)) }).collect();
        let sizes = chosen.iter().map(|&item| classes[item].len() as f64).collect();
        Interest { pairs: chosen.iter().map(row).collect(), sizes }
    }

    /// From 0 to 1. It is the mean affinity within the group, or a lone member's mean lack of affinity to all others.
    pub fn of(&self, group: Set) -> f64 {
        let size: f64 = items(group).map(|item| self.sizes[item]).sum();
        if size == 1.0 {
            let pairs = self.pairs[group.trailing_zeros() as usize].iter().zip(&self.sizes);
            let others = self.sizes.iter().sum::<f64>() - 1.0;
            return pairs.map(|(affinity, size)| (1.0 - affinity) * size).sum::<f64>() / others.max(1.0);
        }
        let pairs =
            items(group).flat_map(|a| items(group).map(move |b| self.pairs[a][b] * self.sizes[a] * self.sizes[b]));
        (pairs.sum::<f64>() - size) / (size * (size - 1.0))
    }
}

/// The mutual information of two items' occurrence, divided by the smaller of their entropies. The arguments are the
/// weights of all events, of those with one item, of those with the other, and of those with both.
///
/// Mutual information is just as high for items that avoid each other, which are the worst to put together, so those
/// get 0. So does an item that occurs always or never, which says nothing.
pub fn affinity(total: f64, a: f64, b: f64, both: f64) -> f64 {
    let (a, b, both) = (a / total, b / total, both / total);
    let least = entropy(&[a, 1.0 - a]).min(entropy(&[b, 1.0 - b]));
    if !(both > a * b && least > 1e-12) {
        return 0.0;
    }
    let joint = entropy(&[both, a - both, b - both, 1.0 - a - b + both]);
    ((entropy(&[a, 1.0 - a, b, 1.0 - b]) - joint) / least).clamp(0.0, 1.0)
}

fn entropy(shares: &[f64]) -> f64 {
    shares.iter().filter(|&&share| share > 0.0).map(|share| -share * share.ln()).sum()
}
