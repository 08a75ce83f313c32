//! A program as one script for a server's own client. It sets up its session, and then puts it back as it was.

use std::fmt;

use itertools::Itertools;
use xdb_ir::catalog::TableName;
use xdb_ir::statement::Statement;

use crate::settings::{Setting, Settings};
use crate::statement::{self, Written};
use crate::{Emitter, Result, Routine, ViewChange};

/// `Display` gives the script. The statements in it that return rows are the program's results, in order.
pub struct Script<'a> {
    emitter: Emitter<'a>,
    statements: Vec<String>,
    settings: Settings,
}

impl<'a> Script<'a> {
    pub fn new(emitter: Emitter<'a>) -> Script<'a> {
        Script { emitter, statements: Vec::new(), settings: Settings::new() }
    }

    pub fn push(&mut self, statement: &Statement) -> Result<()> {
        statement::write(self.emitter, statement).map(|written| self.add(written))
    }

    /// Adds a CREATE TABLE or a CREATE SCHEMA that does nothing if the server already has the name.
    pub fn push_unless_present(&mut self, statement: &Statement) -> Result<()> {
        let mut written = statement::write(self.emitter, statement)?;
        for command in &mut written.commands {
            if let Some(start) =
                ["CREATE TABLE ", "CREATE SCHEMA "].iter().find(|start| command.sql.starts_with(**start))
            {
                command.sql.insert_str(start.len(), "IF NOT EXISTS ");
            }
        }
        self.add(written);
        Ok(())
    }

    /// Drops a table of this exact name if the server has one, whether or not the program knows of it.
    pub fn push_drop_if_present(&mut self, name: &TableName) -> Result<()> {
        let dialect = self.emitter.dialect;
        let name = dialect.qualified(name, |part| dialect.checked_name(part))?;
        self.add(Written::of(format!("DROP TABLE IF EXISTS {name}")));
        Ok(())
    }

    /// Adds what `push` does, and around it what the statement means for the storage views that the server can keep.
    pub fn with_view_changes(
        &mut self,
        statement: &Statement,
        push: impl FnOnce(&mut Self) -> Result<()>,
    ) -> Result<()> {
        let emitter = self.emitter;
        let written = |change: &ViewChange<'_>| {
            let (table, view) = change.subject();
            emitter.segments(table, view, &[]).ok().map(|segments| Written::of(change.sql(&segments)))
        };
        // A schema cannot be dropped while a view's tables are in it.
        let (before, after): (Vec<_>, Vec<_>) =
            ViewChange::of(statement).into_iter().partition(|change| matches!(change, ViewChange::Drop(..)));
        before.iter().filter_map(written).for_each(|written| self.add(written));
        push(self)?;
        after.iter().filter_map(written).for_each(|written| self.add(written));
        Ok(())
    }

    /// Defines a view with the routine's rows.
    pub fn push_view(&mut self, routine: &Routine<'_>) -> Result<()> {
        routine.view(self.emitter).map(|written| self.add(written))
    }

    /// Defines a function of the server with the routine's parameters and rows.
    pub fn push_function(&mut self, routine: &Routine<'_>) -> Result<()> {
        routine.function(self.emitter).map(|written| self.add(written))
    }

    fn add(&mut self, written: Written) {
        self.settings.extend(written.settings);
        for command in written.commands {
            if self.emitter.dialect.is_mysql() || !command.sql.is_ascii() {
                self.settings.insert(Setting::Syntax);
            }
            self.statements.push(command.sql);
        }
    }
}

impl fmt::Display for Script<'_> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let (before, after) = self.emitter.dialect.change_settings(&self.settings);
        let (before, after) = (before.join(";\n"), after.join(";\n"));
        let paragraphs = [&before].into_iter().chain(&self.statements).chain([&after]).filter(|text| !text.is_empty());
        f.write_str(&paragraphs.map(|text| format!("{text};\n")).join("\n"))
    }
}
