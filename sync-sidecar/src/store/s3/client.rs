//! Signed requests to one bucket, with retries.
//!
//! object_store reads the `AWS_*` settings, finds and renews the credentials, and signs. The
//! requests are made here because its `Path` can't name a key that ends in `/` or holds a control
//! character, one odd key fails its whole listing, and its deletes and large writes take no condition.

mod connect;

use std::time::Duration;

use bytes::Bytes;
use http::{Method, StatusCode};
use object_store::aws::{AwsAuthorizer, AwsCredentialProvider};
use object_store::client::HttpRequestBody;
use outrigger_client::{explain, read_capped};
use outrigger_service::describe;
use percent_encoding::{AsciiSet, NON_ALPHANUMERIC, utf8_percent_encode};
use reqwest::{Request, Response};
use serde::Deserialize;
use tokio::runtime::Handle;

use crate::store::{Result, StoreError};

const IN_QUERY: &AsciiSet = &NON_ALPHANUMERIC.remove(b'-').remove(b'.').remove(b'_').remove(b'~');
const IN_PATH: &AsciiSet = &IN_QUERY.remove(b'/');
/// The pauses before a request is sent again. Longer outages are for the next pass.
const RETRIES: [Duration; 2] = [Duration::from_millis(100), Duration::from_millis(500)];
const STALL: Duration = Duration::from_secs(30);
/// An upload may take [`STALL`] and a second for each of these.
const SLOWEST_BYTES_PER_SECOND: u64 = 64 << 10;
const MAX_DOCUMENT: usize = 8 << 20;

pub enum Condition {
    None,
    Absent,
    Matches(String),
}

pub struct Call<'a> {
    pub method: Method,
    pub key: &'a str,
    pub query: Vec<(&'static str, &'a str)>,
    pub headers: Vec<(&'static str, String)>,
    pub condition: Condition,
    pub body: Bytes,
}

impl<'a> Call<'a> {
    pub fn new(method: Method, key: &'a str) -> Self {
        let (query, headers, body) = Default::default();
        Self { method, key, query, headers, condition: Condition::None, body }
    }
}

/// Its methods block, and must be called off the runtime's own thread.
pub struct Client {
    runtime: Handle,
    http: reqwest::Client,
    bucket: String,
    /// The bucket's URL, without a final `/`.
    endpoint: String,
    region: String,
    /// `None` for a public bucket.
    credentials: Option<AwsCredentialProvider>,
    requester_pays: bool,
    encryption: Vec<(&'static str, String)>,
}

#[derive(Default, Deserialize)]
#[serde(default, rename_all = "PascalCase")]
struct Refusal {
    code: String,
    message: String,
}

impl Client {
    pub fn bucket(&self) -> &str {
        &self.bucket
    }

    pub fn endpoint(&self) -> &str {
        &self.endpoint
    }

    /// The headers that every write carries.
    pub fn encryption(&self) -> &[(&'static str, String)] {
        &self.encryption
    }

    pub fn copy_source(&self, key: &str) -> String {
        format!("{}/{}", self.bucket, utf8_percent_encode(key, IN_PATH))
    }

    /// Waits for something that must not stall.
    pub fn wait<T>(&self, work: impl Future<Output = T>) -> Result<T> {
        let done = self.runtime.block_on(async { tokio::time::timeout(STALL, work).await });
        done.map_err(|_| self.outage("no answer in 30 seconds"))
    }

    /// A successful reply, or `None` if there is no such object.
    pub fn send(&self, call: &Call<'_>) -> Result<Option<Response>> {
        self.exchange(call).and_then(|reply| self.judge(call, reply))
    }

    /// Like [`send`](Self::send), but without the condition if the store has none for such a call.
    pub fn send_leniently(&self, call: Call<'_>) -> Result<Option<Response>> {
        match self.exchange(&call)? {
            reply if reply.status() == StatusCode::NOT_IMPLEMENTED => {
                self.send(&Call { condition: Condition::None, ..call })
            }
            reply => self.judge(&call, reply),
        }
    }

    /// The XML body of a successful reply.
    pub fn document(&self, reply: Option<Response>) -> Result<Vec<u8>> {
        let reply = reply.ok_or_else(|| StoreError::Failed("the store said 404".into()))?;
        self.wait(read_capped(reply, MAX_DOCUMENT))?.map_err(|error| self.outage(&explain(error)))
    }

    /// Starts a request whose body is yet to come. The closure waits for its reply.
    pub fn spawn_stream<'a>(
        &'a self,
        call: &'a Call<'_>,
        body: reqwest::Body,
        size: u64,
    ) -> Result<impl FnOnce() -> Result<Option<Response>> + 'a> {
        let mut request = self.request(call, Some(size))?;
        *request.body_mut() = Some(body);
        let (http, limit) = (self.http.clone(), size / SLOWEST_BYTES_PER_SECOND);
        *request.timeout_mut() = Some(STALL + Duration::from_secs(limit));
        let task = self.runtime.spawn(async move { http.execute(request).await });
        Ok(move || match self.runtime.block_on(task) {
            Ok(reply) => self.judge(call, reply.map_err(|error| self.outage(&explain(error)))?),
            Err(error) => Err(self.outage(&error.to_string())),
        })
    }

    fn exchange(&self, call: &Call<'_>) -> Result<Response> {
        let mut pauses = RETRIES.into_iter();
        loop {
            let request = self.request(call, None)?;
            let reply = self.wait(async { self.http.execute(request).await })?;
            let settled = reply.as_ref().is_ok_and(|reply| !is_passing(reply.status()));
            match pauses.next().filter(|_| !settled) {
                Some(pause) => std::thread::sleep(pause.mul_f32(0.5 + fastrand::f32())),
                None => return reply.map_err(|error| self.outage(&explain(error))),
            }
        }
    }

    /// With a `streamed` length the body is left out, and is not signed.
    fn request(&self, call: &Call<'_>, streamed: Option<u64>) -> Result<Request> {
        let mut url = format!("{}/{}", self.endpoint, utf8_percent_encode(call.key, IN_PATH));
        for (index, (name, value)) in call.query.iter().enumerate() {
            let separator = if index == 0 { '?' } else { '&' };
            url += &format!("{separator}{name}={}", utf8_percent_encode(value, IN_QUERY));
        }
        let mut request = http::Request::builder().method(&call.method).uri(url);
        for (name, value) in &call.headers {
            request = request.header(*name, value);
        }
        request = match &call.condition {
            Condition::None => request,
            Condition::Absent => request.header("if-none-match", "*"),
            Condition::Matches(etag) => request.header("if-match", etag),
        };
        if call.method == Method::PUT {
            request = request.header("content-length", streamed.unwrap_or(call.body.len() as u64));
        }
        let invalid = |error: &dyn std::error::Error| StoreError::Failed(describe(error));
        let body = HttpRequestBody::from(call.body.clone());
        let mut request = request.body(body).map_err(|error| invalid(&error))?;
        if let Some(credentials) = &self.credentials {
            let credential = self.wait(credentials.get_credential())?;
            let none = |error| self.outage(&format!("no credentials: {}", describe(&error)));
            let credential = credential.map_err(none)?;
            let signer = AwsAuthorizer::new(&credential, "s3", &self.region)
                .with_sign_payload(streamed.is_none())
                .with_request_payer(self.requester_pays);
            signer.try_authorize(&mut request, None).map_err(|error| invalid(&error))?;
        }
        request
            .map(|_| call.body.clone())
            .try_into()
            .map_err(|error: reqwest::Error| invalid(&error))
    }

    fn judge(&self, call: &Call<'_>, reply: Response) -> Result<Option<Response>> {
        let status = reply.status();
        if status.is_success() {
            return Ok(Some(reply));
        }
        let body = self.wait(read_capped(reply, 16 << 10))?.unwrap_or_default();
        let Refusal { code, message } = quick_xml::de::from_reader(&body[..]).unwrap_or_default();
        let said = format!("{} got {status} {code} {message}", call.method).trim_end().to_owned();
        match (status.as_u16(), code.as_str()) {
            (_, "NoSuchBucket") => Err(self.outage(&format!("{said}; check FILESPACE_URL"))),
            (404, _) => Ok(None),
            (409 | 412, _) => Err(StoreError::TargetChanged),
            (301 | 307, _) | (_, "AuthorizationHeaderMalformed") => {
                Err(self.outage(&format!("{said}; check AWS_REGION")))
            }
            (_, "InvalidAccessKeyId" | "SignatureDoesNotMatch" | "ExpiredToken") => {
                Err(self.outage(&format!("{said}; check the AWS credentials")))
            }
            _ if is_passing(status) => Err(self.outage(&said)),
            (403, _) => Err(StoreError::Failed(format!(
                "{said}; the credentials need s3:ListBucket, GetObject, PutObject and DeleteObject"
            ))),
            _ => Err(StoreError::Failed(said)),
        }
    }

    fn outage(&self, why: &str) -> StoreError {
        StoreError::Unavailable(format!("the store at {} is unavailable: {why}", self.endpoint))
    }
}

fn is_passing(status: StatusCode) -> bool {
    matches!(status.as_u16(), 408 | 429 | 500 | 502..)
}
