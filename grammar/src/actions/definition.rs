//! Builds the parts of CREATE and ALTER, and checks the words that the grammar reads as names.

use super::Context;
use crate::ast::{
    AlterAction, ColumnDef, Constraint, ConstraintKind, CreateConnection, Expr, Ident, IfExists, Layout, Location,
    Name, Partition, PartitionBound, PartitionMethod, Password, Placement, ReferentialAction, Span, StatementKind,
    TableSource, Text, TypeName,
};

/// A column with the constraints that were written on it.
pub struct Column {
    definition: ColumnDef,
    constraints: Vec<Constraint>,
}

pub enum TableElement {
    Column(Box<Column>),
    Constraint(Box<Constraint>),
}

pub enum ColumnOption {
    Null,
    /// With the collation that may follow it.
    NotNull(Option<Name>),
    Default(Expr),
    Constraint(Box<Constraint>),
}

pub enum Trigger {
    Delete(ReferentialAction),
    Update(ReferentialAction),
}

impl Context<'_> {
    pub fn if_exists(&self, replace: bool, if_not_exists: Option<Span>) -> IfExists {
        match if_not_exists {
            Some(span) => {
                if replace {
                    self.invalid(span, "OR REPLACE and IF NOT EXISTS contradict each other");
                }
                IfExists::Skip
            }
            None if replace => IfExists::Replace,
            None => IfExists::Fail,
        }
    }

    pub fn schema(&self, name: Ident, if_exists: IfExists) -> StatementKind {
        if if_exists == IfExists::Replace {
            self.invalid(name.span, "a schema cannot be replaced; drop it first");
        }
        StatementKind::CreateSchema { name, if_not_exists: if_exists == IfExists::Skip }
    }

    pub fn column_definition(
        &self,
        name: Ident,
        type_name: TypeName,
        collation: Option<Name>,
        options: Vec<ColumnOption>,
    ) -> Box<Column> {
        let mut definition = ColumnDef { name, type_name, not_null: false, default: None, collation };
        let mut constraints = Vec::new();
        let mut nullable = false;
        for option in options {
            match option {
                ColumnOption::Null => nullable = true,
                ColumnOption::NotNull(collation) => {
                    definition.not_null = true;
                    definition.collation = collation.or(definition.collation);
                }
                ColumnOption::Default(value) if definition.default.is_some() => {
                    self.invalid(value.span, format!("column `{}` already has a default", definition.name));
                }
                ColumnOption::Default(value) => definition.default = Some(value),
                ColumnOption::Constraint(constraint) => {
                    let kind = on_columns(constraint.kind, vec![definition.name.clone()]);
                    constraints.push(Constraint { kind, name: constraint.name, span: constraint.span });
                }
            }
        }
        if nullable && definition.not_null {
            self.invalid(definition.name.span, format!("column `{}` is both NULL and NOT NULL", definition.name));
        }
        Box::new(Column { definition, constraints })
    }

    /// The columns of an external table or a table parameter.
    pub fn plain_columns(&self, columns: impl IntoIterator<Item = Box<Column>>) -> Vec<ColumnDef> {
        let definition = |column: Box<Column>| {
            if let Some(constraint) = column.constraints.first() {
                self.invalid(constraint.span, "only the columns of CREATE TABLE can have this constraint");
            }
            column.definition
        };
        columns.into_iter().map(definition).collect()
    }

    pub fn partitioned(
        &self,
        start: u32,
        method: Ident,
        columns: Vec<Ident>,
        written: Vec<Partition>,
        end: u32,
    ) -> Placement {
        use PartitionMethod::{Existing, Hash, List, Range};
        let method = self.choose(&method, &[("HASH", Hash), ("RANGE", Range), ("LIST", List), ("EXISTING", Existing)]);

        // A bare name after a replicated partition is one more of its connections.
        let mut partitions: Vec<Partition> = Vec::new();
        for next in written {
            let is_bare = next.bound == PartitionBound::None && next.location == Location::Local;
            match partitions.last_mut() {
                Some(Partition { location: Location::Replicated(connections), span, .. }) if is_bare => {
                    *span = span.to(next.span);
                    connections.push(next.name);
                }
                _ => partitions.push(next),
            }
        }
        Placement::Partitioned { method, columns, partitions, span: self.span(start, end) }
    }

    /// The local partitions that `PARTITIONS count` stands for.
    pub fn numbered_partitions(&self, word: &Ident, count: u32, end: u32) -> Vec<Partition> {
        const MOST: u32 = 10_000;
        self.choose(word, &[("PARTITIONS", ())]);
        let span = word.span.to(self.span(end, end));
        if !(1..=MOST).contains(&count) {
            self.invalid(span, format!("expected between 1 and {MOST} partitions"));
        }
        let partition = |number| {
            let name = Ident { text: format!("p{number}"), ..word.clone() };
            Partition { name, bound: PartitionBound::None, location: Location::Local, span }
        };
        (0..count.clamp(1, MOST)).map(partition).collect()
    }

    /// The target is `table.column`, or a table that `referenced` follows.
    pub fn partitioned_by_reference(
        &self,
        start: u32,
        method: Ident,
        columns: Vec<Ident>,
        mut table: Name,
        mut referenced: Vec<Ident>,
        end: u32,
    ) -> Placement {
        let reverse = self.choose(&method, &[("REF", false), ("RREF", true)]);
        if referenced.is_empty() && table.parts.len() > 1 {
            referenced.extend(table.parts.pop());
        }
        if referenced.is_empty() {
            self.invalid(table.span(), format!("expected a table and its column, such as `{table}.id`"));
        }
        Placement::Reference { reverse, columns, table, referenced, span: self.span(start, end) }
    }

    pub fn layout(&self, word: Ident, groups: Option<Vec<Vec<Ident>>>) -> Layout {
        let options = [("ROWS", Layout::Rows), ("COLUMNS", Layout::Columns), ("GROUPS", Layout::Groups(Vec::new()))];
        match (self.choose(&word, &options), groups) {
            (Layout::Groups(_), Some(groups)) => Layout::Groups(groups),
            (layout @ (Layout::Rows | Layout::Columns), None) => layout,
            (layout, _) => {
                self.invalid(word.span, "a layout is ROWS, COLUMNS, or GROUPS with lists such as `((a, b), (c))`");
                layout
            }
        }
    }

    /// Each clause is one or two words and a string.
    pub fn connection(
        &self,
        name: Ident,
        if_exists: IfExists,
        clauses: Vec<(Ident, Option<Ident>, Text)>,
    ) -> StatementKind {
        let mut values = [None, None, None, None];
        let mut from_environment = false;
        for (word, second, value) in clauses {
            let options = [("URL", 0), ("USER", 1), ("PASSWORD", 2), ("STORE", 3)];
            let slot = self.choose(&word, &options);
            if values[slot].replace(value).is_some() && word.is(options[slot].0) {
                self.invalid(word.span, format!("{} is given twice", options[slot].0));
            }
            match second {
                Some(second) if word.is("password") && second.is("env") => from_environment = true,
                Some(second) => self.invalid(second.span, "expected a string in quotes"),
                None => {}
            }
        }

        let [url, user, password, store] = values;
        let Some(url) = url else {
            self.invalid(name.span, format!("connection `{name}` needs a URL, such as URL 'postgres://host/db'"));
            return StatementKind::Error;
        };
        let password = password.map(if from_environment { Password::Env } else { Password::Literal });
        StatementKind::CreateConnection(Box::new(CreateConnection { name, if_exists, url, user, password, store }))
    }
}

pub fn table_columns(elements: Vec<TableElement>) -> TableSource {
    let (mut columns, mut constraints) = (Vec::new(), Vec::new());
    for element in elements {
        match element {
            TableElement::Column(column) => {
                columns.push(column.definition);
                constraints.extend(column.constraints);
            }
            TableElement::Constraint(constraint) => constraints.push(*constraint),
        }
    }
    TableSource::Columns { columns, constraints }
}

pub fn add_column(if_not_exists: bool, column: Column) -> AlterAction {
    AlterAction::AddColumn { if_not_exists, column: column.definition, constraints: column.constraints }
}

/// A foreign key whose own columns are still to be given.
pub fn foreign_key(table: Name, referenced: Vec<Ident>, triggers: Vec<Trigger>) -> ConstraintKind {
    let (mut on_delete, mut on_update) = (ReferentialAction::NoAction, ReferentialAction::NoAction);
    for trigger in triggers {
        match trigger {
            Trigger::Delete(action) => on_delete = action,
            Trigger::Update(action) => on_update = action,
        }
    }
    ConstraintKind::ForeignKey { columns: Vec::new(), table, referenced, on_delete, on_update }
}

pub fn on_columns(mut kind: ConstraintKind, names: Vec<Ident>) -> ConstraintKind {
    match &mut kind {
        ConstraintKind::PrimaryKey(columns)
        | ConstraintKind::Unique(columns)
        | ConstraintKind::ForeignKey { columns, .. } => *columns = names,
        ConstraintKind::Check(_) => {}
    }
    kind
}
