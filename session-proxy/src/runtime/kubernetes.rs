//! The Kubernetes API: the workspace pod, and `pods/exec`.

mod pods;
mod stream;

use std::time::Duration;

use futures_util::future::BoxFuture;
use http_body_util::BodyExt;
use kube::api::{AttachParams, GetParams, ListParams, WatchParams};
use kube::core::Request;
use outrigger_cluster::Access;
use outrigger_service::Fatal;

use self::pods::{Pod, PodList};
use super::{Channel, Error, Launch, Runtime, Target, in_time};
use crate::settings::{self, PodChoice};

const GET: Access = Access::new("pods", &["get"]);
const LIST: Access = Access::new("pods", &["list"]);
const EXEC: Access = Access::new("pods/exec", &["get", "create"]);
/// The pace of look-ups under a Role that can't watch.
const POLL: Duration = Duration::from_secs(5);
/// A little over the time after which the server ends a watch.
const WATCH_TIMEOUT: Duration = Duration::from_secs(300);

pub struct Kubernetes {
    client: kube::Client,
    pods: Request,
    namespace: String,
    choice: PodChoice,
    container: String,
}

impl Kubernetes {
    pub fn connect(settings: &settings::Pod) -> Result<Self, Fatal> {
        let cluster = settings.cluster.connect()?;
        let namespace = settings.namespace.clone().or(cluster.namespace);
        let namespace =
            namespace.ok_or("the service account has no namespace file; set NAMESPACE")?;
        Ok(Self {
            client: cluster.client,
            pods: Request::new(format!("/api/v1/namespaces/{namespace}/pods")),
            namespace,
            choice: settings.choice.clone(),
            container: settings.container.clone(),
        })
    }

    async fn find(&self) -> Result<Target, Error> {
        let pods = match &self.choice {
            PodChoice::Labelled(_) => self.list().await?.items,
            PodChoice::Named(name) => {
                let request = self.pods.get(name, &GetParams::default()).map_err(unbuildable)?;
                match self.client.request::<Pod>(request).await {
                    Ok(pod) => vec![pod],
                    Err(kube::Error::Api(status)) if status.code == 404 => Vec::new(),
                    Err(error) => return Err(refused(GET, "reading the workspace pod", &error)),
                }
            }
        };
        pods::choose(&pods, &self.container).map_err(|why| {
            let (PodChoice::Named(wanted) | PodChoice::Labelled(wanted)) = &self.choice;
            Error::Absent(format!("no ready pod {wanted} in {}: {why}", self.namespace))
        })
    }

    fn selector(&self) -> ListParams {
        match &self.choice {
            PodChoice::Labelled(labels) => ListParams::default().labels(labels),
            PodChoice::Named(name) => {
                ListParams::default().fields(&format!("metadata.name={name}"))
            }
        }
    }

    async fn list(&self) -> Result<PodList, Error> {
        let request = self.pods.list(&self.selector()).map_err(unbuildable)?;
        let listed = self.client.request(request).await;
        listed.map_err(|error| refused(LIST, "finding the workspace pod", &error))
    }

    /// Waits for any event on the pods. What it says does not matter: the caller looks again.
    async fn watch(&self, known: Option<&Target>) -> Option<()> {
        let list = in_time("listing pods", self.list()).await.ok()?;
        if pods::choose(&list.items, &self.container).ok().as_ref() != known {
            return Some(());
        }
        let ListParams { label_selector, field_selector, .. } = self.selector();
        let parameters = WatchParams { label_selector, field_selector, ..WatchParams::default() };
        let request =
            self.pods.watch(&parameters.disable_bookmarks(), &list.metadata.resource_version);
        let event = async {
            let response = self.client.send(request.ok()?.map(Into::into)).await.ok()?;
            response.status().is_success().then_some(())?;
            response.into_body().frame().await?.ok().map(drop)
        };
        tokio::time::timeout(WATCH_TIMEOUT, event).await.ok()?
    }

    async fn exec(&self, target: &Target, launch: Launch) -> Result<Channel, Error> {
        let attach = AttachParams::default().container(&self.container).stdin(true);
        let attach = attach.tty(launch.tty).stderr(!launch.tty);
        let request = self.pods.exec(&target.name, &launch.argv, &attach).map_err(unbuildable)?;
        let connection = self.client.connect(request).await.map_err(|error| {
            refused(EXEC, &format!("opening an exec in the pod {}", target.name), &error)
        })?;
        Ok(stream::channel(connection.into_stream(), launch.ping, launch.expect_pongs))
    }
}

impl Runtime for Kubernetes {
    fn find(&self) -> BoxFuture<'_, Result<Target, Error>> {
        Box::pin(self.find())
    }

    fn changed<'a>(&'a self, known: Option<&'a Target>) -> BoxFuture<'a, ()> {
        Box::pin(async move {
            if self.watch(known).await.is_none() {
                tokio::time::sleep(POLL).await;
            }
        })
    }

    fn exec<'a>(
        &'a self,
        target: &'a Target,
        launch: Launch,
    ) -> BoxFuture<'a, Result<Channel, Error>> {
        Box::pin(self.exec(target, launch))
    }
}

fn refused(access: Access, step: &str, error: &kube::Error) -> Error {
    Error::Failed(access.explain(step, error).message)
}

fn unbuildable(error: kube::core::request::Error) -> Error {
    Error::Failed(format!("building a request to the API server: {error}"))
}
