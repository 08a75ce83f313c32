//! The one list of keywords. The build script reads it too, to declare them to the grammar.

/// How far a keyword gets in the way of a name with the same spelling.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Class {
    /// A name only in quotes, after a dot or after AS. PostgreSQL reserves each of these too.
    Reserved,
    /// The grammar accepts it as a name everywhere.
    Soft,
    /// Like `Soft`, but neither the window that another extends nor an alias of UPDATE without AS.
    Narrow,
    /// A name, unless its neighbours show that it is the keyword. It may be several words.
    Contextual,
}

macro_rules! keywords {
    ($($class:ident { $($name:ident $text:literal,)* })*) => {
        #[derive(Clone, Copy, Debug, PartialEq, Eq)]
        pub enum Keyword {
            $($($name,)*)*
        }

        impl Keyword {
            pub const EVERY: &[Keyword] = &[$($(Keyword::$name,)*)*];

            /// In upper case, which is also how the grammar names it.
            pub fn text(self) -> &'static str {
                match self {
                    $($(Keyword::$name => $text,)*)*
                }
            }

            pub fn class(self) -> Class {
                match self {
                    $($(Keyword::$name)|* => Class::$class,)*
                }
            }
        }
    };
}

keywords! {
    Reserved {
        All "ALL", And "AND", Any "ANY", Array "ARRAY", As "AS", Asc "ASC", Asymmetric "ASYMMETRIC", Both "BOTH",
        Case "CASE", Cast "CAST", Check "CHECK", Collate "COLLATE", Column "COLUMN", Constraint "CONSTRAINT",
        Create "CREATE", Cross "CROSS", Default "DEFAULT", Desc "DESC", Distinct "DISTINCT", Else "ELSE", End "END",
        Except "EXCEPT", False "FALSE", Fetch "FETCH", For "FOR", Foreign "FOREIGN", From "FROM", Full "FULL",
        Group "GROUP", Having "HAVING", Ilike "ILIKE", In "IN", Inner "INNER", Intersect "INTERSECT", Into "INTO",
        Is "IS", Isnull "ISNULL", Join "JOIN", Lateral "LATERAL", Leading "LEADING", Left "LEFT", Like "LIKE",
        Limit "LIMIT", Natural "NATURAL", Not "NOT", Notnull "NOTNULL", Null "NULL", Offset "OFFSET", On "ON",
        Only "ONLY", Or "OR", Order "ORDER", Outer "OUTER", Overlaps "OVERLAPS", Placing "PLACING", Primary "PRIMARY",
        References "REFERENCES", Returning "RETURNING", Right "RIGHT", Select "SELECT", Similar "SIMILAR", Some "SOME",
        Symmetric "SYMMETRIC", Table "TABLE", Then "THEN", To "TO", Trailing "TRAILING", True "TRUE", Union "UNION",
        Unique "UNIQUE", Using "USING", When "WHEN", Where "WHERE", Window "WINDOW", With "WITH",
    }
    Soft {
        Abort "ABORT", Add "ADD", Alter "ALTER", Analyze "ANALYZE", Begin "BEGIN", Call "CALL", Cascade "CASCADE",
        Checkpoint "CHECKPOINT", Commit "COMMIT", Connection "CONNECTION", Copy "COPY", Current "CURRENT", Data "DATA",
        Delete "DELETE", Describe "DESCRIBE", Drop "DROP", Exclude "EXCLUDE", Explain "EXPLAIN", External "EXTERNAL",
        First "FIRST", Following "FOLLOWING", Function "FUNCTION", Import "IMPORT", Index "INDEX", Infile "INFILE",
        Insert "INSERT", Key "KEY", Layout "LAYOUT", Load "LOAD", Location "LOCATION", Materialized "MATERIALIZED",
        Next "NEXT", No "NO", Others "OTHERS", Partition "PARTITION", Preceding "PRECEDING", Recursive "RECURSIVE",
        Refresh "REFRESH", Rename "RENAME", Replace "REPLACE", Replicated "REPLICATED", Reset "RESET",
        Restrict "RESTRICT", Retain "RETAIN", Return "RETURN", Returns "RETURNS", Rollback "ROLLBACK", Row "ROW",
        Schema "SCHEMA", Show "SHOW", Start "START", Storage "STORAGE", Temp "TEMP", Temporary "TEMPORARY",
        Ties "TIES", Transaction "TRANSACTION", Truncate "TRUNCATE", Type "TYPE", Unknown "UNKNOWN", Update "UPDATE",
        Var "VAR", View "VIEW",
    }
    Narrow {
        Groups "GROUPS", Range "RANGE", Rows "ROWS", Set "SET",
    }
    Contextual {
        AtTimeZone "AT TIME ZONE", Between "BETWEEN", By "BY", ByName "BY NAME", CharacterVarying "CHARACTER VARYING",
        DoublePrecision "DOUBLE PRECISION", Escape "ESCAPE", ExcludeNulls "EXCLUDE NULLS", Filter "FILTER",
        GroupingSets "GROUPING SETS", IfExists "IF EXISTS", IfNotExists "IF NOT EXISTS", IncludeNulls "INCLUDE NULLS",
        NullsFirst "NULLS FIRST", NullsLast "NULLS LAST", Out "OUT", Over "OVER", PartitionBy "PARTITION BY",
        PartitionedBy "PARTITIONED BY", Pivot "PIVOT", Qualify "QUALIFY", TimeZone "TIME ZONE", Unpivot "UNPIVOT",
        Values "VALUES", ValuesLessThan "VALUES LESS THAN", WithOrdinality "WITH ORDINALITY",
        WithTimeZone "WITH TIME ZONE", WithinGroup "WITHIN GROUP", WithoutTimeZone "WITHOUT TIME ZONE",
    }
}
