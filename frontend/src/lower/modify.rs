//! The plans of statements that write rows: INSERT, UPDATE, DELETE, and the rewriting of a table that ALTER changes.

use std::sync::Arc;

use itertools::Itertools;
use xdb_grammar::Span;
use xdb_grammar::ast::{self, ExprKind as Syntax, Ident, JoinKind, Name, QueryBody};
use xdb_ir::catalog::{Column, Table};
use xdb_ir::statement::Statement;
use xdb_ir::{ColumnId, Expr, ExprKind, NodeId, Type};

use super::expr::exists;
use super::from::FromItem;
use super::relation::Named;
use super::scope::{Namespace, Range};
use super::term::{Term, evaluate_constant};
use super::values::Cells;
use super::{Clause, Lowered, Lowerer, Relation, Unknown, all};
use crate::Code;
use crate::catalog::{INFORMATION_SCHEMA, Key, Kind, Object, StoredTable};
use crate::diagnostic::Problem;
use crate::names::{counted, fold, same};

impl<'a> Lowerer<'a> {
    /// The table that a statement writes to or changes.
    pub(crate) fn stored_table(&mut self, name: &Name) -> Lowered<(Key, &'a StoredTable)> {
        let (key, stored) = self.any_table(name)?;
        if stored.table.files().is_some() {
            return Err(self.error(
                Code::WrongKind,
                name.span(),
                format!("`{name}` is an external table, which can only be read"),
            ));
        }
        if stored.derivation.is_some() {
            let message = format!("`{name}` is a materialized view, which only its query changes");
            return Err(self.error(Code::WrongKind, name.span(), message));
        }
        Ok((key, stored))
    }

    /// As [`Lowerer::stored_table`], or an external table or a materialized view.
    pub(crate) fn any_table(&mut self, name: &Name) -> Lowered<(Key, &'a StoredTable)> {
        let key = self.key(Kind::Relation, name)?;
        match self.objects.get(&key) {
            Some(Object::Table(stored)) => Ok((key, stored)),
            Some(Object::Broken) => Err(self.unknown()),
            None if !key.is_in(INFORMATION_SCHEMA) => Err(self.unknown_table(name)),
            _ => Err(self.error(Code::WrongKind, name.span(), format!("`{name}` is a view, not a table"))),
        }
    }

    pub(crate) fn column_position(&mut self, table: &Table, name: &Ident) -> Lowered<usize> {
        table.columns.iter().position(|column| same(&column.name, &name.text)).ok_or_else(|| {
            let problem =
                Problem::new(Code::UnknownColumn, name.span, format!("unknown column `{name}` in `{}`", table.name));
            self.report(problem.suggest(&name.text, table.columns.iter().map(|column| &column.name)))
        })
    }

    /// The positions of columns that must all be different.
    pub(crate) fn column_positions(&mut self, table: &Table, names: &[Ident]) -> Lowered<Vec<usize>> {
        self.require_distinct("column", names);
        all(names.iter().map(|name| self.column_position(table, name)))
    }

    /// A constant that bounds a partition, as the column would store it.
    pub(crate) fn bound(&mut self, written: &'a ast::Expr, column: &Column) -> Lowered<xdb_ir::Constant> {
        self.stored_constant(written, column, "a partition's bound")
    }

    pub(crate) fn stored_constant(
        &mut self,
        written: &'a ast::Expr,
        column: &Column,
        what: &str,
    ) -> Lowered<xdb_ir::Constant> {
        let (term, _) = self.in_level(Clause::Default, |this| this.term(written));
        let value = self.stored(term?, column)?;
        self.constant(&value, written.span, what)
    }

    /// A column's DEFAULT, which reads no rows.
    pub(crate) fn default_value(&mut self, written: &'a ast::Expr, column: &Column) -> Lowered<Expr> {
        let (term, _) = self.in_level(Clause::Default, |this| this.term(written));
        let value = self.stored(term?, column)?;
        if value.any(&mut |part| matches!(part.kind, ExprKind::Subquery(_))) {
            return Err(self.error(Code::Misplaced, written.span, "a DEFAULT cannot have a subquery"));
        }
        Ok(value)
    }

    pub(crate) fn insert(&mut self, insert: &'a ast::Insert) -> Lowered<Statement> {
        self.refuse_returning(&insert.returning);
        let table = self.stored_table(&insert.table).map(|(_, stored)| &stored.table);
        let targets = table.and_then(|table| match &insert.columns[..] {
            [] => Ok((0..table.columns.len()).collect()),
            names => self.column_positions(table, names),
        });
        let given = self.with(insert.with.as_ref(), |this| match (&insert.source, table, &targets) {
            (Some(source), Ok(table), Ok(targets)) => {
                let columns = targets.iter().map(|&position| &table.columns[position]).collect_vec();
                this.inserted(source, &columns, &insert.columns)
            }
            (Some(source), ..) if !matches!(source.body, QueryBody::Values(_)) => {
                Ok((this.query(source).node, Vec::new()))
            }
            _ => Ok((this.unit_row(), Vec::new())),
        });
        let (table, mut listed, (node, values)) = (table?, targets?, given?);
        listed.truncate(values.len());
        let mut row = table.columns.iter().map(default_of).collect_vec();
        listed.iter().zip(values).for_each(|(&position, value)| row[position] = value);
        let rows = self.project(
            node,
            table.columns.iter().map(|column| column.name.clone()).zip(row.into_iter().map(Ok)).collect(),
        );
        Ok(Statement::Insert { table: table.clone(), rows: self.finish(&rows)?, listed })
    }

    pub(crate) fn update(&mut self, update: &'a ast::Update) -> Lowered<Statement> {
        self.refuse_returning(&update.returning);
        let table = &self.stored_table(&update.table)?.1.table;
        self.require_distinct("column", update.assignments.iter().flat_map(|assignment| &assignment.columns));
        let (rows, assigned) = self.with(update.with.as_ref(), |this| {
            let lower = |this: &mut Self| {
                let others = (!update.from.is_empty()).then(|| this.comma_joins(&update.from));
                let (scanned, row_id) = this.target(table, update.alias.as_ref().unwrap_or(update.table.last()));
                let mut node = others.map_or(scanned.node, |others| {
                    this.add_join(JoinKind::Inner, [scanned.node, others], Vec::new(), false)
                });
                node = this.where_clause(node, update.filter.as_ref());
                if others.is_some() {
                    // A row that several rows of FROM match is updated from one of them.
                    node = this.first_of_each(node, vec![row_id], Vec::new());
                }
                this.level().clause = Clause::Set;
                let (node, assigned) =
                    this.hoisting(node, |this| all(update.assignments.iter().map(|set| this.assignment(table, set))));
                let mut values =
                    scanned.fields.iter().map(|field| (field.name.clone(), this.field_value(field))).collect_vec();
                let assigned = assigned?.concat().into_iter().map(|(position, value)| {
                    values[position].1 = Ok(value);
                    position
                });
                let assigned = assigned.collect_vec();
                values.insert(0, ("row_id".into(), Ok(this.plan.column_expr(row_id))));
                Ok((this.project(node, values), assigned))
            };
            this.in_level(Clause::From, lower).0
        })?;
        Ok(Statement::Update { table: table.clone(), rows: self.finish(&rows)?, assigned })
    }

    pub(crate) fn delete(&mut self, delete: &'a ast::Delete) -> Lowered<Statement> {
        self.refuse_returning(&delete.returning);
        let table = &self.stored_table(&delete.table)?.1.table;
        let rows = self.with(delete.with.as_ref(), |this| {
            let lower = |this: &mut Self| {
                let others = (!delete.using.is_empty()).then(|| this.comma_joins(&delete.using));
                let (scanned, row_id) = this.target(table, delete.alias.as_ref().unwrap_or(delete.table.last()));
                let mut node = this.where_clause(others.unwrap_or(scanned.node), delete.filter.as_ref());
                if others.is_some() {
                    node = this.filter(scanned.node, exists(node));
                }
                this.project(node, vec![("row_id".into(), Ok(this.plan.column_expr(row_id)))])
            };
            this.in_level(Clause::From, lower).0
        });
        Ok(Statement::Delete { table: table.clone(), rows: self.finish(&rows)? })
    }

    /// The rows with a column added at the end, which has its default.
    pub(crate) fn with_new_column(&mut self, rows: &Relation, column: &Column) -> Relation {
        let kept = rows.fields.iter().map(|field| (field.name.clone(), self.field_value(field)));
        let values = kept.chain([(column.name.clone(), Ok(default_of(column)))]).collect();
        self.project(rows.node, values)
    }

    /// The rows with the values at `position` converted for `column`, by a cast or by the expression of USING.
    pub(crate) fn with_new_type(
        &mut self,
        rows: &Relation,
        position: usize,
        column: &Column,
        using: Option<&'a ast::Expr>,
        span: Span,
    ) -> Relation {
        let mut values = rows.fields.iter().map(|field| (field.name.clone(), self.field_value(field))).collect_vec();
        let (term, _) = self.in_level(Clause::Default, |this| {
            this.level().visible.push(Namespace { ranges: Vec::new(), fields: rows.fields.clone(), open: false });
            using.map_or_else(|| Ok(Term::typed(values[position].1.clone()?, span)), |using| this.term(using))
        });
        values[position].1 = term.and_then(|term| self.stored(term, column));
        self.project(rows.node, values)
    }

    /// Converts a DEFAULT for a column whose type has changed.
    pub(crate) fn stored_value(&mut self, value: Expr, column: &Column, span: Span) -> Lowered<Expr> {
        self.stored(Term::typed(value, span), column)
    }

    pub(crate) fn field_types(&self, relation: &Relation) -> Lowered<Vec<(Arc<str>, Type)>> {
        if relation.open {
            return Err(Unknown);
        }
        relation.fields.iter().map(|field| Ok((field.name.clone(), self.field_value(field)?.ty))).collect()
    }

    fn stored(&mut self, term: Term, column: &Column) -> Lowered<Expr> {
        self.assign(term, column.ty, column.store_as, &|| format!("the column `{}`", column.name))
    }

    fn refuse_returning(&mut self, returning: &[ast::SelectItem]) {
        if let Some(
            ast::SelectItem::Expr { expr: ast::Expr { span, .. }, .. } | ast::SelectItem::Wildcard { span, .. },
        ) = returning.first()
        {
            self.unsupported(*span, "RETURNING");
        }
    }

    /// Scans the table that UPDATE or DELETE changes, and brings it into scope.
    fn target(&mut self, table: &Arc<Table>, name: &Ident) -> (Relation, ColumnId) {
        let (relation, row_id) = self.scan(table, true);
        let schema = Range::schema_name(table.name.schema.as_ref());
        let named = Named { relation: relation.clone(), schema: Some(fold(&schema).into()), primary_key: None };
        let FromItem { names, .. } = self.introduce(named, Some(name));
        self.bring_into_scope(names);
        (relation, row_id.expect("the scan was asked for row ids"))
    }

    /// The rows of an INSERT's source, and their values for the first of `columns`.
    fn inserted(
        &mut self,
        source: &'a ast::Query,
        columns: &[&Column],
        listed: &[Ident],
    ) -> Lowered<(NodeId, Vec<Expr>)> {
        let is_bare =
            source.with.is_none() && source.order_by.is_empty() && source.limit.is_none() && source.offset.is_none();
        let relation = match &source.body {
            QueryBody::Values(rows) if is_bare => {
                let width = self.row_width(rows, source.span)?;
                self.require_fit(width, columns.len(), listed, source.span)?;
                let cells = |this: &mut Self| {
                    let cells = columns.iter().zip(0..width).map(|(column, position)| Cells {
                        name: column.name.clone(),
                        exprs: all(rows.iter().map(|row| this.cell(&row[position], column))),
                    });
                    cells.collect()
                };
                let (cells, _) = self.in_level(Clause::Values, cells);
                self.values_of(cells, rows.len())
            }
            _ => self.query(source),
        };
        if relation.open {
            return Err(self.unknown());
        }
        self.require_fit(relation.fields.len(), columns.len(), listed, source.span)?;
        let values = relation.fields.iter().zip(columns).map(|(field, column)| {
            let term = self.field_term(field, source.span)?;
            self.stored(term, column)
        });
        Ok((relation.node, all(values)?))
    }

    /// One value of INSERT's VALUES. It is sure to be evaluated, so a constant that fails is reported now.
    fn cell(&mut self, written: &'a ast::Expr, column: &Column) -> Lowered<Expr> {
        let value = self.value_or_default(written, column)?;
        if value.as_literal().is_some() {
            return Ok(value);
        }
        match evaluate_constant(&value) {
            Some(Ok(constant)) => Ok(Expr::literal(constant, value.ty)),
            Some(Err(error)) => {
                Err(self.error(Code::InvalidValue, written.span, format!("the column `{}`: {error}", column.name)))
            }
            None => Ok(value),
        }
    }

    fn value_or_default(&mut self, written: &'a ast::Expr, column: &Column) -> Lowered<Expr> {
        if let Syntax::Default = written.kind {
            return Ok(default_of(column));
        }
        let term = self.term(written)?;
        self.stored(term, column)
    }

    /// Without a list of columns, there may be fewer values than the table has columns.
    fn require_fit(&mut self, values: usize, columns: usize, listed: &[Ident], span: Span) -> Lowered<()> {
        if values == columns || (values < columns && listed.is_empty()) {
            return Ok(());
        }
        Err(self.error(
            Code::ColumnCount,
            span,
            format!("INSERT has {} for {}", counted(values, "value"), counted(columns, "column")),
        ))
    }

    fn assignment(&mut self, table: &Table, assignment: &'a ast::Assignment) -> Lowered<Vec<(usize, Expr)>> {
        let positions = all(assignment.columns.iter().map(|name| self.column_position(table, name)));
        let value = &assignment.value;
        if let Ok(&[position]) = positions.as_deref() {
            return Ok(vec![(position, self.value_or_default(value, &table.columns[position])?)]);
        }
        let row = if let Syntax::Default = value.kind { Err(self.unknown()) } else { self.row(value) };
        let positions = positions?;
        if value.kind == Syntax::Default || row.as_ref().is_ok_and(|row| row.len() != positions.len()) {
            return Err(self.error(
                Code::ColumnCount,
                value.span,
                format!("SET needs {} here", counted(positions.len(), "value")),
            ));
        }
        all(positions
            .into_iter()
            .zip(row?)
            .map(|(position, term)| Ok((position, self.stored(term, &table.columns[position])?))))
    }
}

fn default_of(column: &Column) -> Expr {
    column.default.clone().unwrap_or_else(|| Expr::null(column.ty))
}
