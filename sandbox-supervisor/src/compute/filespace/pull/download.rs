//! Fetches a `download_url`. No message shows it, since it is signed.

use std::io::{self, Read};
use std::time::Duration;

use futures_util::TryStreamExt;
use outrigger_client::{HttpUrl, client_for, explain};
use outrigger_service::settings::FromSetting;
use reqwest::{Client, NoProxy, Proxy, Url, redirect};
use tokio::runtime::Handle;
use tokio_util::io::{StreamReader, SyncIoBridge};

use crate::compute::environment::Variables;

const STALL_TIMEOUT: Duration = Duration::from_secs(30);
const MAX_REDIRECTS: usize = 5;

/// The downloads of one pull, which share a connection while they go to one server.
pub struct Downloads {
    /// They stand in for the pod's own proxy variables.
    proxies: Variables,
    client: Option<(Url, Client)>,
}

impl Downloads {
    pub fn new(proxies: Variables) -> Self {
        Self { proxies, client: None }
    }

    /// Blocks, and so does the reader.
    pub fn start(&mut self, url: &str) -> io::Result<impl Read + use<>> {
        let HttpUrl(url) = HttpUrl::from_setting(url.trim()).map_err(io::Error::other)?;
        let request = self.client(&url)?.get(url);
        let response =
            Handle::current().block_on(async { request.send().await }).map_err(failed)?;
        if !response.status().is_success() {
            return Err(io::Error::other(format!("the server answered {}", response.status())));
        }
        Ok(SyncIoBridge::new(StreamReader::new(Box::pin(response.bytes_stream().map_err(failed)))))
    }

    fn client(&mut self, url: &Url) -> io::Result<Client> {
        if let Some((_, client)) = self.client.as_ref().filter(|it| it.0.origin() == url.origin()) {
            return Ok(client.clone());
        }
        let proxy = self.proxy(url.scheme()).transpose()?;
        let client = client_for(url, |builder| {
            let redirects = redirect::Policy::limited(MAX_REDIRECTS);
            let builder = builder.redirect(redirects).referer(false).read_timeout(STALL_TIMEOUT);
            proxy.into_iter().fold(builder, |builder, proxy| builder.proxy(proxy))
        });
        Ok(self.client.insert((url.clone(), client.map_err(io::Error::other)?)).1.clone())
    }

    fn proxy(&self, scheme: &str) -> Option<io::Result<Proxy>> {
        let variable = |kind: &str| {
            let name = format!("{kind}_proxy");
            self.proxies.get(&name).or_else(|| self.proxies.get(&name.to_uppercase()))
        };
        let proxy = Proxy::all([scheme, "http", "all"].into_iter().find_map(variable)?);
        let exceptions = variable("no").and_then(|hosts| NoProxy::from_string(hosts));
        let unusable = |_| io::Error::other("a value in proxy_env is not a proxy's URL");
        Some(proxy.map(|proxy| proxy.no_proxy(exceptions)).map_err(unusable))
    }
}

fn failed(error: reqwest::Error) -> io::Error {
    io::Error::other(explain(error))
}
