//! Lowering: one walk over the syntax that resolves names, checks types, inlines definitions and builds the plan.
//!
//! Invariants:
//! - A mistake is reported where it is found, and what depends on it becomes [`Unknown`] without another report.
//! - The columns of an open table parameter are `Unknown` too, which is how a function is checked before its calls.
//! - Every operand is lowered even if an earlier one is unknown, so that one run finds every mistake and every name.
//! - Once anything is unknown the plan means nothing, and is thrown away.

mod aggregate;
mod body;
mod build;
mod call;
mod compare;
mod condition;
mod cte;
mod expr;
mod file;
mod from;
mod function;
mod grouping;
mod heading;
mod information;
mod join;
mod modify;
mod notes;
mod order;
mod pivot;
mod predicate;
mod query;
mod relation;
mod scope;
mod select;
mod term;
mod types;
mod values;
mod window;

use std::sync::Arc;

use indexmap::IndexMap;
use rustc_hash::{FxHashMap, FxHashSet};
use xdb_grammar::Span;
use xdb_grammar::ast::Ident;
use xdb_ir::scalar::FunctionTable;
use xdb_ir::{ColumnId, NodeId, Output, Plan};

pub(crate) use condition::view_condition;
pub(crate) use scope::{Clause, Relation};
pub(crate) use types::DeclaredType;

use self::body::Variable;
use self::build::Hoisted;
use self::cte::Cte;
use self::scope::Level;
use crate::catalog::{Definition, Key, Objects, Pins};
use crate::check::{Environment, Purpose};
use crate::diagnostic::Problem;
use crate::limits::{MAX_DIAGNOSTICS, MAX_NESTING, MAX_PLAN_SIZE};
use crate::mention::Names;
use crate::names::fold;
use crate::{Code, Parameters};

/// Stands for something that could not be worked out. If that is the program's fault, it has been reported.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) struct Unknown;

pub(crate) type Lowered<T> = Result<T, Unknown>;

pub(crate) struct Lowerer<'a> {
    pub problems: Vec<Problem>,
    /// The run-time parameters that were used. One that has no value may have the type that its place needs.
    pub used_parameters: IndexMap<String, Option<xdb_ir::Type>>,
    /// Where the parameters that have no value are.
    unbound: FxHashMap<Span, String>,
    /// Present if names are to be noted.
    pub names: Option<Names>,
    /// Whether anything is unknown.
    pub incomplete: bool,
    /// The data files that were needed and are not known.
    pub questions: Vec<crate::FileQuestion>,
    files: &'a crate::files::FileAnswers,
    objects: &'a Objects,
    natives: &'a FunctionTable,
    parameters: &'a Parameters,
    plan: Plan,
    unit: Unit<'a>,
    /// The pins of the definition that is being declared, and the pinned column that each plan column stands for.
    new_pins: Pins,
    pinned_columns: FxHashMap<ColumnId, (Key, usize)>,
    /// The columns that stand for the scalar parameters of the function that is being declared.
    placeholders: Vec<ColumnId>,
    /// Present while the clause that is being lowered can compute volatile calls ahead of its expressions.
    hoisted: Option<Hoisted>,
    /// The roots that a subquery expression already has.
    subquery_roots: FxHashSet<NodeId>,
    /// The longest path below each node.
    node_depths: Vec<u32>,
    nesting: u32,
    /// What is left of the limit on the plan's size, until a limit is passed.
    room: Option<usize>,
    /// Where a passed limit is reported.
    span: Span,
}

/// The names in scope within one text: the statement, or a definition that it inlines.
struct Unit<'a> {
    text: Text<'a>,
    /// What the syntax's spans are relative to.
    source: &'a str,
    /// The enclosing queries, outermost first. There is always one.
    levels: Vec<Level>,
    ctes: Vec<Cte<'a>>,
    /// A function's inputs, then its outputs and other variables.
    variables: Vec<Variable<'a>>,
    inputs: usize,
}

#[derive(Clone, Copy)]
enum Text<'a> {
    /// The statement itself, which alone may use run-time parameters.
    Statement,
    /// The definition that the statement declares under this key. The names that it uses get pinned.
    New(&'a Key),
    /// A definition from the catalog.
    Pinned(&'a Pins),
}

impl<'a> Lowerer<'a> {
    /// A lowerer that sees `objects`, for the statement with this text. A passed limit is reported at `span`.
    pub fn new(environment: &'a Environment, objects: &'a Objects, span: Span, source: &'a str) -> Lowerer<'a> {
        Lowerer {
            problems: Vec::new(),
            used_parameters: IndexMap::new(),
            unbound: FxHashMap::default(),
            names: (environment.purpose == Purpose::Diagnose).then(Names::default),
            incomplete: false,
            questions: Vec::new(),
            files: &environment.files,
            objects,
            natives: &environment.natives.0,
            parameters: &environment.parameters,
            plan: Plan::default(),
            unit: Unit::new(Text::Statement, source),
            new_pins: Pins::new(),
            pinned_columns: FxHashMap::default(),
            placeholders: Vec::new(),
            hoisted: None,
            subquery_roots: FxHashSet::default(),
            node_depths: Vec::new(),
            nesting: 0,
            room: Some(MAX_PLAN_SIZE + source.len()),
            span,
        }
    }

    pub fn report(&mut self, problem: Problem) -> Unknown {
        if self.room.is_some() && self.problems.len() < MAX_DIAGNOSTICS && !self.problems.contains(&problem) {
            self.problems.push(problem);
        }
        self.unknown()
    }

    pub fn error(&mut self, code: Code, span: Span, message: impl Into<String>) -> Unknown {
        self.report(Problem::new(code, span, message))
    }

    /// Reports a feature that XDB does not have.
    pub fn unsupported(&mut self, span: Span, feature: &str) -> Unknown {
        self.error(Code::NotSupported, span, format!("{feature} is not supported"))
    }

    /// Gives up on something without a report.
    pub fn unknown(&mut self) -> Unknown {
        self.incomplete = true;
        Unknown
    }

    /// Reports each name that repeats an earlier one.
    pub fn require_distinct<'n>(&mut self, noun: &str, names: impl IntoIterator<Item = &'n Ident>) {
        let mut seen = FxHashMap::default();
        for name in names {
            if let Some(earlier) = seen.insert(fold(&name.text), name.span) {
                let problem = Problem::new(Code::Duplicate, name.span, format!("the {noun} `{name}` appears twice"));
                self.report(problem.label(earlier, "it is also here"));
            }
        }
    }

    /// Takes the plan, with the relation as its one output.
    pub fn finish(&mut self, relation: &Relation) -> Lowered<Plan> {
        self.finish_all([(None, relation)])
    }

    fn finish_all<'r>(&mut self, outputs: impl IntoIterator<Item = (Option<Arc<str>>, &'r Relation)>) -> Lowered<Plan> {
        if self.incomplete {
            return Err(Unknown);
        }
        for (name, relation) in outputs {
            if relation.fields.is_empty() {
                return Err(self.error(Code::ColumnCount, self.span, "the result has no columns"));
            }
            let columns = relation.fields.iter().map(|field| Ok((field.name.clone(), field.column?)));
            self.plan.outputs.push(Output { name, node: relation.node, columns: columns.collect::<Lowered<_>>()? });
        }
        self.node_depths.clear();
        self.subquery_roots.clear();
        Ok(std::mem::take(&mut self.plan))
    }

    /// Counts towards the limit on the plan's size.
    fn spend(&mut self, size: usize) -> Lowered<()> {
        match self.room.ok_or(Unknown)?.checked_sub(size) {
            None => Err(self.too_large(format!("the plan has more than {MAX_PLAN_SIZE} expressions and columns"))),
            room => {
                self.room = room;
                Ok(())
            }
        }
    }

    /// Reports a passed limit, after which all that is left of the statement is unknown.
    fn too_large(&mut self, message: String) -> Unknown {
        let problem = Problem::new(Code::TooLarge, self.span, message);
        self.report(problem.note("the limits apply once views and functions are inlined"));
        self.room = None;
        Unknown
    }

    fn too_deep(&mut self) -> Unknown {
        self.too_large(format!("expressions, queries and calls nest more than {MAX_NESTING} levels deep"))
    }

    /// Lowers one level of nesting. Every cycle of the lowerer's recursion passes through here.
    fn nested<T>(&mut self, lower: impl FnOnce(&mut Self) -> Lowered<T>) -> Lowered<T> {
        if self.nesting >= MAX_NESTING {
            return Err(self.too_deep());
        }
        self.spend(1)?;
        self.nesting += 1;
        let result = stacker::maybe_grow(256 << 10, 8 << 20, || lower(self));
        self.nesting -= 1;
        result
    }

    /// Lowers another text, which sees none of the names of this one.
    fn in_unit<T>(&mut self, text: Text<'a>, source: &'a str, lower: impl FnOnce(&mut Self) -> T) -> T {
        let outer = std::mem::replace(&mut self.unit, Unit::new(text, source));
        let result = lower(self);
        self.unit = outer;
        result
    }

    /// Lowers the definition that the statement declares, and gives its pins.
    pub fn declaring<T>(&mut self, key: &'a Key, lower: impl FnOnce(&mut Self) -> T) -> (T, Pins) {
        let result = self.in_unit(Text::New(key), self.unit.source, lower);
        (result, std::mem::take(&mut self.new_pins))
    }

    /// Lowers a definition from the catalog. What is wrong in it is reported at its use.
    pub fn inlining<T>(
        &mut self,
        key: &Key,
        definition: &'a Definition,
        used_at: Span,
        lower: impl FnOnce(&mut Self) -> T,
    ) -> T {
        let earlier = self.problems.len();
        let result = self.in_unit(Text::Pinned(&definition.pins), &definition.text, lower);
        for problem in &mut self.problems[earlier..] {
            match problem.code {
                Code::TooLarge => problem.span = used_at,
                _ => problem.move_to_use(key, used_at),
            }
        }
        result
    }
}

impl<'a> Unit<'a> {
    fn new(text: Text<'a>, source: &'a str) -> Unit<'a> {
        Unit {
            text,
            source,
            levels: vec![Level::new(Clause::Argument)],
            ctes: Vec::new(),
            variables: Vec::new(),
            inputs: 0,
        }
    }
}

/// Collects results without stopping at the first unknown one, so that the work which makes them is all done.
pub(crate) fn all<T>(results: impl IntoIterator<Item = Lowered<T>>) -> Lowered<Vec<T>> {
    let results: Vec<Lowered<T>> = results.into_iter().collect();
    results.into_iter().collect()
}
