//! The advisor's settings. They are the database's, not a session's, and are committed like a declaration.

use std::sync::Arc;

use xdb_column::Batch;
use xdb_ir::Value;
use xdb_ir::statement::Setting;
use xdb_store::Record;

use crate::database::State;

/// Records that hold text, and are absent for the default.
const ADAPTIVE: &str = "settings/adaptive";
const SPACE: &str = "settings/adaptive_space";

/// Room for two replicas of every table.
const DEFAULT_SPACE: u32 = 200;

pub(crate) struct Settings {
    pub is_adaptive: bool,
    /// In percent of the tables' own size.
    pub space: u32,
}

impl Settings {
    pub fn of(state: &State) -> Settings {
        let space = state.records.get(SPACE).and_then(|record| str::from_utf8(&record.bytes).ok()?.parse().ok());
        Settings { is_adaptive: state.records.contains_key(ADAPTIVE), space: space.unwrap_or(DEFAULT_SPACE) }
    }

    pub fn change(state: &State, setting: Setting) -> State {
        let (name, text) = match setting {
            Setting::Adaptive(is_on) => (ADAPTIVE, is_on.then(|| "on".to_owned())),
            Setting::AdaptiveSpace(percent) => (SPACE, percent.map(|percent| percent.to_string())),
        };
        let mut next = state.clone();
        let records = Arc::make_mut(&mut next.records);
        match text {
            Some(text) => records.insert(name.to_owned(), Record { bytes: text.into(), files: Vec::new() }),
            None => records.remove(name),
        };
        next
    }

    /// The row of `xdb.settings`.
    pub fn list(&self, rows: &mut Batch) {
        rows.push(&[Value::text(if self.is_adaptive { "on" } else { "off" }), Value::text(self.space.to_string())]);
    }
}
