//! The session settings on which emitted SQL relies. A script changes only those that its statements need.

use std::collections::BTreeSet;

use itertools::Itertools;

use crate::{Dialect, layout};

pub(crate) type Settings = BTreeSet<Setting>;

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub(crate) enum Setting {
    /// How the server reads the script's text.
    Syntax,
    TimeZone,
    /// How values become text, and text becomes values.
    Formats,
    /// How much of a long text takes part in a sort.
    SortLength,
    ConcatenationLength,
    RecursionDepth,
    /// MariaDB looks up a subquery's earlier results by the collation of the outer column, and so mixes up rows.
    SubqueryCache,
    /// By default MariaDB joins tables that have no index, as scratch tables do not, by comparing every pair of rows.
    HashJoins,
    /// PostgreSQL would spend longer compiling a query of column segments than running it. No other query needs this.
    NoCompilation,
}

impl Dialect {
    /// The statements that give a connection every setting on which an [`crate::Emitter`]'s SQL relies.
    pub fn session_settings(self) -> Vec<String> {
        self.assign(&self.variables(&Setting::ALL.into()))
    }

    /// The statements that save and then change these settings, and those that put them back.
    pub(crate) fn change_settings(self, settings: &Settings) -> (Vec<String>, Vec<String>) {
        let variables = self.variables(settings);
        let each = |line: fn(&str) -> String| variables.iter().map(|(name, _)| line(name)).collect::<Vec<_>>();
        let perform = |calls: Vec<String>| format!("DO $$ BEGIN\n  {}\nEND $$", calls.join("\n  "));
        let (save, restore) = match self {
            _ if variables.is_empty() => return Default::default(),
            Dialect::Postgres => (
                perform(each(|name| format!("PERFORM set_config('xdb.{name}', current_setting('{name}'), false);"))),
                perform(each(|name| format!("PERFORM set_config('{name}', current_setting('xdb.{name}'), false);"))),
            ),
            _ => (
                layout::clause("SET", &each(|name| format!("@xdb_{name} = @@{name}"))),
                layout::clause("SET", &each(|name| format!("{name} = @xdb_{name}"))),
            ),
        };
        ([vec![save], self.assign(&variables)].concat(), vec![restore])
    }

    /// Each variable's name and value.
    pub(crate) fn variables(self, settings: &Settings) -> Vec<(&'static str, String)> {
        let variables = settings.iter().flat_map(|setting| setting.variables(self));
        variables.map(|(name, value)| (name, value.to_owned())).collect()
    }

    fn assign(self, variables: &[(&str, String)]) -> Vec<String> {
        let assignments = variables.iter().map(|(name, value)| format!("{name} = {value}")).collect_vec();
        if self.is_mysql() {
            vec![layout::clause("SET", &assignments)]
        } else {
            assignments.iter().map(|assignment| format!("SET {assignment}")).collect()
        }
    }
}

impl Setting {
    const ALL: [Setting; 8] = [
        Setting::Syntax,
        Setting::TimeZone,
        Setting::Formats,
        Setting::SortLength,
        Setting::ConcatenationLength,
        Setting::RecursionDepth,
        Setting::SubqueryCache,
        Setting::HashJoins,
    ];

    fn variables(self, dialect: Dialect) -> Vec<(&'static str, &'static str)> {
        use Dialect::{MariaDb, MySql, Postgres};
        match (self, dialect) {
            (Setting::Syntax, Dialect::Spark) => {
                vec![
                    ("spark.sql.ansi.enabled", "true"),
                    ("spark.sql.decimalOperations.allowPrecisionLoss", "false"),
                    // In Spark 4.3 this rule fails on an EXISTS in a select list over a union.
                    (
                        "spark.sql.optimizer.excludedRules",
                        "org.apache.spark.sql.catalyst.optimizer.PushProjectionThroughUnion",
                    ),
                ]
            }
            (_, Dialect::Spark) => Vec::new(),
            (Setting::Syntax, Postgres) => vec![("client_encoding", "'UTF8'")],
            (Setting::Syntax, _) => {
                let mode = match dialect {
                    MariaDb => "'STRICT_ALL_TABLES,NO_UNSIGNED_SUBTRACTION,SIMULTANEOUS_ASSIGNMENT'",
                    _ => "'STRICT_ALL_TABLES,NO_UNSIGNED_SUBTRACTION'",
                };
                vec![
                    ("sql_mode", mode),
                    ("character_set_client", "utf8mb4"),
                    ("character_set_results", "utf8mb4"),
                    ("collation_connection", dialect.exact_collation()),
                ]
            }
            (Setting::NoCompilation, Postgres) => vec![("jit", "off")],
            (Setting::TimeZone, Postgres) => vec![("timezone", "'UTC'")],
            (Setting::TimeZone, _) => vec![("time_zone", "'+00:00'")],
            (Setting::Formats, Postgres) => vec![
                ("datestyle", "'ISO, MDY'"),
                ("intervalstyle", "'postgres'"),
                ("extra_float_digits", "1"),
                ("bytea_output", "'hex'"),
            ],
            // A sort needs room for 15 rows of keys at their full length.
            (Setting::SortLength, MySql | MariaDb) => {
                vec![("max_sort_length", "65536"), ("sort_buffer_size", "GREATEST(@@sort_buffer_size, 16777216)")]
            }
            (Setting::ConcatenationLength, MySql | MariaDb) => vec![("group_concat_max_len", "1073741824")],
            (Setting::RecursionDepth, MySql) => vec![("cte_max_recursion_depth", "4294967295")],
            (Setting::RecursionDepth, MariaDb) => vec![("max_recursive_iterations", "4294967295")],
            (Setting::SubqueryCache, MariaDb) => vec![("optimizer_switch", "'subquery_cache=off'")],
            (Setting::HashJoins, MariaDb) => {
                vec![
                    ("join_cache_level", "4"),
                    ("join_buffer_size", "33554432"),
                    ("join_buffer_space_limit", "134217728"),
                ]
            }
            _ => Vec::new(),
        }
    }
}
