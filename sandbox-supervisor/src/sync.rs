//! The three times that the sync sidecar is asked: before readiness, after calls, before the exit.

use std::convert::Infallible;
use std::sync::{Arc, Mutex};
use std::time::{Duration, Instant};

use outrigger_client::{BuildError, SyncClient, SyncError};
use outrigger_service::metrics::{Family, Histogram, Label, seconds_histogram};
use outrigger_service::{Service, lock};
use serde::Serialize;
use serde_json::json;
use tokio::sync::Notify;
use tokio::time::sleep;

use crate::settings::SyncSettings;

/// A burst of calls costs one sync in this time.
const PAUSE: Duration = Duration::from_millis(200);
const FIRST_RETRY: Duration = Duration::from_millis(20);
const LONGEST_START_RETRY: Duration = Duration::from_secs(1);
const LONGEST_RETRY: Duration = Duration::from_secs(60);
const LAST_RETRY: Duration = Duration::from_millis(500);

/// Does nothing without `SYNC_URL`. Clones share it.
#[derive(Clone)]
pub struct Syncer(Option<Arc<Sidecar>>);

struct Sidecar {
    client: SyncClient,
    timeout: Duration,
    service: Service,
    wanted: Notify,
    status: Mutex<Status>,
    seconds: Family<Label, Histogram>,
}

#[derive(Clone, Default, Serialize)]
pub struct Status {
    last_success: Option<String>,
    /// Why the latest sync failed, if it did.
    last_error: Option<String>,
}

impl Syncer {
    pub fn new(settings: &SyncSettings, service: &Service) -> Result<Self, BuildError> {
        let Some(url) = &settings.url else { return Ok(Self(None)) };
        let seconds = Family::new_with_constructor(seconds_histogram as fn() -> Histogram);
        Ok(Self(Some(Arc::new(Sidecar {
            client: SyncClient::new(url)?,
            timeout: settings.timeout,
            service: service.clone(),
            wanted: Notify::new(),
            status: Mutex::default(),
            seconds: service.metrics.add("sync_request_seconds", "Time to ask for a sync", seconds),
        }))))
    }

    pub fn is_on(&self) -> bool {
        self.0.is_some()
    }

    pub fn status(&self) -> Option<Status> {
        self.0.as_ref().map(|sidecar| lock(&sidecar.status).clone())
    }

    /// Tries until a sync succeeds, since the sidecar may start after us.
    pub async fn first(&self) {
        let Some(sidecar) = &self.0 else { return };
        let (health, mut pause) = (&sidecar.service.health, FIRST_RETRY);
        health.pending("sync", "the first sync is running");
        while let Err(error) = sidecar.sync().await {
            health.pending("sync", error.to_string());
            sleep(pause).await;
            pause = (pause * 2).min(LONGEST_START_RETRY);
        }
        health.ready("sync");
    }

    /// Has [`follow`](Self::follow) begin a sync after this moment. Never waits.
    pub fn soon(&self) {
        self.0.iter().for_each(|sidecar| sidecar.wanted.notify_one());
    }

    /// Serves [`soon`](Self::soon) until dropped, one sync at a time. A failed one is tried again.
    pub async fn follow(&self) -> ! {
        let Some(sidecar) = &self.0 else { match std::future::pending::<Infallible>().await {} };
        let mut pause = PAUSE;
        loop {
            if pause == PAUSE {
                sidecar.wanted.notified().await;
            } else {
                let _ = tokio::time::timeout(pause, sidecar.wanted.notified()).await;
            }
            let failed = sidecar.sync().await.is_err();
            pause = if failed { (pause * 2).min(LONGEST_RETRY) } else { PAUSE };
            sleep(PAUSE).await;
        }
    }

    /// The sync before a stop, with one retry. A failure goes into the audit log.
    pub async fn last(&self) -> Result<(), SyncError> {
        let Some(sidecar) = &self.0 else { return Ok(()) };
        if sidecar.sync().await.is_ok() {
            return Ok(());
        }
        sleep(LAST_RETRY).await;
        sidecar.sync().await.inspect_err(|error| self.record_failure(&error.to_string()))
    }

    /// Records that the workspace may hold changes that the filespace lacks.
    pub fn record_failure(&self, error: &str) {
        let Some(sidecar) = &self.0 else { return };
        tracing::error!(
            "the last sync failed, so only the workspace has the newest files: {error}"
        );
        sidecar.service.audit.record("last_sync_failed", json!({ "error": error }));
    }
}

impl Sidecar {
    async fn sync(&self) -> Result<(), SyncError> {
        let started = Instant::now();
        let result = self.client.sync(None, self.timeout).await.map(drop);
        let outcome = [("outcome", if result.is_ok() { "ok" } else { "error" })];
        self.seconds.get_or_create(&outcome).observe(started.elapsed().as_secs_f64());
        let error = result.as_ref().err().map(ToString::to_string);
        let mut status = lock(&self.status);
        match &error {
            None => {
                status.last_success = Some(format!("{:.3}", jiff::Timestamp::now()));
            }
            Some(text) if error != status.last_error => tracing::warn!("{text}"),
            Some(_) => {}
        }
        status.last_error = error;
        result
    }
}
