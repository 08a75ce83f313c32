//! Finds the rows of a morsel that pass a request's predicates.
//!
//! Tests run in order of their cost for each row that they reject, as measured on earlier morsels. They sieve a bit
//! mask while many rows survive, and refine a list of rows once that is cheaper. An index, if it costs less, gives
//! the list to start from.

use std::ops::Range;

use itertools::Itertools;
use xdb_column::scan::{Predicate, ScanError, VECTOR_ROWS};

use super::Cpu;
use super::rows::RowList;
use super::test::{Cost, Test};
use super::translate::{self, Verdict};
use crate::block::GROUP_ROWS;
use crate::index::Chooser;
use crate::view::route::{Holder, Leg};

pub struct Filter<'a> {
    cpu: Cpu,
    predicates: &'a [Predicate],
    /// The columns in which some predicate rejects NULL.
    not_null: Vec<usize>,
    /// For each predicate, the share of rows that have lately passed it.
    measured: Vec<Option<f32>>,
    /// What is left to test in the current block.
    steps: Vec<Step<'a>>,
    /// Whether no row of the current block can pass.
    hopeless: bool,
    chooser: Chooser<'a>,
    /// The only rows of the current block that can pass, if an index was chosen.
    nominees: Option<Vec<u16>>,
    mask: Vec<u64>,
    list: RowList,
    scratch: Vec<[i64; VECTOR_ROWS]>,
}

struct Step<'a> {
    test: Test<'a>,
    cost: Cost,
    passing: f32,
    /// `None` for the test of a NULL map, or of deleted rows.
    predicate: Option<usize>,
}

impl<'a> Filter<'a> {
    /// A filter for morsels of up to `most_rows` rows.
    pub fn new(predicates: &'a [Predicate], most_rows: usize, cpu: Cpu) -> Filter<'a> {
        Filter {
            cpu,
            predicates,
            not_null: predicates.iter().flat_map(translate::null_rejecting_columns).unique().collect(),
            measured: vec![None; predicates.len()],
            steps: Vec::new(),
            hopeless: false,
            chooser: Chooser::new(predicates),
            nominees: None,
            mask: vec![0; most_rows.div_ceil(GROUP_ROWS)],
            list: RowList::new(most_rows),
            scratch: Vec::new(),
        }
    }

    /// Prepares for the slices of a leg.
    pub fn enter(&mut self, leg: &mut Leg<'a>) -> Result<(), ScanError> {
        self.steps.clear();
        self.hopeless = true;
        let block = leg.tested;
        self.nominees = match block {
            Holder::Block(block) => self.chooser.choose(block)?.map(|(_, rows)| rows),
            Holder::Replica(_) => leg.nominees.take(),
        };
        if self.nominees.as_ref().is_some_and(Vec::is_empty) {
            return Ok(());
        }
        if let Holder::Replica(replica) = block {
            for &rows in &leg.hidden {
                let test = Test::Unless { positions: replica.positions()?, rows };
                self.steps.push(Step { cost: test.cost(), test, passing: 0.9, predicate: None });
            }
        }
        if let Holder::Block(block) = block
            && let Some(deleted) = block.deleted()
        {
            let (test, passing) =
                (Test::Null { nulls: deleted, wanted: false }, block.live_rows() as f32 / block.rows() as f32);
            self.steps.push(Step { cost: test.cost(), test, passing, predicate: None });
        }
        let nulls = self.not_null.iter().map(|&column| (None, translate::null(block, column, false)));
        let values = self.predicates.iter().enumerate();
        let values = values.map(|(index, predicate)| (Some(index), translate::predicate(block, predicate)));
        for (predicate, verdict) in nulls.chain(values) {
            match verdict? {
                Verdict::Never => return Ok(()),
                Verdict::Always => {}
                Verdict::Depends(test, guess) => {
                    let passing = predicate.and_then(|index| self.measured[index]).unwrap_or(guess);
                    self.steps.push(Step { cost: test.cost(), test, passing, predicate });
                }
            }
        }
        self.hopeless = false;
        Ok(())
    }

    /// The number of rows that pass. Unless it is all or none of them, [`Filter::survivors`] lists them.
    pub fn run(&mut self, rows: Range<usize>) -> usize {
        if self.hopeless || self.steps.is_empty() {
            return if self.hopeless { 0 } else { rows.len() };
        }
        self.steps.sort_unstable_by(|a, b| a.rank().total_cmp(&b.rank()));
        let mask = &mut self.mask[..rows.len().div_ceil(GROUP_ROWS)];
        mask.fill(u64::MAX);
        mask[mask.len() - 1] >>= rows.len().next_multiple_of(GROUP_ROWS) - rows.len();

        let (mut count, mut listed) = (rows.len(), false);
        if let Some(nominees) = &self.nominees {
            let position = |row: usize| nominees.partition_point(|&nominee| usize::from(nominee) < row);
            self.list.copy_from(&nominees[position(rows.start)..position(rows.end)]);
            (count, listed) = (self.list.as_slice().len(), true);
            if count == 0 {
                return 0;
            }
        }
        for step in &mut self.steps {
            let before = count;
            let refining = step.cost.refine * count as f32;
            if !listed && step.cost.sieve.is_some_and(|cost| cost * (rows.len() as f32) < refining) {
                step.test.sieve(self.cpu, rows.clone(), mask);
                count = count_bits(self.cpu, mask);
            } else {
                if !listed {
                    self.list.fill(self.cpu, mask, rows.start, count);
                    listed = true;
                }
                step.test.refine(self.cpu, &mut self.list, &mut self.scratch);
                count = self.list.as_slice().len();
            }
            step.observe(before, count);
            if let Some(predicate) = step.predicate {
                self.measured[predicate] = Some(step.passing);
            }
            if count == 0 {
                return 0;
            }
        }
        if !listed && count < rows.len() {
            self.list.fill(self.cpu, mask, rows.start, count);
        }
        count
    }

    pub fn survivors(&self) -> &[u16] {
        self.list.as_slice()
    }
}

impl Step<'_> {
    fn rank(&self) -> f32 {
        self.cost.sieve.unwrap_or(self.cost.refine) / (1.001 - self.passing)
    }

    /// Moves the estimate towards what was seen, by less if few rows were.
    fn observe(&mut self, tested: usize, passed: usize) {
        let weight = 0.5 * tested as f32 / (tested + 64) as f32;
        self.passing += weight * (passed as f32 / tested as f32 - self.passing);
    }
}

fn count_bits(cpu: Cpu, mask: &[u64]) -> usize {
    cpu.run(
        #[inline(always)]
        |_| mask.iter().map(|word| word.count_ones() as usize).sum(),
    )
}
