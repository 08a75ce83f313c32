//! Finds the joins in which a row can only match rows of the same partition of another local table.
//!
//! Both sides must come straight from a scan, so that the engine knows each row's partition by the morsel that it is in.

use std::sync::Arc;

use rustc_hash::FxHashMap;
use xdb_ir::catalog::Table;
use xdb_ir::partition::Scheme;
use xdb_ir::program::{Fragment, Sink, Source, Stage, Step};
use xdb_ir::{ColumnId, JoinKind, NodeId, Op, Plan, Program, ScanField, Side};

use crate::toolkit::exprs::equal_columns;

/// Says that the rows of a fragment are in the partition of a row of `table`, whose columns these are.
#[derive(Clone)]
struct Origin {
    table: Arc<Table>,
    columns: Vec<(ColumnId, usize)>,
}

pub fn run(program: &mut Program) {
    let plan = &program.plan;
    let fills = program.stages.iter().filter_map(|stage| match stage {
        Stage::Fill { sink, fragments } => Some((*sink, fragments)),
        Stage::Loop { .. } => None,
    });
    let mut passes: FxHashMap<NodeId, usize> = FxHashMap::default();
    for step in fills.clone().flat_map(|(_, fragments)| fragments).flat_map(|fragment| &fragment.steps) {
        *passes.entry(step.node).or_default() += 1;
    }
    let has_loop = program.stages.iter().any(|stage| matches!(stage, Stage::Loop { .. }));
    let mut pairer = Pairer { plan, passes, built: FxHashMap::default(), paired: Vec::new() };
    for (sink, fragments) in fills.filter(|_| !has_loop) {
        let mut origins: Vec<_> = fragments.iter().map(|fragment| pairer.follow(fragment)).collect();
        if let (Sink::Operator(Step { node, .. }), [only]) = (sink, &mut origins[..]) {
            pairer.built.insert(node, std::mem::take(only));
        }
    }
    program.paired = pairer.paired;
}

struct Pairer<'a> {
    plan: &'a Plan,
    /// How many fragments pass through each node.
    passes: FxHashMap<NodeId, usize>,
    /// What is known of the rows that each operator was filled with.
    built: FxHashMap<NodeId, Vec<Origin>>,
    paired: Vec<NodeId>,
}

impl Pairer<'_> {
    /// Pairs what joins of the fragment it can, and says what is known of the rows at its end.
    fn follow(&mut self, fragment: &Fragment) -> Vec<Origin> {
        let Source::Operator(source) = fragment.source else { return Vec::new() };
        let Op::Scan { table, columns } = &self.plan[source].op else { return Vec::new() };
        if !table.has_local_partitions() {
            return Vec::new();
        }
        let stored = |&(id, field): &(_, _)| if let ScanField::Column(at) = field { Some((id, at)) } else { None };
        let mut origins = vec![Origin { table: table.clone(), columns: columns.iter().filter_map(stored).collect() }];
        for step in &fragment.steps {
            match &self.plan[step.node].op {
                Op::Project { columns } => {
                    let copies = columns.iter().filter_map(|(id, expr)| Some((*id, expr.as_column()?)));
                    for origin in &mut origins {
                        let copies = copies.clone().filter_map(|(id, source)| Some((id, origin.position(source)?)));
                        origin.columns = copies.collect();
                    }
                }
                // Rows that are marked as they match are given only once every probe is done.
                Op::Join(join) if join.build == Side::Right && join.kind != JoinKind::Full => {
                    let equal: Vec<_> = join.conditions.iter().filter_map(equal_columns).collect();
                    let built = self.built.get(&step.node).map_or(&[][..], Vec::as_slice);
                    let is_paired = built.iter().any(|built| origins.iter().any(|probe| probe.meets(built, &equal)));
                    if is_paired && self.passes[&step.node] == 1 {
                        origins.extend_from_slice(built);
                        self.paired.push(step.node);
                    }
                }
                _ => {}
            }
        }
        origins
    }
}

impl Origin {
    fn position(&self, column: ColumnId) -> Option<usize> {
        self.columns.iter().find(|(id, _)| *id == column).map(|(_, position)| *position)
    }

    /// Whether two rows whose columns are equal as listed are in partitions with the same number.
    fn meets(&self, other: &Origin, equal: &[(ColumnId, ColumnId)]) -> bool {
        let (Some(mine), Some(theirs)) = (self.table.partitioning(), other.table.partitioning()) else { return false };
        let are_equal = |these: &[usize], those: &[usize]| {
            let both_ways = || equal.iter().flat_map(|&(a, b)| [(a, b), (b, a)]);
            let is_stated = |(&this, &that)| {
                both_ways().any(|(a, b)| self.position(a) == Some(this) && other.position(b) == Some(that))
            };
            these.len() == those.len() && these.iter().zip(those).all(is_stated)
        };
        let key_types = |table: &Table, key: &[usize]| key.iter().map(|&at| table.columns[at].ty).collect::<Vec<_>>();
        match (&mine.scheme, &theirs.scheme) {
            _ if mine.partitions.len() != theirs.partitions.len() => false,
            (Scheme::Ref(parent), _) if parent.table == other.table.id => are_equal(&mine.columns, &parent.columns),
            (_, Scheme::Ref(parent)) if parent.table == self.table.id => are_equal(&parent.columns, &theirs.columns),
            (Scheme::Hash, Scheme::Hash) => are_equal(&mine.columns, &theirs.columns),
            (a @ (Scheme::Range(_) | Scheme::List { .. } | Scheme::Ref(_)), b) => {
                a == b
                    && key_types(&self.table, &mine.columns) == key_types(&other.table, &theirs.columns)
                    && are_equal(&mine.columns, &theirs.columns)
            }
            _ => false,
        }
    }
}
