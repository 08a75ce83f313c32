//! Reads a value from the text that a file has for it.
//!
//! The forms are PostgreSQL's, plus those that spreadsheets write: grouped digits, decimal commas, accountants' negative
//! numbers and dates with the day first. Unlike PostgreSQL, this never assumes that the month comes first.

use std::borrow::Cow;

use xdb_ir::catalog::Column;
use xdb_ir::{Constant, Type, Value, scalar};

use crate::Options;
use crate::error::quoted;
use crate::options::DateOrder;

/// What people write for NULL.
pub const NULL_WORDS: [&str; 7] = ["null", "na", "n/a", "#n/a", "none", "nil", "\\n"];

/// Group separators that can never be taken for a decimal mark.
pub const PLAIN_SEPARATORS: [char; 6] = [' ', '\u{a0}', '\u{2009}', '\u{202f}', '\'', '’'];

/// A value of the column's type. Blank text is NULL for a type that has no blank value. The error names the text.
#[inline]
pub fn parse<'a>(text: &'a str, column: &Column, options: &Options) -> Result<Value<'a>, String> {
    let is_standard = match column.ty {
        Type::Date | Type::Timestamp | Type::TimestampTz => is_iso(text),
        ty if ty.is_numeric() => options.decimal_comma != Some(true),
        _ => true,
    };
    if is_standard && let Ok(value) = scalar::parse_as(text, column.ty, column.store_as) {
        return Ok(value);
    }
    parse_unusual(text, column, options)
}

fn parse_unusual(text: &str, column: &Column, options: &Options) -> Result<Constant, String> {
    let trimmed = if column.ty.is_text() { text } else { text.trim() };
    let standard = match column.ty {
        _ if trimmed.is_empty() => return Ok(Value::Null),
        Type::Date | Type::Timestamp | Type::TimestampTz => standard_date(trimmed, options.date_order)?,
        ty if ty.is_numeric() => standard_number(trimmed, ty, options.decimal_comma)?,
        _ => Cow::Borrowed(trimmed),
    };
    scalar::parse_as(&standard, column.ty, column.store_as).map(Value::into_owned).map_err(|error| {
        if standard != trimmed {
            format!("{} cannot be stored: {error}", quoted(trimmed))
        } else if trimmed == "-" || trimmed.eq_ignore_ascii_case("nan") {
            format!("{error}; if it stands for NULL, add WITH (null = '{trimmed}')")
        } else {
            error.message
        }
    })
}

fn is_iso(text: &str) -> bool {
    matches!(text.as_bytes(), [b'0'..=b'9', b'0'..=b'9', b'0'..=b'9', b'0'..=b'9', b'-', ..])
}

/// The number with a decimal point and no grouping. Text that is no number is left for the parser to refuse.
fn standard_number(text: &str, ty: Type, decimal_comma: Option<bool>) -> Result<Cow<'_, str>, String> {
    let magnitude = text.strip_suffix('-').or_else(|| text.strip_prefix('(')?.strip_suffix(')'));
    let is_bare = |digits: &&str| {
        [digits.chars().next(), digits.chars().last()].iter().all(|end| end.is_some_and(|end| end.is_ascii_digit()))
    };
    if let Some(magnitude) = magnitude.filter(is_bare) {
        return standard_number(magnitude, ty, decimal_comma).map(|magnitude| Cow::Owned(format!("-{magnitude}")));
    }
    let unsigned = text.trim_start_matches(['-', '+', '−']);
    if !unsigned.starts_with(|first: char| first.is_ascii_digit() || first == '.' || first == ',') {
        return Ok(Cow::Borrowed(text));
    }
    let sign = text[..text.len() - unsigned.len()].replace('−', "-");
    let (mark, separator) = if decimal_comma == Some(true) { (',', '.') } else { ('.', ',') };
    let (whole, fraction) = unsigned.split_once(mark).map_or((unsigned, None), |(whole, rest)| (whole, Some(rest)));

    let groups: Vec<&str> = whole.split(|next| next == separator || PLAIN_SEPARATORS.contains(&next)).collect();
    let is_group = |group: &&str| group.len() == 3 && group.bytes().all(|byte| byte.is_ascii_digit());
    let grouped = (1..=3).contains(&groups[0].len()) && !groups[0].starts_with('0') && groups[1..].iter().all(is_group);
    let could_be_decimal_comma = fraction.is_none() && whole.matches(',').count() == 1;
    let misplaced = (whole.contains(separator) && !grouped) || fraction.is_some_and(|rest| rest.contains(separator));
    match decimal_comma {
        None if could_be_decimal_comma && grouped => {
            return Err(format!(
                "the comma in {} could mark decimals or thousands; add WITH (decimal_comma = true) for decimals or \
                 WITH (decimal_comma = false) for thousands",
                quoted(text)
            ));
        }
        None if misplaced => {
            let hint = "if its comma marks decimals, add WITH (decimal_comma = true)";
            return Err(format!("{} is not a valid {ty}; {hint}", quoted(text)));
        }
        Some(true) if misplaced => return Err(format!("{} is not a valid {ty} with a decimal comma", quoted(text))),
        _ if groups.len() > 1 && !grouped => return Ok(Cow::Borrowed(text)),
        _ => {}
    }
    // An integer may be written as 12.0, but 12.000 could also be twelve thousand.
    let is_padding =
        |zeros: &str| zeros.bytes().all(|byte| byte == b'0') && (zeros.len() != 3 || decimal_comma.is_some());
    Ok(Cow::Owned(match fraction {
        Some(zeros) if ty.is_integer() && is_padding(zeros) => sign + &groups.concat(),
        Some(digits) if ty.is_integer() && digits.len() == 3 && decimal_comma.is_none() => {
            let hint = "if its point marks thousands, add WITH (decimal_comma = true)";
            return Err(format!("{} is not a valid {ty}; {hint}", quoted(text)));
        }
        Some(digits) => format!("{sign}{}.{digits}", groups.concat()),
        None => sign + &groups.concat(),
    }))
}

/// The text with a date of three numbers rewritten as year, month and day.
pub fn standard_date(text: &str, order: Option<DateOrder>) -> Result<Cow<'_, str>, String> {
    // A day of the week may come first. With the name of a month, nothing is ambiguous.
    let start = text.find(|next: char| next.is_ascii_digit()).unwrap_or(0);
    let (before, rest) = text.split_at(start);
    let Some((numbers, after)) = date_numbers(rest, order) else { return Ok(Cow::Borrowed(text)) };
    let [first, second, third] = numbers;
    let exceeds_months = |number: &str| number.parse::<u32>().is_ok_and(|number| number > 12);
    let order = match order {
        _ if first.len() > 2 => DateOrder::Year,
        Some(order) => order,
        None if third.len() == 4 && exceeds_months(first) => DateOrder::Day,
        None if third.len() == 4 && (exceeds_months(second) || first == second) => DateOrder::Month,
        None => {
            return Err(format!(
                "the date {} could have its day or its month first; add WITH (date_format = 'DD/MM/YYYY') or \
                 WITH (date_format = 'MM/DD/YYYY')",
                quoted(text)
            ));
        }
    };
    let (year, month, day) = match order {
        DateOrder::Day => (third, second, first),
        DateOrder::Month => (third, first, second),
        DateOrder::Year => (first, second, third),
    };
    let century = match year.len() {
        2 if year < "70" => "20",
        2 => "19",
        1 => "200",
        _ => "",
    };
    Ok(Cow::Owned(format!("{before}{century}{year}-{month:0>2}-{day:0>2}{after}")))
}

/// The three numbers that the text starts with, and what follows them.
fn date_numbers(text: &str, order: Option<DateOrder>) -> Option<([&str; 3], &str)> {
    fn digits(text: &str) -> Option<(&str, &str)> {
        let length = text.bytes().take_while(u8::is_ascii_digit).count();
        (length > 0).then(|| text.split_at(length))
    }
    fn next(text: &str) -> Option<(&str, &str)> {
        digits(text.strip_prefix(['-', '/', '.', ' '])?.trim_start())
    }
    let (first, rest) = digits(text)?;
    if first.len() == 8 && matches!(order, Some(DateOrder::Day | DateOrder::Month)) {
        return Some(([&first[..2], &first[2..4], &first[4..]], rest));
    }
    let (second, rest) = next(rest)?;
    let (third, rest) = next(rest)?;
    (!rest.starts_with(':')).then_some(([first, second, third], rest))
}
