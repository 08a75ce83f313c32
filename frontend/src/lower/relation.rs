//! Tables and views: finds them in the catalog, directly or through a definition's pins, and reads them.

use std::sync::Arc;

use itertools::Itertools;
use xdb_grammar::Span;
use xdb_grammar::ast::Name;
use xdb_ir::catalog::Table;
use xdb_ir::{ColumnId, Op, ScanField, Type};

use super::scope::{Field, Range};
use super::{Lowered, Lowerer, Relation, Text, Unknown};
use crate::Code;
use crate::catalog::{INFORMATION_SCHEMA, Key, Kind, Object, Pin, PinnedColumn, View};
use crate::diagnostic::Problem;
use crate::mention::Probed;
use crate::names::{closest, same, spelling};
use crate::system::{SYSTEM_SCHEMA, SystemTable};

/// A table, a view or a WITH query, as one use of its name gives it.
pub(super) struct Named {
    pub relation: Relation,
    pub schema: Option<Arc<str>>,
    pub primary_key: Option<Vec<ColumnId>>,
}

/// An object, and the pin by which a definition reached it.
pub(super) struct Resolved<'a> {
    pub key: Key,
    pub object: &'a Object,
    pin: Option<&'a Pin>,
}

impl<'a> Lowerer<'a> {
    pub(crate) fn key(&mut self, kind: Kind, name: &Name) -> Lowered<Key> {
        let key = match (name.qualifier(), kind) {
            ([], _) => Key::new(kind, None, &name.last().text),
            ([schema], Kind::Relation | Kind::Function) => Key::new(kind, Some(&schema.text), &name.last().text),
            _ => {
                return Err(self.error(
                    Code::UnknownObject,
                    name.span(),
                    format!("the name `{name}` has too many parts"),
                ));
            }
        };
        self.note_object(name, &key);
        self.note_probe(name.last(), Probed::Table, &[]);
        Ok(key)
    }

    /// What a name means in the current text.
    pub(super) fn peek(&self, written: &Key) -> Option<Resolved<'a>> {
        let pin = match self.unit.text {
            Text::Pinned(pins) => Some(pins.get(written)?),
            Text::New(declared) if declared == written => return None,
            Text::New(_) | Text::Statement => None,
        };
        let key = pin.map_or(written, |pin| &pin.target);
        Some(Resolved { key: key.clone(), object: self.objects.get(key)?, pin })
    }

    /// As [`Lowerer::peek`], and pins the name if a definition is being declared.
    pub(super) fn resolve(&mut self, written: &Key) -> Option<Resolved<'a>> {
        let resolved = self.peek(written)?;
        self.pin(written, resolved.object.columns().into_iter().map(|(name, _)| name));
        Some(resolved)
    }

    /// Notes that the definition which is being declared depends on the field's column.
    pub(super) fn mark_used(&mut self, field: &Field) {
        if let Some((key, position)) = field.column.ok().and_then(|column| self.pinned_columns.get(&column))
            && let Some(pin) = self.new_pins.get_mut(key)
        {
            pin.columns[*position].used = true;
        }
    }

    pub(super) fn named_relation(&mut self, name: &Name) -> Lowered<Named> {
        if name.qualifier().is_empty()
            && let Some(relation) = self.cte(name.last())
        {
            return Ok(Named { relation, schema: None, primary_key: None });
        }
        let written = self.key(Kind::Relation, name)?;
        let schema = Some(Range::schema_name(written.schema.as_ref()));
        if written.is_in(SYSTEM_SCHEMA)
            && let Some(system) = SystemTable::named(&written.name)
        {
            return Ok(Named { relation: self.scan(system.table(), false).0, schema, primary_key: None });
        }
        if written.is_in(INFORMATION_SCHEMA) {
            self.pin(&written, []);
            return Ok(Named { relation: self.information(name)?, schema, primary_key: None });
        }
        let Resolved { key, object, pin } = self.resolve(&written).ok_or_else(|| self.unknown_table(name))?;
        let (mut relation, primary_key) = match object {
            Object::Table(stored) => {
                let (relation, _) = self.scan(&stored.table, false);
                let key = stored.table.keys.iter().find(|key| key.primary);
                let key =
                    key.map(|key| key.columns.iter().flat_map(|&position| relation.fields[position].column).collect());
                (relation, key)
            }
            Object::View(view) => (self.view(&key, view, name.span())?, None),
            _ => return Err(self.unknown()),
        };
        if let Some(pin) = pin {
            let pinned = pin
                .columns
                .iter()
                .map(|column| Field::new(column.name.clone(), relation.fields[column.position].column));
            relation.fields = pinned.collect();
        }
        if let Text::New(_) = self.unit.text {
            for (position, field) in relation.fields.iter().enumerate() {
                self.pinned_columns.extend(field.column.map(|column| (column, (written.clone(), position))));
            }
        }
        Ok(Named { relation, schema, primary_key })
    }

    /// Reads every column of a table and, if asked, its row ids.
    pub(crate) fn scan(&mut self, table: &Arc<Table>, with_row_id: bool) -> (Relation, Option<ColumnId>) {
        let ids = table.columns.iter().map(|column| self.plan.new_column(column.name.clone(), column.ty)).collect_vec();
        let row_id = with_row_id.then(|| self.plan.new_column("row_id", Type::BigInt));
        let columns =
            ids.iter().copied().zip((0..).map(ScanField::Column)).chain(row_id.map(|id| (id, ScanField::RowId)));
        let node = self.add(Op::Scan { table: table.clone(), columns: columns.collect() }, Vec::new());
        let fields =
            table.columns.iter().zip(ids).map(|(column, id)| Field::new(column.name.clone(), Ok(id))).collect();
        (Relation { node, fields, open: false }, row_id)
    }

    /// Inlines a view. Each use gets operators of its own, so that filters reach its tables.
    pub(crate) fn view(&mut self, key: &Key, view: &'a View, used_at: Span) -> Lowered<Relation> {
        let mut relation = self.inlining(key, &view.definition, used_at, |this| this.query(view.query()));
        if relation.open {
            return Err(self.unknown());
        }
        let types = relation.fields.iter().map(|field| Ok(self.field_value(field)?.ty)).collect::<Lowered<Vec<_>>>()?;
        if !types.iter().eq(view.columns.iter().map(|(_, ty)| ty)) {
            return Err(self.error(
                Code::TypeMismatch,
                used_at,
                format!("the columns of `{key}` no longer have the types that it was declared with"),
            ));
        }
        // The columns of a file may have moved.
        let mut unnamed = relation.fields.iter().zip(&view.columns).skip(view.syntax().columns.len());
        if let Some((_, (name, _))) = unnamed.find(|(field, (name, _))| !same(&field.name, name)) {
            return Err(self.error(
                Code::TypeMismatch,
                used_at,
                format!("the column `{name}` of `{key}` is no longer where it was when that was declared"),
            ));
        }
        relation.fields.iter_mut().zip(&view.columns).for_each(|(field, (name, _))| field.name = name.clone());
        let shared = self.share(relation, &view.definition.name.name);
        Ok(self.fresh_use(&shared))
    }

    pub(crate) fn unknown_table(&mut self, name: &Name) -> Unknown {
        let key = match self.key(Kind::Relation, name) {
            Ok(key) => key,
            Err(unknown) => return unknown,
        };
        if self.is_being_declared(&key) {
            return self.error(Code::Cycle, name.span(), format!("the view `{name}` reads itself"));
        }
        let problem = Problem::new(Code::UnknownTable, name.span(), format!("unknown table `{name}`"));
        let variable = closest(&key.name, self.table_variable_names()).map(|variable| format!(":{variable}"));
        self.report(match variable.or_else(|| closest(&key.name, self.cte_names()).map(spelling)) {
            Some(similar) => problem.replace_with(similar),
            None => problem.missing(key),
        })
    }

    fn pin(&mut self, key: &Key, columns: impl IntoIterator<Item = Arc<str>>) {
        if let Text::New(_) = self.unit.text {
            let columns =
                columns.into_iter().zip(0..).map(|(name, position)| PinnedColumn { name, position, used: false });
            self.new_pins.entry(key.clone()).or_insert_with(|| Pin { target: key.clone(), columns: columns.collect() });
        }
    }
}
