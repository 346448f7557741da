//! Name lookups, bounded in number and briefly remembered.

use std::collections::HashMap;
use std::io;
use std::net::{IpAddr, ToSocketAddrs};
use std::sync::{Arc, Mutex};
use std::time::Duration;

use outrigger_service::lock;
use tokio::sync::Semaphore;
use tokio::time::Instant;

use crate::target::Host;

/// Each lookup takes a thread.
const MAX_LOOKUPS: usize = 32;
const MAX_REMEMBERED: usize = 256;
/// The system's resolver tells no TTL. This is below common ones, and still covers a burst.
const REMEMBER_FOR: Duration = Duration::from_secs(5);

type Lookup = dyn Fn(&str) -> io::Result<Vec<IpAddr>> + Send + Sync;

pub struct Resolver {
    lookup: Arc<Lookup>,
    slots: Arc<Semaphore>,
    remembered: Mutex<HashMap<String, (Instant, Vec<IpAddr>)>>,
}

impl Resolver {
    pub fn system() -> Self {
        Self::new(|name| Ok((name, 0).to_socket_addrs()?.map(|addr| addr.ip()).collect()))
    }

    pub fn new(lookup: impl Fn(&str) -> io::Result<Vec<IpAddr>> + Send + Sync + 'static) -> Self {
        let slots = Arc::new(Semaphore::new(MAX_LOOKUPS));
        Self { lookup: Arc::new(lookup), slots, remembered: Mutex::default() }
    }

    pub async fn addresses(&self, host: &Host) -> io::Result<Vec<IpAddr>> {
        let name = host.bare();
        if let Some(known) = host.fixed_addresses().or_else(|| self.recall(&name)) {
            return Ok(known);
        }
        let slot = self.slots.clone().acquire_owned().await.map_err(io::Error::other)?;
        let (lookup, asked) = (self.lookup.clone(), name.clone());
        // The thread keeps the slot, since it runs on when its caller gives up.
        let (found, _slot) = tokio::task::spawn_blocking(move || (lookup(&asked), slot)).await?;
        let found: Vec<_> = found?.iter().map(IpAddr::to_canonical).collect();
        let mut remembered = lock(&self.remembered);
        if remembered.len() >= MAX_REMEMBERED {
            remembered.clear();
        }
        remembered.insert(name, (Instant::now(), found.clone()));
        Ok(found)
    }

    fn recall(&self, name: &str) -> Option<Vec<IpAddr>> {
        let remembered = lock(&self.remembered);
        let (at, addresses) = remembered.get(name)?;
        (at.elapsed() < REMEMBER_FOR).then(|| addresses.clone())
    }
}

#[cfg(test)]
mod tests {
    use std::sync::atomic::{AtomicU8, Ordering::Relaxed};

    use super::*;

    #[tokio::test(start_paused = true)]
    async fn an_answer_is_remembered_only_briefly() {
        let lookups = AtomicU8::new(1);
        let resolver =
            Resolver::new(move |_| Ok(vec![[127, 0, 0, lookups.fetch_add(1, Relaxed)].into()]));
        let host = Host::parse("origin.test").unwrap();
        let ask = async || resolver.addresses(&host).await.unwrap()[0].to_string();
        assert_eq!([ask().await, ask().await], ["127.0.0.1", "127.0.0.1"]);
        tokio::time::advance(REMEMBER_FOR).await;
        assert_eq!(ask().await, "127.0.0.2");
    }

    #[test]
    fn the_system_s_resolver_works_in_a_static_binary() {
        let found = (Resolver::system().lookup)("localhost").unwrap();
        assert!(!found.is_empty() && found.iter().all(IpAddr::is_loopback), "{found:?}");
    }
}
