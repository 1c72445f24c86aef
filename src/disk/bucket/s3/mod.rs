//! The client for real S3 servers, built on the `object_store` crate.
//!
//! That crate signs the requests and parses the responses. It is always given the credentials
//! explicitly, because it would otherwise query a cloud instance's metadata service. Its own
//! retries are turned off, so that the retries in `link.rs` count every attempt.
//!
//! - `credentials` finds the access keys.
//! - `wire` is the HTTP client that `object_store` sends its requests through, and `connect` makes
//!   its connections.
//! - `line` tells a stuck request from one that is only on a slow uplink.
//! - `answers` classifies the server's error responses.

mod answers;
mod connect;
mod credentials;
mod line;
mod wire;

use std::collections::BTreeSet;
use std::error::Error;
use std::sync::{Arc, OnceLock};
use std::time::Duration;

use futures_util::TryStreamExt;
use futures_util::future::join_all;
use object_store::aws::{AmazonS3, AmazonS3Builder};
use object_store::list::{PaginatedListOptions, PaginatedListStore};
use object_store::path::Path;
use object_store::{
    GetOptions, ObjectStore, ObjectStoreExt, RetryConfig, StaticCredentialProvider,
};
use tokio::runtime::Runtime;

use self::answers::ServerTime;
use self::wire::{BucketRequestProgressTracker, HttpTransport};
use super::objects::{
    ListedObject, ObjectClient, ObjectReply, ObjectRequest, RequestError, RequestResult,
};
use crate::format::address::BucketAddress;
use crate::lock::Mutex;

/// A blocking client for one prefix in an S3 bucket.
pub(super) struct S3Client {
    address: BucketAddress,
    /// The `object_store` client. It is created on first use, and again after a refusal, because
    /// the credentials may have been updated.
    get_or_create_inner_client: Mutex<Option<AmazonS3>>,
    progress_tracker: Arc<BucketRequestProgressTracker>,
}

/// Returns the async runtime that all buckets share, starting it on first use.
fn shared_tokio_runtime() -> RequestResult<&'static Runtime> {
    static RUNTIME: OnceLock<std::io::Result<Runtime>> = OnceLock::new();
    let start = || {
        let mut builder = tokio::runtime::Builder::new_multi_thread();
        let cores = crate::machine::core_count();
        builder
            .worker_threads(cores.min(8))
            .thread_name("bucket-io");
        builder.enable_all().build()
    };
    let runtime = RUNTIME.get_or_init(start).as_ref();
    runtime.map_err(|cause| RequestError::Refused(format!("its threads cannot start: {cause}")))
}

/// Logs a warning, once for each server, if `address` uses plain HTTP to another machine.
fn warn_if_remote_without_tls(address: &BucketAddress) {
    static WARNED: std::sync::LazyLock<Mutex<BTreeSet<String>>> =
        std::sync::LazyLock::new(Mutex::default);
    let site = address.host_and_port();
    if address.is_remote_without_tls() && WARNED.lock().insert(site.clone()) {
        log::warn!(
            "{site} is reached over plain HTTP, so the network can read and change what is sent; \
             use https://, or make the store with --encrypt"
        );
    }
}

impl S3Client {
    pub fn new(address: BucketAddress) -> Self {
        Self {
            address,
            get_or_create_inner_client: Mutex::default(),
            progress_tracker: Arc::default(),
        }
    }

    /// Returns the `object_store` client, loading the credentials and creating it if necessary.
    fn get_or_create_inner_client(&self) -> RequestResult<AmazonS3> {
        if let Some(client) = self.get_or_create_inner_client.lock().clone() {
            return Ok(client);
        }
        let address = &self.address;
        let keys = credentials::find_credentials(address.profile.as_deref())
            .map_err(RequestError::Refused)?;
        warn_if_remote_without_tls(address);
        let builder = AmazonS3Builder::new()
            .with_credentials(Arc::new(StaticCredentialProvider::new(keys)))
            .with_http_connector(HttpTransport::new(
                address.is_plain_http(),
                self.progress_tracker.clone(),
            )?)
            .with_retry(RetryConfig {
                max_retries: 0,
                ..RetryConfig::default()
            })
            .with_bucket_name(&address.bucket)
            .with_region(&address.region)
            // Signing the body lets the server detect changes to it. That is unnecessary over TLS
            // or loopback.
            .with_unsigned_payload(!address.is_remote_without_tls())
            .with_disable_bulk_delete(true);
        // Amazon's wildcard certificate covers a bucket's name as part of the host name only if
        // that name is a single DNS label. Any other name must go in the URL's path.
        let is_dns_label = address
            .bucket
            .bytes()
            .all(|byte| matches!(byte, b'a'..=b'z' | b'0'..=b'9' | b'-'));
        let builder = match (&address.endpoint, address.virtual_hosted_style_url()) {
            (Some(_), Some(url)) => builder
                .with_endpoint(url.as_str().trim_end_matches('/'))
                .with_virtual_hosted_style_request(true),
            (Some(url), None) => builder.with_endpoint(url.as_str()),
            (None, _) => builder.with_virtual_hosted_style_request(
                address.is_virtual_hosted.unwrap_or(is_dns_label),
            ),
        };
        let client = builder
            .build()
            .map_err(|error| RequestError::Refused(error.to_string()))?;
        *self.get_or_create_inner_client.lock() = Some(client.clone());
        Ok(client)
    }

    /// Sends one request, without retries.
    async fn send_one(
        &self,
        client: &AmazonS3,
        request: ObjectRequest,
    ) -> object_store::Result<ObjectReply> {
        let path = |key: &str| Path::parse(format!("{}{key}", self.address.prefix));
        let mut reply = ObjectReply::default();
        match request {
            ObjectRequest::Put(key, body) => {
                drop(client.put(&path(&key)?, body.into_iter().collect()).await?)
            }
            ObjectRequest::Delete(key) => client.delete(&path(&key)?).await?,
            ObjectRequest::Get(key, range) => {
                let options = GetOptions::new().with_range(range);
                let found = client.get_opts(&path(&key)?, options).await?;
                reply.body = found.into_stream().try_collect().await?;
            }
            ObjectRequest::List { prefix, page } => return self.list(client, &prefix, page).await,
        }
        Ok(reply)
    }

    /// Requests one page of the objects and folders whose keys start with `prefix`.
    async fn list(
        &self,
        client: &AmazonS3,
        prefix: &str,
        page_token: Option<String>,
    ) -> object_store::Result<ObjectReply> {
        let prefix = format!("{}{prefix}", self.address.prefix);
        let options = PaginatedListOptions {
            delimiter: Some("/".into()),
            page_token,
            ..PaginatedListOptions::default()
        };
        let page = client.list_paginated(Some(&prefix), options).await?;
        let now = ServerTime::unix_seconds_or_local_clock(&page.result.extensions);
        let objects = page.result.objects.into_iter().map(|object| {
            let age = now.saturating_sub(object.last_modified.timestamp());
            (object.location, "", object.size, age.max(0) as u64)
        });
        let folders = page
            .result
            .common_prefixes
            .into_iter()
            .map(|folder| (folder, "/", 0, 0));
        // Some tools create an object whose key is the folder's own prefix. `object_store` strips
        // its trailing slash, so it fails the prefix test and is dropped.
        let listed = objects
            .chain(folders)
            .filter_map(|(path, slash, len, age)| {
                let path = Some(path.as_ref()).filter(|path| path.starts_with(&prefix))?;
                Some(ListedObject {
                    key: format!("{}{slash}", &path[self.address.prefix.len()..]),
                    len,
                    age: Duration::from_secs(age),
                })
            });
        Ok(ObjectReply {
            body: Vec::new(),
            listed: listed.collect(),
            next_page: page.page_token.filter(|token| !token.is_empty()),
        })
    }
}

/// Converts an error from `object_store` into ours. The [`HttpTransport`] has already classified
/// every failure of the network or the server, so any other error means that `object_store` could
/// not parse the response.
fn to_request_error(error: &object_store::Error) -> RequestError {
    let first: &(dyn Error + 'static) = error;
    let mut causes = std::iter::successors(Some(first), |&cause| cause.source());
    let classified = causes
        .find_map(|cause| cause.downcast_ref::<RequestError>())
        .cloned();
    classified
        .unwrap_or_else(|| RequestError::Transient(format!("its answer is not S3's: {error}")))
}

impl ObjectClient for S3Client {
    fn check_ready(&self) -> RequestResult<()> {
        self.get_or_create_inner_client().map(drop)
    }

    fn send(&self, requests: Vec<ObjectRequest>) -> Vec<RequestResult<ObjectReply>> {
        let (client, runtime) = match self
            .get_or_create_inner_client()
            .and_then(|client| Ok((client, shared_tokio_runtime()?)))
        {
            Ok(both) => both,
            Err(fault) => return requests.iter().map(|_| Err(fault.clone())).collect(),
        };
        let answers = requests
            .into_iter()
            .map(|request| self.send_one(&client, request));
        let run = || runtime.block_on(join_all(answers));
        // Tokio forbids blocking on a runtime from inside another runtime, so such a caller blocks
        // on a temporary thread.
        let answers = match tokio::runtime::Handle::try_current() {
            Ok(_) => {
                std::thread::scope(|scope| scope.spawn(run).join().expect("no request panics"))
            }
            Err(_) => run(),
        };
        let answers = answers
            .into_iter()
            .map(|result| result.map_err(|error| to_request_error(&error)));
        let answers: Vec<_> = answers.collect();
        if answers
            .iter()
            .any(|result| matches!(result, Err(RequestError::Refused(_))))
        {
            self.get_or_create_inner_client.lock().take();
        }
        answers
    }

    fn capacity(&self) -> u64 {
        self.address.size
    }

    fn pause(&self, time: Duration) {
        std::thread::sleep(time.mul_f64(rand::random_range(0.5..1.0)));
    }

    fn now(&self) -> Duration {
        self.progress_tracker.time_since_creation()
    }

    fn time_without_progress(&self) -> Duration {
        self.progress_tracker.time_without_progress()
    }
}
