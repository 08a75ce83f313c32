//! A catalog as records that can be kept for good. Any change to a type here but a new last variant
//! needs a new [`VERSION`].
//!
//! Each object is stored as the FunSQL that declares it. Schemas, connections and tables are restored by checking that
//! text again. Views and functions are only parsed: their text may name what has since been renamed, or a function
//! written in Rust that is yet to be registered, so their pins and types are stored beside it.

use std::cell::LazyCell;
use std::sync::Arc;

use itertools::Itertools;
use serde::{Deserialize, Serialize};
use xdb_grammar::Span;
use xdb_grammar::ast::StatementKind;
use xdb_ir::Type;
use xdb_ir::catalog::{Placement, TableName};
use xdb_ir::statement::{Index, Statement};
use xdb_ir::view::Upkeep;

use super::stored_views::StoredView;
use super::{
    Catalog, Definition, Derivation, Key, Kind, Object, Origin, Pin, PinnedColumn, Routine, StoredTable, View, render,
};
use crate::check::Environment;
use crate::lower::Lowerer;
use crate::{NoImports, Parameters, Source, check_statement};

/// The first byte of each record.
const VERSION: u8 = 1;
pub(super) const PREFIX: &str = "catalog/";
const NEXT_TABLE: &str = "catalog/next-table";

/// A record's name and its new bytes, which are absent if it is removed.
pub type RecordChange = (String, Option<Vec<u8>>);

#[derive(Serialize, Deserialize)]
struct Declaration {
    key: StoredKey,
    text: String,
    /// The file that declared it, which may replace it when it is imported again.
    origin: Option<String>,
    details: Details,
}

#[derive(Serialize, Deserialize)]
enum Details {
    None,
    /// Each index is a name, its columns, and whether it is unique.
    Table {
        id: u64,
        indexes: Vec<(String, Vec<usize>, bool)>,
    },
    View {
        definition: StoredDefinition,
        columns: Vec<(String, String)>,
    },
    Function {
        definition: StoredDefinition,
        returns: Option<String>,
    },
    /// Each index is a name, its columns, and whether it is an R-tree.
    External {
        id: u64,
        indexes: Vec<(String, Vec<usize>, bool)>,
    },
    /// As `Table`, for one that has storage views or is a materialized view.
    Viewed {
        id: u64,
        indexes: Vec<(String, Vec<usize>, bool)>,
        views: Vec<StoredView>,
        derivation: Option<StoredDerivation>,
    },
}

#[derive(Serialize, Deserialize)]
struct StoredDerivation {
    text: String,
    definition: StoredDefinition,
    is_maintained: bool,
}

#[derive(Serialize, Deserialize)]
struct StoredDefinition {
    schema: Option<String>,
    name: String,
    pins: Vec<StoredPin>,
}

#[derive(Serialize, Deserialize)]
struct StoredPin {
    written: StoredKey,
    target: StoredKey,
    /// Each is the name in the text, the position now, and whether it is used.
    columns: Vec<(String, usize, bool)>,
}

#[derive(Serialize, Deserialize)]
struct StoredKey {
    kind: StoredKind,
    schema: Option<String>,
    name: String,
}

#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
enum StoredKind {
    Schema,
    Connection,
    Function,
    Relation,
}

impl Catalog {
    /// What turns the records of `before` into this catalog's. It fails if an object could not be restored.
    pub fn record_changes(&self, before: &Catalog) -> Result<Vec<RecordChange>, String> {
        let mut changes = self.objects.changes_since(&before.objects);
        if !changes.is_empty() {
            // A placement may name a table that was renamed.
            let placed = self.objects.iter().filter(
                |(_, object)| matches!(object, Object::Table(stored) if stored.table.placement != Placement::Local),
            );
            changes.extend(placed.map(|(key, object)| (key.clone(), Some(object.clone()))));
        }
        let (mut records, bare) = (Vec::new(), LazyCell::new(|| self.without_functions()));
        for (key, object) in changes {
            let store = |object: Object| {
                let record = self.declaration(&key, &object).and_then(|declaration| {
                    let record = encode(&declaration);
                    let mut others = bare.clone();
                    others.objects.remove(&key);
                    others.redeclare(declaration).map(|()| record)
                });
                record.map_err(|reason| format!("the {} `{key}` cannot be stored: {reason}", object.noun()))
            };
            records.push((record_name(&key), object.map(store).transpose()?));
        }
        if self.tables_created != before.tables_created {
            records.push((NEXT_TABLE.to_owned(), Some(encode(&self.tables_created))));
        }
        Ok(records)
    }

    /// The catalog that the records hold, with this one's functions. Records of other owners are passed over.
    pub fn restore<'a>(&self, records: impl Iterator<Item = (&'a str, &'a [u8])>) -> Result<Catalog, String> {
        let (mut declarations, mut tables_created) = (Vec::new(), 0);
        for (name, bytes) in records.filter(|(name, _)| name.starts_with(PREFIX)) {
            match name {
                NEXT_TABLE => tables_created = decode(name, bytes)?,
                _ => declarations.push((name, decode::<Declaration>(name, bytes)?)),
            }
        }
        // Tables come in the order in which they were made, and before any function that could hide a built-in one.
        declarations.sort_by_key(|(_, Declaration { key, details, .. })| {
            let id = match details {
                Details::Table { id, .. } | Details::External { id, .. } | Details::Viewed { id, .. } => Some(*id),
                _ => None,
            };
            (key.kind == StoredKind::Function, key.kind, id)
        });
        let mut catalog = Catalog::default();
        for (name, declaration) in declarations {
            catalog.redeclare(declaration).map_err(|reason| format!("the record {name} cannot be used: {reason}"))?;
        }
        Ok(Catalog { tables_created, ..catalog.with_functions_of(self) })
    }

    /// As [`Catalog::restore`] has it when it checks a table.
    fn without_functions(&self) -> Catalog {
        let mut bare = self.with_functions_of(&Catalog::default());
        self.objects.iter().filter(|(key, _)| key.kind == Kind::Function).for_each(|(key, _)| bare.objects.remove(key));
        bare
    }

    /// Checks text that XDB wrote, and gives the first mistake's message.
    pub(super) fn check_stored(&self, text: &str) -> Result<(Statement, Catalog), String> {
        let (source, span) = (Source::new("<database>", text), Span::new(0, text.len() as u32));
        let checked = check_statement(self, &source, span, &Parameters::default(), &mut NoImports);
        let checked = checked.map_err(|diagnostics| diagnostics.iter().take(1).map(|first| &first.message).join(""))?;
        Ok((checked.statement, checked.catalog))
    }

    fn declaration(&self, key: &Key, object: &Object) -> Result<Declaration, String> {
        let (text, details) = match object {
            Object::Schema(name) => (format!("CREATE SCHEMA {}", render::quoted(name)), Details::None),
            Object::Connection(connection) => (render::connection(connection), Details::None),
            Object::Table(stored) if stored.table.files().is_some() => {
                let indexes =
                    stored.indexes.iter().map(|index| (index.name.to_string(), index.columns.clone(), index.spatial));
                (render::table(stored, self)?, Details::External { id: stored.table.id.0, indexes: indexes.collect() })
            }
            Object::Table(stored) => {
                let indexes =
                    stored.indexes.iter().map(|index| (index.name.to_string(), index.columns.clone(), index.unique));
                let (id, indexes) = (stored.table.id.0, indexes.collect());
                let views = stored.table.views.iter().map(StoredView::from).collect_vec();
                let derivation = stored.derivation.as_ref().map(|Derivation { view, upkeep }| StoredDerivation {
                    text: view.definition.text.to_string(),
                    definition: (&view.definition).into(),
                    is_maintained: *upkeep == Upkeep::Maintained,
                });
                let is_plain = views.is_empty() && derivation.is_none();
                let details = if is_plain {
                    Details::Table { id, indexes }
                } else {
                    Details::Viewed { id, indexes, views, derivation }
                };
                (render::table(stored, self)?, details)
            }
            Object::View(view) => {
                let columns = view.columns.iter().map(|(name, ty)| (name.to_string(), ty.to_string())).collect();
                (view.definition.text.to_string(), Details::View { definition: (&view.definition).into(), columns })
            }
            Object::Function(routine) => {
                let (definition, returns) = ((&routine.definition).into(), routine.returns.map(|ty| ty.to_string()));
                (routine.definition.text.to_string(), Details::Function { definition, returns })
            }
            Object::Broken => return Err("it has a mistake".to_owned()),
        };
        let origin = self.origins.get(key).map(|origin| origin.source.name.to_string());
        Ok(Declaration { key: key.into(), text, origin, details })
    }

    fn redeclare(&mut self, Declaration { key, text, origin, details }: Declaration) -> Result<(), String> {
        let key = Key::from(key);
        let is_external = matches!(details, Details::External { .. });
        match details {
            Details::None => *self = self.check_stored(&text)?.1,
            Details::Table { id, indexes } | Details::External { id, indexes } => {
                self.tables_created = id;
                *self = self.check_stored(&text)?.1;
                if let Some(Object::Table(mut stored)) = self.objects.get(&key).cloned() {
                    let indexes = indexes.into_iter().map(|(name, columns, flag)| Index {
                        name: name.into(),
                        columns,
                        unique: flag && !is_external,
                        spatial: flag && is_external,
                    });
                    Arc::make_mut(&mut stored).indexes = indexes.collect();
                    self.objects.insert(key.clone(), Object::Table(stored));
                }
            }
            Details::Viewed { id, indexes, views, derivation } => {
                let details = Details::Table { id, indexes };
                self.redeclare(Declaration { key: (&key).into(), text: text.clone(), origin: None, details })?;
                self.restore_views(&key, views, derivation)?;
            }
            Details::View { definition, columns } => {
                let columns =
                    columns.into_iter().map(|(name, ty)| Ok::<_, String>((name.into(), Catalog::stored_type(&ty)?)));
                let view = View { columns: columns.try_collect()?, definition: definition.with_text(&text)? };
                self.objects.insert(key.clone(), Object::View(Arc::new(view)));
            }
            Details::Function { definition, returns } => {
                let returns = returns.map(|ty| Catalog::stored_type(&ty)).transpose()?;
                let routine = Routine { definition: definition.with_text(&text)?, returns };
                self.objects.insert(key.clone(), Object::Function(Arc::new(routine)));
            }
        }
        if let Some(name) = origin {
            let text = self
                .objects
                .get(&key)
                .and_then(Object::definition)
                .map_or(text, |definition| definition.text.to_string());
            Arc::make_mut(&mut self.origins).insert(key, Origin { source: Source::new(name, text), offset: 0 });
        }
        Ok(())
    }

    fn restore_views(
        &mut self,
        key: &Key,
        views: Vec<StoredView>,
        derivation: Option<StoredDerivation>,
    ) -> Result<(), String> {
        let Some(object @ Object::Table(plain)) = self.objects.get(key) else {
            return Err("it is not a table".to_owned());
        };
        let mut stored = StoredTable::clone(plain);
        Arc::make_mut(&mut stored.table).views =
            views.into_iter().map(|view| view.restore(&plain.table)).try_collect()?;
        if let Some(StoredDerivation { text, definition, is_maintained }) = derivation {
            let view = View { definition: definition.with_text(&text)?, columns: object.columns() };
            let upkeep = if is_maintained { Upkeep::Maintained } else { Upkeep::Snapshot };
            stored.derivation = Some(Derivation { view, upkeep });
        }
        self.objects.insert(key.clone(), Object::Table(Arc::new(stored)));
        Ok(())
    }

    /// The type that displays as this text.
    pub fn stored_type(text: &str) -> Result<Type, String> {
        let environment = Environment::empty();
        let mut lower = Lowerer::new(&environment, &environment.objects, Span::default(), text);
        let declared = xdb_grammar::parse_type(text).ok().and_then(|name| lower.declared_type(&name).ok());
        declared.map(|declared| declared.ty()).ok_or_else(|| format!("there is no type {text}"))
    }
}

impl StoredDefinition {
    fn with_text(self, text: &str) -> Result<Definition, String> {
        let syntax = xdb_grammar::parse(text);
        let kind = syntax.statements.first().filter(|_| syntax.errors.is_empty()).map(|statement| &statement.kind);
        if !matches!(kind, Some(StatementKind::CreateView(_) | StatementKind::CreateFunction(_))) {
            return Err("its text is not a definition".to_owned());
        }
        let pin = |StoredPin { written, target, columns }| {
            let columns =
                columns.into_iter().map(|(name, position, used)| PinnedColumn { name: name.into(), position, used });
            (written.into(), Pin { target: target.into(), columns: columns.collect() })
        };
        let name = TableName { schema: self.schema.map(Arc::from), name: self.name.into() };
        Ok(Definition {
            name,
            text: text.into(),
            syntax: Arc::new(syntax),
            pins: self.pins.into_iter().map(pin).collect(),
        })
    }
}

impl From<&Definition> for StoredDefinition {
    fn from(Definition { name, pins, .. }: &Definition) -> StoredDefinition {
        let pin = |(written, pin): (&Key, &Pin)| StoredPin {
            written: written.into(),
            target: (&pin.target).into(),
            columns: pin.columns.iter().map(|column| (column.name.to_string(), column.position, column.used)).collect(),
        };
        let schema = name.schema.as_deref().map(str::to_owned);
        StoredDefinition { schema, name: name.name.to_string(), pins: pins.iter().map(pin).collect() }
    }
}

impl From<&Key> for StoredKey {
    fn from(key: &Key) -> StoredKey {
        let kind = match key.kind {
            Kind::Schema => StoredKind::Schema,
            Kind::Connection => StoredKind::Connection,
            Kind::Function => StoredKind::Function,
            Kind::Relation => StoredKind::Relation,
        };
        StoredKey { kind, schema: key.schema.as_deref().map(str::to_owned), name: key.name.to_string() }
    }
}

impl From<StoredKey> for Key {
    fn from(key: StoredKey) -> Key {
        let kind = match key.kind {
            StoredKind::Schema => Kind::Schema,
            StoredKind::Connection => Kind::Connection,
            StoredKind::Function => Kind::Function,
            StoredKind::Relation => Kind::Relation,
        };
        Key::new(kind, key.schema.as_deref(), &key.name)
    }
}

fn record_name(key: &Key) -> String {
    let kind = match StoredKey::from(key).kind {
        StoredKind::Schema => "schema",
        StoredKind::Connection => "connection",
        StoredKind::Function => "function",
        StoredKind::Relation => "relation",
    };
    format!("{PREFIX}{kind}/{}", key.schema.iter().chain([&key.name]).map(|part| render::quoted(part)).join("."))
}

fn encode(value: &impl Serialize) -> Vec<u8> {
    postcard::to_extend(value, vec![VERSION]).expect("lists of known length can always be encoded")
}

fn decode<'a, T: Deserialize<'a>>(name: &str, bytes: &'a [u8]) -> Result<T, String> {
    match bytes {
        [VERSION, rest @ ..] => {
            postcard::from_bytes(rest).map_err(|error| format!("the record {name} cannot be decoded: {error}"))
        }
        _ => Err(format!("the record {name} is in a newer format than this release reads")),
    }
}
