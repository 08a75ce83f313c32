//! One file on a web server, read by ranges if the server can do that.
//!
//! A redirect is followed only within the same scheme, host and port, so an address that was allowed leads nowhere else.

use std::io::Write;
use std::sync::Arc;

use reqwest::header::{CONTENT_RANGE, DATE, ETAG, LAST_MODIFIED, RANGE};
use reqwest::{Client, Response, StatusCode, redirect};
use url::Url;

use super::Request;
use crate::{DfsError, unique_id};

const MOST_REDIRECTS: usize = 5;

pub struct WebFile {
    pub size: u64,
    /// What the server says changes with the contents. If it says nothing, this is never the same twice.
    pub version: String,
    /// Whether the server sent the whole file, which is then to be read from the copy.
    pub is_copied: bool,
    validator: Option<String>,
    server: Arc<Server>,
}

struct Server {
    client: Client,
    url: Url,
    origin: String,
}

impl WebFile {
    /// `None` if there is no such file. A server that ignores ranges has its answer written to `copy`.
    pub fn open(address: &str, copy: &mut dyn Write) -> Result<Option<WebFile>, DfsError> {
        let server = Arc::new(Server::new(address)?);
        let response = server.get(0, 1)?;
        let (validator, status) = (validator(&response), response.status());
        // Dates count seconds, so a file that changed within this one could change again and keep its date.
        let modified = response.headers().get(LAST_MODIFIED);
        let is_settled = modified.is_none() || modified != response.headers().get(DATE);
        let size = match status {
            StatusCode::NOT_FOUND | StatusCode::GONE => return Ok(None),
            StatusCode::RANGE_NOT_SATISFIABLE => 0,
            StatusCode::PARTIAL_CONTENT => {
                content_range(&response).ok_or_else(|| server.failed("the server does not give the file's size"))?.1
            }
            StatusCode::OK => server.receive(response, copy)?,
            _ => return Err(server.refusal(&response)),
        };
        let version = validator.clone().filter(|_| is_settled).unwrap_or_else(|| unique_id().to_string());
        Ok(Some(WebFile { size, version, is_copied: status == StatusCode::OK, validator, server }))
    }

    pub fn read(&self, offset: u64, mut buffer: &mut [u8]) -> Result<(), DfsError> {
        let length = buffer.len() as u64;
        let response = self.server.get(offset, length)?;
        if response.status() != StatusCode::PARTIAL_CONTENT {
            return Err(self.server.refusal(&response));
        } else if validator(&response) != self.validator || content_range(&response) != Some((offset, self.size)) {
            return Err(self.server.failed("it changed while it was being read"));
        } else if self.server.receive(response, &mut buffer)? != length {
            return Err(self.server.failed("the server sent too few bytes"));
        }
        Ok(())
    }
}

impl Server {
    fn new(address: &str) -> Result<Server, DfsError> {
        let bad = |reason: String| DfsError::BadLocation(format!("the address is not valid: {reason}"));
        let url = Url::parse(address).map_err(|error| bad(error.to_string()))?;
        super::choose_cryptography();
        let origin = url.origin();
        let policy = redirect::Policy::custom(move |attempt| {
            let stays = attempt.url().origin() == origin && attempt.previous().len() <= MOST_REDIRECTS;
            if stays { attempt.follow() } else { attempt.stop() }
        });
        let client = Client::builder().redirect(policy).build().map_err(|error| bad(error.to_string()))?;
        Ok(Server { client, origin: url.origin().ascii_serialization(), url })
    }

    fn get(&self, offset: u64, length: u64) -> Result<Response, DfsError> {
        let range = format!("bytes={offset}-{}", offset + length.max(1) - 1);
        let request = self.client.get(self.url.clone()).header(RANGE, range);
        self.request().run(async move { request.send().await })?.map_err(|error| self.unreachable(error))
    }

    /// Copies the body, and counts its bytes. Each piece has its own time limit.
    fn receive(&self, response: Response, out: &mut dyn Write) -> Result<u64, DfsError> {
        let (mut size, mut response) = (0, Some(response));
        while let Some(mut open) = response.take() {
            let (piece, open) = self.request().run(async move { (open.chunk().await, open) })?;
            if let Some(piece) = piece.map_err(|error| self.unreachable(error))? {
                out.write_all(&piece).map_err(|error| self.failed(&format!("its bytes cannot be kept: {error}")))?;
                (size, response) = (size + piece.len() as u64, Some(open));
            }
        }
        Ok(size)
    }

    fn request(&self) -> Request<'_> {
        Request { action: "fetch", location: &self.origin, name: self.url.path().trim_start_matches('/'), bytes: 0 }
    }

    fn refusal(&self, response: &Response) -> DfsError {
        let hint =
            if response.status().is_redirection() { ", which leads to another server; give that address" } else { "" };
        self.failed(&format!("the server answered {}{hint}", response.status()))
    }

    fn failed(&self, reason: &str) -> DfsError {
        self.request().failed(reason.to_owned())
    }

    /// The address is left out, because its query may hold a key.
    fn unreachable(&self, error: reqwest::Error) -> DfsError {
        let error: &dyn std::error::Error = &error.without_url();
        let cause = std::iter::successors(Some(error), |&error| error.source()).last().unwrap_or(error);
        self.request().unreachable(cause.to_string())
    }
}

fn validator(response: &Response) -> Option<String> {
    let headers = response.headers();
    Some(headers.get(ETAG).or_else(|| headers.get(LAST_MODIFIED))?.to_str().ok()?.to_owned())
}

/// Where the part starts, and the size of the whole.
fn content_range(response: &Response) -> Option<(u64, u64)> {
    let (part, size) = response.headers().get(CONTENT_RANGE)?.to_str().ok()?.strip_prefix("bytes ")?.split_once('/')?;
    Some((part.split_once('-')?.0.parse().ok()?, size.parse().ok()?))
}
