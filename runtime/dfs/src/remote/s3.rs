//! Write-once files on S3, or on any server that speaks its protocol and honours `If-None-Match: *`.
//!
//! The endpoint and the keys are always given, by the location or the environment. Nothing else is ever asked for them.

use std::error::Error as _;
use std::ops::Range;
use std::sync::Arc;

use object_store::aws::{AmazonS3, AmazonS3Builder};
use object_store::path::Path;
use object_store::{ClientOptions, Error, ObjectMeta, ObjectStore, ObjectStoreExt, PutMode, RetryConfig};
use url::Url;

use super::Request;
use crate::{Bytes, DfsError, FileInfo, FileSystem, Location, check_range};

/// Each setting's name in a location's query, and the variables that give it otherwise.
const ENDPOINT: Setting = ("endpoint", &["AWS_ENDPOINT_URL_S3", "AWS_ENDPOINT_URL", "AWS_ENDPOINT"]);
const REGION: Setting = ("region", &["AWS_REGION", "AWS_DEFAULT_REGION"]);
const KEY_ID: Setting = ("access_key_id", &["AWS_ACCESS_KEY_ID"]);
const SECRET: Setting = ("secret_access_key", &["AWS_SECRET_ACCESS_KEY"]);
const TOKEN: Setting = ("session_token", &["AWS_SESSION_TOKEN"]);

type Setting = (&'static str, &'static [&'static str]);

pub struct S3 {
    client: Arc<AmazonS3>,
    location: String,
    root: Path,
}

impl S3 {
    pub fn new(url: &Url, variable: impl Fn(&str) -> Option<String>) -> Result<S3, DfsError> {
        let location = Location::S3(url.clone()).to_string();
        let bad = |reason: String| DfsError::BadLocation(format!("cannot use {location}: {reason}"));
        let known = [ENDPOINT, REGION, KEY_ID, SECRET, TOKEN].map(|(name, _)| name);
        if url.query_pairs().any(|(name, _)| !known.contains(&&*name)) {
            return Err(bad(format!("it has a setting other than {}", known.join(", "))));
        }
        let setting = |(name, variables): Setting| {
            let given = url.query_pairs().find(|(key, _)| key == name).map(|(_, value)| value.into_owned());
            given.into_iter().chain(variables.iter().filter_map(|name| variable(name))).find(|value| !value.is_empty())
        };
        let (Some(key_id), Some(secret)) = (setting(KEY_ID), setting(SECRET)) else {
            return Err(bad("there are no credentials; set AWS_ACCESS_KEY_ID and AWS_SECRET_ACCESS_KEY".to_owned()));
        };
        let is_web_address = |text: &String| Url::parse(text).is_ok_and(|url| matches!(url.scheme(), "http" | "https"));
        let endpoint = setting(ENDPOINT).filter(is_web_address).ok_or_else(|| {
            bad("there is no endpoint; set AWS_ENDPOINT_URL, such as to https://s3.eu-west-1.amazonaws.com".to_owned())
        })?;
        super::choose_cryptography();
        let mut builder = AmazonS3Builder::new()
            .with_client_options(ClientOptions::new().with_timeout_disabled().with_allow_http(true))
            .with_bucket_name(url.host_str().unwrap_or_default())
            .with_endpoint(endpoint)
            .with_region(setting(REGION).unwrap_or_else(|| "us-east-1".to_owned()))
            .with_access_key_id(key_id)
            .with_secret_access_key(secret)
            .with_disable_bulk_delete(true)
            // A create that the client repeated unseen would look like another writer's.
            .with_retry(RetryConfig { max_retries: 0, ..RetryConfig::default() });
        if let Some(token) = setting(TOKEN) {
            builder = builder.with_token(token);
        }
        let client = Arc::new(builder.build().map_err(|error| bad(error.to_string()))?);
        let root = Path::from_url_path(url.path()).map_err(|error| bad(error.to_string()))?;
        Ok(S3 { client, location, root })
    }

    /// Runs the request that `make` builds from the client and the object's key.
    fn ask<T: Send + 'static, F: Future<Output = Result<T, Error>> + Send + 'static>(
        &self,
        action: &'static str,
        name: &str,
        bytes: u64,
        make: impl FnOnce(Arc<AmazonS3>, Path) -> F,
    ) -> Result<T, DfsError> {
        let request = Request { action, location: &self.location, name, bytes };
        let key = Path::parse(format!("{}/{name}", self.root)).map_err(|error| request.failed(error.to_string()))?;
        request.run(make(self.client.clone(), key))?.map_err(|error| classify(request, &error))
    }
}

impl FileSystem for S3 {
    fn create(&self, name: &str, contents: Bytes) -> Result<(), DfsError> {
        self.ask("write", name, contents.len() as u64, |client, key| async move {
            client.put_opts(&key, contents.into(), PutMode::Create.into()).await.map(drop)
        })
    }

    fn read(&self, name: &str, range: Range<u64>) -> Result<Bytes, DfsError> {
        let (owned, length) = (name.to_owned(), range.end.saturating_sub(range.start));
        self.ask("read", name, length, |client, key| async move {
            match client.get_range(&key, range.clone()).await {
                Ok(bytes) if bytes.len() as u64 == length => Ok(Ok(bytes)),
                // Servers differ in how they answer for a range that is empty or past the end.
                outcome => match check_range(&owned, client.head(&key).await?.size, &range) {
                    Ok(()) if length > 0 => outcome.map(Ok),
                    checked => Ok(checked.map(|()| Bytes::new())),
                },
            }
        })?
    }

    fn read_all(&self, name: &str) -> Result<Bytes, DfsError> {
        self.ask("read", name, 0, |client, key| async move { client.get(&key).await?.bytes().await })
    }

    fn list(&self, folder: &str) -> Result<Vec<FileInfo>, DfsError> {
        Ok(self.versions(folder)?.into_iter().map(|(file, _)| file).collect())
    }

    fn version(&self, name: &str) -> Result<Option<(u64, String)>, DfsError> {
        match self.ask("read", name, 0, |client, key| async move { client.head(&key).await }) {
            Err(DfsError::Missing(_)) => Ok(None),
            outcome => outcome.map(|object| Some((object.size, version(&object)))),
        }
    }

    fn versions(&self, folder: &str) -> Result<Vec<(FileInfo, String)>, DfsError> {
        let found = self.ask("list", folder, 0, |client, key| async move {
            let mut found = client.list_with_delimiter(Some(&key)).await?;
            // Consoles make a folder as an empty object with its name.
            found.objects.retain(|object| object.location != key);
            Ok(found)
        })?;
        let name = |key: &Path| format!("{folder}{}", key.filename().unwrap_or_default());
        let files = found
            .objects
            .iter()
            .map(|object| (FileInfo { name: name(&object.location), size: object.size }, version(object)));
        let folders =
            found.common_prefixes.iter().map(|key| (FileInfo { name: name(key) + "/", size: 0 }, String::new()));
        let mut listed: Vec<_> = files.chain(folders).collect();
        listed.sort_unstable_by(|a, b| a.0.name.cmp(&b.0.name));
        Ok(listed)
    }

    fn delete(&self, name: &str) -> Result<(), DfsError> {
        match self.ask("delete", name, 0, |client, key| async move { client.delete(&key).await }) {
            Err(DfsError::Missing(_)) => Ok(()),
            outcome => outcome,
        }
    }
}

fn version(object: &ObjectMeta) -> String {
    object.e_tag.as_ref().map_or_else(|| object.last_modified.to_string(), |tag| tag.trim_matches('"').to_owned())
}

fn classify(request: Request<'_>, error: &Error) -> DfsError {
    let cause = std::iter::successors(error.source(), |&cause| cause.source()).last();
    let reason = cause.map_or_else(|| error.to_string(), ToString::to_string).replace('\n', " ");
    match error {
        _ if reason.contains("NoSuchBucket") => request.failed("the bucket does not exist".to_owned()),
        Error::AlreadyExists { .. } | Error::Precondition { .. } => DfsError::Exists(request.name.to_owned()),
        Error::NotFound { .. } if request.action != "write" => DfsError::Missing(request.name.to_owned()),
        Error::Generic { .. } => request.unreachable(reason),
        _ => request.failed(reason),
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn missing_settings_are_named_and_keys_are_not_shown() {
        let refusal = |url| S3::new(&Url::parse(url).unwrap(), |_| None).err().unwrap().to_string();
        assert!(refusal("s3://bucket/db?endpoint=http://127.0.0.1:1").contains("there are no credentials"));
        let message = refusal("s3://bucket/db?access_key_id=a&secret_access_key=hidden");
        assert!(message.starts_with("cannot use s3://bucket/db: there is no endpoint"), "{message}");
        assert!(refusal("s3://bucket/db?colour=blue").contains("a setting other than"));
    }
}
