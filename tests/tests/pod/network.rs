//! A network for one test, with nothing but a loopback.
//!
//! To the test's containers it is the host's network. So they keep the examples' ports and their
//! `0.0.0.0`, reach the test's servers, and meet no other test.

use outrigger_tests::{PATIENCE, command, run, wait_until};
use reqwest::blocking::Client;

use crate::sys;

pub struct Network {
    /// The rig's shared client connects from a thread in another namespace.
    pub http: Client,
}

impl Network {
    /// Moves this thread into a new one. Start the test's servers afterwards.
    pub fn enter() -> Self {
        sys::unshare_network().expect("a network namespace needs root; run make test-system");
        run(command("busybox").args(["ip", "link", "set", "lo", "up"]));
        outrigger_service::install_tls_provider();
        let client = Client::builder().no_proxy().tls_certs_only([]).pool_max_idle_per_host(0);
        Self { http: client.timeout(PATIENCE).build().unwrap() }
    }

    /// Waits for a 200.
    #[track_caller]
    pub fn wait_for_ok(&self, url: &str) {
        wait_until(url, || self.http.get(url).send().is_ok_and(|reply| reply.status() == 200));
    }
}
