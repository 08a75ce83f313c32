//! The current time, times made from numbers, and time zones.

use super::{DOUBLE, INT, INTERVAL, Section, TEXT, TIMESTAMP, TIMESTAMPTZ};
use crate::scalar::calendar::{self, Civil, Clock, MICROS_PER_HOUR, MICROS_PER_MINUTE, MICROS_PER_SECOND};
use crate::scalar::declaration::{Args, BuiltInBody, Declaration, declare};
use crate::scalar::interval::from_parts;
use crate::scalar::zone::{Zone, parse_offset};
use crate::scalar::{Env, Result, Volatility, invalid_argument};
use crate::{ScalarError, Type, Value};

pub(super) const SECTION: Section = Section {
    title: "Making dates and times",
    notes: "A time zone is an IANA name, a common abbreviation, or a POSIX offset, in which `UTC+3` is west of \
            Greenwich. `x AT TIME ZONE z` is `timezone(z, x)`.",
    declarations: || [current(), constructors(), zones()].into_iter().flatten().collect(),
};

fn current() -> Vec<Declaration> {
    let stable =
        |name, ty: Type, body: BuiltInBody| declare(name, &[], ty, body).infallible().volatility(Volatility::Stable);
    vec![
        stable("now", Type::TimestampTz, |a| Ok(Value::Timestamp(a.call.env.now)))
            .aliases(&["current_timestamp", "transaction_timestamp"])
            .doc("When the transaction began.", "now() = current_timestamp", "true"),
        stable("localtimestamp", Type::Timestamp, |a| Ok(Value::Timestamp(a.call.env.now)))
            .postgres("localtimestamp")
            .doc("The same, without a zone.", "localtimestamp = now()", "true"),
        stable("current_date", Type::Date, |a| Ok(Value::Date(calendar::split(a.call.env.now).0)))
            .postgres("current_date")
            .doc("The date on which the transaction began.", "current_date = CAST(now() AS DATE)", "true"),
        stable("localtime", Type::Time, |a| Ok(Value::Time(calendar::split(a.call.env.now).1)))
            .aliases(&["current_time"])
            .postgres("localtime")
            .doc("The time at which the transaction began.", "localtime = CAST(now() AS TIME)", "true"),
        stable("statement_timestamp", Type::TimestampTz, |a| Ok(Value::Timestamp(a.call.env.statement_began))).doc(
            "When the statement began.",
            "statement_timestamp() >= now()",
            "true",
        ),
        stable("clock_timestamp", Type::TimestampTz, |_| Ok(Value::Timestamp(Env::now().now)))
            .volatility(Volatility::Volatile)
            .doc("The time of this call.", "clock_timestamp() > DATE '2000-01-01'", "true"),
    ]
}

fn constructors() -> Vec<Declaration> {
    let date = |source| {
        declare("date", &[source], Type::Date, |a| Ok(Value::Date(calendar::split(a.int(0)).0)))
            .infallible()
            .rewrite(|args| Some(args[0].clone().cast(Type::Date, crate::CastMode::Explicit)))
            .doc("The date of a timestamp.", "date(TIMESTAMP '2013-07-15 08:15')", "2013-07-15")
    };
    vec![
        date(TIMESTAMP),
        date(TIMESTAMPTZ),
        declare("make_date", &[INT; 3], Type::Date, |a| calendar::date(days(a)?).map(Value::Date)).doc(
            "A date from its year, month and day.",
            "make_date(2013, 7, 15)",
            "2013-07-15",
        ),
        declare("make_time", &[INT, INT, DOUBLE], Type::Time, |a| time(a, 0).map(Value::Time)).doc(
            "A time from its hour, minute and seconds.",
            "make_time(8, 15, 23.5)",
            "08:15:23.5",
        ),
        declare("make_timestamp", &[INT, INT, INT, INT, INT, DOUBLE], Type::Timestamp, |a| {
            local(a).map(Value::Timestamp)
        })
        .doc("A timestamp from both.", "make_timestamp(2013, 7, 15, 8, 15, 23.5)", "2013-07-15 08:15:23.5"),
        declare("make_timestamptz", &[INT, INT, INT, INT, INT, DOUBLE, TEXT], Type::TimestampTz, |a| {
            let name = a.text_or(6, "UTC");
            let zone = parse_offset(name).map_or_else(|| Zone::named(name), |east| Ok(Zone::Fixed(east)))?;
            zone.instant(local(a)?).map(Value::Timestamp)
        })
        .optional(1)
        .doc(
            "The same in a time zone.",
            "make_timestamptz(2013, 7, 15, 8, 15, 0, 'Europe/Paris')",
            "2013-07-15 06:15:00+00",
        ),
        declare("make_interval", &[INT, INT, INT, INT, INT, INT, DOUBLE], Type::Interval, |a| {
            let [years, months, weeks, days, hours, minutes] = std::array::from_fn(|index| i128::from(a.int(index)));
            let seconds = micros(a.float(6)).ok_or_else(|| ScalarError::overflow(Type::Interval))?;
            let time =
                hours * i128::from(MICROS_PER_HOUR) + minutes * i128::from(MICROS_PER_MINUTE) + i128::from(seconds);
            from_parts(years * 12 + months, weeks * 7 + days, time).map(Value::Interval)
        })
        .optional(7)
        .doc(
            "An interval from years, months, weeks, days, hours, minutes and seconds.",
            "make_interval(0, 1, 2)",
            "1 mon 14 days",
        ),
        declare("to_timestamp", &[DOUBLE], Type::TimestampTz, |a| {
            calendar::timestamp(0, micros(a.float(0)).unwrap_or(i64::MAX)).map(Value::Timestamp)
        })
        .doc(
            "The instant that many seconds after 1970 began.",
            "to_timestamp(1284352323)",
            "2010-09-13 04:32:03+00",
        ),
    ]
}

fn zones() -> Vec<Declaration> {
    let to_local = [TEXT, INTERVAL].map(|given| {
        declare("timezone", &[given, TIMESTAMPTZ], Type::Timestamp, |a| {
            zone(a)?.local_time(a.int(1)).map(Value::Timestamp)
        })
        .doc(
            "What a zone's clocks show at an instant.",
            "timezone('America/Denver', TIMESTAMPTZ '2001-02-16 20:38:40-05')",
            "2001-02-16 18:38:40",
        )
    });
    let to_instant = [TEXT, INTERVAL].map(|given| {
        declare("timezone", &[given, TIMESTAMP], Type::TimestampTz, |a| {
            zone(a)?.instant(a.int(1)).map(Value::Timestamp)
        })
        .doc(
            "The instant at which a zone's clocks show a time.",
            "timezone('America/Denver', TIMESTAMP '2001-02-16 20:38:40')",
            "2001-02-17 03:38:40+00",
        )
    });
    to_local.into_iter().chain(to_instant).collect()
}

fn zone(args: &Args<'_, '_>) -> Result<Zone> {
    match args.values[0] {
        Value::Interval(east) if east.months == 0 && east.days == 0 => Ok(Zone::Fixed(east.micros)),
        Value::Interval(_) => Err(invalid_argument("the interval of a time zone must have no months or days")),
        _ => Zone::named(args.text(0)),
    }
}

fn micros(seconds: f64) -> Option<i64> {
    let micros = (seconds * MICROS_PER_SECOND as f64).round_ties_even();
    (micros.abs() < i64::MAX as f64).then_some(micros as i64)
}

/// The date in the first three arguments. A negative year is BC.
fn days(args: &Args<'_, '_>) -> Result<i64> {
    let (year, month, day) = (args.int(0), args.int(1), args.int(2));
    let date = Civil::new(year + i64::from(year < 0), month, day).filter(|_| year != 0);
    date.map(Civil::to_days).ok_or_else(|| invalid_argument(format!("there is no date {year}-{month:02}-{day:02}")))
}

fn time(args: &Args<'_, '_>, first: usize) -> Result<i64> {
    let (hour, minute, seconds) = (args.int(first), args.int(first + 1), args.float(first + 2));
    micros(seconds)
        .filter(|micros| *micros <= MICROS_PER_MINUTE)
        .and_then(|micros| {
            Clock { hour, minute, second: micros / MICROS_PER_SECOND, micro: micros % MICROS_PER_SECOND }.time_of_day()
        })
        .ok_or_else(|| invalid_argument(format!("there is no time {hour}:{minute:02}:{seconds:02}")))
}

fn local(args: &Args<'_, '_>) -> Result<i64> {
    calendar::timestamp(days(args)?, time(args, 3)?)
}
