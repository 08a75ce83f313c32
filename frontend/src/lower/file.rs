//! Files that are read as tables.

use std::hash::BuildHasher;
use std::sync::Arc;

use rustc_hash::FxBuildHasher;
use xdb_grammar::ast::{Ident, Text};
use xdb_ir::catalog::{Column, Placement, Table, TableId, TableName};
use xdb_ir::statement::DataFile;

use super::{Lowered, Lowerer, Relation};
use crate::{FileAnswer, FileQuestion};

impl<'a> Lowerer<'a> {
    /// What the loader said of a file. If it has yet to be asked, the question is noted.
    pub(crate) fn ask(&mut self, question: FileQuestion) -> Option<&'a FileAnswer> {
        let answer = self.files.get(&question);
        self.questions.extend(answer.is_none().then_some(question));
        answer
    }

    pub(super) fn file_relation(&mut self, path: &Text) -> Lowered<Relation> {
        let file = DataFile { path: path.value.clone(), options: Vec::new() };
        let answer = self.ask(FileQuestion { file, needs_columns: true }).ok_or_else(|| self.unknown())?;
        self.require_width(answer.columns.len(), path.span)?;
        let table = Table {
            // No declared table has such a number, and two uses of one path are one table.
            id: TableId(1 << 62 | FxBuildHasher.hash_one(answer) >> 2),
            name: TableName { schema: None, name: stem(path).text.into() },
            columns: answer.columns.iter().map(|(name, ty)| Column::new(name.as_str(), *ty)).collect(),
            keys: Vec::new(),
            placement: Placement::Files(Arc::new(answer.file.clone())),
            views: Vec::new(),
        };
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
