//! Handles to scalar functions, and what a call needs besides its arguments.

use std::fmt;
use std::hash::{Hash, Hasher};
use std::sync::Arc;
use std::time::{SystemTime, UNIX_EPOCH};

use itertools::Itertools;

use super::arithmetic::exact;
use super::calendar::{DATES, TIMESTAMPS};
use super::declaration::{Args, Body, Declaration, Failure, Header, Nulls};
use super::{Result, cast};
use crate::{CastMode, Constant, ErrorKind, Expr, ScalarError, Type, Value};

/// A scalar function: a cheap handle to one declared overload.
#[derive(Clone)]
pub struct Function(pub(super) Arc<Declaration>);

/// When equal arguments give equal results, from always to never.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub enum Volatility {
    Immutable,
    /// Within one statement.
    Stable,
    Volatile,
}

/// The functions that kernels inline or the optimizer understands. All are strict and immutable.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub enum Intrinsic {
    /// Takes text and a [`super::LikePattern`]'s text.
    Like,
    /// Takes a number of the result's type.
    Negate,
    /// Takes a number of the result's type.
    Abs,
    /// Takes a DATE and an INT. A result outside [`super::calendar::DATES`] is an error.
    DateAddDays,
    /// Takes the same arguments as `DateAddDays`.
    DateSubtractDays,
    /// Takes two DATEs and gives an INT.
    DateDifference,
    /// Takes a DATE and gives its [`super::calendar::Civil::era_year`] as a decimal of scale 0.
    DateYear,
    /// Takes a DATE and gives a decimal of scale 0.
    DateMonth,
    /// Takes a DATE and gives a decimal of scale 0.
    DateDay,
    /// Takes text, the position of a character from 1, and optionally a count that must not be negative.
    Substring,
    /// Takes text and counts its characters.
    Length,
}

/// What stays the same throughout one statement.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Env {
    /// When the transaction began, in microseconds since 1970-01-01 UTC.
    pub now: i64,
    pub statement_began: i64,
}

/// The types at one call site, as resolution left them.
#[derive(Clone, Copy, Debug)]
pub struct Call<'a> {
    pub arg_types: &'a [Type],
    pub result: Type,
    pub env: &'a Env,
}

impl Env {
    /// For a statement that begins now, in a transaction of its own.
    pub fn now() -> Env {
        let now = SystemTime::now().duration_since(UNIX_EPOCH).map_or(0, |since| since.as_micros() as i64);
        Env { now, statement_began: now }
    }
}

impl Function {
    /// A strict function with a body in Rust. Its results are converted to `result` as if they were being stored.
    pub fn new(
        name: &str,
        params: &[Type],
        result: Type,
        volatility: Volatility,
        body: impl Fn(&[Value<'_>]) -> Result<Constant> + Send + Sync + 'static,
    ) -> Function {
        let header = Header::new(name, params.iter().map(|ty| (*ty).into()).collect());
        let declaration = Declaration::new(header, result.into(), Body::Registered(Box::new(body)));
        Function(Arc::new(declaration.nullable().volatility(volatility)))
    }

    /// The name in lower case, or an operator's symbol.
    pub fn name(&self) -> &str {
        &self.0.header.name
    }

    pub fn volatility(&self) -> Volatility {
        self.0.volatility
    }

    /// Whether a NULL argument always gives NULL, without running the body.
    pub fn is_strict(&self) -> bool {
        self.0.nulls != Nulls::Handled
    }

    /// Whether the result can be NULL when no argument is.
    pub fn can_be_null(&self) -> bool {
        self.0.nulls != Nulls::Propagated
    }

    /// Whether some call can fail. [`Expr::can_fail`] also looks at the arguments. Joining values into one
    /// of over [`super::MAX_TEXT_BYTES`] counts as running out of memory, and not as a failure here.
    pub fn can_fail(&self) -> bool {
        !matches!(self.0.failure, Failure::Never)
    }

    pub fn intrinsic(&self) -> Option<Intrinsic> {
        self.0.intrinsic
    }

    /// Applies the function to values of `call.arg_types`.
    #[inline]
    pub fn call<'a>(&self, args: &[Value<'a>], call: &Call<'_>) -> Result<Value<'a>> {
        if self.is_strict() && args.iter().any(Value::is_null) {
            return Ok(Value::Null);
        }
        match &self.0.body {
            Body::BuiltIn(body) => body(&Args { values: args, call }),
            Body::Registered(body) => conform(body(args)?, call.result, self.name()),
        }
    }

    /// The call in PostgreSQL's SQL, given that of its arguments. A registered function has none.
    pub fn postgres(&self, args: &[String]) -> Option<String> {
        if matches!(self.0.body, Body::Registered(_)) {
            return None;
        }
        Some(self.0.postgres.map_or_else(|| self.0.header.spell(args), |template| fill(template, args)))
    }

    pub(super) fn can_fail_on(&self, args: &[Expr]) -> bool {
        match self.0.failure {
            Failure::Never => false,
            Failure::Unless(is_safe) => !is_safe(args),
            Failure::Possible => true,
        }
    }
}

/// Makes what a registered function returned a value of its declared type, on which compiled code relies.
pub(super) fn conform(value: Constant, ty: Type, function: &str) -> Result<Constant> {
    let from = match &value {
        Value::Null => Some(ty),
        Value::Bool(_) => (ty == Type::Boolean).then_some(ty),
        Value::Int(_) => ty.is_numeric().then_some(Type::BigInt),
        Value::Decimal(decimal) => {
            let widest = Type::decimal(38, decimal.scale);
            (ty.is_numeric() && exact(decimal.digits, widest).as_ref() == Ok(&value)).then_some(widest)
        }
        Value::Float(_) => ty.is_numeric().then_some(Type::Double),
        Value::Text(_) => (ty.is_text() || ty == Type::Json).then_some(Type::Text),
        Value::Bytes(_) => (ty == Type::Bytea).then_some(ty),
        Value::Date(days) => (ty == Type::Date && DATES.contains(days)).then_some(ty),
        Value::Time(micros) => (ty == Type::Time && (0..=crate::value::MICROS_PER_DAY).contains(micros)).then_some(ty),
        Value::Timestamp(micros) => {
            (matches!(ty, Type::Timestamp | Type::TimestampTz) && TIMESTAMPS.contains(micros)).then_some(ty)
        }
        Value::Interval(_) => (ty == Type::Interval).then_some(ty),
        Value::Uuid(_) => (ty == Type::Uuid).then_some(ty),
    };
    let mismatch = || ScalarError::new(ErrorKind::Function, format!("{function} returned a value that is not a {ty}"));
    cast(value, from.ok_or_else(mismatch)?, ty, CastMode::Assignment)
}

/// Replaces `{1}` with that argument, counting from 0, and `{1..}` with it and all that follow.
fn fill(template: &str, args: &[String]) -> String {
    let mut pieces = template.split('{');
    let mut sql = pieces.next().unwrap_or_default().to_owned();
    for (slot, rest) in pieces.filter_map(|piece| piece.split_once('}')) {
        let (first, count) = slot.strip_suffix("..").map_or((slot, 1), |first| (first, args.len()));
        sql += &args.iter().skip(first.parse().unwrap_or(0)).take(count).join(", ");
        sql += rest;
    }
    sql
}

impl PartialEq for Function {
    fn eq(&self, other: &Self) -> bool {
        Arc::ptr_eq(&self.0, &other.0)
    }
}

impl Eq for Function {}

/// Hashes the name, not the address, so that plans come out the same on every run.
impl Hash for Function {
    fn hash<H: Hasher>(&self, state: &mut H) {
        self.name().hash(state);
    }
}

impl fmt::Debug for Function {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{}", self.0.header)
    }
}
