//! Turns a column of text cells into a vector.
//!
//! The usual spellings of numbers, dates and strings are read here, straight from the file's bytes. Each of these paths
//! either gives what [`field::parse`] would, or leaves the cell to it.

use std::borrow::Cow;

use xdb_column::Str;
use xdb_column::scan::{Vector, VectorData};
use xdb_ir::catalog::Column;
use xdb_ir::value::MICROS_PER_DAY;
use xdb_ir::{CastMode, Type, Value, scalar};

use crate::error::quoted;
use crate::field::{self, NULL_WORDS};
use crate::guess::Guess;
use crate::target::Target;
use crate::{Notices, Options, text};

/// One column of a window of rows.
pub trait Cells {
    /// The cell with any quotes and spaces that it has, and empty for NULL.
    fn raw(&self, row: u16) -> &[u8];

    /// The cell's text, if that is not empty and is a plain part of the file.
    fn plain(&self, row: u16) -> Option<&[u8]>;

    /// `None` for NULL.
    fn cell(&self, row: u16) -> Option<Cell<'_>>;

    /// Whether every cell is known to be ASCII without zero bytes.
    fn is_ascii(&self) -> bool;
}

pub struct Cell<'a> {
    pub text: Cow<'a, [u8]>,
    /// Whether the file marks it as a string, so that it is not the word for NULL.
    pub quoted: bool,
}

/// Holds the strings of one window that are not in the file as they are.
#[derive(Default)]
pub struct Converter {
    strings: Vec<Vec<u8>>,
}

/// A row of the window, and what is wrong with its value.
pub type BadCell = (u16, String);

impl Converter {
    pub fn next_window(&mut self) {
        self.strings.clear();
    }

    pub fn convert(
        &mut self,
        cells: &impl Cells,
        (target, column): (&Target, usize),
        notices: &Notices,
        selection: &[u16],
        out: &mut Vector,
    ) -> Result<(), BadCell> {
        let (column, options) = (&target.columns[column], &target.options);
        let is_inferred = options.is_inferred(&column.name);
        let nulls = &mut out.nulls[..selection.len()];
        nulls.fill(0);
        let general = |row: u16| match cells.cell(row) {
            Some(cell) => value(&cell, column, target, is_inferred, notices).map_err(|message| (row, message)),
            None if column.nullable => Ok(Value::Null),
            None => Err((row, "the value is NULL, and the column is NOT NULL".to_owned())),
        };
        // A word for NULL that looks like a value, such as -999, must not be read as one.
        let null = options.null.as_bytes();
        let shuns = null.iter().any(u8::is_ascii_digit);
        let raw = |row| Some(cells.raw(row)).filter(|_| !shuns);
        let mark = if options.decimal_comma == Some(true) { b',' } else { b'.' };
        let (least, greatest) = column.ty.exact_bounds().unwrap_or((0, 0));
        let scale = usize::from(column.ty.scale());
        let number =
            |row| exact(raw(row)?, scale, mark).filter(|&number| (least..=greatest).contains(&i128::from(number)));
        let bits = |row| general(row).map(|value| value.to_bits());
        let narrow = |row| bits(row).map(|bits| bits.map(|bits| bits as i64));
        match (&mut out.data, column.ty) {
            (VectorData::Int(values), ty) if ty.is_exact() => fill(&mut **values, nulls, selection, number, narrow),
            (VectorData::Int(values), Type::Date) => {
                fill(&mut **values, nulls, selection, |row| iso_date(raw(row)?), narrow)
            }
            (VectorData::Int(values), Type::Timestamp | Type::TimestampTz) => {
                fill(&mut **values, nulls, selection, |row| iso_timestamp(raw(row)?), narrow)
            }
            (VectorData::Int(values), _) => fill(&mut **values, nulls, selection, |_| None, narrow),
            (VectorData::Wide(values), ty) => {
                let number = |row| number(row).filter(|_| ty.is_exact()).map(i128::from);
                fill(&mut **values, nulls, selection, number, bits)
            }
            (VectorData::Float(values), ty) => {
                let usual = |row| float(raw(row).filter(|_| ty == Type::Double)?, mark);
                let general = |row| Ok(if let Value::Float(value) = general(row)? { Some(value) } else { None });
                fill(&mut **values, nulls, selection, usual, general)
            }
            (VectorData::Str(values), ty) => {
                let (longest, is_padded) = match ty {
                    Type::Varchar(Some(length)) => (length as usize, false),
                    Type::Char(length) => (length as usize, true),
                    _ => (if ty.is_text() { usize::MAX } else { 0 }, false),
                };
                let is_ascii = cells.is_ascii();
                let usual = |row| {
                    let text = cells.plain(row)?;
                    let fits = text.len() <= longest && !(is_padded && text.ends_with(b" ")) && text != null;
                    (fits && (is_ascii || is_text(text))).then(|| Str::new(text))
                };
                let general = |row| Ok(general(row)?.as_bytes().map(|bytes| self.keep(bytes)));
                fill(&mut **values, nulls, selection, usual, general)
            }
        }
    }

    fn keep(&mut self, bytes: &[u8]) -> Str {
        if bytes.len() <= Str::INLINE {
            return Str::new(bytes);
        }
        self.strings.push(bytes.to_vec());
        Str::new(&self.strings[self.strings.len() - 1])
    }
}

#[inline]
fn fill<T: Default>(
    values: &mut [T],
    nulls: &mut [u8],
    selection: &[u16],
    usual: impl Fn(u16) -> Option<T>,
    mut general: impl FnMut(u16) -> Result<Option<T>, BadCell>,
) -> Result<(), BadCell> {
    for ((value, null), &row) in values.iter_mut().zip(nulls).zip(selection) {
        *value = match usual(row) {
            Some(value) => value,
            None => general(row)?.unwrap_or_else(|| {
                *null = 1;
                T::default()
            }),
        };
    }
    Ok(())
}

fn is_text(bytes: &[u8]) -> bool {
    str::from_utf8(bytes).is_ok() && !bytes.contains(&0)
}

#[inline(never)]
fn value(
    cell: &Cell<'_>,
    column: &Column,
    target: &Target,
    is_inferred: bool,
    notices: &Notices,
) -> Result<xdb_ir::Constant, String> {
    let text = text::of_value(&cell.text, target, notices)?;
    if text.contains('\0') {
        return Err("there is a zero byte, which text cannot hold; is the file binary or damaged?".to_owned());
    }
    let value = typed(&text, cell.quoted, column, &target.options, is_inferred)?;
    if value.is_null() && !column.nullable {
        let spelling = if text.trim().is_empty() { "an empty value".to_owned() } else { quoted(&text) };
        return Err(format!("{spelling} means NULL, and the column is NOT NULL"));
    }
    Ok(value.into_owned())
}

/// The value that a file means by some text.
pub fn typed<'a>(
    text: &'a str,
    is_quoted: bool,
    column: &Column,
    options: &Options,
    is_inferred: bool,
) -> Result<Value<'a>, String> {
    // Quotes keep a word from meaning NULL, where the word could be a value.
    let is_null = match column.ty {
        Type::Varchar(_) | Type::Char(_) | Type::Text | Type::Bytea | Type::Json => text == options.null,
        _ => !options.null.is_empty() && text.trim_ascii() == options.null,
    };
    if is_null && !is_quoted {
        return Ok(Value::Null);
    }
    let is_null_word = || is_null || NULL_WORDS.iter().any(|word| word.eq_ignore_ascii_case(text.trim()));
    let changes = || {
        let mut guess = Guess::default();
        if column.ty.is_float() && text.contains(['e', 'E']) && !text.contains(['.', ',']) {
            guess.add_json_number(text)
        } else {
            guess.add(text)
        }
        let exactly = Column { store_as: CastMode::Exact, ..column.clone() };
        !guess.fits(column.ty, options) || (column.ty.is_decimal() && field::parse(text, &exactly, options).is_err())
    };
    let checked = is_inferred && !column.ty.is_text() && column.ty != Type::Json;
    match field::parse(text, column, options) {
        Err(_) if !column.ty.is_text() && is_null_word() => Ok(Value::Null),
        Err(message) if !checked || message.contains("WITH (") => Err(message),
        Ok(value) if !checked || !changes() => Ok(value),
        _ => Err(misfit(text, column)),
    }
}

/// The message for a value that an inferred type would change.
pub fn misfit(text: &str, Column { name, ty, .. }: &Column) -> String {
    let advice = format!("give the type, as in WITH (types = '{name} TEXT')");
    format!("{} does not fit {ty}, which was inferred from other rows; {advice}", quoted(text))
}

/// The digits, at `scale`, of a number with no leading zero that needs no rounding.
#[inline]
fn exact(text: &[u8], scale: usize, mark: u8) -> Option<i64> {
    let (is_negative, text) = if let [b'-', rest @ ..] = text { (true, rest) } else { (false, text) };
    if text.is_empty() || text.len() + scale > 18 {
        return None;
    }
    let (mut number, mut point) = (0, text.len());
    for (at, &byte) in text.iter().enumerate() {
        match byte.wrapping_sub(b'0') {
            digit @ 0..=9 => number = number * 10 + i64::from(digit),
            _ if byte == mark && point == text.len() && at > 0 && at + 1 < text.len() => point = at,
            _ => return None,
        }
    }
    let missing = scale.checked_sub(text.len().saturating_sub(point + 1))?;
    if text[0] == b'0' && point > 1 {
        return None;
    }
    let number = if missing == 0 { number } else { number * scalar::decimal::power_of_ten(missing as u8) as i64 };
    Some(if is_negative { -number } else { number })
}

/// With at most 15 digits, both the digits and the power of ten are exact, so one division rounds rightly.
#[inline]
fn float(text: &[u8], mark: u8) -> Option<f64> {
    let places = text.iter().rev().position(|&byte| byte == mark).unwrap_or(0);
    let digits = exact(text, places, mark).filter(|&digits| text.len() <= 15 && (digits != 0 || text[0] != b'-'))?;
    Some(digits as f64 / scalar::decimal::power_of_ten(places as u8) as i64 as f64)
}

/// The day number of a valid `YYYY-MM-DD`.
#[inline]
pub fn iso_date(text: &[u8]) -> Option<i64> {
    const DAYS_BEFORE: [u32; 13] = [0, 31, 59, 90, 120, 151, 181, 212, 243, 273, 304, 334, 365];
    const DAYS_BEFORE_1970: i64 = 719_162;
    let &[a, b, c, d, b'-', e, f, b'-', g, h] = text else { return None };
    let (year, month, day) = (pair(a, b)? * 100 + pair(c, d)?, pair(e, f)? as usize, pair(g, h)?);
    let (years, before, after) =
        (year.checked_sub(1)?, DAYS_BEFORE.get(month.checked_sub(1)?)?, DAYS_BEFORE.get(month)?);
    let is_leap = (year % 4 == 0) & ((year % 100 != 0) | (year % 400 == 0));
    if day.wrapping_sub(1) >= after - before + u32::from(is_leap & (month == 2)) {
        return None;
    }
    let days =
        years * 365 + years / 4 - years / 100 + years / 400 + before + u32::from(is_leap & (month > 2)) + day - 1;
    Some(i64::from(days) - DAYS_BEFORE_1970)
}

fn iso_timestamp(text: &[u8]) -> Option<i64> {
    let (date, &[b' ' | b'T', a, b, b':', c, d, b':', e, f]) = text.split_at_checked(10)? else { return None };
    let (hour, minute, second) = (pair(a, b)?, pair(c, d)?, pair(e, f)?);
    let seconds = (hour < 24 && minute < 60 && second < 60).then_some(hour * 3600 + minute * 60 + second)?;
    Some(iso_date(date)? * MICROS_PER_DAY + i64::from(seconds) * 1_000_000)
}

#[inline]
fn pair(tens: u8, units: u8) -> Option<u32> {
    let (tens, units) = (tens.wrapping_sub(b'0'), units.wrapping_sub(b'0'));
    (tens.max(units) < 10).then(|| u32::from(tens) * 10 + u32::from(units))
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_quick_paths_agree_with_the_parser() {
        let mut rng = fastrand::Rng::with_seed(0);
        let parsed = |text: &str, ty| scalar::parse(text, ty).ok();
        for _ in 0..20_000 {
            let date = format!("{:04}-{:02}-{:02}", rng.u32(..2500), rng.u32(..14), rng.u32(..33));
            assert_eq!(
                iso_date(date.as_bytes()).map(|days| Value::Date(days as i32)),
                parsed(&date, Type::Date),
                "{date}"
            );
            let text: String =
                (0..rng.usize(..17)).map(|_| rng.choice(b"-.0012345678999").map(|&c| c as char).unwrap()).collect();
            let ty = Type::decimal(38, rng.u8(..4));
            if let Some(digits) = exact(text.as_bytes(), ty.scale().into(), b'.') {
                assert_eq!(parsed(&text, ty).and_then(|value| value.to_bits()), Some(digits.into()), "{text}");
            }
            if let Some(value) = float(text.as_bytes(), b'.') {
                assert_eq!(text.parse::<f64>().map(f64::to_bits), Ok(value.to_bits()), "{text}");
            }
        }
    }
}
