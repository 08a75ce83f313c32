//! Chooses, for one block and one request, the view or the union of partial views that costs least.
//!
//! Everything that a route needs is read before its first row is given, so a replica that proves damaged only means
//! choosing again.

use std::ops::Range;

use itertools::Itertools;
use xdb_column::scan::{Predicate, Request};

use super::seek::{self, Sought};
use super::zone::Zone;
use super::{Arrangement, Demand, Extent, Loaded, OrderedIndex, Replica, Selection, StorageView};
use crate::block::{Block, Chunk, GROUP_ROWS, NullMap, Summary};
use crate::scan::{MORSEL_ROWS, columns_of};
use crate::{Snapshot, StoreError};

/// The share of rows that pass a test of which nothing is known.
pub(super) const UNKNOWN_SHARE: f64 = 0.4;

/// Up to this many rows that a search found are listed, so that their neighbours are not tested.
const LISTED_ROWS: usize = 2048;

/// What a scan goes by.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub enum Preference {
    #[default]
    Cheapest,
    /// These two are for measuring and testing a route whatever it costs.
    Blocks,
    Views,
}

/// What a storage view does for a scan.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct ViewUse {
    pub number: u32,
    /// The blocks in which it is read, and the rows that are tested there.
    pub blocks: usize,
    pub rows: usize,
}

/// A data block or one of its replicas.
#[derive(Clone, Copy)]
pub enum Holder<'a> {
    Block(&'a Block),
    Replica(&'a Loaded),
}

/// One part of a route. Together, a route's legs give each row that can pass once.
pub struct Leg<'a> {
    pub view: Option<u32>,
    /// These two have the same rows at the same positions.
    pub tested: Holder<'a>,
    pub decoded: Holder<'a>,
    /// The rows to test, in pieces that start at a multiple of [`GROUP_ROWS`] and have at most [`MORSEL_ROWS`].
    pub slices: Vec<Range<usize>>,
    /// The only rows of those that can pass, if they are few and known.
    pub nominees: Option<Vec<u16>>,
    /// Rows of the data block that are deleted, or that an earlier leg gave.
    pub hidden: Vec<NullMap<'a>>,
}

pub struct Router<'a> {
    snapshot: &'a Snapshot,
    request: &'a Request,
    preference: Preference,
    sought: Vec<Sought<'a>>,
    arrangements: Vec<(u32, Arrangement)>,
}

/// A replica that could serve.
struct Candidate<'a> {
    number: u32,
    replica: &'a Loaded,
    arrangement: Arrangement,
    /// The rows that its order narrows the request down to.
    found: Option<Vec<Range<usize>>>,
    /// Whether it has every row that can pass, and whether it has none.
    suffices: bool,
    is_useless: bool,
}

impl Snapshot {
    /// The choices that a scan makes, for each storage view that it reads.
    pub fn view_uses(&self, request: &Request, preference: Preference) -> Result<Vec<ViewUse>, StoreError> {
        let router = Router::new(self, request, preference);
        let legs: Vec<_> = self.blocks().iter().map(|block| router.route(block)).flatten_ok().try_collect()?;
        let use_of = |number| {
            let rows = legs.iter().filter(|leg| leg.view == Some(number)).map(|leg| match &leg.nominees {
                Some(nominees) => nominees.len(),
                None => leg.slices.iter().map(Range::len).sum(),
            });
            ViewUse { number, blocks: rows.clone().count(), rows: rows.sum() }
        };
        Ok(self.table().views.iter().map(|view| use_of(view.number)).filter(|used| used.blocks > 0).collect())
    }
}

impl<'a> Router<'a> {
    pub fn new(snapshot: &'a Snapshot, request: &'a Request, preference: Preference) -> Router<'a> {
        let table = snapshot.table();
        let arrangements = table.views.iter().map(|view| (view.number, Arrangement::of(view, table.columns.len())));
        Router { snapshot, request, preference, sought: Sought::all(request), arrangements: arrangements.collect() }
    }

    pub fn route(&self, block: &'a Block) -> Result<Vec<Leg<'a>>, StoreError> {
        if misses(block, &self.request.predicates) {
            return Ok(Vec::new());
        }
        loop {
            let sound = || block.replicas().iter().filter(|replica| replica.file.damage().is_none());
            let count = sound().count();
            match self.route_among(block, sound().map(|replica| &**replica)) {
                Err(_) if sound().count() < count => {}
                outcome => return outcome,
            }
        }
    }

    fn route_among(
        &self,
        block: &'a Block,
        replicas: impl Iterator<Item = &'a Replica>,
    ) -> Result<Vec<Leg<'a>>, StoreError> {
        let own = || Leg::of_block(block, 0..block.rows());
        if self.preference == Preference::Blocks {
            return Ok(vec![own()]);
        }
        let mut candidates = Vec::new();
        for candidate in replicas.map(|replica| self.candidate(replica)).flatten_ok() {
            match candidate? {
                // Most blocks have nothing for a lookup, and are spared the pricing.
                Candidate { suffices: true, is_useless: true, number, replica, .. } => {
                    let (view, holder) = (Some(number), Holder::Replica(replica));
                    let nominees = Some(Vec::new());
                    return Ok(vec![Leg {
                        view,
                        tested: holder,
                        decoded: holder,
                        slices: Vec::new(),
                        nominees,
                        hidden: Vec::new(),
                    }]);
                }
                candidate => candidates.push(candidate),
            }
        }
        let (extent, demand) = (Extent::of([block].into_iter(), block.columns()), self.demand(block, &candidates));
        let cost = |route: &[&Candidate<'_>]| -> f64 {
            let read = route.iter().filter(|candidate| !candidate.is_useless);
            read.map(|candidate| candidate.arrangement.scan_cost(&extent, &candidate.narrowed(&demand))).sum()
        };
        let mut routes = candidates.iter().filter(|candidate| candidate.suffices).map(|only| vec![only]).collect_vec();
        routes.extend(union(block, &candidates)?);
        let indexes = block.indexes().iter().map(|index| OrderedIndex(index.column).scan_cost(&extent, &demand));
        let own_cost = indexes.fold(Arrangement::default().scan_cost(&extent, &demand), f64::min);
        let best = routes.into_iter().map(|route| (cost(&route), route)).min_by(|a, b| a.0.total_cmp(&b.0));
        let Some((_, route)) = best.filter(|(cost, _)| *cost < own_cost || self.preference == Preference::Views) else {
            return Ok(vec![own()]);
        };

        let (mut legs, mut hidden) = (Vec::new(), Vec::from_iter(block.deleted()));
        for candidate in route.iter().filter(|candidate| !candidate.is_useless) {
            legs.push(self.leg(block, candidate, &demand, hidden.clone())?);
            if route.len() > 1 {
                hidden.push(candidate.replica.members()?);
            }
        }
        Ok(legs)
    }

    fn candidate(&self, replica: &'a Replica) -> Result<Option<Candidate<'a>>, StoreError> {
        let Some((number, arrangement)) = self.arrangements.iter().find(|(number, _)| *number == replica.number) else {
            return Ok(None);
        };
        let replica = replica.load()?;
        let header = &replica.header;
        let is_useless = replica.rows() == 0 || Zone::are_useless(&header.inside, self.request, replica)?;
        let suffices = header.outside.iter().map(|zones| Zone::are_useless(zones, self.request, replica));
        let suffices = suffices.process_results(|mut useless| useless.all(|useless| useless))?;

        let mut found: Option<Vec<Range<usize>>> = None;
        if let (Some(index), Some(&column), false) = (&header.sparse_index, arrangement.order.first(), is_useless) {
            let is_cheap = |sought: &&Sought<'_>| sought.searches() <= replica.rows().div_ceil(GROUP_ROWS * 4);
            for sought in self.sought.iter().filter(|sought| sought.column == column).filter(is_cheap) {
                let spans = index.find(replica.chunk(column)?, self.snapshot.table().columns[column].ty, sought);
                found = Some(found.map_or(spans.clone(), |earlier| seek::common(&earlier, &spans)));
            }
        }
        let share = (!replica.is_whole()).then(|| replica.rows() as f64 / header.original_rows as f64);
        let is_useless = is_useless || found.as_ref().is_some_and(Vec::is_empty);
        let arrangement = Arrangement { share, ..arrangement.clone() };
        Ok(Some(Candidate { number: *number, replica, arrangement, found, suffices, is_useless }))
    }

    /// What the request asks of this block, by its bounds or, better, by what a search in a replica found.
    fn demand(&self, block: &Block, candidates: &[Candidate<'_>]) -> Demand {
        let mut demand = Demand::of_request(self.request);
        let searches = |column| {
            let sought = self.sought.iter().filter(|sought| sought.column == column);
            sought.map(Sought::searches).min().unwrap_or(0) as f64
        };
        for predicate in &self.request.predicates {
            for column in columns_of(predicate) {
                let Summary { min, max, strings, .. } = *block.summary(column);
                let share = match predicate {
                    &Predicate::Range { low, high, .. } => {
                        (max.min(high.into()) - min.max(low.into()) + 1) as f64 / (max.abs_diff(min) as f64 + 1.0)
                    }
                    Predicate::Keys { .. } if searches(column) > 0.0 => {
                        (searches(column) / (max.abs_diff(min) as f64 + 1.0)).min(UNKNOWN_SHARE)
                    }
                    Predicate::Text { test, .. } if test.within.iter().flatten().any(|(low, high)| low == high) => {
                        (searches(column) / f64::from(strings.max(1))).min(UNKNOWN_SHARE)
                    }
                    _ => UNKNOWN_SHARE,
                };
                if share < 1.0 {
                    demand.select(Selection { column, share, searches: searches(column) });
                }
            }
        }
        for candidate in candidates.iter().filter(|candidate| candidate.suffices) {
            if let Some((column, rows)) = candidate.found_rows() {
                demand.selections.retain(|selection| selection.column != column);
                demand.select(Selection { column, share: rows / block.rows() as f64, searches: searches(column) });
            }
        }
        demand
    }

    fn leg(
        &self,
        block: &'a Block,
        candidate: &Candidate<'a>,
        demand: &Demand,
        hidden: Vec<NullMap<'a>>,
    ) -> Result<Leg<'a>, StoreError> {
        let Candidate { number, replica, .. } = *candidate;
        replica.positions()?;
        demand.fields.iter().try_for_each(|&column| replica.chunk(column).map(drop))?;
        let (view, decoded) = (Some(number), Holder::Replica(replica));
        if candidate.arrangement.is_aligned() {
            return Ok(Leg { view, decoded, ..Leg::of_block(block, 0..block.rows()) });
        }
        self.request.predicates.iter().flat_map(columns_of).try_for_each(|column| replica.chunk(column).map(drop))?;
        let spans = candidate.found.clone().unwrap_or_else(|| std::iter::once(0..replica.rows()).collect());
        let is_few = spans.iter().map(Range::len).sum::<usize>() <= LISTED_ROWS && candidate.found.is_some();
        let nominees = is_few.then(|| spans.iter().cloned().flatten().map(|row| row as u16).collect());
        let aligned = seek::merged(spans.into_iter().map(|span| span.start / GROUP_ROWS * GROUP_ROWS..span.end));
        let slices = aligned.into_iter().flat_map(slices).collect();
        Ok(Leg { view, tested: decoded, decoded, slices, nominees, hidden })
    }
}

impl Candidate<'_> {
    fn found_rows(&self) -> Option<(usize, f64)> {
        Some((*self.arrangement.order.first()?, self.found.as_ref()?.iter().map(Range::len).sum::<usize>() as f64))
    }

    /// The block's demand as it falls on this replica, in which the rows that pass may be a greater share.
    fn narrowed(&self, demand: &Demand) -> Demand {
        let mut narrowed = demand.clone();
        let most_selective = narrowed.selections.iter_mut().min_by(|a, b| a.share.total_cmp(&b.share));
        if let (Some(selection), Some(share), true) = (most_selective, self.arrangement.share, self.suffices) {
            selection.share = (selection.share / share).min(1.0);
        }
        if let Some(sorted) =
            narrowed.selections.iter_mut().find(|it| self.arrangement.order.first() == Some(&it.column))
        {
            match self.found_rows() {
                Some((_, rows)) => sorted.share = rows / self.replica.rows() as f64,
                None => sorted.searches = 0.0,
            }
        }
        narrowed
    }
}

impl<'a> Leg<'a> {
    pub fn of_block(block: &'a Block, rows: Range<usize>) -> Leg<'a> {
        let (holder, slices) = (Holder::Block(block), slices(rows).collect());
        Leg { view: None, tested: holder, decoded: holder, slices, nominees: None, hidden: Vec::new() }
    }
}

impl<'a> Holder<'a> {
    pub fn rows(self) -> usize {
        match self {
            Holder::Block(block) => block.rows(),
            Holder::Replica(replica) => replica.rows(),
        }
    }

    pub fn summary(self, column: usize) -> &'a Summary {
        match self {
            Holder::Block(block) => block.summary(column),
            Holder::Replica(replica) => replica.summary(column),
        }
    }

    pub fn chunk(self, column: usize) -> Result<&'a Chunk, StoreError> {
        match self {
            Holder::Block(block) => block.chunk(column),
            Holder::Replica(replica) => replica.chunk(column),
        }
    }
}

/// Whether the block's bounds show that no row of it passes.
pub(super) fn misses(block: &Block, predicates: &[Predicate]) -> bool {
    predicates.iter().any(|predicate| {
        let (column, low, high) = match predicate {
            &Predicate::Range { column, low, high } => (column, low, high),
            Predicate::Keys { column, keys } => (*column, keys.low, keys.high),
            _ => return false,
        };
        let summary = block.summary(column);
        summary.min.max(low.into()) > summary.max.min(high.into())
    })
}

/// Partial replicas that together have all of the block's rows, if some do. The useless ones are free, so come first.
fn union<'c, 'a>(block: &Block, candidates: &'c [Candidate<'a>]) -> Result<Option<Vec<&'c Candidate<'a>>>, StoreError> {
    let partial = candidates.iter().filter(|candidate| !candidate.replica.is_whole());
    if partial.clone().map(|candidate| candidate.replica.rows()).sum::<usize>() < block.live_rows() {
        return Ok(None);
    }
    let mut covered = block.deleted().map_or_else(|| vec![0; block.rows().div_ceil(GROUP_ROWS)], |map| map.0.to_vec());
    let (mut route, mut count) = (Vec::new(), block.rows() - block.live_rows());
    for candidate in partial.sorted_by_key(|candidate| (!candidate.is_useless, candidate.replica.rows())) {
        covered.iter_mut().zip(candidate.replica.members()?.0).for_each(|(word, members)| *word |= members);
        let before = std::mem::replace(&mut count, covered.iter().map(|word| word.count_ones() as usize).sum());
        route.extend((count > before).then_some(candidate));
    }
    Ok((count == block.rows()).then_some(route))
}

fn slices(rows: Range<usize>) -> impl Iterator<Item = Range<usize>> {
    rows.clone().step_by(MORSEL_ROWS).map(move |start| start..rows.end.min(start + MORSEL_ROWS))
}
