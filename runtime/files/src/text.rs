//! Turns a text file's bytes into UTF-8. An encoding is taken from a byte-order mark, from the zero bytes of UTF-16 or
//! from the user. Text with none that is not UTF-8 is taken for Windows-1252, if it looks Western.

use std::borrow::Cow;
use std::io::{self, BufRead, Read};

use encoding_rs::{Decoder, DecoderResult, Encoding, UTF_8, UTF_16BE, UTF_16LE, WINDOWS_1252};

use crate::Notices;
use crate::target::Target;

/// Enough of the start of a file to tell its encoding.
pub(crate) const HEAD_BYTES: usize = 512;

/// Stands for bytes that the file's encoding does not allow. It is never valid in UTF-8, so validation finds the place.
const MALFORMED: u8 = 0xff;

#[derive(Clone, Debug, PartialEq, Eq, thiserror::Error)]
#[error("line {line} is not valid {encoding} text; save the file as UTF-8")]
pub struct TextError {
    pub line: u64,
    pub encoding: &'static str,
}

/// The text of a whole file in UTF-8 or UTF-16, without its byte-order mark.
pub fn decode_text(bytes: &[u8]) -> Result<Cow<'_, str>, TextError> {
    let (encoding, mark) = detect(bytes, None);
    let error = |valid: &[u8]| TextError { line: 1 + line_breaks(valid), encoding: encoding.name() };
    let bytes = &bytes[mark..];
    if encoding == UTF_8 {
        return str::from_utf8(bytes).map(Cow::Borrowed).map_err(|invalid| error(&bytes[..invalid.valid_up_to()]));
    }
    let mut text = Vec::new();
    transcode(&mut encoding.new_decoder_without_bom_handling(), bytes, true, &mut text);
    let text = String::from_utf8(text);
    text.map(Cow::Owned).map_err(|invalid| error(&invalid.as_bytes()[..invalid.utf8_error().valid_up_to()]))
}

/// Streams text in another encoding as UTF-8 that has yet to be validated.
pub(crate) struct Transcoder<R> {
    input: R,
    decoder: Decoder,
    ready: io::Cursor<Vec<u8>>,
    finished: bool,
}

impl<R: Read> Transcoder<R> {
    pub fn new(input: R, encoding: &'static Encoding) -> Transcoder<R> {
        let decoder = encoding.new_decoder_without_bom_handling();
        Transcoder { input, decoder, ready: io::Cursor::default(), finished: false }
    }
}

impl<R: Read> Read for Transcoder<R> {
    fn read(&mut self, buffer: &mut [u8]) -> io::Result<usize> {
        while self.ready.fill_buf()?.is_empty() && !self.finished {
            let (mut raw, mut text) = (Vec::new(), Vec::new());
            self.finished = self.input.by_ref().take(1 << 16).read_to_end(&mut raw)? == 0;
            transcode(&mut self.decoder, &raw, self.finished, &mut text);
            self.ready = io::Cursor::new(text);
        }
        self.ready.read(buffer)
    }
}

/// The text, if it is plausible as Windows-1252. Other alphabets' code pages give long runs of bytes past ASCII.
fn western(bytes: &[u8]) -> Option<String> {
    let has_run = bytes.split(u8::is_ascii).any(|run| run.len() > 3);
    let text = WINDOWS_1252.decode_without_bom_handling(bytes).0;
    (!has_run && !text.contains(|letter| ('\u{80}'..='\u{9f}').contains(&letter))).then(|| text.into_owned())
}

/// Text as it is if it is UTF-8, and otherwise as Windows-1252 if that is allowed and plausible. The user is told.
pub(crate) fn of_value<'a>(bytes: &'a [u8], target: &Target, notices: &Notices) -> Result<Cow<'a, str>, &'static str> {
    if let Ok(text) = str::from_utf8(bytes) {
        return Ok(Cow::Borrowed(text));
    }
    let text = western(bytes).filter(|_| target.may_be_western).ok_or(
        "the text is not in the file's encoding; if the file has another, name it, as in \
         WITH (encoding = 'windows-1252')",
    )?;
    notices.remark(format!(
        "{} is not UTF-8, and was read as Windows-1252; WITH (encoding = '...') names the encoding",
        target.file.path
    ));
    Ok(Cow::Owned(text))
}

/// Text for a name or a message, whatever its encoding.
pub(crate) fn lenient(bytes: &[u8]) -> Cow<'_, str> {
    str::from_utf8(bytes).map_or_else(|_| WINDOWS_1252.decode_without_bom_handling(bytes).0, Cow::Borrowed)
}

/// The number of line ends: LF, CRLF or CR.
pub(crate) fn line_breaks(text: &[u8]) -> u64 {
    let lone_returns = memchr::memchr_iter(b'\r', text).filter(|&at| text.get(at + 1) != Some(&b'\n'));
    (memchr::memchr_iter(b'\n', text).count() + lone_returns.count()) as u64
}

/// The encoding, and the length of the byte-order mark. A mark overrides what was declared.
pub(crate) fn detect(bytes: &[u8], declared: Option<&'static Encoding>) -> (&'static Encoding, usize) {
    if let Some(marked) = Encoding::for_bom(bytes) {
        return marked;
    }
    // In UTF-16, delimiters, digits and line ends each have a zero byte, which other text never has.
    let units = bytes[..bytes.len().min(HEAD_BYTES)].as_chunks::<2>().0;
    let zeros = |half: usize| units.iter().filter(|unit| unit[half] == 0 && unit[1 - half] != 0).count();
    let shows = |half: usize| zeros(half) > 2 * zeros(1 - half) && 8 * zeros(half) > units.len().max(8);
    let encoding = match declared {
        Some(declared) if declared != UTF_16LE => declared,
        _ if shows(0) => UTF_16BE,
        _ if shows(1) => UTF_16LE,
        _ => declared.unwrap_or(UTF_8),
    };
    (encoding, 0)
}

fn transcode(decoder: &mut Decoder, mut input: &[u8], last: bool, text: &mut Vec<u8>) {
    let mut buffer = [0; 8192];
    loop {
        let (result, read, written) = decoder.decode_to_utf8_without_replacement(input, &mut buffer, last);
        text.extend_from_slice(&buffer[..written]);
        input = &input[read..];
        match result {
            DecoderResult::InputEmpty => return,
            DecoderResult::OutputFull => {}
            DecoderResult::Malformed(..) => text.push(MALFORMED),
        }
    }
}
