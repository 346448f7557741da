//! From settings to a client.

use std::net::Ipv6Addr;
use std::path::{Path, PathBuf};
use std::time::Duration;

use hyper_util::client::legacy::connect::HttpConnector;
use hyper_util::rt::{TokioExecutor, TokioTimer};
use kube::client::{Body, ConfigExt};
use kube::config::{Kubeconfig, KubeconfigError};
use kube::{Client, Config};
use outrigger_service::{describe, install_tls_provider, text};
use rustls::pki_types::CertificateDer;
use rustls::pki_types::pem::PemObject;
use tower::{BoxError, ServiceBuilder};

use crate::ClusterSettings;

const CONNECT_TIMEOUT: Duration = Duration::from_secs(10);
/// Finds a dead peer behind a quiet watch, and keeps load balancers from cutting a live one.
const KEEPALIVE: Duration = Duration::from_secs(30);
const MAX_FILE_BYTES: u64 = 1 << 20;

/// A client for the API server.
///
/// It never retries, never goes through a proxy and puts no deadline on a call: callers know
/// which calls are safe to repeat and how long they can wait.
#[derive(Clone)]
pub struct Cluster {
    /// The client. It reads a token file and the CA file again as they rotate.
    pub client: Client,
    /// The namespace of the kubeconfig's context, or of the service account if its file is there.
    pub namespace: Option<String>,
}

/// Why there is no client.
#[derive(Debug, thiserror::Error)]
pub enum ConnectError {
    /// Neither source of credentials is there.
    #[error("no Kubernetes credentials: set KUBECONFIG, or run in a pod with a service account")]
    NoCredentials,
    /// The kubeconfig is missing or wrong.
    #[error("loading KUBECONFIG: {0}")]
    Kubeconfig(#[from] KubeconfigError),
    /// The in-cluster address is no address.
    #[error("KUBERNETES_SERVICE_HOST: {0:?} is no host name or IP address")]
    Host(String),
    /// A file of the service account is missing or wrong.
    #[error(
        "reading {}: {cause}; project the service account's token and ca.crt into this container, \
         or set SERVICE_ACCOUNT_DIR",
        path.display()
    )]
    Account {
        /// The file.
        path: PathBuf,
        /// What is wrong with it.
        cause: String,
    },
    /// The credentials were found but can't be used.
    #[error("using the Kubernetes credentials: {0}")]
    Client(String),
}

impl ClusterSettings {
    /// Builds the client, inside a runtime. Nothing is sent until the first call.
    pub fn connect(&self) -> Result<Cluster, ConnectError> {
        let (config, namespace) = match (&self.kubeconfig, &self.host) {
            (Some(paths), _) => from_kubeconfig(paths)?,
            (None, Some(host)) => in_cluster(host, self.port, &self.account_dir)?,
            (None, None) => return Err(ConnectError::NoCredentials),
        };
        let client = client(config).map_err(|error| ConnectError::Client(describe(&error)))?;
        Ok(Cluster { client, namespace })
    }
}

fn from_kubeconfig(paths: &Path) -> Result<(Config, Option<String>), KubeconfigError> {
    let mut merged = Kubeconfig::default();
    for path in std::env::split_paths(paths).filter(|path| !path.as_os_str().is_empty()) {
        merged = merged.merge(Kubeconfig::read_from(path)?)?;
    }
    let config = Config::try_from(merged)?;
    let namespace = config.default_namespace.clone();
    Ok((config, Some(namespace)))
}

fn in_cluster(host: &str, port: u16, dir: &Path) -> Result<(Config, Option<String>), ConnectError> {
    let url = match host.parse::<Ipv6Addr>() {
        Ok(_) => format!("https://[{host}]:{port}"),
        Err(_) => format!("https://{host}:{port}"),
    };
    let url: http::Uri = url.parse().map_err(|_| ConnectError::Host(host.to_owned()))?;
    let wrong = |path: &Path, cause: String| ConnectError::Account { path: path.into(), cause };
    let read = |path: &Path| match text::read(path, MAX_FILE_BYTES) {
        Ok(text) if text.trim().is_empty() => Err(wrong(path, "the file is empty".into())),
        other => other.map_err(|error| wrong(path, error.to_string())),
    };

    let (token, ca) = (dir.join("token"), dir.join("ca.crt"));
    read(&token)?;
    let roots: Vec<_> = CertificateDer::pem_slice_iter(read(&ca)?.as_bytes())
        .filter_map(|root| Some(root.ok()?.to_vec()))
        .collect();
    if roots.is_empty() {
        return Err(wrong(&ca, "it holds no PEM certificate".into()));
    }
    let namespace = read(&dir.join("namespace")).ok().map(|name| name.trim().to_owned());

    let mut config = Config::new(url);
    config.auth_info.token_file = Some(token.to_string_lossy().into_owned());
    config.root_cert = Some(roots);
    config.root_cert_file = Some(ca);
    if let Some(namespace) = &namespace {
        config.default_namespace.clone_from(namespace);
    }
    Ok((config, namespace))
}

/// kube's own stack can't set socket options, and traces URLs, which hold an exec's command.
fn client(config: Config) -> kube::Result<Client> {
    install_tls_provider();
    let mut tcp = HttpConnector::new();
    tcp.enforce_http(false);
    tcp.set_nodelay(true);
    tcp.set_connect_timeout(Some(CONNECT_TIMEOUT));
    tcp.set_keepalive(Some(KEEPALIVE));
    tcp.set_keepalive_interval(Some(KEEPALIVE / 3));
    tcp.set_keepalive_retries(Some(3));
    let transport = hyper_util::client::legacy::Builder::new(TokioExecutor::new())
        .pool_timer(TokioTimer::new())
        .build::<_, Body>(config.rustls_https_connector_with_connector(tcp)?);
    let stack = ServiceBuilder::new()
        .layer(config.base_uri_layer())
        .option_layer(config.auth_layer()?)
        .layer(config.extra_headers_layer()?)
        .map_err(BoxError::from)
        .service(transport);
    Ok(Client::new(stack, config.default_namespace))
}

#[cfg(test)]
mod tests {
    use outrigger_service::Reader;

    use super::*;

    fn refusal(values: &[(&str, &str)]) -> String {
        let settings = ClusterSettings::read(&mut Reader::new(values.iter().copied()));
        settings.connect().err().unwrap().to_string()
    }

    #[test]
    fn each_missing_part_is_named() {
        let (host, dir) = ("KUBERNETES_SERVICE_HOST", ("SERVICE_ACCOUNT_DIR", "/nonexistent"));
        assert!(refusal(&[]).contains("set KUBECONFIG"));
        assert!(refusal(&[(host, "::1"), dir]).starts_with("reading /nonexistent/token"));
        assert!(refusal(&[(host, "a b"), dir]).starts_with(host));
        let both = refusal(&[(host, "::1"), ("KUBECONFIG", "/nonexistent")]);
        assert!(both.starts_with("loading KUBECONFIG"), "{both}");
    }
}
