//! Files that are read as tables.

use std::hash::BuildHasher;
use std::sync::Arc;

use rustc_hash::FxBuildHasher;
use xdb_grammar::ast::{Ident, Setting, SettingKind, SettingValue, Text};
use xdb_ir::catalog::{Column, Placement, Table, TableId, TableName};
use xdb_ir::statement::{DataFile, FileOption};

use super::{Lowered, Lowerer, Relation};
use crate::names::same;
use crate::{Code, FileAnswer, FileQuestion};

impl<'a> Lowerer<'a> {
    /// What the loader said of a file. If it has yet to be asked, the question is noted.
    pub(crate) fn ask(&mut self, question: FileQuestion) -> Option<&'a FileAnswer> {
        let answer = self.files.get(&question);
        self.questions.extend(answer.is_none().then_some(question));
        answer
    }

    pub(crate) fn data_file(&mut self, path: &Text, options: &[Setting]) -> DataFile {
        fn texts(value: &SettingValue) -> Vec<String> {
            match &value.kind {
                SettingKind::String(text) | SettingKind::Number(text) | SettingKind::Word(text) => vec![text.clone()],
                SettingKind::List(values) => values.iter().flat_map(texts).collect(),
            }
        }
        self.require_distinct("option", options.iter().map(|option| &option.name));
        let options = options.iter().map(|option| FileOption {
            name: option.name.text.to_lowercase(),
            values: option.value.iter().flat_map(texts).collect(),
        });
        DataFile { path: path.value.clone(), options: options.collect() }
    }

    /// Applies the option `types`, each of whose values is a column's name and then its type.
    pub(crate) fn give_types(&mut self, columns: &mut [Column], file: &DataFile, written: &[Setting]) -> Lowered<()> {
        let Some(option) = written.iter().find(|option| option.name.is("types")) else { return Ok(()) };
        for given in file.options.iter().filter(|option| option.name == "types").flat_map(|option| &option.values) {
            let readings = given.match_indices(' ').map(|(at, _)| (given[..at].trim().trim_matches('"'), &given[at..]));
            let mut readings = readings.filter_map(|(name, ty)| {
                Some((columns.iter().position(|column| same(&column.name, name))?, xdb_grammar::parse_type(ty).ok()?))
            });
            // The type's own spans are not in the statement, so its mistakes are reported afresh.
            let mistakes = self.problems.len();
            let found = readings.next_back().and_then(|(at, ty)| Some((at, self.declared_type(&ty).ok()?)));
            self.problems.truncate(mistakes);
            let Some((position, declared)) = found else {
                let message = format!("'{given}' is not the name of one of the table's columns and then a type");
                return Err(self.error(Code::InvalidDefinition, option.name.span, message));
            };
            (columns[position].ty, columns[position].store_as) = (declared.ty(), declared.store_as());
        }
        Ok(())
    }

    pub(super) fn file_relation(&mut self, path: &Text, options: &[Setting]) -> Lowered<Relation> {
        let file = self.data_file(path, options);
        let answer = self.ask(FileQuestion { file, needs_columns: true }).ok_or_else(|| self.unknown())?;
        self.require_width(answer.columns.len(), path.span)?;
        let mut table = Table {
            // No declared table has such a number, and two uses of one path are one table.
            id: TableId(1 << 62 | FxBuildHasher.hash_one(answer) >> 2),
            name: TableName { schema: None, name: stem(path).text.into() },
            columns: answer.columns.iter().map(|(name, ty)| Column::new(name.as_str(), *ty)).collect(),
            keys: Vec::new(),
            placement: Placement::Files(Arc::new(answer.file.clone())),
            views: Vec::new(),
        };
        self.give_types(&mut table.columns, &answer.file, options)?;
        Ok(self.scan(&Arc::new(table), false).0)
    }
}

/// The name that a file goes by if it has no alias: its own or its folder's, up to the first dot.
pub(super) fn stem(path: &Text) -> Ident {
    let address = if path.value.contains("://") { path.value.split('?').next() } else { None };
    let stems = address.unwrap_or(&path.value).rsplit('/').filter_map(|name| name.split('.').next());
    let mut plain = stems.filter(|stem| !stem.is_empty() && !stem.contains(['*', '?', '[', '@']));
    Ident { text: plain.next().unwrap_or("file").to_owned(), span: path.span, quoted: false }
}
