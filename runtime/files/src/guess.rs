//! Infers a column's type from its text: the narrowest that keeps every value as it is written.
//!
//! A number with a leading zero or a plus sign is a code, and stays text, as does an IP address. The same evidence tells
//! whether a file marks decimals with commas, whether its dates have the day first, and how it spells NULL.

use std::net::Ipv4Addr;

use xdb_ir::{CastMode, DecimalType, Type, scalar};

use crate::Options;
use crate::cell;
use crate::field::{self, NULL_WORDS, PLAIN_SEPARATORS};
use crate::options::DateOrder;

/// More places than this are taken for the digits of a float, if a float holds them all.
const MOST_DECIMAL_PLACES: usize = 9;

/// What all the values seen so far could be.
#[derive(Clone, Debug)]
pub struct Guess {
    has_values: bool,
    has_blanks: bool,
    null_word: Option<String>,
    boolean: bool,
    /// As numbers with a decimal point, and with a decimal comma.
    point: Option<Digits>,
    comma: Option<Digits>,
    /// As dates or timestamps with the day first, and with the month first.
    day_first: Option<Type>,
    month_first: Option<Type>,
    time: bool,
    /// Whether a value is a JSON array or object.
    nested: bool,
    /// Whether values come from a place where another column's decimal comma says little of them.
    needs_own_proof: bool,
}

/// How likely a file of some kind is to mark decimals with commas.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum DecimalCommas {
    Never,
    Possible,
    Usual,
}

#[derive(Clone, Copy, Debug, Default)]
struct Digits {
    whole: usize,
    places: usize,
    /// Whether a value has an exponent, or is NaN or infinite.
    needs_float: bool,
    /// Whether a value has digits that a float would lose.
    exceeds_float: bool,
}

impl Default for Guess {
    fn default() -> Guess {
        Guess {
            has_values: false,
            has_blanks: false,
            null_word: None,
            boolean: true,
            point: Some(Digits::default()),
            comma: Some(Digits::default()),
            day_first: Some(Type::Date),
            month_first: Some(Type::Date),
            time: true,
            nested: false,
            needs_own_proof: false,
        }
    }
}

impl Guess {
    pub fn of(text: &str) -> Guess {
        let mut guess = Guess::default();
        guess.add(text);
        guess
    }

    pub fn has_values(&self) -> bool {
        self.has_values
    }

    /// Whether nothing but text holds the values.
    pub fn is_text(&self) -> bool {
        !(self.boolean || self.time || self.point.or(self.comma).is_some() || self.dates().is_some())
    }

    pub fn add(&mut self, text: &str) {
        let text = text.trim();
        if text.is_empty() {
            self.has_blanks = true;
            return;
        }
        if !text.as_bytes()[0].is_ascii_digit() && NULL_WORDS.iter().any(|word| word.eq_ignore_ascii_case(text)) {
            self.null_word.get_or_insert_with(|| text.to_owned());
            return;
        }
        self.has_values = true;
        self.boolean =
            self.boolean && ["true", "false", "yes", "no"].iter().any(|word| word.eq_ignore_ascii_case(text));
        self.point = self.point.and_then(|known| Some(known.and(digits(text, '.', ',')?)));
        self.comma = self.comma.and_then(|known| Some(known.and(digits(text, ',', '.')?)));
        self.day_first = self.day_first.and_then(|known| later(known, moment(text, DateOrder::Day)?));
        self.month_first = self.month_first.and_then(|known| later(known, moment(text, DateOrder::Month)?));
        self.time = self.time && is_time(text);
    }

    /// Adds a JSON string, which may be a date but is never a number or a boolean.
    pub fn add_string(&mut self, text: &str) {
        let mut alone = Guess { boolean: false, point: None, comma: None, ..Guess::default() };
        if !self.is_text() {
            alone.add(text);
        }
        if !alone.has_values {
            alone.rule_out_all();
        }
        self.merge(&alone);
    }

    /// Adds a JSON number or boolean, whose exponent is never part of a code.
    pub fn add_json_number(&mut self, text: &str) {
        let is_whole = |digits: &str| digits.trim_start_matches('-').parse::<u128>().is_ok();
        let alone = match text.split_once(['e', 'E']).filter(|(digits, _)| is_whole(digits)) {
            Some((digits, power)) => Guess::of(&format!("{digits}.0e{power}")),
            None => Guess::of(text),
        };
        // It means the same whatever marks decimals elsewhere.
        self.merge(&Guess { comma: alone.point, ..alone });
    }

    pub fn add_nested(&mut self) {
        self.rule_out_all();
        self.nested = true;
    }

    /// Weighs the values by the kind of file that they are from.
    pub fn expect(&mut self, commas: DecimalCommas) {
        self.comma = self.comma.filter(|digits| match commas {
            DecimalCommas::Never => self.point.is_some_and(|digits| digits.places == 0),
            // Points alone, as in 1.100.200, are as likely a version.
            DecimalCommas::Possible => self.point.is_some() || digits.places > 0,
            DecimalCommas::Usual => true,
        });
        self.needs_own_proof = commas != DecimalCommas::Usual && self.has_two_readings();
    }

    /// Whether its values, such as 1.250, would change with a decimal comma that they do not prove themselves.
    pub fn needs_own_proof(&self) -> bool {
        self.needs_own_proof && self.has_two_readings()
    }

    fn has_two_readings(&self) -> bool {
        self.point.zip(self.comma).is_some_and(|(point, comma)| point.places != comma.places)
    }

    pub fn merge(&mut self, other: &Guess) {
        let both = |a: Option<Digits>, b: Option<Digits>| Some(a?.and(b?));
        self.has_values |= other.has_values;
        self.has_blanks |= other.has_blanks;
        self.null_word = self.null_word.take().or_else(|| other.null_word.clone());
        self.boolean &= other.boolean;
        (self.point, self.comma) = (both(self.point, other.point), both(self.comma, other.comma));
        self.day_first = self.day_first.zip(other.day_first).and_then(|(a, b)| later(a, b));
        self.month_first = self.month_first.zip(other.month_first).and_then(|(a, b)| later(a, b));
        self.time &= other.time;
        self.nested |= other.nested;
        self.needs_own_proof |= other.needs_own_proof;
    }

    /// Where the options leave a value ambiguous, this is still its type, so that reading it names the option.
    pub fn ty(&self, options: &Options) -> Type {
        let dates = match options.date_order {
            Some(DateOrder::Day) => self.day_first,
            Some(DateOrder::Month) => self.month_first,
            _ => self.dates(),
        };
        match self.numbers(options).and_then(Digits::ty) {
            _ if self.nested => Type::Json,
            _ if !self.has_values => Type::Text,
            _ if self.boolean => Type::Boolean,
            _ if self.time => Type::Time,
            number => number.or(dates).unwrap_or(Type::Text),
        }
    }

    /// Whether a column of this type holds the values without changing them.
    pub fn fits(&self, ty: Type, options: &Options) -> bool {
        let numbers = self.numbers(options);
        match ty {
            _ if !self.has_values => true,
            Type::Boolean => self.boolean,
            Type::Time => self.time,
            Type::Date | Type::Timestamp | Type::TimestampTz => self.dates().and_then(|own| later(ty, own)) == Some(ty),
            _ if ty.is_float() => numbers.is_some_and(|digits| !digits.exceeds_float),
            _ if ty.is_exact() => numbers.is_some(),
            _ => true,
        }
    }

    fn numbers(&self, options: &Options) -> Option<Digits> {
        if options.decimal_comma == Some(true) { self.comma } else { self.point }
    }

    fn dates(&self) -> Option<Type> {
        self.day_first.or(self.month_first)
    }

    fn rule_out_all(&mut self) {
        (self.has_values, self.boolean, self.time) = (true, false, false);
        (self.point, self.comma, self.day_first, self.month_first) = (None, None, None, None);
    }
}

/// The options that the columns' values prove, of those that were not given.
pub fn conventions<'a>(guesses: impl Iterator<Item = &'a Guess>, options: &Options) -> Vec<(&'static str, String)> {
    let typed: Vec<&Guess> = guesses.filter(|guess| guess.has_values && !guess.is_text()).collect();
    let proven = |sides: fn(&Guess) -> (bool, bool)| {
        let only = |side| typed.iter().any(|guess| sides(guess) == side);
        (only((true, false)) != only((false, true))).then(|| only((true, false)))
    };
    let mut found = Vec::new();
    if let (None, Some(comma)) = (options.decimal_comma, proven(|guess| (guess.comma.is_some(), guess.point.is_some())))
    {
        found.push(("decimal_comma", comma.to_string()));
    }
    if let (None, Some(day)) =
        (options.date_order, proven(|guess| (guess.day_first.is_some(), guess.month_first.is_some())))
    {
        found.push(("date_format", if day { "DD/MM/YYYY" } else { "MM/DD/YYYY" }.to_owned()));
    }
    // A file that never leaves a number or a date blank, but writes a word instead, means that word in text too.
    if !options.is_given("null") && !typed.iter().any(|guess| guess.has_blanks) {
        found.extend(typed.iter().find_map(|guess| guess.null_word.clone()).map(|word| ("null", word)));
    }
    found
}

impl Digits {
    fn and(self, other: Digits) -> Digits {
        Digits {
            whole: self.whole.max(other.whole),
            places: self.places.max(other.places),
            needs_float: self.needs_float || other.needs_float,
            exceeds_float: self.exceeds_float || other.exceeds_float,
        }
    }

    fn ty(self) -> Option<Type> {
        let precision = [DecimalType::NARROW_PRECISION, DecimalType::MAX_PRECISION]
            .into_iter()
            .find(|&precision| self.whole + self.places <= precision.into() && !self.needs_float);
        match precision {
            Some(DecimalType::NARROW_PRECISION) if self.places == 0 => Some(Type::BigInt),
            _ if !self.exceeds_float && (precision.is_none() || self.places > MOST_DECIMAL_PLACES) => {
                Some(Type::Double)
            }
            precision => Some(Type::decimal(precision?, self.places as u8)),
        }
    }
}

fn digits(text: &str, mark: char, separator: char) -> Option<Digits> {
    let all_digits = |text: &str| text.bytes().all(|byte| byte.is_ascii_digit());
    let unsigned = text.strip_prefix(['-', '−']).unwrap_or(text);
    if ["nan", "inf", "infinity"].iter().any(|word| word.eq_ignore_ascii_case(unsigned)) {
        return Some(Digits { needs_float: true, ..Digits::default() });
    }
    let (number, exponent) = unsigned.split_once(['e', 'E']).map_or((unsigned, None), |(a, b)| (a, Some(b)));
    let (whole, fraction) = number.split_once(mark).unwrap_or((number, ""));
    let mut groups = whole.split(|next| next == separator || PLAIN_SEPARATORS.contains(&next));
    let first = groups.next()?;
    let count =
        groups.try_fold(first.len(), |count, group| (group.len() == 3 && all_digits(group)).then_some(count + 3))?;
    let is_grouped = count > first.len();
    if !all_digits(first)
        || !all_digits(fraction)
        || (fraction.is_empty() && (count == 0 || number.ends_with(mark)))
        || (first.starts_with('0') && count > 1)
        || (is_grouped && (!(1..=3).contains(&first.len()) || text.parse::<Ipv4Addr>().is_ok()))
    {
        return None;
    }
    // Without a sign or a point, something like 12E3 is more likely a code.
    if exponent.is_some_and(|power| power.parse::<i16>().is_err() || (fraction.is_empty() && all_digits(power))) {
        return None;
    }
    let loses_digits = || {
        let written: String = number.chars().filter(char::is_ascii_digit).collect();
        let (written, power) = (written.trim_start_matches('0'), exponent.and_then(|power| power.parse().ok()));
        let value: f64 = format!("{written}e{}", power.unwrap_or(0) - fraction.len() as i64).parse().unwrap_or(0.0);
        let written = written.trim_end_matches('0');
        let has_digits = |shown: String| shown.replace('.', "").starts_with(&format!("{written}e"));
        let places = written.len().saturating_sub(1).min(40);
        !(written.is_empty() || has_digits(format!("{value:e}")) || has_digits(format!("{value:.places$e}")))
    };
    let exceeds_float = (count + fraction.len() > 15 || exponent.is_some()) && loses_digits();
    Some(Digits { whole: count, places: fraction.len(), needs_float: exponent.is_some(), exceeds_float })
}

/// The type of a date or a timestamp that has its year written out, or has slashes or two digits in each part.
fn moment(text: &str, order: DateOrder) -> Option<Type> {
    if cell::iso_date(text.as_bytes()).is_some() {
        return Some(Type::Date);
    }
    let time_start =
        text.find(':').map(|colon| text[..colon].trim_end_matches(|last: char| last.is_ascii_digit()).len());
    let (date, time) = text.split_at(time_start.unwrap_or(text.len()));
    let numbers = date.split(|next: char| !next.is_ascii_digit()).filter(|number| !number.is_empty());
    let lengths: Vec<usize> = numbers.map(str::len).take(4).collect();
    let is_date = match lengths[..] {
        [4, 1..=2, 1..=2] | [1..=2, 1..=2, 4] | [1..=2, 4] => true,
        [1..=2, 1..=2, 2] => date.contains('/') || (lengths == [2; 3] && date.contains('.')),
        [1..=2, 2] => date.contains('-') && date.contains(char::is_alphabetic),
        _ => false,
    };
    if !is_date || text.len() > 48 || has_nanoseconds(time) {
        return None;
    }
    let ty = match time.trim_end_matches([' ', 'A', 'P', 'M', 'a', 'p', 'm']) {
        "" => Type::Date,
        time if time.bytes().all(|byte| byte.is_ascii_digit() || b":.".contains(&byte)) => Type::Timestamp,
        _ => Type::TimestampTz,
    };
    let reads = |order| {
        field::standard_date(text, Some(order))
            .is_ok_and(|date| scalar::parse_as(&date, ty, CastMode::Assignment).is_ok())
    };
    // A year of two digits could also come first, so such a date proves no order.
    let has_short_year = matches!(lengths[..], [1..=2, _, 2]);
    (reads(order) || (has_short_year && [DateOrder::Day, DateOrder::Month, DateOrder::Year].into_iter().any(reads)))
        .then_some(ty)
}

fn is_time(text: &str) -> bool {
    matches!(text.as_bytes(), [b'0'..=b'2', _, b':', _, _, b':', _, _, ..])
        && text[6..].bytes().all(|byte| byte.is_ascii_digit() || byte == b'.')
        && !has_nanoseconds(text)
        && scalar::parse(text, Type::Time).is_ok()
}

fn has_nanoseconds(time: &str) -> bool {
    let fraction = time.split_once('.').map_or("", |(_, fraction)| fraction);
    fraction.bytes().take_while(u8::is_ascii_digit).skip(6).any(|digit| digit != b'0')
}

/// The type that holds both of two kinds of moment.
fn later(a: Type, b: Type) -> Option<Type> {
    [Type::TimestampTz, Type::Timestamp, Type::Date].into_iter().find(|&ty| ty == a || ty == b)
}
