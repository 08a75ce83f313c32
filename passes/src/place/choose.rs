//! Prices every way in the memo, by dynamic programming from the leaves up.
//!
//! The cost of a way includes that of the cheapest ways to the places that it starts from. A materialized node is paid
//! for once, not by each of its readers.

use rustc_hash::FxHashMap;
use xdb_ir::program::{Cost, Delivery};
use xdb_ir::{ColumnId, NodeId, Op, Plan};

use super::memo::{Feed, LOCAL, Memo, Way};
use super::prices::{Matching, Prices, Width, work};
use super::spread::Place;
use crate::estimate::Estimator;

#[derive(Default)]
pub struct Costs {
    pub groups: FxHashMap<NodeId, GroupCosts>,
    /// The work of the whole plan.
    pub total: f64,
}

pub struct GroupCosts {
    pub rows: f64,
    /// One for each way.
    pub ways: Vec<Priced>,
    /// For each place, the position of its cheapest way.
    pub best: Vec<usize>,
}

#[derive(Clone, Copy)]
pub struct Priced {
    pub cost: Cost,
    /// The rows that the first step gives, if the way has two steps.
    pub fetched: f64,
}

pub fn run(plan: &Plan, memo: &Memo, estimator: &mut Estimator<'_>, prices: &Prices) -> Costs {
    let mut pricer = Pricer { plan, memo, prices, costs: Costs::default() };
    for (&node, group) in memo {
        let rows = estimator.estimate(plan, node).rows;
        let mut own = GroupCosts { rows, ways: Vec::new(), best: vec![usize::MAX; group.places.len()] };
        for (position, (place, way)) in group.ways.iter().enumerate() {
            let priced = pricer.way(node, &group.places[*place], way, &own);
            if own.ways.get(own.best[*place]).is_none_or(|best| priced.cost.work < best.cost.work) {
                own.best[*place] = position;
            }
            own.ways.push(priced);
        }
        if group.is_kept {
            pricer.costs.total += own.at(LOCAL).work;
        }
        pricer.costs.groups.insert(node, own);
    }
    pricer.costs
}

impl GroupCosts {
    fn at(&self, place: usize) -> Cost {
        self.ways[self.best[place]].cost
    }
}

struct Pricer<'a> {
    plan: &'a Plan,
    memo: &'a Memo,
    prices: &'a Prices,
    costs: Costs,
}

impl Pricer<'_> {
    fn way(&self, node: NodeId, place: &Place, way: &Way, own: &GroupCosts) -> Priced {
        let group = &self.memo[&node];
        let cost = match way {
            Way::Run(feeds) => self.operator(node, place, feeds, own.rows),
            Way::Pin(from) => own.at(*from),
            Way::Gather(from) => {
                let width = Width::of(self.plan, &group.needed);
                add(own.at(*from), self.prices.fetch(own.rows, width, group.places[*from].task_count()), 1.0)
            }
            Way::Partial(from, _) | Way::TopN(from) => return self.two_steps(node, *from, way, own.rows),
        };
        Priced { cost, fetched: own.rows }
    }

    fn operator(&self, node: NodeId, place: &Place, feeds: &[Feed], rows: f64) -> Cost {
        let tasks = place.task_count();
        let mut cost = Cost::default();
        let mut seen = Vec::new();
        for (&input, feed) in self.plan[node].inputs.iter().zip(feeds) {
            let (group, input_rows) = (&self.memo[&input], self.costs.groups[&input].rows);
            let repeats = match (feed, place) {
                (Feed::InPlace(from), _) if matches!(group.places[*from], Place::Whole(_)) => tasks as f64,
                (Feed::Sent(Delivery::Broadcast), _) => tasks as f64,
                (Feed::Sent(Delivery::Repartition { .. }), Place::Spread(spread)) => {
                    tasks as f64 / spread.live.len() as f64
                }
                _ => 1.0,
            };
            seen.push(input_rows * repeats);
            cost = match feed {
                Feed::InPlace(from) => add(cost, self.input(input, *from), repeats),
                Feed::Sent(_) => {
                    let sending = self.prices.send(input_rows * repeats, Width::of(self.plan, &group.needed), tasks);
                    add(add(cost, self.input(input, LOCAL), 1.0), sending, 1.0)
                }
            };
        }
        let speed = if *place == Place::Local { self.prices.local } else { 1.0 };
        cost.work += speed
            * work(&self.plan[node].op, &seen, rows, self.prices.matching(self.plan, node, *place == Place::Local));
        cost
    }

    fn two_steps(&self, node: NodeId, from: usize, way: &Way, rows: f64) -> Priced {
        let (op, input) = (&self.plan[node].op, self.plan[node].inputs[0]);
        let tasks = self.memo[&input].places[from].task_count();
        let (count, input_rows) = (tasks.max(1) as f64, self.costs.groups[&input].rows);
        let (fetched, columns): (f64, Vec<ColumnId>) = match (op, way) {
            (Op::Aggregate { keys, .. }, Way::Partial(_, split)) => {
                // Each task meets a group unless all the group's rows are elsewhere.
                let groups = count * rows * (1.0 - (1.0 - 1.0 / count).powf(input_rows / rows));
                let columns = keys.iter().copied().chain(split.partial.iter().map(|(id, _)| *id));
                (groups.min(input_rows * self.prices.partial_rows).max(1.0), columns.collect())
            }
            (Op::Sort { slice, .. }, _) => {
                let first = slice.end().map_or(input_rows, |end| end as f64 * count);
                (first.min(input_rows), self.memo[&input].needed.clone())
            }
            _ => (input_rows, self.memo[&input].needed.clone()),
        };
        let mut cost =
            add(self.input(input, from), self.prices.fetch(fetched, Width::of(self.plan, &columns), tasks), 1.0);
        let step = |from: f64, to| work(op, &[from], to, Matching::EveryPair);
        cost.work += step(input_rows, fetched) + self.prices.local * step(fetched, rows);
        Priced { cost, fetched }
    }

    fn input(&self, input: NodeId, place: usize) -> Cost {
        if self.memo[&input].is_kept { Cost::default() } else { self.costs.groups[&input].at(place) }
    }
}

fn add(cost: Cost, more: Cost, times: f64) -> Cost {
    Cost {
        work: cost.work + more.work * times,
        rows: cost.rows + more.rows * times,
        bytes: cost.bytes + more.bytes * times,
    }
}
