//! Packs groups as a 0-1 knapsack whose items must be disjoint, by branch and bound.

/// A set of items, one bit for each.
pub type Set = u32;

struct Search<'a> {
    benefits: &'a [Option<f64>],
    /// For each set, the highest benefit of a candidate within it.
    ceilings: Vec<f64>,
    chosen: Vec<Set>,
    best: Option<(f64, Vec<Set>)>,
}

/// The partition of all items into `count` groups whose benefits have the highest sum, if there is one.
///
/// `benefits` has an entry for every set, and those that have a benefit are the candidates. The items that no chosen
/// candidate holds are one more group, with no benefit.
pub fn pack(benefits: &[Option<f64>], count: usize) -> Option<Vec<Vec<usize>>> {
    let mut ceilings = vec![0.0; benefits.len()];
    for set in 1..benefits.len() {
        let smaller = items(set as Set).map(|item| ceilings[set & !(1 << item)]);
        ceilings[set] = smaller.fold(benefits[set].unwrap_or(0.0), f64::max);
    }
    let mut search = Search { benefits, ceilings, chosen: Vec::new(), best: None };
    search.branch(benefits.len() as Set - 1, count, 0.0, false);
    search.best.map(|(_, groups)| groups.into_iter().map(|group| items(group).collect()).collect())
}

pub fn items(set: Set) -> impl Iterator<Item = usize> {
    let rests = std::iter::successors(Some(set), |rest| Some(rest & rest.wrapping_sub(1)));
    rests.take_while(|&rest| rest != 0).map(|rest| rest.trailing_zeros() as usize)
}

impl Search<'_> {
    /// Tries each group for the first free item, so that groups are disjoint and no packing is visited twice.
    fn branch(&mut self, free: Set, count: usize, benefit: f64, has_leftovers: bool) {
        let bound = benefit + count as f64 * self.ceilings[free as usize];
        if (free.count_ones() as usize) < count || self.best.as_ref().is_some_and(|(best, _)| bound <= *best) {
            return;
        }
        if count == 0 {
            if free == 0 {
                self.best = Some((benefit, self.chosen.clone()));
            }
            return;
        }
        let (first, others) = (1 << free.trailing_zeros(), free & (free - 1));
        let subsets = std::iter::successors(Some(others), |&subset| Some(subset.checked_sub(1)? & others));
        // The last group must take all that is free.
        for group in subsets.take(if count == 1 { 1 } else { usize::MAX }).map(|subset| subset | first) {
            let gain = self.benefits[group as usize];
            if gain.is_some() || !has_leftovers {
                self.chosen.push(group);
                self.branch(free & !group, count - 1, benefit + gain.unwrap_or(0.0), has_leftovers || gain.is_none());
                self.chosen.pop();
            }
        }
    }
}
