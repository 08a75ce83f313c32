//! SET, RESET and SHOW, for the settings that a database keeps.

use xdb_grammar::ast::{Name, SettingKind, SettingValue};
use xdb_ir::scalar;
use xdb_ir::statement::{Setting, Statement};
use xdb_ir::{Type, Value};

use super::Checker;
use crate::diagnostic::Problem;
use crate::lower::Lowered;
use crate::{Code, SystemTable};

impl Checker<'_> {
    pub(super) fn set(&mut self, name: &Name, values: &[SettingValue]) -> Lowered<Statement> {
        let setting = &SystemTable::Settings.table().columns[self.setting_position(name)?].name;
        let text = match values {
            [] => None,
            [SettingValue { kind: SettingKind::Word(word), .. }] if word.eq_ignore_ascii_case("default") => None,
            [SettingValue { kind: SettingKind::Word(text) | SettingKind::String(text), .. }]
            | [SettingValue { kind: SettingKind::Number(text), .. }] => Some(text.as_str()),
            _ => Some(""),
        };
        let (found, expected) = if **setting == *"adaptive" {
            let is_on = text.map_or(Ok(Value::Bool(false)), |text| scalar::parse(text, Type::Boolean));
            (is_on.ok().map(|is_on| Setting::Adaptive(is_on == Value::Bool(true))), "on or off")
        } else {
            let percent = text.map(|text| text.trim_end_matches('%').parse()).transpose();
            (percent.ok().map(Setting::AdaptiveSpace), "a whole number, the percentage of the tables' own size")
        };
        found.map(Statement::Set).ok_or_else(|| {
            let span = values.first().map_or(name.span(), |value| value.span);
            self.lower.error(Code::InvalidValue, span, format!("`{setting}` must be {expected}"))
        })
    }

    pub(super) fn show(&mut self, name: &Name) -> Lowered<Statement> {
        let position = self.setting_position(name)?;
        let (mut rows, _) = self.lower.scan(SystemTable::Settings.table(), false);
        rows.fields = vec![rows.fields.swap_remove(position)];
        self.lower.finish(&rows).map(Statement::Query)
    }

    fn setting_position(&mut self, name: &Name) -> Lowered<usize> {
        let settings = &SystemTable::Settings.table().columns;
        settings.iter().position(|known| name.qualifier().is_empty() && name.last().is(&known.name)).ok_or_else(|| {
            let problem =
                Problem::new(Code::NotSupported, name.span(), format!("the setting `{name}` is not supported"));
            self.lower.report(problem.note("the settings are `adaptive` and `adaptive_space`"))
        })
    }
}
