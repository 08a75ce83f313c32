//! Chooses which storage views and indexes to have, within a budget of space.
//!
//! The candidates are an index and two sorted layouts for each column that is often searched, and a Trojan layout for
//! each group of similar queries. They and the views that exist are taken one at a time, the greatest gain first, each
//! priced by the same costs that scans go by.

use itertools::Itertools;
use xdb_ir::catalog::Table;
use xdb_store::{Arrangement, Demand, Extent, OrderedIndex, StorageView};

use crate::grouping::{Usage, column_groups, query_groups};
use crate::workload::{Shape, Workload};

/// The most searched columns that get candidates.
const MOST_ORDERS: usize = 8;
/// With the data blocks, these make three copies, as many as a distributed file system usually keeps.
const REPLICAS: usize = 2;
/// What a statement costs apart from its scans, in nanoseconds.
const STATEMENT: f64 = 300_000.0;
/// A new view must save this share of the time of the statements that read its table.
const LEAST_GAIN: f64 = 0.05;

#[derive(Clone, Debug, PartialEq)]
pub enum Design {
    Index(OrderedIndex),
    Layout(Arrangement),
}

/// A table, and what it has now.
pub struct Subject<'a> {
    pub table: &'a Table,
    pub extent: Extent,
    pub existing: Vec<Existing>,
}

pub struct Existing {
    pub design: Design,
    /// Whether it stays whatever it gains.
    pub is_fixed: bool,
}

/// What a new view's gain is weighed against.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Horizon {
    /// The workload is a sample that will recur, so building is paid for in the end.
    Open,
    /// The workload must already have lost as much as building costs, which bounds the loss if it then shifts.
    SoFar,
}

/// Gains are nanoseconds of one thread over the recorded workload, after what its writes lose.
pub enum Step {
    Create {
        subject: usize,
        design: Design,
        gain: f64,
        share: f64,
    },
    /// `existing` is a position in the subject's list.
    Drop {
        subject: usize,
        existing: usize,
        gain: f64,
    },
}

struct Choice<'a> {
    subject: &'a Subject<'a>,
    scans: Vec<(Demand, f64)>,
    written_rows: f64,
    /// For each scan, by what has been taken so far.
    costs: Vec<f64>,
    open: Vec<(Design, Option<usize>)>,
}

impl Design {
    pub fn view(&self) -> &dyn StorageView {
        match self {
            Design::Index(index) => index,
            Design::Layout(arrangement) => arrangement,
        }
    }
}

/// The drops come first, since they make the room. `budget` is for all the views together, in bytes.
pub fn advise(subjects: &[Subject<'_>], workload: &Workload, budget: f64, horizon: Horizon) -> Vec<Step> {
    let mut choices = subjects.iter().map(|subject| Choice::new(subject, workload)).collect_vec();
    let mut room = budget;
    for choice in &mut choices {
        for fixed in choice.subject.existing.iter().filter(|existing| existing.is_fixed) {
            room -= choice.take(&fixed.design);
        }
    }
    let mut creations = Vec::new();
    loop {
        let offers = choices.iter().enumerate().flat_map(|(subject, choice)| {
            (0..choice.open.len()).filter_map(move |open| Some((choice.worth(open, room, horizon)?, subject, open)))
        });
        let Some((_, subject, open)) = offers.max_by(|a, b| a.0.total_cmp(&b.0)) else { break };
        let choice = &mut choices[subject];
        let (design, existing) = choice.open.remove(open);
        let (gain, total) = (choice.gain(&design), choice.total());
        room -= choice.take(&design);
        creations.extend(existing.is_none().then_some(Step::Create { subject, design, gain, share: gain / total }));
    }
    let drops = choices.iter().enumerate().flat_map(|(subject, choice)| {
        let drop = move |(design, existing): &(_, Option<_>)| {
            Some(Step::Drop { subject, existing: (*existing)?, gain: -choice.gain(design) })
        };
        choice.open.iter().filter_map(drop)
    });
    drops.chain(creations).collect()
}

impl<'a> Choice<'a> {
    fn new(subject: &'a Subject<'a>, workload: &Workload) -> Choice<'a> {
        let shapes = || workload.shapes(subject.table.id);
        let scans = shapes().filter_map(|(shape, weight)| Some((shape.demand(subject.table)?, weight))).collect_vec();
        let written_rows = shapes().filter(|(shape, _)| **shape == Shape::Write).map(|(_, weight)| weight).sum();
        let costs = scans.iter().map(|(demand, _)| Arrangement::default().scan_cost(&subject.extent, demand)).collect();
        let kept = subject.existing.iter().enumerate().filter(|(_, existing)| !existing.is_fixed);
        let mut open = kept.map(|(position, existing)| (existing.design.clone(), Some(position))).collect_vec();
        for design in candidates(subject, &scans) {
            if !open.iter().any(|(known, _)| *known == design) {
                open.push((design, None));
            }
        }
        Choice { subject, scans, written_rows, costs, open }
    }

    /// What taking an open design is worth, if anything.
    fn worth(&self, open: usize, room: f64, horizon: Horizon) -> Option<f64> {
        let ((design, existing), extent) = (&self.open[open], &self.subject.extent);
        let gain = Some(design).filter(|design| design.view().bytes(extent) <= room).map(|design| self.gain(design))?;
        let worth = match (existing, horizon) {
            (Some(_), _) => gain,
            _ if gain < LEAST_GAIN * self.total() => return None,
            // Of two that gain about the same, the one that exists or is smaller is better.
            (None, Horizon::Open) => gain * (1.0 - LEAST_GAIN * (1.0 + design.view().bytes(extent) / room.max(1.0))),
            (None, Horizon::SoFar) => gain - design.view().build_cost(extent),
        };
        (worth > 0.0).then_some(worth)
    }

    fn gain(&self, design: &Design) -> f64 {
        let (view, extent) = (design.view(), &self.subject.extent);
        let saved = |((demand, weight), cost): (&(Demand, f64), &f64)| {
            weight * (cost - view.scan_cost(extent, demand)).max(0.0)
        };
        self.scans.iter().zip(&self.costs).map(saved).sum::<f64>() - self.written_rows * view.update_cost(extent)
    }

    /// The time of the statements that read the table.
    fn total(&self) -> f64 {
        self.scans.iter().zip(&self.costs).map(|((_, weight), cost)| weight * (cost + STATEMENT)).sum()
    }

    /// Gives the space that the design takes.
    fn take(&mut self, design: &Design) -> f64 {
        let (view, extent) = (design.view(), &self.subject.extent);
        for ((demand, _), cost) in self.scans.iter().zip(&mut self.costs) {
            *cost = cost.min(view.scan_cost(extent, demand));
        }
        view.bytes(extent)
    }
}

fn candidates(subject: &Subject<'_>, scans: &[(Demand, f64)]) -> Vec<Design> {
    let Subject { table, extent, .. } = subject;
    let layout = |groups: &[Vec<usize>], order: Option<usize>| {
        let groups = groups.iter().filter(|group| group.len() > 1).cloned().collect();
        Design::Layout(Arrangement { groups, order: Vec::from_iter(order), share: None })
    };
    let rows = [(0..table.columns.len()).collect_vec()];
    let mut designs = vec![layout(&rows, None)];
    for column in searched(scans.iter()).take(MOST_ORDERS) {
        designs.extend([layout(&[], Some(column)), layout(&rows, Some(column))]);
        designs.extend(OrderedIndex::serves(table.columns[column].ty).then_some(Design::Index(OrderedIndex(column))));
    }

    let widths = extent.widths.iter().map(|width| width.code).collect_vec();
    let usage = |(demand, weight): &(Demand, f64)| Usage { columns: demand.fields.clone(), weight: *weight };
    for members in query_groups(&widths, &scans.iter().map(usage).collect_vec(), REPLICAS) {
        let group = || members.iter().map(|&member| &scans[member]);
        let groups = column_groups(&widths, &group().map(usage).collect_vec());
        designs.extend([layout(&groups, None), layout(&groups, searched(group()).next())]);
    }
    designs.retain(|design| *design != Design::Layout(Arrangement::default()));
    designs
}

/// The columns that an order would help to search, the most useful first.
fn searched<'a>(scans: impl Iterator<Item = &'a (Demand, f64)>) -> impl Iterator<Item = usize> {
    let uses = scans.flat_map(|(demand, weight)| {
        let sought = demand.selections.iter().filter(|selection| selection.searches > 0.0);
        sought.map(move |selection| (selection.column, weight * demand.unskipped * (1.0 - selection.share)))
    });
    let totals = uses.into_grouping_map().sum().into_iter();
    totals.sorted_by(|a, b| b.1.total_cmp(&a.1).then(a.0.cmp(&b.0))).map(|(column, _)| column)
}
