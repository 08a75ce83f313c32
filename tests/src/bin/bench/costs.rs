//! Calibration of the storage views' prices: scans and builds on one thread, beside what the prices predict for them.

use std::sync::Arc;
use std::time::{Duration, Instant};

use xdb_column::scan::{Form, Predicate, Request, Source, Vector};
use xdb_column::{Batch, Column, ColumnData};
use xdb_ir::catalog::{self, Table, TableId, TableName};
use xdb_ir::view::{Layout, StorageView as Declared};
use xdb_ir::{ScanField, Type};
use xdb_store::{Arrangement, Demand, Preference, Selection, Snapshot, StorageView, Store};

use crate::{Outcome, Settings, geometric_mean, repeated};

const COLUMNS: usize = 20;
/// Values are below this, so each takes four bytes.
const RANGE: i64 = 1 << 24;
const SHARES: [f64; 5] = [1e-5, 1e-3, 0.01, 0.1, 1.0];
const WIDTHS: [usize; 3] = [1, 4, COLUMNS - 1];

pub fn run(settings: &Settings) -> Outcome {
    let rows = (4e6 * settings.scale) as usize;
    let mut rng = fastrand::Rng::with_seed(0);
    let mut column = |_| {
        let data = ColumnData::Int((0..rows).map(|_| rng.i64(0..RANGE)).collect());
        Column { ty: Type::BigInt, data, nulls: None }
    };
    let columns = (0..COLUMNS).map(|position| catalog::Column::new(format!("c{position}"), Type::BigInt)).collect();
    let table = Table::local(TableId(0), TableName { schema: None, name: "t".into() }, columns);
    let batch = Batch { rows, columns: (0..COLUMNS).map(&mut column).collect() };
    let plain = Store::in_memory().create(Arc::new(table.clone())).append(batch)?;
    let (extent, one_thread) = (plain.extent(), rayon::ThreadPoolBuilder::new().num_threads(1).build()?);

    let mut tables = vec![("blocks", plain.clone(), Arrangement::default())];
    let layouts = [
        ("rows", Layout::Rows, vec![]),
        ("rows, sorted", Layout::Rows, vec![0]),
        ("columns, sorted", Layout::Columns, vec![0]),
    ];
    for (name, layout, order) in layouts {
        let view = Declared { number: 0, name: name.into(), layout, order, condition: None };
        let arrangement = Arrangement::of(&view, COLUMNS);
        let declared = plain.redescribe(Arc::new(Table { views: vec![view], ..table.clone() }))?;
        let build = || one_thread.install(|| declared.reindexed());
        let time = repeated(|| {
            let started = Instant::now();
            build().map(|_| started.elapsed())
        })?;
        println!("Building {name}: {time:.0?}, priced at {:.0?}", nanos(arrangement.build_cost(&extent)));
        tables.push((name, build()?, arrangement));
    }

    println!("share  columns{}", String::from_iter(tables.iter().map(|(name, ..)| format!("{name:>24}"))));
    let (mut errors, mut losses) = (Vec::new(), Vec::new());
    for (share, width) in SHARES.into_iter().flat_map(|share| WIDTHS.map(|width| (share, width))) {
        let selections = Vec::from_iter((share < 1.0).then_some(Selection { column: 0, share, searches: 1.0 }));
        let demand = Demand { selections, ..Demand::of_fields((1..=width).collect()) };
        let mut pairs = Vec::new();
        for (_, snapshot, arrangement) in &tables {
            let measured =
                repeated(|| scan(snapshot, share, width, rng.i64(0..=RANGE - (RANGE as f64 * share) as i64)))?;
            pairs.push((measured, nanos(arrangement.scan_cost(&extent, &demand))));
        }
        let cells = pairs.iter().map(|(measured, priced)| format!("{:>24}", format!("{measured:.1?} ({priced:.1?})")));
        println!("{share:<8}{width:>6}{}", String::from_iter(cells));
        errors.extend(pairs.iter().map(|&(a, b)| a.max(b).div_duration_f64(a.min(b))));
        let (best, chosen) = (pairs.iter().min(), pairs.iter().min_by_key(|(_, priced)| *priced));
        losses.extend(best.zip(chosen).map(|(best, chosen)| chosen.0.div_duration_f64(best.0)));
    }
    println!("Prices, in parentheses, are off by a factor of {:.2} (geometric mean)", geometric_mean(&errors));
    println!("The view with the least price takes {:.2} times the fastest one's time", geometric_mean(&losses));
    Ok(())
}

/// Reads the next `width` columns of the rows whose first is in a range that starts at `low`, through any view there is.
fn scan(snapshot: &Snapshot, share: f64, width: usize, low: i64) -> Outcome<Duration> {
    let request = Request {
        fields: (1..=width).map(|column| (ScanField::Column(column), Form::Int)).collect(),
        predicates: vec![Predicate::Range { column: 0, low, high: low + (RANGE as f64 * share) as i64 }],
        ranges: Vec::new(),
    };
    let mut vectors: Vec<_> = request.fields.iter().map(|(_, form)| Vector::new(form)).collect();
    let started = Instant::now();
    let mut reader = snapshot.reader_by(&request, Preference::Views);
    for morsel in 0..snapshot.morsels() {
        reader.open(morsel)?;
        while reader.next(&mut vectors)? > 0 {}
    }
    Ok(started.elapsed())
}

fn nanos(cost: f64) -> Duration {
    Duration::from_nanos(cost as u64)
}
