//! The HTTP client under `object_store`, and what each failure means.
//!
//! It follows no redirect and uses no proxy, so it contacts the endpoint alone. A request is given
//! up when it stops making headway, not after a fixed time. Of an error's body only the code is
//! kept, since the rest can repeat the credentials.

use std::error::Error;
use std::sync::atomic::{AtomicU64, Ordering::Relaxed};
use std::sync::{Arc, OnceLock};
use std::time::{Duration, Instant};

use bytes::Bytes;
use http::{Extensions, HeaderMap, Method, StatusCode};
use http_body::Frame;
use http_body_util::{BodyExt, StreamBody};
use object_store::ClientOptions;
use object_store::client::{
    HttpClient, HttpConnector, HttpError, HttpErrorKind, HttpRequest, HttpResponse,
    HttpResponseBody, HttpService,
};

use super::objects::{Answer, Fault};

/// How long a request may make no headway. One that sends gets a second more for each MiB, since
/// its last bytes wait in buffers and the server has to store them.
const QUIET: Duration = Duration::from_secs(6);
/// The bounds on an answer that never ends.
const LONGEST: Duration = Duration::from_secs(20 * 60);
const LARGEST_BODY: usize = 128 << 20;

/// When a transfer last made headway.
#[derive(Debug)]
pub(super) struct Pulse {
    began: Instant,
    millis: AtomicU64,
}

impl Default for Pulse {
    fn default() -> Self {
        let (began, millis) = (Instant::now(), AtomicU64::new(0));
        Self { began, millis }
    }
}

impl Pulse {
    pub fn now(&self) -> Duration {
        self.began.elapsed()
    }

    pub fn silence(&self) -> Duration {
        (self.now()).saturating_sub(Duration::from_millis(self.millis.load(Relaxed)))
    }

    fn beat(&self) {
        self.millis.store(self.now().as_millis() as u64, Relaxed);
    }
}

/// The `Date` of an answer.
#[derive(Clone, Copy)]
pub(super) struct ServerTime(i64);

impl ServerTime {
    fn of(headers: &HeaderMap) -> Option<Self> {
        let text = headers.get(http::header::DATE)?.to_str().ok()?;
        let time = jiff::fmt::rfc2822::DateTimeParser::new().parse_timestamp(text);
        Some(Self(time.ok()?.as_second()))
    }

    /// Since 1970, by this machine's clock if the server gave none.
    pub fn seconds(extensions: &Extensions) -> i64 {
        (extensions.get::<Self>()).map_or_else(|| jiff::Timestamp::now().as_second(), |it| it.0)
    }
}

#[derive(Clone, Debug)]
pub(super) struct Wire {
    client: reqwest::Client,
    /// That of the bucket, which all its requests share.
    pulse: Arc<Pulse>,
}

impl Wire {
    pub fn new(is_plain: bool, pulse: Arc<Pulse>) -> Answer<Self> {
        static CLIENTS: [OnceLock<reqwest::Client>; 2] = [const { OnceLock::new() }; 2];
        let shared = &CLIENTS[usize::from(is_plain)];
        let client = match shared.get() {
            Some(client) => client.clone(),
            None => new_client(is_plain).map_err(Fault::Refused)?,
        };
        let client = shared.get_or_init(|| client).clone();
        Ok(Self { client, pulse })
    }

    async fn exchange(&self, request: HttpRequest, own: Arc<Pulse>) -> Answer<HttpResponse> {
        let is_listing = (request.uri().query()).is_some_and(|it| it.contains("list-type="));
        let (method, (sending, shared)) =
            (request.method().clone(), (own.clone(), self.pulse.clone()));
        // A small body fits the socket's buffer whether or not anyone listens.
        let mut sent = 0;
        let request = request.map(|body| {
            reqwest::Body::wrap(body.map_frame(move |frame| {
                sending.beat();
                if sent > 0 {
                    shared.beat();
                }
                sent += frame.data_ref().map_or(0, Bytes::len);
                frame
            }))
        });
        let request = reqwest::Request::try_from(request).map_err(|it| broken(&it))?;
        let mut response = self
            .client
            .execute(request)
            .await
            .map_err(|it| broken(&it))?;
        let (status, headers) = (response.status(), response.headers().clone());
        let (mut body, mut len) = (Vec::new(), 0);
        while let Some(bytes) = response.chunk().await.map_err(|it| broken(&it))? {
            len += bytes.len();
            if len > LARGEST_BODY {
                return Err(Fault::Passing("its answer is too long".to_owned()));
            }
            own.beat();
            if status.is_success() {
                self.pulse.beat();
            }
            body.push(bytes);
        }
        let fault =
            (!status.is_success()).then(|| judge(&method, status, &headers, &body.concat()));
        if matches!(fault, None | Some(Fault::Absent)) {
            self.pulse.beat();
        }
        fault.map_or(Ok(()), Err)?;
        if is_listing && !is_a_listing(&String::from_utf8_lossy(&body.concat())) {
            return Err(Fault::Passing(
                "its answer is not a whole listing".to_owned(),
            ));
        }
        let frames = body.into_iter().map(|it| Ok(Frame::data(it)));
        let body = StreamBody::new(futures_util::stream::iter(frames));
        let mut answer = HttpResponse::new(HttpResponseBody::new(body));
        if let Some(time) = ServerTime::of(&headers) {
            answer.extensions_mut().insert(time);
        }
        (*answer.status_mut(), *answer.headers_mut()) = (status, headers);
        Ok(answer)
    }
}

impl HttpConnector for Wire {
    fn connect(&self, _: &ClientOptions) -> object_store::Result<HttpClient> {
        Ok(HttpClient::new(self.clone()))
    }
}

#[async_trait::async_trait]
impl HttpService for Wire {
    async fn call(&self, request: HttpRequest) -> Result<HttpResponse, HttpError> {
        let mebibytes = (request.body().content_length() >> 20) as u64;
        let (quiet, own) = (
            QUIET + Duration::from_secs(mebibytes),
            Arc::<Pulse>::default(),
        );
        let mut exchange = std::pin::pin!(self.exchange(request, own.clone()));
        let answer = loop {
            let left = quiet.saturating_sub(own.silence());
            if left.is_zero() || own.now() > LONGEST {
                break Err(Fault::Silent);
            }
            if let Ok(answer) = tokio::time::timeout(left, &mut exchange).await {
                break answer;
            }
        };
        answer.map_err(|fault| HttpError::new(HttpErrorKind::Unknown, fault))
    }
}

/// `object_store` would take any other document, or a page with no way on, for all that there is.
fn is_a_listing(text: &str) -> bool {
    let leads_on = text
        .split_once("<NextContinuationToken>")
        .is_some_and(|it| !it.1.starts_with('<'));
    text.contains("<ListBucketResult") && (leads_on || !text.contains("<IsTruncated>true"))
}

fn new_client(is_plain: bool) -> Result<reqwest::Client, String> {
    // A program that has chosen another provider keeps it.
    #[expect(
        deprecated,
        reason = "it lacks only post-quantum key exchange, and is a far smaller build"
    )]
    let _ = rustls::crypto::ring::default_provider().install_default();
    let builder = reqwest::Client::builder()
        .user_agent(concat!("lrcfs/", env!("CARGO_PKG_VERSION")))
        .redirect(reqwest::redirect::Policy::none())
        .retry(reqwest::retry::never())
        .no_proxy()
        .https_only(!is_plain)
        // Amazon closes a connection that has been idle for about 20 seconds.
        .pool_idle_timeout(Duration::from_secs(15));
    let bundle = std::env::var_os("AWS_CA_BUNDLE").filter(|it| !it.is_empty());
    let builder = match bundle {
        _ if is_plain => builder.tls_certs_only([]),
        None => builder,
        Some(file) => {
            let failed = |why: String| format!("AWS_CA_BUNDLE, {file:?}, cannot be used: {why}");
            let pem = std::fs::read(&file).map_err(|it| failed(it.to_string()))?;
            let found = reqwest::Certificate::from_pem_bundle(&pem).ok();
            let found = found.filter(|it| !it.is_empty());
            builder
                .tls_certs_merge(found.ok_or_else(|| failed("it has no PEM certificate".into()))?)
        }
    };
    let built = builder.build();
    built.map_err(|it| format!("TLS cannot be set up: {}", root_cause(&it)))
}

fn root_cause(error: &reqwest::Error) -> String {
    let first: &(dyn Error + 'static) = error;
    let causes = std::iter::successors(Some(first), |&it| it.source());
    causes.last().unwrap_or(first).to_string()
}

fn broken(error: &reqwest::Error) -> Fault {
    let why = root_cause(error);
    match error.is_connect() {
        true if why.contains("certificate") => Fault::Refused(format!(
            "its endpoint's certificate is not trusted: {why}. For a private CA, name its file \
             in AWS_CA_BUNDLE"
        )),
        true => Fault::Unreachable(why),
        false => Fault::Passing(why),
    }
}

/// Only an answer that says so itself is taken to mean that an object is not there.
fn judge(method: &Method, status: StatusCode, headers: &HeaderMap, body: &[u8]) -> Fault {
    let is_word = |text: &&str| {
        text.len() < 64
            && (text.bytes()).all(|it| it.is_ascii_alphanumeric() || b".-".contains(&it))
    };
    let text = String::from_utf8_lossy(body);
    let code = text
        .split_once("<Code>")
        .and_then(|it| it.1.split_once('<'));
    let code = code.map(|it| it.0).filter(is_word).unwrap_or_default();
    let said = format!("{} {code}", status.as_u16()).trim_end().to_owned();
    let skew = ServerTime::of(headers).map_or(0, |it| it.0 - jiff::Timestamp::now().as_second());
    let refused = |what: &str, cure: &str| Fault::Refused(format!("{what} ({said}). {cure}"));
    let wrong_clock = || {
        let what = format!(
            "this machine's clock is {} seconds from its endpoint's",
            skew.abs()
        );
        refused(&what, "Set the clock")
    };
    match (status.as_u16(), code) {
        // An object that is too short for a range is listed again, as a missing one is.
        (404, "NoSuchKey") | (416, _) => Fault::Absent,
        (404, "") if method == Method::DELETE => Fault::Absent,
        (_, "NoSuchBucket") => refused(
            "the bucket does not exist",
            "Create it, or correct its address",
        ),
        (_, "RequestTimeTooSkewed") => wrong_clock(),
        (400 | 403, _) if skew.abs() > 15 * 60 => wrong_clock(),
        (_, "InvalidObjectState") => refused("an object is archived", "Restore it"),
        (_, "AccountProblem" | "AllAccessDisabled" | "InvalidPayer" | "NotSignedUp") => {
            refused("its account may not be used", "Ask the provider")
        }
        (307, "TemporaryRedirect" | "Redirect") => Fault::Passing(format!(
            "{said}, as for a new bucket whose region is not given"
        )),
        (507, _) => Fault::Full(said),
        _ if code.contains("QuotaExceeded") || code.contains("StorageFull") => Fault::Full(said),
        (501, _) => refused(
            "its endpoint lacks a request that lrcfs needs",
            "Use another",
        ),
        (408 | 409 | 429 | 500.., _) => Fault::Passing(said),
        (400, "RequestTimeout" | "IncompleteBody" | "BadDigest" | "XAmzContentSHA256Mismatch") => {
            Fault::Passing(said)
        }
        (300..400, _) | (_, "AuthorizationHeaderMalformed" | "InvalidRegion") => {
            let region = headers
                .get("x-amz-bucket-region")
                .and_then(|it| it.to_str().ok());
            let region = region.filter(is_word).unwrap_or("NAME");
            let cure = format!("Correct its endpoint, or give region={region} in its address");
            refused("the bucket is elsewhere", &cure)
        }
        (401 | 403, _) | (_, "ExpiredToken" | "InvalidToken" | "TokenRefreshRequired") => refused(
            "its endpoint refuses the credentials",
            "Check them, and that they may list, get, put and delete there",
        ),
        _ => refused(
            "its endpoint refuses the request",
            "Check the bucket's address",
        ),
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn judged(status: u16, code: &str) -> Fault {
        let body = format!("<Error><Code>{code}</Code><AWSAccessKeyId>hush</AWSAccessKeyId>");
        let status = StatusCode::from_u16(status).unwrap();
        judge(&Method::GET, status, &HeaderMap::new(), body.as_bytes())
    }

    #[test]
    fn a_page_that_is_cut_short_must_lead_on() {
        let page = "<ListBucketResult><IsTruncated>true</IsTruncated>";
        assert!(!is_a_listing(page) && !is_a_listing("<html/>"));
        assert!(is_a_listing(&format!("{page}<NextContinuationToken>a")));
    }

    #[test]
    fn only_a_missing_key_is_absent_and_each_refusal_is_named() {
        assert_eq!(judged(404, "NoSuchKey"), Fault::Absent);
        for (status, code, word) in [
            (404, "NoSuchBucket", "does not exist"),
            (404, "", "refuses the request"),
            (403, "InvalidAccessKeyId", "credentials"),
            (400, "ExpiredToken", "credentials"),
            (400, "TokenRefreshRequired", "credentials"),
            (403, "InvalidObjectState", "archived"),
            (403, "AccountProblem", "account may not"),
            (403, "RequestTimeTooSkewed", "clock"),
            (301, "PermanentRedirect", "region="),
            (403, "\x1b[2J", "(403)"),
        ] {
            let Fault::Refused(why) = judged(status, code) else {
                panic!("{status} {code}");
            };
            assert!(why.contains(word) && !why.contains("hush"), "{why}");
        }
        for (status, code) in [
            (503, "SlowDown"),
            (429, ""),
            (400, "RequestTimeout"),
            (307, "TemporaryRedirect"),
        ] {
            assert!(matches!(judged(status, code), Fault::Passing(_)));
        }
    }
}
