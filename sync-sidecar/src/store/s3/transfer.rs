//! Objects' content, up and down, a chunk at a time.
//!
//! Even a large file is one PUT. Unlike a multipart upload that takes a condition on every store
//! that has conditions at all, and a crash leaves no parts behind to be paid for.

use std::io;

use bytes::{Buf, Bytes};
use http::{HeaderMap, Method, header};
use outrigger_client::explain;
use serde::Deserialize;

use super::client::{Call, Client, Condition};
use super::{S3Store, object};
use crate::entry::{Entry, Stamp, Trust, Version};
use crate::store::{Body, Result, Source, StoreError};

/// A file up to this size is held in memory, so that its request can be signed and sent again.
const BUFFERED: u64 = 512 << 10;
const MAX_OBJECT: u64 = 5 << 30;

impl S3Store {
    pub(super) fn download(&self, key: &str) -> Result<Source<'_>> {
        let reply = self.client.send(&Call::new(Method::GET, key))?;
        let reply = reply.ok_or(StoreError::SourceChanged)?;
        let (entry, _) = object::described(key, reply.headers())?;
        Ok(Source::new(entry, Download { client: &self.client, reply, rest: Bytes::new() }))
    }

    pub(super) fn put_bytes(
        &self,
        key: &str,
        like: &Version,
        bytes: Vec<u8>,
        condition: Condition,
    ) -> Result<Entry> {
        let call = Call { body: bytes.into(), ..self.write(key, like, condition) };
        written(self.client.send(&call)?.ok_or_else(|| not_found(&call))?.headers(), like)
    }

    pub(super) fn upload(
        &self,
        key: &str,
        like: &Version,
        source: &mut Source<'_>,
        condition: Condition,
    ) -> Result<Entry> {
        let size = source.entry().version.size;
        let mut entry = if size <= BUFFERED {
            self.put_bytes(key, like, source.read_all(BUFFERED)?, condition)?
        } else if size <= MAX_OBJECT {
            written(&self.stream(&self.write(key, like, condition), source)?, like)?
        } else {
            return Err(StoreError::Failed("a file in S3 may be 5 GiB at most".into()));
        };
        (entry.version.size, entry.version.digest) = (size, source.entry().version.digest);
        Ok(entry)
    }

    /// The source holds its last chunk back unless all was well, so S3 never gets a torn file whole.
    fn stream(&self, call: &Call<'_>, source: &mut Source<'_>) -> Result<HeaderMap> {
        let (chunks, mut queue) = tokio::sync::mpsc::channel::<io::Result<Bytes>>(2);
        let body = futures_util::stream::poll_fn(move |context| queue.poll_recv(context));
        let size = source.entry().version.size;
        // A task of its own, since this thread blocks on the source, which may be the store itself.
        let reply = self.client.spawn_stream(call, reqwest::Body::wrap_stream(body), size)?;
        let fed = (|| {
            while let Some(chunk) = source.chunk()? {
                if chunks.blocking_send(Ok(Bytes::copy_from_slice(chunk))).is_err() {
                    break;
                }
            }
            Ok(())
        })();
        if fed.is_err() {
            let _ = chunks.blocking_send(Err(io::ErrorKind::Interrupted.into()));
        }
        drop(chunks);
        let reply = fed.and(reply())?;
        Ok(reply.ok_or_else(|| not_found(call))?.headers().clone())
    }

    pub(super) fn copy_in_place(
        &self,
        key: &str,
        like: &Version,
        condition: Condition,
    ) -> Result<Stamp> {
        #[derive(Deserialize)]
        #[serde(rename_all = "PascalCase")]
        struct Copied {
            e_tag: String,
        }
        let mut call = self.write(key, like, condition);
        call.headers.push(("x-amz-copy-source", self.client.copy_source(key)));
        call.headers.push(("x-amz-metadata-directive", "REPLACE".into()));
        // This one is checked as the copy begins, and the call's own as it ends.
        if let Condition::Matches(etag) = &call.condition {
            call.headers.push(("x-amz-copy-source-if-match", etag.clone()));
        }
        // A copy that fails late has the status 200, and an error for a body.
        let xml = self.client.document(self.client.send_leniently(call)?)?;
        let copied = quick_xml::de::from_reader::<_, Copied>(&xml[..]);
        let copied = copied.map_err(|_| StoreError::Failed("the store broke a copy off".into()))?;
        Ok(object::stamp(&copied.e_tag, 0))
    }

    fn write<'a>(&self, key: &'a str, like: &Version, condition: Condition) -> Call<'a> {
        let mut headers = self.client.encryption().to_vec();
        headers.push((object::METADATA, object::metadata(like)));
        Call { headers, condition, ..Call::new(Method::PUT, key) }
    }
}

/// What a 404 means for a PUT.
fn not_found(call: &Call<'_>) -> StoreError {
    match call.condition {
        Condition::Matches(_) => StoreError::TargetChanged,
        _ => StoreError::Failed("the store does not take this key (404)".into()),
    }
}

/// The reply to a PUT has no modification time, so the next listing has the object looked at once.
fn written(headers: &HeaderMap, like: &Version) -> Result<Entry> {
    let stamp =
        object::stamp(object::etag(headers)?, object::time(headers, header::DATE).unwrap_or(0));
    Ok(Entry { version: *like, stamp, trust: Trust::Read })
}

struct Download<'a> {
    client: &'a Client,
    reply: reqwest::Response,
    rest: Bytes,
}

impl Body for Download<'_> {
    fn fill(&mut self, mut buffer: &mut [u8]) -> Result<()> {
        while !buffer.is_empty() {
            if self.rest.is_empty() {
                let broken = |why| StoreError::Unavailable(format!("a download broke off: {why}"));
                let chunk =
                    self.client.wait(self.reply.chunk())?.map_err(|e| broken(explain(e)))?;
                self.rest = chunk.ok_or_else(|| broken("it is too short".into()))?;
            }
            let (now, later) = buffer.split_at_mut(self.rest.len().min(buffer.len()));
            self.rest.copy_to_slice(now);
            buffer = later;
        }
        Ok(())
    }
}
