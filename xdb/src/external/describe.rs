//! Answers the frontend's questions about data files.

use std::path::Path;

use xdb_exec::Cancel;
use xdb_files::{Files, Interrupt};
use xdb_frontend::{FileAnswer, FileQuestion, Loader};
use xdb_ir::statement::{DataFile, FileOption};

use crate::Statement;
use crate::database::Shared;
use crate::error::{Error, Fault};

/// Which files may be opened to find their columns.
#[derive(Clone, Copy)]
pub(crate) enum Looking<'a> {
    /// Any, because the statement is about to run.
    Anywhere(&'a Shared, &'a Cancel),
    /// Those on this machine. Any other is an error.
    Here,
    /// Those on this machine that can be read now. What depends on any other is left unchecked.
    IfPresent(Option<&'a Shared>),
    /// None, because an earlier statement may yet replace them.
    Nowhere,
}

pub(crate) struct Describer<'a> {
    pub imports: &'a mut dyn Loader,
    /// Where relative paths start.
    pub folder: &'a Path,
    pub looking: Looking<'a>,
    /// Why the first question that had to be answered could not be.
    pub failure: Option<Error>,
}

impl<'a> Looking<'a> {
    /// How to look at files for a program that has yet to run.
    pub fn before(statements: &[Statement], shared: Option<&'a Shared>) -> Looking<'a> {
        let writes_a_file =
            |statement: &Statement| statement.text().get(..4).is_some_and(|word| word.eq_ignore_ascii_case("copy"));
        let earlier = statements.split_last().map_or(&[][..], |(_, earlier)| earlier);
        if earlier.iter().any(writes_a_file) { Looking::Nowhere } else { Looking::IfPresent(shared) }
    }
}

impl Describer<'_> {
    fn answer(&self, question: &FileQuestion) -> Result<Option<FileAnswer>, Error> {
        let options = super::options(&question.file)?;
        let mut file = DataFile { path: xdb_files::resolve(self.folder, &question.file.path), ..question.file.clone() };
        if !question.needs_columns {
            return Ok(Some(FileAnswer { file, columns: Vec::new() }));
        }
        let interrupt = match self.looking {
            Looking::Anywhere(_, cancel) => super::interrupt(cancel),
            _ => Interrupt::default(),
        };
        let describe = |shared: Option<&Shared>| match shared {
            Some(shared) => shared.workers.install(|| shared.files.describe(&file.path, &options, &interrupt)),
            None => Files::default().describe(&file.path, &options, &interrupt),
        };
        let description = match (self.looking, xdb_files::is_remote(&file.path)) {
            (Looking::Anywhere(shared, _), _) => Some(describe(Some(shared)).map_err(Error::from_file)?),
            (Looking::Here, false) => Some(describe(None).map_err(Error::from_file)?),
            (Looking::Here, true) => {
                let message = format!(
                    "the columns of {} are not known without reading it; declare them",
                    xdb_files::shown(&file.path)
                );
                return Err(Error::new(Fault::DataFile, message));
            }
            (Looking::IfPresent(shared), false) => describe(shared).ok(),
            (Looking::IfPresent(_), true) | (Looking::Nowhere, _) => None,
        };
        Ok(description.map(|description| {
            let detected = description.options.into_iter();
            file.options
                .extend(detected.map(|(name, value)| FileOption { name: name.to_owned(), values: vec![value] }));
            FileAnswer { file, columns: description.columns }
        }))
    }
}

impl Loader for Describer<'_> {
    fn load(&mut self, importer: &str, path: &str) -> Result<xdb_frontend::Source, String> {
        self.imports.load(importer, path)
    }

    fn describe(&mut self, question: &FileQuestion) -> Option<FileAnswer> {
        self.answer(question).unwrap_or_else(|error| {
            self.failure.get_or_insert(error);
            None
        })
    }
}
