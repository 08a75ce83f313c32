//! The items of FROM.
//!
//! While a FROM clause is lowered, its level's `visible` holds the items to the left, which only a LATERAL subquery and
//! a function's arguments may see.

use itertools::Itertools;
use xdb_grammar::Span;
use xdb_grammar::ast::{self, Alias, Ident, Name, TableKind};
use xdb_ir::{Label, NodeId, Op, Type};

use super::call::builtin_name;
use super::relation::Named;
use super::scope::{Field, Namespace, Range};
use super::{Lowered, Lowerer, Relation};
use crate::Code;
use crate::mention::Role;

/// Rows, and the names that they bring into scope.
pub(super) struct FromItem {
    pub node: NodeId,
    pub names: Namespace,
}

impl<'a> Lowerer<'a> {
    pub(super) fn table_ref(&mut self, table: &'a ast::TableRef) -> FromItem {
        self.nested(|this| Ok(this.table_ref_here(table))).unwrap_or_else(|_| FromItem {
            node: self.unknown_relation().node,
            names: Namespace { open: true, ..Namespace::default() },
        })
    }

    /// Lowers something that sees `visible` instead of the FROM items to its left.
    pub(super) fn seeing<T>(
        &mut self,
        visible: Vec<Namespace>,
        lower: impl FnOnce(&mut Self) -> T,
    ) -> (T, Vec<Namespace>) {
        let outer = std::mem::replace(&mut self.level().visible, visible);
        let result = lower(self);
        (result, std::mem::replace(&mut self.level().visible, outer))
    }

    /// Brings a relation into scope under a name, if it has one.
    pub(super) fn introduce(
        &mut self,
        Named { mut relation, schema, primary_key }: Named,
        name: Option<&Ident>,
    ) -> FromItem {
        relation.fields.iter_mut().for_each(|field| field.untyped = None);
        let Relation { node, fields, open } = relation;
        if let Some(name) = name {
            self.note_local(name, Role::Alias, name.span, |this| this.shape_of(&fields, open));
        }
        if let Some(name) = name.filter(|_| self.plan[node].label.is_none()) {
            self.plan.set_label(node, Label::Alias(name.text.as_str().into()));
        }
        let range = name.map(|name| Range { name: name.clone(), schema, fields: fields.clone(), open, primary_key });
        FromItem { node, names: Namespace { ranges: Vec::from_iter(range), fields, open } }
    }

    /// A table function that the program declares, or a built-in one.
    pub(super) fn table_function(
        &mut self,
        name: &Name,
        args: &'a [ast::Expr],
        alias: Option<&Alias>,
        with_ordinality: bool,
        span: Span,
    ) -> Lowered<Relation> {
        if let Some(found) = self.declared_function(name) {
            if with_ordinality {
                return Err(self.unsupported(span, "WITH ORDINALITY on a function that is written in FunSQL"));
            }
            let (key, routine) = found?;
            return self.inline_as_table(&key, routine, args, span);
        }
        let builtin = builtin_name(name).unwrap_or_default();
        let natives = self.natives;
        if !natives.has_table(&builtin) {
            if natives.has_scalar(&builtin) {
                return Err(self.error(Code::WrongKind, name.span(), format!("`{name}` gives a value, not a table")));
            }
            return Err(self.unknown_function(name));
        }
        let terms = self.terms(args)?;
        let (function, args) = self.resolving(terms, span, |arguments| natives.resolve_table(&builtin, arguments))?;
        let mut declared = function.columns(&args.iter().map(|arg| arg.ty).collect_vec());
        let width = declared.len();
        // The alias of a function with one column names that column too.
        if let (Some(alias), [(only, _)]) = (alias, &mut declared[..]) {
            only.clone_from(&alias.name.text);
        }
        declared.extend(with_ordinality.then(|| ("ordinality".to_owned(), Type::BigInt)));
        for ((name, _), renamed) in declared.iter_mut().zip(alias.into_iter().flat_map(|alias| &alias.columns)) {
            name.clone_from(&renamed.text);
        }
        let ids = declared.iter().map(|(name, ty)| self.plan.new_column(name.as_str(), *ty)).collect_vec();
        let op = Op::Expand { function, args, columns: ids[..width].to_vec(), ordinality: ids.get(width).copied() };
        let input = self.unit_row();
        let fields = declared.into_iter().zip(ids).map(|((name, _), id)| Field::new(name, Ok(id))).collect();
        Ok(Relation { node: self.add(op, vec![input]), fields, open: false })
    }

    fn table_ref_here(&mut self, table: &'a ast::TableRef) -> FromItem {
        let alias = table.alias.as_ref();
        let plain = |relation| Named { relation, schema: None, primary_key: None };
        let stem = if let TableKind::File { path, .. } = &table.kind { Some(super::file::stem(path)) } else { None };
        let (named, own_name) = match &table.kind {
            TableKind::Named(name) => (self.named_relation(name), Some(name.last())),
            TableKind::Variable(name) => (self.table_variable(name).map(plain), Some(name)),
            TableKind::File { path, options } => (self.file_relation(path, options).map(plain), stem.as_ref()),
            TableKind::Subquery { lateral: true, query } => (Ok(plain(self.query(query))), None),
            TableKind::Subquery { lateral: false, query } => {
                (Ok(plain(self.seeing(Vec::new(), |this| this.query(query)).0)), None)
            }
            TableKind::Function { name, args, with_ordinality, .. } => {
                (self.table_function(name, args, alias, *with_ordinality, table.span).map(plain), Some(name.last()))
            }
            TableKind::Joins { first, rest } => {
                let FromItem { node, names } = self.joins(first, rest);
                if alias.is_none() {
                    return FromItem { node, names };
                }
                (Ok(plain(Relation { node, fields: names.fields, open: names.open })), None)
            }
            TableKind::Pivot(pivot) => (self.pivot(pivot).map(plain), None),
            TableKind::Unpivot(unpivot) => (self.unpivot(unpivot).map(plain), None),
            TableKind::Error => (Err(self.unknown()), None),
        };
        let mut named = named.unwrap_or_else(|_| plain(self.unknown_relation()));
        if let Some(alias) = alias {
            if let Some(own_name) = own_name {
                let Relation { fields, open, .. } = &named.relation;
                self.note_local(own_name, Role::Alias, own_name.span, |this| this.shape_of(fields, *open));
            }
            named.schema = None;
            self.rename(&mut named.relation, &alias.columns);
        }
        self.introduce(named, alias.map(|alias| &alias.name).or(own_name))
    }
}
