//! A compact text form of expressions and queries, in which parentheses show the shape of the tree.

use xdb_grammar::ast::*;

pub trait Render {
    fn render(&self) -> String;
}

/// `(head part part …)`, without the parts that are empty.
macro_rules! node {
    ($($part:expr),*) => {{
        let parts = [$($part.render()),*];
        format!("({})", parts.into_iter().filter(|part| !part.is_empty()).collect::<Vec<_>>().join(" "))
    }};
}

fn clause(name: &str, content: &impl Render) -> String {
    let content = content.render();
    if content.is_empty() { content } else { format!("{name}:{content}") }
}

fn flag(name: &str, on: bool) -> &str {
    if on { name } else { "" }
}

macro_rules! render_by_variant_name {
    ($($name:ty),*) => {$(
        impl Render for $name {
            fn render(&self) -> String {
                format!("{self:?}")
            }
        }
    )*};
}

render_by_variant_name!(UnaryOp, BinaryOp, IsTest, LikeOp, Quantifier, NullsOrder, IntervalUnit, u32);
render_by_variant_name!(FrameUnit, FrameExclude, SetOp, JoinKind);

macro_rules! render {
    ($($name:ty: |$this:pat_param| $text:expr;)*) => {$(
        impl Render for $name {
            fn render(&self) -> String {
                let $this = self;
                $text
            }
        }
    )*};
}

impl<T: Render> Render for Box<T> {
    fn render(&self) -> String {
        T::render(self)
    }
}

impl<T: Render> Render for Option<T> {
    fn render(&self) -> String {
        self.as_ref().map(T::render).unwrap_or_default()
    }
}

impl<T: Render> Render for Vec<T> {
    fn render(&self) -> String {
        let items: Vec<String> = self.iter().map(T::render).collect();
        if items.is_empty() { String::new() } else { format!("[{}]", items.join(", ")) }
    }
}

render! {
    str: |text| text.to_owned();
    Ident: |ident| if ident.quoted { format!("{:?}", ident.text) } else { ident.text.clone() };
    Name: |name| name.parts.iter().map(Ident::render).collect::<Vec<_>>().join(".");
    IntervalFields: |fields| node!(fields.from, fields.to);
    TypeName: |t| format!("{}{}{}{}", t.name, t.modifiers.render(), t.fields.render(), flag("[]", t.array));
    When: |when| node!(when.condition, when.result);
    OrderItem: |item| node!(item.expr, flag("desc", item.descending), item.nulls);
    Frame: |frame| node!(frame.unit, frame.start, frame.end, frame.exclude);
    Window: |w| node!(w.base, clause("partition", &w.partition_by), clause("order", &w.order_by), w.frame);
    NamedWindow: |named| node!(named.name, named.window);
    Alias: |alias| format!("as:{}{}", alias.name.render(), alias.columns.render());
    Aliased: |item| node!(item.expr, item.alias);
    Join: |join| node!(join.kind, join.table, join.condition);
    GroupBy: |group| format!("{}{}", flag("distinct", group.distinct), group.items.render());
    With: |with| format!("{}{}", flag("recursive", with.recursive), with.ctes.render());
    SetOperation: |step| node!(step.op, flag("all", step.all), flag("by-name", step.by_name), step.query);
    Cte: |cte| {
        let materialized = cte.materialized.map_or("", |stored| if stored { "materialized" } else { "inlined" });
        node!(cte.name, cte.columns, materialized, cte.query)
    };
    Over: |over| match over {
        Over::Named(name) => name.render(),
        Over::Window(window) => window.render(),
    };
    FrameBound: |bound| match bound {
        FrameBound::UnboundedPreceding => "first".render(),
        FrameBound::Preceding(offset) => node!("preceding", offset),
        FrameBound::CurrentRow => "current".render(),
        FrameBound::Following(offset) => node!("following", offset),
        FrameBound::UnboundedFollowing => "last".render(),
    };
    QuantifiedOp: |op| match op {
        QuantifiedOp::Binary(op) => op.render(),
        QuantifiedOp::Like { op, negated } => node!(flag("not", *negated), op),
    };
    Call: |call| node!(
        call.name, flag("*", call.star), flag("distinct", call.distinct), call.args, clause("order", &call.order_by),
        clause("within", &call.within_group), clause("filter", &call.filter), clause("over", &call.over)
    );
    Distinct: |distinct| match distinct {
        Distinct::No => String::new(),
        Distinct::Yes => "distinct".render(),
        Distinct::On(keys) => clause("distinct", keys),
    };
    SelectItem: |item| match item {
        SelectItem::Expr { expr, alias: None } => expr.render(),
        SelectItem::Expr { expr, alias } => node!(expr, clause("as", alias)),
        SelectItem::Wildcard { qualifier, exclude, .. } => node!(qualifier, "*", clause("exclude", exclude)),
    };
    GroupItem: |item| match item {
        GroupItem::Set(keys) => node!("set", keys),
        GroupItem::Rollup(elements) => node!("Rollup", elements),
        GroupItem::Cube(elements) => node!("Cube", elements),
        GroupItem::Sets(items) => node!("Sets", items),
    };
    JoinCondition: |condition| match condition {
        JoinCondition::Cross => "cross".render(),
        JoinCondition::On(condition) => clause("on", condition),
        JoinCondition::Using(columns) => clause("using", columns),
        JoinCondition::Natural => "natural".render(),
    };
    Select: |s| node!(
        "select", s.distinct, s.items, clause("from", &s.from), clause("where", &s.filter),
        clause("group", &s.group_by), clause("having", &s.having), clause("window", &s.windows),
        clause("qualify", &s.qualify)
    );
}

impl Render for Expr {
    fn render(&self) -> String {
        let not = |negated: &bool| flag("not", *negated);
        match &self.kind {
            ExprKind::Literal(Literal::Null) => "NULL".render(),
            ExprKind::Literal(Literal::Boolean(value)) => value.to_string(),
            ExprKind::Literal(Literal::Number(digits)) => digits.clone(),
            ExprKind::Literal(Literal::String(text)) => format!("'{}'", text.escape_debug()),
            ExprKind::Column(name) => name.render(),
            ExprKind::Variable(name) => format!(":{name}"),
            ExprKind::Parameter(number) => format!("${number}"),
            ExprKind::Default => "DEFAULT".render(),
            ExprKind::Unary { op, operand } => node!(op, operand),
            ExprKind::Binary { op, left, right } => node!(left, op, right),
            ExprKind::And(terms) => node!("And", terms),
            ExprKind::Or(terms) => node!("Or", terms),
            ExprKind::Is { operand, negated, test } => node!(operand, "Is", not(negated), test),
            ExprKind::IsDistinctFrom { left, negated, right } => node!(left, not(negated), "Distinct", right),
            ExprKind::Between { operand, negated, symmetric, low, high } => {
                node!(operand, not(negated), "Between", flag("symmetric", *symmetric), low, high)
            }
            ExprKind::Like { op, operand, negated, pattern, escape } => {
                node!(operand, not(negated), op, pattern, clause("escape", escape))
            }
            ExprKind::InList { operand, negated, list } => node!(operand, not(negated), "In", list),
            ExprKind::InQuery { operand, negated, query } => node!(operand, not(negated), "In", query),
            ExprKind::Quantified { left, op, quantifier, right } => node!(left, op, quantifier, right),
            ExprKind::Exists(query) => node!("Exists", query),
            ExprKind::Subquery(query) => query.render(),
            ExprKind::Case { operand, branches, otherwise } => node!("Case", operand, branches, otherwise),
            ExprKind::Cast { operand, to } => node!(operand, "::", to),
            ExprKind::Collate { operand, collation } => node!(operand, "Collate", collation),
            ExprKind::Call(call) => call.render(),
            ExprKind::Row(items) => node!("Row", items),
            ExprKind::Array(items) => node!("Array", items),
            ExprKind::Subscript { operand, index } => node!(operand, "At", index),
            ExprKind::Error => "ERROR".render(),
        }
    }
}

impl Render for Query {
    fn render(&self) -> String {
        let body = match &self.body {
            QueryBody::Select(select) => select.render(),
            QueryBody::Values(rows) => node!("values", rows),
            QueryBody::SetOperations { first, rest } => node!(first, rest),
            QueryBody::Nested(inner) => inner.render(),
        };
        if self.with.is_none() && self.order_by.is_empty() && self.limit.is_none() && self.offset.is_none() {
            return body;
        }
        let (with, order) = (clause("with", &self.with), clause("order", &self.order_by));
        let (limit, offset) = (clause("limit", &self.limit), clause("offset", &self.offset));
        node!(with, body, order, limit, flag("ties", self.with_ties), offset)
    }
}

impl Render for TableRef {
    fn render(&self) -> String {
        let table = match &self.kind {
            TableKind::Named(name) => name.render(),
            TableKind::Variable(name) => format!(":{name}"),
            TableKind::File { path, .. } => format!("'{}'", path.value),
            TableKind::Subquery { lateral, query } => format!("{}{}", flag("lateral:", *lateral), query.render()),
            TableKind::Function { lateral, name, args, with_ordinality } => {
                node!(flag("lateral", *lateral), name, args, flag("ordinality", *with_ordinality))
            }
            TableKind::Joins { first, rest } => node!(first, rest),
            TableKind::Pivot(p) => node!(p.input, "pivot", p.aggregates, p.columns, p.values, p.group_by),
            TableKind::Unpivot(u) => {
                node!(u.input, "unpivot", flag("nulls", u.include_nulls), u.value_columns, u.name_column, u.sources)
            }
            TableKind::Error => "ERROR".render(),
        };
        if self.alias.is_some() { node!(table, self.alias) } else { table }
    }
}
