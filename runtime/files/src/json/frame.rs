//! Finds the text of each record of a JSON file without parsing it, so that only one is in memory at a time.

use std::io::{BufRead, BufReader, Read};

use crate::input::{MAX_RECORD_BYTES, Stream};
use crate::lines::too_long;
use crate::{FileError, Place, SourceFile};

pub struct Framer<'a> {
    file: &'a SourceFile,
    input: BufReader<Stream>,
    state: State,
    record: Vec<u8>,
    /// The line that the record starts on, and the one that the input is at.
    record_line: u64,
    line: u64,
}

#[derive(Clone, Copy, PartialEq, Eq)]
enum State {
    /// Each line is a record.
    Lines,
    /// Outside any array.
    Top,
    /// In an array, after its bracket, a record or a comma.
    Opened,
    AfterRecord,
    AfterComma,
}

impl<'a> Framer<'a> {
    pub fn new(file: &'a SourceFile, input: Stream, line: u64, is_lines: bool) -> Framer<'a> {
        let (input, state) =
            (BufReader::with_capacity(1 << 16, input), if is_lines { State::Lines } else { State::Top });
        Framer { file, input, state, record: Vec::new(), record_line: line, line }
    }

    pub fn record(&self) -> &[u8] {
        &self.record
    }

    pub fn record_line(&self) -> u64 {
        self.record_line
    }

    pub fn next(&mut self) -> Result<bool, FileError> {
        if self.state == State::Lines {
            return self.next_line();
        }
        loop {
            let next = self.input.fill_buf().map_err(FileError::reading(self.file.name()))?.first().copied();
            self.state = match (self.state, next) {
                (State::Top, None) => return Ok(false),
                (_, None) => return Err(self.error("the file ends inside an array; is it cut short?")),
                (state, Some(b' ' | b'\t' | b'\r' | b'\n')) => state,
                (State::Top, Some(b'[')) => State::Opened,
                (State::Opened | State::AfterRecord, Some(b']')) => State::Top,
                (State::AfterRecord, Some(b',')) => State::AfterComma,
                (State::AfterRecord, _) => return Err(self.error("expected `,` or `]` after an object")),
                (state, Some(b'{')) => {
                    self.state = if state == State::Top { state } else { State::AfterRecord };
                    return self.read_object().map(|()| true);
                }
                (State::AfterComma, Some(b']')) => return Err(self.error("JSON allows no comma before `]`")),
                (_, Some(b'/' | b'#')) => return Err(self.error("JSON allows no comments")),
                _ => return Err(self.error("expected a JSON object, since each row is one")),
            };
            self.line += u64::from(next == Some(b'\n'));
            self.input.consume(1);
        }
    }

    fn next_line(&mut self) -> Result<bool, FileError> {
        loop {
            self.record.clear();
            let read = self.input.by_ref().take(MAX_RECORD_BYTES as u64).read_until(b'\n', &mut self.record);
            match read.map_err(FileError::reading(self.file.name()))? {
                0 => return Ok(false),
                MAX_RECORD_BYTES => return Err(too_long(self.file, self.line)),
                _ => (self.record_line, self.line) = (self.line, self.line + 1),
            }
            if !self.record.trim_ascii().is_empty() {
                return Ok(true);
            }
        }
    }

    fn read_object(&mut self) -> Result<(), FileError> {
        self.record.clear();
        self.record_line = self.line;
        let (mut depth, mut in_string, mut is_escaped) = (0usize, false, false);
        while self.record.len() < MAX_RECORD_BYTES {
            let text = self.input.fill_buf().map_err(FileError::reading(self.file.name()))?;
            let last = text.iter().position(|&byte| {
                match byte {
                    _ if is_escaped => is_escaped = false,
                    b'\\' => is_escaped = in_string,
                    b'"' => in_string = !in_string,
                    b'\n' => self.line += 1,
                    b'{' if !in_string => depth += 1,
                    b'}' if !in_string => depth -= 1,
                    _ => {}
                }
                depth == 0
            });
            let length = last.map_or(text.len(), |last| last + 1);
            self.record.extend_from_slice(&text[..length]);
            self.input.consume(length);
            if last.is_some() {
                return Ok(());
            } else if length == 0 {
                let message = "this object is never closed; is the file cut short?";
                return Err(Place::line(self.record_line).error(self.file.name(), message));
            }
        }
        Err(too_long(self.file, self.record_line))
    }

    fn error(&self, message: &str) -> FileError {
        Place::line(self.line).error(self.file.name(), message)
    }
}
