//! The table that a file is read for, and which of the file's columns feed it.

use std::path::Path;

use itertools::Itertools;
use rustc_hash::FxHashMap;
use xdb_ir::catalog;

use crate::error::counted;
use crate::{Options, SourceFile};

pub struct Target {
    pub file: SourceFile,
    /// The table's columns, without those that the file's folders give.
    pub columns: Vec<catalog::Column>,
    pub options: Options,
    /// Whether text that is not UTF-8 may be read as Windows-1252.
    pub may_be_western: bool,
}

/// For each of the table's columns, the position of the file's column that feeds it.
pub type Mapping = Vec<Option<usize>>;

/// How the names of a file's columns agree with the table's.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub enum Agreement {
    /// No name is shared.
    None,
    /// Each has a name that the other lacks.
    Partial,
    /// The table has every name in the file, and more.
    Subset,
    /// The file has every name in the table.
    Complete,
}

impl Target {
    pub fn path(&self) -> &Path {
        self.file.name()
    }

    pub fn agreement(&self, names: &[String]) -> Agreement {
        let positions = self.positions(names);
        let found = positions.iter().flatten().unique().count();
        let foreign =
            names.iter().zip(&positions).any(|(name, position)| position.is_none() && !name.trim().is_empty());
        match found {
            0 => Agreement::None,
            _ if found == self.columns.len() => Agreement::Complete,
            _ if foreign => Agreement::Partial,
            _ => Agreement::Subset,
        }
    }

    /// Maps by name, or by position where the table may be giving the file's columns other names.
    pub fn map(&self, names: &[String]) -> Result<Mapping, String> {
        let (positions, agreement, options) = (self.positions(names), self.agreement(names), &self.options);
        if agreement <= Agreement::Partial {
            // Where a file may have columns that the table lacks, one with another name is such a column.
            let may_have_others = agreement == Agreement::Partial && options.skips_extra_columns.is_some();
            let may_rename = !options.inferred && (!may_have_others || options.header == Some(true));
            let in_place =
                positions.iter().enumerate().all(|(field, column)| column.is_none_or(|column| column == field));
            if may_rename && in_place && names.len() == self.columns.len() {
                return Ok(self.in_order());
            } else if !may_have_others {
                return Err(format!("its columns do not match the table's: {}", self.differences(names)));
            }
        }
        let mut mapping = vec![None; self.columns.len()];
        for (field, column) in positions.into_iter().enumerate() {
            let Some(column) = column else {
                self.allow_extra(&names[field])?;
                continue;
            };
            if mapping[column].replace(field).is_some() {
                return Err(format!("two columns are named `{}`", self.columns[column].name));
            }
        }
        let mut absent = self.columns.iter().zip(&mapping).filter(|(_, field)| field.is_none());
        match absent.find(|(column, _)| !column.nullable && column.default.is_none()) {
            Some((column, _)) => {
                Err(format!("there is no column `{}`, which is NOT NULL with no default", column.name))
            }
            None => Ok(mapping),
        }
    }

    pub fn in_order(&self) -> Mapping {
        (0..self.columns.len()).map(Some).collect()
    }

    /// The names that the file and the table do not share, for a message.
    pub fn differences(&self, names: &[String]) -> String {
        let positions = self.positions(names);
        let foreign = names.iter().zip(&positions).filter(|(_, column)| column.is_none()).map(|(name, _)| name.trim());
        let absent = self.columns.iter().enumerate().filter(|(column, _)| !positions.contains(&Some(*column)));
        format!(
            "the table has no {}, and the file has no {}",
            listed(foreign.collect()),
            listed(absent.map(|(_, column)| &*column.name).collect())
        )
    }

    /// Fails for a column of the file that the table lacks, unless such columns may be left out.
    pub fn allow_extra(&self, name: &str) -> Result<(), String> {
        let is_folder = self.file.partition.iter().any(|(key, _)| key.eq_ignore_ascii_case(name));
        if is_folder { Ok(()) } else { self.allow_extra_folder(name) }
    }

    /// The same for the key of a folder.
    pub fn allow_extra_folder(&self, name: &str) -> Result<(), String> {
        if self.options.skips_extra_columns == Some(true) {
            return Ok(());
        }
        Err(format!("the table has no column `{name:.60}`; to leave it out, add WITH (extra_columns = 'skip')"))
    }

    /// For each name, the table's column that has it.
    pub fn positions(&self, names: &[String]) -> Vec<Option<usize>> {
        let loose = |name: &str| name.replace([' ', '-'], "_");
        let known = self.columns.iter().map(|column| column.name.trim().to_lowercase()).collect_vec();
        let by_name: FxHashMap<&str, usize> = known.iter().map(String::as_str).zip(0..).collect();
        let by_loose_name: FxHashMap<String, usize> = known.iter().map(|name| loose(name)).zip(0..).collect();
        let position = |name: &String| {
            let name = name.trim().to_lowercase();
            by_name.get(&*name).or_else(|| by_loose_name.get(&loose(&name))).copied()
        };
        names.iter().map(position).collect()
    }
}

/// Names for a file's columns that all differ: a blank one is `column3`, and a repeated one `name_2`.
pub fn column_names<'a>(written: impl Iterator<Item = &'a str>) -> Vec<String> {
    let mut taken = FxHashMap::<String, usize>::default();
    let name = |(position, written): (usize, &str)| {
        let stem =
            if written.trim().is_empty() { format!("column{}", position + 1) } else { written.trim().to_owned() };
        let mut name = stem.clone();
        while taken.contains_key(&name.to_lowercase()) {
            let uses = taken.entry(stem.to_lowercase()).or_default();
            *uses += 1;
            name = format!("{stem}_{uses}");
        }
        taken.insert(name.to_lowercase(), 1);
        name
    };
    written.enumerate().map(name).collect()
}

fn listed(names: Vec<&str>) -> String {
    const SHOWN: usize = 5;
    let shown = names.iter().take(SHOWN).map(|name| format!("`{name:.60}`")).join(" or ");
    if names.len() > SHOWN { format!("{shown} or {}", counted(names.len() - SHOWN, "other")) } else { shown }
}
